"""A worker's task: from one span to its sums."""

from dataclasses import dataclass, field, replace
from operator import itemgetter

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray, sum_by
from qcorr_cli.bins import Bins
from qcorr_cli.checks.power import BlockGrid, TotalPower, add_magnitudes, class_keys
from qcorr_cli.checks.power_weighting import Weighted, fitted_rho, level_counts, quick_rho
from qcorr_cli.correlator.accumulation import Accumulation, each_array, side_by_side
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.batching import ChunkResult
from qcorr_cli.correlator.chunk_loading import LoadedSamples, Loader
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.correlator.cross_spectra import SpectrumAccumulation
from qcorr_cli.correlator.pair_correlation import LagSetting, PairInput, measure_pair
from qcorr_cli.correlator.preview import Task
from qcorr_cli.correlator.snippets import Snippet, take_snippets
from qcorr_cli.correlator.zero_lag import ChunkTables, count_recorded


class ChunkLoudness:
    """Of x's and of y's streams, in blocks that begin at multiples of their length."""

    def __init__(self, loader: Loader, block_length: int) -> None:
        config, chunk, positions = loader.config, loader.chunk, loader.positions
        self._length, self._start = block_length, positions.start // block_length * block_length
        n_blocks = -(-(positions.stop - self._start) // block_length)
        shift = round(chunk.polynomials[0].shift_at((positions.start + positions.stop) / 2))
        self._zeros = chunk.zeros[0], chunk.zeros[1] + shift
        self._grids = [
            BlockGrid((zero + self._start) // 8 * 8, block_length, n_blocks) for zero in self._zeros
        ]
        self._compiled, self._codings = config.is_compiled(chunk.reached), config.codings
        pairs = config.layout.grid.pairs
        self._is_shared = len(chunk.extents) == 1 and config.is_still and not shift
        sides = [pairs] if self._is_shared else list(pairs.T)
        self._streams = [np.unique(side) for side in sides]
        self._totals = [
            np.zeros((2, (own[-1] // each.n_channels + 1) * each.n_channels, n_blocks), np.int64)
            for own, each in zip(self._streams, config.codings, strict=False)
        ]
        self.indices = np.stack(
            [np.searchsorted(self._streams[-side], pairs[:, side]) for side in (0, 1)], axis=1
        )
        """(n_pairs, 2): where each pair's streams are in `sides`."""

    def add(self, piece: LoadedSamples) -> None:
        for side, (streams, totals) in enumerate(zip(self._streams, self._totals, strict=True)):
            ends = (
                self._zeros[side] + piece.positions.start,
                self._zeros[side] + piece.positions.stop,
            )
            block, grid = piece.blocks[side], self._grids[side]
            add_magnitudes(block, streams, range(*ends), grid, totals, self._compiled)

    def sides(self) -> list[TotalPower]:
        """Of x and of y, or one that serves both."""
        return [
            TotalPower(
                self._start, self._length, totals[0, streams], totals[1, streams], coding.bits
            )
            for streams, totals, coding in zip(
                self._streams, self._totals, self._codings, strict=False
            )
        ]


@dataclass
class ChunkProbe:
    """The probe's snippets, where the tables hold the whole answer."""

    loader: Loader
    snippets: dict[int, Snippet] = field(default_factory=dict)

    def __post_init__(self) -> None:
        chunk, config = self.loader.chunk, self.loader.config
        self._plan = config.layout.probe_plan
        known_length = min(chunk.reached, config.layout.grid.integration_length)
        wanted = self._plan.positions(chunk.start, chunk.reached, known_length)
        self._positions = wanted if config.is_aligned else []

    def add(self, piece: LoadedSamples) -> None:
        chunk, length, within = self.loader.chunk, self._plan.length, piece.positions
        if near := [at for at in self._positions if within.start - length < at < within.stop]:
            zeros = chunk.zeros[0], chunk.zeros[1] + round(chunk.polynomials[0].delay)
            pairs = self.loader.config.layout.grid.pairs
            parts = take_snippets(piece.blocks, zeros, pairs, near, length, within)
            for at, part in zip(near, parts, strict=True):
                self.snippets[at] = self.snippets[at] + part if at in self.snippets else part


_CLASS_CELLS_AT_ONCE = 1 << 22


def measure_chunk(config: CorrelatorConfig, task: Task) -> ChunkResult:
    """The sums of all the rows that a span touches. The caller adds the preview."""
    chunk = task.chunk
    first_row = chunk.start // config.layout.grid.integration_length
    if chunk.reached <= chunk.start:
        return ChunkResult(first_row, None, {}, chunk.reached)
    work = _ChunkWork(config, task)
    return ChunkResult(first_row, work.sums(), work.probe.snippets, chunk.reached)


class _ChunkWork:
    def __init__(self, config: CorrelatorConfig, task: Task) -> None:
        self._config, self._chunk, self._preview = config, task.chunk, task.preview
        layout, positions = config.layout, range(task.chunk.start, task.chunk.reached)
        self._loader, self._keys = Loader(task.chunk, config, positions), layout.keys(positions)
        self._all_pairs = list(range(len(layout.grid.pairs)))
        self._rows = positions.start // layout.grid.integration_length + (
            np.arange(self._keys.n_keys) // layout.n_bins
        )
        self.probe = ChunkProbe(self._loader)

    def sums(self) -> Accumulation:
        config, loader, keys = self._config, self._loader, self._keys
        counter = ChunkTables(loader, self._all_pairs, keys)
        loudness = ChunkLoudness(loader, config.layout.snippet_length)
        window = min(config.sigma_window.block_length, -(-len(loader.positions) // 8) * 8)
        by_window = ChunkLoudness(loader, window) if window else None
        recorded = np.zeros((keys.n_keys, len(self._all_pairs)))
        for piece in loader.pieces():
            counter.add(piece)
            loudness.add(piece)
            self.probe.add(piece)
            if by_window:
                by_window.add(piece)
            if config.cleaning.remove_bursts:
                for pair, streams in enumerate(config.layout.grid.pairs):
                    place = self._chunk.zeros, self._chunk.polynomials[pair]
                    recorded[:, pair] += count_recorded(piece, keys, streams, *place)
        tables = counter.tables()
        sums = Accumulation(tables, stuck=self._stuck(loudness))
        if config.cleaning.remove_bursts:
            sums = replace(sums, blanked=recorded - tables[:, :, 0].sum(axis=(-2, -1)))
        if config.may_need_lags:
            found = [self._plain_lags(pair, tables[:, pair]) for pair in self._all_pairs]
            band, spectra = (side_by_side([own and own[kind] for own in found]) for kind in (0, 1))
            sums = replace(sums, band=band, spectra=spectra)
        if by_window:
            sums = replace(sums, windows=self._weigh(sums, by_window, is_estimate=True))
        if not 0 < config.sigma_window.block_length <= config.layout.snippet_length:
            sums = replace(sums, check=self._weigh(sums, loudness, is_estimate=False))
        return sums

    def _stuck(self, loudness: ChunkLoudness) -> RealArray | None:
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
        return self._config.cleaning.remove_tones and self._preview.pairs[pair].lines is not None

    def _plain_lags(
        self, pair: int, tables: IntArray
    ) -> tuple[BandAccumulation, SpectrumAccumulation | None] | None:
        config, layout = self._config, self._config.layout
        if not (config.needs_lags or self._is_cleaned(pair)):
            return None
        key_length = min(
            layout.grid.integration_length, config.expected_length or layout.grid.integration_length
        )
        setting = self._setting(key_length // layout.n_bins)
        groups = None
        if config.sigma_window.n_rows > 1:
            windows = self._rows // config.sigma_window.n_rows
            groups = (windows - windows[0]) * layout.n_bins + np.arange(len(tables)) % layout.n_bins
        setting = replace(
            setting, n_points=layout.n_points, history=(config.n_history_bins, key_length)
        )
        return self._lags(pair, self._keys, self._rows, tables, setting, groups)

    def _setting(self, key_length: int) -> LagSetting:
        config = self._config
        compiled = config.is_compiled(self._chunk.reached)
        return LagSetting(
            config.band, config.method, key_length, config.cleaning.remove_tones, compiled
        )

    def _lags(
        self,
        pair: int,
        keys: Bins,
        rows: IntArray,
        tables: IntArray,
        setting: LagSetting,
        groups: IntArray | None = None,
    ) -> tuple[BandAccumulation, SpectrumAccumulation | None] | None:
        """Keys of one of `groups` share their levels."""
        grid = self._config.layout.grid
        x, y = (
            PairInput(
                self._loader.whole.blocks[side],
                int(grid.pairs[pair, side]),
                self._chunk.zeros[side],
                counts,
                None if groups is None else sum_by(counts, groups, groups.max() + 1)[groups],
            )
            for side, counts in enumerate(level_counts(tables))
        )
        polynomial, preview = self._chunk.polynomials[pair], self._preview.pairs[pair]
        return measure_pair(
            (x, y), polynomial, keys, rows * grid.integration_length, preview, setting
        )

    def _weigh(
        self, sums: Accumulation, loudness: ChunkLoudness, is_estimate: bool
    ) -> Weighted | None:
        """Split the keys of pairs whose power changes. The others' keys count whole, if their rows
        go on in another span or may be joined later; else they need no weighting."""
        config, chunk, n_keys = self._config, self._chunk, self._keys.n_keys
        if max(config.layout.table_shape[1:]) == 2:
            return None
        sides = loudness.sides()
        classes = [side.classes() for side in sides]
        integration_length = config.layout.grid.integration_length
        is_partial = chunk.start % integration_length or (
            chunk.stop % integration_length and chunk.stop == chunk.reached
        )
        weighs_whole = config.weighs_every_row or bool(is_partial)
        found: list[Weighted | None] = [None] * len(self._all_pairs)
        is_whole, by_lags = np.zeros((2, len(found)), bool)
        for pair, (x, y) in enumerate(loudness.indices.tolist()):
            # A window's estimate has both parts, but the check follows the tables where it can.
            needs_lags = config.needs_lags if is_estimate else not config.is_aligned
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
        self, pair: int, inner: Bins, by_lags: bool, is_estimate: bool
    ) -> Weighted | None:
        keys, old_numbers = self._keys.crossed(inner).compacted()
        n_keys, found = self._keys.n_keys, None
        step = max(_CLASS_CELLS_AT_ONCE // int(np.prod(self._config.layout.table_shape)), 1)
        for first in range(0, keys.n_keys, step):
            some = keys.only(range(first, min(first + step, keys.n_keys)))
            parents = old_numbers[first : first + step] // inner.n_keys
            counter = ChunkTables(self._loader, [pair], some)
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
            rho, variances = fitted_rho(tables, self._config.method)
        else:
            rho, variances = quick_rho(tables), np.zeros((len(tables), 2))
        return Weighted.of(rho, variances, level_counts(tables), keys, n_keys)


def _of_band(band: BandAccumulation, tables: IntArray, keys: IntArray, n_keys: int) -> Weighted:
    variances = np.stack([band.variance(phase) for phase in (0, np.pi / 2)], axis=1)
    return Weighted.of(band.rho, variances * band.n[:, None], level_counts(tables), keys, n_keys)
