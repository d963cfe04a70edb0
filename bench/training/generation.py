"""Making the samples of a training set in several processes."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context, parent_process
from pathlib import Path

from ..execute.environment import worker_environment
from ..execute.progress import duration
from .dataset_file import make_room, missing_and_damaged, writing
from .samples import Recipe

PROGRESS_SECONDS = 5.0


def _follow_the_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and ends when that does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def wait() -> None:
        if parent := parent_process():
            parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def _pool(slots: int) -> Iterator[ProcessPoolExecutor]:
    before = dict(os.environ)
    os.environ.update(worker_environment(threads=1))  # the workers inherit it as they start
    pool = ProcessPoolExecutor(slots, get_context("spawn"), _follow_the_parent)
    try:
        yield pool
    except BrokenExecutor:
        raise ChildProcessError(
            "a worker was killed, perhaps for want of memory. The same command goes on from here"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
        os.environ.clear()
        os.environ.update(before)


def write_dataset(
    path: Path, recipe: Recipe, count: int, slots: int, say: Callable[[str], None]
) -> None:
    """Make those of the first ``count`` samples that the file lacks."""
    recipe.require_memory(min(slots, count))
    make_room(path, recipe, count)
    missing, damaged = missing_and_damaged(path, count)
    if damaged:
        say(f"{len(damaged):,} samples are damaged, as by a full disk, and are made again.")
    missing = sorted(missing + damaged)
    say(f"{count:,} samples: {count - len(missing):,} stored, {len(missing):,} to do.")
    if not missing:
        return
    with writing(path) as writer, _pool(slots) as pool:
        for number in damaged:
            writer.withdraw(number)
        start = told = time.monotonic()
        for made, (number, sample) in enumerate(zip(missing, pool.map(recipe.sample, missing)), 1):
            writer.write(number, sample)
            if (now := time.monotonic()) - told > PROGRESS_SECONDS or made == len(missing):
                told = now
                each = (now - start) / made
                left = f", about {duration(each * (len(missing) - made))} to go"
                say(f"[{made}/{len(missing)}] {each:.2f} s a sample" + left * (made < len(missing)))
