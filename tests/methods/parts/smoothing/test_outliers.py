"""Sound readings of a field with jumps are kept, and spikes among them are not."""

import numpy as np
import pytest

from anisobench.methods.parts.smoothing.outliers import find_outliers, without_outliers
from anisobench.problems import Box, from_arrays, from_experiment
from support import own_arrays


@pytest.mark.parametrize("noise", [0, 2e-3])
def test_a_held_boundary_makes_no_outliers_of_the_readings_beside_it(noise):
    points = Box.unit(2).grid(32) * 31 / 32 + 1 / 64
    x, y = points.T
    values = np.sin(np.pi * x) * np.minimum(4 * y, 1 - y)  # with a kink, as at an interface
    values += noise * np.random.default_rng(0).normal(size=len(values))

    def left_out():
        data = from_experiment(
            domain={"lower": [0, 0], "upper": [1, 1]},
            condition=[{"on": "all", "potential": 0}],
            excitation=[{"f": 1}],
            points=points,
            potential=values[:, None],
        )
        return list(np.flatnonzero(without_outliers(data)[1]))

    assert left_out() == []
    values[[20, 500]] += 0.5  # the first lies beside the boundary
    assert left_out() == [20, 500]


@pytest.mark.parametrize("seed", range(2))
def test_an_exact_gradient_that_stands_alone_on_the_tip_of_an_inclusion_is_kept(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((1500, 2))
    inside = np.cos(points @ rng.normal(0, 10, (2, 12)) + rng.uniform(0, 7, 12)).sum(axis=1) > 1
    values = np.where(inside, 1.0, 4.0) * (1 + 0.3 * np.sin(3 * points.sum(axis=1)))
    assert not find_outliers(points, values, np.zeros(1)).any()
    values[7] = -9999
    assert list(np.flatnonzero(find_outliers(points, values, np.zeros(1)))) == [7]


@pytest.mark.parametrize("floor", [0, 0.1, 10])
@pytest.mark.parametrize("share", [0.01, 0.03])
def test_spikes_are_found_where_the_noise_is_a_share_of_each_reading(share, floor):
    rng = np.random.default_rng(0)
    points = Box.unit(2).grid(32)
    values = np.sin(np.pi * points).prod(axis=1)
    deviations = share * (values + floor) / (1 + floor)
    values += deviations * rng.normal(size=len(values))
    spikes = rng.permutation(len(values))[:20]
    values[spikes] += 15 * share * rng.choice([-1, 1], 20)
    assert find_outliers(points, values, np.zeros(1))[spikes].sum() >= 19


@pytest.mark.parametrize("rows", [40, 400])
def test_a_fill_value_on_the_boundary_is_found(rows):
    arrays = own_arrays(noise=0.01, inside=400, edge=rows)
    arrays["gradient"][-3, 1] = -9999
    data = from_arrays(**arrays)
    assert list(data.measurements.value[without_outliers(data)[1]]) == [-9999] * 2
