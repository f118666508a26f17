"""Read the payloads of indexed frames as packed samples, and mark fill pattern as invalid."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import BoolArray, IntArray
from qcorr_cli.lazy_attributes import lazy
from qcorr_cli.recording.containers.byte_sources import ByteSource, read_ranges
from qcorr_cli.recording.fill_pattern import ranges_with_fill, words_without_fill
from qcorr_cli.recording.formats.format_strings import FrameLayout
from qcorr_cli.recording.loss_statistics import LossCounter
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
from qcorr_cli.recording.sixteen_bit_scaling import SixteenBitScaling


@dataclass(frozen=True)
class Payloads:
    """All that is needed to read the payload of any frame of a recording."""

    source: ByteSource
    shape: FrameLayout
    coding: Coding
    scaling: SixteenBitScaling | None = None


@dataclass(frozen=True)
class FrameExtent:
    """The `Extent` of some indexed frames. Fill within their payloads is found as they are
    loaded."""

    payloads: Payloads
    runs: IntArray
    """One run per frame, as in `PackedSamples.runs`, but BIT is the payload's byte in the
    source."""
    part_filled: LossCounter
    """The counter that is given a number for each frame in which a load finds fill."""
    is_compiled: bool
    """True if the job is large enough for a kernel to search for the fill."""

    @lazy
    def _is_clean(self) -> BoolArray:
        """True for each frame that has been searched whole, and has no fill."""
        return np.zeros(len(self.runs), bool)

    def __reduce__(self) -> tuple[Any, ...]:
        first = self.runs[:, BIT]
        source = self.payloads.source.only(first, first + self.payloads.shape.payload_bytes)
        payloads = replace(self.payloads, source=source)
        return FrameExtent, (payloads, self.runs, self.part_filled, self.is_compiled)

    @property
    def best_load_bytes(self) -> int:
        """The number of bytes that is most efficient to load at a time."""
        return self.payloads.source.view_bytes

    def load(self, start: int, stop: int) -> PackedSamples:
        """Read the samples from `start` to `stop`. A run may begin a few samples earlier."""
        payloads, width = self.payloads, self.payloads.shape.sample_bits
        chosen = np.flatnonzero((self.runs[:, START] < stop) & (self.runs[:, STOP] > start))
        runs = self.runs.take(chosen, axis=0)
        # Of a large frame, read only the bytes that are wanted, and the fill that may touch them.
        skipped = np.maximum(start - runs[:, START], 0) * width // 64 * 8
        needed = -((runs[:, START] - np.minimum(runs[:, STOP], stop)) * width // 64) * 8
        skipped = np.maximum(skipped - 8 - width, 0) // 8 * 8
        needed = np.minimum(needed + 8, payloads.shape.payload_bytes)
        offsets = runs[:, BIT].copy()
        data, places = read_ranges(payloads.source, offsets + skipped, offsets + needed)
        data.flags.writeable = False
        runs[:, BIT] = (places - skipped) * 8
        sizes, is_clean = needed - skipped, self._is_clean[chosen]
        has_fill = ranges_with_fill(data, places, sizes * ~is_clean, self.is_compiled)
        self._is_clean[chosen] = is_clean | ~has_fill & (sizes == payloads.shape.payload_bytes)
        if has_fill.any():
            runs = self._without_fill(runs, offsets, has_fill, start, stop)
        early = np.maximum(start - runs[:, START], 0) // 8 * 8
        runs[:, START] += early
        runs[:, BIT] += early * width
        runs[:, STOP] = np.minimum(runs[:, STOP], stop)
        samples = PackedSamples(payloads.coding, data, runs)
        return _scaled_to_eight_bits(samples, payloads.scaling) if payloads.scaling else samples

    def _without_fill(
        self, runs: IntArray, offsets: IntArray, has_fill: BoolArray, start: int, stop: int
    ) -> IntArray:
        """Return the runs with the fill cut out of those frames that have some."""
        shape, kept = self.payloads.shape, [runs[~has_fill]]
        self.part_filled.enter((offsets[has_fill] // shape.payload_bytes).tolist())
        for frame, offset in zip(runs[has_fill], offsets[has_fill].tolist(), strict=True):
            low, high = words_without_fill(self.payloads.source.read(offset, shape.payload_bytes))
            low, high = -(-low * 32 // shape.sample_bits), high * 32 // shape.sample_bits
            clean_runs = np.tile(frame, (len(low), 1))
            clean_runs[:, START], clean_runs[:, STOP] = frame[START] + low, frame[START] + high
            clean_runs[:, BIT] += low * shape.sample_bits
            kept.append(clean_runs[high > low])
        runs = np.vstack(kept)
        runs = runs[(runs[:, START] < stop) & (runs[:, STOP] > start)]
        return runs[np.lexsort((runs[:, START], runs[:, THREAD]))]


def _scaled_to_eight_bits(samples: PackedSamples, scaling: SixteenBitScaling) -> PackedSamples:
    """Return a copy of 16-bit samples that is scaled to 8 bits."""
    runs = samples.runs.copy()
    sizes = (runs[:, STOP] - runs[:, START]) * (samples.coding.sample_bits // 8)
    places = MARGIN + np.cumsum(sizes) - sizes
    data = padded(sizes.sum())
    for run, size, place in zip(runs.tolist(), sizes.tolist(), places.tolist(), strict=True):
        raw = samples.data[run[BIT] // 8 :][: 2 * size].view("<u2")
        data[place : place + size] = scaling.apply(raw, run[THREAD])
    runs[:, BIT] = places * 8
    return replace(samples, data=data, runs=runs)
