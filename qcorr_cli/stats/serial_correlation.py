"""How much dependence between neighbouring samples adds to the variance of their mean.

From the fits of a pair's one or four tables to ρ and its errors.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import BoolArray, IntArray, RealArray, ratio

_MAX_LAG = 256
"""A choice: an eighth of the longest snippet. Each further lag adds noise to the sum, and a band
narrower than about 1/500 of the whole is missed."""
_SIGNIFICANCE = 3.5
"""Standard errors by which further lags must change the sum before they are included.

White noise passes 3.5 once in 2,000 tries, and it is tried against nine windows.
"""
_LEAST_FACTOR = 0.05
"""A choice: a sum that is nearer to 0 is taken for noise, which must not erase an error bar."""


def centred(series: RealArray, valid: BoolArray, breaks: IntArray) -> RealArray:
    """(..., n_samples) less its mean from each break to the next, and zero where invalid.

    Otherwise a ρ that changes from one integration to the next would pass for dependence.
    """
    lengths = np.diff(breaks, append=series.shape[-1])
    if valid.all():
        counts = lengths
    else:
        series, counts = series * valid, np.add.reduceat(valid, breaks, axis=-1, dtype=np.int32)
    means = (np.add.reduceat(series, breaks, axis=-1) / np.maximum(counts, 1)).astype(series.dtype)
    series = series - np.repeat(means, lengths, axis=-1)
    return series if counts is lengths else series * valid


def autocovariance(snippets: RealArray, n_lags: int) -> RealArray:
    """Σ_t u(t) u(t + k) for k = 0 … n_lags within (n_series, n_snippets, length) snippets.

    The result is (n_series, n_lags + 1), scaled as if each lag had `length` products per snippet.
    """
    from scipy import fft

    length = snippets.shape[-1]
    size = fft.next_fast_len(length + n_lags, real=True)
    spectra = fft.rfft(snippets, size).view(snippets.dtype)
    power = np.einsum("snf,snf->sf", spectra, spectra).astype(float)
    sums = fft.irfft(power[:, ::2] + power[:, 1::2], size)[:, : n_lags + 1]
    return sums * length / (length - np.arange(n_lags + 1))


def autocovariance_lags(piece_length: float) -> int:
    """At most an eighth of a piece, so that undoing its mean's removal is a small correction."""
    return int(min(_MAX_LAG, piece_length // 8))


def serial_factor(sums: RealArray, n_valid: IntArray, piece_length: float) -> RealArray:
    """Variance of the mean ÷ its value for independent samples, from `autocovariance` sums.

        factor = 1 + 2 Σ r(k) for k = 1 … W,    (n_series,)

    The autocorrelation r is summed over the shortest of the windows W = 0, 1, 2, 4 … beyond which
    the sum shows no significant change, so white noise gives exactly 1 and adds no jitter.
    """
    n_lags = sums.shape[1] - 1
    if n_lags == 0:
        return np.ones(len(sums))
    windows = np.unique(np.minimum([0, *2 ** np.arange(9)], n_lags))
    correlation = ratio(sums, sums[:, :1])
    factors = 2 * np.cumsum(correlation, axis=1)[:, windows] - 1
    # Removing each piece's mean took 1 / piece_length of the total from every lag.
    factors *= (1 - 1 / piece_length) / (1 - (2 * windows + 1) / piece_length)

    # Axes: series, window, longer window. Each r(k) has the error 1 / √n, and counts twice.
    added_lags = np.maximum(windows[None] - windows[:, None], 0)
    noise = 2 * np.sqrt(added_lags / np.maximum(n_valid, 1)[:, None, None])
    change = np.abs(factors[:, None] - factors[:, :, None]) * (added_lags > 0)
    settled = (change <= _SIGNIFICANCE * noise * np.maximum(factors, 1)[:, :, None]).all(axis=2)
    shortest = settled.argmax(axis=1)
    # One window more takes in a tail that is real but too small to be significant.
    chosen = np.minimum(shortest + (shortest > 0), len(windows) - 1)
    factor = factors[np.arange(len(sums)), chosen]
    return np.where(sums[:, 0] > 0, np.maximum(factor, _LEAST_FACTOR), 1.0)


# ⟨x y*⟩ from the tables (Re x, Re y), (Im x, Im y), (Im x, Re y) and (Re x, Im y).
_COMPLEX_PARTS = np.array([[0.5, 0.5, 0, 0], [0, 0, 0.5, -0.5]])


def part_weights(n_tables: int) -> RealArray:
    """(n_parts, n_tables): the real and, if there is one, the imaginary part."""
    return _COMPLEX_PARTS if n_tables == 4 else np.ones((1, 1))


@dataclass(frozen=True)
class Dependence:
    """Factors on the variance that independent tables of independent samples would give.

    Each is (n_pairs, n_parts).
    """

    between_tables: RealArray
    between_samples: RealArray

    @classmethod
    def none(cls, n_pairs: int, n_parts: int) -> "Dependence":
        """For independent tables of independent samples."""
        return cls(np.ones((n_pairs, n_parts)), np.ones((n_pairs, n_parts)))


def measure_dependence(
    series: RealArray, valid: BoolArray, breaks: IntArray, length: int
) -> Dependence:
    """From the estimator's influence, sample by sample: (n_terms, n_pairs, n_tables, n_samples).

    The samples are snippets of `length` end to end, `valid` is (n_pairs, n_samples), and `breaks`
    are where a snippet or an integration begins. The terms' variances add.
    """
    _, n_pairs, n_tables, n_samples = series.shape
    weights = part_weights(n_tables)
    series = centred(series, valid[:, None], breaks)
    separate = np.einsum("kpts,kpts->pt", series, series) @ weights.T**2
    if n_tables == 4:
        real, imaginary = series[:, :, 0] + series[:, :, 1], series[:, :, 2] - series[:, :, 3]
        series = np.stack([real, imaginary], axis=2) / 2
    piece_length = n_samples / len(breaks)
    snippets = series.reshape(-1, n_samples // length, length)
    sums = autocovariance(snippets, autocovariance_lags(piece_length))
    sums = sums.reshape(len(series), n_pairs * len(weights), -1).sum(axis=0)
    n_valid = np.repeat(valid.sum(axis=1), len(weights))
    serial = serial_factor(sums, n_valid, piece_length).reshape(n_pairs, -1)
    if n_tables == 1:
        return Dependence(np.ones_like(serial), serial)
    # The variance of each part, over what its tables would give if they were independent.
    joint = ratio(sums[:, 0].reshape(n_pairs, -1), separate, 1.0)
    return Dependence(np.maximum(joint, 1e-6), serial)
