import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib import import_module

import yaml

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


def test_the_conda_environment_lists_what_the_package_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needed = [*project["dependencies"], *extras["cluster"], *extras["files"], *extras["tissue"]]
    on_conda = {
        "torch": "pytorch",
        "matplotlib": "matplotlib-base",
        "dask[distributed]": "distributed",
    }
    *listed, from_pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    bounded = {entry for entry in (*listed, *from_pip["pip"]) if ">=" in entry}
    pairs = (entry.split(">=") for entry in [*needed, "mpi4py>=4"])
    assert bounded == {f"{on_conda.get(name, name)}>={least}" for name, least in pairs}
    dolfinx = next(entry for entry in listed if entry.startswith("fenics-dolfinx"))
    assert f">={dolfinx.partition('=')[2]}," in extras["dolfinx"][0]
