"""Read the payloads of indexed frames into a block."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcorr_cli.arrays import BoolArray, ByteArray, IntArray
from qcorr_cli.recording.containers.ranges import read_ranges
from qcorr_cli.recording.containers.sources import Bytes
from qcorr_cli.recording.frames import fill
from qcorr_cli.recording.frames.layout import Shape
from qcorr_cli.recording.loss_counter import LossCounter
from qcorr_cli.recording.packed_samples import (
    BIT,
    MARGIN,
    START,
    STOP,
    THREAD,
    Coding,
    PackedSamples,
    padded,
)


@dataclass(frozen=True)
class Narrowing:
    """Turns 16-bit samples into 8-bit ones."""

    is_signed: bool
    shifts: IntArray
    """(n_threads, n_channels × n_parts): how many low bits each input drops."""

    def centred(self, raw: IntArray) -> IntArray:
        return (raw if self.is_signed else raw ^ 0x8000).view(np.int16)

    def apply(self, raw: IntArray, thread: int) -> ByteArray:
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
    """Frames that the index has placed. Fill within their payloads is found as they are loaded."""

    payloads: Payloads
    runs: IntArray
    """One run per frame, as in `Block.runs`, but with BIT the payload's byte in the source."""
    part_filled: LossCounter
    """Is given a number for each frame in which a load finds fill."""

    def __reduce__(self) -> tuple[Any, ...]:
        first = self.runs[:, BIT]
        source = self.payloads.source.only(first, first + self.payloads.shape.payload_bytes)
        return FrameExtent, (replace(self.payloads, source=source), self.runs, self.part_filled)

    @property
    def best_load_bytes(self) -> int:
        return self.payloads.source.view_bytes

    def load(self, start: int, stop: int) -> PackedSamples:
        """The samples from `start` to `stop`; a run may begin a few earlier."""
        payloads, width = self.payloads, self.payloads.shape.sample_bits
        chosen = (self.runs[:, START] < stop) & (self.runs[:, STOP] > start)
        runs = self.runs.compress(chosen, axis=0)
        # Of a large frame, read only the bytes that are wanted, and the fill that may touch them.
        skipped = np.maximum(start - runs[:, START], 0) * width // 64 * 8
        needed = -((runs[:, START] - np.minimum(runs[:, STOP], stop)) * width // 64) * 8
        skipped = np.maximum(skipped - 8 - width, 0) // 8 * 8
        needed = np.minimum(needed + 8, payloads.shape.payload_bytes)
        offsets = runs[:, BIT].copy()
        data, places = read_ranges(payloads.source, offsets + skipped, offsets + needed)
        data.flags.writeable = False
        runs[:, BIT] = (places - skipped) * 8
        has_fill = fill.find(data, places, needed - skipped)
        if has_fill.any():
            runs = self._without_fill(runs, offsets, has_fill, start, stop)
        early = np.maximum(start - runs[:, START], 0) // 8 * 8
        runs[:, START] += early
        runs[:, BIT] += early * width
        runs[:, STOP] = np.minimum(runs[:, STOP], stop)
        block = PackedSamples(payloads.coding, data, runs)
        return _narrowed(block, payloads.narrowing) if payloads.narrowing else block

    def _without_fill(
        self, runs: IntArray, offsets: IntArray, has_fill: BoolArray, start: int, stop: int
    ) -> IntArray:
        shape, kept = self.payloads.shape, [runs[~has_fill]]
        self.part_filled.enter((offsets[has_fill] // shape.payload_bytes).tolist())
        for frame, offset in zip(runs[has_fill], offsets[has_fill].tolist(), strict=True):
            low, high = fill.clean_words(self.payloads.source.read(offset, shape.payload_bytes))
            low, high = -(-low * 32 // shape.sample_bits), high * 32 // shape.sample_bits
            own = np.tile(frame, (len(low), 1))
            own[:, START], own[:, STOP] = frame[START] + low, frame[START] + high
            own[:, BIT] += low * shape.sample_bits
            kept.append(own[high > low])
        runs = np.vstack(kept)
        runs = runs[(runs[:, START] < stop) & (runs[:, STOP] > start)]
        return runs[np.lexsort((runs[:, START], runs[:, THREAD]))]


def _narrowed(block: PackedSamples, narrowing: Narrowing) -> PackedSamples:
    runs = block.runs.copy()
    sizes = (runs[:, STOP] - runs[:, START]) * (block.coding.sample_bits // 8)
    places = MARGIN + np.cumsum(sizes) - sizes
    data = padded(sizes.sum())
    for run, size, place in zip(runs.tolist(), sizes.tolist(), places.tolist(), strict=True):
        raw = block.data[run[BIT] // 8 :][: 2 * size].view("<u2")
        data[place : place + size] = narrowing.apply(raw, run[THREAD])
    runs[:, BIT] = places * 8
    return replace(block, data=data, runs=runs)
