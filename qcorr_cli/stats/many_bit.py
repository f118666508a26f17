"""The many-bit approximation (the paper's §5.3): r_p or r_q with the bias taken out exactly.

It needs no cell probabilities, of which an 8-bit table has 65,536. Where `applies` holds it is
within 0.1 standard error of the MLE.
"""

import numpy as np

from qcorr_cli.arrays import BoolArray, IntArray, RealArray
from qcorr_cli.stats import moment_estimators, normal
from qcorr_cli.stats.exact_estimators import solve_exactly
from qcorr_cli.stats.problem_and_solution import (
    UNCORRECTED,
    Problem,
    Solution,
    disagreement,
    influence_parts,
)
from qcorr_cli.stats.thresholds import FINE_LEVELS, Levels, make_levels, measure_thresholds

_MAX_CLIPPED = 1e-3
"""The share of samples at a sampler's ends. A choice: the more of them, the more the MLE gains."""
_COARSEST_STEP = 0.5
"""In σ. Its noise, step² / 12, is 2% of the signal, so the square of that can be neglected."""
_SERIES_REST = 1e-7
"""The size of ρ^k at which the series ends. Its coefficients make the rest far smaller still."""


def applies(problem: Problem) -> BoolArray:
    """True where clipping is rare, and a step is finer than the scatter of y about ρx."""
    if min(problem.shares.shape[:2]) <= FINE_LEVELS:
        return np.zeros(len(problem.n), bool)
    sample = problem.moments
    fine = np.ones(len(problem.n), bool)
    for levels, shares in ((problem.x, problem.shares.sum(1)), (problem.y, problem.shares.sum(0))):
        edges = normal.with_ends(levels.thresholds)
        open_ended = np.maximum(-edges[:-1], edges[1:]) >= normal.FAR
        # The extreme codes in use always hold a sample or two, and seldom 8 between them.
        fine &= (shares * open_ended).sum(axis=0) < _MAX_CLIPPED + 8 / problem.n
        within_sigma = np.abs(edges[1:] + edges[:-1]) < 2
        widest = np.where(within_sigma, np.diff(edges, axis=0), 0).max(axis=0)
        step = np.fmax(widest, levels.step)
        fine &= step**2 < np.minimum(1 - sample.statistic("pearson") ** 2, _COARSEST_STEP**2)
    return fine


def series_expectation(x: Levels, y: Levels, largest_rho: float) -> moment_estimators.Expectation:
    """The mean product of the weights by Mehler's series, E[w v] = Σ α_k β_k ρ^k.

    α and β are `normal.hermite_coefficients`. A nearly linear quantizer has almost all in its first
    term, so 256 terms serve even near |ρ| = 1.
    """
    needed = np.log(_SERIES_REST) / np.log(np.clip(largest_rho, 0.01, 0.99))
    n_terms = int(np.clip(needed, 4, 256))
    alpha, beta = (normal.hermite_coefficients(s.thresholds, s.weights, n_terms) for s in (x, y))
    orders = np.arange(1, n_terms + 1)[:, None]

    def expectation(rho: RealArray, tables: IntArray) -> tuple[RealArray, RealArray]:
        terms = alpha[:, tables] * beta[:, tables] * rho ** (orders - 1)
        return terms.sum(axis=0) * rho, (terms * orders).sum(axis=0)

    return expectation


def _signal_share(x: Levels, y: Levels) -> RealArray:
    """Of the weights' variance; the rest is Sheppard's step² / 12."""
    return 1 / np.sqrt((1 + x.step**2 / 12) * (1 + y.step**2 / 12))


def many_bit_bound(x: Levels, y: Levels, rho: RealArray, own_share: RealArray | float) -> RealArray:
    """n × the Cramér–Rao variance, with quantization as a little independent noise.

    The weights then have the correlation p = s ρ, where s is `_signal_share`, and §3 gives

        σ known:   (1 − p²)² / (1 + p²) / s²
        σ fitted:  ((1 + p²) (1 + ρ²) − 4 ρ p) / s²

    `own_share` goes from the first to the second, as in `Problem`.
    """
    share = _signal_share(x, y)
    product = rho * share
    fitted = (1 + product**2) * (1 + rho**2) - 4 * rho * product
    known = (1 - product**2) ** 2 / (1 + product**2)
    return (known + own_share * (fitted - known)) / share**2


def solve_many_bit(problem: Problem, estimator: str, sigma_fitted: bool) -> Solution:
    """Invert the statistic's expectation for ρ.

    A sample's influence is c₁ xy + c₂ (x² + y²), so its variance needs only moments up to the
    fourth.
    """
    n, x, y, sample = problem.n, problem.x, problem.y, problem.moments
    name = moment_estimators.statistic_of(estimator, sigma_fitted)
    statistic, pearson = sample.statistic(name), sample.statistic("pearson")
    # The coarsest step puts ρ 2% above its statistic, which 5% covers.
    expectation = series_expectation(x, y, 1.05 * np.abs([statistic, pearson]).max())
    rho = moment_estimators.invert(expectation, statistic, statistic)
    product, slope = expectation(rho, np.arange(len(n)))
    gain = 1 if estimator in UNCORRECTED else 1 / slope
    powers = _power_means(problem)

    # The correction depends on the fitted σ, whose noise therefore enters too.
    scaled = pearson if estimator in UNCORRECTED else pearson / _signal_share(x, y)
    fitted = _coefficients("pearson", scaled) * gain
    held = None
    mismatch: RealArray = np.zeros((2, len(n)))
    if not sigma_fitted:
        held = _coefficients(name, product) * gain
        spread = _variance(powers, fitted - held) / n
        mismatch = disagreement((pearson - statistic) * gain, spread, rho)
    parts = influence_parts(held, fitted, problem.own_share)
    influence = np.broadcast_to(np.float32(0), (len(parts), *problem.shares.shape))
    if problem.needs_influence.any():
        w, v = x.weights[:, None], y.weights[None]
        influence = np.stack([w * (xy * v + square * w) + square * v * v for xy, square in parts])
    by_signs = solve_exactly(_signs_only(problem), "vanvleck", sigma_fitted=True)
    by_products = rho + (pearson - product) / slope
    reported = statistic if estimator in UNCORRECTED else rho
    return Solution(
        rho=reported,
        variance=np.sum([_variance(powers, part) for part in parts], axis=0),
        bound=many_bit_bound(x, y, rho, problem.own_share),
        bias=reported - rho,
        boundary=(np.abs(rho) == 1) & (estimator not in UNCORRECTED),
        converged=np.ones(len(n), bool),
        misfit=disagreement(by_signs.rho - by_products, by_signs.variance / n, by_products),
        mismatch=mismatch,
        influence=influence,
    )


def _coefficients(statistic: str, value: RealArray) -> RealArray:
    """Of xy and of x² + y² in a sample's influence."""
    return np.stack([np.ones_like(value), -moment_estimators.power_weight(statistic, value)])


def _power_means(problem: Problem) -> RealArray:
    """The means of x^a y^b for a, b ≤ 4, as (5, 5, n_tables)."""
    w, v = (side.weights.T[..., None] ** np.arange(5) for side in (problem.x, problem.y))
    return np.moveaxis(w.swapaxes(1, 2) @ np.moveaxis(problem.shares, -1, 0) @ v, 0, -1)


def _variance(m: RealArray, coefficients: RealArray) -> RealArray:
    """Of c₁ xy + c₂ (x² + y²), where `m` is `_power_means`."""
    xy, square = coefficients
    mean = xy * m[1, 1] + square * (m[2, 0] + m[0, 2])
    second = xy**2 * m[2, 2] + 2 * xy * square * (m[3, 1] + m[1, 3])
    return np.maximum(second + square**2 * (m[4, 0] + 2 * m[2, 2] + m[0, 4]) - mean**2, 0)


def _signs_only(problem: Problem) -> Problem:
    """The same samples at one bit."""
    x_sides, y_sides = (np.stack([s.weights <= 0, s.weights > 0]) for s in (problem.x, problem.y))
    by_table = np.moveaxis(problem.shares, -1, 0)
    quadrants = x_sides.transpose(2, 0, 1) @ by_table @ y_sides.T.astype(float)
    shares = np.moveaxis(quadrants, 0, -1)
    x, y = (make_levels(measure_thresholds(shares.sum(axis=axis))) for axis in (1, 0))
    size = len(problem.n)
    return Problem(shares, problem.n, x, y, np.ones(size), needs_influence=np.zeros(size, bool))
