"""Suites: TOML files that say which runs to make."""

import tomllib
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from ...problems.registry import join_parameters, split_parameters
from ...problems.support.errors import InputError, unknown_name
from ...problems.support.text import Table, read_toml

FOLDER = Path(__file__).parents[1] / "suites"
DEFAULT = "partial"
FOR_NAMED_PROBLEMS = "partial-2d"
"""This gives the methods and noise levels to a command that names problems but no suite."""


def _dotted(table: dict[str, Any]) -> dict[str, Any]:
    """TOML reads ``fem.cells = 20`` as a nested table; undo that."""
    flat = {}
    for key, value in table.items():
        nested = isinstance(value, dict)
        flat |= {f"{key}.{k}": v for k, v in value.items()} if nested else {key: value}
    return flat


Settings = Annotated[dict[str, Any], AfterValidator(_dotted)]


class Matrix(Table):
    """Every combination of these. Keys of `set` and `grid`: ``method.option`` or a parameter."""

    problems: list[str] = Field(default_factory=list)
    methods: list[str] = Field(default_factory=list)
    noise: list[NonNegativeFloat] = Field(default_factory=lambda: [0.0])
    seeds: PositiveInt | list[NonNegativeInt] = 1
    set: Settings = Field(default_factory=dict)
    grid: Settings = Field(default_factory=dict)


class Variant(Table):
    method: str
    options: dict[str, Any] = Field(default_factory=dict)


class Suite(Matrix):
    """One matrix, or several ``[[matrix]]`` tables that default to its keys."""

    format: Literal[1] = 1
    description: str = ""
    variants: dict[str, Variant] = Field(default_factory=dict)
    matrix: list[Matrix] = Field(default_factory=list)

    def matrices(self) -> list[Matrix]:
        common = {name: getattr(self, name) for name in Matrix.model_fields}
        block_keys = [block.model_dump(exclude_unset=True) for block in self.matrix] or [{}]
        return [
            Matrix(**common | block | {"set": self.set | block.get("set", {})})
            for block in block_keys
        ]


def suite_names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def read_suite(name: str | Path) -> Suite:
    """A built-in suite or a file. Paths in a file are relative to it."""
    if str(name) in suite_names():
        return read_toml(FOLDER / f"{name}.toml", Suite)
    path = Path(name)
    if path.suffix.lower() != ".toml" and not path.is_file():
        raise unknown_name("suite", str(name), suite_names())
    suite = read_toml(path, Suite)

    def anchored(reference: str) -> str:
        base, parameters = split_parameters(reference)
        if base.lower().endswith(".toml") or ".py:" in base:
            base = str(path.parent / base.replace("\\", "/"))
        for key in parameters.keys() & {"file", "folder"}:
            parameters[key] = str(path.parent / parameters[key].replace("\\", "/"))
        return join_parameters(base, parameters)

    for block in (suite, *suite.matrix):
        block.problems[:] = map(anchored, block.problems)
        block.methods[:] = [m if m in suite.variants else anchored(m) for m in block.methods]
    for label, variant in suite.variants.items():
        suite.variants[label] = Variant(method=anchored(variant.method), options=variant.options)
    return suite


@cache
def built_in_variants() -> frozenset[str]:
    """The labels that the built-in suites give to variants of methods."""
    return frozenset(label for name in suite_names() for label in read_suite(name).variants)


def overridden(
    suite: Suite, lists: Mapping[str, Sequence[Any]], seeds: int | Sequence[int] | None
) -> list[Matrix]:
    """The suite's matrices under the caller's ``problems``, ``methods`` and ``noise``.

    They select among several matrices. They replace the lists of a single matrix, and of several
    where selecting would drop something that was asked for. Matrices with settings of their own
    hold for their own cases only, so there the lists always select.
    """
    matrices = suite.matrices()
    asked = {}
    several = len(matrices) > 1
    has_own_settings = any(matrix.set for matrix in matrices[1:])

    def offered(some: list[Matrix], key: str) -> list[Any]:
        return [value for matrix in some for value in getattr(matrix, key)]

    for key, wanted in ((key, wanted) for key, wanted in lists.items() if wanted):
        asked[key] = wanted
        selected = [
            matrix.model_copy(update={key: kept})
            for matrix in matrices
            if (kept := [value for value in wanted if value in getattr(matrix, key)])
        ]
        lost = [(k, v) for k in asked for v in asked[k] if v not in offered(selected, k)]
        for value in (value for k, value in lost if k == key and has_own_settings):
            choices = dict.fromkeys(map(str, offered(matrices, key)))
            raise unknown_name(f"choice of {key} in this suite", str(value), choices)
        if has_own_settings or (several and not lost):
            matrices = selected
        else:
            matrices = [matrix.model_copy(update={key: list(wanted)}) for matrix in matrices]
    return [m if seeds is None else m.model_copy(update={"seeds": seeds}) for m in matrices]


def parse_assignment(text: str, many: bool = False) -> tuple[str, Any]:
    """``name=value``, the value in TOML or a bare word. ``many``: values between commas."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not name:
        raise InputError(f"'{text}' should read like fem.cells={'20,40' if many else '20'}")
    try:
        return name, tomllib.loads(f"value = [{value}]" if many else f"value = {value}")["value"]
    except ValueError:
        if many or "," in value:
            return name, [parse_assignment(f"{name}={part}")[1] for part in value.split(",")]
        return name, None if value.lower() == "none" else value
