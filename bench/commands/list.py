"""``anisobench list``. A plugin that cannot be imported gets a line saying so."""

import inspect
import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Annotated

from typer import Argument

from ...methods.registry import find_method, method_names
from ...problems.registry import COMMON, FAMILIES, get_problem, problem_names
from ...problems.support.errors import InputError, unknown_name
from ..plan.suite import read_suite, suite_names

KINDS = ("problems", "methods", "suites", "capabilities")
MAIN_SUITES = ("partial", "v2-quick", "v2-dev", "v2", "smoke")


def _described(names: list[str], describe: Callable[[str], str]) -> Iterator[str]:
    width = max(map(len, names), default=0)
    for name in names:
        try:
            text = describe(name)
        except InputError as error:
            text = f"BROKEN: {error}"
        yield f"  {name:{width}}  {text}"


def _problem(name: str) -> str:
    stated = inspect.signature(FAMILIES[name].FAMILIES[name]).parameters if name in FAMILIES else {}
    return get_problem(name).description + (f" ({', '.join(stated)})" if stated else "")


def _method(name: str) -> str:
    return inspect.cleandoc(find_method(name)[0].__doc__ or "").partition("\n")[0]


def _suite(name: str) -> str:
    return read_suite(name).description


def _options(name: str) -> Iterator[str]:
    fields = find_method(name)[0].Options.model_fields
    for option, field in fields.items():
        default = "auto" if field.default is None else json.dumps(field.default, default=str)
        setting = f"{option} = {default}"
        yield f"      {setting:25} {field.description or ''}".rstrip()


def _capabilities() -> str:
    from ..reporting.capabilities import capabilities

    methods = []
    for name in method_names():
        with suppress(InputError):
            methods.append(find_method(name)[0]())
    return capabilities(methods).plain()


def lines(kind: str | None) -> Iterator[str]:
    """Asked for methods alone, their options are listed too."""
    if kind is not None and kind not in KINDS:
        raise unknown_name("list", kind, KINDS)
    if kind == "capabilities":
        yield _capabilities()
    if kind in (None, "problems"):
        yield f"Problems (all take NAME:key=value with {', '.join(COMMON)})"
        yield from _described(problem_names(), _problem)
    if kind in (None, "methods"):
        yield "Methods"
        for name, line in zip(method_names(), _described(method_names(), _method)):
            yield line
            if kind and "BROKEN" not in line:
                yield from _options(name)
    if kind in (None, "suites"):
        yield "Suites"
        yield from _described([*MAIN_SUITES], _suite)
        yield "Further suites"
        yield from _described([name for name in suite_names() if name not in MAIN_SUITES], _suite)


def list_names(
    kind: Annotated[str | None, Argument(metavar=f"[{'|'.join(KINDS)}]")] = None,
) -> None:
    """List problems, methods (with their options), suites, or what each method can do."""
    print("\n".join(lines(kind)))
