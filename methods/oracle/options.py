"""The options of ``oracle``."""

from pydantic import Field, PositiveInt

from ..interface import Options


class OracleOptions(Options):
    cells: int | None = Field(
        None, ge=2, description="cells of the mesh along an axis; 48 in 2D and 16 in 3D"
    )
    steps: PositiveInt = Field(30, description="most Gauss-Newton steps")
