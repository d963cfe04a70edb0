"""An entry: ``NAME.toml`` with its declarations, beside ``NAME.zip`` from ``anisobench save``."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ...problems.support.errors import InputError, unknown_name
from ...problems.support.text import read_toml
from ..published.baselines import ENTRIES, PUBLISHED, PUBLISHED_FOLDER, Draw, draw_of
from ..published.bundle import Bundle
from ..published.declaration import Declaration
from ..published.remembered import NOTHING
from ..store.provenance import same_data
from ..store.record import Record

NAME = r"[a-z0-9][a-z0-9-]{1,39}"
MOST_BYTES = 2**20
"""Entries ship with the package."""


def shipped_files() -> list[Path]:
    """A lone file of either kind counts too, so that it cannot escape the checks."""
    files = (file for ending in ("toml", "zip") for file in ENTRIES.glob(f"*.{ending}"))
    return sorted({file.with_suffix(".toml") for file in files})


def published_suites() -> list[str]:
    """The latest version comes first, and within a version the test set."""
    names = sorted(file.stem for file in PUBLISHED_FOLDER.glob("*.zip"))
    return sorted(names, key=lambda name: name.partition("-")[0], reverse=True)


@cache
def published_records(suite: str) -> list[Record]:
    """Those of the latest version of each built-in method."""
    records = Bundle(PUBLISHED_FOLDER / f"{suite}.zip").records()[0]
    return list({r.identity.cell: r for r in sorted(records, key=lambda r: r.version)}.values())


@dataclass(frozen=True)
class LeaderboardEntry:
    name: str
    declared: Declaration
    records: list[Record]

    @classmethod
    def verified(cls, file: Path) -> "LeaderboardEntry":
        """From either of its files. If both can be read, it raises with every fault of the runs."""
        if file.suffix not in (".toml", ".zip") or not re.fullmatch(NAME, file.stem):
            raise InputError(
                f"{file}: an entry is NAME.toml beside NAME.zip, where NAME has 2 to 40 small "
                "letters, digits and hyphens"
            )
        declared = read_toml(file.with_suffix(".toml"), Declaration)
        if declared.suite not in published_suites():
            error = unknown_name("suite with published records", declared.suite, published_suites())
            raise InputError(f"{file}: {error}")
        saved = file.with_suffix(".zip")
        if not saved.is_file():
            raise InputError(f"{saved}: no such file. Write it with anisobench save")
        if saved.stat().st_size > MOST_BYTES:
            raise InputError(f"{saved} is larger than {MOST_BYTES // 2**20} MB")
        bundle = Bundle(saved)
        entry = cls(file.stem, declared, bundle.records()[0])
        faults = list(_faults(entry))
        if bundle.is_damaged():
            faults.append("the saved file is damaged")
        if faults:
            raise InputError("\n  - ".join([f"the entry {file.stem} is refused:", *faults]))
        return entry

    @property
    def summary(self) -> str:
        statuses = [record.status for record in self.records]
        counts = ", ".join(f"{statuses.count(s)} {s}" for s in dict.fromkeys(statuses))
        return f"{self.name} is a valid entry for {self.declared.suite}. Its runs: {counts}."


def _count(draws: Sequence[Draw] | set[Draw]) -> str:
    problem, noise, seed = min(draws)
    return f"{len(draws)} case(s), such as {problem} at the noise {noise:g} with the seed {seed}"


def _faults(entry: LeaderboardEntry) -> Iterator[str]:
    published = published_records(entry.declared.suite)
    labels = sorted({record.identity.method for record in entry.records})
    if len(labels) != 1:
        yield f"it must hold one method, and holds {', '.join(labels) or 'none'}"
        return
    if entry.name in {PUBLISHED, NOTHING, *(record.identity.method for record in published)}:
        yield f"the name '{entry.name}' is taken"
    reference = {draw_of(r.identity): r for r in published if r.signature}
    yield from _completeness_faults(entry.records, set(reference))
    yield from _data_faults(entry.records, reference)
    yield from _declaration_faults(entry)


def _completeness_faults(records: Sequence[Record], suite: set[Draw]) -> Iterator[str]:
    draws = [draw_of(record.identity) for record in records]
    if missing := suite - set(draws):
        yield f"it is incomplete: it lacks {_count(missing)}"
    if extra := set(draws) - suite:
        yield f"it holds what is not in the suite: {_count(extra)}"
    if len(set(draws)) < len(draws):
        yield "it holds several runs of one case"
    if unfinished := [draw_of(record.identity) for record in records if record.transient]:
        yield f"it is incomplete: runs were cut short or made with --debug on {_count(unfinished)}"
    if not any(record.status == "ok" for record in records):
        yield "none of its runs has finished"


def _data_faults(records: Sequence[Record], reference: dict[Draw, Record]) -> Iterator[str]:
    finished = {draw_of(r.identity): r for r in records if r.status == "ok"}
    pairs = {
        draw: (theirs, reference[draw]) for draw, theirs in finished.items() if draw in reference
    }
    if other := [d for d, (theirs, ours) in pairs.items() if not _has_same_case(theirs, ours)]:
        yield f"its signatures show other data or another truth than the suite's on {_count(other)}"


def _has_same_case(record: Record, ours: Record) -> bool:
    constants = [run.scores.get("error_constant", math.nan) for run in (record, ours)]
    return (
        same_data(record.signature, ours.signature)
        and record.track == (ours.track or record.track)
        and math.isclose(*constants, rel_tol=1e-3, abs_tol=1e-6)
    )


def _declaration_faults(entry: LeaderboardEntry) -> Iterator[str]:
    declared = entry.declared
    runs = [record for record in entry.records if record.status != "skipped"]
    offered = offered_inputs(declared.suite)
    taken = {n for r in runs for n in r.given if n not in offered.get(draw_of(r.identity), ())}
    if undeclared := taken - set(declared.inputs):
        yield f"its runs took {', '.join(sorted(undeclared))} from the truth: add that to inputs"
    if trained_on := {record.trained_on for record in runs} - {"", declared.trained_on}:
        yield f"its runs were trained on '{min(trained_on)}', and trained_on must say the same"
    if declared.trained_on and declared.training_seconds is None:
        yield "a method that was trained must declare its training_seconds"
    if tried := {record.settings_tried for record in runs} - {None, declared.settings_tried}:
        yield f"its runs declare {tried.pop()} settings tried, and settings_tried must say the same"
    # Fields that were scored from files have the file's hash as their only option.
    settings = {
        (
            repr(run.options | {"file_sha256": ""}),
            run.method_fingerprint,
            run.files_fingerprint,
            run.budget,
            record.version,
        )
        for record in runs
        for run in [record.identity]
    }
    if len(settings) > 1:
        yield "its options, budget or code differ between cases, which is tuning on the suite"


def offered_inputs(suite: str) -> dict[Draw, set[str]]:
    """By case, the inputs from the truth that it offers, or that every built-in method got."""
    given: dict[Draw, list[set[str]]] = {}
    for record in published_records(suite):
        if record.status != "skipped":
            inputs = {*record.given, *record.usual_inputs}
            given.setdefault(draw_of(record.identity), []).append(inputs)
    return {draw: set.intersection(*inputs) for draw, inputs in given.items()}
