"""Collect from a chunk's samples, as they are loaded, what the checks and the error bars need.

The total power of each block, and the snippets for the dependence between samples, are taken from
the loads in turn. The tone check reads the bit planes once they are full.
"""

from collections import defaultdict

import numpy as np

from qcorr_cli.array_helpers import Array, BoolArray, IntArray, RealArray, ratio
from qcorr_cli.checks.changing_power import level_counts
from qcorr_cli.checks.tones import (
    DistantLags,
    SignBits,
    check_intervals,
    check_lags,
    correlate_signs,
    has_strong_lines,
)
from qcorr_cli.checks.total_power import PowerBlockGrid, TotalPower, add_magnitudes
from qcorr_cli.correlator.chunk_loading import ChunkLoader, LoadedSamples
from qcorr_cli.correlator.serial_correlation_snippets import Snippet, take_snippets
from qcorr_cli.lazy_attributes import lazy
from qcorr_cli.time_bins import Bins

_MAX_PAIR_INTERVALS = 1 << 15
"""The most intervals times pairs whose sign products are held at once."""


class ChunkTotalPower:
    """An accumulator of the total power of x's and y's streams, in blocks from a chunk's start."""

    def __init__(self, loader: ChunkLoader, block_length: int) -> None:
        config, chunk, positions = loader.config, loader.chunk, loader.positions
        self._length, self._start = block_length, positions.start
        n_blocks = -(-len(positions) // block_length)
        shift = round(chunk.polynomials[0].shift_at((positions.start + positions.stop) / 2))
        self._origins = chunk.origins[0], chunk.origins[1] + shift
        self._grids = [
            PowerBlockGrid((origin + self._start) // 8 * 8, block_length, n_blocks)
            for origin in self._origins
        ]
        self._planes, self._codings, self._streams = loader.planes, config.codings, loader.streams
        pairs = config.layout.grid.pairs
        self._totals: list[IntArray] = [
            np.zeros(
                (2, (streams[-1] // coding.n_channels + 1) * coding.n_channels, n_blocks),
                np.int32 if block_length < 1 << 22 else np.int64,
            )
            for streams, coding in zip(self._streams, config.codings, strict=False)
        ]
        self.indices = np.stack(
            [np.searchsorted(self._streams[-side], pairs[:, side]) for side in (0, 1)], axis=1
        )
        """The indices of each pair's two streams within `sides`, (n_pairs, 2)."""

    def add(self, loaded: LoadedSamples) -> None:
        """Add the magnitudes of the loaded samples to their blocks."""
        for side, (streams, totals) in enumerate(zip(self._streams, self._totals, strict=True)):
            origin, samples, grid = self._origins[side], loaded.samples[side], self._grids[side]
            within = range(origin + loaded.positions.start, origin + loaded.positions.stop)
            add_magnitudes(samples, streams, within, grid, totals, self._planes[side])

    @lazy
    def sides(self) -> list[TotalPower]:
        """The total power of x and of y, or a single one if it serves both, after the last load."""
        return [
            TotalPower(
                self._start, self._length, totals[0, streams], totals[1, streams], coding.bits
            )
            for streams, totals, coding in zip(
                self._streams, self._totals, self._codings, strict=False
            )
        ]

    def count_stuck(self, bins: Bins) -> RealArray | None:
        """Return the samples in which an input stuck, (n_bins, n_pairs), or None if none did."""
        sides = self.sides
        stuck = [side.stuck() for side in sides]
        if not any(of_side.any() for of_side in stuck):
            return None
        n_stuck = np.zeros((bins.n_bins, len(self.indices)))
        for pair, (x, y) in enumerate(self.indices.tolist()):
            if (blocks := stuck[0][x] | stuck[-1][y]).any():
                n_stuck[:, pair] = bins.crossed(sides[0].bins(blocks * 1, 2)).lengths()[1::2]
        return n_stuck


class ChunkSigns:
    """The tone check's view of one chunk's bit planes, once they have been filled."""

    def __init__(self, loader: ChunkLoader) -> None:
        positions, self._loader, self._grid = loader.positions, loader, loader.config.layout.grid
        x, y = map(SignBits, loader.planes, loader.chunk.origins)
        self._signs = x, y
        with_quadrature = loader.config.wants_imaginary_part and not loader.config.band.is_complex
        self.lags = check_lags(self._grid.sample_rate, with_quadrature)
        self.intervals = check_intervals(positions, self._grid.integration_length, self.lags)

    def has_strong_lines(self, tables: IntArray, positions: range) -> BoolArray:
        """Return True for each pair with lines worth measuring at some of the chunk's positions."""
        means = _mean_signs(tables[0] if len(tables) == 1 else tables.sum(axis=0, dtype=np.int64))
        polynomials, ranges = self._loader.chunk.polynomials, self._loader.paired(positions)
        frequencies = np.array([p.frequency_at(positions.start) for p in polynomials])
        return has_strong_lines(self._signs, self._grid.pairs, ranges, means, frequencies)

    def valid_shares(self, tables: IntArray) -> RealArray:
        """Return the share of valid samples in each bin of `intervals`, (n_bins, n_pairs)."""
        lengths = Bins.regular(self._loader.positions, self._grid.integration_length).lengths()
        n = self._by_integration(tables[:, :, :1].sum(axis=(-3, -2, -1), dtype=np.int64))
        n_phase_bins = self._loader.config.layout.n_phase_bins
        by_bin = np.repeat(lengths / n_phase_bins, n_phase_bins)
        return ratio(n, self._by_integration(by_bin)[:, None])

    def _by_integration(self, values: Array) -> Array:
        """Add up each integration's bins, or all bins where the check takes the chunk whole."""
        n_integrations = self.intervals.n_bins
        if not self.intervals.numbers.any():
            return np.broadcast_to(values.sum(axis=0), (n_integrations, *values.shape[1:]))
        return values.reshape(n_integrations, -1, *values.shape[1:]).sum(axis=1)

    def distant_lags(
        self, tables: IntArray, chosen: list[int]
    ) -> dict[tuple[int, ...], DistantLags]:
        """Return the sums of the `chosen` pairs by integration, for each group that was summed."""
        means, shares = self._means(tables), self.valid_shares(tables)
        alike = defaultdict(list)
        for pair in chosen:
            alike[self._loader.chunk.polynomials[pair]].append(pair)
        step = max(_MAX_PAIR_INTERVALS // len(self.intervals.starts), 1)
        return {
            tuple(group): correlate_signs(
                self._signs,
                self._grid.pairs[group],
                polynomial,
                self.intervals,
                self.lags,
                means[:, group],
                shares[:, group],
            )
            for polynomial, pairs in alike.items()
            for group in (pairs[at : at + step] for at in range(0, len(pairs), step))
        }

    def distant_lags_with(
        self, tables: IntArray, pair: int, side: int, own_signs: SignBits, own_means: RealArray
    ) -> DistantLags:
        """Return the sums of one pair, with other signs in place of one side's recorded ones."""
        signs, streams = list(self._signs), self._grid.pairs[[pair]]
        means, shares = self._means(tables[:, [pair]]), self.valid_shares(tables[:, [pair]])
        signs[side], streams[:, side], means[..., side, :] = own_signs, 0, own_means
        polynomial = self._loader.chunk.polynomials[pair]
        return correlate_signs(
            (signs[0], signs[1]), streams, polynomial, self.intervals, self.lags, means, shares
        )

    def _means(self, tables: IntArray) -> RealArray:
        """Return the mean signs by integration, (n_integrations, n_pairs, x and y, n_parts)."""
        x, y = (self._by_integration(counts) for counts in level_counts(tables))
        return np.stack([_mean_sign(x), _mean_sign(y)], axis=-2)


def _mean_sign(counts: IntArray) -> RealArray:
    """Return the mean sign from (…, n_levels) level counts."""
    lower, upper = (half.sum(axis=-1) for half in np.split(counts, 2, axis=-1))
    return ratio(upper - lower, upper + lower)


def _mean_signs(tables: IntArray) -> RealArray:
    """Return the mean signs, (…, x and y, n_parts), from count tables."""
    return np.stack([_mean_sign(counts) for counts in level_counts(tables)], axis=-2)


class ChunkSnippets:
    """A collector of one chunk's snippets, for a delay of whole samples."""

    def __init__(self, loader: ChunkLoader) -> None:
        self._loader, layout, positions = loader, loader.config.layout, loader.positions
        self._offset, self._length = layout.snippet_offset, layout.snippet_length
        per_batch = layout.integrations_per_batch(loader.config.sigma_window.n_integrations)
        batch_start = positions.start - positions.start % (
            per_batch * layout.grid.integration_length
        )
        # The batch may go on beyond the chunk, so some of these may later be thinned out.
        stride = layout.snippet_stride(batch_start, positions.stop)
        earliest = positions.start - self._length + 1
        first = earliest + -(earliest + self._offset) % stride
        self._positions = range(first, positions.stop, stride)
        self.snippets: dict[int, Snippet] = {}
        """The snippets, or this chunk's shares of them, by their places on the snippets' grid."""

    def add(self, loaded: LoadedSamples) -> None:
        """Copy out whatever the loaded samples hold of each wanted snippet."""
        chunk, length, within = self._loader.chunk, self._length, loaded.positions
        if near := [at for at in self._positions if within.start - length < at < within.stop]:
            origins = chunk.origins[0], chunk.origins[1] + round(chunk.polynomials[0].delay)
            pairs = self._loader.config.layout.grid.pairs
            taken = take_snippets(loaded.samples, origins, pairs, near, length, within)
            for at, snippet in zip((at + self._offset for at in near), taken, strict=True):
                self.snippets[at] = self.snippets[at] + snippet if at in self.snippets else snippet
