"""What lets another machine use a record: the data's signature, a yardstick of speed, a commit."""

import json
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

from ...problems.survey.observations import Observations
from ...problems.tensors import Array, pack

TOLERANCE = 1e-4
"""Of a signature, and so of the data's root mean square. Other processors and libraries change
the data by under 1e-6 of that, and another draw of the least noise in a suite by 1e-3."""
PROJECTIONS = 6


def signature(data: Observations, truth: Array) -> tuple[float, ...]:
    """For the readings, their places and the truth: count, size, and a few fixed projections.

    A hash would change with the last bit. ``data`` must hold no privileged inputs.
    """
    readings = data.measurements
    parts = []
    places = (readings.points - data.domain.lower) / data.domain.sides
    for values in (readings.value, places.ravel(), pack(truth).ravel()):
        size = float(np.linalg.norm(values)) or 1.0
        steps = np.arange(len(values))
        chirps = (steps * steps * (k + 2**0.5) % 1 for k in np.arange(1, PROJECTIONS) / np.pi)
        weights = [
            np.full(len(values), len(values) ** -0.5),
            *(12**0.5 * (c - 0.5) for c in chirps),
        ]
        parts += [len(values), np.log(size), *(w @ values / size for w in weights)]
    return tuple(round(float(part), 8) for part in parts)


def same_data(one: Sequence[float], other: Sequence[float]) -> bool:
    return len(one) == len(other) > 0 and bool(np.allclose(one, other, rtol=0, atol=TOLERANCE))


@cache
def calibration_seconds() -> float:
    """The processor's time for a fixed mix of dense algebra, sorting and elementwise work."""
    rng = np.random.default_rng(0)
    matrix = rng.random((600, 600))
    values = rng.random(300_000)

    def once() -> float:
        start = time.process_time()
        np.linalg.cholesky(matrix @ matrix.T + np.eye(len(matrix)))
        np.tanh(values[np.argsort(values, kind="stable")[::3]]).cumsum()
        return time.process_time() - start

    return max(min(once() for _ in range(3)), 1e-4)


@cache
def commit() -> str:
    """That of this package's source, with a + if it has been edited; empty if it is not known."""
    root = Path(__file__).resolve().parents[2]
    with suppress(OSError, subprocess.SubprocessError):
        if (root / ".git").exists():

            def git(*words: str) -> str:
                return subprocess.check_output(
                    ["git", "-C", root, *words], encoding="utf-8", stderr=subprocess.DEVNULL
                )

            edited = git("status", "--porcelain", "problems", "methods", "bench")
            return git("rev-parse", "HEAD")[:12] + "+" * bool(edited)
    with suppress(metadata.PackageNotFoundError, ValueError, KeyError):
        origin = metadata.distribution("anisobench").read_text("direct_url.json") or ""
        return json.loads(origin)["vcs_info"]["commit_id"][:12]
    return ""
