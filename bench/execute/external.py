"""Methods in other languages: ``export`` hands out data, ``score`` takes a field back."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...methods.interface import Reconstruction
from ...methods.pipeline.checks.result import InvalidResult
from ...problems.files.experiment.writing import (
    companions,
    earlier_companions,
    own_files,
    write_experiment,
)
from ...problems.files.measurements import write_measurements
from ...problems.files.tables.reading import read_sheet
from ...problems.files.writing import TABLE_ENDINGS, require_writable, write_table
from ...problems.geometry.interpolation import interpolate, near
from ...problems.registry import find_problem
from ...problems.scoring import Scorer
from ...problems.simulation.experiment_problem import ExperimentProblem
from ...problems.simulation.problem import Problem
from ...problems.support.errors import InputError
from ...problems.support.outputs import note_input
from ...problems.support.storage import together
from ...problems.survey.observations import Privilege
from ...problems.tensors import Array, TensorField, entry_names, unpack
from ..plan.job import EXTERNAL, Identity, Job, problem_fingerprint
from ..store.folder import Store
from ..store.record import Outcome, Record
from ..store.soundness import require_sound
from .ground_truth import GroundTruth


def _privileges(problem: Problem, boundary_tensor: bool | None) -> tuple[Privilege, ...]:
    """Unless told, Dirichlet data come with the boundary tensor, as the paper's methods get it."""
    usual = "boundary-tensor" in problem.task.usual_inputs
    given = usual if boundary_tensor is None else boundary_tensor
    return ("boundary-tensor",) if given else ()


def export(
    reference: str,
    noise: float,
    seed: int,
    out: Path,
    points: Path | None,
    boundary_tensor: bool | None,
) -> list[Path]:
    """Returns the files written."""
    found = find_problem(reference)
    problem = found.problem
    is_experiment = isinstance(problem, ExperimentProblem)
    for file in found.files:
        note_input(file)
    require_writable(out, (".toml",) if is_experiment else TABLE_ENDINGS)
    if points is not None:
        require_writable(points, TABLE_ENDINGS)
    own = own_files(out, [out, *filter(None, [points])])
    if is_experiment:
        own.require_free(companions(problem.blank, out))
    data = problem.sample(noise, seed, _privileges(problem, boundary_tensor))
    written = [out]
    with together(own, earlier_companions(out) if is_experiment else ()):
        if is_experiment:
            written.append(write_experiment(problem, data, out))
        else:
            write_measurements(data, out)
        if points is not None:
            write_table(points, dict(zip("xyz", Scorer.of(problem).points.T)))
    return [*written, *filter(None, [points])]


def _read_field(path: Path, ground_truth: GroundTruth) -> Reconstruction:
    """Values are taken as they are where the file has the point, and interpolated elsewhere."""
    sheet = read_sheet(path)
    domain = ground_truth.problem.domain
    points = sheet.positions()
    names = entry_names(domain.dim)
    if points.shape[1] != domain.dim:
        raise InputError(f"{path}: the field is {points.shape[1]}D, the problem {domain.dim}D")
    if np.mean(near(points, ground_truth.fine.points)) < 0.98:
        raise InputError(
            f"{path}: the points do not cover the domain, {domain.lower} to {domain.upper}"
        )
    tree = KDTree(points)

    def field(columns: list[str]) -> TensorField:
        for name in columns:
            if name not in sheet.columns:
                raise InputError(f"{path}: there is no column '{name}'")
            sheet.refuse(np.isnan(sheet.columns[name]), name, "the value is missing")
        entries = sheet.stacked(columns)

        def evaluate(at: Array) -> Array:
            found: Any = tree.query(at)
            values = entries[found[1]]
            between = found[0] > 1e-6 * domain.sides.max()
            values[between] = interpolate(points, entries, at[between])
            return unpack(values)

        return evaluate

    std = field([f"std_{name}" for name in names]) if "std_a11" in sheet.columns else None
    return Reconstruction(field(names), "scored from a file", std)


def score(
    file: Path,
    reference: str,
    label: str,
    store: Store,
    *,
    noise: float,
    seed: int,
    seconds: float | None,
    boundary_tensor: bool | None,
) -> Record:
    found = find_problem(reference)
    given = _privileges(found.problem, boundary_tensor)
    ground_truth = GroundTruth(found.problem)
    data = found.problem.sample(noise, seed, given)
    result = _read_field(file, ground_truth)
    identity = Identity(
        problem=found.problem.name,
        method=label,
        noise=noise,
        seed=seed,
        base_method=label,
        options={"file_sha256": hashlib.sha256(file.read_bytes()).hexdigest()},
        budget=None,
        threads=1,
        problem_fingerprint=problem_fingerprint(found),
        method_fingerprint=EXTERNAL,
    )
    job = Job(
        identity=identity,
        problem_reference=reference,
        method_reference="",
        given=given,
        usual_inputs=tuple(data.task.usual_inputs),
        track=found.problem.track,
        problem_version=found.problem.version,
    )
    stated = {
        "solve_seconds": seconds,
        "data_fingerprint": data.fingerprint(),
        "signature": ground_truth.signature(noise, seed),
    }
    try:
        scores = ground_truth.scores(result)
        record = Record.of(job, "ok", result.stop_reason, scores=scores, **stated)
        fields = ground_truth.fields(result)
    except InvalidResult as error:
        record = Record.of(job, "failed", str(error), **stated)
        fields = b""
    require_sound(record)
    record = record.model_copy(update={"hardware": {"processor": "not stated"}})
    store.request([identity])
    store.write(Outcome(record, fields))
    return record
