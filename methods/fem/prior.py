"""The shared prior on log A in the tensor's entries, which are ``(lattice nodes, entries)``."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...problems.tensors import Array, Structure, map_eigenvalues, pack, unpack
from ..parts.maps.log_tensor import LogTensor
from ..parts.priors.lattice.choice import fitted_prior
from ..parts.priors.lattice.edges import has_edges
from ..parts.priors.lattice.lattice import Lattice
from ..parts.priors.lattice.logarithm import logarithm
from ..parts.priors.lattice.matern import MaternPrior
from ..parts.priors.lattice.members import Member
from ..parts.terms import written_out
from .iteration import Coordinates
from .system import Quadratic
from .terms import FemTerm

EDGE_SHARE = 0.25
"""A factor on the prior's weight with edges, whose misfit is no noise. More flattens grains."""


def log_field(entries: Array, structure: Structure) -> tuple[Array, Array]:
    """The coordinates of ``log A``, and their derivatives in the entries."""
    tensors = unpack(entries)
    return logarithm(tensors, LogTensor(tensors.shape[-1], structure), np.finfo(float).tiny)


def refitted(lattice: Lattice, field: Array, seen: Array, kind: str) -> tuple[MaternPrior, bool]:
    """The smooth prior for an estimate, and whether the option ``prior`` then wants edges."""
    if seen.sum() < 2:  # the mesh is too coarse to tell where the data are
        seen = np.ones_like(seen)
    # The mean of a narrow observed part says little of the rest, and would fill the hole.
    smooth = replace(fitted_prior(lattice, field, seen), mean=field.mean(axis=0))
    if kind == "auto":
        return smooth, has_edges(smooth, field, seen)
    return smooth, kind == "sharp"


def weighed(prior: MaternPrior, variance: float) -> Member:
    """``variance``: that of the noise for each sample, in the units of the loss."""
    share = 1.0 if prior.looseness is None else EDGE_SHARE
    return Member(prior, float(share * variance))


def in_logarithms(chosen: Member, entries: Array, structure: Structure) -> Coordinates:
    """The tangent of ``log A`` at ``entries``, with ``weight * prior.cost`` as its penalty.

    In these coordinates the prior couples none to another, which keeps its matrix sparse.
    """
    field, slopes = log_field(entries, structure)
    prior = chosen.prior
    tensor_map = LogTensor(prior.lattice.domain.dim, structure)
    rates = pack(tensor_map.derivatives(field, prior.lattice.nodes)).swapaxes(1, 2)
    intercept = field - np.einsum("nce,ne->nc", slopes, entries)
    matrix = sparse.kron(prior.precision, sparse.diags_array(prior.amplitudes**-2.0), "csr")
    penalty = Quadratic(
        chosen.weight * matrix,
        -chosen.weight * prior.pull(intercept).ravel(),
        chosen.weight * prior.cost(intercept),
    )
    return Coordinates(_node_by_node(rates), _node_by_node(slopes), penalty)


def _node_by_node(blocks: Array) -> Any:
    places = np.arange(len(blocks) + 1)
    return sparse.csr_array(sparse.bsr_array((blocks, places[:-1], places)))


def stepped(entries: Array, proposed: Array, knee: float = 1.0) -> Array:
    """The proposed step, bent so that no conductivity can fall below zero.

    Factors on a conductivity that are above ``knee`` stay as they are, since the paper's loss is
    quadratic in A. Through the exponential, a large rise would overshoot.
    """
    before = unpack(entries)
    root = map_eigenvalues(before, np.sqrt)
    inverse = map_eigenvalues(before, lambda values: values**-0.5)
    factors = map_eigenvalues(
        inverse @ unpack(proposed) @ inverse,
        lambda values: np.maximum(values, knee / (2 - values.clip(max=knee) / knee)),
    )
    return pack(root @ factors @ root)


def keeps_edges(chosen: Member | None) -> bool:
    return chosen is not None and chosen.prior.looseness is not None


def described(terms: Iterable[FemTerm], chosen: Member | None) -> dict[str, float | str]:
    """The details that say what was minimised."""
    weights = [(term.name, term.weight) for term in terms]
    if chosen is None:
        return {"terms": written_out(weights)}
    return {"terms": written_out([*weights, ("prior", chosen.weight)]), **chosen.prior.summary}
