"""Where two blocks are both valid: the stretches that the counting kernels walk."""

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.jit import kernel
from qcorr_cli.recording.blocks import BIT, MASK, START, STOP, THREAD

ROW, LENGTH, X_BIT, Y_BIT, X_MASK, Y_MASK = range(6)
"""The columns of a segment: samples that are valid in both inputs and lie in one row."""


@kernel
def find_segments(
    x_runs: Array, y_runs: Array, threads: Array, widths: Array, times: Array
) -> tuple[Array, Array]:
    """The segments of each of (n, 2) thread pairs, and where each pair's begin."""
    start, stop, lag, row_start, row_length = times[0], times[1], times[2], times[3], times[4]
    x_threads, y_threads = x_runs[:, THREAD].copy(), y_runs[:, THREAD].copy()
    limits = np.empty((len(threads), 4), np.int64)
    most = 0
    for pair in range(len(threads)):
        for end in range(2):
            limits[pair, end] = _first_not_below(x_threads, threads[pair, 0] + end)
            limits[pair, 2 + end] = _first_not_below(y_threads, threads[pair, 1] + end)
        most += limits[pair, 1] - limits[pair, 0] + limits[pair, 3] - limits[pair, 2]
        most += (stop - start) // row_length + 2
    segments = np.empty((most, 6), np.int64)
    bounds = np.zeros(len(threads) + 1, np.int64)
    n = 0
    for pair in range(len(threads)):
        i, j = limits[pair, 0], limits[pair, 2]
        while i < limits[pair, 1] and j < limits[pair, 3]:
            low = max(x_runs[i, START], y_runs[j, START] - lag, start)
            high = min(x_runs[i, STOP], y_runs[j, STOP] - lag, stop)
            while low < high:
                row = (low - row_start) // row_length
                end = min(high, row_start + (row + 1) * row_length)
                segments[n, ROW], segments[n, LENGTH] = row, end - low
                segments[n, X_BIT] = x_runs[i, BIT] + (low - x_runs[i, START]) * widths[0]
                segments[n, Y_BIT] = y_runs[j, BIT] + (low + lag - y_runs[j, START]) * widths[1]
                segments[n, X_MASK], segments[n, Y_MASK] = x_runs[i, MASK], y_runs[j, MASK]
                n, low = n + 1, end
            if x_runs[i, STOP] < y_runs[j, STOP] - lag:
                i += 1
            else:
                j += 1
        bounds[pair + 1] = n
    return segments, bounds


@kernel
def _first_not_below(ascending: Array, value: int) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low


@kernel
def most_segments(bounds: Array) -> int:
    most = 0
    for group in range(len(bounds) - 1):
        most = max(most, bounds[group + 1] - bounds[group])
    return most


@kernel
def alike(segments: Array, s: int, t: int) -> bool:
    """Whether two segments add to the same tables."""
    same_row = segments[s, ROW] == segments[t, ROW]
    return (
        same_row
        and segments[s, X_MASK] == segments[t, X_MASK]
        and segments[s, Y_MASK] == segments[t, Y_MASK]
    )
