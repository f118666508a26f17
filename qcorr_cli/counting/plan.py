"""Which tables to count."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.counting.keys import Keys
from qcorr_cli.recording.blocks import Coding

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


def stretches_of(keys: Keys, zeros: tuple[int, int], shifts: IntArray | int = 0) -> IntArray:
    """(n, 4), in x's numbering. `zeros` are x's and y's numbers for position 0."""
    lags = np.broadcast_to(zeros[1] - zeros[0] + shifts, keys.starts.shape)
    return np.stack([keys.starts + zeros[0], keys.stops + zeros[0], lags, keys.numbers], axis=1)
