"""What is asked: problems, the observations drawn from them, experiments and measurement files."""

from .files.experiment.loading import from_experiment, read_experiment
from .files.measurements import from_arrays, read_measurements, write_measurements
from .geometry.box import Box
from .gridded import on_grid
from .registry import get_problem, problem_names
from .simulation.problem import Problem
from .simulation.simulated import simulated_problem
from .support.errors import InputError
from .survey.observations import Observations, Task

__all__ = [
    "Box",
    "InputError",
    "Observations",
    "Problem",
    "Task",
    "from_arrays",
    "from_experiment",
    "get_problem",
    "on_grid",
    "problem_names",
    "read_experiment",
    "read_measurements",
    "simulated_problem",
    "write_measurements",
]
