"""Finding dead pixels, spikes and fill values among dense readings, with no model of the body.

Each reading is compared with a quadratic through its neighbours. It is an outlier if it lies far
from that, measured against both the noise and the neighbours' own scatter, and if no neighbours
deviate with it. The last two conditions spare readings beside a jump or a well.

Where the field is rougher than the noise, a sound reading can stand alone, as on the tip of an
inclusion. There an outlier must also dwarf the deviations of the readings in a wider region.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ....problems.geometry.interpolation import monomials, powers_up_to
from ....problems.survey.observations import Observations
from ....problems.tensors import Array

NEIGHBOURS = {2: 20, 3: 34}
"""For the local quadratic. More average the noise, and miss the curvature of the field."""
LEAST_POINTS = 100
"""Fewer are too far apart for a quadratic to predict one from the others."""
SUSPECT = 4.0
OUTLIER = 6.0
"""In standard deviations: worth a closer look, and certain."""
REGION = 100
"""So many readings about a suspect show how rough the field is there."""
ALIKE = 0.6
"""The share of nearest neighbours whose residuals have one sign. Noise alone gives about 0.45, and
0.55 on a curved field; detail gives 0.7."""
UNEVEN = 4.5
"""The upper quartile of the residuals' sizes over the lower one. Normal noise has 3.6."""
NOISE_FLOORS = (0.0, 0.3, 1e6)
"""Noise may go with the size of the reading plus one of these times the mean size."""
TRIAL_POINTS = 2000
"""So many tell whether residuals are noise."""
LEAST_SHARE = 5e-3
"""A deviation below this share of the readings' range is never an outlier."""
NOISE_FREE = 3e-4
LEAST_SHARE_WITHOUT_NOISE = 0.15
"""Readings with less noise are computed ones, whose corners and kinks would stand out."""
WILD = 50.0
"""A value this many ranges beyond the bulk of the others need not stand alone."""
FILL_SHARE = 0.1
"""A value that recurs exactly is a fill value if this share of its copies stands out."""
POINTS_AT_ONCE = 20_000
"""More would take more memory, and be no faster."""


def _designs(tree: Any, points: Array) -> tuple[Array, Array]:
    """Each point's neighbours, and the monomials there in coordinates about the point."""
    dim = points.shape[1]
    distances, nearest = tree.query(points, k=range(2, NEIGHBOURS[dim] + 2))
    local = (tree.data[nearest] - points[:, None]) / np.maximum(distances[:, -1:, None], 1e-300)
    return nearest, monomials(local, powers_up_to(2, dim))


def _solved(design: Array, weights: Array) -> Array:
    """``(points, monomials, neighbours)``: the map from the neighbours' values to the fit."""
    weighted = (design * weights[..., None]).swapaxes(1, 2)
    ridge = 1e-6 * np.diag(np.arange(design.shape[2]) > 0) + 1e-12 * np.eye(design.shape[2])
    return np.linalg.solve(weighted @ design + ridge, weighted)


def _plain_residuals(tree: Any, values: Array, rows: Array) -> Array:
    """``(rows, series)``, scaled to the deviation of one reading."""
    residuals = []
    for part in np.array_split(rows, len(rows) // POINTS_AT_ONCE + 1):
        nearest, design = _designs(tree, tree.data[part])
        shares = _solved(design, np.ones(nearest.shape))[:, :1]
        gaps = values[part] - (shares @ values[nearest])[:, 0]
        residuals.append(gaps / np.sqrt(1 + (shares**2).sum(axis=2)))
    return np.concatenate(residuals)


def _is_noise(tree: Any, values: Array) -> bool:
    """Whether the residuals are white noise, and not the field's own detail.

    Under noise, nearest neighbours tend to deviate oppositely, as each pulls the other's fit.
    Detail makes them deviate alike, or is far larger in some places than in others. Noise is of
    one size, or grows with the reading.
    """
    pairs = tree.query(tree.data[:: len(values) // TRIAL_POINTS + 1], k=2)[1]
    first, second = (_plain_residuals(tree, values[:, None], rows) for rows in pairs.T)
    sizes = np.abs(values[pairs[:, 0], None])
    shapes = sizes + np.multiply(NOISE_FLOORS, sizes.mean()) + 1e-300
    low, high = np.quantile(np.abs(first) / shapes, [0.25, 0.75], axis=0)
    return bool(np.mean(first * second > 0) <= ALIKE and (high <= UNEVEN * low).any())


def _roughness(points: Array, values: Array, at: Array) -> Array:
    """The largest residual in the region about each of ``at``, or zero if they are only noise."""
    tree: Any = KDTree(points)
    if _is_noise(tree, values):
        return np.zeros(len(at))
    regions = tree.query(at, k=min(REGION, len(points)))[1]
    rows, place = np.unique(regions, return_inverse=True)
    residuals = _plain_residuals(tree, values[:, None], rows)[:, 0]
    return np.abs(residuals)[place.reshape(regions.shape)].max(axis=1)


def _closer_look(
    tree: Any, values: Array, rows: Array, noise: float, least: float
) -> tuple[Array, Array]:
    """For some rows: whether each stands out from a robust fit, and whether it does so alone."""
    nearest, design = _designs(tree, tree.data[rows])
    around = values[nearest]
    gaps = around - np.median(around, axis=1, keepdims=True)
    shares = fit = np.empty(0)
    for _ in range(4):
        scatter = np.maximum(1.5 * np.median(np.abs(gaps), axis=1, keepdims=True), noise)
        shares = _solved(design, 1 / (1 + (np.abs(gaps / (3 * scatter)).clip(max=1e30)) ** 4))
        fit = shares @ around[..., None]
        gaps = around - (design @ fit)[..., 0]
    misfits = values[rows] - fit[:, 0, 0]
    leverage = np.sqrt(1 + (shares[:, 0] ** 2).sum(axis=1))
    # Two neighbours may be outliers too. If a third is far off, the field is rough there.
    scatter = np.sort(np.abs(gaps), axis=1)[:, -3] / 1.5
    apart = np.abs(misfits) > np.maximum(OUTLIER * np.maximum(scatter, noise) * leverage, least)
    return apart, (gaps * np.sign(misfits)[:, None] > 0.25 * np.abs(misfits)[:, None]).sum(
        axis=1
    ) < 2


def _in_series(tree: Any, values: Array, residuals: Array, size: float) -> Array:
    low, high = np.quantile(values, [0.25, 0.75])
    span = max(2 * (high - low), size) or np.ptp(values)
    noise = max(1.5 * float(np.median(np.abs(residuals))), 1e-12 * span, 1e-300)
    least = span * (LEAST_SHARE if noise > NOISE_FREE * span else LEAST_SHARE_WITHOUT_NOISE)
    rows = np.flatnonzero(np.abs(residuals) > max(SUSPECT * noise, least / 2))
    apart, alone = np.zeros((2, len(values)), bool)
    for part in np.array_split(rows, len(rows) // POINTS_AT_ONCE + 1) if len(rows) else ():
        apart[part], alone[part] = _closer_look(tree, values, part, noise, least)
    beyond = np.maximum(values - high, low - values) / max(span, 1e-300)
    distinct, kind, copies = np.unique(values, return_inverse=True, return_counts=True)
    # A patch of one fill value has no neighbours that disagree, but a gap parts it from the rest.
    isolated = (
        np.minimum(np.diff(distinct, prepend=-np.inf), np.diff(distinct, append=np.inf)) > span
    )
    fill = (copies > 2) & ((np.bincount(kind, apart) > FILL_SHARE * copies) | isolated)
    certain = (apart & (beyond > WILD)) | (fill[kind] & (len(distinct) > 10))
    lone = apart & alone & ~certain
    rest = ~certain & ~lone
    if lone.any() and rest.sum() > LEAST_POINTS / 2:
        roughness = _roughness(tree.data[rest], values[rest], tree.data[lone])
        lone[lone] = np.abs(residuals[lone]) > OUTLIER * roughness
    return certain | lone


def find_outliers(points: Array, values: Array, sizes: Array) -> Array:
    """``(points, ...)``: True at the outliers among ``values``, in which NaN marks a gap.

    ``sizes``: for each series, a size beside which small deviations are of no account.
    """
    series = values.reshape(len(points), sizes.size)
    found = np.zeros(series.shape, bool)
    alike = {}
    for column, known in enumerate(np.isfinite(series).T):
        alike.setdefault(known.tobytes(), (np.flatnonzero(known), []))[1].append(column)
    for rows, columns in (group for group in alike.values() if len(group[0]) >= LEAST_POINTS):
        tree = KDTree(points[rows] - points[rows[0]])
        block = series[np.ix_(rows, columns)]
        residuals = _plain_residuals(tree, block, np.arange(len(rows)))
        for place, column in enumerate(columns):
            size = float(sizes.ravel()[column])
            found[rows, column] = _in_series(tree, block[:, place], residuals[:, place], size)
    return found.reshape(values.shape)


def without_outliers(data: Observations) -> tuple[Observations, Array]:
    """The data with gaps in place of outliers, and ``(readings,)``: which ones were left out."""
    readings = data.measurements
    if (
        np.bincount(readings.excitation, readings.is_usual & ~readings.is_difference).max()
        < LEAST_POINTS
    ):
        return data, np.zeros(len(readings), bool)
    table = data.table
    split = len(table.points)
    gradient = np.concatenate([table.gradient, table.boundary_gradient])
    potential = np.concatenate([table.potential, table.boundary_potential])
    values = np.concatenate([gradient, potential[..., None]], axis=2)
    sizes = np.zeros(values.shape[1:])
    lengths = np.linalg.norm(gradient, axis=2)
    sizes[:, :-1] = 4 * np.ma.median(np.ma.masked_invalid(lengths), axis=0).filled(0)[:, None]
    # Boundary values lie on a line or surface, and cannot predict a reading of the inside. Where
    # they are many they would crowd out its other neighbours, so they are judged among themselves.
    is_inside = np.isfinite(values[:split]).sum(axis=0) >= LEAST_POINTS
    is_crowded = np.isfinite(values[split:]).sum(axis=0) >= LEAST_POINTS
    wall = np.where(is_inside & is_crowded, values[split:], np.nan)
    values[split:, is_crowded] = np.nan
    values[:, ~is_inside] = np.nan
    found = find_outliers(np.concatenate([table.points, table.boundary_points]), values, sizes)
    if not table.exact_drives:
        found[split:] |= find_outliers(table.boundary_points, wall, sizes)
    found[..., :-1] = found[..., :-1].any(axis=2, keepdims=True)
    left_out = readings.is_usual & ~readings.is_difference
    place = (readings.sensor, readings.excitation, readings.component)
    left_out[left_out] = found[tuple(index[left_out] for index in place)]
    if found[split:, :, -1].any():  # a boundary condition, which is no reading
        held = np.where(found[split:, :, -1], np.nan, table.boundary_potential)
        kept = replace(data, measurements=readings.take(~left_out))
        return replace(kept, boundary_potential=held), left_out
    return replace(data, measurements=readings.take(~left_out)) if found.any() else data, left_out


def screened(data: Observations, remove: bool) -> tuple[Observations, bool]:
    """The data, without their outliers if ``remove`` says so, and whether any were left out."""
    kept = without_outliers(data)[0] if remove else data
    return kept, kept is not data
