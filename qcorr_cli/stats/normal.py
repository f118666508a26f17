"""Evaluate the normal distribution in one and two dimensions, accurately far into the tails.

The signals have zero mean and unit variance, so every threshold and coordinate is in σ. Near
|ρ| = 1 a table's far cells are extremely unlikely, yet the likelihood needs their logarithms.
"""

from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtr, owens_t

from qcorr_cli.array_helpers import RealArray

FAR = 1e3
"""The value that stands in for an infinite threshold, so that sums and products stay finite."""

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)
QUADRATURE_ORDERS = ((0.1, 4), (0.3, 6), (0.75, 12), (0.925, 20))
"""Pairs of a limit on |ρ| and the Gauss–Legendre order that is good to 1e-15 up to it (Genz 2004).
Above the last limit, Owen's T function takes over."""
_MAX_DIAGONAL_DISTANCE = 12
"""The greatest distance between a corner's thresholds at which ρ differs in effect from ±1, in
units of √(1 − |ρ|). That is 8.5 standard deviations of x − y, beyond which lies 1e-17."""
_TAIL_SIGMAS = 9
"""The distance from zero, in σ, beyond which the tail is neglected. It holds 1e-19."""


def log_density(x: RealArray) -> RealArray:
    """Return ln φ(x), the logarithm of the normal density."""
    return -0.5 * x * x - LOG_SQRT_2PI


def density(x: RealArray) -> RealArray:
    """Return φ(x), the normal density."""
    return np.exp(log_density(x))


def with_ends(thresholds: RealArray) -> RealArray:
    """Return the (n_levels + 1, ...) edges of levels: (n_levels − 1, ...) thresholds and ±FAR."""
    end = np.full((1, *thresholds.shape[1:]), FAR)
    return np.concatenate([-end, thresholds, end])


def log_interval(lower: RealArray, upper: RealArray) -> RealArray:
    """Return ln P(lower < x < upper), which is −inf for an empty interval."""
    mirror = lower + upper > 0
    near = log_ndtr(np.where(mirror, -lower, upper))
    far = log_ndtr(np.where(mirror, -upper, lower))
    with np.errstate(divide="ignore"):
        return near + np.log(-np.expm1(np.minimum(far - near, 0)))


def level_shares(thresholds: RealArray) -> RealArray:
    """Return the probability of each level, (n_levels, ...), for (n_levels − 1, ...) thresholds."""
    edges = with_ends(thresholds)
    tail = ndtr(-np.abs(edges))
    straddles = (edges[:-1] < 0) & (edges[1:] > 0)
    return np.where(straddles, 1 - tail[:-1] - tail[1:], np.abs(tail[1:] - tail[:-1]))


def level_moments(thresholds: RealArray) -> tuple[RealArray, RealArray]:
    """Return E[x] and E[x² − 1] within each level: the scores of the signal's offset and scale.

    For a level from l to u with the probability p, they are (φ(l) − φ(u)) / p and (l φ(l) − u
    φ(u)) / p. Each is (n_levels, ...), for (n_levels − 1, ...) thresholds.
    """
    edges = with_ends(thresholds)
    lower, upper = edges[:-1], edges[1:]
    log_share = log_interval(lower, upper)
    empty = ~np.isfinite(log_share)
    log_share[empty] = 0
    at_lower = np.exp(log_density(lower) - log_share)
    at_upper = np.exp(log_density(upper) - log_share)
    return np.where(empty, lower, at_lower - at_upper), lower * at_lower - upper * at_upper


def log_joint_density(h: RealArray, k: RealArray, rho: RealArray) -> RealArray:
    """Return ln φ(h, k; ρ), the bivariate density of §2.2, as that of h times that of k given h."""
    conditional_variance = (1 - rho) * (1 + rho)
    return (
        -0.5 * ((k - rho * h) ** 2 / conditional_variance + (h * h + np.log(conditional_variance)))
        - 2 * LOG_SQRT_2PI
    )


def joint_density_log_slope(h: RealArray, k: RealArray, rho: RealArray) -> RealArray:
    """Return d ln φ(h, k; ρ) / dρ."""
    conditional_variance = (1 - rho) * (1 + rho)
    return (rho + (h - rho * k) * (k - rho * h) / conditional_variance) / conditional_variance


@cache
def unit_quadrature(order: int) -> tuple[RealArray, RealArray]:
    """Return the Gauss–Legendre nodes and weights on [0, 1], each (order,)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def corner_excess(a: RealArray, b: RealArray, rho: RealArray) -> RealArray:
    """Return what correlation adds to the probability below each corner, (n_a, n_b, n_tables).

        E(a_i, b_j; ρ) = P(x < a_i, y < b_j) − P(x < a_i) P(y < b_j)

    The thresholds are (n_a, n_tables) and (n_b, n_tables). ρ is (n_tables,), and may be ±1.
    """
    limits = [limit for limit, _ in QUADRATURE_ORDERS]
    rho_ranges = np.searchsorted(limits, np.abs(rho))
    excess = np.empty((len(a), len(b), len(rho)))
    for index in np.flatnonzero(np.bincount(rho_ranges)):
        chosen = rho_ranges == index
        selection = slice(None) if chosen.all() else chosen
        corner = a[:, None, selection], b[None, :, selection], rho[selection]
        if index < len(limits):
            excess[..., selection] = _excess_by_angle(*corner, QUADRATURE_ORDERS[index][1])
        else:
            excess[..., selection] = _excess_near_one(*corner)
    return excess


def _excess_by_angle(h: RealArray, k: RealArray, rho: RealArray, order: int) -> RealArray:
    """Return the excess at corners (h, k) by quadrature, as ∫ φ(h, k; r) dr from 0 to ρ.

    With r = sin θ, that is

        (1 / 2π) ∫ exp((h k sin θ − (h² + k²) / 2) / cos² θ) dθ  from 0 to arcsin ρ.
    """
    angle = np.arcsin(rho)
    product, half_squares = h * k, (h * h + k * k) / 2
    total = np.zeros_like(product)
    for node, weight in zip(*unit_quadrature(order), strict=True):
        sine = np.sin(angle * node)
        term = product * sine
        term -= half_squares
        term *= 1 / (1 - sine * sine)
        np.exp(term, out=term)
        term *= weight
        total += term
    return total * (angle / (2 * np.pi))


def _excess_near_one(h: RealArray, k: RealArray, rho: RealArray) -> RealArray:
    """Return the excess at corners (h, k) by Owen's T function, for |ρ| near 1.

    With r = |ρ| and s = √(1 − r²),

        Φ(h, k; r) = (Φ(h) + Φ(k)) / 2 − T(h, (k/h − r) / s) − T(k, (h/k − r) / s),

    less 1/2 if h and k differ in sign. A negative ρ mirrors k.
    """
    sign = np.sign(rho)
    k = k * sign
    below_h, below_k = ndtr(h), ndtr(k)
    joint = np.minimum(below_h, below_k)
    # Away from the diagonal the value at |ρ| = 1 is already exact.
    near = (np.abs(h - k) < _MAX_DIAGONAL_DISTANCE * np.sqrt(1 - np.abs(rho))) & (
        np.abs(h) < _TAIL_SIGMAS
    )
    u, v, r, mean = (
        np.broadcast_to(part, near.shape)[near]
        for part in (h, k, np.abs(rho), (below_h + below_k) / 2)
    )
    u, v = (np.where(part == 0, 1e-100, part) for part in (u, v))
    spread = np.sqrt((1 - r) * (1 + r))
    joint[near] = (
        mean
        - owens_t(u, (v / u - r) / spread)
        - owens_t(v, (u / v - r) / spread)
        - 0.5 * (u * v < 0)
    )
    return sign * (joint - below_h * below_k)


def log_rectangle(x_range: RealArray, y_range: RealArray, rho: RealArray) -> RealArray:
    """Return ln P of rectangles, (n_cells,), however far out in the tails they lie.

        P = ∫ φ(x) [Φ((y₁ − ρx) / s) − Φ((y₀ − ρx) / s)] dx,    s = √(1 − ρ²)

    Each range is (2, n_cells): the lower and upper edges, in σ. The integral over x is taken on
    panels that shrink towards the rectangle's likeliest point, because the integrand can fall off
    there on any scale down to 1 − |ρ|.
    """
    x_candidates = np.concatenate([x_range, np.clip(rho * y_range, *x_range)])
    y_candidates = np.clip(rho * x_candidates, *y_range)
    likeliest = log_joint_density(x_candidates, y_candidates, rho).argmax(axis=0)
    peak = np.take_along_axis(x_candidates, likeliest[None], axis=0)[0]

    # Each panel is a third of the next. The least is 3⁻²¹ = 1e-10, as near as |ρ| comes to 1.
    panel_edges = np.append(0, 3.0 ** np.arange(-21, 1))
    nodes, weights = unit_quadrature(8)
    widths = np.diff(panel_edges)[:, None]
    fractions = (panel_edges[:-1, None] + widths * nodes).reshape(-1, 1, 1)
    reach = np.clip(x_range - peak, -10, 10)  # 10σ from the peak, the integrand is down by e⁻⁵⁰
    x = peak + fractions * reach
    lower, upper = ((edge - rho * x) / np.sqrt((1 - rho) * (1 + rho)) for edge in y_range)
    terms = log_density(x) + log_interval(lower, upper)
    with np.errstate(divide="ignore"):
        terms += np.log((widths * weights).reshape(-1, 1, 1) * np.abs(reach))
    return np.logaddexp.reduce(terms.reshape(-1, len(rho)), axis=0)


def hermite_coefficients(thresholds: RealArray, weights: RealArray, n_terms: int) -> RealArray:
    """Return the coefficients of a quantizer's output w(x) in Hermite polynomials, (n_terms, ...).

        α_k = E[w(x) He_k(x)] / √k! = Σ_i Δw_i φ(a_i) He_k−1(a_i) / √k!,    k = 1 … n_terms

    The second form follows by parts, since the (n_levels, ...) weights jump by Δw_i at the
    (n_levels − 1, ...) thresholds a_i. Two quantizers with the coefficients α and β have the
    covariance Σ α_k β_k ρ^k, so α₁ is the gain for a weak signal.
    """
    previous = np.zeros_like(thresholds)
    current = np.diff(weights, axis=0) * density(thresholds)
    coefficients = np.empty((n_terms, *thresholds.shape[1:]))
    for k in range(1, n_terms + 1):
        coefficients[k - 1] = current.sum(axis=0) / k**0.5
        previous, current = current, (thresholds * current - (k - 1) ** 0.5 * previous) / k**0.5
    return coefficients
