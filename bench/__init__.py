"""Running a benchmark matrix, loading its results, and reporting on them."""

from typing import TYPE_CHECKING, Any

from .api import load_results, report, run, save

if TYPE_CHECKING:
    from .training.training_set import TrainingSet

__all__ = ["TrainingSet", "load_results", "report", "run", "save"]


def __getattr__(name: str) -> Any:
    if name != "TrainingSet":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from .training.training_set import TrainingSet  # torch is slow to import

    return TrainingSet
