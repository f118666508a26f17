"""Fit a fringe's delay, rate and amplitude, with their errors and its false-alarm probability.

This is the last step of a search: one Newton step from the peak, on sums that are corrected for
quantization. Delays are in samples and fringe rates in turns per sample. Arrays have an entry for
each pair.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, gammaln

from qcorr_cli.array_helpers import BoolArray, ComplexArray, RealArray, ratio
from qcorr_cli.checks.line_noise import LineSums
from qcorr_cli.correlator.band_average import BandAccumulation

MAX_STEP = 0.1
"""The longest Newton step, in samples of delay and in turns over the integration.

The search's peak is better than this, so a longer step is noise.
"""
_TRUSTED_SNR = 10
"""The SNR below which the signal's own bandwidth is too noisy, and the bandpass stands in."""
_NARROW_SPREAD = 0.005
"""The variance of frequency, that of half a real band, below which it takes a higher SNR.

The ripple of a finite lag window adds a noise to the measured variance that does not shrink with
the band.
"""


@dataclass(frozen=True)
class FittedFringes:
    """The fitted fringe of each pair in one integration."""

    delay: RealArray
    """The delay beyond the model along which the sums were taken, in samples."""
    frequency: RealArray
    """The fringe rate beyond the model along which the sums were taken, in turns per sample."""
    rho: ComplexArray
    """The complex correlation at the integration's middle and the band's zero."""
    amplitude_error: RealArray
    delay_error: RealArray
    frequency_error: RealArray
    snr: RealArray
    false_alarm: RealArray
    """The chance that noise gives so high a peak anywhere in the search window."""
    own: RealArray
    """Each pair's delay, fringe rate and their errors before any joint fit, (4, n_pairs)."""


def fit_fringes(
    accumulation: BandAccumulation,
    length: int,
    searched: tuple[float, float],
    usable: BoolArray,
    rate_ratios: RealArray | None = None,
) -> FittedFringes:
    """Fit each pair's fringe to the sums of one integration of `length` samples.

    `searched` is the full width of the search window in delay and in rate. With `rate_ratios`, each
    pair's fringe rate over the plane's, the `usable` pairs share one fit. An error in delay turns
    the phase across the band, so Im(∫ ν S dν / ρ) = 2π × error × the variance of ν. An error in
    rate does the same in time.
    """
    n = np.maximum(accumulation.n, 1)
    rho = np.where(accumulation.rho == 0, 1e-30, accumulation.rho)
    amplitude, across = np.abs(rho), np.angle(rho) + np.pi / 2
    snr = amplitude * n / np.sqrt(np.maximum(accumulation.noise[:, 0], 1e-30))
    noise, band = (
        ratio(moments, moments[:, :1]).T for moments in (accumulation.noise, accumulation.breadth)
    )

    _, first, second = accumulation.moments.T / (n * rho)
    band_spread = np.maximum(band[2] - band[1] ** 2, 1e-9)
    spread_snr = snr * np.minimum(band_spread / _NARROW_SPREAD, 1)
    trust = spread_snr**2 / (spread_snr**2 + _TRUSTED_SNR**2)
    centre = trust * first.real + (1 - trust) * band[1]
    spread = np.maximum(second.real - first.real**2, 0) * trust + band_spread * (1 - trust)
    mean_time, mean_square = accumulation.times.T / n
    time_spread = np.maximum(mean_square - mean_time**2, (n / 128) ** 2)
    pair_delay = first.imag / (2 * np.pi * spread)
    pair_frequency = (accumulation.timed_rho / (n * rho)).imag / (2 * np.pi * time_spread)
    delay_error = np.sqrt(accumulation.variance(across, centre)) / (2 * np.pi * amplitude * spread)
    frequency_error = np.sqrt(accumulation.variance(across) / time_spread) / (2 * np.pi * amplitude)
    noise_spread = np.maximum(noise[2] - noise[1] ** 2, 1e-9)
    extents = 2 * np.pi * np.sqrt([noise_spread, time_spread]) * np.array(searched)[:, None]

    delay, frequency = pair_delay, pair_frequency
    own = np.stack([delay, frequency, delay_error, frequency_error])
    if rate_ratios is None or not usable.any():
        chance = false_alarm(snr**2, 1, *extents)
    else:
        # Noise adds 2 to each SNR², which is no signal that could narrow the peak.
        power = (snr[usable] ** 2).sum()
        signal_share = max(1 - 2 * usable.sum() / power, 0.1)
        delay, delay_error = _joint_mean(pair_delay, delay_error, usable, signal_share)
        frequency, frequency_error = _joint_mean(
            pair_frequency / rate_ratios,
            frequency_error / np.abs(rate_ratios),
            usable,
            signal_share,
        )
        frequency, frequency_error = frequency * rate_ratios, frequency_error * np.abs(rate_ratios)
        extents[1] *= np.abs(rate_ratios)
        rms_extents = np.sqrt((extents[:, usable] ** 2).mean(axis=1))
        chance = false_alarm(np.full(len(n), power), int(usable.sum()), *rms_extents)
    delay = np.clip(delay, -MAX_STEP, MAX_STEP)
    frequency = np.clip(frequency, -MAX_STEP / length, MAX_STEP / length)

    gain = spread * delay * (2 * pair_delay - delay)
    gain += time_spread * frequency * (2 * pair_frequency - frequency)
    turns = frequency * (length / 2 - mean_time) - centre * delay
    return FittedFringes(
        delay=delay,
        frequency=frequency,
        rho=rho * (1 + np.clip(2 * np.pi**2 * gain, -0.05, 0.05)) * np.exp(2j * np.pi * turns),
        amplitude_error=np.sqrt(accumulation.variance(np.angle(rho))),
        delay_error=delay_error,
        frequency_error=frequency_error,
        snr=snr,
        false_alarm=chance,
        own=own,
    )


def with_line_noise(
    fringes: FittedFringes, accumulation: BandAccumulation, lines: LineSums, length: int
) -> FittedFringes:
    """Widen the errors of amplitude and rate by the noise of narrow lines, such as masers."""
    rho, n = accumulation.rho, accumulation.n
    white = ratio(accumulation.expected_variances().mean(axis=-1), ratio(accumulation.colour, n))
    along, across = np.exp(1j * np.angle(rho)), np.sqrt(accumulation.variance(np.angle(1j * rho)))
    widening = ratio(lines.widened_error(across, white, rho, 1j * along, n, length), across, 1.0)
    return replace(
        fringes,
        amplitude_error=lines.widened_error(fringes.amplitude_error, white, rho, along, n, length),
        frequency_error=fringes.frequency_error * widening,
    )


def _joint_mean(
    values: RealArray, errors: RealArray, usable: BoolArray, signal_share: float
) -> tuple[RealArray, RealArray]:
    """Return the usable pairs' weighted mean and its error, repeated for every pair."""
    weights = ratio(1, errors[usable] ** 2, 1e30)
    mean, error = weights @ values[usable] / weights.sum(), weights.sum() ** -0.5 / signal_share
    return np.full(len(values), mean), np.full(len(values), error)


def false_alarm(
    power: RealArray, n_pairs: int, delay_extent: RealArray, rate_extent: RealArray
) -> RealArray:
    """Return the chance that noise's Σ SNR² over `n_pairs` exceeds `power` anywhere in a search.

    It follows from the expected Euler characteristic of the excursions of a χ² field with k = 2
    n_pairs degrees of freedom (Worsley 1994). Each extent is the range searched × 2π × the rms
    spread of frequency, or of time, in the data.
    """
    k = 2 * n_pairs
    level = np.maximum(power, k + np.sqrt(2 * k))  # the formula holds only above the bulk
    density = np.exp((n_pairs - 1) * np.log(level / 2) - level / 2 - gammaln(n_pairs))
    expected = (delay_extent + rate_extent) * np.sqrt(level / (2 * np.pi))
    expected += delay_extent * rate_extent * (level - (k - 1)) / (2 * np.pi)
    anywhere = -np.expm1(-(chdtrc(k, level) + density * expected))
    return np.maximum(anywhere, chdtrc(k, power))


def phase_wander(accumulation: BandAccumulation) -> tuple[RealArray, RealArray]:
    """Return the share of the amplitude that a wandering phase costs, and its significance in σ.

    Only the part of ρ(t) across the mean is looked at, since a changing amplitude costs nothing. If
    that has a variance of s² |ρ|² beyond the noise, the amplitude is low by 1 − 1 / √(1 + s²).
    """
    rho = accumulation.rho
    noise = np.maximum(ratio(accumulation.noise[:, 0], accumulation.n), 1e-30)
    across = (accumulation.history * np.exp(-1j * np.angle(rho))[:, None]).imag
    n = accumulation.history_n
    loss, significance = np.zeros((2, len(rho)))
    while n.shape[1] >= 4:  # the finest time bins see quick wander, and the coarsest faint
        chi_square = ratio(across**2, n).sum(axis=1) / noise
        dof = np.maximum((n > 0).sum(axis=1) - 2, 1)
        # Wilson and Hilferty's cube root makes χ² normal.
        z = (np.cbrt(chi_square / dof) - 1 + 2 / (9 * dof)) / np.sqrt(2 / (9 * dof))
        excess = ratio(np.maximum(chi_square - dof, 0) * noise, accumulation.n * np.abs(rho) ** 2)
        loss = np.maximum(loss, (1 - (1 + excess) ** -0.5) * (z > 3))
        significance = np.maximum(significance, z)
        across, n = across[:, ::2] + across[:, 1::2], n[:, ::2] + n[:, 1::2]
    return loss, significance


def band_widths(band: BandAccumulation) -> RealArray:
    """Return each pair's bandwidth in turns per sample, as that of a flat band of its spread."""
    _, first, second = ratio(band.breadth, band.breadth[:, :1]).T
    return np.sqrt(12 * np.maximum(second - first**2, 0))
