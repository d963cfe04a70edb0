"""The two network methods to subclass, and their files of weights.

docs/change-the-networks.md explains them. The functions import torch on first use.
"""

from typing import TYPE_CHECKING, Any

from ..mls_dnn.method import MlsDnn
from ..pinn.method import Pinn

if TYPE_CHECKING:
    from ..parts.networks.weights_file import load_reconstruction, load_weights, save_weights

__all__ = ["MlsDnn", "Pinn", "load_reconstruction", "load_weights", "save_weights"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from ..parts.networks import weights_file

    return getattr(weights_file, name)
