"""A loss is a list of terms, for the networks and for the finite elements alike."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

Where = TypeVar("Where", covariant=True)
Formula = TypeVar("Formula", covariant=True)


@dataclass(frozen=True, eq=False)
class Term(Generic[Where, Formula]):
    """``weight`` times the sum of ``residual^2`` over the ``points``, each with its measure."""

    name: str
    weight: float
    points: Where
    residual: Formula


def written_out(weights: Iterable[tuple[str, float]]) -> str:
    """Names and weights as a run records them: ``0.01 divergence + 1 constitutive``."""
    parts = [f"{weight:.4g} {name}" for name, weight in weights if weight]
    return " + ".join(dict.fromkeys(parts))
