"""Many small linear systems at once."""

import numpy as np

from qcorr_cli.arrays import RealArray

_DEPENDENT = 1e-11
"""A pivot below this share of its diagonal element has only 5 digits left, and counts as 0."""


def solve_information(matrix: RealArray, vector: RealArray) -> RealArray:
    """Solve (n, n, n_tables) · x = (n, n_tables) for semi-definite matrices.

    A parameter that carries no information of its own gets 0, where LAPACK would fail the batch.
    """
    size = len(matrix)
    floor = _DEPENDENT * np.einsum("iit->it", matrix) + 1e-200
    rows = np.concatenate([matrix, vector[:, None]], axis=1)
    # Gaussian elimination, which such matrices allow without exchanging rows.
    for i in range(size):
        pivot = rows[i, i]
        rows[i, i + 1 :] /= np.where(pivot > floor[i], pivot, np.inf)
        rows[i + 1 :, i + 1 :] -= rows[i + 1 :, i, None] * rows[i, i + 1 :]
    solution = rows[:, size]
    for i in range(size - 1, 0, -1):
        solution[:i] -= rows[:i, i] * solution[i]
    return solution
