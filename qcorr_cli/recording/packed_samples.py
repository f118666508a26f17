"""Hold samples in memory as they were packed, with their validity, and decode them on request.

A code is the bits that a recorder wrote for one value, and a level is that code's rank by voltage.
Kernels read the codes in place. Other code gets samples from `Cursor.read` or `Extent.load`, and
their levels from `PackedSamples.decode`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ByteArray, IntArray
from qcorr_cli.lazy_attributes import lazy

MARGIN = 256
"""The spare bytes at both ends of `PackedSamples.data`, into which a vector kernel may read."""
MASK_BITS = 64
"""The bits in a validity mask. In a thread with more channels, neighbours share a bit."""
SNIPPET_GAP = 8
"""The samples between snippets that are laid out together, so that no two share a byte."""
THREAD, START, STOP, BIT, MASK = range(5)
"""The columns of `PackedSamples.runs`."""


@dataclass(frozen=True)
class Coding:
    """The way one thread packs a sample: channel by channel from the lowest bit, real part
    first."""

    bits: int
    n_channels: int
    is_complex: bool
    level_of_code: tuple[int, ...]
    """The rank of each code, lowest voltage first."""

    @property
    def n_levels(self) -> int:
        """The number of levels that one value can have."""
        return 1 << self.bits

    @property
    def n_parts(self) -> int:
        """The number of values in one stream's sample: 2 if it is complex, and 1 if real."""
        return 2 if self.is_complex else 1

    @property
    def sample_bits(self) -> int:
        """The bits in one sample of all of a thread's channels."""
        return self.bits * self.n_parts * self.n_channels

    def locate(self, streams: IntArray) -> tuple[IntArray, IntArray, IntArray]:
        """Return each stream's thread, its bit within a sample, and its bit in a validity mask."""
        thread, channel = np.divmod(streams, self.n_channels)
        mask_bit = channel * min(self.n_channels, MASK_BITS) // self.n_channels
        return thread, channel * self.bits * self.n_parts, mask_bit


@dataclass(frozen=True)
class PackedSamples:
    """Samples as they were packed in the recording, with the ranges in which they are valid."""

    coding: Coding
    data: ByteArray
    runs: IntArray
    """The runs of valid samples, shaped (n_runs, 5) and sorted by thread and start. Sample t of a
    run lies at bit BIT + (t − START) × sample_bits of `data`, and BIT ≡ START × sample_bits modulo
    8. MASK has a bit set for each valid channel, as `Coding.locate` numbers them."""

    def __post_init__(self) -> None:
        # Mapped data are read-only, and numba would compile each kernel once for each kind.
        self.data.flags.writeable = False

    def snippets(self, starts: IntArray, length: int, start: int, stop: int) -> "PackedSamples":
        """Return snippets of `length` samples, renumbered to lie SNIPPET_GAP apart from starts[0].

        Only samples from `start` to `stop` are valid. The `starts` must lie multiples of 8 samples
        apart, so that each snippet keeps its place within a byte.
        """
        runs = self.runs
        low, high = np.maximum(starts, start), np.minimum(starts + length, stop)
        first = np.searchsorted(high, runs[:, START], side="right")
        counts = np.maximum(np.searchsorted(low, runs[:, STOP]) - first, 0)
        run = np.repeat(np.arange(len(runs)), counts)
        snippet = np.arange(len(run)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        clipped = self._clipped(runs[run], low[snippet], high[snippet])
        places = starts[0] + snippet * (length + SNIPPET_GAP)
        clipped[:, START : STOP + 1] += (places - starts[snippet])[:, None]
        return PackedSamples(self.coding, self.data, clipped)

    @lazy
    def _level_of_code(self) -> ByteArray | None:
        """The table from code to level, or None if the two are the same."""
        order = self.coding.level_of_code
        return None if order == tuple(range(len(order))) else np.array(order, np.uint8)

    @lazy
    def joined_runs(self) -> IntArray:
        """The runs, with those that touch and have one mask taken as one. BIT no longer holds."""
        runs = self.runs
        apart = (runs[1:, START] != runs[:-1, STOP]) | (runs[1:, MASK] != runs[:-1, MASK])
        apart |= runs[1:, THREAD] != runs[:-1, THREAD]
        joined = runs[np.append(True, apart)[: len(runs)]]
        joined[:, STOP] = runs[:, STOP][np.append(apart, True)[: len(runs)]]
        return joined

    def holds_stream(self, stream: int, runs: IntArray | None = None) -> BoolArray:
        """Return which of some runs, by default the `joined_runs`, have a stream's samples."""
        runs, n_channels = self.joined_runs if runs is None else runs, self.coding.n_channels
        mask_bit = stream % n_channels * min(n_channels, MASK_BITS) // n_channels
        return (runs[:, THREAD] == stream // n_channels) & (runs[:, MASK] >> mask_bit & 1 == 1)

    def runs_within(self, start: int, stop: int) -> IntArray:
        """Return the rows of `runs` that overlap `start` to `stop`, clipped to that range."""
        near = (self.runs[:, START] < stop) & (self.runs[:, STOP] > start)
        return self._clipped(self.runs[near], start, stop)

    def _clipped(self, runs: IntArray, start: IntArray | int, stop: IntArray | int) -> IntArray:
        late = np.maximum(start - runs[:, START], 0)
        runs[:, START] += late
        runs[:, BIT] += late * self.coding.sample_bits
        runs[:, STOP] = np.minimum(runs[:, STOP], stop)
        return runs

    def decode(
        self, streams: Sequence[int] | IntArray, start: int, stop: int
    ) -> tuple[ByteArray, BoolArray]:
        """Return the levels of these streams from sample `start` to `stop`, and their validity.

        The levels are (n_streams, n_parts, n_samples) of uint8, counted from the lowest voltage,
        and arbitrary where they are not valid. The validity is (n_streams, n_samples) of bool.
        """
        return self.levels(streams, start, stop), self._validity(streams, start, stop)

    def _validity(self, streams: Sequence[int] | IntArray, start: int, stop: int) -> BoolArray:
        """Return the validity alone of what `decode` gives, as (n_streams, n_samples) of bool."""
        threads, _, mask_bits = self.coding.locate(np.asarray(streams))
        runs = self.joined_runs
        valid = np.zeros((len(threads), stop - start), bool)
        for run in runs[(runs[:, START] < stop) & (runs[:, STOP] > start)].tolist():
            chosen = (threads == run[THREAD]) & (run[MASK] >> mask_bits & 1 == 1)
            valid[chosen, max(run[START] - start, 0) : run[STOP] - start] = True
        return valid

    def levels(self, streams: Sequence[int] | IntArray, start: int, stop: int) -> ByteArray:
        """Return the levels alone of what `decode` gives, as (n_streams, n_parts, n_samples)."""
        coding, width = self.coding, self.coding.sample_bits
        threads, first_bits, _ = coding.locate(np.asarray(streams))
        wanted, slots = np.unique(threads, return_inverse=True)
        per_group = max(8 // width, 1)  # samples in the smallest whole number of bytes
        first, last = start // per_group, -(-stop // per_group)
        group_bytes = per_group * width // 8
        packed = np.zeros((len(wanted), (last - first) * group_bytes), np.uint8)
        bytes_of_thread = dict(zip(wanted.tolist(), packed, strict=True))
        for thread, begin, end, bit, _ in self.runs_within(start, stop).tolist():
            if thread in bytes_of_thread:
                low, high = begin * width // 8, -(-end * width // 8)
                at = low - first * group_bytes
                bytes_of_thread[thread][at : at + high - low] = self.data[
                    bit // 8 : bit // 8 + high - low
                ]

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
    """Return codes, given in recording order, as bytes with the first code in the lowest bits."""
    groups = codes.reshape(-1, 8 // bits)
    packed = groups[:, 0].astype(np.uint8)
    for position in range(1, 8 // bits):
        packed |= groups[:, position] << position * bits
    return packed


def padded(n_bytes: int) -> ByteArray:
    """Return an uninitialized array for `n_bytes` of data, with MARGIN more on both sides."""
    return np.empty(n_bytes + 2 * MARGIN, np.uint8)
