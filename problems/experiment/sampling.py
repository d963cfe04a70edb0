"""An experiment as `Observations`, with its set-up sampled at points as a table would give it."""

from dataclasses import replace

import numpy as np

from ..geometry.simplices import Mesh, kd_tree
from ..observations import Observations
from ..tensors import Array, Structure
from .boundary import owners
from .consistency import checked_mesh
from .record import Experiment, Feature
from .setup import Setup, evaluate

LEAST_POINTS = {2: 3000, 3: 5000}
"""Fewer sensors are joined by points without readings, so that the source is known throughout."""
BOUNDARY_POINTS = {2: 2000, 3: 4000}


def observe(experiment: Experiment, structure: Structure, uniform: bool) -> Observations:
    """Raises if the set-up cannot be right."""
    setup, readings = experiment.setup, experiment.readings
    mesh, body, rng = checked_mesh(setup, readings), setup.body, np.random.default_rng(0)
    lacking = max(LEAST_POINTS[body.dim] - len(readings.sensors), 0)
    points = np.concatenate(
        [readings.sensors, _spread(mesh, mesh.cells, mesh.volumes, lacking, rng)[0]]
    )
    potential, gradient = (
        np.concatenate([grid, np.full((lacking, *grid.shape[1:]), np.nan)])
        for grid in readings.on_grid(len(setup.excitations))
    )
    edge, facets = _spread(mesh, mesh.facets, mesh.areas, BOUNDARY_POINTS[body.dim], rng)
    table = owners(setup, mesh)
    flux, boundary_potential = _boundary_values(setup, mesh, table, edge, facets)
    return Observations(
        domain=body.bounds,
        points=points,
        gradient=gradient,
        potential=potential,
        source=np.stack([evaluate(e.source, points) for e in setup.excitations], axis=1),
        boundary_points=edge,
        normals=mesh.normals[facets],
        flux=flux,
        boundary_potential=boundary_potential,
        boundary_gradient=np.full((*flux.shape, body.dim), np.nan),
        is_box=body.is_box,
        structure=structure,
        uniform=uniform,
        experiment=replace(experiment, surface=float(mesh.areas.sum())),
        features=_features(experiment, table),
    )


def _spread(
    mesh: Mesh, simplices: Array, sizes: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points that each stand for an equal measure, and the simplex of each."""
    order = kd_tree(mesh.vertices[simplices].mean(axis=1)).indices  # neighbours stay together
    shares = np.cumsum(sizes[order]) / sizes.sum()
    chosen = order[np.searchsorted(shares, (np.arange(count) + 0.5) / max(count, 1))]
    local = rng.dirichlet(np.ones(simplices.shape[1]), count)
    return np.einsum("pv,pva->pa", local, mesh.vertices[simplices[chosen]]), chosen


def _boundary_values(
    setup: Setup, mesh: Mesh, table: Array, points: Array, facets: Array
) -> tuple[Array, Array]:
    """The flux and the potential, each ``(points, excitations)`` and NaN where it is not given."""
    flux = np.zeros((len(points), len(table)))
    potential = np.full_like(flux, np.nan)
    for k, (excitation, row) in enumerate(zip(setup.excitations, table)):
        for number, condition in enumerate(excitation.conditions):
            own = row[facets] == number
            values = evaluate(condition.value, points[own], mesh.normals[facets[own]])
            if condition.kind == "current":
                # Over the area that its points stand for, so that their sum is the current.
                area = mesh.areas.sum() * own.mean()
                values = values / (setup.body.thickness * area)
            flux[own, k] = values if condition.kind in ("flux", "current") else np.nan
            potential[own, k] = values if condition.kind == "potential" else np.nan
    return flux, potential


def _features(experiment: Experiment, table: Array) -> frozenset[Feature]:
    setup, readings = experiment.setup, experiment.readings
    kinds = {
        excitation.conditions[number].kind if number >= 0 else "flux"
        for excitation, row in zip(setup.excitations, table)
        for number in np.unique(row)
    }
    present: dict[Feature, object] = {
        "wells": setup.wells,
        "electrodes": "current" in kinds,
        "metal-electrodes": "electrode" in kinds,
        "convection": "convection" in kinds,
        "mixed-boundary": "unknown" in kinds or ("potential" in kinds and len(kinds) > 1),
        "differences": readings.is_difference.any(),
        "deviations": np.isfinite(readings.deviation).any(),
        "known-values": experiment.known is not None,
    }
    return frozenset(feature for feature, there in present.items() if there)
