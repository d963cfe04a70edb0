"""Which runs a report, a table or a figure shows, in what order and under what names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ...problems.registry import split_parameters
from ...problems.support.errors import InputError, unknown_name
from .gathering import Shown, relabelled
from .record import Record


def _matches(pattern: str, names: Iterable[str]) -> bool:
    """Only ``*`` and ``?`` are wildcards, since the label of a grid's point has brackets."""
    expression = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")
    return any(re.fullmatch(expression, name, re.DOTALL) for name in names)


def split_label(label: str) -> tuple[str, dict[str, str]]:
    """``mine[width=8]`` as its name and its point of the grid."""
    match = re.fullmatch(r"(.+?)\[(\w+=.*)\]", label, re.DOTALL)
    return (match[1], split_parameters(f"_:{match[2]}")[1]) if match else (label, {})


def _method_names(record: Record) -> tuple[str, str]:
    return record.identity.method, split_label(record.identity.method)[0]


def _problem_names(record: Record) -> tuple[str, str]:
    return record.identity.problem, split_parameters(record.identity.problem)[0]


def parse_name(text: str) -> tuple[str, str]:
    """``LABEL=NAME``, split at the first equals sign outside brackets."""
    match = re.fullmatch(r"((?:[^=\[]|\[[^\]]*\])+)=(.+)", text, re.DOTALL)
    if match is None:
        raise InputError(f"--name {text}: write LABEL=NAME, as in --name 'mls-dnn=MLS-DNN'")
    return match[1], match[2]


@dataclass(frozen=True)
class Selection:
    """Empty lists select everything."""

    methods: Sequence[str] = ()
    """Patterns, whose order is that of the methods."""
    problems: Sequence[str] = ()
    noise: Sequence[float] = ()
    names: Mapping[str, str] = field(default_factory=dict)
    """Display names, by label."""

    def asks_for(self, label: str) -> bool:
        """Whether a pattern spells this label out, without wildcards."""
        return label in self.methods

    def missing_methods(self, records: Sequence[Record]) -> list[str]:
        """The patterns that match none of these."""
        labels = {name for record in records for name in _method_names(record)}
        return [pattern for pattern in self.methods if not _matches(pattern, labels)]

    def of_cases(self, runs: Sequence[Shown]) -> list[Shown]:
        """The runs on the chosen problems and noise levels."""
        problems = sorted({name for run in runs for name in _problem_names(run.record)})
        for pattern in self.problems:
            if not _matches(pattern, problems):
                raise unknown_name("problem of these results", pattern, problems)
        if self.problems:
            runs = [
                run
                for run in runs
                if any(_matches(pattern, _problem_names(run.record)) for pattern in self.problems)
            ]
        levels = sorted({run.record.identity.noise for run in runs})
        if unknown := set(self.noise) - set(levels):
            held = ", ".join(f"{other:g}" for other in levels)
            raise InputError(f"no chosen run has the noise {min(unknown):g}. The levels are {held}")
        return [run for run in runs if run.record.identity.noise in (self.noise or levels)]

    def of_methods(self, runs: Sequence[Shown]) -> list[Shown]:
        """The runs of the chosen methods, each with its order and its display name."""
        records = [run.record for run in runs]
        labels = sorted({name for record in records for name in _method_names(record)})
        if unknown := [*self.missing_methods(records), *sorted(self.names.keys() - {*labels})]:
            raise unknown_name("method of these results", unknown[0], labels)
        chosen = []
        owners: dict[str, str] = {}
        for run in runs:
            label = run.record.identity.method
            order = self._first_match(run.record)
            if order is None:
                continue
            name = self._display_name(label)
            if owners.setdefault(name, label) != label:
                raise InputError(f"both {owners[name]} and {label} would be called '{name}'")
            record = run.record if name == label else relabelled(run.record, name)
            record = record.model_copy(update={"display_order": order, "renamed_from": label})
            chosen.append(replace(run, record=record))
        return chosen

    def _first_match(self, record: Record) -> int | None:
        patterns = enumerate(self.methods or ["*"])
        return next(
            (i for i, pattern in patterns if _matches(pattern, _method_names(record))), None
        )

    def _display_name(self, label: str) -> str:
        name = split_label(label)[0]
        return self.names.get(label) or self.names.get(name, name) + label.removeprefix(name)
