"""Solve the tables of fine quantizers by the many-bit approximation (§5.3).

The estimate is r_p or r_q of the weights, with the bias of quantization taken out exactly. It needs
no cell probabilities, of which an 8-bit table has 65,536. Where `applies` holds, it is within 0.1
standard error of the MLE.
"""

import numpy as np

from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray
from qcorr_cli.stats import moment_estimators, normal
from qcorr_cli.stats.exact_solver import solve_exactly
from qcorr_cli.stats.solver_interface import (
    UNCORRECTED,
    Solution,
    TableBatch,
    disagreement,
    influence_terms,
)
from qcorr_cli.stats.threshold_fitting import FINE_LEVELS, Levels, make_levels, measure_thresholds

_MAX_CLIPPED_SHARE = 1e-3
"""The greatest share of samples in a sampler's outermost levels. It is a choice: the more of them
there are, the more the MLE gains over the approximation."""
_MAX_STEP_SIGMAS = 0.5
"""The coarsest spacing of thresholds, in σ. Its quantization noise, step² / 12, is 2% of the
signal's power, so the square of that can be neglected."""
_SERIES_CUTOFF = 1e-7
"""The size of ρ^k at which Mehler's series ends. Its coefficients make the rest far smaller."""


def applies(batch: TableBatch) -> BoolArray:
    """Return True for each table that the approximation suits, (n_tables,).

    Clipping must be rare, and a step must be finer than the scatter of y about ρx.
    """
    if min(batch.shares.shape[:2]) <= FINE_LEVELS:
        return np.zeros(len(batch.n), bool)
    moments = batch.moments
    fine = np.ones(len(batch.n), bool)
    for levels, shares in ((batch.x, batch.shares.sum(1)), (batch.y, batch.shares.sum(0))):
        edges = normal.with_ends(levels.thresholds)
        open_ended = np.maximum(-edges[:-1], edges[1:]) >= normal.FAR
        # The extreme codes in use always hold a sample or two, and seldom 8 between them.
        fine &= (shares * open_ended).sum(axis=0) < _MAX_CLIPPED_SHARE + 8 / batch.n
        within_sigma = np.abs(edges[1:] + edges[:-1]) < 2
        widest = np.where(within_sigma, np.diff(edges, axis=0), 0).max(axis=0)
        step = np.fmax(widest, levels.step)
        fine &= step**2 < np.minimum(1 - moments.statistic("pearson") ** 2, _MAX_STEP_SIGMAS**2)
    return fine


def solve_many_bit(batch: TableBatch, estimator: str, sigma_fitted: bool) -> Solution:
    """Return the solution of each table, by inverting a statistic's expectation for ρ.

    A sample's influence is c₁ xy + c₂ (x² + y²), so its variance needs only moments up to the
    fourth. The misfit compares the result with Van Vleck's estimate from the samples' signs.
    """
    n, x, y, moments = batch.n, batch.x, batch.y, batch.moments
    name = moment_estimators.statistic_of(estimator, sigma_fitted)
    statistic, pearson = moments.statistic(name), moments.statistic("pearson")
    # The coarsest step puts ρ 2% above its statistic, which 5% covers.
    expectation = series_expectation(x, y, 1.05 * np.abs([statistic, pearson]).max())
    rho = moment_estimators.invert(expectation, statistic, statistic)
    product, slope = expectation(rho, np.arange(len(n)))
    gain = 1 if estimator in UNCORRECTED else 1 / slope
    power_means = _power_means(batch)

    # The correction depends on the fitted σ, whose noise therefore enters too.
    scaled = pearson if estimator in UNCORRECTED else pearson / _signal_share(x, y)
    fitted = _influence_coefficients("pearson", scaled) * gain
    held = None
    mismatch: RealArray = np.zeros((2, len(n)))
    if not sigma_fitted:
        held = _influence_coefficients(name, product) * gain
        shift_variance = _influence_variance(power_means, fitted - held) / n
        mismatch = disagreement((pearson - statistic) * gain, shift_variance, rho)
    terms = influence_terms(held, fitted, batch.fitted_share)
    influence = np.broadcast_to(np.float32(0), (len(terms), *batch.shares.shape))
    if batch.needs_influence.any():
        w, v = x.weights[:, None], y.weights[None]
        influence = np.stack([w * (xy * v + square * w) + square * v * v for xy, square in terms])
    by_signs = solve_exactly(_signs_only(batch), "vanvleck", sigma_fitted=True)
    by_products = rho + (pearson - product) / slope
    reported = statistic if estimator in UNCORRECTED else rho
    return Solution(
        rho=reported,
        variance=np.sum([_influence_variance(power_means, term) for term in terms], axis=0),
        bound=many_bit_bound(x, y, rho, batch.fitted_share),
        bias=reported - rho,
        boundary=(np.abs(rho) == 1) & (estimator not in UNCORRECTED),
        converged=np.ones(len(n), bool),
        misfit=disagreement(by_signs.rho - by_products, by_signs.variance / n, by_products),
        mismatch=mismatch,
        influence=influence,
    )


def series_expectation(x: Levels, y: Levels, largest_rho: float) -> moment_estimators.Expectation:
    """Return the function that gives the weights' expected mean product, by Mehler's series.

        E[w v] = Σ_k α_k β_k ρ^k

    α and β are the `normal.hermite_coefficients` of x and y, and `largest_rho` sets the number of
    terms. A nearly linear quantizer has almost all in its first term, so 256 terms serve even near
    |ρ| = 1.
    """
    n_needed = np.log(_SERIES_CUTOFF) / np.log(np.clip(largest_rho, 0.01, 0.99))
    n_terms = int(np.clip(n_needed, 4, 256))
    alpha, beta = (
        normal.hermite_coefficients(side.thresholds, side.weights, n_terms) for side in (x, y)
    )
    orders = np.arange(1, n_terms + 1)[:, None]

    def expectation(rho: RealArray, tables: IntArray) -> tuple[RealArray, RealArray]:
        terms = alpha[:, tables] * beta[:, tables] * rho ** (orders - 1)
        return terms.sum(axis=0) * rho, (terms * orders).sum(axis=0)

    return expectation


def many_bit_bound(
    x: Levels, y: Levels, rho: RealArray, fitted_share: RealArray | float
) -> RealArray:
    """Return n × the Cramér–Rao variance, (n_tables,), taking quantization as independent noise.

    The weights then have the correlation p = s ρ, where s is `_signal_share`, and §3 gives

        σ known:   (1 − p²)² / (1 + p²) / s²
        σ fitted:  ((1 + p²) (1 + ρ²) − 4 ρ p) / s²

    The result goes from the first to the second as `fitted_share` goes from 0 to 1.
    """
    share = _signal_share(x, y)
    product = rho * share
    fitted = (1 + product**2) * (1 + rho**2) - 4 * rho * product
    known = (1 - product**2) ** 2 / (1 + product**2)
    return (known + fitted_share * (fitted - known)) / share**2


def _signal_share(x: Levels, y: Levels) -> RealArray:
    """Return the signal's share of the weights' variance, as the geometric mean over x and y.

    The rest is Sheppard's quantization noise, step² / 12. The result is (n_tables,).
    """
    return 1 / np.sqrt((1 + x.step**2 / 12) * (1 + y.step**2 / 12))


def _influence_coefficients(statistic: str, value: RealArray) -> RealArray:
    """Return the coefficients of xy and of x² + y² in a sample's influence, (2, n_tables)."""
    return np.stack([np.ones_like(value), -moment_estimators.power_weight(statistic, value)])


def _power_means(batch: TableBatch) -> RealArray:
    """Return the sample means of x^a y^b for a, b ≤ 4, (5, 5, n_tables)."""
    w, v = (side.weights.T[..., None] ** np.arange(5) for side in (batch.x, batch.y))
    return np.moveaxis(w.swapaxes(1, 2) @ np.moveaxis(batch.shares, -1, 0) @ v, 0, -1)


def _influence_variance(m: RealArray, coefficients: RealArray) -> RealArray:
    """Return the variance of c₁ xy + c₂ (x² + y²), (n_tables,), from the `_power_means` m."""
    xy, square = coefficients
    mean = xy * m[1, 1] + square * (m[2, 0] + m[0, 2])
    mean_square = xy**2 * m[2, 2] + 2 * xy * square * (m[3, 1] + m[1, 3])
    return np.maximum(mean_square + square**2 * (m[4, 0] + 2 * m[2, 2] + m[0, 4]) - mean**2, 0)


def _signs_only(batch: TableBatch) -> TableBatch:
    """Return the batch that the same samples would give at one bit."""
    x_sides, y_sides = (
        np.stack([side.weights <= 0, side.weights > 0]) for side in (batch.x, batch.y)
    )
    by_table = np.moveaxis(batch.shares, -1, 0)
    quadrants = x_sides.transpose(2, 0, 1) @ by_table @ y_sides.T.astype(float)
    shares = np.moveaxis(quadrants, 0, -1)
    x, y = (make_levels(measure_thresholds(shares.sum(axis=axis))) for axis in (1, 0))
    n_tables = len(batch.n)
    return TableBatch(
        shares, batch.n, x, y, np.ones(n_tables), needs_influence=np.zeros(n_tables, bool)
    )
