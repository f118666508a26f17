"""Find narrow lines, such as phase-calibration tones, and filter them out."""

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, special

from qcorr_cli.arrays import BoolArray, InexactArray, IntArray, RealArray, floor_power_of_two
from qcorr_cli.recording.blocks import stretches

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
    peaks = [low + power[low:high].argmax() for low, high in zip(*stretches(lines), strict=True)]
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
