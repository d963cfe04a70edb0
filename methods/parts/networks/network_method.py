"""What ``mls-dnn`` and ``pinn`` share, with the three hooks that a subclass may replace."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

from ....problems.support.errors import InputError
from ...interface import Method
from .hyperparameters import Architecture, Sizes
from .options import NetworkOptions

if TYPE_CHECKING:
    from torch import Tensor, nn
    from torch.optim import Optimizer

    from .losses.loss import Loss
    from .losses.potentials import Potentials

HOOKS = ("network", "optimizer", "loss")


class NetworkMethod(Method):
    features = (
        "isotropic",
        "diagonal",
        "mixed-boundary",
        "electrodes",
        "wells",
        "wall-parts",
        "currents",
        "voxels",
    )
    preload = (
        f"{__package__}.training",
        f"{__package__}.losses.trained_potentials",
        "torch._dynamo",  # torch's optimisers would import it on the clock
    )
    model: "nn.ModuleDict"
    """The modules by role, for the hooks ``optimizer`` and ``loss`` to use."""
    _tensor_of: "Callable[[Tensor], Tensor]"
    _state_role: ClassVar[str]
    _base_options: ClassVar[type[NetworkOptions]]
    _builtin_network: "Callable[[str, int, int], nn.Module] | None" = None
    _builtin_optimizer: "Callable[[list[nn.Parameter]], Optimizer] | None" = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "name" not in vars(cls):  # or its results would pass for its parent's
            cls.name = cls.__name__

    def __init__(self, /, **options: Any) -> None:
        if not issubclass(self.Options, self._base_options):
            raise InputError(
                f"{self.name}: Options must subclass those of its parent, as in "
                "class Options(MlsDnn.Options) or class Options(Pinn.Options)"
            )
        super().__init__(**options)

    def network(self, role: str, inputs: int, outputs: int) -> "nn.Module":
        """Return a new module from ``(points, inputs)`` to ``(points, outputs)``.

        ``role`` is "tensor", "flux" or "potential". The inputs are the coordinates, scaled to
        [-1, 1]. The outputs are added to constants that suit the data, so they should start small.
        """
        if self._builtin_network is not None:
            return self._builtin_network(role, inputs, outputs)
        import numpy as np

        from .modules.mlp import Mlp

        sizes = self._sizes(inputs)
        layers = sizes.tensor_layers if role == "tensor" else sizes.state_layers
        return Mlp(inputs, outputs, Architecture(layers), np.random.default_rng(0))

    def optimizer(self, parameters: "list[nn.Parameter]") -> "Optimizer":
        """Return the torch optimiser for these parameters, which are those of all modules."""
        if self._builtin_optimizer is None:
            raise InputError("the built-in optimiser is chosen from the data, so it needs solve")
        return self._builtin_optimizer(parameters)

    def loss(self, terms: "dict[str, Tensor]", step: int) -> "Tensor":
        """Combine the terms, each of which has its ``gamma`` in it already, into one number."""
        first, *others = terms.values()
        return sum(others, first)

    def tensor(self, inputs: "Tensor") -> "Tensor":
        """For the hook ``loss``: the present tensor as ``(points, dim, dim)``, differentiably.

        The inputs are those of the modules, in [-1, 1]. The unit is the typical conductivity.
        """
        return self._tensor_of(inputs)

    def _replaced_hooks(self) -> list[str]:
        functions = {name: getattr(getattr(self, name), "__func__", None) for name in HOOKS}
        return [name for name in HOOKS if functions[name] is not vars(NetworkMethod)[name]]

    @abstractmethod
    def _sizes(self, dim: int) -> Sizes:
        """The default sizes of the method's networks."""

    @abstractmethod
    def _formulation(self, potentials: "Potentials") -> "Loss":
        """The method's loss for these readings."""
