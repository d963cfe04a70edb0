"""Made-up runs, for the tests of reports."""

import os
import shutil

import pytest

from anisobench.bench.plan.job import Identity
from anisobench.bench.store.folder import Store
from anisobench.bench.store.record import Outcome, Record

NASTY = "=<img src=x onerror=alert(1)> & _50% $a^{ |b| \\"


def record(
    method="a", error=0.1, seed=0, noise=0.01, problem="p", threads=1, options=None, **values
):
    identity = Identity(
        problem=problem,
        method=method,
        noise=noise,
        seed=seed,
        base_method=method.split("[")[0],
        options=options or {},
        budget=None,
        threads=threads,
        problem_fingerprint="",
        method_fingerprint="",
    )
    history = [(1, 1.0, 1.0, 0.05), (2, 2.0, 0.5, 0.5), (3, 3.0, 0.1, error)]
    scores = {"error": error, "error_constant": 0.6, "error_log_constant": 0.9}
    scores |= {"error_log": values.pop("log")} if "log" in values else {}
    defaults = {"status": "ok", "reason": "", "solve_seconds": 4.0, "history": history}
    finished = values.get("status", "ok") == "ok"
    return Record(identity=identity, scores=scores if finished else {}, **defaults | values)


def stored(folder, records, fields=b""):
    store = Store(folder)
    store.request([r.identity for r in records])
    for one in records:
        store.write(Outcome(one, fields))
    return folder


def tool(*names):
    found = next(filter(None, map(shutil.which, names)), None)
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed")
    return found
