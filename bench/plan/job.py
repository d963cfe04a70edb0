"""One run: what is asked of a worker, and what makes its result reusable."""

import hashlib
import sys
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from ...methods.registry import find_method
from ...problems.catalogue import parameters
from ...problems.registry import Found
from ...problems.support.errors import InputError
from ...problems.support.storage import cache_folder
from .fingerprint import Code, Defaults, code_behind, digest
from .option_files import NamedPath

EXTERNAL = "external"
"""The method fingerprint of a field that was scored from a file."""


class Identity(BaseModel):
    """All that decides a result. A change in any field makes a stored one stale."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    problem: str
    method: str
    """The label: a method's name, or that of a variant."""
    noise: float
    seed: int
    base_method: str
    options: dict[str, Any]
    budget: float | None
    threads: int
    problem_fingerprint: str
    method_fingerprint: str
    files_fingerprint: str = ""
    """That of the files which its options name, if there are any."""

    @cached_property
    def key(self) -> str:
        return digest(self.model_dump(exclude_defaults=True))

    @cached_property
    def cell(self) -> str:
        """The row of the results table, which one identity holds at a time."""
        return digest([self.problem, self.method, self.noise, self.seed])


class Job(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    identity: Identity
    problem_reference: str
    method_reference: str
    files: tuple[str, ...] = ()
    """Users' files, which a worker on another machine must be sent."""
    named_paths: tuple[NamedPath, ...] = ()
    """What its options may name."""
    is_remote: bool = False
    """Whether it runs on a cluster, where the files that its options name may be other ones."""
    skip_reason: str | None = None
    given: tuple[str, ...] = ()
    usual_inputs: tuple[str, ...] = ()
    version: int = 1
    problem_version: int = 1
    expected_seconds: float | None = None
    memory_mb: float | None = None
    checkpoint: str | None = None
    keep_weights: bool = False
    track: str = ""
    undeclared: tuple[str, ...] = ()
    """The features that a plugin would have to declare for this job."""
    trained_on: str = ""
    training_seconds: float | None = None
    settings_tried: int | None = None
    simulation_seconds: float = 0.0
    """A guess at how long its data take. It is zero if they have been simulated before."""


def simulated_mark(problem: str, fingerprint: str) -> Path:
    """A file in the cache, which says that this problem's data are there too."""
    return cache_folder() / f"simulated-{digest([problem, fingerprint])}"


def method_code(reference: str) -> Code:
    """A run records the values of its options, so a plugin's defaults for them do not count.

    They do if it may make another instance of itself or of its options, which would use them.
    """
    kind, file = find_method(reference)
    code = code_behind(file)
    makers = {base.__name__ for base in (*kind.__mro__, *kind.Options.__mro__)} - {"object"}
    makers.add(kind.name)
    if not code.user_calls.isdisjoint({*makers, "get_method", "type(self)", "__class__", "cls"}):
        return code
    recorded = [name for name, field in kind.Options.model_fields.items() if not field.exclude]
    defaults: dict[Path, Defaults] = {}
    for base in kind.Options.__mro__:
        path = Path(getattr(sys.modules.get(base.__module__), "__file__", None) or "")
        if path in code.user_files:
            names = {f"{base.__qualname__}.{name}" for name in recorded}
            defaults[path] = defaults.get(path, frozenset()) | names
    return code.without(defaults) if defaults else code


def problem_code(found: Found) -> Code:
    return code_behind(found.code, Path(parameters.__file__))


def method_fingerprint(code: Code) -> str:
    return digest([code.digest, code.versions])


def problem_fingerprint(found: Found) -> str:
    """Built-in data follow from code and files. A plugin may read anything, so it is sampled."""
    code = problem_code(found)
    parts = [code.digest, code.versions]
    parts += [
        hashlib.sha256(file.read_bytes()).hexdigest() for file in found.files if file.is_file()
    ]
    if found.is_plugin:
        try:
            data = found.problem.sample()
            truth = found.problem.tensor(data.points)
        except Exception as error:
            raise InputError(
                f"the problem '{found.problem.name}' cannot be sampled: {error!r}"
            ) from error
        arrays = [truth, *data.arrays().values()]
        parts += [hashlib.sha256(array.astype("f4").tobytes()).hexdigest() for array in arrays]
    return digest(parts)
