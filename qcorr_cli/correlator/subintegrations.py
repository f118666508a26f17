"""What both engines give: sums of lag products, cell by cell.

Cut a pair's keys into slices along its track, and group those into cells.

A slice has one key, one whole shift of y and no gap, and its fringe phase is linear in time. A cell
holds slices of one key and nearly one fractional delay. Quantization is undone cell by cell.
"""

from dataclasses import dataclass, fields

import numpy as np

from qcorr_cli.arrays import ComplexArray, IntArray, RealArray, sum_by
from qcorr_cli.bins import Bins
from qcorr_cli.correlator.decoding import DecodedStream, joined
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.intervals import overlaps, split_evenly

N_PHASES = 32
"""Fringe phases at which quantization is undone. The response's 16th harmonic is below 1e-5."""


@dataclass(frozen=True)
class SubIntegrations:
    """Sums over each cell's samples u, so that cells add. The first axis counts cells.

    x and y are integer weights less their key's mean, and y is turned by the fringe phase φ if that
    changes. Lag k pairs x[u] with y[u + shift + k], for k from −n_lags to n_lags.
    """

    n: RealArray
    cross: ComplexArray
    """Σ x y*, (n_cells, 2 n_lags + 1)."""
    n_products: RealArray
    """How many products each lag has; (n_cells, 1) if all have n."""
    autos: ComplexArray
    """Σ x x* and Σ y y* at each lag, (n_cells, 2, 2 n_lags + 1). Empty unless asked for."""
    powers: RealArray
    """Σ |x|² and Σ |y|², (n_cells, 2)."""
    signs: ComplexArray
    """Σ x y* at lag 0, of the weights' signs alone."""
    harmonics: ComplexArray
    """Σ e^(ihφ), (n_cells, N_PHASES / 2 + 1)."""
    fractions: RealArray
    """Σ f and Σ f², (n_cells, 2), where the track lies at lag f."""
    time: RealArray
    """Σ u."""
    frequency: RealArray
    """Σ dφ/du, in turns per sample."""

    @property
    def n_lags(self) -> int:
        return self.cross.shape[1] // 2

    @property
    def fraction(self) -> RealArray:
        return self.fractions[:, 0] / self.n

    @property
    def drift(self) -> RealArray:
        """The range of a steady drift that would spread the delay as much, in samples."""
        return np.sqrt(12 * np.maximum(self.fractions[:, 1] / self.n - self.fraction**2, 0))

    def means(self, sums: ComplexArray) -> ComplexArray:
        """Per product. A lag with few products is tapered away instead of being scaled up."""
        return sums / np.maximum(self.n_products, self.n[:, None] / 4)

    def merged(self, groups: IntArray) -> "SubIntegrations":
        n_groups = int(groups.max()) + 1
        return SubIntegrations(
            *(sum_by(getattr(self, f.name), groups, n_groups) for f in fields(self))
        )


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
class SliceLayout:
    slices: Slices
    key_of_cell: IntArray
    """Cells are in order of key, and then of time."""
    part_of_cell: IntArray
    """The number of the longer cell that each is a part of."""


def drift_length(polynomial: DelayPolynomial, keys: Bins) -> int:
    """Samples over which the delay changes by no more than a bin of fractions."""
    ends = keys.starts[0], keys.stops[-1]
    rate = max(*(abs(polynomial.rate_at(float(end))) for end in ends), 1e-15)
    return max(int(1 / (FRACTION_BINS * rate)), SHORTEST_CELL)


def whole_shifts(polynomial: DelayPolynomial, keys: Bins) -> IntArray:
    """The nearest whole delay, for each stretch of `keys`."""
    return np.rint(polynomial.shift_at((keys.starts + keys.stops - 1) / 2)).astype(np.int64)


def lay_out(
    x: DecodedStream,
    y: DecodedStream,
    polynomial: DelayPolynomial,
    keys: Bins,
    cell_lengths: tuple[int, int],
    block: int,
    n_lags: int,
) -> SliceLayout:
    """`cell_lengths` are those of a cell and of a longer one; `block` is the longest transform."""
    steady = keys.split(min(max(drift_length(polynomial, keys), 2 * n_lags), cell_lengths[0]))
    shifts = whole_shifts(polynomial, steady)
    cells, key_of_cell, part_of_cell = _group(steady, polynomial, shifts, cell_lengths)

    block_starts, block_stops, whose = split_evenly(steady.starts, steady.stops, block)
    starts, stops, in_block, _ = overlaps(block_starts, block_stops, *joined(x.runs))
    shift = shifts[whose[in_block]]
    starts, stops, kept, _ = overlaps(starts + shift, stops + shift, *joined(y.runs))
    bend = abs(polynomial.sky_freq * polynomial.accel)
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
        fraction=polynomial.shift_at(y_time - shift) - shift,
        drift=polynomial.rate_at(y_time) * (stops - starts),
        turns=polynomial.turns_at(y_time) % 1,
        frequency=polynomial.frequency_at(y_time),
    )
    parts = np.unique(part_of_cell[used], return_inverse=True)[1]
    return SliceLayout(slices, key_of_cell[used], parts)


def _group(
    steady: Bins, polynomial: DelayPolynomial, shifts: IntArray, cell_lengths: tuple[int, int]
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

    fraction = polynomial.shift_at((steady.starts + steady.stops - 1) / 2) - shifts
    fraction_bin = np.clip(((fraction + 0.5) * FRACTION_BINS).astype(int), 0, FRACTION_BINS - 1)
    n_slots = int(slot.max()) + 1

    def number(time: IntArray) -> IntArray:
        return (steady.numbers * n_slots + time) * FRACTION_BINS + fraction_bin

    _, first, cells = np.unique(number(slot), return_index=True, return_inverse=True)
    return cells, steady.numbers[first], number(slot // per_long)[first]
