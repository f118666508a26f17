"""Find the maximum-likelihood estimate (MLE) of ρ from count tables, and its noise.

The estimate is that of §4.3, and the noise is the Cramér–Rao bound of §4.4. Where the paper fits
one σ beside ρ, this fits the free parameters of each input's levels.
"""

from dataclasses import replace

import numpy as np

from qcorr_cli.array_helpers import BoolArray, RealArray, select
from qcorr_cli.stats.cell_probabilities import CellModel, cell_probabilities
from qcorr_cli.stats.linear_systems import solve_information
from qcorr_cli.stats.threshold_fitting import Levels

MAX_RHO = 1 - 1e-10
"""The greatest |ρ| short of 1 at which a model is evaluated. There 1 − ρ² still has 6 digits."""
_MAX_Z = np.arctanh(MAX_RHO)
_MAX_ITERATIONS = 50
STEP_TOLERANCE = 1e-3
"""The squared length of a step, in standard errors, that ends the search. It is still taken."""
MIN_TOLERANCE_SAMPLES = 1e4
"""The least n that sets the standard error in `STEP_TOLERANCE`. A smaller table is solved as finely
as one of this size, because its likelihood is less like a parabola."""
LIKELIHOOD_ROUNDING = 1e-12
"""The greatest fall of ln L per sample that is put down to rounding."""
PROBABILITY_ROUNDING = 1e-14
"""The cell probability below which a cell is impossible: ten times the quadrature's error."""
_MAX_STARTING_RHO = 0.99999
"""The |ρ| at which a rough guess of ±1 starts. It is chosen at half of the greatest artanh ρ."""


def maximize(start: CellModel, n: RealArray) -> tuple[CellModel, BoolArray]:
    """Return the model of greatest likelihood, and whether each table's search converged.

        ln L = n Σ_cells share × ln P(ρ, θ)    (§4.3)

    n is (n_tables,), and the resulting ρ may be exactly ±1. The search takes Fisher scoring steps
    in z = artanh ρ and the levels' free parameters θ, which together are a *point*,
    (n_parameters, n_tables). A step that lowers the likelihood is halved.
    """
    x, y, shares = start.x, start.y, start.shares
    n_tables = len(n)
    point = np.zeros((1 + len(x.directions) + len(y.directions), n_tables))
    point[0] = np.arctanh(np.clip(start.rho, -_MAX_STARTING_RHO, _MAX_STARTING_RHO))
    step = np.zeros_like(point)
    best_likelihood, gains = np.full(n_tables, -np.inf), np.full(n_tables, np.inf)
    limit_likelihood = _limit_likelihood(start)
    # No model can beat one that reproduces the table.
    converged = limit_likelihood >= (shares * np.log(shares + 1e-300)).sum(axis=(0, 1)) - 1e-13
    active = np.flatnonzero(~converged)

    for _ in range(_MAX_ITERATIONS):
        if not active.size:
            break
        selection = slice(None) if active.size == n_tables else active
        trial = point[:, selection] + step[:, selection]
        model = _model_at(trial, select(x, selection), select(y, selection), shares[..., selection])
        likelihood = model.log_likelihood()
        better = likelihood >= best_likelihood[selection] - LIKELIHOOD_ROUNDING
        next_step, gain = _scoring_step(model, trial[0])
        point[:, selection] = np.where(better, trial, point[:, selection])
        step[:, selection] = np.where(better, next_step, step[:, selection] / 2)
        best_likelihood[selection] = np.maximum(best_likelihood[selection], likelihood)
        gains[selection] = np.where(better, gain, gains[selection] / 4)
        done = gains[selection] * np.maximum(n[selection], MIN_TOLERANCE_SAMPLES) < STEP_TOLERANCE
        converged[active[done]] = True
        active = active[~done]

    model = _model_at(point + step * converged, x, y, shares)
    # A tie goes to ±1. The margin allows for the search's stopping at MAX_RHO.
    limit_wins = limit_likelihood >= best_likelihood - 1e-9
    model.rho = np.where(limit_wins, np.where(start.rho < 0, -1.0, 1.0), model.rho)
    return model, converged | limit_wins


def _limit_likelihood(model: CellModel) -> RealArray:
    """Return ln L per sample at ρ = ±1, (n_tables,), or −inf if a sample contradicts that ρ."""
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
        possible = ((probability > PROBABILITY_ROUNDING) | (shares == 0)).all(axis=(0, 1))
        value = (shares * np.log(probability + 1e-300)).sum(axis=(0, 1))
        limit[candidates] = np.where(possible, value, -np.inf)
    return limit


def _model_at(point: RealArray, x: Levels, y: Levels, shares: RealArray) -> CellModel:
    """Return the model at a point: z, and then how far x's and y's free parameters have moved."""

    def moved(levels: Levels, amounts: RealArray) -> Levels:
        thresholds = levels.thresholds + np.einsum("pit,pt->it", levels.directions, amounts)
        if (thresholds[1:] < thresholds[:-1]).any():
            thresholds = np.maximum.accumulate(thresholds, axis=0)
        return replace(levels, thresholds=thresholds)

    split = 1 + len(x.directions)
    return CellModel(moved(x, point[1:split]), moved(y, point[split:]), np.tanh(point[0]), shares)


def _scoring_step(model: CellModel, z: RealArray) -> tuple[RealArray, RealArray]:
    """Return the next step I⁻¹ g, and g · I⁻¹ g, which is twice its expected gain in ln L / n.

    The step is (n_parameters, n_tables), and the gain is (n_tables,). g is the gradient and I is
    Fisher's matrix, both taken to z by dρ/dz = 1 − ρ². Where outliers make the observed curvature
    in z the greater, that is used, or the step would overshoot.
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
    """Return each cell's influence on the MLE, and n × the Cramér–Rao variance (§4.4).

    influence = Σ_p (I⁻¹)_ρp d ln P/dθ_p    (n_x_levels, n_y_levels, n_tables)
    bound     = (I⁻¹)_ρρ                    (n_tables,)
    """
    rho_unit_vector = np.zeros(model.information.shape[1:])
    rho_unit_vector[0] = 1
    inverse_row = solve_information(model.information, rho_unit_vector)
    return np.einsum("pt,pijt->ijt", inverse_row, model.scores), inverse_row[0]
