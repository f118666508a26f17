"""The normal distribution in one and two dimensions, accurate far into the tails."""

from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtr, owens_t

from qcorr_cli.arrays import RealArray

FAR = 1e3
"""Stands in for an infinite threshold, so that differences and products stay finite."""

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)
# Gauss–Legendre orders that give 1e-15 below each |ρ| (Genz 2004); above, Owen's T takes over.
QUADRATURE_ORDERS = ((0.1, 4), (0.3, 6), (0.75, 12), (0.925, 20))
_OFF_DIAGONAL = 12
"""In √(1 − |ρ|). That is 8.5 standard deviations of x − y, beyond which lies 1e-17."""
_TAIL = 9
"""In σ. Beyond it lies 1e-19."""


def log_density(x: RealArray) -> RealArray:
    """ln φ(x)."""
    return -0.5 * x * x - LOG_SQRT_2PI


def density(x: RealArray) -> RealArray:
    """φ(x)."""
    return np.exp(log_density(x))


def with_ends(thresholds: RealArray) -> RealArray:
    """(n_levels − 1, ...) thresholds as (n_levels + 1, ...) cell edges."""
    end = np.full((1, *thresholds.shape[1:]), FAR)
    return np.concatenate([-end, thresholds, end])


def log_interval(lower: RealArray, upper: RealArray) -> RealArray:
    """ln P(lower < x < upper); −inf for an empty interval."""
    mirror = lower + upper > 0
    near = log_ndtr(np.where(mirror, -lower, upper))
    far = log_ndtr(np.where(mirror, -upper, lower))
    with np.errstate(divide="ignore"):
        return near + np.log(-np.expm1(np.minimum(far - near, 0)))


def level_shares(thresholds: RealArray) -> RealArray:
    """The probability of each level, (n_levels, ...)."""
    edges = with_ends(thresholds)
    tail = ndtr(-np.abs(edges))
    straddles = (edges[:-1] < 0) & (edges[1:] > 0)
    return np.where(straddles, 1 - tail[:-1] - tail[1:], np.abs(tail[1:] - tail[:-1]))


def level_moments(thresholds: RealArray) -> tuple[RealArray, RealArray]:
    """E[x] and E[x² − 1] within each level: the scores of the signal's offset and scale.

    For a level from l to u with the share p, they are (φ(l) − φ(u)) / p and (l φ(l) − u φ(u)) / p.
    Each is (n_levels, ...).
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
    """ln φ(h, k; ρ), as the density of h times that of k given h (§2.2)."""
    spread = (1 - rho) * (1 + rho)
    return -0.5 * ((k - rho * h) ** 2 / spread + (h * h + np.log(spread))) - 2 * LOG_SQRT_2PI


def joint_density_log_slope(h: RealArray, k: RealArray, rho: RealArray) -> RealArray:
    """d ln φ(h, k; ρ) / dρ."""
    spread = (1 - rho) * (1 + rho)
    return (rho + (h - rho * k) * (k - rho * h) / spread) / spread


@cache
def unit_quadrature(order: int) -> tuple[RealArray, RealArray]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def corner_excess(a: RealArray, b: RealArray, rho: RealArray) -> RealArray:
    """P(x < a_i, y < b_j) − P(x < a_i) P(y < b_j), as (n_a, n_b, n_tables). |ρ| may be 1."""
    limits = [limit for limit, _ in QUADRATURE_ORDERS]
    band = np.searchsorted(limits, np.abs(rho))
    excess = np.empty((len(a), len(b), len(rho)))
    for index in np.flatnonzero(np.bincount(band)):
        chosen = band == index
        pick = slice(None) if chosen.all() else chosen
        corner = a[:, None, pick], b[None, :, pick], rho[pick]
        if index < len(limits):
            excess[..., pick] = _excess_by_angle(*corner, QUADRATURE_ORDERS[index][1])
        else:
            excess[..., pick] = _excess_near_one(*corner)
    return excess


def _excess_by_angle(h: RealArray, k: RealArray, rho: RealArray, order: int) -> RealArray:
    """∫ φ(h, k; r) dr from 0 to ρ. With r = sin θ, it is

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
    """By Owen's T function. For r = |ρ| and s = √(1 − r²),

        Φ(h, k; r) = (Φ(h) + Φ(k)) / 2 − T(h, (k/h − r) / s) − T(k, (h/k − r) / s),

    less 1/2 if h and k differ in sign. A negative ρ mirrors k.
    """
    sign = np.sign(rho)
    k = k * sign
    below_h, below_k = ndtr(h), ndtr(k)
    joint = np.minimum(below_h, below_k)
    # Away from the diagonal the value at |ρ| = 1 is already exact.
    near = (np.abs(h - k) < _OFF_DIAGONAL * np.sqrt(1 - np.abs(rho))) & (np.abs(h) < _TAIL)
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
    """ln P of rectangles, each range (2, n) in σ, however far out they lie.

        P = ∫ φ(x) [Φ((y₁ − ρx) / s) − Φ((y₀ − ρx) / s)] dx,    s = √(1 − ρ²)

    The integral over x is taken on panels that shrink towards the rectangle's likeliest point,
    because the integrand can fall off there on any scale down to 1 − |ρ|.
    """
    x_candidates = np.concatenate([x_range, np.clip(rho * y_range, *x_range)])
    y_candidates = np.clip(rho * x_candidates, *y_range)
    best = log_joint_density(x_candidates, y_candidates, rho).argmax(axis=0)
    peak = np.take_along_axis(x_candidates, best[None], axis=0)[0]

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
    """α_k = E[w(x) He_k(x)] / √k! for k = 1 … n_terms, so that cov(w, v) = Σ α_k β_k ρ^k.

    By parts, α_k = Σ_i Δw_i φ(a_i) He_k−1(a_i) / √k!, where w jumps by Δw_i at the threshold a_i.
    The result is (n_terms, ...).
    """
    previous = np.zeros_like(thresholds)
    current = np.diff(weights, axis=0) * density(thresholds)
    coefficients = np.empty((n_terms, *thresholds.shape[1:]))
    for k in range(1, n_terms + 1):
        coefficients[k - 1] = current.sum(axis=0) / k**0.5
        previous, current = current, (thresholds * current - (k - 1) ** 0.5 * previous) / k**0.5
    return coefficients
