"""Your runs and others' records together, as every report, table and figure takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ...problems.support.errors import InputError
from ...problems.tensors import Array
from ..store.folder import Store
from ..store.gathering import Shown, gathered, relabelled
from ..store.record import Record
from ..store.rows import in_order
from ..store.selection import Selection
from .baselines import PUBLISHED, Baseline, compared, shipped_entries, versioned_labels


def is_saved(source: str | Path) -> bool:
    """Whether it names published records, an entry or a saved file, and not a result folder."""
    path = Path(source)
    is_named = str(source) in (PUBLISHED, *shipped_entries())
    return path.is_file() or (is_named and not (path / "runs").is_dir())


def runs_of(sources: Sequence[str | Path]) -> list[Shown]:
    """Those of result folders, saved files, entries or `PUBLISHED`."""
    runs = gathered([Store.existing(source) for source in sources if not is_saved(source)])
    for source in filter(is_saved, sources):
        saved = Baseline.named(source).all_runs()
        taken = {run.record.identity.method for run in runs}
        for (record, store), label in zip(saved, versioned_labels([run[0] for run in saved])):
            label += f" ({Path(source).stem})" * (label in taken)
            runs.append(Shown(relabelled(record, label), record, store.fields))
    if not sources:
        raise InputError("name a result folder, a saved file or 'published'")
    if not runs:
        raise InputError(f"no finished runs in {', '.join(map(str, sources))}")
    return runs


@dataclass(frozen=True)
class Joined:
    """The runs that one report, table or figure shows."""

    shown: list[Shown]
    """The chosen runs, under their display names."""
    labels: list[str]
    """Those of all methods before the choice, with your own first."""
    notes: list[str]
    selection: Selection

    @classmethod
    def of(
        cls, yours: Sequence[Shown], baselines: Sequence[Baseline], selection: Selection
    ) -> "Joined":
        """A method that is asked for, and is nowhere else, is looked for in the published ones."""
        labels = sorted({run.record.identity.method for run in yours})
        yours = selection.of_cases(yours)
        records = [run.record for run in yours]
        others = compared(records, baselines)
        is_missing = selection.missing_methods([*records, *(run.record for run in others.shown)])
        if is_missing and all(baseline.name != PUBLISHED for baseline in baselines):
            published = replace(Baseline.named(PUBLISHED), is_required=False)
            others = compared(records, [*baselines, published])
        labels += sorted({run.record.identity.method for run in others.shown})
        return cls(selection.of_methods([*yours, *others.shown]), labels, others.notes, selection)

    def latest(self) -> "Joined":
        """Without the runs that a later version has replaced, unless their label was asked for."""

        def case_of(run: Shown) -> tuple[str, str]:
            return run.record.source, run.stored.identity.cell

        versions: dict[tuple[str, str], int] = {}
        for run in self.shown:
            versions[case_of(run)] = max(run.record.version, versions.get(case_of(run), 0))
        kept = [
            run
            for run in self.shown
            if run.record.version == versions[case_of(run)]
            or self.selection.asks_for(run.record.renamed_from)
        ]
        return replace(self, shown=kept)

    @cached_property
    def records(self) -> list[Record]:
        return in_order([run.record for run in self.shown])

    @cached_property
    def _by_record(self) -> dict[int, Shown]:
        return {id(run.record): run for run in self.shown}

    def fields(self, record: Record) -> dict[str, Array] | None:
        """The stored pictures of one of `records`."""
        run = self._by_record[id(record)]
        return run.fields_of(run.stored)
