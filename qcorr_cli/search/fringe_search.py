"""Search each integration for its fringes, and measure every pair at its own peak.

Workers search one tile of the plane of delay and rate at a time. The correlator then runs along the
delay model plus the highest peak, which gives the amplitude, the errors and the flags.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import BoolArray, RealArray, map_arrays
from qcorr_cli.correlator.accumulation import Accumulation
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.bandpass import PairSpectra
from qcorr_cli.correlator.chunk_loading import ChunkLoader
from qcorr_cli.correlator.chunk_worker import measure_chunk
from qcorr_cli.correlator.configuration import CorrelatorConfig, configure_correlator
from qcorr_cli.correlator.integration_assembly import (
    ChunkResult,
    IntegrationBatch,
    assemble_integrations,
)
from qcorr_cli.correlator.pair_correlation import ChunkPair
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.estimates import Estimates
from qcorr_cli.estimation.estimator import estimator_for
from qcorr_cli.estimation.flagging import RaisedFlags, flag_fringes
from qcorr_cli.execution.task_runner import Runner
from qcorr_cli.notes_and_progress import NotesOnly, Reporter
from qcorr_cli.observation.chunk_planning import Chunk, plan_chunks
from qcorr_cli.observation.observation import Observation
from qcorr_cli.search import peak_finding
from qcorr_cli.search.fringe_fit import FittedFringes, fit_fringes, phase_wander, with_line_noise
from qcorr_cli.search.lags_by_time_segment import SegmentAccumulation
from qcorr_cli.search.peak_finding import Peak
from qcorr_cli.search.search_window import (
    MAX_TILE_CELLS,
    MIN_INTEGRATION_SAMPLES,
    Tile,
    longest_integration,
    search_window_of,
)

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
    chunks: list[Chunk]
    """The integration's chunks that hold samples."""
    spectra: list[list[PairSpectra]]
    """Each pair's bandpasses and lines, in each of the chunks."""

    @property
    def middle(self) -> float:
        """The position of the integration's middle, to which delays and rates refer."""
        return self.positions.start + len(self.positions) / 2

    @property
    def polynomials(self) -> list[DelayPolynomial]:
        """Each pair's delay polynomial at the integration's middle."""
        early = [chunk for chunk in self.chunks if chunk.start <= self.middle]
        return (early[-1] if early else self.chunks[0]).polynomials

    def offset_chunks(
        self, offsets: Mapping[int, tuple[float, float]]
    ) -> Iterator[tuple[Chunk, list[PairSpectra]]]:
        """Yield the chunks and their spectra, with a delay and a rate added to some pairs' models.

        `offsets` maps a pair to its delay in samples and its rate in turns per sample.
        """
        for chunk, spectra in zip(self.chunks, self.spectra, strict=True):
            polynomials = list(chunk.polynomials)
            for pair, (delay, frequency) in offsets.items():
                polynomials[pair] = polynomials[pair].adjusted(delay, frequency, self.middle)
            yield replace(chunk, polynomials=polynomials), spectra


def _split_by_integration(chunk: Chunk, length: int) -> dict[int, list[tuple[Chunk, Chunk]]]:
    """Return each integration's part of a chunk beside the whole, by the integration's number."""
    parts = {}
    for number in range(chunk.start // length, -(-chunk.reached // length)):
        start, stop = max(chunk.start, number * length), min(chunk.stop, (number + 1) * length)
        if (reached := min(chunk.reached, stop)) > start:
            parts[number] = [(replace(chunk, start=start, stop=stop, reached=reached), chunk)]
    return parts


def _chunk_spectra(config: CorrelatorConfig, chunk: Chunk) -> list[PairSpectra]:
    """Return each pair's bandpasses and lines in a chunk, which is a worker's task."""
    loader = ChunkLoader(chunk, config, range(chunk.start, chunk.reached))
    return [ChunkPair(loader, pair).spectra for pair in range(len(chunk.polynomials))]


def _measure_chunk(config: CorrelatorConfig, task: tuple[Chunk, list[PairSpectra]]) -> ChunkResult:
    return measure_chunk(config, *task)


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
        spectra = [of_chunk[pair] for of_chunk in task.integration.spectra]
        noises = [s.continuum_noise if config.cleaning.remove_tones else s.noise for s in spectra]
        noise = np.average(noises, 0, [c.reached - c.start for c in task.integration.chunks])[0]
        scale = peak_finding.noise_scale(segments.overlap, noise, config.band)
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
    offsets = {pair: (tile.delay, tile.frequency * ratio) for pair, ratio in ratios.items()}
    for chunk, spectra in integration.offset_chunks(offsets):
        positions = range(chunk.start, chunk.reached)
        loader = ChunkLoader(chunk, config, positions, tile.reach, tuple(ratios))
        for pair, segments in by_pair.items():
            x, y = map(ChunkPair(loader, pair, spectra=spectra[pair]).stream_to_search, (0, 1))
            segments.add(x, y, chunk.polynomials[pair], positions)
    return by_pair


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
        config = configure_correlator(observation, reporter, is_search=True)
        length = longest_integration(observation)
        tiles = self.search_window.tiles(length)
        n_cells = len(tiles) * tiles[0].n_segments * tiles[0].n_points(observation.band)
        self.config = replace(
            config,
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
        halo = config.halo + self.search_window.reach(longest_integration(observation))
        reporter = NotesOnly(self._reporter)
        chunks = filter(None, plan_chunks(observation, config.chunk_length, runner, reporter, halo))
        by_chunk = ((_split_by_integration(c, integration_length), c.reached) for c in chunks)
        spectra: dict[int, list[PairSpectra]] = {}
        for start, n, gathered in assemble_integrations(
            by_chunk, integration_length, integration_length, self._reporter
        ):
            within = [(part, whole) for part, whole in gathered or [] if part.start < start + n]
            # Short integrations share a chunk, in which lines stand out that none shows alone.
            new = [whole for _, whole in within if whole.start not in spectra]
            measured = runner.map(partial(_chunk_spectra, config), new)
            spectra |= zip([whole.start for whole in new], measured, strict=True)
            spectra = {whole.start: spectra[whole.start] for _, whole in within}
            parts = [part for part, _ in within]
            yield SearchIntegration(range(start, start + n), parts, list(spectra.values()))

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
        if not integration.chunks or len(integration.positions) < MIN_INTEGRATION_SAMPLES:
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
        tasks = integration.offset_chunks(
            {pair: (peak.delay, peak.frequency) for pair, peak in enumerate(peaks)}
        )
        by_chunk = [
            result.accumulation for result in runner.map(partial(_measure_chunk, config), tasks)
        ]
        nothing = Accumulation(np.zeros((1, self._n_pairs, *config.layout.table_shape), np.int64))
        return reduce(add, filter(None, by_chunk), nothing)

    def _measure_at_peaks(
        self, integration: SearchIntegration, peaks: list[Peak], runner: Runner
    ) -> SearchResult:
        """Correlate an integration at its peaks, fit the fringes, and raise their flags."""
        config, length = self.config, len(integration.positions)
        accumulation = self.accumulate_at_peaks(integration, peaks, config, runner)
        beyond = max((abs(peak.delay) + 1 for peak in peaks), default=0)
        estimator = estimator_for(self._observation, config, beyond)
        batch = IntegrationBatch(integration.positions.start, length, accumulation, {})
        estimates, nothing = estimator.estimates(batch), np.zeros(self._n_pairs)
        if not peaks or accumulation.band is None:
            raised = flag_fringes(
                estimates, nothing + np.nan, nothing > 0, (nothing > 0,) * 2, (nothing,) * 2
            )
            return SearchResult(integration, estimates, raised, nothing > 0, [], [])

        band: BandAccumulation = map_arrays(lambda array: array[0], accumulation.band)
        usable = ~estimates.dead[0] & (band.n > 0)
        searched = 2 * self.search_window.max_shift, 2 * self.search_window.frequency_range(length)
        ratios = self.rate_ratios(integration) if self._is_combined else None
        fringes = fit_fringes(band, length, searched, usable, ratios)
        if accumulation.lines is not None:
            lines = map_arrays(lambda array: array[0], accumulation.lines)
            fringes = with_line_noise(fringes, band, lines, length)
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
        has_lines = np.any([[s.lines is not None for s in row] for row in integration.spectra], 0)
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
