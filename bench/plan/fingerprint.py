"""What a result depends on: the code that can run, and the versions of what it imports.

Imports are followed through the source, lazy ones included, without running anything. Comments,
docstrings and layout do not count. Nor need the defaults of options, whose values a run records.
"""

import ast
import hashlib
import json
import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from importlib.util import find_spec
from pathlib import Path

from ...methods import interface
from ...problems import tensors

_OWN = {"methods": Path(interface.__file__).parent, "problems": Path(tensors.__file__).parent}
_OWN_PREFIXES = tuple(f"{folder}{os.sep}" for folder in _OWN.values())
_NOT_NUMERICAL = {
    "anisobench",
    "filelock",
    "pydantic",
    "psutil",
    "rich",
    "typer",
    "tqdm",
    "tomli_w",
}
_DISTRIBUTIONS = {
    "skfem": ("scikit-fem",),
    "dolfinx": ("dolfinx-solver-real", "fenics-dolfinx", "fenics-ffcx"),
    "basix": ("fenics-basix",),
    "ufl": ("fenics-ufl",),
    "dolfinx_solver": (),
    "petsc4py": ("petsc4py",),
}
_BACKENDS = ("torch", "jax", "tensorflow", "numba", "skfem", "dolfinx")
"""What a third-party solver may compute with, unseen by its caller."""
_IMPORT_BY_NAME = ("import_module", "__import__")
_IMPORT_BY_PATH = ("spec_from_file_location", "run_path")
MOST_NEIGHBOURS = 300
SETTINGS_TRIED = "settings_tried"
"""This declaration of a method changes no result, and grows as the method is tuned."""
_ENDINGS = (".py", *EXTENSION_SUFFIXES)
Defaults = frozenset[str]
"""The qualified names of some options in a file, such as ``Mine.Options.rate``."""


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Code:
    files: tuple[Path, ...]
    digest: str
    versions: dict[str, str]

    @property
    def user_files(self) -> tuple[Path, ...]:
        return tuple(file for file in self.files if not _is_own(file))

    @property
    def user_calls(self) -> set[str]:
        """The last part of each name that the users' files call."""
        return {name for file in self.user_files for name in _source(file).calls}

    def without(self, defaults: Mapping[Path, Defaults]) -> "Code":
        """The same code, with a digest in which these defaults do not count."""
        return Code(self.files, _digest_of(self.files, defaults), self.versions)


@dataclass(frozen=True)
class _Source:
    digest: str
    imports: tuple[tuple[int, str], ...]
    """The number of leading dots, and the dotted name."""
    computes_imports: bool = False
    calls: frozenset[str] = frozenset()
    """In a user's file, the last part of each name that it calls."""


def _drop_defaults(scope: ast.Module | ast.ClassDef, defaults: Defaults, prefix: str = "") -> None:
    for node in scope.body:
        match node:
            case ast.ClassDef(name=name):
                node.body = [line for line in node.body if not _is_declaration(line)]
                _drop_defaults(node, defaults, f"{prefix}{name}.")
            case ast.AnnAssign(target=ast.Name(id=name)) if prefix + name in defaults:
                node.value = None


def _callee(call: ast.Call) -> str:
    """The last part of the called name. ``get_method("gp")`` counts as a call of ``gp``."""
    name = ast.unparse(call.func).rpartition(".")[2]
    match call.args:
        case [ast.Constant(value=str(method)), *_] if name == "get_method" and ":" not in method:
            return method
    return name


def _is_declaration(node: ast.stmt) -> bool:
    match node:
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return name == SETTINGS_TRIED
    return False


@cache
def _read(path: Path, stamp: tuple[int, int], defaults: Defaults) -> _Source:
    content = path.read_bytes()
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):  # a compiled module, say
        return _Source(hashlib.sha256(content).hexdigest(), ())
    _drop_defaults(tree, defaults)
    imports = []
    computed = False
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=names):
                imports += [(0, alias.name) for alias in names]
            case ast.ImportFrom(module=module, names=names, level=level):
                imports += [(level, f"{module or ''}.{alias.name}".strip(".")) for alias in names]
            case ast.Call(func=ast.Attribute(attr=called) | ast.Name(id=called), args=[first, *_]):
                literal = isinstance(first, ast.Constant) and str(first.value)[:1] != "."
                if called in _IMPORT_BY_NAME and literal:
                    imports.append((0, str(ast.literal_eval(first))))
                elif called in _IMPORT_BY_NAME + _IMPORT_BY_PATH:
                    computed = True
            case ast.Expr(value=ast.Constant(value=str()) as docstring):
                docstring.value = ""
    nodes = () if _is_own(path) else ast.walk(tree)
    calls = frozenset(_callee(node) for node in nodes if isinstance(node, ast.Call))
    return _Source(digest(ast.unparse(tree)), tuple(imports), computed, calls)


def _source(path: Path, defaults: Defaults = frozenset()) -> _Source:
    status = path.stat()
    return _read(path, (status.st_mtime_ns, status.st_size), defaults)


def _digest_of(files: Iterable[Path], defaults: Mapping[Path, Defaults]) -> str:
    return digest(sorted((f.name, _source(f, defaults.get(f, frozenset())).digest) for f in files))


def _is_own(path: Path) -> bool:
    return f"{path}{os.sep}".startswith(_OWN_PREFIXES)


def _descend(folder: Path, parts: list[str]) -> list[Path]:
    """The files that importing ``parts`` from ``folder`` runs."""
    packages = [folder / "__init__.py"]
    modules = []
    for part in parts:
        modules = [file for end in _ENDINGS if (file := folder / f"{part}{end}").is_file()]
        if modules or not (folder / part).is_dir():
            break
        folder = folder / part
        packages.append(folder / "__init__.py")
    if _is_own(folder):
        # Our own packages only re-export, so passing through them is no use of them.
        return modules or packages[-1:]
    return [file for file in packages if file.is_file()] + modules


def _resolve(importer: Path, root: Path, level: int, name: str) -> list[Path] | str:
    """The source files of an import, or the top-level name of an installed package."""
    parts = name.split(".")
    if level:
        return _descend(importer.parents[level - 1], parts)
    if parts[0] == "anisobench":
        return _descend(_OWN[parts[1]], parts[2:]) if parts[1:] and parts[1] in _OWN else []
    if parts[0] in sys.stdlib_module_names:
        return []
    spec = None if _is_own(importer) else _find(parts[0], root)
    if spec is None:
        return parts[0]
    location = Path(spec)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(location.parts)
    ours = root.is_relative_to(location) or root == location
    if installed and not ours and _versions(parts[0]):
        return parts[0]
    return _descend(location.parent, parts)


_resolve_own = cache(_resolve)  # users' files may come and go between calls; ours do not


def _find(name: str, root: Path) -> str | None:
    """The file or folder of a top-level module, looking beside the plugin first."""
    with suppress(ImportError, ValueError):
        beside = PathFinder.find_spec(name, [str(root.parent)])
        spec = beside if beside and beside.origin else find_spec(name) or beside
        if spec is not None:
            return next(iter(spec.submodule_search_locations or ()), spec.origin)
    return None


@cache
def _versions(package: str) -> dict[str, str]:
    def installed(names: tuple[str, ...] | list[str]) -> dict[str, str]:
        found = {}
        for name in names:
            with suppress(metadata.PackageNotFoundError):
                found[name] = metadata.version(name).partition("+")[0]
        return found

    known = installed(_DISTRIBUTIONS.get(package, (package,)))
    if known or package in _DISTRIBUTIONS or _find(package, Path(__file__)) is None:
        return known
    return installed(metadata.packages_distributions().get(package, []))


def code_behind(*roots: Path) -> Code:
    """Everything that the modules in these files can import."""
    sources: dict[Path, _Source] = {}
    packages = {"numpy", "scipy"}
    waiting = list(roots)
    while waiting:
        path = waiting.pop()
        if path in sources:
            continue
        source = sources[path] = _source(path)
        if source.computes_imports and not _is_own(path):
            waiting += sorted(path.parent.glob("*.py"))[:MOST_NEIGHBOURS]
        for level, name in source.imports:
            found = (_resolve_own if _is_own(path) else _resolve)(path, roots[0], level, name)
            if isinstance(found, list):
                waiting += found
            elif found not in _NOT_NUMERICAL:
                packages.add(found)
                if not _is_own(path) and found not in ("numpy", "scipy"):
                    packages.update(_BACKENDS)
    versions = {name: v for package in sorted(packages) for name, v in _versions(package).items()}
    return Code(tuple(sources), _digest_of(sources, {}), versions)
