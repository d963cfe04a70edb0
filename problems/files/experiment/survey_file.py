"""An experiment whose file of readings brings its own electrodes and excitations."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...geometry.body import Body
from ...simulation.experiment_problem import simulate
from ...support.errors import InputError
from ...survey.boundary import fitted_mesh, spacing_for
from ...survey.consistency import extent, likely_slip, outside
from ...survey.readings import Readings
from ...survey.record import Experiment
from ...survey.setup import Excitation, Setup
from ...tensors import Array
from ..surveys.quadrupoles import ElectrodeSurvey
from ..surveys.reading import read_survey, survey_format, unread
from ..tables.units import SIZES
from .ground import on_surface, surround_or_fill
from .keys import Kind, kind_of
from .readings_file import Source, beside
from .schema import ExcitationTable, ExperimentFile
from .setup_file import body_of, common_conditions, point_of, setup_with, wired
from .tank_matrices import read_matrices

_log = logging.getLogger("anisobench")
_NO_SHEET = (
    "the electrodes neither surround nor fill the body. They may lie along a line on the ground or "
    "in boreholes, where the current spreads in 3D, and a sheet would give wrong conductivities"
)


def is_survey(file: ExperimentFile, folder: Path) -> bool:
    name = file.readings.file
    return name is not None and kind_of(file, name, folder) in (Kind.SURVEY, Kind.TANK)


def _stated_places(file: ExperimentFile, dim: int) -> Array | None:
    if file.electrodes is None or file.electrodes.at is None:
        return None
    places = [point_of(place, dim, "electrodes.at") for place in file.electrodes.at]
    return np.reshape(places, (-1, dim))


def _require_fitting(path: Path, survey: ElectrodeSurvey, file: ExperimentFile, body: Body) -> None:
    electrodes = survey.readings.sensors
    may_be_unconverted = survey.unit < 1 and not (file.domain.ground or file.units.length)
    if may_be_unconverted and not outside(body, electrodes / survey.unit).any():
        name = next(name for name, size in SIZES["length"].items() if size == survey.unit)
        raise InputError(
            f"{path}: its header gives the coordinates in {name}, so they are changed to metres, "
            f"and then fill only a corner of the body, {extent(body)}. Give the domain in metres, "
            'and say so with length = "m" under [units]'
        )
    for number in np.flatnonzero(outside(body, electrodes))[:1]:
        raise InputError(
            f"{path}: electrode {number + 1}, at {electrodes[number].tolist()}, lies outside "
            f"the body, {extent(body)}{likely_slip(body, electrodes)}"
        )
    if body.dim == 3 or file.domain.section or surround_or_fill(electrodes, body.volume):
        return
    if file.domain.thickness is None:
        raise InputError(
            f'{path}: {_NO_SHEET}. Under [domain], set section = "profile" for such a survey, or '
            'section = "sheet" and the thickness if the body is a sheet or slab'
        )
    _log.warning("%s: %s unless the body is one.", path, _NO_SHEET)


def _is_ground(setup: Setup) -> bool:
    is_endless = any(condition.kind == "far" for condition in setup.conditions)
    return setup.section == "profile" or (setup.body.dim == 3 and is_endless)


def _uniform_voltages(setup: Setup, readings: Readings) -> Array:
    """For a resistivity of one. On the ground it is taken as flat, as instruments take it."""
    body = setup.body
    places = readings.sensors
    if not _is_ground(setup):
        mesh = fitted_mesh(setup, spacing_for(body, 2000), places)
        return simulate(setup, mesh, lambda at: np.eye(body.dim) + 0 * at[:, :, None], readings)
    voltages = np.zeros(len(readings))
    is_surface = on_surface(places)
    for k, excitation in enumerate(setup.excitations):
        rows = readings.excitation == k
        potentials = np.zeros(len(places) + 1)
        for well in excitation.wells:
            image = np.array(well.at)
            image[-1] = image[-1] if is_surface else 2 * body.bounds.upper[-1] - image[-1]
            for source in (well.at, image):
                distances = np.linalg.norm(places - source, axis=1).clip(1e-300)
                potentials[:-1] += well.rate / (4 * np.pi * distances)
        voltages[rows] = potentials[readings.sensor[rows]] - potentials[readings.reference[rows]]
    return voltages


def survey_experiment(file: ExperimentFile, folder: Path, name: str) -> Experiment:
    path = beside(folder, name)
    table = file.readings
    domain = file.domain
    if file.excitation:
        raise InputError(f"excitation: {path} brings its own excitations, so leave these out")
    if table.currents is not None:
        survey = read_matrices(path, file, body := body_of(domain, folder))
    else:
        body = None if domain.ground else body_of(domain, folder)
        dim = body.dim if body else 2 if domain.section else 3
        if not survey_format(path):
            raise unread(InputError(f"readings.baseline: {path} is no survey, as readings.file is"))
        is_metal = bool(file.electrodes and file.electrodes.width)
        survey = read_survey(path, dim, table.missing, is_metal, _stated_places(file, dim))
        if not body and dim > survey.axes:
            raise InputError(
                f'domain.section: {path} has a line of electrodes, so set it to "profile"'
            )
        body = body or body_of(domain, folder, survey.readings.sensors)
    _require_fitting(path, survey, file, body)
    common = common_conditions(file, body.dim)
    readings = survey.readings
    setup = setup_with(file, body, [Excitation("0", pair, common) for pair in survey.pairs])
    setup = wired(setup, file, readings.sensors.tolist())
    if survey.is_apparent:
        text = "%s: it has rhoa without k, so the geometric factors are computed, for %s"
        _log.warning(text, path, "flat ground" if _is_ground(setup) else "the body itself")
        plain = _uniform_voltages(setup, readings)
        readings = replace(
            readings, value=readings.value * plain, deviation=readings.deviation * abs(plain)
        )
    stated = Source(0, ExcitationTable(), table).deviations(readings.value)
    if np.isfinite(stated).any():
        readings = replace(readings, deviation=stated)
    return Experiment(setup, readings, length_unit="" if survey.unit == 1 else "m")
