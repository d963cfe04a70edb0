"""A digest of a class or a function without a file, and of all that it uses.

A pickle would not do: it holds addresses and the names of cells, so a restart would discard runs.
"""

import dis
import hashlib
import inspect
import io
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
from pydantic import BaseModel

from ...methods.interface import Method
from .fingerprint import SETTINGS_TRIED


def _is_importable(value: type | FunctionType) -> bool:
    found: Any = sys.modules.get(value.__module__)
    for part in value.__qualname__.split("."):
        found = getattr(found, part, None)
    by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    return found is value and value.__module__ not in by_value


def _operands(code: CodeType, *operations: str) -> Iterator[str]:
    """The names that these operations use, in nested functions too."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _operands(constant, *operations)


def _defaults(value: Any) -> str:
    """Those of a class of options, or of a method's. Anything else has none."""
    model = value.Options if isinstance(value, type) and issubclass(value, Method) else value
    is_model = isinstance(model, type) and issubclass(model, BaseModel)
    return repr(model.model_fields) if is_model else ""


class _StablePickler(cloudpickle.Pickler):
    """Writes a description in place of each object whose pickle differs between sessions."""

    def __init__(self, file: io.BytesIO, recorded_options: tuple[type, ...]) -> None:
        super().__init__(file)
        self.modules: set[str] = set()
        """Those that the described objects use."""
        self._recorded_options = recorded_options
        self._seen: dict[Any, int] = {}

    def persistent_id(self, value: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        match value:
            case str():  # equal strings may or may not be one object
                return value.encode(errors="surrogatepass")
            case set() | frozenset():
                return sorted(value, key=repr)
            case ModuleType():
                self.modules.add(value.__name__)
                return [value.__name__]
            case CodeType():
                arguments = [value.co_argcount, value.co_kwonlyargcount, *value.co_varnames]
                return [value.co_code, *arguments, *value.co_names, *value.co_consts]
            case type() | FunctionType():
                return self._definition(value)
        if hasattr(type(value), "untyped_storage"):  # a torch tensor, whose pickle has its address
            return [str(value.dtype), value.requires_grad, value.detach().cpu().tolist()]
        return None

    def _definition(self, value: type | FunctionType) -> list[Any]:
        if _is_importable(value):
            self.modules.add(value.__module__)
            return [value.__module__, value.__qualname__]
        if value in self._seen:
            return [self._seen[value]]
        self._seen[value] = len(self._seen)
        return self._class(value) if isinstance(value, type) else self._function(value)

    def _class(self, kind: type) -> list[Any]:
        members = {
            name: member
            for name, member in vars(kind).items()
            if inspect.isroutine(member) or not name.startswith(("__", "_abc_"))
        }
        members.pop(SETTINGS_TRIED, None)
        is_recorded = kind in self._recorded_options or issubclass(kind, Method)
        return [kind.__name__, *kind.__bases__, members, "" if is_recorded else _defaults(kind)]

    def _function(self, function: FunctionType) -> list[Any]:
        code = function.__code__
        self.modules.update(filter(None, _operands(code, "IMPORT_NAME")))
        names = sorted(function.__globals__.keys() & {*_operands(code, "LOAD_GLOBAL", "LOAD_NAME")})
        used = [function.__globals__[name] for name in names]
        closure = list(function.__closure__ or ())
        arguments = [function.__defaults__, function.__kwdefaults__]
        return [code, arguments, closure, used, [*map(_defaults, used)], vars(function)]


def cell_digest(method: Any) -> tuple[str, set[str]]:
    """The digest, and the modules that it uses. The defaults of its own options do not count."""
    content = io.BytesIO()
    options = getattr(method, "Options", object)
    pickler = _StablePickler(content, getattr(options, "__mro__", ()))
    pickler.dump(method)
    modules = {name for name in pickler.modules if all(map(str.isidentifier, name.split(".")))}
    return hashlib.sha256(content.getvalue()).hexdigest()[:16], modules - {"__main__"}
