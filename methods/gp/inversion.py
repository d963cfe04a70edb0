"""The course of an inversion: passes in ever larger bases, until the data determine nothing finer.

The constants of this package were set by trial on the paper's examples, the suite ``hard`` and the
first instances of the random families.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...problems.geometry.box import Box
from ...problems.support.errors import InputError
from ...problems.survey.point_table import PointTable
from ...problems.tensors import Array, TensorField, clip_eigenvalues, free_entries, pack, unpack
from ..interface import UNCONVERGED, Context, Reconstruction
from ..parts.aids import aids_in_effect
from ..parts.smoothing.boundary_noise import noisy_flux, smooth_boundary_tensor
from ..parts.smoothing.caveats import caveats
from ..parts.smoothing.merging import independent_excitations, merge_dependent
from ..parts.smoothing.noise import noise_level
from ..parts.smoothing.units import Units
from ..parts.spectral.chebyshev import ChebyshevBasis, Scattered
from ..parts.spectral.weak_form import Residual, WeakFormRule
from . import error_bars
from .memory import available_megabytes, needed_megabytes
from .options import GpOptions
from .potentials import GaussianPotentials
from .regression import LARGE, SpectralEstimate, boundary_data, linearise, one_pass

DEGREES = {2: ((10, 2.0), (24, 2.0), (36, 2.0)), 3: ((7, 1.0), (18, 0.7))}
"""Degree and norm of the tensor's bases, tried in turn."""
DENSE_3D = (12, 1.9)
"""In place of the sparse basis, for tensors that vary along all axes at once."""
DENSE_FROM_SHARE = 0.4
"""The dense basis is taken if the data determine more than this share of the outermost shells."""
PASSES = 4
"""The most linearisations at one degree."""
DOUBTFUL_INFLATION = 3
"""Potentials that err by more than this times their variance get the wider prior."""
KINKED = 1.2
"""Potentials that no polynomial fits to within this times the noise show edges in the tensor."""
STEADY_RATIO = 5
"""The model error counts as settled when a pass changes it by less than this factor."""
LEAST_EIGENVALUE = 1e-2
"""Eigenvalues are raised to this share of the typical conductivity."""
SINGLE_FROM_ERROR = 1e-10
"""With more model error than this, a large basis is solved for in single precision."""


def capped_basis(domain: Box, degree: int, norm: float, cap: int | None) -> ChebyshevBasis:
    """A sparse basis cut to a low degree lacks products of the first basis, so it gets those."""
    degree = min(degree, cap or degree)
    return ChebyshevBasis(domain, degree, norm, core=min(degree, DEGREES[domain.dim][0][0]))


def _settled(before: SpectralEstimate, after: SpectralEstimate) -> bool:
    """The last pass moved the tensor by less than its uncertainty, and the weights held."""
    assert after.posterior is not None
    moved = np.sum((after.tensor - before.tensor) ** 2)
    uncertainty = float(np.vdot(after.posterior.root, after.posterior.root))
    steady = 1 / STEADY_RATIO < after.model_error / before.model_error < STEADY_RATIO
    return bool(moved < max(0.5 * uncertainty, 1e-18) and steady)


def _mean_field(estimate: SpectralEstimate) -> TensorField:
    basis = estimate.basis
    tensor = estimate.tensor
    free = estimate.free

    def field(points: Array) -> Array:
        entries = basis.values(tensor, Scattered(basis.domain, points))
        return clip_eigenvalues(unpack(entries @ free.T), LEAST_EIGENVALUE, np.inf)

    return field


class _Inversion:
    def __init__(self, data: PointTable, units: Units, context: Context) -> None:
        self.data = data
        self.units = units
        self.context = context
        self.passes = 0
        self.is_settled = False
        """Whether the passes in the latest basis converged."""
        self.potentials = GaussianPotentials(data)
        self.doubted = False
        """Whether the potentials have proved rougher than their own priors allow."""
        fluxes = [noisy_flux(data, k) for k in range(data.excitations)]
        # Gradients are of order one, so a known tensor passes its noise on to the flux as it is.
        self.known_noise = known = smooth_boundary_tensor(data)[1]
        self.rule = WeakFormRule.of(
            data, np.array([flux.noise if flux else known for flux in fluxes])
        )
        free = free_entries(data.dim, data.structure)
        identity = pack(np.eye(data.dim))[None, free.argmax(axis=0)]
        self.estimate = SpectralEstimate(
            ChebyshevBasis(data.domain, 0, 1.0), identity, self.potentials.means, free
        )

    def precision(self, basis: ChebyshevBasis) -> Any:
        large = basis.size * self.estimate.free.shape[1] > LARGE
        rough = self.estimate.model_error > SINGLE_FROM_ERROR and self.data.boundary_tensor is None
        return np.float32 if large and rough else np.float64

    def affordable(self, basis: ChebyshevBasis, megabytes: float) -> ChebyshevBasis | None:
        """This basis, or a lower one that fits in the memory; None if that would be no finer."""
        for degree in range(basis.degree, self.estimate.basis.degree, -1):
            lower = capped_basis(basis.domain, basis.degree, basis.norm, degree)
            entries = self.estimate.free.shape[1]
            dtype = self.precision(lower)
            if (
                needed_megabytes(self.data, lower, self.potentials.basis, entries, dtype)
                < megabytes
            ):
                return lower
        return None

    def descend(self, basis: ChebyshevBasis) -> None:
        now = self.estimate
        dtype = self.precision(basis)
        self.estimate = now = replace(
            now.lightened(), basis=basis, tensor=basis.embed(now.basis, now.tensor)
        )
        smoothed = self.potentials.loosened(basis, now.prior_variances * self.doubted, dtype)
        # Testing beyond the tensor's degree would make it bend to fit what it cannot represent.
        residual = Residual(self.rule, basis, basis, self.potentials.basis)
        whitening = residual.whitening()
        boundary = boundary_data(self.data, basis, now.free, self.known_noise)
        self.is_settled = False
        for _ in range(PASSES):
            self.estimate = now = self.estimate.lightened()
            self.estimate = one_pass(
                linearise(residual, whitening, smoothed, now), boundary, smoothed, now
            )
            self.passes += 1
            self._report()
            finer = basis.degree > DEGREES[self.data.dim][0][0]
            if finer and not self.doubted and self.estimate.inflation > DOUBTFUL_INFLATION:
                self.doubted = True
                smoothed = self.potentials.loosened(basis, self.estimate.prior_variances, dtype)
            elif _settled(now, self.estimate):
                self.is_settled = True
                break

    def _report(self) -> None:
        assert self.estimate.posterior is not None
        loss = float(self.estimate.posterior.squares[0])
        self.context.report(self.passes, loss, self.units.restore(_mean_field(self.estimate)))

    def run(self, most_degree: int | None, megabytes: float) -> str:
        """Passes in each basis of `DEGREES` in turn, and the reason why they ended."""
        data = self.data
        for degree, norm in DEGREES[data.dim]:
            if data.dim == 3 and self.passes and self.estimate.outer_share > DENSE_FROM_SHARE:
                degree, norm = DENSE_3D
            wanted = capped_basis(data.domain, degree, norm, most_degree)
            if (basis := self.affordable(wanted, megabytes)) is not None:
                self.descend(basis)
            elif not self.passes:
                raise InputError(f"gp needs more than the {megabytes:.0f} MB that it may use")
            if self.estimate.outer_share == 0:
                return "converged: the data determine nothing finer"
            if self.estimate.basis.degree < wanted.degree:
                return f"stayed at degree {self.estimate.basis.degree} for lack of memory"
            if wanted.degree == most_degree:
                break
        return "reached the highest degree, and the data hold finer detail still"


def solve(raw: PointTable, options: GpOptions, context: Context) -> Reconstruction:
    units = Units.of(raw)
    megabytes = options.memory or available_megabytes()
    data = units.apply(raw)
    inversion = _Inversion(merge_dependent(data), units, context)
    context.aids = aids_in_effect(merging=inversion.data.excitations < data.excitations)
    reason = inversion.run(options.degree, megabytes)
    estimate = inversion.estimate
    has_edges = inversion.potentials.excess_misfit > KINKED
    details = {"estimated_noise": noise_level(data), "degree": estimate.basis.degree}
    details |= caveats(
        independent_excitations(data), has_edges, free_entries(data.dim, data.structure).shape[1]
    )
    std = error_bars.std_field(estimate, has_edges)
    return Reconstruction(
        units.restore(_mean_field(estimate)),
        reason if inversion.is_settled else f"{reason}; its passes ended {UNCONVERGED}",
        units.restore(std),
        details,
        converged=inversion.is_settled,
        aids=context.aids,
    )
