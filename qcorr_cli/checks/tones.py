"""Find narrow lines, such as phase-calibration tones, RFI and masers, and filter them out.

This module also measures what a pair's lines do to ρ and to its error. Here a bin is a frequency
bin of an FFT of `size` points, and frequencies are in turns per sample.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, special

from qcorr_cli.array_helpers import (
    BoolArray,
    ComplexArray,
    InexactArray,
    IntArray,
    RealArray,
    floor_power_of_two,
    ratio,
)
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.frequency_band import Band
from qcorr_cli.intervals import true_intervals

MAX_RESOLUTION = 16384
"""The longest FFT in which lines are sought.

At 32 MHz sampling its bins are 2 kHz wide, and a comb with 0.5% of the power doubles the power in
its bins.
"""
_BASELINE_BINS = 49
"""The least width of the baseline's running median, unless that is over an eighth of all bins."""
_BASELINE_DIVISOR = 64
"""The baseline is a median over 1/64 of all bins. The snippets measure wider features."""
_FALSE_LINE_CHANCE = 1e-4
"""The chance that noise shows a line anywhere in one stream."""
MIN_FFT_BLOCKS = 4
"""The fewest FFT blocks whose summed spectrum is searched for lines."""
_HANN_WIDTH = 2.08
"""The width (Σ P)² / Σ P² of a steady line in bins, which the Hann window adds to any line's."""
_MIN_LINE_WIDTH = 0.5
"""The least width taken for a line, in bins.

The noise of a narrower one cannot be told, and is underestimated.
"""
_NOISE_LIKE = 0.3
"""The variance of a line's power, over its mean squared, above which the line counts as noise.

A steady tone has 0, and Gaussian noise has 1.
"""


def fft_size_for(n_samples: int) -> int:
    """Return the length of FFT that leaves at least 32 blocks to average, within its limits."""
    return int(np.clip(floor_power_of_two(n_samples / 32), 64, MAX_RESOLUTION))


def hann(size: int) -> RealArray:
    """Return a periodic Hann window of `size` points."""
    return np.hanning(size + 1)[:-1].astype(np.float32)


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
    return (np.abs(fft.fft(blocks * hann(size))) ** 2).sum(axis=0, dtype=float), len(blocks)


def baseline_of(power: RealArray) -> RealArray:
    """Return the continuum under (…, size) spectra: a running median, which keeps sharp edges."""
    size = power.shape[-1]
    reach = max(min(_BASELINE_BINS, size // 8), size // _BASELINE_DIVISOR) // 2
    wrapped = np.concatenate([power[..., -reach:], power, power[..., :reach]], axis=-1)
    # scipy's median is fast only in one dimension.
    medians = ndimage.median_filter(wrapped.ravel(), 2 * reach + 1)
    return medians.reshape(wrapped.shape)[..., reach:-reach]


def find_lines(
    power: RealArray, n_blocks: int | IntArray, baseline: RealArray | None = None
) -> BoolArray:
    """Return which bins of (…, size) spectra stand further above the baseline than noise would.

    `n_blocks` is the number of blocks summed in each spectrum.
    """
    size, n_summed = power.shape[-1], np.asarray(n_blocks)[..., None]
    # A real signal's end bins have half the degrees of freedom, and the baseline has noise too.
    dof = np.maximum(n_summed, 1) * np.array([0.8, 0.4])
    limits = special.gammainccinv(dof, _FALSE_LINE_CHANCE / size) / special.gammaincinv(dof, 0.5)
    limit = np.maximum(limits, 1.1)[..., (np.arange(size) % (size // 2) == 0).astype(int)]
    # Aliasing can double the power at the very edges of the band.
    at_edge = np.abs(np.abs(fft.fftfreq(size)) - 0.25) > 0.246
    baseline = baseline_of(power) if baseline is None else baseline
    return (power > baseline * limit * np.where(at_edge, 2.2, 1)) & (n_summed >= MIN_FFT_BLOCKS)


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


@lru_cache(maxsize=4)
def _interpolated_gains(notch: bytes, size: int) -> RealArray:
    """Return a notch filter's gains, given as bytes of float32, for an FFT of another size."""
    gains = np.frombuffer(notch, np.float32)
    freq_bins = np.arange(size) * (len(gains) / size)
    return np.interp(freq_bins, np.arange(len(gains) + 1), np.append(gains, gains[0])).astype(
        np.float32
    )


def notched(series: InexactArray, notch: RealArray) -> InexactArray:
    """Return the notch-filtered series. Its first and last len(notch) / 2 samples are unsettled."""
    is_complex, size = np.iscomplexobj(series), fft.next_fast_len(len(series), real=True)
    gain = _interpolated_gains(notch.tobytes(), size)[: None if is_complex else size // 2 + 1]
    forward, back = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
    return back(forward(series, size) * gain, size)[: len(series)]


def notch_loss(notch: RealArray) -> RealArray:
    """Return the share of the noise power that `notched` takes out round each bin."""
    before, after = np.roll(notch, 1), np.roll(notch, -1)
    # The mean square of a gain that runs straight from bin to bin.
    return 1 - (4 * notch**2 + notch * (before + after)) / 6


@dataclass(frozen=True)
class StreamSpectrum:
    """One stream's samples in a preview, and their spectrum at all `size` frequencies."""

    blocks: InexactArray
    """The samples, scaled to unit variance, (n_blocks, size)."""
    usable: BoolArray
    """True for each block that has enough valid samples, (n_blocks,)."""
    power: RealArray
    """The power in each bin, with a mean of 1."""
    baseline: RealArray
    """The continuum under `power`."""
    lines: BoolArray
    """True for each bin that holds a line."""
    gain: float
    """The correlation of the samples with the analogue signal."""

    @property
    def excess(self) -> RealArray:
        """Each bin's share of the analogue power, above the baseline."""
        return (self.power - self.baseline) / (len(self.power) * self.gain**2)

    @property
    def suspect(self) -> BoolArray:
        """True for each bin that is 3σ high, which counts as a line if the other input has one."""
        return self.power > self.baseline * (1 + 3 / np.sqrt(max(self.usable.sum(), 1)))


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
    shared_powers: tuple[float, float]
    """The power of x and of y in the lines that both have."""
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

    @property
    def cross(self) -> complex:
        """The contribution to ρ of the lines that both inputs have."""
        return complex(self.spectra[0, self.is_shared].sum())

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
    x: StreamSpectrum,
    y: StreamSpectrum,
    polynomial: DelayPolynomial,
    start: int,
    shift: int,
    band: Band,
) -> PairLines:
    """Measure a pair's lines, and design the filters that remove them.

    The blocks of x begin at position `start`, and those of y `shift` samples later.
    """
    size = x.blocks.shape[1]
    frequency_shift = round(float(polynomial.frequency_at(start + shift)) * size)
    y_lines, y_suspect = (
        frequency_shifted(mask, frequency_shift, band) > 0 for mask in (y.lines, y.suspect)
    )
    either = x.lines | y_lines
    # A maser is shared at one sky frequency, and a station's own tones at one recorded frequency.
    along_model = _shared_lines(x.lines, x.suspect, y_lines, y_suspect)
    at_same_frequency = _shared_lines(x.lines, x.suspect, y.lines, y.suspect)
    shared_powers = (
        max(float(x.excess[along_model | at_same_frequency].sum()), 0),
        max(
            float(
                y.excess[
                    (frequency_shifted(along_model, -frequency_shift, band) > 0) | at_same_frequency
                ].sum()
            ),
            0,
        ),
    )

    freq_bins, frequencies = band_frequency_bins(size, band)
    if band.is_complex:
        freq_bins, frequencies = freq_bins[:size], frequencies[:size]
    usable = np.flatnonzero(x.usable & y.usable)
    firsts = start + size * usable
    rotated = y.blocks[usable]
    if polynomial.rotates:
        turns = polynomial.turns_at((firsts + shift)[:, None] + np.arange(size)) % 1
        rotated = rotated * np.exp(2j * np.pi * turns.astype(np.float32))
    taper = hann(size)
    # So that |X|² is a bin's share of the analogue power.
    taper = taper / np.sqrt(size * band.width * (taper @ taper), dtype=np.float32)
    a, b = (
        fft.fft(blocks * taper)[:, freq_bins] / np.float32(side.gain)
        for blocks, side in ((x.blocks[usable], x), (rotated, y))
    )
    fractions, which = np.unique(
        polynomial.shift_at(firsts + size / 2) - shift, return_inverse=True
    )
    turns = np.outer(fractions, frequencies) + polynomial.turns_at(start) % 1 * (
        not polynomial.rotates
    )
    cross = a * b.conj() * np.exp(-2j * np.pi * turns.astype(np.float32))[which]
    cross = cross.sum(axis=0, dtype=complex) / max(len(usable), 1)

    in_line = widened(either, 1)[freq_bins]
    floors = np.stack(
        [x.baseline / x.gain**2, frequency_shifted(y.baseline, frequency_shift, band) / y.gain**2]
    )
    floors = floors[:, freq_bins] / (size * band.width)
    even = np.sqrt(floors[0] * floors[1])
    coherence = cross[~in_line].sum() / max(even[~in_line].sum(), 1e-30)
    continuum = np.vstack([coherence * even, floors])[:, in_line]
    powers = np.abs(np.stack([a[:, in_line], b[:, in_line]])).astype(float) ** 2
    means = powers.sum(axis=1) / max(len(usable), 1)
    excess = np.maximum(means - continuum[1:].real, 0)
    scatter = ((powers - means[:, None]) ** 2).sum(axis=1) / max(len(usable) - 1, 1)
    return PairLines(
        notches=(
            notch_for(either),
            notch_for(frequency_shifted(either, -frequency_shift, band) > 0),
        ),
        shared_powers=shared_powers,
        frequencies=frequencies[in_line],
        spectra=np.vstack([(cross[in_line] - continuum[0]) * bool(len(usable)), excess]),
        continuum=continuum,
        is_shared=along_model[freq_bins][in_line],
        n_samples=size
        * _noisiness(np.flatnonzero(in_line), excess, scatter - means**2 + excess**2),
    )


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
