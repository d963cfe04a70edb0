"""Readings that contradict others: one excitation the rest, or gradients the potentials."""

import numpy as np

from ....problems.survey.observations import Observations
from ....problems.survey.readings import Readings
from ....problems.tensors import Array
from ...parts.spectral.chebyshev import ChebyshevBasis
from .findings import listed, percent

LEAST_READINGS = 6
"""Fewer in an excitation could disagree with a prediction by chance."""
RELATED = 0.7
UNRELATED = 0.45
"""Correlations with the prediction of the best uniform tensor: a good one, and how far below the
others' a bad one lies."""
ALIKE = 0.85
"""Readings follow a prediction if their correlation, and the ratio of their sizes, exceed this."""
UNIT_FACTOR = 6.0
"""Heterogeneity alone can make one excitation's readings a few times larger than predicted."""
WORSE_FIT = 4.0
LEAST_MISFIT = 0.04
"""An excitation stands out if it is fitted this many times worse, and misses by this share."""
GRADIENT_FACTOR = 1.4
"""Gradients and potentials may disagree by this factor. Less would warn of coarse differences."""
MOST_POINTS = 4000
MOST_NAMED = 5
"""The points that are compared, and the excitations that get a sentence each. More would slow the
check, and bury the other findings."""


def _regression(
    measured: Array, predicted: Array, weights: Array, centre: bool
) -> tuple[float, float]:
    """The correlation, and the ratio of the sizes."""
    if centre:
        measured, predicted = (v - np.average(v, weights=weights) for v in (measured, predicted))
    sizes = np.sqrt([weights @ measured**2, weights @ predicted**2]) + 1e-300
    return float(weights @ (measured * predicted) / sizes.prod()), float(sizes[0] / sizes[1])


def _regressions(
    readings: Readings, predicted: Array, weights: Array
) -> dict[int, tuple[float, float]]:
    """By excitation: that of its first series which is long enough."""
    series = readings.series
    found = {}
    for rows in (np.flatnonzero(series == number) for number in range(series.max() + 1)):
        if len(rows) >= LEAST_READINGS and np.ptp(predicted[rows]) + abs(predicted[rows[0]]) > 0:
            result = _regression(
                readings.value[rows],
                predicted[rows],
                weights[rows],
                bool(readings.is_absolute_potential[rows].all()),
            )
            found.setdefault(int(readings.excitation[rows[0]]), result)
    return found


def against_uniform(readings: Readings, predicted: Array, weights: Array) -> dict[int, str]:
    """By excitation: what no field could mend. ``weights`` are zero for wild values."""
    fault = (
        "its readings have the opposite sign to what its set-up predicts. Check their sign, that "
        "of its rates or currents, and that the column is its own"
    )
    found = _regressions(readings, predicted, weights)
    return {k: fault for k, (correlation, _) in found.items() if correlation < -RELATED}


def against_the_others(readings: Readings, predicted: Array, weights: Array) -> dict[int, str]:
    """By excitation: how it follows the prediction unlike the others. A strong contrast that the
    prediction lacks does that too."""
    found = _regressions(readings, predicted, weights)
    faults = {}
    table = np.array([*found.values()])
    for place, (k, (correlation, ratio)) in enumerate(found.items()):
        others = np.delete(table, place, axis=0)
        factor = ratio / np.median(others[:, 1]) if len(others) else 1.0
        best = np.quantile(others[:, 0], 0.75) if len(others) else 0.0
        if best > RELATED and correlation < best - UNRELATED:
            faults[k] = (
                "its readings do not follow its set-up, as those of the others do. Check that "
                "they are its own column or file"
            )
        elif correlation > RELATED and not 1 / UNIT_FACTOR < factor < UNIT_FACTOR:
            faults[k] = (
                f"its readings are about {factor:.2g} times as large as the others imply. Check "
                "their unit, and that of its rates or currents"
            )
    return faults


def followed(readings: Readings, predicted: Array, weights: Array) -> list[int]:
    """The excitations whose readings have the pattern and the size of the prediction."""
    return [
        k
        for k, (correlation, ratio) in _regressions(readings, predicted, weights).items()
        if min(correlation, ratio, 1 / ratio) > ALIKE
    ]


def against_the_fit(readings: Readings, shares: Array, spreads: Array) -> dict[int, str]:
    """``shares``: each residual over the spread of its series.

    A weak excitation has a larger share of noise, so its residuals must also be larger as such.
    """
    numbers = [
        k for k, count in enumerate(np.bincount(readings.excitation)) if count >= LEAST_READINGS
    ]
    misfits = {
        k: float(np.quantile(np.abs(shares[readings.excitation == k]), 0.68)) for k in numbers
    }
    faults = {}
    table = np.array([*misfits.values()])
    sizes = readings.mean_by_excitation(spreads)
    for place, (k, misfit) in enumerate(misfits.items() if len(misfits) > 2 else ()):
        others = float(np.median(np.delete(table, place)))
        is_larger = sizes[k] * misfit > WORSE_FIT / 2 * np.median(sizes[numbers] * table)
        worse = WORSE_FIT * max(np.log10(len(table)), 1)  # among many, some stand out by chance
        if misfit > max(worse * others, LEAST_MISFIT) and is_larger:
            faults[k] = (
                f"the result misses its readings by {percent(misfit)}, and those of the others "
                f"by {percent(others)}. Check its signs, units and columns"
            )
    return faults


def sentences(faults: dict[int, str], excitations: int) -> list[str]:
    if len(faults) == excitations > 1 and len(set(faults.values())) == 1:
        return [f"in every excitation, {next(iter(faults.values()))}."]
    named = [f"excitation {k + 1}: {fault}." for k, fault in sorted(faults.items())]
    rest = [k + 1 for k in sorted(faults)[MOST_NAMED:]]
    return named[:MOST_NAMED] + ([f"more excitations disagree: {listed(rest)}."] if rest else [])


def gradients_against_potentials(data: Observations) -> list[str]:
    """Integrates the gradients, and compares the result with the potentials where both exist."""
    if not (data.measurements.uses("gradient") & data.measurements.is_usual).any():
        return []
    basis = ChebyshevBasis(data.domain, 5, 1.0)
    rng = np.random.default_rng(0)
    ratios = {}
    points = np.concatenate([data.points, data.boundary_points])
    gradients = np.concatenate([data.gradient, data.boundary_gradient]).swapaxes(0, 1)
    potentials = np.concatenate([data.potential, data.boundary_potential]).T
    for k, (gradient, potential) in enumerate(zip(gradients, potentials)):
        with_slope, with_value = (
            rng.permutation(np.flatnonzero(known))[:MOST_POINTS]
            for known in (np.isfinite(gradient).all(axis=1), np.isfinite(potential))
        )
        if (
            len(with_slope) < basis.size
            or len(with_value) < LEAST_READINGS
            or not np.ptp(potential[with_value])
        ):
            continue
        design = np.vstack([basis.design(points[with_slope]) @ d for d in basis.derivatives])
        series = np.linalg.lstsq(design, gradient[with_slope].T.ravel(), rcond=1e-6)[0]
        integrated = basis.design(points[with_value]) @ series
        correlation, ratio = _regression(
            integrated, potential[with_value], np.ones(len(integrated)), True
        )
        if abs(correlation) > 0.9:
            ratios[k] = np.sign(correlation) * ratio
    wrong = {
        k: ratio for k, ratio in ratios.items() if not 1 / GRADIENT_FACTOR < ratio < GRADIENT_FACTOR
    }
    if not wrong:
        return []
    whose = (
        ""
        if len(wrong) == len(ratios) > 1
        else " of " + listed(f"excitation {k + 1}" for k in wrong)
    )
    return [
        f"the gradients{whose} are about {np.median(list(wrong.values())):.3g} times the slopes of "
        "the potentials. They must be in the unit of the potential over that of the coordinates, "
        "and not, say, per pixel."
    ]
