"""The experiments and the published benchmarks. Instances from 1000 up are never run here."""

from dataclasses import replace

import numpy as np
import pytest

from anisobench.problems import get_problem, read_experiment
from anisobench.problems.catalogue import held_out, unseen
from anisobench.problems.scoring import Scorer
from support import anisobench

EXPERIMENTS = ["aquifer-2d", "sheet-2d", "slab-2d", "plate-2d"]
DENSE = [
    "random-stripes-2d",
    "random-fibres-2d",
    "random-fibres-3d",
    "random-layers-2d",
    "random-inclusions-2d",
]


@pytest.mark.parametrize(
    "name", [*EXPERIMENTS, *DENSE, *unseen.FAMILIES, *held_out.FAMILIES, "aquifer-3d", "darcy"]
)
def test_instances_repeat_differ_and_are_positive_definite(name):
    first, again, other = (get_problem(f"{name}:instance={i}") for i in (1, 1, 2))
    points = first.domain.grid(9 if first.domain.dim == 3 else 30)
    assert np.array_equal(first.tensor(points), again.tensor(points))
    assert not np.allclose(first.tensor(points), other.tensor(points), rtol=0.05, atol=0)
    assert np.linalg.eigvalsh(first.tensor(points)).min() > 0


def test_the_unseen_families_are_as_hard_as_their_names_say():
    def eigenvalues(name):
        problem = get_problem(name)
        return np.linalg.eigvalsh(problem.tensor(problem.domain.grid(81)))

    assert np.ptp(np.log10(eigenvalues("contrast-2d")[:, 0])) == pytest.approx(4, abs=0.05)
    assert np.ptp(eigenvalues("crystals-2d"), axis=0) == pytest.approx([0, 0], abs=1e-12)
    across, along = eigenvalues("cracks-2d").T
    assert across.min() < 0.05 and np.median(along) == pytest.approx(1)


@pytest.mark.parametrize("name", held_out.FAMILIES)
def test_no_held_out_family_is_isotropic(name):
    problem = get_problem(name)
    least, most = np.linalg.eigvalsh(problem.tensor(problem.domain.grid(40))).T
    assert np.quantile(most / least, 0.9) > 2.5


def test_more_sensors_keep_the_field_and_the_wells():
    few, many = (get_problem(f"aquifer-2d:sensors={count}") for count in (10, 30))
    points = few.domain.grid(5)
    assert np.array_equal(few.tensor(points), many.tensor(points))
    assert [well.at for well in few.planned.setup.wells] == [
        well.at for well in many.planned.setup.wells
    ]
    assert [len(problem.planned.readings) for problem in (few, many)] == [90, 270]


@pytest.mark.parametrize(
    "name", ["sheet-2d:sensors=30,excitations=2", "slab-2d:sensors=9,excitations=3"]
)
def test_an_exported_experiment_reads_back_with_its_values(here, name):
    assert anisobench("export", name, "--noise", 0.01, "-o", "copy.toml")[0] == 0
    given, read = get_problem(name).sample(0.01), read_experiment("copy.toml")
    assert read.structure == given.structure
    assert np.sort(read.readings().value) == pytest.approx(np.sort(given.readings().value))


def test_the_source_of_pinv_gives_its_stated_potential():
    readings = get_problem("pinv").sample(0.0).readings()
    exact = np.sin(np.pi * readings.sensors[readings.sensor]).prod(axis=1)
    assert readings.value == pytest.approx(exact, abs=1e-5)


def test_darcy_counts_the_pixels_on_the_wrong_side():
    problem = get_problem("darcy")
    assert problem.own_scores(lambda at: 0.7 * problem.tensor(at)) == {"misclassified": 0.0}
    swapped = problem.own_scores(lambda at: 15 * np.eye(2) - problem.tensor(at))
    assert swapped == {"misclassified": 1.0}


def test_the_log_error_counts_too_small_as_much_as_too_large():
    problem = get_problem("inclusions-2d")
    scorer = Scorer.of(problem, coarse=True)
    truth = problem.tensor(scorer.points)
    assert [scorer.log_error(q * truth) for q in (3, 1 / 3)] == pytest.approx([np.log(3)] * 2)
    assert np.isnan(scorer.log_error(-truth))


def test_darcy_by_differences_agrees_with_finite_elements_on_its_pixels():
    pixels = get_problem("darcy", scheme="differences", sensors=60)
    theirs = pixels.sample().measurements.value
    ours = replace(pixels, recorded=None, vertices=64**2).sample().measurements.value
    assert 1e-4 < np.linalg.norm(theirs - ours) / np.linalg.norm(ours) < 0.03
