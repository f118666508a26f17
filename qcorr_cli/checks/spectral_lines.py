"""Find narrow lines in a spectrum, filter them out, and measure the noise that they add.

The filters are the remedy for the flag `tone`. A line that is itself noise, such as a maser, has
few independent samples, and so widens the error of ρ. Here a bin is a frequency bin of an FFT of
`size` points, and frequencies are in turns per sample.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage, special

from qcorr_cli.array_helpers import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    ratio,
)
from qcorr_cli.compilation.fft_plans import fft_plan_for
from qcorr_cli.frequency_band import Band
from qcorr_cli.intervals import true_intervals
from qcorr_cli.lazy_attributes import lazy

_BASELINE_BINS = 49
"""The least width of the baseline's running median, unless that is over an eighth of all bins."""
_BASELINE_DIVISOR = 64
"""The baseline is a median over 1/64 of all bins. The snippets measure wider features."""
_FALSE_LINE_CHANCE = 1e-4
"""The chance that noise shows a line anywhere in one stream."""
MIN_FFT_BLOCKS = 4
"""The fewest FFT blocks whose summed spectrum is searched for lines."""
_FILTER_BINS_PER_BIN = 4
"""The length of a notch filter's FFT, over that of the spectrum in which the lines were found."""
_MIN_BINS_FOR_RIPPLE = 2048
"""The fewest bins in which the ripple of a spectrum is measured, which is then good to 7%."""
_ROUGH_RATIO = 1.5
"""The ratio of a spectrum's ripple to its noise, as variances, from which it counts as rough."""
_HANN_WIDTH = 2.08
"""The width (Σ P)² / Σ P² of a steady line in bins, which the Hann window adds to any line's."""
_MIN_LINE_WIDTH = 0.5
"""The least width taken for a line, in bins.

The noise of a narrower one cannot be told, and is underestimated.
"""
_RESIDUE_FACTOR, _RESIDUE_RHO = 21, 0.1
"""A removed tone of power P biases ρ by up to 21 (1 − gain)³ (|ρ| + 0.1) P² / (1 − P).

The correction for quantization assumes a Gaussian signal, which a strong sinusoid is not. The
formula bounds simulations of 1 and 2 bits, with one tone or three, up to P = 0.5 and ρ = 0.8.
"""
_NOISE_LIKE = 0.3
"""The variance of a line's power, over its mean squared, above which the line counts as noise.

A steady tone has 0, and Gaussian noise has 1.
"""


def _baseline_reach(size: int) -> int:
    """Return the bins on either side over which the baseline is a median."""
    return max(min(_BASELINE_BINS, size // 8), size // _BASELINE_DIVISOR) // 2


def baseline_of(power: RealArray) -> RealArray:
    """Return the continuum under (…, size) spectra: a running median, which keeps sharp edges."""
    reach = _baseline_reach(power.shape[-1])
    wrapped = np.concatenate([power[..., -reach:], power, power[..., :reach]], axis=-1)
    # scipy's median is fast only in one dimension.
    medians = ndimage.median_filter(wrapped.ravel(), 2 * reach + 1)
    return medians.reshape(wrapped.shape)[..., reach:-reach]


def find_lines(power: RealArray, n_blocks: int | IntArray) -> BoolArray:
    """Return which bins of (…, size) spectra stand further above the baseline than noise would.

    `n_blocks` is the number of blocks summed in each spectrum.
    """
    is_enough = np.asarray(n_blocks)[..., None] >= MIN_FFT_BLOCKS
    return (power > baseline_of(power) * _line_limits(power.shape[-1], n_blocks)) & is_enough


def _line_limits(size: int, n_blocks: float | IntArray) -> RealArray:
    """Return the multiple of the baseline above which each bin is a line, (…, size)."""
    # A real signal's end bins have half the degrees of freedom, and the baseline has noise too.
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


def _lowest_baseline(power: RealArray) -> RealArray:
    """Return a lower bound on `baseline_of` a spectrum, at a tenth of its cost."""
    width = 2 * _baseline_reach(len(power))
    if len(power) % width or width < _BASELINE_BINS:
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
    def baseline(self) -> RealArray:
        """The continuum under `power`."""
        return baseline_of(self.power)

    @lazy
    def _n_independent(self) -> float:
        return _blocks_by_ripple(self.power)

    @property
    def is_rough(self) -> bool:
        """True if the ripple is not mostly noise, so that more blocks would show no more lines."""
        return self.n_blocks > _ROUGH_RATIO * self._n_independent

    @lazy
    def lines(self) -> BoolArray:
        """True for each bin that stands further above the baseline than the ripple explains."""
        n_blocks = min(self.n_blocks, 1.2 * self._n_independent)
        lowered = self.power / _line_limits(len(self.power), n_blocks)
        if self.n_blocks < MIN_FFT_BLOCKS or not (lowered > _lowest_baseline(self.power)).any():
            return np.zeros(len(self.power), bool)
        return lowered > self.baseline

    @property
    def continuum(self) -> RealArray:
        """The power, with the baseline in place of each line."""
        if not self.lines.any():
            return self.power
        return np.where(widened(self.lines, 1), self.baseline, self.power)

    @property
    def suspect(self) -> BoolArray:
        """True for each bin that is 3σ high, which counts as a line if the other input has one."""
        return self.power > self.baseline * (1 + 3 / np.sqrt(max(self.n_blocks, 1)))


def band_frequency_bins(size: int, band: Band) -> tuple[IntArray, RealArray]:
    """Return an FFT's bins from edge to edge of the band, and their frequencies."""
    numbers = np.arange(round(band.low * size), round(band.high * size) + 1)
    return numbers % size, numbers / size


def frequency_shifted(values: RealArray | BoolArray, n_freq_bins: int, band: Band) -> RealArray:
    """Return (…, size) values by bin, as they lie once the signal is raised by `n_freq_bins`."""
    size = values.shape[-1]
    freq_bins = (
        np.arange(size) if band.is_complex else np.abs(np.fft.fftfreq(size, 1 / size)).astype(int)
    )
    return values[..., (freq_bins - n_freq_bins) % size]  # type: ignore[return-value]


def noise_form(cross: ComplexArray, x: RealArray, y: RealArray) -> ComplexArray:
    """Return the four terms from which `gaussian_variance` follows, along a new first axis.

    They come from a cross spectrum and the powers of x and y, and add over bins.
    """
    return np.stack([x * y, cross**2, cross * (x + y), x**2 + y**2 + 2 * np.abs(cross) ** 2])


def gaussian_variance(
    form: ComplexArray, rho: ComplexArray, direction: ComplexArray | complex
) -> RealArray:
    """Return the variance that one independent sample of a spectrum adds to ρ along a direction.

    For complex Gaussian X and Y and the direction d, it is the variance of Re(X Y* d*) − r (|X|² +
    |Y|²) / 2, where r = Re(ρ d*).
    """
    back = np.conj(direction)
    part = (rho * back).real
    variance = (form[0] + form[1] * back**2).real / 2 - part * (form[2] * back).real
    return np.maximum(variance + part**2 * form[3].real / 4, 0)


@dataclass(frozen=True)
class PairLines:
    """The narrow lines in either input of a pair.

    Powers are shares of the whole analogue power. Arrays have an entry for each bin that lies in a
    line.
    """

    notches: tuple[RealArray, RealArray]
    """The notch filters for x and y, which take the same part of the sky's band out of both."""
    frequencies: RealArray
    spectra: ComplexArray
    """The lines' cross spectrum along the delay model, and their powers in x and y: (3, n)."""
    continuum: ComplexArray
    """The cross spectrum and the powers of the continuum under the lines, (3, n)."""
    is_shared: BoolArray
    """True for each bin of a line that both inputs have at the same sky frequency."""
    n_samples: RealArray
    """The samples per independent sample of each bin.

    It is 0 for a steady tone, which adds no noise of its own.
    """

    def within(self, passband: Band, share: float) -> "PairLines":
        """Return the lines in a passband, as parts of its power, a `share` of the whole."""
        margin = 1 / len(self.notches[0])
        kept = np.abs(self.frequencies - passband.middle) < passband.width / 2 + margin
        return PairLines(
            self.notches,
            self.frequencies[kept],
            self.spectra[:, kept] / share,
            self.continuum[:, kept] / share,
            self.is_shared[kept],
            self.n_samples[kept],
        )

    @property
    def shared_power(self) -> float:
        """The geometric mean of x's and y's power in the lines that both have."""
        return float(np.sqrt(self.spectra[1:, self.is_shared].real.sum(axis=1).prod()))

    @property
    def steady_power(self) -> float:
        """The part of `shared_power` that is in steady tones, which are not Gaussian."""
        is_steady = self.is_shared & (self.n_samples == 0)
        return float(np.sqrt(self.spectra[1:, is_steady].real.sum(axis=1).prod()))

    @property
    def form(self) -> ComplexArray:
        """The terms from which `gaussian_variance` gives n × the variance that lines add to ρ."""
        return noise_form(self.spectra[0], *self.spectra[1:].real) @ self.n_samples

    @property
    def coherence_time(self) -> float:
        """The coherence time of the lines that add the most noise, in samples."""
        strength = np.abs(self.spectra[1] + self.spectra[2]) * (self.n_samples > 0)
        return float(ratio(strength**2 @ self.n_samples, strength.sum() ** 2))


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


def measure_lines(
    x: StreamSpectrum, y: StreamSpectrum, cross: ComplexArray, fringe_frequency: float, band: Band
) -> PairLines:
    """Measure a pair's lines, and design the filters that remove them.

    y's spectrum is that after fringe rotation. `cross` is each frequency's part in ρ, from edge to
    edge of the band.
    """
    size = len(x.power)
    freq_bins, frequencies = band_frequency_bins(size, band)
    weights = np.full(len(freq_bins), 1 / (size * band.width))
    weights[[0, -1]] /= 2
    # These turn a spectrum into each frequency's share of the analogue power.
    scales = np.stack([weights / x.gain**2, weights / y.gain**2])
    floors = np.stack([x.baseline, y.baseline])[:, freq_bins] * scales
    in_line, even = widened(x.lines | y.lines, 1)[freq_bins], np.sqrt(floors.prod(axis=0))
    coherence = cross[~in_line].sum() / max(even[~in_line].sum(), 1e-30)
    continuum = np.vstack([coherence * even, floors])[:, in_line]
    means = (np.stack([x.power, y.power])[:, freq_bins] * scales)[:, in_line]
    scatter = (np.stack([x.variance, y.variance])[:, freq_bins] * scales**2)[:, in_line]
    excess = np.maximum(means - continuum[1:].real, 0)
    y_lines = frequency_shifted(x.lines | y.lines, -round(fringe_frequency * size), band) > 0
    noisiness = _noisiness(np.flatnonzero(in_line), excess, scatter - means**2 + excess**2)
    return PairLines(
        notches=(notch_for(x.lines | y.lines), notch_for(y_lines)),
        frequencies=frequencies[in_line],
        spectra=np.vstack([cross[in_line] - continuum[0], excess]),
        continuum=continuum,
        is_shared=_shared_lines(x.lines, x.suspect, y.lines, y.suspect)[freq_bins][in_line],
        n_samples=size * noisiness,
    )


@dataclass(frozen=True)
class LineSums:
    """What each chunk's lines do to ρ, times the chunk's n. Arrays are (n_bins, n_pairs, …)."""

    n: RealArray
    """The samples in the chunks that had lines."""
    form: ComplexArray
    """The four terms of `PairLines.form`, or zeros if the lines were removed."""
    coherence_time: RealArray
    continuum_serial: RealArray
    """The factor by which the bandpasses, without the lines, raise the variance of a weak ρ."""
    shared_power: RealArray
    residue: RealArray
    """The most that removed tones may have left in ρ, over |ρ| + `_RESIDUE_RHO`."""

    @classmethod
    def of(
        cls, lines: PairLines, continuum_serial: float, n: RealArray, removed_gain: float | None
    ) -> "LineSums":
        """Return one pair's sums for bins of n samples.

        If the lines were removed, `removed_gain` is the product of the two quantizers' gains.
        """
        form, residue = lines.form, 0.0
        if removed_gain is not None:
            power = min(lines.steady_power, 0.99)
            form = 0 * form
            residue = _RESIDUE_FACTOR * (1 - removed_gain) ** 3 * power**2 / (1 - power)
        values = lines.coherence_time, continuum_serial, lines.shared_power, residue
        return cls(n * 1.0, np.outer(n, form), *(n * value for value in values))

    def widened_error(
        self,
        error: RealArray,
        white_variance: RealArray,
        rho: ComplexArray,
        direction: ComplexArray | complex,
        n: RealArray,
        length: RealArray | int,
    ) -> RealArray:
        """Return the error of ρ's part along a direction, with the noise of the lines.

        `error` may already hold some of that noise, so the continuum's is worked out afresh from
        `white_variance`. The bins have n valid samples in integrations of `length`. One that is
        shorter than a line's coherence time holds one sample of it.
        """
        n_independent = ratio(length * self.n, self.coherence_time, 1.0)
        added = gaussian_variance(np.moveaxis(self.form, -1, 0), rho, direction)
        added = added * ratio(n_independent / np.hypot(1, n_independent), n**2)
        continuum = np.minimum(white_variance * ratio(self.continuum_serial, self.n, 1.0), error**2)
        return np.maximum(error, np.sqrt(continuum + added) * (added > 0))

    def removal_bias(self, rho: ComplexArray, n: RealArray) -> RealArray:
        """Return the most that removed tones may have left in the ρ of bins of n samples."""
        return ratio(self.residue, n) * (np.abs(rho) + _RESIDUE_RHO)


def _shared_lines(
    x: BoolArray, x_suspect: BoolArray, y: BoolArray, y_suspect: BoolArray
) -> BoolArray:
    """Return the bins round which one input has a line and the other at least a suspect bin."""
    return widened(x & y_suspect | y & x_suspect, 2)


def _noisiness(freq_bins: IntArray, excess: RealArray, own_variance: RealArray) -> RealArray:
    """Return for each bin how much the Hann window has lowered its line's Σ P², or 0 if steady.

    A steady line L on noise N has a variance of (L + N)² − L², and a noise-like one L² more: that
    is `own_variance`. It and `excess` are (2, n_freq_bins), for x and y.
    """
    line = np.cumsum(np.diff(freq_bins, prepend=-2) > 1) - 1

    def by_line(values: RealArray) -> RealArray:
        return np.bincount(line, values.sum(axis=0)).astype(float)

    is_noise = by_line(own_variance) > _NOISE_LIKE * by_line(excess**2)
    both = excess.sum(axis=0, keepdims=True)
    width = ratio(by_line(both) ** 2, by_line(both**2), 1)
    return (is_noise * width / np.sqrt(np.maximum(width**2 - _HANN_WIDTH**2, _MIN_LINE_WIDTH**2)))[
        line
    ]
