"""Running jobs in a worker process, and turning whatever befalls one into a record."""

import base64
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

import psutil

from ..plan.job import Job
from ..plan.request import INSIDE_WORKER
from ..store.record import Outcome, Record, Status
from .environment import worker_environment
from .worker import END_OF_LOG

POLL_SECONDS = 0.05
LOG_LINES = 5000
OUTSIDE_SIGNALS = ("SIGKILL", "SIGTERM", "SIGHUP", "SIGXFSZ")
WINDOWS_CTRL_C = 0xC000013A
"""The exit status of a process that Ctrl-C has ended there."""


def allowance(budget: float, phase: str) -> float:
    """Seconds after which a method is taken to ignore its budget."""
    return budget + max(3.0, budget / 2) if phase == "solve" else max(120.0, 10 * budget)


class _Process:
    """A worker process, with a thread reading each of its outputs."""

    def __init__(self, threads: int) -> None:
        environment = worker_environment(threads) | {INSIDE_WORKER: "1", "PYTHONUNBUFFERED": "1"}
        watched, self._lifeline = os.pipe()
        posix = os.name == "posix"
        lifeline = str(watched if posix else os.getpid())
        self.popen: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker", lifeline],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=environment,
            pass_fds=(watched,) if posix else (),
            start_new_session=posix,
        )
        os.close(watched)
        self.messages: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._log: deque[bytes] = deque(maxlen=LOG_LINES)
        self._log_ended = threading.Event()
        for read, stream in (
            (self._read_messages, self.popen.stdout),
            (self._read_log, self.popen.stderr),
        ):
            threading.Thread(target=read, args=(stream,), daemon=True).start()

    def _read_messages(self, stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                with suppress(ValueError):
                    self.messages.put({**json.loads(line)})

    def _read_log(self, stream: IO[bytes]) -> None:
        with stream:
            while line := stream.readline(4096):
                if END_OF_LOG.encode() in line:
                    self._log_ended.set()
                else:
                    self._log.append(line)
        self._log_ended.set()

    def take_log(self) -> str:
        self._log_ended.wait(2)
        self._log_ended.clear()
        lines = self._log
        self._log = deque(maxlen=LOG_LINES)
        return b"".join(list(lines)).decode(errors="replace").strip()

    def kill(self) -> None:
        with suppress(psutil.Error):
            for descendant in psutil.Process(self.popen.pid).children(recursive=True):
                with suppress(psutil.Error):
                    descendant.kill()
        if os.name == "posix":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.kill()
        self.popen.wait()
        with suppress(OSError):
            self.popen.stdin.close()
        os.close(self._lifeline)


def _memory_mb(pid: int) -> float:
    with suppress(psutil.Error):
        run = psutil.Process(pid)
        return sum(p.memory_info().rss for p in (run, *run.children(recursive=True))) / 2**20
    return 0.0


def death_cause(status: int) -> str:
    if status >= 0:
        return f"the process exited with status {status} and no result"
    return f"the process died of {signal.Signals(-status).name} ({signal.strsignal(-status)})"


def _death(job: Job, status: int) -> Outcome:
    if status in (-signal.SIGINT, WINDOWS_CTRL_C):
        return Outcome.interrupted(job)
    cause = death_cause(status)
    from_outside = any(name in cause for name in OUTSIDE_SIGNALS)
    return Outcome(Record.of(job, "failed", cause, transient=from_outside))


class Supervisor:
    """Runs one job at a time, and keeps its worker for as long as the method stays the same."""

    def __init__(self) -> None:
        self._process: _Process | None = None
        self._serves: tuple[str, str, int] | None = None

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process = None

    def run(
        self,
        job: Job,
        cancelled: Callable[[], bool],
        on_progress: Callable[[str], None] = lambda _: None,
    ) -> Outcome:
        serves = (job.method_reference, job.identity.method_fingerprint, job.identity.threads)
        if (
            self._process is None
            or self._serves != serves
            or self._process.popen.poll() is not None
        ):
            self.close()
            self._process = _Process(job.identity.threads)
            self._serves = serves
        process = self._process
        with suppress(OSError):  # a worker that is already dead is noticed below
            process.popen.stdin.write(job.model_dump_json().encode() + b"\n")
            process.popen.stdin.flush()
        outcome, reusable = self._watch(process, job, cancelled, on_progress)
        if not reusable:
            self.close()
        return replace(outcome, log=process.take_log())

    def _watch(
        self,
        process: _Process,
        job: Job,
        cancelled: Callable[[], bool],
        on_progress: Callable[[str], None],
    ) -> tuple[Outcome, bool]:
        """The outcome without its log, and whether the worker can take another job."""
        budget = job.identity.budget
        cap = job.memory_mb
        outcome = None
        pid = None
        phase = "load"
        deadline = float("inf")
        peak = 0.0

        def ended(status: Status, reason: str, **values: Any) -> tuple[Outcome, bool]:
            return Outcome(Record.of(job, status, reason, **values)), False

        while not cancelled():
            try:
                message = process.messages.get(timeout=POLL_SECONDS)
            except queue.Empty:
                message = {} if process.popen.poll() is None else {"exit": process.popen.returncode}
            pid = message.get("pid", pid)
            if "record" in message:
                record = Record.model_validate_json(message["record"])
                fields = base64.b64decode(message["fields"])
                outcome = Outcome(record, fields, weights=base64.b64decode(message["weights"]))
                peak = max(peak, record.peak_memory_mb or 0.0)
            if "phase" in message:
                phase = message["phase"]
                iteration = message.get("iteration")
                on_progress(f"iteration {iteration}" if iteration else phase)
                if budget is not None:
                    left = allowance(budget, phase) - message.get("seconds", 0)
                    deadline = time.monotonic() + left
            if cap is not None and pid is not None:
                peak = max(peak, _memory_mb(pid))
                if peak > cap:
                    reason = f"exceeded the memory cap of {cap:g} MB"
                    return ended("failed", reason, peak_memory_mb=peak)
            if "exit" in message:
                reusable = outcome is not None and message.get("reusable", False)
                return outcome or _death(job, message["exit"]), reusable
            if time.monotonic() > deadline:
                reason = f"killed in its {phase} phase for ignoring the budget of {budget:g} s"
                return ended("timeout", reason)
        return Outcome.interrupted(job), False
