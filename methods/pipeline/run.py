"""`solve`: the stages in their order, for data that come with no truth."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ...problems.tensors import Array, TensorField
from ..interface import Context, Method
from ..registry import AUTOMATIC
from .checks.findings import Findings
from .checks.result import checked, require_reconstruction

if TYPE_CHECKING:
    from .checks.prediction import ReadingsFit

PROGRESS_SECONDS = 2.0


@dataclass(frozen=True)
class Solution:
    tensor: TensorField
    """Maps ``(points, dim)`` to ``(points, dim, dim)``."""
    std: TensorField | None
    stop_reason: str
    noise: float
    """Estimated, relative to the largest measured value."""
    residual: float
    """The share of the flux that the tensor leaves unbalanced. For a fit by forward solves, the
    share of the readings' spread by which it misses them."""
    warnings: tuple[str, ...]
    method: str = ""
    notes: tuple[str, ...] = ()
    """All other findings, in words."""
    details: Mapping[str, float | str] = field(default_factory=dict)
    undetermined: Callable[[Array], Array] | None = None
    """Maps points to ``(points, dim, dim)``: True where the data say nothing of an entry."""
    fit: "Callable[[], ReadingsFit] | None" = None
    """Gives ``measured``, ``predicted``, ``deviation`` and ``outlier`` for each reading."""
    material: Callable[[Array], Array] | None = None
    """Maps points to the place of the likeliest of the stated materials; -1 within a zone.
    With inclusions, it is -1 below the background, 0, or 1 above."""
    ratio: Callable[[Array], Array] | None = None
    """Maps points to the conductivity there over that of the baseline."""


class _Progress(Context):
    def __init__(self, seed: int, progress: Callable[[str], None]) -> None:
        super().__init__(seed)
        self._progress = progress
        self._start = self._last = time.monotonic()

    def report(self, iteration: int, loss: float, tensor: TensorField) -> None:
        if (now := time.monotonic()) - self._last >= PROGRESS_SECONDS:
            self._last = now
            self._progress(f"Solving: step {iteration}, after {now - self._start:.0f} s.")


def solve(
    data: Observations,
    method: str | Method = AUTOMATIC,
    *,
    seed: int = 0,
    say: Callable[[str], None] = lambda _: None,
    progress: Callable[[str], None] = lambda _: None,
    **options: Any,
) -> Solution:
    """Recover the tensor. ``say`` is told each finding, in words, as it is made."""
    from .choose import choose
    from .examine import examine
    from .judge import Judgement
    from .prepare import prepare

    if isinstance(method, Method) and options:
        raise InputError("give options to the method itself, or give the method by name")
    screened, findings = prepare(data), Findings(say)
    solver, why = choose(screened, method, options)
    name = solver.name or type(solver).__name__
    examined = examine(screened, not solver.resists_outliers, findings)
    if why:
        findings.note(f"The method is {name}, because {why}.")
    solver.setup(data.task)
    given, context = data if solver.resists_outliers else screened.clean, _Progress(seed, progress)
    result = require_reconstruction(solver.solve(given, context))
    checked(result.tensor, data.measurements.sensors[:1000])
    findings.note(f"The solver stopped: {result.stop_reason}.")
    review = Judgement(screened, examined, result, findings)
    review.report(given, lambda other: solver.solve(other, context))
    return Solution(
        *(result.tensor, result.std, result.stop_reason, review.noise, review.residual),
        warnings=tuple(findings.warnings),
        method=name,
        notes=tuple(findings.notes),
        details=result.details,
        undetermined=review.unseen,
        fit=cache(review.readings_fit),
        material=result.material,
        ratio=review.fitted and review.fitted.ratio,
    )


def presmoothed(data: Observations) -> Observations:
    """The shared presmoothing step, for any method: the same data with denoised gradients."""
    from ..parts.smoothing.presmoothing import presmooth
    from ..parts.smoothing.units import Units

    units = Units.of(data.table)
    smooth, size = presmooth(units.apply(data.table)).data, units.gradient[:, None]
    return replace(
        data, gradient=smooth.gradient * size, boundary_gradient=smooth.boundary_gradient * size
    )
