"""Scale 16-bit samples of any format to 8 bits, which is the most that qcorr correlates."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray, RealArray

_MAX_SCALED_SIGMA = 32
"""The highest σ, in codes, that is left once low bits are dropped. Eight bits then hold ±4σ."""


@dataclass(frozen=True)
class SixteenBitScaling:
    """The scaling that turns a recording's 16-bit values into 8-bit ones."""

    is_signed: bool
    shifts: IntArray
    """The low bits that each input drops, shaped (n_threads, n_channels × n_parts)."""

    def centred(self, raw: IntArray) -> IntArray:
        """Return unsigned 16-bit codes as int16 values with zero volts at 0."""
        return (raw if self.is_signed else raw ^ 0x8000).view(np.int16)

    def apply(self, raw: IntArray, thread: int) -> ByteArray:
        """Return one thread's 16-bit codes as 8-bit offset binary, clipped at both ends."""
        scaled = self.centred(raw).reshape(-1, self.shifts.shape[1]) >> self.shifts[thread]
        return (np.clip(scaled, -128, 127) + 128).astype(np.uint8).ravel()


def bits_to_drop(sigmas: RealArray) -> IntArray:
    """Return the number of low bits, from 0 to 8, to drop from inputs with these σ in codes."""
    return np.ceil(np.log2(sigmas / _MAX_SCALED_SIGMA + 1e-9)).clip(0, 8).astype(np.int16)


def scaling_note(name: str) -> str:
    """Return the note that tells the user that a recording is scaled."""
    return f"{name}: 16-bit samples are scaled to 8 bits on reading."
