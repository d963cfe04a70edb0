"""Minimising the P1 loss by conjugate gradients, within the eigenvalue bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ...problems.geometry.interpolation import interpolate
from ...problems.observations import Observations
from ...problems.tensors import (
    Array,
    TensorField,
    clip_eigenvalues,
    entry_index,
    free_entries,
    pack,
    unpack,
)
from ..interface import Context, Reconstruction
from ..preprocess.pipeline import prepare
from .coefficients import Coefficients, Weights
from .mesh import Mesh
from .options import FemOptions
from .system import Backend, joined

DEFAULT_CELLS = {2: 50, 3: 16}
REPORT_EVERY = 50
BOUND_ROUNDS = 20


def solve(
    raw: Observations, options: FemOptions, backend: Backend, context: Context
) -> Reconstruction:
    prepared = prepare(raw, options)
    data = prepared.data
    mesh = Mesh(data.domain, options.cells or DEFAULT_CELLS[data.dim])
    given = [Coefficients.of(data, k, mesh) for k in range(data.excitations)]
    weights = Weights(options.gamma_sigma, options.gamma_b, options.gamma_a, options.gamma_h1)
    loss = joined(mesh, backend.assemble(mesh, given, weights))
    bounds = prepared.bounds(options)
    counts = np.bincount(entry_index(data.dim).ravel())
    tensor_size = len(mesh.nodes) * len(counts)

    def admissible(entries: Array) -> Array:
        """Bounds that hold at the nodes hold everywhere, since the admissible set is convex."""
        return pack(
            clip_eigenvalues(unpack(entries[:tensor_size].reshape(-1, len(counts))), *bounds)
        )

    def field(unknowns: Array) -> TensorField:
        return prepared.units.restore(lambda at: unpack(mesh.evaluate(admissible(unknowns), at)))

    taken = 0

    def observe(read: Callable[[], Array]) -> None:
        nonlocal taken
        taken += 1
        if taken % REPORT_EVERY == 1:
            unknowns = read()
            context.report(taken, loss(unknowns), field(unknowns))

    spread = _structured(data, len(mesh.nodes), len(loss.load))

    def iterate(matrix: Any, load: Array, start: Array, steps: int) -> tuple[Array, bool]:
        settings = (steps, options.tolerance, options.jacobi)
        if spread is None:
            return backend.conjugate_gradients(matrix, load, start, *settings, observe)
        system = sparse.csr_array(spread.T @ matrix @ spread).sorted_indices(), spread.T @ load
        free, converged = backend.conjugate_gradients(
            *system,
            spread.T @ start / spread.sum(axis=0),
            *settings,
            lambda read: observe(lambda: spread @ read()),
        )
        return spread @ free, converged

    start = _start(data, mesh, given, prepared.conductivity)
    unknowns, converged = iterate(loss.matrix, loss.load, start, options.steps)
    reason = "converged" if converged else f"took its {options.steps} steps"
    if not np.array_equal(admissible(unknowns).ravel(), unknowns[:tensor_size]):
        # The method of multipliers: pull the tensor to an admissible one, then move that one.
        pull = np.zeros(len(unknowns))
        pull[:tensor_size] = np.tile(counts, len(mesh.nodes))
        pull *= 0.1 * data.excitations * data.domain.volume / len(mesh.nodes)
        matrix = sparse.csr_array(loss.matrix + sparse.diags_array(pull))
        multiplier, target = np.zeros_like(unknowns), unknowns.copy()
        for _ in range(BOUND_ROUNDS):
            target[:tensor_size] = admissible(unknowns + multiplier).ravel()
            multiplier[:tensor_size] += (unknowns - target)[:tensor_size]
            load = loss.load + pull * (target - multiplier)
            unknowns, _ = iterate(matrix, load, unknowns, max(options.steps // BOUND_ROUNDS, 1))
        reason += f", then {BOUND_ROUNDS} rounds on the eigenvalue bounds"
    details = {**prepared.details, "assembler": backend.NAME, "cells": mesh.cells}
    return Reconstruction(field(unknowns), reason, details=details)


def _structured(data: Observations, nodes: int, size: int) -> Any:
    """The sparse map from the unknowns that the tensor's structure leaves free to all of them."""
    if data.structure == "full":
        return None
    tensors = sparse.kron(
        sparse.eye_array(nodes), sparse.csr_array(free := free_entries(data.dim, data.structure))
    )
    return sparse.csr_array(
        sparse.block_diag([tensors, sparse.eye_array(size - nodes * len(free))])
    )


def _start(data: Observations, mesh: Mesh, given: list[Coefficients], conductivity: float) -> Array:
    if data.start_tensor is not None and data.start_flux is not None:
        tensors = interpolate(data.points, pack(data.start_tensor), mesh.nodes)
        fluxes = interpolate(data.points, data.start_flux, mesh.nodes).swapaxes(0, 1)
    else:
        tensors = np.tile(pack(conductivity * np.eye(data.dim)), (len(mesh.nodes), 1))
        fluxes = conductivity * np.stack([coefficients.gradient for coefficients in given])
    return np.concatenate([tensors.ravel(), fluxes.ravel()])
