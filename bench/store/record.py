"""What is kept of a run."""

import os
import platform
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ...methods.interface import UNCONVERGED
from ..plan.job import Identity, Job

FORMAT = 1
Status = Literal["ok", "failed", "skipped", "timeout"]


class Record(BaseModel):
    """``record.json``. Fields may be added, with defaults; none may change its meaning."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    format: int = FORMAT
    identity: Identity
    status: Status
    reason: str
    """Why the solver stopped, failed or was skipped."""
    transient: bool = False
    """The cause lay outside the method, so the next command tries again."""
    given: tuple[str, ...] = ()
    scores: dict[str, float] = Field(default_factory=dict)
    details: dict[str, float | str] = Field(default_factory=dict)
    history: list[tuple[int, float, float | None, float | None]] = Field(default_factory=list)
    """Iteration, seconds, loss and error."""
    setup_seconds: float | None = None
    solve_seconds: float | None = None
    peak_memory_mb: float | None = None
    memory_cap_mb: float | None = None
    data_fingerprint: str = ""
    versions: dict[str, str] = Field(default_factory=dict)
    hardware: dict[str, str | int] = Field(default_factory=dict)
    concurrency: int = 1
    notices: tuple[str, ...] = ()
    command: str = ""
    finished: str = ""
    fields_bytes: int = 0
    weights_bytes: int | None = None
    """The size of ``weights.npz``. It is zero if they were not kept, and None without any."""
    track: str = ""
    trained_on: str = ""
    training_seconds: float | None = None
    settings_tried: int | None = None
    signature: tuple[float, ...] = ()
    """Tells whether another machine had the same data and truth, to within rounding."""
    commit: str = ""
    calibration_seconds: float | None = None
    """What a fixed piece of work took on the same machine."""
    version: int = 1
    """That of the method. Records from before there were versions count as the first."""
    problem_version: int = 1
    converged: bool | None = None
    cpu_seconds: float | None = None
    """The processor's time within `solve_seconds`, summed over threads and child processes."""
    aids: tuple[str, ...] = ()
    usual_inputs: tuple[str, ...] = ()
    """The privileged inputs that belong to the case, and are offered to every method."""
    source: str = Field("", exclude=True)
    """Never stored. In a report, where someone else's record came from."""
    display_order: int = Field(0, exclude=True)
    """Never stored. In a report, the place that the user gave its method among the others."""
    renamed_from: str = Field("", exclude=True)
    """Never stored. In a report, its label before the user gave it a display name."""

    @property
    def processor_seconds(self) -> float | None:
        """The time by which methods are compared: the CPU's, or the clock's if that is all."""
        return self.solve_seconds if self.cpu_seconds is None else self.cpu_seconds

    @property
    def processor_history(self) -> list[tuple[int, float, float | None, float | None]]:
        """The history, whose seconds are those of the clock, stretched to `processor_seconds`."""
        share = (self.processor_seconds or 0) / self.solve_seconds if self.solve_seconds else 1.0
        return [(row[0], row[1] * share, row[2], row[3]) for row in self.history]

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, stored: Any) -> Any:
        """Give an earlier release's record the fields that follow from those that it has."""
        if not isinstance(stored, dict) or "format" not in stored or "version" in stored:
            return stored
        details = stored.get("details")
        is_shrunk = isinstance(details, dict) and details.get("trusted_share", 1) != 1
        return stored | {
            "aids": ("shrinkage",) if is_shrunk else (),
            "converged": False if UNCONVERGED in str(stored.get("reason")) else None,
        }

    @classmethod
    def of(cls, job: Job, status: Status, reason: str, **values: Any) -> "Record":
        return cls(
            identity=job.identity,
            status=status,
            reason=reason,
            given=job.given,
            usual_inputs=job.usual_inputs,
            version=job.version,
            problem_version=job.problem_version,
            track=job.track,
            trained_on=job.trained_on,
            training_seconds=job.training_seconds,
            settings_tried=job.settings_tried,
            memory_cap_mb=job.memory_mb,
            hardware=hardware(),
            finished=datetime.now(UTC).isoformat(timespec="milliseconds"),
            **values,
        )


@dataclass(frozen=True)
class Outcome:
    record: Record
    fields: bytes = b""
    """The content of ``fields.npz``."""
    log: str = ""
    weights: bytes = b""
    """The content of ``weights.npz``, if they are to be kept."""

    @classmethod
    def interrupted(cls, job: Job) -> "Outcome":
        """That of a run which the user has stopped. It says nothing of the method."""
        return cls(Record.of(job, "failed", "interrupted", transient=True))

    @property
    def is_interrupted(self) -> bool:
        return self.record.transient and self.record.reason == "interrupted"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def hardware() -> dict[str, str | int]:
    import psutil

    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text("utf-8").splitlines()
        processor = (
            next(line for line in lines if line.startswith("model name")).split(":")[1].strip()
        )
    return {
        "processor": processor,
        "cores": cores(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
    }
