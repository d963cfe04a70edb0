from itertools import pairwise

import numpy as np
import pytest

from anisobench.methods import solve
from anisobench.methods.gp import inversion, regression
from anisobench.methods.gp.inversion import DEGREES, DENSE_3D, capped_basis
from anisobench.problems import Box, InputError, get_problem
from anisobench.problems.scoring import Scorer
from support import ROOT, error_of, reconstruct


@pytest.mark.parametrize("last", [DEGREES[3][1], DENSE_3D])
def test_the_bases_nest_whatever_the_cap_on_the_degree(last):
    bases = [capped_basis(Box.unit(3), *DEGREES[3][0], 7)]
    bases += [capped_basis(Box.unit(3), *last, cap) for cap in (8, 9, 10, 12, None)]
    for coarser, finer in pairwise(bases):
        assert {*map(tuple, coarser.degrees)} <= {*map(tuple, finer.degrees)}
    assert bases[0].size < bases[1].size < bases[2].size


def scores(problem, result):
    scorer = Scorer.of(problem, coarse=True)
    return scorer.scores(result.tensor(scorer.points), result.std(scorer.points))


@pytest.mark.slow
def test_exact_boundary_values_do_not_narrow_the_error_bars_inside():
    problem = get_problem(ROOT / "scripts/unseen/ridge.toml")
    found = scores(problem, reconstruct(problem, "gp", 0.05))
    assert found["coverage"] > 0.85 and found["half_width"] < 4 and found["error"] < 0.02


@pytest.mark.slow
def test_too_few_excitations_and_edges_are_named():
    def caveat(name):
        return reconstruct(get_problem(name), "gp", degree=10).details.get("rough_error_bars", "")

    assert "excitations" in caveat("neumann-2d-poly:interior=500,boundary=200")
    assert caveat("neumann-2d-poly:interior=500,boundary=200,excitations=7") == ""
    assert "edges" in caveat("darcy")


WAVES = "neumann-2d-waves:interior=2000,boundary=400,excitations=7"


@pytest.mark.slow
def test_single_precision_and_sampled_leverages_change_little(monkeypatch):
    problem, seen = get_problem(WAVES), []
    double = reconstruct(problem, "gp", 0.02)
    for module in (inversion, regression):
        monkeypatch.setattr(module, "LARGE", 300)
    monkeypatch.setattr(inversion, "SINGLE_FROM_ERROR", 0)
    monkeypatch.setattr(
        inversion,
        "one_pass",
        lambda rows, *rest: seen.append(rows[0].matrix.dtype) or regression.one_pass(rows, *rest),
    )
    single, points = reconstruct(problem, "gp", 0.02), problem.domain.grid(20)
    assert seen[-1] == np.float32
    assert error_of(problem, single) == pytest.approx(error_of(problem, double), rel=0.2)
    assert np.median(single.std(points) / double.std(points)) == pytest.approx(1, abs=0.1)


def test_it_steps_down_or_refuses_where_memory_is_short():
    problem = get_problem(WAVES)
    result = reconstruct(problem, "gp", memory=20)
    assert "lack of memory" in result.stop_reason and result.details["degree"] < 24
    with pytest.raises(InputError, match="more than the 1 MB"):
        reconstruct(problem, "gp", memory=1)


def test_it_warns_where_polynomials_cannot_follow_the_potentials():
    data = get_problem("aristoff-bangerth").draft().sample(0.05, 0)
    assert any("gp is unreliable" in warning for warning in solve(data, "gp").warnings)
