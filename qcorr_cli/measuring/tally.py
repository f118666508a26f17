"""What is counted: the keys, the shape of the tables, and how many of them are held at once."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qcorr_cli import clock
from qcorr_cli.counting import probe
from qcorr_cli.counting.keys import Fold, Keys
from qcorr_cli.counting.probe import ProbePlan
from qcorr_cli.errors import UsageError
from qcorr_cli.observation.grid import Grid
from qcorr_cli.observation.observation import Observation
from qcorr_cli.request import Folding

SPAN_BYTES = 64 << 20
"""Counting so much takes far longer than the Python round it."""
_WINDOW_CELLS = 1 << 21
_WINDOW_TABLES = 1 << 14
_WINDOW_POINTS = 1 << 17
MAX_CELLS = 1 << 26
"""The most table cells held for one integration or --sigma-window."""


@dataclass(frozen=True)
class Tally:
    """The same for recordings and for a file of saved counts."""

    grid: Grid
    table_shape: tuple[int, int, int]
    """(1 or 4, n_x_levels, n_y_levels)."""
    snippet_length: int
    header_share: float
    probe_offset: int = 0
    """The position of the grid's start on the grid for which the probe was taken."""
    fold: Fold | None = None
    n_points: int = 0
    """Of each pair's spectrum; 0 for none."""

    @property
    def n_bins(self) -> int:
        """Keys per row."""
        return self.fold.n_bins if self.fold else 1

    @property
    def probe_plan(self) -> ProbePlan:
        reach = max(self.grid.row_length, probe.window_samples(self.grid.sample_rate))
        return ProbePlan(self.snippet_length, reach)

    @property
    def cells_per_row(self) -> int:
        return self.n_bins * len(self.grid.pairs) * int(np.prod(self.table_shape))

    def keys(self, positions: range) -> Keys:
        """Row by row from the one in which `positions` begin, and bin by bin within each."""
        rows = Keys.of_rows(positions, self.grid.row_length)
        return rows.crossed(self.fold.keys(positions)) if self.fold else rows

    def rows_that_fit(self) -> int:
        n_pairs = self.n_bins * len(self.grid.pairs)
        most = (
            _WINDOW_CELLS // self.cells_per_row,
            _WINDOW_TABLES // (n_pairs * self.table_shape[0]),
            _WINDOW_POINTS // (n_pairs * max(self.n_points, 1)),
        )
        return max(min(most), 1)

    def rows_per_window(self, rows_per_sigma: int = 1) -> int:
        if self.cells_per_row * rows_per_sigma > MAX_CELLS:
            raise UsageError(
                f"the tables would hold {self.cells_per_row * rows_per_sigma:,} cells at once, and "
                f"the limit is {MAX_CELLS:,}. List fewer --pairs"
                + ", or give fewer --bins" * bool(self.fold)
                + (", or shorten --sigma-window." if rows_per_sigma > 1 else ".")
            )
        rows = min(-(-self.probe_plan.reach // self.grid.row_length), self.rows_that_fit())
        return -(-rows // rows_per_sigma) * rows_per_sigma


def tally_of(observation: Observation, n_points: int = 0) -> Tally:
    x, y, folding = observation.x, observation.y, observation.request.folding
    return Tally(
        observation.grid,
        (x.coding.n_parts**2, x.coding.n_levels, y.coding.n_levels),
        probe.snippet_length(max(x.n_streams, y.n_streams) * x.coding.n_parts),
        x.header_share + y.header_share * (x is not y),
        fold=_fold(folding, observation) if folding else None,
        n_points=n_points,
    )


def fold_epoch(folding: Folding, observation: Observation) -> Fraction:
    """By default, the midnight before the first common sample, whatever --start says."""
    if folding.epoch is not None:
        return folding.epoch
    first_time = observation.course.time_at(-observation.skipped)
    return Fraction(int(clock.midnight(clock.day_of(int(first_time)))))


def _fold(folding: Folding, observation: Observation) -> Fold:
    grid = observation.grid
    if not grid.sample_rate:
        raise UsageError("--fold needs the sample rate. Give --sample-rate.")
    bin_length = folding.period * grid.sample_rate / folding.n_bins
    if bin_length < 1:
        raise UsageError(
            "a bin of --fold is shorter than one sample. Check its unit, or give fewer --bins."
        )
    lead = (grid.start_time - fold_epoch(folding, observation)) % folding.period
    return Fold(bin_length, folding.n_bins, -lead * grid.sample_rate)
