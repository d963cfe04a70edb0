"""The loss of heat under a heater, which an experiment file leaves open.

A ``current`` replaces the convection on its part of the boundary, as a heater with an insulated
back does. Under a laser's spot or a thin foil, the face goes on being cooled. On a thin plate that
is a few percent of the power, so the error bars must reach both cases.
"""

from dataclasses import replace

import numpy as np

from ....problems.survey.stated import StatedSurvey
from ....problems.survey.survey import Drive, Patch
from ....problems.tensors import Array
from ..forward.mesh.elements import STIFFNESS_ORDER
from ..forward.mesh.forward import Forward
from ..forward.mesh.loading import loading_of
from ..inversion.homogeneous import everywhere
from ..inversion.inversion import Inversion


def _as_fitted(patch: Patch, strengths: dict[str, float]) -> Patch:
    """With an unknown transfer at its fitted value."""
    if not (patch.fitted and (unit := patch.transfer)):
        return patch
    strength = strengths.get(patch.fitted, 0.0)
    return replace(patch, fitted="", transfer=lambda *at: strength * unit(*at))


def cooling_under_heaters(inversion: Inversion[Forward]) -> Array:
    """``(data,)``: how the homogeneous fit's predictions change if that cooling goes on."""
    forward = inversion.forward
    survey = forward.observations.survey
    if (
        not isinstance(survey, StatedSurvey)
        or not {"convection", "electrodes"} <= survey.features
        or len(forward.loadings) != survey.excitations
    ):
        return np.zeros(len(forward.data))
    unheated = tuple(
        replace(
            excitation, conditions=tuple(c for c in excitation.conditions if c.kind != "current")
        )
        for excitation in survey.setup.excitations
    )
    fit = inversion.homogeneous
    tensors = inversion.map.tensors(*everywhere(forward, fit.coordinates))
    at = forward.linearise(tensors, fit.nuisance)
    strengths = {term.name: s for term, s in zip(forward.robin.terms, at.coefficients.strengths)}
    loads = np.zeros_like(at.states)
    pairs = zip(
        survey.medium(forward.mesh).drives,
        survey.changed(excitations=unheated).medium(forward.mesh).drives,
    )
    for k, (stated, without_heaters) in enumerate(pairs):
        heated = [facet for p in stated.patches if p.kind == "current" for facet in p.facets]
        covered = [
            _as_fitted(replace(patch, facets=facets), strengths)
            for patch in without_heaters.patches
            if patch.transfer and len(facets := np.intersect1d(patch.facets, heated).astype(int))
        ]
        if covered:
            loading = loading_of(Drive(None, covered, ()), forward.space, STIFFNESS_ORDER)
            loads[:, k] = loading.load - loading.convection @ at.states[:, k]
    return at.partials.selection @ (forward.sampler.probes @ forward.respond(loads)).ravel()
