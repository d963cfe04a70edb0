"""The body, the conditions and the known values of an experiment file, as records."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...geometry.body import Body
from ...geometry.box import Box
from ...geometry.shapes import Ball, Polygon, Shape, bounding_box
from ...support.errors import InputError
from ...survey.consistency import extent, outside
from ...survey.readings import KnownValues
from ...survey.setup import Condition, Excitation, Well
from ...tensors import entry_names
from .mesh_file import read_mesh
from .readings_file import beside
from .schema import ConditionTable, DomainTable, ExcitationTable, KnownTable, ShapeTable


def _point(point: Sequence[float], dim: int, key: str) -> tuple[float, ...]:
    if len(point) != dim:
        raise InputError(f"{key}: it has {len(point)} coordinates, but the domain is {dim}D")
    return tuple(point)


def _shape(table: ShapeTable, key: str) -> Shape:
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
        outline = _shape(table, "domain")
    elif others := sorted(table.model_fields_set - {"mesh", "thickness"}):
        raise InputError(f"domain.{others[0]}: a mesh gives the whole shape, so leave this out")
    else:
        outline = read_mesh(beside(folder, table.mesh))
    if table.thickness and outline.dim == 3:
        raise InputError("domain.thickness: only a 2D body has one")
    cutouts = []
    for number, given in enumerate(table.cutouts, 1):
        shape = _shape(given, key := f"domain.cutouts.{number}")
        _point(bounding_box(shape).lower, outline.dim, key)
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
        on = Ball(_point(on.centre, dim, f"{key}.on.centre"), on.radius)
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
            _point(well.at, dim, f"{key}.wells.{n}.at"), well.rate, well.radius, f"{key}.wells.{n}"
        )
        for n, well in enumerate(table.wells, 1)
    )
    return Excitation(
        table.f, wells, common + conditions_of(table.conditions, dim, f"{key}.conditions")
    )


def known_values_of(tables: Sequence[KnownTable], body: Body) -> KnownValues | None:
    names, rows = entry_names(body.dim), []
    for number, table in enumerate(tables, 1):
        key = f"known.{number}"
        if outside(body, np.array([_point(table.at, body.dim, f"{key}.at")]))[0]:
            raise InputError(f"{key}.at: {list(table.at)} lies outside the body, {extent(body)}")
        given = table.model_dump(include=set(entry_names(3)), exclude_none=True)
        if bool(given) == (table.conductivity is not None) or given.keys() - set(names):
            raise InputError(f"{key}: give conductivity, or some of {', '.join(names)}")
        if table.conductivity is not None:
            given = {name: table.conductivity * (name[1] == name[2]) for name in names}
        if not any(name[1] == name[2] for name in given):
            raise InputError(f"{key}: give an entry of the diagonal too, such as a11")
        rows.append([given.get(name, np.nan) for name in names])
    if not tables:
        return None
    points, deviations = zip(*((table.at, table.relative_deviation) for table in tables))
    return KnownValues(np.array(points), np.array(rows), np.array(deviations))
