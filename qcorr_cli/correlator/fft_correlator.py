"""Sum lag products by Fourier transforms: the FFT (FX) correlator.

It takes any number of lags, any weights and any fringe rate. Blocks are padded with zeros, so that
no lag wraps round, and Σ a[u] b*[u + k] is the inverse transform of A B* at −k.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray
from qcorr_cli.correlator.decoded_stream import DecodedStream
from qcorr_cli.correlator.kernels.lag_products_reference import phase_slopes
from qcorr_cli.correlator.spectral_stage import (
    N_CROSS_PRODUCTS,
    N_WITH_POWERS,
    FftBlocks,
    SpectralStage,
)
from qcorr_cli.correlator.subintegrations import Slices

_MAX_SUMMED_POINTS = 1 << 17
"""The most points of summed spectra that wait for their inverse transform."""


@dataclass(frozen=True)
class FftProducts:
    """What the FFT correlator sums. The first three are fields of `SubIntegrations` too."""

    cross: ComplexArray
    n_products: RealArray
    autos: ComplexArray
    moments: IntArray
    """Each slice's `sum_moments`, (n_slices, n_tables, 6)."""


def transform_slices(
    signals: tuple[DecodedStream, DecodedStream],
    slices: Slices,
    means: RealArray,
    rotates: bool,
    shape: tuple[int, int, int],
    size: int,
    step: int,
) -> FftProducts:
    """Return the lag products of each sub-integration, from FFTs of `size` points.

    `means` are the values to subtract, (n_slices, x and y, n_parts). `shape` is the number of
    sub-integrations, of autocorrelations, and of lags on either side. `rotates` is True if the
    fringe phase changes, and the moments take it as steady for `step` samples.
    """
    n_subints, n_autos, n_lags = shape
    lags, order = np.arange(-n_lags, n_lags + 1), np.argsort(slices.subint, kind="stable")
    stage = SpectralStage(signals, _blocks_of(slices, order, means, rotates, size))
    n_bins, inverse = (size // 2 + 1, fft.irfft) if stage.shares_transform else (size, fft.ifft)
    n_positive = n_bins if stage.shares_transform else size // 2
    cross = np.zeros((n_subints, len(lags)), complex)
    autos = np.zeros((n_subints, n_autos, len(lags)), complex)
    moments = np.zeros((len(order), signals[0].n_parts ** 2, 6), np.int64)
    spreads = [signal.spread / signal.unit for signal in signals]
    n_products, n_at_once = (
        N_WITH_POWERS if n_autos else N_CROSS_PRODUCTS,
        max(_MAX_SUMMED_POINTS // size, 1),
    )
    for subints, sums in stage.sums(n_products, n_bins, n_positive, n_at_once, moments, step):
        spectra = sums[:, 0] + 1j * sums[:, 1]
        cross[subints] = inverse(spectra, size)[:, -lags] * (spreads[0] * spreads[1])
        for side in range(n_autos):
            autos[subints, side] = inverse(sums[:, 2 + side], size)[:, -lags] * spreads[side] ** 2
    counts = _count_products(slices, n_subints, lags, size)
    return FftProducts(cross, counts, autos, moments[np.argsort(order)])


def _blocks_of(
    slices: Slices, order: IntArray, means: RealArray, rotates: bool, size: int
) -> FftBlocks:
    """Return the blocks that the slices make up, taking them in an `order` of sub-integration."""
    is_first = np.diff(slices.block_start[order], prepend=slices.block_start.min() - 1) != 0
    first_turns = (slices.turns - slices.frequency * (slices.length - 1) / 2) % 1
    places = slices.start, slices.start + slices.shift, slices.length, slices.length
    phases = phase_slopes(first_turns * rotates), phase_slopes(slices.frequency)
    rows = np.stack([*places, slices.offset, *phases], axis=1)[order]
    rows = np.insert(rows, len(places), np.cumsum(is_first) - 1, axis=1)
    both_parts = np.zeros((len(order), 2, 2), np.float32)
    both_parts[..., : means.shape[-1]] = means[order]
    blocks = np.zeros((np.count_nonzero(is_first), 4), np.int64)
    blocks[:, 0] = slices.subint[order][is_first]
    return FftBlocks(size, rows, both_parts, blocks, rotates)


def _count_products(slices: Slices, n_subints: int, lags: IntArray, size: int) -> RealArray:
    """Return the number of products in each sub-integration at each lag.

    A whole block of n samples has n − |k| of them, and one with gaps needs a transform.
    """
    offsets, lengths = slices.offset, slices.length
    firsts = np.flatnonzero(np.append(True, slices.block_start[1:] > slices.block_start[:-1]))
    ends, subints = np.append(firsts[1:], len(offsets)), slices.subint[firsts]
    filled = np.add.reduceat(lengths, firsts)
    is_whole = offsets[ends - 1] + lengths[ends - 1] - offsets[firsts] == filled
    distinct, which = np.unique(filled[is_whole], return_inverse=True)
    n_blocks = np.zeros((n_subints, len(distinct)))
    np.add.at(n_blocks, (subints[is_whole], which), 1)
    n_products = n_blocks @ np.maximum(distinct[:, None] - np.abs(lags), 0)
    for block in np.flatnonzero(~is_whole).tolist():
        valid = np.zeros(size)
        for s in range(firsts[block], ends[block]):
            valid[offsets[s] : offsets[s] + lengths[s]] = 1
        products = fft.irfft(np.abs(fft.rfft(valid)) ** 2)
        n_products[subints[block]] += np.rint(products[lags])
    return n_products
