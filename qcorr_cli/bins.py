"""Keys say which sum each sample goes to: that of its row, phase bin, or class of power."""

from dataclasses import dataclass
from fractions import Fraction
from math import floor

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.intervals import overlaps, split_evenly


@dataclass(frozen=True)
class Bins:
    """Stretches of positions, in order and apart, each with the number of its sum."""

    starts: IntArray
    stops: IntArray
    numbers: IntArray
    n_keys: int

    @classmethod
    def of_rows(cls, positions: range, integration_length: int) -> "Bins":
        """Numbered from the row in which `positions` begin."""
        rows = np.arange(
            positions.start // integration_length, -(-positions.stop // integration_length)
        )
        starts = np.maximum(rows * integration_length, positions.start)
        return cls(starts, np.append(starts, positions.stop)[1:], np.arange(len(rows)), len(rows))

    def within(self, positions: range) -> "Bins":
        first = np.searchsorted(self.stops, positions.start, side="right")
        chosen = slice(first, np.searchsorted(self.starts, positions.stop))
        starts = np.maximum(self.starts[chosen], positions.start)
        stops = np.minimum(self.stops[chosen], positions.stop)
        return Bins(starts, stops, self.numbers[chosen], self.n_keys)

    def split(self, longest: int) -> "Bins":
        starts, stops, whose = split_evenly(self.starts, self.stops, longest)
        return Bins(starts, stops, self.numbers[whose], self.n_keys)

    def crossed(self, inner: "Bins") -> "Bins":
        """A key for each combination: own number × inner.n_keys + inner number."""
        starts, stops, own, other = overlaps(self.starts, self.stops, inner.starts, inner.stops)
        numbers = self.numbers[own] * inner.n_keys + inner.numbers[other]
        return Bins(starts, stops, numbers, self.n_keys * inner.n_keys)

    def compacted(self) -> tuple["Bins", IntArray]:
        """Without unused numbers; and each new number's old one."""
        used, numbers = np.unique(self.numbers, return_inverse=True)
        return Bins(self.starts, self.stops, numbers, len(used)), used

    def only(self, numbers: range) -> "Bins":
        """Some of the keys, numbered from 0."""
        kept = (self.numbers >= numbers.start) & (self.numbers < numbers.stop)
        renumbered = self.numbers[kept] - numbers.start
        return Bins(self.starts[kept], self.stops[kept], renumbered, len(numbers))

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

    def keys(self, positions: range) -> Bins:
        first = floor((positions.start - self.origin) / self.bin_length)
        lead = float(self.origin + first * self.bin_length - positions.start)
        steps = np.arange(int(len(positions) / self.bin_length) + 3)
        # A sample belongs to the bin that holds its time; rounding must not move an exact edge.
        edges = np.ceil(lead + steps * float(self.bin_length) - 1e-6).astype(np.int64)
        edges = positions.start + np.clip(edges, 0, len(positions))
        used = edges[1:] > edges[:-1]
        numbers = (first % self.n_bins + steps[:-1]) % self.n_bins
        return Bins(edges[:-1][used], edges[1:][used], numbers[used], self.n_bins)
