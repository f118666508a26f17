"""Design and apply the notch filters of --remove tones, which is the remedy for the flag `tone`.

A notch is a gain for each frequency bin of an FFT.
"""

import numpy as np

from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray
from qcorr_cli.checks.spectral_lines import band_frequency_bins, widened
from qcorr_cli.compilation.fft_plans import fft_plan_for
from qcorr_cli.sampled_band import Band

_FILTER_BINS_PER_BIN = 4
"""The length of a notch filter's FFT, over that of the spectrum in which the lines were found."""


def notch_for(lines: BoolArray) -> RealArray:
    """Return a notch filter's gain in each bin: 0 on a line and beside it, rising over two more.

    That takes in a Hann window's main lobe, and smooth edges keep the filter short.
    """
    gains = np.ones(len(lines), np.float32)
    for distance, gain in ((3, 0.85), (2, 0.15), (1, 0.0)):
        gains[widened(lines, distance)] = gain
    return gains


class NotchFilter:
    """A filter that applies a notch's gains to a series, in blocks that overlap."""

    def __init__(self, notch: RealArray, is_complex: bool, compiled: bool) -> None:
        """Prepare for gains at the frequencies of an FFT, which run straight from bin to bin."""
        size, self.reach = _FILTER_BINS_PER_BIN * len(notch), len(notch) // 2
        self.block_length = size - 2 * self.reach
        """The most samples that one call gives. It takes `reach` more at both ends."""
        self._forward, self._back = (
            fft_plan_for("notch", 1, size, compiled, not is_complex, is_inverse)
            for is_inverse in (False, True)
        )
        places = np.arange(self._forward.result.shape[1]) / _FILTER_BINS_PER_BIN
        gains = np.interp(places, np.arange(len(notch) + 1), np.append(notch, notch[0]))
        self._gains = np.repeat(gains / size, 2).astype(np.float32)

    def apply(self, parts: IntArray) -> RealArray:
        """Return (n_parts, n) values, filtered and without their ends, as (n − 2 reach, n_parts).

        The result is overwritten by the next call.
        """
        (n_parts, n), forward, back = parts.shape, self._forward, self._back
        series = forward.source.view(np.float32).reshape(-1, n_parts)
        series[:n], series[n:] = parts.T, 0
        forward.run()
        np.multiply(forward.result.view(np.float32), self._gains, out=back.source.view(np.float32))
        back.run()
        return back.result.view(np.float32).reshape(-1, n_parts)[self.reach : n - self.reach]


def notch_loss(notch: RealArray) -> RealArray:
    """Return the share of the noise power that a `NotchFilter` takes out round each bin."""
    before, after = np.roll(notch, 1), np.roll(notch, -1)
    # The mean square of a gain that runs straight from bin to bin.
    return 1 - (4 * notch**2 + notch * (before + after)) / 6


def notch_ringing(notch: RealArray, band: Band, shape: RealArray, lags: IntArray) -> RealArray:
    """Return the size of correlation that the notch filters give a coherent continuum at `lags`.

    `shape` is √(P_x P_y) from edge to edge of the band.
    """
    freq_bins, frequencies = band_frequency_bins(len(notch), band)
    loss, is_clear = notch_loss(notch)[freq_bins], notch[freq_bins] == 1
    if not is_clear.any():
        return np.ones(len(lags))
    shape = np.interp(frequencies, np.linspace(band.low, band.high, len(shape)), shape)
    continuum = np.interp(frequencies, frequencies[is_clear], shape[is_clear])
    lost = (loss * continuum)[loss > 0] / (continuum @ (1 - loss))
    return np.abs(np.exp(2j * np.pi * np.outer(lags, frequencies[loss > 0])) @ lost)
