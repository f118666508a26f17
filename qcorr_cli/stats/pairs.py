"""From the fits of a pair's one or four tables to ρ and its errors."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import BoolArray, IntArray, RealArray, ratio
from qcorr_cli.stats import dependence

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
    series = dependence.centred(series, valid[:, None], breaks)
    separate = np.einsum("kpts,kpts->pt", series, series) @ weights.T**2
    if n_tables == 4:
        real, imaginary = series[:, :, 0] + series[:, :, 1], series[:, :, 2] - series[:, :, 3]
        series = np.stack([real, imaginary], axis=2) / 2
    piece_length = n_samples / len(breaks)
    snippets = series.reshape(-1, n_samples // length, length)
    sums = dependence.autocovariance(snippets, dependence.lags_for(piece_length))
    sums = sums.reshape(len(series), n_pairs * len(weights), -1).sum(axis=0)
    n_valid = np.repeat(valid.sum(axis=1), len(weights))
    serial = dependence.serial_factor(sums, n_valid, piece_length).reshape(n_pairs, -1)
    if n_tables == 1:
        return Dependence(np.ones_like(serial), serial)
    # The variance of each part, over what its tables would give if they were independent.
    joint = ratio(sums[:, 0].reshape(n_pairs, -1), separate, 1.0)
    return Dependence(np.maximum(joint, 1e-6), serial)
