"""The cache of simulations, whose key holds all the code that can shape one."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path

import scipy
import skfem

from ..geometry.simplices import Mesh
from ..support.storage import cached_arrays
from ..tensors import Array, TensorField

_PROBLEMS = Path(__file__).parents[1]
SOURCES = (
    *("tensors.py", "matern.py"),
    *("geometry/*.py", "simulation/*.py", "support/*.py", "survey/*.py"),
)
"""Whole folders, so that a new module cannot be forgotten. They import from no others."""


def code_digest(root: Path) -> bytes:
    """A hash of the simulator's source under ``root``, and of its libraries' versions."""
    digest = hashlib.sha256(f"{skfem.__version__} {scipy.__version__}".encode())
    for file in sorted(file for pattern in SOURCES for file in root.glob(pattern)):
        digest.update(file.read_bytes())
    return digest.digest()


_own_digest = cache(lambda: code_digest(_PROBLEMS))


def cached(
    name: str, mesh: Mesh, tensor: TensorField, drives: bytes, compute: Callable[[], Array]
) -> Array:
    """``drives``: all that decides the result, beside the mesh, the tensor and the code."""
    digest = hashlib.sha256(_own_digest() + drives)
    digest.update(mesh.vertices.tobytes() + tensor(mesh.centroids).tobytes())
    return cached_arrays(f"{name}-{digest.hexdigest()[:24]}", lambda: {name: compute()})[name]
