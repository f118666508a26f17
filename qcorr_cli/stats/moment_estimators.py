"""Estimate ρ from mean products of the weights: Van Vleck, r_q, Pearson and covariance.

A *statistic* is one of the paper's three estimators for unquantized signals (§3), applied to the
weights. Quantization biases it. `invert` removes the bias by finding the ρ at which the observed
value is expected, which is Van Vleck's correction for any sampler (§4.2).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray, ratio
from qcorr_cli.stats import normal
from qcorr_cli.stats.cell_probabilities import CellModel
from qcorr_cli.stats.linear_systems import solve_information
from qcorr_cli.stats.threshold_fitting import Levels

Expectation = Callable[[RealArray, IntArray], tuple[RealArray, RealArray]]
"""A function that returns the weights' expected mean product and its derivative in ρ. It takes
values of ρ and the indices of their tables, and all four arrays have the same length."""

_N_BISECTIONS = 54
"""The number of times that the range 0 to 1 is halved: one more than a float64 has bits."""
_MAX_STEPS = 60
_CONVERGED_RADIANS = 1e-7
"""The step in arcsin ρ that ends Newton's method. It is still taken, and leaves an error of about
its square."""


@dataclass(frozen=True)
class Moments:
    """The sample means of x, y, x², y² and xy, with a value in each for every table or series."""

    x: RealArray
    y: RealArray
    xx: RealArray
    yy: RealArray
    xy: RealArray

    @classmethod
    def of_samples(cls, x: RealArray, y: RealArray) -> "Moments":
        """Return the moments of (n_samples, ...) samples of x and y."""
        return cls(*(term.mean(axis=0) for term in (x, y, x * x, y * y, x * y)))

    @classmethod
    def of_table(cls, shares: RealArray, w: RealArray, v: RealArray) -> "Moments":
        """Return the moments of tables with these (n_x_levels, n_y_levels, n_tables) shares.

        w and v are the weights of x and of y, each (n_levels, n_tables).
        """
        x_shares, y_shares = shares.sum(axis=1), shares.sum(axis=0)
        return cls(
            (x_shares * w).sum(axis=0),
            (y_shares * v).sum(axis=0),
            (x_shares * w * w).sum(axis=0),
            (y_shares * v * v).sum(axis=0),
            (np.einsum("ijt,jt->it", shares, v) * w).sum(axis=0),
        )

    def statistic(self, name: str) -> RealArray:
        """Return r_∞ (`covariance`, §3.1), r_p (`pearson`, §3.2) or r_q (`rq`, §3.3)."""
        if name == "covariance":
            return self.xy
        if name == "rq":
            return cubic_root(self.xy, self.xx + self.yy)
        variances = np.maximum((self.xx - self.x**2) * (self.yy - self.y**2), 0)
        return np.clip(ratio(self.xy - self.x * self.y, np.sqrt(variances)), -1, 1)


def statistic_of(estimator: str, sigma_fitted: bool) -> str:
    """Return the name of the statistic that an estimator rests on, or is without quantization.

    Fitting σ scales the weights by their own sample variance, which turns r_∞ and r_q into r_p.
    """
    if sigma_fitted or estimator == "pearson":
        return "pearson"
    return "rq" if estimator in ("rq", "mle") else "covariance"


def power_weight(name: str, value: RealArray) -> RealArray:
    """Return how much a statistic of this value falls with x² + y², per unit rise with xy."""
    return {"covariance": 0 * value, "pearson": value / 2, "rq": value / (1 + value**2)}[name]


def statistic_gradient(name: str, x: RealArray, y: RealArray, value: RealArray) -> RealArray:
    """Return what one sample (x, y) adds to n × a statistic, up to a constant.

    For unit variances it is xy − c (x² + y²), where c is 0 for r_∞, r / 2 for r_p, and r / (1 + r²)
    for r_q. `value` is the statistic's value r. The three arrays broadcast together.
    """
    weight = power_weight(name, value)
    return x * y - weight * x * x - weight * y * y


def cubic_root(product: RealArray, power: RealArray) -> RealArray:
    """Return r_q: the root of r³ − p r² + (s − 1) r − p (§3.3) that maximizes the likelihood.

    `product` is p = ⟨xy⟩, and `power` is s = ⟨x² + y²⟩; they and the result have one shape. The
    likelihood is higher at r than at −r when r has the sign of p, and on that side there is just
    one root. It is ±1 if s = 2 |p|, which happens if y = ±x.
    """
    magnitude = np.abs(product)
    low, high = np.zeros_like(magnitude), np.ones_like(magnitude)
    for _ in range(_N_BISECTIONS):
        r = (low + high) / 2
        above = ((r - magnitude) * r + power - 1) * r > magnitude
        low, high = np.where(above, low, r), np.where(above, r, high)
    return np.where(power <= 2 * magnitude * (1 + 1e-14), 1, low) * np.sign(product)


def first_guess(r: RealArray, x: Levels, y: Levels) -> RealArray:
    """Return roughly the ρ behind the weights' Pearson r, (n_tables,), for a solver to start from.

        ρ = sin(A r) / sin A,  with  sin A / A = α₁ β₁

    α₁ β₁, the product of the first Hermite coefficients, is dr/dρ at 0. The guess is exact at small
    ρ, at ±1, and for one bit, where A = π / 2 gives Van Vleck's sin(π r / 2) (§5.1).
    """
    slope = np.prod([normal.hermite_coefficients(s.thresholds, s.weights, 1)[0] for s in (x, y)], 0)
    loss = np.clip(1 - slope, 1e-9, 1 - 2 / np.pi)
    # The series for A begins 1 + 0.15 loss + 0.057 loss². With 0.07 it ends on π / 2 at one bit.
    angle = np.sqrt(6 * loss) * (1 + 0.15 * loss + 0.07 * loss**2)
    return np.clip(np.sin(angle * r) / np.sin(angle), -1, 1)


def exact_expectation(x: Levels, y: Levels) -> Expectation:
    """Return the function that gives the weights' expected mean product, for any sampler.

        E[w v] = Σ_corners Δw_i Δv_j E(a_i, b_j; ρ)

    Δw and Δv are the weights' jumps at the thresholds a and b, and E is `normal.corner_excess`.
    """
    jumps = np.diff(x.weights, axis=0)[:, None] * np.diff(y.weights, axis=0)[None]

    def expectation(rho: RealArray, tables: IntArray) -> tuple[RealArray, RealArray]:
        a, b, jump = x.thresholds[:, tables], y.thresholds[:, tables], jumps[..., tables]
        inner_rho = np.clip(rho, -1 + 1e-15, 1 - 1e-15)
        # Price's theorem: the slope is the density at the corners, weighted by the jumps.
        corner_density = np.exp(normal.log_joint_density(a[:, None], b[None], inner_rho))
        return (
            np.einsum("ijt,ijt->t", jump, normal.corner_excess(a, b, rho)),
            np.einsum("ijt,ijt->t", jump, corner_density),
        )

    return expectation


def invert(expectation: Expectation, target: RealArray, guess: RealArray) -> RealArray:
    """Return the ρ whose expected mean product is `target`, or ±1 where none reaches it.

    The arrays are (n_tables,). Newton's method starts from `guess`, and a bisection replaces any
    step that would leave the bracket.
    """
    all_tables = np.arange(len(target))
    sign = np.where(target < 0, -1.0, 1.0)
    out_of_reach = np.abs(target) >= np.abs(expectation(sign, all_tables)[0]) - 1e-13
    # In the angle arcsin ρ the expectation is nearly straight.
    angle = np.where(out_of_reach, sign * np.pi / 2, np.arcsin(np.clip(guess, -0.9999, 0.9999)))
    low, high = np.full_like(angle, -np.pi / 2), np.full_like(angle, np.pi / 2)
    active = all_tables[~out_of_reach]
    for _ in range(_MAX_STEPS):
        if not active.size:
            break
        current = angle[active]
        value, slope = expectation(np.sin(current), active)
        residual = value - target[active]
        low[active] = np.where(residual < 0, current, low[active])
        high[active] = np.where(residual > 0, current, high[active])
        newton = current - residual / np.maximum(slope * np.cos(current), 1e-30)
        inside = (newton >= low[active]) & (newton <= high[active])
        angle[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
        active = active[np.abs(angle[active] - current) > _CONVERGED_RADIANS]
    return np.sin(angle)


def corrected_influence(gradient: RealArray, model: CellModel) -> RealArray:
    """Return each cell's influence u on a ρ that is found by inverting a statistic.

        u = (g − E[g] − Σ_θ (dE[g]/dθ) u_θ) / (dE[g]/dρ)

    g is `gradient`, the influence on the statistic itself. Both are
    (n_x_levels, n_y_levels, n_tables). The levels' free parameters θ come from the same samples, so
    the influences u_θ on them enter too.
    """
    response = np.einsum("ijt,pijt->pt", gradient, model.slopes)
    influence = gradient - np.einsum("ijt,ijt->t", gradient, model.probability)
    n_x = len(model.x.directions)
    influence -= _influence_through_levels(model.x, response[1 : 1 + n_x])[:, None]
    influence -= _influence_through_levels(model.y, response[1 + n_x :])[None]
    return influence * ratio(1, response[0] - 1e-100)


def _influence_through_levels(levels: Levels, response: RealArray) -> RealArray:
    """Return Σ_θ response_θ u_θ, (n_levels, n_tables), for θ fitted to one input's level counts.

    `response` is dE[g]/dθ, (n_free, n_tables), in the terms of `corrected_influence`.
    """
    moved = levels.directions * normal.density(levels.thresholds)
    slopes = np.diff(moved, axis=1, prepend=0, append=0)
    scores = slopes * ratio(1, normal.level_shares(levels.thresholds) - 1e-100)
    information = np.einsum("pit,qit->pqt", slopes, scores)
    return np.einsum("pt,pit->it", solve_information(information, response), scores)
