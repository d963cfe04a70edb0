"""The physics-informed loss where the potential is read only at sensors.

    sum_k  gamma_pde |div(A grad u_k) + f_k|^2     equation, with the softened wells in f_k
         + gamma_b |n . A grad u_k - g_k|^2        flux, where it is given
         + gamma_readings |u_k - h_k|^2            potential, on the boundary and at sensors

A state network gives ``v`` and ``w`` of `experiments`.
"""

from dataclasses import dataclass

import numpy as np

from ...problems.tensors import Array
from ..neural import experiments, terms
from ..neural.terms import Columns, Output, Residuals, Term, Weight
from ..preprocess.pipeline import Prepared
from .options import PinnOptions


@dataclass(frozen=True)
class PinnExperimentLoss:
    prepared: Prepared
    options: PinnOptions

    def constant_state(self, group: slice) -> Array:
        return np.zeros(2)

    def interior(self, tensor: Output, state: Output, at: Columns) -> Residuals:
        a, a_slopes = terms.symmetric(tensor.value), terms.symmetric(tensor.slopes)
        div_a = sum(a_slopes[axis, :, axis] for axis in range(len(a)))
        div_sigma = (div_a * experiments.gradient(state, at)).sum(dim=0)
        div_sigma = div_sigma + (a * experiments.hessian(state, at)).sum(dim=(0, 1))
        equation = (div_sigma + at["source"] + at["peak_source"]) * at["window"] ** 2
        return {"equation": equation} | terms.penalties(tensor, a, 1, self.prepared, self.options)

    def boundary(self, tensor: Output, state: Output, at: Columns) -> Residuals:
        sigma = (terms.symmetric(tensor.value) * experiments.gradient(state, at)).sum(dim=1)
        return {
            "flux": ((sigma * at["normals"]).sum(dim=0) - at["flux"]) * at["window"],
            "potential": experiments.potential(state, at) - at["potential"],
        }

    def terms(self, group: slice) -> list[Term]:
        drive, options = experiments.Drive(self.prepared, group.start), self.options
        weights = {"equation": Weight(options.gamma_pde, where="source")}
        return [
            Term(self.interior, (1, 2), drive.interior(), weights=weights),
            drive.boundary(self.boundary, (0, 1), options.gamma_b, options.gamma_readings),
            drive.readings(options.gamma_readings),
        ]
