"""Narrow lines in one stream, and the phase-calibration comb that some of them may form."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, special

from qcorr_cli.arrays import BoolArray, ByteArray, RealArray
from qcorr_cli.checks.tones import find_lines, line_frequencies, power_spectrum, resolution_for
from qcorr_cli.frequency_band import Band
from qcorr_cli.inspection.sampler_health import SamplerReport

_SAMPLES_AT_ONCE = 1 << 18
"""A multiple of every resolution, small enough for the cache."""
_BASELINE_BINS = 49
_REACH = 2
"""The Hann window spreads a line over this many bins on each side."""
_MOST_LINES, _MOST_ANCHORS, _MOST_ENDS = 128, 4, 12
"""Of the strongest lines: how many may be teeth, and how many are tried as two of them."""
_LEAST_SPACING = 8
"""In bins. Closer teeth would make the baseline their own."""
_LEAST_TEETH = 3
_LEAST_FILL = 0.6
"""Of the teeth between the first and the last that were found."""
_MOST_BY_CHANCE = 0.05
"""Lets three lines count as a comb if there are no others."""
_MOST_IN_ONE_TOOTH = 0.7
"""More of the power than this is a carrier with its harmonics."""


@dataclass(frozen=True)
class Comb:
    """Teeth at offset + k × spacing from the band's zero, in turns per sample."""

    spacing: float
    offset: float
    n_teeth: int
    """That stand out of the noise."""
    share: float
    """Of the stream's power before quantization, in all teeth."""


@dataclass(frozen=True)
class StreamLines:
    """Frequencies are in turns per sample, within the stream's band."""

    frequencies: RealArray = field(default_factory=lambda: np.empty(0))
    """Strongest first."""
    bins: BoolArray = field(default_factory=lambda: np.zeros(1, bool))
    """Which of a transform's bins they fill."""
    share: float = 0.0
    """Of the stream's power before quantization, in all lines."""
    comb: Comb | None = None


def examine_lines(
    levels: ByteArray, valid: BoolArray, sampler: SamplerReport, band: Band
) -> StreamLines:
    """From (n_parts, n) levels."""
    if sampler.weights is None:
        return StreamLines()
    size = resolution_for(int(np.count_nonzero(valid)))
    power, n_blocks = np.zeros(size), 0
    for start in range(0, len(valid), _SAMPLES_AT_ONCE):
        part = slice(start, start + _SAMPLES_AT_ONCE)
        more, n_more = power_spectrum(
            sampler.values(levels[:, part], valid[part]), valid[part], size
        )
        power, n_blocks = power + more, n_blocks + n_more
    bins = find_lines(power, n_blocks)
    frequencies = line_frequencies(power, bins, band.is_complex)
    if not len(frequencies):
        return StreamLines()
    if band.is_complex:
        frequencies = (frequencies - band.low) % 1 + band.low

    baseline = ndimage.median_filter(power, min(_BASELINE_BINS, size // 8 | 1), mode="wrap")
    excess = (power - baseline) / (power.sum() * sampler.efficiency)

    def share(places: RealArray) -> float:
        chosen = np.zeros(size, bool)
        for sign in (1,) if band.is_complex else (1, -1):
            chosen[np.rint(sign * places).astype(int) % size] = True
        return float(np.clip(excess[widen_lines(chosen)].sum(), 0, 1))

    comb, all_lines = None, np.flatnonzero(bins).astype(float)
    if grid := _find_grid(*_peaks(excess, frequencies * size), size * band.width):
        spacing, offset, n_teeth = grid
        low, high = np.ceil((np.array([band.low, band.high]) * size - offset) / spacing)
        teeth = offset + spacing * np.arange(low, high)
        comb = Comb(spacing / size, offset / size, n_teeth, share(teeth))
        all_lines = np.append(all_lines, teeth)
    return StreamLines(frequencies, bins, share(all_lines), comb)


def widen_lines(bins: BoolArray) -> BoolArray:
    """These bins, and those that the window spreads them over."""
    return ndimage.maximum_filter1d(bins, 2 * _REACH + 1, mode="wrap")


def _peaks(excess: RealArray, places: RealArray) -> tuple[RealArray, RealArray]:
    """The strongest lines' places in bins, and their amplitudes.

    Under a Hann window, a line lies 2 (a₊ − a₋) / (a₋ + 2 a₀ + a₊) bins above its highest bin,
    where a are the amplitudes in that bin and its neighbours.
    """
    around = (np.rint(places).astype(int) + np.array([[-1], [0], [1]])) % len(excess)
    below, middle, above = np.sqrt(np.maximum(excess[around], 1e-30))
    total = below + 2 * middle + above
    strongest = np.argsort(-total)[:_MOST_LINES]
    return (places + 2 * (above - below) / total)[strongest], total[strongest]


def _find_grid(
    places: RealArray, amplitudes: RealArray, width: float
) -> tuple[float, float, int] | None:
    """The spacing, offset and teeth found of the comb that best explains lines in a band, in bins.

    Two strong lines, a whole number of teeth apart, make a candidate. It scores the amplitude of
    the lines that lie within a bin of its teeth, times the share of its teeth that they fill.
    """
    best_score, best = 0.0, None
    for anchor in places[:_MOST_ANCHORS]:
        gaps = np.abs(places[:_MOST_ENDS, None] - anchor) / np.arange(1, len(places) / _LEAST_FILL)
        spacings = gaps[gaps >= _LEAST_SPACING][:, None]
        if not len(spacings):
            continue
        numbers = np.rint((places - anchor) / spacings)
        fits = np.abs(places - anchor - numbers * spacings) < 1
        n_teeth = fits.sum(axis=1)
        fill = n_teeth / (np.ptp(numbers * fits, axis=1) + 1)
        scores = (fits @ amplitudes) * fill * ((n_teeth >= _LEAST_TEETH) & (fill >= _LEAST_FILL))
        if scores[index := scores.argmax()] > best_score:
            best_score, best = scores[index], (numbers[index], fits[index])
    if best is None:
        return None
    numbers, fits = best
    powers = amplitudes[fits] ** 2
    is_local = np.ptp(places[fits]) < width / 4  # as the sidebands of one carrier are
    if is_local or powers.max() > _MOST_IN_ONE_TOOTH * powers.sum():
        return None
    spacing, offset = np.polyfit(numbers[fits], places[fits], 1, w=amplitudes[fits])
    if _chance_combs(len(places), len(powers), spacing, width) > _MOST_BY_CHANCE:
        return None
    return float(spacing), float(offset % spacing), len(powers)


def _chance_combs(n_lines: int, n_teeth: int, spacing: float, width: float) -> float:
    """About how many such combs scattered lines would make.

    Any two lines set a grid, and a line lies within a bin of each of its other teeth with a
    chance of 2 × n_lines / width.
    """
    n_others, chance = max(round(width / spacing), n_teeth) - 2, min(2 * n_lines / width, 1)
    return math.comb(n_lines, 2) * float(special.bdtrc(n_teeth - 3, n_others, chance))
