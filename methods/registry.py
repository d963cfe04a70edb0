"""Methods by name. The built-in ones are entry points like any other."""

import inspect
from functools import cache
from pathlib import Path
from typing import Any

from ..problems.support import plugins
from ..problems.support.errors import InputError, unknown_name
from .interface import Method, Options

GROUP = "anisobench.methods"
AUTOMATIC = "auto"
"""In place of a name, this lets `solve` choose."""


def method_names() -> list[str]:
    return list(plugins.installed(GROUP))


@cache
def built_in_names() -> frozenset[str]:
    entries = plugins.installed(GROUP).items()
    return frozenset(name for name, entry in entries if entry.value.startswith("anisobench."))


def find_method(reference: str) -> tuple[type[Method], Path]:
    """The class behind a name or ``file.py:Name``, and its file."""
    if not plugins.split_file_reference(reference) and reference not in method_names():
        raise unknown_name("method", reference, method_names())
    kind, file = plugins.load(reference, GROUP)
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise InputError(f"'{reference}' is not a subclass of anisobench.methods.Method")
    if inspect.isabstract(kind):
        raise InputError(f"'{reference}' has no solve(self, data, context)")
    if not (isinstance(kind.Options, type) and issubclass(kind.Options, Options)):
        raise InputError(f"'{reference}': Options must subclass anisobench.methods.Options")
    return kind, file


def get_method(name: str, /, **options: Any) -> Method:
    """A method by name or ``file.py:Name``, with its options checked."""
    return find_method(name)[0](**options)
