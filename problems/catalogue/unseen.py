"""Families that test methods out of distribution. No default may be tuned on any of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..geometry.box import Box, product_grid
from ..simulation.problem import Problem
from ..simulation.simulated import DEFAULT_CELLS
from ..tensors import Array
from .experiments import aquifer_2d
from .fields import along, generator_for, in_plane, random_waves
from .hard import simulated
from .images import smooth_tensor

CONTRAST = 1e4


def crystals(instance: int = 0) -> Problem:
    rng = generator_for(50, instance)
    count = int(rng.integers(3, 6))
    ratio = rng.uniform(3, 8)
    cells = DEFAULT_CELLS[2]
    cuts = (np.arange(1, count) + rng.uniform(-0.2, 0.2, (2, count - 1))) / count
    cuts = np.rint(cuts * cells) / cells  # on the lines of the simulation's mesh
    angles = rng.uniform(0, np.pi, (count, count))

    def tensor(points: Array) -> Array:
        return along(in_plane(angles[tuple(map(np.searchsorted, cuts, points.T))]), ratio)

    return simulated("a checkerboard of turned crystals", Box.unit(2), tensor)


def laminate(instance: int = 0) -> Problem:
    rng = generator_for(51, instance)
    normal, tangent = in_plane(rng.uniform(0, np.pi) + np.array([0, np.pi / 2]))
    periods, contrast, fold, phase = rng.uniform([8, 4, 0.01, 0], [14, 10, 0.04, 2 * np.pi])

    def tensor(points: Array) -> Array:
        depth = points @ normal + fold * np.sin(2 * np.pi * points @ tangent + phase)
        sizes = contrast ** (np.tanh(2 * np.sin(2 * np.pi * periods * depth)) / 2)
        return sizes[:, None, None] * along(np.tile(tangent, (len(points), 1)), 2.0)

    return simulated("fine, folded laminae", Box.unit(2), tensor, cells=181)


def contrast(instance: int = 0) -> Problem:
    rng = generator_for(52, instance)
    size, angle = (random_waves(rng, np.full(2, rng.uniform(0.35, 0.6)), 3.5) for _ in range(2))
    ratio = rng.uniform(1.5, 3)
    levels = size(product_grid([np.linspace(0, 1, 41)] * 2))
    lowest = levels.min()
    span = np.ptp(levels)

    def tensor(points: Array) -> Array:
        sizes = CONTRAST ** ((size(points) - lowest) / span - 0.5)
        return sizes[:, None, None] * along(in_plane(angle(points)), ratio)

    return simulated("a smooth field with a contrast of 10,000", Box.unit(2), tensor)


def channels(instance: int = 0) -> Problem:
    """The rivers, wells and sensors are those of ``aquifer-2d``."""
    rng = generator_for(53, instance)
    lower = [8, 70, 0, -0.25, 6]
    upper = [18, 140, 2 * np.pi, 0.25, 10]
    courses = rng.uniform(lower, upper, (2, 5))
    gain = rng.uniform(10, 40)

    def tensor(points: Array) -> Array:
        x, y = points.T
        tensors = np.tile(np.eye(2), (len(points), 1, 1))
        for middle, (swing, length, phase, tilt, half_width) in zip((45, 105), courses):
            turn = 2 * np.pi * x / length + phase
            angle = np.arctan(tilt + swing * 2 * np.pi / length * np.cos(turn))
            away = (y - middle - tilt * (x - 100) - swing * np.sin(turn)) * np.cos(angle)
            gravel = (1 + np.tanh((half_width - np.abs(away)) / 2)) / 2
            tensors += gain / 3 * gravel[:, None, None] * along(in_plane(angle), 3.0)
        return 2e-4 * tensors

    description = "pumping tests among winding channels of gravel"
    return replace(aquifer_2d(instance), tensor=tensor, description=description)


def cracks(instance: int = 0) -> Problem:
    """The excitations and the readings are those of ``current-2d``."""
    rng = generator_for(54, instance)
    centres = 0.5 * in_plane(rng.uniform(0, 2 * np.pi) + 2 * np.pi * np.arange(3) / 3)
    ways = in_plane(rng.uniform(0, np.pi, 3))
    lengths = rng.uniform(0.2, 0.35, 3)
    loss = rng.uniform(20, 100)
    width = 0.025

    def tensor(points: Array) -> Array:
        resistivity = np.tile(np.eye(2), (len(points), 1, 1))
        for centre, way, length in zip(centres, ways, lengths):
            normal = np.array([-way[1], way[0]])
            offsets = points - centre
            squares = (offsets @ normal) ** 2 + (np.abs(offsets @ way) - length).clip(0) ** 2
            opening = loss * np.exp(-squares / (2 * width**2))
            resistivity += opening[:, None, None] * np.outer(normal, normal)
        return np.linalg.inv(resistivity)

    seen = replace(smooth_tensor(["jx", "jy"], instance), vertices=25_000)  # pyright: ignore
    return replace(seen, tensor=tensor, description="three cracks from five current densities")


FAMILIES: dict[str, Callable[..., Problem]] = {
    "crystals-2d": crystals,
    "laminate-2d": laminate,
    "contrast-2d": contrast,
    "channels-2d": channels,
    "cracks-2d": cracks,
}
