"""The runs of several folders, under labels that tell them apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...problems.tensors import Array
from ..plan.fingerprint import digest
from .folder import Store
from .record import Record


@dataclass(frozen=True)
class Shown:
    record: Record
    """As a report shows it."""
    stored: Record
    fields_of: Callable[[Record], dict[str, Array] | None]


def relabelled(record: Record, label: str, problem: str | None = None) -> Record:
    names = {"method": label, "problem": problem or record.identity.problem}
    identity = record.identity.model_validate(record.identity.model_dump() | names)
    return record.model_copy(update={"identity": identity})


def gathered(stores: Sequence[Store]) -> list[Shown]:
    """Each run once. Where folders hold different runs under one label, it gets their names."""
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
        return relabelled(record, f"{record.identity.method} ({name if unique else store.folder})")

    return [Shown(shown(record, store), record, store.fields) for record, store in found.values()]
