"""Divide a pair's time bins into slices and sub-integrations, and define what is summed in them.

A slice lies in one bin, has one whole-sample shift of y and no gap, and its fringe phase is linear
in time. A sub-integration holds slices of one bin that have nearly the same fractional delay. Both
correlators sum their products by sub-integration, and quantization is corrected in each one.
"""

from dataclasses import dataclass, fields

import numpy as np

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray, sum_by
from qcorr_cli.correlator.level_weights_and_decoding import DecodedStream, joined_runs
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.intervals import overlaps, split_evenly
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
    """The number of the long sub-integration to which each short one belongs."""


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
    subint_lengths: tuple[int, int],
    block_length: int,
    n_lags: int,
) -> SliceLayout:
    """Cut the samples that are valid in both x and y into slices, and group the slices.

    `subint_lengths` are the samples in a short sub-integration and in a long one. `block_length` is
    the most samples in one FFT block.
    """
    steady = bins.split(min(max(drift_length(polynomial, bins), 2 * n_lags), subint_lengths[0]))
    shifts = whole_shifts(polynomial, steady)
    subints, bin_of_subint, long_subint_of = _group_into_subints(
        steady, polynomial, shifts, subint_lengths
    )

    block_starts, block_stops, parents = split_evenly(steady.starts, steady.stops, block_length)
    starts, stops, in_block, _ = overlaps(block_starts, block_stops, *joined_runs(x.runs))
    shift = shifts[parents[in_block]]
    starts, stops, kept, _ = overlaps(starts + shift, stops + shift, *joined_runs(y.runs))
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
    long_subints = np.unique(long_subint_of[used], return_inverse=True)[1]
    return SliceLayout(slices, bin_of_subint[used], long_subints)


def _group_into_subints(
    steady: Bins, polynomial: DelayPolynomial, shifts: IntArray, subint_lengths: tuple[int, int]
) -> tuple[IntArray, IntArray, IntArray]:
    """Group intervals of nearly steady delay into sub-integrations.

    Return each interval's sub-integration, each sub-integration's bin, and a label for the long
    sub-integration round it.
    """
    lengths = steady.stops - steady.starts
    order = np.argsort(steady.numbers, kind="stable")
    bin_lengths = steady.lengths()
    # Count the bin's own samples up to the middle of each interval.
    elapsed = np.empty_like(lengths)
    elapsed[order] = np.cumsum(lengths[order]) - (lengths[order] + 1) // 2
    elapsed -= (np.cumsum(bin_lengths) - bin_lengths)[steady.numbers]
    bin_length = bin_lengths[steady.numbers]
    n_long = np.maximum(bin_length // subint_lengths[1], 1)
    per_long = np.maximum(-(-bin_length // subint_lengths[0]) // n_long, 1)
    slot = elapsed * (n_long * per_long) // bin_length

    fraction = polynomial.shift_at((steady.starts + steady.stops - 1) / 2) - shifts
    fraction_bin = np.clip(((fraction + 0.5) * FRACTION_BINS).astype(int), 0, FRACTION_BINS - 1)
    n_slots = int(slot.max()) + 1

    def number(time: IntArray) -> IntArray:
        return (steady.numbers * n_slots + time) * FRACTION_BINS + fraction_bin

    _, first, subints = np.unique(number(slot), return_index=True, return_inverse=True)
    return subints, steady.numbers[first], number(slot // per_long)[first]
