"""Compute the paper's theoretical results, which need no data.

They are each estimator's bias and noise (§3 to §5), the best quantizers (§6), and the tabulated MLE
for a few samples (§4.3). `qcorr theory` prints them, and the same bounds stand beside measured
estimates.
"""

from itertools import chain, combinations
from math import comb

import numpy as np
from scipy.special import gammaln

from qcorr_cli.array_helpers import IntArray, RealArray, join
from qcorr_cli.stats import likelihood, moment_estimators
from qcorr_cli.stats.cell_probabilities import CellModel, cell_probabilities
from qcorr_cli.stats.ideal_quantizer import centroids, efficiency, uniform_thresholds
from qcorr_cli.stats.influence_functions import influence_and_bound
from qcorr_cli.stats.many_bit_solver import many_bit_bound
from qcorr_cli.stats.solver_interface import UNCORRECTED, mean_over, variance_over
from qcorr_cli.stats.threshold_fitting import FINE_LEVELS, Levels, make_levels


def ideal_levels(thresholds: RealArray, n_tables: int, sigma_fitted: bool) -> Levels:
    """Return levels with the same (n_levels − 1,) thresholds, in σ, for each of `n_tables`."""
    step = float(thresholds[-1]) if len(thresholds) == 3 else None
    levels = make_levels(np.repeat(thresholds[:, None], n_tables, axis=1), step)
    return levels if sigma_fitted else levels.held()


def _ideal_model(x: Levels, y: Levels, rho: RealArray) -> CellModel:
    """Return the cell model with no observed samples, and with |ρ| kept just below 1."""
    inner_rho = np.clip(rho, -likelihood.MAX_RHO, likelihood.MAX_RHO)
    return CellModel(x, y, inner_rho, np.zeros((len(x.weights), len(y.weights), len(rho))))


def cramer_rao_variance(x: Levels, y: Levels, rho: RealArray) -> RealArray:
    """Return n × the Cramér–Rao variance (§4.4) for these levels at ρ, (n_tables,).

    Fine quantizers get the bound of the many-bit approximation (§5.3).
    """
    if min(len(x.weights), len(y.weights)) > FINE_LEVELS:
        return many_bit_bound(x, y, np.clip(rho, -1, 1), len(x.directions) > 1)
    return likelihood.efficient_influence(_ideal_model(x, y, rho))[1] * (np.abs(rho) < 1)


def unquantized_noise(
    estimator: str, rho: RealArray, sigma_fitted: bool
) -> tuple[RealArray, RealArray, RealArray]:
    """Return the bias as n → ∞, n × the variance, and n × the bound, without quantization.

    Each is shaped as `rho`. By §3, n × the variance is

        r_∞: 1 + ρ²        r_p: (1 − ρ²)²        r_q: (1 − ρ²)² / (1 + ρ²)

    The bound is r_p's variance if σ is fitted, and r_q's if it is known.
    """
    variances = {"pearson": (1 - rho**2) ** 2, "covariance": 1 + rho**2}
    variances["rq"] = variances["pearson"] / variances["covariance"]
    statistic, optimal = (
        moment_estimators.statistic_of(name, sigma_fitted) for name in (estimator, "mle")
    )
    return np.zeros_like(rho), variances[statistic], variances[optimal]


def quantized_noise(
    estimator: str, rho: RealArray, thresholds: RealArray, sigma_fitted: bool
) -> tuple[RealArray, RealArray, RealArray]:
    """Return the bias as n → ∞, n × the variance, and n × the bound, after quantization.

    Both inputs have these (n_levels − 1,) thresholds, in σ. `rho` and each result are (n_rho,).
    """
    batch_size = max((1 << 16) // len(thresholds) ** 2, 1)  # values of ρ, to bound memory
    results = []
    for batch in (rho[i : i + batch_size] for i in range(0, len(rho), batch_size)):
        levels = ideal_levels(thresholds, len(batch), sigma_fitted)
        model = _ideal_model(levels, levels, batch)
        influence, bound = influence_and_bound(model, estimator, sigma_fitted)
        product = mean_over(model.probability, levels.weights[:, None] * levels.weights[None])
        bias = product - batch if estimator in UNCORRECTED else np.zeros(len(batch))
        results.append(np.stack([bias, variance_over(model.probability, influence), bound]))
    bias, variance, bound = join(results)
    return bias, variance, bound


def best_uniform_step(n_levels: int, rho: float = 0.0, sigma_fitted: bool = True) -> float:
    """Return the spacing of uniform thresholds, in σ, that minimizes the bound at `rho`."""
    from scipy.optimize import minimize_scalar

    def cost(log_step: float) -> float:
        thresholds = uniform_thresholds(n_levels, np.exp(log_step))
        if rho == 0:
            return float(np.log1p(-efficiency(thresholds)))
        return float(
            np.log(quantized_noise("mle", np.array([rho]), thresholds, sigma_fitted)[2][0])
        )

    # A coarse scan brackets the minimum. The range, n_levels × step, runs from 0.02σ to 16σ.
    trials = np.log(np.geomspace(0.02, 16, 15) / n_levels)
    best = int(np.clip(np.argmin([cost(trial) for trial in trials]), 1, len(trials) - 2))
    bounds = trials[best - 1], trials[best + 1]
    return float(np.exp(minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-7}).x))


def best_free_thresholds(n_levels: int) -> RealArray:
    """Return the best (n_levels − 1,) thresholds at ρ = 0, in σ, whatever their spacing.

    Each lies midway between the weights of its two levels (§6).
    """
    from scipy.optimize import fsolve
    from scipy.special import ndtri

    def off_middle(thresholds: RealArray) -> RealArray:
        weights = centroids(thresholds)
        return thresholds - (weights[1:] + weights[:-1]) / 2

    # For many levels their density goes as the cube root of the signal's.
    start = np.sqrt(3) * ndtri(np.arange(1, n_levels) / n_levels)
    solution = fsolve(off_middle, start, xtol=1e-11, full_output=True)[0]
    return (solution - solution[::-1]) / 2


def symmetry_classes(n_levels: int) -> list[list[tuple[int, int]]]:
    """Return the classes of cells (i, j) that inversion and transposition make equally likely.

    They are the distinct categories of §4.3, for two inputs with the same symmetric thresholds.
    """
    top = n_levels - 1
    classes = {
        tuple(sorted({(i, j), (j, i), (top - i, top - j), (top - j, top - i)}))
        for i in range(n_levels)
        for j in range(n_levels)
    }
    return [list(cells) for cells in sorted(classes)]


def n_partitions(n_samples: int, n_levels: int) -> int:
    """Return the number of ways to divide the samples among the symmetry classes (§4.3's M).

    It is C(n + c − 1, c − 1), for n samples in the c = (L / 2) (1 + L / 2) classes of L levels.
    """
    n_classes = n_levels // 2 * (1 + n_levels // 2)
    return comb(n_samples + n_classes - 1, n_classes - 1)


def partitions(n_samples: int, n_classes: int) -> IntArray:
    """Return the counts of every way to divide samples among classes, (n_partitions, n_classes)."""
    slots = n_samples + n_classes - 1
    dividers = np.fromiter(chain.from_iterable(combinations(range(slots), n_classes - 1)), np.int32)
    return np.diff(dividers.reshape(-1, n_classes - 1), prepend=-1, append=slots) - 1


def _class_membership(n_levels: int) -> RealArray:
    """Return (n_levels, n_levels, n_classes), with 1 where a cell is in a class and 0 elsewhere."""
    classes = symmetry_classes(n_levels)
    members = np.zeros((n_levels, n_levels, len(classes)))
    for index, cells in enumerate(classes):
        members[*np.array(cells).T, index] = 1
    return members


def tabulated_mle(counts: IntArray, thresholds: RealArray) -> RealArray:
    """Return the MLE with σ known, (n_partitions,), for (n_partitions, n_classes) counts.

    So few samples can give the likelihood two peaks, so a grid picks the higher one first. Counts
    that favour neither sign get 0.
    """
    members = _class_membership(len(thresholds) + 1)
    grid = np.sin(np.linspace(-1, 1, 201) * np.pi / 2)
    log_shares = np.log(class_shares(thresholds, grid) + 1e-300)
    estimates = []
    for batch in (counts[i : i + 2048] for i in range(0, len(counts), 2048)):
        n = batch.sum(axis=1)
        likelihoods = batch @ log_shares
        guess = grid[likelihoods.argmax(axis=1)]
        # Any ρ and its negative would do. These are ±0.45.
        is_even = np.isclose(likelihoods[:, 70], likelihoods[:, -71], rtol=1e-12)
        levels = ideal_levels(thresholds, len(batch), sigma_fitted=False)
        shares = members / members.sum(axis=(0, 1)) @ batch.T / n
        # Counting each sample 10⁶ times tightens the tolerance, which is in standard errors.
        rho = likelihood.maximize(CellModel(levels, levels, guess, shares), n * 1e6)[0].rho
        estimates.append(np.where(is_even, 0, rho))
    return np.concatenate(estimates)


def class_shares(thresholds: RealArray, rho: RealArray) -> RealArray:
    """Return the probability of each of the `symmetry_classes`, (n_classes, n_rho)."""
    repeated = np.repeat(thresholds[:, None], len(rho), axis=1)
    return np.einsum(
        "ijc,ijt->ct",
        _class_membership(len(thresholds) + 1),
        cell_probabilities(repeated, repeated, rho),
    )


def tabulated_noise(
    counts: IntArray, estimates: RealArray, thresholds: RealArray, rho: RealArray
) -> tuple[RealArray, RealArray]:
    """Return the exact bias and n × variance of the tabulated estimates, each (n_rho,).

    They hold for an average of such estimates too. Each partition in the (n_partitions, n_classes)
    counts has the multinomial probability n! Π P_c^n_c / n_c!.
    """
    n = counts[0].sum()
    log_ways = gammaln(n + 1) - gammaln(counts + 1).sum(axis=1)
    bias, variance = np.empty((2, len(rho)))
    for index, shares in enumerate(class_shares(thresholds, rho).T):
        chance = np.exp(log_ways + counts @ np.log(shares + 1e-300))
        mean = chance @ estimates
        bias[index], variance[index] = mean - rho[index], n * chance @ (estimates - mean) ** 2
    return bias, variance
