"""Problems written as formulas in a TOML file."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ..geometry.box import Box
from ..simulation.excitations import Excitations, FormulaTensor, Manufactured
from ..simulation.problem import MAX_SAMPLES, Problem
from ..simulation.simulated import Simulated
from ..support.errors import InputError, unknown_name
from ..support.text import Formula, Table, load_toml, validated
from ..survey.knowledge import zone_numbers
from ..tensors import Array, TensorField, entry_names
from .experiment.benchmark import experiment_problem
from .experiment.schema import ExperimentFile
from .experiment.setup_file import body_of


class _Corners(Table):
    lower: tuple[float, ...]
    upper: tuple[float, ...]


class _Excitation(Table):
    u: Formula | None = None
    f: Formula | None = None
    g: Formula | None = None


class _ProblemFile(Table):
    format: Literal[1] = 1
    name: str = ""
    description: str = ""
    boundary: Literal["neumann", "dirichlet"] = "neumann"
    measured: Literal["gradient", "potential"] = "gradient"
    interior_samples: int = Field(15_000, ge=20, le=MAX_SAMPLES)
    boundary_samples: int = Field(4_000, ge=8, le=MAX_SAMPLES)
    domain: _Corners | None = None
    hole: _Corners | None = None
    tensor: dict[str, Formula]
    excitation: list[_Excitation] = Field(min_length=1, max_length=64)


def read_problem(path: Path) -> Problem:
    """A file of formulas, or an experiment file with a tensor; only the latter has readings."""
    content = load_toml(path)
    try:
        if "readings" in content:
            return _experiment(path, content)
        file = validated(content, _ProblemFile)
        tensor = _tensor(file.tensor)
        domain = _box(file.domain, tensor.dim) or Box.unit(tensor.dim)
        problem = Problem(
            file.name or path.stem,
            domain,
            tensor,
            _excitations(file, tensor, domain),
            file.interior_samples,
            file.boundary_samples,
            _box(file.hole, tensor.dim),
            file.measured,
            file.description,
        )
        _check(problem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return problem


def _experiment(path: Path, content: dict[str, Any]) -> Problem:
    file = validated(content, ExperimentFile)
    if file.tensor is None:
        raise InputError("a benchmark problem needs [tensor]; to solve it, use anisobench solve")
    dim = body_of(file.domain, path.parent).dim
    entries = {k.lower(): v for k, v in file.tensor.items()}
    diagonal = [name for name in entry_names(dim) if name[1] == name[2]]
    if entries.keys() == {"conductivity"} or (file.structure == "isotropic" and len(entries) == 1):
        entries = dict.fromkeys(diagonal, *entries.values())
    tensor = _tensor(entries)
    if tensor.dim != dim:
        raise InputError(f"tensor: it is {tensor.dim}D, but the domain is {dim}D")
    keys = {"name": path.stem} | {key: value for key, value in content.items() if key != "tensor"}
    problem = experiment_problem(keys, tensor, folder=path.parent)
    points = problem.domain.grid(101 if dim == 2 else 21)
    points = points[problem.inside(points)]
    tensors = _require_definite(tensor, points)
    data = problem.blank
    for number, zone in enumerate(data.regions):
        in_zone = zone_numbers(data.regions, points) == number
        if in_zone.any() and not zone.allows(tensors[in_zone], points[in_zone], data.shape):
            place = f"the zone '{zone.name}' says" if number else "structure and uniform say"
            raise InputError(f"tensor: it is not as {place}")
    return problem


def _require_definite(tensor: TensorField, points: Array) -> Array:
    tensors = tensor(points)
    _require_finite("the tensor", tensors, points)
    least = np.linalg.eigvalsh(tensors)[:, 0]
    if least.min() <= 0:
        raise InputError(
            f"the tensor is not positive definite at {_place(points[least.argmin()])}: "
            f"its least eigenvalue there is {least.min():.3g}"
        )
    return tensors


def _box(corners: _Corners | None, dim: int) -> Box | None:
    if corners is not None and len(corners.lower) != dim:
        raise InputError(f"the tensor is {dim}D, but a box has {len(corners.lower)} coordinates")
    return corners and Box(corners.lower, corners.upper)


def _tensor(given: dict[str, str]) -> FormulaTensor:
    entries = {name.lower(): text for name, text in given.items()}
    names = entry_names(3 if any("3" in name for name in entries) else 2)
    for name in entries.keys() - set(names):
        raise unknown_name("entry of the tensor's upper triangle", name, names)
    for name in names:
        if name[1] == name[2] and name not in entries:
            raise InputError(f"the tensor lacks {name}")
    return FormulaTensor(tuple(entries.get(name, "0") for name in names))


def _excitations(file: _ProblemFile, tensor: FormulaTensor, domain: Box) -> Excitations:
    given = file.excitation
    if all(e.u is not None and e.f is None and e.g is None for e in given):
        return Manufactured(tensor, tuple(e.u or "" for e in given), file.boundary)
    if all(e.u is None and (e.f or e.g) for e in given):
        sources = tuple(e.f or "0" for e in given)
        values = tuple(e.g or "0" for e in given)
        return Simulated(domain, tensor, file.boundary, sources, values)
    raise InputError(
        "give each excitation a potential u, or give each a source f and boundary data g"
    )


def _check(problem: Problem) -> None:
    """Evaluate every formula now, so that no fault waits for a run."""
    domain = problem.domain
    excitations = problem.excitations
    rng = np.random.default_rng(0)
    edge, normals = domain.sample_boundary(2000, rng)
    points = np.concatenate(
        [domain.grid(201 if domain.dim == 2 else 31), domain.sample_interior(20_000, rng)]
    )
    _require_definite(problem.tensor, points)
    if isinstance(excitations, Manufactured):
        _require_finite("a potential's gradient", excitations.gradient(points), points)
    _require_finite("a source", excitations.source(points), points)
    _require_finite("the boundary data", excitations.boundary_data(edge, normals), edge)
    if not problem.observed(points[-20_000:]).any():
        raise InputError("the hole covers the whole domain")


def _require_finite(what: str, values: Array, points: Array) -> None:
    for row in np.flatnonzero(~np.isfinite(values.reshape(len(points), -1)).all(axis=1)):
        raise InputError(f"{what} is not a finite number at {_place(points[row])}")


def _place(point: Array) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip("xyz", point))
