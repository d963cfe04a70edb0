"""The mixed least-squares loss where the potential is read only at sensors, and so is trained too.

    sum_k  |sigma_k - P(A) grad u_k|^2                      constitutive
         + gamma_sigma |div sigma_k + f_k|^2                divergence
         + gamma_b / 10 |n . sigma_k - g_k|^2               flux, where given
         + gamma_readings |u_k - h_k|^2                     potential, where given or read

A state network gives ``v`` and ``w`` of `experiments`, and ``sigma - A_0 grad S``. The wells are
thus in the flux from the start, and leave the divergence term.
"""

from dataclasses import dataclass

import numpy as np

from ...problems.tensors import Array
from ..neural import experiments, terms
from ..neural.terms import Columns, Output, Residuals, Term, Weight
from ..preprocess.pipeline import Prepared
from .options import MlsOptions
from .projection import project

FLUX_SHARE = 0.1
"""An electrode's flux is a tall peak, whose residual would otherwise outweigh all the readings."""


@dataclass(frozen=True)
class MlsExperimentLoss:
    prepared: Prepared
    options: MlsOptions

    def constant_state(self, group: slice) -> Array:
        return np.zeros(2 + self.prepared.data.dim)

    def interior(self, tensor: Output, state: Output, at: Columns) -> Residuals:
        a = project(terms.symmetric(tensor.value), *self.prepared.bounds(self.options))
        sigma, grad_u = state.value[2:] + at["peak_flux"], experiments.gradient(state, at)
        constitutive = (sigma - (a * grad_u).sum(dim=1)) * at["window"]
        if self.options.relative:
            constitutive = constitutive / a.diagonal().mean(dim=1)
        divergence = sum(state.slopes[2 + axis, axis] for axis in range(len(a))) + at["source"]
        residuals = {"constitutive": constitutive, "divergence": divergence}
        return residuals | terms.penalties(tensor, a, 1, self.prepared, self.options)

    def boundary(self, _: None, state: Output, at: Columns) -> Residuals:
        sigma = state.value[2:] + at["peak_flux"]
        return {
            "flux": ((sigma * at["normals"]).sum(dim=0) - at["flux"]) * at["window"],
            "potential": experiments.potential(state, at) - at["potential"],
        }

    def terms(self, group: slice) -> list[Term]:
        drive, options = experiments.Drive(self.prepared, group.start), self.options
        weights = {"divergence": Weight(options.gamma_sigma, where="source")}
        return [
            Term(
                self.interior, (1 if options.gamma_tv else 0, 1), drive.interior(), weights=weights
            ),
            drive.boundary(
                self.boundary, (None, 0), FLUX_SHARE * options.gamma_b, options.gamma_readings
            ),
            drive.readings(options.gamma_readings),
        ]
