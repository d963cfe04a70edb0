"""``--against``: others' records, for those of your cases on which they had the same data."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from statistics import median

from ...problems.registry import find_problem
from ...problems.support.errors import InputError
from ..execute.ground_truth import GroundTruth
from ..plan.job import Identity
from ..store.folder import Store
from ..store.gathering import Shown, relabelled
from ..store.provenance import same_data
from ..store.record import Record
from .bundle import Bundle

PUBLISHED = "published"
Draw = tuple[str, float, int]
"""A problem, a noise level and a seed."""


def _draw(run: Identity) -> Draw:
    return run.problem, run.noise, run.seed


@dataclass(frozen=True)
class Rival:
    name: str
    stores: Sequence[Store | Bundle]

    @classmethod
    def named(cls, reference: str | Path) -> "Rival":
        if str(reference) == PUBLISHED:
            return cls(PUBLISHED, [*map(Bundle, sorted(Path(__file__).parent.glob("*.zip")))])
        if not (path := Path(reference)).exists():
            raise InputError(
                f"--against {reference}: give '{PUBLISHED}', a result folder, or a file from "
                "anisobench save"
            )
        return cls(path.resolve().stem, [Store.existing(path) if path.is_dir() else Bundle(path)])

    def runs(self, wanted: Iterable[Identity]) -> list[tuple[Record, Store | Bundle]]:
        """Raises if it has none on these cases."""
        draws = {*map(_draw, wanted)}
        found = [(record, store) for store in self.stores for record in store.records()[0]]
        shared = {
            (record.identity.cell, record.version): (record, store)
            for record, store in found
            if _draw(record.identity) in draws
        }
        if shared:
            return list(shared.values())
        problem, noise, seed = _draw(found[0][0].identity) if found else ("nothing", 0, 0)
        held = f"It has, for example, {problem} at the noise {noise:g} with the seed {seed}"
        held = "Run the suite v1-quick or v2-quick" if self.name == PUBLISHED else held
        raise InputError(f"--against {self.name}: it holds none of these cases. {held}")


@dataclass(frozen=True)
class Comparison:
    shown: list[Shown] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _signatures(own: Sequence[Record]) -> Callable[[Draw], Sequence[float]]:
    """Those of your own runs. A case that none of them finished is sampled for this."""
    stored = {_draw(record.identity): record.signature for record in own if record.signature}

    @cache
    def signature(draw: Draw) -> Sequence[float]:
        with suppress(InputError):
            return stored.get(draw) or GroundTruth(find_problem(draw[0]).problem).signature(
                *draw[1:]
            )
        return ()

    return signature


def _scaled(record: Record, factor: float, source: str) -> Record:
    times = {
        name: seconds * factor
        for name in ("solve_seconds", "setup_seconds", "cpu_seconds")
        if (seconds := getattr(record, name)) is not None
    }
    history = [(step, seconds * factor, *rest) for step, seconds, *rest in record.history]
    return record.model_copy(update={**times, "history": history, "source": source, "command": ""})


def _yardstick(records: Iterable[Record]) -> float | None:
    times = [record.calibration_seconds for record in records if record.calibration_seconds]
    return median(times) if times else None


def _versioned_labels(records: Sequence[Record]) -> list[str]:
    """The latest version of a method keeps its label, and each earlier one gets its own."""
    latest: dict[str, int] = {}
    for record in records:
        latest[record.identity.method] = max(record.version, latest.get(record.identity.method, 0))
    return [
        r.identity.method
        + (f" (version {r.version})" if r.version < latest[r.identity.method] else "")
        for r in records
    ]


def compared(own: Sequence[Record], rivals: Sequence[Rival]) -> Comparison:
    result, signature = Comparison(), _signatures(own)
    taken, here = {record.identity.method for record in own}, _yardstick(own)
    for rival in rivals:
        runs = rival.runs(record.identity for record in own)
        theirs: dict[Draw, list[Sequence[float]]] = {_draw(r.identity): [] for r, _ in runs}
        for record in (record for record, _ in runs if record.signature):
            theirs[_draw(record.identity)].append(record.signature)
        agreed = {
            draw
            for draw, found in theirs.items()
            if found and all(same_data(signature(draw), one) for one in found)
        }
        if refused := sorted({draw[0] for draw in theirs.keys() - agreed}):
            result.notes.append(
                f"The records of '{rival.name}' are not used on {', '.join(refused)}, because "
                "their data could not be shown to be the same as yours."
            )
        runs = [(record, store) for record, store in runs if _draw(record.identity) in agreed]
        machines = {str(record.hardware): [] for record, _ in runs}
        for record, _ in runs:
            machines[str(record.hardware)].append(record)
        factors = {
            machine: here / there if here and (there := _yardstick(records)) else None
            for machine, records in machines.items()
        }
        labels = {}
        for (record, store), label in zip(runs, _versioned_labels([r for r, _ in runs])):
            while label in taken:
                label += f" ({rival.name})"
            labels[label] = None
            scaled = _scaled(record, factors[str(record.hardware)] or 1.0, rival.name)
            result.shown.append(Shown(relabelled(scaled, label), record, store.fields))
        taken |= labels.keys()
        if runs:
            result.notes.append(_origin(rival.name, [r for r, _ in runs], [*factors.values()]))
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
        f"{', '.join(processors)}. Their seconds are marked ~ and shown {scaling}"
        + (", which a short calibration run gave for your machine." if any(factors) else ".")
    )
