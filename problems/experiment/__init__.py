"""Experiments as people run them: a body, what drives it, and what was read where."""
