"""A worker's task: from one span to its sums."""

from dataclasses import replace
from operator import itemgetter

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray
from qcorr_cli.counting.keys import Keys
from qcorr_cli.lags.band import BandSums
from qcorr_cli.lags.cells import sum_by
from qcorr_cli.lags.pair import LagSetting, PairInput, measure_pair
from qcorr_cli.lags.spectra import SpectrumSums
from qcorr_cli.measuring.loading import Loader
from qcorr_cli.measuring.loudness import class_keys
from qcorr_cli.measuring.previews import Task
from qcorr_cli.measuring.recipe import Recipe
from qcorr_cli.measuring.span_tables import SpanLoudness, SpanProbe, SpanTables, count_recorded
from qcorr_cli.measuring.sums import Sums, each_array, side_by_side
from qcorr_cli.measuring.weighting import Weighted, fitted_rho, level_counts, quick_rho
from qcorr_cli.measuring.windows import Part

_CLASS_CELLS_AT_ONCE = 1 << 22


def measure_span(recipe: Recipe, task: Task) -> Part:
    """The sums of all the rows that a span touches. The caller adds the preview."""
    span = task.span
    first_row = span.start // recipe.tally.grid.row_length
    if span.reached <= span.start:
        return Part(first_row, None, {}, span.reached)
    work = _SpanWork(recipe, task)
    return Part(first_row, work.sums(), work.probe.snippets, span.reached)


class _SpanWork:
    def __init__(self, recipe: Recipe, task: Task) -> None:
        self._recipe, self._span, self._preview = recipe, task.span, task.preview
        tally, positions = recipe.tally, range(task.span.start, task.span.reached)
        self._loader, self._keys = Loader(task.span, recipe, positions), tally.keys(positions)
        self._all_pairs = list(range(len(tally.grid.pairs)))
        self._rows = positions.start // tally.grid.row_length + (
            np.arange(self._keys.n_keys) // tally.n_bins
        )
        self.probe = SpanProbe(self._loader)

    def sums(self) -> Sums:
        recipe, loader, keys = self._recipe, self._loader, self._keys
        counter = SpanTables(loader, self._all_pairs, keys)
        loudness = SpanLoudness(loader, recipe.tally.snippet_length)
        window = min(recipe.sigma_window.block_length, -(-len(loader.positions) // 8) * 8)
        by_window = SpanLoudness(loader, window) if window else None
        recorded = np.zeros((keys.n_keys, len(self._all_pairs)))
        for piece in loader.pieces():
            counter.add(piece)
            loudness.add(piece)
            self.probe.add(piece)
            if by_window:
                by_window.add(piece)
            if recipe.cleaning.remove_bursts:
                for pair, streams in enumerate(recipe.tally.grid.pairs):
                    place = self._span.zeros, self._span.tracks[pair]
                    recorded[:, pair] += count_recorded(piece, keys, streams, *place)
        tables = counter.tables()
        sums = Sums(tables, stuck=self._stuck(loudness))
        if recipe.cleaning.remove_bursts:
            sums = replace(sums, blanked=recorded - tables[:, :, 0].sum(axis=(-2, -1)))
        if recipe.may_need_lags:
            found = [self._plain_lags(pair, tables[:, pair]) for pair in self._all_pairs]
            band, spectra = (side_by_side([own and own[kind] for own in found]) for kind in (0, 1))
            sums = replace(sums, band=band, spectra=spectra)
        if by_window:
            sums = replace(sums, windows=self._weigh(sums, by_window, is_estimate=True))
        if not 0 < recipe.sigma_window.block_length <= recipe.tally.snippet_length:
            sums = replace(sums, check=self._weigh(sums, loudness, is_estimate=False))
        return sums

    def _stuck(self, loudness: SpanLoudness) -> RealArray | None:
        sides = loudness.sides()
        stuck = [side.stuck() for side in sides]
        if not any(each.any() for each in stuck):
            return None
        found = np.zeros((self._keys.n_keys, len(self._all_pairs)))
        for pair, (x, y) in enumerate(loudness.indices.tolist()):
            if (blocks := stuck[0][x] | stuck[-1][y]).any():
                found[:, pair] = self._keys.crossed(sides[0].keys(blocks * 1, 2)).lengths()[1::2]
        return found

    def _is_cleaned(self, pair: int) -> bool:
        return self._recipe.cleaning.remove_tones and self._preview.pairs[pair].lines is not None

    def _plain_lags(
        self, pair: int, tables: IntArray
    ) -> tuple[BandSums, SpectrumSums | None] | None:
        recipe, tally = self._recipe, self._recipe.tally
        if not (recipe.needs_lags or self._is_cleaned(pair)):
            return None
        key_length = min(tally.grid.row_length, recipe.expected_length or tally.grid.row_length)
        setting = self._setting(key_length // tally.n_bins)
        groups = None
        if recipe.sigma_window.n_rows > 1:
            windows = self._rows // recipe.sigma_window.n_rows
            groups = (windows - windows[0]) * tally.n_bins + np.arange(len(tables)) % tally.n_bins
        setting = replace(
            setting, n_points=tally.n_points, history=(recipe.n_history_bins, key_length)
        )
        return self._lags(pair, self._keys, self._rows, tables, setting, groups)

    def _setting(self, key_length: int) -> LagSetting:
        recipe = self._recipe
        compiled = recipe.is_compiled(self._span.reached)
        return LagSetting(
            recipe.band, recipe.method, key_length, recipe.cleaning.remove_tones, compiled
        )

    def _lags(
        self,
        pair: int,
        keys: Keys,
        rows: IntArray,
        tables: IntArray,
        setting: LagSetting,
        groups: IntArray | None = None,
    ) -> tuple[BandSums, SpectrumSums | None] | None:
        """Keys of one of `groups` share their levels."""
        grid = self._recipe.tally.grid
        x, y = (
            PairInput(
                self._loader.whole.blocks[side],
                int(grid.pairs[pair, side]),
                self._span.zeros[side],
                counts,
                None if groups is None else sum_by(counts, groups, groups.max() + 1)[groups],
            )
            for side, counts in enumerate(level_counts(tables))
        )
        track, preview = self._span.tracks[pair], self._preview.pairs[pair]
        return measure_pair((x, y), track, keys, rows * grid.row_length, preview, setting)

    def _weigh(self, sums: Sums, loudness: SpanLoudness, is_estimate: bool) -> Weighted | None:
        """Split the keys of pairs whose power changes. The others' keys count whole, if their rows
        go on in another span or may be joined later; else they need no weighting."""
        recipe, span, n_keys = self._recipe, self._span, self._keys.n_keys
        if max(recipe.tally.table_shape[1:]) == 2:
            return None
        sides = loudness.sides()
        classes = [side.classes() for side in sides]
        row_length = recipe.tally.grid.row_length
        is_partial = span.start % row_length or (
            span.stop % row_length and span.stop == span.reached
        )
        weighs_whole = recipe.weighs_every_row or bool(is_partial)
        found: list[Weighted | None] = [None] * len(self._all_pairs)
        is_whole, by_lags = np.zeros((2, len(found)), bool)
        for pair, (x, y) in enumerate(loudness.indices.tolist()):
            # A window's estimate has both parts, but the check follows the tables where it can.
            needs_lags = recipe.needs_lags if is_estimate else not recipe.is_aligned
            by_lags[pair] = needs_lags or self._is_cleaned(pair)
            if x in classes[0] or y in classes[-1]:
                inner = class_keys(sides[0], classes[0].get(x), classes[-1].get(y))
                found[pair] = self._weigh_classes(pair, inner, by_lags[pair], is_estimate)
            else:
                is_whole[pair] = weighs_whole
        weighted = side_by_side(found)
        for from_lags in (False, True):
            chosen = np.tile(is_whole & (by_lags == from_lags), (n_keys, 1))
            if not chosen.any() or (from_lags and sums.band is None):
                continue
            place = sums.tables[chosen], np.flatnonzero(chosen), chosen.size
            if from_lags:
                whole = _of_band(each_array(itemgetter(chosen), sums.band), *place)
            else:
                whole = self._of_tables(*place, is_estimate)
            whole = each_array(lambda array: array.reshape(n_keys, -1, *array.shape[1:]), whole)
            weighted = each_array(np.add, weighted, whole)
        return weighted

    def _weigh_classes(
        self, pair: int, inner: Keys, by_lags: bool, is_estimate: bool
    ) -> Weighted | None:
        keys, old_numbers = self._keys.crossed(inner).compacted()
        n_keys, found = self._keys.n_keys, None
        step = max(_CLASS_CELLS_AT_ONCE // int(np.prod(self._recipe.tally.table_shape)), 1)
        for first in range(0, keys.n_keys, step):
            some = keys.only(range(first, min(first + step, keys.n_keys)))
            parents = old_numbers[first : first + step] // inner.n_keys
            counter = SpanTables(self._loader, [pair], some)
            for piece in self._loader.pieces():
                counter.add(piece)
            tables, own = counter.tables()[:, 0], None
            if not by_lags:
                own = self._of_tables(tables, parents, n_keys, is_estimate)
            else:
                setting = self._setting(int(some.lengths().max()))
                if not is_estimate:
                    setting = replace(setting, method=replace(setting.method, sigma="fit"))
                if measured := self._lags(pair, some, self._rows[parents], tables, setting):
                    own = _of_band(measured[0], tables, parents, n_keys)
            found = each_array(np.add, found, own)
        return found

    def _of_tables(
        self, tables: IntArray, keys: IntArray, n_keys: int, is_estimate: bool
    ) -> Weighted:
        if is_estimate:
            rho, variances = fitted_rho(tables, self._recipe.method)
        else:
            rho, variances = quick_rho(tables), np.zeros((len(tables), 2))
        return Weighted.of(rho, variances, level_counts(tables), keys, n_keys)


def _of_band(band: BandSums, tables: IntArray, keys: IntArray, n_keys: int) -> Weighted:
    variances = np.stack([band.variance(phase) for phase in (0, np.pi / 2)], axis=1)
    return Weighted.of(band.rho, variances * band.n[:, None], level_counts(tables), keys, n_keys)
