"""Problems that tell methods apart: simulated data, no sources, enough boundary excitations."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from pydantic import PositiveFloat

from ..files import diffusion
from ..geometry.box import Box
from ..matern import MaternLaw
from ..simulation.excitations import FormulaTensor
from ..simulation.problem import Problem
from ..simulation.simulated import Simulated
from ..tensors import Array, TensorField
from .fields import LogGridField, along, in_plane, matern_field, seed_of
from .paper import EXAMPLES

CONTRAST = 10.0
EXCITATIONS = {2: 6, 3: 8}
SAMPLES = {2: (15_000, 4_000), 3: (24_000, 6_000)}


def simulated(
    description: str,
    domain: Box,
    tensor: TensorField,
    interfaces: Callable[[float], Array] | None = None,
    cells: int | None = None,
) -> Problem:
    excitations = Simulated(
        domain,
        tensor,
        "neumann",
        harmonics=EXCITATIONS[domain.dim],
        interfaces=interfaces,
        cells=cells,
    )
    return Problem("", domain, tensor, excitations, *SAMPLES[domain.dim], description=description)


def fibres(dim: int, ratio: PositiveFloat = 10.0) -> Problem:
    def tensor(points: Array) -> Array:
        x, y = points.T[:2]
        if dim == 2:
            return along(in_plane(np.pi * (x - 0.5) + 0.6 * np.sin(2 * np.pi * y)), ratio)
        # The helix angle turns by 120 degrees through the slab, as in the wall of a heart.
        helix = 2 * np.pi / 3 * (points[:, 2] - 0.5) + 0.4 * np.sin(np.pi * x)
        tilt = 0.3 * np.cos(np.pi * y)[:, None]
        return along(np.hstack([np.cos(tilt) * in_plane(helix), np.sin(tilt)]), ratio)

    return simulated("rotating fibres, anisotropy ratio 10", Box.unit(dim), tensor)


def layers() -> Problem:
    depths = np.array([0.3, 0.65])

    def fold(x: Array) -> Array:
        return 0.06 * np.sin(2 * np.pi * x) + 0.1 * (x - 0.5)

    def tensor(points: Array) -> Array:
        layer = np.searchsorted(depths, points[:, 1] - fold(points[:, 0]))
        shape = along(in_plane(np.array([0.0, 0.5, -0.9])), 2.0)
        return (shape * np.array([1.0, CONTRAST, 1.0])[:, None, None])[layer]

    def interfaces(spacing: float) -> Array:
        x = np.linspace(0, 1, round(1.2 / spacing) + 1)
        return np.concatenate([np.stack([x, depth + fold(x)], axis=1) for depth in depths])

    return simulated("three folded layers, jumps of 10", Box.unit(2), tensor, interfaces)


def inclusions() -> Problem:
    centres = np.array([[0.32, 0.36], [0.7, 0.68]])
    radii = (0.2, 0.16)
    inside = along(in_plane(np.array([0.6, -0.4])), np.array([0.5, 2.0]))
    inside *= np.array([CONTRAST, 1 / CONTRAST])[:, None, None]

    def tensor(points: Array) -> Array:
        tensors = np.tile(np.eye(2), (len(points), 1, 1))
        for centre, radius, value in zip(centres, radii, inside):
            tensors[np.linalg.norm(points - centre, axis=1) < radius] = value
        return tensors

    def interfaces(spacing: float) -> Array:
        angles = [np.linspace(0, 2 * np.pi, round(7 * r / spacing), endpoint=False) for r in radii]
        return np.concatenate([c + r * in_plane(a) for c, r, a in zip(centres, radii, angles)])

    description = "a conducting and an insulating disc, jumps of 10"
    return simulated(description, Box.unit(2), tensor, interfaces)


def random(
    dim: int,
    instance: int = 0,
    smoothness: PositiveFloat = 2.5,
    length: PositiveFloat = 0.3,
    amplitude: PositiveFloat = 0.5,
) -> Problem:
    field = matern_field(dim, MaternLaw(smoothness, length, amplitude), [seed_of(instance), dim])
    return simulated("a seeded log-Matern tensor field", field.domain, field)


def brain_tissue(
    dim: int,
    file: Path | None = None,
    order: str = "",
    isotropic: PositiveFloat = 0.14,
    program: diffusion.Program | None = None,
    frame: diffusion.Frame | None = None,
) -> Problem:
    """``isotropic`` is sigma_iso; the default is a usual value for white matter, in S/m."""
    if file is None:
        domain = Box((0.0,) * dim, (18.0,) * dim)
        read = diffusion.dipy_diffusion  # 2 mm voxels
    else:
        order, frame = diffusion.convention(file, program, order, frame)
        domain = diffusion.volume_box(file, dim)
        read = partial(diffusion.read_diffusion, file, order, frame)
    field = LogGridField(domain, lambda: diffusion.logarithms(read(), isotropic, dim), order=1)
    # The field has kinks on the voxel grid, which for the built-in scan these meshes follow.
    description = "conductivity from a real diffusion scan; the measurements are simulated"
    return simulated(description, domain, field, cells={2: 126, 3: 27}[dim])


def twin() -> Problem:
    """A second tensor with the potentials, sources and boundary data of ``neumann-2d-poly``.

    The added field B has ``div(B grad u_k) = 0`` for every excitation and vanishes on the boundary.
    It is built from ``phi = p(x) p(y)``, ``p(t) = (t (1 - t))^3``, and ``D = (1 + t^2)^-1 d/dt``.
    """

    def factors(t: str) -> tuple[str, str, str, str]:
        """``1 + t^2``, ``p``, ``D p`` and ``D D p``."""
        weight = f"(1 + {t}^2)"
        bubble = f"({t}*(1 - {t}))"
        first = f"(3*{bubble}^2*(1 - 2*{t})/{weight})"
        second = f"((6*{bubble}*((1 - 2*{t})^2 - {bubble}) - 2*{t}*{first})/{weight}^2)"
        return weight, f"{bubble}^3", first, second

    a, px, dx, ddx = factors("x")
    b, py, dy, ddy = factors("y")
    added = FormulaTensor((f"{b}/{a}*{px}*{ddy}", f"-{dx}*{dy}", f"{a}/{b}*{ddx}*{py}"))
    original = EXAMPLES["neumann-2d-poly"]
    return replace(
        original,
        tensor=lambda points: original.tensor(points) + 80 * added(points),
        description="the data of neumann-2d-poly, from a tensor 5% away",
    )


FAMILIES: dict[str, Callable[..., Problem]] = {
    "fibres-2d": partial(fibres, 2),
    "fibres-3d": partial(fibres, 3),
    "layers-2d": layers,
    "inclusions-2d": inclusions,
    "random-2d": partial(random, 2),
    "random-3d": partial(random, 3),
    "tissue-2d": partial(brain_tissue, 2),
    "tissue-3d": partial(brain_tissue, 3),
    "neumann-2d-poly-twin": twin,
}
