"""A folder remembers what it was last ranked against, in ``against.json``."""

import json
import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...problems.support.errors import InputError
from ...problems.support.storage import together, write_atomically
from ..store.derived import derived_files
from .baselines import PUBLISHED, Baseline

FILE = "against.json"
FORMAT = 1
NOTHING = "none"
References = Sequence[str | Path]


def _without_none(against: References) -> list[str]:
    names = dict.fromkeys(map(str, against))
    return [name for name in names if name != NOTHING or Path(name).exists()]


def baselines_for(against: References, folders: Sequence[Path]) -> list[Baseline]:
    """The records that ``--against`` names. Without it, those in the first ``against.json``."""
    if against:
        return [Baseline.named(reference) for reference in _without_none(against)]
    folder = next((folder for folder in folders if (folder / FILE).is_file()), None)
    return [] if folder is None else _recalled(folder)


def _recalled(folder: Path) -> list[Baseline]:
    references: list[str] = []
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = json.loads((folder / FILE).read_bytes())
        references = [*map(str, content["names"]), *(str(folder / p) for p in content["paths"])]
    baselines = []
    for reference in references:
        try:
            baselines.append(replace(Baseline.named(reference), is_required=False))
        except InputError:
            logging.getLogger("anisobench").warning(
                f"{folder} was ranked against {reference}, which can no longer be read. "
                f"--against {NOTHING} forgets it"
            )
    return baselines


def require_rememberable(against: References, folder: Path) -> None:
    if against:
        derived_files(folder).require_free([folder / FILE])


def remember(against: References, folder: Path) -> None:
    """Paths are kept relative to the folder, so that they can be moved together."""
    if not against:
        return
    stated = _without_none(against)
    paths = [name for name in stated if name != PUBLISHED and Path(name).exists()]
    content = {
        "format": FORMAT,
        "names": [name for name in stated if name not in paths],
        "paths": [os.path.relpath(Path(path).resolve(), folder.resolve()) for path in paths],
    }
    with together(derived_files(folder)):
        write_atomically(folder / FILE, json.dumps(content))
