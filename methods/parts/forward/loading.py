"""An excitation on the nodes of the elements."""

from dataclasses import dataclass, field

import numpy as np

from ....problems.survey.readings import POTENTIAL
from ....problems.survey.survey import Drive
from ....problems.tensors import Array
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
    convection: Array | None = None
    """What it adds to the entries of the stiffness matrix."""
    load_errors: Array | None = None
    """``(nodes, modes)``: with normal weights, what noisy fluxes leave unknown of the load."""


def loading_of(drive: Drive, space: Space, source_order: int) -> Loading:
    size, mesh = space.size, space.mesh
    nodal = Loading(np.zeros(size), np.full(size, np.nan), np.zeros(size, bool))
    if drive.source:
        nodal.load += space.load(drive.source, source_order)
    for points, rate in drive.wells:
        spread = space.probe(points, np.full(len(points), POTENTIAL))
        nodal.load += spread.T @ np.full(len(points), rate / len(points))
    for patch in drive.patches:
        facets, nodes = patch.facets, space.facet_nodes[patch.facets]
        at = space.facet_points(facets)
        if patch.kind == "unknown":
            nodal.unknown[nodes] = True
        elif patch.kind == "potential":
            normals = np.repeat(mesh.normals[facets], nodes.shape[1], axis=0)
            nodal.potential[nodes.ravel()] = patch.value(space.nodes[nodes.ravel()], normals)
        elif patch.transfer:
            added = space.boundary_mass(facets, transfer := patch.transfer(*at))
            nodal.convection = added if nodal.convection is None else added + nodal.convection
            nodal.load += space.boundary_load(facets, transfer * patch.value(*at))
        else:
            nodal.load += space.boundary_load(facets, patch.value(*at))
            nodal.metals += [np.unique(nodes)] if patch.kind == "electrode" else []
        if patch.errors:
            modes = [space.boundary_load(facets, flux) for flux in patch.errors(*at).T]
            nodal.load_errors = np.column_stack(modes)
    return nodal
