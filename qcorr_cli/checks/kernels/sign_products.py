"""Sum the products of samples' signs at a few lags, in compiled loops.

`sign_products_reference.py` describes the arrays, and holds the numpy functions that these equal.
"""

from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.checks.kernels.sign_products_reference import (
    LENGTH,
    PHASE,
    PHASE_BITS,
    PHASORS,
    SLOPE,
    X_AT,
    Y_AT,
)
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.compilation.simd import (
    LANES,
    convert,
    count_bits,
    load,
    splat,
    store,
    sum_bytes,
    sum_lanes,
)
from qcorr_cli.recording.bit_plane_kernels import (
    MAX_SUMMED_VECTORS,
    VECTOR_BITS,
    first_bits,
    vector_at,
)

_VECTOR_BYTES = VECTOR_BITS // 8
_PHASE_MASK = (1 << PHASE_BITS) - 1
_PASS_BITS = 16 * VECTOR_BITS
"""The signs that are weighted in one pass. A lane's 32 counts times a phasor fit in 16 bits."""


@kernel
def sum_sign_products(
    x: ByteArray, y: ByteArray, rows: IntArray, intervals: IntArray, lags: IntArray
) -> IntArray:
    """Count the signs that differ, a vector at a time.

    x is shifted to meet the bytes of y, which is needed only once for lags that are 8 apart.
    """
    word, x_bits, y_bits = np.uint16, x.reshape(-1), y.reshape(-1)
    sums = np.empty((len(intervals), len(rows), len(lags)), np.int32)
    shifted = np.empty((MAX_SUMMED_VECTORS + 1) * _VECTOR_BYTES, np.uint8)
    order, per_pass = np.argsort(lags & 7), (MAX_SUMMED_VECTORS - 1) * VECTOR_BITS
    for pair in range(len(rows)):
        x_row, y_row = 8 * rows[pair, 0] * x.shape[1], 8 * rows[pair, 1] * y.shape[1]
        for s in range(len(intervals)):
            length = intervals[s, LENGTH]
            for index in range(len(lags)):
                sums[s, pair, index] = length
            for start in range(0, length, per_pass):
                i, n = x_row + intervals[s, X_AT] + start, min(per_pass, length - start)
                lead_in_use = -1
                for index in order:
                    j = y_row + intervals[s, Y_AT] + start + lags[index]
                    # The first few signs lead up to a whole byte of y.
                    lead = min(-j & 7, n)
                    n_bytes, n_left = (
                        (n - lead) // VECTOR_BITS * _VECTOR_BYTES,
                        (n - lead) % VECTOR_BITS,
                    )
                    if lead != lead_in_use:
                        for at in range(0, n_bytes + 1, _VECTOR_BYTES):
                            store(shifted, at, vector_at(x_bits, i + lead + 8 * at))
                        lead_in_use = lead
                    counts = count_bits(
                        (vector_at(x_bits, i) ^ vector_at(y_bits, j)) & first_bits(lead)
                    )
                    first = j + lead >> 3
                    for at in range(0, n_bytes, _VECTOR_BYTES):
                        counts += count_bits(
                            load(shifted, at, word) ^ load(y_bits, first + at, word)
                        )
                    last = load(shifted, n_bytes, word) ^ load(y_bits, first + n_bytes, word)
                    counts += count_bits(last & first_bits(n_left))
                    sums[s, pair, index] -= 2 * sum_bytes(counts)
    return sums


@kernel
def sum_rotated_sign_products(
    x: ByteArray, y: ByteArray, rows: IntArray, intervals: IntArray, lags: IntArray
) -> IntArray:
    """Count the signs that differ in each byte, and weight the counts by the bytes' phasors."""
    u, short, x_bits, y_bits = np.uint64, np.int16, x.reshape(-1), y.reshape(-1)
    sums = np.zeros((len(intervals), len(rows), len(lags), 2), np.int32)
    phasors, own = np.empty(_PASS_BITS // 4, short), np.empty(_PASS_BITS // 8, np.uint8)
    for s in range(len(intervals)):
        length, slope = intervals[s, LENGTH], intervals[s, SLOPE]
        for start in range(0, length, _PASS_BITS):
            n, phase = min(length - start, _PASS_BITS), intervals[s, PHASE] + slope * start
            all_cos = all_sin = splat(0, short)
            for t in range(0, n, VECTOR_BITS):
                # A vector's even bytes have their phasors in one row, and the odd in the next.
                for odd in range(2):
                    place, first = u((t >> 2) + odd * LANES), phase + slope * (t + 8 * odd)
                    for lane in range(LANES):
                        number = u(first + 16 * slope * lane >> 32 - PHASE_BITS & _PHASE_MASK)
                        phasors[place + u(lane)] = PHASORS[0, number]
                        phasors[place + u(2 * LANES + lane)] = PHASORS[1, number]
                cos, sin = _weighted(first_bits(min(n - t, VECTOR_BITS)), phasors, t >> 2)
                all_cos, all_sin = all_cos + cos, all_sin + sin
            for pair in range(len(rows)):
                i = 8 * rows[pair, 0] * x.shape[1] + intervals[s, X_AT] + start
                for t in range(0, n, VECTOR_BITS):
                    store(own, t >> 3, vector_at(x_bits, i + t))
                for index in range(len(lags)):
                    j = 8 * rows[pair, 1] * y.shape[1] + intervals[s, Y_AT] + start + lags[index]
                    by_cos = by_sin = splat(0, short)
                    for at in range(0, n + 7 >> 3, _VECTOR_BYTES):
                        differ = load(own, at, np.uint16) ^ vector_at(y_bits, j + 8 * at)
                        if n - 8 * at < VECTOR_BITS:
                            differ = differ & first_bits(n - 8 * at)
                        cos, sin = _weighted(differ, phasors, 2 * at)
                        by_cos, by_sin = by_cos + cos, by_sin + sin
                    sums[s, pair, index, 0] += sum_lanes(
                        convert(all_cos - by_cos - by_cos, np.int32)
                    )
                    sums[s, pair, index, 1] += sum_lanes(
                        convert(all_sin - by_sin - by_sin, np.int32)
                    )
    return sums


@kernel(inline="always")
def _weighted(bits: Any, phasors: IntArray, at: int) -> tuple[Any, Any]:
    """Return the bits set in each lane, times their bytes' cosines and times their sines."""
    short = np.int16
    counts = convert(count_bits(bits), short)
    even, odd = counts & splat(255, short), counts >> splat(8, short)
    return (
        even * load(phasors, at, short) + odd * load(phasors, at + LANES, short),
        even * load(phasors, at + 2 * LANES, short) + odd * load(phasors, at + 3 * LANES, short),
    )
