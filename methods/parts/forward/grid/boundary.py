"""A survey's body and drives on a voxel grid. A smooth wall becomes steps of half a voxel."""

from dataclasses import dataclass, field

import numpy as np

from .....problems.geometry.box import product_grid
from .....problems.geometry.grid import ON_LATTICE, Grid, Mask
from .....problems.survey.observations import Observations
from .....problems.survey.survey import Drive, Patch
from .....problems.tensors import Array
from ...smoothing.boundary_noise import denoised
from ..ranks import RANKS
from .biot_savart import BiotSavart
from .stencil import Stencil

MESH_VERTICES = 1500
"""A mesh tells which condition holds where. It is fitted to the rims of all of them."""
LEAST_FACING = 0.2
"""A step that faces away from the wall still takes this share of its area, or it would get no
flux."""


@dataclass
class NodalLoading:
    """Each array has a value for each node."""

    load: Array
    potential: Array
    """NaN where it is not held."""
    transfer: Array
    metals: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class _Sampled:
    """A patch at its points on the wall."""

    patch: Patch
    points: Array
    normals: Array
    inflows: Array
    transfers: Array


def fills_voxels(data: Observations, grid: Grid) -> bool:
    """Whether the body is exactly some of the grid's cells."""
    body = data.survey.body
    corners = np.array([data.domain.lower, data.domain.upper])
    if isinstance(mask := getattr(body, "outline", None), Mask):
        corners = mask.grid.places(np.vstack([np.zeros(grid.dim), np.eye(grid.dim)]))
    elif not body.is_box or np.count_nonzero(np.abs(grid.edges) > 1e-6 * grid.spacings) > grid.dim:
        return False
    return bool(np.abs((places := grid.indices(corners)) - places.round()).max() < ON_LATTICE)


def _wall(grid: Grid, inside: Array) -> tuple[Array, Array]:
    """The middles of the body's half faces or quarter faces, and their outward areas."""
    points = []
    areas = []
    inverse = np.linalg.inv(grid.edges)
    for axis, unit in enumerate(np.eye(grid.dim)):
        steps = np.diff(inside.astype("i1"), axis=axis, prepend=0, append=0)
        within = product_grid(
            [np.zeros(1) if is_normal else np.array([0.25, 0.75]) for is_normal in unit]
        )
        points.append((np.argwhere(steps)[:, None] + within).reshape(-1, grid.dim))
        signs = np.repeat(-steps[steps != 0], len(within))
        areas.append(np.outer(signs, inverse[axis]) * grid.cell_volume / len(within))
    return grid.places(np.concatenate(points)), np.concatenate(areas)


class Boundary:
    """They serve the grid that they were made on, and its halves and doubles."""

    def __init__(self, data: Observations, grid: Grid) -> None:
        self.excitations = data.excitations
        self._thickness = data.survey.body.thickness
        self._magnets: dict[tuple[int, ...], BiotSavart] = {}
        grid = grid if fills_voxels(data, grid) else grid.scaled(0.5)
        self.grid = grid
        self.inside = data.survey.body.holds(grid.centroids).reshape(grid.shape)
        self._mesh = mesh = data.survey.mesh(MESH_VERTICES, data.measurements.sensors[:2])
        self._points, self._areas = _wall(grid, self.inside)
        self._facets = mesh.facet_at(self._points)
        drives = data.survey.drives(mesh, denoised)
        self._drives: dict[int, tuple[Drive, list[_Sampled]]] = {
            k: (drives[k], [*map(self._sampled, drives[k].patches)])
            for k in RANKS.share(len(drives))
        }

    def _sampled(self, patch: Patch) -> _Sampled:
        mesh = self._mesh
        rows = np.flatnonzero(np.isin(self._facets, patch.facets))
        facets = self._facets[rows]
        whole = mesh.areas[patch.facets]
        if not len(rows):  # it is smaller than a voxel's face
            centre = whole @ mesh.facet_centres[patch.facets] / whole.sum()
            rows = np.linalg.norm(self._points - centre, axis=1).argsort()[:1]
            facets = patch.facets[:1]
        points = self._points[rows]
        normals = mesh.normals[facets]
        areas = self._areas[rows]
        # Steps have more area than the wall that they follow, but their shadows on it do not.
        sizes = np.linalg.norm(areas, axis=1)
        shadows = np.maximum((areas * normals).sum(axis=1), LEAST_FACING * sizes)
        shadows *= whole.sum() / shadows.sum()
        transfers = shadows * (patch.transfer(points, normals) if patch.transfer else 0)
        values = 0 if patch.kind == "potential" else patch.value(points, normals)
        return _Sampled(
            patch, points, normals, values * (transfers if patch.transfer else shadows), transfers
        )

    def magnet(self, grid: Grid, direction: tuple[float, ...]) -> BiotSavart:
        if grid.shape not in self._magnets:
            self._magnets[grid.shape] = BiotSavart(grid, self._thickness, direction)
        return self._magnets[grid.shape]

    def fractions(self, grid: Grid) -> Array:
        """``(*grid.shape)``: the share of each cell that the body fills."""
        shares = self.inside.astype("f4")
        factor = grid.spacings[0] / self.grid.spacings[0]
        for axis, count in enumerate(grid.shape):
            if factor < 1:
                shares = shares.repeat(round(1 / factor), axis)
            else:
                starts = round(factor) * np.arange(count)
                shares = np.add.reduceat(shares, starts, axis) / round(factor)
        return shares

    def loading(self, k: int, stencil: Stencil, fractions: Array) -> NodalLoading:
        drive, patches = self._drives[k]
        grid = stencil.grid
        size = stencil.size
        nodal = NodalLoading(np.zeros(size), np.full(size, np.nan), np.zeros(size))
        if drive.source:
            density = np.zeros(grid.shape)
            filled = fractions > 0
            density[filled] = drive.source(grid.centroids[filled.ravel()]) * fractions[filled]
            each = stencil.padded(density * grid.cell_volume / 2**grid.dim)
            nodal.load += stencil.scatter(np.broadcast_to(each, (2**grid.dim, size)))
        for points, rate in drive.wells:
            nodal.load += grid.interpolation(points, nodal=True).sum(axis=0) * rate / len(points)
        for sampled in patches:
            spread = grid.interpolation(sampled.points, nodal=True).T
            nodal.load += spread @ sampled.inflows
            nodal.transfer += spread @ sampled.transfers
            if sampled.patch.kind not in ("potential", "electrode"):
                continue
            # On a finer grid, a point lies midway between nodes, and stands for all of them.
            shares = spread.tocoo()
            is_near = shares.data > 0.9 / 2 ** (grid.dim - 1) * (
                1 - 0.5 * (grid.size < self.grid.size)
            )
            nodes, first = np.unique(shares.row[is_near], return_index=True)
            if sampled.patch.kind == "electrode":
                nodal.metals.append(nodes)
            else:
                places = grid.places(np.stack(np.unravel_index(nodes, stencil.shape), axis=1))
                nodal.potential[nodes] = sampled.patch.value(
                    places, sampled.normals[shares.col[is_near][first]]
                )
        return nodal
