"""What a trained result holds, and how it is pickled, stored and loaded."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from anisobench.bench import run
from anisobench.methods import Context, Reconstruction, get_method
from anisobench.methods.networks import MlsDnn, load_reconstruction, load_weights, save_weights
from anisobench.problems import InputError, from_arrays, get_problem
from anisobench.problems.support.storage import load_arrays
from support import OWN_EXCITATIONS, OWN_TENSOR, ROOT, TINY, own_arrays, pumping, reconstruct

POINTS = np.random.default_rng(0).uniform(0.1, 0.8, (20, 2))
SIREN = f"{ROOT}/examples/siren.py:Siren"
QUICK = {"steps": 2, "collocation": 40}


def gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def assert_same_fields(one, other):
    for name in ("tensor", "flux", "potential"):
        first, second = getattr(one, name), getattr(other, name)
        assert first is second is None or np.allclose(first(POINTS), second(POINTS), rtol=1e-12)


@pytest.mark.parametrize("name", ["mls-dnn", "mls-dnn-completed", "pinn-unaided", "fem"])
@pytest.mark.slow
def test_fluxes_and_potentials_come_in_the_users_units_for_every_excitation(name):
    """The fifth excitation is a sum of others, which merging takes out."""
    arrays = own_arrays(inside=400, edge=120)
    mixing = np.c_[np.diag([1.0, 20, 3, 0.5]), [1, -2, 0, 0]]
    length, conductivity = 50.0, 1e-3
    data = from_arrays(
        points=7 + length * arrays["points"],
        normals=arrays["normals"],
        gradient=np.einsum("pra,rk->pka", arrays["gradient"], mixing) / length,
        source=arrays["source"] @ mixing * conductivity / length**2,
        flux=arrays["flux"] @ mixing * conductivity / length,
    )
    options = {"cells": 16} if name == "fem" else {"steps": 14, "collocation": 100}
    result = get_method(name, **options).solve(data, Context())
    assert "merging" in result.aids
    gradient = np.einsum("pra,rk->pka", OWN_EXCITATIONS.gradient(POINTS), mixing) / length
    at = 7 + length * POINTS
    flux = conductivity * gradient @ OWN_TENSOR(POINTS)
    assert max(gap(result.flux(at)[:, k], flux[:, k]) for k in range(5)) < 0.025
    assert (result.potential is None) == (name in ("mls-dnn", "fem"))
    if result.potential:
        slopes = (result.potential(at + np.array([0.1, 0])) - result.potential(at)) / 0.1
        assert gap(slopes, gradient[:, :, 0]) < 0.02


@pytest.mark.parametrize("name", ["mls-dnn", "pinn"])
@pytest.mark.slow
def test_trained_potentials_meet_the_readings_and_survive_a_file(name, tmp_path):
    _, data = pumping(sensors=20)
    options = {"steps": 8, "collocation": 60, "shrink_to_homogeneous": True}
    result = get_method(name, **options).solve(data, Context())
    readings = data.readings()
    found = result.potential(readings.sensors)[readings.sensor, readings.excitation]
    assert gap(found, readings.value) < 0.06
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    normals = np.c_[np.cos(angles), np.sin(angles)]
    flux = result.flux(np.array([0.05, 0]) + 0.25 * normals)[:, 4]
    assert 0.5 * np.pi * (flux * normals).sum(axis=1).mean() == pytest.approx(1, abs=0.25)
    assert_same_fields(result, load_reconstruction(save_weights(result, tmp_path / "w.npz")))


@pytest.mark.slow
def test_a_result_with_a_plugins_modules_unpickles_in_another_process(tmp_path):
    result = reconstruct(get_problem(TINY), SIREN, **QUICK)
    (tmp_path / "result").write_bytes(pickle.dumps(result))
    code = (
        "import pickle, sys, numpy; result = pickle.load(open(sys.argv[1], 'rb'));"
        "print(type(result.model['tensor']).__name__, result.tensor(numpy.ones((1, 2))).sum())"
    )
    said = subprocess.check_output([sys.executable, "-c", code, tmp_path / "result"], text=True)
    assert said.split()[0] == "SineNetwork"
    assert float(said.split()[1]) == pytest.approx(result.tensor(np.ones((1, 2))).sum())


def test_a_result_of_local_functions_can_be_pickled():
    result = Reconstruction(lambda at: 2 * at, "done", details={"a": 1.0}, converged=True)
    again = pickle.loads(pickle.dumps(result))
    assert again.tensor(3) == 6 and replace(again, tensor=result.tensor) == result


@pytest.mark.slow
def test_a_run_keeps_its_weights_when_asked_even_if_it_was_stored_without(here):
    def runs(**keywords):
        options = {"pinn.steps": 2, "pinn.collocation": 40}
        return run(
            problems=TINY,
            methods="pinn",
            noise=0,
            options=options,
            out="out",
            report=False,
            **keywords,
        )

    folder = f"out/runs/{runs().run[0]}"
    with pytest.raises(InputError, match="--keep-weights"):
        load_weights(folder)
    first = runs(keep_weights=True)
    assert runs(keep_weights=True).solve_seconds[0] == first.solve_seconds[0]
    result = reconstruct(get_problem(TINY), "pinn", **QUICK)
    loaded = load_reconstruction(folder)
    assert np.allclose(loaded.tensor(POINTS), result.tensor(POINTS), rtol=1e-6)
    assert loaded.details["networks"] == "small"
    assert load_weights(folder).keys() == result.model.state_dict().keys()


def test_a_plugins_weights_need_its_class_and_no_other(tmp_path):
    result = reconstruct(get_problem(TINY), SIREN, **QUICK, frequency=2.0)
    file = save_weights(result, tmp_path / "w.npz")
    assert_same_fields(result, load_reconstruction(file, SIREN))
    with pytest.raises(InputError, match="comes from the method 'siren': pass its class"):
        load_reconstruction(file)
    siren = type(get_method(SIREN))

    class Narrow(siren):
        def network(self, role, inputs, outputs):
            return MlsDnn.network(self, role, inputs, outputs)

    class Detuned(siren):
        def network(self, role, inputs, outputs):
            module = super().network(role, inputs, outputs)
            module.frequency = 5.0
            return module

    for kind, cause in ((Narrow, "Missing key"), (Detuned, "other fields")):
        with pytest.raises(InputError, match=f"does not fit the networks of .*{cause}"):
            load_reconstruction(file, kind)


def test_a_damaged_or_hostile_file_is_refused_and_never_unpickled(tmp_path):
    file = save_weights(reconstruct(get_problem(TINY), "mls-dnn", **QUICK), tmp_path / "w.npz")
    arrays = load_arrays(file)
    names_code = json.loads(arrays["description"].item()) | {"method": SIREN}
    changes = [
        ({"format": np.array(2)}, "newer anisobench"),
        ({"model.tensor.waves": np.array([print], object)}, "damaged"),
        ({"description": np.array("{")}, "damaged"),
        ({"description": np.array(json.dumps(names_code))}, "pass its class"),
        ({"decoder.mixing": np.ones(7)}, "does not fit"),
    ]
    for change, message in changes:
        np.savez(file, **arrays | change)
        with pytest.raises(InputError, match=message):
            load_reconstruction(file)
    torch.save({"a": torch.ones(1)}, file)
    with pytest.raises(InputError, match="no file of weights"):
        load_weights(file)


def test_weights_of_format_1_keep_opening():
    file = ROOT / "tests/format-1/weights.npz"
    result = load_reconstruction(file)
    expected = get_problem("neumann-2d-poly").tensor(POINTS)
    assert gap(result.tensor(POINTS), expected) < 1e-3
