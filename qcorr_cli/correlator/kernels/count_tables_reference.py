"""Which tables to count.

Counting in plain numpy: for small inputs, and the truth that the kernels must equal.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.bins import Bins
from qcorr_cli.intervals import overlaps
from qcorr_cli.recording.packed_samples import Coding, PackedSamples

PARTS = ((0, 0), (1, 1), (1, 0), (0, 1))
"""The parts of x and y (0 real, 1 imaginary) in a complex pair's four tables."""
FIRST, END, LAG, KEY = range(4)
"""The columns of stretches: x[t] meets y[t + LAG] for FIRST ≤ t < END, in the tables of KEY."""


@dataclass(frozen=True)
class TablePlan:
    x: Coding
    y: Coding
    pairs: IntArray
    """(n_pairs, 2) stream numbers."""
    n_keys: int

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """(n_keys, n_pairs, 1 or 4, n_x_levels, n_y_levels)."""
        return self.n_keys, len(self.pairs), self.x.n_parts**2, self.x.n_levels, self.y.n_levels


def stretches_of(keys: Bins, zeros: tuple[int, int], shifts: IntArray | int = 0) -> IntArray:
    """(n, 4), in x's numbering. `zeros` are x's and y's numbers for position 0."""
    lags = np.broadcast_to(zeros[1] - zeros[0] + shifts, keys.starts.shape)
    return np.stack([keys.starts + zeros[0], keys.stops + zeros[0], lags, keys.numbers], axis=1)


_SAMPLES_AT_ONCE = 1 << 20


class ReferenceCounter:
    def __init__(self, plan: TablePlan) -> None:
        self.plan = plan
        self._tables = np.zeros(plan.shape, np.uint32)

    def add(self, x: PackedSamples, y: PackedSamples, stretches: IntArray) -> None:
        if not len(stretches):
            return
        step = max(_SAMPLES_AT_ONCE // len(self.plan.pairs), 1)
        for alike in np.split(stretches, np.flatnonzero(np.diff(stretches[:, LAG])) + 1):
            edges = np.arange(alike[0, FIRST], alike[-1, END] + step, step)
            starts, stops, own, part = overlaps(
                alike[:, FIRST], alike[:, END], edges[:-1], edges[1:]
            )
            for near in np.split(np.arange(len(part)), np.flatnonzero(np.diff(part)) + 1):
                keys = np.full(stops[near[-1]] - starts[near[0]], -1)
                for index in near.tolist():
                    low, high = starts[index] - starts[near[0]], stops[index] - starts[near[0]]
                    keys[low:high] = alike[own[index], KEY]
                self._add(x, y, int(starts[near[0]]), int(alike[0, LAG]), keys)

    def _add(
        self, x_block: PackedSamples, y_block: PackedSamples, start: int, lag: int, keys: IntArray
    ) -> None:
        """`keys` has one entry for each sample from `start`, or −1 to leave it out."""
        plan = self.plan
        _, n_pairs, n_tables, n_x, n_y = plan.shape
        x_chunk = plan.pairs[:, 0], start, start + len(keys)
        y_chunk = plan.pairs[:, 1], start + lag, start + lag + len(keys)
        x, y = x_block.levels(*x_chunk), y_block.levels(*y_chunk)
        valid = x_block.validity(*x_chunk) & y_block.validity(*y_chunk) & (keys >= 0)
        lowest = keys[keys >= 0].min()
        table = (keys - lowest) * n_pairs + np.arange(n_pairs)[:, None]
        for index, (x_part, y_part) in enumerate(PARTS[:n_tables]):
            target = self._tables[lowest : keys.max() + 1, :, index]
            cells = (table * n_x + x[:, x_part]) * n_y + y[:, y_part]
            counts = np.bincount(cells[valid], minlength=target.size)
            target += counts.reshape(target.shape).astype(np.uint32)

    def tables(self) -> IntArray:
        return self._tables
