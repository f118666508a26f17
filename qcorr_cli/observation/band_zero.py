"""Tell from a complex recording's bandpass where its band begins."""

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray
from qcorr_cli.recording.interface import Recording

_POINTS = 128
_MOST_VALUES = 1 << 20
_MOST_STREAMS = 64
_FEWEST_SPECTRA = 128
"""With this many, flat noise stays 5σ above _ROLLED_OFF on both sides of a seam together."""
_ROLLED_OFF = 0.72
"""Of the passband's power. Two-bit VGOS data have 0.53 beside their edge."""
_BESIDE_ZERO = np.arange(4, 7)
"""Points 3% to 5% of the rate away: outside a DC notch, and still within a band's roll-off."""
_BESIDE_NYQUIST = np.arange(0, 3)


def measure_band_zero(recording: Recording) -> str | None:
    """`edge` or `centre`, from the first samples; None where their bandpass does not tell."""
    power = _bandpass(recording)
    return None if power is None else band_zero_of(power)


def band_zero_of(power: RealArray) -> str | None:
    """A band's filter rolls off where its two ends meet: at 0, or at half the rate.

    `power` has _POINTS points, in the order of an FFT.
    """
    limit = _ROLLED_OFF * np.percentile(power, 70)

    def is_low(centre: int, offsets: IntArray) -> list[bool]:
        return [bool(np.median(power[centre + side * offsets]) < limit) for side in (1, -1)]

    at_zero, at_nyquist = is_low(0, _BESIDE_ZERO), is_low(_POINTS // 2, _BESIDE_NYQUIST)
    if all(at_zero) and not any(at_nyquist):
        return "edge"
    return "centre" if all(at_nyquist) and not any(at_zero) else None


def _bandpass(recording: Recording) -> RealArray | None:
    """The mean over streams of their power spectra, each with a median of 1."""
    found = recording.description
    start, n_channels = min(found.starts), found.coding.n_channels
    length = max(_MOST_VALUES // found.n_streams // _POINTS, 8) * _POINTS
    # A pipe lets go of what no cursor wants, so there this one must want every thread.
    threads = [
        thread
        for thread, first in enumerate(found.starts)
        if first < start + length or not found.paths
    ]
    streams = (np.array(threads)[:, None] * n_channels + np.arange(n_channels)).ravel()
    streams = streams[:: -(-len(streams) // _MOST_STREAMS)]
    cursor = recording.cursor(threads, start, map)
    least = -(-_FEWEST_SPECTRA // len(streams)) * _POINTS
    if not found.paths and cursor.would_wait(start, start + length):
        length = least
    stop = start + max(length, least)
    block = cursor.take(start, stop).load(start, stop)

    shape = len(streams), -1, _POINTS
    levels = block.levels(streams, start, stop).astype(np.float32)
    values = (levels[:, 0] + 1j * levels[:, 1]).reshape(shape)
    valid = block.validity(streams, start, stop).reshape(shape)
    shapes, n_spectra = [], 0
    for own, own_valid in zip(values, valid, strict=True):
        if (usable := own_valid.all(axis=-1)).any():
            tapered = (own[usable] - own[usable].mean()) * np.hanning(_POINTS).astype(np.float32)
            power = np.mean(np.abs(np.fft.fft(tapered)) ** 2, axis=0)
            if (middle := np.median(power)) > 1e-3:  # not stuck
                shapes.append(power / middle)
                n_spectra += int(usable.sum())
    if n_spectra < _FEWEST_SPECTRA:
        return None
    # Among several streams, the median passes over interference in a few.
    return np.median(shapes, axis=0) if len(shapes) >= 8 else np.mean(shapes, axis=0)
