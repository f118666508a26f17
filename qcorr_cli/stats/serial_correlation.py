"""Measure how much the dependence between samples adds to the variance of ρ.

The paper takes samples to be independent, but a band that is not flat makes neighbours alike. An
estimate's error is the mean of its samples' influences, so the autocorrelation of the influence,
measured in short snippets of the data, gives the factor on its variance. The four tables of a
complex pair share their samples, and that gives a second factor.

A *piece* is a run of samples within one snippet and one integration.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray, ratio

_MAX_LAG = 256
"""The longest lag that is summed, in samples. It is a choice, an eighth of the longest snippet:
each further lag adds noise, but a band narrower than about 1/500 of the whole is missed."""
_MIN_CHANGE_ERRORS = 3.5
"""The standard errors by which further lags must change the sum before they are included. White
noise passes 3.5 once in 2,000 tries, and it is tried against nine windows."""
_MIN_SERIAL_FACTOR = 0.05
"""The least factor on a variance. It is a choice: a sum that is nearer to 0 is taken for noise,
which must not erase an error bar."""
_COMPLEX_PARTS = np.array([[0.5, 0.5, 0, 0], [0, 0, 0.5, -0.5]])
"""The weights that make the real and imaginary parts of ⟨x y*⟩ from the tables (Re x, Re y), (Im x,
Im y), (Im x, Re y) and (Re x, Im y)."""


@dataclass(frozen=True)
class VarianceFactors:
    """The factors on the variance that independent tables of independent samples would give."""

    between_tables: RealArray
    """The factor from the correlation between a complex pair's tables, (n_pairs, n_parts)."""
    between_samples: RealArray
    """The factor from the correlation between neighbouring samples, (n_pairs, n_parts)."""

    @classmethod
    def none(cls, n_pairs: int, n_parts: int) -> "VarianceFactors":
        """Return factors of 1, as independent tables of independent samples have."""
        return cls(np.ones((n_pairs, n_parts)), np.ones((n_pairs, n_parts)))


def measure_dependence(
    series: RealArray, valid: BoolArray, breaks: IntArray, length: int, with_tail: bool = True
) -> VarianceFactors:
    """Return each pair's variance factors, from the influence of each sample on its estimate.

    `series` is that influence, (n_terms, n_pairs, n_tables, n_samples), in terms whose variances
    add. The samples are snippets of `length` end to end, `valid` is (n_pairs, n_samples), and
    `breaks` holds the samples at which a snippet or an integration begins.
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
    serial = serial_factor(sums, n_valid, piece_length, with_tail).reshape(n_pairs, -1)
    if n_tables == 1:
        return VarianceFactors(np.ones_like(serial), serial)
    # The variance of each part, over what its tables would give if they were independent.
    joint = ratio(sums[:, 0].reshape(n_pairs, -1), separate, 1.0)
    return VarianceFactors(np.maximum(joint, 1e-6), serial)


def factor_between_tables(rho: RealArray, separate: RealArray) -> RealArray:
    """Return `VarianceFactors.between_tables` from ρ alone, where it cannot be measured.

    `separate` is n × the variance that independent tables would give. Both arrays have Re and Im on
    a last axis. Quantization noise is nearly independent between tables, so their covariance is
    that of unquantized samples. Up to |ρ| = 0.9 the error is then within 6% from 2 bits on. At 1
    bit it is up to 17% too large there.
    """
    left = np.maximum(1 - rho**2, 0)
    shared = ratio(rho[..., ::-1] ** 2 * left, np.maximum(2 * separate, left**2))
    return np.maximum(1 - np.nan_to_num(shared), _MIN_SERIAL_FACTOR)


def part_weights(n_tables: int) -> RealArray:
    """Return the weights, (n_parts, n_tables), that make ρ from a pair's one or four tables.

    The parts are the real one and, for a complex pair, the imaginary one.
    """
    return _COMPLEX_PARTS if n_tables == 4 else np.ones((1, 1))


def centred(series: RealArray, valid: BoolArray, breaks: IntArray) -> RealArray:
    """Return a (..., n_samples) series less the mean of each piece, and zero where it is invalid.

    `breaks` holds each piece's first sample. If the means stayed, a ρ that changes from one
    integration to the next would pass for dependence.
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
    """Return Σ_t u(t) u(t + k) for k = 0 … n_lags, within (n_series, n_snippets, length) snippets.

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
    """Return how many lags to measure in pieces of so many samples.

    It is at most an eighth of a piece, so that undoing the removal of its mean is a small
    correction.
    """
    return int(min(_MAX_LAG, piece_length // 8))


def serial_factor(
    sums: RealArray, n_valid: IntArray, piece_length: float, with_tail: bool = True
) -> RealArray:
    """Return the variance of each series' mean over that for independent samples, (n_series,).

        factor = 1 + 2 Σ r(k) for k = 1 … W

    `sums` is the `autocovariance`, (n_series, n_lags + 1), of `n_valid` samples in each series. The
    autocorrelation r is summed over the shortest of the windows W = 0, 1, 2, 4 … beyond which the
    sum shows no significant change, so white noise gives exactly 1 and adds no jitter. `with_tail`
    adds an estimate of what lies beyond the window.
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
    settled = (change <= _MIN_CHANGE_ERRORS * noise * np.maximum(factors, 1)[:, :, None]).all(
        axis=2
    )
    shortest = settled.argmax(axis=1)
    # One window more takes in a tail that is real but too small to be significant.
    chosen = np.minimum(shortest + (shortest > 0), len(windows) - 1)
    # Sharp band edges leave a tail of 1 / k², which has as much beyond W as between W / 2 and W.
    series = np.arange(len(sums))
    factor = 2 * factors[series, chosen] - factors[series, np.maximum(chosen - with_tail, 0)]
    return np.where(sums[:, 0] > 0, np.maximum(factor, _MIN_SERIAL_FACTOR), 1.0)
