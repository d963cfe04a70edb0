"""The derivative of the data on a mesh.

With the stiffness matrix ``K``, a change ``dA`` moves the potentials by ``du = -K^-1 K(dA) u``. So
a weighted sum of readings changes by ``-integral of grad w . dA grad u``, where the adjoint ``w``
is the potential of sources that sit at the sensors and have the weights as their rates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .....problems.tensors import Array
from ..interface import Linearisation
from .operator import Operator


@dataclass(frozen=True)
class Coefficients:
    """All that the stiffness matrices depend on."""

    tensors: Array
    """At the points of the quadrature."""
    strengths: Array
    """Those of the Robin terms."""
    out_of_plane: Array | None
    """In a profile, the derivative of ``a33`` in the tensor."""

    def lifted(self, change: Array) -> Array:
        """A change ``(points, ..., dim, dim)`` of the tensors, with that of any ``a33`` added."""
        if self.out_of_plane is None:
            return change
        whole = np.pad(change, [(0, 0)] * (change.ndim - 2) + [(0, 1)] * 2)
        whole[..., 2, 2] = np.einsum("p...ab,pab->p...", change, self.out_of_plane)
        return whole


@dataclass(frozen=True)
class Partials:
    """The partial derivatives of the data, which all products with the Jacobian share."""

    gradients: Array
    """``(quadrature points, components, states)``, times the weights of the quadrature."""
    by_probe: Any
    """``(data, probes)``"""
    selection: Any
    """The same as ``(data, probes x states)``."""
    by_tensor: Any
    offsets: Any
    """``(data, nuisance parameters)``: what they add directly."""
    robin: Any
    """``(parameters of the Robin terms x states, nodes)``, or None."""


@dataclass(frozen=True, eq=False)
class MeshLinearisation(Linearisation):
    coefficients: Coefficients
    states: Array
    """``(nodes, states)``"""
    probed: Array
    """``(excitations, probes)``"""
    sensor_tensors: Array

    @property
    def operators(self) -> list[Operator]:
        """They are factorised again if the solver has moved on."""
        self.forward.factorise(self.coefficients)
        return self.forward.operators

    @property
    def potentials(self) -> Array:
        """``(nodes, excitations)``"""
        return (self.forward.mixing @ self.states.T).T

    def _respond(self, loads: Array, dirichlet: Array | None = None) -> Array:
        self.forward.factorise(self.coefficients)
        return self.forward.respond(loads, dirichlet)

    @cached_property
    def partials(self) -> Partials:
        forward = self.forward
        space = forward.space
        count = self.states.shape[1]
        gradients = (space.gradient @ self.states).reshape(len(space.points), -1, count)
        gradients *= space.weights.reshape(-1, 1, 1)
        gradients[:, space.dim :] *= forward.squared_wavenumbers
        by_probe, by_tensor = forward.sampler.jacobian(self.probed, self.sensor_tensors)
        datum = np.repeat(np.arange(len(forward.data)), np.diff(by_probe.indptr))
        mixed = forward.mixing[forward.data.excitation[datum]].tocoo()
        entry, state = mixed.coords
        places = datum[entry], by_probe.indices[entry] * np.int64(count) + state
        shape = (len(forward.data), by_probe.shape[1] * count)
        selection = sparse.csr_array((by_probe.data[entry] * mixed.data, places), shape)
        robin = None
        if forward.robin.size:
            robin = forward.robin.pull_back(self.coefficients.strengths, self.states)
        return Partials(
            gradients,
            by_probe,
            forward.whitened(selection),
            forward.whitened(by_tensor),
            forward.whitened(forward.nuisance.offsets),
            robin,
        )

    def jvp(self, change: Array, nuisance: Array | None = None) -> Array:
        forward = self.forward
        partials = self.partials
        inside, at_sensors = np.split(change, [len(forward.space.points)])
        fluxes = self.coefficients.lifted(inside) @ partials.gradients
        loads = -(forward.space.gradient.T @ fluxes.reshape(-1, self.states.shape[1]))
        dirichlet = None
        values = partials.by_tensor @ at_sensors.ravel()
        if nuisance is not None and nuisance.any():
            added, dirichlet = forward.nuisance.on_nodes(nuisance, loads.shape)
            loads += added
            values += partials.offsets @ nuisance
            if forward.robin.size:
                rates = forward.robin.jacobian(self.coefficients.strengths)
                loads += forward.robin.loads(rates @ nuisance[forward.nuisance.robin], self.states)
        probed = forward.sampler.probes @ self._respond(loads, dirichlet)
        return values + partials.selection @ probed.ravel()

    def adjoints(self, weights: Array) -> tuple[Array, Array]:
        """The adjoint states of ``weights . data`` and their sources, each ``(nodes, states)``."""
        rates = (self.partials.selection.T @ weights).reshape(-1, self.states.shape[1])
        sources = self.forward.sampler.probes.T @ rates
        return self._respond(sources), sources

    def vjp(self, weights: Array) -> tuple[Array, Array]:
        forward = self.forward
        partials = self.partials
        adjoints, sources = self.adjoints(weights)
        adjoint_gradients = (forward.space.gradient @ adjoints).reshape(partials.gradients.shape)
        inside = -adjoint_gradients @ partials.gradients.swapaxes(1, 2)
        if (out_of_plane := self.coefficients.out_of_plane) is not None:
            dim = forward.mesh.dim
            inside = inside[:, :dim, :dim] + inside[:, dim:, dim:] * out_of_plane
        nuisance = partials.offsets.T @ weights
        for operator in self.operators:
            for k in operator.members:
                if (part := forward.nuisance.parts.get(k)) and part.acts_on_nodes:
                    nuisance[part.place] += forward.nuisance.pull_back(
                        k, operator.matrix, sources[part.nodes, k, None], adjoints[:, k, None]
                    )[:, 0]
        if partials.robin is not None:
            by_state = partials.robin.reshape(forward.robin.size, -1)
            nuisance[forward.nuisance.robin] += by_state @ adjoints.T.ravel()
        at_sensors = (partials.by_tensor.T @ weights).reshape(self.sensor_tensors.shape)
        return np.concatenate([inside, at_sensors]), nuisance

    def robin_columns(self) -> Array:
        """They take a solve for each parameter, or for each probe if those are the fewer."""
        forward = self.forward
        count = forward.robin.size
        probes = forward.sampler.probes
        states = self.states.shape[1]
        if count * states <= probes.shape[0] * len(forward.operators):
            still = np.zeros((len(forward.points), *[forward.mesh.dim] * 2))
            units = np.eye(count, forward.nuisance.size, forward.nuisance.robin.start)
            return np.reshape([self.jvp(still, unit) for unit in units], (count, len(self.value)))
        probed = np.empty((probes.shape[0], states, count))
        for operator in self.operators:
            adjoints = operator.solve(probes.T.toarray())
            for k in operator.members:
                probed[:, k] = (self.partials.robin[k::states] @ adjoints).T
        return (self.partials.selection @ probed.reshape(-1, count)).T

    def nuisance_columns(self, k: int) -> tuple[Array, Array]:
        rows, columns = super().nuisance_columns(k)
        part = self.forward.nuisance.parts[k]
        if not part.acts_on_nodes:
            return rows, columns
        operator = next(operator for operator in self.operators if k in operator.members)
        dirichlet = np.zeros((len(self.states), part.modes.shape[1]))
        dirichlet[part.nodes] = part.modes[: len(part.nodes)]
        loads = (0 if part.loads is None else part.loads) - operator.matrix @ dirichlet
        probed = self.forward.sampler.probes @ (dirichlet + operator.solve(loads))
        return rows, columns + self.partials.by_probe[rows] @ probed
