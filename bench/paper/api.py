"""Figures, tables and comparisons from Python. Each imports what it needs when called."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

from ...problems.support.errors import InputError
from ..api import Sources, listed, selection_of

if TYPE_CHECKING:
    import pandas as pd

    from ..published.joined import Joined
    from ..store.selection import Selection
    from .significance import Comparison


def _chosen_runs(
    folders: Sequence[str | Path], against: Sources, selection: "Selection"
) -> "Joined":
    from ..published.joined import Joined, runs_of
    from ..published.remembered import baselines_for

    baselines = baselines_for(listed(against), [*map(Path, folders)])
    return Joined.of(runs_of(folders), baselines, selection).latest()


def figure(
    kind: str,
    *folders: str | Path,
    out: str | Path,
    methods: Sequence[str] = (),
    problems: Sequence[str] = (),
    noise: Sequence[float] = (),
    names: Mapping[str, str] | None = None,
    against: Sources = (),
    column: str = "error",
    parameter: str | None = None,
    width: str | float | None = None,
) -> str:
    """``anisobench figure``: write it to ``out``, and return a caption for it."""
    from .exhibits import write_figure

    runs = _chosen_runs(folders, against, selection_of(methods, problems, noise, names))
    return write_figure(kind, runs, Path(out), column, parameter, width)


def table(
    kind: str,
    *folders: str | Path,
    out: str | Path | None = None,
    methods: Sequence[str] = (),
    problems: Sequence[str] = (),
    noise: Sequence[float] = (),
    names: Mapping[str, str] | None = None,
    against: Sources = (),
    columns: Sequence[str] = (),
) -> str:
    """``anisobench table``: write it to any ``out``, and return it as text with a caption."""
    from .exhibits import make_table, write_table

    runs = _chosen_runs(folders, against, selection_of(methods, problems, noise, names))
    made = make_table(kind, runs, listed(columns))
    if out:
        write_table(made, Path(out))
    return made.plain() + made.caption


def comparison(
    folder: str | Path,
    labels: tuple[str, str],
    against: Sources,
    selection: "Selection",
    column: str,
) -> "Comparison":
    """What ``anisobench compare`` prints."""
    from ..reporting.cases import cases
    from .significance import ALL, Comparison, comparison_table, paired_ratios, verdict

    if labels[0] == labels[1]:
        raise InputError(f"name two different methods, not {labels[0]} twice")
    # All methods stay: a case is left out if noise does not raise the lowest error of any.
    runs = _chosen_runs([folder], against, replace(selection, methods=[*labels, "*"]))
    shown = {record.renamed_from: record.identity.method for record in runs.records}
    for label in labels:
        if label not in shown:
            held = ", ".join(shown)
            raise InputError(f"'{label}' must be the whole label of one method: {held}")
    one, other = (shown[label] for label in labels)
    grouped = cases(runs.records)
    pairs = paired_ratios(grouped, one, other, column)
    verdicts = [verdict(pair, one, other) for pair in pairs if pair.family == ALL]
    earlier = [name for name in shown if name.partition(" (version ")[0] in labels]
    notes = [
        f"Some cases were run by an earlier version only. To compare those, name '{name}'."
        for name in earlier
        if name not in labels
    ]
    table = comparison_table(grouped, pairs, one, other)
    return Comparison(pairs, table, [*runs.notes, *notes, *verdicts])


def compare(
    folder: str | Path,
    one: str,
    other: str,
    *,
    problems: Sequence[str] = (),
    noise: Sequence[float] = (),
    against: Sources = (),
    column: str = "error",
) -> "pd.DataFrame":
    """``anisobench compare``: the error of ``one`` over that of ``other``, by track and family."""
    import pandas as pd

    selection = selection_of((), problems, noise, None)
    pairs = comparison(folder, (one, other), against, selection, column).pairs
    return pd.DataFrame([asdict(pair) for pair in pairs])
