"""Writing the files of a report."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ...problems.support.errors import InputError
from ...problems.support.storage import write_atomically
from ..plan.fingerprint import digest
from ..store.folder import Store
from ..store.record import Record
from ..store.rows import COLUMNS, in_order, row
from .calibration import calibration_table, calibrations
from .cases import cases
from .tables import summaries
from .tables.formats import csv_text
from .tables.sweeps import sweeps

MANIFEST = ".report.json"
"""What the last report was made from, and the files it wrote, so that only those are replaced."""


def print_tables(records: Sequence[Record]) -> None:
    grouped = cases(records)
    for table in (
        summaries.errors(grouped),
        summaries.timings(grouped),
        summaries.failures(records),
    ):
        if table.rows:
            print(f"\n{table.plain()}", end="")
    print()


def _results_csv(records: Sequence[Record]) -> str:
    rows = [row(record) for record in records]
    names = list(dict.fromkeys([*COLUMNS, *(name for values in rows for name in values)]))
    return csv_text([names, *([values.get(name) for name in names] for values in rows)])


def _stamp(records: Sequence[Record]) -> str:
    code = [
        path.read_text("utf-8")
        for path in sorted(Path(__file__).parent.rglob("*"))
        if path.suffix in (".py", ".html")
    ]
    return digest([code, [(record.identity.key, record.finished) for record in records]])


def _manifest(out: Path) -> tuple[str, list[Path]]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((out / MANIFEST).read_bytes())
        return manifest["stamp"], [
            out / name
            for name in manifest["files"]
            if ".." not in name and not Path(name).is_absolute()
        ]
    return "", []


def refresh(store: Store, page: bool) -> Path:
    """Bring a result folder's ``results.csv``, and on request its report, up to date."""
    with store.locked():
        records = in_order(store.records()[0])
        write_atomically(store.folder / "results.csv", _results_csv(records))
        if not page:
            return store.folder / "results.csv"
        stamp, files = _manifest(store.folder)
        if stamp == _stamp(records) and all(file.is_file() for file in files):
            return store.folder / "report.html"
        return write_report([store], store.folder)


def _gathered(stores: Sequence[Store]) -> list[tuple[Record, Record, Store]]:
    """Each run once: as shown, as stored, and its store.

    Where folders hold different runs under one label, the folder's name is added to it.
    """
    found = {r.identity.key: (r, store) for store in stores for r in store.records()[0]}
    kinds: dict[tuple[str, str, float], set[tuple[str, Path]]] = {}
    for record, store in found.values():
        run = record.identity
        kinds.setdefault((run.method, run.problem, run.noise), set()).add(
            (digest(run.model_dump(exclude={"seed"})), store.folder)
        )
    clashing = {
        key[0] for key, pairs in kinds.items() if all(len(set(side)) > 1 for side in zip(*pairs))
    }

    def shown(record: Record, store: Store) -> Record:
        if record.identity.method not in clashing:
            return record
        name = store.folder.resolve().name
        unique = sum(other.folder.resolve().name == name for other in stores) == 1
        label = f"{record.identity.method} ({name if unique else store.folder})"
        identity = record.identity.model_validate(record.identity.model_dump() | {"method": label})
        return record.model_copy(update={"identity": identity})

    return [(shown(record, store), record, store) for record, store in found.values()]


def write_report(stores: Sequence[Store], out: Path) -> Path:
    from . import page
    from .figures import gallery, style

    gathered = _gathered(stores)
    if not gathered:
        raise InputError(f"no finished runs in {', '.join(str(s.folder) for s in stores)}")
    origin = {id(shown): (stored, store) for shown, stored, store in gathered}
    records = in_order([shown for shown, *_ in gathered])
    grouped, line_styles = cases(records), style.line_styles(records)
    results = [
        summaries.ranking(grouped),
        summaries.own_scores(grouped),
        summaries.best_methods(grouped),
        summaries.errors(grouped),
        calibration_table(calibrations(records)),
        summaries.timings(grouped),
        summaries.rates(grouped),
        *sweeps(grouped),
        summaries.failures(records),
    ]
    provenance = [
        summaries.settings(records),
        summaries.machines(records),
        summaries.versions(records),
    ]
    drawn = len(gallery.illustrated(grouped))
    content = page.Content(
        headline=summaries.headline(grouped),
        warnings=summaries.warnings(records),
        cases=grouped,
        results=[table for table in results if table.rows],
        figures=list(
            gallery.figures(
                grouped, line_styles, lambda r: origin[id(r)][1].fields(origin[id(r)][0])
            )
        ),
        figure_note=(
            f"Figures show each method's run with the median error, for {drawn} of "
            f"{len(grouped)} cases and the {style.MOST_METHODS} best methods at most."
        ),
        provenance=[table for table in provenance if table.rows],
        commands=sorted({record.command for record in records} - {""}),
        line_styles=line_styles,
    )
    files: dict[str, str | bytes] = {
        "results.csv": _results_csv(records),
        "report.md": page.markdown(content),
    }
    for table in (*content.results, *content.provenance):
        forms = {"csv": table.csv(), "md": table.markdown(), "tex": table.latex()}
        files |= {f"tables/{table.name}.{ending}": text for ending, text in forms.items()}
    for shown in content.figures:
        files |= {f"figures/{shown.name}.png": shown.png, f"figures/{shown.name}.pdf": shown.pdf}
    files["report.html"] = page.html(content)

    for name, data in files.items():
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(out / name, data)
    for leftover in set(_manifest(out)[1]) - {out / name for name in files}:
        leftover.unlink(missing_ok=True)
    write_atomically(out / MANIFEST, json.dumps({"stamp": _stamp(records), "files": list(files)}))
    return out / "report.html"
