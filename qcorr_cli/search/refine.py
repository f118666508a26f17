"""The last step of a fringe search: errors, and a Newton step on corrected data."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.delay.track import Track
from qcorr_cli.lags.band import BandSums
from qcorr_cli.search.planes import false_alarm


@dataclass(frozen=True)
class Fringe:
    track: Track
    time: float
    """The row's middle, to which `rho`'s phase refers."""
    rho: complex
    amplitude_error: float
    delay_error: float
    frequency_error: float
    snr: float
    false_alarm: float


def refine(sums: BandSums, track: Track, row: range, searched: tuple[float, float]) -> Fringe:
    """`sums` were taken along `track`, and `searched` is the range of delay and of frequency."""
    rho = sums.rho or 1e-30
    amplitude, across = abs(rho), float(np.angle(rho)) + np.pi / 2
    noise, band = (moments / max(moments[0], 1e-30) for moments in (sums.noise, sums.breadth))
    noise_spread = max(noise[2] - noise[1] ** 2, 1e-9)
    snr = amplitude * sums.n / np.sqrt(max(sums.noise[0], 1e-30))

    _, first, second = sums.moments / (sums.n * rho)
    # The signal's own bandwidth is noisy when it is weak; then the bandpass stands in.
    trust = snr**2 / (snr**2 + 100)
    centre = trust * first.real + (1 - trust) * band[1]
    spread = max(second.real - first.real**2, 0) * trust + (1 - trust) * max(
        band[2] - band[1] ** 2, 1e-9
    )
    mean_time, mean_square = sums.times / sums.n
    time_spread = max(mean_square - mean_time**2, (sums.n / 128) ** 2)
    mean_lever = sums.timed_rho / (sums.n * rho) - mean_time

    # The search's peak is good to a small part of a cell, so a longer step is noise.
    delay = float(np.clip(first.imag / (2 * np.pi * spread), -0.1, 0.1))
    frequency = float(
        np.clip(mean_lever.imag / (2 * np.pi * time_spread), -0.1 / len(row), 0.1 / len(row))
    )
    gain = 1 + 2 * np.pi**2 * (spread * delay**2 + time_spread * frequency**2)
    turns = frequency * (len(row) / 2 - mean_time) - centre * delay
    middle = row.start + len(row) / 2
    extents = 2 * np.pi * np.sqrt([noise_spread, time_spread]) * searched
    return Fringe(
        track=track.adjusted(delay, frequency, middle),
        time=middle,
        rho=rho * gain * np.exp(2j * np.pi * turns),
        amplitude_error=np.sqrt(sums.variance(across - np.pi / 2)),
        delay_error=np.sqrt(sums.variance(across, centre)) / (2 * np.pi * amplitude * spread),
        frequency_error=np.sqrt(sums.variance(across) / time_spread) / (2 * np.pi * amplitude),
        snr=snr,
        false_alarm=false_alarm(snr, *extents),
    )
