"""Check from a few payloads that samples are signed as the user says, and scale 16-bit ones.

VDIF prescribes offset binary, but some back ends write two's complement.
"""

from dataclasses import replace

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.fill_pattern import FILL_WORD
from qcorr_cli.recording.frames.payload_reading import Payloads
from qcorr_cli.recording.sixteen_bit_scaling import SixteenBitScaling, bits_to_drop, scaling_note

_BYTES_PER_THREAD = 1 << 16
"""The bytes of each thread that are read to learn its coding and its scale."""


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
