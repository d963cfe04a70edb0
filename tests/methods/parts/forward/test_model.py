"""The forward solver against closed forms and a second assembler, and its derivatives."""

import numpy as np
import pytest
from scipy.linalg import expm

from anisobench.methods.parts import Forward
from anisobench.methods.parts.forward.solvers import solver_named
from anisobench.methods.parts.inversion.dense.model import Model
from anisobench.methods.parts.inversion.dense.sketch import MeshSketch
from anisobench.methods.parts.maps.log_tensor import LogTensor
from anisobench.problems import from_experiment, get_problem
from anisobench.problems.simulation.experiment_problem import simulate
from anisobench.problems.survey.boundary import fitted_mesh
from support import OWN_EXCITATIONS, OWN_TENSOR, own_data

SQUARE = {"lower": [0, 0], "upper": [1, 1]}
POINTS = np.random.default_rng(0).uniform(0.03, 0.97, (300, 2))


def predicted(data, tensor, vertices, library="auto"):
    forward = Forward(data, vertices, solver_named(library))
    return forward.predict(tensor(forward.points))


def constant(tensor):
    return lambda at: np.tile(tensor, (len(at), 1, 1))


def errors(exact, tensor, sizes, points=POINTS, **keys):
    data = from_experiment(points=points, potential=exact[:, None], **keys)
    exact = data.readings().value
    return [
        np.sqrt(np.mean((predicted(data, tensor, n) - exact) ** 2)) / exact.std() for n in sizes
    ]


@pytest.mark.parametrize("dim", [2, 3])
def test_a_well_in_an_anisotropic_medium(dim):
    tensor = np.array([[3.0, 1, 0.2], [1, 1, 0], [0.2, 0, 2]])[:dim, :dim]
    inverse, root, well = (
        np.linalg.inv(tensor),
        np.linalg.det(tensor) ** 0.5,
        [0.43, 0.52, 0.5][:dim],
    )
    terms = [
        f"{inverse[a, b]}*({'xyz'[a]} - {well[a]})*({'xyz'[b]} - {well[b]})"
        for a in range(dim)
        for b in range(dim)
    ]
    points = np.random.default_rng(0).uniform(0.03, 0.97, (200, dim))
    squares, squared = (
        np.einsum("pa,ab,pb->p", points - well, inverse, points - well),
        " + ".join(terms),
    )
    exact, formula = (
        (-np.log(squares), f"-log({squared})")
        if dim == 2
        else (squares**-0.5, f"1/sqrt({squared})")
    )
    (error,) = errors(
        exact / (4 * np.pi * root),
        constant(tensor),
        [2000],
        points,
        domain={"lower": [0] * dim, "upper": [1] * dim} | ({"thickness": 0.25} if dim == 2 else {}),
        condition=[{"on": "all", "potential": f"{formula}/{4 * np.pi * root}"}],
        excitation=[{"wells": [{"at": well, "rate": 0.25 if dim == 2 else 1}]}],
    )
    assert error < (1e-3 if dim == 2 else 1e-2)


def test_a_well_with_a_radius_can_be_read_itself():
    points = np.array([[0, 0], [0.3, 0.1]])
    exact = -np.log([0.01, 0.1**0.5]) / (2 * np.pi)
    keys = {
        "domain": {"centre": [0, 0], "radius": 1},
        "condition": [{"on": "outer", "potential": 0}],
    }
    wells = [{"wells": [{"at": [0, 0], "rate": 1, "radius": 0.01}]}]
    assert errors(exact, constant(np.eye(2)), [1500], points, excitation=wells, **keys)[0] < 1e-2


def test_layers_under_a_metal_electrode_are_exact():
    def layers(at):
        return np.where(at[:, 1] < 0.5, 2.0, 60.0)[:, None, None] * np.eye(2)

    y = POINTS[:, 1]
    exact = 290 + 500 * (np.minimum(y, 0.5) / 2 + (y - 0.5).clip(0) / 60)
    metal = [{"conditions": [{"on": "ymax", "current": 50, "equipotential": True}]}]
    keys = {"domain": SQUARE | {"thickness": 0.1}, "condition": [{"on": "ymin", "potential": 290}]}
    assert errors(exact, layers, [400], excitation=metal, **keys)[0] < 1e-9


def test_convection_converges_at_the_third_order():
    x, y = POINTS.T
    exact = 20 + np.cos(np.pi * x) * (np.cosh(np.pi * y) + 3 / (2 * np.pi) * np.sinh(np.pi * y))
    top = f"cos(pi*x)*{2 * np.pi * np.sinh(np.pi) + 3 * np.cosh(np.pi)}"
    conditions = [{"on": "ymin", "transfer": 3, "ambient": 20}, {"on": "ymax", "flux": top}]
    coarse, fine = errors(
        exact, constant(2 * np.eye(2)), [100, 1600], domain=SQUARE, condition=conditions
    )
    assert np.log(coarse / fine) / np.log(4) > 2.8 and fine < 1e-4


def test_a_table_is_predicted_on_a_box_and_on_a_disc():
    for shape in ("box", "disc", "L"):
        data = own_data(shape, edge=800)
        misfit = predicted(data, OWN_TENSOR, 2000) - data.readings().value
        assert (
            np.median(np.abs(misfit)) < 3e-3 * np.abs(OWN_EXCITATIONS.gradient(data.points)).mean()
        )


def everything(dim=2, unknown=True, sensors=25, **keys):
    """Wells, a metal, convection, an unknown side, and an excitation that floats."""
    rng, rest = np.random.default_rng(1), [0.4] * (dim - 2)
    metal = {"on": {"centre": [1, 0.5, *rest], "radius": 0.2}, "current": 1, "equipotential": True}
    wells = [{"at": [0.3, 0.3, *rest], "rate": 1}, {"at": [0.7, 0.6, *rest], "rate": -1}]
    excitations = [
        {"wells": wells},
        {"conditions": [metal, {"on": "ymin", "transfer": "2 + x", "ambient": "y + x"}]},
        {"f": "x", "conditions": [{"on": "xmin", "potential": "unknown" if unknown else "y"}]},
    ]
    return from_experiment(
        domain={"lower": [0] * dim, "upper": [1] * dim},
        excitation=excitations,
        points=rng.uniform(0.05, 0.95, (sensors, dim)),
        potential=rng.normal(size=(sensors, 3)),
        **keys,
    )


def test_scikit_fem_agrees_on_every_kind_of_condition():
    data = everything(unknown=False)
    setup, readings = data.experiment.setup, data.readings()
    theirs = simulate(setup, fitted_mesh(setup, 0.03, readings.sensors), OWN_TENSOR, readings)
    gap = predicted(data, OWN_TENSOR, 1500) - theirs
    gap[readings.excitation == 0] -= np.median(readings.value[readings.excitation == 0])
    assert np.abs(gap).max() < 2e-3 * theirs.std()


@pytest.mark.skipif(solver_named().name != "mumps", reason="MUMPS is not installed")
def test_mumps_and_scipy_agree():
    one, other = (predicted(everything(), OWN_TENSOR, 300, name) for name in ("mumps", "scipy"))
    assert np.allclose(one, other, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("dim", "structure"), [(2, "full"), (3, "full"), (2, "isotropic"), (3, "diagonal")]
)
def test_gradients_and_hessian_actions_by_taylor_remainders(dim, structure):
    rng = np.random.default_rng(2)
    known = [{"at": [0.5] * dim, "a11": 2, "a12": 0.1}]
    data = everything(dim, gradient=rng.normal(size=(25, 3, dim)), known=known)
    forward, log_tensor = Forward(data, 60), LogTensor(dim, structure, bounds=(-1.0, 1.0))
    model, values = Model(forward, log_tensor, np.zeros(log_tensor.size)), forward.data.value
    shapes = ((len(forward.mesh.vertices), log_tensor.size), forward.nuisance.size)
    at, along = ([0.2 * rng.normal(size=shape) for shape in shapes] for _ in range(2))
    slope = model.linearise(*at)
    exact = slope.value  # with these data, Gauss-Newton's Hessian is the true one

    def misfit(step, data):
        point = [a + step * b for a, b in zip(at, along)]
        moved = model.linearise(*point)
        residuals = moved.value - data
        gradient = moved.vjp(residuals)
        return np.sum(residuals**2) / 2, np.concatenate([g.ravel() for g in gradient])

    misfit(1, values)  # a linearisation outlives later solves
    change = slope.jvp(*along)
    action = np.concatenate([part.ravel() for part in slope.vjp(change)])
    jacobian, nuisance = (sketch := MeshSketch(forward)).jacobian(slope)
    assert np.allclose(
        (np.tensordot(along[0], jacobian, 2) + along[1] @ nuisance)[sketch.row], change
    )
    (value, gradient), flat = misfit(0, values), np.concatenate([a.ravel() for a in along])
    first = [abs(misfit(h, values)[0] - value - h * gradient @ flat) for h in (1e-2, 1e-3)]
    second = [np.linalg.norm(misfit(h, exact)[1] - h * action) for h in (1e-2, 1e-3)]
    for remainders in (first, second):
        assert np.log10(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.1)


def test_a_sketch_of_many_readings_is_the_mean_of_their_rows():
    data = get_problem("dirichlet-2d-poly:interior=600,boundary=200").sample(
        0, 0, ["boundary-tensor"]
    )
    forward = Forward(data, 100)
    model, sketch = Model(forward, LogTensor(2, "full"), np.zeros(3)), MeshSketch(forward)
    at, along = 0.2 * np.random.default_rng(0).normal(size=(2, len(forward.mesh.vertices), 3))
    slope = model.linearise(at, np.zeros(forward.nuisance.size))
    change = slope.jvp(along, np.zeros(forward.nuisance.size))
    means = sketch.sums(change) / sketch.sums(np.ones(len(change)))
    assert not sketch.is_exact and np.allclose(
        np.tensordot(along, sketch.jacobian(slope)[0], 2), means
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_the_tensor_is_the_matrix_exponential(dim):
    log_tensor = LogTensor(dim, "full")
    coordinates = np.random.default_rng(0).normal(size=(20, log_tensor.size))
    logarithms = np.tensordot(coordinates, log_tensor.basis, 1)
    assert np.allclose(log_tensor.tensors(coordinates, None), expm(logarithms))
    assert np.allclose(log_tensor.coordinates(logarithms), coordinates)


@pytest.mark.parametrize("measured", ["gradient", "potential"])
def test_the_errors_of_noisy_fluxes_enter_linearly(measured):
    name = f"neumann-2d-poly:interior=60,boundary=200,boundary_noise=0.1,measured={measured}"
    data, rng = get_problem(name).sample(), np.random.default_rng(0)
    forward = Forward(data, 60)
    model, flat = (
        Model(forward, LogTensor(2, "full"), np.zeros(3)),
        np.zeros((len(forward.mesh.vertices), 3)),
    )
    along, weights = rng.normal(size=forward.nuisance.size), rng.normal(size=len(forward.data))
    moved, slope = (model.linearise(flat, size * along) for size in (1, 0))
    change = moved.value - slope.value
    assert forward.nuisance.size > 4 * 5 and np.allclose(slope.jvp(flat, along), change)
    assert slope.vjp(weights)[1] @ along == pytest.approx(weights @ change)
    assert np.allclose(
        (along @ (sketch := MeshSketch(forward)).jacobian(slope)[1])[sketch.row], change
    )
    first = forward.latest.nuisance_columns(0)[1] @ along[forward.nuisance.parts[0].place]
    assert np.allclose(first, change[forward.readings.excitation == 0])
