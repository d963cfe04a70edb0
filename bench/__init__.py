"""Running a benchmark matrix, loading its results, and reporting on them."""

from typing import TYPE_CHECKING, Any

from .api import load_results, plot, report, run, save, score
from .paper.api import compare, figure, table

if TYPE_CHECKING:
    from .training.training_set import TrainingSet

__all__ = [
    "TrainingSet",
    "compare",
    "figure",
    "load_results",
    "plot",
    "report",
    "run",
    "save",
    "score",
    "table",
]


def __getattr__(name: str) -> Any:
    if name != "TrainingSet":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from .training.training_set import TrainingSet  # torch is slow to import

    return TrainingSet
