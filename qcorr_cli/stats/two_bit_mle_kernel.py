"""Solve the commonest case in compiled code: the MLE of 2-bit tables with every threshold free.

`exact_solver.solve_exactly` is the reference implementation. This takes the same steps, a table at
a time, and hands back any table that needs more care: one with an empty level, a nearly forbidden
cell, |ρ| near 1, or a step that does not raise the likelihood.

The loops allocate nothing per table. They share these arrays, with cell = 4 × x's level + y's:

    point        (7,)       ρ, x's three thresholds and y's, in σ
    observed     (16,)      the table's shares
    probability  (16,)      the model's P
    slopes       (7, 16)    dP/dθ
    curvatures   (16,)      d²P/dρ²
    corners      (3, 5, 5)  `normal.corner_excess` and its two derivatives in ρ; 0 on the rim
    margins      (2, 4)     the probabilities of x's levels and of y's
    responses    (2, 3)     a statistic's change per unit of probability below each threshold
    system       (7, 8)     Fisher's matrix, and a right-hand side in the last column
"""

import math

import numpy as np

from qcorr_cli.array_helpers import BoolArray, RealArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.stats.cell_probabilities import RARE_PROBABILITY
from qcorr_cli.stats.exact_solver import MODEL_SAMPLES
from qcorr_cli.stats.likelihood import LIKELIHOOD_ROUNDING, MIN_TOLERANCE_SAMPLES, STEP_TOLERANCE
from qcorr_cli.stats.misfit_tests import mle_misfit
from qcorr_cli.stats.normal import FAR, QUADRATURE_ORDERS, unit_quadrature
from qcorr_cli.stats.solver_interface import Solution, TableBatch

_LEVELS = 4
_THRESHOLDS = _LEVELS - 1
_CELLS = _LEVELS * _LEVELS
_PARAMETERS = 1 + 2 * _THRESHOLDS
_ORDERS = (*QUADRATURE_ORDERS, (0.99, 40), (0.998, 64))
"""Pairs of a limit on |ρ| and a quadrature's order. numba has no Owen's T function, so longer
quadratures take its place as far as |ρ| = 0.998."""
_RHO_LIMITS = np.array([limit for limit, _ in _ORDERS])
_FIRST_NODE = np.cumsum([0, *(order for _, order in _ORDERS)])
"""The index in `_NODES` and `_NODE_WEIGHTS` at which each order's quadrature begins."""
_NODES, _NODE_WEIGHTS = np.hstack([unit_quadrature(order) for _, order in _ORDERS])
_MAX_ITERATIONS = 12
"""The most iterations. It is a choice: a table that needs more is handed back, at a cost in time
only."""
_MAX_STEP = 0.5
"""The longest step in any parameter. `likelihood.maximize` may shorten a longer one, so the table
is handed back."""
_MIN_EXPONENT = -40
"""The least exponent that is evaluated: e⁻⁴⁰ = 4e-18 adds nothing to a probability."""
_SOLVED, _RHO, _VARIANCE, _BOUND, _MODEL_VARIANCE, _SIGNS, _PRODUCTS = 0, 1, 2, 3, 4, 5, 7
"""The indices of a table's nine results. The two contrasts, with signs and with products, take two
each: a difference, and n × its variance."""


def solve_two_bit(batch: TableBatch) -> tuple[Solution, BoolArray]:
    """Return the solution of a batch of 2-bit tables, and True for each table where it holds."""
    x, y, n = batch.x, batch.y, batch.n
    inputs = [
        batch.shares.reshape(_CELLS, -1),
        np.vstack([batch.first_guess(), x.thresholds, y.thresholds]),
        np.vstack([x.weights, y.weights]),
    ]
    results, influence = np.zeros((len(n), 9)), np.zeros((len(n), _CELLS))
    _solve_all(*(np.ascontiguousarray(part.T) for part in inputs), n, results, influence)
    fields = results.T
    rho, zeros = fields[_RHO], np.zeros(len(n))
    by_signs, by_products = (
        (fields[field], fields[field + 1] / n) for field in (_SIGNS, _PRODUCTS)
    )
    solution = Solution(
        rho=rho,
        variance=fields[_VARIANCE],
        bound=fields[_BOUND],
        bias=zeros,
        boundary=zeros > 0,
        converged=zeros == 0,
        misfit=mle_misfit(by_signs, by_products, fields[_MODEL_VARIANCE] / n, rho),
        mismatch=np.zeros((2, len(n))),
        influence=influence.T.reshape(1, _LEVELS, _LEVELS, -1),
    )
    return solution, fields[_SOLVED] > 0


@kernel
def _solve_all(
    shares: RealArray,
    starts: RealArray,
    weights: RealArray,
    n: RealArray,
    results: RealArray,
    influence: RealArray,
) -> None:
    """Fill `results`, (n_tables, 9), and `influence`, (n_tables, 16).

    Here the table axis is the first. `shares` is (n_tables, 16), `starts` holds the first points,
    (n_tables, 7), and `weights` holds x's and then y's, (n_tables, 8).
    """
    probability, curvatures, scratch = np.empty(_CELLS), np.empty(_CELLS), np.empty(_CELLS)
    slopes, corners = np.empty((_PARAMETERS, _CELLS)), np.zeros((3, _LEVELS + 1, _LEVELS + 1))
    system, point = np.empty((_PARAMETERS, _PARAMETERS + 1)), np.empty(_PARAMETERS)
    margins, responses = np.empty((2, _LEVELS)), np.empty((2, _THRESHOLDS))
    for t in range(len(n)):
        observed, cell_influence, result = shares[t], influence[t], results[t]
        for p in range(_PARAMETERS):
            point[p] = starts[t, p]
        converged, best_likelihood = False, -np.inf
        for _ in range(_MAX_ITERATIONS):
            if not _evaluate_model(
                point, observed, probability, slopes, curvatures, corners, margins
            ):
                break
            _information(probability, slopes, system)
            if converged:
                result[_SOLVED] = 1
                break
            likelihood, gain = _scoring_step(
                point, observed, probability, slopes, curvatures, system, scratch
            )
            if not likelihood >= best_likelihood - LIKELIHOOD_ROUNDING or gain < 0:
                break
            converged = gain * max(n[t], MIN_TOLERANCE_SAMPLES) < STEP_TOLERANCE
            best_likelihood = likelihood
        if not result[_SOLVED]:
            continue

        # The influence and the bound follow `likelihood.efficient_influence`.
        for p in range(_PARAMETERS):
            system[p, _PARAMETERS] = p == 0
        _solve(system)
        for c in range(_CELLS):
            cell_influence[c] = 0
            for p in range(_PARAMETERS):
                cell_influence[c] += system[p, _PARAMETERS] * slopes[p, c]
            cell_influence[c] *= _inverse(probability[c])
            scratch[c] = (observed[c] * n[t] + probability[c] * MODEL_SAMPLES) / (
                n[t] + MODEL_SAMPLES
            )
        result[_RHO], result[_BOUND] = point[0], system[0, _PARAMETERS]
        result[_VARIANCE], result[_MODEL_VARIANCE] = (
            _variance(scratch, cell_influence),
            _variance(probability, cell_influence),
        )
        # The contrasts follow `misfit_tests.misfit_of`.
        for contrast in (_SIGNS, _PRODUCTS):
            _statistic_influence(contrast == _SIGNS, point, weights[t], probability, scratch)
            _correct_influence(scratch, point, probability, slopes, margins, responses)
            for c in range(_CELLS):
                scratch[c] -= cell_influence[c]
            result[contrast], result[contrast + 1] = (
                _mean(observed, scratch),
                _variance(probability, scratch),
            )


@kernel
def _normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2))


@kernel
def _density(x: float) -> float:
    return math.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


@kernel
def _inverse(probability: float) -> float:
    """Return 1 / P, or 0 for a rare cell."""
    return 1 / probability if probability >= RARE_PROBABILITY else 0.0


@kernel
def _mean(shares: RealArray, values: RealArray) -> float:
    total = 0.0
    for c in range(_CELLS):
        total += shares[c] * values[c]
    return total


@kernel
def _variance(shares: RealArray, values: RealArray) -> float:
    total = 0.0
    for c in range(_CELLS):
        total += shares[c] * values[c] ** 2
    return max(total - _mean(shares, values) ** 2, 0.0)


@kernel
def _evaluate_model(
    point: RealArray,
    observed: RealArray,
    probability: RealArray,
    slopes: RealArray,
    curvatures: RealArray,
    corners: RealArray,
    margins: RealArray,
) -> bool:
    """Fill in what `CellModel` computes at `point`. Return False if the table needs more care."""
    rho, rho_range = point[0], 0
    while rho_range < len(_RHO_LIMITS) and not abs(rho) <= _RHO_LIMITS[rho_range]:
        rho_range += 1
    if rho_range == len(_RHO_LIMITS):
        return False
    angle, conditional_variance = math.asin(rho), (1 - rho) * (1 + rho)
    conditional_sigma = math.sqrt(conditional_variance)
    for i in range(_THRESHOLDS):
        for j in range(_THRESHOLDS):
            h, k = point[1 + i], point[1 + _THRESHOLDS + j]
            density = math.exp(-0.5 * ((k - rho * h) ** 2 / conditional_variance + h * h)) / (
                2 * math.pi * conditional_sigma
            )
            corners[0, i + 1, j + 1], corners[1, i + 1, j + 1] = 0, density
            corners[2, i + 1, j + 1] = (
                density
                * (rho + (h - rho * k) * (k - rho * h) / conditional_variance)
                / conditional_variance
            )
    # The quadrature is that of `normal._excess_by_angle`.
    for node in range(_FIRST_NODE[rho_range], _FIRST_NODE[rho_range + 1]):
        sine = math.sin(angle * _NODES[node])
        scale, weight = 1 / (1 - sine * sine), _NODE_WEIGHTS[node] * angle / (2 * math.pi)
        for i in range(_THRESHOLDS):
            for j in range(_THRESHOLDS):
                h, k = point[1 + i], point[1 + _THRESHOLDS + j]
                exponent = (h * k * sine - (h * h + k * k) / 2) * scale
                if exponent > _MIN_EXPONENT:
                    corners[0, i + 1, j + 1] += weight * math.exp(exponent)

    # This follows `cell_probabilities._threshold_slopes`. `first` and `partner_first` are where
    # each input's thresholds begin in `point`.
    for side in range(2):
        first, partner_first, lower = 1 + side * _THRESHOLDS, 1 + (1 - side) * _THRESHOLDS, 0.0
        across, along = (_LEVELS, 1) if side == 0 else (1, _LEVELS)
        for i in range(_THRESHOLDS):
            threshold = point[first + i]
            upper, density, passed = _normal_cdf(threshold), _density(threshold), 0.0
            if not abs(threshold) < FAR or upper <= lower:
                return False
            margins[side, i], margins[side, i + 1], lower = upper - lower, 1 - upper, upper
            for c in range(_CELLS):
                slopes[first + i, c] = 0
            for j in range(_LEVELS):
                reached = (
                    _normal_cdf((point[partner_first + j] - rho * threshold) / conditional_sigma)
                    if j < _THRESHOLDS
                    else 1.0
                )
                slopes[first + i, i * across + j * along] = density * (reached - passed)
                slopes[first + i, (i + 1) * across + j * along] = -density * (reached - passed)
                passed = reached
    for i in range(_LEVELS):
        for j in range(_LEVELS):
            c = i * _LEVELS + j
            probability[c] = max(
                margins[0, i] * margins[1, j] + _corner_difference(corners, 0, i, j), 0.0
            )
            slopes[0, c], curvatures[c] = (
                _corner_difference(corners, 1, i, j),
                _corner_difference(corners, 2, i, j),
            )
            if probability[c] < RARE_PROBABILITY and observed[c] > 0:
                return False
    return True


@kernel
def _corner_difference(corners: RealArray, k: int, i: int, j: int) -> float:
    """Return the signed sum of `corners[k]` over the four corners of the cell (i, j)."""
    return corners[k, i + 1, j + 1] - corners[k, i, j + 1] - corners[k, i + 1, j] + corners[k, i, j]


@kernel
def _information(probability: RealArray, slopes: RealArray, system: RealArray) -> None:
    """Fill `system` with Fisher's matrix (§4.4), and a right-hand side of zeros."""
    for p in range(_PARAMETERS):
        for q in range(_PARAMETERS + 1):
            system[p, q] = 0
    for c in range(_CELLS):
        inverse = _inverse(probability[c])
        for p in range(_PARAMETERS):
            if slopes[p, c] != 0:
                for q in range(_PARAMETERS):
                    system[p, q] += slopes[p, c] * inverse * slopes[q, c]


@kernel
def _solve(system: RealArray) -> None:
    """Solve `system` by Gauss–Jordan elimination, which leaves the solution in its last column."""
    for i in range(_PARAMETERS):
        inverse = 1 / system[i, i]
        for q in range(i + 1, _PARAMETERS + 1):
            system[i, q] *= inverse
        for p in range(_PARAMETERS):
            if p != i:
                for q in range(i + 1, _PARAMETERS + 1):
                    system[p, q] -= system[p, i] * system[i, q]


@kernel
def _scoring_step(
    point: RealArray,
    observed: RealArray,
    probability: RealArray,
    slopes: RealArray,
    curvatures: RealArray,
    system: RealArray,
    gradient: RealArray,
) -> tuple[float, float]:
    """Move `point` by a scoring step, and return ln L / n before it and the step's gain.

    The gain is that of `likelihood._scoring_step`, or −1 if the step is too long.
    """
    rho, likelihood, observed_information = point[0], 0.0, 0.0
    rho_per_z = (1 - rho) * (1 + rho)
    for c in range(_CELLS):
        if observed[c] > 0:
            weight = observed[c] / probability[c]
            likelihood += observed[c] * math.log(probability[c])
            observed_information += weight * (slopes[0, c] ** 2 / probability[c] - curvatures[c])
            for p in range(_PARAMETERS):
                system[p, _PARAMETERS] += weight * slopes[p, c]
    for q in range(_PARAMETERS + 1):
        system[0, q] *= rho_per_z
    for p in range(_PARAMETERS):
        system[p, 0] *= rho_per_z
        gradient[p] = system[p, _PARAMETERS]
    system[0, 0] = max(system[0, 0], observed_information * rho_per_z**2 + 2 * rho * gradient[0])
    _solve(system)
    gain, point[0] = 0.0, math.atanh(rho)
    for p in range(_PARAMETERS):
        if not abs(system[p, _PARAMETERS]) < _MAX_STEP:
            return likelihood, -1.0
        gain += system[p, _PARAMETERS] * gradient[p]
        point[p] += system[p, _PARAMETERS]
    point[0] = math.tanh(point[0])
    return likelihood, gain


@kernel
def _statistic_influence(
    by_signs: bool, point: RealArray, weights: RealArray, probability: RealArray, out: RealArray
) -> None:
    """Write into `out` each cell's influence on the mean product of signs, or on Pearson's r."""
    x_middle = y_middle = 0
    for i in range(_THRESHOLDS):
        x_middle = i if abs(point[1 + i]) < abs(point[1 + x_middle]) else x_middle
        y_middle = (
            i
            if abs(point[1 + _THRESHOLDS + i]) < abs(point[1 + _THRESHOLDS + y_middle])
            else y_middle
        )
    for c in range(_CELLS):
        out[c] = weights[c // _LEVELS] * weights[_LEVELS + c % _LEVELS]
    half_mean = _mean(probability, out) / 2
    for c in range(_CELLS):
        i, j = c // _LEVELS, c % _LEVELS
        if by_signs:
            out[c] = 1 if (i > x_middle) == (j > y_middle) else -1
        else:
            out[c] -= half_mean * (weights[i] ** 2 + weights[_LEVELS + j] ** 2)


@kernel
def _correct_influence(
    gradient: RealArray,
    point: RealArray,
    probability: RealArray,
    slopes: RealArray,
    margins: RealArray,
    responses: RealArray,
) -> None:
    """Turn a statistic's influence into ρ's in place, as `moment_estimators.corrected_influence`.

    Each threshold is a quantile of its input, so the influence on it has a closed form.
    """
    slope, mean = _mean(slopes[0], gradient), _mean(probability, gradient)
    for side in range(2):
        for i in range(_THRESHOLDS):
            p = 1 + side * _THRESHOLDS + i
            below = 0.0
            for level in range(i + 1):
                below += margins[side, level]
            response = _mean(slopes[p], gradient) / _density(point[p])
            responses[side, i], mean = response, mean - response * below
    for c in range(_CELLS):
        gradient[c] -= mean
        for i in range(_THRESHOLDS):
            gradient[c] -= responses[0, i] * (c // _LEVELS <= i) + responses[1, i] * (
                c % _LEVELS <= i
            )
        gradient[c] /= slope
