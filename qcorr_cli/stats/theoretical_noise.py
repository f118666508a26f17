"""The paper's results as functions: noise, bounds, best quantizers and small-N tables."""

from itertools import chain, combinations
from math import comb

import numpy as np
from scipy.special import gammaln

from qcorr_cli.arrays import IntArray, RealArray, join
from qcorr_cli.stats import likelihood, moment_estimators
from qcorr_cli.stats.cell_probabilities import CellModel, cell_probabilities
from qcorr_cli.stats.exact_estimators import influence_and_bound
from qcorr_cli.stats.ideal_quantizer import centroids, efficiency, uniform_thresholds
from qcorr_cli.stats.many_bit import many_bit_bound
from qcorr_cli.stats.problem_and_solution import UNCORRECTED, mean_over, variance_over
from qcorr_cli.stats.thresholds import FINE_LEVELS, Levels, make_levels


def ideal_levels(thresholds: RealArray, n_tables: int, sigma_fitted: bool) -> Levels:
    """The same (n_levels − 1,) thresholds, in σ, for each of `n_tables`."""
    step = float(thresholds[-1]) if len(thresholds) == 3 else None
    levels = make_levels(np.repeat(thresholds[:, None], n_tables, axis=1), step)
    return levels if sigma_fitted else levels.held()


def _model(x: Levels, y: Levels, rho: RealArray) -> CellModel:
    inner = np.clip(rho, -likelihood.MAX_RHO, likelihood.MAX_RHO)
    return CellModel(x, y, inner, np.zeros((len(x.weights), len(y.weights), len(rho))))


def bound_for(x: Levels, y: Levels, rho: RealArray) -> RealArray:
    """n × the Cramér–Rao variance. For fine quantizers, that of §5.3's approximation."""
    if min(len(x.weights), len(y.weights)) > FINE_LEVELS:
        return many_bit_bound(x, y, np.clip(rho, -1, 1), len(x.directions) > 1)
    return likelihood.efficient_influence(_model(x, y, rho))[1] * (np.abs(rho) < 1)


def unquantized_noise(
    estimator: str, rho: RealArray, sigma_fitted: bool
) -> tuple[RealArray, RealArray, RealArray]:
    """The bias as n → ∞, n × the variance, and n × the bound (§3), each shaped as `rho`.

        r_∞: 1 + ρ²        r_p: (1 − ρ²)²        r_q: (1 − ρ²)² / (1 + ρ²)

    The bound is r_p's variance if σ is fitted, and r_q's if it is known.
    """
    variances = {"pearson": (1 - rho**2) ** 2, "covariance": 1 + rho**2}
    variances["rq"] = variances["pearson"] / variances["covariance"]
    own, best = (moment_estimators.statistic_of(name, sigma_fitted) for name in (estimator, "mle"))
    return np.zeros_like(rho), variances[own], variances[best]


def quantized_noise(
    estimator: str, rho: RealArray, thresholds: RealArray, sigma_fitted: bool
) -> tuple[RealArray, RealArray, RealArray]:
    """As `unquantized_noise`, for both inputs cut at `thresholds`."""
    step = max((1 << 16) // len(thresholds) ** 2, 1)  # of ρ at a time, to bound memory
    parts = []
    for part in (rho[i : i + step] for i in range(0, len(rho), step)):
        levels = ideal_levels(thresholds, len(part), sigma_fitted)
        model = _model(levels, levels, part)
        influence, bound = influence_and_bound(model, estimator, sigma_fitted)
        product = mean_over(model.probability, levels.weights[:, None] * levels.weights[None])
        bias = product - part if estimator in UNCORRECTED else np.zeros(len(part))
        parts.append(np.stack([bias, variance_over(model.probability, influence), bound]))
    bias, variance, bound = join(parts)
    return bias, variance, bound


def best_uniform_step(n_levels: int, rho: float = 0.0, sigma_fitted: bool = True) -> float:
    """The step that minimizes the bound at `rho`."""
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
    """At ρ = 0, each threshold lies midway between its neighbouring weights (§6)."""
    from scipy.optimize import fsolve
    from scipy.special import ndtri

    def off_middle(thresholds: RealArray) -> RealArray:
        weights = centroids(thresholds)
        return thresholds - (weights[1:] + weights[:-1]) / 2

    # For many levels their density goes as the cube root of the signal's.
    start = np.sqrt(3) * ndtri(np.arange(1, n_levels) / n_levels)
    found = fsolve(off_middle, start, xtol=1e-11, full_output=True)[0]
    return (found - found[::-1]) / 2


def symmetry_classes(n_levels: int) -> list[list[tuple[int, int]]]:
    """The cells that inversion and transposition make equally likely (§4.3)."""
    top = n_levels - 1
    classes = {
        tuple(sorted({(i, j), (j, i), (top - i, top - j), (top - j, top - i)}))
        for i in range(n_levels)
        for j in range(n_levels)
    }
    return [list(cells) for cells in sorted(classes)]


def n_partitions(n_samples: int, n_levels: int) -> int:
    """C(n + c − 1, c − 1), for n samples in c = (L / 2) (1 + L / 2) classes of L levels (§4.3)."""
    n_classes = n_levels // 2 * (1 + n_levels // 2)
    return comb(n_samples + n_classes - 1, n_classes - 1)


def partitions(n_samples: int, n_classes: int) -> IntArray:
    """Every way to share the samples among the classes, (n_partitions, n_classes)."""
    slots = n_samples + n_classes - 1
    bars = np.fromiter(chain.from_iterable(combinations(range(slots), n_classes - 1)), np.int32)
    return np.diff(bars.reshape(-1, n_classes - 1), prepend=-1, append=slots) - 1


def _spread(n_levels: int) -> RealArray:
    """(n_levels, n_levels, n_classes): ones in each class's cells."""
    classes = symmetry_classes(n_levels)
    members = np.zeros((n_levels, n_levels, len(classes)))
    for index, cells in enumerate(classes):
        members[*np.array(cells).T, index] = 1
    return members


def tabulated_mle(counts: IntArray, thresholds: RealArray) -> RealArray:
    """The MLE with σ known, for each row of class counts.

    So few samples can give the likelihood two peaks, so a grid picks the higher one first.
    Counts that favour neither sign get 0.
    """
    members = _spread(len(thresholds) + 1)
    grid = np.sin(np.linspace(-1, 1, 201) * np.pi / 2)
    log_shares = np.log(class_shares(thresholds, grid) + 1e-300)
    found = []
    for part in (counts[i : i + 2048] for i in range(0, len(counts), 2048)):
        n = part.sum(axis=1)
        likelihoods = part @ log_shares
        guess = grid[likelihoods.argmax(axis=1)]
        # Any ρ and its negative would do. These are ±0.45.
        is_even = np.isclose(likelihoods[:, 70], likelihoods[:, -71], rtol=1e-12)
        levels = ideal_levels(thresholds, len(part), sigma_fitted=False)
        shares = members / members.sum(axis=(0, 1)) @ part.T / n
        # Counting each sample 10⁶ times tightens the tolerance, which is in standard errors.
        best = likelihood.maximize(CellModel(levels, levels, guess, shares), n * 1e6)[0].rho
        found.append(np.where(is_even, 0, best))
    return np.concatenate(found)


def class_shares(thresholds: RealArray, rho: RealArray) -> RealArray:
    """The probability of each of `symmetry_classes`, (n_classes, n_rho)."""
    cuts = np.repeat(thresholds[:, None], len(rho), axis=1)
    return np.einsum(
        "ijc,ijt->ct", _spread(len(thresholds) + 1), cell_probabilities(cuts, cuts, rho)
    )


def tabulated_noise(
    counts: IntArray, estimates: RealArray, thresholds: RealArray, rho: RealArray
) -> tuple[RealArray, RealArray]:
    """The exact bias and n × variance of a table's estimates, and so of their average.

    Each row of (n_partitions, n_classes) counts has the multinomial chance n! Π P_c^n_c / n_c!.
    """
    n = counts[0].sum()
    log_ways = gammaln(n + 1) - gammaln(counts + 1).sum(axis=1)
    bias, variance = np.empty((2, len(rho)))
    for index, shares in enumerate(class_shares(thresholds, rho).T):
        chance = np.exp(log_ways + counts @ np.log(shares + 1e-300))
        mean = chance @ estimates
        bias[index], variance[index] = mean - rho[index], n * chance @ (estimates - mean) ** 2
    return bias, variance
