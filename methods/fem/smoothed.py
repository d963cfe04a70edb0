"""The loss where the readings can be smoothed into gradients. It is quadratic."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...problems.geometry.interpolation import covered, interpolate, near
from ...problems.survey.boundary import spacing_for
from ...problems.survey.sampled import SampledSurvey
from ...problems.tensors import Array, entry_pairs, pack, unpack
from ..parts.priors.lattice.lattice import Lattice
from ..parts.smoothing.preparation import Prepared
from .elements import Coefficients, Elements
from .loss import loss
from .options import FemOptions
from .system import Backend, Quadratic, System
from .terms import FemTerm, Points


class SmoothedLoss:
    """On a box, the elements have the lattice's nodes. Any other body gets a mesh of its own."""

    def __init__(
        self, prepared: Prepared, options: FemOptions, backend: Backend, degree: int
    ) -> None:
        self.prepared = prepared
        self.options = options
        self.backend = backend
        data = prepared.data
        cells = options.cells_for(data.dim, degree)
        self.lattice = Lattice(data.domain, degree * cells)
        if data.is_box:
            mesh = Lattice(data.domain, cells).mesh
        else:
            mesh = data.body.mesh(spacing_for(data.body, cells**data.dim))
        self.elements = Elements(mesh, degree)
        self.entries = len(entry_pairs(data.dim))
        self.system = System(backend, self.elements, self.lattice)
        nodes = self.elements.nodes
        sampled = near(data.points, nodes)
        self.given = [
            Coefficients(
                interpolate(data.points, gradient, nodes),
                1.0 * (covered(data.points, gradient, nodes) & sampled),
                interpolate(data.points, source, nodes),
                1.0 * covered(data.points, source, nodes),
            )
            for gradient, source in zip(data.gradient.swapaxes(0, 1), data.source.T)
        ]
        self.measured = np.array([given.has_gradient > 0 for given in self.given])
        """``(excitations, nodes)``"""
        self.gradients = np.stack([given.gradient for given in self.given], axis=1)

    @cached_property
    def _to_lattice(self) -> Any:
        return self.elements.probe(self.lattice.nodes)

    @property
    def lattice_gradients(self) -> Array:
        return self._to_lattice @ self.gradients.reshape(len(self.gradients), -1)

    @cached_property
    def seen(self) -> Array:
        """``(lattice nodes,)``"""
        inside = self.prepared.data.body.holds(self.lattice.nodes)
        return inside & (self._to_lattice @ self.measured.any(axis=0) > 0.5)

    def weigh(self, trust: Array) -> None:
        """Multiply the constitutive term by these values on the lattice."""
        weights = self.system.to_nodes @ trust
        self.given = [replace(g, has_gradient=weights * g.has_gradient) for g in self.given]

    def start(self) -> Array:
        data = self.prepared.data
        if data.start_tensor is not None and data.start_flux is not None:
            tensors = interpolate(data.points, pack(data.start_tensor), self.lattice.nodes)
            fluxes = interpolate(data.points, data.start_flux, self.elements.nodes)
        else:
            tensors = np.tile(pack(self.prepared.start), (len(self.lattice.nodes), 1))
            fluxes = self.prepared.conductivity * self.gradients
        return np.append(tensors, fluxes.swapaxes(0, 1))

    @cached_property
    def terms(self) -> list[list[FemTerm]]:
        """Those of each excitation."""
        data = self.prepared.data
        mesh = self.elements.mesh
        survey = SampledSurvey(data)
        space = self.elements.quadratic
        points, normals = space.facet_points(facets := np.arange(len(mesh.facets)))
        weights = space.facet_weights(facets)
        probe = self.elements.probe(points)
        owner = np.repeat(facets, len(points) // len(facets))

        # A mesh made from points only approximates the wall, and the flux is for the wall's normal.
        true = normals if data.is_box else survey.along_wall(data.normals)(points, normals)

        terms = []
        for k, drive in enumerate(survey.drives(mesh)):
            with_flux = []
            for patch in (patch for patch in drive.patches if patch.kind == "flux"):
                given = {"normals": true, "flux": patch.value(points, normals)}
                with_flux.append(Points(probe, weights * np.isin(owner, patch.facets), given))
            with_tensor = []
            if data.boundary_tensor is not None:
                sigma = np.einsum("pab,pb->pa", data.boundary_tensor, data.boundary_gradient[:, k])
                if (known := covered(data.boundary_points, sigma, points)).any():
                    given = {"sigma": survey.along_wall(sigma)(points, normals)}
                    with_tensor.append(Points(probe, weights * known, given))
            trust = self.prepared.flux_trust
            terms.append(loss(self.options, with_flux, with_tensor, trust))
        return terms

    def assembled(self) -> Quadratic:
        return self.system.assembled(self.given, self.terms)

    def flux_field(self, fluxes: Array) -> Callable[[Array], Array]:
        """From points to the flux of each given excitation, both in the user's units."""
        elements = self.elements
        units = self.prepared.units
        by_excitation = fluxes.reshape(len(self.given), len(elements.nodes), -1)
        nodal = units.conductivity * np.einsum("rna,rk->nka", by_excitation, self.prepared.mixing)

        def flux(points: Array) -> Array:
            probe = elements.probe((points - units.origin) / units.length)
            return (probe @ nodal.reshape(len(nodal), -1)).reshape(-1, *nodal.shape[1:])

        return flux

    def constitutive_misfit(self, tensors: Array, fluxes: Array) -> float:
        """For one excitation, by the nodal rule."""
        at_nodes = unpack(self.system.to_nodes @ tensors)
        gaps = fluxes.reshape(len(self.given), len(at_nodes), -1) - (
            self.gradients @ at_nodes
        ).swapaxes(0, 1)
        weights = np.array([given.has_gradient for given in self.given])
        return float(np.mean(weights * (gaps**2).sum(axis=2))) * self.prepared.data.body.volume
