"""Simulate a baseline independently of qcorr: by one FFT, and a Taylor series in delay."""

from math import factorial

import numpy as np
from scipy import fft

from tests.support import noise, radiometer_error

RATE = 32e6
SHAPES = {
    "flat": None,
    "sloped": lambda f: 10 ** (-np.abs(f) / 16e6),
    "narrow": lambda f: 1.0 * (np.abs(f - 5e6) < 1e6),
    "line at the edge": lambda f: np.sqrt(1 + 60 * (np.abs(f - 0.15e6) < 0.05e6)),
}


def baseline(
    seed,
    n,
    rho,
    *,
    delay=0.0,
    rate=0.0,
    accel=0.0,
    sky=0.0,
    fringe=0.0,
    is_complex=False,
    shape=None,
    zero="centre",
):
    """Return n samples of x, and of y(t) = ρ* x(t − τ) e^(−iφ) + noise.

    The delay τ is in seconds, and `sky` and `fringe` are in Hz. `shape` maps frequency in Hz to
    amplitude.
    """
    random, time = np.random.default_rng(seed), np.arange(n) / RATE
    tau = delay + rate * time + accel * time**2 / 2
    size = fft.next_fast_len(int(n + abs(delay) * RATE + 5000), real=True)
    frequency = fft.fftfreq(size, 1 / RATE)
    if zero == "edge":
        frequency %= RATE
    gain = np.ones(size) if shape is None else shape(frequency if is_complex else np.abs(frequency))
    common, receiver_noise = fft.fft(
        noise(random, (2, size), is_complex).astype(np.complex64)
    ) * np.float32(gain / np.sqrt(np.mean(gain**2)))
    x = fft.ifft(common)[:n]
    if not is_complex:
        common = common * (1 + np.sign(frequency))
    common = (common * np.exp(-2j * np.pi * frequency * delay)).astype(np.complex64)
    drift = (tau - delay) * RATE
    whole, delayed = np.rint(drift).astype(int), 0
    for order in range(8 if drift.any() else 1):
        delayed += (
            fft.ifft(common)[np.arange(n) - whole] * (drift - whole) ** order / factorial(order)
        )
        common *= -2j * np.pi * frequency / RATE
    y = np.conj(rho) * delayed * np.exp(-2j * np.pi * (sky * tau + fringe * time))
    y += np.sqrt(1 - abs(rho) ** 2) * fft.ifft(receiver_noise)[:n]
    return (x, y) if is_complex else (x.real, y.real)


def rounded(frequency):
    """Return the gain of a receiver's bandpass, which is gone at the band's edges."""
    return np.sin(np.pi * np.clip(np.abs(frequency) / (RATE / 2), 0, 1)) ** 0.5


def band_share(shape):
    """Return the share of the band that a flat spectrum with as many independent samples fills."""
    power = (shape or np.ones_like)((np.arange(4096) + 0.5) / 4096 * RATE / 2) ** 2
    return power.mean() ** 2 / np.mean(power**2)


def fringe_errors(n, rho, is_complex=False):
    """Return the errors of delay, fringe rate and amplitude from n 2-bit samples of a flat band.

    Delay and rate are the slopes of the phase across the band and across the integration.
    """
    amp_err = radiometer_error(n, rho, is_complex=is_complex)
    turns = np.sqrt(12) * amp_err / rho / (2 * np.pi)
    bandwidth, duration = RATE if is_complex else RATE / 2, n / RATE
    return turns / bandwidth, turns / duration, amp_err
