"""Load a chunk's packed samples for the correlator.

Bursts are masked here, so that --remove bursts serves every command alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.checks.burst_blanking import without_bursts
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.lazy_attributes import lazy
from qcorr_cli.observation.chunk_planning import Chunk, part_length
from qcorr_cli.recording.bit_planes import BitPlanes
from qcorr_cli.recording.decimated_recording import DecimatedSamples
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
        ends = positions.start, (positions.start + positions.stop) / 2, positions.stop
        shifts = [round(polynomial.shift_at(end)) for polynomial in delays.values() for end in ends]
        return min(shifts), max(shifts)

    def paired(self, positions: range) -> tuple[range, range]:
        """Return some positions of x, and those of y that the delay model may pair with them."""
        least, most = self._all_shifts
        return positions, range(positions.start + least, positions.stop + most)

    @lazy
    def _all_shifts(self) -> tuple[int, int]:
        return self.shifts(self.positions)

    @property
    def is_shared(self) -> bool:
        """True if x and y are the same samples of one recording."""
        return len(self.chunk.extents) == 1 and self._all_shifts == (0, 0)

    @lazy
    def streams(self) -> list[IntArray]:
        """The ascending streams of x and of y, or a single list of them if `is_shared`."""
        pairs = self.config.layout.grid.pairs
        return [np.unique(side) for side in ([pairs] if self.is_shared else pairs.T)]

    @lazy
    def planes(self) -> tuple[BitPlanes, BitPlanes]:
        """The bit planes of x and y over the whole chunk, which `load_in_turn` fills."""
        sides = [
            BitPlanes(
                coding,
                streams,
                self._numbers(side, self.paired(self.positions)[side]),
                self.is_compiled,
                "xy"[side],
            )
            for side, (streams, coding) in enumerate(
                zip(self.streams, self.config.codings, strict=False)
            )
        ]
        return sides[0], sides[-1]

    @property
    def sections(self) -> list[range]:
        """The positions of the chunks that have been joined into this one."""
        length, integration_length = len(self.positions), self.config.layout.grid.integration_length
        if integration_length > self.config.chunk_length:
            length = part_length(self.config.chunk_length, integration_length)
        return [self.positions[at : at + length] for at in range(0, len(self.positions), length)]

    @lazy
    def converted(self) -> dict[object, Any]:
        """The pairs' converted streams that came out of another pair's transforms, until used."""
        return {}

    def _numbers(self, side: int, positions: range) -> range:
        """Return the numbers that x's or y's recording gives to the samples at some positions."""
        origin = self.chunk.origins[side]
        return range(origin + positions.start, origin + positions.stop)

    def load_in_turn(self, fills_planes: bool = False) -> Iterator[LoadedSamples]:
        """Yield the whole chunk if lags are summed, or else loads of an efficient size."""
        per_recording = self.config.bytes_per_sample / len(self.chunk.extents)
        length = ceil(self.chunk.extents[0].best_load_bytes / per_recording)
        if self.config.cleaning.remove_bursts:
            length = _BURST_LOAD_SAMPLES
        if self.config.sums_lags:
            length = len(self.positions)
        for at in range(0, len(self.positions), length):
            positions = self.positions[at : at + length]
            loaded = self.whole if positions == self.positions else self.load(positions, 0)
            for side in range(len(self.streams) * fills_planes):
                numbers = self._numbers(side, self.paired(positions)[side])
                self.planes[side].add(loaded.samples[side], numbers)
            yield loaded

    @lazy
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
        x_within, y_within = self._numbers(0, x_range), self._numbers(1, y_range)
        x_masked = _masked(x, np.unique(pairs if is_shared else pairs[:, 0]), x_within)
        y_masked = x_masked if is_shared else _masked(y, np.unique(pairs[:, 1]), y_within)
        return LoadedSamples(positions, (x_masked, y_masked), (x, y))


def _masked(samples: PackedSamples, streams: IntArray, within: range) -> PackedSamples:
    """Return samples with their bursts marked as invalid. Those are sought at the full rate."""
    if not isinstance(samples, DecimatedSamples):
        return without_bursts(samples, streams, within)
    decimation = samples.decimation
    recorded_range = range(*decimation.recorded_range(within.start, within.stop))
    recorded = without_bursts(samples.recorded, streams, recorded_range)
    return DecimatedSamples.of(recorded, decimation, samples.coding, streams.tolist(), within)
