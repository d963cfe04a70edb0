"""Small runs, one for each path through each method, and a fingerprint of each family.

A run is known by its error, its tensors at a few points, what it chose from the data, and the value
of each term of its loss. The terms are taken at fixed unknowns, where the optimiser plays no part.

``python tests/golden.py`` stores today's values in ``golden.json``. It refuses to replace a value
that has changed, unless the version of its method or family has been raised.
"""

import json
import pickle
import sys
from collections import Counter
from dataclasses import replace
from itertools import chain
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from anisobench.bench.plan.suite import read_suite
from anisobench.methods import get_method
from anisobench.methods.fem.iteration import Iteration
from anisobench.methods.fem.system import System
from anisobench.methods.parts.networks.losses.objective import Objective
from anisobench.methods.parts.networks.training import Trainer
from anisobench.problems import get_problem
from anisobench.problems.tensors import pack
from support import error_of, reconstruct

FILE = Path(__file__).with_suffix(".json")
HOLE = "smooth-box-2d:interior=1200,boundary=300"
JUMP = "layers-2d:interior=3000,boundary=300"
LAYERS = "layers-2d:interior=800,boundary=150"
SPOTS = "random-inclusions-2d:interior=500,boundary=150"
PAPER = "dirichlet-2d-partial:interior=400,boundary=120"
WELLS = "aquifer-2d:sensors=16,excitations=2"
IMAGE = "current-2d:voxels=12"
CUBE = "dirichlet-3d-partial:interior=400,boundary=150"
SMALL = {"steps": 3, "collocation": 120}
ADAM = {"optimizer": "adam", "epochs": 30, "tensor_layers": (8,), "state_layers": (8,)}
WIDE = {"networks": "wide", "wide_steps": 25, "tensor_layers": (12,), "state_layers": (16,)}
BROYDEN = {"optimizer": "ssbroyden", "activation": "sin", "steps": 1, "collocation": 60}
PENALTIES = {"gamma_a": 1e-3, "gamma_tv": 1e-3}
IN_3D = {"steps": 2, "collocation": 80, "tensor_layers": (8,), "state_layers": (8,)}
EDGES = {"steps": 12, "collocation": 120, "tensor_layers": (6, 6), "state_layers": (6, 6)}
"""The edge prior can start with the second stage of ten steps."""
RUNS = {
    "mls-dnn": ("mls-dnn", PAPER, SMALL),
    "mls-dnn by Adam": ("mls-dnn", PAPER, ADAM),
    "mls-dnn with wide networks": ("mls-dnn", HOLE, WIDE),
    "mls-dnn with wells": ("mls-dnn", WELLS, SMALL),
    "mls-dnn with currents": ("mls-dnn", IMAGE, SMALL | {"steps": 1}),
    "mls-dnn with edges": ("mls-dnn", LAYERS, EDGES | {"steps": 21}),
    "mls-dnn in 3D with penalties": ("mls-dnn", CUBE, IN_3D | PENALTIES),
    "mls-dnn-completed": ("mls-dnn-completed", PAPER, SMALL),
    "pinn": ("pinn", PAPER, SMALL),
    "pinn by Broyden with sines": ("pinn", PAPER, BROYDEN),
    "pinn with currents": ("pinn", IMAGE, SMALL),
    "pinn with wells": ("pinn", WELLS, SMALL | {"steps": 1}),
    "pinn with edges": ("pinn", LAYERS, EDGES),
    "pinn in 3D with penalties": ("pinn", CUBE, IN_3D | PENALTIES),
    "pinn choosing wide networks": ("pinn", JUMP, {"wide_steps": 5, "gamma_u": 0.1}),
    "pinn-unaided with wide networks": ("pinn-unaided", HOLE, WIDE),
    "fem": ("fem", PAPER, {"cells": 10}),
    "fem with edges": ("fem", JUMP, {"cells": 30}),
    "fem with wells": ("fem", WELLS, {"cells": 8}),
    "fem with currents": ("fem", IMAGE, {"cells": 6}),
    "fem with fixed penalties": ("fem", PAPER, {"cells": 6, "gamma_a": 1e-3, "gamma_h1": 1e-4}),
    "fem in 3D": ("fem", CUBE, {"cells": 4}),
    "fem-p2 beside a band": ("fem-p2", "smooth-band-2d:interior=1200,boundary=300", {"cells": 6}),
    "fem-p2 completed": ("fem-p2", HOLE, {"cells": 5, "completed": True}),
    "gp": ("gp", PAPER, {"degree": 6}),
    "adjoint": ("adjoint", WELLS, {"vertices": 100, "prior": "smooth", "steps": 5}),
    "adjoint with edges": ("adjoint", WELLS, {"vertices": 100, "prior": "sharp", "steps": 5}),
    "adjoint choosing smoothness": ("adjoint", WELLS, {"vertices": 100, "steps": 5}),
    "adjoint choosing edges": ("adjoint", SPOTS, {"vertices": 200, "steps": 4}),
    "adjoint in 3D": ("adjoint", CUBE, {"vertices": 60, "steps": 2}),
    "adjoint on a grid": ("adjoint", IMAGE, {"path": "grid", "steps": 3}),
    "hybrid": ("hybrid", WELLS, {"vertices": 100, "steps": 3}),
    "oracle": ("oracle", HOLE, {"cells": 8}),
}
"""By name: the method, the problem and the options."""
TOLERANCE = 1e-3
TENSOR_TOLERANCE = 3e-3
"""Relative. Another processor moves errors and terms by 2e-5, and tensors by 3e-4."""
ERRATIC = [*(name for name in RUNS if "wide" in name), "mls-dnn with edges", "pinn with edges"]
ERRATIC_TOLERANCE = 0.1
"""These runs amplify rounding. Their errors move by up to 6%, and their tensors by too much to be
worth storing."""
PROBES = 4
CHOICES = ("networks", "optimizer", "penalty", "prior")
"""The details that say what a method chose from the data."""
FAMILIES = [name for matrix in read_suite("v2").matrices() for name in matrix.problems]


def terms_of_networks(trainer):
    """On all points, at the first weights."""
    assembly = trainer.assembly
    networks = assembly.networks
    objective = Objective(networks, assembly.decoder.form, assembly.blocks + assembly.priors)
    sums = Counter()
    for chunk in objective.chunks(networks.weights, differentiable=False):
        for name, residual in zip(chunk.names, chunk.residuals):
            sums[name] += float(residual.square().sum())
    return dict(sums)


def at_fixed_unknowns(form):
    return form(np.random.default_rng(0).random(len(form.load)))


def terms_of_fem(system, data, terms):
    """Each alone, with no weight on the others."""
    sums = {}
    for name in dict.fromkeys(term.name for term in chain(*terms) if term.weight):
        alone = [[t if t.name == name else replace(t, weight=0.0) for t in own] for own in terms]
        sums[name] = at_fixed_unknowns(system.assembled(data, alone))
    return sums


def watched(kind, name):
    return mock.patch.object(kind, name, autospec=True, side_effect=getattr(kind, name))


def solved_with_terms(problem, method, options):
    """The terms of ``fem`` are those of its last solve."""
    terms = {}
    run = Trainer.run

    def watched_run(trainer, *arguments):
        terms.update(terms_of_networks(trainer))
        return run(trainer, *arguments)

    with (
        mock.patch.object(Trainer, "run", watched_run),
        watched(System, "assembled") as assembled,
        watched(System, "on_lattice") as on_lattice,
        watched(Iteration, "minimise") as minimise,
    ):
        result = reconstruct(problem, method, 0.02, **options)
    if assembled.called:
        terms |= terms_of_fem(*assembled.call_args.args)
        terms["whole"] = at_fixed_unknowns(minimise.call_args.args[1])
    if on_lattice.called:
        terms["prior"] = at_fixed_unknowns(System.on_lattice(*on_lattice.call_args.args))
    return result, terms


def rounded(value):
    return float(f"{value:.7g}")


def of_run(name):
    method, reference, options = RUNS[name]
    problem = get_problem(reference).draft()
    result, terms = solved_with_terms(problem, method, options)
    assert isinstance(result.converged, bool), f"{name} does not say whether it converged"
    result = pickle.loads(pickle.dumps(result))  # so every path's result must allow that
    probes = problem.domain.sample_interior(PROBES, np.random.default_rng(0))
    entry = {
        "version": get_method(method).version,
        "values": [error_of(problem, result)],
        "choices": [*(result.details[k] for k in CHOICES if k in result.details), *result.aids],
        "terms": {term: rounded(value) for term, value in terms.items()},
    }
    if name not in ERRATIC:
        entry["tensors"] = [rounded(value) for value in pack(result.tensor(probes)).ravel()]
    return entry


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


def changes(name, now, before):
    """The parts of an entry that differ by more than rounding explains."""
    tolerance = ERRATIC_TOLERANCE if name in ERRATIC else TOLERANCE

    def agrees(part, new, old):
        match part:
            case "values":
                return np.allclose(new, old, rtol=tolerance, atol=0)
            case "tensors":  # as a whole, since an entry may be near zero
                gap = np.linalg.norm(np.subtract(new, old))
                return gap <= TENSOR_TOLERANCE * np.linalg.norm(old)
            case "terms":
                return new == pytest.approx(old, rel=TOLERANCE)
        return new == old

    return [part for part in before if part in now and not agrees(part, now[part], before[part])]


def update():
    before = stored()
    now = {name: of_run(name) for name in RUNS} | {name: of_family(name) for name in FAMILIES}
    for name in now.keys() & before.keys():
        if now[name]["version"] > before[name]["version"]:
            continue
        if changed := changes(name, now[name], before[name]):
            sys.exit(f"'{name}' has changed in its {', '.join(changed)}. Raise its version first.")
        now[name] |= before[name]
    lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in now.items()]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    update()
