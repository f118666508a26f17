"""Slabs that are plain arrays of cells, as in DADA and GUPPI. A cell is one stream's sample."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from qcorr_cli.arrays import ByteArray, IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks.index import DataBlock
from qcorr_cli.recording.containers.sources import Bytes
from qcorr_cli.recording.interface import MAX_STREAMS
from qcorr_cli.recording.packed_samples import MARGIN, pack, padded

ROW_BYTES = 1 << 14
"""Rows of a heap that are shorter than this are cheaper to read whole than in part, unless the heap
is large and little of it is wanted."""
_SMALL_HEAP_BYTES = 4 << 20
"""A choice: the size of a usual load, so that reading such a heap whole wastes little."""
_TURN_BYTES = 1 << 14
"""Cells are interleaved about this many bytes at a time, which the first cache holds."""
_LEAST_TURN = 16
"""Cells. A choice: a shorter inner loop costs more to start than to run."""
_CACHE_LINE = 64


@dataclass(frozen=True)
class CellLayout:
    """A slab is a series of heaps, each an array of time (T), channel (F) and polarization (P)."""

    bits: int
    n_parts: int
    n_polarizations: int
    n_channels: int
    order: str = "TPF"
    """A heap's axes, slowest first."""
    heap: int = 1
    """A heap's length in samples."""
    high_first: bool = False
    """The first value in a byte lies in its highest bits."""
    parts_apart: bool = False
    """A byte of real parts is followed by a byte of the imaginary ones."""

    @property
    def n_streams(self) -> int:
        return self.n_polarizations * self.n_channels

    @property
    def cell_bits(self) -> int:
        return self.bits * self.n_parts

    @property
    def sample_bits(self) -> int:
        return self.cell_bits * self.n_streams

    @property
    def n_rows(self) -> int:
        """In a heap: how many stretches of bytes run through all its times."""
        return prod(self._sizes(0)[axis] for axis in self.order.partition("T")[0])

    @property
    def grain(self) -> int:
        """The fewest samples that can stand alone in a slab."""
        return self.heap if self.n_rows > 1 or self.parts_apart else max(8 // self.sample_bits, 1)

    @property
    def is_in_stream_order(self) -> bool:
        """Whether the values lie as `Coding` has them."""
        axes = "".join(axis for axis in self.order if self._sizes(2)[axis] > 1)
        return axes in ("T", "TP", "TF", "TPF") and not (self.high_first or self.parts_apart)

    def check(self, name: str) -> None:
        """Refuse what cannot be counted."""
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

    def tiles(self, source: Bytes, slab: DataBlock) -> Iterator[tuple[int, IntArray]]:
        """Cells that cover a slab's samples, end to end, each with its first sample.

        They are shaped (polarization, channel, heap, time), and are unsigned, with the real part
        in the low bits.
        """
        start, stop, grain = slab.start - slab.origin, slab.stop - slab.origin, self.grain
        row_bytes = grain * self.sample_bits // 8 // self.n_rows
        is_cheap = row_bytes * self.n_rows <= _SMALL_HEAP_BYTES or 2 * (stop - start) >= grain
        if self.n_rows == 1 or (row_bytes <= ROW_BYTES and is_cheap):
            start, stop = start // grain * grain, -(-stop // grain) * grain
            offset, n_bytes = slab.offset + start * self.sample_bits // 8, stop - start
            raw = source.view(offset, n_bytes * self.sample_bits // 8)[MARGIN:-MARGIN]
            length = grain if self.n_rows > 1 else stop - start
            yield slab.origin + start, self._cells(raw, length)
            return
        time_bits = self.sample_bits // self.n_rows
        for first in range(start // grain * grain, stop, grain):
            low, high = max(start - first, 0) // 4 * 4, min(-(-(stop - first) // 4) * 4, grain)
            offset = slab.offset + (first * self.sample_bits + low * time_bits) // 8
            n_bytes = (high - low) * time_bits // 8
            # Rows a power of two apart would evict each other from the cache.
            pitch = (-(-n_bytes // _CACHE_LINE) | 1) * _CACHE_LINE
            rows = np.empty((self.n_rows, pitch), np.uint8)[:, :n_bytes]
            for index, row in enumerate(rows):
                source.read_into(row, offset + index * row_bytes)
            yield slab.origin + first + low, self._cells(rows, high - low)

    def interleaved(self, cells: IntArray, compiled: bool) -> ByteArray:
        """A tile's bytes in the order of time, polarization, channel and part, with margins."""
        data = padded(cells.nbytes)
        flat = data[MARGIN:-MARGIN].view(cells.dtype)
        by_time = cells.transpose(2, 3, 0, 1)
        if compiled and not by_time.flags.c_contiguous:
            _copy(cells, flat.reshape(by_time.shape))
        else:
            flat.reshape(by_time.shape)[...] = by_time
        return np.pad(pack(flat, self.cell_bits), MARGIN) if self.cell_bits < 8 else data

    def _sizes(self, length: int) -> dict[str, int]:
        return {"T": length, "F": self.n_channels, "P": self.n_polarizations}

    def _cells(self, raw: ByteArray, length: int) -> IntArray:
        cells: IntArray
        if self.high_first:
            raw = (raw << 4 | raw >> 4).view(np.uint8)
            if self.bits == 2:
                raw = ((raw & 0x33) << 2 | raw >> 2 & 0x33).view(np.uint8)
        if self.parts_apart:
            values = _spread(raw, self.bits).reshape(-1, self.n_parts, 8 // self.bits)
            cells = values[:, 0] | values[:, 1] << self.bits
        elif self.cell_bits < 8:
            cells = _spread(raw, self.cell_bits)
        else:
            cells = raw.view(f"<u{self.cell_bits // 8}")
        cells = cells.reshape(-1, *(self._sizes(length)[axis] for axis in self.order))
        polarization, channel, time = (1 + self.order.index(axis) for axis in "PFT")
        return cells.transpose(polarization, channel, 0, time)


def _spread(raw: ByteArray, bits: int) -> ByteArray:
    """A byte for each field of 2 or 4 bits, the lowest first."""
    wide = raw.astype("<u2" if bits == 4 else "<u4")
    if bits == 4:
        return ((wide | wide << 4) & 0x0F0F).view(np.uint8)
    wide = (wide | wide << 12) & 0x000F000F
    return ((wide | wide << 6) & 0x03030303).view(np.uint8)


def _copy(cells: IntArray, copy: IntArray) -> None:
    """Copy a tile into a (heap, time, polarization, channel) array, with a kernel."""
    from qcorr_cli.recording.blocks.kernels import copy_cells, weave_bytes

    n_polarizations, n_channels, n_heaps, length = cells.shape
    turn = max(_TURN_BYTES // (n_polarizations * n_channels * cells.itemsize), _LEAST_TURN)
    source, target = cells.transpose(2, 1, 0, 3), copy.transpose(0, 3, 2, 1)
    source.flags.writeable = False  # as mapped data are, or numba would compile for both
    if source.shape[1:] == (1, 2, 4) and source.itemsize == 1 and source.flags.c_contiguous:
        weave_bytes(source.ravel().view("<u8"), copy.ravel().view("<u8"))  # CASPSR's layout
    elif length >= _LEAST_TURN:
        copy_cells(source, target, turn)
    else:  # the inner loop must be long, so it runs through the heaps
        for first in range(0, n_heaps, turn):
            part = slice(first, first + turn)
            copy_cells(source[part].swapaxes(0, 3), target[part].swapaxes(0, 3), turn)
