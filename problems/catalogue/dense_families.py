"""Random instances of the dense problems, with their own orientation, contrast and layout."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..geometry.box import Box
from ..simulation.problem import Problem
from ..tensors import Array, TensorField
from .fields import along, generator_for, in_plane
from .hard import simulated


def _directions(rng: np.random.Generator, count: int, dim: int) -> Array:
    vectors = rng.standard_normal((count, dim))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def stripes(instance: int = 0) -> Problem:
    """The paper's oscillating entries, but along any direction."""
    rng = generator_for(10, instance)
    wave = rng.uniform(2, 5) * np.pi * _directions(rng, 1, 2)[0]
    phases = rng.uniform(0, 2 * np.pi, 2)
    swing = rng.uniform(0.2, 0.7)
    axis = rng.uniform(0, np.pi)

    def tensor(points: Array) -> Array:
        size, shape = (np.exp(swing * np.sin(points @ wave + phase)) for phase in phases)
        return size[:, None, None] * along(in_plane(np.full(len(points), axis)), 2.5 * shape)

    return simulated("stripes in a random direction", Box.unit(2), tensor)


def fibres(dim: int, instance: int = 0) -> Problem:
    rng = generator_for(10 + dim, instance)
    frame = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    ratio = rng.uniform(4, 12)
    turn, wave = rng.uniform([1, 3], [3, 6])[:, None] * _directions(rng, 2, dim)
    bend = rng.uniform(0.3, 0.7)
    phase = rng.uniform(0, 2 * np.pi)

    def tensor(points: Array) -> Array:
        angle = points @ turn + bend * np.sin(points @ wave + phase)
        return along(in_plane(angle) @ frame[:2], ratio)

    return simulated("fibres that turn and bend at random", Box.unit(dim), tensor)


def _pieces(rng: np.random.Generator, sizes: Array, piece: Callable[[Array], Array]) -> TensorField:
    tensors = (
        along(_directions(rng, len(sizes), 2), rng.uniform(1, 3, len(sizes))) * sizes[:, None, None]
    )
    return lambda points: tensors[piece(points)]


def layers(instance: int = 0) -> Problem:
    rng = generator_for(14, instance)
    depths = rng.uniform([0.28, 0.58], [0.42, 0.72])
    axes = rng.permutation(2)
    tilt, height, waves, phase = rng.uniform([-0.35, 0.02, 1, 0], [0.35, 0.07, 3, 2 * np.pi])

    def fold(x: Array) -> Array:
        return height * np.sin(waves * np.pi * x + phase) + tilt * (x - 0.5)

    def interfaces(spacing: float) -> Array:
        x = np.linspace(0, 1, round(1.4 / spacing) + 1)
        return np.concatenate([np.stack([x, depth + fold(x)], axis=1) for depth in depths])[:, axes]

    sizes = rng.uniform(3, 15) ** (rng.choice([-1, 1]) * np.array([0.0, 1, 0]))
    tensor = _pieces(
        rng, sizes, lambda at: np.searchsorted(depths, at[:, axes[1]] - fold(at[:, axes[0]]))
    )
    return simulated("three tilted, folded layers with jumps", Box.unit(2), tensor, interfaces)


def inclusions(instance: int = 0) -> Problem:
    rng = generator_for(15, instance)
    centres = 0.5 + np.outer([1, -1], _directions(rng, 1, 2)[0]) * rng.uniform(0.22, 0.27, (2, 1))
    radii = rng.uniform(0.1, 0.19, 2)

    def piece(points: Array) -> Array:
        return (np.linalg.norm(points[:, None] - centres, axis=2) < radii) @ np.array([1, 2])

    def interfaces(spacing: float) -> Array:
        angles = [np.linspace(0, 2 * np.pi, round(7 * r / spacing), endpoint=False) for r in radii]
        return np.concatenate([c + r * in_plane(a) for c, r, a in zip(centres, radii, angles)])

    tensor = _pieces(rng, rng.uniform(3, 15, 3) ** np.array([0, 1, -1]), piece)
    return simulated(
        "a conducting and an insulating disc, placed at random", Box.unit(2), tensor, interfaces
    )


FAMILIES: dict[str, Callable[..., Problem]] = {
    "random-stripes-2d": stripes,
    "random-fibres-2d": partial(fibres, 2),
    "random-fibres-3d": partial(fibres, 3),
    "random-layers-2d": layers,
    "random-inclusions-2d": inclusions,
}
