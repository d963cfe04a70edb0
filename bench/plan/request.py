"""What a user asks of `run`, on the command line or from Python."""

import json
import os
import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path
from typing import Any

from ...methods.interface import Method
from ...problems.support.errors import InputError
from ..store.record import cores
from .cells import cell_reference
from .job import Job
from .matrix import Limits, plan
from .suite import DEFAULT, FOR_NAMED_PROBLEMS, overridden, read_suite

INSIDE_WORKER = "ANISOBENCH_WORKER"


def method_reference(method: str | type[Method] | Callable[..., Any]) -> str:
    """A name or ``file.py:Name``, by which a worker process finds the method."""
    if isinstance(method, str):
        return method
    if not callable(method):
        raise InputError("give a method's name, class or function; its options go in options={...}")
    if not isinstance(method, type):
        return cell_reference(method)
    if not issubclass(method, Method):
        raise InputError(f"{method.__name__} is not a subclass of anisobench.methods.Method")
    if method.__module__.startswith("anisobench."):
        return method.name
    module = sys.modules.get(method.__module__)
    file = Path(getattr(module, "__file__", None) or "")
    is_top_level = getattr(module, method.__qualname__, None) is method
    is_in_file = is_top_level and file.suffix == ".py" and file.is_file()
    return f"{file}:{method.__name__}" if is_in_file else cell_reference(method)


@dataclass(frozen=True)
class Request:
    suite: str | Path | None = None
    problems: Sequence[str] = ()
    methods: Sequence[str] = ()
    noise: Sequence[float] = ()
    seeds: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    grid: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)
    slots: int | None = None
    out: str | Path | None = None
    keep_weights: bool = False
    debug: bool = False

    def __post_init__(self) -> None:
        if INSIDE_WORKER in os.environ:
            raise InputError('put the call to run() under `if __name__ == "__main__":`')
        for level in self.noise:
            if not (isfinite(level) and level >= 0):
                raise InputError(f"noise must be zero or positive, like 0.1 for 10%, not {level}")
        for name, count in (("seeds", self.seeds), ("jobs", self.slots)):
            if count is not None and count < 1:
                raise InputError(f"{name} must be at least 1, not {count}")

    @property
    def folder(self) -> Path:
        return Path(self.out or Path("results") / Path(self.suite or DEFAULT).stem)

    @property
    def concurrency(self) -> int:
        return self.slots or max(cores() // self.limits.threads, 1)

    def jobs(self) -> list[Job]:
        suite = read_suite(self.suite or (FOR_NAMED_PROBLEMS if self.problems else DEFAULT))
        lists = {"problems": self.problems, "methods": self.methods, "noise": self.noise}
        matrices = overridden(suite, lists, self.seeds)
        jobs = plan(matrices, suite.variants, self.settings, self.grid, self.limits)
        return [job.model_copy(update={"keep_weights": self.keep_weights}) for job in jobs]

    def command(self) -> str:
        """A shell command that makes the same runs."""

        def written(value: Any) -> str:
            return (
                "none" if value is None else json.dumps(value, separators=(",", ":"), default=str)
            )

        flags = {
            "problem": self.problems,
            "method": self.methods,
            "noise": self.noise,
            "seeds": [self.seeds],
            "set": [f"{key}={written(value)}" for key, value in self.settings.items()],
            "grid": [
                f"{key}={','.join(map(written, values))}" for key, values in self.grid.items()
            ],
            "budget": [self.limits.budget],
            "memory": [self.limits.memory_mb],
            "threads": [self.limits.threads] if self.limits.threads > 1 else [],
        }
        words = ["anisobench", "run", *([str(self.suite)] if self.suite else [])]
        for flag, values in flags.items():
            words += [word for v in values if v is not None for word in (f"--{flag}", str(v))]
        return shlex.join(words + ["--keep-weights"] * self.keep_weights)
