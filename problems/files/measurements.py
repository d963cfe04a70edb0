"""The measurement table, to and from `Observations`."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.box import Box
from ..support.errors import InputError
from ..support.omissions import note_unused
from ..survey.observations import Observations
from ..tensors import Array, entry_names, pack, unpack
from .tables.columns import MAX_EXCITATIONS, Sheet
from .tables.reading import read_sheet
from .writing import write_table

ON_FACE = 2e-3
"""A point within this share of a side from a face lies on it, as coordinates are rounded."""


def read_measurements(path: str | Path) -> Observations:
    """From CSV, TSV, xlsx, npz or MATLAB .mat. Columns that are left out are logged."""
    return read_numbered_measurements(path)[0]


def read_numbered_measurements(path: str | Path) -> tuple[Observations, Array]:
    """Also the row in the file of each point inside, and then of each on the boundary."""
    sheet = read_sheet(path)
    note_unused(path, sheet.ignored)
    data = _observations(sheet)
    return data, sheet.rows[np.argsort(_normals(sheet, "xyz"[: data.dim])[0], kind="stable")]


def from_arrays(
    points: ArrayLike,
    *,
    gradient: ArrayLike | None = None,
    potential: ArrayLike | None = None,
    source: ArrayLike | None = None,
    normals: ArrayLike | None = None,
    flux: ArrayLike | None = None,
    tensor: ArrayLike | None = None,
) -> Observations:
    """The measurement table as arrays: one row a point, inside or on the boundary; NaN for a gap.

    ``points``, ``normals``: ``(points, dim)``. ``gradient``: ``(points, excitations, dim)``.
    ``potential``, ``source``, ``flux``: ``(points, excitations)``. ``tensor``:
    ``(points, dim, dim)``. Rows with a normal are on the boundary.
    """
    given = {
        "points": points,
        "gradient": gradient,
        "potential": potential,
        "source": source,
        "normals": normals,
        "flux": flux,
        "tensor": tensor,
    }
    try:
        arrays = {name: np.asarray(a, dtype=float) for name, a in given.items() if a is not None}
    except (TypeError, ValueError) as error:
        raise InputError(f"the arrays must hold real numbers: {error}") from None
    if arrays["points"].shape[1:] not in ((2,), (3,)):
        raise InputError(f"points must be (n, 2) or (n, 3), not {arrays['points'].shape}")
    rows, dim = arrays["points"].shape
    measured = arrays.get("gradient", arrays.get("potential", np.empty(0)))
    count = measured.shape[1] if measured.ndim > 1 else 1
    shapes = {"points": (dim,), "normals": (dim,), "gradient": (count, dim), "tensor": (dim, dim)}
    for name, array in arrays.items():
        if array.shape != (expected := (rows, *shapes.get(name, (count,)))):
            raise InputError(f"{name} has shape {array.shape}, where {expected} is expected")
    sheet = Sheet("the arrays", _columns(arrays), np.arange(rows))
    for name, values in sheet.columns.items():
        sheet.refuse(np.isinf(values), name, "the value is not finite")
    return _observations(sheet)


def _columns(arrays: dict[str, Array]) -> dict[str, Array]:
    axes = "xyz"[: arrays["points"].shape[1]]
    columns = dict(zip(axes, arrays["points"].T))
    if "normals" in arrays:
        columns |= {f"n{axis}": values for axis, values in zip(axes, arrays["normals"].T)}
    stems = {"potential": "u", "source": "f", "flux": "g"}
    for k in range(
        max((arrays[name].shape[1] for name in ("gradient", *stems) if name in arrays), default=0)
    ):
        if "gradient" in arrays:
            columns |= {f"dud{a}_{k + 1}": v for a, v in zip(axes, arrays["gradient"][:, k].T)}
        columns |= {
            f"{stem}_{k + 1}": arrays[name][:, k] for name, stem in stems.items() if name in arrays
        }
    if "tensor" in arrays:
        columns |= dict(zip(entry_names(len(axes)), pack(arrays["tensor"]).T))
    return columns


def write_measurements(data: Observations, path: str | Path) -> None:
    """As CSV, TSV, xlsx, npz or .mat, by the ending. Every digit is kept."""

    def joined(inner: Array | None, outer: Array | None) -> Array:
        shape = next(part.shape[1:] for part in (inner, outer) if part is not None)
        parts = ((inner, len(data.points)), (outer, len(data.normals)))
        return np.concatenate([np.full((n, *shape), np.nan) if a is None else a for a, n in parts])

    arrays = {
        "points": joined(data.points, data.boundary_points),
        "normals": joined(None, data.normals),
        "gradient": joined(data.gradient, data.boundary_gradient),
        "potential": joined(data.potential, data.boundary_potential),
        "source": joined(data.source, None),
        "flux": joined(None, data.flux),
    }
    if data.boundary_tensor is not None:
        arrays["tensor"] = joined(None, data.boundary_tensor)
    write_table(
        Path(path), {name: v for name, v in _columns(arrays).items() if np.isfinite(v).any()}
    )


def _excitation_numbers(sheet: Sheet) -> list[int]:
    numbered = {name: int(name.split("_")[1][:9]) for name in sheet.columns if name[:1] in "dufg"}
    measured = {k for name, k in numbered.items() if name[0] in "du"}
    if not measured:
        raise InputError(
            f"{sheet.source}: nothing is measured: there is no column u_1 or dudx_1, dudy_1"
        )
    for name, k in numbered.items():
        if k not in measured:
            raise InputError(
                f"{sheet.source}, column {name}: excitation {k} has no u_{k} or dudx_{k}"
            )
    if len(measured) > MAX_EXCITATIONS:
        raise InputError(f"{sheet.source}: over the limit of {MAX_EXCITATIONS} excitations")
    return sorted(measured)


def _normals(sheet: Sheet, axes: str) -> tuple[Array, Array]:
    """Which rows are on the boundary, and their unit normals."""
    normals = sheet.stacked([f"n{axis}" for axis in axes])
    on_boundary = np.nan_to_num(normals).any(axis=1)
    for axis, part in zip(axes, normals.T):
        sheet.refuse(on_boundary & np.isnan(part), f"n{axis}", "the normal lacks this component")
    for name, values in sheet.columns.items():
        if name[0] in "ga":
            cause = "only boundary rows, which have a normal, may hold this"
            sheet.refuse(~on_boundary & (np.nan_to_num(values) != 0), name, cause)
    return on_boundary, normals[on_boundary] / np.linalg.norm(normals[on_boundary], axis=1)[:, None]


def _known_tensor(sheet: Sheet, dim: int, on_boundary: Array) -> Array | None:
    for name in [name for name in sheet.columns if name[0] == "a" and name[1] > name[2]]:
        upper = f"a{name[2]}{name[1]}"
        mirror = sheet.columns.setdefault(upper, sheet.columns[name])
        differs = ~np.isclose(mirror, sheet.columns[name], rtol=1e-4, atol=0, equal_nan=True)
        sheet.refuse(differs, name, f"differs from {upper}, but the tensor is symmetric")
    entries = sheet.stacked(entry_names(dim))[on_boundary]
    if np.isnan(entries).all():
        return None
    for name in (name for name in entry_names(dim) if name[1] == name[2] and name in sheet.columns):
        sheet.refuse(
            on_boundary & (sheet.columns[name] <= 0), name, "the tensor is not positive definite"
        )
    tensors = unpack(entries)
    whole = np.isfinite(entries).all(axis=1)
    indefinite = np.zeros(len(on_boundary), bool)
    indefinite[np.flatnonzero(on_boundary)[whole]] = np.linalg.eigvalsh(tensors[whole])[:, 0] <= 0
    sheet.refuse(indefinite, "a11", "the tensor is not positive definite")
    return tensors


def _observations(sheet: Sheet) -> Observations:
    points = sheet.positions()
    for name, values in sheet.columns.items():
        in_depth = name == "nz" or name.startswith("dudz") or (name[0] == "a" and "3" in name)
        if in_depth and points.shape[1] == 2:
            sheet.refuse(np.nan_to_num(values) != 0, name, "the table has no z")
        elif in_depth and np.ptp(points[:, 2]) == 0:
            sheet.refuse(np.nan_to_num(values) != 0, name, "all points have the same z")
    if points.shape[1] == 3 and np.ptp(points[:, 2]) == 0:  # simulators export 2D data this way
        points = points[:, :2]
    axes = "xyz"[: points.shape[1]]
    numbers = _excitation_numbers(sheet)
    for axis, extent in zip(axes, np.ptp(points, axis=0)):
        if extent == 0:
            raise InputError(f"{sheet.source}, column {axis}: all points have the same {axis}")
    outer, normals = _normals(sheet, axes)
    inner = ~outer
    gradient = np.stack([sheet.stacked([f"dud{a}_{k}" for a in axes]) for k in numbers], axis=1)
    potential = sheet.stacked([f"u_{k}" for k in numbers])
    counts = (np.isfinite(gradient).any(axis=2) | np.isfinite(potential))[inner].sum(axis=0)
    for k, count in zip(numbers, counts):
        if not count:
            raise InputError(
                f"{sheet.source}: excitation {k} is measured at no point inside the domain"
            )
    domain = Box.around(points)
    on_face = np.abs(domain.to_reference(points[outer])) > 1 - 2 * ON_FACE
    return Observations(
        domain=domain,
        points=points[inner],
        gradient=gradient[inner],
        potential=potential[inner],
        source=sheet.stacked([f"f_{k}" for k in numbers], absent=0.0)[inner],
        boundary_points=points[outer],
        normals=normals,
        flux=sheet.stacked([f"g_{k}" for k in numbers])[outer],
        boundary_potential=potential[outer],
        boundary_gradient=gradient[outer],
        boundary_tensor=_known_tensor(sheet, len(axes), outer),
        is_box=bool(on_face.any(axis=1).all()),
    )
