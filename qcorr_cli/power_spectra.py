"""Give the power spectrum of a short series of floats, as the mean of Hann-windowed blocks.

This serves the snippets behind the error bars, `info`, and the choice of a band's zero. Whole
recordings go through the correlator's `spectral_stage`, which uses the same window and sizes.
"""

from functools import cache

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import (
    BoolArray,
    ComplexArray,
    InexactArray,
    RealArray,
    floor_power_of_two,
)

MAX_RESOLUTION = 16384
"""The longest FFT in which lines are sought.

At 32 MHz sampling its bins are 2 kHz wide, and a comb with 0.5% of the power doubles the power in
its bins.
"""


def fft_size_for(n_samples: int) -> int:
    """Return the length of FFT that leaves at least 32 blocks to average, within its limits."""
    return int(np.clip(floor_power_of_two(n_samples / 32), 64, MAX_RESOLUTION))


@cache
def hann(size: int) -> RealArray:
    """Return a periodic Hann window of `size` points."""
    return np.hanning(size + 1)[:-1].astype(np.float32)


def block_spectra(blocks: InexactArray) -> ComplexArray:
    """Return the Hann-windowed spectra of (n_blocks, size) samples, in the order of an FFT.

    Real samples give only the size / 2 + 1 frequencies from 0 upwards.
    """
    transform = fft.fft if np.iscomplexobj(blocks) else fft.rfft
    return transform(blocks * hann(blocks.shape[-1]), overwrite_x=True)


def squared_magnitudes(spectra: ComplexArray) -> RealArray:
    """Return |X|² of each point, without the square root that `abs` would take."""
    return np.square(spectra.real) + np.square(spectra.imag)


def at_all_frequencies(power: RealArray, size: int) -> RealArray:
    """Return (…, size) powers. Those of real samples are mirrored to the negative frequencies."""
    if power.shape[-1] == size:
        return power
    return np.concatenate([power, power[..., -2:0:-1]], axis=-1)


def power_spectrum(
    values: InexactArray, valid: BoolArray | None, size: int
) -> tuple[RealArray, int]:
    """Return the summed power at all `size` frequencies, and the number of blocks in the sum.

    A block that holds an invalid sample is left out.
    """
    n_blocks = len(values) // size
    blocks = values[: n_blocks * size].reshape(n_blocks, size)
    if valid is not None:
        blocks = blocks[valid[: n_blocks * size].reshape(n_blocks, size).all(axis=1)]
    power = squared_magnitudes(block_spectra(blocks)).sum(axis=0, dtype=float)
    return at_all_frequencies(power, size), len(blocks)
