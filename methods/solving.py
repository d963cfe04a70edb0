"""Solving for data that come with no truth: check, solve, check again."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from ..problems.observations import Observations
from ..problems.support.errors import InputError
from ..problems.tensors import Array, TensorField
from .checks.findings import Findings
from .checks.result import checked, require_reconstruction
from .interface import Context, Method, skip_reason
from .registry import get_method

if TYPE_CHECKING:
    from .checks.prediction import ReadingsFit

AUTOMATIC = "auto"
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
    from .checks.review import Review

    if isinstance(method, Method) and options:
        raise InputError("give options to the method itself, or give the method by name")
    review = Review(data, findings := Findings(say))
    solver, why = pick_method(review.clean, method, options)
    name = solver.name or type(solver).__name__
    review.before(smooths=not solver.resists_outliers)
    if why:
        findings.note(f"The method is {name}, because {why}.")
    solver.setup(data.task)
    given, context = data if solver.resists_outliers else review.clean, _Progress(seed, progress)
    result = require_reconstruction(solver.solve(given, context))
    checked(result.tensor, data.points[:1000])
    findings.note(f"The solver stopped: {result.stop_reason}.")
    review.after(result, lambda: solver.solve(replace(given, structure="isotropic"), context))
    return Solution(
        *(result.tensor, result.std, result.stop_reason, review.noise, review.residual),
        warnings=tuple(findings.warnings),
        method=name,
        notes=tuple(findings.notes),
        details=result.details,
        undetermined=review.unseen,
        fit=cache(partial(review.readings_fit, result)),
    )


def pick_method(
    data: Observations, method: str | Method, options: Mapping[str, Any]
) -> tuple[Method, str]:
    """The method, and the reason if it was chosen here. Raises if it cannot take these data."""
    from .checks.choice import choose_method

    why = ""
    if method == AUTOMATIC:
        method, why = choose_method(data)
        owners = [
            n
            for n in ("gp", "adjoint")
            if options.keys() <= get_method(n).Options.model_fields.keys()
        ]
        if owners and method not in owners:
            method, why = owners[0], "the options given are its own"
    solver = get_method(method, **options) if isinstance(method, str) else method
    if reason := skip_reason(solver, data.task):
        raise InputError(
            f"{solver.name or type(solver).__name__} cannot solve these data: {reason}"
        )
    return solver, why


def presmoothed(data: Observations) -> Observations:
    """The shared presmoothing step, for any method: the same data with denoised gradients."""
    from .preprocess.presmoothing import presmooth
    from .preprocess.units import Units

    units = Units.of(data)
    smooth, size = presmooth(units.apply(data)).data, units.gradient[:, None]
    return replace(
        data, gradient=smooth.gradient * size, boundary_gradient=smooth.boundary_gradient * size
    )
