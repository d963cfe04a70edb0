"""Whole fits to images, whose data come from the benchmark's own simulator."""

import runpy
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from anisobench.methods import Context, get_method, solve
from anisobench.methods.parts import Inversion, grid_forward, map_for
from anisobench.methods.parts.forward.grid.plan import Plan, coarsened, suits_grid
from anisobench.problems import InputError, get_problem
from anisobench.problems.scoring import Scorer
from anisobench.problems.simulation.simulated import Simulated
from support import COMMAND, ROOT, anisobench, blank_image

MPIEXEC = Path(sys.executable).with_name("mpiexec")


@cache
def case(name, voxels=24):
    problem = replace(get_problem(name, voxels=voxels, instance=1), vertices=1500)
    return problem.sample(0.01), Scorer.of(problem, coarse=True)


def share_of_constant(result, scorer):
    scores = scorer.scores(result.tensor(scorer.points))
    return scores["error"] / scores["error_constant"]


@pytest.mark.parametrize(
    ("name", "prior", "share"),
    [("power-2d", "smooth", 0.1), ("magnitude-2d", "sharp", 0.35), ("bz-2d", "sharp", 0.4)],
)
def test_adjoint_recovers_the_field_and_chooses_its_prior(name, prior, share):
    data, scorer = case(name)
    result = solve(data)
    assert (result.details["prior"], result.stop_reason, result.warnings) == (
        prior,
        "converged",
        (),
    )
    assert share_of_constant(result, scorer) < share
    assert scorer.scores(result.tensor(scorer.points), result.std(scorer.points))["coverage"] > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "share"),
    [
        *((m, "power-2d", 0.45) for m in ("hybrid", "mls-dnn", "pinn", "fem")),
        *((m, "current-2d", 0.45) for m in ("adjoint", "mls-dnn", "fem")),
        ("hybrid", "bz-2d", 0.5),
    ],
)
def test_the_other_methods_take_images_too(method, name, share):
    data, scorer = case(name)
    assert share_of_constant(solve(data, method), scorer) < share


def test_methods_that_cannot_take_bz_say_so():
    with pytest.raises(InputError, match="readings of the magnetic field"):
        solve(case("bz-2d")[0], "pinn")


def test_units_change_nothing():
    data, scorer = case("magnitude-2d")
    tiny = replace(
        data, measurements=replace(data.measurements, value=1e-11 * data.measurements.value)
    )
    one, other = (
        get_method("adjoint").solve(d, Context()).tensor(scorer.points) for d in (data, tiny)
    )
    assert np.linalg.norm(1e11 * other - one) < 0.01 * np.linalg.norm(one)


def test_without_a_known_value_the_scale_is_said_to_be_free():
    data, scorer = case("bz-2d")
    result = solve(replace(data, known=None))
    assert "scale of the tensor is free" in result.warnings[0]
    found = result.tensor(scorer.points)
    assert scorer.error(found * np.median(scorer.truth[:, 0, 0] / found[:, 0, 0])) < 0.17
    with pytest.raises(InputError, match="nothing fixes the scale"):
        get_method("adjoint").solve(replace(data, known=None), Context())


@pytest.mark.parametrize(("factor", "said"), [(1e9, "must be in tesla"), (-1, "opposite sign")])
def test_a_wrong_unit_or_sign_of_bz_is_named(factor, said):
    data, heard = case("bz-2d")[0], []
    wrong = replace(
        data, measurements=replace(data.measurements, value=factor * data.measurements.value)
    )
    try:
        solve(wrong, say=heard.append, steps=2)
    except InputError as error:
        heard.append(str(error))
    assert said in " ".join(heard)


def test_a_uniform_tensor_comes_with_its_errors():
    potentials = [{"conditions": [{"on": "all", "potential": own}]} for own in ("x", "y")]
    data = blank_image(2, 8, ["jx", "jy"], excitation=potentials, uniform=True)
    tensor, noise = np.array([[3.0, 1], [1, 2]]), np.random.default_rng(0).normal(0, 0.02, 256)
    values = np.repeat(-tensor.ravel(), 64) + noise
    result = solve(replace(data, measurements=replace(data.measurements, value=values)))
    at = np.full((1, 2), 0.5)
    assert result.std(at)[0, 0, 0] == pytest.approx(0.02 / 8, rel=0.25)
    assert (np.abs(result.tensor(at) - tensor) < 4 * result.std(at)).all()


class Interrupted(Context):
    def __init__(self, after, saved=None):
        super().__init__()
        self.after, self.saved, self.steps = after, saved, []
        self.checkpoints = {}

    def save_checkpoint(self, arrays):
        self.saved = {name: np.array(array) for name, array in arrays.items()}
        self.checkpoints[self.steps[-1] if self.steps else 0] = self.saved

    def load_checkpoint(self):
        return self.saved

    def report(self, iteration, loss, tensor):
        self.steps.append(iteration)
        if iteration == self.after:
            raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("name", "method", "tolerance"),
    [
        ("magnitude-2d", "adjoint", 1e-3),
        pytest.param("power-2d", "adjoint", 1e-3, marks=pytest.mark.slow),
        pytest.param("bz-2d", "hybrid", 2e-2, marks=pytest.mark.slow),
    ],
)
def test_a_fit_that_is_interrupted_at_any_step_ends_as_an_unbroken_one(name, method, tolerance):
    """The potentials are solved for iteratively, and start anew after a checkpoint."""
    (data, scorer), method = case(name), get_method(method)
    whole = method.solve(data, unbroken := Interrupted(None))
    for step, saved in list(unbroken.checkpoints.items())[1 :: 1 if name == "magnitude-2d" else 3]:
        resumed = method.solve(data, second := Interrupted(None, saved))
        assert second.steps[0] == step + 1 and second.steps[-1] == unbroken.steps[-1]
        ours, theirs = (result.tensor(scorer.points) for result in (resumed, whole))
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)
    method.solve(case("current-2d")[0], other := Interrupted(None, unbroken.saved))
    assert other.steps[0] == 1


def test_what_will_not_fit_in_memory_is_refused(monkeypatch):
    data = case("power-2d")[0]
    monkeypatch.setattr(Plan, "gigabytes", 2e-9 * psutil.virtual_memory().total)
    with pytest.raises(InputError, match=r"24 x 24 voxels needs about [\d.]+ GB"):
        solve(data)


@pytest.mark.slow
def test_the_grid_is_chosen_by_size_and_by_what_it_can_hold():
    drive = {"excitation": [{"conditions": [{"on": "all", "potential": "x"}]}]}
    disc = {"domain": {"centre": [0.5, 0.5], "radius": 0.5}}
    leaky = {"leakage": {"transfer": 1, "ambient": 0}}
    assert suits_grid(blank_image(2, 8, ["j"], **drive))
    assert not any(suits_grid(blank_image(2, 8, ["j"], **drive, **own)) for own in (disc, leaky))
    with pytest.raises(InputError, match="cannot hold leakage"):
        Plan(blank_image(2, 8, ["bz"], **drive, **leaky))
    for points, excitations, suits in ((500, 9, False), (10_000, 9, True), (10_000, 3, False)):
        problem = get_problem("neumann-3d-waves", interior=points, boundary=2000)
        drive = Simulated(problem.domain, problem.tensor, "neumann", harmonics=excitations).draft()
        assert suits_grid(replace(problem, excitations=drive).sample()) == suits


@pytest.mark.slow
@pytest.mark.skipif(not MPIEXEC.exists(), reason="MPI is not installed")
def test_two_ranks_give_the_answer_of_one(here):
    assert anisobench("export", "bz-2d:voxels=32", "--noise", "0.02", "-o", "e.toml")[0] == 0
    assert anisobench("solve", "e.toml", "-o", "one.csv")[0] == 0

    def on_two(*words):
        command = [MPIEXEC, "-n", "2", *COMMAND, "solve", *words, "-o", "two.csv"]
        return subprocess.run(command, capture_output=True, text=True, timeout=200)

    done = on_two("e.toml")
    assert done.returncode == 0 and done.stdout.count("on each of 2 ranks") == 1, done.stderr
    one, two = (pd.read_csv(name).a11 for name in ("one.csv", "two.csv"))
    assert np.linalg.norm(two - one) < 1e-3 * np.linalg.norm(one)
    refused = on_two("missing.toml")
    assert refused.returncode == 2 and refused.stderr.count("Error:") == 1
    anisobench("export", "neumann-2d-poly:interior=300", "-o", "table.csv")
    alone = on_two("table.csv", "--method", "gp")
    assert alone.returncode == 0 and alone.stderr.count("rank 0 does the work") == 1


def test_large_images_are_averaged_for_methods_that_resolve_less():
    drive = {"excitation": [{"conditions": [{"on": "all", "potential": "x"}]}]}
    small, large = (blank_image(2, count, ["j"], **drive) for count in (64, 400))
    assert coarsened(small) is small
    ramp = replace(large.measurements, value=large.measurements.points @ [1, 2])
    means = coarsened(replace(large, measurements=ramp)).measurements
    assert len(means) == 100**2 and means.voxel == pytest.approx(np.eye(2) / 100)
    assert means.value == pytest.approx(means.points @ [1, 2])


@pytest.mark.slow
def test_a_plugins_prior_works_on_a_grid():
    data, scorer = case("bz-2d")
    bending = runpy.run_path(str(ROOT / "examples/thin_plate.py"))["Bending"]
    inversion = Inversion(forward := grid_forward(data, 300), map_for(data))
    assert share_of_constant(inversion.solve(bending(forward, inversion.map)), scorer) < 0.6
