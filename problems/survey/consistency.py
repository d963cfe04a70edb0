"""Refusing a set-up that cannot be right, before anything is solved."""

import numpy as np

from ..geometry.body import Body
from ..geometry.shapes import Line
from ..geometry.simplices import Mesh, kd_tree, measures
from ..support.errors import InputError
from ..tensors import Array
from .boundary import edges_on, facets_on, fitted_mesh, owners, spacing_for, tolerance
from .readings import Readings
from .setup import GROUNDING, Excitation, Setup, evaluate

IMBALANCE = 5e-3
"""The share of the currents that may be left over, from rounding and from quadrature."""
SAGITTA = 0.12
"""A curved wall lies up to about this share of a facet's size beyond it."""
MOST_WELLS = 2000
MOST_PLACES = 1000
"""The limits on wells, and on the places of conditions. The mesh is graded towards each."""
CHECK_VERTICES = {2: 4000, 3: 3000}


def outside(body: Body, points: Array) -> Array:
    """A mesh's facets cut the corners of a curved wall, so there the allowance follows them."""
    allowed = tolerance(body)
    if isinstance(mesh := body.outline, Mesh) and len(points):
        sizes = mesh.areas[kd_tree(mesh.facet_centres).query(points)[1]] ** (1 / (body.dim - 1))
        allowed = np.clip(SAGITTA * sizes, allowed, max(allowed, 0.03 * body.bounds.sides.min()))
    return body.distance_outside(points) > allowed


def extent(body: Body) -> str:
    corners = zip("xyz", body.bounds.lower, body.bounds.upper)
    spans = ", ".join(f"{axis} from {low:.10g} to {high:.10g}" for axis, low, high in corners)
    return f"which has {spans}" + ("" if body.is_box else " and does not fill that box")


def likely_slip(body: Body, points: Array) -> str:
    """A further sentence, if one plain change would bring all these points inside."""
    changes = {
        f"the sign of {axis} were changed. Is it a depth, or an elevation?": points * (1 - 2 * unit)
        for axis, unit in zip("xyz", np.eye(body.dim))
    }
    changes["x and y changed places."] = points[:, [1, 0, 2][: body.dim]]
    for factor in (10, 100, 1000):
        if np.ptp(points, axis=0).max() > 0.2 * factor * body.bounds.sides.max():
            changes[f"they were divided by {factor}. Check their unit."] = points / factor
    fitting = [text for text, moved in changes.items() if not outside(body, moved).any()]
    return f". All would lie inside if {fitting[0].rstrip('.')}" if fitting else ""


def checked_mesh(setup: Setup, readings: Readings, mesh: Mesh | None = None) -> Mesh:
    """A mesh of the set-up, once no fault is found in it."""
    body = setup.body
    wells = list({well.at: well for well in reversed(setup.wells)}.values())[::-1]
    places = np.reshape([well.at for well in wells], (-1, body.dim))
    if len(wells) > MOST_WELLS:
        raise InputError(f"wells: {len(wells):,} places is over the limit of {MOST_WELLS:,}")
    parts = {condition.on for condition in setup.conditions if not isinstance(condition.on, str)}
    if len(parts) > MOST_PLACES:
        raise InputError(
            f"condition: {len(parts):,} distinct places is over the limit of {MOST_PLACES:,}. One "
            "condition with a formula can take the place of many"
        )
    for well in (wells[index] for index in np.flatnonzero(outside(body, places))):
        raise InputError(
            f"{well.key}.at: {list(well.at)} lies outside the body, {extent(body)}"
            + likely_slip(body, places)
        )
    mesh = mesh or fitted_mesh(setup, spacing_for(body, CHECK_VERTICES[body.dim]), readings.sensors)
    _require_physics(setup, mesh)
    pieces = np.zeros(len(mesh.vertices), int)
    pieces[mesh.cells] = mesh.pieces(mesh.cells)[:, None]
    order = np.argsort(readings.excitation, kind="stable")
    rows = np.split(
        order, np.cumsum(np.bincount(readings.excitation, None, len(setup.excitations)))
    )
    for k, (excitation, row) in enumerate(zip(setup.excitations, owners(setup, mesh))):
        in_excitation = readings.take(rows[k])
        _require_balance(f"excitation.{k + 1}", excitation, row, mesh, setup, pieces, in_excitation)
        if not setup.electrodes:
            _require_clear_wells(excitation, in_excitation, body)
    return mesh


def _require_physics(setup: Setup, mesh: Mesh) -> None:
    body = setup.body
    leakage = setup.leakage
    if setup.section == "axisymmetric" and body.bounds.lower[0] < 0:
        raise InputError("domain.section: x is the radius, so the body must lie at x >= 0")
    if finite_values("domain.thickness", setup.thickness or "1", mesh.centroids).min() <= 0:
        raise InputError("domain.thickness: it must be positive throughout the body")
    if leakage:
        finite_values("leakage.ambient", leakage.ambient, mesh.centroids)
        if finite_values("leakage.transfer", leakage.transfer or "1", mesh.centroids).min() < 0:
            raise InputError("leakage.transfer: it must not be negative")
    if len({tuple(c for c in e.conditions if c.kind == "far") for e in setup.excitations}) > 1:
        raise InputError("condition: 'far' is a part of the body, so state it for all excitations")
    for condition in setup.conditions:
        if condition.kind in ("far", "unknown") and len(edges_on(condition.on, body, mesh)):
            raise InputError(
                f"{condition.key}: a line through the body cannot be '{condition.kind}'"
            )
    if setup.section == "profile":
        formulas = [c.value for c in setup.conditions] + [e.source for e in setup.excitations]
        is_unknown = any(condition.kind == "unknown" for condition in setup.conditions)
        formulas += [leakage.ambient] if leakage else []
        if is_unknown or setup.electrodes or {*formulas} - {"0", "0.0"}:
            raise InputError(
                "domain.section: a profile is driven by wells or point electrodes alone, and any "
                "potential on its boundary is 0 or 'far'"
            )
    if setup.electrodes:
        under = np.array([facets_on(ball, body, mesh) for ball in setup.electrodes.balls])
        for centre in np.array(setup.electrodes.centres)[~under.any(axis=1)][:1]:
            raise InputError(f"electrodes.width: the one at {centre.tolist()} touches no boundary")
        if under.sum(axis=0).max() > 1:
            raise InputError("electrodes.width: at this width, neighbouring electrodes overlap")


def finite_values(key: str, formula: str, points: Array, normals: Array | None = None) -> Array:
    try:
        values = evaluate(formula, points, normals)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    for point in points[~np.isfinite(values)][:1]:
        raise InputError(f"{key}: '{formula}' is not a finite number at {point.round(9).tolist()}")
    return values


def _require_balance(
    key: str,
    given: Excitation,
    row: Array,
    mesh: Mesh,
    setup: Setup,
    pieces: Array,
    readings: Readings,
) -> None:
    """``pieces``: the number of each vertex's."""

    def depth(points: Array) -> Array:
        return setup.body.thickness * setup.depth(points)

    inflows = [np.array([well.rate for well in given.wells])]
    levels = []
    if given.source != "0":
        density = finite_values(f"{key}.f", given.source, mesh.centroids)
        inflows.append(depth(mesh.centroids) * mesh.volumes * density)
    leaks = bool(setup.leakage and evaluate(setup.leakage.transfer or "1", mesh.centroids).any())
    is_grounded = np.full(pieces.max() + 1, leaks)
    is_endless = False
    owning = set(row.tolist())
    if setup.leakage and leaks:
        levels += [*np.quantile(evaluate(setup.leakage.ambient, mesh.centroids), [0, 1])]
    for number, condition in enumerate(given.conditions):
        if number not in owning and not isinstance(condition.on, Line):
            continue
        edges = edges_on(condition.on, setup.body, mesh)
        owned = row == number
        if not len(simplices := np.concatenate([mesh.facets[owned], edges.reshape(-1, mesh.dim)])):
            continue
        corners = mesh.vertices[simplices]
        at = corners.mean(axis=1), np.pad(mesh.normals[owned], ((0, len(edges)), (0, 0)))
        values = finite_values(condition.key, condition.value, *at)
        transfer = finite_values(f"{condition.key}.transfer", condition.transfer, *at)
        if transfer.min() < 0:
            raise InputError(f"{condition.key}.transfer: it must not be negative")
        if condition.kind not in GROUNDING:
            sizes = measures(corners) * np.where(at[1].any(axis=1), depth(at[0]), 1)
            inflows.append(sizes * values if condition.kind == "flux" else values[:1])
        elif condition.kind == "far" and mesh.dim == 2 and setup.section == "sheet":
            is_endless = True
        elif condition.kind != "convection" or transfer.any():
            is_grounded[pieces[simplices]] = True
            levels += [0, 1] if condition.kind == "unknown" else [values.min(), values.max()]
    flows = np.concatenate(inflows)
    if not flows.any() and len(set(levels)) < 2:
        raise InputError(
            f"{key}: nothing drives it. Give it a well, a source, a flux, a current or a "
            "difference of potential"
        )
    if len(is_grounded) > 1 and not is_grounded.all():
        raise InputError(
            f"domain: the body falls into {len(is_grounded)} pieces that do not touch, and in "
            f"{key} nothing holds the potential of one of them"
        )
    for condition in (c for n, c in enumerate(given.conditions) if c.fitted and n in owning):
        if not is_grounded.all():
            raise InputError(
                f"{condition.fitted}: in {key} nothing else lets the current leave, so this flux "
                "must balance the others. State it, or hold or cool a part of the boundary"
            )
    if is_grounded.all() or abs(flows.sum()) <= IMBALANCE * np.abs(flows).sum():
        return
    total = f"{key}: its wells, currents, fluxes and sources sum to {flows.sum():.4g}, but"
    if not is_endless:
        raise InputError(
            f"{total} the body is insulated everywhere else, so they must sum to zero. Check their "
            "signs, or fix a potential where the current leaves"
        )
    if readings.is_absolute_potential.any():
        raise InputError(
            f"{total} in a sheet without end the potential then never dies away. State [leakage] "
            "or a boundary that is held, or set the potential to 'unknown' in place of 'far'"
        )


def _require_clear_wells(given: Excitation, readings: Readings, body: Body) -> None:
    used = readings.sensors[readings.sensors_in_use]
    for well in (well for well in given.wells if well.rate and not well.radius):
        if (np.linalg.norm(used - well.at, axis=1) < 1e-6 * body.bounds.sides.max()).any():
            raise InputError(
                f"{well.key}: this excitation has a reading at the well itself, where a point "
                "source has no finite potential. Give the well a radius, or leave the reading out"
            )
