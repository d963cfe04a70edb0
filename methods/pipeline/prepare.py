"""The first stage: what is learnt of the data once, whichever method will run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from ...problems.survey.observations import Observations
from ...problems.survey.point_table import PointTable
from ...problems.tensors import Array
from ..interface import Context, Method, Reconstruction
from ..parts.inversion.outcome import FittedReconstruction, Prediction
from ..parts.smoothing.copies import originals_of
from ..parts.smoothing.density import is_dense
from ..parts.smoothing.outliers import without_outliers
from ..parts.smoothing.units import Units
from .checks.findings import Findings
from .checks.result import require_reconstruction
from .checks.scale import anchored, is_scale_free


@dataclass(frozen=True)
class Screened:
    raw: Observations
    clean: Observations
    """The data that a method gets, unless it resists outliers by itself."""
    left_out: Array
    """``(readings,)``: the outliers among those of `raw`."""
    is_dense: bool

    @cached_property
    def units(self) -> Units:
        """Raises if nothing fixes the scale."""
        return Units.of(self.clean.table)

    @cached_property
    def scaled(self) -> PointTable:
        return self.units.apply(self.clean.table)


def prepare(data: Observations, findings: Findings) -> Screened:
    if is_scale_free(data):
        data, warning = anchored(data)
        findings.warn(warning)
    clean, left_out = without_outliers(data)
    return Screened(data, clean, left_out, is_dense(clean))


def solve_without_copies(solver: Method, data: Observations, context: Context) -> Reconstruction:
    """The method sees no copy of an excitation, but its result speaks of all that were given."""
    originals = originals_of(data)
    result = require_reconstruction(solver.solve(originals.data if originals else data, context))
    if originals is None:
        return result

    def for_all(field: Callable[[Array], Array] | None) -> Callable[[Array], Array] | None:
        return field and (lambda points: field(points)[:, originals.excitation])

    result = replace(result, flux=for_all(result.flux), potential=for_all(result.potential))
    if isinstance(result, FittedReconstruction):
        arrays = {name: array[originals.reading] for name, array in vars(result.prediction).items()}
        return replace(result, prediction=Prediction(**arrays))
    return result
