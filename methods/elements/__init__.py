"""The finite element system, its two assemblers and its minimiser."""
