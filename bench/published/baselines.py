"""``--against``: others' records, for those of your cases on which they had the same data."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from statistics import median

from ...problems.registry import find_problem
from ...problems.support.errors import InputError
from ...problems.support.text import read_toml
from ..execute.ground_truth import GroundTruth
from ..plan.job import Identity
from ..store.folder import Store
from ..store.gathering import Shown, relabelled
from ..store.provenance import same_data
from ..store.record import Record
from .bundle import Bundle
from .declaration import Declaration
from .private_paths import without_folders

PUBLISHED = "published"
PUBLISHED_FOLDER = Path(__file__).parent
ENTRIES = PUBLISHED_FOLDER / "entries"
Draw = tuple[str, float, int]
"""A problem as a saved file names it, a noise level and a seed."""


def draw_of(run: Identity) -> Draw:
    return without_folders(run.problem), run.noise, run.seed


def shipped_entries() -> dict[str, Path]:
    """By name, the saved results of each entry on the leaderboard."""
    return {file.stem: file for file in sorted(ENTRIES.glob("*.zip"))}


def entry_bundle(file: Path) -> Bundle:
    """The records of an entry, from either of its files, under its name and declarations."""
    bundle = Bundle(file.with_suffix(".zip"))
    bundle.declare(file.stem, read_toml(file.with_suffix(".toml"), Declaration))
    return bundle


@dataclass(frozen=True)
class Baseline:
    name: str
    stores: Sequence[Store | Bundle]
    is_required: bool = True
    """Whether it is an error that it holds none of the cases."""

    @classmethod
    def named(cls, reference: str | Path) -> "Baseline":
        if str(reference) == PUBLISHED:
            return cls(PUBLISHED, [*map(Bundle, sorted(PUBLISHED_FOLDER.glob("*.zip")))])
        path = Path(reference)
        entries = shipped_entries()
        if str(reference) in entries and not (path / "runs").is_dir() and not path.is_file():
            return cls(str(reference), [entry_bundle(entries[str(reference)])])
        if not path.exists():
            raise InputError(
                f"--against {reference}: give '{PUBLISHED}', a result folder, a file from "
                f"anisobench save, or an entry of the leaderboard ({', '.join(entries) or 'none'})"
            )
        if path.suffix == ".toml":
            return cls(path.stem, [entry_bundle(path)])
        return cls(path.resolve().stem, [Store.existing(path) if path.is_dir() else Bundle(path)])

    def all_runs(self) -> list[tuple[Record, Store | Bundle]]:
        """Each version of each run once."""
        found = [(record, store) for store in self.stores for record in store.records()[0]]
        return list({(run[0].identity.cell, run[0].version): run for run in found}.values())

    def runs(self, wanted: Iterable[Identity]) -> list[tuple[Record, Store | Bundle]]:
        """Those on the same data. A required baseline raises if it has none."""
        draws = {*map(draw_of, wanted)}
        found = self.all_runs()
        shared = [run for run in found if draw_of(run[0].identity) in draws]
        if shared or not self.is_required:
            return shared
        problem, noise, seed = draw_of(found[0][0].identity) if found else ("nothing", 0, 0)
        held = f"It has, for example, {problem} at the noise {noise:g} with the seed {seed}"
        held = "Run the suite v2-quick, v2-dev or v2" if self.name == PUBLISHED else held
        raise InputError(f"--against {self.name}: it holds none of these cases. {held}")


@dataclass(frozen=True)
class BaselineRuns:
    shown: list[Shown] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _problems(yours: Sequence[Record]) -> dict[Draw, str]:
    """Your own name for the problem of each."""
    return {draw_of(record.identity): record.identity.problem for record in yours}


def _signatures(yours: Sequence[Record]) -> Callable[[Draw], Sequence[float]]:
    """Those of your own runs. A case that none of them finished is sampled for this."""
    stored = {draw_of(record.identity): record.signature for record in yours if record.signature}
    problems = _problems(yours)

    @cache
    def signature(draw: Draw) -> Sequence[float]:
        with suppress(InputError):
            if draw in stored:
                return stored[draw]
            return GroundTruth(find_problem(problems[draw]).problem).signature(*draw[1:])
        return ()

    return signature


def _agreed_draws(
    theirs: Sequence[Record], signature: Callable[[Draw], Sequence[float]]
) -> set[Draw]:
    """Those on which their records count, because the signatures show the same data.

    A case that they only skipped or failed has no signature. It counts if any other case does,
    since a method must not be rid of it.
    """
    signed: dict[Draw, list[Sequence[float]]] = {}
    for record in (record for record in theirs if record.signature):
        signed.setdefault(draw_of(record.identity), []).append(record.signature)
    agreed = {
        draw for draw, found in signed.items() if all(same_data(signature(draw), s) for s in found)
    }
    finished = {draw_of(record.identity) for record in theirs if record.status == "ok"}
    tried = {draw_of(record.identity) for record in theirs if not record.transient}
    unfinished = tried - finished - signed.keys()
    return agreed | unfinished if agreed else set()


def _scaled(record: Record, factor: float, source: str) -> Record:
    """The factor compares processors, so it scales CPU seconds. Those replace the clock's."""
    seconds = record.processor_seconds and factor * record.processor_seconds
    times = {
        "solve_seconds": seconds,
        "cpu_seconds": seconds,
        "setup_seconds": record.setup_seconds and factor * record.setup_seconds,
        "history": [(step, at * factor, *rest) for step, at, *rest in record.processor_history],
    }
    return record.model_copy(update={**times, "source": source, "command": ""})


def _yardstick(records: Iterable[Record]) -> float | None:
    times = [record.calibration_seconds for record in records if record.calibration_seconds]
    return median(times) if times else None


def versioned_labels(records: Sequence[Record]) -> list[str]:
    """The latest version of a method keeps its label, and each earlier one gets its own."""
    latest: dict[str, int] = {}
    for record in records:
        latest[record.identity.method] = max(record.version, latest.get(record.identity.method, 0))
    return [
        r.identity.method
        + (f" (version {r.version})" if r.version < latest[r.identity.method] else "")
        for r in records
    ]


def compared(yours: Sequence[Record], baselines: Sequence[Baseline]) -> BaselineRuns:
    result = BaselineRuns()
    signature = _signatures(yours)
    taken = {record.identity.method for record in yours}
    problems = _problems(yours)
    here = _yardstick(yours)
    for baseline in baselines:
        runs = baseline.runs(record.identity for record in yours)
        agreed = _agreed_draws([record for record, _ in runs], signature)
        held = {draw_of(record.identity) for record, _ in runs}
        if refused := sorted({draw[0] for draw in held - agreed}):
            result.notes.append(
                f"The records of '{baseline.name}' are not used on {', '.join(refused)}, because "
                "their data could not be shown to be the same as yours."
            )
        runs = [(record, store) for record, store in runs if draw_of(record.identity) in agreed]
        machines = {str(record.hardware): [] for record, _ in runs}
        for record, _ in runs:
            machines[str(record.hardware)].append(record)
        factors = {
            machine: here / there if here and (there := _yardstick(records)) else None
            for machine, records in machines.items()
        }
        labels = {}
        for (record, store), label in zip(runs, versioned_labels([r for r, _ in runs])):
            while label in taken:
                label += f" ({baseline.name})"
            labels[label] = None
            scaled = _scaled(record, factors[str(record.hardware)] or 1.0, baseline.name)
            shown = relabelled(scaled, label, problems[draw_of(record.identity)])
            result.shown.append(Shown(shown, record, store.fields))
        taken |= labels.keys()
        if runs:
            result.notes.append(_origin(baseline.name, [r for r, _ in runs], [*factors.values()]))
        covered = {draw[:2] for draw in agreed}
        wanted = {draw_of(record.identity)[:2] for record in yours}
        if 0 < len(covered) < len(wanted):
            result.notes.append(
                f"The records of '{baseline.name}' cover {len(covered)} of your {len(wanted)} "
                "cases. Only cases with others' records are ranked, until you pass --against none."
            )
        bundles = dict.fromkeys(store for _, store in runs if isinstance(store, Bundle))
        result.notes.extend(dict.fromkeys(note for bundle in bundles for note in bundle.notes))
    return result


def _origin(name: str, records: Sequence[Record], factors: Sequence[float | None]) -> str:
    timed = [record for record in records if record.solve_seconds is not None]
    commits = sorted({record.commit or "unknown" for record in timed})
    processors = sorted({str(record.hardware.get("processor")) for record in timed})
    scaling = " or ".join(f"times {factor:.2f}" if factor else "as measured" for factor in factors)
    return (
        f"The records of '{name}' were made at the commit {', '.join(commits)} on "
        f"{', '.join(processors)}. Their CPU seconds are marked ~ and shown {scaling}"
        + (", which a short calibration run gave for your machine." if any(factors) else ".")
    )
