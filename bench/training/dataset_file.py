"""The HDF5 file of a training set. Its layout is documented in docs/formats.md.

HDF5 crashes when a write fails. So it only lays the file out, and the samples are written to their
places as plain bytes.
"""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...problems.support.capacity import require_space
from ...problems.support.errors import InputError, missing_extra
from ...problems.support.storage import replacing
from ...problems.tensors import Array
from .samples import Recipe

FORMAT = 1


def _h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise missing_extra("a training set", "h5py", "files") from None
    return h5py


def _in_use(path: Path) -> InputError:
    return InputError(f"{path} is in use by another command")


def opened(path: Path) -> Any:
    """For reading."""
    try:
        file = _h5py().File(path, "r")
    except BlockingIOError:
        raise _in_use(path) from None
    except OSError as error:
        raise InputError(f"{path}: not a readable training set ({error})") from None
    version = file.attrs.get("anisobench_format")
    if version != FORMAT:
        file.close()
        cause = "comes from a newer anisobench" if version else "is no training set of anisobench"
        raise InputError(f"{path} {cause}")
    return file


def sample_in(file: Any, number: int) -> dict[str, Array]:
    return {name: file[name][number] for name in file if name != "done"}


def is_whole(sample: Mapping[str, Array]) -> bool:
    """False if a part of it is zeros that no simulation gives, as a full disk could leave it."""
    inside = sample["inside"]
    has_readings = any(
        np.any(array)
        for name, array in sample.items()
        if name not in ("mask", "offsets", "sources", "inside", "truth", "instance")
    )
    truth = sample["truth"]
    has_truth = inside.any() and np.array_equal(truth[0] > 0, inside)
    has_truth = has_truth and np.array_equal(truth[-1] > 0, inside)
    return bool(has_readings and has_truth and sample["instance"])


class _PatientFile(io.FileIO):
    """It hides a failed write from HDF5, and keeps the error for afterwards."""

    error: OSError | None = None

    def write(self, content: Any, /) -> int:
        rest = memoryview(content).cast("B")
        try:
            while len(rest):
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(content)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = error
        return size or 0


def _lay_out(path: Path, recipe: Recipe, count: int, like: Mapping[str, Array]) -> None:
    """Make a file without samples, and claim all of its space."""
    h5py = _h5py()
    with _PatientFile(path, "w+") as raw:
        with h5py.File(raw, "w") as file:
            file.attrs.update(asdict(recipe), anisobench_format=FORMAT)
            for name, array in like.items():
                placed = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                placed.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                file.create_dataset(name, (count, *array.shape), array.dtype, dcpl=placed)
        if raw.error:
            raise raw.error
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(raw.fileno(), 0, raw.seek(0, os.SEEK_END))


class SampleWriter:
    def __init__(self, file: io.BufferedRandom, places: dict[str, tuple[int, np.dtype]]) -> None:
        """``places``: where each array starts in the file, and its type."""
        self._file = file
        self._places = places

    def _put(self, number: int, arrays: Mapping[str, Array]) -> None:
        for name, array in arrays.items():
            start, dtype = self._places[name]
            content = np.asarray(array, dtype).tobytes()
            self._file.seek(start + number * len(content))
            self._file.write(content)
        self._file.flush()
        os.fsync(self._file.fileno())

    def write(self, number: int, sample: Mapping[str, Array]) -> None:
        """A sample is marked as done only once it is on the disk."""
        self._put(number, sample)
        self._put(number, {"done": np.array(True)})

    def withdraw(self, number: int) -> None:
        self._put(number, {"done": np.array(False)})


@contextmanager
def writing(path: Path) -> Iterator[SampleWriter]:
    """No other command can open the file meanwhile."""
    with opened(path) as file:
        places = {name: (array.id.get_offset(), array.dtype) for name, array in file.items()}
    if any(start is None for start, _ in places.values()):
        raise InputError(f"{path} has been repacked, so nothing can be added: name another file")
    with path.open("rb+") as raw:
        if os.name == "posix":
            import fcntl

            try:
                fcntl.flock(raw, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the lock that HDF5 takes
            except BlockingIOError:
                raise _in_use(path) from None
            except OSError:  # some network file systems have no locks
                pass
        yield SampleWriter(raw, places)


def make_room(path: Path, recipe: Recipe, count: int) -> None:
    """Make the file, or one that is larger and has the same samples, unless it holds so many."""
    if path.exists():
        with opened(path) as old:
            for key, value in asdict(recipe).items():
                if old.attrs[key] != value:
                    raise InputError(f"{path} has the {key} {old.attrs[key]}: name another file")
            if len(old["done"]) >= count:
                return
    like = recipe.sample(0) | {"done": np.array(False)}
    require_space(count * sum(array.nbytes for array in like.values()), path)
    with replacing(path) as scratch:
        _lay_out(scratch, recipe, count, like)
        if path.exists():
            with opened(path) as old, writing(scratch) as writer:
                for number in np.flatnonzero(old["done"][:]).tolist():
                    writer.write(number, sample_in(old, number))


def missing_and_damaged(path: Path, count: int) -> tuple[list[int], list[int]]:
    """Among the first ``count``: the samples that are not done, and those falsely marked so."""
    with opened(path) as file:
        done = file["done"][:count]
        damaged = [n for n in np.flatnonzero(done).tolist() if not is_whole(sample_in(file, n))]
    return np.flatnonzero(~done).tolist(), damaged
