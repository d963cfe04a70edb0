"""The harness's end of a method's `Context`: clock, history, budget and checkpoints."""

import math
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...methods.interface import Context, Reconstruction
from ...problems.support.checkpoints import load_checkpoint, save_checkpoint
from ...problems.tensors import Array, TensorField

SNAPSHOT_GROWTH = 1.07
"""Iterations are scored at this ratio apart, so a long run has a history of a hundred or so."""
HEARTBEAT_SECONDS = 0.5


class OutOfTime(BaseException):
    """Not an `Exception`, so that a method's own error handling lets it through."""

    def __init__(self, tensor: TensorField) -> None:
        self.tensor = tensor


def _processor_seconds() -> float:
    """Those of this process, and of its children that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


class Monitor(Context):
    def __init__(
        self,
        seed: int,
        score: Callable[[TensorField], float],
        announce: Callable[[int, float], None],
        budget: float | None,
        checkpoint: Path | None,
    ) -> None:
        """``announce`` is told the iteration and the seconds on the clock."""
        super().__init__(seed)
        self._score = score
        self._announce = announce
        self._budget = budget
        self._path = checkpoint
        self.history: list[tuple[int, float, float, float]] = []
        self.resumed = False
        self._reports = 0
        self._next_snapshot = 0.0
        self._last_heartbeat = 0.0
        self._set_clocks(0.0, 0.0)

    @property
    def seconds(self) -> float:
        """On the method's clock, which stands still while the harness works."""
        return time.perf_counter() - self._start

    @property
    def cpu_seconds(self) -> float:
        """The processor's time within `seconds`."""
        return _processor_seconds() - self._cpu_start

    def _set_clocks(self, seconds: float, cpu_seconds: float) -> None:
        self._start = time.perf_counter() - seconds
        self._cpu_start = _processor_seconds() - cpu_seconds

    def report(self, iteration: int, loss: float, tensor: TensorField) -> None:
        seconds = self.seconds
        cpu_seconds = self.cpu_seconds
        spent = self._budget is not None and seconds >= self._budget
        self._reports += 1
        due = self._reports >= self._next_snapshot
        if due or spent:
            self._next_snapshot = self._reports * SNAPSHOT_GROWTH
            self.history.append((int(iteration), seconds, float(loss), self._score(tensor)))
        if due or seconds - self._last_heartbeat > HEARTBEAT_SECONDS:
            self._last_heartbeat = seconds
            self._announce(int(iteration), seconds)
        self._set_clocks(seconds, cpu_seconds)
        if spent:
            raise OutOfTime(tensor)

    def result_so_far(self, tensor: TensorField) -> Reconstruction:
        """That of a method which the budget has stopped at this field. The clock stands still."""
        seconds = self.seconds
        cpu_seconds = self.cpu_seconds
        result = self._interim() if self._interim else Reconstruction(tensor, aids=self.aids)
        self._set_clocks(seconds, cpu_seconds)
        return result

    def save_checkpoint(self, arrays: dict[str, Array]) -> None:
        if self._path is not None:
            seconds = self.seconds
            cpu_seconds = self.cpu_seconds
            progress = {
                "clock": np.array([seconds, self._reports]),
                "cpu_seconds": np.array(cpu_seconds),
                "history": np.array(self.history),
            }
            save_checkpoint(self._path, progress | {f"method.{k}": v for k, v in arrays.items()})
            self._set_clocks(seconds, cpu_seconds)

    def load_checkpoint(self) -> dict[str, Array] | None:
        if self._path is None or (saved := load_checkpoint(self._path)) is None:
            return None
        seconds, reports = saved.pop("clock")
        self.history = [(int(row[0]), *row[1:]) for row in saved.pop("history").tolist()]
        self._reports = int(reports)
        self.resumed = True
        self._set_clocks(float(seconds), float(saved.pop("cpu_seconds", seconds)))
        return {name.removeprefix("method."): array for name, array in saved.items()}

    def stored_history(self) -> list[tuple[int, float, float | None, float | None]]:
        def finite(value: float) -> float | None:
            return float(f"{value:.5g}") if math.isfinite(value) else None

        return [(i, round(s, 4), finite(loss), finite(e)) for i, s, loss, e in self.history]
