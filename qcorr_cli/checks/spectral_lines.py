"""Find the narrow lines that stand above the continuum in one stream's spectrum.

Here a bin is a frequency bin of an FFT of `size` points, and frequencies are in turns per sample.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage, special

from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray, ratio
from qcorr_cli.intervals import true_intervals
from qcorr_cli.lazy_attributes import lazy
from qcorr_cli.sampled_band import Band

_CONTINUUM_BINS = 49
"""The least width of the continuum's running median, unless that is over an eighth of all bins."""
_CONTINUUM_DIVISOR = 64
"""The continuum is a median over 1/64 of all bins. The snippets measure wider features."""
_FALSE_LINE_CHANCE = 1e-4
"""The chance that noise shows a line anywhere in one stream."""
MIN_FFT_BLOCKS = 4
"""The fewest FFT blocks whose summed spectrum is searched for lines."""
_MIN_BINS_FOR_RIPPLE = 2048
"""The fewest bins in which the ripple of a spectrum is measured, which is then good to 7%."""
_ROUGH_RATIO = 1.5
"""The ratio of a spectrum's ripple to its noise, as variances, from which it counts as rough."""


def _continuum_reach(size: int) -> int:
    """Return the bins on either side over which the continuum is a median."""
    return max(min(_CONTINUUM_BINS, size // 8), size // _CONTINUUM_DIVISOR) // 2


def continuum_of(power: RealArray) -> RealArray:
    """Return the continuum under (…, size) spectra: a running median, which keeps sharp edges."""
    reach = _continuum_reach(power.shape[-1])
    wrapped = np.concatenate([power[..., -reach:], power, power[..., :reach]], axis=-1)
    # scipy's median is fast only in one dimension.
    medians = ndimage.median_filter(wrapped.ravel(), 2 * reach + 1)
    return medians.reshape(wrapped.shape)[..., reach:-reach]


def find_lines(power: RealArray, n_blocks: int | IntArray) -> BoolArray:
    """Return which bins of (…, size) spectra stand further above the continuum than noise would.

    `n_blocks` is the number of blocks summed in each spectrum.
    """
    is_enough = np.asarray(n_blocks)[..., None] >= MIN_FFT_BLOCKS
    return (power > continuum_of(power) * _line_limits(power.shape[-1], n_blocks)) & is_enough


def _line_limits(size: int, n_blocks: float | IntArray) -> RealArray:
    """Return the multiple of the continuum above which each bin is a line, (…, size)."""
    # A real signal's end bins have half the degrees of freedom, and the continuum has noise too.
    dof = np.maximum(np.asarray(n_blocks)[..., None], 1) * np.array([0.8, 0.4])
    limits = special.gammainccinv(dof, _FALSE_LINE_CHANCE / size) / special.gammaincinv(dof, 0.5)
    limits = np.maximum(limits, 1.1)
    by_bin = np.repeat(limits[..., :1], size, axis=-1)
    by_bin[..., :: size // 2] = limits[..., 1:]
    # Aliasing can double the power at the very edges of the band.
    by_bin *= _edge_factors(size)
    return by_bin


@cache
def _edge_factors(size: int) -> RealArray:
    return np.where(np.abs(np.abs(fft.fftfreq(size)) - 0.25) > 0.246, 2.2, 1)


def _blocks_by_ripple(power: RealArray) -> float:
    """Return the number of independent blocks whose sum would have the ripple of this spectrum.

    It is less than the number summed if a few loud blocks hold most of the power, or if the signal
    repeats, which fills every bin with lines.
    """
    if len(power) < _MIN_BINS_FOR_RIPPLE:
        return np.inf
    # Bins that are three apart share no noise under a Hann window.
    half = power[: len(power) // 2]
    steps = np.abs(ratio(half[3::2] - half[:-3:2], half[3::2] + half[:-3:2]))
    # For sums of n blocks a step has the variance 1 / (2 n + 1), and a median of 0.6745 σ.
    return float(
        ratio(0.6745**2 / 2, np.partition(steps, len(steps) // 2)[len(steps) // 2] ** 2, np.inf)
    )


def _lowest_continuum(power: RealArray) -> RealArray:
    """Return a lower bound on `continuum_of` a spectrum, at a tenth of its cost."""
    width = 2 * _continuum_reach(len(power))
    if len(power) % width or width < _CONTINUUM_BINS:
        return 0 * power
    # A window is as long as one of these intervals, and so cannot have its median below the lower
    # quartiles of both that it touches.
    rank = width // 4 - 1
    lows = np.partition(power.reshape(-1, width), rank)[:, rank]
    return np.repeat(np.minimum(lows, np.minimum(np.roll(lows, 1), np.roll(lows, -1))), width)


def widened(lines: BoolArray, n_freq_bins: int) -> BoolArray:
    """Return the mask `lines`, grown by `n_freq_bins` on either side and wrapping at its ends."""
    return ndimage.maximum_filter1d(lines, 2 * n_freq_bins + 1, axis=-1, mode="wrap")


def line_frequencies(power: RealArray, lines: BoolArray, is_complex: bool) -> RealArray:
    """Return the frequency of each line's peak in turns per sample, strongest first."""
    peaks = [
        low + power[low:high].argmax() for low, high in zip(*true_intervals(lines), strict=True)
    ]
    frequencies = fft.fftfreq(len(power))[sorted(peaks, key=lambda peak: -power[peak])]
    return (
        frequencies
        if is_complex
        else np.abs(frequencies[(frequencies >= 0) | (frequencies == -0.5)])
    )


@dataclass(frozen=True)
class StreamSpectrum:
    """One stream's spectrum at all `size` frequencies, and the lines in it."""

    sums: RealArray
    """The power in each bin, summed over the blocks."""
    squares: RealArray
    """The sums of the squares of that power."""
    n_blocks: int
    gain: float
    """The correlation of the samples with the analogue signal."""

    @lazy
    def power(self) -> RealArray:
        """The power in each bin with a mean of 1. It is flat if there is none."""
        mean = self.sums.mean()
        return self.sums / mean if mean > 0 else np.ones(len(self.sums))

    @property
    def variance(self) -> RealArray:
        """The variance of `power` from block to block."""
        spread = ratio(self.squares * self.n_blocks - self.sums**2, self.sums.mean() ** 2)
        return spread * ratio(self.n_blocks, self.n_blocks - 1)

    @lazy
    def continuum(self) -> RealArray:
        """The continuum under `power`."""
        return continuum_of(self.power)

    @lazy
    def _n_independent(self) -> float:
        return _blocks_by_ripple(self.power)

    @property
    def is_rough(self) -> bool:
        """True if the ripple is not mostly noise, so that more blocks would show no more lines."""
        return self.n_blocks > _ROUGH_RATIO * self._n_independent

    @lazy
    def lines(self) -> BoolArray:
        """True for each bin that stands further above the continuum than the ripple explains."""
        n_blocks = min(self.n_blocks, 1.2 * self._n_independent)
        lowered = self.power / _line_limits(len(self.power), n_blocks)
        if self.n_blocks < MIN_FFT_BLOCKS or not (lowered > _lowest_continuum(self.power)).any():
            return np.zeros(len(self.power), bool)
        return lowered > self.continuum

    @property
    def without_lines(self) -> RealArray:
        """The power, with the continuum in place of each line."""
        if not self.lines.any():
            return self.power
        return np.where(widened(self.lines, 1), self.continuum, self.power)

    @property
    def suspect(self) -> BoolArray:
        """True for each bin that is 3σ high, which counts as a line if the other input has one."""
        return self.power > self.continuum * (1 + 3 / np.sqrt(max(self.n_blocks, 1)))


def band_frequency_bins(size: int, band: Band) -> tuple[IntArray, RealArray]:
    """Return an FFT's bins from edge to edge of the band, and their frequencies."""
    numbers = np.arange(round(band.low * size), round(band.high * size) + 1)
    return numbers % size, numbers / size
