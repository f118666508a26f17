"""The loops of `counted`, compiled. They see only arrays."""

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.jit import kernel
from qcorr_cli.lags import counted
from qcorr_cli.lags.counted import LENGTH, PHASORS, REACH, SLOPE, X_AT, Y_AT
from qcorr_cli.vectors import LANES, convert, load, splat, store, total

_phase_bin = kernel(counted.phase_bin, inline="always")
# A load from k values before the middle keeps the first k lanes.
_KEEP = np.repeat(np.array([-1, 0], np.int16), LANES)


@kernel
def count_lags(x: IntArray, y: IntArray, places: IntArray, step: int) -> IntArray:
    """A vector holds 32 lags. Samples 32 apart share a vector of y, which saves a slow load."""
    u, short, wide = np.uint64, np.int16, np.int32
    sums = np.empty(len(places) * 4 * LANES, np.int32)
    for s in range(len(places)):
        length = places[s, LENGTH]
        early_cos = late_cos = early_sin = late_sin = splat(0, wide)
        for first in range(0, length, step):
            size, i, j = min(step, length - first), places[s, X_AT] + first, places[s, Y_AT] + first
            early = late = splat(0, short)
            paired = size // (2 * LANES) * (2 * LANES)
            for base in range(0, paired, 2 * LANES):
                for t in range(base, base + LANES):
                    one, other = splat(x[u(i + t)], short), splat(x[u(i + t + LANES)], short)
                    shared = load(y, j + t, short)
                    early += one * load(y, j + t - REACH, short) + other * shared
                    late += one * shared + other * load(y, j + t + LANES, short)
            for t in range(paired, size):
                one = splat(x[u(i + t)], short)
                early += one * load(y, j + t - REACH, short)
                late += one * load(y, j + t, short)
            phase = u(_phase_bin(first, size, length, places[s, SLOPE]))
            cos, sin = splat(PHASORS[phase, 0], wide), splat(PHASORS[phase, 1], wide)
            early_cos += convert(early, wide) * cos
            late_cos += convert(late, wide) * cos
            early_sin += convert(early, wide) * sin
            late_sin += convert(late, wide) * sin
        store(sums, 4 * s * LANES, early_cos)
        store(sums, (4 * s + 1) * LANES, late_cos)
        store(sums, (4 * s + 2) * LANES, early_sin)
        store(sums, (4 * s + 3) * LANES, late_sin)
    return sums.reshape(len(places), 2, 2 * LANES)


@kernel
def sum_moments(x: IntArray, y: IntArray, places: IntArray, step: int) -> IntArray:
    u, short, wide = np.uint64, np.int16, np.int32
    sums, lanes = np.zeros((len(places), 6), np.int64), np.empty(4 * LANES, np.int32)
    for s in range(len(places)):
        length = places[s, LENGTH]
        x_sum = y_sum = x_square = y_square = splat(0, wide)
        for first in range(0, length, step):
            size, i, j = min(step, length - first), places[s, X_AT] + first, places[s, Y_AT] + first
            opposite = splat(0, short)
            for t in range(0, size, LANES):
                keep = load(_KEEP, LANES - min(size - t, LANES), short)
                a, b = load(x, i + t, short) & keep, load(y, j + t, short) & keep
                opposite += (a ^ b) >> splat(15, short)  # −1 where the signs differ
                a_wide, b_wide = convert(a, wide), convert(b, wide)
                x_sum += a_wide
                y_sum += b_wide
                x_square += a_wide * a_wide
                y_square += b_wide * b_wide
            signs = size + 2 * total(opposite)
            phase = u(_phase_bin(first, size, length, places[s, SLOPE]))
            sums[s, 4] += signs * PHASORS[phase, 0]
            sums[s, 5] += signs * PHASORS[phase, 1]
        store(lanes, 0, x_sum)
        store(lanes, LANES, y_sum)
        store(lanes, 2 * LANES, x_square)
        store(lanes, 3 * LANES, y_square)
        for lane in range(len(lanes)):
            sums[s, lane // LANES] += lanes[lane]
    return sums
