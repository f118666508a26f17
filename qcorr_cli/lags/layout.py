"""Cut a pair's keys into slices along its track, and group those into cells.

A slice has one key, one whole shift of y and no gap, and its fringe phase is linear in time. A cell
holds slices of one key and nearly one fractional delay. Quantization is undone cell by cell.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray
from qcorr_cli.counting.keys import Keys, overlaps, split_evenly
from qcorr_cli.delay.track import Track
from qcorr_cli.lags.signal import Signal, joined

FRACTION_BINS = 16
"""Per sample of delay. The drift within a cell then loses under 0.7%, and that is corrected."""
LONGEST_SLICE = 1 << 16
"""The squares of so many filtered values fit in the 32-bit lanes of a vector."""
SHORTEST_CELL = 1024
_BENT_TURNS = 5e-4
"""By how much the phase may depart from a straight line within a slice."""


@dataclass(frozen=True)
class Slices:
    """One entry each, in order of time."""

    start: IntArray
    length: IntArray
    shift: IntArray
    """x[u] meets y[u + shift] at lag 0."""
    cell: IntArray
    block_start: IntArray
    """Where its block begins. Slices of one block go through one transform, gaps and all."""
    fraction: RealArray
    """The delay beyond `shift` at the middle, in samples."""
    drift: RealArray
    """By how much that changes from end to end."""
    turns: RealArray
    """The fringe phase at the middle."""
    frequency: RealArray
    """Its rate, in turns per sample."""

    @property
    def offset(self) -> IntArray:
        """From its block's start."""
        return self.start - self.block_start


@dataclass(frozen=True)
class Layout:
    slices: Slices
    key_of_cell: IntArray
    """Cells are in order of key, and then of time."""
    part_of_cell: IntArray
    """The number of the longer cell that each is a part of."""


def drift_length(track: Track, keys: Keys) -> int:
    """Samples over which the delay changes by no more than a bin of fractions."""
    ends = keys.starts[0], keys.stops[-1]
    rate = max(*(abs(track.rate_at(float(end))) for end in ends), 1e-15)
    return max(int(1 / (FRACTION_BINS * rate)), SHORTEST_CELL)


def whole_shifts(track: Track, keys: Keys) -> IntArray:
    """The nearest whole delay, for each stretch of `keys`."""
    return np.rint(track.shift_at((keys.starts + keys.stops - 1) / 2)).astype(np.int64)


def lay_out(
    x: Signal,
    y: Signal,
    track: Track,
    keys: Keys,
    cell_lengths: tuple[int, int],
    block: int,
    n_lags: int,
) -> Layout:
    """`cell_lengths` are those of a cell and of a longer one; `block` is the longest transform."""
    steady = keys.split(min(max(drift_length(track, keys), 2 * n_lags), cell_lengths[0]))
    shifts = whole_shifts(track, steady)
    cells, key_of_cell, part_of_cell = _group(steady, track, shifts, cell_lengths)

    block_starts, block_stops, whose = split_evenly(steady.starts, steady.stops, block)
    starts, stops, in_block, _ = overlaps(block_starts, block_stops, *joined(x.runs))
    shift = shifts[whose[in_block]]
    starts, stops, kept, _ = overlaps(starts + shift, stops + shift, *joined(y.runs))
    bend = abs(track.sky_freq * track.accel)
    longest = min(LONGEST_SLICE, int(np.sqrt(8 * _BENT_TURNS / max(bend, 1e-30))) + 1)
    starts, stops, cut = split_evenly(starts, stops, longest)
    in_block = in_block[kept[cut]]
    shift, y_time = shifts[whose[in_block]], (starts + stops - 1) / 2

    used, cell = np.unique(cells[whose[in_block]], return_inverse=True)
    slices = Slices(
        start=starts - shift,
        length=stops - starts,
        shift=shift,
        cell=cell,
        block_start=block_starts[in_block],
        fraction=track.shift_at(y_time - shift) - shift,
        drift=track.rate_at(y_time) * (stops - starts),
        turns=track.turns_at(y_time) % 1,
        frequency=track.frequency_at(y_time),
    )
    parts = np.unique(part_of_cell[used], return_inverse=True)[1]
    return Layout(slices, key_of_cell[used], parts)


def _group(
    steady: Keys, track: Track, shifts: IntArray, cell_lengths: tuple[int, int]
) -> tuple[IntArray, IntArray, IntArray]:
    """Each stretch's cell; and each cell's key, and a number for the longer cell round it."""
    lengths = steady.stops - steady.starts
    order = np.argsort(steady.numbers, kind="stable")
    key_lengths = steady.lengths()
    # The key's own samples up to each stretch's middle.
    elapsed = np.empty_like(lengths)
    elapsed[order] = np.cumsum(lengths[order]) - (lengths[order] + 1) // 2
    elapsed -= (np.cumsum(key_lengths) - key_lengths)[steady.numbers]
    own_length = key_lengths[steady.numbers]
    n_long = np.maximum(own_length // cell_lengths[1], 1)
    per_long = np.maximum(-(-own_length // cell_lengths[0]) // n_long, 1)
    slot = elapsed * (n_long * per_long) // own_length

    fraction = track.shift_at((steady.starts + steady.stops - 1) / 2) - shifts
    fraction_bin = np.clip(((fraction + 0.5) * FRACTION_BINS).astype(int), 0, FRACTION_BINS - 1)
    n_slots = int(slot.max()) + 1

    def number(time: IntArray) -> IntArray:
        return (steady.numbers * n_slots + time) * FRACTION_BINS + fraction_bin

    _, first, cells = np.unique(number(slot), return_index=True, return_inverse=True)
    return cells, steady.numbers[first], number(slot // per_long)[first]
