"""The readings that an experiment file points to: wide tables, long tables and images."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.body import Body
from ...support.errors import InputError
from ...support.omissions import left_out, note_unused
from ...survey.consistency import extent, likely_slip, outside
from ...survey.readings import COMPONENTS, NO_REFERENCE, POTENTIAL, Readings, joined
from ...survey.receivers import NAMED, USUAL
from ...tensors import Array
from ..nifti import is_nifti
from ..tables.chosen import USUAL_COORDINATES, ChosenNames, Wanted
from ..tables.columns import Sheet, bare
from ..tables.image import read_image
from ..tables.reading import read_sheet
from ..tables.units import differ
from .scans import read_scan
from .schema import ExcitationTable, ReadingsTable
from .screens import with_screens

_DEVIATIONS = ("deviation", "relative_deviation")
_PLAIN = ("u", "dudx", "dudy", "dudz")
_OF_CURRENT = tuple(name for name in COMPONENTS if name not in _PLAIN)
_ALONG_Z = ("dudz", "jz")
_IN_ONE_UNIT = {"coordinates": "x", "potentials": "u"}
Units = dict[str, set[str]]
"""Those that a file states, for each of `_IN_ONE_UNIT`."""
MANY_ZEROS = 0.05
"""If this share of an image is exactly zero, that is a background and no reading."""


@dataclass(frozen=True)
class Source:
    """One excitation's keys, with those of ``[readings]`` behind them."""

    number: int
    table: ExcitationTable
    common: ReadingsTable

    def get(self, key: str) -> Any:
        if key in _DEVIATIONS and any(getattr(self.table, other) for other in _DEVIATIONS):
            return getattr(self.table, key)
        value = getattr(self.table, key) or getattr(self.common, key)
        return value.replace("{k}", str(self.number + 1)) if isinstance(value, str) else value

    def key(self, key: str) -> str:
        return (
            f"excitation.{self.number + 1}.{key}" if getattr(self.table, key) else f"readings.{key}"
        )

    @property
    def files(self) -> dict[str, list[str]]:
        """Each file's name, and the quantities that are stated for it."""
        name = self.get("file")
        found = defaultdict(list)
        for quantity in (self.get("quantity") or ()) if name else ():
            found[name.replace("{quantity}", quantity)].append(quantity)
        return found or ({name: []} if name else {})

    def deviations(self, values: Array, sheet: Sheet | None = None, rows: Any = None) -> Array:
        """The absolute and the relative deviation add as independent errors do."""
        squares = np.full(len(values), np.nan)
        for key, size in zip(_DEVIATIONS, (1.0, values)):
            if (given := self.get(key)) is None:
                continue
            if isinstance(given, str):
                if sheet is None or (name := f"{key}_{self.number + 1}") not in sheet.columns:
                    raise InputError(f"{self.key(key)}: here it must be a number")
                for row in rows[(given := sheet.columns[name][rows]) < 0][:1]:
                    raise sheet.fault(row, name, "a deviation cannot be negative")
                if sheet.unit(name) == "%":
                    given, size = given / 100, values
            squares = np.nan_to_num(squares) + np.nan_to_num(given * size) ** 2
        return np.sqrt(np.where(squares > 0, squares, np.nan))


def beside(folder: Path, name: str) -> Path:
    return folder / Path(name.replace("\\", "/")).expanduser()


def read_readings(sources: list[Source], folder: Path, body: Body) -> tuple[Readings, str]:
    """With the unit of length, if a header names one."""
    by_file: dict[str, list[Source]] = defaultdict(list)
    for source in sources:
        _require_consistent(source, body.dim)
        if not source.files:
            raise InputError(
                f"readings.file: name the file with the readings of excitation {source.number + 1}"
            )
        for name in source.files:
            by_file[name].append(source)
    parts = [
        _read_file(
            beside(folder, n), of_file, [(s.number, q) for s in of_file for q in s.files[n]], body
        )
        for n, of_file in by_file.items()
    ]
    for name, (part, _) in zip(by_file, parts):
        _require_sound_image(beside(folder, name), part, parts[0][0])
    if name := sources[0].common.points:
        parts.append(_read_points(beside(folder, name), sources, body))
    units = {
        kind: sorted({u for _, of_file in parts for u in of_file[kind]}) for kind in _IN_ONE_UNIT
    }
    for kind, stated in units.items():
        if differ(*stated):
            raise InputError(
                f"readings: the files' {kind} have different units: {', '.join(stated)}"
            )
    readings = joined([part for part, _ in parts]).with_distinct_sensors()
    if sources[0].common.reference and not readings.is_difference.any():
        raise InputError("readings.reference: no potential is read against it, so leave it out")
    return readings, next(iter(units["coordinates"]), "")


def _require_consistent(source: Source, dim: int) -> None:
    """Refuse the keys that others, or the body's dimension, would leave without effect."""
    named = [key for key in COMPONENTS if source.get(key)]
    listed = source.get("quantity") or ()
    for name in (name for name in (*named, *listed) if name in _ALONG_Z and dim == 2):
        key = source.key(name if name in named else "quantity")
        raise InputError(f"{key}: the domain is 2D, so there is no {name}")
    for name in (name for name in listed if named and name not in named):
        raise InputError(
            f"{source.key('quantity')}: name the column of {name} too, as of {named[0]}"
        )
    if (reference := source.common.reference) and len(reference) != dim:
        raise InputError(f"readings.reference: it needs {dim} coordinates")


def _require_sound_image(path: Path, readings: Readings, first: Readings) -> None:
    if (voxel := readings.voxel) is None:
        return
    if first.voxel is not None and np.abs(voxel - first.voxel).max() > 1e-3 * np.abs(voxel).max():
        raise InputError(f"{path}: its voxels differ in size or direction from the first file's")
    fields = readings.magnetic_field, first.magnetic_field
    if all(fields) and fields[0] != fields[1]:
        raise InputError(
            f"{path}: by its qform, it was taken in another position than the first file"
        )
    # One component of a current may vanish by itself, so a background is where all do.
    is_live = np.bincount(readings.sensor, readings.value != 0)[readings.sensors_in_use] > 0
    if MANY_ZEROS < (share := 1 - is_live.mean()) < 1:
        raise InputError(
            f"{path}: {share:.0%} of its voxels in the body are exactly zero. If the body does not "
            "reach there, give domain.mask. If they were not measured, set missing = [0]"
        )


def _read_points(path: Path, sources: list[Source], body: Body) -> tuple[Readings, Units]:
    """A further table, with the usual names of columns, of those excitations that it has."""
    naming = ChosenNames(
        _wanted([], body.dim) | {"test": Wanted(["test", "excitation"])}, ("test",)
    )
    sheet = read_sheet(path, naming)
    common = ReadingsTable(missing=sources[0].common.missing)
    plain = [Source(s.number, ExcitationTable(name=s.table.name), common) for s in sources]
    if "test" in sheet.columns:
        labels = sheet.labels.get("test") or [f"{n:.12g}" for n in sheet.columns["test"]]
        named = {label.lower() for label in labels}
        present = [s for s in plain if (s.table.name or str(s.number + 1)).lower() in named]
    else:
        numbers = {bare(name).rpartition("_")[2] for name in sheet.ignored if _is_series(name)}
        present = [source for source in plain if str(source.number + 1) in numbers]
    if not present and len(plain) > 1:
        raise InputError(f"readings.points: {path} needs columns such as u_1, or a column test")
    return _read_file(path, present or plain, [], body)


def _wanted(sources: list[Source], dim: int, usual: Sequence[str] = _PLAIN) -> dict[str, Wanted]:
    """Columns are filed as ``u_3`` or ``deviation_3``, whatever the file calls them."""
    common = sources[0].common if sources else ReadingsTable()
    wanted = {}
    for axis in "xyz":
        given = getattr(common, axis)
        needed = axis in "xyz"[:dim]
        names = [given] if given else USUAL_COORDINATES[axis]
        wanted[axis] = Wanted(names, f"readings.{axis}" if given or needed else "")
    named = [name for name in common.reference or () if isinstance(name, str)]
    for axis, name in zip("xyz", named or [f"{axis}_ref" for axis in "xyz"[:dim]]):
        wanted[f"{axis}_ref"] = Wanted([name], "readings.reference" if named else "")
    if isinstance(common.screen, str):
        wanted["screen"] = Wanted([common.screen], "readings.screen")
    wanted["test"] = (
        Wanted([common.test], "readings.test") if common.test else Wanted(["test", "excitation"])
    )
    for source in sources:
        k = source.number + 1
        chose = any(source.get(key) for key in COMPONENTS)
        stated = () if chose else source.get("quantity") or ()
        for key in (*COMPONENTS, *_DEVIATIONS):
            if isinstance(given := source.get(key), str):
                wanted[f"{key}_{k}"] = Wanted([given], source.key(key))
            elif key in (stated or usual) and not chose and (dim == 3 or key not in _ALONG_Z):
                names = [f"{key}_{k}", key, *[f"{key}_1"] * (len(sources) == 1)]
                wanted[f"{key}_{k}"] = Wanted(names, source.key("quantity") if stated else "")
    return wanted


def read_positions(path: Path, common: ReadingsTable, dim: int) -> Array:
    wanted = _wanted([Source(0, ExcitationTable(), common)], dim)
    sheet = read_sheet(path, ChosenNames({axis: wanted[axis] for axis in "xyz"[:dim]}))
    return sheet.positions()


def _is_series(name: str) -> bool:
    return bool(re.fullmatch(rf"({'|'.join(COMPONENTS)})_?\d+", bare(name)))


def _read_table(path: Path, sources: list[Source], dim: int) -> Sheet:
    naming = ChosenNames(_wanted(sources, dim), text_columns=("test",))
    sheet = read_sheet(path, naming)
    # Beside potentials, a bare "power" or "j" may be a heater's setting or a pixel's index.
    has_plain = any(name.rpartition("_")[0] in COMPONENTS for name in naming.found)
    others = {
        re.sub(r"_\d+$", "", bare(n)) for n in sheet.ignored if _is_series(n) or not has_plain
    }
    others |= {bare(name) for name in sheet.ignored} & {"jx", "jy", "jz", "bz"}
    if further := [name for name in _OF_CURRENT if name in others]:
        naming = ChosenNames(_wanted(sources, dim, (*_PLAIN, *further)), text_columns=("test",))
        sheet = read_sheet(path, naming)
    taken: dict[str, int] = {}
    for k in (source.number + 1 for source in sources):
        columns = [
            naming.found[name] for key in COMPONENTS if (name := f"{key}_{k}") in naming.found
        ]
        if not columns:
            raise naming.missing(path, Wanted([f"u_{k}"], f"excitation.{k}.u"))
        if "test" not in sheet.columns and taken.setdefault(columns[0], k) != k:
            raise InputError(
                f"excitation.{k}.u: excitations {taken[columns[0]]} and {k} both read the column "
                f"'{columns[0]}' of {path}. Give each its own column or file, or set readings.test"
            )
    note_unused(path, sheet.ignored)
    own_z = naming.found.get("z") not in (None, naming.found["x"], naming.found["y"])
    if dim == 2 and own_z and np.ptp(np.nan_to_num(sheet.columns["z"])) > 0:
        raise InputError(f"{path}: its points differ in z, but the domain is 2D")
    return sheet


def _rows_of(sources: list[Source], sheet: Sheet) -> Iterator[Array]:
    """In a long table, the rows whose test is each excitation's name, or else its number."""
    is_own_file = len(sources) == 1 and sources[0].common.test is None and sources[0].table.file
    if "test" not in sheet.columns or is_own_file:
        yield from [np.arange(len(sheet.rows))] * len(sources)
        return
    numbers, codes = np.unique(sheet.columns["test"], return_inverse=True)
    names = sheet.labels.get("test")
    labels = [names[int(number)] if names else f"{number:.12g}" for number in numbers]
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    found: dict[str, list[Array]] = defaultdict(list)
    for label, test_rows in zip(labels, rows):
        for form in {re.sub(r"[.,]0+$", "", label).lower(), label.lower()}:
            found[form].append(test_rows)
    for source in sources:
        name = source.table.name or str(source.number + 1)
        if name.lower() not in found:
            raise InputError(
                f"excitation.{source.number + 1}.name: no row of {sheet.source} belongs to the "
                f"test '{name}'. Its tests are {', '.join(map(repr, labels[:40]))}"
            )
        yield np.sort(np.concatenate(found[name.lower()]))


def _series(sources: list[Source], sheet: Sheet) -> Iterator[tuple[Array, ...]]:
    """For each column in use: its rows, excitation, component, values and deviations."""
    is_listed = []
    for source, test_rows in zip(sources, _rows_of(sources, sheet)):
        k = source.number
        count = 0
        for key, component in COMPONENTS.items():
            values = sheet.columns.get(f"{key}_{k + 1}")
            if values is not None:
                filled = test_rows[np.isfinite(values[test_rows])]
                is_listed.append(np.isin(values[filled], source.common.missing))
                rows = filled[~is_listed[-1]]
                constants = (np.full(len(rows), k), np.full(len(rows), component))
                yield rows, *constants, values[rows], source.deviations(values[rows], sheet, rows)
                count += len(rows)
        if not count:
            raise InputError(f"excitation.{k + 1}: {sheet.source} holds no reading for it")
    left_out(sheet.source, {"have a value that is listed as missing": np.concatenate(is_listed)})


def _read_file(
    path: Path, sources: list[Source], contents: list[tuple[int, str]], body: Body
) -> tuple[Readings, Units]:
    """``contents``: the excitations and the quantities that it is said to hold."""
    common = sources[0].common
    axes = "xyz"[: body.dim]
    if is_nifti(path):
        return _read_nifti(path, sources, contents, body), {
            "coordinates": {"m"},
            "potentials": set(),
        }
    if common.pixel is None:
        sheet = _read_table(path, sources, body.dim)
    else:
        sheet = _read_picture(path, sources, [name for _, name in contents] or ["u"], body)
    row, k, component, value, deviation = map(np.concatenate, zip(*_series(sources, sheet)))
    used = np.isin(np.arange(len(sheet.rows)), row)
    if "test" in sheet.columns and not used.all():
        left_out(path, {"are empty or belong to no excitation": ~used}, "rows")
    points = sheet.stacked(axes)
    references = sheet.stacked([f"{axis}_ref" for axis in axes])
    if common.reference and not isinstance(common.reference[0], str):
        references[:] = common.reference
    paired = np.isfinite(references).any(axis=1)
    for name, places, rows in (("", points, used), ("_ref", references, used & paired)):
        for axis, column in zip(axes, places.T):
            sheet.refuse(rows & np.isnan(column), axis + name, "a position is missing")
        stray = np.flatnonzero(rows)[outside(body, places[rows])]
        if len(stray):
            raise InputError(
                f"{path}, row {sheet.rows[stray[0]]}: the sensor at {places[stray[0]].tolist()} "
                f"lies outside the body, {extent(body)}. That holds for {len(stray)} of "
                f"{rows.sum()} rows{likely_slip(body, places[rows])}"
            )
    reference = np.where(paired[row] & (component == POTENTIAL), len(points) + row, NO_REFERENCE)
    sensors = np.concatenate([points, references])
    readings = Readings(sensors, row, k, component, reference, value, deviation)
    if not readings.is_usual.all():
        readings = replace(readings, receivers=tuple(NAMED.values()))
    # A thermal camera's pixels stay points unless a voxel is stated.
    if sides := common.voxel or (readings.receivers != USUAL and common.pixel):
        if np.size(sides) not in (1, body.dim):
            raise InputError(f"readings.voxel: it needs {body.dim} lengths")
        voxel = np.diag(np.broadcast_to(sides, body.dim))
        readings = replace(readings, voxel=voxel, is_mean=~readings.is_difference)
    if common.screen is not None:
        readings = with_screens(readings, sheet, row, common.screen, body)
    units = {
        kind: {sheet.unit(name) for name in sheet.columns if name.partition("_")[0] == stem} - {""}
        for kind, stem in _IN_ONE_UNIT.items()
    }
    return readings.take(np.argsort(row, kind="stable")), units


def _read_nifti(
    path: Path, sources: list[Source], contents: list[tuple[int, str]], body: Body
) -> Readings:
    common = sources[0].common
    if not contents:
        raise InputError(f"readings.quantity: say which of {', '.join(COMPONENTS)} {path} holds")
    readings = read_scan(path, contents, body, common.missing, common.frame)
    for source in sources:
        in_excitation = readings.excitation == source.number
        readings.deviation[in_excitation] = source.deviations(readings.value[in_excitation])
    return readings


def _read_picture(path: Path, sources: list[Source], names: list[str], body: Body) -> Sheet:
    common = sources[0].common
    if len(names) > len(sources):
        raise InputError("readings.file: a matrix holds one quantity, so write {quantity} in it")
    if len(sources) > 1 or body.dim != 2 or len(common.origin or "xy") != 2:
        raise InputError("readings.pixel: images need a 2D domain, and a file for each excitation")
    for key, given in (("screen", [common.screen]), ("reference", common.reference or ())):
        if any(isinstance(part, str) for part in given):
            raise InputError(f"readings.{key}: a bare matrix has no named columns, so give numbers")
    frame = sources[0].get("picture")
    sheet = read_image(path, np.array(common.pixel), body.bounds, common.origin, frame)
    beyond = ~body.holds(sheet.stacked("xy"))
    left_out(path, {"lie outside the body": beyond[np.isfinite(sheet.columns["u"])]}, "pixels")
    sheet.columns[f"{names[0]}_{sources[0].number + 1}"] = np.where(
        beyond, np.nan, sheet.columns["u"]
    )
    return sheet
