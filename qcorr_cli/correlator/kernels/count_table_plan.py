"""Define what a counter of joint levels is asked to count: the tables, and their samples."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.recording.packed_samples import Coding
from qcorr_cli.time_bins import Bins

PARTS = ((0, 0), (1, 1), (1, 0), (0, 1))
"""The parts of x and y (0 real, 1 imaginary) in a complex pair's four tables."""
FIRST, END, LAG, BIN = range(4)
"""The columns of an array of intervals: x[t] meets y[t + LAG] in BIN, for FIRST ≤ t < END."""


@dataclass(frozen=True)
class TablePlan:
    """What a counter is to count: the codings of x and y, the pairs, and the number of bins."""

    x: Coding
    y: Coding
    pairs: IntArray
    """The stream numbers of x and y, (n_pairs, 2)."""
    n_bins: int

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """The shape of all the tables: (n_bins, n_pairs, 1 or 4, n_x_levels, n_y_levels)."""
        return self.n_bins, len(self.pairs), self.x.n_parts**2, self.x.n_levels, self.y.n_levels


def intervals_to_count(
    bins: Bins, origins: tuple[int, int], shifts: IntArray | int = 0
) -> IntArray:
    """Return the intervals of `bins` as counters take them: (n, 4), in x's sample numbers.

    `origins` are x's and y's sample numbers at position 0, and `shifts` are the whole delays.
    """
    lags = np.broadcast_to(origins[1] - origins[0] + shifts, bins.starts.shape)
    return np.stack([bins.starts + origins[0], bins.stops + origins[0], lags, bins.numbers], axis=1)
