"""Robin and reaction terms: what leakage, contacts and fitted conditions add to the equations.

Each is a matrix and a load, times a strength. Unknown strengths follow from nuisance parameters
``p`` as ``centre * unit * exp(spreads @ p)``. A flux may have either sign, and is
``(centre + spreads @ p) * unit``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ....problems.tensors import Array

RANGE = 12.0
"""The logarithm of a strength stays this near to its prior mean, so that nothing overflows."""


@dataclass(frozen=True)
class RobinTerm:
    matrix: Any
    """Sparse ``(nodes, nodes)``. That of a flux is empty."""
    load: Array
    centre: float
    """The known strength, or the prior's centre over a typical conductivity."""
    name: str = ""
    """A fitted strength is reported under this name. Only the contacts of electrodes have none."""
    states: Array | None = None
    """Flags for the states in which it acts. None is all."""
    is_flux: bool = False


class RobinTerms:
    def __init__(self, terms: Sequence[RobinTerm] = (), spreads: Array | None = None) -> None:
        self.unit = 1.0
        """A typical conductivity, to which the priors of unknown strengths are scaled."""
        self.terms = terms
        self._centres = np.array([term.centre for term in terms])
        self.spreads = np.empty((0, 0)) if spreads is None else spreads
        """``(terms, parameters)``: from the parameters to the logarithms of the strengths, or to
        the fluxes over `unit`."""
        self.size = self.spreads.shape[1]
        self.is_unknown = self.spreads.any(axis=1)
        self.is_flux = np.array([term.is_flux for term in terms], bool)
        self.strengths = self._centres
        known = self.matrix(self._centres * ~self.is_unknown)
        self.known_transfer = 0.0 if known is None else float(known.diagonal().sum())
        """Not zero if a strength is known, so that the potentials do not go as ``1 / a``."""

    @property
    def fluxes(self) -> Array:
        """``(parameters,)``: whether each belongs to an unknown flux."""
        return self.spreads[self.is_flux].any(axis=0)

    def acting(self, state: int) -> Array:
        """``(terms,)``: which act in this state."""
        return np.array([term.states is None or term.states[state] for term in self.terms], bool)

    def grounds(self, state: int) -> bool:
        """Whether a term takes up any net load in this state. Contacts only pass it on."""
        terms = [term for term, acts in zip(self.terms, self.acting(state)) if acts and term.name]
        return any(term.matrix.data.any() for term in terms)

    def copy_prior(self, other: "RobinTerms") -> None:
        """Take the prior of the same terms on another mesh."""
        self.unit = other.unit
        self._centres = other._centres
        self.spreads = other.spreads

    def recentre_prior(self, share: float) -> None:
        """Centre the prior on the present strengths, with this share of its deviations."""
        self._centres = self.strengths / np.where(self.is_unknown, self.unit, 1)
        self.spreads = share * self.spreads

    def scale_transfers(self, factor: float) -> None:
        """Move the prior's centre of every unknown transfer by this factor."""
        self._centres = self._centres * np.where(self.is_unknown & ~self.is_flux, factor, 1)

    def centre_fluxes(self, parameters: Array, deviations: Array) -> None:
        """Give the parameters of the `fluxes` a prior with this centre and these deviations."""
        self._centres = self._centres + self.spreads[:, self.fluxes] @ parameters
        factors = np.ones(self.size)
        factors[self.fluxes] = deviations
        self.spreads = self.spreads * factors

    def set(self, parameters: Array) -> Array:
        """Take the strengths that these parameters mean, and return them."""
        changes = self.spreads @ parameters
        units = np.where(self.is_unknown, self.unit, 1)
        transfers = self._centres * units * np.exp(changes.clip(-RANGE, RANGE))
        self.strengths = np.where(self.is_flux, (self._centres + changes) * units, transfers)
        return self.strengths

    def jacobian(self, strengths: Array) -> Array:
        """``(terms, parameters)``: the derivatives of these strengths."""
        return np.where(self.is_flux, self.unit, strengths)[:, None] * self.spreads

    def fitted(self, parameters: Array, deviations: Array) -> dict[str, tuple[float, float]]:
        """By name, each unknown strength and its deviation, from those of the parameters."""
        strengths = self.set(parameters)
        errors = np.linalg.norm(self.jacobian(strengths) * deviations, axis=1)
        found = zip(self.terms, self.is_unknown, strengths.tolist(), errors.tolist())
        return {t.name: (value, error) for t, is_on, value, error in found if t.name and is_on}

    @cached_property
    def _entries(self) -> list[Any]:
        return [term.matrix.tocoo() for term in self.terms]

    def matrix(self, strengths: Array) -> Any:
        """What the terms add to the stiffness, or None if there are none."""
        if not self.terms:
            return None
        entries = np.concatenate([s * part.data for s, part in zip(strengths, self._entries)])
        places = np.concatenate([part.coords for part in self._entries], axis=1)
        return sparse.csr_array((entries, tuple(places)), self._entries[0].shape)

    def loads(self, strengths: Array, potentials: Array) -> Array:
        """``(nodes, states)``: what terms of these strengths let in at these potentials."""
        if not self.terms:
            return np.zeros_like(potentials)
        common = strengths * [term.states is None for term in self.terms]
        load = sum(strength * term.load for strength, term in zip(common, self.terms))
        loads = np.reshape(load, (-1, 1)) - self.matrix(common) @ potentials
        for strength, term in zip(strengths, self.terms):
            if term.states is not None:
                flows = term.load[:, None] - term.matrix @ potentials[:, term.states]
                loads[:, term.states] += strength * flows
        return loads

    def pull_back(self, strengths: Array, potentials: Array) -> Any:
        """Sparse ``(parameters x states, nodes)``: the derivative of `loads` in each parameter."""
        nodes, states = potentials.shape
        rows = []
        for term in self.terms:
            touched = np.flatnonzero((np.diff(term.matrix.indptr) > 0) | (term.load != 0))
            values = term.load[touched, None] - term.matrix[touched] @ potentials
            values *= 1 if term.states is None else term.states
            layout = (np.tile(touched, states), len(touched) * np.arange(states + 1))
            rows.append(sparse.csr_array((values.T.ravel(), *layout), (states, nodes)))
        mixing = sparse.kron(self.jacobian(strengths).T, sparse.eye_array(states), format="csr")
        return mixing @ sparse.vstack(rows, format="csr")
