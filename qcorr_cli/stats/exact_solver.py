"""Solve count tables with any estimator, from exact cell probabilities.

Besides ρ, this gives its variance, its Cramér–Rao bound, and two tests of the model: whether other
estimators disagree (the *misfit*), and whether ρ would move if assumed levels were measured instead
(the *mismatch*). It is the definition that the two faster solvers must agree with.
"""

import numpy as np

from qcorr_cli.array_helpers import BoolArray, RealArray
from qcorr_cli.stats import likelihood, moment_estimators
from qcorr_cli.stats.cell_probabilities import CellModel, cell_probabilities
from qcorr_cli.stats.influence_functions import influence_and_bound
from qcorr_cli.stats.misfit_tests import contrast_of, misfit_of
from qcorr_cli.stats.solver_interface import (
    UNCORRECTED,
    Solution,
    TableBatch,
    disagreement,
    influence_terms,
    mean_over,
    variance_over,
)

MODEL_SAMPLES = 32
"""The samples' worth of the model that is added to the observed table before the variance is taken,
to steady it where cells are empty. The number is a choice: the model rules in integrations of a few
samples, and has under 1% of the weight from 3,200 on."""
_N_BISECTIONS = 9
"""The number of times that the range of artanh ρ, 0 to 11.9, is halved. That gives 1 − |ρ| to 2%,
which is enough for an error bar."""


def solve_exactly(batch: TableBatch, estimator: str, sigma_fitted: bool) -> Solution:
    """Return ρ for each table, with its variance from the influence u of each cell.

        n × variance = Σ_cells share × u² − (Σ_cells share × u)²

    The MLE maximizes the likelihood (§4.3). The other estimators take a mean product of the weights
    and, unless they are `UNCORRECTED`, invert its expectation (§4.2).

    At ρ = ±1 there is no influence, so it is taken just inside. Unless σ is fitted, the levels are
    also set free, to see whether ρ would then move.
    """
    shares, n, x, y = batch.shares, batch.n, batch.x, batch.y
    guess = batch.first_guess()
    if estimator == "mle":
        model, converged = likelihood.maximize(CellModel(x, y, guess, shares), n)
        rho = reported = model.rho
    else:
        statistic = batch.moments.statistic(moment_estimators.statistic_of(estimator, sigma_fitted))
        rho = moment_estimators.invert(moment_estimators.exact_expectation(x, y), statistic, guess)
        reported = statistic if estimator in UNCORRECTED else rho
        model, converged = CellModel(x, y, rho, shares), np.ones(len(n), bool)

    boundary = np.abs(rho) > likelihood.MAX_RHO
    inner_rho = rho.copy()
    if boundary.any():
        inner_rho[boundary] = _rho_one_sample_from_limit(model, n, boundary)
    free_model = CellModel(model.x.freed(), model.y.freed(), inner_rho, shares)
    fitted_influence, fitted_bound = influence_and_bound(free_model, estimator, sigma_fitted=True)
    held_influence, bound = None, fitted_bound
    mismatch: RealArray = np.zeros((2, len(n)))
    if not sigma_fitted:
        held_model = CellModel(model.x, model.y, inner_rho, shares)
        held_influence, held_bound = influence_and_bound(held_model, estimator, sigma_fitted=False)
        bound = held_bound + batch.fitted_share * (fitted_bound - held_bound)
        mismatch = disagreement(
            *contrast_of(free_model, fitted_influence, held_influence, n), inner_rho
        )

    terms = influence_terms(held_influence, fitted_influence, batch.fitted_share)
    steadied_shares = (shares * n + free_model.probability * MODEL_SAMPLES) / (n + MODEL_SAMPLES)
    variance = np.sum([variance_over(steadied_shares, term) for term in terms], axis=0)
    if estimator not in UNCORRECTED:
        variance = np.where(boundary & (estimator == "mle"), n * (rho - inner_rho) ** 2, variance)
    if moment_estimators.statistic_of(estimator, sigma_fitted) == "covariance":
        misfit = _misfit_with_sigma_fitted(batch, inner_rho)
    else:
        misfit = misfit_of(free_model, estimator, fitted_influence, n)
    return Solution(
        rho=reported,
        variance=variance,
        bound=np.where(boundary, 0, bound),
        bias=reported - rho,
        boundary=boundary & (estimator not in UNCORRECTED),
        converged=converged,
        misfit=misfit * ~boundary,
        mismatch=mismatch,
        influence=terms,
    )


def _misfit_with_sigma_fitted(batch: TableBatch, guess: RealArray) -> RealArray:
    """Return the misfit of Van Vleck's estimator at the ρ that it would give with σ fitted.

    With σ assumed, the estimate is so noisy at high ρ that it may come close to 1 by chance, where
    the test would expect far too little noise.
    """
    expectation = moment_estimators.exact_expectation(batch.x, batch.y)
    rho = moment_estimators.invert(expectation, batch.moments.statistic("pearson"), guess)
    rho = np.where(np.abs(rho) > likelihood.MAX_RHO, guess, rho)
    model = CellModel(batch.x.freed(), batch.y.freed(), rho, batch.shares)
    return misfit_of(model, "pearson", np.empty(0), batch.n)


def _rho_one_sample_from_limit(model: CellModel, n: RealArray, at_limit: BoolArray) -> RealArray:
    """Return the ρ at which one sample of n should fall in a cell that |ρ| = 1 forbids.

    The data cannot tell that ρ from ±1. There is one value for each table that `at_limit` selects.
    """
    a, b = model.x.thresholds[:, at_limit], model.y.thresholds[:, at_limit]
    sign = np.sign(model.rho[at_limit])
    contradicting = cell_probabilities(a, b, sign) < likelihood.PROBABILITY_ROUNDING
    low, high = np.zeros(len(sign)), np.full(len(sign), np.arctanh(likelihood.MAX_RHO))
    for _ in range(_N_BISECTIONS):
        z = (low + high) / 2
        expected = n[at_limit] * mean_over(
            cell_probabilities(a, b, sign * np.tanh(z)), contradicting
        )
        low, high = np.where(expected > 1, z, low), np.where(expected > 1, high, z)
    return sign * np.tanh((low + high) / 2)
