"""Unpack data blocks that are plain arrays, as in DADA and GUPPI, into packed samples.

A raw sample is one stream's sample as an unsigned integer, with the real part in its low bits. A
heap is the array of time, channel and polarization that repeats through a block.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.compilation.when_to_compile import REORDER_COST, worth_compiling
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks.block_finding_and_ordering import DataBlock
from qcorr_cli.recording.blocks.zero_runs import ZeroFinder
from qcorr_cli.recording.containers.byte_sources import ByteSource
from qcorr_cli.recording.packed_samples import MARGIN, MASK_BITS, Coding, pack, padded
from qcorr_cli.recording.recording_interface import MAX_STREAMS
from qcorr_cli.recording.sixteen_bit_scaling import SixteenBitScaling

_MAX_WHOLE_ROW_BYTES = 1 << 14
"""The longest row of a heap that is cheaper to read whole than in part, unless the heap is large
and little of it is wanted."""
_MAX_WHOLE_HEAP_BYTES = 4 << 20
"""The largest heap that is read whole. It is chosen as a usual load, so that little is wasted."""
_INTERLEAVED_BYTES = 1 << 14
"""The bytes that are interleaved at a time, which is about what the first cache holds."""
_MIN_INNER_LOOP_SAMPLES = 16
"""The fewest samples in an inner loop, chosen since a shorter costs more to start than to run."""
_CACHE_LINE_BYTES = 64

_LOAD_BYTES = 4 << 20
"""The usual bytes in one load, chosen small enough to stay in the cache."""
_MAX_LOAD_BYTES = 32 << 20
"""The most bytes in one load, chosen since a heap of many rows needs a long part of each."""


@dataclass(frozen=True)
class ArrayLayout:
    """The layout of a data block as a series of heaps.

    Each heap is an array of time (T), channel (F) and polarization (P).
    """

    bits: int
    n_parts: int
    n_polarizations: int
    n_channels: int
    order: str = "TPF"
    """The axes of a heap, slowest first."""
    heap: int = 1
    """The length of a heap in samples."""
    high_first: bool = False
    """True if the first value in a byte lies in its highest bits."""
    parts_apart: bool = False
    """True if a byte of real parts is followed by a byte of the imaginary ones."""

    @property
    def n_streams(self) -> int:
        """The number of channels in all polarizations together."""
        return self.n_polarizations * self.n_channels

    @property
    def stream_bits(self) -> int:
        """The bits in one sample of one stream."""
        return self.bits * self.n_parts

    @property
    def sample_bits(self) -> int:
        """The bits in one sample of all streams."""
        return self.stream_bits * self.n_streams

    @property
    def n_rows(self) -> int:
        """The number of rows in a heap, each a range of bytes that runs through all its times."""
        return prod(self._sizes(0)[axis] for axis in self.order.partition("T")[0])

    @property
    def grain(self) -> int:
        """The fewest samples that can stand alone in a data block."""
        return self.heap if self.n_rows > 1 or self.parts_apart else max(8 // self.sample_bits, 1)

    @property
    def axes(self) -> str:
        """The `order` without any axis of length 1."""
        return "".join(axis for axis in self.order if self._sizes(2)[axis] > 1)

    @property
    def is_in_stream_order(self) -> bool:
        """True if the values already lie as `Coding` has them."""
        return self.axes in ("T", "TP", "TF", "TPF") and not (self.high_first or self.parts_apart)

    def check(self, name: str) -> None:
        """Refuse a layout that qcorr cannot read."""
        if self.bits not in (2, 4, 8, 16):
            raise QcorrError(
                f"{name} has {self.bits}-bit samples, and qcorr reads integers of 2, 4, 8 or 16 "
                "bits in this format. Convert it, for example to VDIF."
            )
        if self.n_streams > MAX_STREAMS:
            raise QcorrError(
                f"{name} has {self.n_streams} streams, and the limit is {MAX_STREAMS}. "
                "Split it by channel."
            )
        is_ragged = self.sample_bits > 4 and self.sample_bits % 8
        if is_ragged or self.grain * self.sample_bits // self.n_rows % 8:
            raise QcorrError(
                f"{name}: {self.n_streams} streams of {self.bits} bits do not fill whole bytes in "
                f"the order {self.order}. Convert it to 8 bits."
            )

    def read_arrays(self, source: ByteSource, block: DataBlock) -> Iterator[tuple[int, IntArray]]:
        """Yield successive arrays of raw samples that cover a block, each after its first sample.

        They are shaped (polarization, channel, heap, time), and are unsigned, with the real part in
        the low bits.
        """
        start, stop, grain = block.start - block.origin, block.stop - block.origin, self.grain
        row_bytes = grain * self.sample_bits // 8 // self.n_rows
        is_cheap = row_bytes * self.n_rows <= _MAX_WHOLE_HEAP_BYTES or 2 * (stop - start) >= grain
        if self.n_rows == 1 or (row_bytes <= _MAX_WHOLE_ROW_BYTES and is_cheap):
            start, stop = start // grain * grain, -(-stop // grain) * grain
            offset, n_bytes = block.offset + start * self.sample_bits // 8, stop - start
            raw = source.view(offset, n_bytes * self.sample_bits // 8)[MARGIN:-MARGIN]
            length = grain if self.n_rows > 1 else stop - start
            yield block.origin + start, self._raw_samples(raw, length)
            return
        time_bits = self.sample_bits // self.n_rows
        for first in range(start // grain * grain, stop, grain):
            low, high = max(start - first, 0) // 4 * 4, min(-(-(stop - first) // 4) * 4, grain)
            offset = block.offset + (first * self.sample_bits + low * time_bits) // 8
            n_bytes = (high - low) * time_bits // 8
            # Rows a power of two apart would evict each other from the cache.
            pitch = (-(-n_bytes // _CACHE_LINE_BYTES) | 1) * _CACHE_LINE_BYTES
            rows = np.empty((self.n_rows, pitch), np.uint8)[:, :n_bytes]
            for index, row in enumerate(rows):
                source.read_into(row, offset + index * row_bytes)
            yield block.origin + first + low, self._raw_samples(rows, high - low)

    def interleaved(self, raw_samples: IntArray, compiled: bool) -> ByteArray:
        """Return raw samples as bytes by time, polarization, channel and part, with margins."""
        data = padded(raw_samples.nbytes)
        flat = data[MARGIN:-MARGIN].view(raw_samples.dtype)
        by_time = raw_samples.transpose(2, 3, 0, 1)
        if compiled and not by_time.flags.c_contiguous:
            _copy_by_kernel(raw_samples, flat.reshape(by_time.shape))
        else:
            flat.reshape(by_time.shape)[...] = by_time
        return np.pad(pack(flat, self.stream_bits), MARGIN) if self.stream_bits < 8 else data

    def _sizes(self, length: int) -> dict[str, int]:
        return {"T": length, "F": self.n_channels, "P": self.n_polarizations}

    def _raw_samples(self, raw: ByteArray, length: int) -> IntArray:
        """Return bytes as (polarization, channel, heap, time) raw samples, for heaps of
        `length`."""
        raw_samples: IntArray
        if self.high_first:
            raw = (raw << 4 | raw >> 4).view(np.uint8)
            if self.bits == 2:
                raw = ((raw & 0x33) << 2 | raw >> 2 & 0x33).view(np.uint8)
        if self.parts_apart:
            values = _spread(raw, self.bits).reshape(-1, self.n_parts, 8 // self.bits)
            raw_samples = values[:, 0] | values[:, 1] << self.bits
        elif self.stream_bits < 8:
            raw_samples = _spread(raw, self.stream_bits)
        else:
            raw_samples = raw.view(f"<u{self.stream_bits // 8}")
        raw_samples = raw_samples.reshape(-1, *(self._sizes(length)[axis] for axis in self.order))
        polarization, channel, time = (1 + self.order.index(axis) for axis in "PFT")
        return raw_samples.transpose(polarization, channel, 0, time)


def _spread(raw: ByteArray, bits: int) -> ByteArray:
    """Return a byte for each field of 2 or 4 bits, the lowest first."""
    wide = raw.astype("<u2" if bits == 4 else "<u4")
    if bits == 4:
        return ((wide | wide << 4) & 0x0F0F).view(np.uint8)
    wide = (wide | wide << 12) & 0x000F000F
    return ((wide | wide << 6) & 0x03030303).view(np.uint8)


def _copy_by_kernel(raw_samples: IntArray, copy: IntArray) -> None:
    """Copy raw samples into a (heap, time, polarization, channel) array, with a kernel."""
    from qcorr_cli.recording.sample_reordering_kernels import copy_samples, weave_bytes

    n_polarizations, n_channels, n_heaps, length = raw_samples.shape
    n_steps = max(
        _INTERLEAVED_BYTES // (n_polarizations * n_channels * raw_samples.itemsize),
        _MIN_INNER_LOOP_SAMPLES,
    )
    source, target = raw_samples.transpose(2, 1, 0, 3), copy.transpose(0, 3, 2, 1)
    source.flags.writeable = False  # as mapped data are, or numba would compile for both
    if source.shape[1:] == (1, 2, 4) and source.itemsize == 1 and source.flags.c_contiguous:
        weave_bytes(source.ravel().view("<u8"), copy.ravel().view("<u8"))  # CASPSR's layout
    elif length >= _MIN_INNER_LOOP_SAMPLES:
        copy_samples(source, target, n_steps)
    else:  # the inner loop must be long, so it runs through the heaps
        for first in range(0, n_heaps, n_steps):
            part = slice(first, first + n_steps)
            copy_samples(source[part].swapaxes(0, 3), target[part].swapaxes(0, 3), n_steps)


@dataclass(frozen=True)
class ArrayPacking:
    """The `Packing` of blocks that are plain arrays of samples, as in DADA and GUPPI."""

    layout: ArrayLayout
    coding: Coding
    zeros: ZeroFinder
    scaling: SixteenBitScaling | None
    hole_cause = "zero_samples"

    @property
    def is_native(self) -> bool:
        """True if the bytes already are as `coding` says."""
        return self.layout.is_in_stream_order and not self.scaling

    @property
    def best_load_bytes(self) -> int:
        """The number of bytes that is most efficient to unpack at a time."""
        return min(max(_LOAD_BYTES, self.layout.n_rows * 2 * _MAX_WHOLE_ROW_BYTES), _MAX_LOAD_BYTES)

    def unpack(self, source: ByteSource, block: DataBlock) -> Iterator[tuple[int, ByteArray]]:
        """Yield a block's samples in stream order, as padded arrays, each after its first
        sample."""
        for first, raw_samples in self.layout.read_arrays(source, block):
            data = self.layout.interleaved(raw_samples, worth_compiling(source.size * REORDER_COST))
            if self.scaling:
                data = np.pad(self.scaling.apply(data[MARGIN:-MARGIN].view("<u2"), 0), MARGIN)
            yield first, data

    def valid_runs(self, source: ByteSource, block: DataBlock) -> IntArray:
        """Return the (n_runs, 3) starts, stops and masks that runs of zeros leave valid.

        Streams that share a mask bit lose each other's samples too.
        """
        holes = defaultdict(list)
        firsts, arrays = zip(*self.layout.read_arrays(source, block), strict=True)
        raw_samples = arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)
        for streams, starts, stops in self.zeros.holes(raw_samples):
            for bit in np.unique(self.coding.locate(streams)[2]) if len(starts) else []:
                holes[int(bit)].append(firsts[0] + np.stack([starts, stops]))
        if not holes:
            return np.array([[block.start, block.stop, -1]])
        bounds = {bit: np.sort(np.hstack(bit_holes), axis=1) for bit, bit_holes in holes.items()}
        edges = np.append(np.hstack(list(bounds.values())), [block.start, block.stop])
        edges = np.unique(edges.clip(block.start, block.stop))
        lost = np.zeros(len(edges) - 1, np.uint64)
        for bit, bit_holes in bounds.items():
            n_begun, n_ended = (
                np.searchsorted(side, edges[:-1], side="right") for side in bit_holes
            )
            lost[n_begun > n_ended] |= np.uint64(1 << bit)
        runs = np.stack([edges[:-1], edges[1:], (~lost).view(np.int64)], axis=1)
        return runs[lost != np.uint64((1 << min(self.coding.n_channels, MASK_BITS)) - 1)]
