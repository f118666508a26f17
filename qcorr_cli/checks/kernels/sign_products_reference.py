"""Pack the signs of samples into bits, and sum their products at a few lags, in plain numpy.

These functions serve small jobs, and define what the kernels in `sign_products.py` must give.
A sign array is (n_inputs, n_bytes), with the sign of sample `origin + t` in bit t % 8 of byte
t // 8. Invalid samples get pseudo-random signs. They then add noise to a sum but no signal, so the
sums need no mask.
"""

from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.recording.packed_samples import PackedSamples

SPARE_BYTES = 272
"""The bytes after the last sign of a row, into which the vector kernels may read and write."""
PHASE_BITS = 6
PHASOR_SCALE = 64
"""The length of an integer phasor. A sum of 64 steps of 8 products then fits in 16 bits."""
_ANGLES = 2 * np.pi * np.arange(1 << PHASE_BITS) / (1 << PHASE_BITS)
PHASORS = np.rint(PHASOR_SCALE * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)])).astype(np.int16)
X_AT, Y_AT, LENGTH, PHASE, SLOPE = range(5)
"""The columns of an interval: its first bit in x and in y, its samples, the fringe phase in the
middle of its first eight samples, and the phase's change per sample. Both are in turns × 2³²."""


def filler(byte_number: Any) -> Any:
    """Return eight pseudo-random signs for each uint64 byte number, by the SplitMix64 hash."""
    mixed = byte_number * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB) >> np.uint64(56)


def pack_signs(
    packed: PackedSamples, streams: IntArray, start: int, stop: int, origin: int, signs: ByteArray
) -> None:
    """Write the signs of samples `start` to `stop` into `signs`, with 1 for the upper levels.

    The rows of `signs` are the streams' parts, stream by stream, in rising order. `origin` is a
    multiple of 8.
    """
    first, end = (start - origin) // 8, -((origin - stop) // 8)
    within = slice((start - origin) % 8, stop - origin - 8 * first)
    numbers = (origin // 8 + np.arange(first, end)).astype(np.uint64)
    random = np.unpackbits(filler(numbers).astype(np.uint8), bitorder="little")[within]
    n_parts, step = packed.coding.n_parts, max((1 << 22) // max(stop - start, 1), 1)
    for at in range(0, len(streams), step):
        levels, valid = packed.decode(streams[at : at + step], start, stop)
        rows = signs[at * n_parts : (at + step) * n_parts, first:end]
        bits = np.unpackbits(rows, axis=1, bitorder="little")
        is_upper = levels >= packed.coding.n_levels // 2
        bits[:, within] = np.where(valid[:, None], is_upper, random).reshape(len(rows), -1)
        rows[:] = np.packbits(bits, axis=1, bitorder="little")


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
