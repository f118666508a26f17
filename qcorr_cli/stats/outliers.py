"""Samples that are not the noise's own: loud ones that both inputs share, and strays.

Strays are taken out by a likelihood with a small uncorrelated share.
Near |ρ| = 1 the far cells of a table are all but forbidden, and one stray sample there outweighs
thousands of good ones. With P the Gaussian cell probabilities and Q those of independent inputs,
the model is M = (1 − ε) P + ε Q. The forbidden cells give ε, the likelihood gives ρ, and each cell
keeps its Gaussian share, (1 − ε) P / M.
"""

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray, ratio, select
from qcorr_cli.stats.cell_probabilities import CellModel
from qcorr_cli.stats.moment_estimators import Moments, first_guess
from qcorr_cli.stats.normal import hermite_coefficients
from qcorr_cli.stats.problem_and_solution import mean_over
from qcorr_cli.stats.sampler_levels import is_dead
from qcorr_cli.stats.thresholds import Levels, make_levels, measure_thresholds

_STRONG = 0.8
"""Below this |ρ| hardly a cell is forbidden, and a stray weighs no more than any other sample."""
_FORBIDDEN = 1e-6
"""P / Q. Since Q sums to 1, noise puts fewer than one sample in 10⁶ into such cells."""
_MOST_STRAYS = 0.05
"""A choice: more are not strays, and are left to be flagged."""
_MAX_Z = np.arctanh(1 - 1e-9)
_MAX_ROUNDS = 16
"""A step in z = artanh ρ is at most 1, and from `_STRONG` to `_MAX_Z` is 10."""
_SETTLED = 0.1
"""A step of fewer standard errors than this is not taken."""
_TERMS = 48
"""Of a Hermite series, which leaves 0.8⁴⁸ = 2e-5 at |ρ| = 0.8."""
_CELLS_AT_ONCE = 1 << 16
"""One 8-bit table, which bounds the temporaries."""


def loud_together(counts: IntArray, rho: RealArray) -> RealArray:
    """Standard errors by which x and y are beyond 1σ together more often than at this |ρ|.

    For (n_x_levels, n_y_levels, n_tables) counts of independent samples. Gaussian noise gives the
    two events a covariance of Σ α_k β_k ρ^k, where α and β are their Hermite coefficients. The
    odd terms count where levels are off centre, so ρ takes the sign that the table shows.

    The standard error is that at ρ = 0, √(p (1 − p) q (1 − q) / n) for events of shares p and q.
    With ρ from the same table, the result's scatter falls from 1 there to 0.75 at |ρ| = 0.8.
    """
    n = counts.sum(axis=(0, 1))
    events, weights, coefficients, variance = [], [], [], 1.0
    for own in (counts.sum(axis=1), counts.sum(axis=0)):
        levels = make_levels(measure_thresholds(own.astype(float)))
        is_loud = np.abs(levels.weights) > 1
        share = (own * is_loud).sum(axis=0) / n
        events.append(is_loud - share)
        weights.append(levels.weights)
        coefficients.append(hermite_coefficients(levels.thresholds, is_loud * 1.0, _TERMS))
        variance = variance * share * (1 - share)
    signed = np.copysign(rho, np.einsum("ijt,it,jt->t", counts, *weights))
    powers = signed ** np.arange(1, _TERMS + 1)[:, None]
    gaussian = (coefficients[0] * coefficients[1] * powers).sum(axis=0)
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
            own[..., alive] *= _kept_shares(own[..., alive])
    return cleaned


def _kept_shares(counts: RealArray) -> RealArray:
    """Of each cell's samples, by Fisher scoring in z = artanh ρ.

    A rough ρ will not do: the cells that say most about it hold strays and noise alike.
    """
    n = counts.sum(axis=(0, 1))
    shares, kept = counts / n, np.ones(counts.shape)
    x, y = (_held_levels(counts.sum(axis=axis)) for axis in (1, 0))
    rho = first_guess(Moments.of_table(shares, x.weights, y.weights).statistic("pearson"), x, y)
    z = np.arctanh(np.clip(rho, -np.tanh(_MAX_Z), np.tanh(_MAX_Z)))
    last_step = np.zeros(len(n))
    active = np.flatnonzero(np.abs(rho) > _STRONG)
    for _ in range(_MAX_ROUNDS):
        if not active.size:
            break
        now = z[active]
        model = CellModel(select(x, active), select(y, active), np.tanh(now), shares[..., active])
        kept[..., active], step, error = _weigh(model, n[active])
        # Noise that is not quite Gaussian can make it overshoot, so a step back is at most half.
        longest = np.where(step * last_step[active] < 0, np.abs(last_step[active]) / 2, 1)
        z[active] = np.clip(now + np.clip(step, -longest, longest), -_MAX_Z, _MAX_Z)
        last_step[active] = z[active] - now
        active = active[np.abs(last_step[active]) > _SETTLED * error]
    return kept


def _held_levels(counts: RealArray) -> Levels:
    """Q has the margins of P, so strays do not move these."""
    return make_levels(measure_thresholds(counts)).held()


def _weigh(model: CellModel, n: RealArray) -> tuple[RealArray, RealArray, RealArray]:
    """At the model's ρ: each cell's Gaussian share, the next step in z, and z's standard error."""
    observed, gaussian = model.shares, model.probability
    independent = observed.sum(axis=1)[:, None] * observed.sum(axis=0)[None]
    forbidden = gaussian < _FORBIDDEN * independent
    stray_share = ratio(mean_over(observed, forbidden), mean_over(independent, forbidden))

    # One stray is always allowed for, or a lone one would drag ρ until its cell was not forbidden.
    allowed = np.clip(stray_share, 1 / n, 0.5)
    mixture = (1 - allowed) * gaussian + allowed * independent
    slope = (1 - allowed) * model.slopes[0] * (1 - model.rho**2)
    score = ratio(slope, mixture) * (independent > 0)
    information = mean_over(slope, score)
    step = ratio(mean_over(observed - mixture, score), information)

    has_strays = (stray_share > 0) & (stray_share < _MOST_STRAYS)
    noise = (1 - stray_share) * gaussian * ~forbidden
    kept = np.where(has_strays, ratio(noise, noise + stray_share * independent), 1)
    return kept, step, ratio(1, np.sqrt(n * information), np.inf)
