"""Define what the correlator accumulates for each bin and pair, and how it is laid out.

A bin is an integration, or under --fold one phase bin of an integration. Accumulations add over
chunks, threads and machines.
"""

from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import Array, IntArray, RealArray, floor_power_of_two, map_arrays
from qcorr_cli.checks.bursts_and_misfit import BlockPowers
from qcorr_cli.checks.changing_power import PowerWeightedSums
from qcorr_cli.checks.line_noise import LineSums
from qcorr_cli.checks.tones import DistantLags
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.cross_spectra import SpectrumAccumulation
from qcorr_cli.correlator.serial_correlation_snippets import N_SNIPPETS, snippet_length
from qcorr_cli.errors import UsageError
from qcorr_cli.job_request import FoldSettings
from qcorr_cli.observation.integration_grid import IntegrationGrid
from qcorr_cli.observation.observation import Observation
from qcorr_cli.time_bins import Bins, Fold

MAX_BORROWED_SAMPLES = 1 << 21
"""The distance in samples within which short integrations share their checks and error model."""
_SNIPPET_GRID_SAMPLES = 1 << 48
"""The period of the snippets' grid, which is a multiple of every stride."""
_MAX_BATCH_CELLS = 1 << 22
"""The most count-table cells in a batch, unless a single integration has more."""
_MAX_BATCH_TABLES = 1 << 14
"""The most count tables in a batch, unless a single integration has more."""
_MAX_BATCH_POINTS = 1 << 17
"""The most spectral points in a batch, unless a single integration has more."""
_MAX_GROUP_CELLS, _MAX_GROUP_TABLES = 1 << 24, 1 << 16
"""The most cells and tables that are counted at once, if the pairs can be taken in groups."""
MAX_CELLS = 1 << 26
"""The most count-table cells that are ever held at once."""


@dataclass(frozen=True)
class AccumulatorLayout:
    """The bins, pairs and table shapes of a job, whether it reads recordings or saved counts."""

    grid: IntegrationGrid
    table_shape: tuple[int, int, int]
    """The shape of one pair's count tables: (1 if real or 4 if complex, n_x_levels, n_y_levels)."""
    snippet_length: int
    """The samples in one snippet, and in one block of total power."""
    header_share: float
    """The share of a pair's samples that frame headers overwrite, as in Mark4."""
    snippet_offset: int = 0
    """The place of position 0 on the grid of the snippets."""
    fold: Fold | None = None
    n_points: int = 0
    """The number of points in each pair's spectrum, or 0 if no spectrum is wanted."""
    saved_batch_samples: int = 0
    """What took the place of `MAX_BORROWED_SAMPLES` when older counts were saved, or else 0."""

    @property
    def is_of_older_counts(self) -> bool:
        """True for saved counts of formats 1 and 2, which keep the errors that they first had."""
        return self.saved_batch_samples > 0

    @property
    def max_borrowed(self) -> int:
        """The furthest that the other integrations of a batch reach from any one of them."""
        limit = self.saved_batch_samples or MAX_BORROWED_SAMPLES
        # A slow recording's rows should not wait for more than a second.
        return min(limit, floor_power_of_two(float(self.grid.sample_rate or limit)))

    def snippet_stride(self, batch_start: int, position: int) -> int:
        """Return the samples from one snippet to the next, in a batch that has reached `position`.

        A short last batch of short integrations keeps the stride of those before it, as it then
        needs no snippet that saved counts lack.
        """
        is_short = self.grid.integration_length < self.max_borrowed
        span = max(position - batch_start, min(position, self.max_borrowed) * is_short)
        return max(self.snippet_length, floor_power_of_two(span // N_SNIPPETS))

    @property
    def n_phase_bins(self) -> int:
        """The number of bins in one integration, which is 1 without --fold."""
        return self.fold.n_phase_bins if self.fold else 1

    @property
    def cells_per_integration(self) -> int:
        """The number of count-table cells that all pairs together have in one integration."""
        return self.n_phase_bins * len(self.grid.pairs) * int(np.prod(self.table_shape))

    def bins(self, positions: range) -> Bins:
        """Return the bins of `positions`, numbered by integration and then by phase bin.

        The first integration is the one in which `positions` begin.
        """
        integrations = Bins.regular(positions, self.grid.integration_length)
        return integrations.crossed(self.fold.bins(positions)) if self.fold else integrations

    def integrations_that_fit(self) -> int:
        """Return how many integrations a batch has memory for, which is at least 1."""
        n_pairs = self.n_phase_bins * len(self.grid.pairs)
        limits = (
            _MAX_BATCH_CELLS // self.cells_per_integration,
            _MAX_BATCH_TABLES // (n_pairs * self.table_shape[0]),
            _MAX_BATCH_POINTS // (n_pairs * max(self.n_points, 1)),
        )
        return max(min(limits), 1)

    def pair_groups(self, integrations_per_sigma: int = 1) -> list[range]:
        """Return the fewest near-equal groups of pairs whose tables fit into memory one by one."""
        n_pairs = len(self.grid.pairs)
        n_tables = self.n_phase_bins * self.table_shape[0] * integrations_per_sigma
        n_cells = n_tables * self.table_shape[1] * self.table_shape[2]
        size = max(min(_MAX_GROUP_CELLS // n_cells, _MAX_GROUP_TABLES // n_tables), 1)
        n_groups = -(-n_pairs // size)
        edges = [index * n_pairs // n_groups for index in range(n_groups + 1)]
        return [range(*bounds) for bounds in pairwise(edges)]

    def integrations_per_batch(self, integrations_per_sigma: int = 1) -> int:
        """Return how many integrations are estimated together: a whole number of sigma windows.

        Refuse a job in which one sigma window's tables would exceed MAX_CELLS.
        """
        if self.cells_per_integration * integrations_per_sigma > MAX_CELLS:
            remedies = {
                "list fewer --pairs": len(self.grid.pairs) > 1,
                "give fewer --bins": self.fold,
                "shorten --sigma-window": integrations_per_sigma > 1,
            }
            remedy = ", or ".join(words for words, helps in remedies.items() if helps)
            raise UsageError(
                f"the tables would hold {self.cells_per_integration * integrations_per_sigma:,} "
                f"cells at once, and the limit is {MAX_CELLS:,}. {remedy.capitalize()}."
            )
        n_near = -(-self.max_borrowed // self.grid.integration_length)
        n_integrations = min(n_near, self.integrations_that_fit())
        return -(-n_integrations // integrations_per_sigma) * integrations_per_sigma


def accumulator_layout_of(observation: Observation, n_points: int = 0) -> AccumulatorLayout:
    """Return the layout for an observation, with spectra of `n_points` unless that is 0."""
    x, y, folding = observation.x, observation.y, observation.request.folding
    grid = observation.grid
    return AccumulatorLayout(
        grid,
        (x.coding.n_parts**2, x.coding.n_levels, y.coding.n_levels),
        snippet_length(max(x.n_streams, y.n_streams) * x.coding.n_parts),
        x.header_share + y.header_share * (x is not y),
        round(grid.start_time * grid.sample_rate) % _SNIPPET_GRID_SAMPLES
        if grid.sample_rate
        else observation.skipped,
        fold=_fold(folding, observation) if folding else None,
        n_points=n_points,
    )


def fold_epoch(folding: FoldSettings, observation: Observation) -> Fraction:
    """Return the time at which the fold's phase is zero, in SI seconds from 2000 UTC.

    By default it is the midnight before the first common sample, whatever --start says.
    """
    if folding.epoch is not None:
        return folding.epoch
    first_time = observation.delay_model.time_at(-observation.skipped)
    return Fraction(int(timescale.midnight(timescale.day_of(int(first_time)))))


def _fold(folding: FoldSettings, observation: Observation) -> Fold:
    """Convert the period and epoch of --fold to samples."""
    grid = observation.grid
    if not grid.sample_rate:
        raise UsageError("--fold needs the sample rate. Give --sample-rate.")
    bin_length = folding.period * grid.sample_rate / folding.n_phase_bins
    if bin_length < 1:
        raise UsageError(
            "a bin of --fold is shorter than one sample. Check its unit, or give fewer --bins."
        )
    lead = (grid.start_time - fold_epoch(folding, observation)) % folding.period
    return Fold(bin_length, folding.n_phase_bins, -lead * grid.sample_rate)


def stack_pairs(records: list[Any]) -> Any:
    """Stack one record for each pair into a single record, whose arrays have pairs on axis 1."""
    return map_arrays(lambda *arrays: np.stack(arrays, axis=1), *records)


@dataclass(frozen=True)
class Accumulation:
    """Everything that is summed for some bins and pairs.

    Every array is (n_bins, n_pairs, …), and None stands for zeros.
    """

    tables: IntArray
    """The count tables at the whole lag nearest to the delay model.

    Their shape is (n_bins, n_pairs, 1 or 4, n_x_levels, n_y_levels).
    """
    stuck: RealArray | None = None
    """The number of samples in blocks in which either input was stuck."""
    blanked: RealArray | None = None
    """The number of valid samples that --remove bursts took out."""
    distant_lags: DistantLags | None = None
    """The sums that the flag `tone` tests."""
    lines: LineSums | None = None
    """What strong lines add to the noise, or leave behind when they are removed."""
    format_2_evidence: RealArray | None = None
    """What saved counts of format 2 hold in place of `distant_lags`. See `saved_counts`."""
    block_powers: BlockPowers | None = None
    """The sums that tell changing power from bursts."""
    by_power_class: PowerWeightedSums | None = None
    """The power-weighted sums over intervals of like power, which the flag `unsteady` tests."""
    by_sigma_window: PowerWeightedSums | None = None
    """The power-weighted sums under a short --sigma-window, which give the estimate itself."""
    band: BandAccumulation | None = None
    """The band-averaged sums, if products were summed at many lags."""
    spectra: SpectrumAccumulation | None = None
    """The summed cross and power spectra, if spectra are wanted."""

    def __len__(self) -> int:
        return len(self.tables)

    def __add__(self, other: "Accumulation") -> "Accumulation":
        return map_arrays(np.add, self, other)

    def __getitem__(self, bins: slice) -> "Accumulation":
        return map_arrays(lambda array: array[bins], self)

    def placed(self, first: int, n_bins: int) -> "Accumulation":
        """Return `n_bins` bins that hold these from bin `first` on, and zeros elsewhere."""

        def place(array: Array) -> Array:
            whole = np.zeros((n_bins, *array.shape[1:]), array.dtype)
            whole[first : first + len(array)] = array
            return whole

        return self if len(self) == n_bins else map_arrays(place, self)
