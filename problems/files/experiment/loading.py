"""An experiment from its file, or from the same keys in Python."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.body import Body
from ...support.errors import InputError
from ...support.text import load_toml, require_file, validated
from ...survey.consistency import extent, outside
from ...survey.observations import Observations
from ...survey.readings import NO_REFERENCE, Readings
from ...survey.record import Experiment
from ...survey.setup import Excitation, Setup
from ..tables.columns import MAX_BYTES
from .knowledge_file import knowledge_of
from .readings_file import Source, beside, read_readings
from .schema import ExcitationTable, ExperimentFile
from .setup_file import body_of, conditions_of, excitation_of
from .unified import is_unified, read_unified

_LINE_SURVEY = (
    "the electrodes lie along a line, as in a survey on the ground. There the current spreads in "
    "3D, but a 2D domain is a sheet or slab, and would give wrong conductivities"
)


def read_experiment(path: str | Path) -> Observations:
    """From an experiment file. A set-up that cannot be right raises `InputError`."""
    path = Path(path)
    content = load_toml(path)
    try:
        file = validated(content, ExperimentFile)
        if file.tensor is not None:
            raise InputError(
                "with [tensor] it is a benchmark problem: give it to anisobench run or export"
            )
        return _observed(file, experiment_of(file, path.parent), path.parent)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def from_experiment(
    *,
    points: ArrayLike | None = None,
    potential: ArrayLike | None = None,
    gradient: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    deviation: ArrayLike | None = None,
    **keys: Any,
) -> Observations:
    """From the keys of an experiment file, with its tables as dictionaries.

    The readings may be arrays, with NaN for a gap. ``points``: ``(sensors, dim)``. ``potential``:
    ``(sensors, excitations)``. ``gradient``: ``(sensors, excitations, dim)``. ``reference``:
    ``(sensors, dim)``, where each potential is measured against. ``deviation``: that of the
    potentials, or else of the gradients, in any shape that broadcasts to theirs.
    """
    file = validated(_plain(keys), ExperimentFile)
    if points is None:
        return _observed(file, experiment_of(file, Path()), Path())
    body = body_of(file.domain, Path())
    setup = setup_of(file, body)
    arrays = (points, potential, gradient, reference, deviation)
    readings = readings_from_arrays(setup, *(None if a is None else _real(a) for a in arrays))
    return _observed(file, Experiment(setup, readings), Path())


def _observed(file: ExperimentFile, experiment: Experiment, folder: Path) -> Observations:
    return Observations(experiment=experiment, **knowledge_of(file, experiment.setup.body, folder))


def _plain(value: Any) -> Any:
    """Arrays and paths as a TOML file would hold them."""
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_plain(part) for part in value]
    return str(value) if isinstance(value, Path) else value


def _real(values: ArrayLike) -> Any:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the arrays must hold real numbers: {error}") from None
    if np.isinf(array).any():
        raise InputError("the arrays must not hold infinite values; write NaN for a gap")
    return array


def readings_from_arrays(
    setup: Setup, points: Any, potential: Any, gradient: Any, reference: Any, deviation: Any
) -> Readings:
    body, shape = setup.body, (len(np.atleast_1d(points)), len(setup.excitations))
    for name, array, expected in (
        ("points", points, (shape[0], body.dim)),
        ("potential", potential, shape),
        ("gradient", gradient, (*shape, body.dim)),
        ("reference", reference, (shape[0], body.dim)),
    ):
        if array is not None and array.shape != expected:
            raise InputError(f"{name} has shape {array.shape}, where {expected} is expected")
    sensors = points if reference is None else np.concatenate([points, reference])
    for point in sensors[np.isnan(sensors).any(axis=1) | outside(body, np.nan_to_num(sensors))][:1]:
        raise InputError(f"the sensor at {point.tolist()} lies outside the body, {extent(body)}")
    readings = Readings.of_grid(
        sensors,
        np.full(shape, np.nan) if potential is None else potential,
        np.full((*shape, body.dim), np.nan) if gradient is None else gradient,
    )
    for k in np.setdiff1d(np.arange(shape[1]), readings.excitation):
        raise InputError(f"excitation.{k + 1}: the arrays hold no reading for it")
    if deviation is not None:
        meant = readings.is_level == (potential is not None)
        try:
            full = np.broadcast_to(
                deviation, np.shape(gradient if potential is None else potential)
            )
        except ValueError:
            raise InputError(
                f"deviation has shape {deviation.shape}, unlike the readings"
            ) from None
        stated = full[(readings.sensor, readings.excitation, readings.component)[: full.ndim]]
        readings = replace(readings, deviation=np.where(meant & (stated > 0), stated, np.nan))
    if reference is not None:
        paired = np.where(readings.is_level, readings.sensor + shape[0], NO_REFERENCE)
        readings = replace(readings, reference=paired)
    return readings.with_distinct_sensors()


def setup_of(file: ExperimentFile, body: Body) -> Setup:
    """Conditions that drive the body by themselves need no ``[[excitation]]``."""
    common = conditions_of(file.condition, body.dim, "condition")
    tables = enumerate(file.excitation or [ExcitationTable()], 1)
    return Setup(
        body, tuple(excitation_of(t, common, body.dim, f"excitation.{k}") for k, t in tables)
    )


def experiment_of(file: ExperimentFile, folder: Path) -> Experiment:
    body = body_of(file.domain, folder)
    if file.readings.sensors is not None:
        raise InputError("readings.sensors: only a benchmark problem, with [tensor], takes this")
    tables = file.excitation or [ExcitationTable()]
    sources = [Source(k, table, file.readings) for k, table in enumerate(tables)]
    if file.readings.file and "{k}" not in file.readings.file and file.readings.pixel is None:
        require_file(path := beside(folder, file.readings.file), MAX_BYTES)
        if is_unified(path):
            return Experiment(*_four_electrode(file, path, body, sources[0]))
    return Experiment(setup_of(file, body), read_readings(sources, folder, body))


def _four_electrode(
    file: ExperimentFile, path: Path, body: Body, source: Source
) -> tuple[Setup, Readings]:
    if file.excitation:
        raise InputError(f"excitation: {path} brings its own excitations, so leave these out")
    survey = read_unified(path, body.dim)
    readings = survey.readings
    if body.dim == 2 and survey.is_line:
        if file.domain.thickness is None:
            raise InputError(
                f"{path}: {_LINE_SURVEY}. Give a 3D domain or, if it is a slab, its thickness"
            )
        logging.getLogger("anisobench").warning("%s: %s unless it is one.", path, _LINE_SURVEY)
    for number in np.flatnonzero(outside(body, readings.sensors))[:1]:
        raise InputError(
            f"{path}: electrode {number + 1}, at {readings.sensors[number].tolist()}, lies outside "
            f"the body, {extent(body)}"
        )
    stated = source.deviations(readings.value)
    if np.isfinite(stated).any():
        readings = replace(readings, deviation=stated)
    common = conditions_of(file.condition, body.dim, "condition")
    return Setup(body, tuple(Excitation("0", pair, common) for pair in survey.pairs)), readings


def referenced_files(path: Path) -> list[Path]:
    """The mesh, the shape and the readings that an experiment file names."""
    content = load_toml(path)
    if "readings" not in content and "tensor" in content:  # a problem file of formulas
        return []
    file = validated(content, ExperimentFile)
    tables = enumerate(file.excitation or [ExcitationTable()])
    names = [
        file.domain.mesh,
        file.shape and file.shape.file,
        *(Source(k, table, file.readings).get("file") for k, table in tables),
    ]
    return [beside(path.parent, name) for name in dict.fromkeys(names) if name]
