"""Pack the signs of samples into bits, and sum their products at a few lags, in compiled loops.

`sign_products_reference.py` describes the arrays, and holds the numpy functions that these equal.
"""

from functools import cache
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.checks.kernels import sign_products_reference as reference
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
    repeat_lanes,
    splat,
    store,
    store_nonzero,
    sum_lanes,
)
from qcorr_cli.recording.packed_samples import BIT, MASK, START, STOP, THREAD, Coding, PackedSamples

_TILE_SAMPLES = 2048
"""The samples of one byte column that are gathered at a time, to serve every stream in it."""
_VECTOR_BITS = 64 * LANES
_LOW_BITS = np.packbits(np.tri(8, 2 * _VECTOR_BITS, _VECTOR_BITS - 1, bool), 1, "little").ravel()
"""Eight rows of a vector of ones and a vector of zeros. Row k has k more ones."""
_filler = kernel(reference.filler, inline="always")


def pack_signs(
    packed: PackedSamples, streams: IntArray, start: int, stop: int, origin: int, signs: ByteArray
) -> None:
    """Do what the reference does. The bytes after `stop` may be overwritten."""
    coding = packed.coding
    sign_bit, is_inverted = _sign_bit(coding)
    threads, first_bits, mask_bits = (
        np.repeat(own, coding.n_parts) for own in coding.locate(streams)
    )
    bits = first_bits + np.arange(len(threads)) % coding.n_parts * coding.bits + sign_bit
    inputs = np.stack([threads, bits, mask_bits], axis=1)
    runs, width = packed.runs_within(start, stop), coding.sample_bits
    _pack_runs(packed.data, runs, width, inputs, 255 * is_inverted, origin, signs)
    _fill_gaps(runs, inputs, start, stop, origin, signs)


@cache
def _sign_bit(coding: Coding) -> tuple[int, bool]:
    """Return which bit of a code tells the upper levels from the lower, and whether 0 is upper."""
    is_upper = np.array(coding.level_of_code) >= coding.n_levels // 2
    differs = [np.arange(coding.n_levels) >> bit & 1 ^ is_upper for bit in range(coding.bits)]
    return next((bit, bool(own[0])) for bit, own in enumerate(differs) if (own == own[0]).all())


@kernel
def _pack_runs(
    data: ByteArray,
    runs: IntArray,
    width: int,
    inputs: IntArray,
    flip: int,
    origin: int,
    signs: ByteArray,
) -> None:
    """Copy the sign bits of every run. `inputs` is (thread, bit in a sample, mask bit), in order.

    A run is copied from the multiple of 8 before its start, and the signs that were there before
    it are then put back.
    """
    byte = np.uint8
    column, lane_bits = np.empty(_TILE_SAMPLES, byte), np.empty(LANES, byte)
    for lane in range(LANES):
        lane_bits[lane] = 1 << (lane * width & 7)
    flips = splat(flip, byte)
    for r in range(len(runs)):
        first = np.searchsorted(inputs[:, 0], runs[r, THREAD])
        while first < len(inputs) and inputs[first, 0] == runs[r, THREAD]:
            last = first + 1
            while (
                last < len(inputs)
                and inputs[last, 0] == inputs[first, 0]
                and inputs[last, 1] >> 3 == inputs[first, 1] >> 3
            ):
                last += 1
            start, stop = runs[r, START], runs[r, STOP]
            while start < stop:
                n_early = start & 7 if width < 8 else 0
                # Wide samples are gathered from the start itself, as earlier ones may lie
                # before the data.
                lead = (start & 7) - n_early
                n = min(stop - start + (start & 7), _TILE_SAMPLES)
                bit = runs[r, BIT] + (start - n_early - runs[r, START]) * width
                _gather(data, (bit >> 3) + (inputs[first, 1] >> 3), width, column, lead, n)
                at, kept = start - origin >> 3, (1 << (start & 7)) - 1
                for row in range(first, last):
                    out, before = signs[row], signs[row, at]
                    wanted = load(lane_bits, 0, byte) << splat(inputs[row, 1] & 7, byte)
                    for t in range(0, n, LANES):
                        store_nonzero(out, at + (t >> 3), (load(column, t, byte) ^ flips) & wanted)
                    out[at] = out[at] & ~kept | before & kept
                start += n - (start & 7)
            first = last


@kernel(inline="always")
def _gather(data: ByteArray, at: int, width: int, column: ByteArray, lead: int, n: int) -> None:
    """Fill `column[lead:n]` with the byte that holds each sample, from `data[at]` on."""
    if width > 32 or width == 24 or lead:
        for t in range(n - lead):
            column[np.uint64(lead + t)] = data[np.uint64(at + t * (width >> 3))]
        return
    for t in range(0, n, LANES):
        source = at + (t * width >> 3)
        if width == 32:
            found = convert(load(data, source, np.uint32), np.uint8)
        elif width == 16:
            found = convert(load(data, source, np.uint16), np.uint8)
        else:
            found = load(data, source, np.uint8)
            if width < 8:
                found = repeat_lanes(found)
            if width < 4:
                found = repeat_lanes(found)
            if width < 2:
                found = repeat_lanes(found)
        store(column, t, found)


@kernel
def _fill_gaps(
    runs: IntArray, inputs: IntArray, start: int, stop: int, origin: int, signs: ByteArray
) -> None:
    """Give pseudo-random signs to all samples from `start` to `stop` that are not valid."""
    threads = runs[:, THREAD].copy()
    for row in range(len(inputs)):
        filled, end = start, np.searchsorted(threads, inputs[row, 0] + 1)
        for r in range(np.searchsorted(threads, inputs[row, 0]), end + 1):
            if r < end and not runs[r, MASK] >> inputs[row, 2] & 1:
                continue
            gap_stop = runs[r, START] if r < end else stop
            while filled < gap_stop:
                n = min(8 - (filled & 7), gap_stop - filled)
                at, chosen = filled - origin >> 3, (1 << n) - 1 << (filled & 7)
                random = np.int64(_filler(np.uint64(filled >> 3)))
                signs[row, at] = signs[row, at] & ~chosen | random & chosen
                filled += n
            filled = runs[r, STOP] if r < end else stop


@kernel(inline="always")
def _from_bit(signs: ByteArray, bit: int) -> Any:
    """Return the 2,048 signs from `bit` on, in 64-bit lanes."""
    word, at, shift = np.uint64, bit >> 3, bit & 7
    low, high = load(signs, at, word), load(signs, at + 1, word)
    return low >> splat(shift, word) | high << splat(8 - shift, word)


@kernel(inline="always")
def _first_bits(n: int) -> Any:
    """Return a vector whose first `n` bits are set."""
    n_bytes = _VECTOR_BITS // 8
    return load(_LOW_BITS, (2 * (n & 7) + 1) * n_bytes - (n >> 3), np.uint64)


@kernel
def sum_sign_products(
    x: ByteArray, y: ByteArray, rows: IntArray, intervals: IntArray, lags: IntArray
) -> IntArray:
    """Count the signs that differ, 2,048 at a time."""
    sums = np.empty((len(intervals), len(rows), len(lags)), np.int32)
    for pair in range(len(rows)):
        a, b = x[rows[pair, 0]], y[rows[pair, 1]]
        for s in range(len(intervals)):
            i, j, length = intervals[s, X_AT], intervals[s, Y_AT], intervals[s, LENGTH]
            for lag in range(len(lags)):
                sums[s, pair, lag] = length
            for t in range(0, length, _VECTOR_BITS):
                keep = _first_bits(min(length - t, _VECTOR_BITS))
                own = _from_bit(a, i + t)
                for lag in range(len(lags)):
                    differ = (own ^ _from_bit(b, j + t + lags[lag])) & keep
                    sums[s, pair, lag] -= 2 * np.int64(sum_lanes(count_bits(differ)))
    return sums


@kernel
def sum_rotated_sign_products(
    x: ByteArray, y: ByteArray, rows: IntArray, intervals: IntArray, lags: IntArray
) -> IntArray:
    """Count the signs that differ in each byte, and weight the counts by the bytes' phasors."""
    short, n_bytes = np.int16, _VECTOR_BITS // 8
    sums = np.zeros((len(intervals), len(rows), len(lags), 2), np.int32)
    differ, phasors = np.empty(n_bytes, np.uint8), np.empty(2 * n_bytes, short)
    for s in range(len(intervals)):
        i, j, length = intervals[s, X_AT], intervals[s, Y_AT], intervals[s, LENGTH]
        for t in range(0, length, _VECTOR_BITS):
            n, all_cos, all_sin = min(length - t, _VECTOR_BITS), 0, 0
            for k in range(n_bytes):
                phase = intervals[s, PHASE] + intervals[s, SLOPE] * (t + 8 * k)
                number = np.uint64(phase >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1)
                phasors[k], phasors[n_bytes + k] = PHASORS[0, number], PHASORS[1, number]
                size = max(min(n - 8 * k, 8), 0)
                all_cos += size * phasors[k]
                all_sin += size * phasors[n_bytes + k]
            for pair in range(len(rows)):
                own, keep = _from_bit(x[rows[pair, 0]], i + t), _first_bits(n)
                for lag in range(len(lags)):
                    other = _from_bit(y[rows[pair, 1]], j + t + lags[lag])
                    store(differ, 0, (own ^ other) & keep)
                    by_cos = by_sin = splat(0, short)
                    for k in range(0, n_bytes, LANES):
                        counts = convert(count_bits(load(differ, k, np.uint8)), short)
                        by_cos += counts * load(phasors, k, short)
                        by_sin += counts * load(phasors, n_bytes + k, short)
                    sums[s, pair, lag, 0] += all_cos - 2 * sum_lanes(convert(by_cos, np.int32))
                    sums[s, pair, lag, 1] += all_sin - 2 * sum_lanes(convert(by_sin, np.int32))
    return sums
