"""The options of ``hybrid``."""

from typing import Literal

from pydantic import Field, PositiveInt

from ..interface import Options


class HybridOptions(Options):
    units: PositiveInt = Field(400, description="of the network's hidden layer")
    prior: Literal["auto", "smooth", "sharp"] = Field(
        "auto", description="of log A; sharp keeps edges, and auto does if the estimate has them"
    )
    vertices: int | None = Field(None, ge=20, le=1_000_000, description="of the mesh")
    steps: PositiveInt | None = Field(None, description="most Gauss-Newton steps; 12, or 10 in 3D")
