"""The commonest fit, compiled: the MLE of 2-bit tables with every threshold free.

`exact.solve_exactly` is the definition. This takes the same steps, a table at a time, and hands
back any table that needs more care: an empty level, a nearly forbidden cell, |ρ| near 1, or a step
that does not raise the likelihood.

The loops allocate nothing per table. They share these arrays, with cell = 4 × x's level + y's:

    point        (7,)       ρ, x's three thresholds and y's, in σ
    probability  (16,)      P;  `observed` holds the table's shares, and `bend` d²P/dρ²
    slopes       (7, 16)    dP/dθ
    corners      (3, 5, 5)  `normal.corner_excess` and its two derivatives in ρ; 0 on the rim
    margins      (2, 4)     the levels' shares, of x and of y
    system       (7, 8)     Fisher's matrix, and a right-hand side in the last column
"""

import math

import numpy as np

from qcorr_cli.arrays import BoolArray, RealArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.stats import likelihood
from qcorr_cli.stats.cell_probabilities import RARE
from qcorr_cli.stats.exact_estimators import MODEL_SAMPLES, mle_misfit
from qcorr_cli.stats.normal import FAR, QUADRATURE_ORDERS, unit_quadrature
from qcorr_cli.stats.problem_and_solution import Problem, Solution

_LEVELS = 4
_CUTS = _LEVELS - 1
_CELLS = _LEVELS * _LEVELS
_PARAMETERS = 1 + 2 * _CUTS
# numba has no Owen's T, so longer quadratures take its place as far as |ρ| = 0.998.
_ORDERS = (*QUADRATURE_ORDERS, (0.99, 40), (0.998, 64))
_RHO_LIMITS = np.array([limit for limit, _ in _ORDERS])
_FIRST_NODE = np.cumsum([0, *(order for _, order in _ORDERS)])
_NODES, _NODE_WEIGHTS = np.hstack([unit_quadrature(order) for _, order in _ORDERS])
_TOLERANCE, _MODEL_SAMPLES = likelihood.TOLERANCE, MODEL_SAMPLES
_LEAST_SAMPLES, _SLACK = likelihood.LEAST_SAMPLES, likelihood.SLACK
_MAX_ROUNDS = 12
"""A choice: a table that needs more is handed back, which costs only time."""
_LONGEST_STEP = 0.5
"""`likelihood.maximize` may shorten a longer one."""
_LEAST_EXPONENT = -40
"""e⁻⁴⁰ = 4e-18 adds nothing to a probability."""
# Rows of the result. The two contrasts take two each: a difference, and n × its variance.
_SOLVED, _RHO, _VARIANCE, _BOUND, _OWN_VARIANCE, _SIGNS, _PRODUCTS = 0, 1, 2, 3, 4, 5, 7


def solve_two_bit(problem: Problem) -> tuple[Solution, BoolArray]:
    """The solution, and for which tables it holds."""
    x, y, n = problem.x, problem.y, problem.n
    inputs = [
        problem.shares.reshape(_CELLS, -1),
        np.vstack([problem.first_guess(), x.thresholds, y.thresholds]),
        np.vstack([x.weights, y.weights]),
    ]
    results, influence = np.zeros((len(n), 9)), np.zeros((len(n), _CELLS))
    _solve_all(*(np.ascontiguousarray(part.T) for part in inputs), n, results, influence)
    found = results.T
    rho, zeros = found[_RHO], np.zeros(len(n))
    by_signs, by_products = ((found[row], found[row + 1] / n) for row in (_SIGNS, _PRODUCTS))
    solution = Solution(
        rho=rho,
        variance=found[_VARIANCE],
        bound=found[_BOUND],
        bias=zeros,
        boundary=zeros > 0,
        converged=zeros == 0,
        misfit=mle_misfit(by_signs, by_products, found[_OWN_VARIANCE] / n, rho),
        mismatch=np.zeros((2, len(n))),
        influence=influence.T.reshape(1, _LEVELS, _LEVELS, -1),
    )
    return solution, found[_SOLVED] > 0


@kernel
def _solve_all(
    shares: RealArray,
    starts: RealArray,
    weights: RealArray,
    n: RealArray,
    results: RealArray,
    influence: RealArray,
) -> None:
    """Fill `results` and `influence`. Here the table axis is the first."""
    probability, bend, other = np.empty(_CELLS), np.empty(_CELLS), np.empty(_CELLS)
    slopes, corners = np.empty((_PARAMETERS, _CELLS)), np.zeros((3, _LEVELS + 1, _LEVELS + 1))
    system, point = np.empty((_PARAMETERS, _PARAMETERS + 1)), np.empty(_PARAMETERS)
    margins, pulls = np.empty((2, _LEVELS)), np.empty((2, _CUTS))
    for t in range(len(n)):
        observed, own, found = shares[t], influence[t], results[t]
        for p in range(_PARAMETERS):
            point[p] = starts[t, p]
        converged, best = False, -np.inf
        for _ in range(_MAX_ROUNDS):
            if not _evaluate(point, observed, probability, slopes, bend, corners, margins):
                break
            _information(probability, slopes, system)
            if converged:
                found[_SOLVED] = 1
                break
            likelihood, gain = _step(point, observed, probability, slopes, bend, system, other)
            if not likelihood >= best - _SLACK or gain < 0:
                break
            converged, best = gain * max(n[t], _LEAST_SAMPLES) < _TOLERANCE, likelihood
        if not found[_SOLVED]:
            continue

        # As `likelihood.efficient_influence`, into `own`.
        for p in range(_PARAMETERS):
            system[p, _PARAMETERS] = p == 0
        _solve(system)
        for c in range(_CELLS):
            own[c] = 0
            for p in range(_PARAMETERS):
                own[c] += system[p, _PARAMETERS] * slopes[p, c]
            own[c] *= _inverse(probability[c])
            other[c] = (observed[c] * n[t] + probability[c] * _MODEL_SAMPLES) / (
                n[t] + _MODEL_SAMPLES
            )
        found[_RHO], found[_BOUND] = point[0], system[0, _PARAMETERS]
        found[_VARIANCE], found[_OWN_VARIANCE] = _variance(other, own), _variance(probability, own)
        # As `exact._misfit`.
        for row in (_SIGNS, _PRODUCTS):
            _gradient(row == _SIGNS, point, weights[t], probability, other)
            _correct(other, point, probability, slopes, margins, pulls)
            for c in range(_CELLS):
                other[c] -= own[c]
            found[row], found[row + 1] = _mean(observed, other), _variance(probability, other)


@kernel
def _below(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2))


@kernel
def _density(x: float) -> float:
    return math.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


@kernel
def _inverse(probability: float) -> float:
    return 1 / probability if probability >= RARE else 0.0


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
def _evaluate(
    point: RealArray,
    observed: RealArray,
    probability: RealArray,
    slopes: RealArray,
    bend: RealArray,
    corners: RealArray,
    margins: RealArray,
) -> bool:
    """As `CellModel`, at (ρ, x's thresholds, y's). False if the table needs more care."""
    rho, band = point[0], 0
    while band < len(_RHO_LIMITS) and not abs(rho) <= _RHO_LIMITS[band]:
        band += 1
    if band == len(_RHO_LIMITS):
        return False
    angle, spread = math.asin(rho), (1 - rho) * (1 + rho)
    root = math.sqrt(spread)
    for i in range(_CUTS):
        for j in range(_CUTS):
            h, k = point[1 + i], point[1 + _CUTS + j]
            density = math.exp(-0.5 * ((k - rho * h) ** 2 / spread + h * h)) / (2 * math.pi * root)
            corners[0, i + 1, j + 1], corners[1, i + 1, j + 1] = 0, density
            corners[2, i + 1, j + 1] = (
                density * (rho + (h - rho * k) * (k - rho * h) / spread) / spread
            )
    # As `normal._excess_by_angle`.
    for node in range(_FIRST_NODE[band], _FIRST_NODE[band + 1]):
        sine = math.sin(angle * _NODES[node])
        scale, weight = 1 / (1 - sine * sine), _NODE_WEIGHTS[node] * angle / (2 * math.pi)
        for i in range(_CUTS):
            for j in range(_CUTS):
                h, k = point[1 + i], point[1 + _CUTS + j]
                exponent = (h * k * sine - (h * h + k * k) / 2) * scale
                if exponent > _LEAST_EXPONENT:
                    corners[0, i + 1, j + 1] += weight * math.exp(exponent)

    # As `cells._threshold_slopes`. `own` and `other` are where each input begins in `point`.
    for side in range(2):
        own, other, lower = 1 + side * _CUTS, 1 + (1 - side) * _CUTS, 0.0
        across, along = (_LEVELS, 1) if side == 0 else (1, _LEVELS)
        for i in range(_CUTS):
            cut = point[own + i]
            upper, density, passed = _below(cut), _density(cut), 0.0
            if not abs(cut) < FAR or upper <= lower:
                return False
            margins[side, i], margins[side, i + 1], lower = upper - lower, 1 - upper, upper
            for c in range(_CELLS):
                slopes[own + i, c] = 0
            for j in range(_LEVELS):
                reached = _below((point[other + j] - rho * cut) / root) if j < _CUTS else 1.0
                slopes[own + i, i * across + j * along] = density * (reached - passed)
                slopes[own + i, (i + 1) * across + j * along] = -density * (reached - passed)
                passed = reached
    for i in range(_LEVELS):
        for j in range(_LEVELS):
            c = i * _LEVELS + j
            probability[c] = max(margins[0, i] * margins[1, j] + _round_cell(corners, 0, i, j), 0.0)
            slopes[0, c], bend[c] = _round_cell(corners, 1, i, j), _round_cell(corners, 2, i, j)
            if probability[c] < RARE and observed[c] > 0:
                return False
    return True


@kernel
def _round_cell(corners: RealArray, k: int, i: int, j: int) -> float:
    return corners[k, i + 1, j + 1] - corners[k, i, j + 1] - corners[k, i + 1, j] + corners[k, i, j]


@kernel
def _information(probability: RealArray, slopes: RealArray, system: RealArray) -> None:
    """As `CellModel.information`, with a right-hand side of zeros."""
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
    """By Gauss–Jordan elimination, which leaves the solution in the last column."""
    for i in range(_PARAMETERS):
        inverse = 1 / system[i, i]
        for q in range(i + 1, _PARAMETERS + 1):
            system[i, q] *= inverse
        for p in range(_PARAMETERS):
            if p != i:
                for q in range(i + 1, _PARAMETERS + 1):
                    system[p, q] -= system[p, i] * system[i, q]


@kernel
def _step(
    point: RealArray,
    observed: RealArray,
    probability: RealArray,
    slopes: RealArray,
    bend: RealArray,
    system: RealArray,
    gradient: RealArray,
) -> tuple[float, float]:
    """Move `point` by a scoring step. Gives the likelihood before it, and its gain; −1 if long."""
    rho, likelihood, curvature = point[0], 0.0, 0.0
    rho_per_z = (1 - rho) * (1 + rho)
    for c in range(_CELLS):
        if observed[c] > 0:
            weight = observed[c] / probability[c]
            likelihood += observed[c] * math.log(probability[c])
            curvature += weight * (slopes[0, c] ** 2 / probability[c] - bend[c])
            for p in range(_PARAMETERS):
                system[p, _PARAMETERS] += weight * slopes[p, c]
    for q in range(_PARAMETERS + 1):
        system[0, q] *= rho_per_z
    for p in range(_PARAMETERS):
        system[p, 0] *= rho_per_z
        gradient[p] = system[p, _PARAMETERS]
    system[0, 0] = max(system[0, 0], curvature * rho_per_z**2 + 2 * rho * gradient[0])
    _solve(system)
    gain, point[0] = 0.0, math.atanh(rho)
    for p in range(_PARAMETERS):
        if not abs(system[p, _PARAMETERS]) < _LONGEST_STEP:
            return likelihood, -1.0
        gain += system[p, _PARAMETERS] * gradient[p]
        point[p] += system[p, _PARAMETERS]
    point[0] = math.tanh(point[0])
    return likelihood, gain


@kernel
def _gradient(
    by_signs: bool, point: RealArray, weights: RealArray, probability: RealArray, out: RealArray
) -> None:
    """The influence of each cell on the mean product of signs, or on Pearson's r."""
    x_middle = y_middle = 0
    for i in range(_CUTS):
        x_middle = i if abs(point[1 + i]) < abs(point[1 + x_middle]) else x_middle
        y_middle = i if abs(point[1 + _CUTS + i]) < abs(point[1 + _CUTS + y_middle]) else y_middle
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
def _correct(
    gradient: RealArray,
    point: RealArray,
    probability: RealArray,
    slopes: RealArray,
    margins: RealArray,
    pulls: RealArray,
) -> None:
    """As `moments.corrected_influence`, in place. Each threshold is a quantile of its input."""
    slope, mean = _mean(slopes[0], gradient), _mean(probability, gradient)
    for side in range(2):
        for i in range(_CUTS):
            p = 1 + side * _CUTS + i
            below = 0.0
            for level in range(i + 1):
                below += margins[side, level]
            pull = _mean(slopes[p], gradient) / _density(point[p])
            pulls[side, i], mean = pull, mean - pull * below
    for c in range(_CELLS):
        gradient[c] -= mean
        for i in range(_CUTS):
            gradient[c] -= pulls[0, i] * (c // _LEVELS <= i) + pulls[1, i] * (c % _LEVELS <= i)
        gradient[c] /= slope
