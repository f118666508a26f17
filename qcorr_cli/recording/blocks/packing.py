"""How the cells of DADA and GUPPI are coded, measured where the samples show it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from qcorr_cli.arrays import ByteArray, IntArray
from qcorr_cli.recording.blocks.cells import ROW_BYTES, CellLayout
from qcorr_cli.recording.blocks.index import DataBlock, Finding, is_worth_compiling, patiently
from qcorr_cli.recording.blocks.zeros import ZeroFinder
from qcorr_cli.recording.containers.sources import Bytes
from qcorr_cli.recording.frames.extents import Narrowing
from qcorr_cli.recording.interface import Hints
from qcorr_cli.recording.packed_samples import MARGIN, MASK_BITS, Coding

_LOAD_BYTES = 4 << 20
_MOST_LOAD_BYTES = 32 << 20
"""Choices. A small load stays in the cache, but a heap of many rows needs a long stretch of
each."""
_LOOK_BYTES = 1 << 16
_N_LOOKS = 4
"""Per slab, on opening. A choice: several places, since any one may hold only lost packets."""
_MOST_AWAITED_SLABS = 8
_MOST_AWAITED_BYTES = 64 << 20
"""Choices: how long a pipe's first rows may be held up, and how much is kept, to see its coding."""
_NARROWED_SIGMA = 32
"""As for VDIF: 16-bit samples drop low bits until their σ is at most this many codes."""
_CODING_NAMES = {True: "two's complement", False: "offset binary"}
_OPTIONS = {True: "--signed", False: "--unsigned"}


@dataclass(frozen=True)
class CellPacking:
    layout: CellLayout
    coding: Coding
    zeros: ZeroFinder
    narrowing: Narrowing | None
    hole_cause = "zero_samples"

    @property
    def is_native(self) -> bool:
        return self.layout.is_in_stream_order and not self.narrowing

    @property
    def best_load_bytes(self) -> int:
        return min(max(_LOAD_BYTES, self.layout.n_rows * 2 * ROW_BYTES), _MOST_LOAD_BYTES)

    def unpack(self, source: Bytes, slab: DataBlock) -> Iterator[tuple[int, ByteArray]]:
        """See `Packing`."""
        for first, cells in self.layout.tiles(source, slab):
            data = self.layout.interleaved(cells, is_worth_compiling(source))
            if self.narrowing:
                data = np.pad(self.narrowing.apply(data[MARGIN:-MARGIN].view("<u2"), 0), MARGIN)
            yield first, data

    def valid_runs(self, source: Bytes, slab: DataBlock) -> IntArray:
        """What runs of zeros leave. Streams that share a mask bit lose each other's too."""
        holes = defaultdict(list)
        firsts, tiles = zip(*self.layout.tiles(source, slab), strict=True)
        cells = tiles[0] if len(tiles) == 1 else np.concatenate(tiles, axis=-1)
        for streams, starts, stops in self.zeros.holes(cells):
            for bit in np.unique(self.coding.locate(streams)[2]) if len(starts) else []:
                holes[int(bit)].append(firsts[0] + np.stack([starts, stops]))
        if not holes:
            return np.array([[slab.start, slab.stop, -1]])
        bounds = {bit: np.sort(np.hstack(own), axis=1) for bit, own in holes.items()}
        edges = np.append(np.hstack(list(bounds.values())), [slab.start, slab.stop])
        edges = np.unique(edges.clip(slab.start, slab.stop))
        lost = np.zeros(len(edges) - 1, np.uint64)
        for bit, own in bounds.items():
            n_begun, n_ended = (np.searchsorted(side, edges[:-1], side="right") for side in own)
            lost[n_begun > n_ended] |= np.uint64(1 << bit)
        runs = np.stack([edges[:-1], edges[1:], (~lost).view(np.int64)], axis=1)
        return runs[lost != np.uint64((1 << min(self.coding.n_channels, MASK_BITS)) - 1)]


def some_cells(source: Bytes, layout: CellLayout, slabs: list[DataBlock]) -> IntArray:
    """(polarization, channel, time) cells from a few places in each of these slabs."""
    length, looks = max(8 * _LOOK_BYTES // layout.sample_bits, 64), []
    n_looks = _N_LOOKS if layout.n_rows < 1024 else 1
    for slab in dict.fromkeys(slabs):
        spacing = max((slab.stop - slab.start - length) // max(n_looks - 1, 1), length)
        for start in range(slab.start, slab.stop, spacing // 4 * 4)[:n_looks]:
            look = replace(slab, start=start, stop=min(start + length, slab.stop))
            for first, cells in layout.tiles(source, look):
                series = cells.reshape(*cells.shape[:2], -1)
                looks.append(series[..., max(start - first, 0) : look.stop - first])
    return np.concatenate(looks, axis=-1)


def telling_slabs(pipe: Bytes, layout: CellLayout, findings: Iterator[Finding]) -> list[DataBlock]:
    """A pipe's first slabs, up to one with data in all polarizations: many begin with zeros."""
    slabs = []
    for slab in islice(patiently(findings, pipe), _MOST_AWAITED_SLABS):
        slabs.append(slab)
        if slab.end > _MOST_AWAITED_BYTES or some_cells(pipe, layout, [slab]).any((1, 2)).all():
            break
    return slabs


def codes_of(cells: IntArray, layout: CellLayout) -> IntArray:
    """(polarization, channel, part, time) codes."""
    shifts = layout.bits * np.arange(layout.n_parts, dtype=cells.dtype)[:, None]
    return cells[:, :, None] >> shifts & (1 << layout.bits) - 1


def settle_sign(
    cells: IntArray, layout: CellLayout, usually_signed: bool, hints: Hints, name: str
) -> tuple[bool, list[str]]:
    """Whether the codes are two's complement, and a note unless it is as usual and plain to see."""
    shown = _shows_signed(cells, layout)
    if hints.signed or hints.unsigned:
        if shown in (None, hints.signed):
            return hints.signed, []
        return hints.signed, [
            f"{name}: the samples look like {_CODING_NAMES[not hints.signed]}, but are read as "
            f"{_OPTIONS[hints.signed]} says. Leave it out unless you are sure."
        ]
    is_signed = usually_signed if shown is None else shown
    if shown == usually_signed or not cells.any():
        return is_signed, []
    reason = "though their levels do not show it" if shown is None else "as their levels show"
    return is_signed, [
        f"{name}: the samples are read as {_CODING_NAMES[is_signed]}, {reason}. If that is "
        f"wrong, give {_OPTIONS[not is_signed]}."
    ]


def _shows_signed(cells: IntArray, layout: CellLayout) -> bool | None:
    """Noise gathers round the code of zero: the first if signed, and the middle one if not."""
    n_codes = 1 << layout.bits
    counts = np.bincount(codes_of(cells, layout).ravel(), minlength=n_codes)
    if layout.bits == 2:
        # Code 0 also stands for lost packets. A well-set sampler has 2 inner values per outer one.
        at_ends, in_middle, lead = 2 * counts[3], counts[1] + counts[2], 1.5
    else:
        # Zeros and clipping fill the codes at both ends of either reading, so those do not count.
        counts[[0, n_codes // 2 - 1, n_codes // 2, -1]] = 0
        in_middle = counts[n_codes // 4 : -n_codes // 4].sum()
        at_ends, lead = counts.sum() - in_middle, 2  # a full-scale sine wave stays below 2
    if max(at_ends, in_middle) < lead * min(at_ends, in_middle) + 16:
        return None
    return bool(at_ends > in_middle)


def make_packing(
    cells: IntArray, layout: CellLayout, is_signed: bool, name: str
) -> tuple[CellPacking, list[str]]:
    """The packing of a recording with these (polarization, channel, time) cells, and notes."""
    bits, n_parts = layout.bits, layout.n_parts
    middle = sum(1 << bits * (part + 1) - 1 for part in range(n_parts))
    blanks = (0,) if is_signed or bits == 2 else (0, middle)
    zeros = ZeroFinder.for_cells(bits, n_parts, blanks, cells)
    flip = 1 << bits - 1 if is_signed and bits <= 8 else 0
    levels = tuple(code ^ flip for code in range(1 << min(bits, 8)))
    coding = Coding(min(bits, 8), layout.n_streams, n_parts == 2, levels)
    if bits <= 8:
        return CellPacking(layout, coding, zeros, None), []

    values = (codes_of(cells, layout) ^ (0 if is_signed else 0x8000)).astype(np.int16)
    filled = ~np.isin(cells, blanks)[:, :, None]
    powers = (values.astype(np.float32) ** 2 * filled).sum(axis=(2, 3)).ravel()
    sigmas = np.sqrt(powers / np.maximum(filled.sum(axis=(2, 3)).ravel() * n_parts, 1))
    if sigmas.any():
        sigmas[sigmas == 0] = np.median(sigmas[sigmas > 0])
    shifts = np.ceil(np.log2(sigmas / _NARROWED_SIGMA + 1e-9)).clip(0, 8).astype(np.int16)
    narrowing = Narrowing(is_signed, np.repeat(shifts, n_parts)[None])
    note = f"{name}: 16-bit samples are scaled to 8 bits on reading."
    return CellPacking(layout, coding, zeros, narrowing), [note]
