"""Tell from a complex recording's bandpass whether its band begins at 0 or is centred there.

Most headers do not say, and the phase of a fractional delay depends on it. A band's filter rolls
off where its two ends meet, so the spectrum dips either at 0 or at half the sample rate.
"""

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray
from qcorr_cli.power_spectra import block_spectra, squared_magnitudes
from qcorr_cli.recording.recording_interface import Recording

_N_POINTS = 128
"""The number of points in the measured bandpass."""
_MAX_VALUES = 1 << 20
"""The number of samples to read, over all streams, unless that gives too few spectra."""
_MAX_STREAMS = 64
"""The most streams whose bandpasses are measured."""
_MIN_SPECTRA = 128
"""The fewest spectra from which a bandpass is trusted.

With this many, flat noise stays 5σ above _ROLLED_OFF on both sides of a band edge together.
"""
_ROLLED_OFF = 0.72
"""The fraction of the passband's power below which the filter counts as rolled off.

Two-bit VGOS data have 0.53 beside their edge.
"""
_BESIDE_ZERO = np.arange(4, 7)
"""The points tested on either side of 0.

At 3% to 5% of the sample rate, they are outside a DC notch and still within a band's roll-off.
"""
_BESIDE_NYQUIST = np.arange(0, 3)
"""The points tested on either side of half the sample rate."""


def measure_band_zero(recording: Recording) -> str | None:
    """Return `edge` or `centre` from the first samples, or None if their bandpass does not tell."""
    power = _bandpass(recording)
    return None if power is None else band_zero_of(power)


def band_zero_of(power: RealArray) -> str | None:
    """Return `edge` if a bandpass dips only at 0, `centre` if only at half the rate, else None.

    `power` has _N_POINTS points, in the order of an FFT.
    """
    limit = _ROLLED_OFF * np.percentile(power, 70)

    def is_low(centre: int, offsets: IntArray) -> list[bool]:
        return [bool(np.median(power[centre + side * offsets]) < limit) for side in (1, -1)]

    at_zero, at_nyquist = is_low(0, _BESIDE_ZERO), is_low(_N_POINTS // 2, _BESIDE_NYQUIST)
    if all(at_zero) and not any(at_nyquist):
        return "edge"
    return "centre" if all(at_nyquist) and not any(at_zero) else None


def _bandpass(recording: Recording) -> RealArray | None:
    """Return the streams' average power spectrum, (_N_POINTS,), or None if too few samples serve.

    Each stream's spectrum is first scaled to a median of 1.
    """
    description = recording.description
    start, n_channels = min(description.starts), description.coding.n_channels
    length = max(_MAX_VALUES // description.n_streams // _N_POINTS, 8) * _N_POINTS
    # A pipe lets go of what no cursor wants, so there this one must want every thread.
    threads = [
        thread
        for thread, first in enumerate(description.starts)
        if first < start + length or not description.paths
    ]
    streams = (np.array(threads)[:, None] * n_channels + np.arange(n_channels)).ravel()
    streams = streams[:: -(-len(streams) // _MAX_STREAMS)]
    cursor = recording.cursor(threads, start, map)
    min_length = -(-_MIN_SPECTRA // len(streams)) * _N_POINTS
    if not description.paths and cursor.would_wait(start, start + length):
        length = min_length
    stop = start + max(length, min_length)
    levels, valid = cursor.read(start, stop).decode(streams, start, stop)

    shape = len(streams), -1, _N_POINTS
    parts = levels.astype(np.float32)
    values = (parts[:, 0] + 1j * parts[:, 1]).reshape(shape)
    valid = valid.reshape(shape)
    bandpasses, n_spectra = [], 0
    for segments, segments_valid in zip(values, valid, strict=True):
        if (usable := segments_valid.all(axis=-1)).any():
            centred = segments[usable] - segments[usable].mean()
            power = squared_magnitudes(block_spectra(centred)).mean(axis=0)
            if (median := np.median(power)) > 1e-3:  # not stuck
                bandpasses.append(power / median)
                n_spectra += int(usable.sum())
    if n_spectra < _MIN_SPECTRA:
        return None
    # Among several streams, the median passes over interference in a few.
    return np.median(bandpasses, axis=0) if len(bandpasses) >= 8 else np.mean(bandpasses, axis=0)
