"""Search rows for their peaks, and measure each pair along its own."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import BoolArray, RealArray
from qcorr_cli.delay.track import Track
from qcorr_cli.execution.runner import Runner
from qcorr_cli.lags.band import BandSums
from qcorr_cli.measuring.estimates import Estimates
from qcorr_cli.measuring.estimator import Alignment, Estimator
from qcorr_cli.measuring.judge import Raised, judge_fringes
from qcorr_cli.measuring.pipeline import n_partnered
from qcorr_cli.measuring.previews import with_previews
from qcorr_cli.measuring.recipe import Recipe, make_recipe
from qcorr_cli.measuring.sums import Sums, each_array
from qcorr_cli.measuring.windows import Window
from qcorr_cli.measuring.work import measure_span
from qcorr_cli.observation.observation import Observation
from qcorr_cli.observation.spans import assemble, plan_spans
from qcorr_cli.reporter import NotesOnly, Reporter
from qcorr_cli.search import planes
from qcorr_cli.search.planes import Peak
from qcorr_cli.search.refine import Fringes, refine, wander
from qcorr_cli.search.scanning import Row, Scan, scan
from qcorr_cli.search.tiles import SHORTEST_ROW, TILE_CELLS, Tile, extent_of, longest_row

HISTORY_BINS = 64
"""Parts of a row in which the phase is followed."""
_TASKS_PER_TILE = 16
"""Pairs are grouped, where they are many, so that each group reads the samples once."""
_ALIASED_POWER = 32.0
"""An SNR of 8. So high a peak that vanishes when it is measured was an alias of a faster fringe."""


@dataclass(frozen=True)
class SearchedRow:
    """Arrays and lists have an entry for each pair."""

    row: Row
    estimates: Estimates
    raised: Raised
    usable: BoolArray
    peaks: list[Peak]
    """This and the rest are empty, or None, for a row that could not be searched."""
    tracks: list[Track]
    fringes: Fringes | None = None
    sums: BandSums | None = None


class Searcher:
    def __init__(self, observation: Observation, reporter: Reporter) -> None:
        self._observation, self._reporter = observation, reporter
        self.extent, self._is_combined = extent_of(observation), observation.request.search.combine
        recipe, cleaning = make_recipe(observation, reporter), observation.request.cleaning
        length = longest_row(observation)
        tiles = self.extent.tiles(length)
        n_cells = len(tiles) * tiles[0].n_segments * tiles[0].n_points(observation.band)
        self.recipe = replace(
            recipe,
            cleaning=replace(cleaning, remove_tones=not cleaning.keep_tones),
            band=observation.band,
            has_model=True,
            is_still=False,
            is_aligned=False,
            n_history_bins=HISTORY_BINS,
            search_cells=n_cells / length,
        )
        self._n_pairs = len(observation.grid.pairs)

    def rows(self, runner: Runner) -> Iterator[SearchedRow]:
        """The next rows are being scanned while one is measured."""
        waiting: deque[tuple[Row, list[Scan]]] = deque()

        def scans() -> Iterator[Scan | None]:
            for row in self._planned_rows(runner):
                waiting.append((row, own := self._scans(row)))
                # A row without a scan still needs a result, to mark its turn.
                yield from own or [Scan(row, self.extent.tiles(SHORTEST_ROW)[0], {}, False)]
                if self._observation.is_piped:
                    yield None

        results = runner.map(partial(scan, self.recipe), scans())
        for first in results:
            row, own = waiting.popleft()
            peaks = self._peaks(row, own, first, results) if own else []
            yield self._measured(row, peaks, runner)

    def _planned_rows(self, runner: Runner) -> Iterator[Row]:
        observation, recipe = self._observation, self.recipe
        row_length = observation.grid.row_length
        length = min(recipe.span_length(observation.is_piped), row_length)
        halo = recipe.halo + self.extent.reach(longest_row(observation))
        spans = plan_spans(observation, length, runner, NotesOnly(self._reporter), halo)
        parts = (
            (
                {task.span.start // row_length: [task]}
                if task.span.reached > task.span.start
                else {},
                task.span.reached,
            )
            for task in with_previews(spans, recipe)
            if task
        )
        for start, n, tasks in assemble(parts, row_length, row_length, self._reporter):
            yield Row(range(start, start + n), [t for t in tasks or [] if t.span.start < start + n])

    def rate_ratios(self, row: Row) -> RealArray:
        """Each pair's fringe rate over the plane's, which is that at the highest sky frequency."""
        sky = np.array([track.sky_freq for track in row.tracks])
        if not self._is_combined or not sky.all():
            return np.ones(len(sky))
        return sky / sky[np.abs(sky).argmax()]

    def _scans(self, row: Row) -> list[Scan]:
        if not row.tasks or len(row.positions) < SHORTEST_ROW:
            return []
        ratios, found = list(enumerate(self.rate_ratios(row).tolist())), []
        for tile in self.extent.tiles(len(row.positions)):
            that_fit = TILE_CELLS // (tile.n_segments * tile.n_points(self.recipe.band))
            step = max(min(that_fit, self._n_pairs // _TASKS_PER_TILE), 1)
            for first in range(0, self._n_pairs, step):
                found.append(Scan(row, tile, dict(ratios[first : first + step]), self._is_combined))
        return found

    def _peaks(
        self, row: Row, scans: list[Scan], first: object, results: Iterator[object]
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
        axes = planes.Axes(tile, self.recipe.band)
        by_column = total[axes.own_rates].max(axis=0)
        return planes.highest_point(
            lambda columns, rates: total[:, columns][rates], by_column, axes, n_summed
        )

    def sums_along(self, row: Row, peaks: list[Peak], recipe: Recipe, runner: Runner) -> Sums:
        """Through the one pipeline, with each pair's track moved to its peak."""
        tasks = row.along({pair: (peak.delay, peak.frequency) for pair, peak in enumerate(peaks)})
        parts = [part.sums for part in runner.map(partial(measure_span, recipe), tasks)]
        nothing = Sums(np.zeros((1, self._n_pairs, *recipe.tally.table_shape), np.int64))
        return reduce(add, filter(None, parts), nothing)

    def _measured(self, row: Row, peaks: list[Peak], runner: Runner) -> SearchedRow:
        recipe, length = self.recipe, len(row.positions)
        sums = self.sums_along(row, peaks, recipe, runner)
        preview = row.tasks[0].preview if row.tasks else None
        beyond = max((abs(peak.delay) + 1 for peak in peaks), default=0)
        alignment = Alignment(
            True, False, False, partial(n_partnered, self._observation, beyond=beyond)
        )
        # Lines are flagged for being there at all, below.
        cleaning = replace(recipe.cleaning, keep_tones=True)
        estimator = Estimator(recipe.tally, recipe.method, recipe.sigma_window, cleaning, alignment)
        effects = preview.effects if preview else None
        window = Window(row.positions.start, length, sums, {}, effects, preview)
        estimates, nothing = estimator.estimates(window), np.zeros(self._n_pairs)
        if not peaks or sums.band is None or preview is None:
            raised = judge_fringes(
                estimates, nothing + np.nan, nothing > 0, (nothing > 0,) * 2, (nothing,) * 2
            )
            return SearchedRow(row, estimates, raised, nothing > 0, [], [])

        band: BandSums = each_array(lambda array: array[0], sums.band)
        usable = ~estimates.dead[0] & (band.n > 0)
        searched = 2 * self.extent.max_shift, 2 * self.extent.frequency_range(length)
        ratios = self.rate_ratios(row) if self._is_combined else None
        fringes = refine(band, length, searched, usable, ratios)
        tracks = [
            track.adjusted(peak.delay + delay, peak.frequency + frequency, row.middle)
            for track, peak, delay, frequency in zip(
                row.tracks, peaks, fringes.delay.tolist(), fringes.frequency.tolist(), strict=True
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
        return SearchedRow(row, estimates, raised, usable, peaks, tracks, fringes, band)
