"""The Robin and reaction terms of a medium on a mesh, with the priors of unknown strengths."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .....problems.survey.survey import Drive, Leak, Medium, Patch
from .....problems.tensors import Array
from ..robin import RobinTerm, RobinTerms
from .elements import STIFFNESS_ORDER, Space
from .loading import loading_of

LEAKAGE = "leakage_transfer"
TRANSFER_SPREAD = 3.0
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


Block = tuple[list[RobinTerm], Array]
"""Some terms, and their block of `RobinTerms.spreads`."""


def _leakage(space: Space, leak: Leak, extent: float) -> Block:
    cells = space.on(space.mesh.cells, 4)
    depth = leak.depth(cells.points)
    transfer = (leak.transfer(cells.points) if leak.transfer else 1) / depth
    centre = 1.0 if leak.transfer else float(np.median(depth)) / (DECAY_LENGTH * extent) ** 2
    load = cells.load(transfer * leak.ambient(cells.points))
    term = RobinTerm(cells.mass(transfer), load, centre, LEAKAGE)
    return [term], np.full((1, 0 if leak.transfer else 1), TRANSFER_SPREAD)


def _contacts(space: Space, medium: Medium) -> Block:
    terms = []
    count = len(medium.contacts)
    for terminal, facets in enumerate(medium.contacts, space.size - count):
        matrix, width = _contact(space, facets, terminal)
        centre = 1 / (medium.impedance or CONTACT_LAYER * width)
        terms.append(RobinTerm(sparse.csr_array(matrix), np.zeros(space.size), centre))
    each = np.column_stack([np.full(count, COMMON_SPREAD), OWN_SPREAD * np.eye(count)])
    return terms, each[:, :0] if medium.impedance else each


def _fitted_condition(space: Space, medium: Medium, name: str, extent: float, waves: int) -> Block:
    """One unknown, with a term for each set of facets that the excitations leave to it."""
    patches: dict[bytes, tuple[Patch, Array]] = {}
    for k, drive in enumerate(medium.drives):
        for patch in (patch for patch in drive.patches if patch.fitted == name):
            key = patch.simplices(space.mesh).tobytes()
            patches.setdefault(key, (patch, np.zeros(len(medium.drives), bool)))[1][k] = True
    terms = []
    for patch, drives in patches.values():
        unit = loading_of(Drive(None, [replace(patch, fitted="")]), space, STIFFNESS_ORDER)
        states = np.tile(drives, waves)
        if patch.transfer:  # the prior's centre is a Biot number of one
            terms.append(RobinTerm(unit.convection, unit.load, 1 / extent, name, states))
        else:
            empty = sparse.csr_array((space.size, space.size))
            terms.append(RobinTerm(empty, unit.load, 0.0, name, states, is_flux=True))
    return terms, np.full((len(terms), 1), 1.0 if terms[0].is_flux else TRANSFER_SPREAD)


def robin_terms(space: Space, medium: Medium, extent: float, waves: int = 1) -> RobinTerms:
    """Any leakage, each electrode's contact, and each fitted condition.

    ``extent``: the body's longest side. ``waves``: the number of states for each drive.
    """
    blocks = [_leakage(space, medium.leak, extent)] if medium.leak else []
    blocks += [_contacts(space, medium)] if medium.contacts else []
    names = dict.fromkeys(p.fitted for drive in medium.drives for p in drive.patches if p.fitted)
    blocks += [_fitted_condition(space, medium, name, extent, waves) for name in names]
    spreads = block_diag(np.empty((0, 0)), *(block for _, block in blocks))
    return RobinTerms([term for terms, _ in blocks for term in terms], spreads)
