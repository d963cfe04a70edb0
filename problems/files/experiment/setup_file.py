"""The body and the conditions of an experiment file, as records."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...geometry.body import Body
from ...geometry.box import Box
from ...geometry.shapes import Ball, Line, Polygon, Shape, bounding_box
from ...support.errors import InputError
from ...survey.setup import Condition, Electrodes, Excitation, Leakage, Place, Setup, Well
from ...tensors import Array
from ..meshes.reading import read_mesh
from .ground import ground_below
from .readings_file import beside
from .scans import read_mask
from .schema import (
    ConditionTable,
    DomainTable,
    ExcitationTable,
    ExperimentFile,
    PlaceTable,
    ShapeTable,
)

MOST_ASPECT = 1e5
MOST_CUTOUTS = 150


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
    mesh = ", or mesh, or mask" if key == "domain" else ""
    raise InputError(f"{key}: give lower and upper, or centre and radius, or polygon{mesh}")


def _number(formula: str) -> float | None:
    try:
        return float(formula)
    except ValueError:
        return None


def body_of(table: DomainTable, folder: Path, places: Array | None = None) -> Body:
    """``places``: those of the electrodes and sensors, which give the ground its extent."""
    if table.ground:
        for other in sorted(table.model_fields_set - {"ground", "section"}):
            raise InputError(f"domain.{other}: the ground is the whole body, so leave this out")
        if places is None:
            raise InputError("domain.ground: it needs the places of the sensors, from a file")
        outline = ground_below(places)
    elif not (name := table.mesh or table.mask):
        outline = shape_of(table, "domain")
    else:
        key, read = ("mesh", read_mesh) if table.mesh else ("mask", read_mask)
        for other in sorted(table.model_fields_set - {key, "thickness", "section", "ground"}):
            raise InputError(f"domain.{other}: a {key} gives the whole shape, so leave this out")
        outline = read(beside(folder, name))
    for key in (
        key for key in ("thickness", "section") if getattr(table, key) and outline.dim == 3
    ):
        raise InputError(f"domain.{key}: only a 2D body has one")
    if table.thickness and table.section not in (None, "sheet"):
        raise InputError(f"domain.thickness: only a sheet has one, and this is '{table.section}'")
    if (thickness := _number(table.thickness or "1")) is not None and not 0 < thickness < np.inf:
        raise InputError("domain.thickness: it must be greater than 0")
    if (sides := Body(outline).bounds.sides).max() > MOST_ASPECT * sides.min():
        raise InputError(
            f"domain: it is {sides.max() / sides.min():.3g} times as long as it is thin, which no "
            "mesh can resolve. Check the units of its corners"
        )
    if len(table.cutouts) > MOST_CUTOUTS:
        raise InputError(f"domain.cutouts: give a body with over {MOST_CUTOUTS} of them as a mesh")
    cutouts = []
    for number, given in enumerate(table.cutouts, 1):
        shape = shape_of(given, key := f"domain.cutouts.{number}")
        point_of(bounding_box(shape).lower, outline.dim, key)
        samples = bounding_box(shape).grid(41)
        if not Body(outline).holds(samples[shape.signed_distance(samples) <= 0]).any():
            raise InputError(f"{key}: it lies outside the body")
        cutouts.append(shape)
    body = Body(outline, tuple(cutouts), thickness or 1.0)
    if not body.volume:
        raise InputError("domain.cutouts: they leave nothing of the body")
    return body


def _place(table: PlaceTable, dim: int, key: str) -> Place:
    given = table.model_dump(exclude_none=True).keys()
    if given == {"centre", "radius"}:
        return Ball(point_of(table.centre or (), dim, f"{key}.centre"), table.radius or 0)
    if given == {"line"} and dim == 2:
        try:
            return Line(tuple(table.line or ()))
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    if given != {"lower", "upper"}:
        raise InputError(f"{key}: give centre and radius, or lower and upper, or in 2D a line")
    lower, upper = (np.array(point_of(end or (), dim, key)) for end in (table.lower, table.upper))
    if (upper < lower).any() or (upper > lower).sum() < dim - 1:
        raise InputError(f"{key}: upper must lie above lower, though the box may be flat")
    margin = 1e-7 * (upper - lower).max() * (upper == lower)
    return Box.around(np.array([lower - margin, upper + margin]))


def _is_unknown(formula: str | None) -> bool:
    return (formula or "").strip().lower() == "unknown"


def _condition(table: ConditionTable, dim: int, key: str) -> Condition:
    on = table.on if isinstance(table.on, str) else _place(table.on, dim, f"{key}.on")
    kinds = ("potential", "flux", "current", "transfer", "ambient")
    given = [name for name in kinds if getattr(table, name) is not None]
    if table.equipotential and given not in ([], ["current"], ["potential"]):
        raise InputError(f"{key}.equipotential: a metal electrode takes a current or a potential")
    if given == ["potential"]:
        if (word := (table.potential or "").strip().lower()) == "far" and not table.equipotential:
            return Condition(on, "far", key=key)
        if word not in ("unknown", "far"):
            return Condition(on, "potential", table.potential or "", key=key)
        if not table.equipotential:
            return Condition(on, "unknown", key=key)
        raise InputError(f"{key}: for a metal at an unknown potential, give its current instead")
    if table.equipotential or given == ["current"]:
        kind = "electrode" if table.equipotential else "current"
        return Condition(on, kind, repr(table.current or 0.0), key=key)
    if given == ["flux"]:
        if _is_unknown(table.flux):
            return Condition(on, "flux", "1", key=key, fitted=f"{key}.flux")
        return Condition(on, "flux", table.flux or "", key=key)
    if given == ["transfer", "ambient"]:
        if _is_unknown(table.ambient):
            raise InputError(f"{key}.ambient: it cannot be fitted, so give a number or a formula")
        if _is_unknown(table.transfer):
            return Condition(on, "convection", table.ambient or "", "1", key, f"{key}.transfer")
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


def common_conditions(file: ExperimentFile, dim: int) -> tuple[Condition, ...]:
    sides = ("xmin", "xmax", "ymin", "ymax", "zmin")[: 2 * dim - 1] if file.domain.ground else ()
    endless = tuple(Condition(side, "far", key="domain.ground") for side in sides)
    return endless + conditions_of(file.condition, dim, "condition")


def setup_with(file: ExperimentFile, body: Body, excitations: Sequence[Excitation]) -> Setup:
    """With the physics that the file states."""
    thickness = file.domain.thickness
    leakage = None
    if file.leakage:
        transfer = file.leakage.transfer
        leakage = Leakage(None if _is_unknown(transfer) else transfer, file.leakage.ambient)
    formula = thickness if thickness and _number(thickness) is None else None
    return Setup(body, tuple(excitations), file.domain.section or "sheet", formula, leakage)


def setup_of(file: ExperimentFile, body: Body) -> Setup:
    """Conditions that drive the body by themselves need no ``[[excitation]]``."""
    common = common_conditions(file, body.dim)
    tables = file.excitation or [ExcitationTable()]
    if file.electrodes and not (file.electrodes.at and file.electrodes.width):
        raise InputError(
            "electrodes: give their width, and list their centres as at = [[x, y], ...]"
        )
    stated = [
        excitation_of(t, common, body.dim, f"excitation.{k}") for k, t in enumerate(tables, 1)
    ]
    return wired(
        setup_with(file, body, stated), file, (file.electrodes and file.electrodes.at) or []
    )


def wired(setup: Setup, file: ExperimentFile, centres: Sequence[Sequence[float]]) -> Setup:
    """With metal at these places, if the file gives it a width."""
    if not (file.electrodes and (width := file.electrodes.width)):
        return setup
    places = tuple(point_of(centre, setup.body.dim, "electrodes.at") for centre in centres)
    given = file.electrodes.impedance
    if given == 0:
        raise InputError("electrodes.impedance: it must be above 0. Give a small one, or 'unknown'")
    return replace(
        setup, electrodes=Electrodes(places, width, None if given == "unknown" else given)
    )
