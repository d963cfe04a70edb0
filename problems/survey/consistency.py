"""Refusing a set-up that cannot be right, before anything is solved."""

import numpy as np

from ..geometry.body import Body
from ..geometry.simplices import Mesh
from ..support.errors import InputError
from ..tensors import Array
from .boundary import fitted_mesh, owners, spacing_for
from .readings import Readings
from .setup import GROUNDING, Excitation, Setup, evaluate

ON_BOUNDARY = 4e-3
"""A point this share of the body's size outside it counts as on it, as coordinates are rounded."""
IMBALANCE = 5e-3
"""The share of the currents that may be left over, from rounding and from quadrature."""
CHECK_VERTICES = {2: 4000, 3: 3000}


def outside(body: Body, points: Array) -> Array:
    return body.distance_outside(points) > ON_BOUNDARY * body.bounds.sides.max()


def extent(body: Body) -> str:
    corners = zip("xyz", body.bounds.lower, body.bounds.upper)
    spans = ", ".join(f"{axis} from {low:.10g} to {high:.10g}" for axis, low, high in corners)
    return f"which has {spans}" + ("" if body.is_box else " and does not fill that box")


def checked_mesh(setup: Setup, readings: Readings, mesh: Mesh | None = None) -> Mesh:
    """A mesh of the set-up, once no fault is found in it."""
    body = setup.body
    wells = setup.wells
    for index in np.flatnonzero(outside(body, np.reshape([w.at for w in wells], (-1, body.dim)))):
        well = wells[index]
        raise InputError(f"{well.key}.at: {list(well.at)} lies outside the body, {extent(body)}")
    mesh = mesh or fitted_mesh(setup, spacing_for(body, CHECK_VERTICES[body.dim]), readings.sensors)
    if (pieces := mesh.pieces(mesh.cells).max() + 1) > 1:
        raise InputError(f"domain: the body falls into {pieces} pieces that do not touch")
    for k, (excitation, row) in enumerate(zip(setup.excitations, owners(setup, mesh))):
        _require_balance(f"excitation.{k + 1}", excitation, row, mesh, body.thickness)
        _require_clear_wells(excitation, readings.take(readings.excitation == k), body)
    return mesh


def finite_values(key: str, formula: str, points: Array, normals: Array | None = None) -> Array:
    try:
        values = evaluate(formula, points, normals)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    for point in points[~np.isfinite(values)][:1]:
        raise InputError(f"{key}: '{formula}' is not a finite number at {point.round(9).tolist()}")
    return values


def _require_balance(key: str, given: Excitation, row: Array, mesh: Mesh, depth: float) -> None:
    inflows = [depth * mesh.volumes * finite_values(f"{key}.f", given.source, mesh.centroids)]
    inflows += [np.array([well.rate]) for well in given.wells]
    levels, grounded = [], False
    for number, condition in enumerate(given.conditions):
        if not (own := row == number).any():
            continue
        at = (mesh.facet_centres[own], mesh.normals[own])
        values = finite_values(condition.key, condition.value, *at)
        transfer = finite_values(f"{condition.key}.transfer", condition.transfer, *at)
        if transfer.min() < 0:
            raise InputError(f"{condition.key}.transfer: it must not be negative")
        if condition.kind not in GROUNDING:
            inflows.append(
                depth * mesh.areas[own] * values if condition.kind == "flux" else values[:1]
            )
        elif condition.kind != "convection" or transfer.any():
            grounded = True
            levels += [0, 1] if condition.kind == "unknown" else [values.min(), values.max()]
    flows = np.concatenate(inflows)
    if not flows.any() and len(set(levels)) < 2:
        raise InputError(
            f"{key}: nothing drives it. Give it a well, a source, a flux, a current or a "
            "difference of potential"
        )
    if not grounded and abs(flows.sum()) > IMBALANCE * np.abs(flows).sum():
        raise InputError(
            f"{key}: its wells, currents, fluxes and sources sum to {flows.sum():.4g}, but the "
            "body is insulated everywhere else, so they must sum to zero. Check their signs, or "
            "fix a potential where the current leaves"
        )


def _require_clear_wells(given: Excitation, readings: Readings, body: Body) -> None:
    used = readings.sensors[readings.sensors_in_use]
    for well in (well for well in given.wells if well.rate and not well.radius):
        if (np.linalg.norm(used - well.at, axis=1) < 1e-6 * body.bounds.sides.max()).any():
            raise InputError(
                f"{well.key}: this excitation has a reading at the well itself, where a point "
                "source has no finite potential. Give the well a radius, or leave the reading out"
            )
