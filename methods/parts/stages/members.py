"""Error bars from further fits, each to perturbed readings and about a draw from the prior.

For a linear problem these are draws from the posterior (randomised maximum likelihood).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ....problems.survey.observations import Observations
from ....problems.tensors import Array
from ...interface import Context, Reconstruction
from ..inversion.goodness_of_fit import known_noise
from ..priors.lattice.members import Member

Result = TypeVar("Result", bound=Reconstruction)


def with_members(
    fit: Callable[[Observations, Context, Member | None], tuple[Result, Member | None]],
    data: Observations,
    context: Context,
    count: int | None,
) -> Result:
    """The result of ``fit``, with the spread of ``count - 1`` further fits about it as ``std``.

    ``fit`` chooses its prior if it is given none, and returns the one that it ended with.
    """
    result, chosen = fit(data, context, None)
    if count is None or chosen is None:
        return result
    others = []
    for rng in np.random.default_rng([context.seed, 2]).spawn(count - 1):
        member = replace(chosen, prior=replace(chosen.prior, mean=chosen.prior.draw(rng)))
        quiet = Context(int(rng.integers(2**31)))
        others.append(fit(_perturbed(data, rng), quiet, member)[0].tensor)

    def std(points: Array) -> Array:
        centre = result.tensor(points)
        return np.sqrt(np.mean([(other(points) - centre) ** 2 for other in others], axis=0))

    return replace(result, std=std, details={**result.details, "members": count})


def _perturbed(data: Observations, rng: np.random.Generator) -> Observations:
    """With a fresh draw of the noise, as far as the readings tell it."""
    readings = data.measurements
    noise = np.nan_to_num(known_noise(readings)) * rng.standard_normal(len(readings))
    return replace(data, measurements=replace(readings, value=readings.value + noise))
