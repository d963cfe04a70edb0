"""A fit with all that real readings need around it. ``adjoint`` and ``hybrid`` share it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....problems.survey.observations import Observations
from ....problems.tensors import Array
from ..forward.mesh.forward import Forward
from ..forward.solvers import LinearSolver
from ..inversion.goodness_of_fit import DISCRETISATION_ERROR
from ..inversion.inversion import Inversion
from ..inversion.outcome import Fit, FittedReconstruction
from ..maps.changed import FromBaseline
from ..maps.choice import map_for
from ..maps.map import ByPoints, Map
from ..priors.inclusions import segments
from .anomalies import possible_anomalies
from .fixed_errors import fixed_errors
from .heaters import cooling_under_heaters
from .mesh_error import resolve
from .redundancy import Condensed, condensed

NOISIER = 1.5
"""A field explains readings if it raises the noise's variance by less than this factor. More would
let outliers pass for anomalies, and less would weigh real ones down."""
CONTRAST = 1e5
"""A field with a higher contrast has bent to outliers."""
CONTACT_DRIFT = 0.05
"""After a baseline, unknown contacts keep this share of their prior deviations."""


@dataclass(frozen=True)
class Stages:
    begin: Callable[[Forward, Map, float | None], Inversion[Forward]]
    """The last argument is the logarithm of a typical conductivity, if that is known."""
    fit_fields: Callable[[Inversion[Forward]], Fit]
    vertices: float | None = None
    solver: type[LinearSolver] | None = None

    def solve(self, data: Observations) -> FittedReconstruction:
        merged = condensed(data)
        result = (
            self._change(merged) if data.measurements.baseline is not None else self._whole(merged)
        )
        if data.inclusions:
            estimate = result.estimate
            contrast = estimate.coordinates[:, estimate.map.varies & estimate.map.is_size][:, 0]
            found = segments(estimate.mesh, contrast - np.median(contrast))
            result = replace(result, estimate=replace(estimate, segments=found))
        has_materials = data.materials or data.inclusions
        return replace(
            result,
            material=result.estimate.material if has_materials else None,
            prediction=merged.expanded(result.prediction, data.measurements.value),
        )

    def _whole(self, merged: Condensed) -> FittedReconstruction:
        forward = Forward(data := merged.data, self.vertices, self.solver)
        inversion = self.begin(forward, map_for(data), None)
        moved = 0.0
        if data.survey.exact_drives and not forward.nuisance.has_unknown_boundary:
            moved = resolve(inversion)
        inversion.forward.whitening = merged.whitening
        fit = self._fit(inversion)
        if not inversion.map.varies.any():  # the error bars of a field are far wider than these
            cooled = inversion.homogeneous.sensitivity @ cooling_under_heaters(inversion)
            estimate = fit.estimate
            for shift in (moved, cooled):
                estimate = estimate.reaching(estimate.coordinates + shift)
            fit = replace(fit, estimate=estimate)
        return inversion.finished(fit)

    def _fit(self, inversion: Inversion[Forward]) -> Fit:
        start = inversion.homogeneous
        forward = inversion.forward
        forward.nuisance.share(errors := fixed_errors(forward, inversion.noise_model))
        if not inversion.map.varies.any():
            if errors.shape[1] or forward.whitening is not None:
                inversion.refit_homogeneous(start)
            return inversion.fit(lambda: self.fit_fields(inversion))
        return self._with_anomalies(inversion, self.fit_fields(inversion))

    def _with_anomalies(self, inversion: Inversion[Forward], fit: Fit) -> Fit:
        """Outliers that agree with others get a second fit, which must explain them."""
        forward = inversion.forward
        noise_model = inversion.noise_model
        if not (found := possible_anomalies(forward, fit)).any():
            return fit
        before = (noise_model.never_outliers, forward.nuisance.growth, inversion.homogeneous)
        errors = forward.nuisance.offsets[:, forward.nuisance.fixed_errors]
        noise_model.never_outliers = found
        forward.nuisance.share(errors[:, :0])
        forward.nuisance.growth = 1.0
        inversion.refit_homogeneous()
        forward.nuisance.share(fixed_errors(forward, noise_model))
        other = self.fit_fields(inversion)
        # Exact readings have no noise to compare with, so the mesh's error stands in for it.
        tolerated = np.maximum(fit.variances, (DISCRETISATION_ERROR * noise_model.spreads) ** 2)
        is_explained = np.median(other.variances / tolerated) < NOISIER
        is_explained &= other.used.weights.sum() > fit.used.weights.sum()
        if is_explained and np.ptp(other.estimate.coordinates, axis=0).max() < np.log(CONTRAST):
            return other
        noise_model.never_outliers, forward.nuisance.growth, inversion.homogeneous = before
        forward.nuisance.share(errors)
        return fit

    def _change(self, merged: Condensed) -> FittedReconstruction:
        """The baseline is fitted first. What that fit leaves is an error that both times share."""
        data = merged.data
        readings = data.measurements
        assert readings.baseline is not None
        earlier = replace(readings, value=readings.baseline, baseline=None)
        base = replace(
            data, measurements=earlier, uniform=data.uniform or data.inclusions, inclusions=False
        )
        first = self.begin(Forward(base, self.vertices, self.solver), map_for(base), None)
        before = self._fit(first)
        forward = _corrected_by_baseline(merged, first.forward, before)
        estimate = before.estimate
        at_baseline = ByPoints(lambda at: estimate.mesh.interpolation(at) @ estimate.coordinates)
        tensor_map = map_for(data)
        added = tensor_map.size - estimate.map.size
        shifted = FromBaseline(tensor_map, lambda at: np.pad(at_baseline(at), ((0, 0), (0, added))))
        second = self.begin(forward, shifted, first.size)
        result = second.finished(second.fit(lambda: self.fit_fields(second)))
        noise = result.prediction.deviations if np.isnan(readings.deviation).all() else None
        return _beside(result, first.finished(before, noise))


def _corrected_by_baseline(merged: Condensed, earlier: Forward, fit: Fit) -> Forward:
    """A solver of the later readings, which adds what the baseline's ``fit`` left unexplained."""
    forward = earlier.on(earlier.mesh, merged.data)
    forward.nuisance.share(forward.nuisance.offsets[:, :0])
    kept = np.zeros(forward.nuisance.size)
    kept[forward.nuisance.robin] = fit.nuisance[forward.nuisance.robin]
    baseline = earlier.data.value
    gaps = baseline - forward.predict(fit.estimate.tensor(forward.points), kept)
    forward.correction = gaps * (np.arange(len(gaps)) < len(forward.readings))
    forward.whitening = merged.whitening
    if merged.whitening is None:  # the model is no better at the change than at the baseline
        share = np.median(np.abs(gaps / np.where(baseline, baseline, 1)))
        forward.model_error = (share * (forward.data.value - baseline)) ** 2
    forward.robin.recentre_prior(CONTACT_DRIFT)
    return forward


def _beside(result: FittedReconstruction, baseline: FittedReconstruction) -> FittedReconstruction:
    """With the ratio to the baseline, and with the baseline's own errors in the error bars."""

    def ratio(points: Array) -> Array:
        sizes = [np.linalg.det(fit.tensor(points)) for fit in (result, baseline)]
        return (sizes[0] / sizes[1]) ** (1 / points.shape[1])

    def std(points: Array) -> Array:
        earlier = baseline.estimate.std(points) * ratio(points)[:, None, None]
        return np.hypot(result.estimate.std(points), earlier)

    if baseline.std is None:  # its warning says why there are no error bars
        details = {**result.details, "warning": baseline.details["warning"]}
        result = replace(result, std=None, details=details)
    return replace(result, ratio=ratio, std=result.std and std, baseline_goodness=baseline.goodness)
