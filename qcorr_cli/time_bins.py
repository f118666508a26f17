"""Assign samples to bins, so that the correlator knows which accumulation each one adds to.

A position is a sample's number, counted from the start of the first integration. A bin is a set of
positions that are accumulated together: an integration, one phase bin of a fold within it, or the
samples of one class of total power.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import floor

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.intervals import overlaps, split_evenly


@dataclass(frozen=True)
class Bins:
    """Disjoint intervals of positions, in rising order, each labelled with the number of its bin.

    Interval i runs from `starts[i]` up to `stops[i]`, and belongs to bin `numbers[i]`. A bin may
    have many intervals, or none.
    """

    starts: IntArray
    stops: IntArray
    numbers: IntArray
    n_bins: int

    @classmethod
    def regular(cls, positions: range, length: int) -> "Bins":
        """Return consecutive bins of `length` positions, with their edges at multiples of it.

        Bin 0 is the one in which `positions` begin.
        """
        numbers = np.arange(positions.start // length, -(-positions.stop // length))
        starts = np.maximum(numbers * length, positions.start)
        return cls(
            starts, np.append(starts, positions.stop)[1:], np.arange(len(numbers)), len(numbers)
        )

    def within(self, positions: range) -> "Bins":
        """Return the same bins, with their intervals cut to `positions`."""
        first = np.searchsorted(self.stops, positions.start, side="right")
        chosen = slice(first, np.searchsorted(self.starts, positions.stop))
        starts = np.maximum(self.starts[chosen], positions.start)
        stops = np.minimum(self.stops[chosen], positions.stop)
        return Bins(starts, stops, self.numbers[chosen], self.n_bins)

    def split(self, max_length: int) -> "Bins":
        """Return the same bins, with each interval cut evenly into ones of at most `max_length`."""
        starts, stops, parents = split_evenly(self.starts, self.stops, max_length)
        return Bins(starts, stops, self.numbers[parents], self.n_bins)

    def crossed(self, inner: "Bins") -> "Bins":
        """Return a bin for each combination of one of these bins with one of `inner`.

        Its number is this bin's number × inner.n_bins + the inner bin's number.
        """
        starts, stops, outer_index, inner_index = overlaps(
            self.starts, self.stops, inner.starts, inner.stops
        )
        numbers = self.numbers[outer_index] * inner.n_bins + inner.numbers[inner_index]
        return Bins(starts, stops, numbers, self.n_bins * inner.n_bins)

    def compacted(self) -> tuple["Bins", IntArray]:
        """Return the bins renumbered without the empty ones, and each one's old number."""
        used, numbers = np.unique(self.numbers, return_inverse=True)
        return Bins(self.starts, self.stops, numbers, len(used)), used

    def only(self, numbers: range) -> "Bins":
        """Return the bins that have these `numbers`, renumbered from 0."""
        kept = (self.numbers >= numbers.start) & (self.numbers < numbers.stop)
        renumbered = self.numbers[kept] - numbers.start
        return Bins(self.starts[kept], self.stops[kept], renumbered, len(numbers))

    def lengths(self) -> IntArray:
        """Return how many positions each bin holds, (n_bins,)."""
        return np.bincount(self.numbers, self.stops - self.starts, self.n_bins).astype(np.int64)


@dataclass(frozen=True)
class Fold:
    """The phase bins into which --fold divides a period."""

    bin_length: Fraction
    """The exact length of one phase bin, in samples."""
    n_phase_bins: int
    origin: Fraction
    """A position at which phase bin 0 begins."""

    def bins(self, positions: range) -> Bins:
        """Return the intervals of `positions` that fall into each phase bin."""
        first = floor((positions.start - self.origin) / self.bin_length)
        lead = float(self.origin + first * self.bin_length - positions.start)
        steps = np.arange(int(len(positions) / self.bin_length) + 3)
        # A sample belongs to the bin that holds its time; rounding must not move an exact edge.
        edges = np.ceil(lead + steps * float(self.bin_length) - 1e-6).astype(np.int64)
        edges = positions.start + np.clip(edges, 0, len(positions))
        used = edges[1:] > edges[:-1]
        numbers = (first % self.n_phase_bins + steps[:-1]) % self.n_phase_bins
        return Bins(edges[:-1][used], edges[1:][used], numbers[used], self.n_phase_bins)
