"""Experiments as people run them. Each instance has its own field, orientation and layout.

They are written in the keys of the experiment file, and ``anisobench export`` writes that file.
"""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ..files.experiment.benchmark import experiment_problem
from ..geometry.box import product_grid
from ..simulation.problem import Problem
from ..survey.readings import POTENTIAL, Readings
from ..tensors import Array, map_eigenvalues
from .fields import along, generator_for, in_plane, random_waves

Sensors = Annotated[int, Field(ge=4, le=200_000)]
Count = Annotated[int, Field(ge=1, le=200)]


def _generators(family: int, instance: int) -> list[np.random.Generator]:
    """For the field, the sensors and the excitations, so that each varies with the others fixed."""
    return generator_for(family, instance).spawn(3)


def scattered(rng: np.random.Generator, count: int, sides: Array, margin: float) -> Array:
    """Points that keep apart, as boreholes do: each is the best of a few random candidates."""
    points = rng.uniform(margin, 1 - margin, (count, len(sides))) * sides
    for i in range(1, min(count, 1000)):
        offers = rng.uniform(margin, 1 - margin, (12, len(sides))) * sides
        points[i] = offers[
            np.linalg.norm(offers[:, None] - points[:i], axis=2).min(axis=1).argmax()
        ]
    return points.round(3)


def _sediment(rng: np.random.Generator, lengths: Array, bedding: Array) -> Callable[[Array], Array]:
    """A log-normal size around 1e-3, with the anisotropy ``bedding`` and slight changes in it."""
    dim = len(lengths)
    spread = rng.uniform(0.5, 0.9)
    size, *others = (random_waves(rng, lengths, 2.5) for _ in range(3))
    turns = np.zeros((2, dim, dim))
    turns[:, :2, :2] = [[[1, 0], [0, -1]], [[0, 1], [1, 0]]]
    mean = map_eigenvalues(bedding, np.log)

    def tensor(points: Array) -> Array:
        changes = np.tensordot(np.stack([wave(points) for wave in others], axis=1), turns, 1)
        return (
            1e-3
            * np.exp(spread * size(points))[:, None, None]
            * map_eigenvalues(mean + 0.08 * changes, np.exp)
        )

    return tensor


def aquifer_2d(instance: int = 0, sensors: Sensors = 48, excitations: Count = 9) -> Problem:
    """Two rivers hold the head at the ends of a confined aquifer."""
    for_field, for_sensors, for_wells = _generators(1, instance)
    sides = np.array([200.0, 150.0])
    bedding = along(in_plane(for_field.uniform(0, np.pi, 1)), for_field.uniform(2, 6))[0]
    keys = {
        "description": "pumping tests read in observation wells",
        "domain": {"lower": [0, 0], "upper": sides.tolist()},
        "condition": [{"on": side, "potential": 0} for side in ("xmin", "xmax")],
        "excitation": [
            {"wells": [{"at": at, "rate": -4e-3}]}
            for at in scattered(for_wells, excitations, sides, 0.2).tolist()
        ],
    }
    tensor = _sediment(for_field, np.full(2, for_field.uniform(40, 70)), bedding)
    return experiment_problem(
        keys, tensor, scattered(for_sensors, sensors, sides, 0.07), noise_scale="all"
    )


def aquifer_3d(instance: int = 0, sensors: Sensors = 200, excitations: Count = 8) -> Problem:
    """Sensors hang in boreholes, eight to each, and the head is held on the four sides."""
    for_field, for_sensors, for_wells = _generators(2, instance)
    sides = np.array([100.0, 100.0, 40.0])
    depths = 8
    strike = np.append(in_plane(for_field.uniform(0, np.pi, 1)), 0.0)[None]
    bedding = along(strike, for_field.uniform(1.5, 3))[0] * [1, 1, 1 / for_field.uniform(2, 5)]
    holes = scattered(for_sensors, -(-sensors // depths), sides[:2], 0.1)
    levels = (np.arange(depths) + 0.5) / depths * sides[2]
    points = np.column_stack([np.repeat(holes, depths, axis=0), np.tile(levels, len(holes))])
    keys = {
        "description": "pumping tests in a block, read in boreholes",
        "domain": {"lower": [0, 0, 0], "upper": sides.tolist()},
        "condition": [{"on": side, "potential": 0} for side in ("xmin", "xmax", "ymin", "ymax")],
        "excitation": [
            {"wells": [{"at": at, "rate": -0.02}]}
            for at in scattered(for_wells, excitations, sides, 0.2).tolist()
        ],
    }
    tensor = _sediment(for_field, for_field.uniform(35, 55) * np.array([1, 1, 0.5]), bedding)
    return experiment_problem(keys, tensor, points[:sensors], noise_scale="all")


def sheet(
    instance: int = 0,
    sensors: Sensors = 800,
    excitations: Count = 6,
    metal: bool = False,
) -> Problem:
    """A disc of fibre composite. A damaged patch conducts less, most of all along the fibres."""
    for_field, _, for_pairs = _generators(3, instance)
    radius = 0.05
    angle = for_field.uniform(0, np.pi)
    ratio = for_field.uniform(3, 8)
    centre = radius * for_field.uniform(0.1, 0.5) * in_plane(for_field.uniform(0, 2 * np.pi, 1))
    width = radius * for_field.uniform(0.2, 0.35)
    loss = for_field.uniform(0.6, 0.85)

    def tensor(points: Array) -> Array:
        damage = loss * np.exp(-(((points - centre) / width) ** 2).sum(axis=1) / 2)
        fibres = along(in_plane(np.full(len(points), angle)), 1 + (ratio - 1) * (1 - damage))
        return 200 * fibres * (1 - damage / 2)[:, None, None]

    def electrode(at: Array, current: float) -> dict[str, Any]:
        on = {"centre": at.round(8).tolist(), "radius": 0.1 * radius}
        return {"on": on, "current": current} | ({"equipotential": True} if metal else {})

    places = radius * in_plane(np.pi * (np.arange(excitations) + for_pairs.random()) / excitations)
    keys = {
        "description": "a damaged composite disc with electrodes on its rim",
        "domain": {"centre": [0, 0], "radius": radius, "thickness": 0.002},
        "excitation": [{"conditions": [electrode(at, 0.1), electrode(-at, -0.1)]} for at in places],
    }
    steps = np.arange(sensors) + 0.5  # a sunflower's spiral covers a disc evenly
    spiral = (
        0.96 * radius * np.sqrt(steps / sensors)[:, None] * in_plane(np.pi * (3 - 5**0.5) * steps)
    )
    return experiment_problem(keys, tensor, spiral.round(8))


def slab(
    instance: int = 0,
    sensors: Annotated[int, Field(ge=9, le=400)] = 49,
    excitations: Count = 30,
) -> Problem:
    """Each current flows between two electrodes of a grid, and is read between neighbours."""
    for_field, _, for_pairs = _generators(4, instance)
    size = random_waves(for_field, np.full(2, for_field.uniform(0.08, 0.16)), 1.5)
    spread = for_field.uniform(0.4, 0.8)
    side = int(np.ceil(sensors**0.5))
    grid = product_grid([np.linspace(0.06, 0.44, side)] * 2).reshape(side, side, 2)
    grid[1::2] = grid[1::2, ::-1]  # so that successive electrodes are neighbours
    electrodes = grid.reshape(-1, 2)[:sensors].round(6)
    pairs = [for_pairs.choice(sensors, 2, replace=False) for _ in range(excitations)]
    rows = [
        (k, m)
        for k, pair in enumerate(pairs)
        for m in range(sensors - 1)
        if not {m, m + 1} & {*pair}
    ]
    k, m = np.array(rows).T
    blank = np.zeros(len(m))
    readings = Readings(electrodes, m, k, np.full(len(m), POTENTIAL), m + 1, blank, blank * np.nan)
    keys = {
        "description": "a slab of soil with four-electrode readings",
        "structure": "isotropic",
        "domain": {"lower": [0, 0], "upper": [0.5, 0.5], "thickness": 0.02},
        "excitation": [
            {
                "wells": [
                    {"at": at, "rate": rate} for at, rate in zip(electrodes[pair].tolist(), (1, -1))
                ]
            }
            for pair in pairs
        ],
    }
    return experiment_problem(
        keys,
        lambda at: 0.01 * np.exp(spread * size(at))[:, None, None] * np.eye(2),
        readings,
        noise_scale="reading",
    )


def plate(
    instance: int = 0,
    sensors: Sensors = 4800,
    excitations: Count = 5,
    dead: Annotated[float, Field(ge=0, le=0.2)] = 0.005,
) -> Problem:
    """A laminate with curved fibres, clamped to a cold bar. Air cools its other edges."""
    for_field, _, for_heaters = _generators(5, instance)
    sides = np.array([0.16, 0.12])
    ratio = for_field.uniform(3, 7)
    mean = for_field.uniform(0, np.pi)
    wave = in_plane(for_field.uniform(0, np.pi, 1))[0] * for_field.uniform(20, 40)
    bend = for_field.uniform(0.4, 0.8)
    phase = for_field.uniform(0, 2 * np.pi)
    way = (np.arange(excitations) + for_heaters.uniform(0.35, 0.65, excitations)) / excitations
    corners = np.array([[0, 0], [0, 1], [1, 1], [1, 0]]) * sides
    lengths = np.cumsum([0, *sides[[1, 0, 1]]])
    heaters = np.stack([np.interp(way * lengths[-1], lengths, axis) for axis in corners.T], axis=1)
    keys = {
        "description": "a heated laminate seen by a thermal camera with dead pixels",
        "domain": {"lower": [0, 0], "upper": sides.tolist(), "thickness": 0.003},
        "condition": [
            {"on": "all", "transfer": 10, "ambient": 22},
            {"on": "ymin", "potential": 18},
        ],
        "excitation": [
            {"conditions": [{"on": {"centre": at, "radius": 0.012}, "current": 0.4}]}
            for at in heaters.round(6).tolist()
        ],
    }
    columns = round((sensors * 4 / 3) ** 0.5)
    counts = (columns, max(round(sensors / columns), 2))
    pixels = product_grid([(np.arange(n) + 0.5) / n for n in counts]) * sides
    return experiment_problem(
        keys,
        lambda at: 2 * along(in_plane(mean + bend * np.sin(at @ wave + phase)), ratio),
        pixels.round(8),
        dead_share=dead,
    )


FAMILIES: dict[str, Callable[..., Problem]] = {
    "aquifer-2d": aquifer_2d,
    "aquifer-3d": aquifer_3d,
    "sheet-2d": sheet,
    "slab-2d": slab,
    "plate-2d": plate,
}
