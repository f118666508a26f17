"""Find the peak in a tile's plane of delay and fringe rate.

The plane is the power of the segments' lag products, transformed over time. It has a column for
each delay, and is computed a few columns at a time. Delays are in samples, and fringe rates in
turns per sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray
from qcorr_cli.compilation.fft_plans import fft_plan_for
from qcorr_cli.sampled_band import COMPLEX, Band
from qcorr_cli.search.lags_by_time_segment import spectrum_near
from qcorr_cli.search.search_window import GUARD_LAGS, Tile, points_per_lag

_COLUMNS_AT_ONCE = 128
_N_CANDIDATES = 64
"""The number of columns, the highest by a rough measure, that are computed exactly."""
_PICTURE_WIDTH = 192
"""The number of columns round a peak that are kept for the fringe page."""
_MIN_FOLLOWED_POWER = 12.0
"""The power above which a peak is followed out of its tile, in units of the noise's mean.

It is an SNR of 5, so that noise alone is not followed.
"""
_SIDELOBE_SHARE = 0.2
"""The share of a peak's power, at the search window's edge, that marks it as a sidelobe.

A sidelobe has about as much beside it all the way to that edge.
"""

PowerAt = Callable[[slice | IntArray, IntArray], RealArray]
"""A function that gives the plane at some columns and rates, as (n_rates, n_columns).

Noise has a mean of 1 for each pair in the plane.
"""


@dataclass(frozen=True)
class PlaneAxes:
    """The axes of a tile's plane.

    The rates go to twice the tile's range, beyond which they alias.
    """

    tile: Tile
    band: Band

    @property
    def n_rates(self) -> int:
        """The length of the transform over segments, which is padded to twice their number."""
        return 2 * fft.next_fast_len(self.tile.n_segments)

    @property
    def frequencies(self) -> RealArray:
        """The fringe rates from the tile's centre, in turns per sample and in FFT order."""
        return fft.fftfreq(self.n_rates, self.tile.segment)

    @property
    def tile_rates(self) -> IntArray:
        """The indices of the fringe rates that lie within the tile, in order of rising rate."""
        order, limit = np.argsort(self.frequencies), self.tile.half_range + self.frequencies[1] / 2
        return order[np.abs(self.frequencies[order]) <= limit]

    @property
    def lags(self) -> RealArray:
        """The delay of each column from the tile's centre, in samples."""
        return (
            np.arange(self.tile.n_points(self.band)) / points_per_lag(self.band) - self.tile.reach
        )


@dataclass(frozen=True)
class Peak:
    """The highest point of a plane. Its delay and fringe rate are offsets from the delay model."""

    power: float
    """The peak's height above the noise's mean, in units of that mean: half the squared SNR."""
    delay: float
    """The residual delay, in samples."""
    frequency: float
    """The residual fringe rate, in turns per sample."""
    may_be_sidelobe: bool
    """True if the peak may be a sidelobe of a fringe beyond the greatest delay searched."""
    delays: RealArray
    frequencies: RealArray
    picture: RealArray
    """The plane round the peak, at `frequencies` and `delays`: (n_frequencies, n_delays)."""
    is_sampled: bool
    """True if the plane rests on only a sample of the integration."""
    power_with_other_zero: float = 0.0
    """The peak's power, were the complex band's zero where the other convention has it."""


def noise_scale(overlap: RealArray, noise: float, band: Band) -> RealArray:
    """Return the factor that makes each column's mean power 1 for noise.

    It is 0 where a lag has too few products. `overlap` is each column's number of products, and
    `noise` is the mean of P_x P_y over the band.
    """
    usable = overlap > max(overlap.max() / 100, 16)
    return (usable * band.width / (np.maximum(overlap, 1) * noise)).astype(np.float32)


def plane_of(
    sums: ComplexArray, scale: RealArray, axes: PlaneAxes, is_reversed: bool = False
) -> PowerAt:
    """Return the function that computes one pair's plane from its `sums`, (n_segments, n_columns).

    `is_reversed` is for a channel whose phase turns the other way.
    """

    def power_at(columns: slice | IntArray, rates: IntArray) -> RealArray:
        spectrum = fft.fft(sums[:, columns], axes.n_rates, axis=0)[-rates if is_reversed else rates]
        power = np.abs(spectrum)
        power *= power
        power *= scale[columns]
        return power

    return power_at


def rough_maxima(
    sums: ComplexArray, scale: RealArray, axes: PlaneAxes, compiled: bool
) -> RealArray:
    """Return each column's highest power in the tile, to about a fifth, at a third of the cost.

    The transform is not padded. Midway between two of its bins, their difference stands in.
    """
    size = axes.n_rates // 2
    n_beside = min(len(axes.tile_rates) // 4 + 1, size // 2)
    transform = fft_plan_for("rates", _COLUMNS_AT_ONCE, size, compiled)
    maxima = np.empty(len(scale), np.float32)
    for columns in column_groups(len(scale)):
        series = sums[:, columns].T
        transform.source[: len(series), : len(sums)], transform.source[:, len(sums) :] = series, 0
        transform.source[len(series) :] = 0
        transform.run()
        spectra = transform.result[: len(series)]
        spectra = np.concatenate([spectra[:, -n_beside:], spectra[:, : n_beside + 1]], axis=1)
        between = np.abs(spectra[:, 1:] - spectra[:, :-1]).max(axis=1)
        maxima[columns] = np.maximum(np.abs(spectra).max(axis=1) ** 2, between**2 / 2)
    return maxima * scale


def column_groups(n_columns: int) -> list[slice]:
    """Return slices that take a plane's columns a few at a time."""
    return [
        slice(first, first + _COLUMNS_AT_ONCE) for first in range(0, n_columns, _COLUMNS_AT_ONCE)
    ]


def highest_point(power_at: PowerAt, by_column: RealArray, axes: PlaneAxes, n_pairs: int) -> Peak:
    """Return the peak of a plane that sums `n_pairs`, whose columns are roughly `by_column` high.

    A strong peak is followed a little way out of the tile.
    """
    lags, tile_rates, all_rates = axes.lags, axes.tile_rates, np.arange(axes.n_rates)
    within = np.flatnonzero(np.abs(lags) <= axes.tile.half_width)
    candidates = within[np.argsort(-by_column[within])[:_N_CANDIDATES]]
    column = int(candidates[power_at(candidates, tile_rates).max(axis=0).argmax()])
    shown = slice(max(column - _PICTURE_WIDTH // 2, 0), column + _PICTURE_WIDTH // 2)
    plane, column = power_at(shown, all_rates), column - shown.start
    rate = int(tile_rates[plane[tile_rates, column].argmax()])
    if (inside := plane[rate, column] - n_pairs) > _MIN_FOLLOWED_POWER * np.sqrt(n_pairs):
        best = np.unravel_index(plane.argmax(), plane.shape)
        if plane[best] - n_pairs > 1.5 * inside:
            rate, column = int(best[0]), int(best[1])
    power = float(plane[rate, column] - n_pairs)
    n_outer = GUARD_LAGS // 2 * points_per_lag(axes.band)
    ends = slice(n_outer), slice(len(lags) - n_outer, None)
    at_ends = [
        power_at(end, np.array([rate])).mean() - n_pairs
        for end, is_outer in zip(ends, axes.tile.outer_sides, strict=True)
        if is_outer
    ]
    beside = plane[rate, np.clip(column + np.arange(-1, 2), 0, plane.shape[1] - 1)]
    delay = lags[shown][column] + _vertex(beside) / points_per_lag(axes.band)
    frequency = axes.frequencies[rate]
    frequency += (
        _vertex(plane[(rate + np.arange(-1, 2)) % axes.n_rates, column]) * axes.frequencies[1]
    )
    drawn = tile_rates if rate in tile_rates else np.argsort(axes.frequencies)
    return Peak(
        power=power,
        delay=axes.tile.delay + float(delay),
        frequency=axes.tile.frequency + float(frequency),
        may_be_sidelobe=max(at_ends, default=-np.inf) > _SIDELOBE_SHARE * power,
        delays=axes.tile.delay + lags[shown],
        frequencies=axes.tile.frequency + axes.frequencies[drawn],
        picture=plane[drawn],
        is_sampled=axes.tile.n_sampled > 0,
    )


def _vertex(powers: RealArray) -> float:
    """Return the vertex of a parabola through three amplitudes, in steps from the middle one."""
    before, middle, after = np.sqrt(powers.astype(float))
    bend = 2 * middle - before - after
    return float(np.clip((after - before) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0.0


def refined_peak(
    peak: Peak, sums: ComplexArray, scale: RealArray, axes: PlaneAxes, fraction: float
) -> Peak:
    """Return one pair's peak, refined between the grid's points by interpolating its `sums`.

    `fraction` is the model's delay beyond a whole number of samples. For a complex band, the peak's
    power under the other convention for the band's zero is measured too.
    """
    tile, band, per_lag = axes.tile, axes.band, points_per_lag(axes.band)
    point = (peak.delay - tile.delay + tile.reach) * per_lag
    frequency = peak.frequency - tile.frequency
    column = int(np.clip(round(point), 0, len(scale) - 1))
    near = np.arange(max(column - GUARD_LAGS, 0), min(column + GUARD_LAGS + 1, len(scale)))
    times, steps = np.arange(len(sums)) * tile.segment, np.linspace(-1, 1, 9)
    kept = sums[:, near]
    for zoom in (1 / 2, 1 / 8, 1 / 32):
        points, rates = point + zoom * steps, frequency + zoom * steps * axes.frequencies[1]
        offset = near[:, None] - points
        # The sums fill half of their own band, round the middle of the signal's.
        kernel = np.sinc(offset) * np.cos(np.pi * offset / (2 * GUARD_LAGS + 4)) ** 2
        kernel = kernel * np.exp(2j * np.pi * offset * band.middle / per_lag)
        rotation = np.exp(-2j * np.pi * (np.outer(rates, times) % 1).astype(np.float32))
        grid = np.abs(rotation @ kept @ kernel) ** 2
        best = np.unravel_index(grid.argmax(), grid.shape)
        frequency, point = float(rates[best[0]]), float(points[best[1]])
    refined = replace(
        peak,
        power=float(grid.max() * scale[column] - 1),
        delay=tile.delay + point / per_lag - tile.reach,
        frequency=tile.frequency + frequency,
    )
    whole = column // per_lag * per_lag
    n_beside = min(GUARD_LAGS, whole // per_lag, (len(scale) - 1 - whole) // per_lag)
    if not band.is_complex or n_beside < 2:
        return refined
    lags = rotation[best[0]] @ sums[:, whole - 2 * n_beside : whole + 2 * n_beside + 1 : 2]
    in_this_band, in_other_band = _powers_with_both_zeros(lags, band, fraction)
    return replace(
        refined,
        power_with_other_zero=(refined.power + 1) * in_other_band / max(in_this_band, 1e-30) - 1,
    )


def _powers_with_both_zeros(lags: ComplexArray, band: Band, fraction: float) -> tuple[float, float]:
    """Return the highest power within two samples of the middle lag, for both band zeros.

    The first is for this band. Half of the frequencies are a whole turn per sample apart in the
    two, which a fractional delay turns into a step in phase.
    """
    frequencies, spectrum = spectrum_near(lags, band)
    other = next(option for option in COMPLEX.values() if option != band)
    others = (frequencies - other.low) % 1 + other.low
    delays = np.linspace(-2, 2, 161)[:, None]
    turns = delays * frequencies, delays * others + (others - frequencies) * fraction
    in_this_band, in_other_band = (
        np.abs(np.exp(-2j * np.pi * option) @ spectrum).max() ** 2 for option in turns
    )
    return float(in_this_band), float(in_other_band)


SURE_POWER = 25
"""The power of a peak with an SNR of 7, which noise reaches in about one search of 10,000."""
