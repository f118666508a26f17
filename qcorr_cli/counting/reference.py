"""Counting in plain numpy: for small inputs, and the truth that the kernels must equal."""

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.counting.plan import PARTS, TablePlan
from qcorr_cli.recording.blocks import Block

_SAMPLES_AT_ONCE = 1 << 20


class ReferenceCounter:
    def __init__(self, plan: TablePlan) -> None:
        self.plan = plan
        self._tables = np.zeros(plan.shape, np.uint32)

    def add(self, x_block: Block, y_block: Block, start: int, stop: int) -> None:
        plan = self.plan
        _, n_pairs, n_tables, n_x, n_y = plan.shape
        step = max(_SAMPLES_AT_ONCE // n_pairs, 1)
        for low in range(start, stop, step):
            high = min(low + step, stop)
            x_span = plan.pairs[:, 0], low, high
            y_span = plan.pairs[:, 1], low + plan.lag, high + plan.lag
            x, y = x_block.levels(*x_span), y_block.levels(*y_span)
            valid = x_block.validity(*x_span) & y_block.validity(*y_span)
            rows = (np.arange(low, high) - plan.row_start) // plan.row_length
            table = (rows - rows[0]) * n_pairs + np.arange(n_pairs)[:, None]
            for index, (x_part, y_part) in enumerate(PARTS[:n_tables]):
                target = self._tables[rows[0] : rows[-1] + 1, :, index]
                cells = (table * n_x + x[:, x_part]) * n_y + y[:, y_part]
                counts = np.bincount(cells[valid], minlength=target.size)
                target += counts.reshape(target.shape).astype(np.uint32)

    def tables(self) -> Array:
        return self._tables
