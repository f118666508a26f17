"""The quantized maximum-likelihood estimator (the paper's §4.3 and §4.4)."""

from dataclasses import replace

import numpy as np

from qcorr_cli.arrays import BoolArray, RealArray, select
from qcorr_cli.stats.cell_probabilities import CellModel, cell_probabilities
from qcorr_cli.stats.linear_systems import solve_information
from qcorr_cli.stats.thresholds import Levels

MAX_RHO = 1 - 1e-10
"""The nearest to ±1 that is evaluated. There 1 − ρ² still has 6 digits."""
_MAX_Z = np.arctanh(MAX_RHO)
_MAX_ITERATIONS = 50
TOLERANCE = 1e-3
"""The squared length of the last step, in standard errors. That step is still taken."""
LEAST_SAMPLES = 1e4
"""A smaller table is solved as finely as one of this size: its likelihood is less of a parabola."""
SLACK = 1e-12
"""A fall of ln L per sample by less than this is put down to rounding."""
ROUNDING = 1e-14
"""A cell probability below this is 0: ten times what the quadrature leaves."""
_FURTHEST_START = 0.99999
"""A choice: a rough guess at ±1 starts here, at half of the greatest z."""


def maximize(start: CellModel, n: RealArray) -> tuple[CellModel, BoolArray]:
    """The model at the maximum, where ρ may be exactly ±1, and whether each table got there.

        ln L = n Σ_cells share × ln P(ρ, θ)

    It takes Fisher scoring steps in z = artanh ρ and the levels' free parameters θ, which together
    are a *point*, (n_parameters, n_tables). A step that lowers the likelihood is halved.
    """
    x, y, shares = start.x, start.y, start.shares
    n_tables = len(n)
    point = np.zeros((1 + len(x.directions) + len(y.directions), n_tables))
    point[0] = np.arctanh(np.clip(start.rho, -_FURTHEST_START, _FURTHEST_START))
    step = np.zeros_like(point)
    best, gains = np.full(n_tables, -np.inf), np.full(n_tables, np.inf)
    at_limit = _limit_likelihood(start)
    # No model can beat one that reproduces the table.
    converged = at_limit >= (shares * np.log(shares + 1e-300)).sum(axis=(0, 1)) - 1e-13
    active = np.flatnonzero(~converged)

    for _ in range(_MAX_ITERATIONS):
        if not active.size:
            break
        pick = slice(None) if active.size == n_tables else active
        trial = point[:, pick] + step[:, pick]
        model = _model_at(trial, select(x, pick), select(y, pick), shares[..., pick])
        likelihood = model.log_likelihood()
        better = likelihood >= best[pick] - SLACK
        next_step, gain = _scoring_step(model, trial[0])
        point[:, pick] = np.where(better, trial, point[:, pick])
        step[:, pick] = np.where(better, next_step, step[:, pick] / 2)
        best[pick] = np.maximum(best[pick], likelihood)
        gains[pick] = np.where(better, gain, gains[pick] / 4)
        done = gains[pick] * np.maximum(n[pick], LEAST_SAMPLES) < TOLERANCE
        converged[active[done]] = True
        active = active[~done]

    model = _model_at(point + step * converged, x, y, shares)
    # A tie goes to ±1. The margin allows for the search's stopping at MAX_RHO.
    limit_wins = at_limit >= best - 1e-9
    model.rho = np.where(limit_wins, np.where(start.rho < 0, -1.0, 1.0), model.rho)
    return model, converged | limit_wins


def _limit_likelihood(model: CellModel) -> RealArray:
    """ln L per sample at ρ = ±1; −inf if a sample contradicts that."""
    limit = np.full(len(model.rho), -np.inf)
    # Every sample of such a table lies on one monotonic path through it.
    candidates = (model.shares > 0).sum(axis=(0, 1)) < sum(model.shares.shape[:2])
    if candidates.any():
        shares = model.shares[..., candidates]
        probability = cell_probabilities(
            model.x.thresholds[:, candidates],
            model.y.thresholds[:, candidates],
            np.where(model.rho[candidates] < 0, -1.0, 1.0),
        )
        possible = ((probability > ROUNDING) | (shares == 0)).all(axis=(0, 1))
        value = (shares * np.log(probability + 1e-300)).sum(axis=(0, 1))
        limit[candidates] = np.where(possible, value, -np.inf)
    return limit


def _model_at(point: RealArray, x: Levels, y: Levels, shares: RealArray) -> CellModel:
    """A point is z, and then how far x's and y's thresholds have moved in their directions."""

    def moved(levels: Levels, amounts: RealArray) -> Levels:
        thresholds = levels.thresholds + np.einsum("pit,pt->it", levels.directions, amounts)
        if (thresholds[1:] < thresholds[:-1]).any():
            thresholds = np.maximum.accumulate(thresholds, axis=0)
        return replace(levels, thresholds=thresholds)

    split = 1 + len(x.directions)
    return CellModel(moved(x, point[1:split]), moved(y, point[split:]), np.tanh(point[0]), shares)


def _scoring_step(model: CellModel, z: RealArray) -> tuple[RealArray, RealArray]:
    """The next step I⁻¹ g, and twice the likelihood per sample that it should gain, g · I⁻¹ g.

    g is the gradient and I is Fisher's matrix, both taken to z by dρ/dz = 1 − ρ². Where outliers
    make the observed curvature in z the greater, that is used, or the step would overshoot.
    """
    rho_per_z = (1 - model.rho) * (1 + model.rho)
    gradient = np.einsum("pijt,ijt->pt", model.scores, model.shares)
    gradient[0] *= rho_per_z
    information = model.information.copy()
    information[0] *= rho_per_z
    information[:, 0] *= rho_per_z
    observed = model.observed_rho_information() * rho_per_z**2 + 2 * model.rho * gradient[0]
    information[0, 0] = np.maximum(information[0, 0], observed)
    step = solve_information(information, gradient)
    gain = (step * gradient).sum(axis=0)
    # A choice of how far to trust the parabola: 1 in z, and σ / 2 in the levels.
    level_step = np.abs(step[1:]).max(axis=0, initial=0)
    step /= np.maximum(1, np.maximum(np.abs(step[0]), 2 * level_step))
    step[0] = np.clip(z + step[0], -_MAX_Z, _MAX_Z) - z
    return step, gain


def efficient_influence(model: CellModel) -> tuple[RealArray, RealArray]:
    """What one sample in each cell adds to n × the MLE; n × the Cramér–Rao variance.

    They are Σ_p (I⁻¹)_ρp d ln P/dθ_p, (n_x_levels, n_y_levels, n_tables), and (I⁻¹)_ρρ (§4.4).
    """
    first = np.zeros(model.information.shape[1:])
    first[0] = 1
    inverse_row = solve_information(model.information, first)
    return np.einsum("pt,pijt->ijt", inverse_row, model.scores), inverse_row[0]
