"""What is counted: the keys, the shape of the tables, and how many of them are held at once.

All that is summed for each key and pair. Sums add over spans, threads and machines.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import Array, IntArray, RealArray
from qcorr_cli.bins import Bins, Fold
from qcorr_cli.checks.power_weighting import Weighted
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.cross_spectra import SpectrumAccumulation
from qcorr_cli.correlator.snippets import ProbePlan, snippet_length, window_samples
from qcorr_cli.errors import UsageError
from qcorr_cli.observation.integrations import IntegrationGrid
from qcorr_cli.observation.observation import Observation
from qcorr_cli.request import Folding

_WINDOW_CELLS = 1 << 21
_WINDOW_TABLES = 1 << 14
_WINDOW_POINTS = 1 << 17
MAX_CELLS = 1 << 26
"""The most table cells held for one integration or --sigma-window."""


@dataclass(frozen=True)
class AccumulatorLayout:
    """The same for recordings and for a file of saved counts."""

    grid: IntegrationGrid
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
        reach = max(self.grid.integration_length, window_samples(self.grid.sample_rate))
        return ProbePlan(self.snippet_length, reach)

    @property
    def cells_per_row(self) -> int:
        return self.n_bins * len(self.grid.pairs) * int(np.prod(self.table_shape))

    def keys(self, positions: range) -> Bins:
        """Row by row from the one in which `positions` begin, and bin by bin within each."""
        rows = Bins.of_rows(positions, self.grid.integration_length)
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
        rows = min(-(-self.probe_plan.reach // self.grid.integration_length), self.rows_that_fit())
        return -(-rows // rows_per_sigma) * rows_per_sigma


def accumulator_layout_of(observation: Observation, n_points: int = 0) -> AccumulatorLayout:
    x, y, folding = observation.x, observation.y, observation.request.folding
    return AccumulatorLayout(
        observation.grid,
        (x.coding.n_parts**2, x.coding.n_levels, y.coding.n_levels),
        snippet_length(max(x.n_streams, y.n_streams) * x.coding.n_parts),
        x.header_share + y.header_share * (x is not y),
        fold=_fold(folding, observation) if folding else None,
        n_points=n_points,
    )


def fold_epoch(folding: Folding, observation: Observation) -> Fraction:
    """By default, the midnight before the first common sample, whatever --start says."""
    if folding.epoch is not None:
        return folding.epoch
    first_time = observation.delay_model.time_at(-observation.skipped)
    return Fraction(int(timescale.midnight(timescale.day_of(int(first_time)))))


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


def each_array(function: Callable[..., Array], *records: Any) -> Any:
    """Apply a function to the matching arrays of like dataclasses. None is a record of zeros."""
    first = next((record for record in records if record is not None), None)
    if first is None:
        return None
    if isinstance(first, np.ndarray):
        return function(*(np.zeros_like(first) if each is None else each for each in records))
    parts = {
        name: each_array(function, *(each and getattr(each, name) for each in records))
        for name in vars(first)
    }
    return type(first)(**parts)


def side_by_side(records: list[Any]) -> Any:
    """One record for all pairs, from one for each."""
    return each_array(lambda *arrays: np.stack(arrays, axis=1), *records)


@dataclass(frozen=True)
class Accumulation:
    """Every array is (n_keys, n_pairs, …). None stands for zeros."""

    tables: IntArray
    """At the nearest whole lag to the model: (…, 1 or 4, n_x_levels, n_y_levels)."""
    stuck: RealArray | None = None
    """Samples in blocks in which an input stuck."""
    blanked: RealArray | None = None
    """Valid samples that were taken out as bursts."""
    check: Weighted | None = None
    """Where power changes: the stretches of like power, for the flag `unsteady`."""
    windows: Weighted | None = None
    """Likewise those of a short --sigma-window, for the estimate itself."""
    band: BandAccumulation | None = None
    spectra: SpectrumAccumulation | None = None

    def __len__(self) -> int:
        return len(self.tables)

    def __add__(self, other: "Accumulation") -> "Accumulation":
        return each_array(np.add, self, other)

    def __getitem__(self, keys: slice) -> "Accumulation":
        return each_array(lambda array: array[keys], self)

    def placed(self, first: int, n_keys: int) -> "Accumulation":
        """Among `n_keys` keys, from `first` on; the others are zero."""

        def place(array: Array) -> Array:
            whole = np.zeros((n_keys, *array.shape[1:]), array.dtype)
            whole[first : first + len(array)] = array
            return whole

        return self if len(self) == n_keys else each_array(place, self)
