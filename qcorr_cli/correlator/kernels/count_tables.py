"""Count tables of joint levels straight from packed bytes, a sample at a time, in compiled loops.

They take any depth. `count_tables_from_planes.py` is the faster way for 1 and 2 bits, and the numpy
implementation is in `count_tables_reference.py`.
"""

from functools import lru_cache

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.correlator.kernels.count_table_plan import TablePlan
from qcorr_cli.correlator.kernels.valid_segments import (
    LENGTH,
    SEGMENT_BIN,
    X_BIT,
    X_MASK,
    Y_BIT,
    Y_MASK,
    add_to_same_tables,
    find_segments,
    max_segments,
)
from qcorr_cli.recording.packed_samples import Coding, PackedSamples

# Pairs take turns over a little data at a time, which then comes from the cache.
_BYTES_PER_TURN = 1 << 19


class SampleCounter:
    """An accumulator of count tables, from the packed bytes of x and y."""

    def __init__(self, plan: TablePlan) -> None:
        self.plan, x, y = plan, plan.x, plan.y
        self._threads, self._pairs = locate_pairs(x, y, plan.pairs.astype(np.int64).tobytes())
        self._coding = np.array([x.sample_bits, y.sample_bits, x.bits, y.bits])
        self._sums = np.zeros((*plan.shape[:3], x.n_levels * y.n_levels), np.uint32)

    def add(self, x: PackedSamples, y: PackedSamples, intervals: IntArray) -> None:
        """Count the samples in (n, 4) disjoint, rising intervals, from `intervals_to_count`."""
        segments = find_segments(x.runs, y.runs, self._threads, self._coding, intervals)
        is_bytes = self.plan.x.is_complex and self.plan.x.bits == self.plan.y.bits == 4
        count = count_complex_bytes if is_bytes else count_samples
        count(x.data, y.data, *segments, self._pairs, self._coding, self._sums)

    def tables(self) -> IntArray:
        """Return the tables so far as uint32, in the shape `TablePlan.shape`, indexed by level."""
        plan = self.plan
        tables = self._sums.reshape(plan.shape)
        for axis, coding in ((-2, plan.x), (-1, plan.y)):
            if list(coding.level_of_code) != sorted(coding.level_of_code):
                tables = tables.take(np.argsort(coding.level_of_code), axis=axis)
        return tables


@lru_cache(maxsize=64)
def locate_pairs(x: Coding, y: Coding, pair_bytes: bytes) -> tuple[IntArray, IntArray]:
    """Return the distinct thread pairs, and the stream pairs as `count_samples` takes them."""
    streams = np.frombuffer(pair_bytes, np.int64).reshape(-1, 2)
    x_thread, x_bit, x_mask = x.locate(streams[:, 0])
    y_thread, y_bit, y_mask = y.locate(streams[:, 1])
    threads, group = np.unique(np.stack([x_thread, y_thread], 1), axis=0, return_inverse=True)
    return np.ascontiguousarray(threads), np.stack([group.ravel(), x_bit, y_bit, x_mask, y_mask], 1)


@kernel
def count_samples(
    x: IntArray,
    y: IntArray,
    segments: IntArray,
    bounds: IntArray,
    pairs: IntArray,
    coding: IntArray,
    tables: IntArray,
) -> None:
    """Add the segments' samples to `tables`, one at a time and at any depth.

    A pair is (thread pair, bit of x, bit of y, mask bit of x, mask bit of y). `coding` is the bits
    per sample of x and y, and then their bits per code. The tables are
    (n_bins, n_pairs, 1 or 4, n_cells), indexed by code. Indices are unsigned, which spares numba's
    test for negative ones.
    """
    u = np.uint64
    x_width, y_width, x_bits, y_bits = u(coding[0]), u(coding[1]), u(coding[2]), u(coding[3])
    x_codes, y_codes = (u(1) << x_bits) - u(1), (u(1) << y_bits) - u(1)
    n_tables, n_cells, flat = tables.shape[2], u(tables.shape[3]), tables.reshape(-1)
    n_segments = max_segments(bounds)
    typical_bytes = (segments[: bounds[-1], LENGTH].sum() * (coding[0] + coding[1]) >> 3) // max(
        n_segments, 1
    )
    turn = max(_BYTES_PER_TURN // max(typical_bytes, 1), 1)
    for task in range(-(-n_segments // turn) * len(pairs)):
        pair = task % len(pairs)
        group, x_place, y_place = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        x_mask_bit, y_mask_bit = pairs[pair, 3], pairs[pair, 4]
        first = bounds[group] + task // len(pairs) * turn
        for index in range(first, min(first + turn, bounds[group + 1])):
            s = u(index)
            if not segments[s, X_MASK] >> x_mask_bit & segments[s, Y_MASK] >> y_mask_bit & 1:
                continue
            table = u((segments[s, SEGMENT_BIN] * len(pairs) + pair) * n_tables) * n_cells
            i, j = u(segments[s, X_BIT] + x_place), u(segments[s, Y_BIT] + y_place)
            length = segments[s, LENGTH]
            if n_tables == 1 and x_bits == 8 and y_bits == 8:
                i, j = i >> u(3), j >> u(3)
                for _ in range(length):
                    flat[table + (u(x[i]) << u(8) | u(y[j]))] += 1
                    i, j = i + (x_width >> u(3)), j + (y_width >> u(3))
            else:
                for _ in range(length):
                    a = (u(x[i >> u(3)]) | u(x[(i >> u(3)) + u(1)]) << u(8)) >> (i & u(7))
                    b = (u(y[j >> u(3)]) | u(y[(j >> u(3)) + u(1)]) << u(8)) >> (j & u(7))
                    x_real, y_real = (a & x_codes) << y_bits, b & y_codes
                    flat[table + (x_real | y_real)] += 1
                    if n_tables == 4:
                        x_imag, y_imag = (a >> x_bits & x_codes) << y_bits, b >> y_bits & y_codes
                        flat[table + n_cells + (x_imag | y_imag)] += 1
                        flat[table + u(2) * n_cells + (x_imag | y_real)] += 1
                        flat[table + u(3) * n_cells + (x_real | y_imag)] += 1
                    i, j = i + x_width, j + y_width


@kernel
def count_complex_bytes(
    x: IntArray,
    y: IntArray,
    segments: IntArray,
    bounds: IntArray,
    pairs: IntArray,
    coding: IntArray,
    tables: IntArray,
) -> None:
    """Add 4-bit complex samples to `tables`, taking the same arguments as `count_samples`.

    Such samples come in hundreds of channels, and few to a frame. So this lists where a group of
    samples lies, and then serves every pair from that list.
    """
    u, flat = np.uint64, tables.reshape(-1)
    capacity = max(8 * _BYTES_PER_TURN // (coding[0] + coding[1]), 64)
    x_bytes, y_bytes = np.empty(capacity, np.uint64), np.empty(capacity, np.uint64)
    for group in range(len(bounds) - 1):
        n = 0
        for s in range(bounds[group], bounds[group + 1]):
            is_last = s + 1 == bounds[group + 1] or not add_to_same_tables(segments, s, s + 1)
            for sample in range(segments[s, LENGTH]):
                x_bytes[n] = (segments[s, X_BIT] + sample * coding[0]) >> 3
                y_bytes[n] = (segments[s, Y_BIT] + sample * coding[1]) >> 3
                n += 1
                if n < capacity and not (is_last and sample + 1 == segments[s, LENGTH]):
                    continue
                for pair in range(len(pairs)):
                    valid = (
                        segments[s, X_MASK] >> pairs[pair, 3]
                        & segments[s, Y_MASK] >> pairs[pair, 4]
                    )
                    if pairs[pair, 0] != group or not valid & 1:
                        continue
                    table = u((segments[s, SEGMENT_BIN] * len(pairs) + pair) * 1024)
                    i, j = u(pairs[pair, 1] >> 3), u(pairs[pair, 2] >> 3)
                    for k in range(n):
                        a, b = u(x[x_bytes[u(k)] + i]), u(y[y_bytes[u(k)] + j])
                        x_real, x_imag = table + (a << u(4) & u(240)), table + (a & u(240))
                        y_real, y_imag = b & u(15), b >> u(4)
                        flat[x_real + y_real] += 1
                        flat[x_imag + y_imag + u(256)] += 1
                        flat[x_imag + y_real + u(512)] += 1
                        flat[x_real + y_imag + u(768)] += 1
                n = 0
