"""What ``mls-dnn`` and ``pinn`` share, with the three hooks that a subclass may replace.

Only this class knows of the hooks. It imports torch on first use, so that ``list`` stays quick.
"""

import logging
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ....problems.support.errors import InputError
from ....problems.survey.observations import Observations
from ...interface import Context, Method, Reconstruction
from .hyperparameters import Architecture, Hyperparameters, Sizes, choose_hyperparameters
from .options import NetworkOptions

if TYPE_CHECKING:
    from torch import Tensor, nn
    from torch.optim import Optimizer

    from ..priors.lattice.members import Member
    from .building import Blueprint
    from .losses.loss import Loss
    from .losses.potentials import Potentials
    from .training import Trainer

HOOKS = ("network", "optimizer", "loss")
MOST_LM_WEIGHTS = 2500
"""If a user's modules for the tensor and one state have more, SOAP trains them."""
ARCHITECTURE_OPTIONS = ("activation", "tensor_layers", "state_layers", "fourier_features")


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
        f"{__package__}.losses.sensors",
        f"{__package__}.width",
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

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from ..stages.members import with_members

        return with_members(self._fit, data, context, self.options.members)

    def _fit(
        self, data: Observations, context: Context, member: "Member | None"
    ) -> "tuple[Reconstruction, Member | None]":
        from .assembly import blueprint_for
        from .building import torch_defaults
        from .losses.trained_potentials import potentials_for
        from .training import Diverged

        hooks = self._replaced_hooks()
        loss = self._formulation(potentials_for(data, self.options))
        chosen = self._hyperparameters(loss)
        # Normal equations and line searches need double precision.
        is_double = "optimizer" in hooks or not chosen.is_first_order
        # The state of a user's hook cannot be saved, and only Adam's runs are long.
        is_resumable = chosen.optimizer == "adam" and not {"optimizer", "loss"} & {*hooks}
        blueprint = blueprint_for(loss, chosen, is_double, context.seed)
        with torch_defaults(blueprint):
            trainer = self._trainer(loss, chosen, blueprint, member)
            result = partial(self._reconstruction, trainer, blueprint, data)
            context._interim = partial(result, "", False)
            try:
                return result(*trainer.run(context, is_resumable)), trainer.member
            except Diverged as error:
                raise FloatingPointError(_divergence(error.step, hooks, chosen)) from None

    def _hyperparameters(self, loss: "Loss") -> Hyperparameters:
        from .width import wants_wide

        options = self.options
        prepared = loss.potentials.prepared
        sizes = self._sizes(prepared.data.dim)
        is_wide = wants_wide(prepared, options, sizes.wide)
        chosen = choose_hyperparameters(prepared, options, sizes, is_wide)
        if not self._outgrows_lm(loss, chosen):
            return chosen
        with_soap = options.model_copy(update={"optimizer": "soap"})
        for_soap = choose_hyperparameters(prepared, with_soap, sizes, options.networks != "small")
        return replace(for_soap, tensor=chosen.tensor, state=chosen.state)

    def _outgrows_lm(self, loss: "Loss", chosen: Hyperparameters) -> bool:
        """Whether a user's modules are too large for the optimiser that was chosen for them."""
        from .assembly import blueprint_for
        from .building import torch_defaults

        hooks = self._replaced_hooks()
        is_chosen_here = self.options.optimizer == "auto" and "optimizer" not in hooks
        if not (is_chosen_here and "network" in hooks and chosen.optimizer == "lm"):
            return False
        blueprint = blueprint_for(loss, chosen, is_double=True, seed=0)
        with torch_defaults(blueprint):
            tensor, state, *_ = self._new_modules(
                blueprint, self.options.device, np.random.default_rng(0)
            )
        parameters = [*tensor.parameters(), *state.parameters()]
        return sum(p.numel() for p in parameters if p.requires_grad) > MOST_LM_WEIGHTS

    def _new_modules(
        self, blueprint: "Blueprint", device: str, rng: np.random.Generator
    ) -> "list[nn.Module]":
        """The tensor's module and each state's. Call it within `torch_defaults`."""
        from .building import build_modules
        from .modules.mlp import Mlp

        def builtin(role: str, inputs: int, outputs: int) -> Mlp:
            architecture = blueprint.tensor if role == "tensor" else blueprint.state
            return Mlp(inputs, outputs, architecture, rng)

        self._builtin_network = builtin
        try:
            return build_modules(self.network, self._state_role, blueprint, device)
        finally:
            self._builtin_network = None

    def _trainer(
        self,
        loss: "Loss",
        chosen: Hyperparameters,
        blueprint: "Blueprint",
        member: "Member | None" = None,
    ) -> "Trainer":
        """Call it within `torch_defaults`."""
        from .assembly import assemble
        from .fields import TrainedFields
        from .optimisers.builtin import builtin_optimizer, check_optimizer
        from .training import Trainer

        options = self.options
        rng = np.random.default_rng([blueprint.seed, 1])
        modules = self._new_modules(blueprint, options.device, rng)
        assembly = assemble(modules, self._state_role, loss, chosen, options)
        self.model = assembly.model
        self._tensor_of = TrainedFields(assembly.model, assembly.decoder).differentiable_tensor
        self._builtin_optimizer = partial(builtin_optimizer, chosen=chosen, options=options)
        self._note_ignored_options(chosen)
        optimizer = self.optimizer(list(assembly.networks.parameters))
        check_optimizer(optimizer, assembly.networks.parameters)
        combine = self.loss if "loss" in self._replaced_hooks() else None
        return Trainer(loss, assembly, optimizer, chosen, options, rng, combine, member)

    def _note_ignored_options(self, chosen: Hyperparameters) -> None:
        from .modules.mlp import Mlp

        options = self.options
        warn = logging.getLogger("anisobench").warning
        if options.optimizer == "lm" and chosen.optimizer != "lm":
            warn("wide networks are too large for optimizer=lm, so soap trains them")
        if any(isinstance(module, Mlp) for module in self.model.modules()):
            return
        for name in ARCHITECTURE_OPTIONS:
            if getattr(options, name) != type(options).model_fields[name].default:
                warn(f"{self.name}.{name} acts only on the built-in networks, and it uses none")

    def _reconstruction(
        self,
        trainer: "Trainer",
        blueprint: "Blueprint",
        data: Observations,
        reason: str,
        converged: bool,
    ) -> Reconstruction:
        """The trainer's result, which must not pass a user's parts off as the built-in ones."""
        hooks = self._replaced_hooks()
        result = trainer.result(self.name, blueprint, data.table, reason, converged)
        if "optimizer" in hooks:
            details = {**result.details, "optimizer": type(trainer.optimizer).__name__}
            result = replace(result, details=details)
        if "network" in hooks:
            result = replace(result, aids=tuple(a for a in result.aids if a != "wide-networks"))
        return result

    def _replaced_hooks(self) -> list[str]:
        functions = {name: getattr(getattr(self, name), "__func__", None) for name in HOOKS}
        return [name for name in HOOKS if functions[name] is not vars(NetworkMethod)[name]]

    @abstractmethod
    def _sizes(self, dim: int) -> Sizes:
        """The default sizes of the method's networks."""

    @abstractmethod
    def _formulation(self, potentials: "Potentials") -> "Loss":
        """The method's loss for these readings."""


def _divergence(step: int, hooks: list[str], chosen: Hyperparameters) -> str:
    if not hooks:
        return f"{chosen.optimizer} diverged at step {step}: lower learning_rate"
    names = " and ".join(hooks)
    return f"the loss is not finite at step {step}: check the hook {names}, and the learning rate"
