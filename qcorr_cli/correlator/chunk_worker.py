"""Accumulate one chunk, which is the task that each worker runs.

One pass over the samples gives the count tables, the total power and the snippets. Products at many
lags follow if the job needs them, and pairs whose power changes are counted again by class of
power.
"""

from dataclasses import dataclass, field, replace
from operator import itemgetter

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray, sum_by
from qcorr_cli.checks.power_weighting import (
    PowerWeightedSums,
    fitted_rho,
    level_counts,
    van_vleck_rho,
)
from qcorr_cli.checks.total_power import (
    PowerBlockGrid,
    TotalPower,
    add_magnitudes,
    power_class_bins,
)
from qcorr_cli.correlator.accumulation import Accumulation, map_arrays, stack_pairs
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.bandpass_preview import ChunkTask
from qcorr_cli.correlator.chunk_loading import ChunkLoader, LoadedSamples
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.correlator.cross_spectra import SpectrumAccumulation
from qcorr_cli.correlator.integration_assembly import ChunkResult
from qcorr_cli.correlator.pair_correlation import LagSetting, PairInput, measure_pair
from qcorr_cli.correlator.serial_correlation_snippets import Snippet, take_snippets
from qcorr_cli.correlator.zero_lag import ChunkTables, count_recorded
from qcorr_cli.time_bins import Bins

_MAX_CLASS_CELLS = 1 << 22
"""The most cells that the count tables of one pair's power classes may hold at once."""


class ChunkTotalPower:
    """An accumulator of the total power of x's and y's streams over one chunk.

    Its blocks begin at multiples of their length.
    """

    def __init__(self, loader: ChunkLoader, block_length: int) -> None:
        config, chunk, positions = loader.config, loader.chunk, loader.positions
        self._length, self._start = block_length, positions.start // block_length * block_length
        n_blocks = -(-(positions.stop - self._start) // block_length)
        shift = round(chunk.polynomials[0].shift_at((positions.start + positions.stop) / 2))
        self._origins = chunk.origins[0], chunk.origins[1] + shift
        self._grids = [
            PowerBlockGrid((origin + self._start) // 8 * 8, block_length, n_blocks)
            for origin in self._origins
        ]
        self._compiled, self._codings = config.is_compiled(chunk.reached), config.codings
        pairs = config.layout.grid.pairs
        self._is_shared = len(chunk.extents) == 1 and config.is_static and not shift
        sides = [pairs] if self._is_shared else list(pairs.T)
        self._streams = [np.unique(side) for side in sides]
        self._totals = [
            np.zeros(
                (2, (streams[-1] // coding.n_channels + 1) * coding.n_channels, n_blocks), np.int64
            )
            for streams, coding in zip(self._streams, config.codings, strict=False)
        ]
        self.indices = np.stack(
            [np.searchsorted(self._streams[-side], pairs[:, side]) for side in (0, 1)], axis=1
        )
        """The indices of each pair's two streams within `sides()`, (n_pairs, 2)."""

    def add(self, loaded: LoadedSamples) -> None:
        """Add the magnitudes of the loaded samples to their blocks."""
        for side, (streams, totals) in enumerate(zip(self._streams, self._totals, strict=True)):
            ends = (
                self._origins[side] + loaded.positions.start,
                self._origins[side] + loaded.positions.stop,
            )
            samples, grid = loaded.samples[side], self._grids[side]
            add_magnitudes(samples, streams, range(*ends), grid, totals, self._compiled)

    def sides(self) -> list[TotalPower]:
        """Return the total power of x and of y, or a single one if it serves both."""
        return [
            TotalPower(
                self._start, self._length, totals[0, streams], totals[1, streams], coding.bits
            )
            for streams, totals, coding in zip(
                self._streams, self._totals, self._codings, strict=False
            )
        ]


@dataclass
class ChunkSnippets:
    """A collector of one chunk's snippets.

    It takes none unless the delay is a whole number of samples and the phase is zero.
    """

    loader: ChunkLoader
    snippets: dict[int, Snippet] = field(default_factory=dict)

    def __post_init__(self) -> None:
        chunk, config = self.loader.chunk, self.loader.config
        self._plan = config.layout.snippet_plan
        known_length = min(chunk.reached, config.layout.grid.integration_length)
        wanted = self._plan.positions(chunk.start, chunk.reached, known_length)
        self._positions = wanted if config.is_aligned else []

    def add(self, loaded: LoadedSamples) -> None:
        """Copy out whatever the loaded samples hold of each wanted snippet."""
        chunk, length, within = self.loader.chunk, self._plan.length, loaded.positions
        if near := [at for at in self._positions if within.start - length < at < within.stop]:
            origins = chunk.origins[0], chunk.origins[1] + round(chunk.polynomials[0].delay)
            pairs = self.loader.config.layout.grid.pairs
            taken = take_snippets(loaded.samples, origins, pairs, near, length, within)
            for at, snippet in zip(near, taken, strict=True):
                self.snippets[at] = self.snippets[at] + snippet if at in self.snippets else snippet


def measure_chunk(config: CorrelatorConfig, task: ChunkTask) -> ChunkResult:
    """Return the sums of every integration that a chunk touches.

    The caller attaches the preview to the result.
    """
    chunk = task.chunk
    first_integration = chunk.start // config.layout.grid.integration_length
    if chunk.reached <= chunk.start:
        return ChunkResult(first_integration, None, {}, chunk.reached)
    work = _ChunkWork(config, task)
    return ChunkResult(
        first_integration, work.accumulate(), work.snippet_taker.snippets, chunk.reached
    )


class _ChunkWork:
    """The state that the steps of accumulating one chunk share."""

    def __init__(self, config: CorrelatorConfig, task: ChunkTask) -> None:
        self._config, self._chunk, self._preview = config, task.chunk, task.preview
        layout, positions = config.layout, range(task.chunk.start, task.chunk.reached)
        self._loader = ChunkLoader(task.chunk, config, positions)
        self._bins = layout.bins(positions)
        self._all_pairs = list(range(len(layout.grid.pairs)))
        self._integrations = positions.start // layout.grid.integration_length + (
            np.arange(self._bins.n_bins) // layout.n_phase_bins
        )
        self.snippet_taker = ChunkSnippets(self._loader)

    def accumulate(self) -> Accumulation:
        """Read the chunk's samples, and return all that the job accumulates from them."""
        config, loader, bins = self._config, self._loader, self._bins
        counter = ChunkTables(loader, self._all_pairs, bins)
        total_power = ChunkTotalPower(loader, config.layout.snippet_length)
        sigma_block_length = min(
            config.sigma_window.block_length, -(-len(loader.positions) // 8) * 8
        )
        sigma_window_power = (
            ChunkTotalPower(loader, sigma_block_length) if sigma_block_length else None
        )
        recorded = np.zeros((bins.n_bins, len(self._all_pairs)))
        for loaded in loader.load_in_turn():
            counter.add(loaded)
            total_power.add(loaded)
            self.snippet_taker.add(loaded)
            if sigma_window_power:
                sigma_window_power.add(loaded)
            if config.cleaning.remove_bursts:
                for pair, streams in enumerate(config.layout.grid.pairs):
                    timing = self._chunk.origins, self._chunk.polynomials[pair]
                    recorded[:, pair] += count_recorded(loaded, bins, streams, *timing)
        tables = counter.tables()
        accumulation = Accumulation(tables, stuck=self._count_stuck(total_power))
        if config.cleaning.remove_bursts:
            accumulation = replace(
                accumulation, blanked=recorded - tables[:, :, 0].sum(axis=(-2, -1))
            )
        if config.may_need_lags:
            by_pair = [self._correlate_bins(pair, tables[:, pair]) for pair in self._all_pairs]
            band, spectra = (
                stack_pairs([pair_sums and pair_sums[kind] for pair_sums in by_pair])
                for kind in (0, 1)
            )
            accumulation = replace(accumulation, band=band, spectra=spectra)
        if sigma_window_power:
            accumulation = replace(
                accumulation,
                by_sigma_window=self._weigh(accumulation, sigma_window_power, is_estimate=True),
            )
        if not 0 < config.sigma_window.block_length <= config.layout.snippet_length:
            accumulation = replace(
                accumulation,
                by_power_class=self._weigh(accumulation, total_power, is_estimate=False),
            )
        return accumulation

    def _count_stuck(self, total_power: ChunkTotalPower) -> RealArray | None:
        """Return the samples in which an input stuck, (n_bins, n_pairs), or None if none did."""
        sides = total_power.sides()
        stuck = [side.stuck() for side in sides]
        if not any(of_side.any() for of_side in stuck):
            return None
        n_stuck = np.zeros((self._bins.n_bins, len(self._all_pairs)))
        for pair, (x, y) in enumerate(total_power.indices.tolist()):
            if (blocks := stuck[0][x] | stuck[-1][y]).any():
                n_stuck[:, pair] = self._bins.crossed(sides[0].bins(blocks * 1, 2)).lengths()[1::2]
        return n_stuck

    def _has_tones_removed(self, pair: int) -> bool:
        return self._config.cleaning.remove_tones and self._preview.pairs[pair].lines is not None

    def _correlate_bins(
        self, pair: int, tables: IntArray
    ) -> tuple[BandAccumulation, SpectrumAccumulation | None] | None:
        """Return a pair's band average and spectra in the chunk's bins, if it needs lags."""
        config, layout = self._config, self._config.layout
        if not (config.needs_lags or self._has_tones_removed(pair)):
            return None
        bin_length = min(
            layout.grid.integration_length, config.expected_length or layout.grid.integration_length
        )
        setting = self._lag_setting(bin_length // layout.n_phase_bins)
        groups = None
        if config.sigma_window.n_integrations > 1:
            sigma_windows = self._integrations // config.sigma_window.n_integrations
            phase_bins = np.arange(len(tables)) % layout.n_phase_bins
            groups = (sigma_windows - sigma_windows[0]) * layout.n_phase_bins + phase_bins
        setting = replace(
            setting, n_points=layout.n_points, history=(config.n_history_bins, bin_length)
        )
        return self._correlate_pair(pair, self._bins, self._integrations, tables, setting, groups)

    def _lag_setting(self, bin_length: int) -> LagSetting:
        config = self._config
        compiled = config.is_compiled(self._chunk.reached)
        return LagSetting(
            config.band, config.method, bin_length, config.cleaning.remove_tones, compiled
        )

    def _correlate_pair(
        self,
        pair: int,
        bins: Bins,
        integrations: IntArray,
        tables: IntArray,
        setting: LagSetting,
        groups: IntArray | None = None,
    ) -> tuple[BandAccumulation, SpectrumAccumulation | None] | None:
        """Return a pair's band average and spectra in any `bins`, or None without valid samples.

        `integrations`, `tables` and `groups` have an entry for each bin. Bins in the same group
        share their sampler levels.
        """
        grid = self._config.layout.grid
        x, y = (
            PairInput(
                self._loader.whole.samples[side],
                int(grid.pairs[pair, side]),
                self._chunk.origins[side],
                counts,
                None if groups is None else sum_by(counts, groups, groups.max() + 1)[groups],
            )
            for side, counts in enumerate(level_counts(tables))
        )
        polynomial, preview = self._chunk.polynomials[pair], self._preview.pairs[pair]
        return measure_pair(
            (x, y), polynomial, bins, integrations * grid.integration_length, preview, setting
        )

    def _weigh(
        self, accumulation: Accumulation, total_power: ChunkTotalPower, is_estimate: bool
    ) -> PowerWeightedSums | None:
        """Return the power-weighted sums: for the estimate itself, or else for the check.

        The bins of a pair whose power changes are split by class of power. Any other pair's bins
        count as one interval each if their integrations go on in another chunk or may be joined
        later. Otherwise they need no weighting.
        """
        config, chunk, n_bins = self._config, self._chunk, self._bins.n_bins
        if max(config.layout.table_shape[1:]) == 2:
            return None
        sides = total_power.sides()
        classes = [side.classes() for side in sides]
        integration_length = config.layout.grid.integration_length
        is_partial = chunk.start % integration_length or (
            chunk.stop % integration_length and chunk.stop == chunk.reached
        )
        weighs_whole = config.weighs_every_integration or bool(is_partial)
        by_pair: list[PowerWeightedSums | None] = [None] * len(self._all_pairs)
        is_whole, by_lags = np.zeros((2, len(by_pair)), bool)
        for pair, (x, y) in enumerate(total_power.indices.tolist()):
            # The estimate needs both parts of ρ, but the check uses the tables where it can.
            needs_lags = config.needs_lags if is_estimate else not config.is_aligned
            by_lags[pair] = needs_lags or self._has_tones_removed(pair)
            if x in classes[0] or y in classes[-1]:
                inner = power_class_bins(sides[0], classes[0].get(x), classes[-1].get(y))
                by_pair[pair] = self._weigh_classes(pair, inner, by_lags[pair], is_estimate)
            else:
                is_whole[pair] = weighs_whole
        weighted = stack_pairs(by_pair)
        for from_lags in (False, True):
            chosen = np.tile(is_whole & (by_lags == from_lags), (n_bins, 1))
            if not chosen.any() or (from_lags and accumulation.band is None):
                continue
            place = accumulation.tables[chosen], np.flatnonzero(chosen), chosen.size
            if from_lags:
                whole = _weigh_band(map_arrays(itemgetter(chosen), accumulation.band), *place)
            else:
                whole = self._weigh_tables(*place, is_estimate)
            whole = map_arrays(lambda array: array.reshape(n_bins, -1, *array.shape[1:]), whole)
            weighted = map_arrays(np.add, weighted, whole)
        return weighted

    def _weigh_classes(
        self, pair: int, classes: Bins, by_lags: bool, is_estimate: bool
    ) -> PowerWeightedSums | None:
        """Correlate a pair again in each of the power `classes`, and sum the results by bin."""
        bins, old_numbers = self._bins.crossed(classes).compacted()
        n_bins, weighted = self._bins.n_bins, None
        step = max(_MAX_CLASS_CELLS // int(np.prod(self._config.layout.table_shape)), 1)
        for first in range(0, bins.n_bins, step):
            class_bins = bins.only(range(first, min(first + step, bins.n_bins)))
            parents = old_numbers[first : first + step] // classes.n_bins
            counter = ChunkTables(self._loader, [pair], class_bins)
            for loaded in self._loader.load_in_turn():
                counter.add(loaded)
            tables, share = counter.tables()[:, 0], None
            if not by_lags:
                share = self._weigh_tables(tables, parents, n_bins, is_estimate)
            else:
                setting = self._lag_setting(int(class_bins.lengths().max()))
                if not is_estimate:
                    setting = replace(setting, method=replace(setting.method, sigma="fit"))
                if measured := self._correlate_pair(
                    pair, class_bins, self._integrations[parents], tables, setting
                ):
                    share = _weigh_band(measured[0], tables, parents, n_bins)
            weighted = map_arrays(np.add, weighted, share)
        return weighted

    def _weigh_tables(
        self, tables: IntArray, bin_numbers: IntArray, n_bins: int, is_estimate: bool
    ) -> PowerWeightedSums:
        """Weight the ρ of each interval's count tables by its power, and sum the results by bin."""
        if is_estimate:
            rho, variances = fitted_rho(tables, self._config.method)
        else:
            rho, variances = van_vleck_rho(tables), np.zeros((len(tables), 2))
        return PowerWeightedSums.of(rho, variances, level_counts(tables), bin_numbers, n_bins)


def _weigh_band(
    band: BandAccumulation, tables: IntArray, bin_numbers: IntArray, n_bins: int
) -> PowerWeightedSums:
    """Weight each interval's band-averaged ρ by its power, and sum the results by bin."""
    variances = np.stack([band.variance(phase) for phase in (0, np.pi / 2)], axis=1)
    return PowerWeightedSums.of(
        band.rho, variances * band.n[:, None], level_counts(tables), bin_numbers, n_bins
    )
