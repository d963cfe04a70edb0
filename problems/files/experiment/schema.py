"""The keys of an experiment file, format 1. docs/experiment-file.md explains each."""

from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ...support.text import Formula, Table
from ...survey.setup import Section
from ...tensors import Structure
from ..diffusion import Frame, Program
from ..nifti import VectorFrame
from ..tables.columns import MAX_EXCITATIONS

FARTHEST = 1e100
"""Beyond this, the volumes and the squared distances between points could overflow."""


def _within_reach(point: tuple[float, ...]) -> tuple[float, ...]:
    if any(abs(coordinate) > FARTHEST for coordinate in point):
        raise ValueError(f"a coordinate exceeds {FARTHEST:g}")
    return point


Point = Annotated[
    tuple[float, ...], Field(min_length=2, max_length=3), AfterValidator(_within_reach)
]
Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]


Quantity = Literal["u", "dudx", "dudy", "dudz", "jx", "jy", "jz", "j", "power", "bz"]


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


class ShapeTable(Table):
    lower: Point | None = None
    upper: Point | None = None
    centre: Point | None = None
    radius: PositiveFloat | None = None
    polygon: Annotated[list[Point], Field(max_length=2000)] | None = None


class DomainTable(ShapeTable):
    mesh: str | None = None
    mask: str | None = None
    cutouts: list[ShapeTable] = Field(default_factory=list)
    thickness: Formula | None = None
    section: Section | None = None
    ground: bool = False

    @model_validator(mode="before")
    @classmethod
    def _refuse_a_rod(cls, table: Any) -> Any:
        ends = [table.get(end) for end in ("lower", "upper")] if isinstance(table, dict) else []
        ends = [end[0] if isinstance(end, list) and len(end) == 1 else end for end in ends]
        if ends and all(type(end) in (int, float) and abs(end) < 1e300 for end in ends):
            low, high = ends
            width = abs(high - low) / 10
            raise ValueError(
                f"a body is 2D or 3D. State a rod as a strip with insulated sides: "
                f"lower = [{low:g}, 0], upper = [{high:g}, {width:g}], with a column y of "
                f"{width / 2:g} in the readings"
            )
        return table


class PlaceTable(Table):
    centre: Point | None = None
    radius: PositiveFloat | None = None
    lower: Point | None = None
    upper: Point | None = None
    line: Annotated[list[Point], Field(max_length=2000)] | None = None


class LeakageTable(Table):
    transfer: Formula
    ambient: Formula


class UnitsTable(Table):
    length: str = ""
    conductivity: str = ""


class ElectrodesTable(Table):
    width: PositiveFloat | None = None
    impedance: NonNegativeFloat | Literal["unknown"] = "unknown"
    at: list[Point] | None = None
    first: float = 90.0
    clockwise: bool = False


class ConditionTable(Table):
    on: Name | PlaceTable
    potential: Formula | None = None
    flux: Formula | None = None
    current: float | None = None
    equipotential: bool = False
    transfer: Formula | None = None
    ambient: Formula | None = None


class WellTable(Table):
    at: Point
    rate: float
    radius: NonNegativeFloat = 0.0


class ColumnsTable(Table):
    """What both ``[readings]`` and an excitation may say. The excitation's word goes first."""

    file: str | None = None
    u: Name | None = None
    dudx: Name | None = None
    dudy: Name | None = None
    dudz: Name | None = None
    jx: Name | None = None
    jy: Name | None = None
    jz: Name | None = None
    j: Name | None = None
    power: Name | None = None
    bz: Name | None = None
    quantity: Annotated[list[Quantity], BeforeValidator(_listed), Field(min_length=1)] | None = None
    deviation: PositiveFloat | str | None = None
    relative_deviation: PositiveFloat | str | None = None
    picture: PositiveInt | None = None


class ReadingsTable(ColumnsTable):
    x: Name | None = None
    y: Name | None = None
    z: Name | None = None
    reference: list[Name] | Point | None = None
    test: Name | None = None
    pixel: PositiveFloat | tuple[PositiveFloat, PositiveFloat] | None = None
    origin: Point | None = None
    voxel: Annotated[list[PositiveFloat], BeforeValidator(_listed)] | None = None
    screen: PositiveFloat | str | None = None
    points: str | None = None
    missing: list[float] = Field(default_factory=list)
    sensors: list[Point] | None = None
    baseline: str | None = None
    currents: str | None = None
    pattern: str | None = None
    rows: Literal["injections", "differences"] | None = None
    frame: VectorFrame | None = None


class ExcitationTable(ColumnsTable):
    name: Name | None = None
    f: Formula = "0"
    wells: list[WellTable] = Field(default_factory=list)
    conditions: list[ConditionTable] = Field(default_factory=list)


class ZoneTable(Table):
    name: Name = ""
    where: Name | ShapeTable
    structure: Structure | None = None
    uniform: bool = False
    conductivity: PositiveFloat | None = None


class TensorShapeTable(Table):
    a11: Formula | None = None
    a12: Formula | None = None
    a13: Formula | None = None
    a22: Formula | None = None
    a23: Formula | None = None
    a33: Formula | None = None
    direction: list[Formula] | None = None
    file: str | None = None
    program: Program | None = None
    order: str = ""
    frame: Frame | None = None


class KnownTable(Table):
    at: Point
    conductivity: PositiveFloat | None = None
    a11: PositiveFloat | None = None
    a12: float | None = None
    a13: float | None = None
    a22: PositiveFloat | None = None
    a23: float | None = None
    a33: PositiveFloat | None = None
    relative_deviation: PositiveFloat = 0.01


class ExperimentFile(Table):
    format: Literal[1] = 1
    name: str = ""
    description: str = ""
    structure: Structure = "full"
    uniform: bool = False
    materials: Annotated[list[PositiveFloat], Field(min_length=2, max_length=20)] | None = None
    inclusions: bool = False
    units: UnitsTable = Field(default_factory=UnitsTable)
    leakage: LeakageTable | None = None
    electrodes: ElectrodesTable | None = None
    shape: TensorShapeTable | None = None
    zone: list[ZoneTable] = Field(default_factory=list, max_length=200)
    domain: DomainTable
    readings: ReadingsTable = Field(default_factory=ReadingsTable)
    condition: list[ConditionTable] = Field(default_factory=list)
    excitation: list[ExcitationTable] = Field(default_factory=list, max_length=MAX_EXCITATIONS)
    known: list[KnownTable] = Field(default_factory=list)
    tensor: dict[str, Formula] | None = None
