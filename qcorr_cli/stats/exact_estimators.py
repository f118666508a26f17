"""Every estimator with its error and checks, from exact cell probabilities."""

import numpy as np

from qcorr_cli.arrays import BoolArray, RealArray
from qcorr_cli.stats import likelihood, moment_estimators
from qcorr_cli.stats.cell_probabilities import CellModel, cell_probabilities
from qcorr_cli.stats.problem_and_solution import (
    UNCORRECTED,
    Problem,
    Solution,
    disagreement,
    influence_parts,
    mean_over,
    variance_over,
)
from qcorr_cli.stats.thresholds import Levels

Contrast = tuple[RealArray, RealArray]
"""The difference between two estimates, and its variance."""

MODEL_SAMPLES = 32
"""The variance is taken over the observed table plus this many samples' worth of the model, which
steadies it where cells are empty. A choice: the model rules in rows of a few samples, and
has under 1% of the say from 3,200 on."""
_BISECTIONS = 9
"""Of the range of artanh ρ, 0 to 11.9. They give 1 − |ρ| to 2%, enough for an error bar."""


def solve_exactly(problem: Problem, estimator: str, sigma_fitted: bool) -> Solution:
    """Find ρ, and then its variance from the influence u of each cell.

        n × variance = Σ_cells share × u² − (Σ_cells share × u)²

    At ρ = ±1 there is no influence, so it is taken just inside. Unless σ is fitted, the levels are
    also set free, to see whether ρ would then move.
    """
    shares, n, x, y = problem.shares, problem.n, problem.x, problem.y
    guess = problem.first_guess()
    if estimator == "mle":
        model, converged = likelihood.maximize(CellModel(x, y, guess, shares), n)
        rho = reported = model.rho
    else:
        statistic = problem.moments.statistic(
            moment_estimators.statistic_of(estimator, sigma_fitted)
        )
        rho = moment_estimators.invert(moment_estimators.exact_expectation(x, y), statistic, guess)
        reported = statistic if estimator in UNCORRECTED else rho
        model, converged = CellModel(x, y, rho, shares), np.ones(len(n), bool)

    boundary = np.abs(rho) > likelihood.MAX_RHO
    inner_rho = rho.copy()
    if boundary.any():
        inner_rho[boundary] = _one_sample_short(model, n, boundary)
    free = CellModel(model.x.freed(), model.y.freed(), inner_rho, shares)
    fitted, fitted_bound = influence_and_bound(free, estimator, sigma_fitted=True)
    held, bound = None, fitted_bound
    mismatch: RealArray = np.zeros((2, len(n)))
    if not sigma_fitted:
        assumed = CellModel(model.x, model.y, inner_rho, shares)
        held, held_bound = influence_and_bound(assumed, estimator, sigma_fitted=False)
        bound = held_bound + problem.own_share * (fitted_bound - held_bound)
        mismatch = disagreement(*_contrast(free, fitted, held, n), inner_rho)

    parts = influence_parts(held, fitted, problem.own_share)
    blend = (shares * n + free.probability * MODEL_SAMPLES) / (n + MODEL_SAMPLES)
    variance = np.sum([variance_over(blend, part) for part in parts], axis=0)
    if estimator not in UNCORRECTED:
        variance = np.where(boundary & (estimator == "mle"), n * (rho - inner_rho) ** 2, variance)
    return Solution(
        rho=reported,
        variance=variance,
        bound=np.where(boundary, 0, bound),
        bias=reported - rho,
        boundary=boundary & (estimator not in UNCORRECTED),
        converged=converged,
        misfit=_misfit(free, estimator, fitted, n) * ~boundary,
        mismatch=mismatch,
        influence=parts,
    )


def influence_and_bound(
    model: CellModel, estimator: str, sigma_fitted: bool
) -> tuple[RealArray, RealArray]:
    """What one sample in each cell adds to n × the estimate; n × the Cramér–Rao variance."""
    efficient, bound = likelihood.efficient_influence(model)
    if estimator == "mle":
        return efficient, bound
    gradient = _gradient(model, moment_estimators.statistic_of(estimator, sigma_fitted))
    if estimator in UNCORRECTED:
        return gradient - mean_over(model.probability, gradient), bound
    return moment_estimators.corrected_influence(gradient, model), bound


def _gradient(model: CellModel, statistic: str) -> RealArray:
    """Each cell's influence on an uncorrected statistic, up to a constant."""
    w, v = model.x.weights[:, None], model.y.weights[None]
    return moment_estimators.statistic_gradient(
        statistic, w, v, mean_over(model.probability, w * v)
    )


def _misfit(model: CellModel, estimator: str, own: RealArray, n: RealArray) -> RealArray:
    """Estimators that agree on Gaussian noise react differently to anything else. Compare with
    the sturdiest, which sees signs alone, and the MLE also with Van Vleck."""
    if model.shares.shape[:2] == (2, 2):
        return np.zeros((2, len(n)))
    signs = _signs(model.x)[:, None] * _signs(model.y)[None]
    by_signs = moment_estimators.corrected_influence(signs, model)
    if estimator == "vanvleck":
        return disagreement(*_contrast(model, by_signs, own, n), model.rho)
    by_products = moment_estimators.corrected_influence(_gradient(model, "pearson"), model)
    if estimator != "mle":
        return disagreement(*_contrast(model, by_signs, by_products, n), model.rho)
    first, second = (_contrast(model, other, own, n) for other in (by_signs, by_products))
    return mle_misfit(first, second, variance_over(model.probability, own) / n, model.rho)


def mle_misfit(
    by_signs: Contrast, by_products: Contrast, variance: RealArray, rho: RealArray
) -> RealArray:
    """The more significant of the MLE's two disagreements. `variance` is the MLE's own."""
    first, second = disagreement(*by_signs, rho), disagreement(*by_products, rho)
    # Van Vleck nearly is the MLE at small ρ, so only a shift beyond the error bar may count.
    second *= second[0] ** 2 > variance
    return np.where(first[1] > second[1], first, second)


def _signs(levels: Levels) -> RealArray:
    """±1 for each level, changing at the threshold nearest to zero."""
    middle = np.abs(levels.thresholds).argmin(axis=0)
    return np.where(np.arange(len(levels.weights))[:, None] > middle, 1.0, -1.0)


def _contrast(model: CellModel, first: RealArray, second: RealArray, n: RealArray) -> Contrast:
    """From two influences: the mean of their difference, whose expectation is 0 for noise."""
    difference = first - second
    return mean_over(model.shares, difference), variance_over(model.probability, difference) / n


def _one_sample_short(model: CellModel, n: RealArray, tables: BoolArray) -> RealArray:
    """The ρ at which one sample of n should contradict |ρ| = 1: as near as the data can tell."""
    a, b = model.x.thresholds[:, tables], model.y.thresholds[:, tables]
    sign = np.sign(model.rho[tables])
    contradicting = cell_probabilities(a, b, sign) < likelihood.ROUNDING
    low, high = np.zeros(len(sign)), np.full(len(sign), np.arctanh(likelihood.MAX_RHO))
    for _ in range(_BISECTIONS):
        z = (low + high) / 2
        expected = n[tables] * mean_over(cell_probabilities(a, b, sign * np.tanh(z)), contradicting)
        low, high = np.where(expected > 1, z, low), np.where(expected > 1, high, z)
    return sign * np.tanh((low + high) / 2)
