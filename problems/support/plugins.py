"""Finding users' methods and problems: by entry point, or as ``path/to/file.py:Name``."""

import hashlib
import sys
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from .errors import InputError, InstallationError, unknown_name
from .outputs import note_input

_helpers: list[str] = []


@cache
def installed(group: str) -> dict[str, EntryPoint]:
    """By name. This project's own come first, and no plugin can take their names."""
    found: dict[str, EntryPoint] = {}
    for entry in sorted(
        entry_points(group=group), key=lambda e: not e.value.startswith("anisobench.")
    ):
        found.setdefault(entry.name, entry)
    return found


def split_file_reference(reference: str) -> tuple[Path, str] | None:
    """The file and the name in ``file.py:Name``; None for anything else."""
    if reference.endswith(".py"):
        raise InputError(f"name the object to load from the file: {reference}:Name")
    file, _, name = reference.rpartition(":")
    return (Path(file).expanduser(), name) if file.endswith(".py") else None


def load(reference: str, group: str) -> tuple[Any, Path]:
    """The object that a file reference or an entry point's name stands for, and its file."""
    in_file = split_file_reference(reference)
    if in_file and not in_file[0].is_file():
        raise InputError(f"{in_file[0]}: no such file")
    try:
        if in_file is None:
            entry = installed(group)[reference]
            return entry.load(), Path(sys.modules[entry.module].__file__ or "")
        module = _import_file(in_file[0].resolve())
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}"
        kind = InstallationError if isinstance(error, ImportError) else InputError
        raise kind(f"the plugin '{reference}' cannot be imported: {cause}") from error
    if not hasattr(module, in_file[1]):
        names = [name for name in vars(module) if not name.startswith("_")]
        raise unknown_name(f"object in {in_file[0]}", in_file[1], names)
    return getattr(module, in_file[1]), in_file[0].resolve()


def _import_file(path: Path) -> ModuleType:
    note_input(path)
    source = path.read_bytes()
    name = f"{path.stem}_{hashlib.sha256(bytes(path) + source).hexdigest()[:12]}"
    if name in sys.modules:
        return sys.modules[name]
    # Its helpers lie beside it, and may share their names with another plugin's.
    for helper in _helpers:
        sys.modules.pop(helper, None)
    sys.path[:] = [str(path.parent), *(entry for entry in sys.path if entry != str(path.parent))]
    sys.dont_write_bytecode = True  # cached bytecode can hide an edit made within one second
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    cloudpickle.register_pickle_by_value(module)  # no other process could import it by its name
    before = set(sys.modules)
    try:
        exec(compile(source, path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        new = set(sys.modules) - before
        _helpers[:] = [helper for helper in new if (path.parent / f"{helper}.py").is_file()]
    return module
