"""Keys say which sum each sample goes to: that of its row, phase bin, or class of power."""

from dataclasses import dataclass
from fractions import Fraction
from math import floor

import numpy as np

from qcorr_cli.arrays import IntArray


def overlaps(
    starts: IntArray, stops: IntArray, other_starts: IntArray, other_stops: IntArray
) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Where some stretches meet others, which must be in order and apart.

    Gives the start and stop of each overlap, and which of either list it lies in.
    """
    first = np.searchsorted(other_stops, starts, side="right")
    counts = np.maximum(np.searchsorted(other_starts, stops) - first, 0)
    own, within = spread(counts)
    other = first[own] + within
    low = np.maximum(starts[own], other_starts[other])
    return low, np.minimum(stops[own], other_stops[other]), own, other


def spread(counts: IntArray) -> tuple[IntArray, IntArray]:
    """Every (i, j) with j < counts[i], in order."""
    outer = np.repeat(np.arange(len(counts)), counts)
    return outer, np.arange(len(outer)) - (np.cumsum(counts) - counts)[outer]


def split_evenly(
    starts: IntArray, stops: IntArray, longest: int
) -> tuple[IntArray, IntArray, IntArray]:
    """The starts and stops of the fewest parts that are short enough, and whose each one is."""
    lengths = stops - starts
    n_parts = -(-lengths // longest)
    whose, index = spread(n_parts)
    low, high = (starts[whose] + lengths[whose] * (index + end) // n_parts[whose] for end in (0, 1))
    return low, high, whose


@dataclass(frozen=True)
class Keys:
    """Stretches of positions, in order and apart, each with the number of its sum."""

    starts: IntArray
    stops: IntArray
    numbers: IntArray
    n_keys: int

    @classmethod
    def of_rows(cls, positions: range, row_length: int) -> "Keys":
        """Numbered from the row in which `positions` begin."""
        rows = np.arange(positions.start // row_length, -(-positions.stop // row_length))
        starts = np.maximum(rows * row_length, positions.start)
        return cls(starts, np.append(starts, positions.stop)[1:], np.arange(len(rows)), len(rows))

    def within(self, positions: range) -> "Keys":
        first = np.searchsorted(self.stops, positions.start, side="right")
        chosen = slice(first, np.searchsorted(self.starts, positions.stop))
        starts = np.maximum(self.starts[chosen], positions.start)
        stops = np.minimum(self.stops[chosen], positions.stop)
        return Keys(starts, stops, self.numbers[chosen], self.n_keys)

    def split(self, longest: int) -> "Keys":
        starts, stops, whose = split_evenly(self.starts, self.stops, longest)
        return Keys(starts, stops, self.numbers[whose], self.n_keys)

    def crossed(self, inner: "Keys") -> "Keys":
        """A key for each combination: own number × inner.n_keys + inner number."""
        starts, stops, own, other = overlaps(self.starts, self.stops, inner.starts, inner.stops)
        numbers = self.numbers[own] * inner.n_keys + inner.numbers[other]
        return Keys(starts, stops, numbers, self.n_keys * inner.n_keys)

    def compacted(self) -> tuple["Keys", IntArray]:
        """Without unused numbers; and each new number's old one."""
        used, numbers = np.unique(self.numbers, return_inverse=True)
        return Keys(self.starts, self.stops, numbers, len(used)), used

    def only(self, numbers: range) -> "Keys":
        """Some of the keys, numbered from 0."""
        kept = (self.numbers >= numbers.start) & (self.numbers < numbers.stop)
        renumbered = self.numbers[kept] - numbers.start
        return Keys(self.starts[kept], self.stops[kept], renumbered, len(numbers))

    def lengths(self) -> IntArray:
        """How many positions each key has."""
        return np.bincount(self.numbers, self.stops - self.starts, self.n_keys).astype(np.int64)


@dataclass(frozen=True)
class Fold:
    """Phase bins of a period. Lengths are in samples, and exact."""

    bin_length: Fraction
    n_bins: int
    origin: Fraction
    """A position at which bin 0 begins."""

    def keys(self, positions: range) -> Keys:
        first = floor((positions.start - self.origin) / self.bin_length)
        lead = float(self.origin + first * self.bin_length - positions.start)
        steps = np.arange(int(len(positions) / self.bin_length) + 3)
        # A sample belongs to the bin that holds its time; rounding must not move an exact edge.
        edges = np.ceil(lead + steps * float(self.bin_length) - 1e-6).astype(np.int64)
        edges = positions.start + np.clip(edges, 0, len(positions))
        used = edges[1:] > edges[:-1]
        numbers = (first % self.n_bins + steps[:-1]) % self.n_bins
        return Keys(edges[:-1][used], edges[1:][used], numbers[used], self.n_bins)
