"""Accumulate one chunk, which is the task that each worker runs.

One pass over the samples gives the count tables and all that the checks need. The job's correlator
then adds its own sums, and pairs whose power changes are correlated again by class of power. There
is a class here for each of the three correlators.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    map_arrays,
    ratio,
    sum_by,
)
from qcorr_cli.checks.bursts_and_misfit import BlockPowers
from qcorr_cli.checks.changing_power import (
    PowerWeightedSums,
    fitted_rho,
    level_counts,
    van_vleck_rho,
)
from qcorr_cli.checks.line_noise import LineSums
from qcorr_cli.checks.tones import DistantLags
from qcorr_cli.checks.total_power import power_class_bins
from qcorr_cli.correlator.accumulation import Accumulation, stack_pairs
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.chunk_checks import ChunkSigns, ChunkSnippets, ChunkTotalPower
from qcorr_cli.correlator.chunk_loading import ChunkLoader
from qcorr_cli.correlator.configuration import Correlator, CorrelatorConfig
from qcorr_cli.correlator.integration_assembly import ChunkResult
from qcorr_cli.correlator.pair_correlation import ChunkPair, PairBins, PairCalibration
from qcorr_cli.correlator.serial_correlation_snippets import Snippet
from qcorr_cli.correlator.zero_lag import ChunkTables, count_recorded
from qcorr_cli.observation.chunk_planning import Chunk
from qcorr_cli.stats.solver_interface import UNCORRECTED
from qcorr_cli.time_bins import Bins

_MAX_CLASS_CELLS = 1 << 22
"""The most cells that the count tables of one pair's power classes may hold at once."""

Measured = tuple[ComplexArray, RealArray, RealArray | float]
"""The ρ of some intervals, n × the variances of its two parts, and the shares of x's and y's power
that filters have left. The last two have a last axis of 2."""


def measure_chunk(
    config: CorrelatorConfig, chunk: Chunk, calibrations: list[PairCalibration] | None = None
) -> ChunkResult:
    """Return the sums of every integration that a chunk touches.

    A search gives each pair's levels and spectra in `calibrations`, since it has measured them.
    """
    first_integration = chunk.start // config.layout.grid.integration_length
    if chunk.reached <= chunk.start:
        return ChunkResult(first_integration, None, {}, chunk.reached)
    work = _WORK[config.correlator](config, chunk, calibrations)
    return ChunkResult(first_integration, work.accumulate(), work.snippets, chunk.reached)


class _ChunkWork(ABC):
    """The steps of accumulating one chunk that all correlators share."""

    def __init__(
        self, config: CorrelatorConfig, chunk: Chunk, calibrations: list[PairCalibration] | None
    ) -> None:
        self._config, self._chunk, self._calibrations = config, chunk, calibrations
        layout, positions = config.layout, range(chunk.start, chunk.reached)
        self._loader, self._bins = ChunkLoader(chunk, config, positions), layout.bins(positions)
        self._all_pairs = list(range(len(layout.grid.pairs)))
        self._integrations = positions.start // layout.grid.integration_length + (
            np.arange(self._bins.n_bins) // layout.n_phase_bins
        )
        self._collectors: list[Any] = []
        """Whatever else takes each load of samples."""
        self.snippets: dict[int, Snippet] = {}

    @abstractmethod
    def _correlate(self, pair: ChunkPair, tables: IntArray) -> dict[str, Any]:
        """Return one pair's sums beyond its count tables, by their names in `Accumulation`."""

    @abstractmethod
    def _measure_classes(
        self, pair: int, bins: Bins, parents: IntArray, tables: IntArray, for_sigma_window: bool
    ) -> Measured | None:
        """Correlate a pair in bins of like power, which are parts of the bins `parents`."""

    @abstractmethod
    def _measure_whole(
        self, accumulation: Accumulation, chosen: BoolArray, for_sigma_window: bool
    ) -> Measured | None:
        """Return the ρ of the `chosen` bins and pairs, from what has been accumulated."""

    def accumulate(self) -> Accumulation:
        """Read the chunk's samples, and return all that the job accumulates from them."""
        config, loader, bins = self._config, self._loader, self._bins
        counter, signs = ChunkTables(loader, self._all_pairs, bins), ChunkSigns(loader)
        total_power = ChunkTotalPower(loader, config.layout.snippet_length)
        window = min(config.sigma_window.block_length, -(-len(loader.positions) // 8) * 8)
        window_power = ChunkTotalPower(loader, window) if window else None
        recorded = np.zeros((bins.n_bins, len(self._all_pairs)))
        for loaded in loader.load_in_turn(fills_planes=True):
            for collector in filter(None, [counter, total_power, window_power, *self._collectors]):
                collector.add(loaded)
            for index in self._all_pairs if config.cleaning.remove_bursts else ():
                place = config.layout.grid.pairs[index], self._chunk.origins
                recorded[:, index] += count_recorded(
                    loaded, bins, *place, self._chunk.polynomials[index]
                )

        tables = counter.tables()
        n = tables[:, :, 0].sum(axis=(-2, -1), dtype=float)
        has_lines = signs.has_strong_lines(tables, loader.positions)
        self._pairs = [
            ChunkPair(
                loader, pair, is_strong, self._calibrations[pair] if self._calibrations else None
            )
            for pair, is_strong in enumerate(has_lines.tolist())
        ]
        by_section = {}
        if has_lines.any() and len(loader.sections) > 1:
            by_section = {own: signs.has_strong_lines(tables, own) for own in loader.sections}
        by_pair = []
        filtered: dict[tuple[int, ...], DistantLags] = {}
        for index, pair in enumerate(self._pairs):
            by_pair.append(self._correlate(pair, tables[:, index]))
            by_pair[-1]["lines"] = self._line_sums(index, n[:, index], by_section)
            if len(signs.intervals.starts) and (converted := pair.converted_signs()):
                filtered[index,] = signs.distant_lags_with(tables, index, *converted)
            elif len(signs.intervals.starts) and pair.is_filtered:
                shares = signs.valid_shares(tables[:, [index]])
                band = by_pair[-1]["band"]
                size = float(ratio(np.abs(band.rho) @ band.n, band.n.sum())) if band else 0.0
                filtered[index,] = pair.distant_lags_after_filters(
                    signs.intervals, signs.lags, shares, size
                )
            pair.release()
        accumulation = Accumulation(
            tables,
            stuck=total_power.count_stuck(bins),
            blanked=recorded - n if config.cleaning.remove_bursts else None,
            distant_lags=self._distant_lags(signs, tables, filtered),
            block_powers=BlockPowers.of(total_power.sides, total_power.indices, bins),
            **{name: stack_pairs([sums[name] for sums in by_pair]) for name in by_pair[0]},
        )
        if window_power:
            weighted = self._weigh(accumulation, window_power, for_sigma_window=True)
            accumulation = replace(accumulation, by_sigma_window=weighted)
        if not 0 < config.sigma_window.block_length <= config.layout.snippet_length:
            weighted = self._weigh(accumulation, total_power, for_sigma_window=False)
            accumulation = replace(accumulation, by_power_class=weighted)
        return accumulation

    def _line_sums(
        self, pair: int, n: RealArray, by_section: dict[range, BoolArray]
    ) -> LineSums | None:
        """Return what a pair's lines do in bins of n samples.

        A long chunk's lines are measured section by section, so that the error bar does not depend
        on how many streams were recorded. `by_section` says which pairs have strong lines in each.
        """
        if not by_section:
            return self._pairs[pair].line_sums(n)
        sums = [
            ChunkPair(replace(self._loader, positions=positions), pair, has_lines[pair]).line_sums(
                n * ratio(self._bins.within(positions).lengths(), self._bins.lengths())
            )
            for positions, has_lines in by_section.items()
        ]
        return map_arrays(lambda *arrays: np.sum(arrays, axis=0), *sums)

    def _distant_lags(
        self, signs: ChunkSigns, tables: IntArray, filtered: dict[tuple[int, ...], DistantLags]
    ) -> DistantLags | None:
        """Return the tone check's sums, which lie in the first phase bin of each integration."""
        if not len(signs.intervals.starts):
            return None
        unfiltered = [pair for pair in self._all_pairs if (pair,) not in filtered]
        groups = filtered | signs.distant_lags(tables, unfiltered)
        order = np.argsort(np.concatenate(list(groups)))

        def in_place(*arrays: Any) -> Any:
            by_pair = np.concatenate(arrays, axis=1)[:, order]
            by_bin = np.zeros((len(tables), *by_pair.shape[1:]), by_pair.dtype)
            by_bin[:: self._config.layout.n_phase_bins] = by_pair
            return by_bin

        return map_arrays(in_place, *groups.values())

    def _pair_bins(self, tables: IntArray) -> PairBins:
        """Return the chunk's own bins, for a pair with these count tables."""
        config, layout, held = self._config, self._config.layout, None
        integration_length = layout.grid.integration_length
        if config.sigma_window.n_integrations > 1:
            windows = self._integrations // config.sigma_window.n_integrations
            phase_bins = np.arange(len(tables)) % layout.n_phase_bins
            groups = (windows - windows[0]) * layout.n_phase_bins + phase_bins
            held = sum_by(tables, groups, groups.max() + 1)[groups]
        # The last integration of a recording may be short, and that of `all` has no known length.
        length = min(integration_length, config.expected_length or integration_length)
        starts = self._integrations * integration_length
        return PairBins(self._bins, tables, starts, length // layout.n_phase_bins, held)

    def _weigh(
        self, accumulation: Accumulation, total_power: ChunkTotalPower, for_sigma_window: bool
    ) -> PowerWeightedSums | None:
        """Return the power-weighted sums that give ρ under --sigma-window, or else test `unsteady`.

        The bins of a pair whose power changes are split by class of power. Any other pair's bins
        count as one interval each if their integrations go on in another chunk or may be joined
        later. Otherwise they need no weighting.
        """
        config, chunk, n_bins = self._config, self._chunk, self._bins.n_bins
        if max(config.layout.table_shape[1:]) == 2:
            return None
        sides = total_power.sides
        classes = [side.classes() for side in sides]
        by_pair: list[PowerWeightedSums | None] = [None] * len(self._all_pairs)
        is_steady = np.ones((n_bins, len(by_pair)), bool)
        for pair, (x, y) in enumerate(total_power.indices.tolist()):
            if x in classes[0] or y in classes[-1]:
                inner = power_class_bins(sides[0], classes[0].get(x), classes[-1].get(y))
                by_pair[pair], is_steady[:, pair] = (
                    self._weigh_classes(pair, inner, for_sigma_window),
                    0,
                )
        weighted, length = stack_pairs(by_pair), config.layout.grid.integration_length
        is_partial = chunk.start % length or (chunk.stop % length and chunk.stop == chunk.reached)
        if not (is_steady.any() and (is_partial or config.weighs_every_integration)):
            return weighted
        if not (measured := self._measure_whole(accumulation, is_steady, for_sigma_window)):
            return weighted
        counts = level_counts(accumulation.tables[is_steady])
        whole = PowerWeightedSums.of(*measured, counts, np.flatnonzero(is_steady), is_steady.size)
        whole = map_arrays(lambda array: array.reshape(n_bins, -1, *array.shape[1:]), whole)
        return map_arrays(np.add, weighted, whole)

    def _weigh_classes(
        self, pair: int, classes: Bins, for_sigma_window: bool
    ) -> PowerWeightedSums | None:
        """Correlate a pair again in each of the power `classes`, and sum the results by bin."""
        bins, old_numbers = self._bins.crossed(classes).compacted()
        weighted = None
        step = max(_MAX_CLASS_CELLS // int(np.prod(self._config.layout.table_shape)), 1)
        for first in range(0, bins.n_bins, step):
            class_bins = bins.only(range(first, min(first + step, bins.n_bins)))
            parents = old_numbers[first : first + step] // classes.n_bins
            counter = ChunkTables(self._loader, [pair], class_bins)
            for loaded in self._loader.load_in_turn():
                counter.add(loaded)
            tables = counter.tables()[:, 0]
            if measured := self._measure_classes(
                pair, class_bins, parents, tables, for_sigma_window
            ):
                counts, n_bins = level_counts(tables), self._bins.n_bins
                share = PowerWeightedSums.of(*measured, counts, parents, n_bins)
                weighted = map_arrays(np.add, weighted, share)
        self._pairs[pair].release()
        return weighted


class _ZeroLagWork(_ChunkWork):
    """The work of `Correlator.ZERO_LAG`: snippets, and lags if real samples must give Im ρ."""

    def __init__(
        self, config: CorrelatorConfig, chunk: Chunk, calibrations: list[PairCalibration] | None
    ) -> None:
        super().__init__(config, chunk, calibrations)
        self._collectors = [collector := ChunkSnippets(self._loader)]
        self.snippets = collector.snippets

    def _correlate(self, pair: ChunkPair, tables: IntArray) -> dict[str, Any]:
        if not self._config.sums_lags:
            return {}
        return {"band": pair.band_average(self._pair_bins(tables), self._config.method)}

    def _measure_classes(
        self, pair: int, bins: Bins, parents: IntArray, tables: IntArray, for_sigma_window: bool
    ) -> Measured:
        return self._measure_tables(tables, for_sigma_window)

    def _measure_whole(
        self, accumulation: Accumulation, chosen: BoolArray, for_sigma_window: bool
    ) -> Measured:
        return self._measure_tables(accumulation.tables[chosen], for_sigma_window)

    def _measure_tables(self, tables: IntArray, for_sigma_window: bool) -> Measured:
        if for_sigma_window:
            return *fitted_rho(tables, self._config.method), 1.0
        return van_vleck_rho(tables), np.zeros((len(tables), 2)), 1.0


class _LagWork(_ChunkWork):
    """The work of `Correlator.LAGS`: lag products, counted or from FFTs, averaged over the band."""

    def _correlate(self, pair: ChunkPair, tables: IntArray) -> dict[str, Any]:
        where, config = self._pair_bins(tables), self._config
        return {"band": pair.band_average(where, config.method, config.n_history_bins)}

    def _measure_classes(
        self, pair: int, bins: Bins, parents: IntArray, tables: IntArray, for_sigma_window: bool
    ) -> Measured | None:
        starts = self._integrations[parents] * self._config.layout.grid.integration_length
        method = (
            self._config.method if for_sigma_window else replace(self._config.method, sigma="fit")
        )
        where = PairBins(bins, tables, starts, int(bins.lengths().max()))
        band = self._pairs[pair].band_average(where, method)
        return self._measure_band(band, for_sigma_window) if band else None

    def _measure_whole(
        self, accumulation: Accumulation, chosen: BoolArray, for_sigma_window: bool
    ) -> Measured | None:
        band = map_arrays(itemgetter(chosen), accumulation.band)
        return self._measure_band(band, for_sigma_window) if band else None

    def _measure_band(self, band: BandAccumulation, for_sigma_window: bool) -> Measured:
        variances = np.stack([band.variance(phase) for phase in (0, np.pi / 2)], axis=1)
        is_uncorrected = for_sigma_window and self._config.method.estimator in UNCORRECTED
        rho = ratio(band.uncorrected, band.n) if is_uncorrected else band.rho
        shares = np.nan_to_num(ratio(band.power_shares, band.n[:, None], 1.0), nan=1.0)
        return rho, variances * band.n[:, None], shares


class _SpectrumWork(_LagWork):
    """The work of `Correlator.SPECTRA`, which keeps the spectra as well as their band average."""

    def _correlate(self, pair: ChunkPair, tables: IntArray) -> dict[str, Any]:
        band, spectra = pair.cross_spectra(self._pair_bins(tables)) or (None, None)
        return {"band": band, "spectra": spectra}


_WORK: dict[Correlator, type[_ZeroLagWork] | type[_LagWork]] = {
    Correlator.ZERO_LAG: _ZeroLagWork,
    Correlator.LAGS: _LagWork,
    Correlator.SPECTRA: _SpectrumWork,
}
