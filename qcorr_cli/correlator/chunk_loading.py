"""Load a span's samples. Every mask applies here, so that it serves every command."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from qcorr_cli.checks.bursts import without_bursts
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.observation.chunks import Chunk
from qcorr_cli.recording.packed_samples import PackedSamples

_BURST_PIECE_SAMPLES = 1 << 21
"""Bursts are judged against the noise of a piece, so its length must be the same everywhere."""


@dataclass(frozen=True)
class LoadedSamples:
    positions: range
    """Of x. y's block holds their partners."""
    blocks: tuple[PackedSamples, PackedSamples]
    recorded: tuple[PackedSamples, PackedSamples]
    """The same before any mask."""


@dataclass(frozen=True)
class Loader:
    chunk: Chunk
    config: CorrelatorConfig
    positions: range

    def pieces(self) -> Iterator[LoadedSamples]:
        """The whole span if lags may be summed; otherwise a little at a time, for the cache."""
        if self.config.may_need_lags:
            yield self.whole
            return
        per_recording = self.config.bytes_per_sample / len(self.chunk.extents)
        length = ceil(self.chunk.extents[0].best_load_bytes / per_recording)
        if self.config.cleaning.remove_bursts:
            length = _BURST_PIECE_SAMPLES
        for start in range(self.positions.start, self.positions.stop, length):
            yield self.load(range(start, min(start + length, self.positions.stop)), 0)

    @cached_property
    def whole(self) -> LoadedSamples:
        return self.load(self.positions, self.config.halo)

    def load(self, positions: range, halo: int, y_reach: int = 0) -> LoadedSamples:
        """With `halo` samples more at both ends, and for y `y_reach` more again."""
        chunk, pairs = self.chunk, self.config.layout.grid.pairs
        delays = {
            (polynomial.delay, polynomial.rate, polynomial.accel): polynomial
            for polynomial in chunk.polynomials
        }
        ends = np.linspace(positions.start, positions.stop, 3)
        shifts = np.rint([polynomial.shift_at(ends) for polynomial in delays.values()]).astype(int)
        x_range = range(positions.start - halo, positions.stop + halo)
        y_range = range(
            x_range.start + int(shifts.min()) - y_reach, x_range.stop + int(shifts.max()) + y_reach
        )
        x = chunk.load(0, x_range.start, x_range.stop)
        is_shared = len(chunk.extents) == 1 and x_range == y_range
        y = x if is_shared else chunk.load(1, y_range.start, y_range.stop)
        if not self.config.cleaning.remove_bursts:
            return LoadedSamples(positions, (x, y), (x, y))
        x_within, y_within = (
            range(zero + own.start, zero + own.stop)
            for zero, own in zip(chunk.zeros, (x_range, y_range), strict=True)
        )
        x_masked = without_bursts(x, np.unique(pairs if is_shared else pairs[:, 0]), x_within)
        y_masked = x_masked if is_shared else without_bursts(y, np.unique(pairs[:, 1]), y_within)
        return LoadedSamples(positions, (x_masked, y_masked), (x, y))
