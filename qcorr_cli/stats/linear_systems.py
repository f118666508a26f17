"""Solve many small linear systems at once, as Fisher scoring needs one for every table."""

import numpy as np

from qcorr_cli.array_helpers import RealArray

_MIN_PIVOT_SHARE = 1e-11
"""The least pivot, as a share of its diagonal element. A smaller one has only 5 digits left, and
counts as 0."""


def solve_information(matrix: RealArray, vector: RealArray) -> RealArray:
    """Return the x for which matrix · x = vector, for positive semi-definite matrices.

    `matrix` is (n_parameters, n_parameters, n_tables); `vector` and x are (n_parameters, n_tables).
    A parameter that carries no information of its own gets 0, where LAPACK would fail the batch.
    """
    size = len(matrix)
    min_pivots = _MIN_PIVOT_SHARE * np.einsum("iit->it", matrix) + 1e-200
    augmented = np.concatenate([matrix, vector[:, None]], axis=1)
    # Gaussian elimination, which such matrices allow without exchanging rows.
    for i in range(size):
        pivot = augmented[i, i]
        augmented[i, i + 1 :] /= np.where(pivot > min_pivots[i], pivot, np.inf)
        augmented[i + 1 :, i + 1 :] -= augmented[i + 1 :, i, None] * augmented[i, i + 1 :]
    solution = augmented[:, size]
    for i in range(size - 1, 0, -1):
        solution[:i] -= augmented[:i, i] * solution[i]
    return solution
