"""Currents, a pattern of differences and voltages, as tank systems save them."""

import logging
from pathlib import Path

import numpy as np

from ...geometry.body import Body
from ...geometry.shapes import Ball
from ...support.errors import InputError
from ...support.omissions import left_out
from ...survey.readings import NO_REFERENCE, POTENTIAL, Readings
from ...survey.receivers import USUAL, WeightedPotentials
from ...survey.setup import Well
from ...tensors import Array
from ..surveys.quadrupoles import ElectrodeSurvey
from ..tables.arrays import named_arrays
from .schema import ElectrodesTable, ExperimentFile

CLEAR_LEAD = 2.0
"""One orientation of square voltages must miss a uniform body's by this factor less."""
_log = logging.getLogger("anisobench")


def _places(file: ExperimentFile, body: Body, count: int) -> Array:
    table = file.electrodes or ElectrodesTable()
    disc = body.outline
    if table.at is not None:
        if len(table.at) != count or any(len(point) != body.dim for point in table.at):
            raise InputError(
                f"electrodes.at: the currents are for {count} electrodes in {body.dim}D"
            )
        return np.array(table.at)
    if not isinstance(disc, Ball) or body.dim != 2:
        raise InputError("electrodes.at: list the centre of each electrode, as the body is no disc")
    if "first" not in table.model_fields_set:
        _log.warning(
            "The first electrode is taken to lie at the top. To change that, set first under "
            "[electrodes] to its angle from the x axis, in degrees."
        )
    angles = (
        np.radians(table.first) + (1 - 2 * table.clockwise) * 2 * np.pi * np.arange(count) / count
    )
    return disc.centre + disc.radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _by_electrode(currents: Array, pattern: Array | None, path: Path) -> tuple[Array, Array]:
    """Both with one row for each electrode. Each column of either sums to zero."""

    def upright(matrix: Array) -> Array:
        sums = [np.abs(matrix.sum(axis=axis)).max() for axis in (0, 1)]
        return matrix.T if sums[0] > 0.02 * np.abs(matrix).max() > sums[1] else matrix

    if currents.ndim != 2 or (pattern is not None and pattern.ndim != 2):
        raise InputError(f"{path}: the currents and the pattern must be matrices")
    currents = upright(currents)
    pattern = np.eye(len(currents)) if pattern is None else upright(pattern)
    if len(pattern) != len(currents):
        raise InputError(
            f"{path}: the currents are for {len(currents)} electrodes, and the pattern for "
            f"{len(pattern)}. Each needs one row for each electrode"
        )
    weights = np.abs(pattern).sum(axis=0)
    is_single = (weights == 1) & (pattern.max(axis=0) == 1)
    is_balanced = (weights > 0) & (np.abs(pattern.sum(axis=0)) < 1e-3 * weights)
    for column in np.flatnonzero(~is_single & ~is_balanced)[:1]:
        raise InputError(
            f"{path}: the weights in each column of the pattern must sum to zero, or be one 1. "
            f"Those of column {column + 1} sum to {pattern[:, column].sum():.3g}"
        )
    return currents, pattern


def _miss(voltages: Array, uniform: Array) -> float:
    """How far their logarithms lie from one another, but for a scale. Wrong signs count too."""
    known = np.isfinite(voltages) & (voltages != 0)
    if not known.any():
        return 0.0
    pair = [values[known] for values in (voltages, uniform)]
    squashed = [np.arcsinh(values / (np.median(np.abs(values)) + 1e-300)) for values in pair]
    return min(float(np.mean((squashed[0] - sign * squashed[1]) ** 2)) for sign in (1, -1))


def _square_by_injection(
    path: Path, voltages: Array, currents: Array, pattern: Array, places: Array
) -> Array:
    """A square matrix with a row for each injection. A uniform body tells which way round it is."""
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    nearest = np.sort(distances, axis=1)[:, 1:2]
    np.fill_diagonal(distances, nearest / 8)  # about what an electrode's own width leaves
    distances = distances.clip(1e-300)
    responses = -np.log(distances) if places.shape[1] == 2 else 1 / distances
    uniform = np.nan_to_num(currents).T @ responses @ pattern
    if _miss(uniform.T, uniform) < 1e-6:
        _log.warning("%s: the voltages are square, and by reciprocity read alike either way", path)
        return voltages.T
    misses = {"injections": _miss(voltages, uniform), "differences": _miss(voltages.T, uniform)}
    rows = min(misses, key=lambda name: misses[name])
    if not CLEAR_LEAD * misses[rows] < max(misses.values()):
        raise InputError(
            f"{path}: the voltages are a square matrix, and do not show which way round it is. "
            'Under [readings], set rows = "injections" or rows = "differences"'
        )
    text = "%s: the rows of the square matrix of voltages are taken as the %s, as their values show"
    _log.warning(text + ". readings.rows overrides that", path, rows)
    return voltages if rows == "injections" else voltages.T


def _readings(
    places: Array, pattern: Array, channel: Array, number: Array, value: Array
) -> Readings:
    """A channel that is no plain difference gets a receiver of its own."""
    first = pattern.argmax(axis=0)
    is_plain = np.isin(pattern, (-1, 0, 1)).all(axis=0) & ((pattern > 0).sum(axis=0) == 1)
    against = np.where(is_plain & (pattern < 0).any(axis=0), pattern.argmin(axis=0), NO_REFERENCE)
    further = [
        WeightedPotentials.of(places[weights != 0] - places[sensor], weights[weights != 0])
        for weights, sensor in zip(pattern.T[~is_plain], first[~is_plain])
    ]
    component = POTENTIAL + np.where(is_plain, 0, len(USUAL) - 1 + np.cumsum(~is_plain))
    ends = first[channel], number, component[channel], against[channel]
    return Readings(places, *ends, value, np.nan * value, (*USUAL, *further))


def read_matrices(path: Path, file: ExperimentFile, body: Body) -> ElectrodeSurvey:
    table = file.readings
    if not table.u:
        raise InputError("readings.u: name the variable that holds the voltages")
    found = named_arrays(path, {"currents": table.currents, "pattern": table.pattern, "u": table.u})
    currents, pattern = _by_electrode(found["currents"], found.get("pattern"), path)
    places = _places(file, body, len(currents))
    shape = (currents.shape[1], pattern.shape[1])
    voltages = np.where(np.isin(found["u"], table.missing), np.nan, found["u"])
    shapes = {"injections": [shape], "differences": [shape[::-1]], None: [shape, shape[::-1]]}
    if voltages.shape not in (*shapes[table.rows], (shape[0] * shape[1],)):
        raise InputError(
            f"{path}: {table.u} has the shape {voltages.shape}, but there are {shape[1]} readings "
            f"for each of {shape[0]} injections"
            + f", and rows is '{table.rows}'"
            * bool(table.rows)
        )
    if voltages.shape == shape == shape[::-1] and table.rows is None:
        voltages = _square_by_injection(path, voltages, currents, pattern, places)
    elif voltages.shape == shape[::-1] and table.rows != "injections":
        voltages = voltages.T
    voltages = voltages.reshape(shape)
    is_driven = np.isfinite(currents).all(axis=0) & currents.any(axis=0)
    is_point = not (file.electrodes and file.electrodes.width)
    causes = {
        "are missing": np.isnan(voltages) | ~is_driven[:, None],
        "use a point electrode that carries current": is_point
        & ((currents != 0).T @ (pattern != 0)),
    }
    is_read = ~left_out(path, causes)
    if not is_read.any():
        raise InputError(f"{path}: it holds no reading that can be used. Give electrodes.width")
    injection, channel = is_read.nonzero()
    used, number = np.unique(injection, return_inverse=True)
    drives = [
        tuple(
            Well(tuple(places[e].tolist()), float(rates[e]), key=f"{path}, electrode {e + 1}")
            for e in np.flatnonzero(rates)
        )
        for rates in currents.T[used]
    ]
    return ElectrodeSurvey(_readings(places, pattern, channel, number, voltages[is_read]), drives)
