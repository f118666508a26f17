"""Find the peak in a plane of delay and fringe rate. Units are samples and turns per sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from qcorr_cli.arrays import ComplexArray, IntArray, RealArray
from qcorr_cli.correlator.fft_correlator import transform_for
from qcorr_cli.frequency_band import COMPLEX, Band
from qcorr_cli.search.search_window import GUARD, Tile, points_per_lag
from qcorr_cli.search.segment_lags import spectrum_near

_COLUMNS_AT_ONCE = 128
_CANDIDATES = 64
_PICTURE_WIDTH = 192
_WORTH_FOLLOWING = 12.0
"""Power, in units of the noise's mean: an SNR of 5. Noise alone is not followed out."""
_SIDELOBE_SHARE = 0.2
"""Of a peak's power. A sidelobe has about as much beside it all the way to the window's edge."""

PowerAt = Callable[[slice | IntArray, IntArray], RealArray]
"""The plane at some columns and rates, as (n_rates, n_columns). Noise has a mean of 1 per pair."""


@dataclass(frozen=True)
class Axes:
    """Of a tile's plane. The rates go to twice its own range, beyond which they alias."""

    tile: Tile
    band: Band

    @property
    def n_rates(self) -> int:
        return 2 * fft.next_fast_len(self.tile.n_segments)

    @property
    def frequencies(self) -> RealArray:
        """In the order of a transform."""
        return fft.fftfreq(self.n_rates, self.tile.segment)

    @property
    def own_rates(self) -> IntArray:
        """Those within the tile, rising."""
        order, limit = np.argsort(self.frequencies), self.tile.half_range + self.frequencies[1] / 2
        return order[np.abs(self.frequencies[order]) <= limit]

    @property
    def lags(self) -> RealArray:
        return (
            np.arange(self.tile.n_points(self.band)) / points_per_lag(self.band) - self.tile.reach
        )


@dataclass(frozen=True)
class Peak:
    power: float
    """Above the noise's mean, and in units of it: half the square of the SNR."""
    delay: float
    frequency: float
    is_at_limit: bool
    """It may be a sidelobe of a fringe beyond the greatest delay searched."""
    delays: RealArray
    frequencies: RealArray
    picture: RealArray
    """The plane round it, (n_frequencies, n_delays)."""
    by_other_zero: float = 0.0
    """Its power, were the complex band's zero where the other convention has it."""


def noise_scale(overlap: RealArray, noise: float, band: Band) -> RealArray:
    """What makes each column's mean power 1 for noise; 0 where a lag has too few products.

    `noise` is the mean of P_x P_y over the band.
    """
    usable = overlap > max(overlap.max() / 100, 16)
    return (usable * band.width / (np.maximum(overlap, 1) * noise)).astype(np.float32)


def power_of(
    sums: ComplexArray, scale: RealArray, axes: Axes, is_reversed: bool = False
) -> PowerAt:
    """`is_reversed` is for a channel whose phase turns the other way."""

    def power_at(columns: slice | IntArray, rates: IntArray) -> RealArray:
        spectrum = fft.fft(sums[:, columns], axes.n_rates, axis=0)[-rates if is_reversed else rates]
        power = np.abs(spectrum)
        power *= power
        power *= scale[columns]
        return power

    return power_at


def rough_maxima(sums: ComplexArray, scale: RealArray, axes: Axes, compiled: bool) -> RealArray:
    """Each column's highest power within the tile, to about a fifth, at a third of the cost.

    The transform is not padded. Midway between two of its bins, their difference stands in.
    """
    size = axes.n_rates // 2
    n_beside = min(len(axes.own_rates) // 4 + 1, size // 2)
    transform = transform_for(_COLUMNS_AT_ONCE, size, compiled, name="rates")
    found = np.empty(len(scale), np.float32)
    for columns in in_columns(len(scale)):
        own = sums[:, columns].T
        transform.source[: len(own), : len(sums)], transform.source[:, len(sums) :] = own, 0
        transform.source[len(own) :] = 0
        transform.run()
        spectra = transform.spectra[: len(own)]
        spectra = np.concatenate([spectra[:, -n_beside:], spectra[:, : n_beside + 1]], axis=1)
        between = np.abs(spectra[:, 1:] - spectra[:, :-1]).max(axis=1)
        found[columns] = np.maximum(np.abs(spectra).max(axis=1) ** 2, between**2 / 2)
    return found * scale


def in_columns(n_columns: int) -> list[slice]:
    return [
        slice(first, first + _COLUMNS_AT_ONCE) for first in range(0, n_columns, _COLUMNS_AT_ONCE)
    ]


def highest_point(power_at: PowerAt, by_column: RealArray, axes: Axes, n_pairs: int) -> Peak:
    """Of a plane that is the sum of `n_pairs`, and whose columns are roughly `by_column` high.

    A strong peak is followed a little way out of the tile.
    """
    lags, own_rates, all_rates = axes.lags, axes.own_rates, np.arange(axes.n_rates)
    within = np.flatnonzero(np.abs(lags) <= axes.tile.half_width)
    candidates = within[np.argsort(-by_column[within])[:_CANDIDATES]]
    column = int(candidates[power_at(candidates, own_rates).max(axis=0).argmax()])
    shown = slice(max(column - _PICTURE_WIDTH // 2, 0), column + _PICTURE_WIDTH // 2)
    plane, column = power_at(shown, all_rates), column - shown.start
    rate = int(own_rates[plane[own_rates, column].argmax()])
    if (inside := plane[rate, column] - n_pairs) > _WORTH_FOLLOWING * np.sqrt(n_pairs):
        best = np.unravel_index(plane.argmax(), plane.shape)
        if plane[best] - n_pairs > 1.5 * inside:
            rate, column = int(best[0]), int(best[1])
    power, n_outer = float(plane[rate, column] - n_pairs), GUARD // 2 * points_per_lag(axes.band)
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
    drawn = own_rates if rate in own_rates else np.argsort(axes.frequencies)
    return Peak(
        power=power,
        delay=axes.tile.delay + float(delay),
        frequency=axes.tile.frequency + float(frequency),
        is_at_limit=max(at_ends, default=-np.inf) > _SIDELOBE_SHARE * power,
        delays=axes.tile.delay + lags[shown],
        frequencies=axes.tile.frequency + axes.frequencies[drawn],
        picture=plane[drawn],
    )


def _vertex(powers: RealArray) -> float:
    """Of a parabola through three amplitudes, in steps from the middle one."""
    before, middle, after = np.sqrt(powers.astype(float))
    bend = 2 * middle - before - after
    return float(np.clip((after - before) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0.0


def zoomed(peak: Peak, sums: ComplexArray, scale: RealArray, axes: Axes, fraction: float) -> Peak:
    """One pair's peak, refined between the grid's points on the sums that were kept.

    `fraction` is the model's delay beyond a whole number of samples.
    """
    tile, band, per_lag = axes.tile, axes.band, points_per_lag(axes.band)
    point = (peak.delay - tile.delay + tile.reach) * per_lag
    frequency, column = (
        peak.frequency - tile.frequency,
        int(np.clip(round(point), 0, len(scale) - 1)),
    )
    near = np.arange(max(column - GUARD, 0), min(column + GUARD + 1, len(scale)))
    times, steps = np.arange(len(sums)) * tile.segment, np.linspace(-1, 1, 9)
    kept = sums[:, near]
    for zoom in (1 / 2, 1 / 8, 1 / 32):
        points, rates = point + zoom * steps, frequency + zoom * steps * axes.frequencies[1]
        offset = near[:, None] - points
        # The sums fill half of their own band, round the middle of the signal's.
        kernel = np.sinc(offset) * np.cos(np.pi * offset / (2 * GUARD + 4)) ** 2
        kernel = kernel * np.exp(2j * np.pi * offset * band.middle / per_lag)
        turning = np.exp(-2j * np.pi * (np.outer(rates, times) % 1).astype(np.float32))
        grid = np.abs(turning @ kept @ kernel) ** 2
        best = np.unravel_index(grid.argmax(), grid.shape)
        frequency, point = float(rates[best[0]]), float(points[best[1]])
    found = replace(
        peak,
        power=float(grid.max() * scale[column] - 1),
        delay=tile.delay + point / per_lag - tile.reach,
        frequency=tile.frequency + frequency,
    )
    whole = column // per_lag * per_lag
    n_beside = min(GUARD, whole // per_lag, (len(scale) - 1 - whole) // per_lag)
    if not band.is_complex or n_beside < 2:
        return found
    lags = turning[best[0]] @ sums[:, whole - 2 * n_beside : whole + 2 * n_beside + 1 : 2]
    own, other = _by_both_zeros(lags, band, fraction)
    return replace(found, by_other_zero=(found.power + 1) * other / max(own, 1e-30) - 1)


def _by_both_zeros(lags: ComplexArray, band: Band, fraction: float) -> tuple[float, float]:
    """The highest power within two samples of the middle lag: in this band, and in the other.

    Half of the frequencies are a whole turn per sample apart in the two, which a fractional delay
    turns into a step in phase.
    """
    frequencies, spectrum = spectrum_near(lags, band)
    other = next(each for each in COMPLEX.values() if each != band)
    others = (frequencies - other.low) % 1 + other.low
    delays = np.linspace(-2, 2, 161)[:, None]
    turns = delays * frequencies, delays * others + (others - frequencies) * fraction
    own, theirs = (np.abs(np.exp(-2j * np.pi * each) @ spectrum).max() ** 2 for each in turns)
    return float(own), float(theirs)
