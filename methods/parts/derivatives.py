"""Checking any part's derivatives against central differences."""

from collections.abc import Callable, Iterator
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problems.survey.receivers import Fields, Receiver
from ...problems.tensors import Array
from .forward.interface import ForwardSolver
from .forward.solvers import LinearSolver
from .maps.map import Map
from .priors.basis import Basis
from .priors.posterior import Prior

STEP = 1e-5
"""Of the central differences. A longer one feels the curvature, and a shorter one the rounding."""
Comparison = tuple[str, Array | float, Array | float]
"""What is compared, the part's own value, and an independent one."""


class TestPoint(NamedTuple):
    points: Array
    size: float
    rng: np.random.Generator

    def symmetric(self, count: int) -> Array:
        noise = self.rng.normal(size=(count, *[self.points.shape[1]] * 2))
        return 0.05 * self.size * (noise + noise.swapaxes(1, 2))

    def tensors(self, count: int) -> Array:
        return self.size * np.eye(self.points.shape[1]) + self.symmetric(count)


def check_derivatives(
    part: ForwardSolver | Receiver | Map | Basis | Prior | LinearSolver,
    points: Array | None = None,
    *,
    size: float = 1.0,
    tolerance: float = 1e-5,
    seed: int = 0,
) -> dict[str, float]:
    """The relative error of each derivative and transpose. One above ``tolerance`` is raised.

    A map or receiver is tried at ``points``, by default in the unit square. ``size`` is that of the
    tensors which a forward solver or a receiver is given.
    """
    rng = np.random.default_rng(seed)
    trial = TestPoint(rng.random((20, 2)) if points is None else points, size, rng)
    errors = {}
    for name, claimed, other in _comparisons(part, trial):
        scale = max(np.linalg.norm(claimed), np.linalg.norm(other), 1e-300)
        errors[name] = error = float(np.linalg.norm(np.subtract(claimed, other)) / scale)
        if not error <= tolerance:
            raise AssertionError(f"{type(part).__name__}.{name} is off by {error:.2g} of its size")
    return errors


def _difference(function: Callable[[float], Array | float]) -> Array:
    return np.subtract(function(STEP), function(-STEP)) / (2 * STEP)


@singledispatch
def _comparisons(part: object, trial: TestPoint) -> Iterator[Comparison]:
    raise TypeError(f"{type(part).__name__} is none of the parts")


@_comparisons.register
def _(part: ForwardSolver, trial: TestPoint) -> Iterator[Comparison]:
    at = trial.tensors(len(part.points))
    along = trial.symmetric(len(part.points))
    nuisance, shift = 0.1 * trial.rng.normal(size=(2, part.nuisance.size))
    expected = _difference(lambda h: part.predict(at + h * along, nuisance + h * shift))
    weights = trial.rng.normal(size=len(part.predict(at, nuisance)))
    yield "jvp", part.jvp(along, shift), expected
    by_tensor, by_nuisance = part.vjp(weights)
    yield "vjp", np.vdot(by_tensor, along) + by_nuisance @ shift, weights @ expected


@_comparisons.register
def _(part: Receiver, trial: TestPoint) -> Iterator[Comparison]:
    count = len(trial.points)
    normal = trial.rng.normal
    drawn = Fields(normal(size=count), normal(size=trial.points.shape), trial.tensors(count))
    along = Fields(normal(size=count), normal(size=trial.points.shape), trial.symmetric(count))
    at = Fields(**{name: getattr(drawn, name) for name in part.uses})
    for name in part.uses:
        now = getattr(at, name)
        change = getattr(along, name)
        values = {h: part.value(at._replace(**{name: now + h * change})) for h in (STEP, -STEP)}
        claimed = (getattr(part.slopes(at), name) * change).reshape(count, -1).sum(axis=1)
        yield f"slopes.{name}", claimed, _difference(values.__getitem__)


@_comparisons.register
def _(part: Map, trial: TestPoint) -> Iterator[Comparison]:
    at, along = 0.5 * trial.rng.normal(size=(2, len(trial.points), part.size))
    claimed = np.einsum("pc,pcab->pab", along, part.derivatives(at, trial.points))
    yield "derivatives", claimed, _difference(lambda h: part.tensors(at + h * along, trial.points))


@_comparisons.register
def _(part: Basis, trial: TestPoint) -> Iterator[Comparison]:
    start = part.constant(values := trial.rng.normal(size=part.fields))
    yield "constant", part.field(start), 0 * part.field(start) + values
    at, along = start + 0.1 * trial.rng.normal(size=(2, len(start)))
    expected = _difference(lambda h: part.field(at + h * along))
    weights = trial.rng.normal(size=expected.shape)
    yield "jvp", part.jvp(at, along), expected
    yield "vjp", along @ part.vjp(at, weights[..., None])[:, 0], float(np.vdot(weights, expected))


@_comparisons.register
def _(part: Prior, trial: TestPoint) -> Iterator[Comparison]:
    yield from ((f"basis.{name}", *rest) for name, *rest in _comparisons(part.basis, trial))  # pyright: ignore[reportReturnType]
    count = len(part.basis.constant(np.zeros(part.basis.fields)))
    at, along, rows = *trial.rng.normal(size=(2, count)), trial.rng.normal(size=(count, 5))
    part.linearise(at)
    slope = _difference(lambda h: part.cost(at + h * along)) / 2
    yield "precision_times", along @ part.precision_times(at), slope
    yield "covariance_times", part.covariance_times(part.precision_times(at)), at
    spread = np.stack([part.covariance_times(row) for row in rows.T], axis=1)
    # Priors may pass over what adds next to nothing, so the rows are made large.
    yield "gram", np.tril(part.gram(1e6 * rows)), 1e12 * np.tril(rows.T @ spread)


@_comparisons.register
def _(part: LinearSolver, trial: TestPoint) -> Iterator[Comparison]:
    loads = trial.rng.normal(size=(30, 3))
    for shift in (3.0, 4.0):
        matrix = sparse.diags_array([-1.0, shift, -1.0], offsets=[-1, 0, 1], shape=(30, 30)).tocsr()
        part.factorise(matrix)
        yield "solve", matrix @ part.solve(loads), loads
