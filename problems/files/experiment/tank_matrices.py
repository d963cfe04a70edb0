"""Currents, a pattern of differences and voltages, as tank systems save them."""

import logging
from pathlib import Path

import numpy as np

from ...geometry.body import Body
from ...geometry.shapes import Ball
from ...support.errors import InputError
from ...survey.readings import NO_REFERENCE, POTENTIAL, Readings
from ...survey.setup import Well
from ...tensors import Array
from ..tables.arrays import named_arrays
from .schema import ElectrodesTable, ExperimentFile
from .unified import ElectrodeSurvey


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
        logging.getLogger("anisobench").warning(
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
    if (
        ((pattern > 0).sum(axis=0) != 1).any()
        or ((pattern < 0).sum(axis=0) > 1).any()
        or (~np.isin(pattern, (-1, 0, 1))).any()
    ):
        raise InputError(f"{path}: each column of the pattern needs one 1, and at most one -1")
    return currents, pattern


def read_matrices(path: Path, file: ExperimentFile, body: Body) -> ElectrodeSurvey:
    table = file.readings
    if not table.u:
        raise InputError("readings.u: name the variable that holds the voltages")
    found = named_arrays(path, {"currents": table.currents, "pattern": table.pattern, "u": table.u})
    currents, pattern = _by_electrode(found["currents"], found.get("pattern"), path)
    shape = (currents.shape[1], pattern.shape[1])
    voltages = found["u"]
    if voltages.shape not in (shape, shape[::-1], (shape[0] * shape[1],)):
        raise InputError(
            f"{path}: {table.u} has the shape {voltages.shape}, but there are {shape[1]} readings "
            f"for each of {shape[0]} injections"
        )
    voltages = voltages.T if voltages.shape == shape[::-1] else voltages.reshape(shape)
    is_read = np.isfinite(voltages) & ~np.isin(voltages, table.missing)
    is_read &= (np.isfinite(currents).all(axis=0) & currents.any(axis=0))[:, None]
    if not (file.electrodes and file.electrodes.width):  # a point that carries current has no value
        is_read &= (currents != 0).T @ (pattern != 0) == 0
    if not is_read.any():
        raise InputError(f"{path}: it holds no reading that can be used. Give electrodes.width")
    places = _places(file, body, len(currents))
    injection, channel = is_read.nonzero()
    used, number = np.unique(injection, return_inverse=True)
    against = np.where((pattern < 0).any(axis=0), pattern.argmin(axis=0), NO_REFERENCE)
    ends = (
        pattern.argmax(axis=0)[channel],
        number,
        np.full(len(number), POTENTIAL),
        against[channel],
    )
    drives = [
        tuple(
            Well(tuple(places[e].tolist()), float(rates[e]), key=f"{path}, electrode {e + 1}")
            for e in np.flatnonzero(rates)
        )
        for rates in currents.T[used]
    ]
    return ElectrodeSurvey(Readings(places, *ends, voltages[is_read], np.nan * number), drives)
