"""The options of ``fem``."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from ..parts.smoothing.options import BoundOptions, DataOptions

DEFAULT_CELLS = {2: 50, 3: 16}
"""By dimension. More would resolve finer fields, and take more steps."""


class FemOptions(DataOptions, BoundOptions):
    cells: PositiveInt | None = Field(
        None, description="cells an axis; for P1, 50 in 2D and 16 in 3D"
    )
    gamma_sigma: PositiveFloat = Field(0.01, description="weight of the divergence term")
    gamma_b: PositiveFloat = Field(1.0, description="weight of the boundary term")
    gamma_readings: PositiveFloat = Field(30.0, description="weight of potentials that are unknown")
    gamma_a: NonNegativeFloat = Field(0.0, description="weight of the L2 penalty on A")
    gamma_h1: NonNegativeFloat | None = Field(
        None, description="a fixed weight on grad A, in place of the penalty chosen from the data"
    )
    edge_prior: bool = Field(True, description="the chosen penalty may be one that keeps edges")
    completed: bool = Field(
        False, description="solve for the potentials too, so that the law holds in a hole"
    )
    start: Literal["data", "truth"] = Field("data", description="truth: the paper's start")
    steps: PositiveInt = Field(3000, description="most conjugate gradient steps, in all")
    tolerance: NonNegativeFloat = Field(1e-7, description="relative residual at which to stop")
    jacobi: bool = Field(True, description="precondition by diagonal blocks")
    assembler: Literal["auto", "dolfinx", "scikit-fem"] = Field(
        "auto", description="auto: DOLFINx where it is installed"
    )

    def cells_for(self, dim: int, degree: int) -> int:
        """By default, elements of either degree have the same nodes."""
        return self.cells or DEFAULT_CELLS[dim] // degree
