"""Problems by name: built in, from a TOML file, or from a plugin."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from .catalogue import (
    dense_families,
    experiments,
    hard,
    held_out,
    images,
    ktc,
    literature,
    paper,
    parameters,
    partial,
    textures,
    trust,
    unseen,
)
from .files import problem_file
from .files.experiment.loading import referenced_files
from .simulation.problem import Problem
from .support import plugins
from .support.errors import InputError, unknown_name
from .support.text import as_choice

GROUP = "anisobench.problems"
COMMON = list(inspect.signature(parameters.adjusted).parameters)[1:]
_CATALOGUE = (
    *(hard, dense_families, partial, experiments, images),
    *(unseen, held_out, literature, ktc, textures, trust),
)
FAMILIES = {name: module for module in _CATALOGUE for name in module.FAMILIES}
"""The module of each built-in problem that has parameters of its own."""


@dataclass(frozen=True)
class Found:
    """A problem, and where it came from."""

    problem: Problem
    reference: str
    """Finds it again from any working directory."""
    code: Path
    files: tuple[Path, ...] = ()
    """Users' files that define it, and any folder that one of its parameters names."""
    is_plugin: bool = False


def problem_names() -> list[str]:
    return list(dict.fromkeys([*paper.EXAMPLES, *FAMILIES, *plugins.installed(GROUP)]))


def split_parameters(reference: str) -> tuple[str, dict[str, str]]:
    match = re.fullmatch(r"(.+?):(\w+=.*)", reference, re.DOTALL)
    if match is None:
        return reference, {}
    pairs = [pair.partition("=") for pair in re.split(r",\s*(?=\w+=)", match[2])]
    return match[1], {name: value for name, _, value in pairs}


def join_parameters(name: str, values: Mapping[str, object]) -> str:
    listed = ",".join(f"{key}={value}" for key, value in sorted(values.items()))
    return f"{name}:{listed}" if listed else name


def get_problem(name: str | Path, /, **values: Any) -> Problem:
    """A problem by name, ``file.toml`` or ``file.py:Name``.

    Parameters go after a colon or as keywords: ``get_problem("random-2d", instance=3)``.
    """
    base, given = split_parameters(str(name))
    return find_problem(join_parameters(base, given | values)).problem


def find_problem(reference: str) -> Found:
    base, given = split_parameters(reference)
    name = base
    files = []
    is_plugin = False
    source: Any
    if base in paper.EXAMPLES:
        source = paper.EXAMPLES[base]
        code = Path(paper.__file__)
    elif base in FAMILIES:
        source = FAMILIES[base].FAMILIES[base]
        code = Path(FAMILIES[base].__file__ or "")
    elif base.lower().endswith(".toml"):
        source = problem_file.read_problem(Path(base))
        code = Path(problem_file.__file__)
        name = source.name
        base = str(Path(base).resolve())
        files.append(Path(base))
        files += [file.resolve() for file in referenced_files(Path(base))]
    elif (in_file := plugins.split_file_reference(base)) or base in plugins.installed(GROUP):
        source, code = plugins.load(base, GROUP)
        is_plugin = True
        if in_file:
            name = getattr(source, "name", "") or in_file[1]
            base = f"{code}:{in_file[1]}"
    else:
        raise unknown_name("problem", base, problem_names())

    accepted = list(inspect.signature(source).parameters) if callable(source) else []
    for key in given.keys() - {*accepted, *COMMON}:
        raise unknown_name(f"{name} parameter", key, [*accepted, *COMMON])
    common = _typed(
        parameters.adjusted, name, {k: v for k, v in given.items() if k not in accepted}
    )
    values = (
        _typed(source, name, {k: v for k, v in given.items() if k in accepted}) if accepted else {}
    )
    try:
        problem = source(**values) if callable(source) else source
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the problem '{name}' cannot be built: {error!r}") from error
    if not isinstance(problem, Problem):
        raise InputError(f"'{name}' is neither a Problem nor a function that returns one")
    problem = parameters.adjusted(problem, **common)
    problem.require_readings()
    declared = inspect.signature(source).parameters if accepted and problem.files else {}
    used = {key: parameter.default for key, parameter in declared.items()} | values
    paths = {key: value.resolve() for key, value in used.items() if isinstance(value, Path)}
    return Found(
        replace(problem, name=join_parameters(name, common | values)),
        join_parameters(base, common | values | paths),
        code,
        (*files, *paths.values(), *(file.resolve() for file in problem.files)),
        is_plugin,
    )


def _typed(function: Callable[..., Any], problem: str, texts: dict[str, str]) -> dict[str, Any]:
    """Texts as the types that ``function`` declares for them."""
    declared = inspect.signature(function, eval_str=True).parameters
    values = {}
    for key, text in texts.items():
        kind = declared[key].annotation
        if kind is inspect.Parameter.empty:
            default = declared[key].default
            kind = type(default) if isinstance(default, int | float) else str
        try:
            adapter = TypeAdapter(kind, config=ConfigDict(allow_inf_nan=False))
            values[key] = adapter.validate_python(as_choice(text, kind))
        except ValidationError as error:
            raise InputError(f"{problem}: {key}={text}: {error.errors()[0]['msg']}") from None
    return values
