"""Sum the products of samples' signs at a few lags, in plain numpy.

These functions serve small jobs, and define what the kernels in `sign_products.py` must give. The
signs are plane 0 of some `BitPlanes`, (n_rows, n_bytes).
"""

from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray

PHASE_BITS = 6
PHASOR_SCALE = 64
"""The length of an integer phasor. A sum of 64 steps of 8 products then fits in 16 bits."""
_ANGLES = 2 * np.pi * np.arange(1 << PHASE_BITS) / (1 << PHASE_BITS)
PHASORS = np.rint(PHASOR_SCALE * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)])).astype(np.int16)
X_AT, Y_AT, LENGTH, PHASE, SLOPE = range(5)
"""The columns of an interval: its first bit in x and in y, its samples, the fringe phase in the
middle of its first eight samples, and the phase's change per sample. Both are in turns × 2³²."""


def sum_sign_products(
    x: ByteArray, y: ByteArray, rows: IntArray, intervals: IntArray, lags: IntArray
) -> IntArray:
    """Return Σ sign x[t] × sign y[t + lag], shaped (n_intervals, n_row_pairs, n_lags).

    `rows` is (n_row_pairs, 2), and names a row of x and a row of y.
    """
    sums = np.empty((len(intervals), len(rows), len(lags)), np.int32)
    for index, (x_at, y_at, length, *_) in enumerate(intervals.tolist()):
        differ = _differences(x, y, rows, x_at, y_at + lags, length)
        sums[index] = length - 2 * differ.sum(axis=-1, dtype=int)
    return sums


def sum_rotated_sign_products(
    x: ByteArray, y: ByteArray, rows: IntArray, intervals: IntArray, lags: IntArray
) -> IntArray:
    """Return the same sums with each eight products weighted by the fringe's integer phasor.

    The result is (n_intervals, n_row_pairs, n_lags, 2), for the cosine and the sine.
    """
    sums = np.empty((len(intervals), len(rows), len(lags), 2), np.int32)
    for index, (x_at, y_at, length, phase, slope) in enumerate(intervals.tolist()):
        firsts = np.arange(0, length, 8)
        phasors = PHASORS[:, (phase + slope * firsts) >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1]
        differ = _differences(x, y, rows, x_at, y_at + lags, length)
        sums[index] = (np.minimum(length - firsts, 8) - 2.0 * differ) @ phasors.T
    return sums


def _differences(
    x: ByteArray, y: ByteArray, rows: IntArray, x_at: int, y_ats: IntArray, length: int
) -> IntArray:
    """Return how many of each eight signs differ, shaped (n_row_pairs, n_lags, n_bytes)."""
    n_bytes = -(-length // 8)

    def from_bit(signs: ByteArray, chosen: IntArray, bit: int) -> Any:
        near = signs[chosen, bit // 8 : bit // 8 + n_bytes + 1]
        return near[:, :-1] >> bit % 8 | near[:, 1:] << 1 << 7 - bit % 8

    differ = np.stack([from_bit(y, rows[:, 1], at) for at in y_ats.tolist()], axis=1)
    differ ^= from_bit(x, rows[:, 0], x_at)[:, None]
    differ[..., -1] &= 255 >> -length % 8
    return np.asarray(np.bitwise_count(differ))
