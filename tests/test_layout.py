"""The direction of imports, lazy ones and those for type checkers included."""

import ast
from graphlib import TopologicalSorter

import pytest

from support import ROOT

LAYERS = ("problems", "methods", "bench")
METHODS = {path.parent.name for path in ROOT.glob("methods/*/method.py")}
MODULES = {
    path.relative_to(ROOT).with_suffix("").parts: path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}


def imported_by(module):
    for node in ast.walk(ast.parse(MODULES[module].read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for alias in node.names:
                found = [(*base, alias.name), base, (*base, "__init__")]
                yield next(name for name in found if name in MODULES)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "anisobench" not in ast.unparse(node), f"{module}: import relatively"


IMPORTS = {module: set(imported_by(module)) for module in MODULES}
PAIRS = [(user, used) for user, imports in IMPORTS.items() for used in imports]


def test_imports_run_from_bench_through_methods_to_problems():
    assert len(PAIRS) > 300
    assert [p for p in PAIRS if LAYERS.index(p[0][0]) < LAYERS.index(p[1][0])] == []


def test_no_modules_import_one_another_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


@pytest.mark.parametrize(
    ("parent", "chain"),
    [
        (("problems",), ["geometry", "survey", "simulation", "files", "catalogue"]),
        (("methods",), ["parts", "pipeline"]),
        (
            ("methods", "parts"),
            ["spectral", "smoothing", "forward", "priors", "inversion", "networks"],
        ),
    ],
)
def test_the_folders_form_no_circle(parent, chain):
    folders, depth = {}, len(parent)
    for user, used in PAIRS:
        if user[:depth] == used[:depth] == parent and user[depth] != used[depth]:
            folders.setdefault(user[depth], set()).add(used[depth])
    assert [name for name in TopologicalSorter(folders).static_order() if name in chain] == chain


def test_only_the_methods_stand_beside_the_parts_and_the_pipeline():
    folders = {module[1] for module in MODULES if module[0] == "methods" and len(module) > 2}
    assert folders - METHODS == {"parts", "pipeline", "networks"}


def test_nothing_outside_a_methods_folder_imports_from_it_but_the_public_networks():
    assert {"mls_dnn", "pinn", "fem", "gp"} <= METHODS
    inward = [p for p in PAIRS if p[1][0] == "methods" and p[1][1] in METHODS]
    inward = [p for p in inward if p[0] != ("methods", "networks", "__init__")]
    assert [(user, used) for user, used in inward if user[:2] != used[:2]] == []
