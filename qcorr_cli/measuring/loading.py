"""Load a span's samples. Every mask applies here, so that it serves every command."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from qcorr_cli.counting.bursts import without_bursts
from qcorr_cli.measuring.recipe import Recipe
from qcorr_cli.observation.spans import Span
from qcorr_cli.recording.blocks import Block

_BURST_PIECE_SAMPLES = 1 << 21
"""Bursts are judged against the noise of a piece, so its length must be the same everywhere."""


@dataclass(frozen=True)
class Piece:
    positions: range
    """Of x. y's block holds their partners."""
    blocks: tuple[Block, Block]
    recorded: tuple[Block, Block]
    """The same before any mask."""


@dataclass(frozen=True)
class Loader:
    span: Span
    recipe: Recipe
    positions: range

    def pieces(self) -> Iterator[Piece]:
        """The whole span if lags may be summed; otherwise a little at a time, for the cache."""
        if self.recipe.may_need_lags:
            yield self.whole
            return
        per_recording = self.recipe.bytes_per_sample / len(self.span.extents)
        length = ceil(self.span.extents[0].best_load_bytes / per_recording)
        if self.recipe.cleaning.remove_bursts:
            length = _BURST_PIECE_SAMPLES
        for start in range(self.positions.start, self.positions.stop, length):
            yield self.load(range(start, min(start + length, self.positions.stop)), 0)

    @cached_property
    def whole(self) -> Piece:
        return self.load(self.positions, self.recipe.halo)

    def load(self, positions: range, halo: int, y_reach: int = 0) -> Piece:
        """With `halo` samples more at both ends, and for y `y_reach` more again."""
        span, pairs = self.span, self.recipe.tally.grid.pairs
        delays = {(track.delay, track.rate, track.accel): track for track in span.tracks}
        ends = np.linspace(positions.start, positions.stop, 3)
        shifts = np.rint([track.shift_at(ends) for track in delays.values()]).astype(int)
        x_range = range(positions.start - halo, positions.stop + halo)
        y_range = range(
            x_range.start + int(shifts.min()) - y_reach, x_range.stop + int(shifts.max()) + y_reach
        )
        x = span.load(0, x_range.start, x_range.stop)
        is_shared = len(span.extents) == 1 and x_range == y_range
        y = x if is_shared else span.load(1, y_range.start, y_range.stop)
        if not self.recipe.cleaning.remove_bursts:
            return Piece(positions, (x, y), (x, y))
        x_within, y_within = (
            range(zero + own.start, zero + own.stop)
            for zero, own in zip(span.zeros, (x_range, y_range), strict=True)
        )
        x_masked = without_bursts(x, np.unique(pairs if is_shared else pairs[:, 0]), x_within)
        y_masked = x_masked if is_shared else without_bursts(y, np.unique(pairs[:, 1]), y_within)
        return Piece(positions, (x_masked, y_masked), (x, y))
