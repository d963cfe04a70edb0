"""`solve`: the stages in their order, for data that come with no truth."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...problems.support.checkpoints import load_checkpoint, remove_checkpoint, save_checkpoint
from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ...problems.tensors import Array, TensorField
from ..interface import Context, Method, Reconstruction
from ..registry import AUTOMATIC
from .checks.findings import Findings
from .checks.result import checked

if TYPE_CHECKING:
    from .checks.prediction import ReadingsFit

PROGRESS_SECONDS = 2.0
CHECKPOINT_SECONDS = 5.0
"""Between lines of progress, and between checkpoints, which can take a second to write."""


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
    converged: bool | None = None
    """Whether the solver met its test of convergence; None if it does not say."""
    aids: tuple[str, ...] = ()
    """The steps beyond the method's own loss that took effect."""
    reconstruction: Reconstruction | None = None
    """What the method returned, with any trained modules, fluxes and potentials."""


class _Progress(Context):
    def __init__(self, seed: int, progress: Callable[[str], None], checkpoint: Path | None) -> None:
        super().__init__(seed)
        self._progress = progress
        self._path = checkpoint
        self._start = self._last = self._saved = time.monotonic()
        self._has_loaded = False

    def save_checkpoint(self, arrays: dict[str, Array]) -> None:
        if self._path and time.monotonic() - self._saved >= CHECKPOINT_SECONDS:
            save_checkpoint(self._path, arrays)
            self._saved = time.monotonic()

    def load_checkpoint(self) -> dict[str, Array] | None:
        arrays = load_checkpoint(self._path) if self._path else None
        self._has_loaded = bool(arrays)
        return arrays

    def finish(self) -> None:
        """The checks may solve again, and those solves are not kept."""
        self._path = None

    def report(self, iteration: int, loss: float, tensor: TensorField) -> None:
        if self._has_loaded:
            self._has_loaded = False
            fate = "Went on from" if iteration > 1 else "Did not use"
            self._progress(f"{fate} the checkpoint {self._path}.")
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
    checkpoint: str | Path | None = None,
    keep_checkpoint: bool = False,
    **options: Any,
) -> Solution:
    """Recover the tensor. ``say`` is told each finding, in words, as it is made.

    ``checkpoint``: a file in which a solve on a voxel grid keeps its state until it is done.
    With ``keep_checkpoint`` it stays, for you to remove once the result is stored.
    """
    from ..parts.forward.ranks import RANKS
    from .choose import choose
    from .examine import examine
    from .judge import Judgement
    from .prepare import prepare, solve_without_copies

    if isinstance(method, Method) and options:
        raise InputError("give options to the method itself, or give the method by name")
    screened = prepare(data, findings := Findings(say))
    solver, why = choose(screened, method, options)
    data = screened.raw
    if RANKS.count > 1 and not solver.uses_grid(data):
        RANKS.leave()
        progress("Note: only a voxel grid is shared among ranks, so rank 0 does the work.")
    name = solver.name or type(solver).__name__
    examined = examine(screened, solver, findings)
    if why:
        findings.note(f"The method is {name}, because {why}.")
    solver.setup(data.task)
    given = data if solver.resists_outliers else screened.clean
    path = Path(checkpoint) if checkpoint and solver.uses_grid(data) else None
    context = _Progress(seed, progress, path)
    result = solve_without_copies(solver, given, context)
    context.finish()
    checked(result.tensor, data.measurements.sensors[:1000])
    findings.note(f"The solver stopped: {result.stop_reason}.")
    review = Judgement(screened, examined, result, findings)
    review.report(given, lambda other: solve_without_copies(solver, other, context))
    if path and not keep_checkpoint:
        remove_checkpoint(path)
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
        converged=result.converged,
        aids=result.aids,
        reconstruction=result,
    )


def presmoothed(data: Observations) -> Observations:
    """The shared presmoothing step, for any method: the same data with denoised gradients."""
    from ..parts.smoothing.presmoothing import presmooth
    from ..parts.smoothing.units import Units

    units = Units.of(data.table)
    smooth = presmooth(units.apply(data.table)).data
    size = units.gradient[:, None]
    return replace(
        data, gradient=smooth.gradient * size, boundary_gradient=smooth.boundary_gradient * size
    )
