"""Intersect, split and find intervals of samples, many at a time.

A list of intervals is a pair of integer arrays, `starts` and `stops`. An interval includes its
start and excludes its stop.
"""

import numpy as np

from qcorr_cli.array_helpers import BoolArray, IntArray


def overlaps(
    starts: IntArray, stops: IntArray, other_starts: IntArray, other_stops: IntArray
) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Return the intersections of two lists of intervals.

    The other intervals must be disjoint and in rising order. The four arrays are each
    intersection's start and stop, and the index of the interval that holds it in the first list and
    in the other.
    """
    first = np.searchsorted(other_stops, starts, side="right")
    counts = np.maximum(np.searchsorted(other_starts, stops) - first, 0)
    index_in_first, within = index_pairs(counts)
    index_in_other = first[index_in_first] + within
    low = np.maximum(starts[index_in_first], other_starts[index_in_other])
    return (
        low,
        np.minimum(stops[index_in_first], other_stops[index_in_other]),
        index_in_first,
        index_in_other,
    )


def index_pairs(counts: IntArray) -> tuple[IntArray, IntArray]:
    """Return every (i, j) with j < counts[i], in order, as an array of i and an array of j."""
    outer = np.repeat(np.arange(len(counts)), counts)
    return outer, np.arange(len(outer)) - (np.cumsum(counts) - counts)[outer]


def split_evenly(
    starts: IntArray, stops: IntArray, max_length: int
) -> tuple[IntArray, IntArray, IntArray]:
    """Cut each interval evenly into the fewest pieces that are no longer than `max_length`.

    Return the pieces' starts and stops, and the index of the interval that each came from.
    """
    lengths = stops - starts
    n_pieces = -(-lengths // max_length)
    parents, index = index_pairs(n_pieces)
    low, high = (
        starts[parents] + lengths[parents] * (index + end) // n_pieces[parents] for end in (0, 1)
    )
    return low, high, parents


def true_intervals(flags: BoolArray) -> tuple[IntArray, IntArray]:
    """Return the starts and stops of the runs of True in a one-dimensional array."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return changes[::2], changes[1::2]
