"""An excitation on the nodes of the elements."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .....problems.survey.readings import POTENTIAL
from .....problems.survey.survey import Drive
from .....problems.tensors import Array
from .elements import Space


@dataclass
class Loading:
    load: Array
    """``(nodes,)``: the source, the wells and the fluxes, against each basis function."""
    potential: Array
    """``(nodes,)``: NaN where it is not prescribed."""
    unknown: Array
    """``(nodes,)``: True on the boundary where nothing is known."""
    metals: list[Array] = field(default_factory=list)
    """The nodes of each electrode, which share one potential."""
    convection: Any = None
    """The sparse matrix that it adds to the stiffness."""
    load_errors: Array | None = None
    """``(nodes, modes)``: with normal weights, what noisy fluxes leave unknown of the load."""


def loading_of(drive: Drive, space: Space, source_order: int) -> Loading:
    size = space.size
    mesh = space.mesh
    nodal = Loading(np.zeros(size), np.full(size, np.nan), np.zeros(size, bool))
    if drive.source:
        cells = space.on(mesh.cells, source_order)
        nodal.load += cells.load(drive.source(cells.points))
    for points, rate in drive.wells:
        spread = space.probe(points, np.full(len(points), POTENTIAL))
        nodal.load += spread.T @ np.full(len(points), rate / len(points))
    for patch in (patch for patch in drive.patches if not patch.fitted):  # those are Robin terms
        wall = space.on(patch.simplices(mesh))
        normals = patch.normals(mesh)
        at = (wall.points, np.repeat(normals, len(wall.shapes), axis=0))
        nodes = wall.nodes
        if patch.kind == "unknown":
            nodal.unknown[nodes] = True
        elif patch.kind == "potential":
            normals = np.repeat(normals, nodes.shape[1], axis=0)
            nodal.potential[nodes.ravel()] = patch.value(space.nodes[nodes.ravel()], normals)
        elif patch.transfer:
            added = wall.mass(transfer := patch.transfer(*at))
            nodal.convection = added if nodal.convection is None else added + nodal.convection
            nodal.load += wall.load(transfer * patch.value(*at))
        else:
            nodal.load += wall.load(patch.value(*at))
            nodal.metals += [np.unique(nodes)] if patch.kind == "electrode" else []
        if patch.errors:
            nodal.load_errors = np.column_stack([*map(wall.load, patch.errors(*at).T)])
    return nodal
