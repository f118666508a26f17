"""Check whether narrow lines that both inputs share move ρ, which the flag `tone` reports.

Broad-band noise stops correlating within a few samples, and a tone does not. So the check
accumulates the products of the samples' signs at eight distant lags. It uses every sample, and its
sensitivity grows as the integration's error shrinks. The lags are whole microseconds, at which all
the tones of a phase-calibration comb add up.

The remedy is --remove tones, whose filters are designed in `spectral_lines`. The same check then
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
    ByteArray,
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
from qcorr_cli.checks.kernels.sign_products_reference import PHASOR_SCALE, SPARE_BYTES
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.recording.packed_samples import PackedSamples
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
_AUTO_LAGS = np.array([181, 421, 587])
"""The lags at which a stream's own signs show a strong line. A comb's tones cancel there."""
_STRONG_LINE = 1.5e-3
"""The rms of those correlations from a line with 0.35% of the power.

A weaker line adds under a tenth to the variance of ρ, unless it is narrower than 1/10,000 of the
sample rate.
"""
_INTERVAL_SAMPLES = 256, 8192
"""The range of lengths of the intervals whose scatter gives the noise of the sums."""
_MIN_INTERVALS, _AIMED_INTERVALS = 4, 12
"""The fewest intervals that allow a test, and the number beyond which more cost time for little."""
_INTERVALS_PER_GROUP = 16
"""The intervals that are tested together for a fast drift. At 32 MHz they last up to 4 ms."""
_FALSE_TONE_CHANCE = 1e-4
"""The chance that noise fails one test."""
_MIN_NOISE_SHARE = 0.03
"""The least noise taken along any axis of a complex sum, as a share of the whole."""
_PART_PAIRS = np.array([(0, 0), (1, 1), (1, 0), (0, 1)])
_PART_FACTORS = np.array([1, 1, 1j, -1j])
"""The factor with which the product of each of those parts of x and y enters x y*."""


def check_lags(sample_rate: Fraction | None) -> IntArray:
    """Return the lags of the check in samples: the near ones, and then the distant ones."""
    step = (sample_rate or 0) * _LAG_STEP_SECONDS or Fraction(_MIN_LAG_STEP)
    step = min(step * ceil(_MIN_LAG_STEP / step), Fraction(_MAX_LAG_STEP))
    return np.append(_NEAR_LAGS, [round(step * n) for n in _DISTANT_STEPS.tolist()])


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

    They are summed over chunks, and over groups of intervals. A tone that drifts in frequency
    cancels in `products`, but not in the first of these, nor a fast one in the second.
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
        numbers = intervals.numbers
        sums = cls._by_bin(products, n, numbers, intervals.n_bins, lags, allowed)
        if np.bincount(numbers).max() >= 2 * _INTERVALS_PER_GROUP:
            places = np.arange(len(numbers)) - np.searchsorted(numbers, numbers)
            is_first = places % _INTERVALS_PER_GROUP == 0
            in_group = np.cumsum(is_first) - 1
            groups = cls._by_bin(products, n, in_group, int(in_group[-1]) + 1, lags, allowed)
            by_group = groups.incoherent[..., 0, :]
            sums.incoherent[..., 1, :] = sum_by(by_group, numbers[is_first], intervals.n_bins)
        return sums

    @classmethod
    def _by_bin(
        cls,
        products: ComplexArray,
        n: RealArray,
        numbers: IntArray,
        n_bins: int,
        lags: IntArray,
        allowed: RealArray | float,
    ) -> "DistantLags":
        """Add up intervals by their bins' `numbers`, and fill in the first of `incoherent`."""

        def by_bin(values: Array) -> Array:
            return sum_by(values, numbers, n_bins)

        n_total, total, n_intervals = by_bin(n).real, by_bin(products), by_bin(1.0 * (n > 0)).real
        distant = slice(len(_NEAR_LAGS), None)
        means = ratio(total[..., distant], n_total[..., None])
        left = products[..., distant] - means[numbers] * n[..., None]
        squares = [np.einsum("ipk,ipk->ip", left, other) for other in (left.conj(), left)]
        scale = ratio(n_intervals, n_intervals - 1) / len(_DISTANT_STEPS)
        noise: Array = by_bin(np.stack(squares, axis=-1)) * scale[..., None]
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


class SignBits:
    """The signs of some streams of one recording, a bit each, over a range of positions."""

    def __init__(
        self, streams: IntArray, n_parts: int, origin: int, positions: range, compiled: bool
    ) -> None:
        """Make room for ascending `streams`. `origin` is the recording's number for position 0."""
        self.streams, self.n_parts, self._origin = streams, n_parts, origin
        self._first = (origin + positions.start) // 8 * 8
        n_bytes = (origin + positions.stop - self._first) // 8 + SPARE_BYTES
        self.bits: ByteArray = np.zeros((len(streams) * n_parts, n_bytes), np.uint8)
        self.kernels: ModuleType = sign_products_reference
        if compiled:
            from qcorr_cli.checks.kernels import sign_products

            self.kernels = sign_products

    def add(self, samples: PackedSamples, positions: range) -> None:
        """Take the signs at `positions`, which must follow those that were added before."""
        start, stop = self._origin + positions.start, self._origin + positions.stop
        self.kernels.pack_signs(samples, self.streams, start, stop, self._first, self.bits)

    def bit_of(self, positions: IntArray) -> IntArray:
        """Return the numbers of the bits that hold the signs at `positions`."""
        return positions + (self._origin - self._first)

    def rows_of(self, streams: IntArray, parts: IntArray) -> IntArray:
        """Return the rows of `bits` that hold some parts of some streams, (n_streams, n_parts)."""
        return np.searchsorted(self.streams, streams)[:, None] * self.n_parts + parts

    def line_strengths(self, streams: IntArray, positions: range, means: RealArray) -> RealArray:
        """Return the mean square of the streams' own correlations at distant lags, less its noise.

        `means` are the mean signs of the streams' real parts.
        """
        n = len(positions) - int(_AUTO_LAGS[-1])
        if n <= 0:
            return np.zeros(len(streams))
        first = int(self.bit_of(np.array(positions.start)))
        rows, whole = self.rows_of(streams, np.zeros(2, int)), np.array([[first, first, n, 0, 0]])
        sums = self.kernels.sum_sign_products(self.bits, self.bits, rows, whole, _AUTO_LAGS)[0]
        return np.maximum(np.mean((sums / n - means[:, None] ** 2) ** 2, axis=1) - 1 / n, 0)


def has_strong_lines(
    signs: tuple[SignBits, SignBits],
    pairs: IntArray,
    positions: tuple[range, range],
    means: RealArray,
) -> BoolArray:
    """Return True for each pair whose inputs may both have lines that add noise of their own.

    `means` are the mean signs, (n_pairs, x and y, n_parts).
    """
    x, y = (
        signs[side].line_strengths(pairs[:, side], positions[side], means[:, side, 0])
        for side in (0, 1)
    )
    return np.sqrt(x * y) > max(_STRONG_LINE**2, 4 / len(positions[0]))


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
    x, y = signs
    parts, factors = _PART_PAIRS[: x.n_parts**2], _PART_FACTORS[: x.n_parts**2]
    if polynomial.conjugate:
        factors = factors * (1 - 2 * parts[:, 1])
    rows = np.stack([signs[i].rows_of(pairs[:, i], parts[:, i]).ravel() for i in (0, 1)], axis=1)
    lengths, (y_starts, turns, frequencies) = (
        intervals.stops - intervals.starts,
        _along(polynomial, intervals),
    )
    phases = np.rint(np.stack([turns + 3.5 * frequencies, frequencies], axis=1) % 1 * 2.0**32)
    places = np.column_stack(
        [x.bit_of(intervals.starts), y.bit_of(y_starts), lengths, phases.astype(np.int64)]
    )
    shape = len(lengths), len(pairs), len(parts), len(lags)
    if polynomial.rotates:
        sums = x.kernels.sum_rotated_sign_products(x.bits, y.bits, rows, places, lags)
        sums = (sums[..., 0] - 1j * sums[..., 1]) / PHASOR_SCALE
    else:
        sums = x.kernels.sum_sign_products(x.bits, y.bits, rows, places, lags)
    products = np.einsum("iptk,t->ipk", sums.reshape(shape), factors)

    n = lengths[:, None] * valid_shares[intervals.numbers]
    mean_signs = means @ np.array([1, 1j])[: x.n_parts]
    offsets = (mean_signs[..., 0] * mean_signs[..., 1].conj())[intervals.numbers] * n
    if polynomial.rotates:
        middles = turns + frequencies * (lengths - 1) / 2
        offsets *= (np.exp(-2j * np.pi * middles) * np.sinc(frequencies * lengths))[:, None]
    # A sign follows its signal by the slope of the normal distribution at the threshold.
    thresholds = special.ndtri((1 + np.clip(means, -0.9, 0.9)) / 2)
    gains = np.exp(-(thresholds**2) / 2).sum(axis=-1).prod(axis=-1) * 2 / np.pi / x.n_parts
    gains /= _amplitude_factor(polynomial, x.n_parts)
    products = (products - offsets[..., None]) / gains[intervals.numbers][..., None]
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
