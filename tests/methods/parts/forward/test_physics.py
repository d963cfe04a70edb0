"""Leakage, sections, far boundaries, lines and contacts: closed forms, and a second assembler."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.special import k0

from anisobench.methods.parts import Forward, check_derivatives, map_for
from anisobench.methods.parts.inversion.dense.model import Model
from anisobench.methods.parts.inversion.dense.sketch import MeshSketch
from anisobench.problems import InputError, from_experiment
from anisobench.problems.simulation.experiment_problem import simulate
from anisobench.problems.survey.boundary import fitted_mesh
from support import OWN_TENSOR

SQUARE = {"lower": [0, 0], "upper": [1, 1]}
INSIDE = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
WELL = [{"wells": [{"at": [0, 0], "rate": 1}]}]
RING = np.array([[np.cos(t), np.sin(t)] for t in np.arange(8) * np.pi / 4]).round(12)
ENDS = [{"on": "xmin", "potential": 0}, {"on": "xmax", "potential": 1}]
LINE = np.c_[np.arange(1.0, 9), np.zeros(8)]
PROFILE = {"section": "profile", "ground": True}


def blank(points, **keys):
    count = len(keys.get("excitation", [0]))
    return from_experiment(points=points, potential=np.ones((len(points), count)), **keys)


def gap(exact, tensor, points, vertices=900, **keys):
    """The largest relative error. ``tensor`` is a matrix or a field."""
    forward = Forward(data := blank(points, **keys), vertices)
    tensors = tensor(forward.points) if callable(tensor) else tensor + 0 * forward.points[..., None]
    return np.abs(forward.predict(tensors) / exact(data.readings().points) - 1).max()


def radius(points):
    return np.linalg.norm(points, axis=1)


def test_a_leaky_aquifer_without_end_follows_de_glee():
    keys = {
        "domain": {"centre": [0, 0], "radius": 2, "thickness": 0.5},
        "condition": [{"on": "all", "potential": "far"}],
        "leakage": {"transfer": 0.375, "ambient": 0.1},
    }

    def exact(at):
        return 0.1 + k0(radius(at) / 2) / (2 * np.pi * 1.5)

    assert gap(exact, 3 * np.eye(2), INSIDE, excitation=WELL, **keys) < 2e-3


def test_a_tube_has_a_logarithmic_profile():
    domain = {"lower": [1, 0], "upper": [2, 1], "section": "axisymmetric"}
    conditions = [{"on": "xmax", "potential": 0}, {"on": "xmin", "current": 2 * np.pi}]
    keys = {"domain": domain, "condition": conditions}
    assert gap(lambda at: np.log(2 / at[:, 0]), np.eye(2), INSIDE + np.array([1, 0]), **keys) < 1e-4


def test_a_wedge_has_one_too():
    keys = {"domain": SQUARE | {"thickness": "1 + x"}, "condition": ENDS}
    assert gap(lambda at: np.log2(1 + at[:, 0]), np.eye(2), INSIDE, **keys) < 1e-4


def test_a_river_takes_its_transfer_for_a_unit_of_length():
    river = {"on": {"line": [[0.437, 0], [0.437, 1]]}, "transfer": 6, "ambient": 1}
    keys = {"domain": SQUARE | {"thickness": 2}, "condition": [ENDS[0], river]}
    level = 6 / (6 + 2 / 0.437)
    assert gap(lambda at: level * (at[:, 0] / 0.437).clip(max=1), np.eye(2), INSIDE, **keys) < 1e-6


@pytest.mark.parametrize("place", [{"line": [[1, 0], [1, 1]]}, {"lower": [1, 0], "upper": [1, 1]}])
def test_a_line_or_a_flat_box_names_a_side(place):
    keys = {"domain": SQUARE, "condition": [ENDS[0], {"on": place, "current": 1}]}
    assert gap(lambda at: at[:, 0], np.eye(2), INSIDE, 200, **keys) < 1e-9


def test_pieces_must_each_be_held():
    domain = SQUARE | {"cutouts": [{"lower": [0.04, -1], "upper": [0.06, 2]}]}
    assert gap(lambda at: 1 + 0 * at[:, 0], np.eye(2), INSIDE, domain=domain, condition=ENDS) < 1e-9
    with pytest.raises(InputError, match="2 pieces"):
        blank(INSIDE, domain=domain, condition=[ENDS[0], {"on": "xmax", "flux": 1}])


@pytest.mark.parametrize("dip", [None, 0, 0.5])
def test_a_half_space_in_profile_whether_isotropic_or_bedded(dip):
    normal = np.array([np.sin(dip or 0), np.cos(dip or 0), 0])
    whole = 2 * (np.eye(3) - 0.75 * np.outer(normal, normal) * (dip is not None))

    def exact(at):
        return 1 / (
            2 * np.pi * at[:, 0] * np.sqrt(np.linalg.det(whole) * np.linalg.inv(whole)[0, 0])
        )

    assert gap(exact, whole[:2, :2], LINE, domain=PROFILE, excitation=WELL) < 0.015


def test_two_layers_in_profile_follow_the_series_of_images():
    images, reflection = np.arange(1, 400), (1 - 4) / (1 + 4)

    def exact(at):
        series = (reflection**images / np.hypot(at[:, :1], 2 * 1.5 * images)).sum(axis=1)
        return (1 / at[:, 0] + 2 * series) / (2 * np.pi)

    def layers(at):
        return np.where(at[:, 1] > -1.5, 1.0, 4.0)[:, None, None] * np.eye(2)

    zone = [{"where": {"lower": [-99, -1.5], "upper": [99, 1]}}]
    assert gap(exact, layers, LINE, domain=PROFILE, excitation=WELL, zone=zone) < 0.01


@pytest.mark.slow
def test_a_half_space_in_3d():
    points = np.array([[2.0, 0, 0], [0, 3, 0], [-3, -2, 0], [4, 4, 0]])
    keys = {"domain": {"ground": True}, "excitation": [{"wells": [{"at": [0, 0, 0], "rate": 1}]}]}
    assert gap(lambda at: 1 / (2 * np.pi * radius(at)), np.eye(3), points, 300, **keys) < 0.03


def pairs(places, skips=(1, 2, 3)):
    return [
        {
            "wells": [
                {"at": places[k], "rate": 1},
                {"at": places[(k + skip) % len(places)], "rate": -1},
            ]
        }
        for skip in skips
        for k in range(len(places))
    ]


def tank(impedance):
    return {
        "domain": {"centre": [0, 0], "radius": 1, "thickness": 0.5},
        "electrodes": {"at": RING, "width": 0.4, "impedance": impedance},
        "excitation": pairs(RING),
        "reference": np.roll(RING, 1, axis=0),
    }


@pytest.mark.parametrize(
    ("points", "keys"),
    [
        (RING, tank(0.1)),
        (
            INSIDE,
            {
                "domain": SQUARE | {"thickness": "1 + y"},
                "condition": ENDS,
                "leakage": {"transfer": "1 + x", "ambient": "y"},
            },
        ),
        (
            INSIDE,
            {
                "domain": SQUARE,
                "condition": [
                    *ENDS,
                    {
                        "on": {"line": [[0.2, 0.2], [0.5, 0.9], [0.8, 0.6]]},
                        "transfer": 3,
                        "ambient": 2,
                    },
                ],
            },
        ),
        (
            INSIDE,
            {
                "domain": SQUARE | {"section": "axisymmetric"},
                "condition": ENDS[1:],
                "excitation": [{"f": 4}],
            },
        ),
    ],
)
def test_the_benchmarks_simulator_agrees(points, keys):
    forward = Forward(data := blank(points, **keys), 1200)
    setup = data.experiment.setup
    other = simulate(setup, fitted_mesh(setup, 0.05, points, 2), OWN_TENSOR, data.readings())
    assert np.abs(forward.predict(OWN_TENSOR(forward.points)) - other).max() < 5e-3 * np.ptp(other)


def test_many_pairs_take_one_solve_for_each_electrode_and_give_the_same():
    keys = {"domain": SQUARE, "condition": ENDS, "excitation": pairs(0.5 + 0.3 * RING)}
    mixed = Forward(data := blank(INSIDE, **keys), 200)
    survey = data.survey.changed(excitations=data.survey.setup.excitations[5:6])
    rows = data.readings().excitation == 5
    readings = replace(data.readings().take(rows), excitation=np.zeros(rows.sum(), int))
    alone = Forward(replace(data, survey=survey, measurements=readings), mesh=mixed.mesh)
    assert len(mixed.loadings) == 9
    assert np.allclose(
        *(f.predict(OWN_TENSOR(f.points))[r] for f, r in ((mixed, rows), (alone, ...)))
    )


@pytest.mark.parametrize(
    ("points", "keys"),
    [
        (RING, tank("unknown")),
        (LINE[:4] + 0.5 * np.array([1, 0]), {"domain": PROFILE, "excitation": pairs(LINE[:4])}),
        (
            INSIDE,
            {"domain": SQUARE, "condition": ENDS, "leakage": {"transfer": "unknown", "ambient": 3}},
        ),
    ],
)
def test_derivatives_and_the_jacobian(points, keys):
    forward, rng = Forward(data := blank(points, **keys), 100), np.random.default_rng(0)
    forward.nuisance.share(rng.normal(size=(len(forward.data), 2)))
    forward.whitening = sparse.csr_array(rng.normal(size=(len(forward.data),) * 2))
    assert max(check_derivatives(forward).values()) < 1e-5
    model = Model(forward, map_for(data), np.zeros(3))
    at, along = 0.2 * rng.normal(size=(2, len(forward.mesh.vertices), 3))
    constants, shift = 0.1 * rng.normal(size=(2, forward.nuisance.size))
    slope, sketch = model.linearise(at, constants), MeshSketch(forward)
    fields, rest = sketch.jacobian(slope)
    expected = slope.jvp(along, shift)
    assert np.allclose((np.tensordot(along, fields, 2) + shift @ rest)[sketch.row], expected)
    columns = rest[forward.nuisance.robin][:, sketch.row]
    assert np.allclose(forward.latest.robin_columns(), columns)


def test_a_heater_on_a_thin_plate_drives_only_its_own_face():
    heater = {"on": {"centre": [0.5, 0.02], "radius": 0.1}, "current": 1}
    domain = {"lower": [0, 0], "upper": [1, 0.02]}
    data = blank(INSIDE * [1, 0.02], domain=domain, condition=[ENDS[0], heater])
    mesh = data.mesh(300)
    assert np.allclose(mesh.facet_centres[data.survey.drives(mesh)[0].patches[1].facets, 1], 0.02)


def test_a_sheet_without_end_has_no_steady_state_under_a_net_source():
    with pytest.raises(InputError, match="never dies away"):
        blank(INSIDE, domain=SQUARE, condition=[{"on": "all", "potential": "far"}], excitation=WELL)
