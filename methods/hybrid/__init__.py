"""``hybrid``: a network for the tensor, and finite elements for the potentials."""
