"""The direction of imports, lazy ones and those for type checkers included."""

import ast
from graphlib import TopologicalSorter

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


def test_the_folders_of_methods_form_no_circle():
    folders = {}
    for user, used in PAIRS:
        if user[0] == used[0] == "methods" and user[1] != used[1]:
            folders.setdefault(user[1], set()).add(used[1])
    order = list(TopologicalSorter(folders).static_order())
    assert order.index("spectral") < order.index("preprocess") < order.index("gp")


def test_nothing_outside_a_methods_folder_imports_from_it():
    assert {"mls_dnn", "pinn", "fem", "gp"} <= METHODS
    inward = [p for p in PAIRS if p[1][0] == "methods" and p[1][1] in METHODS]
    assert [(user, used) for user, used in inward if user[:2] != used[:2]] == []


def test_every_folder_is_small_enough_to_take_in():
    for folder in {path.parent for path in MODULES.values()}:
        names = [p.name for p in folder.iterdir() if p.name[0] not in "_." and p.suffix != ".typed"]
        assert len(names) <= 13, folder
