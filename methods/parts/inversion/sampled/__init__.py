"""Laplace's approximation from products with the Jacobian, and random draws."""
