"""Laplace's approximation from a dense Jacobian."""
