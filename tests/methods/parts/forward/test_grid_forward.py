"""The grid's elements and receivers, against closed forms and other assemblers."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import skfem
from scipy.integrate import dblquad

from anisobench.methods.parts import (
    Fields,
    Forward,
    Receiver,
    check_derivatives,
    grid_forward,
    map_for,
)
from anisobench.methods.parts.forward.grid.biot_savart import BiotSavart
from anisobench.methods.parts.forward.grid.level import Level
from anisobench.methods.parts.forward.grid.stencil import Stencil
from anisobench.problems.geometry.grid import Grid
from anisobench.problems.simulation.images import read
from anisobench.problems.survey.receivers import MU_0, USUAL, Screen
from anisobench.problems.tensors import pack
from support import blank_image

TENSOR = np.array([[2.0, 0.4, -0.3], [0.4, 1.0, 0.2], [-0.3, 0.2, 1.5]])
SLOPE = np.array([1.0, -2.0, 0.5])


def held(formula):
    return [{"conditions": [{"on": "all", "potential": formula}]}]


def on_grid(data, tensor):
    forward = grid_forward(data)
    return forward.predict(tensor(forward.points))


def on_mesh(data, tensor, vertices=200):
    forward = Forward(data, vertices)
    return forward.predict(tensor(forward.points))


def constant(tensor):
    return lambda points: np.tile(tensor, (len(points), 1, 1))


def test_the_stencil_is_scikit_fems_on_skewed_voxels():
    edges = np.array([[0.5, 0.1, 0], [0, -0.3, 0.05], [0.1, 0, 0.4]])
    stencil = Stencil(grid := Grid(np.zeros(3), edges, (3, 2, 4)))
    sizes = np.random.default_rng(0).uniform(1, 3, grid.shape)
    mesh = skfem.MeshHex.init_tensor(*(np.arange(n + 1.0) for n in grid.shape))
    order = np.argsort(np.ravel_multi_index(mesh.p.astype(int), stencil.shape))
    own = sizes[*mesh.p[:, mesh.t].mean(axis=1).astype(int)]
    theirs = skfem.BilinearForm(
        lambda u, v, _: own[:, None] * np.einsum("a...,ab,b...", u.grad, TENSOR, v.grad)
    ).assemble(skfem.Basis(skfem.MeshHex(edges @ mesh.p, mesh.t), skfem.ElementHex1()))
    ours = stencil.matrix(stencil.padded(np.multiply.outer(pack(TENSOR), sizes)))
    assert ours.toarray() == pytest.approx(theirs.toarray()[np.ix_(order, order)], abs=1e-5)


@pytest.mark.parametrize("predict", [on_grid, on_mesh])
@pytest.mark.parametrize("dim", [2, 3])
def test_each_local_receiver_reads_its_closed_form(predict, dim):
    tensor, slope = TENSOR[:dim, :dim], SLOPE[:dim]
    current = -tensor @ slope
    expected = dict(zip(("jx", "jy", "jz"), current)) | {"dudy": slope[1]}
    expected |= {"j": np.linalg.norm(current), "power": slope @ tensor @ slope}
    formula = "300 + x - 2*y" + " + z/2" * (dim == 3)
    data = blank_image(dim, 4, list(expected), excitation=held(formula))
    predicted = predict(data, constant(tensor)).reshape(len(expected), -1)
    assert predicted == pytest.approx(np.outer([*expected.values()], np.ones(4**dim)), rel=2e-3)


def test_a_voxel_reads_the_mean_and_not_the_value_at_its_centre():
    data = blank_image(2, 4, ["power"], excitation=held("x*y"))
    at_centres, unit = (data.measurements.points**2).sum(axis=1), constant(np.eye(2))
    means = at_centres + 2 * 0.25**2 / 12
    assert on_mesh(data, unit) == pytest.approx(means, abs=1e-9)
    level = Level(grid_forward(data), map_for(data))
    none = level.uniform(np.zeros(3))
    corrected = level.corrected(none, level.linearise(none), True)
    assert corrected.value == pytest.approx(means, abs=1e-4)


def bar_field(point, sides):
    """That of a unit current density along x in a box, with the integral along x in closed form."""
    x, y, z = point

    def line(height, across):
        square = (y - across) ** 2 + (z - height) ** 2
        ends = [end / np.sqrt(square + end**2) for end in (x, sides[0] - x)]
        return (y - across) / square * sum(ends)

    parts = [(a, b, c, d) for a, b in ((0, y), (y, sides[1])) for c, d in ((0, z), (z, sides[2]))]
    return MU_0 / (4 * np.pi) * sum(dblquad(line, *part, epsrel=1e-5)[0] for part in parts)


def test_bz_of_a_bar_is_the_integral_of_biot_and_savart():
    ends = [{"on": "xmin", "current": 2.0}, {"on": "xmax", "current": -2.0}]
    data = blank_image(3, 12, ["bz"], excitation=[{"conditions": ends}])
    readings, rows = data.measurements, [155, 700, 1301]
    expected = [2 * bar_field(point, [1, 1, 1]) for point in readings.points[rows]]
    assert on_grid(data, constant(np.eye(3)))[rows] == pytest.approx(expected, rel=0.01)

    def solved(at):
        return -2 * at[:, :1], np.tile([[-2.0, 0, 0]], (len(at), 1, 1))

    simulated = read(data.experiment.setup, constant(np.eye(3)), solved, readings)
    assert simulated[rows] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("thickness", [0.02, 1e4])
def test_bz_in_a_sheet_is_the_mean_over_a_slab(thickness):
    current = np.random.default_rng(0).normal(size=(2, 6, 5)).astype("f4")
    sheet = BiotSavart(Grid(np.zeros(2), np.diag([0.01, 0.01]), (6, 5)), thickness).field(current)
    if thickness > 1:  # Ampere's law for a line current
        spot = np.zeros_like(current)
        spot[0, 0, 0] = 1
        magnet = BiotSavart(Grid(np.zeros(2), np.diag([0.01, 0.01]), (6, 5)), thickness)
        assert magnet.field(spot)[0, 4] == pytest.approx(MU_0 * 1e-4 / (2 * np.pi * 0.04), 1e-3)
    else:
        slab = BiotSavart(Grid(np.zeros(3), 0.01 * np.eye(3), (6, 5, 2)))
        layers = slab.field(np.repeat(current[..., None], 2, axis=3))
        assert np.abs(sheet - layers.mean(axis=2)).max() < 0.01 * np.abs(sheet).max()


def varying(points):
    return np.exp(np.sin(3 * points[:, 0]) * points[:, 1])[:, None, None] * TENSOR[:2, :2]


def test_the_grids_error_falls_with_the_square_of_its_spacing():
    def error(count):
        data = blank_image(2, count, ["jx"], excitation=held("x*y + x"))
        return np.std(on_grid(data, varying) - on_mesh(data, varying, 1500))

    assert 3.2 < error(8) / error(16) < 4.8


@pytest.mark.parametrize(
    "excitation",
    [
        {"f": "1 + x", "conditions": [{"on": "all", "transfer": 3, "ambient": 20}]},
        {"conditions": [{"on": "xmin", "potential": 1}, {"on": "ymax", "flux": "x"}]},
        {
            "conditions": [
                {"on": "xmin", "current": 1, "equipotential": True},
                {"on": {"centre": [1, 0.5], "radius": 0.25}, "current": -1},
            ]
        },
        {"wells": [{"at": [0.3, 0.4], "rate": 1, "radius": 0.2}], "f": "-1"},
    ],
)
def test_every_drive_acts_as_it_does_on_a_mesh(excitation):
    data = blank_image(2, 32, ["jx", "jy"], excitation=[excitation])
    expected = on_mesh(data, varying, 1000)
    assert np.median(np.abs(on_grid(data, varying) - expected)) < 4e-3 * expected.std()


def test_a_round_body_carries_its_whole_current():
    poles = [{"on": {"centre": [x, 0.5], "radius": 0.1}, "current": 1 - 2 * x} for x in (0, 1)]
    keys = {"domain": {"centre": [0.5, 0.5], "radius": 0.5}, "excitation": [{"conditions": poles}]}
    data = blank_image(2, 40, ["jx"], **keys)
    across = np.isclose(data.measurements.points[:, 0], 20.5 / 40)
    assert on_grid(data, varying)[across].sum() / 40 == pytest.approx(1, rel=2e-3)


@pytest.mark.parametrize("names", [["jx", "power", "u"], ["j", "dudy"], ["bz"]])
def test_the_derivatives_are_those_of_the_prediction(names):
    ends = [{"on": "xmin", "current": 2.0}, {"on": "ymax", "current": -2.0}]
    known = [{"at": [0.3, 0.4, 0.6], "a11": 1, "a12": 0}]
    data = blank_image(3, 5, names, excitation=[{"conditions": ends}], known=known)
    level = Level(grid_forward(data), map_for(data))
    rng = np.random.default_rng(0)
    at, change = (0.3 * rng.normal(size=(2, 6, 5, 5, 5))).astype("f4")
    sizes = np.abs(level.linearise(at).value) + np.abs(level.linearise(at).value)[:-2].mean()
    slope, weights = level.jacobian(at, level.linearise(at)), rng.normal(size=len(sizes)) / sizes
    level.linearise(change)  # the derivative outlives later solves
    exact = slope.jvp(change)
    assert np.vdot(slope.vjp(weights), change) == pytest.approx(weights @ exact, rel=5e-3)
    differences = (
        level.linearise(at + 0.05 * change).value - level.linearise(at - 0.05 * change).value
    ) / 0.1
    for rows in np.split(np.arange(len(exact)), 125 * np.arange(1, len(names) + 1)):
        gap = (differences - exact)[rows]
        assert np.std(gap) < 0.01 * np.std(exact[rows])


def test_the_mesh_has_the_derivatives_of_these_receivers_too():
    data = blank_image(2, 4, ["jy", "j", "power"], excitation=held("x + y^2"))
    values = on_mesh(data, varying)
    data = replace(data, measurements=replace(data.measurements, value=values))
    check_derivatives(Forward(data, 100))


@dataclass(frozen=True)
class Mixed(Receiver):
    """A plugin's reading of all three fields, as a mean over two places."""

    quantity, uses = "mixed", ("potential", "gradient", "tensor")

    def value(self, at):
        return at.potential * at.gradient[:, 0] * at.tensor[:, 0, 1]

    def slopes(self, at):
        u, g, a = at.potential, at.gradient[:, 0], at.tensor[:, 0, 1]
        return Fields(g * a, np.outer(u * a, [1, 0]), np.multiply.outer(u * g, [[0, 1], [0, 0]]))

    def footprint(self, dim):
        return np.array([[-0.1, 0], [0.1, 0.05]]), np.array([0.25, 0.75])


def read_by(receiver, formula):
    data = blank_image(2, 24, ["u"], excitation=held(formula))
    readings = data.measurements
    readings = readings.take((np.abs(readings.points - 0.5) < 0.3).all(axis=1))
    component = np.full(len(readings), len(USUAL) - 1)
    readings = replace(readings, receivers=(*USUAL, receiver), component=component)
    return replace(data, measurements=readings)


@pytest.mark.parametrize("predict", [on_grid, on_mesh])
def test_a_plugins_receiver_reads_its_closed_form_on_both_discretisations(predict):
    data = read_by(Mixed(), "5 + 2*x - y")
    x, y = data.measurements.points.T
    expected = (5 + 2 * (x + 0.05) - (y + 0.0375)) * 2 * TENSOR[0, 1]
    assert predict(data, constant(TENSOR[:2, :2])) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("predict", [on_grid, on_mesh])
def test_a_screen_reads_the_mean_along_its_length(predict):
    data = read_by(Screen(0.36), "y^2 - x^2")
    x, y = data.measurements.points.T
    expected = y**2 + 0.36**2 / 12 - x**2
    assert predict(data, constant(np.eye(2))) == pytest.approx(expected, abs=3e-4)


def test_the_grid_has_the_derivatives_of_a_plugins_receiver():
    forward, rng = grid_forward(read_by(Mixed(), "1 + x*y + x")), np.random.default_rng(0)
    tensors = varying(forward.points)
    change = np.multiply.outer(np.cos(4 * forward.points.sum(axis=1)), [[0.3, 0.2], [0.2, -0.1]])
    at = forward.linearise(tensors)
    ahead, behind = (forward.predict(tensors + h * change) for h in (0.05, -0.05))
    exact, weights = at.jvp(change), rng.random(len(at.value))
    assert np.std((ahead - behind) / 0.1 - exact) < 5e-3 * np.std(exact)
    assert np.vdot(at.vjp(weights)[0], change) == pytest.approx(weights @ exact, rel=2e-3)
