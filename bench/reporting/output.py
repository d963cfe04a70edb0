"""Writing the files of a report."""

import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...problems.support.storage import together, write_atomically
from ..plan.fingerprint import digest
from ..published.baselines import Baseline, BaselineRuns, compared
from ..published.joined import Joined, runs_of
from ..store.derived import MANIFEST, derived_files, last_report
from ..store.folder import Store
from ..store.record import Record
from ..store.rows import COLUMNS, in_order, row
from ..store.selection import Selection
from .calibration import calibration_table, calibrations
from .cases import Case, cases
from .ranking import standings, track_of
from .tables import oracle, overview, paired, rankings, summaries
from .tables.formats import csv_text
from .tables.sweeps import sweeps

_TABLE_FILE = re.compile(
    r"(overview|ranking|oracle|pairs|equal-time|families|families-given|literature|best|errors"
    r"|calibration|timings|aids|rates|sweep-\d+|failures|settings|hardware|versions)\.(csv|md|tex)"
)


def print_tables(records: Sequence[Record], comparison: BaselineRuns) -> None:
    """Your own runs, and then the comparisons, which include others' records."""
    grouped = cases(records)
    everyone = cases([*records, *(run.record for run in comparison.shown)])
    ranked = standings(everyone)
    for table in (
        summaries.errors(grouped),
        summaries.timings(grouped),
        summaries.failures(records),
        oracle.oracle_table(everyone),
        rankings.ranking(ranked),
    ):
        if table.rows:
            print(f"\n{table.plain()}", end="")
    if first := overview.featured(everyone):
        table = overview.overview(everyone, first)
        print(f"\n{table.plain()}{table.caption}\n\n{overview.finding(everyone, first)}")
    if rank := rankings.your_rank(ranked):
        print(f"\n{rank}")
    print("", *comparison.notes, *oracle.doubts(everyone), sep="\n")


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
    return digest([code, [(r.identity.key, r.finished, r.display_order) for r in records]])


def require_free(out: Path, planned: Iterable[tuple[str, float]], page: bool) -> None:
    """Refuse to lose a user's file to the tables, or to a report on these problems and levels."""
    paths = [out / "results.csv", out / "ranking.csv"]
    if page:
        paths += [out / "report.md", out / "report.html", out / MANIFEST]
        paths += sorted(p for p in out.glob("tables/*") if _TABLE_FILE.fullmatch(p.name))
        for folder in (out / "tables", out / "figures"):
            if not folder.is_dir():
                paths.append(folder)
    if page and (out / "figures").is_dir():
        from .figures.gallery import possible_names

        names = {*possible_names(Case(problem, noise, []) for problem, noise in {*planned})}
        paths += sorted(
            p for p in out.glob("figures/*") if p.stem in names and p.suffix in (".png", ".pdf")
        )
    derived_files(out).require_free(paths)


def require_refreshable(store: Store, planned: Iterable[tuple[str, float]], page: bool) -> None:
    """`require_free` for `refresh`, once the runs on these problems and levels are stored too."""
    stored = store.records()[0] if page else []
    places = [(record.identity.problem, record.identity.noise) for record in stored]
    require_free(store.folder, [*places, *planned], page)


def refresh(store: Store, page: bool, baselines: Sequence[Baseline] = ()) -> Path:
    """Bring a result folder's two tables, and on request its report, up to date."""
    with store.locked():
        records = in_order(store.records()[0])
        everyone = [*records, *(run.record for run in compared(records, baselines).shown)]
        ranked = standings(cases(everyone))
        with together(derived_files(store.folder)):
            write_atomically(store.folder / "results.csv", _results_csv(records))
            write_atomically(store.folder / "ranking.csv", rankings.ranking_csv(ranked))
        if not page:
            return store.folder / "results.csv"
        stamp, files = last_report(store.folder)
        if stamp == _stamp(in_order(everyone)) and all(file.is_file() for file in files):
            return store.folder / "report.html"
        return write_report([store.folder], store.folder, baselines, Selection())


def write_report(
    sources: Sequence[str | Path], out: Path, baselines: Sequence[Baseline], selection: Selection
) -> Path:
    """The selection does not reach ``results.csv``, which holds all of your own runs."""
    from . import page
    from .figures import gallery, style

    yours = runs_of(sources)
    joined = Joined.of(yours, baselines, selection)
    records = joined.records
    grouped = cases(records)
    require_free(out, [(case.problem, case.noise) for case in grouped], page=True)
    line_styles = style.line_styles(records, joined.labels)
    ranked = standings(grouped)
    first = overview.featured(grouped)
    headline = rankings.headline(ranked) or summaries.headline(grouped)
    headline = f"{headline} {oracle.saturation(grouped)}".strip()
    if first:
        has_more = sum(track_of(case) == "partial" for case in grouped) > 1
        headline = f"{overview.finding(grouped, first)} {headline if has_more else ''}".strip()
    headline = f"{rankings.your_rank(ranked)} {headline}".strip()
    results = [
        *([overview.overview(grouped, first)] if first else []),
        rankings.ranking(ranked),
        oracle.oracle_table(grouped),
        paired.pairs(ranked),
        paired.at_equal_time(ranked),
        *rankings.families(ranked),
        summaries.own_scores(grouped),
        summaries.best_methods(grouped),
        summaries.errors(grouped),
        calibration_table(calibrations(records)),
        summaries.timings(grouped),
        summaries.aids(records),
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
        title=" and ".join(dict.fromkeys(Path(source).resolve().name for source in sources)),
        headline=headline,
        warnings=[*joined.notes, *oracle.doubts(grouped), *summaries.warnings(records)],
        cases=grouped,
        results=[table for table in results if table.rows],
        figures=list(gallery.figures(grouped, ranked, first, line_styles, joined.fields)),
        figure_note=(
            f"Figures show each method's run with the median error, for {drawn} of "
            f"{len(grouped)} cases and {style.MOST_METHODS} methods at most."
        ),
        provenance=[table for table in provenance if table.rows],
        commands=sorted({record.command for record in records} - {""}),
        line_styles=line_styles,
    )
    files: dict[str, str | bytes] = {
        "results.csv": _results_csv(in_order([run.record for run in yours])),
        "ranking.csv": rankings.ranking_csv(ranked),
        "report.md": page.markdown(content),
    }
    for table in (*content.results, *content.provenance):
        forms = {"csv": table.csv(), "md": table.markdown(), "tex": table.latex()}
        files |= {f"tables/{table.name}.{ending}": text for ending, text in forms.items()}
    for shown in content.figures:
        files |= {f"figures/{shown.name}.png": shown.png, f"figures/{shown.name}.pdf": shown.pdf}
    files["report.html"] = page.html(content)
    files[MANIFEST] = json.dumps({"stamp": _stamp(records), "files": list(files)})

    leftovers = set(last_report(out)[1]) - {out / name for name in files}
    with together(derived_files(out), leftovers):
        for name, data in files.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            write_atomically(out / name, data)
    return out / "report.html"
