"""Families that were written after the methods had been frozen for version 2 of the benchmark."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..geometry.box import Box
from ..matern import MaternLaw
from ..simulation.problem import Hole, Problem
from ..tensors import Array, map_eigenvalues
from .experiments import aquifer_2d, scattered
from .fields import along, generator_for, in_plane, random_waves
from .hard import simulated
from .images import smooth_tensor
from .partial import balls_around, matern_problem, with_hole

STRONG = MaternLaw(smoothness=3.5, length=0.4, amplitude=0.9)
FINE = MaternLaw(smoothness=2.0, length=0.12, amplitude=0.35)
GRAINS = 12
GRAIN_BOUNDARY = 0.015
"""The width over which one grain turns into the next."""
CORE = 0.08
"""The radius within which fibres lose their direction at the centre of a whorl."""


def strip(rng: np.random.Generator, dim: int, missing: float) -> Hole:
    """It crosses the body, and so cuts the observed part in two."""
    corners = np.array([[-1.0] * dim, [2.0] * dim])
    start = (1 - missing) * rng.uniform(0.3, 0.7)
    corners[:, rng.integers(dim)] = [start, start + missing]
    return Box.around(corners)


def corner(rng: np.random.Generator, dim: int, missing: float) -> Hole:
    corners = np.array([[-1.0] * dim, [missing ** (1 / dim)] * dim])
    return Box.around(np.where(rng.random(dim) < 0.5, corners, 1 - corners))


def two_balls(rng: np.random.Generator, dim: int, missing: float) -> Hole:
    direction = rng.standard_normal(dim)
    offset = 0.25 * direction / np.linalg.norm(direction)
    return balls_around(0.5 + np.outer([1, -1], offset), missing)


def off_centre_box(rng: np.random.Generator, dim: int, missing: float) -> Hole:
    side = missing ** (1 / dim)
    lower = (1 - side) * rng.uniform(0.2, 0.8, dim)
    return Box.around(np.array([lower, lower + side]))


def whorls(instance: int) -> Problem:
    rng = generator_for(90, instance)
    centres = scattered(rng, 2, np.ones(2), 0.2)
    ratio = rng.uniform(3, 8)
    pitch = rng.uniform(0, np.pi)

    def tensor(points: Array) -> Array:
        first, second = (points @ [1, 1j] - centre @ [1, 1j] for centre in centres)
        order = np.tanh(np.abs(first) / CORE) ** 2 * np.tanh(np.abs(second) / CORE) ** 2
        return along(in_plane(pitch + np.angle(first) - np.angle(second)), ratio**order)

    return simulated("", Box.unit(2), tensor)


def grains(instance: int) -> Problem:
    rng = generator_for(91, instance)
    seeds = scattered(rng, GRAINS, np.ones(2), 0.05)
    sizes = np.exp(rng.normal(0, 0.3, (GRAINS, 1, 1)))
    crystals = sizes * along(in_plane(rng.uniform(0, np.pi, GRAINS)), rng.uniform(2, 5))
    logarithms = map_eigenvalues(crystals, np.log)

    def tensor(points: Array) -> Array:
        nearness = np.exp(-np.linalg.norm(points[:, None] - seeds, axis=2) / GRAIN_BOUNDARY)
        shares = nearness / nearness.sum(axis=1, keepdims=True)
        return map_eigenvalues(np.einsum("pg,gab->pab", shares, logarithms), np.exp)

    return simulated("", Box.unit(2), tensor)


def weave(instance: int = 0) -> Problem:
    rng = generator_for(92, instance)
    ways = in_plane(rng.uniform(0, np.pi) + np.array([0, rng.uniform(0.35, 0.5) * np.pi]))
    periods = rng.uniform(1.5, 2.5)
    phases = rng.uniform(0, 2 * np.pi, 2)
    warp, weft = along(ways, rng.uniform(4, 10, 2))

    def tensor(points: Array) -> Array:
        crimp = np.sin(2 * np.pi * periods * points @ ways.T + phases).prod(axis=1)
        share = (1 + np.tanh(3 * crimp))[:, None, None] / 2
        return share * warp + (1 - share) * weft

    return simulated("a woven composite, whose warp and weft cross", Box.unit(2), tensor)


def fold(instance: int = 0) -> Problem:
    """The rivers, wells and sensors are those of ``aquifer-2d``."""
    rng = generator_for(93, instance)
    axis = rng.uniform(0, np.pi)
    length, dip, phase, ratio = rng.uniform([130, 0.6, 0, 4], [220, 1.0, 2 * np.pi, 9])
    size = random_waves(rng, np.full(2, 70.0), 2.5)

    def tensor(points: Array) -> Array:
        depth = points @ in_plane(np.array([axis]))[0]
        strike = axis + dip * np.sin(2 * np.pi * depth / length + phase)
        return 3e-4 * np.exp(0.4 * size(points))[:, None, None] * along(in_plane(strike), ratio)

    description = "pumping tests in folded beds"
    return replace(aquifer_2d(instance), tensor=tensor, description=description)


def ring(instance: int = 0) -> Problem:
    """The excitations and the readings are those of ``power-2d``."""
    rng = generator_for(94, instance)
    centre = rng.uniform(-0.15, 0.15, 2)
    radius, half_width, ratio, pitch = rng.uniform([0.45, 0.12, 3, -0.4], [0.6, 0.18, 7, 0.4])

    def tensor(points: Array) -> Array:
        offsets = (points - centre) @ [1, 1j]
        wall = np.exp(-(((np.abs(offsets) - radius) / half_width) ** 4))
        return along(in_plane(np.angle(offsets) + np.pi / 2 + pitch), ratio**wall)

    description = "a ring of fibres from five power densities"
    return replace(smooth_tensor(["power"], instance), tensor=tensor, description=description)


PARTIAL: dict[str, Callable[..., Problem]] = {
    "strong-strip-2d": with_hole(
        10,
        "a smooth log-Matern field of high contrast, unobserved in a strip across the body",
        partial(matern_problem, 2, STRONG, 10),
        strip,
        0.4,
    ),
    "fine-corner-2d": with_hole(
        11,
        "a log-Matern field with fine detail, unobserved in a corner",
        partial(matern_problem, 2, FINE, 11),
        corner,
        0.3,
    ),
    "whorls-discs-2d": with_hole(
        12,
        "two whorls of fibres under given potentials, unobserved in two discs",
        whorls,
        two_balls,
        0.25,
        "dirichlet",
    ),
    "grains-box-2d": with_hole(
        13, "turned grains, unobserved in a box off the centre", grains, off_centre_box, 0.3
    ),
}
FAMILIES = PARTIAL | {"weave-2d": weave, "fold-2d": fold, "ring-2d": ring}
