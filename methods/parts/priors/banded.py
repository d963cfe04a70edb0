"""A Cholesky factor in dense blocks, which is the fastest way to solve for thousands of columns."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ....problems.tensors import Array


def half_solve(matrix: Any, columns: Array) -> Array:
    """``L^-1 P columns``, where ``P matrix P' = L L'``. Its Gram matrix is under ``matrix^-1``.

    ``P`` gathers the entries near the diagonal. Cut at the band's edge, the matrix is then block
    tridiagonal, and every operation is a product of dense matrices.
    """
    order = reverse_cuthill_mckee(sparse.csr_array(matrix), symmetric_mode=True)
    banded = sparse.csr_array(matrix[order][:, order])
    reach = np.maximum.accumulate(np.maximum.reduceat(banded.indices, banded.indptr[:-1])) + 1
    solved = np.ascontiguousarray(columns[order])
    before = slice(0, 0)
    inverse = np.empty((0, 0))
    while before.stop < len(order):
        block = slice(before.stop, max(int(reach[max(before.stop - 1, 0)]), before.stop + 1))
        rows = banded[block]
        coupling = rows[:, before] @ inverse.T
        factor, failed = lapack.dpotrf(rows[:, block].toarray() - coupling @ coupling.T, lower=1)
        if failed:
            raise FloatingPointError("the prior's precision is not positive definite")
        inverse = lapack.dtrtri(factor, lower=1)[0]
        rest = solved[block] - coupling @ solved[before]
        solved[block] = blas.dtrmm(1.0, inverse, rest.T, side=1, lower=1, trans_a=1).T
        before = block
    return solved
