"""Counting in plain numpy: for small inputs, and the truth that the kernels must equal."""

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.counting.keys import overlaps
from qcorr_cli.counting.plan import END, FIRST, KEY, LAG, PARTS, TablePlan
from qcorr_cli.recording.blocks import Block

_SAMPLES_AT_ONCE = 1 << 20


class ReferenceCounter:
    def __init__(self, plan: TablePlan) -> None:
        self.plan = plan
        self._tables = np.zeros(plan.shape, np.uint32)

    def add(self, x: Block, y: Block, stretches: IntArray) -> None:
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

    def _add(self, x_block: Block, y_block: Block, start: int, lag: int, keys: IntArray) -> None:
        """`keys` has one entry for each sample from `start`, or −1 to leave it out."""
        plan = self.plan
        _, n_pairs, n_tables, n_x, n_y = plan.shape
        x_span = plan.pairs[:, 0], start, start + len(keys)
        y_span = plan.pairs[:, 1], start + lag, start + lag + len(keys)
        x, y = x_block.levels(*x_span), y_block.levels(*y_span)
        valid = x_block.validity(*x_span) & y_block.validity(*y_span) & (keys >= 0)
        lowest = keys[keys >= 0].min()
        table = (keys - lowest) * n_pairs + np.arange(n_pairs)[:, None]
        for index, (x_part, y_part) in enumerate(PARTS[:n_tables]):
            target = self._tables[lowest : keys.max() + 1, :, index]
            cells = (table * n_x + x[:, x_part]) * n_y + y[:, y_part]
            counts = np.bincount(cells[valid], minlength=target.size)
            target += counts.reshape(target.shape).astype(np.uint32)

    def tables(self) -> IntArray:
        return self._tables
