"""The networks on a CUDA device, against the same runs on the CPU. Skipped where there is none."""

import pickle

import numpy as np
import pytest
import torch

from anisobench.bench import run
from anisobench.methods.networks import load_reconstruction, save_weights
from anisobench.problems import get_problem
from support import ROOT, error_of, reconstruct

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"),
]
PLANE = "neumann-2d-partial:boundary=80,interior=300"
SPACE = "dirichlet-3d-partial:boundary=120,interior=300"
DEVICES = ("cpu", "cuda")
TIGHT = {"lower_bound": 0.9, "upper_bound": 1.1}
"""Bounds at which the projection acts."""


def distance(name, method, **options):
    """Between the tensors of the two devices, relative to how much the CPU's varies."""
    problem = get_problem(name)
    points = problem.sample().measurements.points
    results = [reconstruct(problem, method, 0.01, device=d, steps=5, **options) for d in DEVICES]
    host, device = (result.tensor(points) for result in results)
    return np.linalg.norm(device - host) / np.linalg.norm(host - host.mean(axis=0))


@pytest.mark.parametrize("method", ["mls-dnn", "mls-dnn-completed", "pinn"])
@pytest.mark.parametrize("optimizer", ["lm", "lbfgs", "ssbroyden", "adam"])
def test_an_optimiser_takes_the_same_steps_on_both_devices(method, optimizer):
    assert distance(PLANE, method, optimizer=optimizer) < 1e-4


@pytest.mark.parametrize("method", ["mls-dnn", "pinn"])
def test_soap_reaches_the_same_error_on_both_devices(method):
    """Its steps cannot be compared: they change as much on one CPU if the data's last bits do."""
    problem = get_problem("random-2d:instance=1000,interior=1000")
    options = {"optimizer": "soap", "steps": 300}
    results = [reconstruct(problem, method, 0.01, device=d, **options) for d in DEVICES]
    host, device = (error_of(problem, result) for result in results)
    assert device == pytest.approx(host, rel=0.15)


@pytest.mark.parametrize("method", ["mls-dnn", "pinn"])
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (SPACE, TIGHT),
        (PLANE, TIGHT),
        (PLANE, {"activation": "sin", "gamma_tv": 1e-3}),
        (PLANE, {"networks": "wide", "optimizer": "adam"}),
    ],
)
def test_other_networks_and_terms_agree_on_both_devices(method, problem, options):
    assert distance(problem, method, **options) < 1e-5


def test_a_network_trained_on_a_gpu_can_be_saved_and_pickled(tmp_path):
    result = reconstruct(get_problem(PLANE), "pinn", device="cuda", steps=3)
    points = np.array([[0.2, 0.7], [0.5, 0.5]])
    save_weights(result, tmp_path / "pinn.npz")
    for copy in (load_reconstruction(tmp_path / "pinn.npz"), pickle.loads(pickle.dumps(result))):
        for field in ("tensor", "flux", "potential"):
            assert getattr(copy, field)(points) == pytest.approx(getattr(result, field)(points))


@pytest.mark.parametrize(
    ("example", "name"),
    [
        ("fixed_basis.py:BasisPinn", "pinn-basis"),
        ("adaptive_weights.py:AdaptivePinn", "adaptive-pinn"),
    ],
)
def test_a_matrix_runs_a_users_method_on_a_gpu(example, name, tmp_path):
    runs = run(
        problems=PLANE,
        methods=f"{ROOT}/examples/{example}",
        noise=0.01,
        options={f"{name}.steps": 12},
        grid={f"{name}.device": DEVICES},
        out=tmp_path,
        report=False,
        keep_weights=True,
    )
    assert list(runs.status) == ["ok", "ok"]
    assert runs.error[0] == pytest.approx(runs.error[1], rel=1e-3)


def test_a_seed_repeats_a_module_whose_first_weights_are_drawn_on_the_gpu():
    siren = f"{ROOT}/examples/siren.py:Siren"
    problem = get_problem(PLANE)
    results = [reconstruct(problem, siren, 0.01, device="cuda", steps=12) for _ in range(2)]
    first, second = (error_of(problem, result) for result in results)
    assert first == pytest.approx(second, rel=1e-6)
    assert first < 0.1
