"""Images of the current, as scanners give them. docs/images.md describes each family."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ..files import diffusion
from ..files.experiment.benchmark import experiment_problem
from ..geometry.box import Box
from ..geometry.grid import Grid
from ..simulation.problem import Problem
from ..support.capacity import require_memory
from ..survey.knowledge import TensorShape, Voxels
from ..survey.readings import COMPONENTS, NO_REFERENCE, KnownValues, Readings
from ..survey.receivers import NAMED
from ..tensors import Array, TensorField, map_eigenvalues, pack, unpack
from .fields import generator_for, random_waves

Count = Annotated[int, Field(ge=8, le=512)]
BLOCK = 0.064
"""The side of the body in which ``bz`` is read, in metres."""
PLANE_POTENTIALS = ("x", "y", "x*y + x", "(x^2 - y^2)/2 + y", "x^3/3 - x*y^2 + x + y")
TORI_POTENTIALS = (
    *("x", "y", "z"),
    *("(x + 2)*(y + 2)", "(x + 2)*(z + 2)", "(y + 2)*(z + 2)"),
    *("x + 1.5*(z + 2)^2", "y + 1.5*(x + 2)^2", "z + 1.5*(y + 2)^2"),
)
BYTES_A_VOXEL = 600
BYTES_A_READING = 150
"""What it takes to simulate an image, beside the mesh."""


def _imaged(
    keys: dict[str, Any], tensor: TensorField, names: Sequence[str], voxels: int, **details: Any
) -> Problem:
    box = Box(*(tuple(keys["domain"][end]) for end in ("lower", "upper")))
    grid = Grid(np.array(box.lower), np.diag(box.sides / voxels), (voxels,) * box.dim)

    count = len(keys["excitation"]) * len(names)
    task = f"an image of {' x '.join(map(str, grid.shape))} voxels"
    require_memory(grid.size * (BYTES_A_VOXEL + BYTES_A_READING * count), task, "Lower voxels")

    def readings() -> Readings:
        k, kind, sensor = np.indices((len(keys["excitation"]), len(names), grid.size)).reshape(
            3, -1
        )
        return Readings(
            grid.centroids,
            sensor,
            k,
            np.array([COMPONENTS[name] for name in names])[kind],
            np.full(len(k), NO_REFERENCE),
            np.zeros(len(k)),
            np.full(len(k), np.nan),
            tuple(NAMED.values()),
            voxel=grid.edges,
            is_mean=np.ones(len(k), bool),
        )

    return experiment_problem(keys, tensor, readings, noise_scale="series", **details)


def _held(description: str, dim: int, potentials: Sequence[str]) -> dict[str, Any]:
    return {
        "description": description,
        "domain": {"lower": [-1] * dim, "upper": [1] * dim},
        "excitation": [
            {"conditions": [{"on": "all", "potential": formula}]} for formula in potentials
        ],
    }


def _lesions(rng: np.random.Generator, box: Box) -> Callable[[Array], Array]:
    """One ball that conducts better than one, and one that conducts worse."""
    way = rng.standard_normal(box.dim)
    way = np.outer([1, -1], way / np.linalg.norm(way)) * rng.uniform(0.19, 0.25, (2, 1))
    centres = box.centre + way * box.sides
    radii = rng.uniform(0.11, 0.17, 2) * box.sides.min()
    steps = np.log(rng.uniform(1.8, 3, 2)) * [1, -1]
    return lambda at: np.exp((np.linalg.norm(at[:, None] - centres, axis=2) < radii) @ steps)


def smooth_tensor(names: Sequence[str], instance: int = 0, voxels: Count = 64) -> Problem:
    rng = generator_for(30 + len(names), instance)
    lengths = np.full(2, rng.uniform(0.4, 0.7))
    spread = rng.uniform(0.3, 0.5)
    waves = [random_waves(rng, lengths, 3.5) for _ in range(3)]

    def tensor(points: Array) -> Array:
        entries = np.stack([wave(points) for wave in waves], axis=1) * [1, 0.5**0.5, 1]
        return map_eigenvalues(spread * unpack(entries), np.exp)

    kind = "power densities" if "power" in names else "current densities"
    return _imaged(
        _held(f"a smooth tensor from five {kind}", 2, PLANE_POTENTIALS), tensor, names, voxels
    )


def magnitude(instance: int = 0, voxels: Count = 64) -> Problem:
    scalar = _lesions(generator_for(33, instance), Box((-1, -1), (1, 1)))
    keys = _held("two inclusions from the magnitudes of two currents", 2, PLANE_POTENTIALS[:2])
    keys["structure"] = "isotropic"
    return _imaged(keys, lambda at: scalar(at)[:, None, None] * np.eye(2), ["j"], voxels)


@cache
def _brain() -> Array:
    return diffusion.log_shape(diffusion.dipy_diffusion())


class _Tissue:
    """The scan behind ``tissue-3d``, turned and stretched over the block. Read on first use."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._turn = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3)

    def at(self, points: Array) -> Array:
        affine = np.eye(4)
        affine[:3, :3] = self._turn * BLOCK / (len(_brain()) - 1)
        affine[:3, 3] = BLOCK * (self._turn.sum(axis=1) < 0)
        return Voxels(self._turn @ _brain() @ self._turn.T, affine).at(points)


def magnetic(dim: int, instance: int = 0, voxels: Count | None = None) -> Problem:
    """A current of 5 mA crosses the body along x, and then along y."""
    rng = generator_for(32 + dim, instance)
    box = Box((0.0,) * dim, (BLOCK,) * dim)
    scalar = _lesions(rng, box)
    shape = TensorShape(_Tissue(rng)) if dim == 3 else None

    def tensor(points: Array) -> Array:
        return 0.2 * scalar(points)[:, None, None] * (shape.tensors(points) if shape else np.eye(2))

    def electrode(axis: int, end: float, current: float) -> dict[str, Any]:
        corners = (
            np.where(np.arange(dim) == axis, end, share * BLOCK).tolist() for share in (0.25, 0.75)
        )
        return {"on": dict(zip(("lower", "upper"), corners)), "current": current}

    keys = {
        "description": "two lesions from bz"
        + ", in tissue with real diffusion tensors" * (dim == 3),
        "structure": "isotropic",
        "domain": {"lower": [0] * dim, "upper": [BLOCK] * dim}
        | ({"thickness": 0.01} if dim == 2 else {}),
        "excitation": [
            {"conditions": [electrode(a, 0, 5e-3), electrode(a, BLOCK, -5e-3)]} for a in (0, 1)
        ],
        "known": [{"at": [BLOCK / 8] * dim, "conductivity": 0.2}],
    }
    vertices = 37**3 if dim == 3 else None
    problem: Any = _imaged(
        keys, tensor, ["bz"], voxels or (64 if dim == 2 else 32), vertices=vertices
    )
    if shape is None:
        return problem

    def knowledge() -> dict[str, Any]:
        at = problem.knowledge["known"].points
        return {
            "structure": "scaled",
            "shape": shape,
            "known": KnownValues(at, pack(tensor(at)), np.full(1, 0.01)),
        }

    return replace(problem, further_knowledge=knowledge)


def tori(instance: int = 0, voxels: Count = 48) -> Problem:
    """Instance 0 is that of Monard and Rim. The others are turned, and have other strengths."""
    rng = generator_for(36, instance)
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    strength = rng.uniform(5, 12)
    turn, strength = (turn, strength) if instance else (np.eye(3), 10.0)

    def tensor(points: Array) -> Array:
        tensors = np.tile(np.eye(3), (len(points), 1, 1))
        for axis, height in zip(turn, (-0.5, 0.5)):
            offsets = points - height * turn[2]
            around = np.cross(axis, offsets)
            radii = np.linalg.norm(around, axis=1)
            tube = np.exp(-((radii - 0.8) ** 2 + (offsets @ axis) ** 2) / (2 * 0.1**2))
            around /= radii.clip(1e-12)[:, None]
            tensors += strength * tube[:, None, None] * around[:, :, None] * around[:, None]
        return tensors

    keys = _held("two interlocked tori from nine power densities", 3, TORI_POTENTIALS)
    return _imaged(keys, tensor, ["power"], voxels, vertices=43**3)


FAMILIES: dict[str, Callable[..., Problem]] = {
    "current-2d": partial(smooth_tensor, ["jx", "jy"]),
    "power-2d": partial(smooth_tensor, ["power"]),
    "magnitude-2d": magnitude,
    "bz-2d": partial(magnetic, 2),
    "bz-3d": partial(magnetic, 3),
    "tori": tori,
}
