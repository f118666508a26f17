"""Measure a pair's bandpasses and narrow lines, from the samples of one chunk.

The bandpasses give the error of a weak ρ, and say how many lags the correlator needs. The lines
give the filters of --remove tones, and the noise that a maser adds. Here P is a power spectrum of
the quantized samples with a mean of 1, and ν is a frequency in turns per sample.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import ComplexArray, RealArray, ratio
from qcorr_cli.checks.line_noise import PairLines, measure_lines
from qcorr_cli.checks.spectral_lines import MIN_FFT_BLOCKS, StreamSpectrum, band_frequency_bins
from qcorr_cli.correlator.decoded_stream import DecodedStream
from qcorr_cli.correlator.lag_window import LagWindowLoss
from qcorr_cli.correlator.passband_filters import coverage
from qcorr_cli.correlator.spectral_stage import N_WITH_SQUARES, FftBlocks, SpectralStage
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.power_spectra import MAX_RESOLUTION, at_all_frequencies, fft_size_for
from qcorr_cli.sampled_band import Band

_MIN_VALID_SHARE = 0.9
"""The share of a block that must be valid. The gaps spread a tenth of a line's power at most."""
_N_RUNS = 16
"""The number of places in a chunk over which its sampled blocks are spread."""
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
SEARCHED = Sampling(MAX_RESOLUTION, 1 << 19)
"""Enough to show a comb with 0.6% of the power. A search checks for fainter lines afterwards."""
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
    band_power: float
    """The product of the shares of x's and y's power that lie in the passband."""
    may_hide_lines: bool
    """True if the spectra of all the samples could show lines that these do not."""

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
    passband: Band | None = None,
) -> PairSpectra:
    """Return a pair's spectra over `positions`, with y delayed and rotated to meet x.

    `gains` are the streams' correlations with their analogue signals. With too few valid samples,
    the band is taken as flat. With a `passband`, the spectra are those that its filters will leave.
    """
    size = min(fft_size_for(len(positions)), sampling.max_size)
    freq_bins, frequencies = band_frequency_bins(size, band)
    n_blocks, sums = _sum_spectra(streams, positions, polynomial, band, size, sampling.max_samples)
    cross, products = sums[0] + 1j * sums[1], at_all_frequencies(sums[2:], size)
    x, y = (
        StreamSpectrum(products[side], products[2 + side], n_blocks, gains[side]) for side in (0, 1)
    )
    weights = np.ones(len(freq_bins))
    weights[[0, -1]] = 0.5
    weights /= weights.sum()
    scale = ratio(1, np.sqrt(x.sums.mean() * y.sums.mean()) * x.gain * y.gain)
    cross = whole_cross = cross[freq_bins] * (weights * scale)

    x_power, y_power = x.power[freq_bins], y.power[freq_bins]
    x_floor, y_floor = x.without_lines[freq_bins], y.without_lines[freq_bins]
    # Quantization adds a floor of noise that the two inputs do not share.
    shape = np.sqrt(
        np.maximum(x_power - 1 + x.gain**2, 1e-6) * np.maximum(y_power - 1 + y.gain**2, 1e-6)
    )
    is_passed: RealArray = np.ones(len(frequencies))
    band_power = 1.0
    if passband:
        is_passed = coverage(frequencies, 1 / size, passband)
        x_share, y_share = np.maximum((np.stack([x_power, y_power]) * is_passed) @ weights, 1e-9)
        band_power, scale = x_share * y_share, is_passed / np.sqrt(x_share * y_share)
        shape, cross = shape * scale + 1e-9, cross * scale
        x_power, x_floor = x_power / x_share, x_floor / x_share
        y_power, y_floor = y_power / y_share, y_floor / y_share
    weights_in_band = weights * is_passed
    rho, moments = (
        cross.sum(),
        weights_in_band[:, None] * frequencies[:, None] ** np.arange(3),
    )
    lines = None
    if (x.lines | y.lines)[freq_bins[is_passed > 0]].any():
        middle = (positions.start + positions.stop) / 2
        lines = measure_lines(x, y, whole_cross, polynomial.frequency_at(middle), band)
        if passband:
            lines = lines.within(passband, band_power**0.5)
    # Under a Hann window, neighbouring frequencies share their noise about two by two.
    variance = 2 * x_power * y_power * (weights_in_band / (x.gain * y.gain)) ** 2 / max(n_blocks, 1)
    uneven = cross - rho * shape * weights / (shape @ weights)
    return PairSpectra(
        noise=(x_power * y_power - (x_power - x_floor) * (y_power - y_floor)) @ moments,
        continuum_noise=x_floor * y_floor @ moments,
        breadth=np.sqrt(x_power * y_power) @ moments,
        shape=shape.astype(np.float32),
        uneven=uneven.astype(np.complex64),
        uneven_variance=variance.astype(np.float32),
        rho=complex(rho),
        lines=lines,
        band_power=band_power,
        may_hide_lines=len(positions) > sampling.max_samples and not (x.is_rough or y.is_rough),
    )


def _sum_spectra(
    streams: tuple[DecodedStream, DecodedStream],
    positions: range,
    polynomial: DelayPolynomial,
    band: Band,
    size: int,
    max_samples: int,
) -> tuple[int, RealArray]:
    """Return the number of blocks, and their sums of Re X Y*, Im X Y*, |X|², |Y|², |X|⁴ and |Y|⁴.

    The blocks lie in runs that are spread evenly over `positions`. The sums are in the order of an
    FFT, and for real samples stop at half the sample rate.
    """
    n_wanted = min(len(positions), max_samples) // size
    n_runs = min(_N_RUNS, n_wanted) if len(positions) > max_samples else 1
    per_run = n_wanted // max(n_runs, 1)
    firsts = np.linspace(positions.start, positions.stop - per_run * size, n_runs).astype(np.int64)
    starts = (firsts[:, None] + size * np.arange(per_run)).ravel()
    y_starts = starts + np.rint(polynomial.shift_at(starts + size / 2)).astype(np.int64)
    n_valid = [
        stream.n_valid_before(at + size) - stream.n_valid_before(at)
        for stream, at in zip(streams, (starts, y_starts), strict=True)
    ]
    starts = starts[np.minimum(*n_valid) >= _MIN_VALID_SHARE * size]
    nothing = np.zeros((N_WITH_SQUARES, size if band.is_complex else size // 2 + 1))
    if len(starts) < MIN_FFT_BLOCKS:
        return 0, nothing
    blocks = FftBlocks.along_model(streams, polynomial, size, starts, starts + size, 0 * starts)
    stage = SpectralStage(streams, blocks, windowed=True)
    ((_, (sums,)),) = stage.sums_in_band(band, N_WITH_SQUARES, 1)
    # An input that is stuck has only what rounding leaves of its mean.
    is_alive = sums[2:4].mean(axis=1).min() > 1e-6 * size * len(starts)
    return (len(starts), sums.astype(float)) if is_alive else (0, nothing)
