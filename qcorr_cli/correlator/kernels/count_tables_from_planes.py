"""Count the joint levels of 1-bit and 2-bit samples from their bit planes, in compiled loops.

A *product* is the AND of some of a sample's bits in x and some in y. The sums of the products
determine the count table. `count_tables_reference.py` holds the numpy implementation that this
must equal.
"""

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.compilation.simd import count_bits, load, splat, store, sum_bytes
from qcorr_cli.correlator.kernels.count_table_plan import BIN, PARTS, TablePlan
from qcorr_cli.correlator.kernels.count_tables import locate_pairs
from qcorr_cli.correlator.kernels.valid_segments import (
    LENGTH,
    SEGMENT_BIN,
    X_BIT,
    X_MASK,
    Y_BIT,
    Y_MASK,
    find_segments,
)
from qcorr_cli.recording.bit_plane_kernels import (
    MAX_SUMMED_VECTORS,
    VECTOR_BITS,
    first_bits,
    vector_at,
)
from qcorr_cli.recording.bit_planes import BitPlanes
from qcorr_cli.recording.bit_planes_reference import levels_by_planes
from qcorr_cli.recording.packed_samples import PackedSamples

# Inclusion and exclusion: from sums of 1, plane 0, plane 1 and both, to counts of their values.
_VALUES_FROM_SUMS = {
    1: np.array([[1, -1, 0, 0], [0, 1, 0, 0]]),
    2: np.array([[1, -1, -1, 1], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]]),
}
_VECTOR_BYTES = VECTOR_BITS // 8
_SLOT_BYTES = 4 * _VECTOR_BYTES
"""The scratch space for one vector of samples: both planes of x, and both of y."""


class PlaneCounter:
    """An accumulator of count tables, from the bit planes of x and y."""

    def __init__(self, plan: TablePlan, planes: tuple[BitPlanes, BitPlanes]) -> None:
        self._plan, self._planes = plan, planes
        self._threads, pairs = locate_pairs(plan.x, plan.y, plan.pairs.astype(np.int64).tobytes())
        parts = np.array(PARTS[: plan.shape[2]]).T
        rows = [planes[side].rows_of(plan.pairs[:, side], parts[side]).ravel() for side in (0, 1)]
        self._tables = np.column_stack([np.repeat(pairs[:, [0, 3, 4]], len(parts[0]), 0), *rows])
        self._sums = np.zeros((plan.n_bins, len(self._tables), 4, 4), np.int64)

    def add(self, x: PackedSamples, y: PackedSamples, intervals: IntArray) -> None:
        """Count the samples in (n, 4) disjoint, rising intervals. The planes must hold them."""
        runs = map(BitPlanes.runs_of, self._planes, (x, y))
        segments, bounds = find_segments(*runs, self._threads, np.ones(4, np.int64), intervals)
        if (np.diff(intervals[:, BIN]) < 0).any():  # every change of bin empties the sums
            groups = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
            segments = segments[np.lexsort((segments[:, SEGMENT_BIN], groups))]
        x_bits, y_bits = (planes.bits for planes in self._planes)
        sum_products(x_bits, y_bits, segments, bounds, self._tables, self._sums)

    def tables(self) -> IntArray:
        """Return the tables so far as uint32, in the shape `TablePlan.shape`, indexed by level."""
        x, y = (
            _VALUES_FROM_SUMS[coding.bits][np.argsort(levels_by_planes(coding))] * 1.0
            for coding in (self._plan.x, self._plan.y)
        )
        by_level = self._sums.reshape(-1, 16) @ np.kron(x, y).T
        return by_level.astype(np.uint32).reshape(self._plan.shape)


@kernel
def sum_products(
    x: ByteArray,
    y: ByteArray,
    segments: IntArray,
    bounds: IntArray,
    tables: IntArray,
    sums: IntArray,
) -> None:
    """Add the segments' products to `sums`, (n_bins, n_tables, 4, 4).

    The last two axes are 1, plane 0, plane 1 and both, of x and of y. A table is (thread pair, mask
    bit of x, mask bit of y, row of x, row of y). Vectors of the segments are gathered in scratch
    space, aligned and cut to length, for as long as they belong to one bin.
    """
    word, x_bits, y_bits = np.uint16, x.reshape(-1), y.reshape(-1)
    x_other, y_other = (len(x) - 1) * x[0].size, (len(y) - 1) * y[0].size
    has_two = len(x) + len(y) > 2
    space = np.empty(MAX_SUMMED_VECTORS * _SLOT_BYTES + 64, np.uint8)
    scratch = space[-np.int64(space.ctypes.data) % 64 :]
    for table in range(len(tables)):
        x_row, y_row = 8 * tables[table, 3] * x.shape[2], 8 * tables[table, 4] * y.shape[2]
        n_slots = bin_number = 0
        for s in range(bounds[tables[table, 0]], bounds[tables[table, 0] + 1]):
            valid = (
                segments[s, X_MASK] >> tables[table, 1] & segments[s, Y_MASK] >> tables[table, 2]
            )
            if not valid & 1:
                continue
            if segments[s, SEGMENT_BIN] != bin_number:
                _add_slots(scratch, n_slots, has_two, sums, bin_number, table)
                n_slots, bin_number = 0, segments[s, SEGMENT_BIN]
            i, j, left = x_row + segments[s, X_BIT], y_row + segments[s, Y_BIT], segments[s, LENGTH]
            sums[bin_number, table, 0, 0] += left
            while left:
                at = n_slots * _SLOT_BYTES
                if (i | j) & 7 == 0 and left >= VECTOR_BITS:
                    n = VECTOR_BITS
                    a, b = load(x_bits, i >> 3, word), load(x_bits, (i >> 3) + x_other, word)
                    c, d = load(y_bits, j >> 3, word), load(y_bits, (j >> 3) + y_other, word)
                else:
                    # A long segment is brought to a whole byte of x, and perhaps so of y.
                    n = left if left <= VECTOR_BITS else VECTOR_BITS - (i & 7)
                    keep = first_bits(n)
                    a, b = vector_at(x_bits, i) & keep, vector_at(x_bits, i + 8 * x_other) & keep
                    c, d = vector_at(y_bits, j) & keep, vector_at(y_bits, j + 8 * y_other) & keep
                store(scratch, at, a)
                store(scratch, at + _VECTOR_BYTES, b)
                store(scratch, at + 2 * _VECTOR_BYTES, c)
                store(scratch, at + 3 * _VECTOR_BYTES, d)
                i, j, left, n_slots = i + n, j + n, left - n, n_slots + 1
                if n_slots == MAX_SUMMED_VECTORS:
                    _add_slots(scratch, n_slots, has_two, sums, bin_number, table)
                    n_slots = 0
        _add_slots(scratch, n_slots, has_two, sums, bin_number, table)


@kernel
def _add_slots(
    scratch: ByteArray, n_slots: int, has_two: bool, sums: IntArray, bin_number: int, table: int
) -> None:
    """Count the products in the scratch space, three at a time so that the sums stay in registers.

    For a side of one bit, the products with plane 1 mean nothing.
    """
    word, zero, end = np.uint16, splat(0, np.uint16), n_slots * _SLOT_BYTES
    if not has_two:
        of_x = of_y = of_both = zero
        for at in range(0, end, _SLOT_BYTES):
            a, c = load(scratch, at, word), load(scratch, at + 2 * _VECTOR_BYTES, word)
            of_x, of_y = of_x + count_bits(a), of_y + count_bits(c)
            of_both += count_bits(a & c)
        sums[bin_number, table, 1, 0] += sum_bytes(of_x)
        sums[bin_number, table, 0, 1] += sum_bytes(of_y)
        sums[bin_number, table, 1, 1] += sum_bytes(of_both)
        return
    for side in range(2):
        first = second = both = zero
        for at in range(2 * side * _VECTOR_BYTES, end, _SLOT_BYTES):
            c, d = load(scratch, at, word), load(scratch, at + _VECTOR_BYTES, word)
            first, second = first + count_bits(c), second + count_bits(d)
            both += count_bits(c & d)
        sums[bin_number, table, 1 - side, side] += sum_bytes(first)
        sums[bin_number, table, 2 * (1 - side), 2 * side] += sum_bytes(second)
        sums[bin_number, table, 3 * (1 - side), 3 * side] += sum_bytes(both)
    for factor in range(1, 4):
        low, high = (factor == 2) * _VECTOR_BYTES, (factor > 1) * _VECTOR_BYTES
        first = second = both = zero
        for at in range(0, end, _SLOT_BYTES):
            of_x = load(scratch, at + low, word) & load(scratch, at + high, word)
            c = of_x & load(scratch, at + 2 * _VECTOR_BYTES, word)
            d = of_x & load(scratch, at + 3 * _VECTOR_BYTES, word)
            first, second = first + count_bits(c), second + count_bits(d)
            both += count_bits(c & d)
        sums[bin_number, table, factor, 1] += sum_bytes(first)
        sums[bin_number, table, factor, 2] += sum_bytes(second)
        sums[bin_number, table, factor, 3] += sum_bytes(both)
