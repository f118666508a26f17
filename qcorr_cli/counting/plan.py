"""Which tables to count."""

from dataclasses import dataclass

from qcorr_cli.arrays import Array
from qcorr_cli.recording.blocks import Coding

PARTS = ((0, 0), (1, 1), (1, 0), (0, 1))
"""The parts of x and y (0 real, 1 imaginary) in a complex pair's four tables."""


@dataclass(frozen=True)
class TablePlan:
    """Pair x[t] with y[t + lag], in rows of `row_length` samples from `row_start`."""

    x: Coding
    y: Coding
    pairs: Array
    """(n_pairs, 2) stream numbers."""
    lag: int
    row_start: int
    row_length: int
    n_rows: int

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """(n_rows, n_pairs, 1 or 4, n_x_levels, n_y_levels)."""
        return self.n_rows, len(self.pairs), self.x.n_parts**2, self.x.n_levels, self.y.n_levels
