"""The result folder. Its layout is documented in docs/formats.md."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ...problems.support.checkpoints import remove_checkpoint
from ...problems.support.errors import InputError
from ...problems.support.outputs import OwnFiles
from ...problems.support.storage import DamagedArchive, load_arrays, write_atomically
from ...problems.tensors import Array
from ..plan.fingerprint import digest
from ..plan.job import EXTERNAL, Identity, Job
from .record import FORMAT, Outcome, Record
from .soundness import are_drawable, printable_record, sound_or_failed

_DAMAGED_JSON = (OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError)


class Store:
    """Runs under their keys, and an index of which of them are stale."""

    def __init__(self, folder: str | Path, is_foreign: bool = False) -> None:
        """``is_foreign``: whether the texts of its records must be made printable."""
        self._parse = printable_record if is_foreign else Record.model_validate
        self.folder = Path(folder)
        self._index = self.folder / "store.json"
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file, not a result folder")
        self._stale_keys()

    @classmethod
    def existing(cls, folder: str | Path) -> "Store":
        """For reading results, which may be someone else's."""
        store = cls(folder, is_foreign=True)
        if not (store.folder / "runs").is_dir():
            hint = ". To compare with the built-in methods, use --against published"
            is_report = (store.folder / "report.md").exists()
            raise InputError(f"{folder} is not a result folder: it has no runs{hint * is_report}")
        return store

    def _stale_keys(self) -> set[str]:
        """Without a readable index the newest run of each cell counts as current."""
        try:
            index = json.loads(self._index.read_bytes())
            version = int(index["format"])
            stale = set(index.get("stale", ()))
        except _DAMAGED_JSON:
            return set()
        _require_known(version, self._index)
        return stale

    def _run_folder(self, key: str) -> Path:
        return self.folder / "runs" / key

    def read(self, key: str) -> Record | None:
        """None if the run is missing or damaged."""
        path = self._run_folder(key) / "record.json"
        try:
            content = json.loads(path.read_bytes())
            version = int(content["format"])
        except _DAMAGED_JSON:
            return None
        _require_known(version, path)
        return sound_or_failed(content, self._parse)

    def reusable(self, job: Job, retry: bool = False) -> Record | None:
        """The stored result of ``job``, unless it has to be made again."""
        record = self.read(job.identity.key)
        if record is None or record.transient:
            return None
        if record.status in ("failed", "timeout") and (
            retry or record.memory_cap_mb != job.memory_mb
        ):
            return None
        folder = self._run_folder(job.identity.key)
        if record.fields_bytes and not _has_size(folder / "fields.npz", record.fields_bytes):
            return None
        if job.keep_weights and record.weights_bytes is not None:
            return record if _has_size(folder / "weights.npz", record.weights_bytes) else None
        return record

    def fields(self, record: Record) -> dict[str, Array] | None:
        with suppress(DamagedArchive):
            fields = load_arrays(self._run_folder(record.identity.key) / "fields.npz")
            return fields if are_drawable(fields) else None
        return None

    def log_path(self, record: Record) -> Path:
        return self._run_folder(record.identity.key) / "log.txt"

    def records(self) -> tuple[list[Record], list[Record]]:
        """The current records and the stale ones."""
        names = sorted(os.listdir(self.folder / "runs")) if (self.folder / "runs").is_dir() else []
        found = sorted(filter(None, map(self.read, names)), key=lambda record: record.finished)
        stale = self._stale_keys()
        current = {r.identity.cell: r for r in found if r.identity.key not in stale}
        return list(current.values()), [r for r in found if current.get(r.identity.cell) is not r]

    def request(self, wanted: Sequence[Identity]) -> int:
        """Make these the current runs, and return how many stored ones that turns stale.

        Those are the runs in the same cells, and all made by other code or files for the same
        method, or from other data for the same problem.
        """
        OwnFiles(self.folder, "anisobench", _is_index).require_free([self._index])
        for name in ("runs", "locks", "checkpoints"):
            (self.folder / name).mkdir(parents=True, exist_ok=True)
        with self.locked():
            current, stale = self.records()
            _require_distinct_labels(wanted, current)
            outdated = {record.identity.key for record in outdated_by(wanted, current)}
            keys = (outdated | {r.identity.key for r in stale}) - {i.key for i in wanted}
            index = json.dumps({"format": FORMAT, "stale": sorted(keys)})
            if not self._index.exists() or self._index.read_bytes() != index.encode():
                write_atomically(self._index, index)
        return len(outdated)

    def locked(self) -> FileLock:
        """For the index, the tables and the report."""
        (self.folder / "locks").mkdir(exist_ok=True)
        return FileLock(self.folder / "locks" / "folder.lock")

    @contextmanager
    def claim(self, job: Job) -> Iterator[bool]:
        """True if no other command is making this run. The claim dies with its process."""
        lock = FileLock(self.folder / "locks" / f"{job.identity.key}.lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            yield False
            return
        try:
            yield True
        finally:
            lock.release()

    def checkpoint(self, job: Job) -> Path:
        return self.folder.resolve() / "checkpoints" / f"{job.identity.key}.npz"

    def declare_tuning(self, record: Record, settings_tried: int | None) -> None:
        """Bring a stored run's count of the settings tried up to date."""
        if record.settings_tried != settings_tried:
            updated = record.model_copy(update={"settings_tried": settings_tried})
            path = self._run_folder(record.identity.key) / "record.json"
            write_atomically(path, updated.model_dump_json())

    def write(self, outcome: Outcome) -> None:
        """The record goes last, so a run that has one is whole."""
        record = outcome.record.model_copy(update={"fields_bytes": len(outcome.fields)})
        folder = self._run_folder(record.identity.key)
        folder.mkdir(exist_ok=True)
        if outcome.fields:
            write_atomically(folder / "fields.npz", outcome.fields)
        if outcome.weights:
            write_atomically(folder / "weights.npz", outcome.weights)
        else:  # those of an earlier attempt would not be this record's
            (folder / "weights.npz").unlink(missing_ok=True)
        write_atomically(folder / "log.txt", outcome.log)
        write_atomically(folder / "record.json", record.model_dump_json())
        if record.status == "ok":
            remove_checkpoint(self.folder / "checkpoints" / f"{record.identity.key}.npz")


def _is_index(path: Path) -> bool:
    """It may be cut short, or hold zeros, as a crash of the machine can leave it."""
    start = json.dumps({"format": FORMAT, "stale": []}).encode().removesuffix(b"]}")
    return start.startswith(path.read_bytes()[: len(start)].rstrip(b"\0"))


def _has_size(path: Path, size: int) -> bool:
    return path.is_file() and path.stat().st_size == size


def outdated_by(wanted: Sequence[Identity], records: Sequence[Record]) -> list[Record]:
    cells = {identity.cell: identity.key for identity in wanted}
    methods = {(i.method, i.base_method): i.method_fingerprint for i in wanted}
    files = {(i.method, digest(i.options)): i.files_fingerprint for i in wanted}
    problems = {identity.problem: identity.problem_fingerprint for identity in wanted}

    def outdated(old: Identity) -> bool:
        return (
            cells.get(old.cell, old.key) != old.key
            or methods.get((old.method, old.base_method), old.method_fingerprint)
            != old.method_fingerprint
            or files.get((old.method, digest(old.options)), old.files_fingerprint)
            != old.files_fingerprint
            or problems.get(old.problem, old.problem_fingerprint) != old.problem_fingerprint
        )

    return [record for record in records if outdated(record.identity)]


def _require_distinct_labels(wanted: Sequence[Identity], records: Sequence[Record]) -> None:
    """A scored file and a method under one label would each turn the other's runs stale."""
    external = {r.identity.method: r.identity.method_fingerprint == EXTERNAL for r in records}
    for run in wanted:
        is_external = run.method_fingerprint == EXTERNAL
        if external.get(run.method, is_external) != is_external:
            owner = "a method's runs" if is_external else "fields scored from files"
            raise InputError(
                f"the label '{run.method}' belongs to {owner} in this folder: "
                "choose another label or another folder"
            )


def _require_known(version: int, path: Path) -> None:
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer anisobench: upgrade to open it"
        )
