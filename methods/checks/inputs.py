"""What can be told about measurements before solving, in plain words."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...problems.geometry import point_cloud
from ...problems.geometry.interpolation import interpolate
from ...problems.observations import Observations
from ...problems.support.errors import InputError
from ..forward.log_tensor import LogTensor
from ..preprocess.merging import merge_dependent, same_gaps
from ..preprocess.noise import noise_level
from ..preprocess.units import Pilot, Units


def describe(data: Observations, noise: float) -> str:
    largest = "gradient component" if data.task.measured == "gradient" else "swing of the potential"
    level = f"about {100 * noise:.2g}% of the largest {largest}"
    level = level if noise > 1e-6 else "negligible"
    shape = f"{data.dim}D, {'a box' if data.is_box else 'not a box'}"
    if data.experiment is None:
        counts = f"{len(data.points):,} points inside, {len(data.normals):,} on the boundary"
    else:
        readings = data.experiment.readings
        counts = f"{len(readings):,} readings from {len(readings.sensors):,} sensors"
    estimate = "" if np.isnan(noise) else f" The noise is {level}."
    return f"{shape}: {counts}, {data.excitations} excitation(s).{estimate}"


def examine_sparse(data: Observations) -> list[str]:
    """The warnings for readings that cannot be smoothed. What makes solving pointless is raised."""
    readings, needed = data.readings(), LogTensor(data.dim, data.structure).size
    known = data.boundary_tensor is not None or (data.experiment and data.experiment.known)
    floating = np.isfinite(data.flux).all(axis=0) & bool(len(data.flux))
    offsets = int(floating[np.unique(readings.excitation[readings.is_level])].sum())
    if len(readings) < needed + offsets and not known:
        beside = f" and {offsets} unknown offset(s) of the potential" if offsets else ""
        raise InputError(
            f"{len(readings)} reading(s) cannot determine even a uniform tensor's {needed} "
            f"number(s){beside}"
        )
    warnings = [] if data.experiment else _check_normals(data) + _check_gaps(data)
    return warnings + _too_few(data, data.excitations)


def _too_few(data: Observations, count: int) -> list[str]:
    needed = LogTensor(data.dim, data.structure).size
    if count >= needed or data.uniform:
        return []
    return [
        f"only {count} independent excitation(s), too few to determine the tensor's {needed} "
        "entries. The result is a smooth tensor among many that fit, and its error bars may be "
        f"too narrow. Measure {needed + 2} or more."
    ]


def examine(data: Observations) -> tuple[float, list[str]]:
    """The noise level and the warnings. What makes solving pointless is raised."""
    warnings = _check_normals(data)
    scaled = Units.of(data).apply(data)  # raises if nothing fixes the scale
    warnings += _check_gaps(scaled) + _check_count(scaled) + _check_balance(scaled)
    return noise_level(scaled), warnings


def _check_normals(data: Observations) -> list[str]:
    edge = data.boundary_points
    if not len(edge):
        return []
    if data.is_box:
        reference = data.domain.to_reference(edge)
        inward = (data.normals * np.where(np.abs(reference) > 0.99, reference, 0)).sum(axis=1) <= 0
    else:
        found: Any = KDTree(data.points).query(edge, k=12)
        inward = ((data.points[found[1]].mean(axis=1) - edge) * data.normals).sum(axis=1) > 0
    if not inward.any():
        return []
    first = ", ".join(f"{value:.4g}" for value in edge[inward][0])
    finding = f"{inward.sum()} of {len(edge)} normals point inward, the first at ({first})"
    if data.is_box or inward.mean() > 0.2:
        raise InputError(
            f"{finding}. They must point outward, and g must be n . A grad u for those"
        )
    return [f"{finding}, or have no measurements behind them."] if inward.mean() > 0.02 else []


def _check_gaps(data: Observations) -> list[str]:
    for k in np.flatnonzero(np.isnan(data.source).all(axis=0)):
        raise InputError(
            f"the source of excitation {k + 1} is empty; for none, write 0 or no column"
        )
    has_flux = np.isfinite(data.flux).any(axis=0)
    driven = has_flux | np.isfinite(data.boundary_potential).any(axis=0)
    lacking = np.flatnonzero(~driven) if has_flux.any() else []
    return [f"excitation {k + 1} has no boundary data, though others have a flux." for k in lacking]


def _check_count(data: Observations) -> list[str]:
    count = merge_dependent(data).excitations
    if not same_gaps(data):
        # Different gaps prevent merging, so judge by the fitted gradients.
        fitted = Pilot.fit(data).gradient.swapaxes(1, 2).reshape(-1, data.excitations)
        strengths = np.linalg.svd(fitted, compute_uv=False)
        count = int(np.sum(strengths > 0.01 * strengths[0]))
    return _too_few(data, count)


def _check_balance(data: Observations) -> list[str]:
    points, weights = data.domain.quadrature(60 if data.dim == 2 else 16, 1)
    within = point_cloud.inside(data, points)
    points, weights, wall = points[within], weights[within], point_cloud.boundary_weights(data)
    warnings = []
    for k, (source, flux) in enumerate(zip(data.source.T, data.flux.T), 1):
        if not len(flux) or np.isnan(flux).any():
            continue
        inside = weights * interpolate(data.points, source, points)
        total, size = inside.sum() + wall @ flux, np.abs(inside).sum() + wall @ np.abs(flux)
        if abs(total) > 0.03 * size + 2 * np.linalg.norm(wall * flux):
            warnings.append(
                f"excitation {k}: the source and the boundary flux do not balance; "
                f"{abs(total) / size:.0%} of their size is left over. Check units and signs: "
                "-div(A grad u) = f, g = n . A grad u."
            )
    return warnings
