"""A stated set-up on a mesh: its drives, and the medium that they share."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..geometry.extension import extended
from ..geometry.simplices import Mesh, measures
from ..support.errors import InputError
from ..tensors import Array
from .boundary import edges_on, facets_on, owners
from .setup import Condition, Leakage, Setup, evaluate
from .survey import Drive, Leak, Medium, Patch

REACH = 1000.0
BALANCED_REACH = 30.0
"""The potential is taken as zero so many sizes of the body away. Differences fall faster."""


def _patch(
    setup: Setup, mesh: Mesh, condition: Condition, facets: Array, edges: Array | None
) -> Patch:
    """On a line through the body, values are for a unit of length, whatever the thickness."""
    corners = mesh.vertices[mesh.facets[facets] if edges is None else edges]
    is_total = condition.kind in ("current", "electrode")
    thickness = setup.body.thickness
    area = thickness * measures(corners) @ setup.depth(corners.mean(axis=1)) if is_total else 1.0

    if not area > 1e-12 * measures(corners).sum() * thickness * is_total:
        raise InputError(f"{condition.key}: no current can enter through the axis. Use a well")

    def spread(formula: str, points: Array, normals: Array) -> Array:
        is_per_area = edges is None or setup.section != "sheet" or is_total
        depth = area if is_per_area else thickness * setup.depth(points)
        return evaluate(formula, points, normals) / depth

    is_flow = is_total or condition.kind == "flux"
    return Patch(
        condition.kind,
        facets,
        partial(spread if is_flow else evaluate, condition.value),
        partial(spread, condition.transfer) if condition.kind == "convection" else None,
        edges=edges,
        fitted=condition.fitted,
    )


def drives_of(setup: Setup, mesh: Mesh) -> list[Drive]:
    body = setup.body
    drives = []
    lines = {c.on: edges for c in setup.conditions if len(edges := edges_on(c.on, body, mesh))}
    for excitation, row in zip(setup.excitations, owners(setup, mesh)):
        conditions = excitation.conditions
        patches = [
            _patch(setup, mesh, conditions[n], np.flatnonzero(row == n), None)
            for n in np.unique(row[row >= 0])
        ]
        for place, condition in {c.on: c for c in conditions if c.on in lines}.items():
            patches.append(_patch(setup, mesh, condition, np.arange(0), lines[place]))
        source = None if excitation.source == "0" else partial(evaluate, excitation.source)
        wells = tuple((well.points(body), well.rate / body.thickness) for well in excitation.wells)
        drives.append(Drive(source, patches, wells))
    return drives


def _leak(setup: Setup, leakage: Leakage) -> Leak:
    def depth(points: Array) -> Array:
        is_sheet = setup.section == "sheet"
        return setup.body.thickness * setup.depth(points) if is_sheet else np.ones(len(points))

    def within(formula: str, points: Array) -> Array:
        return evaluate(formula, np.clip(points, setup.body.bounds.lower, setup.body.bounds.upper))

    transfer = partial(within, leakage.transfer) if leakage.transfer else None
    return Leak(transfer, partial(within, leakage.ambient), depth)


def _without_end(medium: Medium, setup: Setup, reach: float) -> Medium:
    """Held and cooled walls go on with the body. Sources and given fluxes do not."""
    mesh = medium.mesh
    is_open = np.zeros(len(medium.mesh.facets), bool)
    for patch in medium.drives[0].patches:
        is_open[patch.facets] |= patch.kind == "far"
    if not is_open.any():
        return medium
    beyond = extended(mesh, is_open, reach)
    is_own = (beyond.mesh.facets < len(mesh.vertices)).all(axis=1)

    def moved(patch: Patch) -> Patch:
        goes_on = patch.kind in ("far", "potential", "convection")
        facets = np.flatnonzero(np.isin(beyond.facet_origin, patch.facets) & (is_own | goes_on))
        return replace(
            patch, kind="potential" if patch.kind == "far" else patch.kind, facets=facets
        )

    def confined(drive: Drive) -> Drive:
        def source(points: Array) -> Array:
            inside = setup.body.holds(points)
            density = np.zeros(len(points))
            density[inside] = drive.source(points[inside]) if drive.source else 0
            return density

        return Drive(drive.source and source, [*map(moved, drive.patches)], drive.wells)

    return replace(
        medium, mesh=beyond.mesh, origin=beyond.origin, drives=[*map(confined, medium.drives)]
    )


def medium_of(setup: Setup, mesh: Mesh, is_balanced: bool = False) -> Medium:
    """``is_balanced``: whether nothing that is read depends on a net source."""
    is_flat = setup.section != "axisymmetric" and setup.thickness is None
    medium = Medium(
        mesh,
        np.arange(len(mesh.vertices)),
        drives_of(setup, mesh),
        depth=None if is_flat else setup.depth,
        leak=setup.leakage and _leak(setup, setup.leakage),
        is_profile=setup.section == "profile",
    )
    medium = _without_end(medium, setup, BALANCED_REACH if is_balanced else REACH)
    if electrodes := setup.electrodes:
        under = [np.flatnonzero(facets_on(b, setup.body, medium.mesh)) for b in electrodes.balls]
        wired = {"terminals": np.array(electrodes.centres), "contacts": tuple(under)}
        return replace(medium, impedance=electrodes.impedance, **wired)
    return medium
