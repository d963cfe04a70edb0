"""Which keys each kind of readings takes, so that none is accepted and ignored."""

import logging
from collections.abc import Collection
from enum import Enum
from pathlib import Path

from ...support.errors import InputError
from ...support.text import Table
from ...survey.readings import COMPONENTS
from ..nifti import is_nifti
from ..surveys.reading import survey_format
from .readings_file import Source, beside
from .schema import ColumnsTable, ExcitationTable, ExperimentFile


class Kind(Enum):
    TABLE = "a table"
    PICTURE = "a bare matrix of pixels"
    SCAN = "a NIfTI file that brings its voxels"
    SURVEY = "a survey"
    TANK = "a tank's matrices"
    ARRAYS = "arrays"


_ANY_FILE = {"file", "baseline", "missing", "deviation", "relative_deviation"}
_ANY_IMAGE = _ANY_FILE | {"quantity", "points"}
_AT_POINTS = _ANY_IMAGE | {"reference", "screen", "voxel"}
TAKEN = {
    Kind.TABLE: _AT_POINTS | {*COMPONENTS, "x", "y", "z", "test"},
    Kind.PICTURE: _AT_POINTS | {"pixel", "origin", "picture"},
    Kind.SCAN: _ANY_IMAGE | {"frame"},
    Kind.SURVEY: _ANY_FILE,
    Kind.TANK: _ANY_FILE | {"currents", "pattern", "u", "rows"},
    Kind.ARRAYS: set(),
}
"""The keys of ``[readings]``. A key that is not listed here is refused."""


def stated(table: Table | None) -> list[str]:
    return [key for key, value in table or () if table and key in table.model_fields_set and value]


def kind_of(file: ExperimentFile, name: str, folder: Path) -> Kind:
    """That of the file of readings ``name``."""
    table = file.readings
    if is_nifti(name):
        return Kind.SCAN
    if table.pixel is not None:
        return Kind.PICTURE
    if name != table.file or not (path := beside(folder, name)).is_file():
        return Kind.TABLE
    if table.currents is not None:
        return Kind.TANK
    found = survey_format(path)
    is_plain_table = found is None or (found == "Syscal" and table.x is not None)
    return Kind.TABLE if is_plain_table else Kind.SURVEY


def _refuse(heading: str, keys: Collection[str], kinds: Collection[Kind]) -> None:
    for key in keys:
        if not any(key in TAKEN[kind] for kind in kinds):
            takers = " or ".join(kind.value for kind in Kind if key in TAKEN[kind])
            given = " and ".join(sorted(kind.value for kind in kinds))
            raise InputError(
                f"{heading}.{key}: it is for {takers or 'a benchmark problem, with [tensor]'}, and "
                f"the readings come from {given}, so leave it out"
            )


def _require_used_electrodes(file: ExperimentFile, kinds: Collection[Kind]) -> None:
    if (table := file.electrodes) is None:
        return
    if "impedance" in table.model_fields_set and not table.width:
        raise InputError("electrodes.impedance: points have none, so give their width too")
    if table.at is not None or Kind.TANK not in kinds:
        for key in sorted({"first", "clockwise"} & table.model_fields_set):
            raise InputError(
                f"electrodes.{key}: it places those of a tank's matrices, where electrodes.at does "
                "not, so leave it out"
            )


def require_used_keys(file: ExperimentFile, folder: Path | None) -> None:
    """Without a ``folder``, the readings are arrays."""
    every = set()
    for number, table in enumerate(file.excitation or [ExcitationTable()]):
        names = Source(number, table, file.readings).files
        kinds = {kind_of(file, name, folder) for name in names} if folder else {Kind.ARRAYS}
        kinds = kinds or {Kind.TABLE}
        own = [key for key in stated(table) if key in ColumnsTable.model_fields]
        _refuse(f"excitation.{number + 1}", own, kinds)
        every |= kinds
    _refuse("readings", stated(file.readings), every)
    _require_used_electrodes(file, every)


def note_keys_of_values(file: ExperimentFile) -> None:
    """For a benchmark problem that takes only the places of its sensors."""
    places = {"file", "x", "y", "z"} if file.readings.sensors is None else {"sensors"}
    keys = [f"readings.{key}" for key in stated(file.readings) if key not in places]
    for number, table in enumerate(file.excitation, 1):
        keys += [
            f"excitation.{number}.{k}" for k in stated(table) if k in ColumnsTable.model_fields
        ]
    if keys:
        logging.getLogger("anisobench").warning(
            "%s: a problem simulates the potential at every sensor in every excitation, so these "
            "keys are not used: %s",
            *(file.name, ", ".join(keys)),
        )
