"""The options of ``gp``."""

from pydantic import Field, PositiveFloat, PositiveInt

from ..parts.aids import ShrinkageOptions


class GpOptions(ShrinkageOptions):
    degree: PositiveInt | None = Field(None, description="cap on the tensor's polynomial degree")
    memory: PositiveFloat | None = Field(
        None, description="megabytes for its matrices, which cap the degree; else what is free"
    )
