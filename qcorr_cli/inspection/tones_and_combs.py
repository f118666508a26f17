"""Find the narrow lines in one stream, and the phase-calibration comb that some may form.

A comb's *teeth* are its evenly spaced tones. A *bin* is one point of the stream's power spectrum.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, special

from qcorr_cli.array_helpers import BoolArray, ByteArray, RealArray
from qcorr_cli.checks.spectral_lines import find_lines, line_frequencies
from qcorr_cli.inspection.sampler_health import SamplerReport
from qcorr_cli.power_spectra import fft_size_for, power_spectrum
from qcorr_cli.sampled_band import Band

_SAMPLES_PER_PASS = 1 << 18
"""The samples transformed at once: a multiple of every resolution, small enough for the cache."""
_CONTINUUM_BINS = 49
"""The width, in bins, of the running median that gives the spectrum beneath the lines."""
_LINE_REACH_BINS = 2
"""The number of bins on each side over which the Hann window spreads a line."""
_MAX_LINES = 128
"""The number of the strongest lines that may be teeth."""
_MAX_ANCHORS, _MAX_SECOND_TEETH = 4, 12
"""The numbers of the strongest lines that are tried as a comb's first tooth and as its second."""
_MIN_SPACING_BINS = 8
"""The least spacing of teeth, in bins. Closer teeth would raise the continuum to their level."""
_MIN_TEETH = 3
"""The fewest lines that make a comb."""
_MIN_FILLED_SHARE = 0.6
"""The least share of teeth, from the first that is seen to the last, that must show a line."""
_MAX_CHANCE_COMBS = 0.05
"""The most combs that scattered lines may be expected to make, if one is to be believed. It lets
three lines count as a comb if there are no others."""
_MAX_TOOTH_SHARE = 0.7
"""The greatest share of a comb's power in one tooth. More means a carrier with its harmonics."""


@dataclass(frozen=True)
class Comb:
    """A comb with teeth at offset + k × spacing from the band's zero, in turns per sample."""

    spacing: float
    offset: float
    n_teeth: int
    """The number of teeth that stand out of the noise."""
    share: float
    """The share of the stream's power before quantization that lies in all the teeth."""


@dataclass(frozen=True)
class StreamLines:
    """The narrow lines of one stream, and their comb if they form one."""

    frequencies: RealArray = field(default_factory=lambda: np.empty(0))
    """The lines' frequencies within the stream's band, in turns per sample, strongest first."""
    bins: BoolArray = field(default_factory=lambda: np.zeros(1, bool))
    """True for each bin of the power spectrum that a line fills, (n_bins,)."""
    share: float = 0.0
    """The share of the stream's power before quantization that lies in all the lines."""
    comb: Comb | None = None


def examine_lines(
    levels: ByteArray, valid: BoolArray, sampler: SamplerReport, band: Band
) -> StreamLines:
    """Return the lines of a stream, from (n_parts, n_samples) levels and (n_samples,) validity."""
    if sampler.weights is None:
        return StreamLines()
    n_bins = fft_size_for(int(np.count_nonzero(valid)))
    power, n_blocks = np.zeros(n_bins), 0
    for start in range(0, len(valid), _SAMPLES_PER_PASS):
        samples = slice(start, start + _SAMPLES_PER_PASS)
        pass_power, n_pass_blocks = power_spectrum(
            sampler.values(levels[:, samples], valid[samples]), valid[samples], n_bins
        )
        power, n_blocks = power + pass_power, n_blocks + n_pass_blocks
    bins = find_lines(power, n_blocks)
    frequencies = line_frequencies(power, bins, band.is_complex)
    if not len(frequencies):
        return StreamLines()
    if band.is_complex:
        frequencies = (frequencies - band.low) % 1 + band.low

    continuum = ndimage.median_filter(power, min(_CONTINUUM_BINS, n_bins // 8 | 1), mode="wrap")
    excess = (power - continuum) / (power.sum() * sampler.efficiency)

    def share(positions: RealArray) -> float:
        chosen = np.zeros(n_bins, bool)
        for sign in (1,) if band.is_complex else (1, -1):
            chosen[np.rint(sign * positions).astype(int) % n_bins] = True
        return float(np.clip(excess[widen_lines(chosen)].sum(), 0, 1))

    comb, all_lines = None, np.flatnonzero(bins).astype(float)
    if comb_in_bins := _find_comb(*_peaks(excess, frequencies * n_bins), n_bins * band.width):
        spacing, offset, n_teeth = comb_in_bins
        low, high = np.ceil((np.array([band.low, band.high]) * n_bins - offset) / spacing)
        teeth = offset + spacing * np.arange(low, high)
        comb = Comb(spacing / n_bins, offset / n_bins, n_teeth, share(teeth))
        all_lines = np.append(all_lines, teeth)
    return StreamLines(frequencies, bins, share(all_lines), comb)


def widen_lines(bins: BoolArray) -> BoolArray:
    """Return a mask of bins widened by those over which the window spreads a line."""
    return ndimage.maximum_filter1d(bins, 2 * _LINE_REACH_BINS + 1, mode="wrap")


def _peaks(excess: RealArray, positions: RealArray) -> tuple[RealArray, RealArray]:
    """Return the strongest lines' refined positions in bins, and their amplitudes.

    `excess` is the power above the continuum, (n_bins,). Under a Hann window, a line lies 2
    (a₊ − a₋) / (a₋ + 2 a₀ + a₊) bins above its highest bin, where a are the amplitudes in that bin
    and its neighbours.
    """
    around = (np.rint(positions).astype(int) + np.array([[-1], [0], [1]])) % len(excess)
    below, middle, above = np.sqrt(np.maximum(excess[around], 1e-30))
    total = below + 2 * middle + above
    strongest = np.argsort(-total)[:_MAX_LINES]
    return (positions + 2 * (above - below) / total)[strongest], total[strongest]


def _find_comb(
    positions: RealArray, amplitudes: RealArray, width: float
) -> tuple[float, float, int] | None:
    """Return the spacing, offset and count of teeth of the comb that best explains the lines.

    The result is None if no comb is convincing. The positions, the band's `width`, the spacing and
    the offset are in bins. Two strong lines, a whole number of teeth apart, make a candidate. It
    scores the amplitude of the lines that lie within a bin of its teeth, times the share of its
    teeth that they fill.
    """
    best_score, best = 0.0, None
    for anchor in positions[:_MAX_ANCHORS]:
        gaps = np.abs(positions[:_MAX_SECOND_TEETH, None] - anchor) / np.arange(
            1, len(positions) / _MIN_FILLED_SHARE
        )
        spacings = gaps[gaps >= _MIN_SPACING_BINS][:, None]
        if not len(spacings):
            continue
        tooth_numbers = np.rint((positions - anchor) / spacings)
        on_tooth = np.abs(positions - anchor - tooth_numbers * spacings) < 1
        n_teeth = on_tooth.sum(axis=1)
        fill = n_teeth / (np.ptp(tooth_numbers * on_tooth, axis=1) + 1)
        scores = (
            (on_tooth @ amplitudes) * fill * ((n_teeth >= _MIN_TEETH) & (fill >= _MIN_FILLED_SHARE))
        )
        if scores[index := scores.argmax()] > best_score:
            best_score, best = scores[index], (tooth_numbers[index], on_tooth[index])
    if best is None:
        return None
    tooth_numbers, on_tooth = best
    powers = amplitudes[on_tooth] ** 2
    is_local = np.ptp(positions[on_tooth]) < width / 4  # as the sidebands of one carrier are
    if is_local or powers.max() > _MAX_TOOTH_SHARE * powers.sum():
        return None
    spacing, offset = np.polyfit(
        tooth_numbers[on_tooth], positions[on_tooth], 1, w=amplitudes[on_tooth]
    )
    if _chance_combs(len(positions), len(powers), spacing, width) > _MAX_CHANCE_COMBS:
        return None
    return float(spacing), float(offset % spacing), len(powers)


def _chance_combs(n_lines: int, n_teeth: int, spacing: float, width: float) -> float:
    """Return about how many such combs randomly scattered lines would make.

    `spacing` and `width` are in bins. Any two lines set a grid, and a line lies within a bin of
    each of its other teeth with a chance of 2 × n_lines / width.
    """
    n_others, chance = max(round(width / spacing), n_teeth) - 2, min(2 * n_lines / width, 1)
    return math.comb(n_lines, 2) * float(special.bdtrc(n_teeth - 3, n_others, chance))
