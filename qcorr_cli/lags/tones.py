"""Find narrow lines, such as phase-calibration tones, and filter them out."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage, special

from qcorr_cli.arrays import Array, floor_power_of_two
from qcorr_cli.lags.signal import Signal
from qcorr_cli.recording.blocks import stretches

MAX_RESOLUTION = 16384
_BASELINE_BINS = 49
_FALSE_LINE = 1e-4
"""The chance that noise shows a line anywhere in one stream."""


def resolution_for(n_samples: int) -> int:
    return int(np.clip(floor_power_of_two(n_samples / 32), 64, MAX_RESOLUTION))


def power_spectrum(values: Array, valid: Array | None, size: int) -> tuple[Array, int]:
    """The summed power at all `size` frequencies, and the number of whole blocks in the sum."""
    n_blocks = len(values) // size
    blocks = values[: n_blocks * size].reshape(n_blocks, size)
    if valid is not None:
        blocks = blocks[valid[: n_blocks * size].reshape(n_blocks, size).all(axis=1)]
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    return (np.abs(fft.fft(blocks * window)) ** 2).sum(axis=0, dtype=float), len(blocks)


def find_lines(power: Array, n_blocks: int) -> Array:
    """Which bins stand above their surroundings by more than noise would."""
    if n_blocks < 4:
        return np.zeros(len(power), bool)
    baseline = ndimage.median_filter(power, min(_BASELINE_BINS, len(power) // 8 | 1), mode="wrap")
    # A real signal's end bins have half the degrees of freedom, and the baseline has noise too.
    dof = np.where(np.arange(len(power)) % (len(power) // 2) == 0, n_blocks / 2, n_blocks) * 0.8
    limit = special.gammainccinv(dof, _FALSE_LINE / len(power)) / special.gammaincinv(dof, 0.5)
    # Aliasing can double the power at the very edges of the band.
    at_edge = np.abs(np.abs(fft.fftfreq(len(power))) - 0.25) > 0.246
    return power > baseline * np.maximum(limit, 1.1) * np.where(at_edge, 2.2, 1)


def line_frequencies(power: Array, lines: Array, is_complex: bool) -> Array:
    """The peak of each line in turns per sample, strongest first."""
    peaks = [low + power[low:high].argmax() for low, high in zip(*stretches(lines), strict=True)]
    frequencies = fft.fftfreq(len(power))[sorted(peaks, key=lambda peak: -power[peak])]
    return (
        frequencies
        if is_complex
        else np.abs(frequencies[(frequencies >= 0) | (frequencies == -0.5)])
    )


def notched(signal: Signal, lines: Array) -> Signal:
    """Filter the lines out. The signal should extend len(lines) samples past what is used."""
    if not lines.any():
        return signal
    size = fft.next_fast_len(len(signal.values) + len(lines), real=True)
    # Smooth edges keep the filter short.
    distance = ndimage.distance_transform_edt(~np.tile(lines, 3))[len(lines) : 2 * len(lines) + 1]
    is_complex = np.iscomplexobj(signal.values)
    bins = np.arange(size if is_complex else size // 2 + 1) * (len(lines) / size)
    edge = np.clip(np.interp(bins, np.arange(len(distance)), distance) / 2 - 0.75, 0, 1)
    gain = np.sin(np.pi / 2 * edge.astype(np.float32)) ** 2
    forward, back = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
    values = back(forward(signal.values, size) * gain, size)[: len(signal.values)]
    return replace(signal, values=values if signal.valid is None else values * signal.valid)
