"""The set-up, drawn to scale: outline, conditions, wells, electrodes and sensors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ...problems.experiment import boundary
from ...problems.geometry.simplices import Mesh, edge_ends, edge_keys
from ...problems.observations import Observations
from ...problems.tensors import Array
from .planes import Plane, figure_for, panel_height, planes_of

KINDS = {
    "insulated": ("insulated", "#555555"),
    "convection": ("convection", "#009E73"),
    "potential": ("fixed potential", "#0072B2"),
    "unknown": ("nothing known", "#CC79A7"),
    "flux": ("given flux", "#E69F00"),
    "current": ("current or heater", "#D55E00"),
    "electrode": ("metal electrode", "#882255"),
}
"""Later kinds are drawn over earlier ones."""
MOST_SENSORS = 6000
MOST_NUMBERED = 20


def _facets_by_kind(data: Observations) -> tuple[Mesh, dict[str, Array]]:
    assert data.experiment is not None
    setup = data.experiment.setup
    mesh = boundary.fitted_mesh(
        setup, boundary.spacing_for(setup.body, 1500), data.experiment.readings.sensors
    )
    found = {kind: np.zeros(len(mesh.facets), bool) for kind in KINDS}
    for excitation, row in zip(setup.excitations, boundary.owners(setup, mesh)):
        kinds = np.array([*(condition.kind for condition in excitation.conditions), "insulated"])[
            row
        ]
        for kind, facets in found.items():
            facets |= kinds == kind
    return mesh, {kind: facets for kind, facets in found.items() if facets.any()}


def _rims(facets: Array) -> Array:
    """In 3D a part of the boundary is drawn by its rim, or whole if it has none."""
    if facets.shape[1] == 2:
        return facets
    keys, counts = np.unique(edge_keys(facets), return_counts=True)
    return edge_ends(keys[counts == 1] if (counts == 1).any() else keys)


def _table_boundary(axes: Axes, plane: Plane) -> None:
    data = plane.data
    has_flux = np.isfinite(data.flux).any(axis=1)
    has_potential = np.isfinite(data.boundary_potential).any(axis=1) & ~has_flux
    for kind, rows in (
        ("unknown", ~has_flux & ~has_potential),
        ("potential", has_potential),
        ("flux", has_flux),
    ):
        if rows.any():
            label, colour = KINDS[kind]
            axes.scatter(
                *data.boundary_points[rows][:, plane.axes].T,
                s=6 / (data.dim - 1) ** 3,
                c=colour,
                label=label,
            )


def _sources(axes: Axes, plane: Plane) -> None:
    assert plane.data.experiment is not None
    setup, known = plane.data.experiment.setup, plane.data.experiment.known
    if places := list({well.at for well in setup.wells}):
        style = {
            "marker": "o",
            "s": 60,
            "facecolors": "none",
            "edgecolors": "#D55E00",
            "linewidths": 1.4,
        }
        axes.scatter(
            *np.array(places)[:, plane.axes].T, label="well or point electrode", zorder=4, **style
        )
    if known is not None:
        axes.scatter(
            *known.points[:, plane.axes].T, marker="s", s=16, c="#332288", label="known tensor"
        )
    numbers: dict[tuple[float, ...], list[str]] = {}
    for k, excitation in enumerate(
        setup.excitations if len(setup.excitations) <= MOST_NUMBERED else (), 1
    ):
        balls = [
            c.on.centre
            for c in excitation.conditions
            if not isinstance(c.on, str) and c.key.startswith("excitation")
        ]
        for place in (*(well.at for well in excitation.wells), *balls):
            numbers.setdefault(tuple(place[axis] for axis in plane.axes), []).append(str(k))
    for (across, up), names in numbers.items():
        axes.annotate(
            ",".join(names), (across, up), (5, 5), textcoords="offset points", color="#D55E00"
        )


def draw_setup(data: Observations) -> Figure:
    """In 3D, three views in which everything is projected."""
    planes, readings = planes_of(data), data.readings()
    sensors = readings.sensors[
        np.union1d(readings.sensor, readings.reference[readings.is_difference])
    ]
    shown = sensors[np.random.default_rng(0).permutation(len(sensors))[:MOST_SENSORS]]
    figure, grid = figure_for(
        [max(map(panel_height, planes)) + 0.4], len(planes), 1.6 if data.dim == 2 else 1.0
    )
    outline = _facets_by_kind(data) if data.experiment else None
    for plane, axes in zip(planes, grid[0]):
        size = float(np.clip(1500 / len(shown), 0.6, 12))
        axes.scatter(
            *shown[:, plane.axes].T,
            s=size,
            c="#333333",
            linewidths=0,
            label=f"{len(sensors):,} sensors",
            zorder=3,
        )
        if outline is None:
            _table_boundary(axes, plane)
        else:
            for kind, facets in outline[1].items():
                lines = outline[0].vertices[:, plane.axes][_rims(outline[0].facets[facets])]
                (label, colour), width = KINDS[kind], 1.2 if kind == "insulated" else 7 / data.dim
                axes.add_collection(
                    LineCollection(list(lines), colors=colour, linewidths=width, label=label)
                )
            _sources(axes, plane)
        plane.frame(axes, "", margin=0.06)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
