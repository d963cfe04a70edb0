"""How it is answered: the interface of a method, the registry, and `solve` for your own data."""

from .interface import Context, Method, Options, Reconstruction
from .registry import get_method, method_names
from .solving import Solution, presmoothed, solve

__all__ = [
    "Context",
    "Method",
    "Options",
    "Reconstruction",
    "Solution",
    "get_method",
    "method_names",
    "presmoothed",
    "solve",
]
