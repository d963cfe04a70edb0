"""Options that several methods share."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from ...interface import Options
from ..aids import ShrinkageOptions


class DataOptions(ShrinkageOptions):
    presmooth: bool = Field(True, description="fit a smooth potential to the measurements first")
    merge: bool = Field(True, description="average excitations that repeat one another")
    rescale: bool = Field(True, description="work in units in which the data are of order one")
    remove_outliers: bool = Field(True, description="unknown potentials: leave out wild readings")


class PriorOptions(Options):
    prior: Literal["auto", "smooth", "sharp", "none"] = Field(
        "auto", description="smooth, sharp: a Matern prior on log A; auto: the method's own rules"
    )
    members: int | None = Field(None, description="fits in all, whose spread gives error bars")

    @model_validator(mode="after")
    def _can_spread(self) -> Self:
        if self.members is not None and self.members < 2:
            raise ValueError("members must be at least 2, since one fit has no spread")
        if self.members and self.prior == "none":
            raise ValueError("members are drawn from the prior, so prior must not be none")
        return self


class BoundOptions(Options):
    lower_bound: PositiveFloat = Field(0.01, description="c0, over the typical conductivity")
    upper_bound: PositiveFloat = Field(100.0, description="c1, over the typical conductivity")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower_bound >= self.upper_bound:
            raise ValueError("lower_bound must be below upper_bound")
        return self
