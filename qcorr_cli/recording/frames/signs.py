"""Check how many-bit samples are coded: offset binary, as VDIF says, or two's complement."""

from dataclasses import replace

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.frames.extents import Narrowing, Payloads
from qcorr_cli.recording.frames.layout import FILL_WORD

_BYTES_PER_THREAD = 1 << 16
_NARROWED_SIGMA = 32
"""16-bit samples drop low bits until their σ is at most this many codes, which leaves ±4σ."""


def settle_coding(
    payloads: Payloads, offsets: IntArray, threads: IntArray, is_signed: bool, name: str
) -> tuple[Payloads, list[str]]:
    """Apply --signed, refuse samples that contradict it, and choose a scale for 16 bits."""
    shape, coding = payloads.shape, payloads.coding
    if is_signed and shape.bits <= 8:
        flipped = np.arange(coding.n_levels) ^ coding.n_levels // 2
        coding = replace(coding, level_of_code=tuple(flipped.tolist()))
    if shape.bits < 4:
        # Few-bit levels cannot tell, and Mark5B has one coding only.
        return (replace(payloads, coding=coding) if shape.family == "VDIF" else payloads), []

    present = np.unique(threads).tolist()
    samples = {t: _some_samples(payloads, offsets[threads == t]) for t in present[:64]}
    raw = np.concatenate(list(samples.values()))
    codes = {4: np.append(raw & 15, raw >> 4), 8: raw, 16: raw}[shape.bits]
    _check_bell_shape(codes, shape.bits, is_signed, name)
    if shape.bits <= 8:
        return replace(payloads, coding=coding), []

    n_inputs = shape.sample_bits // 16
    narrowing = Narrowing(is_signed, np.full((max(present) + 1, n_inputs), 8, np.int16))
    for thread in present:
        values = narrowing.centred(_some_samples(payloads, offsets[threads == thread]))
        values = values[: len(values) // n_inputs * n_inputs].reshape(-1, n_inputs)
        if len(values):
            size = np.sqrt(np.mean(values.astype(float) ** 2, axis=0))
            narrowing.shifts[thread] = np.clip(
                np.ceil(np.log2(size / _NARROWED_SIGMA + 1e-9)), 0, 8
            )
    note = f"{name}: 16-bit samples are scaled to 8 bits on reading."
    return replace(payloads, narrowing=narrowing), [note]


def _some_samples(payloads: Payloads, offsets: IntArray) -> IntArray:
    """Raw samples from a thread's first frames that hold no fill."""
    shape = payloads.shape
    size = min(shape.payload_bytes, max(_BYTES_PER_THREAD, shape.sample_bits // 8))
    parts = [
        payloads.source.read(offset, size)
        for offset in offsets[: min(max(_BYTES_PER_THREAD // size, 4), 256)].tolist()
    ]
    parts = [part for part in parts if not (np.frombuffer(part, "<u4") == FILL_WORD).any()]
    return np.frombuffer(b"".join(parts), "<u2" if shape.bits == 16 else np.uint8)


def _check_bell_shape(codes: IntArray, bits: int, is_signed: bool, name: str) -> None:
    """Read with the wrong coding, noise has a hollow at its middle and peaks at both ends."""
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
