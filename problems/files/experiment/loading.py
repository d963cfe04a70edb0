"""An experiment from its file, or from the same keys in Python."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...support.errors import InputError
from ...support.omissions import left_out
from ...support.text import load_toml, validated
from ...survey.consistency import extent, likely_slip, outside
from ...survey.observations import Observations
from ...survey.readings import NO_REFERENCE, Readings
from ...survey.record import Experiment
from ...survey.setup import Setup
from ...tensors import Array
from ..surveys.reading import refuse_other_surveys
from ..tables.units import differ
from .keys import Kind, kind_of, require_used_keys
from .knowledge_file import knowledge_of
from .readings_file import Source, beside, read_positions, read_readings
from .schema import ExcitationTable, ExperimentFile
from .setup_file import body_of, point_of, setup_of
from .survey_file import is_survey, survey_experiment


def read_experiment(path: str | Path) -> Observations:
    """From an experiment file. A set-up that cannot be right raises `InputError`."""
    path = Path(path)
    content = load_toml(path)
    try:
        file = validated(content, ExperimentFile)
        _refuse_a_problem(file)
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
    _refuse_a_problem(file)
    arrays = (points, potential, gradient, reference, deviation)
    if points is None:
        if any(array is not None for array in arrays):
            raise InputError("points: arrays of readings need the places of their sensors")
        return _observed(file, experiment_of(file, Path()), Path())
    require_used_keys(file, None)
    places = ground_places(file, Path())
    if places is not None and np.shape(points)[1:] == places.shape[1:]:
        places = np.nan_to_num(np.concatenate([places, _real(points)]))
    body = body_of(file.domain, Path(), places)
    setup = setup_of(file, body)
    readings = readings_from_arrays(setup, *(None if a is None else _real(a) for a in arrays))
    return _observed(file, Experiment(setup, readings), Path())


def _refuse_a_problem(file: ExperimentFile) -> None:
    if file.tensor is not None:
        raise InputError(
            "with [tensor] it is a benchmark problem: give it to anisobench run or export"
        )


def _observed(file: ExperimentFile, experiment: Experiment, folder: Path) -> Observations:
    if experiment.readings.magnetic_field and differ(
        "m", experiment.length_unit, file.units.length
    ):
        raise InputError("readings: with bz, all lengths must be in metres")
    if differ(experiment.length_unit, file.units.length):
        raise InputError(
            f"units.length: it is {file.units.length}, but the readings' places are in "
            f"{experiment.length_unit}. Give the set-up in that unit"
        )
    usual = ("m", "S/m") if experiment.readings.magnetic_field else (experiment.length_unit, "")
    units = (file.units.length or usual[0], file.units.conductivity or usual[1])
    return Observations(
        experiment=experiment, units=units, **knowledge_of(file, experiment.setup.body, folder)
    )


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
    body = setup.body
    shape = (len(np.atleast_1d(points)), len(setup.excitations))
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
        raise InputError(
            f"the sensor at {point.tolist()} lies outside the body, {extent(body)}"
            + likely_slip(body, np.nan_to_num(sensors))
        )
    readings = Readings.of_grid(
        sensors,
        np.full(shape, np.nan) if potential is None else potential,
        np.full((*shape, body.dim), np.nan) if gradient is None else gradient,
    )
    for k in np.setdiff1d(np.arange(shape[1]), readings.excitation):
        raise InputError(f"excitation.{k + 1}: the arrays hold no reading for it")
    if deviation is not None:
        meant = readings.is_absolute_potential == (potential is not None)
        try:
            full = np.broadcast_to(
                deviation,
                np.shape(gradient if potential is None else potential),  # pyright: ignore[reportCallIssue, reportArgumentType]
            )
        except ValueError:
            raise InputError(
                f"deviation has shape {deviation.shape}, unlike the readings"
            ) from None
        stated = full[(readings.sensor, readings.excitation, readings.component)[: full.ndim]]
        readings = replace(readings, deviation=np.where(meant & (stated > 0), stated, np.nan))
    if reference is not None:
        paired = np.where(readings.is_absolute_potential, readings.sensor + shape[0], NO_REFERENCE)
        readings = replace(readings, reference=paired)
    return readings.with_distinct_sensors()


def ground_places(file: ExperimentFile, folder: Path) -> Array | None:
    """Those of a table's sensors and of the wells, if the body is the ground."""
    if not file.domain.ground:
        return None
    dim = 2 if file.domain.section else 3
    tables = file.excitation or [ExcitationTable()]
    names = {Source(k, table, file.readings).get("file") for k, table in enumerate(tables)}
    places = [read_positions(beside(folder, name), file.readings, dim) for name in names if name]
    listed = [*(file.readings.sensors or ()), *(well.at for t in tables for well in t.wells)]
    places.append(np.reshape([point_of(at, dim, "wells") for at in listed], (-1, dim)))
    return np.concatenate(places)


def _measured(file: ExperimentFile, folder: Path, name: str | None) -> Experiment:
    """With the readings of the file ``name``."""
    if name and is_survey(file, folder):
        return survey_experiment(file, folder, name)
    if not (file.excitation or file.condition):  # nothing drives it, so a survey was meant
        _refuse_unread_survey(file, folder, name)
    try:
        return _tabulated(file, folder, name)
    except InputError:
        _refuse_unread_survey(file, folder, name)
        raise


def _refuse_unread_survey(file: ExperimentFile, folder: Path, name: str | None) -> None:
    """Unless the keys say what the file is, or name its columns."""
    if not name or file.readings.x or file.readings.y:
        return
    if kind_of(file, name, folder) == Kind.TABLE and beside(folder, name).is_file():
        refuse_other_surveys(beside(folder, name))


def _tabulated(file: ExperimentFile, folder: Path, name: str | None) -> Experiment:
    body = body_of(file.domain, folder, ground_places(file, folder))
    common = file.readings.model_copy(update={"file": name})
    tables = file.excitation or [ExcitationTable()]
    sources = [Source(k, table, common) for k, table in enumerate(tables)]
    setup = setup_of(file, body)
    readings, unit = read_readings(sources, folder, body)
    return Experiment(setup, readings, length_unit=unit)


def experiment_of(file: ExperimentFile, folder: Path) -> Experiment:
    if file.domain.ground and file.domain.section not in (None, "profile"):
        raise InputError('domain.section: the ground is 3D, or else a "profile"')
    require_used_keys(file, folder)
    now = _measured(file, folder, file.readings.file)
    if file.readings.baseline is None:
        return now
    if any(table.file for table in file.excitation):
        raise InputError(
            "readings.baseline: name the files of the tests under [readings], with {k}"
        )
    return _with_baseline(now, _measured(file, folder, file.readings.baseline))


def _identities(experiment: Experiment) -> tuple[list[Any], Array]:
    """What each reading is of, and the size of the current that drives it."""
    readings = experiment.readings
    given = experiment.setup.excitations
    sizes = np.array([max((abs(well.rate) for well in e.wells), default=1) or 1 for e in given])
    drives = [
        (e.source, e.conditions, *((w.at, round(w.rate / size, 3)) for w in e.wells))
        for e, size in zip(given, sizes)
    ]
    places = [*map(tuple, readings.sensors.tolist()), None]
    parts = (readings.excitation, readings.sensor, readings.reference, readings.component)
    keys = [(drives[k], places[at], places[against], c) for k, at, against, c in zip(*parts)]
    return keys, sizes[readings.excitation]


def _with_baseline(now: Experiment, before: Experiment) -> Experiment:
    keys, sizes = _identities(now)
    earlier = defaultdict(list)
    for key, size, value in zip(*_identities(before), before.readings.value):
        earlier[key].append(value / size)
    baseline = sizes * [np.mean(earlier[key]) if key in earlier else np.nan for key in keys]
    if (lacking := np.isnan(baseline)).mean() > 0.5:
        raise InputError(
            f"readings.baseline: it lacks {lacking.sum()} of the {len(keys)} readings. Both files "
            "must have the same sensors and excitations"
        )
    left_out("readings.baseline", {"are not in the baseline": lacking})
    readings = replace(now.readings, baseline=baseline).take(~lacking)
    used, numbers = np.unique(readings.excitation, return_inverse=True)
    setup = replace(now.setup, excitations=tuple(now.setup.excitations[k] for k in used))
    return replace(now, setup=setup, readings=replace(readings, excitation=numbers))


def named_files(file: ExperimentFile) -> list[str]:
    """The readings, the body and the shape that an experiment file names."""
    tables = enumerate(file.excitation or [ExcitationTable()])
    names = [
        *(name for k, table in tables for name in Source(k, table, file.readings).files),
        file.domain.mesh or file.domain.mask,
        file.shape and file.shape.file,
        file.readings.baseline,
        file.readings.points,
    ]
    return [name for name in dict.fromkeys(names) if name]


def referenced_files(path: Path) -> list[Path]:
    """The `named_files` of the experiment file at ``path``."""
    content = load_toml(path)
    if "readings" not in content and "tensor" in content:  # a problem file of formulas
        return []
    return [beside(path.parent, name) for name in named_files(validated(content, ExperimentFile))]
