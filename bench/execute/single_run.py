"""One run, inside its own process: sample, set up, solve, score."""

import logging
import platform
import sys
import time
import traceback
from bdb import BdbQuit
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from importlib import import_module, metadata
from logging.handlers import BufferingHandler
from numbers import Real
from pathlib import Path
from typing import Any, cast

import numpy as np
import psutil

from ...methods.interface import Method, Reconstruction
from ...methods.pipeline.checks.result import InvalidResult, require_reconstruction
from ...methods.registry import find_method
from ...problems.registry import find_problem
from ...problems.support.errors import InputError, InstallationError
from ...problems.support.storage import NO_ROOM
from ...problems.survey.observations import Privilege
from ...problems.tensors import TensorField
from ..plan.job import (
    Job,
    method_code,
    method_fingerprint,
    problem_code,
    problem_fingerprint,
    simulated_mark,
)
from ..plan.option_files import files_fingerprint, named_paths, writes_noted
from ..store.provenance import calibration_seconds
from ..store.record import Outcome, Record, hardware
from ..store.soundness import flaw_in
from .ground_truth import GroundTruth
from .monitor import Monitor, OutOfTime

Send = Callable[[dict[str, Any]], None]


class CodeMismatch(Exception):
    """The worker would run other code than the result would be stored under."""


@dataclass(frozen=True)
class Loaded:
    """What the runs of one worker share."""

    kind: type[Method]
    import_seconds: float
    ground_truth: GroundTruth
    versions: dict[str, str]


@cache
def _load_method(reference: str) -> tuple[type[Method], float]:
    start = time.perf_counter()
    kind = find_method(reference)[0]
    for module in kind.preload:
        import_module(module)
    return kind, time.perf_counter() - start


@lru_cache(maxsize=2)
def _load_problem(reference: str) -> tuple[GroundTruth, str, dict[str, str]]:
    found = find_problem(reference)
    ground_truth = GroundTruth(found.problem)
    found.problem.sample()  # compiles the formulas, or solves forward, once for all runs
    _ = ground_truth.fine, ground_truth.coarse, ground_truth.grids, hardware()
    calibration_seconds()
    fingerprint = problem_fingerprint(found)
    with suppress(OSError):
        if found.problem.simulation_seconds:
            simulated_mark(found.problem.name, fingerprint).touch()
    return ground_truth, fingerprint, problem_code(found).versions


def forget_loaded() -> None:
    """For a process that lives on while the user edits a plugin."""
    _load_method.cache_clear()
    _load_problem.cache_clear()


def _method_versions(job: Job) -> dict[str, str]:
    code = method_code(job.method_reference)
    if method_fingerprint(code) != job.identity.method_fingerprint:
        raise CodeMismatch(
            "the method's code or its dependencies changed after the command started, or differ "
            f"on this worker, which has {code.versions}"
        )
    return code.versions


def _require_same_files(job: Job, kind: type[Method]) -> None:
    homes = [Path.cwd(), find_method(job.method_reference)[1].parent]
    paths = named_paths(kind(**job.identity.options), homes)
    if files_fingerprint(paths) != job.identity.files_fingerprint:
        raise CodeMismatch("a file that an option names is missing or differs on this worker")


def load(job: Job) -> Loaded:
    kind, seconds = _load_method(job.method_reference)
    ground_truth, fingerprint, versions = _load_problem(job.problem_reference)
    if fingerprint != job.identity.problem_fingerprint:
        raise CodeMismatch(
            "the problem's data changed after the command started, or differ on this worker, "
            f"which has {versions}"
        )
    if job.is_remote and job.identity.files_fingerprint:
        _require_same_files(job, kind)
    basic = {"anisobench": metadata.version("anisobench"), "python": platform.python_version()}
    return Loaded(kind, seconds, ground_truth, basic | versions | _method_versions(job))


def failure(job: Job, error: BaseException) -> Outcome:
    """The traceback goes to the log."""
    if isinstance(error, KeyboardInterrupt):
        return Outcome.interrupted(job)
    traceback.print_exception(error)
    explained = isinstance(error, InputError | InvalidResult | CodeMismatch)
    reason = str(error) if explained else f"{type(error).__name__}: {error}"
    if isinstance(error, BdbQuit):
        reason = "it met breakpoint(), which needs --debug"
    disk_full = isinstance(error, OSError) and error.errno in NO_ROOM
    transient = disk_full or isinstance(error, CodeMismatch | ImportError | InstallationError)
    reason = reason[:2000].encode(errors="backslashreplace").decode()  # JSON takes no surrogates
    return Outcome(Record.of(job, "failed", reason, transient=transient))


def execute(job: Job, loaded: Loaded, send: Send) -> Outcome:
    notices = BufferingHandler(capacity=100)
    logger = logging.getLogger("anisobench")
    logger.addHandler(notices)
    try:
        with writes_noted(job.named_paths):
            return _execute(job, loaded, send, notices)
    finally:
        logger.removeHandler(notices)


def _execute(job: Job, loaded: Loaded, send: Send, notices: BufferingHandler) -> Outcome:
    identity = job.identity
    ground_truth = loaded.ground_truth
    data = ground_truth.problem.sample(
        identity.noise, identity.seed, cast(list[Privilege], job.given)
    )
    data_fingerprint = data.fingerprint()

    send({"phase": "setup"})
    start = time.perf_counter()
    method = loaded.kind(**identity.options)
    method.setup(data.task)
    setup_seconds = max(loaded.import_seconds + time.perf_counter() - start, 0.0)

    def score(tensor: TensorField) -> float:
        with suppress(Exception), np.errstate(all="ignore"):  # only the final field must be valid
            return ground_truth.coarse.error(np.asarray(tensor(ground_truth.coarse.points.copy())))
        return np.nan

    def announce(iteration: int, seconds: float) -> None:
        send({"phase": "solve", "iteration": iteration, "seconds": seconds})

    announce(0, 0.0)
    checkpoint = Path(job.checkpoint) if job.checkpoint else None
    monitor = Monitor(identity.seed, score, announce, identity.budget, checkpoint)
    try:
        result = require_reconstruction(method.solve(data, monitor))
    except OutOfTime as stop:
        reason = f"spent its budget of {identity.budget:g} s"
        result = replace(monitor.result_so_far(stop.tensor), stop_reason=reason, converged=False)
    solve_seconds = max(monitor.seconds, 0.0)
    cpu_seconds = max(monitor.cpu_seconds, 0.0)

    send({"phase": "score"})
    scores = ground_truth.scores(result)
    fields = ground_truth.fields(result)
    weights = _weights(result) if job.keep_weights else b""
    _method_versions(job)  # lazy imports may have read files edited during the run
    details = {str(k): v if isinstance(v, Real) else str(v) for k, v in result.details.items()}
    record = Record.of(
        job,
        "ok",
        str(result.stop_reason),
        scores=scores,
        details={k: v for k, v in details.items() if isinstance(v, str) or np.isfinite(float(v))}
        | ({"resumed": "from a checkpoint"} if monitor.resumed else {}),
        history=monitor.stored_history(),
        setup_seconds=setup_seconds,
        solve_seconds=solve_seconds,
        cpu_seconds=cpu_seconds,
        converged=result.converged,
        aids=result.aids,
        weights_bytes=None if result.model is None else len(weights),
        peak_memory_mb=peak_memory_mb(),
        data_fingerprint=data_fingerprint,
        signature=ground_truth.signature(identity.noise, identity.seed),
        calibration_seconds=calibration_seconds(),
        versions=loaded.versions,
        notices=tuple(dict.fromkeys(entry.getMessage() for entry in notices.buffer)),
    )
    if flaw := flaw_in(record):
        raise InvalidResult(f"finite values: {flaw}")
    return Outcome(record, fields, weights=weights)


def _weights(result: Reconstruction) -> bytes:
    if result.model is None:
        return b""
    from ...methods.parts.networks.weights_file import weights_content  # imports torch

    return weights_content(result)


def peak_memory_mb() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
