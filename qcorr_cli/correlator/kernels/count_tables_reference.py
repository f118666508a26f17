"""Count tables of joint levels in plain numpy.

This is the reference implementation, which serves small inputs. The compiled kernels in
`count_tables.py` and `count_tables_from_planes.py` must give the same tables.
"""

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.correlator.kernels.count_table_plan import BIN, END, FIRST, LAG, PARTS, TablePlan
from qcorr_cli.intervals import overlaps
from qcorr_cli.recording.packed_samples import PackedSamples

_SAMPLES_AT_ONCE = 1 << 20


class ReferenceCounter:
    """An accumulator of count tables that unpacks the samples and histograms them."""

    def __init__(self, plan: TablePlan) -> None:
        self.plan = plan
        self._tables = np.zeros(plan.shape, np.uint32)

    def add(self, x: PackedSamples, y: PackedSamples, intervals: IntArray) -> None:
        """Count the samples in (n, 4) disjoint, rising intervals, from `intervals_to_count`."""
        if not len(intervals):
            return
        step = max(_SAMPLES_AT_ONCE // len(self.plan.pairs), 1)
        for same_lag in np.split(intervals, np.flatnonzero(np.diff(intervals[:, LAG])) + 1):
            edges = np.arange(same_lag[0, FIRST], same_lag[-1, END] + step, step)
            starts, stops, parents, step_numbers = overlaps(
                same_lag[:, FIRST], same_lag[:, END], edges[:-1], edges[1:]
            )
            for near in np.split(
                np.arange(len(step_numbers)), np.flatnonzero(np.diff(step_numbers)) + 1
            ):
                bin_numbers = np.full(stops[near[-1]] - starts[near[0]], -1)
                for index in near.tolist():
                    low, high = starts[index] - starts[near[0]], stops[index] - starts[near[0]]
                    bin_numbers[low:high] = same_lag[parents[index], BIN]
                self._add(x, y, int(starts[near[0]]), int(same_lag[0, LAG]), bin_numbers)

    def _add(
        self,
        x_samples: PackedSamples,
        y_samples: PackedSamples,
        start: int,
        lag: int,
        bin_numbers: IntArray,
    ) -> None:
        """Count samples from `start` on at one lag.

        `bin_numbers` has an entry for each sample, which is −1 to leave it out.
        """
        plan = self.plan
        _, n_pairs, n_tables, n_x, n_y = plan.shape
        x_wanted = plan.pairs[:, 0], start, start + len(bin_numbers)
        y_wanted = plan.pairs[:, 1], start + lag, start + lag + len(bin_numbers)
        (x, x_valid), (y, y_valid) = x_samples.decode(*x_wanted), y_samples.decode(*y_wanted)
        valid = x_valid & y_valid & (bin_numbers >= 0)
        lowest = bin_numbers[bin_numbers >= 0].min()
        table = (bin_numbers - lowest) * n_pairs + np.arange(n_pairs)[:, None]
        for index, (x_part, y_part) in enumerate(PARTS[:n_tables]):
            target = self._tables[lowest : bin_numbers.max() + 1, :, index]
            cells = (table * n_x + x[:, x_part]) * n_y + y[:, y_part]
            counts = np.bincount(cells[valid], minlength=target.size)
            target += counts.reshape(target.shape).astype(np.uint32)

    def tables(self) -> IntArray:
        """Return the tables so far as uint32, in the shape `TablePlan.shape`, indexed by level."""
        return self._tables
