"""Sum a pair's lag products along its track, by counting or by transforms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from qcorr_cli.arrays import ComplexArray, IntArray, RealArray, select, sum_by
from qcorr_cli.bins import Bins
from qcorr_cli.correlator.decoding import DecodedStream
from qcorr_cli.correlator.fft_correlator import Transformer
from qcorr_cli.correlator.kernels import lag_products_reference
from qcorr_cli.correlator.kernels.count_tables_reference import PARTS
from qcorr_cli.correlator.subintegrations import (
    N_PHASES,
    SliceLayout,
    Slices,
    SubIntegrations,
    lay_out,
)
from qcorr_cli.delay.polynomials import DelayPolynomial

_SAMPLES_AT_ONCE = 1 << 19
"""Decoded at a time. More would leave the cache, and fewer would spend their time in Python."""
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


COUNTING = Engine(lag_products_reference.N_LAGS, by_counting=True)


@dataclass(frozen=True)
class Side:
    signal: DecodedStream
    means: RealArray
    """(n_keys, n_parts), of the weights."""
    sign_means: RealArray
    spread: float
    """Roughly the weights' rms."""


def measure_cells(
    x: Side,
    y: Side,
    polynomial: DelayPolynomial,
    keys: Bins,
    engine: Engine,
    cell_lengths: tuple[int, int],
) -> tuple[SubIntegrations, SliceLayout] | None:
    """None if x and y have no valid sample in common. See `lay_out` for `cell_lengths`."""
    size = engine.transform_size(min(cell_lengths[0], int((keys.stops - keys.starts).max())))
    block = 1 << 62 if engine.by_counting else size - engine.n_lags
    layout = lay_out(x.signal, y.signal, polynomial, keys, cell_lengths, block, engine.n_lags)
    slices, n_cells = layout.slices, len(layout.key_of_cell)
    if not n_cells:
        return None
    signals, n_parts = (x.signal, y.signal), x.signal.n_parts
    slice_keys, n = layout.key_of_cell[slices.cell], slices.length.astype(float)
    means = np.stack([side.means[slice_keys] * side.signal.unit for side in (x, y)], axis=1)
    step = lag_products_reference.step_for(np.abs(slices.frequency).max())
    slopes = lag_products_reference.slopes_of(slices.frequency)
    places = np.stack([slices.start, slices.start + slices.shift, slices.length, slopes], axis=1)

    harmonics = _harmonics(slices)
    mean_phasor = harmonics[:, 1].conj() / n if polynomial.rotates else np.ones(len(n))
    # A slice's sums are relative to its middle, and each step's phase was taken as steady.
    turning = (
        np.exp(-2j * np.pi * slices.turns * polynomial.rotates)
        / lag_products_reference.PHASOR_SCALE
    )
    turning /= np.sinc(np.minimum(np.abs(slices.frequency) * step, 0.5))
    by_cell = partial(sum_by, groups=slices.cell, n_groups=n_cells)
    cell_n, frequency = by_cell(n), by_cell(n * slices.frequency)

    if engine.by_counting:
        moments, lags = count_slices(signals, places, step)
        x_sum, y_sum = (_as_complex(moments[:, :n_parts, side]) for side in (0, 1))
        x_mean, y_mean = _as_complex(means).T
        offsets = x_mean * y_sum.conj() + (x_sum - n * x_mean) * y_mean.conj()
        cross = by_cell(_combined(lags) * turning[:, None] - (offsets * mean_phasor)[:, None])
        # The phase was taken at lag 0, and y's sample k later has turned further.
        lag_numbers = np.arange(-engine.n_lags, engine.n_lags + 1)
        cross *= np.exp(-2j * np.pi * lag_numbers * frequency.sum() / cell_n.sum())
        n_products, autos = cell_n[:, None], np.zeros((n_cells, 0, 0), complex)
    else:
        shape, spreads = (
            (n_cells, 2 * engine.with_autos, engine.n_lags),
            np.array([x.spread, y.spread]),
        )
        transformer = Transformer(signals, spreads, polynomial.rotates, shape, size)
        moments = _transform_slices(signals, slices, places, means, step, transformer, size)
        cross, n_products, autos = transformer.cross, transformer.n_products, transformer.autos

    sums = moments[:, :n_parts, :2].swapaxes(1, 2)
    powers = moments[:, :n_parts, 2:4].sum(axis=1) - (
        means * (2 * sums - n[:, None, None] * means)
    ).sum(-1)
    x_sign, y_sign = (_as_complex(side.sign_means[slice_keys]) for side in (x, y))
    signs = _combined(moments[..., 4:]) * turning - n * x_sign * y_sign.conj() * mean_phasor
    fractions = np.stack([slices.fraction, slices.fraction**2 + slices.drift**2 / 12], axis=1)
    cells = SubIntegrations(
        n=cell_n,
        cross=cross,
        n_products=n_products,
        autos=autos,
        powers=by_cell(powers) / [signal.unit**2 for signal in signals],
        signs=by_cell(signs),
        harmonics=by_cell(harmonics),
        fractions=by_cell(n[:, None] * fractions),
        time=by_cell(n * (slices.start + (n - 1) / 2)),
        frequency=frequency,
    )
    return cells, layout


def count_slices(
    signals: tuple[DecodedStream, DecodedStream], places: IntArray, step: int
) -> tuple[IntArray, IntArray]:
    """`counted.sum_moments` and `count_lags`, each as (n_slices, n_tables, …).

    Here `places` are in positions.
    """
    if signals[0].compiled:
        from qcorr_cli.correlator.kernels.lag_products import count_packed

        return count_packed(*(signal.packed for signal in signals), places, step)
    moments, lags = [], []
    for _, (x, y), own in _chunks(
        signals, places, places[:, lag_products_reference.X_AT], _SAMPLES_AT_ONCE
    ):
        tables = [(x[i], y[j], own, step) for i, j in PARTS[: len(x) ** 2]]
        moments.append(
            np.stack([lag_products_reference.sum_moments(*each, True) for each in tables], axis=1)
        )
        lags.append(np.stack([lag_products_reference.count_lags(*each) for each in tables], axis=1))
    return np.concatenate(moments), np.concatenate(lags)


def _transform_slices(
    signals: tuple[DecodedStream, DecodedStream],
    slices: Slices,
    places: IntArray,
    means: RealArray,
    step: int,
    transformer: Transformer,
    size: int,
) -> IntArray:
    """Feed the transformer, and give the moments as `count_slices` does."""
    sum_moments = lag_products_reference.sum_moments
    if signals[0].compiled:
        from qcorr_cli.correlator.kernels.lag_products import sum_moments
    is_small = all(signal.unit * abs(signal.weights).max() <= 3 for signal in signals)
    both_parts = np.zeros((len(means), 2, 2), np.float32)
    both_parts[..., : means.shape[-1]] = means
    moments, length = [], max(_SAMPLES_AT_ONCE, 16 * size)
    for chosen, (x, y), own in _chunks(signals, places, slices.block_start, length):
        moments.append(
            [sum_moments(x[i], y[j], own, step, is_small) for i, j in PARTS[: len(x) ** 2]]
        )
        transformer.add((x, y), own, select(slices, chosen), both_parts[chosen])
    transformer.finish(slices)
    return np.concatenate(moments, axis=1).swapaxes(0, 1)


def _chunks(
    signals: tuple[DecodedStream, DecodedStream], places: IntArray, times: IntArray, length: int
) -> Iterator[tuple[slice, tuple[IntArray, IntArray], IntArray]]:
    """Slices whose `times` lie within a `length`, the values round them, and their places."""
    edges = np.flatnonzero(np.diff((times - times[0]) // length, prepend=-1, append=-1))
    for chosen in map(slice, edges[:-1].tolist(), edges[1:].tolist()):
        own = places[chosen].copy()
        firsts = (own[:, :2].min(axis=0) - lag_products_reference.N_LAGS).tolist()
        ends = ((own[:, :2] + own[:, 2:3]).max(axis=0) + lag_products_reference.N_LAGS).tolist()
        own[:, :2] -= firsts
        x, y = map(DecodedStream.values, signals, firsts, ends)
        yield chosen, (x, y), own


def _harmonics(slices: Slices) -> ComplexArray:
    """Σ e^(ihφ) over each slice. A harmonic of whole turns per sample stands still."""
    orders, n = np.arange(N_PHASES // 2 + 1), slices.length[:, None]
    whole = np.rint(frequencies := np.outer(slices.frequency, orders))
    aliased = frequencies - whole
    turns = np.outer(slices.turns, orders) + whole * (n - 1) / 2
    return n * np.sinc(aliased * n) / np.sinc(aliased) * np.exp(2j * np.pi * turns)


def _as_complex(parts: IntArray | RealArray) -> ComplexArray:
    return parts @ np.array([1, 1j])[: parts.shape[-1]]


def _combined(sums: IntArray | RealArray) -> ComplexArray:
    """Σ x y* e^(−iφ) from (n_slices, n_tables, cos and sin, …) sums."""
    factors = _TABLE_FACTORS[: sums.shape[1], None] * np.array([1, -1j])
    return np.einsum("stp...,tp->s...", sums, factors)
