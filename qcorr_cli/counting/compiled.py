"""Counting straight from packed bytes: choose a kernel, and tell it where the codes lie."""

from collections import defaultdict
from functools import lru_cache

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.counting.histograms import count_complex_bytes, count_samples
from qcorr_cli.counting.plan import KEY, PARTS, TablePlan
from qcorr_cli.counting.planes import N_PLANES, VECTOR_BITS, count_planes
from qcorr_cli.counting.segments import TABLE, find_segments
from qcorr_cli.recording.blocks import Block, Coding

# Inclusion and exclusion: from sums of 1, the low bit, the high bit and both, to counts of codes.
_CODES_FROM_PLANES = {
    1: np.array([[1, -1, 0, 0], [0, 1, 0, 0]]),
    2: np.array([[1, -1, -1, 1], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]]),
}


class CompiledCounter:
    def __init__(self, plan: TablePlan) -> None:
        self.plan = plan
        x, y = plan.x, plan.y
        self._by_planes = x.bits == y.bits <= 2 and x.sample_bits == y.sample_bits
        self._by_planes &= x.sample_bits & (x.sample_bits - 1) == 0
        key = x, y, plan.pairs.astype(np.int64).tobytes()
        self._threads, self._pairs = _locate(*key)
        self._coding = np.array([x.sample_bits, y.sample_bits, x.bits, y.bits])
        n_keys, n_pairs, n_tables, n_x, n_y = plan.shape
        if self._by_planes:
            self._sweeps = _sweeps(*key)
            self._sums = np.zeros((n_keys, n_pairs * n_tables, N_PLANES), np.int64)
        else:
            self._sums = np.zeros((n_keys, n_pairs, n_tables, n_x * n_y), np.uint32)

    def add(self, x: Block, y: Block, stretches: IntArray) -> None:
        plan = self.plan
        segments = find_segments(x.runs, y.runs, self._threads, self._coding, stretches)
        if self._by_planes and (np.diff(stretches[:, KEY]) < 0).any():
            segments = _by_key(*segments)
        if self._by_planes:
            count_planes(x.data, y.data, *segments, *self._sweeps, self._coding, self._sums)
        else:
            is_bytes = plan.x.is_complex and plan.x.bits == plan.y.bits == 4
            count = count_complex_bytes if is_bytes else count_samples
            count(x.data, y.data, *segments, self._pairs, self._coding, self._sums)

    def tables(self) -> IntArray:
        plan, by_code = self.plan, self._sums
        if self._by_planes:
            matrix = _CODES_FROM_PLANES[plan.x.bits]
            by_code = (matrix @ by_code.reshape(-1, 4, 4) @ matrix.T).astype(np.uint32)
        tables = by_code.reshape(plan.shape)
        for axis, coding in ((-2, plan.x), (-1, plan.y)):
            if list(coding.level_of_code) != sorted(coding.level_of_code):
                tables = tables.take(np.argsort(coding.level_of_code), axis=axis)
        return tables


def _by_key(segments: IntArray, bounds: IntArray) -> tuple[IntArray, IntArray]:
    """Keys that come round again are brought together, since each change empties the sums."""
    groups = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    return segments[np.lexsort((segments[:, TABLE], groups))], bounds


@lru_cache(maxsize=64)
def _locate(x: Coding, y: Coding, pair_bytes: bytes) -> tuple[IntArray, IntArray]:
    """The distinct thread pairs, and the pairs as `count_samples` takes them."""
    streams = np.frombuffer(pair_bytes, np.int64).reshape(-1, 2)
    (x_thread, x_bit, x_mask), (y_thread, y_bit, y_mask) = (
        x.locate(streams[:, 0]),
        y.locate(streams[:, 1]),
    )
    threads, group = np.unique(np.stack([x_thread, y_thread], 1), axis=0, return_inverse=True)
    return np.ascontiguousarray(threads), np.stack([group.ravel(), x_bit, y_bit, x_mask, y_mask], 1)


@lru_cache(maxsize=64)
def _sweeps(x: Coding, y: Coding, pair_bytes: bytes) -> tuple[IntArray, IntArray]:
    """Sweeps and outlets for `count_planes`. Tables whose codes lie the same distance
    apart, and at the same place within a nibble, share a sweep."""
    width, n_tables = x.sample_bits, x.n_parts**2
    outlets_of = defaultdict(list)
    for pair, (group, x_bit, y_bit, *mask_bits) in enumerate(_locate(x, y, pair_bytes)[1].tolist()):
        for index, (x_part, y_part) in enumerate(PARTS[:n_tables]):
            for sample_bit in range(0, VECTOR_BITS, width):
                x_place = sample_bit + x_bit + x_part * x.bits
                y_place = sample_bit + y_bit + y_part * x.bits
                nibble = x_place % VECTOR_BITS // 4
                sweep = group, x_place - 4 * nibble, y_place - 4 * nibble, sample_bit % 4
                outlets_of[sweep].append(
                    (nibble, pair * n_tables + index, *mask_bits, not sample_bit)
                )
    ends = np.cumsum([len(outlets) for outlets in outlets_of.values()])
    sweeps = np.column_stack([list(outlets_of), np.append(0, ends[:-1]), ends])
    return sweeps, np.concatenate([np.array(each, np.int64) for each in outlets_of.values()])
