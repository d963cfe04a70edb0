"""An experiment file with a true tensor is a benchmark problem."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.body import Body
from ...simulation.experiment_problem import ExperimentProblem
from ...support.errors import InputError
from ...support.text import validated
from ...survey.readings import Readings
from ...survey.record import Experiment
from ...tensors import Array, TensorField
from .keys import note_keys_of_values, stated
from .knowledge_file import knowledge_of
from .loading import experiment_of, ground_places, readings_from_arrays
from .readings_file import beside, read_positions
from .schema import ExperimentFile
from .setup_file import body_of, setup_of
from .survey_file import is_survey

SCHEME_KEYS = {"quantity", "reference", "voxel", "screen", "pixel", "points"}
"""With any of these, the readings are other than the potentials at the sensors."""
Sensors = Array | Readings | Callable[[], Readings] | None
"""Their places, or a scheme of readings, or what makes a large one when it is needed."""


def _planned(file: ExperimentFile, folder: Path, body: Body, sensors: Sensors) -> Experiment:
    """Every sensor is read in every excitation, unless a scheme of readings is given."""
    setup = setup_of(file, body)
    if callable(sensors):
        return Experiment(setup, sensors())
    if isinstance(sensors, Readings):
        return Experiment(setup, sensors)
    if SCHEME_KEYS & {*stated(table := file.readings)}:
        if sensors is not None or table.sensors is not None or not table.file:
            raise InputError(
                "readings: a problem takes its quantities, references, voxels and screens from a "
                "file of them"
            )
        return experiment_of(file, folder)
    if sensors is None and file.readings.sensors is not None:
        if any(len(point) != body.dim for point in file.readings.sensors):
            raise InputError(f"readings.sensors: each needs {body.dim} coordinates")
        sensors = np.array(file.readings.sensors)
    if sensors is None:
        if file.readings.file is None:
            raise InputError("readings: give the positions of the sensors, as sensors or as a file")
        if is_survey(file, folder):
            return experiment_of(file, folder)
        sensors = read_positions(beside(folder, file.readings.file), file.readings, body.dim)
    note_keys_of_values(file)
    blank = np.zeros((len(sensors), len(setup.excitations)))
    readings = readings_from_arrays(setup, sensors, blank, None, None, None)
    for k, excitation in enumerate(setup.excitations):  # a point source cannot be read at its place
        for well in (well for well in excitation.wells if not (well.radius or setup.electrodes)):
            there = (
                np.linalg.norm(readings.points - well.at, axis=1) < 1e-6 * body.bounds.sides.max()
            )
            readings = readings.take(~there | (readings.excitation != k))
    return Experiment(setup, readings)


def experiment_problem(
    keys: Mapping[str, Any],
    tensor: TensorField,
    sensors: Sensors = None,
    folder: Path = Path(),
    **details: Any,
) -> ExperimentProblem:
    """From the keys of an experiment file. ``details`` are further fields of the problem."""
    file = validated(keys, ExperimentFile)
    if file.domain.ground and is_survey(file, folder):
        body = experiment_of(file, folder).setup.body
    else:
        places = sensors.sensors if isinstance(sensors, Readings) else sensors
        if places is None or callable(places):
            places = ground_places(file, folder)
        body = body_of(file.domain, folder, places)
    return ExperimentProblem(
        name=file.name,
        domain=body.bounds,
        tensor=tensor,
        excitations=None,  # pyright: ignore[reportArgumentType]
        measured="potential",
        description=file.description,
        build=lambda: _planned(file, folder, body, sensors),
        keys=keys,
        folder=folder,
        knowledge=knowledge_of(file, body, folder),
        **details,
    )
