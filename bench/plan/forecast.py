"""How long the remaining runs will take: the methods' guesses, corrected by finished runs."""

from collections import defaultdict
from collections.abc import Iterable

from ..store.record import Record
from .job import Job


class Forecast:
    """A run takes as long as its like did: the same label on the same problem. Failing that, it
    takes its method's guess times the ratio of true to guessed time of that method, or of all."""

    def __init__(self, jobs: Iterable[Job], slots: int) -> None:
        self.waiting = {job.identity.key: job for job in jobs if not job.skip_reason}
        self._slots = slots
        self._simulated = set[str]()
        self._times: dict[tuple[str, str], list[float]] = defaultdict(list)
        self._true: dict[str | None, float] = defaultdict(float)
        self._guessed: dict[str | None, float] = defaultdict(float)

    def finish(self, record: Record) -> None:
        job = self.waiting.pop(record.identity.key, None)
        run = record.identity
        if job is not None:
            self._simulated.add(run.problem)
        if job is None or record.solve_seconds is None:
            return
        seconds = record.solve_seconds + (record.setup_seconds or 0.0)
        self._times[run.method, run.problem].append(seconds)
        for owner in (run.method, None) if job.expected_seconds else ():
            self._true[owner] += seconds
            self._guessed[owner] += job.expected_seconds or 0.0

    def _seconds(self, job: Job) -> float | None:
        run = job.identity
        if times := self._times.get((run.method, run.problem)):
            return sum(times) / len(times)
        if job.expected_seconds is None:
            return None
        owner = run.method if self._guessed.get(run.method) else None
        ratio = self._true[owner] / self._guessed[owner] if self._guessed.get(owner) else 1.0
        return min(ratio * job.expected_seconds, run.budget or float("inf"))

    def unsimulated(self) -> dict[str, float]:
        """The seconds that the data of each waiting problem will take, if they are not cached."""
        return {
            job.identity.problem: job.simulation_seconds
            for job in self.waiting.values()
            if job.simulation_seconds and job.identity.problem not in self._simulated
        }

    def seconds_left(self) -> float:
        return (self.remaining()[0] or 0.0) + sum(self.unsimulated().values()) / self._slots

    def remaining(self) -> tuple[float | None, int]:
        """The seconds until all runs of known length are done, and the number of other runs."""
        known = [s for job in self.waiting.values() if (s := self._seconds(job)) is not None]
        total = max(sum(known) / self._slots, *known) if known else None
        return total, len(self.waiting) - len(known)
