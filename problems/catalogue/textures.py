"""Smooth, rough and piecewise constant fields under the same set-ups, to test a choice of prior."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ..files.experiment.benchmark import experiment_problem
from ..geometry.box import product_grid
from ..simulation.problem import Problem
from ..tensors import Array
from .experiments import scattered
from .fields import along, generator_for, in_plane, random_waves

Kind = Literal["smooth", "rough", "bumps", "blocks", "two-values", "lens"]
Drive = Literal["source", "wells"]
Logarithm = Callable[[Array], Array]

SENSORS_ALONG = {
    ("source", "few"): 13,
    ("source", "many"): 56,
    ("wells", "few"): 6,
    ("wells", "many"): 16,
}
WELLS = 8


def _matern(rng: np.random.Generator, smoothness: float) -> Logarithm:
    waves = random_waves(rng, np.full(2, rng.uniform(0.12, 0.35)), smoothness)
    spread = rng.uniform(0.4, 1.0)
    return lambda points: spread * waves(points)


def _bumps(rng: np.random.Generator) -> Logarithm:
    """Smooth but local, so that its slopes gather as those of edges do."""
    count = int(rng.integers(1, 4))
    centres = rng.uniform(0.2, 0.8, (count, 2))
    widths = rng.uniform(0.06, 0.15, count)
    heights = rng.uniform(0.7, 2.0, count) * rng.choice([-1, 1], count)

    def logarithm(points: Array) -> Array:
        distances = np.linalg.norm(points[:, None] - centres, axis=2) / widths
        return np.exp(-(distances**2) / 2) @ heights

    return logarithm


def _blocks(rng: np.random.Generator) -> Logarithm:
    count = int(rng.integers(3, 9))
    levels = rng.uniform(0.4, 1.0) * rng.standard_normal((count, count))
    return lambda points: levels[tuple((count * points.T).astype(int).clip(0, count - 1))]


def _two_values(rng: np.random.Generator) -> Logarithm:
    waves = random_waves(rng, np.full(2, rng.uniform(0.2, 0.4)), 2.5)
    middle = np.median(waves(rng.random((200, 2))))
    jump = np.log(rng.uniform(3, 10))
    return lambda points: np.where(waves(points) > middle, jump, 0.0)


def _lens(rng: np.random.Generator) -> Logarithm:
    centre = rng.uniform(0.3, 0.7, 2)
    axes = in_plane(rng.uniform(0, np.pi) + np.array([0, np.pi / 2]))
    radii = rng.uniform(0.1, 0.25, 2)
    jump = np.log(rng.uniform(4, 50)) * rng.choice([-1, -1, 1])

    def logarithm(points: Array) -> Array:
        distances = np.linalg.norm((points - centre) @ axes.T / radii, axis=1)
        return np.where(distances < 1, jump, 0.0)

    return logarithm


LOGARITHMS: dict[str, Callable[[np.random.Generator], Logarithm]] = {
    "smooth": lambda rng: _matern(rng, 3.0),
    "rough": lambda rng: _matern(rng, 0.8),
    "bumps": _bumps,
    "blocks": _blocks,
    "two-values": _two_values,
    "lens": _lens,
}


def _driven(drive: Drive, rng: np.random.Generator) -> dict[str, Any]:
    if drive == "source":
        return {"condition": [{"on": "all", "potential": 0}], "excitation": [{"f": 1}]}
    wells = scattered(rng, WELLS, np.ones(2), 0.15).tolist()
    return {
        "condition": [{"on": side, "potential": 0} for side in ("xmin", "xmax")],
        "excitation": [{"wells": [{"at": at, "rate": -1}]} for at in wells],
    }


def texture(
    instance: int = 0,
    kind: Kind = "blocks",
    drive: Drive = "source",
    readings: Literal["few", "many"] = "few",
    anisotropic: bool = False,
) -> Problem:
    """The size of the tensor has the texture. Any anisotropy is uniform, unknown to methods."""
    for_field, for_wells, for_shape = generator_for(95, instance).spawn(3)
    logarithm = LOGARITHMS[kind](for_field)
    ratio = for_shape.uniform(2, 5) if anisotropic else 1.0
    shape = along(in_plane(for_shape.uniform(0, np.pi, 1)), ratio)
    keys = {
        "description": f"a field of the texture '{kind}' on the unit square",
        "structure": "full" if anisotropic else "isotropic",
        "domain": {"lower": [0, 0], "upper": [1, 1]},
        **_driven(drive, for_wells),
    }
    count = SENSORS_ALONG[drive, readings]
    sensors = product_grid([np.arange(1, count + 1) / (count + 1)] * 2)
    return experiment_problem(
        keys, lambda at: np.exp(logarithm(at))[:, None, None] * shape, sensors
    )


FAMILIES: dict[str, Callable[..., Problem]] = {"texture": texture}
