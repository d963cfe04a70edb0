"""The set-up, drawn to scale: outline, conditions, zones, wells, electrodes and sensors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from ...problems.geometry.simplices import Mesh, edge_ends, edge_keys
from ...problems.survey.boundary import facets_on
from ...problems.survey.knowledge import zone_numbers
from ...problems.survey.observations import Observations
from ...problems.tensors import Array
from .planes import Plane, figure_for, panel_height, planes_of

KINDS = {
    "insulated": ("insulated", "#555555"),
    "convection": ("convection", "#009E73"),
    "potential": ("fixed potential", "#0072B2"),
    "unknown": ("nothing known", "#CC79A7"),
    "far": ("goes on without end", "#56B4E9"),
    "flux": ("given flux", "#E69F00"),
    "current": ("current or heater", "#D55E00"),
    "electrode": ("metal electrode", "#882255"),
}
"""Later kinds are drawn over earlier ones."""
MOST_SENSORS = 6000
MOST_NUMBERED = 20


def _facets_by_kind(data: Observations) -> tuple[Mesh, dict[str, Array]]:
    mesh = data.mesh(1500)
    survey = data.survey.superposed()[0]
    found: dict[str, list[Array]] = {kind: [] for kind in KINDS}
    if (experiment := data.experiment) and (metal := experiment.setup.electrodes):
        body = experiment.setup.body
        found["electrode"] += [mesh.facets[facets_on(ball, body, mesh)] for ball in metal.balls]
    for drive in survey.drives(mesh):
        bare = np.ones(len(mesh.facets), bool)
        for patch in drive.patches:
            found[patch.kind].append(patch.simplices(mesh))
            bare[patch.facets] = False
        found["insulated"] += [mesh.facets[bare]] * bool(bare.any())
    return mesh, {
        kind: np.unique(np.concatenate(groups), axis=0) for kind, groups in found.items() if groups
    }


def _rims(facets: Array) -> Array:
    """In 3D a part of the boundary is drawn by its rim, or whole if it has none."""
    if facets.shape[1] == 2:
        return facets
    keys, counts = np.unique(edge_keys(facets), return_counts=True)
    return edge_ends(keys[counts == 1] if (counts == 1).any() else keys)


def _sources(axes: Axes, plane: Plane) -> None:
    survey = plane.data.survey
    known = plane.data.known
    if places := list({well.at for k in range(survey.excitations) for well in survey.wells(k)}):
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
    for k in range(survey.excitations if survey.excitations <= MOST_NUMBERED else 0):
        balls = [
            ball.centre
            for ball, condition in survey.electrodes(k)
            if condition.key.startswith("excitation")
        ]
        for place in (*(well.at for well in survey.wells(k)), *balls):
            numbers.setdefault(tuple(place[axis] for axis in plane.axes), []).append(str(k + 1))
    for (across, up), names in numbers.items():
        axes.annotate(
            ",".join(names), (across, up), (5, 5), textcoords="offset points", color="#D55E00"
        )


def _zones(axes: Axes, plane: Plane, mesh: Mesh) -> None:
    numbers = zone_numbers(plane.data.zones, mesh.centroids)
    for number, zone in enumerate(plane.data.zones):
        part = Mesh(mesh.vertices, mesh.cells[numbers == number])
        corners = mesh.vertices[:, plane.axes][part.cells if mesh.dim == 2 else part.facets]
        colour = to_rgb(f"C{number}") + 0.75 * (1 - np.array(to_rgb(f"C{number}")))
        label = "zone " + zone.name.replace("$", r"\$")
        axes.add_collection(PolyCollection(list(corners), color=colour, label=label, zorder=0))


def draw_setup(data: Observations) -> Figure:
    """In 3D, three views in which everything is projected."""
    planes = planes_of(data)
    readings = data.readings()
    sensors = readings.sensors[readings.sensors_in_use]
    shown = sensors[np.random.default_rng(0).permutation(len(sensors))[:MOST_SENSORS]]
    figure, grid = figure_for(
        [max(map(panel_height, planes)) + 0.4], len(planes), 1.6 if data.dim == 2 else 1.0
    )
    mesh, kinds = _facets_by_kind(data)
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
        for kind, facets in kinds.items():
            lines = mesh.vertices[:, plane.axes][_rims(facets)]
            label, colour = KINDS[kind]
            width = 1.2 if kind == "insulated" else 7 / data.dim
            axes.add_collection(
                LineCollection(list(lines), colors=colour, linewidths=width, label=label)
            )
        _sources(axes, plane)
        _zones(axes, plane, mesh)
        plane.frame(axes, "", margin=0.06)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
