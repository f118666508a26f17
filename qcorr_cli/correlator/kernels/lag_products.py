"""Sum the lag products of packed samples, with compiled vector kernels.

These are the lag correlator's inner loops. `lag_products_reference.py` holds the numpy
implementations of `count_lags` and `sum_moments`.
"""

from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.compilation.simd import LANES, convert, load, look_up, splat, store, sum_lanes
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
from qcorr_cli.correlator.kernels.sample_decoding import KernelStream, decode

_step_phasor_number = kernel(lag_products_reference.step_phasor_number, inline="always")
PartOfSlice = tuple[int, int, int, int, int]
"""Some samples' offset in their slice and their number; the slice's length and slope; the step."""
_DECODED_SAMPLES = 8192
_PASS_SAMPLES = 1024
"""The samples in one pass: whole steps, so few that a lane's signs times a phasor fit 16 bits."""
_GROUP_SAMPLES, _BIAS = 16, 9
"""The samples whose entries in _PAIR_SUMS add up within a byte, and what keeps those positive."""
_PAIRS = np.array([(2 * (number & 3) - 3, 2 * (number >> 2) - 3) for number in range(16)])
_PAIR_SUMS = (np.vstack([_PAIRS, [0, 0]]) @ _PAIRS.T // 2 + _BIAS).astype(np.uint8).ravel()
"""Half the sum of two products, by x's pair of weights and y's. Row 16 is for no samples of x."""
# A load from k values before the middle keeps the first k lanes.
_KEEP = np.repeat(np.array([-1, 0], np.int16), LANES)


@kernel
def correlate_packed(
    x: KernelStream, y: KernelStream, places: IntArray, step: int
) -> tuple[IntArray, IntArray]:
    """Return `sum_moments` and `count_lags` of packed streams, each (n_slices, n_tables, …).

    Every weight is ±1 or ±3, and a slice's own samples are all valid. They are decoded a few
    thousand at a time, and so never leave the cache.
    """
    n_parts, capacity = len(x[2]), _DECODED_SAMPLES + 2 * N_LAGS + SPARE_VALUES
    a, b = np.empty((n_parts, capacity), np.int16), np.empty((n_parts, capacity), np.int16)
    moments = np.zeros((len(places), n_parts**2, 6), np.int64)
    lags = np.zeros((len(places), n_parts**2, 4 * LANES), np.int32)
    x_pairs, y_pairs = np.empty(capacity, np.uint8), np.empty(capacity + 2 * LANES, np.uint8)
    for s in range(len(places)):
        length, slope = places[s, LENGTH], places[s, SLOPE]
        for start in range(0, length, _DECODED_SAMPLES):
            i, j, n = (
                places[s, X_AT] + start,
                places[s, Y_AT] + start,
                min(_DECODED_SAMPLES, length - start),
            )
            decode(x, i, i + n, a)
            decode(y, j - N_LAGS, j + n + N_LAGS, b)
            for table in range(n_parts**2):
                x_part, y_part, part = (
                    a[PARTS[table][0]],
                    b[PARTS[table][1]],
                    (start, n, length, slope, step),
                )
                add_moments(x_part, y_part[N_LAGS:], part, np.bool_(True), moments[s, table])
                _add_pairs(x_part, y_part, part, x_pairs, y_pairs, lags[s, table])
                _add_single_products(x_part, y_part, part, lags[s, table])
    by_lag = lags.reshape(len(places), n_parts**2, 2, 2, LANES).transpose(0, 1, 2, 4, 3).copy()
    return moments, by_lag.reshape(len(places), n_parts**2, 2, 2 * LANES)[..., :-1]


@kernel
def _add_pairs(
    x: IntArray,
    y: IntArray,
    part: PartOfSlice,
    x_pairs: ByteArray,
    y_pairs: ByteArray,
    sums: IntArray,
) -> None:
    """Add Σ_u x[u] y[u + k] (cos, sin)(φ_u) to `sums`, (cos and sin, even and odd k, LANES).

    Two samples are taken at a time. Those of x choose a row of _PAIR_SUMS, and a vector holds those
    of y at all the lags, so that one look-up makes 128 products. A last odd sample is left out, and
    an invalid y counts as −1. `x_pairs` and `y_pairs` are scratch space.
    """
    u, word, wide = np.uint64, np.uint16, np.int32
    start, n, length, slope, step = part
    three, one, eight = splat(3, word), splat(1, word), splat(8, word)
    for t in range(0, n + 2 * LANES, LANES):
        low, high = load(y, t, word) + three >> one, load(y, t + 1, word) + three >> one
        store(y_pairs, t, convert(low | high << splat(2, word), np.uint8))
    for t in range(0, n, 2 * LANES):
        # Each 32-bit lane has two weights, whose signs and sizes are bits 2 and 1 once 3 is added.
        both = load(x, t, np.uint32) | splat(0x00010001, np.uint32)
        both = (both & splat(0x00070007, np.uint32)) + splat(0x00030003, np.uint32)
        number = both >> splat(1, np.uint32) & splat(3, np.uint32)
        number = number | both >> splat(15, np.uint32) & splat(12, np.uint32)
        store(x_pairs, t >> 1, convert(number, np.uint8))
    store(x_pairs, n >> 1, splat(16, np.uint8))
    for first in range(0, n, step):
        size = min(step, n - first)
        both_lags = odd_lags = splat(0, word)
        for group in range(first, first + size, _GROUP_SAMPLES):
            summed = splat(0, word)
            for t in range(_GROUP_SAMPLES // 2):
                row = 16 * np.int64(x_pairs[u((group >> 1) + t)])
                summed += look_up(_PAIR_SUMS, row, load(y_pairs, group + 2 * t, word))
            both_lags, odd_lags = both_lags + summed, odd_lags + (summed >> eight)
        bias = splat(-(-size // _GROUP_SAMPLES) * _GROUP_SAMPLES // 2 * _BIAS, word)
        even = convert(convert(both_lags - (odd_lags << eight) - bias, np.int16), wide)
        odd = convert(convert(odd_lags - bias, np.int16), wide)
        phase = u(_step_phasor_number(start + first, size, length, slope))
        for half in range(2):
            twice, place = splat(2 * PHASORS[phase, half], wide), 2 * half * LANES
            store(sums, place, load(sums, place, wide) + even * twice)
            store(sums, place + LANES, load(sums, place + LANES, wide) + odd * twice)


@kernel
def _add_single_products(x: IntArray, y: IntArray, part: PartOfSlice, sums: IntArray) -> None:
    """Add what `_add_pairs` got wrong: the products of a last odd sample, and of invalid ones of y.

    Both lie within the lags of a slice's ends, since the samples between are all valid.
    """
    start, n, length, slope, step = part
    reach = 2 * N_LAGS
    has_gap = False
    for t in range(N_LAGS):
        has_gap |= y[t] == 0 or y[n + reach - 1 - t] == 0
    t = 0 if has_gap else n - n % 2
    while t < n:
        first = t // step * step
        phase = np.uint64(_step_phasor_number(start + first, min(step, n - first), length, slope))
        for lag in range(reach + 1):
            product = x[t] * (y[t + lag] if t >= n - n % 2 else np.int16(y[t + lag] == 0))
            for half in range(2):
                sums[(2 * half + lag % 2) * LANES + lag // 2] += product * PHASORS[phase, half]
        t = t + 1 if t < N_LAGS else max(t + 1, n - N_LAGS)


@kernel
def add_moments(
    x: IntArray, y: IntArray, part: PartOfSlice, is_small: bool, sums: IntArray
) -> None:
    """Add Σx, Σy, Σx², Σy², and Σ sign(x) sign(y) (cos, sin)(φ) to the six `sums`.

    `is_small` says that no value exceeds 3. Each kind of sum has a loop of its own, since together
    they would not fit into the registers.
    """
    short, (start, n_samples, length, slope, step) = np.int16, part
    _add_powers(x, n_samples, is_small, sums, 0)
    _add_powers(y, n_samples, is_small, sums, 1)
    for at in range(0, n_samples, _PASS_SAMPLES):
        end = min(at + _PASS_SAMPLES, n_samples)
        by_cos = by_sin = splat(0, short)
        for first in range(at, end, step):
            size, opposite = min(step, end - first), splat(0, short)
            whole, rest = first + size // LANES * LANES, load(_KEEP, LANES - size % LANES, short)
            for t in range(first, whole, LANES):
                opposite += _opposite_signs(x, y, t)
            opposite += _opposite_signs(x, y, whole) & rest
            products = splat(size // LANES, short) - rest + opposite + opposite
            phase = np.uint64(_step_phasor_number(start + first, size, length, slope))
            by_cos += products * splat(PHASORS[phase, 0], short)
            by_sin += products * splat(PHASORS[phase, 1], short)
        sums[4] += sum_lanes(convert(by_cos, np.int32))
        sums[5] += sum_lanes(convert(by_sin, np.int32))


@kernel(inline="always")
def _opposite_signs(x: IntArray, y: IntArray, at: int) -> Any:
    """Return a vector that is −1 where the signs of x and y differ, and 0 elsewhere."""
    return (load(x, at, np.int16) ^ load(y, at, np.int16)) >> splat(15, np.int16)


@kernel
def _add_powers(values: IntArray, n: int, is_small: bool, sums: IntArray, side: int) -> None:
    """Add the sum of n values to `sums[side]`, and that of their squares to `sums[2 + side]`."""
    short, wide, whole = np.int16, np.int32, n // LANES * LANES
    total = convert(load(values, whole, short) & load(_KEEP, LANES - n % LANES, short), wide)
    squares = total * total
    if is_small:  # the squares of a whole slice then fit into 16-bit lanes
        small_total = small_squares = splat(0, short)
        for t in range(0, whole, LANES):
            own = load(values, t, short)
            small_total, small_squares = small_total + own, small_squares + own * own
        total, squares = total + convert(small_total, wide), squares + convert(small_squares, wide)
    else:
        for t in range(0, whole, LANES):
            widened = convert(load(values, t, short), wide)
            total, squares = total + widened, squares + widened * widened
    sums[side] += sum_lanes(total)
    sums[2 + side] += sum_lanes(convert(squares, np.int64))
