"""The points of a term, with the data there. Points run along the last axis of every array."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from .....problems.survey.point_table import PointTable
from .....problems.tensors import Array

Columns = dict[str, Tensor]
Kind = Literal["interior", "boundary", "readings", "prior"]
"""Each step draws a stated number of points of each kind."""


@dataclass(frozen=True, eq=False)
class Points:
    columns: Columns
    """``points`` is ``(dim, points)`` and ``measure`` is ``(points,)``. The others are data."""
    kind: Kind

    def __len__(self) -> int:
        return self.columns["measure"].shape[0]


def having(regions: Sequence[Points], name: str) -> list[Points]:
    return [points for points in regions if name in points.columns]


def points_at(rows: Array, measure: float, kind: Kind, arrays: dict[str, Array]) -> Points:
    """Gaps become zeros, with a mask ``has_<name>`` beside each array."""
    columns = {"measure": torch.full((int(rows.sum()),), measure, dtype=torch.float64)}
    for name, array in arrays.items():
        values = np.moveaxis(array[rows], 0, -1)
        columns[name] = torch.tensor(np.nan_to_num(values)).contiguous()
        if name not in ("points", "normals"):
            columns[f"has_{name}"] = torch.tensor(np.isfinite(values) * 1.0).contiguous()
    return Points(columns, kind)


def interior_points(data: PointTable, rows: Array, kind: Kind, **arrays: Array) -> Points:
    """Each point stands for an equal share of the domain, so a region carries its measure."""
    measure = data.body.volume / len(data.points)
    return points_at(rows, measure, kind, {"points": data.points, **arrays})


def known(*arrays: Array) -> Array:
    """``(points,)``: whether any of the arrays has a value there."""
    return np.any([np.isfinite(a).any(axis=tuple(range(1, a.ndim))) for a in arrays], axis=0)
