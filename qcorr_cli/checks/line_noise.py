"""Measure a pair's narrow lines, and the noise that they add to ρ or leave when they are removed.

A line that is itself noise, such as a maser, has few independent samples, and so widens the error
of ρ. Here a bin is a frequency bin of an FFT, and frequencies are in turns per sample.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ComplexArray, IntArray, RealArray, ratio
from qcorr_cli.checks.notch_filters import notch_for
from qcorr_cli.checks.spectral_lines import StreamSpectrum, band_frequency_bins, widened
from qcorr_cli.sampled_band import Band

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
    floors = np.stack([x.continuum, y.continuum])[:, freq_bins] * scales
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
