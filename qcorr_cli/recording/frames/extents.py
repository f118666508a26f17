"""Read the payloads of indexed frames into a block."""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.recording.blocks import (
    BIT,
    MARGIN,
    START,
    STOP,
    THREAD,
    Block,
    Coding,
    padded,
    stretches,
)
from qcorr_cli.recording.containers.sources import Bytes
from qcorr_cli.recording.frames.layout import FILL_PAIR, FILL_WORD, Shape

_SKIP_BYTES = 1 << 15
"""A shorter stretch between wanted frames is cheaper to read than to skip."""


@dataclass(frozen=True)
class Narrowing:
    """Turns 16-bit samples into 8-bit ones."""

    is_signed: bool
    shifts: Array
    """(n_threads, n_channels × n_parts): how many low bits each input drops."""

    def centred(self, raw: Array) -> Array:
        return (raw if self.is_signed else raw ^ 0x8000).view(np.int16)

    def apply(self, raw: Array, thread: int) -> Array:
        scaled = self.centred(raw).reshape(-1, self.shifts.shape[1]) >> self.shifts[thread]
        return (np.clip(scaled, -128, 127) + 128).astype(np.uint8).ravel()


@dataclass(frozen=True)
class Payloads:
    """What is needed to read any frame of a recording."""

    source: Bytes
    shape: Shape
    coding: Coding
    narrowing: Narrowing | None = None


@dataclass(frozen=True)
class FrameExtent:
    payloads: Payloads
    runs: Array
    """One run per frame, as in `Block.runs`, but with BIT the payload's byte in the source."""
    has_fill: Array

    @property
    def best_load_bytes(self) -> int:
        return self.payloads.source.view_bytes

    def load(self, start: int, stop: int) -> Block:
        payloads, width = self.payloads, self.payloads.shape.sample_bits
        chosen = (self.runs[:, START] < stop) & (self.runs[:, STOP] > start)
        runs, has_fill = self.runs[chosen], self.has_fill[chosen]
        if has_fill.any():
            runs = np.vstack([runs[~has_fill], *map(self._around_fill, runs[has_fill])])
            runs = runs[(runs[:, START] < stop) & (runs[:, STOP] > start)]
            runs = runs[np.lexsort((runs[:, START], runs[:, THREAD]))]
        # Of a large frame, read only the bytes that are wanted.
        skipped = np.maximum(start - runs[:, START], 0) // 8 * 8
        runs[:, START] += skipped
        runs[:, STOP] = np.minimum(runs[:, STOP], stop)
        first = runs[:, BIT] + skipped * width // 8
        last = first + ((runs[:, STOP] - runs[:, START]) * width + 7) // 8
        data, places = _read_ranges(payloads.source, first, last)
        runs[:, BIT] = places * 8
        block = Block(payloads.coding, data, runs)
        return _narrowed(block, payloads.narrowing) if payloads.narrowing else block

    def _around_fill(self, frame: Array) -> Array:
        """The runs of a frame that the fill word has left alone."""
        shape = self.payloads.shape
        payload = self.payloads.source.read(int(frame[BIT]), shape.payload_bytes)
        is_fill = np.repeat(np.frombuffer(payload, "<u8") == FILL_PAIR, 2)
        beside = np.append(is_fill[1:], False) | np.append(False, is_fill[:-1])
        is_fill |= beside & (np.frombuffer(payload, "<u4") == FILL_WORD)
        low, high = stretches(~is_fill)
        low, high = -(-low * 32 // shape.sample_bits), high * 32 // shape.sample_bits
        runs = np.tile(frame, (len(low), 1))
        runs[:, START], runs[:, STOP] = frame[START] + low, frame[START] + high
        runs[:, BIT] += low * shape.sample_bits // 8
        return runs[high > low]


def _read_ranges(source: Bytes, first: Array, last: Array) -> tuple[Array, Array]:
    """A buffer with these byte ranges, which do not overlap, and where each begins in it."""
    if not len(first):
        return padded(0), first
    low, high = int(first.min()), int(last.max())
    if high - low <= 2 * (last - first).sum() + _SKIP_BYTES:
        return source.view(low, high - low), first + (MARGIN - low)
    lows, highs = np.sort(first), np.sort(last)
    (breaks,) = np.nonzero(lows[1:] - highs[:-1] > _SKIP_BYTES)
    lows, highs = lows[[0, *(breaks + 1)]], highs[[*breaks, -1]]
    ends = MARGIN + np.cumsum(highs - lows)
    data = padded(ends[-1] - MARGIN)
    for low, high, end in zip(lows.tolist(), highs.tolist(), ends.tolist(), strict=True):
        source.read_into(data[end - (high - low) : end], low)
    return data, first + (ends - highs)[np.searchsorted(lows, first, side="right") - 1]


def _narrowed(block: Block, narrowing: Narrowing) -> Block:
    runs = block.runs.copy()
    sizes = (runs[:, STOP] - runs[:, START]) * (block.coding.sample_bits // 8)
    places = MARGIN + np.cumsum(sizes) - sizes
    data = padded(sizes.sum())
    for run, size, place in zip(runs.tolist(), sizes.tolist(), places.tolist(), strict=True):
        raw = block.data[run[BIT] // 8 :][: 2 * size].view("<u2")
        data[place : place + size] = narrowing.apply(raw, run[THREAD])
    runs[:, BIT] = places * 8
    return replace(block, data=data, runs=runs)
