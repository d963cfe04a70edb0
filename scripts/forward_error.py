"""How accurate the simulated data are."""

from dataclasses import replace

from common import publish  # isort: skip
import numpy as np

from anisobench.bench.plan.request import Request
from anisobench.problems import Problem, get_problem
from anisobench.problems.registry import split_parameters
from anisobench.problems.simulation.experiment_problem import VERTICES, ExperimentProblem
from anisobench.problems.simulation.simulated import DEFAULT_CELLS, Simulated

SUITES = ("v2", "hard")


def coarser(problem: Problem) -> Problem:
    """The same problem, simulated with finite elements on a mesh half as fine."""
    dim = problem.domain.dim
    if isinstance(problem, ExperimentProblem):
        vertices = (problem.vertices or VERTICES[dim]) // 2**dim
        return replace(problem, vertices=vertices, recorded=None)
    assert isinstance(problem.excitations, Simulated)
    cells = (problem.excitations.cells or DEFAULT_CELLS[dim]) // 2
    return replace(problem, excitations=replace(problem.excitations, cells=cells))


def equivalent_noise(problem: Problem) -> float:
    """The noise level that moves the readings as far as halving the mesh does."""
    exact = problem.sample(0.0).measurements.value
    coarse = coarser(problem).sample(0.0).measurements.value
    noisy = problem.sample(1.0).measurements.value
    return float(np.linalg.norm(coarse - exact) / np.linalg.norm(noisy - exact))


def is_simulated(problem: Problem) -> bool:
    """The others have their potentials as formulas, and so no error."""
    return isinstance(problem, ExperimentProblem) or isinstance(problem.excitations, Simulated)


def first_cases(suite: str) -> list[tuple[str, float]]:
    """The first problem of each simulated family, with the lowest noise level that it meets."""
    cases = sorted({(job.identity.problem, job.identity.noise) for job in Request(suite).jobs()})
    by_family = {split_parameters(problem)[0]: (problem, noise) for problem, noise in cases[::-1]}
    return sorted(case for case in by_family.values() if is_simulated(get_problem(case[0])))


if __name__ == "__main__":
    rows = []
    for suite in SUITES:
        for name, noise in first_cases(suite):
            distance = equivalent_noise(get_problem(name))
            share = f"{distance / noise:.2g}" if noise else ""
            rows.append([suite, f"`{name}`", f"{100 * distance:.2g}%", f"{100 * noise:g}%", share])
    text = (
        "The distance is that between the readings and those on a mesh half as fine. It is given "
        "as the noise level that would move the readings as far, in the root mean square. It "
        "bounds the data's error if halving the mesh at least halves the error. At the elements' "
        "full order, which is 3 in 2D and 2 in 3D, the error of a gradient is a seventh or a "
        "third of the distance. The readings of `darcy` come from five-point differences, as the "
        "published ones did, so its distance is from finite elements."
    )
    header = ("Suite", "Problem", "Distance", "Lowest noise", "Distance over noise")
    publish("forward_error", "Error of the simulator", text, header, rows)
