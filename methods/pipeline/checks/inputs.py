"""What can be told about measurements before solving, in plain words."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ....problems.geometry.interpolation import interpolate
from ....problems.support.errors import InputError
from ....problems.survey.observations import Observations
from ....problems.survey.point_table import PointTable
from ....problems.tensors import free_entries
from ...parts.maps.choice import map_for, most_fields
from ...parts.smoothing.merging import merge_dependent, same_gaps
from ...parts.smoothing.units import Pilot

SECTIONS = {"axisymmetric": "axisymmetric", "profile": "a profile through a 3D body"}


def describe(data: Observations, noise: float) -> str:
    largest = "gradient component" if data.task.measured == "gradient" else "swing of the potential"
    level = f"about {100 * noise:.2g}% of the largest {largest}"
    level = level if noise > 1e-6 else "negligible"
    section = next((text for name, text in SECTIONS.items() if name in data.features), None)
    shape = f"{data.dim}D, {section or ('a box' if data.survey.body.is_box else 'not a box')}"
    readings = data.measurements
    counts = f"{len(readings):,} readings from {len(readings.sensors_in_use):,} sensors"
    estimate = "" if np.isnan(noise) else f" The noise is {level}."
    return f"{shape}: {counts}, {data.excitations} excitation(s).{estimate}"


def for_fitting(data: Observations) -> list[str]:
    """The warnings for readings that are not smoothed. What makes solving pointless is raised."""
    readings = data.measurements
    tensor_map = map_for(data)
    known = data.boundary_tensor is not None or data.known
    needed = tensor_map.size // (1 + data.inclusions)
    offsets = 0
    if len(readings) < needed + data.excitations and readings.is_absolute_potential.any():
        floating = np.isfinite(data.flux).all(axis=0) & bool(len(data.flux))
        floating &= data.features.isdisjoint({"leakage", "rivers", "profile"})
        offsets = int(
            floating[np.unique(readings.excitation[readings.is_absolute_potential])].sum()
        )
    if len(readings) < needed + offsets and not known:
        beside = f" and {offsets} unknown offset(s) of the potential" if offsets else ""
        raise InputError(
            f"{len(readings)} reading(s) cannot determine even a uniform tensor's {needed} "
            f"number(s){beside}"
        )
    if "magnetic-field" in data.features:  # one component of a field tells half as much
        return _too_few(data.excitations, most_fields(data) + 1, "field(s) from bz")
    return _too_few(data.excitations, most_fields(data))


def _too_few(count: int, needed: int, unknowns: str = "") -> list[str]:
    if count >= needed:
        return []
    unknowns = unknowns or f"{needed} entries"
    return [
        f"only {count} independent excitation(s), too few to determine the tensor's {unknowns}. "
        "The result is a smooth tensor among many that fit, and any error bars may be too narrow. "
        f"Measure {needed + 2} or more."
    ]


def of_samples(data: Observations) -> list[str]:
    """The warnings for drives that were sampled. Stated ones were checked as they were read."""
    return [] if data.survey.exact_drives else _check_normals(data.table) + _check_gaps(data.table)


def for_smoothing(scaled: PointTable) -> list[str]:
    return _check_count(scaled) + _check_balance(scaled)


def _check_normals(data: PointTable) -> list[str]:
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


def _check_gaps(data: PointTable) -> list[str]:
    for k in np.flatnonzero(np.isnan(data.source).all(axis=0)):
        raise InputError(
            f"the source of excitation {k + 1} is empty; for none, write 0 or no column"
        )
    has_flux = np.isfinite(data.flux).any(axis=0)
    driven = has_flux | np.isfinite(data.boundary_potential).any(axis=0)
    lacking = np.flatnonzero(~driven) if has_flux.any() else []
    return [f"excitation {k + 1} has no boundary data, though others have a flux." for k in lacking]


def _check_count(data: PointTable) -> list[str]:
    count = merge_dependent(data).excitations
    if not same_gaps(data):
        # Different gaps prevent merging, so judge by the fitted gradients.
        fitted = Pilot.fit(data).gradient.swapaxes(1, 2).reshape(-1, data.excitations)
        strengths = np.linalg.svd(fitted, compute_uv=False)
        count = int(np.sum(strengths > 0.01 * strengths[0]))
    return _too_few(count, free_entries(data.dim, data.structure).shape[1])


def _check_balance(data: PointTable) -> list[str]:
    points, weights = data.domain.quadrature(60 if data.dim == 2 else 16, 1)
    within = data.body.holds(points)
    points = points[within]
    weights = weights[within]
    wall = data.body.areas
    warnings = []
    for k, (source, flux) in enumerate(zip(data.source.T, data.flux.T), 1):
        if not len(flux) or np.isnan(flux).any():
            continue
        inside = weights * interpolate(data.points, source, points)
        total = inside.sum() + wall @ flux
        size = np.abs(inside).sum() + wall @ np.abs(flux)
        if abs(total) > 0.03 * size + 2 * np.linalg.norm(wall * flux):
            warnings.append(
                f"excitation {k}: the source and the boundary flux do not balance; "
                f"{abs(total) / size:.0%} of their size is left over. Check units and signs: "
                "-div(A grad u) = f, g = n . A grad u."
            )
    return warnings
