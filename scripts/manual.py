"""MkDocs hooks. The site has the repository's own layout, so that one set of links serves both."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from anisobench.bench.leaderboard.entry import shipped_files
from anisobench.bench.leaderboard.page import leaderboard

ROOT = Path(__file__).resolve().parent.parent
PUBLISHED = (
    *("README.md", "CHANGELOG.md", "CONTRIBUTING.md", "LICENSE", "CITATION.cff"),
    *("docs/**/*", "reports/**/*", "examples/**/*"),
)
MODULES = ("problems", "methods", "methods.networks", "methods.parts", "bench")


def _signature(name: str, member: Any) -> str:
    """Without the annotations, which name private modules."""
    try:
        signature = inspect.signature(member)
    except (TypeError, ValueError):
        return name
    bare = [own.replace(annotation=own.empty) for own in signature.parameters.values()]
    shown = signature.replace(parameters=bare, return_annotation=signature.empty)
    return name + re.sub(r"<.*?>+", "...", str(shown)).replace("(self, ", "(").replace("(self", "(")


def _entry(name: str, member: Any) -> Iterator[str]:
    text = member.__doc__ or ""
    yield f"```python\n{_signature(name, member) if callable(member) else name}\n```"
    yield "" if text.startswith(f"{name}(") else inspect.cleandoc(text)


def _members(member: Any) -> dict[str, Any]:
    """Those of a class, and the hooks that it inherits."""
    if not inspect.isclass(member):
        return {}
    hooks = (base for base in member.__mro__ if base.__name__ == "NetworkMethod")
    return {name: part for base in (*hooks, member) for name, part in vars(base).items()}


def _reference() -> Iterator[str]:
    yield "# Public names\n\nThese keep working in later releases."
    for module in (import_module(f"anisobench.{name}") for name in MODULES):
        yield f"## {module.__name__}"
        for name in module.__all__:
            yield f"### {name}"
            yield from _entry(name, member := getattr(module, name))
            for own, part in _members(member).items():
                text = (
                    part.__doc__ if inspect.isfunction(part) or isinstance(part, property) else ""
                )
                if own[0] != "_" and text and not text.startswith("Internal"):
                    yield from _entry(f"{name}.{own}", part)


def on_files(files: Files, config: Any) -> Files:
    for file in [file for file in files if file.src_dir == config.docs_dir]:
        files.remove(file)
    for path in sorted(path for pattern in PUBLISHED for path in ROOT.glob(pattern)):
        if path.is_file() and "__pycache__" not in path.parts:
            files.append(File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, False))
    files.append(File.generated(config, "reference.md", content="\n\n".join(_reference())))
    files.append(File.generated(config, "leaderboard.html", content=leaderboard(shipped_files())))
    return files
