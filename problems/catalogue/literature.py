"""Benchmarks that others have published, rebuilt from their descriptions.

docs/literature.md names the sources, and states where these differ from them.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ..files.experiment.benchmark import experiment_problem
from ..files.tables.arrays import hdf5_variables
from ..files.tables.columns import MAX_BYTES
from ..geometry.box import Box, product_grid
from ..geometry.simplices import kd_tree
from ..simulation.problem import Problem
from ..support.errors import InputError
from ..support.text import require_file
from ..tensors import Array, TensorField
from .fields import generator_for

SQUARE = Box.unit(2)
DARCY_NODES = 128
DARCY_LOW = 3.0
DARCY_HIGH = 12.0


def _keys(description: str, source: object) -> dict[str, Any]:
    return {
        "description": description,
        "structure": "isotropic",
        "domain": {"lower": [0, 0], "upper": [1, 1]},
        "condition": [{"on": "all", "potential": 0}],
        "excitation": [{"f": source}],
    }


def _isotropic(scalar: Callable[[Array], Array]) -> TensorField:
    return lambda points: scalar(points)[:, None, None] * np.eye(2)


def _scalar(tensor: TensorField, points: Array) -> Array:
    return np.trace(tensor(points.copy()), axis1=1, axis2=2) / 2


def _five_points(coefficients: Array) -> Array:
    """The potential at the cells' centres, as the published Darcy data were made: splines carry
    the coefficient to as many nodes, five-point differences solve there, and splines lead back."""
    from scipy import sparse
    from scipy.interpolate import CubicSpline
    from scipy.sparse.linalg import spsolve

    count = len(coefficients)
    centres = (np.arange(count) + 0.5) / count
    nodes = np.linspace(0, 1, count)
    there, back = (
        CubicSpline(a, np.eye(count))(b) for a, b in ((centres, nodes), (nodes, centres))
    )
    at_nodes = there @ coefficients @ there.T
    inner = np.eye(count)[:, 1:-1]
    steps = np.diff(np.eye(count), axis=0)
    matrix = sum(
        (slope := sparse.kron(*(sparse.csr_array(factor @ inner) for factor in factors))).T
        @ sparse.diags_array((abs(factors[0]) @ at_nodes @ abs(factors[1]).T).ravel() / 2)
        @ slope
        for factors in ((steps, np.eye(count)), (np.eye(count), steps))
    )
    potential = spsolve(sparse.csc_array(matrix), np.full((count - 2) ** 2, (count - 1) ** -2.0))
    return back @ np.pad(np.reshape(potential, (count - 2,) * 2), 1) @ back.T


def darcy(
    instance: int = 0,
    sensors: Annotated[int, Field(ge=1, le=DARCY_NODES**2)] = 500,
    scheme: Literal["elements", "differences"] = "elements",
) -> Problem:
    """``a`` is 12 where a Gaussian field with the covariance ``(-Laplace + 9)^-2`` is positive."""
    for_field, for_sensors = generator_for(6, instance).spawn(2)
    waves = np.pi * np.arange(DARCY_NODES)
    is_pixels = scheme == "differences"
    axis = (
        (np.arange(DARCY_NODES) + 0.5) / DARCY_NODES
        if is_pixels
        else np.linspace(0, 1, DARCY_NODES)
    )
    nodes = product_grid([axis, axis])

    @cache
    def gaussian() -> Any:
        from scipy.interpolate import RegularGridInterpolator

        modes = for_field.standard_normal((DARCY_NODES,) * 2) / (waves[:, None] ** 2 + waves**2 + 9)
        modes[0, 0] = 0
        cosines = np.cos(np.outer(axis, waves)) * np.where(waves > 0, 2**0.5, 1)
        method = "nearest" if is_pixels else "linear"
        return RegularGridInterpolator((axis, axis), cosines @ modes @ cosines.T, method)

    def scalar(points: Array) -> Array:
        return np.where(gaussian()(points.clip(*axis[[0, -1]])) >= 0, DARCY_HIGH, DARCY_LOW)

    def scores(tensor: TensorField) -> dict[str, float]:
        middle = (DARCY_LOW + DARCY_HIGH) / 2
        wrong = (_scalar(tensor, nodes) > middle) != (scalar(nodes) > middle)
        return {"misclassified": float(wrong.mean())}

    read = for_sensors.permutation(len(nodes))[:sensors]
    stated = {}
    if is_pixels:
        read = np.sort(read)  # the order of the sensors
        stated["recorded"] = _five_points(scalar(nodes).reshape(len(axis), -1)).ravel()[read]
    keys = _keys("inverse Darcy: a scalar of 3 or 12, from one excitation", 1)
    return experiment_problem(
        keys, _isotropic(scalar), nodes[read], own_scores=scores, vertices=151**2, **stated
    )


def pinv() -> Problem:
    """The source is that of ``u = sin(pi x) sin(pi y)``. The noise level is absolute."""
    spread = "(1 + x^2 + y^2 + (x - 1)^2 + (y - 1)^2)"
    slopes = "((2*x - 1)*cos(pi*x)*sin(pi*y) + (2*y - 1)*sin(pi*x)*cos(pi*y))"
    source = f"2*pi^2*sin(pi*x)*sin(pi*y)/{spread} + 2*pi*{slopes}/{spread}^2"

    def scalar(points: Array) -> Array:
        return 1 / (1 + (points**2 + (points - 1) ** 2).sum(axis=1))

    grid = SQUARE.grid(50)
    rim = grid[~SQUARE.encloses(grid)]
    keys = _keys("PINNacle's PInv: a smooth scalar that is known on the boundary", source)
    known = [
        {"at": at, "conductivity": a, "relative_deviation": 1e-3}
        for at, a in zip(rim.tolist(), scalar(rim).tolist())
    ]
    keys |= {"known": known}
    return experiment_problem(
        keys, _isotropic(scalar), grid, noise_scale="absolute", withheld_boundary=True
    )


def aristoff_bangerth() -> Problem:
    """The noise level is an absolute deviation, which they state to be 0.05."""

    def scalar(points: Array) -> Array:
        low, high = (Box((a, a), (a + 0.25, a + 0.25)).encloses(points) for a in (1 / 8, 5 / 8))
        return np.where(low, 0.1, np.where(high, 10.0, 1.0))

    def scores(tensor: TensorField) -> dict[str, float]:
        points = SQUARE.quadrature(64, 1)[0]
        gaps = np.log(_scalar(tensor, points).clip(1e-300) / scalar(points)).reshape(8, 8, 8, 8)
        return {"cell_log_error": float(np.sqrt(np.mean(gaps.mean(axis=(1, 3)) ** 2)))}

    keys = _keys("Aristoff and Bangerth's membrane: two squares, 169 readings", 10)
    sensors = product_grid([np.arange(1, 14) / 14] * 2)
    return experiment_problem(
        keys,
        _isotropic(scalar),
        sensors,
        noise_scale="absolute",
        own_scores=scores,
        vertices=104**2,
    )


def hippylib() -> Problem:
    """The noise level is relative to the largest potential, as theirs is."""

    def scalar(points: Array) -> Array:
        return np.where(np.linalg.norm(points - 0.5, axis=1) < 0.2, 2.0, 9.0)

    keys = _keys("hIPPYlib's deterministic tutorial: a disc of low conductivity", 1)
    return experiment_problem(keys, _isotropic(scalar), SQUARE.grid(129), noise_scale="peak")


def _dgenno_arrays(file: Path) -> tuple[Array, Array, Array, Array]:
    """The nodes, the conductivity and the potential there, and the numbers of the sensors."""
    require_file(file, MAX_BYTES)
    try:
        with hdf5_variables(file) as variables:
            a, u, read = (variables[name]().ravel() for name in ("a", "u", "index_obs"))
            nodes = variables["x"]().T.reshape(len(a), 2).astype(float)
        if len(u) != len(a) or not np.isfinite(u[read]).all():
            raise ValueError("u does not match a")
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{file}: expected DGenNO's HDF5 file with a, u, x and index_obs ({error})"
        ) from None
    return nodes, a.astype(float), u.astype(float), read


def dgenno(file: Path | None = None, materials: bool = True) -> Problem:
    """Their own potentials. The noise level is relative to the root mean square of all of them."""
    keys = _keys("DGenNO's test field: a scalar of 5 or 10, from their file", 10)
    keys |= {"materials": [5, 10]} if materials else {}
    if file is None:
        wanted = "it needs their file, as --set dgenno.file=pwc_inverse_coe.mat"
        unknown = _isotropic(lambda points: np.full(len(points), np.nan))
        return experiment_problem(keys, unknown, SQUARE.grid(5), unavailable=wanted)
    nodes, conductivity, potential, read = _dgenno_arrays(file)
    read = read[np.lexsort(nodes[read].T[::-1])]
    tree = kd_tree(nodes)  # in the sensors' order

    def scores(tensor: TensorField) -> dict[str, float]:
        gaps = _scalar(tensor, nodes) - conductivity
        return {"node_error": float(np.linalg.norm(gaps) / np.linalg.norm(conductivity))}

    return experiment_problem(
        keys,
        _isotropic(lambda points: conductivity[tree.query(points)[1]]),
        nodes[read],
        recorded=potential[read],
        noise_scale=float(np.sqrt(np.mean(potential**2))),
        own_scores=scores,
    )


FAMILIES: dict[str, Callable[..., Problem]] = {
    "darcy": darcy,
    "pinv": pinv,
    "aristoff-bangerth": aristoff_bangerth,
    "hippylib": hippylib,
    "dgenno": dgenno,
}
