"""A worker's task in a search: one tile of one row, for some pairs.

Search rows for their peaks, and measure each pair along its own.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import BoolArray, RealArray
from qcorr_cli.correlator.accumulation import Accumulation, each_array
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.batching import IntegrationBatch
from qcorr_cli.correlator.chunk_loading import LoadedSamples, Loader
from qcorr_cli.correlator.chunk_worker import measure_chunk
from qcorr_cli.correlator.configuration import CorrelatorConfig, configure_correlator
from qcorr_cli.correlator.decoding import DecodedStream, Weights, valid_runs
from qcorr_cli.correlator.pair_correlation import signal_of
from qcorr_cli.correlator.preview import Task, with_previews
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.estimation.estimates import Estimates
from qcorr_cli.estimation.estimator import Alignment, Estimator, n_partnered
from qcorr_cli.estimation.flagging import Raised, judge_fringes
from qcorr_cli.execution.runner import Runner
from qcorr_cli.observation.chunks import assemble, plan_chunks
from qcorr_cli.observation.observation import Observation
from qcorr_cli.recording.packed_samples import START
from qcorr_cli.reporter import NotesOnly, Reporter
from qcorr_cli.search import peak_finding
from qcorr_cli.search.fringe_fit import Fringes, refine, wander
from qcorr_cli.search.peak_finding import Peak
from qcorr_cli.search.search_window import (
    SHORTEST_ROW,
    TILE_CELLS,
    Tile,
    longest_integration,
    search_window_of,
)
from qcorr_cli.search.segment_lags import SegmentAccumulation

_LEVEL_SAMPLES = 1 << 14
"""Enough to choose where to requantize."""


@dataclass(frozen=True)
class SearchIntegration:
    positions: range
    tasks: list[Task]
    """Its spans that hold samples."""

    @property
    def middle(self) -> float:
        return self.positions.start + len(self.positions) / 2

    @property
    def polynomials(self) -> list[DelayPolynomial]:
        """The model's, at the middle."""
        early = [task for task in self.tasks if task.chunk.start <= self.middle]
        return (early[-1] if early else self.tasks[0]).chunk.polynomials

    def along(self, offsets: dict[int, tuple[float, float]]) -> list[Task]:
        """The spans, with some pairs' tracks moved by a delay and a fringe rate."""
        moved = []
        for task in self.tasks:
            polynomials = list(task.chunk.polynomials)
            for pair, (delay, frequency) in offsets.items():
                polynomials[pair] = polynomials[pair].adjusted(delay, frequency, self.middle)
            moved.append(replace(task, chunk=replace(task.chunk, polynomials=polynomials)))
        return moved


@dataclass(frozen=True)
class TileTask:
    row: SearchIntegration
    tile: Tile
    rate_ratios: dict[int, float]
    """For each pair to search, its fringe rate over the plane's."""
    is_combined: bool


def search_tile(
    config: CorrelatorConfig, task: TileTask
) -> list[peak_finding.Peak] | tuple[RealArray, int]:
    """Each pair's peak; or if combined, the sum of their planes, and how many had samples."""
    tile, axes = task.tile, peak_finding.Axes(task.tile, config.band)
    found = _segment_sums(config, task)
    peaks, total, n_summed = [], None, 0
    for pair, own in found.items():
        preview = task.row.tasks[0].preview.pairs[pair]
        noise = preview.continuum_noise if config.cleaning.remove_tones else preview.noise
        scale = peak_finding.noise_scale(own.overlap, noise[0], config.band)
        power_at = peak_finding.power_of(own.sums, scale, axes, task.rate_ratios[pair] < 0)
        if not task.is_combined:
            fraction = task.row.polynomials[pair].shift_at(task.row.middle)
            compiled = config.is_compiled(task.row.positions.stop)
            by_column = peak_finding.rough_maxima(own.sums, scale, axes, compiled)
            peak = peak_finding.highest_point(power_at, by_column, axes, 1)
            peaks.append(peak_finding.zoomed(peak, own.sums, scale, axes, fraction))
            continue
        if total is None:
            total = np.zeros((axes.n_rates, tile.n_points(config.band)), np.float32)
        if own.sums.any():
            n_summed += 1
            for columns in peak_finding.in_columns(total.shape[1]):
                total[:, columns] += power_at(columns, np.arange(axes.n_rates))
    return peaks if total is None else (total, n_summed)


def _segment_sums(config: CorrelatorConfig, task: TileTask) -> dict[int, SegmentAccumulation]:
    tile, row, ratios = task.tile, task.row, task.rate_ratios
    if not ratios:
        return {}
    found = {
        pair: SegmentAccumulation(
            tile, round(tile.segment / abs(ratio)), row.positions, config.band
        )
        for pair, ratio in ratios.items()
    }
    for part in row.along({pair: (tile.delay, tile.frequency * r) for pair, r in ratios.items()}):
        chunk, positions = part.chunk, range(part.chunk.start, part.chunk.reached)
        own_polynomials = replace(chunk, polynomials=[chunk.polynomials[pair] for pair in ratios])
        piece = Loader(own_polynomials, config, positions).load(positions, config.halo, tile.reach)
        for pair, sums in found.items():
            x, y = (_signal(config, part, piece, pair, side) for side in (0, 1))
            sums.add(x, y, chunk.polynomials[pair], positions)
    return found


def _signal(
    config: CorrelatorConfig, task: Task, piece: LoadedSamples, pair: int, side: int
) -> DecodedStream:
    block, zero = piece.blocks[side], task.chunk.zeros[side]
    stream, coding = int(config.layout.grid.pairs[pair, side]), block.coding
    counts = np.ones((coding.n_levels, coding.n_parts), int)
    is_conjugate = side == 1 and task.chunk.polynomials[pair].conjugate
    is_requantized = config.method.n_levels(coding.n_levels) < coding.n_levels
    if is_requantized and len(runs := valid_runs(block, stream, 0)):
        some = [stream], int(runs[0, START]), int(runs[0, START]) + _LEVEL_SAMPLES
        levels = block.levels(*some)[0][:, block.validity(*some)[0]]
        counts = np.stack([np.bincount(part, minlength=coding.n_levels) for part in levels], 1)
        counts[:, 1:] = counts[:: -1 if is_conjugate else 1, 1:].copy()
    weights = Weights.choose(counts, config.method)
    signal = signal_of(
        block, stream, zero, weights, is_conjugate, config.is_compiled(task.chunk.reached)
    )
    lines = task.preview.pairs[pair].lines
    return (
        signal.filtered(lines.notches[side]) if lines and config.cleaning.remove_tones else signal
    )


HISTORY_BINS = 64
"""Parts of a row in which the phase is followed."""
_TASKS_PER_TILE = 16
"""Pairs are grouped, where they are many, so that each group reads the samples once."""
_ALIASED_POWER = 32.0
"""An SNR of 8. So high a peak that vanishes when it is measured was an alias of a faster fringe."""


@dataclass(frozen=True)
class SearchResult:
    """Arrays and lists have an entry for each pair."""

    row: SearchIntegration
    estimates: Estimates
    raised: Raised
    usable: BoolArray
    peaks: list[Peak]
    """This and the rest are empty, or None, for a row that could not be searched."""
    polynomials: list[DelayPolynomial]
    fringes: Fringes | None = None
    sums: BandAccumulation | None = None


class Searcher:
    def __init__(self, observation: Observation, reporter: Reporter) -> None:
        self._observation, self._reporter = observation, reporter
        self.extent, self._is_combined = (
            search_window_of(observation),
            observation.request.search.combine,
        )
        config, cleaning = configure_correlator(observation, reporter), observation.request.cleaning
        length = longest_integration(observation)
        tiles = self.extent.tiles(length)
        n_cells = len(tiles) * tiles[0].n_segments * tiles[0].n_points(observation.band)
        self.config = replace(
            config,
            cleaning=replace(cleaning, remove_tones=not cleaning.keep_tones),
            band=observation.band,
            has_model=True,
            is_still=False,
            is_aligned=False,
            n_history_bins=HISTORY_BINS,
            search_cells=n_cells / length,
        )
        self._n_pairs = len(observation.grid.pairs)

    def rows(self, runner: Runner) -> Iterator[SearchResult]:
        """The next rows are being scanned while one is measured."""
        waiting: deque[tuple[SearchIntegration, list[TileTask]]] = deque()

        def scans() -> Iterator[TileTask | None]:
            for row in self._planned_rows(runner):
                waiting.append((row, own := self._scans(row)))
                # A row without a scan still needs a result, to mark its turn.
                yield from own or [TileTask(row, self.extent.tiles(SHORTEST_ROW)[0], {}, False)]
                if self._observation.is_piped:
                    yield None

        results = runner.map(partial(search_tile, self.config), scans())
        for first in results:
            row, own = waiting.popleft()
            peaks = self._peaks(row, own, first, results) if own else []
            yield self._measured(row, peaks, runner)

    def _planned_rows(self, runner: Runner) -> Iterator[SearchIntegration]:
        observation, config = self._observation, self.config
        integration_length = observation.grid.integration_length
        length = min(config.chunk_length(observation.is_piped), integration_length)
        halo = config.halo + self.extent.reach(longest_integration(observation))
        chunks = plan_chunks(observation, length, runner, NotesOnly(self._reporter), halo)
        parts = (
            (
                {task.chunk.start // integration_length: [task]}
                if task.chunk.reached > task.chunk.start
                else {},
                task.chunk.reached,
            )
            for task in with_previews(chunks, config)
            if task
        )
        for start, n, tasks in assemble(
            parts, integration_length, integration_length, self._reporter
        ):
            yield SearchIntegration(
                range(start, start + n), [t for t in tasks or [] if t.chunk.start < start + n]
            )

    def rate_ratios(self, row: SearchIntegration) -> RealArray:
        """Each pair's fringe rate over the plane's, which is that at the highest sky frequency."""
        sky = np.array([polynomial.sky_freq for polynomial in row.polynomials])
        if not self._is_combined or not sky.all():
            return np.ones(len(sky))
        return sky / sky[np.abs(sky).argmax()]

    def _scans(self, row: SearchIntegration) -> list[TileTask]:
        if not row.tasks or len(row.positions) < SHORTEST_ROW:
            return []
        ratios, found = list(enumerate(self.rate_ratios(row).tolist())), []
        for tile in self.extent.tiles(len(row.positions)):
            that_fit = TILE_CELLS // (tile.n_segments * tile.n_points(self.config.band))
            step = max(min(that_fit, self._n_pairs // _TASKS_PER_TILE), 1)
            for first in range(0, self._n_pairs, step):
                found.append(
                    TileTask(row, tile, dict(ratios[first : first + step]), self._is_combined)
                )
        return found

    def _peaks(
        self,
        row: SearchIntegration,
        scans: list[TileTask],
        first: object,
        results: Iterator[object],
    ) -> list[Peak]:
        """The highest of all tiles, for each pair. Combined, they are one, at each pair's rate."""
        best: dict[int, Peak] = {}
        total, n_summed = None, 0
        for index, task in enumerate(scans):
            result = first if index == 0 else next(results)
            interrupts.check()
            done = row.positions.start + len(row.positions) * (index + 1) / len(scans)
            self._observation.report_progress(done, self._reporter)
            found: dict[int, Peak] = {}
            if isinstance(result, list):
                found = dict(zip(task.rate_ratios, result, strict=True))
            elif isinstance(result, tuple):
                total = result[0] if total is None else np.add(total, result[0], out=total)
                n_summed += result[1]
                if self._n_pairs - 1 in task.rate_ratios:
                    found, total, n_summed = (
                        {0: self._joint_peak(total, n_summed, task.tile)},
                        None,
                        0,
                    )
            for pair, peak in found.items():
                if pair not in best or peak.power > best[pair].power:
                    best[pair] = peak
        if not self._is_combined:
            return [best[pair] for pair in range(self._n_pairs)]
        return [replace(best[0], frequency=best[0].frequency * r) for r in self.rate_ratios(row)]

    def _joint_peak(self, total: RealArray, n_summed: int, tile: Tile) -> Peak:
        axes = peak_finding.Axes(tile, self.config.band)
        by_column = total[axes.own_rates].max(axis=0)
        return peak_finding.highest_point(
            lambda columns, rates: total[:, columns][rates], by_column, axes, n_summed
        )

    def sums_along(
        self, row: SearchIntegration, peaks: list[Peak], config: CorrelatorConfig, runner: Runner
    ) -> Accumulation:
        """Through the one pipeline, with each pair's track moved to its peak."""
        tasks = row.along({pair: (peak.delay, peak.frequency) for pair, peak in enumerate(peaks)})
        parts = [part.sums for part in runner.map(partial(measure_chunk, config), tasks)]
        nothing = Accumulation(np.zeros((1, self._n_pairs, *config.layout.table_shape), np.int64))
        return reduce(add, filter(None, parts), nothing)

    def _measured(self, row: SearchIntegration, peaks: list[Peak], runner: Runner) -> SearchResult:
        config, length = self.config, len(row.positions)
        sums = self.sums_along(row, peaks, config, runner)
        preview = row.tasks[0].preview if row.tasks else None
        beyond = max((abs(peak.delay) + 1 for peak in peaks), default=0)
        alignment = Alignment(
            True, False, False, partial(n_partnered, self._observation, beyond=beyond)
        )
        # Lines are flagged for being there at all, below.
        cleaning = replace(config.cleaning, keep_tones=True)
        estimator = Estimator(
            config.layout, config.method, config.sigma_window, cleaning, alignment
        )
        effects = preview.effects if preview else None
        window = IntegrationBatch(row.positions.start, length, sums, {}, effects, preview)
        estimates, nothing = estimator.estimates(window), np.zeros(self._n_pairs)
        if not peaks or sums.band is None or preview is None:
            raised = judge_fringes(
                estimates, nothing + np.nan, nothing > 0, (nothing > 0,) * 2, (nothing,) * 2
            )
            return SearchResult(row, estimates, raised, nothing > 0, [], [])

        band: BandAccumulation = each_array(lambda array: array[0], sums.band)
        usable = ~estimates.dead[0] & (band.n > 0)
        searched = 2 * self.extent.max_shift, 2 * self.extent.frequency_range(length)
        ratios = self.rate_ratios(row) if self._is_combined else None
        fringes = refine(band, length, searched, usable, ratios)
        polynomials = [
            polynomial.adjusted(peak.delay + delay, peak.frequency + frequency, row.middle)
            for polynomial, peak, delay, frequency in zip(
                row.polynomials,
                peaks,
                fringes.delay.tolist(),
                fringes.frequency.tolist(),
                strict=True,
            )
        ]
        asked = self._observation.request.cleaning
        has_lines = np.array([each.lines is not None for each in preview.pairs])
        found_power = np.array([peak.power for peak in peaks])
        power = (fringes.snr[usable] ** 2).sum() / 2 if self._is_combined else fringes.snr**2 / 2
        has_vanished = (found_power > _ALIASED_POWER) & (power < found_power / 4) & usable
        raised = judge_fringes(
            estimates,
            np.where(usable, fringes.false_alarm, np.nan),
            has_lines & (not asked.keep_tones and not asked.remove_tones),
            (np.array([peak.is_at_limit for peak in peaks]), has_vanished),
            wander(band),
        )
        return SearchResult(row, estimates, raised, usable, peaks, polynomials, fringes, band)
