"""What every tensor field that a method returns must satisfy."""

import numpy as np

from ....problems.tensors import Array, TensorField
from ...interface import Reconstruction


class InvalidResult(Exception):
    """A method broke its contract. The message says how."""


def require_reconstruction(result: object) -> Reconstruction:
    if not isinstance(result, Reconstruction) or not callable(result.tensor):
        raise InvalidResult(
            f"type: solve must return Reconstruction(a function), not {type(result).__name__}"
        )
    return result


def checked(field: TensorField, points: Array, what: str = "tensor") -> Array:
    """``field(points)``, once its shape, finiteness and symmetry are certain."""
    values = np.asarray(field(points.copy()), dtype=float)
    expected = (len(points), points.shape[1], points.shape[1])
    if values.shape != expected:
        raise InvalidResult(f"shape: the {what} is {values.shape} where {expected} is expected")
    finite = np.isfinite(values).all(axis=(1, 2))
    if not finite.all():
        raise InvalidResult(
            f"finite values: the {what} is NaN or infinite at {np.mean(~finite):.0%} of the points"
        )
    skew = np.abs(values - values.swapaxes(1, 2)).max()
    if skew > 1e-5 * np.abs(values).max():
        raise InvalidResult(f"symmetry: the {what} differs from its transpose by up to {skew:.2g}")
    return values
