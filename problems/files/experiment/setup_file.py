"""The body and the conditions of an experiment file, as records."""

from collections.abc import Sequence
from pathlib import Path

from ...geometry.body import Body
from ...geometry.box import Box
from ...geometry.shapes import Ball, Polygon, Shape, bounding_box
from ...support.errors import InputError
from ...survey.setup import Condition, Excitation, Well
from .mesh_file import read_mesh
from .readings_file import beside
from .schema import ConditionTable, DomainTable, ExcitationTable, ShapeTable


def point_of(point: Sequence[float], dim: int, key: str) -> tuple[float, ...]:
    if len(point) != dim:
        raise InputError(f"{key}: it has {len(point)} coordinates, but the domain is {dim}D")
    return tuple(point)


def shape_of(table: ShapeTable, key: str) -> Shape:
    given = {name for name in ShapeTable.model_fields if getattr(table, name) is not None}
    try:
        if given == {"lower", "upper"}:
            return Box(table.lower or (), table.upper or ())
        if given == {"centre", "radius"}:
            return Ball(table.centre or (), table.radius or 0)
        if given == {"polygon"}:
            return Polygon(tuple(table.polygon or ()))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    mesh = ", or mesh" if key == "domain" else ""
    raise InputError(f"{key}: give lower and upper, or centre and radius, or polygon{mesh}")


def body_of(table: DomainTable, folder: Path) -> Body:
    if table.mesh is None:
        outline = shape_of(table, "domain")
    elif others := sorted(table.model_fields_set - {"mesh", "thickness"}):
        raise InputError(f"domain.{others[0]}: a mesh gives the whole shape, so leave this out")
    else:
        outline = read_mesh(beside(folder, table.mesh))
    if table.thickness and outline.dim == 3:
        raise InputError("domain.thickness: only a 2D body has one")
    cutouts = []
    for number, given in enumerate(table.cutouts, 1):
        shape = shape_of(given, key := f"domain.cutouts.{number}")
        point_of(bounding_box(shape).lower, outline.dim, key)
        samples = bounding_box(shape).grid(41)
        if not Body(outline).holds(samples[shape.signed_distance(samples) <= 0]).any():
            raise InputError(f"{key}: it lies outside the body")
        cutouts.append(shape)
    body = Body(outline, tuple(cutouts), table.thickness or 1.0)
    if not body.volume:
        raise InputError("domain.cutouts: they leave nothing of the body")
    return body


def _condition(table: ConditionTable, dim: int, key: str) -> Condition:
    on = table.on
    if not isinstance(on, str):
        on = Ball(point_of(on.centre, dim, f"{key}.on.centre"), on.radius)
    kinds = ("potential", "flux", "current", "transfer", "ambient")
    given = [name for name in kinds if getattr(table, name) is not None]
    if table.equipotential and given not in ([], ["current"], ["potential"]):
        raise InputError(f"{key}.equipotential: a metal electrode takes a current or a potential")
    if given == ["potential"]:
        if (table.potential or "").strip().lower() != "unknown":
            return Condition(on, "potential", table.potential or "", key=key)
        if not table.equipotential:
            return Condition(on, "unknown", key=key)
        raise InputError(f"{key}: for a metal at an unknown potential, give its current instead")
    if table.equipotential or given == ["current"]:
        kind = "electrode" if table.equipotential else "current"
        return Condition(on, kind, repr(table.current or 0.0), key=key)
    if given == ["flux"]:
        return Condition(on, "flux", table.flux or "", key=key)
    if given == ["transfer", "ambient"]:
        return Condition(on, "convection", table.ambient or "", table.transfer or "", key)
    raise InputError(
        f"{key}: it sets {' and '.join(given) or 'nothing'}. Set one of potential, flux or "
        "current, or both transfer and ambient"
    )


def conditions_of(tables: Sequence[ConditionTable], dim: int, key: str) -> tuple[Condition, ...]:
    return tuple(_condition(table, dim, f"{key}.{n}") for n, table in enumerate(tables, 1))


def excitation_of(
    table: ExcitationTable, common: tuple[Condition, ...], dim: int, key: str
) -> Excitation:
    wells = tuple(
        Well(
            point_of(well.at, dim, f"{key}.wells.{n}.at"),
            well.rate,
            well.radius,
            f"{key}.wells.{n}",
        )
        for n, well in enumerate(table.wells, 1)
    )
    return Excitation(
        table.f, wells, common + conditions_of(table.conditions, dim, f"{key}.conditions")
    )
