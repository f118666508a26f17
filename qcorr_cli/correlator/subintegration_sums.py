"""Sum a pair's lag products along the delay model, for each sub-integration.

The samples are cut into slices, which go to either `lag_correlator` or `fft_correlator`. Both give
the same kind of sums.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray, sum_by
from qcorr_cli.correlator.decoded_stream import DecodedStream
from qcorr_cli.correlator.fft_correlator import transform_slices
from qcorr_cli.correlator.kernels import lag_products_reference
from qcorr_cli.correlator.lag_correlator import correlate_slices
from qcorr_cli.correlator.subintegrations import (
    N_PHASES,
    SliceLayout,
    Slices,
    SubIntegrations,
    SubintLengths,
    lay_out_slices,
)
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.time_bins import Bins

_TABLE_FACTORS = np.array([1, 1, 1j, -1j])
"""The factor with which each product of parts in PARTS enters x y*."""


@dataclass(frozen=True)
class CorrelatorChoice:
    """The correlator that serves a pair, and the lags that it is to measure."""

    n_lags: int
    """The number of lags on either side of the delay model."""
    is_lag_correlator: bool = False
    """True for the lag correlator, and False for the FFT correlator."""
    with_autos: bool = False
    """True if the autocorrelations of x and y are wanted too."""

    def transform_size(self, subint_length: int) -> int:
        """Return the FFT length.

        Padding takes an eighth of it, or a fifth if it is too long for the cache.
        """
        size = max((8 if self.n_lags <= 512 else 5) << (self.n_lags - 1).bit_length(), 1024)
        return min(size, 1 << (subint_length + self.n_lags - 1).bit_length())


@dataclass(frozen=True)
class StreamWithMeans:
    """One stream of a pair, with the means that the correlator subtracts from it."""

    signal: DecodedStream
    means: RealArray
    """The mean weight, (n_bins, n_parts)."""
    sign_means: RealArray
    """The mean of the weights' signs, (n_bins, n_parts)."""


def measure_subintegrations(
    x: StreamWithMeans,
    y: StreamWithMeans,
    polynomial: DelayPolynomial,
    bins: Bins,
    choice: CorrelatorChoice,
    subint_lengths: SubintLengths,
) -> tuple[SubIntegrations, SliceLayout] | None:
    """Return a pair's sub-integrations and their layout, or None without common valid samples."""
    size = choice.transform_size(min(subint_lengths.medium, int((bins.stops - bins.starts).max())))
    block_length = 1 << 62 if choice.is_lag_correlator else size - choice.n_lags
    layout = lay_out_slices(
        x.signal, y.signal, polynomial, bins, subint_lengths, block_length, choice.n_lags
    )
    slices, n_subints = layout.slices, len(layout.bin_of_subint)
    if not n_subints:
        return None
    signals, n_parts = (x.signal, y.signal), x.signal.n_parts
    slice_bins, n = layout.bin_of_subint[slices.subint], slices.length.astype(float)
    means = np.stack([side.means[slice_bins] * side.signal.unit for side in (x, y)], axis=1)
    step = lag_products_reference.step_for(np.abs(slices.frequency).max())

    harmonics = _harmonics(slices)
    mean_phasor = harmonics[:, 1].conj() / n if polynomial.rotates else np.ones(len(n))
    # A slice's sums are relative to its middle, and each step's phase was taken as steady.
    rotation = (
        np.exp(-2j * np.pi * slices.turns * polynomial.rotates)
        / lag_products_reference.PHASOR_SCALE
    )
    rotation /= np.sinc(np.minimum(np.abs(slices.frequency) * step, 0.5))
    by_subint = partial(sum_by, groups=slices.subint, n_groups=n_subints)
    subint_n, frequency = by_subint(n), by_subint(n * slices.frequency)

    if choice.is_lag_correlator:
        slopes = lag_products_reference.phase_slopes(slices.frequency)
        places = np.stack([slices.start, slices.start + slices.shift, slices.length, slopes], 1)
        moments, lags = correlate_slices(signals, places, step)
        x_sum, y_sum = (_as_complex(moments[:, :n_parts, side]) for side in (0, 1))
        x_mean, y_mean = _as_complex(means).T
        offsets = x_mean * y_sum.conj() + (x_sum - n * x_mean) * y_mean.conj()
        cross = by_subint(
            _complex_products(lags) * rotation[:, None] - (offsets * mean_phasor)[:, None]
        )
        # The phase was taken at lag 0, and y's sample k later has turned further.
        lag_numbers = np.arange(-choice.n_lags, choice.n_lags + 1)
        cross *= np.exp(-2j * np.pi * lag_numbers * frequency.sum() / subint_n.sum())
        n_products, autos = subint_n[:, None], np.zeros((n_subints, 0, 0), complex)
    else:
        shape = (n_subints, 2 * choice.with_autos, choice.n_lags)
        sums_by_fft = transform_slices(
            signals, slices, means, polynomial.rotates, shape, size, step
        )
        cross, n_products = sums_by_fft.cross, sums_by_fft.n_products
        autos, moments = sums_by_fft.autos, sums_by_fft.moments

    sums = moments[:, :n_parts, :2].swapaxes(1, 2)
    powers = moments[:, :n_parts, 2:4].sum(axis=1) - (
        means * (2 * sums - n[:, None, None] * means)
    ).sum(-1)
    x_sign, y_sign = (_as_complex(side.sign_means[slice_bins]) for side in (x, y))
    signs = (
        _complex_products(moments[..., 4:]) * rotation - n * x_sign * y_sign.conj() * mean_phasor
    )
    fractions = np.stack([slices.fraction, slices.fraction**2 + slices.drift**2 / 12], axis=1)
    subints = SubIntegrations(
        n=subint_n,
        cross=cross,
        n_products=n_products,
        autos=autos,
        powers=by_subint(powers) / [signal.unit**2 for signal in signals],
        signs=by_subint(signs),
        harmonics=by_subint(harmonics),
        fractions=by_subint(n[:, None] * fractions),
        time=by_subint(n * (slices.start + (n - 1) / 2)),
        frequency=frequency,
    )
    return subints, layout


def _harmonics(slices: Slices) -> ComplexArray:
    """Return Σ e^(ihφ) over each slice, (n_slices, N_PHASES / 2 + 1).

    A harmonic of whole turns per sample aliases to a constant.
    """
    n, orders = slices.length, np.arange(N_PHASES // 2 + 1)
    if not slices.frequency.any():
        return np.outer(n, np.exp(2j * np.pi * slices.turns[0] * orders))
    # The sum is e^(ihφ) sin(π h f n) / sin(π h f), and powers cost far less than sines.
    first = np.exp(
        1j * np.pi * np.stack([2 * slices.turns, slices.frequency * n, slices.frequency])
    )
    powers = np.ones((len(orders), *first.shape), complex)
    for order in orders[1:].tolist():
        np.multiply(powers[order - 1], first, out=powers[order])
    middle, long, short = powers.swapaxes(0, 1)
    is_aliased = np.abs(short.imag) < 1e-9
    above = np.where(is_aliased, n * long.real, long.imag)
    below = np.where(is_aliased, short.real, short.imag)
    return (middle * (above / below)).T


def _as_complex(parts: IntArray | RealArray) -> ComplexArray:
    """Return complex numbers from a last axis of one or two parts."""
    return parts @ np.array([1, 1j])[: parts.shape[-1]]


def _complex_products(sums: IntArray | RealArray) -> ComplexArray:
    """Return Σ x y* e^(−iφ), from sums of (n_slices, n_tables, 2, …) weighted by cos and sin."""
    factors = _TABLE_FACTORS[: sums.shape[1], None] * np.array([1, -1j])
    return np.einsum("stp...,tp->s...", sums, factors)
