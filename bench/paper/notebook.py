"""Scoring and drawing a result that is in memory, as in a notebook."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure

from ...methods.interface import Reconstruction
from ...methods.pipeline.checks.result import InvalidResult, checked
from ...problems.registry import get_problem
from ...problems.scoring import Scorer
from ...problems.simulation.problem import Problem
from ...problems.support.errors import InputError
from ...problems.survey.observations import Observations
from ...problems.survey.readings import POTENTIAL
from ...problems.tensors import Array, TensorField, entry_names, unpack
from ..execute.ground_truth import GroundTruth
from ..reporting.figures.fields import TRUTH_COLOUR, colour_limits, largest_eigenvalue, notes_on
from ..reporting.figures.holes import hole_edges
from ..reporting.figures.labels import shortened
from ..reporting.figures.panels import PanelGrid
from ..reporting.figures.style import styled

MOST_DOTS = 4000
"""Of more readings in 3D, those nearest to the slice are drawn."""


def _problem(problem: Problem | str) -> Problem:
    found = get_problem(problem) if isinstance(problem, str) else problem
    if not isinstance(found, Problem):
        raise InputError(f"a problem or its name is needed, not {type(problem).__name__}")
    return found


def _reconstruction(result: Any, problem: Problem) -> Reconstruction:
    """From one, from a `Solution`, or from a function of points."""
    field: Any = getattr(result, "tensor", result)
    if not callable(field) or isinstance(result, Problem):
        raise InputError(
            f"a result is a Reconstruction or a function of points, not {type(result).__name__}"
        )
    field = cast(TensorField, field)
    try:
        checked(field, Scorer.of(problem, coarse=True).points)
    except InvalidResult as error:
        raise InputError(str(error)) from None
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"a result must map points to tensors, and this one fails on points ({error}). If it "
            "is a method, call it on problem.sample() first"
        ) from error
    if isinstance(result, Reconstruction):
        return result
    names = ("stop_reason", "std", "details", "material", "converged")
    return Reconstruction(field, **{n: getattr(result, n) for n in names if hasattr(result, n)})


def scores_of(result: Any, problem: Problem | str) -> dict[str, Any]:
    problem = _problem(problem)
    result = _reconstruction(result, problem)
    described = {
        "problem": problem.name,
        "problem_version": problem.version,
        "reason": result.stop_reason,
        "converged": result.converged,
        "aids": " ".join(result.aids),
    }
    try:
        columns = GroundTruth(problem).scores(result) | described
    except InvalidResult as error:
        raise InputError(str(error)) from None
    return columns | {name: value for name, value in result.details.items() if name not in columns}


def _labelled(results: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    flat = [r for given in results for r in (given if isinstance(given, list | tuple) else [given])]
    for count, result in enumerate(flat, 1):
        if isinstance(result, Mapping):
            yield from ((str(label), labelled) for label, labelled in result.items())
        else:
            yield getattr(result, "method", "") or f"result {count}", result


def _first_readings(data: Observations, count: int) -> Iterator[tuple[str, Array, Array]]:
    """For the first excitations: a name, and the places and values of one kind of reading."""
    readings = data.readings()
    for excitation in np.unique(readings.excitation)[:count]:
        component = readings.component[readings.excitation == excitation].min()
        rows = (readings.excitation == excitation) & (readings.component == component)
        points = readings.points[rows]
        values = readings.value[rows]
        depths = np.abs(points[:, 2:] - data.domain.centre[2:]).sum(axis=1)
        near = np.argsort(depths, kind="stable")[: MOST_DOTS if data.dim == 3 else None]
        quantity = readings.receivers[component - POTENTIAL].quantity
        name = f"du/d{'xyz'[component]}" if quantity == "gradient" else quantity
        yield f"{name} {excitation + 1}", points[near], values[near]


def draw(problem: Problem | str, results: Sequence[Any], data: Observations | None) -> Figure:
    """A row for the truth and for each result, and last the readings of some excitations."""
    problem = _problem(problem)
    if not isinstance(data, Observations | None):
        raise InputError(f"data must come from problem.sample(), not be a {type(data).__name__}")
    ground_truth = GroundTruth(problem)
    stored = ground_truth.field_arrays(Reconstruction(problem.tensor))
    truth = stored["tensor"]
    rows = [("truth", truth, "")]
    for label, given in _labelled(results):
        result = _reconstruction(given, problem)
        error = ground_truth.fine.error(checked(result.tensor, ground_truth.fine.points))
        rows.append((label, ground_truth.field_arrays(result)["tensor"], f"{error:.2g}"))
    names = entry_names(problem.domain.dim)
    headings = [*names, "axes", *["|error|"] * (len(rows) > 1)]
    edges = hole_edges(stored)
    largest = largest_eigenvalue(truth)
    limits = [colour_limits(truth[..., column], largest) for column in range(len(names))]
    ranges = [f"{name} {low:.3g} to {high:.3g}" for name, (low, high) in zip(names, limits)]
    sizes = [np.linalg.norm(unpack(tensor - truth), axis=(2, 3)) for _, tensor, _ in rows]
    most = max(float(np.nanquantile(size, 0.995)) for size in sizes) or 1.0
    with styled():
        notes = [f"Colours, from dark to light: {', '.join(ranges)}.", *notes_on(stored)]
        grid = PanelGrid(headings, len(rows) + 1, stored["domain"], problem.name, notes)
        for column in range(len(headings)):
            grid.heading(column, TRUTH_COLOUR)
        grid.marks(grid.left(0), 0, stored)
        for row, (label, tensor, error) in enumerate(rows):
            grid.row_label(row, shortened(label, 18))
            for column, entry_limits in enumerate(limits):
                grid.image(grid.left(column), row, tensor[..., column], entry_limits, "viridis")
            grid.ellipses(grid.left(len(names)), row, tensor, TRUTH_COLOUR)
            if error:
                grid.image(grid.left(len(names) + 1), row, sizes[row], (0, most), "magma")
                grid.tag(grid.left(len(names) + 1), row, error)
                grid.bar(grid.left(len(headings)), row, "magma", "0", f"{most:.2g}")
            for column in range(len(names) + 1 + bool(error)):
                grid.outline(grid.left(column), row, edges)
        grid.row_label(len(rows), "readings")
        readings = _first_readings(data or problem.sample(), len(headings))
        for column, (name, points, values) in enumerate(readings):
            grid.dots(grid.left(column), len(rows), points, values)
            grid.tag(grid.left(column), len(rows), name)
    return grid.figure
