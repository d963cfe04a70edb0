"""Terms at the same points form a block, and share one pass through each network."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .....problems.tensors import Array
from ...terms import Term
from .points import Columns, Kind, Points
from .pointwise import FieldsOf, Residual

NetworkTerm = Term[Sequence[Points], Residual]


@dataclass(frozen=True)
class Block:
    terms: list[NetworkTerm]
    columns: Columns
    kind: Kind
    orders: tuple[int | None, int | None]
    """The highest derivative needed of the tensor's network and of the state's; None: no need."""
    fields_of: FieldsOf
    state: int
    """Which network is the state; the tensor's is number 0."""

    def __len__(self) -> int:
        return self.columns["measure"].shape[0]

    def factor(self, term: NetworkTerm) -> Tensor:
        """That on a term's residual, with which its squares sum to the term. It is zero in gaps."""
        given = term.residual.given
        is_given = self.columns[f"has_{given}"] if given in self.columns else 1.0
        return term.weight**0.5 * is_given * self.columns["measure"].sqrt()

    def take(self, rows: Array | slice, boost: Array | float = 1.0) -> "Block":
        """The block on some of its points, each counted ``boost`` times."""
        if isinstance(rows, slice):
            columns = {
                name: column[..., rows].contiguous() for name, column in self.columns.items()
            }
        else:
            index = torch.as_tensor(rows, device=self.columns["measure"].device)
            columns = {name: _gathered(column, index) for name, column in self.columns.items()}
        columns["measure"] = columns["measure"] * torch.as_tensor(boost).to(columns["measure"])
        return replace(self, columns=columns)


def _gathered(column: Tensor, index: Tensor) -> Tensor:
    """NumPy's gather along the last axis is several times quicker than torch's."""
    if column.is_cpu:
        return torch.from_numpy(column.numpy().take(index.numpy(), axis=-1))
    return column[..., index]


def blocks_of(
    terms: Sequence[NetworkTerm], fields_of: FieldsOf, state: int, like: Tensor
) -> list[Block]:
    """In the precision and on the device of ``like``. Terms without weight or points drop out."""
    by_points: dict[Points, list[NetworkTerm]] = {}
    for term in terms:
        for points in term.points:
            if term.weight and len(points):
                by_points.setdefault(points, []).append(term)
    blocks = []
    for points, members in by_points.items():
        columns = {name: column.to(like) for name, column in points.columns.items()}
        of_tensor, of_state = zip(*(term.residual.orders for term in members))
        orders = (_highest(of_tensor), _highest(of_state))
        blocks.append(Block(members, columns, points.kind, orders, fields_of, state))
    return blocks


def _highest(orders: Iterable[int | None]) -> int | None:
    return max((order for order in orders if order is not None), default=None)
