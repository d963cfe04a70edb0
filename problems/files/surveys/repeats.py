"""Checking columns that repeat one another, such as a resistance and a voltage over a current."""

from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...tensors import Array
from ..tables.numbers import rounding_of

AGREEMENT = 1.25
"""Rounded places, and programs' own factors, leave two columns within this ratio."""


def rounding_shares(*columns: Array) -> Array:
    """``(readings,)``: the share by which their rounding can change a product of these."""
    return np.sum([rounding_of(column) / np.abs(column) for column in columns], axis=0) / 2


def contradicted(
    path: Path, column: str, others: str, ratios: Array, rounding: Array
) -> dict[str, Array]:
    """Flags under their cause, as in `Quadrupoles.faults`. If most differ, the file is refused.

    ``ratios``: the ``column`` over what the ``others`` give. Signs follow no common convention.
    """
    ratios = np.abs(ratios)
    is_compared = np.isfinite(ratios) & (ratios > 0)
    differs = is_compared & (np.abs(np.log(ratios)) > np.log(AGREEMENT * (1 + rounding)))
    if differs.sum() > is_compared.sum() / 2:
        raise InputError(
            f"{path}: its column {column} is {np.median(ratios[differs]):.4g} times what {others} "
            f"give. State each column's right unit in the header, or remove {column} if it is out "
            "of date"
        )
    return {f"have a {column} that {others} contradict": differs}
