"""Find narrow lines, such as phase-calibration tones, and filter them out.

What a pair's narrow lines do to ρ and to its error.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, special

from qcorr_cli.arrays import (
    BoolArray,
    ComplexArray,
    InexactArray,
    IntArray,
    RealArray,
    floor_power_of_two,
    ratio,
)
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.frequency_band import Band
from qcorr_cli.intervals import true_intervals

MAX_RESOLUTION = 16384
"""2 kHz at 32 MHz sampling: a comb with 0.5% of the power then doubles the power in its bins."""
_BASELINE_BINS = 49
_BASELINE_SHARE = 64
"""The baseline is a median over 1/64 of all bins. Wider features are for the probe to measure."""
_FALSE_LINE = 1e-4
"""The chance that noise shows a line anywhere in one stream."""
FEWEST_BLOCKS = 4


def resolution_for(n_samples: int) -> int:
    """The length of transforms that leaves at least 32 to average."""
    return int(np.clip(floor_power_of_two(n_samples / 32), 64, MAX_RESOLUTION))


def hann(size: int) -> RealArray:
    return np.hanning(size + 1)[:-1].astype(np.float32)


def power_spectrum(
    values: InexactArray, valid: BoolArray | None, size: int
) -> tuple[RealArray, int]:
    """The summed power at all `size` frequencies, and the number of whole blocks in the sum."""
    n_blocks = len(values) // size
    blocks = values[: n_blocks * size].reshape(n_blocks, size)
    if valid is not None:
        blocks = blocks[valid[: n_blocks * size].reshape(n_blocks, size).all(axis=1)]
    return (np.abs(fft.fft(blocks * hann(size))) ** 2).sum(axis=0, dtype=float), len(blocks)


def baseline_of(power: RealArray) -> RealArray:
    """The continuum under (…, size) spectra: a running median, which keeps a band's sharp edges."""
    size = power.shape[-1]
    reach = max(min(_BASELINE_BINS, size // 8), size // _BASELINE_SHARE) // 2
    wrapped = np.concatenate([power[..., -reach:], power, power[..., :reach]], axis=-1)
    # scipy's median is fast only in one dimension.
    medians = ndimage.median_filter(wrapped.ravel(), 2 * reach + 1)
    return medians.reshape(wrapped.shape)[..., reach:-reach]


def find_lines(
    power: RealArray, n_blocks: int | IntArray, baseline: RealArray | None = None
) -> BoolArray:
    """Which bins of (…, size) spectra stand above their surroundings by more than noise would."""
    size, n_summed = power.shape[-1], np.asarray(n_blocks)[..., None]
    # A real signal's end bins have half the degrees of freedom, and the baseline has noise too.
    dof = np.maximum(n_summed, 1) * np.array([0.8, 0.4])
    limits = special.gammainccinv(dof, _FALSE_LINE / size) / special.gammaincinv(dof, 0.5)
    limit = np.maximum(limits, 1.1)[..., (np.arange(size) % (size // 2) == 0).astype(int)]
    # Aliasing can double the power at the very edges of the band.
    at_edge = np.abs(np.abs(fft.fftfreq(size)) - 0.25) > 0.246
    baseline = baseline_of(power) if baseline is None else baseline
    return (power > baseline * limit * np.where(at_edge, 2.2, 1)) & (n_summed >= FEWEST_BLOCKS)


def widened(lines: BoolArray, n_bins: int) -> BoolArray:
    return ndimage.maximum_filter1d(lines, 2 * n_bins + 1, axis=-1, mode="wrap")


def line_frequencies(power: RealArray, lines: BoolArray, is_complex: bool) -> RealArray:
    """The peak of each line in turns per sample, strongest first."""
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
    """A filter's gain in each bin: 0 on a line and beside it, rising over two bins more.

    That takes in a Hann window's main lobe, and smooth edges keep the filter short.
    """
    gains = np.ones(len(lines), np.float32)
    for distance, gain in ((3, 0.85), (2, 0.15), (1, 0.0)):
        gains[widened(lines, distance)] = gain
    return gains


@lru_cache(maxsize=4)
def _gains(notch: bytes, size: int) -> RealArray:
    gains = np.frombuffer(notch, np.float32)
    bins = np.arange(size) * (len(gains) / size)
    return np.interp(bins, np.arange(len(gains) + 1), np.append(gains, gains[0])).astype(np.float32)


def notched(series: InexactArray, notch: RealArray) -> InexactArray:
    """Filter a series, of which len(notch) / 2 samples at either end are then unsettled."""
    is_complex, size = np.iscomplexobj(series), fft.next_fast_len(len(series), real=True)
    gain = _gains(notch.tobytes(), size)[: None if is_complex else size // 2 + 1]
    forward, back = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
    return back(forward(series, size) * gain, size)[: len(series)]


def notch_loss(notch: RealArray) -> RealArray:
    """The share of the noise power that `notched` takes out round each bin."""
    before, after = np.roll(notch, 1), np.roll(notch, -1)
    # The mean square of a gain that runs straight from bin to bin.
    return 1 - (4 * notch**2 + notch * (before + after)) / 6


_HANN_WIDTH = 2.08
"""(Σ P)² / Σ P² of a steady line, in bins: what the window adds to any line's width."""
_NARROWEST = 0.5
"""In bins. The noise of a narrower line cannot be told, and is underestimated."""
_NOISE_LIKE = 0.3
"""A steady tone's power has no variance of its own; Gaussian noise has its mean squared."""


@dataclass(frozen=True)
class StreamSpectrum:
    """One stream's samples in a preview, and their spectrum at all `size` frequencies."""

    blocks: InexactArray
    """(n_blocks, size), of unit variance."""
    usable: BoolArray
    """(n_blocks,)."""
    power: RealArray
    """With a mean of 1."""
    baseline: RealArray
    lines: BoolArray
    gain: float
    """The correlation of the samples with the analogue signal."""

    @property
    def excess(self) -> RealArray:
        """Each bin's share of the analogue power, above the baseline."""
        return (self.power - self.baseline) / (len(self.power) * self.gain**2)

    @property
    def suspect(self) -> BoolArray:
        """Bins 3σ high: lines, if the other input has one there."""
        return self.power > self.baseline * (1 + 3 / np.sqrt(max(self.usable.sum(), 1)))


def band_bins(size: int, band: Band) -> tuple[IntArray, RealArray]:
    """A transform's bins from edge to edge of the band, and their frequencies."""
    numbers = np.arange(round(band.low * size), round(band.high * size) + 1)
    return numbers % size, numbers / size


def moved(values: RealArray | BoolArray, n_bins: int, band: Band) -> RealArray:
    """(…, size) values by bin, once their signal has been raised in frequency by `n_bins`."""
    size = values.shape[-1]
    bins = (
        np.arange(size) if band.is_complex else np.abs(np.fft.fftfreq(size, 1 / size)).astype(int)
    )
    return values[..., (bins - n_bins) % size]  # type: ignore[return-value]


def noise_form(cross: ComplexArray, x: RealArray, y: RealArray) -> ComplexArray:
    """The four terms from which `gaussian_variance` follows, along a new first axis. They add."""
    return np.stack([x * y, cross**2, cross * (x + y), x**2 + y**2 + 2 * np.abs(cross) ** 2])


def gaussian_variance(
    form: ComplexArray, rho: ComplexArray, direction: ComplexArray | complex
) -> RealArray:
    """Of Re(X Y* d*) − r (|X|² + |Y|²) / 2 for complex Gaussian X and Y, where r = Re(ρ d*).

    That is what one independent sample of a spectrum adds to ρ's part along the direction d.
    """
    back = np.conj(direction)
    part = (rho * back).real
    variance = (form[0] + form[1] * back**2).real / 2 - part * (form[2] * back).real
    return np.maximum(variance + part**2 * form[3].real / 4, 0)


@dataclass(frozen=True)
class PairLines:
    """Powers are shares of the whole analogue power. Arrays have an entry per bin of any line."""

    notches: tuple[RealArray, RealArray]
    """Filters for x and y, which take the same part of the sky's band out of both."""
    shared_powers: tuple[float, float]
    """Of x and of y, in lines that both have."""
    frequencies: RealArray
    spectra: ComplexArray
    """(3, n_bins): the cross spectrum along the track, and the powers of x and y."""
    continuum: ComplexArray
    """Likewise, what lies under them."""
    is_shared: BoolArray
    n_samples: RealArray
    """Per independent sample of each bin; 0 for a steady tone, which adds no noise of its own."""

    @property
    def cross(self) -> complex:
        """What the shared lines add to ρ."""
        return complex(self.spectra[0, self.is_shared].sum())

    @property
    def form(self) -> ComplexArray:
        """For `gaussian_variance`, which then gives n × the variance that the lines add to ρ."""
        return noise_form(self.spectra[0], *self.spectra[1:].real) @ self.n_samples

    @property
    def coherence_time(self) -> float:
        """In samples: of the lines that add the most noise."""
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
    """The blocks of x begin at position `start`, and those of y `shift` samples later."""
    size = x.blocks.shape[1]
    n_raised = round(float(polynomial.frequency_at(start + shift)) * size)
    y_lines, y_suspect = (moved(each, n_raised, band) > 0 for each in (y.lines, y.suspect))
    either = x.lines | y_lines
    # A maser is shared along the track, and a station's own tones at one recorded frequency.
    along_model = _shared(x.lines, x.suspect, y_lines, y_suspect)
    standing = _shared(x.lines, x.suspect, y.lines, y.suspect)
    shared_powers = (
        max(float(x.excess[along_model | standing].sum()), 0),
        max(float(y.excess[(moved(along_model, -n_raised, band) > 0) | standing].sum()), 0),
    )

    bins, frequencies = band_bins(size, band)
    if band.is_complex:
        bins, frequencies = bins[:size], frequencies[:size]
    usable = np.flatnonzero(x.usable & y.usable)
    firsts = start + size * usable
    turned = y.blocks[usable]
    if polynomial.rotates:
        turns = polynomial.turns_at((firsts + shift)[:, None] + np.arange(size)) % 1
        turned = turned * np.exp(2j * np.pi * turns.astype(np.float32))
    window = hann(size)
    # So that |X|² is a bin's share of the analogue power.
    window = window / np.sqrt(size * band.width * (window @ window), dtype=np.float32)
    a, b = (
        fft.fft(blocks * window)[:, bins] / np.float32(side.gain)
        for blocks, side in ((x.blocks[usable], x), (turned, y))
    )
    fractions, which = np.unique(
        polynomial.shift_at(firsts + size / 2) - shift, return_inverse=True
    )
    turns = np.outer(fractions, frequencies) + polynomial.turns_at(start) % 1 * (
        not polynomial.rotates
    )
    cross = a * b.conj() * np.exp(-2j * np.pi * turns.astype(np.float32))[which]
    cross = cross.sum(axis=0, dtype=complex) / max(len(usable), 1)

    in_line = widened(either, 1)[bins]
    floors = np.stack([x.baseline / x.gain**2, moved(y.baseline, n_raised, band) / y.gain**2])
    floors = floors[:, bins] / (size * band.width)
    even = np.sqrt(floors[0] * floors[1])
    coherence = cross[~in_line].sum() / max(even[~in_line].sum(), 1e-30)
    continuum = np.vstack([coherence * even, floors])[:, in_line]
    powers = np.abs(np.stack([a[:, in_line], b[:, in_line]])).astype(float) ** 2
    means = powers.sum(axis=1) / max(len(usable), 1)
    excess = np.maximum(means - continuum[1:].real, 0)
    scatter = ((powers - means[:, None]) ** 2).sum(axis=1) / max(len(usable) - 1, 1)
    return PairLines(
        notches=(notch_for(either), notch_for(moved(either, -n_raised, band) > 0)),
        shared_powers=shared_powers,
        frequencies=frequencies[in_line],
        spectra=np.vstack([(cross[in_line] - continuum[0]) * bool(len(usable)), excess]),
        continuum=continuum,
        is_shared=along_model[bins][in_line],
        n_samples=size
        * _noisiness(np.flatnonzero(in_line), excess, scatter - means**2 + excess**2),
    )


def _shared(x: BoolArray, x_suspect: BoolArray, y: BoolArray, y_suspect: BoolArray) -> BoolArray:
    return widened(x & y_suspect | y & x_suspect, 2)


def _noisiness(bins: IntArray, excess: RealArray, own_variance: RealArray) -> RealArray:
    """For each bin: 0 if its line is steady; else how much the window's blur has lowered Σ P².

    A steady line L on noise N has a variance of (L + N)² − L², and a noise-like one L² more: that
    is `own_variance`. It and `excess` are (2, n_bins), for x and y.
    """
    line = np.cumsum(np.diff(bins, prepend=-2) > 1) - 1

    def by_line(values: RealArray) -> RealArray:
        return np.bincount(line, values.sum(axis=0)).astype(float)

    is_noise = by_line(own_variance) > _NOISE_LIKE * by_line(excess**2)
    both = excess.sum(axis=0, keepdims=True)
    width = ratio(by_line(both) ** 2, by_line(both**2), 1)
    return (is_noise * width / np.sqrt(np.maximum(width**2 - _HANN_WIDTH**2, _NARROWEST**2)))[line]
