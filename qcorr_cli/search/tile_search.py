"""Search tiles of the plane of delay and fringe rate on the workers, and keep each pair's peak."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import ComplexArray, RealArray
from qcorr_cli.correlator.chunk_loading import ChunkLoader
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.correlator.pair_correlation import ChunkPair, PairCalibration
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.execution.task_runner import Runner
from qcorr_cli.observation.chunk_planning import Chunk
from qcorr_cli.search import peak_finding
from qcorr_cli.search.lags_by_time_segment import SegmentAccumulation
from qcorr_cli.search.peak_finding import Peak, PlaneAxes
from qcorr_cli.search.search_window import MAX_TILE_CELLS, Tile

_FIXED_TASKS_PER_TILE = 16
_MAX_SAMPLED_PAIRS = 32
"""The most pairs in a task whose tiles are only sampled."""


@dataclass(frozen=True)
class SearchIntegration:
    """One integration that is to be searched."""

    positions: range
    chunks: list[Chunk]
    """The integration's chunks that hold samples."""
    calibrations: list[list[PairCalibration]]
    """Each pair's levels, bandpasses and lines, in each of the chunks."""
    is_combined: bool
    """True if the pairs' planes are to be added, as under --combine."""

    @property
    def middle(self) -> float:
        """The position of the integration's middle, to which delays and rates refer."""
        return self.positions.start + len(self.positions) / 2

    @property
    def polynomials(self) -> list[DelayPolynomial]:
        """Each pair's delay polynomial at the integration's middle."""
        early = [chunk for chunk in self.chunks if chunk.start <= self.middle]
        return (early[-1] if early else self.chunks[0]).polynomials

    @property
    def rate_ratios(self) -> RealArray:
        """Each pair's fringe rate over the plane's, (n_pairs,).

        Under --combine the plane's is that at the highest sky frequency. Otherwise all are 1.
        """
        sky = np.array([polynomial.sky_freq for polynomial in self.polynomials])
        if not self.is_combined or not sky.all():
            return np.ones(len(sky))
        return sky / sky[np.abs(sky).argmax()]

    def within(self, positions: range) -> "SearchIntegration":
        """Return a part of the integration as one of its own."""
        parts = [
            (replace(chunk, start=start, stop=stop, reached=stop), calibrations)
            for chunk, calibrations in zip(self.chunks, self.calibrations, strict=True)
            if (start := max(chunk.start, positions.start))
            < (stop := min(chunk.reached, positions.stop))
        ]
        chunks, calibrations = [own for own, _ in parts], [own for _, own in parts]
        return replace(self, positions=positions, chunks=chunks, calibrations=calibrations)

    def offset_chunks(
        self, offsets: Mapping[int, tuple[float, float]]
    ) -> Iterator[tuple[Chunk, list[PairCalibration]]]:
        """Yield the chunks and their calibrations, with a delay and a rate added to some models.

        `offsets` maps a pair to its delay in samples and its rate in turns per sample.
        """
        for chunk, calibrations in zip(self.chunks, self.calibrations, strict=True):
            polynomials = list(chunk.polynomials)
            for pair, (delay, frequency) in offsets.items():
                polynomials[pair] = polynomials[pair].adjusted(delay, frequency, self.middle)
            yield replace(chunk, polynomials=polynomials), calibrations


@dataclass(frozen=True)
class TileTask:
    """A worker's task in a search: a tile for each of some pairs, which share the reading."""

    integration: SearchIntegration
    tiles: dict[int, Tile]


def tile_tasks(
    config: CorrelatorConfig, integration: SearchIntegration, tiles: dict[int, Tile], runner: Runner
) -> list[TileTask]:
    """Return the tasks that search a tile for each of some pairs.

    They are few, since each reads the samples again, but must fit in memory and occupy the workers.
    """
    n_cells = max(tile.n_segments * tile.n_points(config.band) for tile in tiles.values())
    # The grouping decides the last digits of added planes, and the range in which bursts are found.
    is_fixed = integration.is_combined or config.cleaning.remove_bursts
    n_wanted = _FIXED_TASKS_PER_TILE if is_fixed else runner.max_pending
    if all(tile.n_sampled for tile in tiles.values()):
        n_wanted = -(-len(tiles) // _MAX_SAMPLED_PAIRS)
    step, pairs = max(min(MAX_TILE_CELLS // n_cells, len(tiles) // n_wanted), 1), list(tiles)
    return [
        TileTask(integration, {pair: tiles[pair] for pair in pairs[first : first + step]})
        for first in range(0, len(pairs), step)
    ]


def correlate_segments(
    config: CorrelatorConfig, task: TileTask
) -> Iterator[tuple[int, ComplexArray, RealArray]]:
    """Yield each pair, its lag products by segment in its tile, and their `noise_scale`.

    Lines are left in where a tile is only sampled, since a filter would need all the samples.
    """
    integration, ratios = task.integration, task.integration.rate_ratios
    by_pair = {
        pair: SegmentAccumulation(
            tile, round(tile.segment / abs(ratios[pair])), integration.positions, config.band
        )
        for pair, tile in task.tiles.items()
    }
    offsets = {pair: (t.delay, t.frequency * float(ratios[pair])) for pair, t in task.tiles.items()}
    reach = max(tile.reach for tile in task.tiles.values())
    for chunk, calibrations in integration.offset_chunks(offsets):
        positions = range(chunk.start, chunk.reached)
        loader = ChunkLoader(chunk, config, positions, reach, tuple(task.tiles))
        for pair, segments in by_pair.items():
            own = ChunkPair(loader, pair, calibration=calibrations[pair])
            streams = own.streams if task.tiles[pair].n_sampled else own.filtered_streams
            segments.add(streams, chunk.polynomials[pair], positions)
    lengths = [chunk.reached - chunk.start for chunk in integration.chunks]
    for pair, segments in by_pair.items():
        spectra = [of_chunk[pair].spectra for of_chunk in integration.calibrations]
        noises = [s.continuum_noise if config.cleaning.remove_tones else s.noise for s in spectra]
        noise = np.average(noises, 0, lengths)[0]
        yield pair, segments.sums, peak_finding.noise_scale(segments.overlap, noise, config.band)


def _find_peaks(config: CorrelatorConfig, task: TileTask) -> dict[int, Peak]:
    """Return each pair's peak in its tile."""
    integration, peaks = task.integration, {}
    compiled = config.is_compiled(integration.positions.stop)
    for pair, sums, scale in correlate_segments(config, task):
        axes = PlaneAxes(task.tiles[pair], config.band)
        by_column = peak_finding.rough_maxima(sums, scale, axes, compiled)
        peak = peak_finding.highest_point(
            peak_finding.plane_of(sums, scale, axes), by_column, axes, 1
        )
        fraction = integration.polynomials[pair].shift_at(integration.middle)
        peaks[pair] = peak_finding.refined_peak(peak, sums, scale, axes, fraction)
    return peaks


def _add_planes(config: CorrelatorConfig, task: TileTask) -> tuple[RealArray, int]:
    """Return the sum of the pairs' planes in their one tile, and how many pairs had samples."""
    axes = PlaneAxes(next(iter(task.tiles.values())), config.band)
    total, n_summed = np.zeros((axes.n_rates, len(axes.lags)), np.float32), 0
    for pair, sums, scale in correlate_segments(config, task):
        if sums.any():
            n_summed += 1
            power_at = peak_finding.plane_of(
                sums, scale, axes, task.integration.rate_ratios[pair] < 0
            )
            for columns in peak_finding.column_groups(total.shape[1]):
                total[:, columns] += power_at(columns, np.arange(axes.n_rates))
    return total, n_summed


def _joint_peak(planes: Iterable[tuple[RealArray, int]], axes: PlaneAxes) -> Peak:
    """Return the peak of the sum of some `_add_planes`."""
    total, n_summed = np.zeros((axes.n_rates, len(axes.lags)), np.float32), 0
    for plane, n_pairs in planes:
        total += plane
        n_summed += n_pairs
    by_column = total[axes.tile_rates].max(axis=0)
    return peak_finding.highest_point(
        lambda columns, rates: total[:, columns][rates], by_column, axes, n_summed
    )


def highest_peaks(
    config: CorrelatorConfig,
    integration: SearchIntegration,
    tile_sets: list[dict[int, Tile]],
    runner: Runner,
    report: Callable[[float], None] = lambda share: None,
) -> dict[int, Peak]:
    """Return the highest peak of each pair that is searched, and `report` the share that is done.

    Each of `tile_sets` gives the pairs a tile each. Under --combine that must be the same for all,
    and there is one peak, scaled to each pair's rate.
    """
    by_set = [tile_tasks(config, integration, tiles, runner) for tiles in tile_sets]
    tasks = [task for own in by_set for task in own]
    search: Callable[..., object] = _add_planes if integration.is_combined else _find_peaks

    def finished() -> Iterator:
        for index, result in enumerate(runner.map(partial(search, config), tasks)):
            interrupts.check()
            report((index + 1) / len(tasks))
            yield result

    results, best = finished(), dict[int, Peak]()
    for tiles, own in zip(tile_sets, by_set, strict=True):
        if integration.is_combined:
            joint = _joint_peak(islice(results, len(own)), PlaneAxes(tiles[0], config.band))
            ratios = enumerate(integration.rate_ratios.tolist())
            peaks = {pair: replace(joint, frequency=joint.frequency * r) for pair, r in ratios}
        else:
            peaks = {pair: p for found in islice(results, len(own)) for pair, p in found.items()}
        best |= {
            pair: p
            for pair, p in peaks.items()
            if p.power > best.get(pair, p).power or pair not in best
        }
    return best


PeakSearch = Callable[[SearchIntegration, list[int]], dict[int, Peak]]
"""A function that returns the highest peaks of some pairs in an integration."""
