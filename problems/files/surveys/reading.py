"""Recognising a survey's file by its content, and naming the formats that are not read."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.text import encoding_of, require_file
from ..tables.columns import MAX_BYTES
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
_WHOLE = r"\d+[ \t,]+"
NOT_READ = {
    "a protocol file of R2 or ResIPy": (
        rf"\A\s*\d+[ \t]*\n[ \t]*1[ \t,]+({_WHOLE}){{3,}}\d.*\n[ \t]*2[ \t,]+({_WHOLE}){{3}}",
        "It has no places of electrodes. Export the survey from ResIPy for Res2DInv or pyGIMLi",
    ),
    "from an AGI SuperSting": (
        r"advanced geosciences|supersting|sting r1",
        "Export it for Res2DInv, as AGI's Administrator and ResIPy can",
    ),
    "from an ABEM Terrameter": (
        r"terrameter|\ba\(x\)\s+a\(y\)|^instrument id:.*\n(.*\n){0,30}.*\btx\b.*\brx\b",
        "Export it for Res2DInv, as the Terrameter's toolbox can",
    ),
    "from an OhmPi": (
        r"\ba\W+b\W+m\W+n\b.*\b(vmn \[mv\]|r \[ohm\])",
        "It has no places of electrodes. Export it with them for pyGIMLi, as OhmPi's 'bert' does",
    ),
}
"""By the end of the sentence "it is ...": what shows that, and what to do."""


def _first_lines(path: Path) -> list[str]:
    require_file(path, MAX_BYTES)
    with path.open("rb") as file:
        start = file.read(8192)
    return start.decode(encoding_of(start), errors="replace").lstrip("\ufeff").splitlines()


def survey_format(path: Path) -> str | None:
    """The program whose survey this is, among those that are read."""
    lines = _first_lines(path)
    return next((name for name, (fits, _) in READERS.items() if fits(lines)), None)


def refuse_other_surveys(path: Path) -> None:
    """Raise if this is a survey in a format that is known, and not read."""
    text = "\n".join(line[:300] for line in _first_lines(path))
    for origin, (sign, advice) in NOT_READ.items():
        if re.search(sign, text, re.I | re.M):
            raise InputError(f"{path}: it is {origin}, which is not read. {advice}")


def read_survey(
    path: Path, dim: int | None = None, missing: Sequence[float] = (), is_metal: bool = False
) -> ElectrodeSurvey:
    """From a file that has a `survey_format`. The arguments are those of `Quadrupoles.survey`."""
    require_file(path, MOST_BYTES)
    with np.errstate(all="ignore"):  # whatever overflows is refused or left out below
        quadrupoles = READERS[survey_format(path) or "pyGIMLi"][1](path, missing)
    if not (np.abs(quadrupoles.electrodes) < FARTHEST).all():
        raise InputError(f"{path}: an electrode lies more than {FARTHEST:g} m from the origin")
    return quadrupoles.survey(path, dim, is_metal)
