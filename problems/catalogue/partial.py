"""The track ``partial``: excitations that determine the tensor, and a part without readings.

A family is a kind of field, a boundary condition and a pattern of missing data. Its parameter
``missing`` is the share of the body that is not observed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from ..geometry.box import Box
from ..geometry.shapes import Ball, Balls
from ..matern import MaternLaw
from ..simulation.excitations import Boundary
from ..simulation.problem import Hole, Problem
from ..simulation.simulated import Simulated
from ..tensors import Array
from .dense_families import fibres, layers, stripes
from .experiments import scattered
from .fields import generator_for, matern_field, seed_of
from .hard import simulated

Share = Annotated[float, Field(gt=0, lt=1)]
Pattern = Callable[[np.random.Generator, int, float], Hole]
"""Gives the unobserved part of the unit box, from a generator, the dimension and its share."""
SMOOTH = MaternLaw(smoothness=2.5, length=0.3, amplitude=0.5)
ROUGH = MaternLaw(smoothness=1.5, length=0.25, amplitude=0.5)
PATCHES = 9


def central_box(rng: np.random.Generator, dim: int, missing: float) -> Hole:
    return Box.unit(dim).shrunk(missing ** (1 / dim))


def all_but_a_band(rng: np.random.Generator, dim: int, missing: float) -> Hole:
    """The box reaches beyond the body, so that the boundary is read only within the band."""
    corners = np.array([[-1.0] * dim, [2.0] * dim])
    axis = rng.integers(dim)
    corners[:, axis] = [-1, missing] if rng.random() < 0.5 else [1 - missing, 2]
    return Box.around(corners)


def balls_around(centres: Array, missing: float) -> Hole:
    """Balls of one radius, which together cover the share ``missing`` of the unit box."""
    dim = centres.shape[1]
    points = Box.unit(dim).quadrature(200 if dim == 2 else 40, 1)[0]
    distances = np.linalg.norm(points[:, None] - centres, axis=2).min(axis=1)
    radius = round(float(np.quantile(distances, missing)), 6)
    return Balls(tuple(Ball(tuple(centre), radius) for centre in centres.tolist()))


def off_centre_ball(rng: np.random.Generator, dim: int, missing: float) -> Hole:
    direction = rng.standard_normal((1, dim))
    offset = rng.uniform(0.12, 0.2) * direction / np.linalg.norm(direction)
    return balls_around(0.5 + offset, missing)


def scattered_patches(rng: np.random.Generator, dim: int, missing: float) -> Hole:
    return balls_around(scattered(rng, PATCHES, np.ones(dim), 0.1), missing)


def matern_problem(dim: int, law: MaternLaw, stream: int, instance: int) -> Problem:
    """``stream`` gives each family fields of its own, so that families are independent."""
    field = matern_field(dim, law, [seed_of(instance), dim, stream])
    return simulated("", field.domain, field)


def with_hole(
    stream: int,
    description: str,
    whole: Callable[[int], Problem],
    pattern: Pattern,
    usually_missing: float,
    boundary: Boundary = "neumann",
) -> Callable[..., Problem]:
    """``whole`` gives the problem of an instance with nothing missing."""

    def family(instance: int = 0, missing: Share = usually_missing) -> Problem:
        problem = whole(instance)
        assert isinstance(problem.excitations, Simulated)
        rng = generator_for(70 + stream, instance)
        return replace(
            problem,
            excitations=replace(problem.excitations, boundary=boundary),
            hole=pattern(rng, problem.domain.dim, missing),
            description=description,
        )

    return family


FAMILIES: dict[str, Callable[..., Problem]] = {
    "smooth-box-2d": with_hole(
        1,
        "a smooth log-Matern field, unobserved in a central box",
        partial(matern_problem, 2, SMOOTH, 1),
        central_box,
        0.36,
    ),
    "smooth-band-2d": with_hole(
        2,
        "a smooth log-Matern field, observed only in a band along one side",
        partial(matern_problem, 2, SMOOTH, 2),
        all_but_a_band,
        0.65,
    ),
    "rough-disc-2d": with_hole(
        3,
        "a rough log-Matern field, unobserved in a disc off the centre",
        partial(matern_problem, 2, ROUGH, 3),
        off_centre_ball,
        0.25,
    ),
    "rough-patches-2d": with_hole(
        4,
        "a rough log-Matern field, unobserved in scattered patches",
        partial(matern_problem, 2, ROUGH, 4),
        scattered_patches,
        0.4,
    ),
    "fibres-disc-2d": with_hole(
        5,
        "fibres under given potentials, unobserved in a disc off the centre",
        partial(fibres, 2),
        off_centre_ball,
        0.25,
        "dirichlet",
    ),
    "stripes-patches-2d": with_hole(
        6,
        "stripes under given potentials, unobserved in scattered patches",
        stripes,
        scattered_patches,
        0.4,
        "dirichlet",
    ),
    "layers-box-2d": with_hole(
        7, "layers with jumps, unobserved in a central box", layers, central_box, 0.36
    ),
    "smooth-box-3d": with_hole(
        8,
        "a smooth log-Matern field, unobserved in a central box",
        partial(matern_problem, 3, SMOOTH, 8),
        central_box,
        0.216,
    ),
    "fibres-band-3d": with_hole(
        9,
        "fibres, observed only in a slab along one side",
        partial(fibres, 3),
        all_but_a_band,
        0.5,
    ),
}
