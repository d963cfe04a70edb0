"""The parts from which methods are made. docs/build-from-parts.md explains the public ones.

Those are imported on first use, as listing the methods passes through this package.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .inversion.torch_forward import TorchForward
    from .public import *  # noqa: F403

__all__ = [  # noqa: F405
    "Basis",
    "Fields",
    "Forward",
    "Inversion",
    "LinearSolver",
    "Linearisation",
    "Map",
    "NoiseModel",
    "Prior",
    "Receiver",
    "SharpPrior",
    "SmoothPrior",
    "SparsePrior",
    "TorchForward",
    "TotalVariationPrior",
    "check_derivatives",
    "grid_forward",
    "map_for",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    module = "inversion.torch_forward" if name == "TorchForward" else "public"  # torch is slow
    return getattr(import_module(f"{__name__}.{module}"), name)
