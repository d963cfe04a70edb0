"""Options that several methods share."""

from typing import Self

from pydantic import Field, PositiveFloat, model_validator

from ...interface import Options
from ..aids import ShrinkageOptions


class DataOptions(ShrinkageOptions):
    presmooth: bool = Field(True, description="fit a smooth potential to the measurements first")
    merge: bool = Field(True, description="average excitations that repeat one another")
    rescale: bool = Field(True, description="work in units in which the data are of order one")
    remove_outliers: bool = Field(True, description="unknown potentials: leave out wild readings")


class BoundOptions(Options):
    lower_bound: PositiveFloat = Field(0.01, description="c0, over the typical conductivity")
    upper_bound: PositiveFloat = Field(100.0, description="c1, over the typical conductivity")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower_bound >= self.upper_bound:
            raise ValueError("lower_bound must be below upper_bound")
        return self
