"""Small runs, one for each path through each method, and a fingerprint of each family.

``python tests/golden.py`` stores today's values in ``golden.json``. It refuses to replace a value
that has changed, unless the version of its method or family has been raised.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

from anisobench.bench.plan.suite import read_suite
from anisobench.methods import get_method
from anisobench.problems import get_problem
from anisobench.problems.tensors import pack
from support import error_of, reconstruct

FILE = Path(__file__).with_suffix(".json")
HOLE = "smooth-box-2d:interior=1200,boundary=300"
JUMP = "layers-2d:interior=3000,boundary=300"
PAPER = "dirichlet-2d-partial:interior=400,boundary=120"
WELLS = "aquifer-2d:sensors=16,excitations=2"
IMAGE = "current-2d:voxels=12"
SMALL = {"steps": 3, "collocation": 120}
ADAM = {"optimizer": "adam", "epochs": 30, "tensor_layers": (8,), "state_layers": (8,)}
WIDE = {"networks": "wide", "wide_steps": 25, "tensor_layers": (12,), "state_layers": (16,)}
BROYDEN = {"optimizer": "ssbroyden", "activation": "sin", "steps": 1, "collocation": 60}
RUNS = {
    "mls-dnn": ("mls-dnn", PAPER, SMALL),
    "mls-dnn by Adam": ("mls-dnn", PAPER, ADAM),
    "mls-dnn with wide networks": ("mls-dnn", HOLE, WIDE),
    "mls-dnn with wells": ("mls-dnn", WELLS, SMALL),
    "mls-dnn-completed": ("mls-dnn-completed", PAPER, SMALL),
    "pinn": ("pinn", PAPER, SMALL),
    "pinn by Broyden with sines": ("pinn", PAPER, BROYDEN),
    "pinn with currents": ("pinn", IMAGE, SMALL),
    "pinn-unaided with wide networks": ("pinn-unaided", HOLE, WIDE),
    "fem": ("fem", PAPER, {"cells": 10}),
    "fem with edges": ("fem", JUMP, {"cells": 30}),
    "fem with wells": ("fem", WELLS, {"cells": 8}),
    "fem-p2 beside a band": ("fem-p2", "smooth-band-2d:interior=1200,boundary=300", {"cells": 6}),
    "fem-p2 completed": ("fem-p2", HOLE, {"cells": 5, "completed": True}),
    "gp": ("gp", PAPER, {"degree": 6}),
    "adjoint": ("adjoint", WELLS, {"vertices": 100, "prior": "smooth", "steps": 5}),
    "adjoint with edges": ("adjoint", WELLS, {"vertices": 100, "prior": "sharp", "steps": 5}),
    "adjoint on a grid": ("adjoint", IMAGE, {"path": "grid", "steps": 3}),
    "hybrid": ("hybrid", WELLS, {"vertices": 100, "steps": 3}),
    "oracle": ("oracle", HOLE, {"cells": 8}),
}
"""By name: the method, the problem and the options."""
TOLERANCE, WIDE_TOLERANCE = 1e-3, 0.1
"""Relative. Another processor moves the errors by 1e-5, and those of wide networks by up to 6%."""
FAMILIES = [name for matrix in read_suite("v2").matrices() for name in matrix.problems]


def of_run(name):
    method, reference, options = RUNS[name]
    problem = get_problem(reference).draft()
    result = reconstruct(problem, method, 0.02, **options)
    assert isinstance(result.converged, bool), f"{name} does not say whether it converged"
    result = pickle.loads(pickle.dumps(result))  # so every path's result must allow that
    return {"version": get_method(method).version, "values": [error_of(problem, result)]}


def of_family(name):
    """Sums over the truth, the observed part, and the excitations or the sensors."""
    problem = get_problem(name)
    rng = np.random.default_rng(0)
    points = problem.domain.sample_interior(400, rng)
    arrays = [pack(problem.tensor(points)), problem.observed(points)]
    if problem.task.is_experiment:
        arrays += [problem.planned.readings.points, problem.planned.readings.excitation]
    else:
        arrays += [problem.excitations.boundary_data(*problem.domain.sample_boundary(100, rng))]
        arrays += [np.array([problem.task.boundary == "neumann", problem.interior_samples / 1e4])]
    values = [rng.random(array.size) ** 4 @ np.abs(array).ravel() for array in arrays]
    return {"version": problem.version, "values": [float(value) for value in values]}


def stored():
    return json.loads(FILE.read_text()) if FILE.exists() else {}


def agree(name, one, other):
    tolerance = WIDE_TOLERANCE if "wide" in name else TOLERANCE
    return np.allclose(one["values"], other["values"], rtol=tolerance, atol=0)


def update():
    before = stored()
    now = {name: of_run(name) for name in RUNS} | {name: of_family(name) for name in FAMILIES}
    for name in now.keys() & before.keys():
        if now[name]["version"] > before[name]["version"]:
            continue
        if not agree(name, now[name], before[name]):
            sys.exit(f"The result of '{name}' has changed. Raise its version first.")
        now[name] = before[name]
    lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in now.items()]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    update()
