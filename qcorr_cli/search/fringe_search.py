"""Search each integration for its fringes, and measure every pair at its own peak.

Workers search one tile of the plane of delay and rate at a time. The correlator then runs along the
delay model plus the highest peak, which gives the amplitude, the errors and the flags.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import BoolArray, RealArray
from qcorr_cli.correlator.accumulation import Accumulation, map_arrays
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.bandpass_preview import ChunkTask, with_previews
from qcorr_cli.correlator.chunk_loading import ChunkLoader, LoadedSamples
from qcorr_cli.correlator.chunk_worker import measure_chunk
from qcorr_cli.correlator.configuration import CorrelatorConfig, configure_correlator
from qcorr_cli.correlator.integration_assembly import IntegrationBatch, assemble_integrations
from qcorr_cli.correlator.level_weights_and_decoding import DecodedStream, LevelWeights, valid_runs
from qcorr_cli.correlator.pair_correlation import decoded_stream
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.estimation.estimates import Estimates
from qcorr_cli.estimation.estimator import Alignment, Estimator, n_overlapping
from qcorr_cli.estimation.flagging import RaisedFlags, flag_fringes
from qcorr_cli.execution.task_runner import Runner
from qcorr_cli.notes_and_progress import NotesOnly, Reporter
from qcorr_cli.observation.chunk_planning import plan_chunks
from qcorr_cli.observation.observation import Observation
from qcorr_cli.recording.packed_samples import START
from qcorr_cli.search import peak_finding
from qcorr_cli.search.fringe_fit import FittedFringes, fit_fringes, phase_wander
from qcorr_cli.search.lags_by_time_segment import SegmentAccumulation
from qcorr_cli.search.peak_finding import Peak
from qcorr_cli.search.search_window import (
    MAX_TILE_CELLS,
    MIN_INTEGRATION_SAMPLES,
    Tile,
    longest_integration,
    search_window_of,
)

_LEVEL_SAMPLES = 1 << 14
"""The samples whose levels are counted to choose where --bits requantizes."""
HISTORY_BINS = 64
"""The number of time bins in which the phase is followed through an integration."""
_TASKS_PER_TILE = 16
"""The tasks per tile into which many pairs are grouped. Each group reads the samples once."""
_ALIASED_POWER = 32.0
"""The power of a peak with an SNR of 8.

So high a peak that vanishes when it is measured was an alias of a faster fringe.
"""


@dataclass(frozen=True)
class SearchIntegration:
    """One integration that is to be searched."""

    positions: range
    tasks: list[ChunkTask]
    """The integration's chunks that hold samples, each with its preview."""

    @property
    def middle(self) -> float:
        """The position of the integration's middle, to which delays and rates refer."""
        return self.positions.start + len(self.positions) / 2

    @property
    def polynomials(self) -> list[DelayPolynomial]:
        """Each pair's delay polynomial at the integration's middle."""
        early = [task for task in self.tasks if task.chunk.start <= self.middle]
        return (early[-1] if early else self.tasks[0]).chunk.polynomials

    def offset_tasks(self, offsets: dict[int, tuple[float, float]]) -> list[ChunkTask]:
        """Return the chunks' tasks, with a delay and a fringe rate added to some pairs' models.

        `offsets` maps a pair to its delay in samples and its rate in turns per sample.
        """
        tasks = []
        for task in self.tasks:
            polynomials = list(task.chunk.polynomials)
            for pair, (delay, frequency) in offsets.items():
                polynomials[pair] = polynomials[pair].adjusted(delay, frequency, self.middle)
            tasks.append(replace(task, chunk=replace(task.chunk, polynomials=polynomials)))
        return tasks


@dataclass(frozen=True)
class TileTask:
    """A worker's task in a search: one tile of one integration, for some pairs."""

    integration: SearchIntegration
    tile: Tile
    rate_ratios: dict[int, float]
    """The pairs to search, each with the ratio of its fringe rate to the plane's."""
    is_combined: bool
    """True if the pairs' planes are to be added, as under --combine."""


def search_tile(
    config: CorrelatorConfig, task: TileTask
) -> list[peak_finding.Peak] | tuple[RealArray, int]:
    """Return each pair's peak in a tile.

    Under --combine, return instead the sum of their planes, and how many pairs had samples.
    """
    tile, axes = task.tile, peak_finding.PlaneAxes(task.tile, config.band)
    by_pair = _correlate_segments(config, task)
    peaks, total, n_summed = [], None, 0
    for pair, segments in by_pair.items():
        preview = task.integration.tasks[0].preview.pairs[pair]
        noise = preview.continuum_noise if config.cleaning.remove_tones else preview.noise
        scale = peak_finding.noise_scale(segments.overlap, noise[0], config.band)
        power_at = peak_finding.plane_of(segments.sums, scale, axes, task.rate_ratios[pair] < 0)
        if not task.is_combined:
            fraction = task.integration.polynomials[pair].shift_at(task.integration.middle)
            compiled = config.is_compiled(task.integration.positions.stop)
            by_column = peak_finding.rough_maxima(segments.sums, scale, axes, compiled)
            peak = peak_finding.highest_point(power_at, by_column, axes, 1)
            peaks.append(peak_finding.refined_peak(peak, segments.sums, scale, axes, fraction))
            continue
        if total is None:
            total = np.zeros((axes.n_rates, tile.n_points(config.band)), np.float32)
        if segments.sums.any():
            n_summed += 1
            for columns in peak_finding.column_groups(total.shape[1]):
                total[:, columns] += power_at(columns, np.arange(axes.n_rates))
    return peaks if total is None else (total, n_summed)


def _correlate_segments(config: CorrelatorConfig, task: TileTask) -> dict[int, SegmentAccumulation]:
    """Return each pair's lag products by segment, along the model at the tile's centre."""
    tile, integration, ratios = task.tile, task.integration, task.rate_ratios
    if not ratios:
        return {}
    by_pair = {
        pair: SegmentAccumulation(
            tile, round(tile.segment / abs(ratio)), integration.positions, config.band
        )
        for pair, ratio in ratios.items()
    }
    for chunk_task in integration.offset_tasks(
        {pair: (tile.delay, tile.frequency * r) for pair, r in ratios.items()}
    ):
        chunk, positions = chunk_task.chunk, range(chunk_task.chunk.start, chunk_task.chunk.reached)
        searched_chunk = replace(chunk, polynomials=[chunk.polynomials[pair] for pair in ratios])
        loaded = ChunkLoader(searched_chunk, config, positions).load(
            positions, config.halo, tile.reach
        )
        for pair, segments in by_pair.items():
            x, y = (_stream_to_search(config, chunk_task, loaded, pair, side) for side in (0, 1))
            segments.add(x, y, chunk.polynomials[pair], positions)
    return by_pair


def _stream_to_search(
    config: CorrelatorConfig, task: ChunkTask, loaded: LoadedSamples, pair: int, side: int
) -> DecodedStream:
    """Return a pair's x (side 0) or y (side 1), requantized and filtered as the job asks."""
    samples, origin = loaded.samples[side], task.chunk.origins[side]
    stream, coding = int(config.layout.grid.pairs[pair, side]), samples.coding
    counts = np.ones((coding.n_levels, coding.n_parts), int)
    is_conjugate = side == 1 and task.chunk.polynomials[pair].conjugate
    is_requantized = config.method.n_levels(coding.n_levels) < coding.n_levels
    if is_requantized and len(runs := valid_runs(samples, stream, 0)):
        wanted = [stream], int(runs[0, START]), int(runs[0, START]) + _LEVEL_SAMPLES
        (levels,), (valid,) = samples.decode(*wanted)
        levels = levels[:, valid]
        counts = np.stack([np.bincount(part, minlength=coding.n_levels) for part in levels], 1)
        counts[:, 1:] = counts[:: -1 if is_conjugate else 1, 1:].copy()
    weights = LevelWeights.choose(counts, config.method)
    signal = decoded_stream(
        samples, stream, origin, weights, is_conjugate, config.is_compiled(task.chunk.reached)
    )
    lines = task.preview.pairs[pair].lines
    return (
        signal.filtered(lines.notches[side]) if lines and config.cleaning.remove_tones else signal
    )


@dataclass(frozen=True)
class SearchResult:
    """What the search found in one integration.

    Arrays and lists have an entry for each pair. If the integration could not be searched, `peaks`
    and `polynomials` are empty, and `fringes` and `accumulation` are None.
    """

    integration: SearchIntegration
    estimates: Estimates
    raised: RaisedFlags
    usable: BoolArray
    """True for each pair that had samples and no dead input."""
    peaks: list[Peak]
    """The highest peak of each pair's plane."""
    polynomials: list[DelayPolynomial]
    """Each pair's delay polynomial, with the fitted delay and rate added."""
    fringes: FittedFringes | None = None
    accumulation: BandAccumulation | None = None


class FringeSearcher:
    """The fringe search of one observation, with its search window and correlator configuration."""

    def __init__(self, observation: Observation, reporter: Reporter) -> None:
        self._observation, self._reporter = observation, reporter
        self.search_window = search_window_of(observation)
        self._is_combined = observation.request.search.combine
        config, cleaning = configure_correlator(observation, reporter), observation.request.cleaning
        length = longest_integration(observation)
        tiles = self.search_window.tiles(length)
        n_cells = len(tiles) * tiles[0].n_segments * tiles[0].n_points(observation.band)
        self.config = replace(
            config,
            cleaning=replace(cleaning, remove_tones=not cleaning.keep_tones),
            band=observation.band,
            has_model=True,
            is_static=False,
            is_aligned=False,
            n_history_bins=HISTORY_BINS,
            search_cells_per_sample=n_cells / length,
        )
        self._n_pairs = len(observation.grid.pairs)

    def search(self, runner: Runner) -> Iterator[SearchResult]:
        """Yield each integration's result. Workers search the next ones while it is measured."""
        waiting: deque[tuple[SearchIntegration, list[TileTask]]] = deque()

        def tile_tasks() -> Iterator[TileTask | None]:
            for integration in self._integrations(runner):
                waiting.append((integration, tasks := self._tile_tasks(integration)))
                # An integration with nothing to search still needs a result, to mark its turn.
                yield from tasks or [
                    TileTask(
                        integration, self.search_window.tiles(MIN_INTEGRATION_SAMPLES)[0], {}, False
                    )
                ]
                if self._observation.is_piped:
                    yield None

        results = runner.map(partial(search_tile, self.config), tile_tasks())
        for first in results:
            integration, tasks = waiting.popleft()
            peaks = self._highest_peaks(integration, tasks, first, results) if tasks else []
            yield self._measure_at_peaks(integration, peaks, runner)

    def _integrations(self, runner: Runner) -> Iterator[SearchIntegration]:
        """Yield the observation's integrations, each with its chunks."""
        observation, config = self._observation, self.config
        integration_length = observation.grid.integration_length
        length = min(config.chunk_length(observation.is_piped), integration_length)
        halo = config.halo + self.search_window.reach(longest_integration(observation))
        chunks = plan_chunks(observation, length, runner, NotesOnly(self._reporter), halo)
        by_chunk = (
            (
                {task.chunk.start // integration_length: [task]}
                if task.chunk.reached > task.chunk.start
                else {},
                task.chunk.reached,
            )
            for task in with_previews(chunks, config)
            if task
        )
        for start, n, tasks in assemble_integrations(
            by_chunk, integration_length, integration_length, self._reporter
        ):
            yield SearchIntegration(
                range(start, start + n), [t for t in tasks or [] if t.chunk.start < start + n]
            )

    def rate_ratios(self, integration: SearchIntegration) -> RealArray:
        """Return each pair's fringe rate over the plane's, (n_pairs,).

        Under --combine the plane's is that at the highest sky frequency. Otherwise all are 1.
        """
        sky = np.array([polynomial.sky_freq for polynomial in integration.polynomials])
        if not self._is_combined or not sky.all():
            return np.ones(len(sky))
        return sky / sky[np.abs(sky).argmax()]

    def _tile_tasks(self, integration: SearchIntegration) -> list[TileTask]:
        """Return the tasks that search an integration, or none if it is empty or too short."""
        if not integration.tasks or len(integration.positions) < MIN_INTEGRATION_SAMPLES:
            return []
        ratios, tasks = list(enumerate(self.rate_ratios(integration).tolist())), []
        for tile in self.search_window.tiles(len(integration.positions)):
            that_fit = MAX_TILE_CELLS // (tile.n_segments * tile.n_points(self.config.band))
            step = max(min(that_fit, self._n_pairs // _TASKS_PER_TILE), 1)
            for first in range(0, self._n_pairs, step):
                tasks.append(
                    TileTask(
                        integration, tile, dict(ratios[first : first + step]), self._is_combined
                    )
                )
        return tasks

    def _highest_peaks(
        self,
        integration: SearchIntegration,
        tile_tasks: list[TileTask],
        first: object,
        results: Iterator[object],
    ) -> list[Peak]:
        """Return each pair's highest peak over all tiles, from the results of `tile_tasks`.

        The `first` result has already been taken from `results`. Under --combine there is one peak,
        scaled to each pair's rate.
        """
        best: dict[int, Peak] = {}
        total, n_summed = None, 0
        for index, task in enumerate(tile_tasks):
            result = first if index == 0 else next(results)
            interrupts.check()
            positions = integration.positions
            done = positions.start + len(positions) * (index + 1) / len(tile_tasks)
            self._observation.report_progress(done, self._reporter)
            tile_peaks: dict[int, Peak] = {}
            if isinstance(result, list):
                tile_peaks = dict(zip(task.rate_ratios, result, strict=True))
            elif isinstance(result, tuple):
                total = result[0] if total is None else np.add(total, result[0], out=total)
                n_summed += result[1]
                if self._n_pairs - 1 in task.rate_ratios:
                    tile_peaks, total, n_summed = (
                        {0: self._joint_peak(total, n_summed, task.tile)},
                        None,
                        0,
                    )
            for pair, peak in tile_peaks.items():
                if pair not in best or peak.power > best[pair].power:
                    best[pair] = peak
        if not self._is_combined:
            return [best[pair] for pair in range(self._n_pairs)]
        return [
            replace(best[0], frequency=best[0].frequency * r) for r in self.rate_ratios(integration)
        ]

    def _joint_peak(self, total: RealArray, n_summed: int, tile: Tile) -> Peak:
        """Return the peak of a tile's plane that is the sum of `n_summed` pairs' planes."""
        axes = peak_finding.PlaneAxes(tile, self.config.band)
        by_column = total[axes.tile_rates].max(axis=0)
        return peak_finding.highest_point(
            lambda columns, rates: total[:, columns][rates], by_column, axes, n_summed
        )

    def accumulate_at_peaks(
        self,
        integration: SearchIntegration,
        peaks: list[Peak],
        config: CorrelatorConfig,
        runner: Runner,
    ) -> Accumulation:
        """Correlate an integration with each pair's delay model moved to its peak."""
        tasks = integration.offset_tasks(
            {pair: (peak.delay, peak.frequency) for pair, peak in enumerate(peaks)}
        )
        by_chunk = [
            result.accumulation for result in runner.map(partial(measure_chunk, config), tasks)
        ]
        nothing = Accumulation(np.zeros((1, self._n_pairs, *config.layout.table_shape), np.int64))
        return reduce(add, filter(None, by_chunk), nothing)

    def _measure_at_peaks(
        self, integration: SearchIntegration, peaks: list[Peak], runner: Runner
    ) -> SearchResult:
        """Correlate an integration at its peaks, fit the fringes, and raise their flags."""
        config, length = self.config, len(integration.positions)
        accumulation = self.accumulate_at_peaks(integration, peaks, config, runner)
        preview = integration.tasks[0].preview if integration.tasks else None
        beyond = max((abs(peak.delay) + 1 for peak in peaks), default=0)
        alignment = Alignment(
            True, False, False, partial(n_overlapping, self._observation, beyond=beyond)
        )
        # Lines are flagged for being there at all, below.
        cleaning = replace(config.cleaning, keep_tones=True)
        estimator = Estimator(
            config.layout, config.method, config.sigma_window, cleaning, alignment
        )
        effects = preview.effects if preview else None
        batch = IntegrationBatch(
            integration.positions.start, length, accumulation, {}, effects, preview
        )
        estimates, nothing = estimator.estimates(batch), np.zeros(self._n_pairs)
        if not peaks or accumulation.band is None or preview is None:
            raised = flag_fringes(
                estimates, nothing + np.nan, nothing > 0, (nothing > 0,) * 2, (nothing,) * 2
            )
            return SearchResult(integration, estimates, raised, nothing > 0, [], [])

        band: BandAccumulation = map_arrays(lambda array: array[0], accumulation.band)
        usable = ~estimates.dead[0] & (band.n > 0)
        searched = 2 * self.search_window.max_shift, 2 * self.search_window.frequency_range(length)
        ratios = self.rate_ratios(integration) if self._is_combined else None
        fringes = fit_fringes(band, length, searched, usable, ratios)
        polynomials = [
            polynomial.adjusted(peak.delay + delay, peak.frequency + frequency, integration.middle)
            for polynomial, peak, delay, frequency in zip(
                integration.polynomials,
                peaks,
                fringes.delay.tolist(),
                fringes.frequency.tolist(),
                strict=True,
            )
        ]
        asked = self._observation.request.cleaning
        has_lines = np.array([pair_preview.lines is not None for pair_preview in preview.pairs])
        peak_power = np.array([peak.power for peak in peaks])
        power = (fringes.snr[usable] ** 2).sum() / 2 if self._is_combined else fringes.snr**2 / 2
        has_vanished = (peak_power > _ALIASED_POWER) & (power < peak_power / 4) & usable
        raised = flag_fringes(
            estimates,
            np.where(usable, fringes.false_alarm, np.nan),
            has_lines & (not asked.keep_tones and not asked.remove_tones),
            (np.array([peak.may_be_sidelobe for peak in peaks]), has_vanished),
            phase_wander(band),
        )
        return SearchResult(
            integration, estimates, raised, usable, peaks, polynomials, fringes, band
        )
