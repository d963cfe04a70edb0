"""Known materials under one flow, whose readings cannot tell the material of a band along it."""

import numpy as np
import pytest

from anisobench.methods import solve
from anisobench.problems import Box
from support import simulated

POINTS = Box.unit(2).grid(40)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("background", "discs", "axis"),
    [
        (2, {(0.5, 0.6): 20}, "x"),
        (20, {(0.45, 0.5): 2}, "y"),
        (4, {(0.3, 0.3): 16, (0.7, 0.7): 1}, "x"),
    ],
)
def test_inclusions_come_without_bands(background, discs, axis):
    def tensor(at):
        values = np.full(len(at), float(background))
        for centre, value in discs.items():
            values[np.linalg.norm(at - centre, axis=1) < 0.19] = value
        return values[:, None, None] * np.eye(2)

    materials = [background, *discs.values()]
    keys = {
        "materials": materials,
        "domain": {"lower": [0, 0], "upper": [1, 1]},
        "condition": [{"on": f"{axis}min", "potential": 1}, {"on": f"{axis}max", "potential": 0}],
    }
    data = simulated(tensor, keys, 0.02 + 0.96 * Box.unit(2).grid(18), noise=0.005)[1]
    solution = solve(data, vertices=600)
    found = np.take(materials, solution.material(POINTS))
    assert np.mean(found != tensor(POINTS)[:, 0, 0]) < 0.02
    assert solution.warnings == ()
