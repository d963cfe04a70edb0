"""How it is answered: the interface of a method, the registry, and `solve` for your own data."""

from .interface import Context, Method, Options, Reconstruction
from .pipeline.run import Solution, presmoothed, solve
from .registry import get_method, method_names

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
