"""Samples that are not the noise's own: loud ones that both inputs share, and strays.

Strays are taken out by a likelihood with a small uncorrelated share.
Near |ρ| = 1 the far cells of a table are all but forbidden, and one stray sample there outweighs
thousands of good ones. With P the Gaussian cell probabilities and Q those of independent inputs,
the model is (1 − ε) P + ε Q. The forbidden cells give ε, and each cell keeps its Gaussian share.
"""

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray, ratio
from qcorr_cli.stats.cells import cell_probabilities
from qcorr_cli.stats.levels import make_levels, measure_thresholds
from qcorr_cli.stats.moments import Moments, first_guess
from qcorr_cli.stats.normal import hermite_coefficients
from qcorr_cli.stats.sampler import is_dead

_STRONG = 0.8
"""Below this |ρ| hardly a cell is forbidden, and a stray weighs no more than any other sample."""
_FORBIDDEN = 1e-6
"""P / Q. Noise puts fewer than one sample in 10⁷ into such cells."""
_MOST_STRAYS = 0.05
"""More are not strays, and are left to be flagged."""
_ROUNDS = 3
_TERMS = 48
"""Of a Hermite series, which leaves 1e-5 at |ρ| = 0.8."""
_CELLS_AT_ONCE = 1 << 16


def loud_together(counts: IntArray, rho: RealArray) -> RealArray:
    """Standard errors by which x and y are beyond 1σ together more often than at this |ρ|.

    For (n_x_levels, n_y_levels, n_tables) counts of independent samples. Gaussian noise gives the
    two events a covariance of Σ α_k β_k ρ^k, where α and β are their Hermite coefficients.
    """
    n = counts.sum(axis=(0, 1))
    events, coefficients, variance = [], [], 1.0
    for own in (counts.sum(axis=1), counts.sum(axis=0)):
        levels = make_levels(measure_thresholds(own.astype(float)))
        is_loud = np.abs(levels.weights) > 1
        share = (own * is_loud).sum(axis=0) / n
        events.append(is_loud - share)
        coefficients.append(hermite_coefficients(levels.thresholds, is_loud * 1.0, _TERMS))
        variance = variance * share * (1 - share)
    gaussian = (coefficients[0] * coefficients[1] * rho ** np.arange(1, _TERMS + 1)[:, None]).sum(0)
    found = np.einsum("ijt,it,jt->t", counts, *events) / n
    return ratio(found - gaussian, np.sqrt(variance / n))


def without_strays(counts: IntArray) -> RealArray:
    """For (n_x_levels, n_y_levels, n_tables). A table with no sample in a forbidden cell stays."""
    cleaned = counts.astype(float)
    step = max(_CELLS_AT_ONCE // counts[..., 0].size, 1)
    for first in range(0, counts.shape[-1], step):
        own = cleaned[..., first : first + step]
        alive = ~(is_dead(own.sum(axis=1)) | is_dead(own.sum(axis=0)))
        if alive.any():
            own[..., alive] = _cleaned(own[..., alive])
    return cleaned


def _cleaned(counts: RealArray) -> RealArray:
    n = counts.sum(axis=(0, 1))
    x_shares, y_shares = counts.sum(axis=1) / n, counts.sum(axis=0) / n
    x, y = (make_levels(measure_thresholds(shares * n)) for shares in (x_shares, y_shares))
    independent, kept = x_shares[:, None] * y_shares[None], counts
    for _ in range(_ROUNDS):
        moments = Moments.of_table(kept / kept.sum(axis=(0, 1)), x.weights, y.weights)
        rho = first_guess(moments.statistic("pearson"), x, y)
        if not (np.abs(rho) > _STRONG).any():
            break
        gaussian = cell_probabilities(x.thresholds, y.thresholds, np.clip(rho, -1 + 1e-9, 1 - 1e-9))
        forbidden = gaussian < _FORBIDDEN * independent
        share = ratio(
            (counts * forbidden).sum(axis=(0, 1)), n * (independent * forbidden).sum(axis=(0, 1))
        )
        share *= (np.abs(rho) > _STRONG) & (share < _MOST_STRAYS)
        # Expected strays come off the other cells evenly; a cell cannot go below nothing.
        strays = n * share * independent
        kept = np.where(
            forbidden & (share > 0), 0, counts * ratio(n * gaussian, n * gaussian + strays, 1.0)
        )
    return kept
