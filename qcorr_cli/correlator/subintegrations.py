"""Divide a pair's time bins into slices and sub-integrations, and define what is summed in them.

A slice lies in one bin, has one whole-sample shift of y and no gap, and its fringe phase is linear
in time. A sub-integration holds slices of one bin that have nearly the same fractional delay. Both
correlators sum their products by sub-integration, and quantization is corrected in each one.
"""

from dataclasses import dataclass, fields

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ComplexArray, IntArray, RealArray, sum_by
from qcorr_cli.correlator.decoded_stream import DecodedStream
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.intervals import index_pairs, overlaps, split_evenly
from qcorr_cli.time_bins import Bins

N_PHASES = 32
"""The number of fringe phases at which quantization is corrected.

The 16th harmonic of the quantizer's response to the fringe phase is below 1e-5.
"""
FRACTION_BINS = 16
"""The steps per sample into which fractional delays are sorted.

The drift within a sub-integration then loses under 0.7%, and that is corrected.
"""
MAX_SLICE_SAMPLES = 1 << 16
"""The longest slice. The squares of so many filtered values fit in a vector's 32-bit lanes."""
MIN_SUBINT_SAMPLES = 1024
"""The shortest length to which a bin is cut into sub-integrations."""
_MAX_PHASE_BEND_TURNS = 5e-4
"""The most by which the fringe phase may depart from a straight line within a slice."""


_MEDIUM_PER_BIN, _MAX_MEDIUM_SAMPLES = 64, 1 << 18
"""The number and the greatest length of the medium sub-integrations of a bin."""
_LONG_PER_BIN = 8
"""The long sub-integrations in a bin. The noise in one biases ρ by under a tenth of the error."""
_SHORT_PER_MEDIUM = 3
"""The short sub-integrations with which each medium one begins. They give an error bar to 7%."""


@dataclass(frozen=True)
class SubintLengths:
    """The samples in the three kinds of sub-integration, each of which holds those of the last.

    The differences between adjacent short ones give the noise. They are so close in time that a ρ
    which changes, as under a noise diode, hardly adds to that. The medium ones follow the phase in
    time. The long ones give ρ, since noise biases the quantization correction of shorter ones.
    """

    short: int
    medium: int
    long: int

    @classmethod
    def for_bins(cls, bin_length: int, n_lags: int) -> "SubintLengths":
        """Return the lengths for bins that have so many samples in all."""
        least = max(MIN_SUBINT_SAMPLES, 4 * n_lags)
        medium = min(bin_length // _MEDIUM_PER_BIN, _MAX_MEDIUM_SAMPLES)
        short = max(least, min(medium // 8, 2 * MIN_SUBINT_SAMPLES))
        medium = medium if medium >= 2 * _SHORT_PER_MEDIUM * short else short
        return cls(short, medium, max(bin_length // _LONG_PER_BIN, 8 * least))

    @classmethod
    def whole(cls) -> "SubintLengths":
        """Return lengths so great that they never divide a bin."""
        return cls(1 << 40, 1 << 40, 1 << 40)


@dataclass(frozen=True)
class SubIntegrations:
    """Sums over the positions u of each sub-integration, so that sub-integrations add.

    The first axis of every array counts sub-integrations. Here x and y are integer weights less
    their bin's mean, and y is rotated by the fringe phase φ if that changes. Lag k pairs x[u] with
    y[u + shift + k], for k from −n_lags to n_lags.
    """

    n: RealArray
    """The number of samples."""
    cross: ComplexArray
    """The cross products Σ x y* at each lag, (n_subints, 2 n_lags + 1)."""
    n_products: RealArray
    """The number of products at each lag, or (n_subints, 1) if every lag has n."""
    autos: ComplexArray
    """The sums Σ x x* and Σ y y*, (n_subints, 2, 2 n_lags + 1). They are empty unless asked for."""
    powers: RealArray
    """The powers Σ |x|² and Σ |y|², (n_subints, 2)."""
    signs: ComplexArray
    """The cross product Σ x y* at lag 0, of the weights' signs alone."""
    harmonics: ComplexArray
    """The harmonics Σ e^(ihφ) of the fringe phase, (n_subints, N_PHASES / 2 + 1)."""
    fractions: RealArray
    """The sums Σ f and Σ f² of the fractional delay f in samples, (n_subints, 2)."""
    time: RealArray
    """The sum Σ u of the positions."""
    frequency: RealArray
    """The sum Σ dφ/du of the fringe rate, in turns per sample."""

    @property
    def n_lags(self) -> int:
        """The number of lags on either side of the delay model."""
        return self.cross.shape[1] // 2

    @property
    def fraction(self) -> RealArray:
        """The mean fractional delay, in samples."""
        return self.fractions[:, 0] / self.n

    @property
    def drift(self) -> RealArray:
        """The range of a steady drift that would spread the delay as much, in samples."""
        return np.sqrt(12 * np.maximum(self.fractions[:, 1] / self.n - self.fraction**2, 0))

    def means(self, sums: ComplexArray) -> ComplexArray:
        """Return `sums` per product.

        A lag with few products is tapered away instead of being scaled up.
        """
        return sums / np.maximum(self.n_products, self.n[:, None] / 4)

    def merged(self, groups: IntArray) -> "SubIntegrations":
        """Return longer sub-integrations, by adding up those that have the same group number."""
        n_groups = int(groups.max()) + 1
        return SubIntegrations(
            *(sum_by(getattr(self, f.name), groups, n_groups) for f in fields(self))
        )


@dataclass(frozen=True)
class Slices:
    """The slices of one pair, in order of time. Every array is (n_slices,)."""

    start: IntArray
    """The position of the slice's first sample of x."""
    length: IntArray
    shift: IntArray
    """The whole delay in samples: x[u] meets y[u + shift] at lag 0."""
    subint: IntArray
    """The number of the slice's sub-integration."""
    block_start: IntArray
    """The position at which the slice's FFT block begins.

    The slices of one block go through one transform, gaps and all.
    """
    fraction: RealArray
    """The delay beyond `shift` at the slice's middle, in samples."""
    drift: RealArray
    """The change in delay from end to end of the slice, in samples."""
    turns: RealArray
    """The fringe phase at the slice's middle, in turns."""
    frequency: RealArray
    """The fringe rate at the slice's middle, in turns per sample."""

    @property
    def offset(self) -> IntArray:
        """The samples from the start of each slice's FFT block to the start of the slice."""
        return self.start - self.block_start


@dataclass(frozen=True)
class SliceLayout:
    """A pair's slices, and how their sub-integrations are grouped."""

    slices: Slices
    bin_of_subint: IntArray
    """The bin of each sub-integration. Sub-integrations are in order of bin, and then of time."""
    long_subint_of: IntArray
    """The number of the long sub-integration to which each one belongs."""
    is_short: BoolArray
    """True for each short sub-integration. The others are the rest of a medium one."""


def drift_length(polynomial: DelayPolynomial, bins: Bins) -> int:
    """Return the samples over which the delay changes by 1 / FRACTION_BINS of a sample.

    The result is never less than MIN_SUBINT_SAMPLES.
    """
    ends = bins.starts[0], bins.stops[-1]
    rate = max(*(abs(polynomial.rate_at(float(end))) for end in ends), 1e-15)
    return max(int(1 / (FRACTION_BINS * rate)), MIN_SUBINT_SAMPLES)


def whole_shifts(polynomial: DelayPolynomial, bins: Bins) -> IntArray:
    """Return the delay at the middle of each interval of `bins`, rounded to whole samples."""
    return np.rint(polynomial.shift_at((bins.starts + bins.stops - 1) / 2)).astype(np.int64)


def lay_out_slices(
    x: DecodedStream,
    y: DecodedStream,
    polynomial: DelayPolynomial,
    bins: Bins,
    lengths: SubintLengths,
    block_length: int,
    n_lags: int,
) -> SliceLayout:
    """Cut the samples that are valid in both x and y into slices, and group the slices.

    `block_length` is the most samples in one FFT block.
    """
    by_time, bin_of_slot, long_of_slot, is_short = _divide_in_time(bins, lengths)
    steady = by_time.split(max(drift_length(polynomial, bins), 2 * n_lags))
    shifts = whole_shifts(polynomial, steady)
    fraction = polynomial.shift_at((steady.starts + steady.stops - 1) / 2) - shifts
    fraction_bin = np.clip(((fraction + 0.5) * FRACTION_BINS).astype(int), 0, FRACTION_BINS - 1)
    subints = steady.numbers * FRACTION_BINS + fraction_bin
    block_starts, block_stops, parents = split_evenly(steady.starts, steady.stops, block_length)
    starts, stops, in_block, _ = overlaps(block_starts, block_stops, *x.valid_intervals)
    shift = shifts[parents[in_block]]
    starts, stops, kept, _ = overlaps(starts + shift, stops + shift, *y.valid_intervals)
    bend = abs(polynomial.sky_freq * polynomial.accel)
    max_length = min(
        MAX_SLICE_SAMPLES, int(np.sqrt(8 * _MAX_PHASE_BEND_TURNS / max(bend, 1e-30))) + 1
    )
    starts, stops, cut = split_evenly(starts, stops, max_length)
    in_block = in_block[kept[cut]]
    shift, y_time = shifts[parents[in_block]], (starts + stops - 1) / 2

    used, subint = np.unique(subints[parents[in_block]], return_inverse=True)
    slices = Slices(
        start=starts - shift,
        length=stops - starts,
        shift=shift,
        subint=subint,
        block_start=block_starts[in_block],
        fraction=polynomial.shift_at(y_time - shift) - shift,
        drift=polynomial.rate_at(y_time) * (stops - starts),
        turns=polynomial.turns_at(y_time) % 1,
        frequency=polynomial.frequency_at(y_time),
    )
    slot, fraction_bin = np.divmod(used, FRACTION_BINS)
    long = np.unique(long_of_slot[slot] * FRACTION_BINS + fraction_bin, return_inverse=True)[1]
    return SliceLayout(slices, bin_of_slot[slot], long, is_short[slot])


def _divide_in_time(
    bins: Bins, lengths: SubintLengths
) -> tuple[Bins, IntArray, IntArray, BoolArray]:
    """Divide each bin's samples into slots of time, which the fractional delay may divide again.

    Return the slots, and for each its bin, its long sub-integration, and whether it is short.
    """
    # The work is done with each bin's intervals laid end to end, and the bins one after another.
    order, bin_lengths = np.argsort(bins.numbers, kind="stable"), bins.lengths()
    ends = np.cumsum((bins.stops - bins.starts)[order])
    n_long = np.maximum(bin_lengths // lengths.long, 1)
    per_long = np.maximum(-(-bin_lengths // lengths.medium) // n_long, 1)
    bin_numbers, index = index_pairs(n_long * per_long * (bin_lengths > 0))
    low, high = (
        (np.cumsum(bin_lengths) - bin_lengths)[bin_numbers]
        + bin_lengths[bin_numbers] * (index + end) // (n_long * per_long)[bin_numbers]
        for end in (0, 1)
    )
    long = (np.cumsum(n_long) - n_long)[bin_numbers] + index // per_long[bin_numbers]
    n_short = _SHORT_PER_MEDIUM * (lengths.medium > lengths.short)
    edges = np.minimum(low[:, None] + lengths.short * np.arange(n_short + 1), high[:, None]).ravel()
    starts, stops, interval, slot = overlaps(
        np.append(0, ends[:-1]), ends, edges, np.append(edges[1:], ends[-1])
    )
    offsets = (bins.stops[order] - ends)[interval]
    kept = np.argsort(starts + offsets, kind="stable")
    kept = kept[(stops > starts)[kept]]
    slots = Bins((starts + offsets)[kept], (stops + offsets)[kept], slot[kept], len(edges))
    is_short = np.tile(np.arange(n_short + 1) < max(n_short, 1), len(low))
    return slots, np.repeat(bin_numbers, n_short + 1), np.repeat(long, n_short + 1), is_short
