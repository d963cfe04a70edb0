"""The third stage: what is wrong with the data, as far as it shows before solving."""

from dataclasses import dataclass, replace

import numpy as np

from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ..interface import Method
from ..parts.forward.grid.plan import Plan
from ..parts.forward.ranks import RANKS
from ..parts.smoothing.copies import Originals, originals_of
from ..parts.smoothing.noise import noise_level
from .checks import agreement, inputs
from .checks.findings import Findings, listed
from .checks.prediction import GridPredictor, Predictor
from .checks.scale import require_like_sizes
from .prepare import Screened

MOST_SENSORS = 20_000
"""Data from more sensors are judged on this many, drawn at random."""
MOST_NAMED = 3
"""Further copied excitations are only counted."""


@dataclass(frozen=True)
class Examined:
    smoothed: bool
    """Whether they were checked as samples, to which polynomials are fitted."""
    noise: float
    predictor: Predictor | None
    """None if the readings cannot be predicted."""
    faults: dict[int, str]
    """By excitation."""


def _thinned(data: Observations) -> Observations:
    readings = data.measurements
    if len(used := readings.sensors_in_use) <= MOST_SENSORS:
        return data
    kept = np.isin(readings.sensor, np.random.default_rng(0).permutation(used)[:MOST_SENSORS])
    return replace(data, measurements=readings.take(kept))


def _grid_predictor(data: Observations, findings: Findings) -> Predictor:
    plan = Plan(data)
    plan.require_memory()
    each = f" on each of {RANKS.count} ranks" if RANKS.count > 1 else ""
    findings.note(
        f"The grid has {' x '.join(map(str, plan.grid.shape))} voxels, and the solve needs about "
        f"{plan.gigabytes:.1f} GB of memory{each}."
    )
    return GridPredictor(data)


def _describe_copies(originals: Originals) -> str:
    count = len(originals.reading) - len(originals.data.measurements)
    pairs = sorted(originals.copied.items())
    named = [
        f"excitation {k + 1} repeats {'itself' if k == first else f'excitation {first + 1}'}"
        for k, first in pairs[:MOST_NAMED]
    ]
    if len(pairs) > MOST_NAMED:
        named.append(f"so do {len(pairs) - MOST_NAMED} more")
    return f"{count:,} readings are exact copies, and count only once: {listed(named)}."


def examine(data: Screened, solver: Method, findings: Findings) -> Examined:
    smooths = not solver.resists_outliers
    smoothed = not data.raw.survey.exact_drives and (smooths or data.is_dense)
    originals = originals_of(data.raw)
    distinct = originals.data if originals else data.raw
    warnings = inputs.of_samples(data.clean)
    warnings += inputs.for_smoothing(data.scaled) if smoothed else inputs.for_fitting(distinct)
    noise = noise_level(data.clean.table) if smoothed or data.is_dense else np.nan
    findings.note(inputs.describe(data.raw, noise))
    if originals:
        findings.note(_describe_copies(originals))
    findings.warn(*warnings, *agreement.gradients_against_potentials(data.clean))
    try:
        predictor = (
            _grid_predictor(data.raw, findings)
            if solver.uses_grid(data.raw)
            else Predictor(_thinned(data.clean if smooths else data.raw))
        )
        predicted = predictor.homogeneous.predicted
    except (InputError, FloatingPointError) as error:
        if not smooths and isinstance(error, InputError):
            raise
        findings.note(f"The readings cannot be predicted: {error}.")
        return Examined(smoothed, noise, None, {})
    require_like_sizes(predictor.readings, predicted)
    weights = predictor.noise_model.prior_precisions()
    faults = agreement.against_uniform(predictor.readings, predicted, weights)
    findings.warn(*agreement.sentences(faults, data.raw.excitations))
    return Examined(smoothed, noise, predictor, faults)
