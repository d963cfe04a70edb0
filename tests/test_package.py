import shutil
import subprocess
import sys
import zipfile
from importlib import import_module

from support import ROOT

LAYERS = ("problems", "methods", "bench")


def test_the_wheel_holds_the_whole_tree(tmp_path):
    for layer in LAYERS:
        shutil.copytree(
            ROOT / layer, tmp_path / layer, ignore=shutil.ignore_patterns("__pycache__")
        )
    tree = {
        f"anisobench/{p.relative_to(tmp_path).as_posix()}"
        for p in tmp_path.rglob("*")
        if p.is_file()
    }
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == tree


def test_the_public_names_are_all_in_the_manual():
    manual = (ROOT / "docs/architecture.md").read_text()
    for layer in (*LAYERS, "methods.networks", "methods.parts"):
        for name in import_module(f"anisobench.{layer}").__all__:
            assert f"`{name}`" in manual
