"""Sum the lag products of packed samples, with compiled vector kernels.

These are the lag correlator's inner loops. `lag_products_reference.py` holds the numpy
implementations of `count_lags` and `sum_moments`.
"""

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.compilation.simd import (
    LANES,
    convert,
    load,
    shift_lanes,
    splat,
    splat_pair,
    store,
    sum_lanes,
)
from qcorr_cli.correlator.kernels import lag_products_reference
from qcorr_cli.correlator.kernels.count_table_plan import PARTS
from qcorr_cli.correlator.kernels.lag_products_reference import (
    LENGTH,
    N_LAGS,
    PHASORS,
    SLOPE,
    SPARE_VALUES,
    X_AT,
    Y_AT,
)
from qcorr_cli.correlator.kernels.sample_decoding import decode

KernelStream = tuple[ByteArray, IntArray, int, int, IntArray]
"""A stream in the form that `DecodedStream.kernel_stream` gives."""
_step_phasor_number = kernel(lag_products_reference.step_phasor_number, inline="always")
_PASS_SAMPLES = 1024
"""The samples in one pass: whole steps, so few that a lane's signs times a phasor fit 16 bits."""
_GROUP_SAMPLES = 16
"""The samples in a group. The sum of the even ones' products, or the odd ones', fits in a byte."""
# A load from k values before the middle keeps the first k lanes.
_KEEP = np.repeat(np.array([-1, 0], np.int16), LANES)


@kernel
def correlate_packed(
    x: KernelStream, y: KernelStream, places: IntArray, step: int
) -> tuple[IntArray, IntArray]:
    """Return `sum_moments` and `count_lags` of packed streams, each (n_slices, n_tables, …).

    Each slice is decoded by itself, and so never leaves the cache.
    """
    n_parts = len(x[4])
    capacity = places[:, LENGTH].max() + 2 * N_LAGS + SPARE_VALUES
    a, b = np.empty((n_parts, capacity), np.int16), np.empty((n_parts, capacity), np.int16)
    moments = np.empty((len(places), n_parts**2, 6), np.int64)
    lags = np.empty((len(places), n_parts**2, 2, 2 * N_LAGS + 1), np.int32)
    place = np.zeros((1, 4), np.int64)
    for s in range(len(places)):
        i, j, length = places[s, X_AT], places[s, Y_AT], places[s, LENGTH]
        decode(x[0], x[1], x[2], x[3], x[4], i, i + length, a)
        decode(y[0], y[1], y[2], y[3], y[4], j - N_LAGS, j + length + N_LAGS, b)
        place[0, Y_AT], place[0, LENGTH], place[0, SLOPE] = N_LAGS, length, places[s, SLOPE]
        for table in range(n_parts**2):
            x_part, y_part = a[PARTS[table][0]], b[PARTS[table][1]]
            slice_moments = sum_moments(x_part, y_part, place, step, np.bool_(True))
            slice_lags = count_lags(x_part, y_part, place, step)
            for index in range(6):
                moments[s, table, index] = slice_moments[0, index]
            for half in range(2):
                for lag in range(2 * N_LAGS + 1):
                    lags[s, table, half, lag] = slice_lags[0, half, lag]
    return moments, lags


@kernel
def count_lags(x: IntArray, y: IntArray, places: IntArray, step: int) -> IntArray:
    """Return Σ_u x[u] y[u + k] (cos, sin)(φ_u), as (n_slices, 2, 2 N_LAGS + 1).

    A vector holds all the lags, two to a lane: an early one in its low byte, and a late one above.
    One multiplication by x then makes both products. An odd sample uses the vector of y that the
    even one before it loaded, so its lags are one lower, and are slid into place after each step.
    """
    u, short, wide = np.uint64, np.int16, np.int32
    sums = np.empty(len(places) * 4 * LANES, np.int32)
    # Twice in a 32-bit word, a value fills a vector straight from memory.
    x_twice = np.empty(_PASS_SAMPLES + LANES, wide)
    y_both = np.empty(_PASS_SAMPLES + 2 * LANES, short)
    eight, half_byte, zero = splat(8, short), splat(128, short), splat(0, short)
    for s in range(len(places)):
        length, slope = places[s, LENGTH], places[s, SLOPE]
        early_cos = late_cos = early_sin = late_sin = splat(0, wide)
        for pass_start in range(0, length, _PASS_SAMPLES):
            n = min(_PASS_SAMPLES, length - pass_start)
            i = places[s, X_AT] + pass_start
            j = places[s, Y_AT] + pass_start
            for t in range(0, n, LANES):
                keep = load(_KEEP, LANES - min(n - t, LANES), short)
                x_values = convert(convert(load(x, i + t, short) & keep, np.uint16), wide)
                store(x_twice, t, x_values + (x_values << splat(16, wide)))
            for t in range(0, n + LANES, LANES):
                store(
                    y_both, t, load(y, j + t - N_LAGS, short) + (load(y, j + t + 1, short) << eight)
                )
            for first in range(0, n, step):
                size = min(step, n - first)
                evens = odds = even_late = odd_late = zero
                for group in range(first, first + size, _GROUP_SAMPLES):
                    even = odd = zero
                    for t in range(0, _GROUP_SAMPLES, 2):
                        both = load(y_both, group + t, short)
                        even += splat_pair(x_twice[u(group + t)]) * both
                        odd += splat_pair(x_twice[u(group + t + 1)]) * both
                    evens, even_late = evens + even, even_late + (even + half_byte >> eight)
                    odds, odd_late = odds + odd, odd_late + (odd + half_byte >> eight)
                early = (
                    evens - (even_late << eight) + shift_lanes(odds - (odd_late << eight), odd_late)
                )
                late = even_late + shift_lanes(odd_late, zero)
                phase = u(_step_phasor_number(pass_start + first, size, length, slope))
                cos, sin = splat(PHASORS[phase, 0], wide), splat(PHASORS[phase, 1], wide)
                early_cos += convert(early, wide) * cos
                late_cos += convert(late, wide) * cos
                early_sin += convert(early, wide) * sin
                late_sin += convert(late, wide) * sin
        store(sums, 4 * s * LANES, early_cos)
        store(sums, (4 * s + 1) * LANES, late_cos)
        store(sums, (4 * s + 2) * LANES, early_sin)
        store(sums, (4 * s + 3) * LANES, late_sin)
    return sums.reshape(len(places), 2, 2 * LANES)[:, :, :-1]


@kernel
def sum_moments(x: IntArray, y: IntArray, places: IntArray, step: int, is_small: bool) -> IntArray:
    """Return Σx, Σy, Σx², Σy², and Σ sign(x) sign(y) (cos, sin)(φ), as (n_slices, 6).

    If `is_small`, no value exceeds 3, and each pass is summed in 16 bits. Other values are widened
    at once.
    """
    u, short, wide = np.uint64, np.int16, np.int32
    sums, lanes = np.zeros((len(places), 6), np.int64), np.empty(6 * LANES, np.int32)
    for s in range(len(places)):
        length, slope = places[s, LENGTH], places[s, SLOPE]
        x_sum = y_sum = x_square = y_square = signs_cos = signs_sin = splat(0, wide)
        for pass_start in range(0, length, _PASS_SAMPLES):
            n = min(_PASS_SAMPLES, length - pass_start)
            i = places[s, X_AT] + pass_start
            j = places[s, Y_AT] + pass_start
            a_sum = b_sum = a_square = b_square = by_cos = by_sin = splat(0, short)
            for first in range(0, n, step):
                size, signs = min(step, n - first), splat(0, short)
                for t in range(first, first + size, LANES):
                    keep = load(_KEEP, LANES - min(n - t, LANES), short)
                    a, b = load(x, i + t, short) & keep, load(y, j + t, short) & keep
                    opposite = (a ^ b) >> splat(15, short)  # −1 where the signs differ
                    signs += opposite + opposite - keep
                    if is_small:
                        a_sum, a_square = a_sum + a, a_square + a * a
                        b_sum, b_square = b_sum + b, b_square + b * b
                    else:
                        a_wide, b_wide = convert(a, wide), convert(b, wide)
                        x_sum, x_square = x_sum + a_wide, x_square + a_wide * a_wide
                        y_sum, y_square = y_sum + b_wide, y_square + b_wide * b_wide
                phase = u(_step_phasor_number(pass_start + first, size, length, slope))
                by_cos += signs * splat(PHASORS[phase, 0], short)
                by_sin += signs * splat(PHASORS[phase, 1], short)
            x_sum, x_square = x_sum + convert(a_sum, wide), x_square + convert(a_square, wide)
            y_sum, y_square = y_sum + convert(b_sum, wide), y_square + convert(b_square, wide)
            signs_cos += convert(by_cos, wide)
            signs_sin += convert(by_sin, wide)
        store(lanes, 0, x_sum)
        store(lanes, LANES, y_sum)
        store(lanes, 2 * LANES, x_square)
        store(lanes, 3 * LANES, y_square)
        store(lanes, 4 * LANES, signs_cos)
        store(lanes, 5 * LANES, signs_sin)
        for kind in range(6):
            sums[s, kind] = sum_lanes(convert(load(lanes, kind * LANES, wide), np.int64))
    return sums
