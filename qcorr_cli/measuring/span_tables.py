"""Count a span's tables at the nearest whole lag, and take its loudness and probe on the way."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray
from qcorr_cli.counting.counters import make_counter
from qcorr_cli.counting.keys import Keys, overlaps
from qcorr_cli.counting.magnitudes import BlockGrid, add_magnitudes
from qcorr_cli.counting.plan import TablePlan, stretches_of
from qcorr_cli.counting.probe import Snippet, take_snippets
from qcorr_cli.delay.track import Track
from qcorr_cli.lags.layout import drift_length, whole_shifts
from qcorr_cli.lags.signal import joined, valid_runs
from qcorr_cli.measuring.loading import Loader, Piece
from qcorr_cli.measuring.loudness import Loudness


class SpanTables:
    """Of some pairs, by key. y is conjugated where its track says so."""

    def __init__(self, loader: Loader, chosen: list[int], keys: Keys) -> None:
        recipe, self._span, self._keys = loader.recipe, loader.span, keys
        self._tracks = [loader.span.tracks[pair] for pair in chosen]
        alike = defaultdict(list)
        for index, track in enumerate(self._tracks):
            alike[track.delay, track.rate, track.accel].append(index)
        pairs, compiled = recipe.tally.grid.pairs[chosen], recipe.is_compiled(loader.span.reached)
        self._groups = [
            (group, make_counter(TablePlan(*recipe.codings, pairs[group], keys.n_keys), compiled))
            for group in alike.values()
        ]

    def add(self, piece: Piece) -> None:
        if not len((keys := self._keys.within(piece.positions)).starts):
            return
        for group, counter in self._groups:
            track = self._tracks[group[0]]
            steady = keys.split(drift_length(track, keys)) if track.drifts else keys
            stretches = stretches_of(steady, self._span.zeros, whole_shifts(track, steady))
            counter.add(*piece.blocks, stretches)

    def tables(self) -> IntArray:
        groups, tables = zip(*((group, c.tables()) for group, c in self._groups), strict=True)
        found = tables[0]
        if len(tables) > 1:
            found = np.concatenate(tables, axis=1)[:, np.argsort(np.concatenate(groups))]
        for index in [index for index, track in enumerate(self._tracks) if track.conjugate]:
            found[:, index, 1::2] = found[:, index, 1::2, :, ::-1].copy()  # the tables of Im y
        return found


class SpanLoudness:
    """Of x's and of y's streams, in blocks that begin at multiples of their length."""

    def __init__(self, loader: Loader, block_length: int) -> None:
        recipe, span, positions = loader.recipe, loader.span, loader.positions
        self._length, self._start = block_length, positions.start // block_length * block_length
        n_blocks = -(-(positions.stop - self._start) // block_length)
        shift = round(span.tracks[0].shift_at((positions.start + positions.stop) / 2))
        self._zeros = span.zeros[0], span.zeros[1] + shift
        self._grids = [
            BlockGrid((zero + self._start) // 8 * 8, block_length, n_blocks) for zero in self._zeros
        ]
        self._compiled, self._codings = recipe.is_compiled(span.reached), recipe.codings
        pairs = recipe.tally.grid.pairs
        self._is_shared = len(span.extents) == 1 and recipe.is_still and not shift
        sides = [pairs] if self._is_shared else list(pairs.T)
        self._streams = [np.unique(side) for side in sides]
        self._totals = [
            np.zeros((2, (own[-1] // each.n_channels + 1) * each.n_channels, n_blocks), np.int64)
            for own, each in zip(self._streams, recipe.codings, strict=False)
        ]
        self.indices = np.stack(
            [np.searchsorted(self._streams[-side], pairs[:, side]) for side in (0, 1)], axis=1
        )
        """(n_pairs, 2): where each pair's streams are in `sides`."""

    def add(self, piece: Piece) -> None:
        for side, (streams, totals) in enumerate(zip(self._streams, self._totals, strict=True)):
            ends = (
                self._zeros[side] + piece.positions.start,
                self._zeros[side] + piece.positions.stop,
            )
            block, grid = piece.blocks[side], self._grids[side]
            add_magnitudes(block, streams, range(*ends), grid, totals, self._compiled)

    def sides(self) -> list[Loudness]:
        """Of x and of y, or one that serves both."""
        return [
            Loudness(self._start, self._length, totals[0, streams], totals[1, streams], coding.bits)
            for streams, totals, coding in zip(
                self._streams, self._totals, self._codings, strict=False
            )
        ]


@dataclass
class SpanProbe:
    """The probe's snippets, where the tables hold the whole answer."""

    loader: Loader
    snippets: dict[int, Snippet] = field(default_factory=dict)

    def __post_init__(self) -> None:
        span, recipe = self.loader.span, self.loader.recipe
        self._plan = recipe.tally.probe_plan
        known_length = min(span.reached, recipe.tally.grid.row_length)
        wanted = self._plan.positions(span.start, span.reached, known_length)
        self._positions = wanted if recipe.is_aligned else []

    def add(self, piece: Piece) -> None:
        span, length, within = self.loader.span, self._plan.length, piece.positions
        if near := [at for at in self._positions if within.start - length < at < within.stop]:
            zeros = span.zeros[0], span.zeros[1] + round(span.tracks[0].delay)
            pairs = self.loader.recipe.tally.grid.pairs
            parts = take_snippets(piece.blocks, zeros, pairs, near, length, within)
            for at, part in zip(near, parts, strict=True):
                self.snippets[at] = self.snippets[at] + part if at in self.snippets else part


def count_recorded(
    piece: Piece, keys: Keys, streams: IntArray, zeros: tuple[int, int], track: Track
) -> RealArray:
    """How many of each key's samples were valid in both of a pair's streams, before any mask."""
    keys = keys.within(piece.positions)
    steady = keys.split(drift_length(track, keys)) if track.drifts else keys
    x, y = (
        joined(valid_runs(block, stream, zero))
        for block, stream, zero in zip(piece.recorded, streams.tolist(), zeros, strict=True)
    )
    starts, stops, own, _ = overlaps(steady.starts, steady.stops, *x)
    shifts = whole_shifts(track, steady)[own]
    starts, stops, kept, _ = overlaps(starts + shifts, stops + shifts, *y)
    return np.bincount(steady.numbers[own[kept]], stops - starts, keys.n_keys).astype(float)
