"""Load a chunk's packed samples for the correlator.

Bursts are masked here, so that --remove bursts serves every command alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from qcorr_cli.checks.burst_blanking import without_bursts
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.observation.chunk_planning import Chunk
from qcorr_cli.recording.packed_samples import PackedSamples

_BURST_LOAD_SAMPLES = 1 << 21
"""The samples loaded at a time under --remove bursts.

Bursts are found against the noise of one load, so its length must be the same everywhere.
"""


@dataclass(frozen=True)
class LoadedSamples:
    """The packed samples of x and y for a range of positions."""

    positions: range
    """The positions of x. The samples of y are those that the delay model pairs with them."""
    samples: tuple[PackedSamples, PackedSamples]
    """The samples of x and of y, with any bursts marked as invalid."""
    unmasked: tuple[PackedSamples, PackedSamples]
    """The samples of x and of y as they were recorded."""


@dataclass(frozen=True)
class ChunkLoader:
    """A reader of one chunk's samples, at `positions`."""

    chunk: Chunk
    config: CorrelatorConfig
    positions: range
    y_reach: int = 0
    """The further samples of y at both ends of `whole`, over which a search looks."""
    pairs: tuple[int, ...] = ()
    """The pairs whose delays the samples of y must serve, or none for all of them."""

    @property
    def is_compiled(self) -> bool:
        """True if the compiled kernels are to be used."""
        return self.config.is_compiled(self.chunk.reached)

    def shifts(self, positions: range) -> tuple[int, int]:
        """Return the least and the greatest whole delay of any pair at some positions."""
        polynomials = [self.chunk.polynomials[i] for i in self.pairs] or self.chunk.polynomials
        delays = {(p.delay, p.rate, p.accel): p for p in polynomials}
        ends = np.linspace(positions.start, positions.stop, 3)
        shifts = np.rint([polynomial.shift_at(ends) for polynomial in delays.values()])
        return int(shifts.min()), int(shifts.max())

    def load_in_turn(self) -> Iterator[LoadedSamples]:
        """Yield the whole chunk if lags are summed, or else loads that fit the CPU's cache."""
        if self.config.sums_lags:
            yield self.whole
            return
        per_recording = self.config.bytes_per_sample / len(self.chunk.extents)
        length = ceil(self.chunk.extents[0].best_load_bytes / per_recording)
        if self.config.cleaning.remove_bursts:
            length = _BURST_LOAD_SAMPLES
        for start in range(self.positions.start, self.positions.stop, length):
            yield self.load(range(start, min(start + length, self.positions.stop)), 0)

    @cached_property
    def whole(self) -> LoadedSamples:
        """All of the chunk's samples, with the halo that lags and filters need at both ends."""
        return self.load(self.positions, self.config.halo, self.y_reach)

    def load(self, positions: range, halo: int, y_reach: int = 0) -> LoadedSamples:
        """Load `positions` and `halo` samples more at both ends, and for y `y_reach` more."""
        chunk, pairs = self.chunk, self.config.layout.grid.pairs
        least, most = self.shifts(positions)
        x_range = range(positions.start - halo, positions.stop + halo)
        y_range = range(x_range.start + least - y_reach, x_range.stop + most + y_reach)
        x = chunk.load(0, x_range.start, x_range.stop)
        is_shared = len(chunk.extents) == 1 and x_range == y_range
        y = x if is_shared else chunk.load(1, y_range.start, y_range.stop)
        if not self.config.cleaning.remove_bursts:
            return LoadedSamples(positions, (x, y), (x, y))
        x_within, y_within = (
            range(origin + wanted.start, origin + wanted.stop)
            for origin, wanted in zip(chunk.origins, (x_range, y_range), strict=True)
        )
        x_masked = without_bursts(x, np.unique(pairs if is_shared else pairs[:, 0]), x_within)
        y_masked = x_masked if is_shared else without_bursts(y, np.unique(pairs[:, 1]), y_within)
        return LoadedSamples(positions, (x_masked, y_masked), (x, y))
