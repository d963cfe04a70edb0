"""The two network methods, to be subclassed. docs/change-the-networks.md explains the hooks."""

from ..mls_dnn.method import MlsDnn
from ..pinn.method import Pinn

__all__ = ["MlsDnn", "Pinn"]
