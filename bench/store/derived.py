"""The files of a folder that are derived from runs, and how they are told from a user's."""

import json
from contextlib import suppress
from pathlib import Path

from ...problems.support.outputs import OwnFiles, is_newer, starts_like

MANIFEST = ".report.json"
"""What the last report was made from, and the files that it wrote."""
_TABLES = {
    "results.csv": rb"problem,method,noise,seed,status,error,",
    "ranking.csv": rb"track,method,score,low,high,section,",
}
_NOTES = {MANIFEST: rb'{"stamp": ', "against.json": rb'{"format": 1, "names": '}
_PAGES = {"report.md": rb"# anisobench: ", "report.html": rb".*<title>anisobench: "}
_BY_ENDING = {
    ".csv": rb"[^\n]+,[^\n]+\n.",
    ".md": rb"\| [^\n]+\n\|---",
    ".tex": rb".*\\begin{tabular}.*\\toprule",
    ".png": rb"\x89PNG.{21}\x03",  # with a palette
    ".pdf": rb"%PDF-1\.4\n%\xac\xdc \xab\xba",  # as matplotlib starts one
}


def last_report(folder: Path) -> tuple[str, list[Path]]:
    """Its stamp and its files."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        return manifest["stamp"], [
            folder / name
            for name in manifest["files"]
            if ".." not in name and not Path(name).is_absolute()
        ]
    return "", []


def derived_files(folder: Path) -> OwnFiles:
    def is_recognised(path: Path) -> bool:
        name = path.relative_to(folder).as_posix()
        if name in _NOTES:
            return starts_like(path, _NOTES[name])
        is_listed = path in last_report(folder)[1]
        if name in _TABLES:  # a user's copy of a table has its header too
            is_ours = is_listed or (folder / "store.json").exists()
            return is_ours and starts_like(path, _TABLES[name])
        if is_newer(path, folder / MANIFEST):
            return False
        if name in _PAGES:
            return starts_like(path, _PAGES[name])
        return (
            is_listed and path.suffix in _BY_ENDING and starts_like(path, _BY_ENDING[path.suffix])
        )

    return OwnFiles(folder, "anisobench", is_recognised)
