"""The HDF5 file of a training set. Its layout is documented in docs/formats.md."""

import os
import shutil
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from ...problems.support.errors import InputError, missing_extra
from ...problems.support.storage import replacing
from ..execute.environment import worker_environment
from ..execute.progress import duration
from .samples import Recipe

FORMAT = 1
PROGRESS_SECONDS = 5.0


def _h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise missing_extra("a training set", "h5py", "files") from None
    return h5py


def opened(path: Path, mode: str = "r") -> Any:
    try:
        file = _h5py().File(path, mode)
    except BlockingIOError:
        raise InputError(f"{path} is in use by another command") from None
    except OSError as error:
        raise InputError(f"{path}: not a readable training set ({error})") from None
    version = file.attrs.get("anisobench_format")
    if version != FORMAT:
        file.close()
        cause = "comes from a newer anisobench" if version else "is no training set of anisobench"
        raise InputError(f"{path} {cause}")
    return file


def _make_room(path: Path, recipe: Recipe, count: int) -> None:
    """All space is claimed at once, so later writes change no structure that a kill could break."""
    kept = 0
    if path.exists():
        with opened(path) as old:
            for key, value in asdict(recipe).items():
                if old.attrs[key] != value:
                    raise InputError(f"{path} has the {key} {old.attrs[key]}: name another file")
            if (kept := len(old["done"])) >= count:
                return
    first = recipe.sample(0) | {"done": np.array(False)}
    needed = count * sum(array.nbytes for array in first.values())
    if needed > (free := shutil.disk_usage(path.parent).free):
        raise InputError(f"{path} would take {needed / 1e9:.1f} GB, and {free / 1e9:.1f} are free")
    with replacing(path) as scratch, _h5py().File(scratch, "w") as file:
        file.attrs.update(asdict(recipe), anisobench_format=FORMAT)
        for name, array in first.items():
            file.create_dataset(name, (count, *array.shape), array.dtype)[-1] = 0
        file["done"][:] = False
        if kept:
            with opened(path) as old:
                for number in np.flatnonzero(old["done"][:]):
                    for name in first:
                        file[name][number] = old[name][number]


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _pool(slots: int) -> Iterator[ProcessPoolExecutor]:
    before = dict(os.environ)
    os.environ.update(worker_environment(threads=1))  # the workers inherit it as they start
    pool = ProcessPoolExecutor(slots, get_context("spawn"), _leave_interrupts_to_the_parent)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        os.environ.clear()
        os.environ.update(before)


def write_dataset(
    path: Path, recipe: Recipe, count: int, slots: int, say: Callable[[str], None]
) -> None:
    """Makes those of the first ``count`` samples that the file lacks."""
    _make_room(path, recipe, count)
    with opened(path, "r+") as file, _pool(slots) as pool:
        missing = np.flatnonzero(~file["done"][:count]).tolist()
        say(f"{count:,} samples: {count - len(missing):,} stored, {len(missing):,} to do.")
        start = told = time.monotonic()
        for made, (number, arrays) in enumerate(zip(missing, pool.map(recipe.sample, missing)), 1):
            for name, array in arrays.items():
                file[name][number] = array
            file.flush()
            file["done"][number] = True
            if (now := time.monotonic()) - told > PROGRESS_SECONDS or made == len(missing):
                told = now
                each = (now - start) / made
                left = f", about {duration(each * (len(missing) - made))} to go"
                say(f"[{made}/{len(missing)}] {each:.2f} s a sample" + left * (made < len(missing)))
