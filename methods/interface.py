"""What a method is, what it is handed, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import cloudpickle
from pydantic import BaseModel, ConfigDict, ValidationError

from ..problems.support.errors import InputError, unknown_name
from ..problems.support.text import as_choice
from ..problems.survey.observations import Observations, Privilege, Task
from ..problems.survey.record import FEATURES, Feature
from ..problems.tensors import Array, TensorField

UNCONVERGED = "without converging"
"""A stop reason with these words counts as ``converged=False``."""


class Options(BaseModel):
    """Base of a method's options: typed fields with defaults."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


@dataclass(frozen=True)
class Reconstruction:
    """A tensor field that can be evaluated anywhere, and why the solver stopped."""

    tensor: TensorField
    """Maps ``(points, dim)`` to ``(points, dim, dim)``."""
    stop_reason: str = "finished"
    std: TensorField | None = None
    """The pointwise standard deviation of each entry, if the method has one."""
    details: Mapping[str, float | str] = field(default_factory=dict)
    """Stored with the result."""
    material: Callable[[Array], Array] | None = None
    """Maps points to the number of their material. With inclusions, that is -1, 0 or 1."""
    converged: bool | None = None
    """Whether the solver met its test of convergence; None if it does not say."""
    aids: tuple[str, ...] = ()
    """The steps beyond the method's own loss that took effect, such as presmoothing."""
    model: Any = None
    """An ``nn.ModuleDict`` of the trained modules by role, if the method has any."""
    flux: Callable[[Array], Array] | None = None
    """Maps points to ``A grad u`` as ``(points, excitations, dim)``, if the method has it."""
    potential: Callable[[Array], Array] | None = None
    """Maps points to ``u`` as ``(points, excitations)``, if the method has it."""

    def __getstate__(self) -> bytes:
        """Fields are often local functions, which ``pickle`` alone would refuse."""
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def __post_init__(self) -> None:
        if UNCONVERGED in str(self.stop_reason):
            object.__setattr__(self, "converged", False)
        elif self.converged is not None:
            object.__setattr__(self, "converged", bool(self.converged))
        aids = [self.aids] if isinstance(self.aids, str) else self.aids
        object.__setattr__(self, "aids", tuple(map(str, aids)))


class Context:
    """A method's line to the harness. Nothing about the truth ever comes back through it.

    This base class listens to nothing, which suits a call outside the harness.
    """

    aids: tuple[str, ...] = ()
    """A method may keep those in effect here, for a result that the budget cuts short."""
    _interim: Callable[[], Reconstruction] | None = None
    """Gives the whole result so far, for a built-in method that the budget cuts short."""

    def __init__(self, seed: int = 0) -> None:
        self.seed = seed

    def report(self, iteration: int, loss: float, tensor: TensorField) -> None:
        """Call once per iteration. ``tensor`` is not evaluated after the call returns.

        When the time budget is spent the call does not return, and ``tensor`` is the result.
        """

    def save_checkpoint(self, arrays: dict[str, Array]) -> None:
        """Keep a state from which an interrupted run can go on."""

    def load_checkpoint(self) -> dict[str, Array] | None:
        return None


class Method(ABC):
    """A way to recover the tensor. Only `solve` is required."""

    name: ClassVar[str] = ""
    version: ClassVar[int] = 1
    """Raise it when the results change. Records and tables carry it."""
    Options: ClassVar[Any] = Options
    features: ClassVar[Collection[Feature]] = ()
    """The parts of a set-up that it takes into account. Data with any other are skipped."""
    gives_error_bars: ClassVar[bool] = False
    """Whether its results have a ``std``. Only the table of capabilities reads this."""
    resists_outliers: ClassVar[bool] = False
    """If not, `solve` leaves out the outliers that it finds before the method sees the data."""
    trained_on: str = ""
    """For a learned method: its training data, in a few words. Every ranking shows them."""
    training_seconds: float | None = None
    settings_tried: int | None = None
    """How many settings were tried before its defaults were fixed. Every ranking shows it."""
    preload: ClassVar[tuple[str, ...]] = ()
    """Slow modules to import once for many runs. They must survive ``fork``, which MPI does not."""

    def __init__(self, /, **options: Any) -> None:
        label = self.name or type(self).__name__
        for name in options.keys() - self.Options.model_fields.keys():
            raise unknown_name(f"{label} option", name, self.Options.model_fields)
        fields = self.Options.model_fields
        options = {name: as_choice(v, fields[name].annotation) for name, v in options.items()}
        try:
            self.options: Any = self.Options(**options)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join([label, *map(str, first["loc"][:1])])
            given = f" = {first['input']!r}" if first["loc"] else ""
            raise InputError(f"{place}{given}: {first['msg']}") from None

    def needs(self, task: Task) -> set[Privilege]:
        """The privileged inputs to be given. Every table shows them."""
        return set()

    def unsupported(self, task: Task) -> str | None:
        """The reason to skip this kind of data, if there is one."""
        return None

    def setup(self, task: Task) -> None:  # noqa: B027
        """Imports and compilation, which are timed apart from solving."""

    def expected_seconds(self, task: Task) -> float | None:
        """A rough guess at one run on one core, to warn users before a long suite."""
        return None

    def uses_grid(self, data: Observations) -> bool:
        """Internal: whether it solves these data on a voxel grid, which ranks can share."""
        return False

    @abstractmethod
    def solve(self, data: Observations, context: Context) -> Reconstruction: ...


def undeclared(method: Method, task: Task) -> list[Feature]:
    return [name for name in FEATURES if name in task.features - {*method.features}]


def skip_reason(method: Method, task: Task) -> str | None:
    """Why the method must not be given this task, if there is a reason."""
    lacking = [FEATURES[name] for name in undeclared(method, task)]
    return f"it does not handle {'; '.join(lacking)}" if lacking else method.unsupported(task)
