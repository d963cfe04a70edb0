"""Running a benchmark matrix, loading its results, and reporting on them."""

from .api import load_results, report, run

__all__ = ["load_results", "report", "run"]
