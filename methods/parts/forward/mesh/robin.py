"""The Robin and reaction terms of a medium on a mesh, with the priors of unknown strengths."""

from typing import Any

import numpy as np
from scipy import sparse

from .....problems.survey.survey import Medium
from .....problems.tensors import Array
from ..robin import RobinTerms
from .elements import Space

LEAKAGE_SPREAD = 3.0
"""The prior deviation of the logarithm of a transfer that is unknown."""
DECAY_LENGTH = 0.5
"""At the prior's centre, leakage takes this share of the body's size to make itself felt."""
COMMON_SPREAD = 2.5
OWN_SPREAD = 0.8
"""The same for unknown contacts: that of what they share, and that of each one's own part."""
CONTACT_LAYER = 0.1
"""At the prior's centre, a contact resists as a layer of the body this share of its width deep."""


def _contact(space: Space, facets: Array, terminal: int) -> tuple[Any, float]:
    """The matrix of ``integral of (u - U)(v - V)`` under one electrode, and about its width."""
    wall = space.on(space.mesh.facets[facets])
    nodes = np.unique(wall.nodes)
    entries = (np.ones(len(nodes)), (nodes, np.full(len(nodes), terminal)))
    gap = sparse.eye_array(space.size) - sparse.csr_array(entries, (space.size, space.size))
    return gap.T @ wall.mass(1.0) @ gap, space.mesh.areas[facets].sum() ** (1 / (space.dim - 1))


def robin_terms(space: Space, medium: Medium, extent: float) -> RobinTerms:
    """Any leakage, and then each electrode's contact. ``extent``: the body's longest side."""
    matrices = []
    loads = []
    centres = []
    spreads = []
    if leak := medium.leak:
        cells = space.on(space.mesh.cells, 4)
        depth = leak.depth(cells.points)
        transfer = (leak.transfer(cells.points) if leak.transfer else 1) / depth
        matrices.append(cells.mass(transfer))
        loads.append(cells.load(transfer * leak.ambient(cells.points)))
        centres.append(1.0 if leak.transfer else np.median(depth) / (DECAY_LENGTH * extent) ** 2)
        spreads.append(np.full((1, 0 if leak.transfer else 1), LEAKAGE_SPREAD))
    for terminal, facets in enumerate(medium.contacts, space.size - len(medium.contacts)):
        matrix, width = _contact(space, facets, terminal)
        matrices.append(sparse.csr_array(matrix))
        centres.append(1 / (medium.impedance or CONTACT_LAYER * width))
    if count := len(medium.contacts):
        each = np.column_stack([np.full(count, COMMON_SPREAD), OWN_SPREAD * np.eye(count)])
        spreads.append(each[:, :0] if medium.impedance else each)
    return RobinTerms(space.size, matrices, loads, centres, spreads)
