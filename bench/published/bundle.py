"""Results as one small file. Its layout is documented in docs/formats.md."""

import io
import json
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...problems.files.writing import require_writable
from ...problems.registry import split_parameters
from ...problems.support.errors import InputError
from ...problems.support.storage import DamagedArchive, arrays_in, replacing
from ...problems.support.text import printable, require_file
from ...problems.tensors import Array
from ..store.folder import Store
from ..store.gathering import relabelled
from ..store.record import Record
from ..store.rows import in_order
from ..store.soundness import PICTURES, are_drawable, printable_record, require_sound
from .declaration import Declaration
from .private_paths import anonymous

FORMAT = 1
INDEX = "results.json"
HISTORY_ROWS = 30
MOST_BYTES = 2**27
MOST_VALUES = 6_000_000
"""The limits on the index, which allow for some 25,000 runs. Each value takes 100 bytes to read."""
MOST_PICTURE_BYTES = 2**22


def _thinned(record: Record) -> Record:
    """With a shorter history, and without the command, the notices or any local folder."""
    stride = math.ceil(len(record.history) / HISTORY_ROWS) or 1
    history = record.history[::-stride][::-1]
    short = record.model_copy(update={"history": history, "command": "", "notices": ()})
    return Record.model_validate(anonymous(short.model_dump(mode="json")))


def _small(fields: dict[str, Array]) -> bytes:
    """Every other point of the plane, in half precision."""
    kept = {name: array for name, array in fields.items() if not name.startswith("volume_")}
    for name in kept.keys() & PICTURES:
        scale = np.array(float(np.nanmax(np.abs(kept[name])) or 1.0) / 1000)
        kept[name] = (kept[name][::2, ::2] / scale).astype("f2")
        kept[f"{name}_scale"] = scale
    np.savez(content := io.BytesIO(), allow_pickle=False, **kept)
    return content.getvalue()


def _require_readable_size(path: Path, index: bytes) -> None:
    values = sum(index.count(mark) for mark in (b",", b"[", b"{", b":"))
    if len(index) > MOST_BYTES or values > MOST_VALUES:
        raise InputError(f"{path}: its records are over the limit of about 25,000 runs in one file")


def _require_bounded(members: Sequence[zipfile.ZipInfo], most_bytes: int) -> None:
    """Only these two ways of packing stop unpacking at the size that a member states."""
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise DamagedArchive("it is packed in another way")
    if sum(member.file_size for member in members) > most_bytes:
        raise DamagedArchive(f"it unpacks to more than the limit of {most_bytes:,} bytes")


def write_bundle(
    stores: Sequence[Store], path: Path, notes: Sequence[str] = (), pictures: bool = True
) -> None:
    """``notes``: what a report that uses these records must say, such as a correction."""
    require_writable(path, (".zip",))
    found: dict[tuple[str, int], tuple[Record, Store]] = {}
    for store in stores:
        for record in store.records()[0]:
            run = record.identity
            if found.setdefault((run.cell, record.version), (record, store))[0].identity != run:
                raise InputError(
                    f"the folders hold different runs of {run.method} on {run.problem}"
                )
    records = in_order([record for record, _ in found.values()])
    if not any(record.signature for record in records):
        raise InputError(
            "no run here has finished with a signature of its data, which others need. If an "
            "earlier release made them, run the same command again"
        )
    index = {"format": FORMAT, "records": [_thinned(r).model_dump(mode="json") for r in records]}
    index |= {"notes": list(notes)} if notes else {}
    content = json.dumps(index).encode()
    _require_readable_size(path, content)
    latest = {record.identity.cell: record for record in sorted(records, key=lambda r: r.version)}
    drawn = [r for r in records if pictures and r.status == "ok" and latest[r.identity.cell] is r]
    pictured: dict[str, tuple[str, float, int]] = {}
    with (
        replacing(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive,
    ):
        archive.writestr(INDEX, content)
        for record in drawn:
            run = record.identity
            case = (run.problem, run.noise, run.seed)
            is_first = pictured.setdefault(split_parameters(run.problem)[0], case) == case
            if is_first and (fields := found[run.cell, record.version][1].fields(record)):
                archive.writestr(f"fields/{_thinned(record).identity.key}.npz", _small(fields))


class Bundle:
    """Reads as a `Store` does."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stored_keys: dict[str, str] = {}
        """For records that were renamed, the keys under which their pictures lie."""
        require_file(path, MOST_BYTES)
        try:
            content = self._member(INDEX, MOST_BYTES)
            _require_readable_size(path, content)
            index = json.loads(content)
            if int(index["format"]) > FORMAT:
                raise InputError(f"{path} comes from a newer anisobench: upgrade to open it")
            self._records = [printable_record(entry) for entry in index["records"]]
            for record in self._records:
                require_sound(record, path)
            self.notes = [printable(str(note)) for note in index.get("notes", ())]
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
            cause = f" ({error})" if isinstance(error, DamagedArchive) else ""
            raise InputError(
                f"{path} is damaged, or was not written by anisobench save{cause}"
            ) from None

    def _member(self, name: str, most_bytes: int) -> bytes:
        try:
            with zipfile.ZipFile(self._path) as archive:
                _require_bounded([member := archive.getinfo(name)], most_bytes)
                with archive.open(member) as file:
                    return file.read(member.file_size + 1)
        except Exception as error:  # zipfile raises a dozen kinds, by where the damage lies
            raise DamagedArchive(str(error).strip('"')[:200]) from error

    def is_damaged(self) -> bool:
        """Whether a picture cannot be read. Reports leave such a one out."""
        with zipfile.ZipFile(self._path) as archive:
            names = set(archive.namelist())
        pictured = (r for r in self._records if f"fields/{r.identity.key}.npz" in names)
        return any(self.fields(record) is None for record in pictured)

    def declare(self, name: str, declared: Declaration) -> None:
        """Give the records an entry's name, and what it declares."""
        renamed = []
        for record in self._records:
            inputs = (*record.given, *declared.inputs) if record.status != "skipped" else ()
            stated = declared.model_dump(
                include={"trained_on", "training_seconds", "settings_tried"}
            )
            declared_record = relabelled(record, name).model_copy(
                update=stated | {"given": tuple(sorted({*inputs}))}
            )
            self._stored_keys[declared_record.identity.key] = record.identity.key
            renamed.append(declared_record)
        self._records = renamed

    def records(self) -> tuple[list[Record], list[Record]]:
        return self._records, []

    def fields(self, record: Record) -> dict[str, Array] | None:
        key = self._stored_keys.get(record.identity.key, record.identity.key)
        try:
            content = io.BytesIO(self._member(f"fields/{key}.npz", MOST_PICTURE_BYTES))
            with zipfile.ZipFile(content) as inner:
                _require_bounded(inner.infolist(), MOST_PICTURE_BYTES)
            content.seek(0)
            arrays = arrays_in(content)
            for name in arrays.keys() & PICTURES:
                with np.errstate(all="ignore"):
                    arrays[name] = arrays[name].astype(float) * arrays.pop(f"{name}_scale").item()
        except Exception:
            return None
        return arrays if are_drawable(arrays) else None
