"""Read the payloads of indexed frames as packed samples, and settle how their values are coded.

VDIF prescribes offset binary, but some back ends write two's complement.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import BoolArray, IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import ByteSource, read_ranges
from qcorr_cli.recording.fill_pattern import FILL_WORD, ranges_with_fill, words_without_fill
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
from qcorr_cli.recording.sixteen_bit_scaling import SixteenBitScaling, bits_to_drop, scaling_note

_BYTES_PER_THREAD = 1 << 16
"""The bytes of each thread that are read to learn its coding and its scale."""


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
        has_fill = ranges_with_fill(data, places, needed - skipped, self.is_compiled)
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


def settle_coding(
    payloads: Payloads, offsets: IntArray, threads: IntArray, is_signed: bool, name: str
) -> tuple[Payloads, list[str]]:
    """Apply --signed, refuse samples that contradict it, and choose a scale for 16 bits.

    `offsets` and `threads` are the payload offsets and the thread indices of some frames. Return
    `payloads` with the coding settled, and notes.
    """
    shape, coding = payloads.shape, payloads.coding
    if is_signed and shape.bits <= 8:
        flipped = np.arange(coding.n_levels) ^ coding.n_levels // 2
        coding = replace(coding, level_of_code=tuple(flipped.tolist()))
    if shape.bits < 4:
        # Few-bit levels cannot tell, and Mark5B has one coding only.
        return (replace(payloads, coding=coding) if shape.traits.is_offset_binary else payloads), []

    present = np.unique(threads).tolist()
    samples = {t: _some_samples(payloads, offsets[threads == t]) for t in present[:64]}
    raw = np.concatenate(list(samples.values()))
    codes = {4: np.append(raw & 15, raw >> 4), 8: raw, 16: raw}[shape.bits]
    _check_bell_shape(codes, shape.bits, is_signed, name)
    if shape.bits <= 8:
        return replace(payloads, coding=coding), []

    n_inputs = shape.sample_bits // 16
    scaling = SixteenBitScaling(is_signed, np.full((max(present) + 1, n_inputs), 8, np.int16))
    for thread in present:
        values = scaling.centred(_some_samples(payloads, offsets[threads == thread]))
        values = values[: len(values) // n_inputs * n_inputs].reshape(-1, n_inputs)
        if len(values):
            sigmas = np.sqrt(np.mean(values.astype(float) ** 2, axis=0))
            scaling.shifts[thread] = bits_to_drop(sigmas)
    return replace(payloads, scaling=scaling), [scaling_note(name)]


def _some_samples(payloads: Payloads, offsets: IntArray) -> IntArray:
    """Return undecoded bytes, or 16-bit words, from a thread's first frames that hold no fill."""
    shape = payloads.shape
    size = min(shape.payload_bytes, max(_BYTES_PER_THREAD, shape.sample_bits // 8))
    parts = [
        payloads.source.read(offset, size)
        for offset in offsets[: min(max(_BYTES_PER_THREAD // size, 4), 256)].tolist()
    ]
    parts = [part for part in parts if not (np.frombuffer(part, "<u4") == FILL_WORD).any()]
    return np.frombuffer(b"".join(parts), "<u2" if shape.bits == 16 else np.uint8)


def _check_bell_shape(codes: IntArray, bits: int, is_signed: bool, name: str) -> None:
    """Refuse the wrong coding, with which noise has a hollow at its middle and peaks at its
    ends."""
    n_codes = 1 << bits
    levels = codes ^ (n_codes // 2 * is_signed)
    # Clipping and dead inputs fill the end codes, so those do not count.
    levels = levels[(levels > 0) & (levels < n_codes - 1)]
    low, high = (levels < n_codes // 4).sum(), (levels >= n_codes * 3 // 4).sum()
    if min(low, high) < 16 or low + high < 2.5 * (len(levels) - low - high):
        return
    if is_signed:
        raise QcorrError(f"the samples of {name} are offset binary. Leave out --signed.")
    raise QcorrError(
        f"the samples of {name} are two's complement, not offset binary as VDIF requires. "
        "Give --signed."
    )
