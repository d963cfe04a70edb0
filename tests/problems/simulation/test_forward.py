import shutil
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from scipy.special import gamma, kv

from anisobench.problems import Box, InputError, get_problem
from anisobench.problems.catalogue.fields import matern_field
from anisobench.problems.files import diffusion
from anisobench.problems.geometry.meshing import lattice_mesh
from anisobench.problems.matern import MaternLaw
from anisobench.problems.simulation import cache, forward
from anisobench.problems.simulation.excitations import FormulaTensor, Manufactured
from anisobench.problems.simulation.simulated import Simulated
from anisobench.problems.tensors import pack
from support import OWN_TENSOR, ROOT

TENSOR_3D = FormulaTensor(("2 + y^2", "0.3*z", "0.2", "2 + x", "0.4*sin(x)", "1 + x*y"))


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
@pytest.mark.parametrize(
    ("tensor", "potential", "cells", "order"),
    [(OWN_TENSOR, "sin(3*x)*exp(y)", 8, 3), (TENSOR_3D, "sin(2*x)*exp(y)*cos(z)", 4, 2)],
)
def test_gradients_converge_at_the_order_of_the_elements(tensor, potential, cells, order, boundary):
    exact, domain = Manufactured(tensor, (potential,), boundary), Box.unit(tensor.dim)
    points, errors = domain.sample_interior(3000, np.random.default_rng(0)), []
    for mesh in (lattice_mesh(domain, n) for n in (cells, 2 * cells)):
        simulator = forward.Simulator(mesh)
        gradient = simulator.evaluate(simulator.solve(tensor, exact.drives(mesh)), points)[1]
        errors.append(np.linalg.norm(gradient - exact.gradient(points)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)


def test_a_fitted_mesh_reproduces_the_field_of_a_circular_inclusion():
    def tensor(points):
        return np.eye(2) * np.where(((points - 0.5) ** 2).sum(1) < 0.04, 10.0, 1.0)[:, None, None]

    def circle(spacing):
        angles = np.linspace(0, 2 * np.pi, round(1.4 / spacing), endpoint=False)
        return 0.5 + 0.2 * np.c_[np.cos(angles), np.sin(angles)]

    outside = "(x - 0.5)*(1 - 9/11*0.04/((x - 0.5)^2 + (y - 0.5)^2))"
    solved = Simulated(
        Box.unit(2), tensor, "dirichlet", ("0",), (outside,), cells=40, interfaces=circle
    )
    inside = Box.unit(2).shrunk(0.25).grid(6)
    assert np.abs(solved.gradient(inside) - [2 / 11, 0]).max() < 2e-3


def test_a_solution_is_cached_and_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("ANISOBENCH_CACHE", str(tmp_path))
    drive, points = (
        Simulated(Box.unit(2), OWN_TENSOR, "neumann", harmonics=2, cells=5),
        np.array([[0.3, 0.6]]),
    )
    first = drive.gradient(points)
    with monkeypatch.context() as patch:
        patch.setattr(forward.Simulator, "solve", None)
        assert np.array_equal(replace(drive).gradient(points), first)
    (file,) = tmp_path.glob("*.npz")
    file.write_bytes(file.read_bytes()[:100])
    assert np.array_equal(replace(drive).gradient(points), first)
    assert not np.allclose(
        replace(drive, tensor=lambda at: 2 * OWN_TENSOR(at)).gradient(points), first
    )


@pytest.mark.parametrize("file", ["survey/drives.py", "simulation/forward.py", "matern.py"])
def test_the_key_of_the_cache_holds_all_the_code_of_a_simulation(tmp_path, file):
    root = shutil.copytree(ROOT / "problems", tmp_path / "problems")
    before = cache.code_digest(root)
    with (root / file).open("a") as source:
        source.write("CHANGED = True\n")
    assert cache.code_digest(root) != before


def test_unbalanced_neumann_data_are_refused():
    with pytest.raises(InputError, match="sum to zero"):
        Simulated(Box.unit(2), OWN_TENSOR, "neumann", ("1",), ("0",), cells=3).gradient(
            np.zeros((1, 2))
        )


@pytest.mark.parametrize(
    "name", ["fibres-2d", "layers-2d", "inclusions-2d", "random-2d", "tissue-2d"]
)
def test_hard_problems_have_no_sources_and_independent_excitations(name):
    problem = get_problem(name, interior=2000, boundary=100)
    coarse = replace(problem.excitations, cells=36)
    data = replace(problem, excitations=coarse).sample()
    assert not data.source.any() and np.linalg.matrix_rank(data.flux) == 6
    assert np.linalg.eigvalsh(problem.tensor(data.points)).min() > 0
    assert 0 < coarse.discretisation_error() < 0.08


def test_fibres_have_the_stated_anisotropy_and_jumps_the_stated_contrast():
    for name in ("fibres-2d", "fibres-3d"):
        problem = get_problem(name)
        values = np.linalg.eigvalsh(problem.tensor(problem.domain.grid(5)))
        assert np.allclose(values[:, -1] / values[:, 0], 10)
    for name in ("layers-2d", "inclusions-2d"):
        largest = np.linalg.eigvalsh(get_problem(name).tensor(Box.unit(2).grid(20)))[:, -1]
        assert largest.max() / np.median(largest) == pytest.approx(10)


@pytest.mark.parametrize("smoothness", [1.0, 2.5])
def test_random_fields_have_the_matern_covariance(smoothness):
    law = MaternLaw(smoothness, 0.1, 0.5)
    fields = np.stack([matern_field(2, law, [i, 2]).logarithms()[..., 0] for i in range(12)])
    scaled = (2 * smoothness) ** 0.5 * (13 / 128) / 0.1
    expected = (
        2 ** (1 - smoothness) / gamma(smoothness) * scaled**smoothness * kv(smoothness, scaled)
    )
    assert np.mean(fields**2) == pytest.approx(0.25, rel=0.15)
    assert np.mean(fields[:, 13:] * fields[:, :-13]) / np.mean(fields**2) == pytest.approx(
        expected, abs=0.06
    )


def test_a_nifti_volume_follows_the_volume_normalised_rule_in_the_stated_order(tmp_path):
    tensor = 1e-3 * np.array([[2.0, 0.3, -0.2], [0.3, 1.0, 0.1], [-0.2, 0.1, 0.7]])
    volume = np.tile(pack(tensor), (3, 4, 5, 1))
    nibabel.save(
        nibabel.Nifti1Image(volume, np.diag([2.0, 1, 1, 1])), file := tmp_path / "d.nii.gz"
    )
    problem = get_problem("tissue-3d", file=file, order="xx-xy-xz-yy-yz-zz", isotropic=0.2)
    assert problem.domain.upper == (4, 3, 4)
    assert np.allclose(
        problem.tensor(np.ones((1, 3))), 0.2 * tensor / np.cbrt(np.linalg.det(tensor))
    )
    with pytest.raises(InputError, match="state the file's component order"):
        get_problem("tissue-3d", file=file)
    with pytest.raises(InputError, match="not positive definite in the order"):
        diffusion.read_diffusion(file, "xx-xy-yy-xz-yz-zz")
