"""Sum a pair's lag products along its track, by counting or by transforms."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

import numpy as np
from scipy import fft

from qcorr_cli.arrays import ComplexArray, IntArray, RealArray, select
from qcorr_cli.counting.keys import Keys
from qcorr_cli.counting.plan import PARTS
from qcorr_cli.delay.track import Track
from qcorr_cli.lags import counted, fourier
from qcorr_cli.lags.cells import N_PHASES, Cells, sum_by
from qcorr_cli.lags.layout import Layout, Slices, lay_out
from qcorr_cli.lags.signal import Signal

_SAMPLES_AT_ONCE = 1 << 18
"""Decoded at a time: both inputs then take 1 MB, and stay in the cache."""
_TABLE_FACTORS = np.array([1, 1, 1j, -1j])
"""Of each of PARTS in x y*."""


@dataclass(frozen=True)
class Engine:
    n_lags: int
    """On either side of the track."""
    by_counting: bool = False
    with_autos: bool = False

    def transform_size(self, cell_length: int) -> int:
        """Padding takes an eighth of a transform, or a quarter of one too long for the cache."""
        size = max((8 if self.n_lags <= 512 else 4) << (self.n_lags - 1).bit_length(), 1024)
        return min(size, 1 << (cell_length + self.n_lags - 1).bit_length())


COUNTING = Engine(counted.N_LAGS, by_counting=True)


@dataclass(frozen=True)
class Side:
    signal: Signal
    means: RealArray
    """(n_keys, n_parts), of the weights."""
    sign_means: RealArray
    spread: float
    """Roughly the weights' rms."""


def measure_cells(
    x: Side, y: Side, track: Track, keys: Keys, engine: Engine, cell_lengths: tuple[int, int]
) -> tuple[Cells, Layout] | None:
    """None if x and y have no valid sample in common. See `lay_out` for `cell_lengths`."""
    size = engine.transform_size(min(cell_lengths[0], int((keys.stops - keys.starts).max())))
    block = 1 << 62 if engine.by_counting else size - engine.n_lags
    layout = lay_out(x.signal, y.signal, track, keys, cell_lengths, block, engine.n_lags)
    slices, n_cells = layout.slices, len(layout.key_of_cell)
    if not n_cells:
        return None
    n_parts, slice_keys = x.signal.n_parts, layout.key_of_cell[slices.cell]
    means = np.zeros((len(slice_keys), 2, 2), np.float32)
    for index, side in enumerate((x, y)):
        means[:, index, :n_parts] = side.means[slice_keys] * side.signal.unit
    step = counted.step_for(np.abs(slices.frequency).max())
    loops = _loops("counting_kernels", "counted", x.signal.compiled)
    transformer = _Transformer(x, y, track.rotates, engine, size, n_cells)

    moments, lags = [], []
    for chosen, values, places in _chunks(x.signal, y.signal, slices, engine, size):
        parts = [(values[0][i], values[1][j], places, step) for i, j in PARTS[: n_parts**2]]
        moments.append(np.stack([loops.sum_moments(*each) for each in parts], axis=1))
        if engine.by_counting:
            lags.append(np.stack([loops.count_lags(*each)[..., 1:] for each in parts], axis=1))
        else:
            transformer.add(values, places, select(slices, chosen), means[chosen])

    def by_cell(values: ComplexArray | RealArray) -> RealArray:
        return sum_by(values, slices.cell, n_cells)

    n, totals = slices.length.astype(float), np.concatenate(moments).astype(float)
    harmonics = _harmonics(slices)
    # A slice's sums are relative to its middle, and each step's phase was taken as steady.
    turning = np.exp(-2j * np.pi * slices.turns * track.rotates) / counted.PHASOR_SCALE
    turning /= np.sinc(np.minimum(np.abs(slices.frequency) * step, 0.5))
    mean_phasor = harmonics[:, 1].conj() / n if track.rotates else 1
    sums = np.stack([totals[:, :n_parts, side] for side in (0, 1)], axis=1)
    own_means = means[..., :n_parts].astype(float)
    squares = totals[:, :n_parts, 2:4].sum(axis=1)
    powers = squares - (own_means * (2 * sums - n[:, None, None] * own_means)).sum(axis=-1)
    sign_means = [_as_complex(side.sign_means[slice_keys]) for side in (x, y)]
    signs = _combined(totals[..., 4:]) * turning
    signs -= n * sign_means[0] * sign_means[1].conj() * mean_phasor
    units = np.array([x.signal.unit, y.signal.unit], float)

    cell_n, frequency = by_cell(n), by_cell(n * slices.frequency)
    if engine.by_counting:
        (x_sum, y_sum), (x_mean, y_mean) = _as_complex(sums).T, _as_complex(own_means).T
        offsets = x_mean * y_sum.conj() + (x_sum - n * x_mean) * y_mean.conj()
        cross = _combined(np.concatenate(lags)) * turning[:, None]
        cross = by_cell(cross - (offsets * mean_phasor)[:, None])
        # The phase was taken at lag 0, and y's sample k later has turned further.
        lag_numbers = np.arange(-engine.n_lags, engine.n_lags + 1)
        cross = cross * np.exp(-2j * np.pi * lag_numbers * frequency.sum() / cell_n.sum())
        n_products, autos = cell_n[:, None], np.zeros((n_cells, 0, 0), complex)
    else:
        cross, n_products, autos = transformer.cross, transformer.n_products, transformer.autos
    spreads = np.stack([slices.fraction, slices.fraction**2 + slices.drift**2 / 12], axis=1)
    cells = Cells(
        n=cell_n,
        cross=cross,
        n_products=n_products,
        autos=autos,
        powers=by_cell(powers) / units**2,
        signs=by_cell(signs),
        harmonics=by_cell(harmonics),
        fractions=by_cell(n[:, None] * spreads),
        time=by_cell(n * (slices.start + (n - 1) / 2)),
        frequency=frequency,
    )
    return cells, layout


def _loops(compiled_name: str, plain_name: str, compiled: bool) -> ModuleType:
    """Two modules with the same functions. The compiled one imports numba, which is slow."""
    return import_module(f"qcorr_cli.lags.{compiled_name if compiled else plain_name}")


def _harmonics(slices: Slices) -> ComplexArray:
    """Σ e^(ihφ) over each slice. A harmonic of whole turns per sample stands still."""
    orders, n = np.arange(N_PHASES // 2 + 1), slices.length[:, None]
    whole = np.rint(frequencies := np.outer(slices.frequency, orders))
    aliased = frequencies - whole
    turns = np.outer(slices.turns, orders) + whole * (n - 1) / 2
    return n * np.sinc(aliased * n) / np.sinc(aliased) * np.exp(2j * np.pi * turns)


def _as_complex(parts: RealArray) -> ComplexArray:
    return parts @ np.array([1, 1j])[: parts.shape[-1]]


def _combined(sums: IntArray | RealArray) -> ComplexArray:
    """Σ x y* e^(−iφ) from (n_slices, n_tables, cos and sin, …) sums."""
    factors = _TABLE_FACTORS[: sums.shape[1], None] * np.array([1, -1j])
    return np.einsum("stp...,tp->s...", sums, factors)


def _chunks(
    x: Signal, y: Signal, slices: Slices, engine: Engine, size: int
) -> Iterator[tuple[slice, tuple[IntArray, IntArray], IntArray]]:
    """Some slices at a time, the values round them, and their `counted.places` in those."""
    length = _SAMPLES_AT_ONCE if engine.by_counting else max(2 * _SAMPLES_AT_ONCE, 16 * size)
    starts = slices.start if engine.by_counting else slices.block_start
    edges = np.flatnonzero(np.diff((starts - starts[0]) // length, prepend=-1, append=-1))
    y_starts = slices.start + slices.shift
    all_places = np.stack(
        [slices.start, y_starts, slices.length, counted.slopes_of(slices.frequency)], axis=1
    )
    for chosen in map(slice, edges[:-1].tolist(), edges[1:].tolist()):
        places = all_places[chosen]
        firsts = places[:, :2].min(axis=0) - counted.REACH
        ends = (places[:, :2] + places[:, 2:3]).max(axis=0) + counted.REACH
        places[:, :2] -= firsts
        x_values, y_values = (
            signal.values(first, end)
            for signal, first, end in zip((x, y), firsts.tolist(), ends.tolist(), strict=True)
        )
        yield chosen, (x_values, y_values), places


class _Transformer:
    """Adds up blocks' lag products: Σ a[u] b*[u + k] is the inverse transform of A B* at −k."""

    def __init__(
        self, x: Side, y: Side, rotates: bool, engine: Engine, size: int, n_cells: int
    ) -> None:
        self._size, self._rotates, self._compiled = size, rotates, x.signal.compiled
        self._is_shared = x.signal.n_parts == 1 and not rotates
        self._spreads = np.array([x.spread, y.spread])
        units = np.array([x.signal.unit, y.signal.unit])
        self._scales = (1 / (self._spreads * units)).astype(np.float32)
        self._lags = np.arange(-engine.n_lags, engine.n_lags + 1)
        n_lags = 0 if engine.by_counting else len(self._lags)
        self.cross = np.zeros((n_cells, n_lags), complex)
        self.n_products = np.zeros((n_cells, n_lags))
        self.autos = np.zeros((n_cells, 2 * engine.with_autos, n_lags), complex)

    def add(
        self, values: tuple[IntArray, IntArray], places: IntArray, slices: Slices, means: RealArray
    ) -> None:
        is_first = np.diff(slices.block_start, prepend=slices.block_start[0] - 1) > 0
        firsts, block = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        cells, block_cells = np.unique(slices.cell[firsts], return_inverse=True)
        offsets = slices.start - slices.block_start
        first_turns = (slices.turns - slices.frequency * (slices.length - 1) / 2) % 1
        phases = counted.slopes_of(first_turns * self._rotates) + (1 << 19)  # half a phase step

        per_block = 1 if self._is_shared else 2
        n_blocks = max(fourier.POINTS_AT_ONCE // (per_block * self._size), 1)
        n_blocks = n_blocks if self._compiled else min(n_blocks, len(firsts))
        places = np.column_stack([places, phases, block % n_blocks, offsets])
        transform = fourier.transform_for(per_block * n_blocks, self._size, self._compiled)
        loops = _loops("transform_kernels", "transformed", self._compiled)
        add = loops.add_shared_products if self._is_shared else loops.add_products
        n_points = self._size // 2 + 1 if self._is_shared else self._size
        totals = np.zeros((len(cells), 4, n_points), np.float32)
        edges = [*firsts[::n_blocks].tolist(), len(places)]
        for batch, own in enumerate(map(slice, edges[:-1], edges[1:])):
            loops.fill_blocks(
                *values, places[own], means[own], self._scales, transform.source, self._is_shared
            )
            transform.run()
            add(transform.spectra, block_cells[batch * n_blocks :][:n_blocks], totals)
        self._add_lags(totals, cells)
        self.n_products[cells] += self._count_products(
            offsets, slices.length, firsts, block_cells, len(cells)
        )

    def _add_lags(self, totals: RealArray, cells: IntArray) -> None:
        real, imag, first, second = totals.swapaxes(0, 1)
        if self._is_shared:  # X = (Z[k] + Z*[−k]) / 2 and Y = (Z[k] − Z*[−k]) / 2i
            both = (first + second) / 4
            real, imag, first, second = (
                imag / 2,
                (first - second) / 4,
                both + real / 2,
                both - real / 2,
            )
        inverse = fft.irfft if self._is_shared else fft.ifft
        x_spread, y_spread = self._spreads
        lags = inverse(real + 1j * imag, self._size)[:, -self._lags]
        self.cross[cells] += lags * (x_spread * y_spread)
        for side, power in enumerate((first, second)[: self.autos.shape[1]]):
            lags = inverse(power, self._size)[:, -self._lags]
            self.autos[cells, side] += lags * self._spreads[side] ** 2

    def _count_products(
        self, offsets: IntArray, lengths: IntArray, firsts: IntArray, cells: IntArray, n_cells: int
    ) -> RealArray:
        """A whole block of n samples has n − |k| products. One with gaps needs a transform."""
        ends = np.append(firsts[1:], len(offsets))
        filled = np.add.reduceat(lengths, firsts)
        is_whole = offsets[ends - 1] + lengths[ends - 1] - offsets[firsts] == filled
        distinct, which = np.unique(filled[is_whole], return_inverse=True)
        n_blocks = np.zeros((n_cells, len(distinct)))
        np.add.at(n_blocks, (cells[is_whole], which), 1)
        counts = n_blocks @ np.maximum(distinct[:, None] - np.abs(self._lags), 0)
        for block in np.flatnonzero(~is_whole).tolist():
            valid = np.zeros(self._size)
            for s in range(firsts[block], ends[block]):
                valid[offsets[s] : offsets[s] + lengths[s]] = 1
            counts[cells[block]] += np.rint(fft.irfft(np.abs(fft.rfft(valid)) ** 2)[self._lags])
        return counts
