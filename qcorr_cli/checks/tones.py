"""Check whether narrow lines that both inputs share move ρ, which the flag `tone` reports.

Broad-band noise stops correlating within a few samples, and a tone does not. So the check
accumulates the products of the samples' signs at eight distant lags. It uses every sample, and its
sensitivity grows as the integration's error shrinks. The lags are whole microseconds, at which all
the tones of a phase-calibration comb add up.

The remedy is --remove tones, whose filters are designed in `notch_filters`. The same check then
runs on the filtered samples.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import ceil
from types import ModuleType

import numpy as np
from scipy import special

from qcorr_cli.array_helpers import (
    Array,
    BoolArray,
    ComplexArray,
    InexactArray,
    IntArray,
    RealArray,
    floor_power_of_two,
    map_arrays,
    ratio,
    sum_by,
)
from qcorr_cli.checks.kernels import sign_products_reference
from qcorr_cli.checks.kernels.sign_products_reference import PHASOR_SCALE
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.recording.bit_planes import BitPlanes
from qcorr_cli.time_bins import Bins

_LAG_STEP_SECONDS = Fraction(5, 10**6)
"""The unit of the distant lags. Combs whose spacing is a multiple of 200 kHz add up at them."""
_MIN_LAG_STEP, _MAX_LAG_STEP = 160, 1 << 15
"""The range of that unit in samples. Below it, several units are taken as one."""
_DISTANT_STEPS = np.array([1, 2, 3, 4, 5, 6, 7, 9])
"""The distant lags in that unit. No frequency has a small cosine at all of them."""
_NEAR_LAGS = np.array([11, 17, 23, 30])
"""The lags in samples that show the tail of a band with sharp edges, which falls as 1 / lag."""
N_CHECK_LAGS = len(_NEAR_LAGS) + len(_DISTANT_STEPS)
_TAIL_MARGIN = 3.0
"""The multiple of the expected tail that is allowed at a distant lag, since the tail oscillates.

It sets the width from which a feature counts as bandpass: about 1/140 of the sample rate.
"""
_RINGING_MARGIN = 1.3
"""The multiple of the filters' expected ringing that is allowed, as the coherence may be uneven."""
_AUTO_LAGS = np.array([lag for lag in np.geomspace(181, 700, 32).astype(int) if lag % 4])
"""The lags at which a stream's own signs show a strong line. A comb's tones cancel there."""
_AUTO_SAMPLES, _AUTO_INTERVALS = 1 << 19, 32
"""The samples of a chunk that are correlated at those lags, and the places where they lie."""
_STRONG_LINE = 1.8e-3
"""The rms of those correlations from a line with 0.4% of the power.

A weaker line adds under a tenth to the variance of ρ, unless it is narrower than 1/10,000 of the
sample rate.
"""
_INTERVAL_SAMPLES = 256, 8192
"""The range of lengths of the intervals whose scatter gives the noise of the sums."""
_MIN_INTERVALS, _AIMED_INTERVALS = 4, 12
"""The fewest intervals that allow a test, and the number beyond which more cost time for little."""
_INTERVALS_PER_GROUP = 16
"""The intervals that are tested together for a fast drift. At 32 MHz they last up to 4 ms."""
_MAX_STEADY_TURNS = 0.1
"""The most that the fringe may turn in an interval that is rotated as a whole. It loses 1.6%."""
_FALSE_TONE_CHANCE = 1e-4
"""The chance that noise fails one test."""
_MIN_NOISE_SHARE = 0.03
"""The least noise taken along any axis of a complex sum, as a share of the whole."""
_PART_PAIRS = np.array([(0, 0), (1, 1), (1, 0), (0, 1)])
_PART_FACTORS = np.array([1, 1, 1j, -1j])
"""The factor with which the product of each of those parts of x and y enters x y*."""


def check_lags(sample_rate: Fraction | None, with_quadrature: bool = False) -> IntArray:
    """Return the lags of the check in samples: the near ones, and then the distant ones.

    A tone at a round frequency has one phase at all the distant lags, so real products miss it if
    that is 90°. It still moves a complex ρ. `with_quadrature` adds a sample to two lags to show it.
    """
    step = (sample_rate or 0) * _LAG_STEP_SECONDS or Fraction(_MIN_LAG_STEP)
    step = min(step * ceil(_MIN_LAG_STEP / step), Fraction(_MAX_LAG_STEP))
    distant = np.array([round(step * n) for n in _DISTANT_STEPS.tolist()])
    return np.append(_NEAR_LAGS, distant + with_quadrature * np.isin(_DISTANT_STEPS, (3, 6)))


def check_intervals(positions: range, integration_length: int, lags: IntArray) -> Bins:
    """Return the intervals in which a chunk's products are summed, numbered by integration.

    Only samples within the chunk are paired. Integrations that are too short to be tested alone
    leave their sums to the first one.
    """
    paired = range(positions.start, max(positions.stop - int(lags[-1]), positions.start))
    bins = Bins.regular(positions, integration_length)
    if integration_length < _MIN_INTERVALS * _INTERVAL_SAMPLES[0]:
        bins = Bins(bins.starts[:1], bins.stops[-1:], bins.numbers[:1], bins.n_bins)
    length = np.clip(
        floor_power_of_two(bins.lengths().max() / _AIMED_INTERVALS), *_INTERVAL_SAMPLES
    )
    return bins.within(paired).split(int(length))


@dataclass(frozen=True)
class DistantLags:
    """The sums from which shared tones are detected. Every array is (n_bins, n_pairs, …)."""

    n: RealArray
    """The number of samples that were paired."""
    products: ComplexArray
    """The correlation at each of `check_lags`, corrected for quantization, times n."""
    noise: ComplexArray
    """The expected |z|² and z² of the noise z in one distant lag of `products`, on a last axis."""
    n_intervals: RealArray
    """The number of intervals on whose scatter `noise` rests."""
    incoherent: RealArray
    """The χ², its degrees of freedom and n × the tones' amplitude², on a last axis of (…, 2, 3).

    A tone that drifts in frequency cancels in `products`. Index 0 sums the χ² of whole chunks,
    which catches a slow drift. Index 1 sums that of groups of 16 intervals, which catches a fast
    one.
    """

    @classmethod
    def from_intervals(
        cls,
        products: ComplexArray,
        n: RealArray,
        intervals: Bins,
        lags: IntArray,
        allowed: RealArray | float = 0.0,
    ) -> "DistantLags":
        """Add up `products` of (n_intervals, n_pairs, n_lags), each over n valid samples.

        `allowed` is the size of correlation at each lag that is no sign of a tone.
        """
        numbers, distant = intervals.numbers, products[..., len(_NEAR_LAGS) :]
        places = np.arange(len(numbers)) - np.searchsorted(numbers, numbers)
        firsts = np.flatnonzero(places % _INTERVALS_PER_GROUP == 0)
        squares = [np.einsum("ipk,ipk->ip", distant, other) for other in (distant.conj(), distant)]
        terms = n, 1.0 * (n > 0), n * n, products, distant * n[..., None], np.stack(squares, -1)
        by_group = [np.add.reduceat(term, firsts) for term in terms]
        by_bin = [sum_by(term, numbers[firsts], intervals.n_bins) for term in by_group]
        if places.max() < 2 * _INTERVALS_PER_GROUP - 1:
            return cls._from_sums(by_bin, lags, allowed)
        both = cls._from_sums(
            list(map(np.concatenate, zip(by_bin, by_group, strict=True))), lags, allowed
        )
        sums: DistantLags = map_arrays(lambda array: array[: intervals.n_bins], both)
        in_groups = both.incoherent[intervals.n_bins :, :, 0]
        sums.incoherent[..., 1, :] = sum_by(in_groups, numbers[firsts], intervals.n_bins)
        return sums

    @classmethod
    def _from_sums(
        cls, terms: list[Array], lags: IntArray, allowed: RealArray | float
    ) -> "DistantLags":
        """Return the sums, with the first of `incoherent`, from those of the intervals' terms.

        The terms are n, 1, n², the products p, n p at the distant lags, and Σ |p|² and Σ p² there.
        """
        n_total, n_intervals, n_squared, total, weighted, squares = terms
        means = ratio(total[..., len(_NEAR_LAGS) :], n_total[..., None])
        # These turn the squares into those of each interval's departure from the mean.
        by_means = 2 * weighted - means * n_squared[..., None]
        shared = (means.conj() * by_means).sum(axis=-1).real, (means * by_means).sum(axis=-1)
        scale = ratio(n_intervals, n_intervals - 1) / len(_DISTANT_STEPS)
        noise = (squares - np.stack(shared, axis=-1)) * (scale[..., None] + 0j)
        total = total + 0j
        total = total * np.maximum(1 - ratio(n_total[..., None] * allowed, np.abs(total)), 0)
        sums = cls(n_total, total, noise, n_intervals, np.zeros((*n_total.shape, 2, 3)))
        chi_squared, dof, amplitude = sums.chi_squared(lags)
        # A χ² whose variance is measured reads high by 2 / its degrees of freedom.
        chi_squared *= 1 - ratio(2, len(_DISTANT_STEPS) * (n_intervals - 1))
        sums.incoherent[..., 0, :] = np.stack([chi_squared, dof, n_total * amplitude**2], axis=-1)
        return sums

    def chi_squared(self, lags: IntArray) -> tuple[RealArray, RealArray, RealArray]:
        """Return the χ² of the distant lags, its degrees of freedom, and the tones' amplitude.

        The amplitude is a generous estimate of what the tones add to |ρ|.
        """
        near, distant = np.split(self.products, [len(_NEAR_LAGS)], axis=-1)
        tail = np.sqrt(np.mean(np.abs(near * _NEAR_LAGS) ** 2, axis=-1, keepdims=True))
        beyond_tail = np.abs(distant) - _TAIL_MARGIN * tail / lags[len(_NEAR_LAGS) :]
        # Real samples whose phase hardly turns have all their noise along one axis.
        total, lopsided = self.noise[..., 0].real, self.noise[..., 1]
        major, minor = (total + np.abs(lopsided)) / 2, (total - np.abs(lopsided)) / 2
        floor = np.maximum(minor, _MIN_NOISE_SHARE * total)
        angles = np.angle(distant) - np.angle(lopsided)[..., None] / 2
        squares = np.maximum(beyond_tail, 0) ** 2
        chi_squared = ratio((squares * np.cos(angles) ** 2).sum(axis=-1), major)
        chi_squared += ratio((squares * np.sin(angles) ** 2).sum(axis=-1), floor)
        n_axes = (1 + ratio(np.maximum(minor, 0), floor)) * (self.n_intervals >= _MIN_INTERVALS)
        # Along one axis a tone shows as a cosine, whose mean square over the lags is 3/8 or more.
        mean_square = np.mean(np.abs(distant) ** 2, axis=-1) * np.where(n_axes < 1.5, 3, 1.5)
        amplitude = ratio(np.sqrt(mean_square), self.n)
        return chi_squared * (n_axes > 0), n_axes * len(_DISTANT_STEPS), amplitude

    def significant_amplitude(self, lags: IntArray) -> RealArray:
        """Return what shared tones add to |ρ|, or 0 where noise could have made the sums."""
        chi_squared, dof, amplitude = self.chi_squared(lags)
        noise_dof = np.maximum(dof * (self.n_intervals - 1), 1)
        chance = special.fdtrc(np.maximum(dof, 1), noise_dof, ratio(chi_squared, dof))
        steady = amplitude * (chance < _FALSE_TONE_CHANCE)

        summed, summed_dof, power = np.moveaxis(self.incoherent, -1, 0)
        drifts = special.chdtrc(np.maximum(summed_dof, 1), summed) < _FALSE_TONE_CHANCE
        signal_share = np.maximum(1 - ratio(summed_dof, summed, 1.0), 0)
        drifting = np.sqrt(ratio(power, self.n[..., None]) * signal_share)
        drifting *= drifts & (summed_dof > 1.5 * dof[..., None])
        return np.maximum(steady, drifting.max(axis=-1))


def tone_amplitudes(sums: DistantLags, lags: IntArray, n_phase_bins: int) -> RealArray:
    """Return what shared tones add to |ρ| in each bin and pair of a batch, or 0 if none show.

    A tone that is too faint for one short integration may still show in its whole batch.
    """
    by_integration: DistantLags = map_arrays(lambda array: array[::n_phase_bins], sums)
    amplitudes = by_integration.significant_amplitude(lags)
    if len(amplitudes) > 1:
        pooled = map_arrays(lambda array: array.sum(axis=0), by_integration)
        amplitudes = np.maximum(amplitudes, pooled.significant_amplitude(lags))
    return np.repeat(amplitudes, n_phase_bins, axis=0)


@dataclass(frozen=True)
class SignBits:
    """The signs in the bit planes of one recording, by position."""

    planes: BitPlanes
    origin: int
    """The recording's sample number at position 0."""

    @property
    def kernels(self) -> ModuleType:
        """The module of compiled kernels, or that of their reference implementations."""
        if not self.planes.compiled:
            return sign_products_reference
        from qcorr_cli.checks.kernels import sign_products

        return sign_products

    def bit_of(self, positions: IntArray) -> IntArray:
        """Return the numbers of the bits that hold the signs at `positions`."""
        return positions + (self.origin - self.planes.first)

    def own_correlations(
        self, streams: IntArray, starts: IntArray, length: int, means: RealArray
    ) -> RealArray:
        """Return the correlations of the streams' real parts at `_AUTO_LAGS`, (n_streams, n_lags).

        They are those of `length` samples from each of `starts`, which have the mean signs `means`.
        """
        signs, firsts = self.planes.signs, self.bit_of(starts)
        intervals = np.stack([firsts, firsts, 0 * firsts + length, 0 * firsts, 0 * firsts], axis=1)
        rows = self.planes.rows_of(streams, np.zeros(2, int))
        sums = self.kernels.sum_sign_products(signs, signs, rows, intervals, _AUTO_LAGS).sum(axis=0)
        return sums / (len(starts) * length) - means[:, None] ** 2


def has_strong_lines(
    signs: tuple[SignBits, SignBits],
    pairs: IntArray,
    positions: tuple[range, range],
    means: RealArray,
    frequencies: RealArray,
) -> BoolArray:
    """Return True for each pair whose inputs may share lines that add noise of their own.

    Such inputs have like autocorrelations at distant lags. Those of x and y are taken from other
    samples, or a high ρ would make their noise alike too. `means` are the mean signs, (n_pairs, x
    and y, n_parts), and `frequencies` are the fringe rates by which y's lines are shifted.
    """
    pitch = (len(positions[0]) - int(_AUTO_LAGS[-1])) // _AUTO_INTERVALS
    if (length := min(pitch // 2, _AUTO_SAMPLES // _AUTO_INTERVALS)) <= 0:
        return np.zeros(len(pairs), bool)
    x, y = (
        signs[side].own_correlations(
            pairs[:, side],
            positions[side].start + side * length + pitch * np.arange(_AUTO_INTERVALS),
            length,
            means[:, side, 0],
        )
        for side in (0, 1)
    )
    weights = np.cos(2 * np.pi * np.outer(frequencies, _AUTO_LAGS))
    norms = (weights**2).sum(axis=1)
    noise = norms**-0.5 / (_AUTO_INTERVALS * length)
    return (x * y * weights).sum(axis=1) / norms > np.maximum(_STRONG_LINE**2, 4 * noise)


def correlate_signs(
    signs: tuple[SignBits, SignBits],
    pairs: IntArray,
    polynomial: DelayPolynomial,
    intervals: Bins,
    lags: IntArray,
    means: RealArray,
    valid_shares: RealArray,
) -> DistantLags:
    """Return the distant lags of some pairs that have the same delay polynomial.

    `means` are the mean signs after any conjugation, (n_bins, n_pairs, x and y, n_parts).
    `valid_shares` are the shares of the samples that are valid in both, (n_bins, n_pairs).
    """
    (x, y), n_parts = signs, signs[0].planes.coding.n_parts
    parts, factors = _PART_PAIRS[: n_parts**2], _PART_FACTORS[: n_parts**2]
    if polynomial.conjugate:
        factors = factors * (1 - 2 * parts[:, 1])
    rows = np.stack(
        [signs[i].planes.rows_of(pairs[:, i], parts[:, i]).ravel() for i in (0, 1)], axis=1
    )
    lengths, (y_starts, turns, frequencies) = (
        intervals.stops - intervals.starts,
        _along(polynomial, intervals),
    )
    phases = np.rint(np.stack([turns + 3.5 * frequencies, frequencies], axis=1) % 1 * 2.0**32)
    places = np.column_stack(
        [x.bit_of(intervals.starts), y.bit_of(y_starts), lengths, phases.astype(np.int64)]
    )
    shape = len(lengths), len(pairs), len(parts), len(lags)
    middle_phasors = (
        np.exp(-2j * np.pi * (turns + frequencies * (lengths - 1) / 2))
        if polynomial.rotates
        else None
    )
    if np.abs(frequencies * lengths).max() > _MAX_STEADY_TURNS:
        sums = x.kernels.sum_rotated_sign_products(
            x.planes.signs, y.planes.signs, rows, places, lags
        )
        sums = (sums[..., 0] - 1j * sums[..., 1]) / PHASOR_SCALE
    else:
        sums = x.kernels.sum_sign_products(x.planes.signs, y.planes.signs, rows, places, lags)
        if middle_phasors is not None:
            sums = sums * middle_phasors[:, None, None]
    by_table = sums.reshape(shape)
    products = by_table[:, :, 0] if n_parts == 1 else np.einsum("iptk,t->ipk", by_table, factors)

    n = lengths[:, None] * valid_shares[intervals.numbers]
    mean_signs = means[..., 0] if n_parts == 1 else means @ np.array([1, 1j])
    offsets = (mean_signs[..., 0] * mean_signs[..., 1].conj())[intervals.numbers] * n
    if middle_phasors is not None:
        offsets = offsets * (middle_phasors * np.sinc(frequencies * lengths))[:, None]
    # A sign follows its signal by the slope of the normal distribution at the threshold.
    thresholds = special.ndtri((1 + np.clip(means, -0.9, 0.9)) / 2)
    gains = np.exp(-(thresholds**2) / 2).sum(axis=-1).prod(axis=-1) * 2 / np.pi / n_parts
    gains /= _amplitude_factor(polynomial, n_parts)
    products = products - offsets[..., None]
    products *= (1 / gains)[intervals.numbers][..., None]
    return DistantLags.from_intervals(products, n, intervals, lags)


def correlate_filtered(
    x: InexactArray,
    y: InexactArray,
    starts: tuple[int, int],
    polynomial: DelayPolynomial,
    intervals: Bins,
    lags: IntArray,
    gain: float,
    valid_shares: RealArray,
    ringing: RealArray,
) -> DistantLags:
    """Return the distant lags of one pair whose lines have been filtered out.

    A filter hardly changes the signs of quantized samples, so here their values are multiplied. x
    and y have no mean, and begin at the positions `starts`. `gain` is their product's mean at ρ = 1
    were the quantizer's response straight. `valid_shares` is (n_bins, 1). The filters
    also cut into the correlated continuum, which then has a correlation of `ringing` at each lag.
    """
    lengths = intervals.stops - intervals.starts
    products = np.zeros((len(lengths), 1, len(lags)), complex)
    ramp, ramp_frequency = np.ones(lengths.max(), np.float32), 0.0
    places = zip(intervals.starts - starts[0], lengths, *_along(polynomial, intervals), strict=True)
    for product, (x_at, length, y_start, turns, frequency) in zip(products, places, strict=True):
        if abs(frequency - ramp_frequency) * len(ramp) > 0.01:
            ramp_frequency = frequency
            ramp = np.exp(-2j * np.pi * frequency * np.arange(len(ramp))).astype(np.complex64)
        turned, y_at = x[x_at : x_at + length] * ramp[:length], y_start - starts[1]
        later = y[y_at : y_at + length + lags[-1]].astype(turned.dtype, copy=False)
        product[0] = [np.vdot(later[lag : lag + length], turned) for lag in lags.tolist()]
        product *= np.exp(-2j * np.pi * turns * polynomial.rotates)
    products *= _amplitude_factor(polynomial, 1 + np.iscomplexobj(x)) / gain
    n = lengths[:, None] * valid_shares[intervals.numbers]
    return DistantLags.from_intervals(products, n, intervals, lags, _RINGING_MARGIN * ringing)


def _along(polynomial: DelayPolynomial, intervals: Bins) -> tuple[IntArray, RealArray, RealArray]:
    """Return where each interval begins in y, its fringe phase there, and its fringe rate."""
    shifts = np.rint(polynomial.shift_at((intervals.starts + intervals.stops) / 2))
    starts = intervals.starts + shifts.astype(np.int64)
    middles = starts + (intervals.stops - intervals.starts) / 2
    return starts, polynomial.turns_at(starts) % 1, polynomial.frequency_at(middles)


def _amplitude_factor(polynomial: DelayPolynomial, n_parts: int) -> int:
    """Return 2 for real samples that are fringe-rotated, which keep half of their amplitude."""
    return 2 if polynomial.rotates and n_parts == 1 else 1
