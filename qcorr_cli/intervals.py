"""To be described."""

import numpy as np

from qcorr_cli.arrays import BoolArray, IntArray


def overlaps(
    starts: IntArray, stops: IntArray, other_starts: IntArray, other_stops: IntArray
) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Where some stretches meet others, which must be in order and apart.

    Gives the start and stop of each overlap, and which of either list it lies in.
    """
    first = np.searchsorted(other_stops, starts, side="right")
    counts = np.maximum(np.searchsorted(other_starts, stops) - first, 0)
    own, within = index_pairs(counts)
    other = first[own] + within
    low = np.maximum(starts[own], other_starts[other])
    return low, np.minimum(stops[own], other_stops[other]), own, other


def index_pairs(counts: IntArray) -> tuple[IntArray, IntArray]:
    """Every (i, j) with j < counts[i], in order."""
    outer = np.repeat(np.arange(len(counts)), counts)
    return outer, np.arange(len(outer)) - (np.cumsum(counts) - counts)[outer]


def split_evenly(
    starts: IntArray, stops: IntArray, longest: int
) -> tuple[IntArray, IntArray, IntArray]:
    """The starts and stops of the fewest parts that are short enough, and whose each one is."""
    lengths = stops - starts
    n_parts = -(-lengths // longest)
    whose, index = index_pairs(n_parts)
    low, high = (starts[whose] + lengths[whose] * (index + end) // n_parts[whose] for end in (0, 1))
    return low, high, whose


def true_intervals(flags: BoolArray) -> tuple[IntArray, IntArray]:
    """Where each run of True starts and stops."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return changes[::2], changes[1::2]
