"""No confident wrong answer: slips are named, and error bars hold what the readings cannot tell."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from anisobench.methods import Context, get_method, solve
from anisobench.methods.parts.inversion.goodness_of_fit import goodness_of_fit
from anisobench.methods.parts.stages.redundancy import condensed
from anisobench.problems import from_experiment, get_problem, read_experiment
from anisobench.problems.catalogue.ktc import similarity
from anisobench.problems.files.experiment.benchmark import experiment_problem
from anisobench.problems.scoring import Scorer
from anisobench.problems.survey.readings import Readings, joined
from anisobench.problems.tensors import unpack
from support import SHARED, anisobench, needs_shared, simulated, with_values

SENSORS = np.random.default_rng(0).uniform([0.25, 0.05], [1.15, 0.95], (25, 2))
KEYS = {
    "structure": "isotropic",
    "domain": {"lower": [0.2, 0], "upper": [1.2, 1]},
    "condition": [{"on": "xmax", "potential": 0}],
    "excitation": [
        {"wells": [{"at": at, "rate": -1}]} for at in ([0.4, 0.2], [0.9, 0.3], [0.5, 0.8])
    ],
}


def two(at):
    return 2 * np.eye(2) + 0 * at[:, :, None]


def values_under(sensors=SENSORS, **keys):
    problem = simulated(two, KEYS | keys, sensors)[0]
    return replace(problem, vertices=400).sample(0.002, 0).readings()


def told(readings, **keys):
    grid = readings.on_grid(3)[0]
    return from_experiment(points=readings.sensors, potential=grid, **KEYS | keys)


@pytest.mark.parametrize(
    ("real", "words"),
    [
        ({"leakage": {"transfer": 8, "ambient": 0}}, r"transfer = (7\.9|8)"),
        ({"domain": KEYS["domain"] | {"section": "axisymmetric"}}, "axisymmetric"),
        pytest.param(
            {"domain": KEYS["domain"] | {"section": "profile"}}, "profile", marks=pytest.mark.slow
        ),
        (lambda r: replace(r, value=r.value + 273.15), r"offset of 273\.[12]"),
        (lambda r: replace(r, value=-r.value), "A drawdown is a negative"),
        (lambda r: replace(r, sensors=r.sensors * [1, -1] + [0, 1]), "y runs the other way"),
    ],
)
def test_a_slip_is_named_with_its_value(real, words):
    readings = real(values_under()) if callable(real) else values_under(**real)
    solution = solve(told(readings), vertices=200, steps=6)
    assert pd.Series(solution.warnings).str.count(words).any()


def test_a_sound_set_up_is_not_warned_of_and_unknown_leakage_is_fitted():
    assert solve(told(values_under()), vertices=200).warnings == ()
    leaky = values_under(leakage={"transfer": 8, "ambient": 0})
    solution = solve(
        told(leaky, uniform=True, leakage={"transfer": "unknown", "ambient": 0}), vertices=200
    )
    found, error = (solution.details[f"leakage_transfer{end}"] for end in ("", "_deviation"))
    assert abs(found - 8) < 3 * error < 0.4 and any(
        "transfer of the leakage" in n for n in solution.notes
    )


def test_no_error_bars_without_a_reading_to_spare():
    keys = KEYS | {"structure": "full", "uniform": True, "excitation": KEYS["excitation"][:1]}
    data = simulated(two, keys, SENSORS[:3])[1]
    solution = solve(data, vertices=200)
    assert solution.std is None and any("State the deviation" in w for w in solution.warnings)
    assert not any("+-" in note for note in solution.notes)
    stated = replace(data.readings(), deviation=np.full(3, 1e-3))
    assert solve(replace(data, measurements=stated), vertices=200).std is not None


def test_repeats_do_not_average_a_fixed_error_away():
    data, rng = told(values_under(), uniform=True), np.random.default_rng(0)
    once = with_values(
        data, data.readings().value + rng.normal(0, 0.02, 25)[data.readings().sensor]
    )
    often = joined([once.readings()] * 30)
    often = replace(
        often, value=often.value + rng.normal(0, 1e-3, len(often))
    ).with_distinct_sensors()
    single, repeated = (
        get_method("adjoint", vertices=200).solve(own, Context())
        for own in (once, replace(data, measurements=often))
    )
    at = SENSORS[:1]
    assert repeated.std(at) == pytest.approx(single.std(at), rel=0.3)
    assert abs(repeated.tensor(at)[0, 0, 0] - 2) < 3 * repeated.std(at)[0, 0, 0]


def test_the_meshs_error_is_taken_out():
    def bedded(at):
        return np.diag([1, 0.002]) + 0 * at[:, :, None]

    wells = [{"wells": [{"at": [5, 0.1], "rate": 1}]}]
    keys = {
        "structure": "diagonal",
        "uniform": True,
        "domain": {"lower": [0, 0], "upper": [10, 0.5]},
    }
    keys |= {"condition": [{"on": "xmin", "potential": 0}], "excitation": wells}
    sensors = [[5 + x, y] for x in (0.3, 0.8, 2) for y in (0.05, 0.12, 0.2, 0.4)]
    data = replace(simulated(bedded, keys, sensors)[0], vertices=8000).sample(1e-3, 0)
    result = get_method("adjoint", vertices=100).solve(data, Context())
    errors = (result.tensor(SENSORS[:1]) - bedded(SENSORS[:1]))[0].diagonal()
    assert (
        np.abs(errors) < np.minimum(3 * result.std(SENSORS[:1])[0].diagonal(), [0.05, 1e-4])
    ).all()


def test_a_strong_anisotropy_is_found_from_four_readings(here):
    (here / "c.dat").write_text(
        "4\n# x y\n0 0\n2 0\n2 1\n0 1\n2\n# a b m n r err\n1 2 4 3 1 .005\n1 4 2 3 1 .005\n"
    )
    keys = {"structure": "diagonal", "uniform": True, "domain": {"lower": [0, 0], "upper": [2, 1]}}
    keys["readings"] = {"file": "c.dat"}
    truth = np.diag([30.0, 1.0])
    problem = experiment_problem(keys, lambda at: truth + 0 * at[:, :, None], vertices=1500)
    data = with_values(from_experiment(**keys), problem.exact_readings)
    data = replace(
        data, measurements=replace(data.readings(), deviation=0.005 * problem.exact_readings)
    )
    assert np.allclose(solve(data, vertices=300).tensor(SENSORS[:1])[0], truth, rtol=0.02)


def tank_data(noise):
    """A simulated tank whose channels have gains of their own, with the water as its baseline."""
    problem = replace(get_problem("tank", instance=1, electrodes=12), vertices=900)
    water = replace(problem, tensor=lambda at: two(at) / 2)
    data = problem.sample(noise, 0)
    gains = 1 + 0.03 * np.random.default_rng(1).normal(size=12)[data.readings().sensor]
    readings = replace(
        data.readings(), value=gains * data.readings().value, baseline=gains * water.exact_readings
    )
    return problem, replace(data, measurements=readings)


@pytest.mark.slow
def test_a_baseline_cancels_the_channels_gains_and_inclusions_are_segmented():
    problem, data = tank_data(2e-4)
    solution = solve(data, vertices=600)
    points = Scorer.of(problem, coarse=True).points
    assert np.mean(solution.material(points) == problem.classes(points)) > 0.93
    assert np.median(solution.ratio(points)) == pytest.approx(1, abs=0.05)


def test_inclusions_that_are_cut_short_do_not_claim_to_have_converged():
    result = get_method("adjoint", vertices=200, steps=1).solve(tank_data(2e-4)[1], Context())
    assert result.stop_reason == "took its steps without converging"


@pytest.mark.parametrize("method", ["adjoint", "hybrid"])
@pytest.mark.slow
def test_a_solve_that_is_cut_short_warns(method):
    data = get_problem("aquifer-2d", instance=1).sample(0.001, 0)
    solution = solve(data, method, vertices=200, steps=1)
    assert any("before it converged" in warning for warning in solution.warnings)


def test_redundant_injections_tell_how_the_noise_is_correlated():
    rng, ring = np.random.default_rng(0), np.array([[np.cos(t), np.sin(t)] for t in np.arange(6)])
    currents = rng.normal(size=(200, 6))
    currents -= currents.mean(axis=1, keepdims=True)
    root = np.eye(6) + 2 * np.ones((6, 6))
    exact = currents @ rng.normal(size=(6, 6))
    data = from_experiment(
        domain={"centre": [0, 0], "radius": 1},
        electrodes={"at": ring, "width": 0.1},
        excitation=[
            {"wells": [{"at": at, "rate": r} for at, r in zip(ring, own)]} for own in currents
        ],
        points=ring,
        reference=np.roll(ring, 1, axis=0),
        potential=(exact + 0.01 * rng.normal(size=exact.shape) @ root).T,
    )
    merged = condensed(data)
    assert merged.data.excitations == 5 and len(merged.data.measurements) == 30
    readings, truth = data.readings(), exact.T.ravel()
    errors = merged.data.measurements.value - np.linalg.lstsq(merged.expansion.toarray(), truth)[0]
    scores = merged.whitening @ errors / merged.data.measurements.deviation
    assert 0.5 < scores.std() < 1.4 and np.allclose(readings.value, truth, atol=0.3)
    block = merged.whitening.toarray()[:6, :6]
    assert (
        np.linalg.norm(block @ np.ones(6))
        < 0.25 * np.linalg.norm(block @ (np.arange(6) - 2.5)) / 1.7
    )


def test_the_challenges_score_equals_a_plain_convolution():
    from scipy.ndimage import gaussian_filter

    truth, found = np.zeros((2, 256, 256))
    truth[40:90, 50:120], truth[150:200, 90:130], found[50:95, 50:110] = 1, -1, 1

    def mean(picture):
        blurred = [
            gaussian_filter(p, 80, mode="constant", truncate=2) for p in (picture, 1 + 0 * picture)
        ]
        return blurred[0] / blurred[1]

    scores = []
    for x, y in ((1.0 * (truth == k), 1.0 * (found == k)) for k in (1, -1)):
        mx, my = mean(x), mean(y)
        spreads, shared = mean(x * x) - mx**2 + mean(y * y) - my**2, mean(x * y) - mx * my
        scores.append(
            (2 * mx * my + 1e-4) * (2 * shared + 9e-4) / (mx**2 + my**2 + 1e-4) / (spreads + 9e-4)
        )
    assert similarity(truth, found) == pytest.approx(np.mean(scores)) and similarity(
        truth, truth
    ) == pytest.approx(1)


def test_the_challenge_is_skipped_without_its_folder(here):
    status, said = anisobench("run", "ktc2023", "--dry-run")
    assert status == 0 and "21" in said


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target", "warning"),
    [
        ("tight-zone/experiment", 0.07, None),
        ("logger/experiment", 0.05, "only 2 independent"),
        ("kelvin/experiment", None, "offset of 273"),
        ("face-loss/experiment", None, "leakage"),
        ("face-loss/stated", 0.03, None),
        ("tube/experiment", None, "axisymmetric"),
        ("tube/stated", 0.03, None),
        ("leaky/stated", 0.02, None),
        ("tank/experiment", None, "no points"),
        ("tank/stated", 0.01, None),
        ("crystal/experiment", 0.01, None),
        ("column/experiment", 0.02, None),
        ("river/experiment", 0.13, None),
        ("river/stated", 0.13, None),
        ("map-outline/experiment", 0.035, None),
        ("crosshole/stated", 0.05, None),
    ],
)
def test_the_shared_samples(name, target, warning):
    file = SHARED / "samples" / f"{name}.toml"
    solution, truth = solve(data := read_experiment(file)), pd.read_csv(file.with_name("truth.csv"))
    points, tensors = truth.to_numpy()[:, : data.dim], unpack(truth.to_numpy()[:, data.dim :])
    assert target is None or np.linalg.norm(
        solution.tensor(points) - tensors
    ) < target * np.linalg.norm(tensors)
    assert any(warning in text for text in solution.warnings) if warning else not solution.warnings
    assert "The data support this anisotropy." not in solution.notes


def test_a_conductivity_that_depends_on_the_potential_is_named_with_its_rate():
    readings = values_under()
    rate = 0.3 / np.abs(readings.value).max()
    drawn_down = (np.sqrt(1 + 2 * rate * readings.value) - 1) / rate
    solution = solve(told(replace(readings, value=drawn_down)), vertices=200, steps=6)
    (warning,) = [text for text in solution.warnings if "depends on the potential" in text]
    assert float(warning.partition("changes by ")[2].partition("%")[0]) == pytest.approx(
        100 * rate, rel=0.1
    )


@pytest.mark.parametrize(("size", "wave", "fits"), [(1, 0, True), (2, 0, False), (1, 1.2, False)])
def test_the_fit_fails_on_residuals_that_are_too_large_or_correlated(size, wave, fits):
    points = np.random.default_rng(0).random((400, 2))
    readings = Readings.of_grid(points, np.zeros((400, 1)), np.full((400, 1, 2), np.nan))
    readings = replace(readings, deviation=np.ones(400))
    none = np.zeros(400)
    for seed in range(30):
        noise = np.random.default_rng(seed).normal(size=400)
        residuals = size * noise + wave * np.sin(5 * points[:, 0])
        found = goodness_of_fit(readings, residuals, none, none + residuals.std(), none)
        assert found.fits == fits and (found.widening > 1.5) == (wave > 0)


def test_the_error_bars_of_a_thin_plate_reach_a_face_that_stays_cooled():
    def plate(**heater):
        return {
            "structure": "isotropic",
            "uniform": True,
            "domain": {"lower": [0, 0], "upper": [1, 0.1]},
            "condition": [{"on": "all", "transfer": 1, "ambient": 0}],
            "excitation": [
                {"conditions": [{"on": {"centre": [0.3, 0.1], "radius": 0.02}, **heater}]}
            ],
        }

    sensors = [[x, 0] for x in np.linspace(0.05, 0.95, 12)]
    cooled = experiment_problem(plate(transfer=1, ambient=25), two, np.array(sensors), vertices=800)
    data = from_experiment(
        points=sensors, potential=cooled.exact_readings[:, None], **plate(current=1)
    )
    result = get_method("adjoint", vertices=300, noise=1e-3).solve(data, Context())
    at = np.array([[0.5, 0.05]])
    assert 0.02 < abs(result.tensor(at)[0, 0, 0] - 2) < 1.96 * result.std(at)[0, 0, 0]


def test_repeated_injections_are_condensed_alike_however_they_are_numbered():
    rng, ring = np.random.default_rng(0), np.array([[np.cos(t), np.sin(t)] for t in np.arange(6)])
    pairs = [(a, b) for a in range(6) for b in range(a)]

    def tank(pairs, values):
        wells = [[{"at": ring[a], "rate": 1}, {"at": ring[b], "rate": -1}] for a, b in pairs]
        return from_experiment(
            domain={"centre": [0, 0], "radius": 1},
            electrodes={"at": ring, "width": 0.1},
            excitation=[{"wells": own} for own in wells],
            points=ring,
            reference=np.roll(ring, 1, axis=0),
            potential=values,
        )

    values = rng.normal(size=(6, 17))
    apart = tank([*pairs, *pairs[:2]], values)
    readings = apart.readings()
    joined_up = replace(readings, excitation=readings.excitation % 15)
    joined_up = joined_up.take(np.lexsort((rng.random(102), readings.excitation >= 15)))
    one = condensed(apart)
    other = condensed(replace(tank(pairs, values[:, :15]), measurements=joined_up))
    assert other.data.measurements.value == pytest.approx(one.data.measurements.value)
    assert other.whitening.toarray() == pytest.approx(one.whitening.toarray())


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("chest-tank/experiment", None),
        ("two-layer-line/unified", None),
        ("thin-plate/top-sensors", None),
        ("radiating-plate/experiment", "the model does not fit"),
        ("channel-gains/experiment", "does not fit the baseline"),
        ("warming/experiment", "depends on the potential"),
        ("water-table/experiment", "depends on the potential"),
    ],
)
def test_the_shared_samples_are_covered_or_warned_of(name, warning):
    file = SHARED / "samples" / f"{name}.toml"
    solution, truth = solve(data := read_experiment(file)), pd.read_csv(file.with_name("truth.csv"))
    points, tensors = truth.to_numpy()[:, : data.dim], unpack(truth.to_numpy()[:, data.dim :])
    is_covered = np.abs(solution.tensor(points) - tensors) <= 1.96 * solution.std(points)
    if warning:
        assert any(warning in text for text in solution.warnings)
    else:
        assert is_covered[tensors != 0].mean() > 0.8 and not solution.warnings
    assert "The data support this anisotropy." not in solution.notes
