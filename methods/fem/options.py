"""The options of ``fem``."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from ..parts.smoothing.options import BoundOptions, DataOptions, PriorOptions

DEFAULT_CELLS = {2: 50, 3: 16}
"""By dimension. More would resolve finer fields, and take more steps."""


class FemOptions(DataOptions, PriorOptions, BoundOptions):
    cells: PositiveInt | None = Field(
        None, description="cells an axis; for P1, 50 in 2D and 16 in 3D"
    )
    gamma_sigma: PositiveFloat = Field(0.01, description="weight of the divergence term")
    gamma_b: PositiveFloat = Field(1.0, description="weight of the boundary term")
    gamma_readings: PositiveFloat = Field(30.0, description="weight of potentials that are unknown")
    gamma_a: NonNegativeFloat = Field(0.0, description="weight of the L2 penalty on A")
    gamma_h1: NonNegativeFloat | None = Field(
        None, description="a fixed weight on grad A, in place of the prior"
    )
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

    @model_validator(mode="after")
    def _has_one_prior(self) -> Self:
        if self.gamma_h1 is not None and (self.members or self.prior in ("smooth", "sharp")):
            raise ValueError(
                "gamma_h1 takes the place of the prior, so leave out prior and members"
            )
        return self

    @property
    def has_prior(self) -> bool:
        return self.prior != "none" and self.gamma_h1 is None

    def cells_for(self, dim: int, degree: int) -> int:
        """By default, elements of either degree have the same nodes."""
        return self.cells or DEFAULT_CELLS[dim] // degree
