"""What an experiment file states of the tensor: its structure, shape, zones and known values."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.body import Body
from ...geometry.meshing import even_mesh
from ...geometry.refinement import fitted_to_rims
from ...geometry.shapes import Shape, bounding_box
from ...geometry.simplices import Mesh
from ...support.errors import InputError, unknown_name
from ...survey.boundary import spacing_for
from ...survey.consistency import extent, finite_values, outside
from ...survey.knowledge import Cells, Formulas, TensorShape, Voxels, Zone, zone_numbers
from ...survey.readings import KnownValues
from ...tensors import Array, entry_names, pack, unpack
from .. import diffusion
from ..meshes.reading import read_regions
from .readings_file import beside
from .schema import ExperimentFile, KnownTable, TensorShapeTable, ZoneTable
from .setup_file import point_of, shape_of

CHECK_VERTICES = 2000


def knowledge_of(file: ExperimentFile, body: Body, folder: Path) -> dict[str, Any]:
    """The fields of `Observations` that say what is known of the tensor."""
    is_stated = "structure" in file.model_fields_set or not (file.materials or file.inclusions)
    structure = file.structure if is_stated else "isotropic"
    structures = [structure, *(zone.structure or structure for zone in file.zone)]
    if file.shape and not {"scaled", "fibres"} & {*structures}:
        raise InputError("shape: nothing uses it. Set structure to 'scaled' or 'fibres'")
    if len(set(file.materials or ())) < len(file.materials or ()):
        raise InputError("materials: a conductivity is listed twice")
    if file.inclusions and (file.materials or file.uniform or file.zone):
        raise InputError("inclusions: it cannot be used with materials, zones or uniform")
    shape = file.shape and _tensor_shape(file.shape, body, folder)
    zones = _zones(file, body, folder)

    def unit(point: Array) -> Array:
        is_scaled = structures[zone_numbers(zones, point)[0] + 1] == "scaled"
        has_tensor = is_scaled and shape and not shape.is_direction
        return shape.tensors(point)[0] if shape and has_tensor else np.eye(body.dim)

    return {
        "structure": structure,
        "uniform": file.uniform,
        "inclusions": file.inclusions,
        "zones": zones,
        "shape": shape,
        "materials": tuple(file.materials or ()),
        "known": _known_values(file.known, body, unit),
    }


def _coarse_mesh(body: Body) -> Mesh:
    return even_mesh(body, spacing_for(body, CHECK_VERTICES))


def _tensor_shape(table: TensorShapeTable, body: Body, folder: Path) -> TensorShape:
    entries = table.model_dump(include=set(entry_names(3)), exclude_none=True)
    names = entry_names(body.dim)
    points = _coarse_mesh(body).centroids
    if sum(map(bool, (entries, table.direction, table.file))) != 1:
        raise InputError(f"shape: give one of {', '.join(names)} as formulas, direction, or file")
    if table.file:
        return TensorShape(_voxels(table, beside(folder, table.file), body, points))
    for key in (key for key in ("program", "order", "frame") if getattr(table, key)):
        raise InputError(f"shape.{key}: it describes shape.file, so leave it out")
    if table.direction:
        parts = {f"direction.{n}": part for n, part in enumerate(table.direction, 1)}
        point_of([0.0] * len(parts), body.dim, "shape.direction")
    else:
        needed = [name for name in names if name[1] == name[2]]
        if not {*needed} <= entries.keys() <= {*names}:
            raise InputError(f"shape: a {body.dim}D tensor needs {', '.join(needed)}, and no more")
        parts = {name: entries.get(name, "0") for name in names}
    values = np.stack([finite_values(f"shape.{k}", v, points) for k, v in parts.items()], axis=1)
    sound = values.any(axis=1) if table.direction else np.linalg.eigvalsh(unpack(values))[:, 0] > 0
    for point in points[~sound][:1]:
        fault = "has no direction" if table.direction else "is not positive definite"
        raise InputError(f"shape: it {fault} at {point.round(9).tolist()}")
    return TensorShape(Formulas(tuple(parts.values())), is_direction=bool(table.direction))


def _voxels(table: TensorShapeTable, path: Path, body: Body, points: Array) -> Voxels:
    if body.dim != 3:
        raise InputError("shape.file: a diffusion-tensor volume needs a 3D body")
    convention = diffusion.convention(path, table.program, table.order, table.frame)
    voxels = Voxels(*diffusion.read_shape(path, *convention))
    last = np.array(voxels.logarithms.shape[:3]) - 1
    if (np.abs(voxels.indices(points) - last / 2) > last / 2 + 1).any():
        ends = np.outer([0, 1], last) @ voxels.affine[:3, :3].T + voxels.affine[:3, 3]
        raise InputError(
            f"shape.file: its voxels lie between {ends[0].round(6).tolist()} and "
            f"{ends[1].round(6).tolist()} in metres, and do not cover the body, {extent(body)}"
        )
    return voxels


def _where(table: ZoneTable, key: str, body: Body, regions: dict[str, Array]) -> Shape | Cells:
    if not isinstance(table.where, str):
        shape = shape_of(table.where, key)
        point_of(bounding_box(shape).lower, body.dim, key)
        return shape
    if not isinstance(body.outline, Mesh):
        raise InputError(f"{key}: only a mesh has tags. Give a box, a ball or a polygon")
    if table.where not in regions:
        raise InputError(f"{key}: {unknown_name('tag of the cells', table.where, regions)}")
    members = np.zeros(len(body.outline.cells), bool)
    members[body.outline.locate(regions[table.where])[0]] = True
    return Cells(body.outline, members)


def _empty_zones(zones: Sequence[Zone], body: Body) -> Array:
    """The numbers of those that hold nowhere. Only one that misses a few points needs a mesh."""
    rims = [zone.where for zone in zones if isinstance(zone.where, Shape)]
    mesh = _coarse_mesh(body)
    points = np.concatenate(
        [mesh.centroids, *(bounding_box(rim).shrunk(0.9).grid(3) for rim in rims)]
    )
    points = points[body.holds(points)]
    if len(np.setdiff1d(np.arange(len(zones)), zone_numbers(zones, points))):
        points = np.concatenate([points, fitted_to_rims(mesh, rims).centroids])
    return np.setdiff1d(np.arange(len(zones)), zone_numbers(zones, points))


def _zones(file: ExperimentFile, body: Body, folder: Path) -> tuple[Zone, ...]:
    if not file.zone:
        return ()
    regions = read_regions(beside(folder, file.domain.mesh)) if file.domain.mesh else {}
    zones = []
    for number, table in enumerate(file.zone, 1):
        where = _where(table, f"zone.{number}.where", body, regions)
        name = table.name or (table.where if isinstance(table.where, str) else str(number))
        if name in (zone.name for zone in zones):
            raise InputError(f"zone.{number}.name: '{name}' is used twice")
        zones.append(Zone(name, where, table.structure, table.uniform, table.conductivity))
    for number in _empty_zones(zones, body):
        raise InputError(
            f"zone.{number + 1}.where: later zones cover it, or it lies outside the body, "
            f"{extent(body)}"
        )
    return tuple(zones)


def _known_values(
    tables: Sequence[KnownTable], body: Body, unit: Callable[[Array], Array]
) -> KnownValues | None:
    """``unit``: the tensor at a point whose conductivity is one."""
    names = entry_names(body.dim)
    rows = []
    for number, table in enumerate(tables, 1):
        key = f"known.{number}"
        if outside(body, np.array([point_of(table.at, body.dim, f"{key}.at")]))[0]:
            raise InputError(f"{key}.at: {list(table.at)} lies outside the body, {extent(body)}")
        given = table.model_dump(include=set(entry_names(3)), exclude_none=True)
        if bool(given) == (table.conductivity is not None) or given.keys() - set(names):
            raise InputError(f"{key}: give conductivity, or some of {', '.join(names)}")
        if table.conductivity is not None:
            given = dict(zip(names, table.conductivity * pack(unit(np.array([table.at])))))
        if not any(name[1] == name[2] for name in given):
            raise InputError(f"{key}: give an entry of the diagonal too, such as a11")
        rows.append([given.get(name, np.nan) for name in names])
    if not tables:
        return None
    points, deviations = zip(*((table.at, table.relative_deviation) for table in tables))
    return KnownValues(np.array(points), np.array(rows), np.array(deviations))
