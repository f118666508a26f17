"""Find the segments in which both inputs are valid, for the compiled counting kernels to walk.

A segment is a run of samples that is contiguous in the bytes of both x and y, and lies in one bin.
"""

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.correlator.kernels.count_table_plan import BIN, END, FIRST, LAG
from qcorr_cli.recording.packed_samples import BIT, MASK, START, STOP, THREAD

SEGMENT_BIN, LENGTH, X_BIT, Y_BIT, X_MASK, Y_MASK = range(6)
"""The columns of a segment: its bin, its samples, and its first bit and mask in x and in y."""


@kernel
def find_segments(
    x_runs: IntArray, y_runs: IntArray, threads: IntArray, widths: IntArray, intervals: IntArray
) -> tuple[IntArray, IntArray]:
    """Return the segments, (n_segments, 6), and the bounds of each thread pair's among them.

    `threads` is (n, 2), and `widths` begins with the bits per sample of x and of y. A first pass
    counts the segments, and a second fills them in.
    """
    x_threads, y_threads = x_runs[:, THREAD].copy(), y_runs[:, THREAD].copy()
    segments = np.empty((0, 6), np.int64)
    bounds = np.zeros(len(threads) + 1, np.int64)
    for is_counted in (False, True):
        n = 0
        for pair in range(len(threads)):
            i = _first_not_below(x_threads, threads[pair, 0])
            j = y_first = _first_not_below(y_threads, threads[pair, 1])
            x_end = _first_not_below(x_threads, threads[pair, 0] + 1)
            y_end = _first_not_below(y_threads, threads[pair, 1] + 1)
            for s in range(len(intervals)):
                low, end, lag = intervals[s, FIRST], intervals[s, END], intervals[s, LAG]
                while j > y_first and y_runs[j - 1, STOP] - lag > low:  # the lag has fallen
                    j -= 1
                while i < x_end and j < y_end:
                    low = max(x_runs[i, START], y_runs[j, START] - lag, low)
                    high = min(x_runs[i, STOP], y_runs[j, STOP] - lag)
                    if low < min(high, end):
                        if is_counted:
                            x_skipped = low - x_runs[i, START]
                            y_skipped = low + lag - y_runs[j, START]
                            segments[n, SEGMENT_BIN] = intervals[s, BIN]
                            segments[n, LENGTH] = min(high, end) - low
                            segments[n, X_BIT] = x_runs[i, BIT] + x_skipped * widths[0]
                            segments[n, Y_BIT] = y_runs[j, BIT] + y_skipped * widths[1]
                            segments[n, X_MASK] = x_runs[i, MASK]
                            segments[n, Y_MASK] = y_runs[j, MASK]
                        n += 1
                    if max(low, high) >= end:
                        break
                    if x_runs[i, STOP] == high:
                        i += 1
                    else:
                        j += 1
            bounds[pair + 1] = n
        if not is_counted:
            segments = np.empty((n, 6), np.int64)
    return segments, bounds


@kernel
def _first_not_below(ascending: IntArray, value: int) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low


@kernel
def max_segments(bounds: IntArray) -> int:
    """Return the greatest number of segments that any one thread pair has."""
    greatest = 0
    for group in range(len(bounds) - 1):
        greatest = max(greatest, bounds[group + 1] - bounds[group])
    return greatest


@kernel
def add_to_same_tables(segments: IntArray, s: int, t: int) -> bool:
    """Return True if segments s and t have the same bin and the same masks."""
    same_bin = segments[s, SEGMENT_BIN] == segments[t, SEGMENT_BIN]
    return (
        same_bin
        and segments[s, X_MASK] == segments[t, X_MASK]
        and segments[s, Y_MASK] == segments[t, Y_MASK]
    )
