"""Packed codes in memory, with the times at which they are valid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcorr_cli.arrays import BoolArray, ByteArray, IntArray

MARGIN = 128
"""Spare bytes at both ends of a block's data, into which the vector kernel may read."""
MASK_BITS = 64
SNIPPET_GAP = 8
"""Samples between excerpts, so that no two share a byte."""
THREAD, START, STOP, BIT, MASK = range(5)
"""The columns of `Block.runs`."""


@dataclass(frozen=True)
class Coding:
    """How one thread packs a sample: channel by channel from the lowest bit, real part first."""

    bits: int
    n_channels: int
    is_complex: bool
    level_of_code: tuple[int, ...]
    """The rank of each code, lowest voltage first."""

    @property
    def n_levels(self) -> int:
        return 1 << self.bits

    @property
    def n_parts(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def sample_bits(self) -> int:
        return self.bits * self.n_parts * self.n_channels

    def locate(self, streams: IntArray) -> tuple[IntArray, IntArray, IntArray]:
        """Each stream's thread, its bit within a sample, and its bit in a validity mask."""
        thread, channel = np.divmod(streams, self.n_channels)
        mask_bit = channel * min(self.n_channels, MASK_BITS) // self.n_channels
        return thread, channel * self.bits * self.n_parts, mask_bit


@dataclass(frozen=True)
class PackedSamples:
    coding: Coding
    data: ByteArray
    runs: IntArray
    """(n_runs, 5) stretches of valid samples, sorted by thread and start. Sample t of a run lies
    at bit BIT + (t − START) × sample_bits of `data`; BIT ≡ START × sample_bits modulo 8."""

    def __post_init__(self) -> None:
        # Mapped data are read-only, and numba would compile each kernel once for each kind.
        self.data.flags.writeable = False

    def snippets(self, starts: IntArray, length: int, start: int, stop: int) -> "PackedSamples":
        """Stretches laid out from starts[0], EXCERPT_GAP apart, valid only from `start` to `stop`.

        They must lie multiples of 8 samples apart, and so keep their place within a byte.
        """
        runs = self.runs
        low, high = np.maximum(starts, start), np.minimum(starts + length, stop)
        first = np.searchsorted(high, runs[:, START], side="right")
        counts = np.maximum(np.searchsorted(low, runs[:, STOP]) - first, 0)
        run = np.repeat(np.arange(len(runs)), counts)
        which = np.arange(len(run)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        parts = self._clipped(runs[run], low[which], high[which])
        places = starts[0] + which * (length + SNIPPET_GAP)
        parts[:, START : STOP + 1] += (places - starts[which])[:, None]
        return PackedSamples(self.coding, self.data, parts)

    @cached_property
    def _level_of_code(self) -> ByteArray | None:
        order = self.coding.level_of_code
        return None if order == tuple(range(len(order))) else np.array(order, np.uint8)

    def runs_within(self, start: int, stop: int) -> IntArray:
        near = (self.runs[:, START] < stop) & (self.runs[:, STOP] > start)
        return self._clipped(self.runs[near], start, stop)

    def _clipped(self, runs: IntArray, start: IntArray | int, stop: IntArray | int) -> IntArray:
        late = np.maximum(start - runs[:, START], 0)
        runs[:, START] += late
        runs[:, BIT] += late * self.coding.sample_bits
        runs[:, STOP] = np.minimum(runs[:, STOP], stop)
        return runs

    def validity(self, streams: Sequence[int] | IntArray, start: int, stop: int) -> BoolArray:
        """(n_streams, n_samples) of bool."""
        threads, _, mask_bits = self.coding.locate(np.asarray(streams))
        runs = self.runs_within(start, stop)
        valid = np.zeros((len(threads), stop - start), bool)
        if not len(runs):
            return valid
        # Runs that touch are filled as one.
        touches = runs[1:, START] == runs[:-1, STOP]
        touches &= (runs[1:, [THREAD, MASK]] == runs[:-1, [THREAD, MASK]]).all(axis=1)
        stops = runs[np.append(~touches, True), STOP].tolist()
        for run, end in zip(runs[np.append(True, ~touches)].tolist(), stops, strict=True):
            chosen = (threads == run[THREAD]) & (run[MASK] >> mask_bits & 1 == 1)
            valid[chosen, run[START] - start : end - start] = True
        return valid

    def levels(self, streams: Sequence[int] | IntArray, start: int, stop: int) -> ByteArray:
        """(n_streams, n_parts, n_samples) of uint8; arbitrary where not valid."""
        coding, width = self.coding, self.coding.sample_bits
        threads, first_bits, _ = coding.locate(np.asarray(streams))
        wanted, slots = np.unique(threads, return_inverse=True)
        per_group = max(8 // width, 1)  # samples in the smallest whole number of bytes
        first, last = start // per_group, -(-stop // per_group)
        group_bytes = per_group * width // 8
        packed = np.zeros((len(wanted), (last - first) * group_bytes), np.uint8)
        rows = dict(zip(wanted.tolist(), packed, strict=True))
        for thread, begin, end, bit, _ in self.runs_within(start, stop).tolist():
            if thread in rows:
                low, high = begin * width // 8, -(-end * width // 8)
                at = low - first * group_bytes
                rows[thread][at : at + high - low] = self.data[bit // 8 : bit // 8 + high - low]

        by_byte = packed.reshape(len(wanted), -1, group_bytes).transpose(0, 2, 1)
        part_bits = first_bits[:, None] + np.arange(coding.n_parts) * coding.bits
        source = np.ascontiguousarray(by_byte[slots[:, None], part_bits // 8])
        shifts = (part_bits % 8).astype(np.uint8)[..., None]
        if per_group == 1:
            codes = source >> shifts & coding.n_levels - 1
        else:
            # Spread each byte's samples over the bytes of a wider word.
            wide = np.dtype(f"<u{per_group}").type
            spread = (source >> shifts).astype(wide)
            for stage in range(1, per_group.bit_length()):
                size = per_group >> stage
                keep = sum(((1 << size * width) - 1) << 8 * size * i for i in range(1 << stage))
                spread = (spread | spread << wide(size * (8 - width))) & wide(keep)
            codes = spread.view(np.uint8) & coding.n_levels - 1
        skip = start - first * per_group
        codes = codes.reshape(*part_bits.shape, -1)[..., skip : skip + stop - start]
        order = self._level_of_code
        return codes.view(np.uint8) if order is None else order.take(codes)


def pack(codes: IntArray, bits: int) -> ByteArray:
    """Codes in recording order as bytes, the first in the lowest bits."""
    groups = codes.reshape(-1, 8 // bits)
    packed = groups[:, 0].astype(np.uint8)
    for position in range(1, 8 // bits):
        packed |= groups[:, position] << position * bits
    return packed


def padded(n_bytes: int) -> ByteArray:
    """Room for a block's data, which begins at MARGIN."""
    return np.empty(n_bytes + 2 * MARGIN, np.uint8)
