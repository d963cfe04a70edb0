"""How a field that comes from a least-squares loss is held against the readings."""

from dataclasses import replace

import numpy as np
import pytest

from anisobench.methods import Context, get_method
from anisobench.methods.parts.inversion.uniform_start import UniformStart
from anisobench.problems import get_problem
from anisobench.problems.scoring import Scorer


def test_a_right_pattern_is_kept_at_any_size_and_a_wrong_one_is_dropped():
    problem = replace(get_problem("sheet-2d", sensors=200, excitations=3), vertices=1500)
    start, scorer = UniformStart(problem.sample(0.002), 400), Scorer.of(problem, coarse=True)
    assert start.shrink_to_homogeneous(problem.tensor) == (problem.tensor, 1)
    uniform = scorer.error(np.broadcast_to(start.tensor, (len(scorer.points), 2, 2)))
    tripled, share = start.shrink_to_homogeneous(lambda at: 3 * problem.tensor(at))
    assert share > 0 and scorer.error(tripled(scorer.points)) < 0.8 * uniform
    assert start.shrink_to_homogeneous(lambda at: problem.tensor(-at))[1] == 0


@pytest.mark.slow
def test_mls_dnn_does_not_inflate_an_aquifer():
    """A residual relative to the tensor's size gives 1.8 times the constant's error here."""
    problem = get_problem("aquifer-2d")
    method = get_method("mls-dnn", shrink_to_homogeneous=True)
    result, scorer = method.solve(problem.sample(0.004), Context()), Scorer.of(problem)
    scores = scorer.scores(result.tensor(scorer.points))
    assert scores["error"] < scores["error_constant"]
