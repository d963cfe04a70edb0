"""What the user sees while a matrix runs: a line for each finished run, and live bars."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from ..plan.forecast import Forecast
from ..plan.job import Identity, Job
from ..store.record import Record

FORECAST_EVERY_SECONDS = 60


def describe(identity: Identity) -> str:
    noise = f"{100 * identity.noise:g}%"
    return f"{identity.method} on {identity.problem}, noise {noise}, seed {identity.seed}"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def plain_console(stderr: bool = False, quiet: bool = False) -> Console:
    """Users' labels are never read as markup."""
    return Console(
        stderr=stderr, quiet=quiet, markup=False, highlight=False, emoji=False, soft_wrap=True
    )


class Progress:
    def __init__(self, console: Console, total: int, forecast: Forecast) -> None:
        self._forecast = forecast
        self._forecast_at = time.monotonic()
        self._lock = threading.Lock()
        self._console = console
        self._total = total
        self._done = 0
        self._notices: set[str] = set()
        self.display = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(bar_width=16),
            bars.TimeElapsedColumn(),
            console=console,
            transient=True,
            refresh_per_second=2,
            disable=not console.is_terminal or console.quiet,
        )
        self._overall = self.display.add_task("all runs", total=total)

    @contextmanager
    def running(self, job: Job) -> Iterator[Callable[[str], None]]:
        name = describe(job.identity)
        with self._lock:
            first = job.identity.problem in self._forecast.unsimulated()
        task = self.display.add_task(name + ": simulating the data" * first, total=None)
        try:
            yield lambda state: self.display.update(task, description=f"{name}: {state}")
        finally:
            self.display.remove_task(task)

    def advance(self) -> None:
        self._done += 1
        self.display.advance(self._overall)

    def finished(self, record: Record) -> None:
        self.advance()
        result = f"{record.status}: {record.reason}"
        if record.status == "ok":
            result = f"error {record.scores['error']:.2e} in {record.solve_seconds:.1f} s"
        self._console.print(f"[{self._done}/{self._total}] {describe(record.identity)}: {result}")
        for notice in set(record.notices) - self._notices:
            self._notices.add(notice)
            self._console.print(f"Note: {notice}")
        with self._lock:
            self._forecast.finish(record)
            if time.monotonic() - self._forecast_at > FORECAST_EVERY_SECONDS:
                self._forecast_at = time.monotonic()
                if seconds := self._forecast.seconds_left():
                    self._console.print(f"Judging by the runs so far, {duration(seconds)} remain.")
