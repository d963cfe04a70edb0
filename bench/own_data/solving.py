"""``anisobench solve``: from an experiment or a table to a tensor file, a figure and a page."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from ...methods.parts.forward.ranks import RANKS
from ...methods.pipeline.checks.findings import Findings
from ...methods.pipeline.checks.result import checked
from ...methods.pipeline.choose import choose
from ...methods.pipeline.examine import examine
from ...methods.pipeline.prepare import prepare
from ...methods.pipeline.run import Solution, solve
from ...methods.registry import AUTOMATIC, get_method
from ...problems.files import nifti
from ...problems.files.experiment.loading import read_experiment, referenced_files
from ...problems.files.measurements import read_numbered_measurements
from ...problems.files.surveys.reading import refuse_other_surveys, survey_format
from ...problems.files.tables.chosen import USUAL_COORDINATES, ChosenNames, Wanted
from ...problems.files.tables.reading import read_sheet
from ...problems.files.writing import (
    FIELD_ENDINGS,
    TABLE_ENDINGS,
    require_writable,
    write_field,
    write_table,
)
from ...problems.support.checkpoints import is_checkpoint, remove_checkpoint
from ...problems.support.errors import InputError
from ...problems.support.outputs import OwnFiles, is_newer, note_input, require_distinct
from ...problems.support.storage import together
from ...problems.survey.observations import Observations
from ...problems.survey.readings import COMPONENTS, POTENTIAL
from ...problems.tensors import Array, Structure
from . import page, scans

GRID_POINTS = {2: 101, 3: 31}
MOST_GRID_POINTS = 5_000_000
OVERHANG = 0.02
"""Points may lie outside by this share of a side without a note, as a domain may be inferred."""


@dataclass(frozen=True)
class Files:
    data: Path
    at: Path | None
    out: Path | None
    figure: Path | None
    fit: Path | None
    page: Path
    named: tuple[Path, ...]
    """The outputs whose names the user gave."""

    @classmethod
    def of(
        cls,
        data: Path,
        at: Path | None,
        out: Path | None,
        figure: Path | None,
        fit: Path | None,
        dry_run: bool,
    ) -> "Files":
        """The page and any figure without a name are called after the result."""
        named = tuple(filter(None, (out, figure, fit)))
        stem = scans.stem_of(out) if out else Path(data.stem)
        html = Path(f"{stem}.html")
        if not dry_run:
            return cls(data, at, out, figure or Path(f"{stem}.png"), fit, html, named)
        preview = Path(f"{stem}-setup.html") if page.shows_result(html) else html
        return cls(data, at, out, None, fit, preview, named)

    @property
    def own(self) -> OwnFiles:
        return OwnFiles(self.page.parent, "a solve", self._is_recognised, self.named)

    def _is_recognised(self, path: Path) -> bool:
        if path == self.checkpoint:
            return is_checkpoint(path)
        if path == self.page:
            return page.is_page(path)
        if path == self.figure:
            return page.shows_picture(self.page, path)
        result = Path(f"{scans.stem_of(self.out or self.page)}.html")
        return page.is_page(result) and not is_newer(path, result) and scans.is_companion(path)

    @property
    def inputs(self) -> list[Path]:
        named = referenced_files(self.data) if self.data.suffix.lower() == ".toml" else ()
        return [self.data, *filter(None, [self.at]), *named]

    def require_writable(self, data: Observations) -> None:
        endings = (
            (*FIELD_ENDINGS, *nifti.ENDINGS),
            (".png", ".pdf", ".svg"),
            TABLE_ENDINGS,
            (".html",),
        )
        named = (self.out, self.figure, self.fit, self.page)
        outputs = [(path, allowed) for path, allowed in zip(named, endings) if path]
        for path in self.inputs:
            note_input(path)
        if self.out and nifti.is_nifti(self.out):
            if self.at:
                raise InputError(
                    "--at: a NIfTI file holds the scan's own voxels, so leave this out"
                )
            outputs += [(path, nifti.ENDINGS) for path in scans.companions(self.out, data)]
        for path, allowed in [*outputs, (self.checkpoint, (".npz",))]:
            require_writable(path, allowed)
        require_distinct([*(path for path, _ in outputs), self.checkpoint])
        self.own.require_free([*(path for path, _ in outputs), self.checkpoint])

    @property
    def checkpoint(self) -> Path:
        return self.page.with_suffix(".checkpoint.npz")


def _table(path: Path) -> tuple[Observations, Array]:
    try:
        return read_numbered_measurements(path)
    except InputError:
        refuse_other_surveys(path)
        if program := survey_format(path):
            raise InputError(
                f"{path} is a survey of {program}, which needs an experiment file. Draft one with: "
                "anisobench init FILE"
            ) from None
        raise


def _read(
    path: Path, structure: Structure | None, uniform: bool
) -> tuple[Observations, Array | None]:
    data, rows = (read_experiment(path), None) if path.suffix.lower() == ".toml" else _table(path)
    return replace(
        data, structure=structure or data.structure, uniform=uniform or data.uniform
    ), rows


def solve_file(
    files: Files,
    method: str,
    options: dict[str, Any],
    *,
    structure: Structure | None,
    uniform: bool,
    grid: int | None,
    seed: int,
    dry_run: bool,
    command: str,
    say: Callable[[str], None],
    progress: Callable[[str], None],
) -> None:
    if method != AUTOMATIC:
        get_method(method, **options)  # a wrong name should not wait for a large file
    remarks = BufferingHandler(capacity=1000)
    logging.getLogger("anisobench").addHandler(remarks)
    try:
        data, rows = _read(files.data, structure, uniform)
    finally:
        logging.getLogger("anisobench").removeHandler(remarks)
    folder = f"{files.data.parent}{os.sep}"
    read = tuple(dict.fromkeys(r.getMessage().removeprefix(folder) for r in remarks.buffer))
    files.require_writable(data)
    points, cells = (
        (_wanted_points(files.at, data), None)
        if files.at
        else _grid(data, grid or GRID_POINTS[data.dim])
    )
    is_scan = files.out and nifti.is_nifti(files.out)
    frame = scans.frame_for(data, files.inputs, grid or GRID_POINTS[data.dim]) if is_scan else None
    try:
        if dry_run:
            return _preview(files, data, method, options, command, Findings(say, [*read]))
        solution = solve(
            data,
            method,
            seed=seed,
            say=say,
            progress=progress,
            checkpoint=files.checkpoint,
            keep_checkpoint=True,
            **options,
        )
    except InputError as error:
        raise type(error)(f"{files.data}: {error}") from None
    assert files.out is not None and files.figure is not None
    solution = replace(solution, notes=read + solution.notes)
    earlier = [scans.companion(files.out, label) for label in scans.LABELS] if frame else []
    with together(files.own, earlier):
        written = scans.write_scans(files.out, frame, data, solution) if frame else [files.out]
        RANKS.leave()
        if not frame:
            within = np.clip(points, data.domain.lower, data.domain.upper)
            std = solution.std and checked(solution.std, within, "standard deviation")
            further = {"material": solution.material, "ratio": solution.ratio}
            more = {name: field(within) for name, field in further.items() if field}
            write_field(files.out, points, checked(solution.tensor, within), std, cells, **more)
        if files.fit:
            write_table(files.fit, _fit_columns(data, solution, rows))
        page.write_result(files.page, files.figure, files.data.name, data, solution, command)
    if files.own.holds(files.checkpoint) or not files.checkpoint.exists():
        remove_checkpoint(files.checkpoint)
    say(
        f"Wrote {', '.join(str(path) for path in (*written, files.fit, files.figure) if path)} "
        f"and {files.page}."
    )


def _preview(
    files: Files,
    data: Observations,
    method: str,
    options: dict[str, Any],
    command: str,
    findings: Findings,
) -> None:
    RANKS.leave()
    screened = prepare(data, findings)
    solver, why = choose(screened, method, options)
    examine(screened, solver, findings)
    findings.note(f"The method would be {solver.name}" + (f", because {why}." if why else "."))
    with together(files.own):
        page.write_preview(files.page, files.data.name, data, findings, command)
    findings.say(f"Nothing was solved. The set-up is drawn in {files.page}.")


def _fit_columns(data: Observations, solution: Solution, rows: Array | None) -> dict[str, Array]:
    """``rows``: a table's row of each sensor, since its boundary rows may stand anywhere."""
    assert solution.fit is not None
    readings = data.readings()
    fit = solution.fit()
    axes = "xyz"[: data.dim]
    columns = {
        "excitation": readings.excitation + 1,
        "measured": fit.measured,
        "predicted": fit.predicted,
        "outlier": fit.outlier.astype(int),
        "deviation": fit.deviation,
        **dict(zip(axes, readings.points.T)),
    }
    if readings.is_difference.any():
        references = np.where(
            readings.is_difference[:, None], readings.sensors[readings.reference], np.nan
        )
        columns |= {f"{axis}_ref": values for axis, values in zip(axes, references.T)}
    if readings.screens.any():
        columns["screen"] = readings.screens
    elif "receivers" in data.features:
        columns["quantity"] = np.array([r.quantity for r in readings.receivers])[readings.quantity]
    elif not readings.is_usual.all():
        columns["quantity"] = np.array(list(COMPONENTS))[readings.component - POTENTIAL]
    elif (readings.component != POTENTIAL).any():
        columns["derivative"] = readings.component - POTENTIAL
    order = slice(None) if rows is None else np.argsort(rows[readings.sensor], kind="stable")
    return {name: values[order] for name, values in columns.items()}


def _wanted_points(path: Path, data: Observations) -> Array:
    wanted = {
        axis: Wanted(names, "--at" if axis != "z" else "")
        for axis, names in USUAL_COORDINATES.items()
    }
    sheet = read_sheet(path, ChosenNames(wanted))
    points = sheet.positions()
    if points.shape[1] > data.dim and np.ptp(points[:, 2]) == 0:
        points = points[:, :2]
    if points.shape[1] != data.dim:
        raise InputError(f"{path}: the points are {points.shape[1]}D, the measurements {data.dim}D")
    outside = data.survey.body.distance_outside(points) > OVERHANG * data.domain.sides.max()
    if outside.any():
        logging.getLogger("anisobench").warning(
            "%s: %d of %d points lie outside the measured region, the first in row %d. They get "
            "the tensor of the nearest point of that region.",
            *(path, outside.sum(), len(points), sheet.rows[outside][0]),
        )
    return points


def _grid(data: Observations, per_axis: int) -> tuple[Array, Array]:
    """The grid points in the domain, and the cells that they fill, in VTK's order of corners."""
    if per_axis**data.dim > MOST_GRID_POINTS:
        raise InputError(f"--grid {per_axis} gives more than {MOST_GRID_POINTS:,} points")
    points = data.domain.grid(per_axis)
    inside = data.survey.body.holds(points)
    if not inside.any():
        raise InputError(f"--grid {per_axis} puts no point inside the body")
    numbers = np.where(inside, np.cumsum(inside) - 1, -1).reshape((per_axis,) * data.dim)
    low = slice(None, -1)
    high = slice(1, None)
    face = [(low, low), (high, low), (high, high), (low, high)]
    corners = [
        (*corner, *depth) for depth in product((low, high), repeat=data.dim - 2) for corner in face
    ]
    cells = np.stack([numbers[corner].ravel() for corner in corners], axis=1)
    return points[inside], cells[(cells >= 0).all(axis=1)]
