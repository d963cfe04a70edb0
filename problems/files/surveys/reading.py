"""Recognising a survey's file by its content, and saying which files are read."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ...support.errors import InputError, InstallationError
from ...support.text import encoding_of, require_file
from ...tensors import Array
from ..tables.chosen import USUAL_COORDINATES, ChosenNames, Wanted
from ..tables.columns import MAX_BYTES, bare
from ..tables.reading import read_sheet
from .quadrupoles import ElectrodeSurvey, Quadrupoles
from .res2dinv import is_res2dinv, read_res2dinv
from .syscal import is_syscal, read_syscal
from .unified import is_unified, read_unified

MOST_BYTES = 100_000_000
"""That is a million readings, and a hundred times what can be solved."""
FARTHEST = 1e9
Reader = Callable[[Path, Sequence[float]], Quadrupoles]
READERS: dict[str, tuple[Callable[[Sequence[str]], bool], Reader]] = {
    "Res2DInv": (is_res2dinv, read_res2dinv),
    "Syscal": (is_syscal, read_syscal),
    "pyGIMLi": (is_unified, read_unified),
}
_OF_ELECTRODES = ({"a", "b", "m", "n"}, {"c1", "c2", "p1", "p2"})
WHAT_IS_READ = (
    "The files that are read are tables with a header that names x and y, bare matrices of pixels, "
    "NIfTI, a tank's matrices, and surveys of pyGIMLi, Res2DInv and Syscal. Those of other "
    "instruments and programs, such as ABEM, AGI, ARES, DAS-1, Lippmann, OhmPi and R2, are not. "
    "Export or write such a survey in pyGIMLi's unified format: the number of electrodes, a line "
    "'# x z' and their places, then the number of readings, a line '# a b m n r' and each one's "
    "four electrodes and resistance"
)


def _first_lines(path: Path) -> list[str]:
    require_file(path, MAX_BYTES)
    with path.open("rb") as file:
        start = file.read(8192)
    return start.decode(encoding_of(start), errors="replace").lstrip("\ufeff").splitlines()


def survey_format(path: Path) -> str | None:
    """The program whose survey this is, among those that are read."""
    lines = _first_lines(path)
    return next((name for name, (fits, _) in READERS.items() if fits(lines)), None)


def unread(cause: InputError) -> InputError:
    """The one message for a file that no reader takes. ``cause``: why it is no table."""
    if isinstance(cause, InstallationError):
        return cause
    return InputError(f"{cause}. {WHAT_IS_READ}")


def names_electrodes(header: Sequence[str]) -> bool:
    """Whether this is the header of four-electrode readings, whose x and y are no sensor's."""
    names = {bare(name) for name in header}
    return any(electrodes <= names for electrodes in _OF_ELECTRODES)


def refuse_other_surveys(path: Path) -> None:
    """Raise `unread` unless this is a survey, or a table with the usual names of coordinates."""
    if survey_format(path):
        return
    wanted = {axis: Wanted(USUAL_COORDINATES[axis], f"readings.{axis}") for axis in "xy"}
    try:
        sheet = read_sheet(path, ChosenNames(wanted))
    except InputError as error:
        raise unread(error) from None
    if names_electrodes(sheet.ignored):
        raise unread(InputError(f"{path}: its columns are those of four-electrode readings"))


def read_survey(
    path: Path,
    dim: int | None = None,
    missing: Sequence[float] = (),
    is_metal: bool = False,
    at: Array | None = None,
) -> ElectrodeSurvey:
    """From a file that has a `survey_format`. ``at``: the electrodes' true places, if known.

    The other arguments are those of `Quadrupoles.survey`.
    """
    require_file(path, MOST_BYTES)
    with np.errstate(all="ignore"):  # whatever overflows is refused or left out below
        quadrupoles = READERS[survey_format(path) or "pyGIMLi"][1](path, missing)
    if not len(quadrupoles.electrodes):
        raise InputError(f"{path}: all of its electrodes are remote")
    if at is not None:
        quadrupoles = quadrupoles.moved_to(path, at)
    if not (np.abs(quadrupoles.electrodes) < FARTHEST).all():
        raise InputError(f"{path}: an electrode lies more than {FARTHEST:g} m from the origin")
    return quadrupoles.survey(path, dim, is_metal)
