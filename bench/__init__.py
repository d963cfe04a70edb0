"""Running a benchmark matrix, loading its results, and reporting on them."""

from .api import report, run
from .results import load_results

__all__ = ["load_results", "report", "run"]
