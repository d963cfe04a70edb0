"""The parameters that every problem has: ``NAME:interior=5000,hole=0.4``."""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field

from ..simulation.experiment_problem import ExperimentProblem
from ..simulation.problem import MAX_SAMPLES, Problem
from ..support.errors import InputError


def adjusted(
    problem: Problem,
    interior: Annotated[int, Field(ge=20, le=MAX_SAMPLES)] | None = None,
    boundary: Annotated[int, Field(ge=8, le=MAX_SAMPLES)] | None = None,
    excitations: Annotated[int, Field(ge=1)] | None = None,
    hole: Annotated[float, Field(ge=0, lt=1)] | None = None,
    measured: Literal["gradient", "potential"] | None = None,
    boundary_noise: Annotated[float, Field(ge=0)] | None = None,
) -> Problem:
    """``hole``: the share of each side that a central unobserved box takes; 0 for none."""
    if isinstance(problem, ExperimentProblem):
        given = (interior, boundary, excitations, hole, measured, boundary_noise)
        if any(value is not None for value in given):
            raise InputError(
                "an experiment has its own sensors and excitations, and takes only its own "
                "parameters"
            )
        return problem
    if excitations is not None:
        problem = replace(
            problem, excitations=problem.excitations.resized(excitations, problem.domain)
        )
    if hole is not None:
        problem = replace(problem, hole=problem.domain.shrunk(hole) if hole else None)
    return replace(
        problem,
        interior_samples=interior or problem.interior_samples,
        boundary_samples=boundary or problem.boundary_samples,
        measured=measured or problem.measured,
        boundary_noise=problem.boundary_noise if boundary_noise is None else boundary_noise,
    )
