"""Measure a pair's bandpasses and narrow lines, from the samples of one chunk.

The bandpasses give the error of a weak ρ, and say how many lags the correlator needs. The lines
give the filters of --remove tones, and the noise that a maser adds. Here P is a power spectrum of
the quantized samples with a mean of 1, and ν is a frequency in turns per sample.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ComplexArray, InexactArray, RealArray, ratio
from qcorr_cli.checks.spectral_lines import (
    MIN_FFT_BLOCKS,
    PairLines,
    StreamSpectrum,
    band_frequency_bins,
    measure_lines,
)
from qcorr_cli.correlator.band_average import LagWindowLoss
from qcorr_cli.correlator.level_weights_and_decoding import DecodedStream
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.frequency_band import Band
from qcorr_cli.spectral_stage import (
    MAX_RESOLUTION,
    at_all_frequencies,
    block_spectra,
    fft_size_for,
    squared_magnitudes,
)

_MIN_VALID_SHARE = 0.9
"""The share of a block that must be valid. The gaps spread a tenth of a line's power at most."""
_RUN_SAMPLES = 1 << 16
"""The most samples that are decoded and transformed at a time."""
_MIN_RUNS = 16
"""The fewest places in a chunk over which its sampled blocks are spread."""
_LAG_COUNTS = 31, 256, 1024, 4096
"""The numbers of lags on either side among which a pair's is chosen."""
_MAX_WINDOW_LOSS = 0.015
"""The most that a lag window may lose of a coherence that is even across the band.

The loss is corrected, and should that be out by a fifth, ρ is still within 0.3%.
"""
_MAX_EDGE_SHARE = 0.01
"""The most of ρ that may lie unexpectedly at the band's edges, where a third of it is lost."""
_EDGE_SIGMAS = 4.5


@dataclass(frozen=True)
class Sampling:
    """How finely a chunk's spectra are resolved, and on how many of its samples they rest."""

    max_size: int
    max_samples: int


COARSE = Sampling(2048, 1 << 19)
"""Enough for the bandpasses. Their noise then moves a corrected ρ by under 1e-4 of itself."""
FINE = Sampling(MAX_RESOLUTION, 1 << 20)
"""Enough to measure the strength, width and steadiness of lines."""
COMPLETE = Sampling(MAX_RESOLUTION, 1 << 62)
"""All the samples, so that faint, brief and drifting lines are found for removal."""


@dataclass(frozen=True)
class PairSpectra:
    """What a pair's spectra show in one chunk."""

    noise: RealArray
    """The mean of ν^j P_x P_y over the band for j = 0, 1, 2, without any line times a line."""
    continuum_noise: RealArray
    """The same means without any line."""
    breadth: RealArray
    """The mean of ν^j √(P_x P_y) over the band."""
    shape: RealArray
    """√(P_x P_y) of the analogue signals, from edge to edge of the band."""
    uneven: ComplexArray
    """Each of those frequencies' part in ρ, less what a coherence even across the band gives it."""
    uneven_variance: RealArray
    rho: complex
    """A rough ρ, from the sampled blocks alone."""
    lines: PairLines | None

    def lag_window(self, band: Band, min_lags: int) -> LagWindowLoss:
        """Return the response of the shortest lag window that serves, of `min_lags` or more."""
        for n_lags in (n for n in _LAG_COUNTS[:-1] if n >= min_lags):
            loss = LagWindowLoss.of(self.shape, n_lags, band)
            if loss.worst < _MAX_WINDOW_LOSS and not self._is_uneven_at_edges(band, n_lags):
                return loss
        return LagWindowLoss.of(self.shape, _LAG_COUNTS[-1], band)

    def _is_uneven_at_edges(self, band: Band, n_lags: int) -> bool:
        """Return True if the coherence differs where so few lags blur the band's edges."""
        n_points = round((len(self.shape) - 1) / band.width / (4 * n_lags))
        for edge in np.s_[: n_points + 1], np.s_[-n_points - 1 :]:
            excess, noise = abs(self.uneven[edge].sum()), self.uneven_variance[edge].sum() ** 0.5
            if n_points and excess > max(_EDGE_SIGMAS * noise, _MAX_EDGE_SHARE * abs(self.rho)):
                return True
        return False


def measure_spectra(
    streams: tuple[DecodedStream, DecodedStream],
    gains: tuple[float, float],
    positions: range,
    polynomial: DelayPolynomial,
    band: Band,
    sampling: Sampling,
) -> PairSpectra:
    """Return a pair's spectra over `positions`, with y delayed and rotated to meet x.

    `gains` are the streams' correlations with their analogue signals. With too few valid samples,
    the band is taken as flat.
    """
    size = min(fft_size_for(len(positions)), sampling.max_size)
    freq_bins, frequencies = band_frequency_bins(size, band)
    n_blocks, powers, squares, cross = _sum_spectra(
        streams, positions, polynomial, band, size, sampling.max_samples
    )
    x, y = (
        StreamSpectrum.of(
            at_all_frequencies(power, size), at_all_frequencies(square, size), n_blocks, gain
        )
        for power, square, gain in zip(powers, squares, gains, strict=True)
    )
    weights = np.ones(len(freq_bins))
    weights[[0, -1]] = 0.5
    weights /= weights.sum()
    totals = [at_all_frequencies(power, size).mean() for power in powers]
    cross = ratio(cross[freq_bins] * weights, np.sqrt(totals[0] * totals[1]) * x.gain * y.gain)

    x_power, y_power = x.power[freq_bins], y.power[freq_bins]
    x_floor, y_floor = x.continuum[freq_bins], y.continuum[freq_bins]
    # Quantization adds a floor of noise that the two inputs do not share.
    shape = np.sqrt(
        np.maximum(x_power - 1 + x.gain**2, 1e-6) * np.maximum(y_power - 1 + y.gain**2, 1e-6)
    )
    rho, moments = cross.sum(), weights[:, None] * frequencies[:, None] ** np.arange(3)
    lines = None
    if x.lines.any() or y.lines.any():
        middle = (positions.start + positions.stop) / 2
        lines = measure_lines(x, y, cross, polynomial.frequency_at(middle), band)
    # Under a Hann window, neighbouring frequencies share their noise about two by two.
    variance = 2 * x_power * y_power * (weights / (x.gain * y.gain)) ** 2 / max(n_blocks, 1)
    return PairSpectra(
        noise=(x_power * y_power - (x_power - x_floor) * (y_power - y_floor)) @ moments,
        continuum_noise=x_floor * y_floor @ moments,
        breadth=np.sqrt(x_power * y_power) @ moments,
        shape=shape,
        uneven=cross - rho * shape * weights / (shape @ weights),
        uneven_variance=variance,
        rho=complex(rho),
        lines=lines,
    )


def _sum_spectra(
    streams: tuple[DecodedStream, DecodedStream],
    positions: range,
    polynomial: DelayPolynomial,
    band: Band,
    size: int,
    max_samples: int,
) -> tuple[int, RealArray, RealArray, ComplexArray]:
    """Return the number of blocks, and their sums of |X|² and |Y|², of their squares, and of X Y*.

    The blocks lie in runs that are spread evenly over `positions`. The sums are in the order of an
    FFT, and for real samples stop at half the sample rate.
    """
    n_points = size if band.is_complex else size // 2 + 1
    frequencies = (np.arange(n_points) / size - band.low) % 1 + band.low
    powers, squares, cross = *np.zeros((2, 2, n_points)), np.zeros(n_points, complex)
    n_wanted, n_used = min(len(positions), max_samples) // size, 0
    n_runs = -(-n_wanted * size // _RUN_SAMPLES)
    if len(positions) > max_samples:
        n_runs = max(n_runs, _MIN_RUNS)
    length = n_wanted // max(n_runs, 1) * size
    for start in np.linspace(positions.start, positions.stop - length, n_runs).astype(int).tolist():
        exact_shift = polynomial.shift_at(start + length / 2)
        y_start = start + round(exact_shift)
        (x, x_usable), (y, y_usable) = (
            _centred_blocks(stream, at, length, size)
            for stream, at in zip(streams, (start, y_start), strict=True)
        )
        if not (usable := x_usable & y_usable).any():
            continue
        turns = (exact_shift - round(exact_shift)) * frequencies
        if polynomial.rotates:
            first = polynomial.turns_at(y_start + size * np.arange(len(y))) % 1
            ramp = polynomial.frequency_at(y_start + length / 2) * np.arange(size) % 1
            y = y * _phasors(first)[:, None] * _phasors(ramp)
        else:
            turns += polynomial.turns_at(y_start) % 1
        a, b = (
            block_spectra(side if usable.all() else side[usable])[:, :n_points] for side in (x, y)
        )
        for side, power in enumerate(map(squared_magnitudes, (a, b))):
            powers[side] += power.sum(axis=0)
            squares[side] += np.einsum("bf,bf->f", power, power)
        cross += (a * b.conj()).sum(axis=0) * _phasors(-turns)
        n_used += len(a)
    if n_used < MIN_FFT_BLOCKS or not powers.any(axis=1).all():
        return 0, 0 * powers, 0 * squares, 0 * cross
    return n_used, powers, squares, cross


def _centred_blocks(
    stream: DecodedStream, start: int, length: int, size: int
) -> tuple[InexactArray, BoolArray]:
    """Return a stream's samples less their mean, (n_blocks, size), and which blocks are usable."""
    series, valid = stream.centred(start, start + length)
    n_valid = np.count_nonzero(valid.reshape(-1, size), axis=1)
    return series.reshape(-1, size), n_valid >= _MIN_VALID_SHARE * size


def _phasors(turns: RealArray) -> ComplexArray:
    """Return e^(2πi turns) in single precision, whose sines are several times faster."""
    angles = (2 * np.pi * turns).astype(np.float32)
    return np.cos(angles) + np.complex64(1j) * np.sin(angles)
