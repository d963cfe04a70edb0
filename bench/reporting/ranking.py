"""The methods over many cases: within each track, each one's error over the best on the case."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median
from typing import Literal

import numpy as np

from ...problems.catalogue import experiments, literature, unseen
from ...problems.registry import split_parameters
from ...problems.tensors import Array
from ..store.record import Record
from .cases import CONSTANTS, Case, MethodRuns
from .resampling import family_interval, geometric_mean

LEAST_ERROR = 1e-7
"""Errors below this count as equal, because they are those of rounding to single precision."""
UNSEEN_INSTANCES = range(2000, 3000)
"""Those of ``v1``, when its last five families were new. They now serve development too."""
Section = Literal["ranked", "partial", "given"]
SECTIONS: dict[Section, str] = {
    "ranked": "",
    "partial": "methods that skip part of it",
    "given": "methods given extra inputs from the truth",
}


def track_of(case: Case) -> str:
    """Records of earlier releases state none. The unseen families are ranked apart."""
    stated = next((r.track for runs in case.entries for r in runs.records if r.track), "")
    family, parameters = split_parameters(case.problem)
    track = stated or (
        "sparse" if family in experiments.FAMILIES | literature.FAMILIES else "dense"
    )
    is_unseen = family in unseen.FAMILIES and int(parameters.get("instance", 0)) in UNSEEN_INSTANCES
    return f"unseen {track}" if is_unseen else track


def seed_ratios(one: MethodRuns, other: MethodRuns, score: str) -> dict[int, float]:
    """One method's error over another's on each seed that both ran, and so on the same data."""
    theirs = other.counted(score)
    return {
        seed: max(ours, LEAST_ERROR) / max(theirs[seed], LEAST_ERROR)
        for seed, ours in one.counted(score).items()
        if seed in theirs
    }


@dataclass(frozen=True)
class Standing:
    """One method on those cases of one track that it ran."""

    track: str
    section: Section
    method: str
    entries: list[tuple[Case, MethodRuns]]
    track_size: int
    errors: dict[str, Array]
    """By the name of the score, with one value for each entry."""
    ratios: dict[str, Array]
    """Those over the lowest that a ranked method has on the same case."""

    def score(self, name: str = "error") -> float:
        return geometric_mean(self.ratios[name])

    @property
    def cases(self) -> list[Case]:
        return [case for case, _ in self.entries]

    @property
    def is_whole(self) -> bool:
        """Whether it ran every case of the track."""
        return len(self.entries) == self.track_size

    def interval(self, name: str = "error") -> tuple[float, float] | None:
        return family_interval(self.ratios[name], [case.family for case in self.cases])

    @cached_property
    def seconds(self) -> list[float | None]:
        """The CPU time on each case."""
        return [runs.cost("processor_seconds") for _, runs in self.entries]

    @property
    def median_seconds(self) -> float | None:
        times = [seconds for seconds in self.seconds if seconds is not None]
        return median(times) if times else None

    @property
    def records(self) -> list[Record]:
        return [record for _, runs in self.entries for record in runs.records]

    @property
    def failed(self) -> int:
        return sum(bool(runs.count("failed", "timeout")) for _, runs in self.entries)


@dataclass(frozen=True)
class Pair:
    """One method's error over another's, on the cases and seeds that both ran."""

    ratios: list[float]
    families: list[str]

    @classmethod
    def of(cls, one: Standing, other: Standing) -> "Pair":
        theirs = {case.title: runs for case, runs in other.entries}
        common = [
            (geometric_mean(list(ratios.values())), case.family)
            for case, runs in one.entries
            if case.title in theirs
            if (ratios := seed_ratios(runs, theirs[case.title], "error"))
        ]
        return cls([ratio for ratio, _ in common], [family for _, family in common])

    @property
    def ratio(self) -> float:
        return geometric_mean(self.ratios)

    @cached_property
    def interval(self) -> tuple[float, float] | None:
        return family_interval(self.ratios, self.families)

    @property
    def is_established(self) -> bool:
        """Whether the interval leaves out 1."""
        return self.interval is not None and not self.interval[0] <= 1 <= self.interval[1]


def _within(track: str, cases: Sequence[Case]) -> list[Standing]:
    ran: dict[str, dict[int, MethodRuns]] = {}
    for place, case in enumerate(cases):
        for runs in (runs for runs in case.entries if runs.has_run):
            ran.setdefault(runs.method, {})[place] = runs
    if len(ran) < 2:
        return []

    def section(by_case: dict[int, MethodRuns]) -> Section:
        if any(cases[place].extra_inputs(runs) for place, runs in by_case.items()):
            return "given"
        return "ranked" if len(by_case) == len(cases) else "partial"

    sections: dict[str, Section] = {method: section(by_case) for method, by_case in ran.items()}
    entrants = [
        m for m, by_case in ran.items() if not any(runs.is_oracle for runs in by_case.values())
    ]
    complete = [method for method in entrants if len(ran[method]) == len(cases)]
    judges = [m for m in complete if sections[m] == "ranked"] or complete or entrants or list(ran)
    errors = {
        name: {
            m: {p: median(r.counted(name).values()) for p, r in by_case.items()}
            for m, by_case in ran.items()
        }
        for name in CONSTANTS
    }

    def standing(method: str) -> Standing:
        method_errors = {
            name: np.array([*table[method].values()]) for name, table in errors.items()
        }
        ratios = {}
        for name, table in errors.items():
            best = [
                min((table[m][place] for m in judges if place in table[m]), default=error)
                for place, error in table[method].items()
            ]
            ratios[name] = method_errors[name].clip(LEAST_ERROR) / np.clip(best, LEAST_ERROR, None)
        entries = [(cases[place], runs) for place, runs in ran[method].items()]
        return Standing(track, sections[method], method, entries, len(cases), method_errors, ratios)

    def order(ranked_method: Standing) -> tuple[int, int, list[int], float]:
        """Scores order only those methods that ran the same cases."""
        places = [*ran[ranked_method.method]]
        return [*SECTIONS].index(ranked_method.section), -len(places), places, ranked_method.score()

    return sorted(map(standing, ran), key=order)


def contested(cases: Sequence[Case]) -> list[Case]:
    """Those that count. Beside others' records, only the cases that these cover do."""
    found = [case for case in cases if case.ranking and not case.ignores_noise]
    return [case for case in found if any(runs.is_borrowed for runs in case.entries)] or found


def standings(cases: Sequence[Case]) -> list[Standing]:
    """By track and section, the best first."""
    tracks: dict[str, list[Case]] = {}
    for case in contested(cases):
        tracks.setdefault(track_of(case), []).append(case)
    return [standing for track in sorted(tracks) for standing in _within(track, tracks[track])]
