"""Excitations that are combinations of others add no equations, only repeated measurements."""

from dataclasses import replace

import numpy as np

from ....problems.survey.point_table import BY_EXCITATION, PointTable
from ....problems.tensors import Array
from .noise import local_noise

TOLERANCE = 1e-5
"""Excitations that differ by less are one. A smaller share would count rounding as an
excitation."""
_PER_EXCITATION = (*BY_EXCITATION, "start_flux")


def _per_excitation(data: PointTable) -> dict[str, Array]:
    return {name: array for name, array in data.arrays().items() if name in _PER_EXCITATION}


def same_gaps(data: PointTable) -> bool:
    return all((np.isnan(a) == np.isnan(a[:, :1])).all() for a in _per_excitation(data).values())


def independent_excitations(data: PointTable) -> int:
    """By their sources and boundary data. Stated ones all count, as samples may miss wells."""
    if data.exact_drives or not same_gaps(data):
        return data.excitations
    parts = (_rows(data.source), _rows(data.flux), _centred(data.boundary_potential))
    if not (parts := [part / np.linalg.norm(part) for part in parts if part.any()]):
        return data.excitations
    driving = np.concatenate(parts)
    driving /= np.linalg.norm(driving, axis=0).clip(1e-300)
    return int(np.linalg.matrix_rank(driving, TOLERANCE))


def merge_dependent(data: PointTable) -> PointTable:
    """Keep independent excitations, each averaged with what the others say about it.

    ``data`` must be scaled. Excitations whose gaps differ are left as they are.
    """
    return merge_with_recipe(data)[0]


def merge_with_recipe(data: PointTable) -> tuple[PointTable, Array]:
    """`merge_dependent`, and ``(kept, all)``: each excitation in terms of the kept ones."""
    unchanged = data, np.eye(data.excitations)
    if not same_gaps(data):
        return unchanged
    driving = np.concatenate(
        [_rows(data.source), _rows(data.flux), _centred(data.boundary_potential)]
    )
    field = data.gradient if data.measured == "gradient" else data.potential
    measured = _rows(field) if field.ndim == 3 else _centred(field)
    noise = np.array([local_noise(data.points, field[:, k]) for k in range(data.excitations)])
    if not np.isfinite(noise).all():
        return unchanged

    kept = [0]
    recipe = np.eye(data.excitations)  # column k: excitation k in terms of the kept ones
    for k in range(1, data.excitations):
        weights = np.linalg.lstsq(driving[:, kept], driving[:, k])[0]
        drive_gap = np.linalg.norm(driving[:, k] - driving[:, kept] @ weights)
        data_gap = np.sqrt(np.mean((measured[:, k] - measured[:, kept] @ weights) ** 2))
        expected = np.linalg.norm([noise[k], *(weights * noise[kept])])
        same_drive = drive_gap <= TOLERANCE * np.linalg.norm(driving[:, k])
        if same_drive and data_gap <= 1.3 * expected + TOLERANCE:
            recipe[kept, k] = weights
        else:
            kept.append(k)
    if len(kept) == data.excitations:
        return unchanged
    trust = 1 / np.maximum(noise, TOLERANCE)
    average = trust[:, None] * np.linalg.pinv(recipe[kept] * trust)
    arrays = _per_excitation(data)
    merged = {name: np.einsum("pk...,kr->pr...", a, average) for name, a in arrays.items()}
    return replace(data, **merged), recipe[kept]


def _rows(array: Array) -> Array:
    """``(known values, excitations)``"""
    rows = np.moveaxis(array, 1, -1).reshape(-1, array.shape[1])
    return rows[np.isfinite(rows[:, 0])]


def _centred(potential: Array) -> Array:
    rows = _rows(potential)
    return rows - rows.mean(axis=0) if len(rows) else rows
