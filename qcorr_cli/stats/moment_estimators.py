"""Estimators made of mean products of the weights: Van Vleck, r_q, Pearson and covariance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray, ratio
from qcorr_cli.stats import normal
from qcorr_cli.stats.cell_probabilities import CellModel
from qcorr_cli.stats.linear_systems import solve_information
from qcorr_cli.stats.thresholds import Levels

Expectation = Callable[[RealArray, IntArray], tuple[RealArray, RealArray]]
"""(ρ, table indices) to the expected mean product and its slope."""

_BISECTIONS = 54
"""Of the range 0 to 1: one more than a float64 has bits."""
_MAX_STEPS = 60
_SETTLED = 1e-7
"""In radians. Newton's last step is taken, and leaves about the square of this."""


@dataclass(frozen=True)
class Moments:
    """Sample means of x, y, x², y² and xy."""

    x: RealArray
    y: RealArray
    xx: RealArray
    yy: RealArray
    xy: RealArray

    @classmethod
    def of_samples(cls, x: RealArray, y: RealArray) -> "Moments":
        """Over the first axis."""
        return cls(*(term.mean(axis=0) for term in (x, y, x * x, y * y, x * y)))

    @classmethod
    def of_table(cls, shares: RealArray, w: RealArray, v: RealArray) -> "Moments":
        """From (n_x_levels, n_y_levels, n_tables) shares, and the weights w of x and v of y."""
        x_shares, y_shares = shares.sum(axis=1), shares.sum(axis=0)
        return cls(
            (x_shares * w).sum(axis=0),
            (y_shares * v).sum(axis=0),
            (x_shares * w * w).sum(axis=0),
            (y_shares * v * v).sum(axis=0),
            (np.einsum("ijt,jt->it", shares, v) * w).sum(axis=0),
        )

    def statistic(self, name: str) -> RealArray:
        """The paper's r_∞ (`covariance`), r_p (`pearson`) or r_q (`rq`)."""
        if name == "covariance":
            return self.xy
        if name == "rq":
            return cubic_root(self.xy, self.xx + self.yy)
        variances = np.maximum((self.xx - self.x**2) * (self.yy - self.y**2), 0)
        return np.clip(ratio(self.xy - self.x * self.y, np.sqrt(variances)), -1, 1)


def statistic_of(estimator: str, sigma_fitted: bool) -> str:
    """Weights scaled by their own sample variance turn r_∞ and r_q into r_p."""
    if sigma_fitted or estimator == "pearson":
        return "pearson"
    return "rq" if estimator in ("rq", "mle") else "covariance"


def power_weight(name: str, value: RealArray) -> RealArray:
    """How much a statistic falls with x² + y², for each unit that it rises with xy."""
    return {"covariance": 0 * value, "pearson": value / 2, "rq": value / (1 + value**2)}[name]


def statistic_gradient(name: str, x: RealArray, y: RealArray, value: RealArray) -> RealArray:
    """What one sample (x, y) adds to n × a statistic, up to a constant.

    For unit variances it is xy − c (x² + y²), where c is 0 for r_∞, r / 2 for r_p, and r / (1 + r²)
    for r_q. `value` is r.
    """
    weight = power_weight(name, value)
    return x * y - weight * x * x - weight * y * y


def cubic_root(product: RealArray, power: RealArray) -> RealArray:
    """The root of r³ − p r² + (s − 1) r − p (§3.3) that maximizes the likelihood.

    `product` is p = ⟨xy⟩, and `power` is s = ⟨x² + y²⟩. The likelihood is higher at r than at −r
    when r has the sign of p, and on that side there is just one root. It is ±1 if s = 2 |p|, which
    is if y = ±x.
    """
    size = np.abs(product)
    low, high = np.zeros_like(size), np.ones_like(size)
    for _ in range(_BISECTIONS):
        r = (low + high) / 2
        above = ((r - size) * r + power - 1) * r > size
        low, high = np.where(above, low, r), np.where(above, r, high)
    return np.where(power <= 2 * size * (1 + 1e-14), 1, low) * np.sign(product)


def first_guess(r: RealArray, x: Levels, y: Levels) -> RealArray:
    """Roughly the ρ behind a Pearson r: exact at small ρ, at ±1 and for one bit.

        ρ = sin(A r) / sin A,  with  sin A / A = α₁ β₁

    α₁ β₁ is dr/dρ at 0. One bit has A = π / 2, which gives Van Vleck's sin(π r / 2) (§5.1).
    """
    slope = np.prod([normal.hermite_coefficients(s.thresholds, s.weights, 1)[0] for s in (x, y)], 0)
    loss = np.clip(1 - slope, 1e-9, 1 - 2 / np.pi)
    # The series for A begins 1 + 0.15 loss + 0.057 loss². With 0.07 it ends on π / 2 at one bit.
    angle = np.sqrt(6 * loss) * (1 + 0.15 * loss + 0.07 * loss**2)
    return np.clip(np.sin(angle * r) / np.sin(angle), -1, 1)


def exact_expectation(x: Levels, y: Levels) -> Expectation:
    """The mean product of the weights, E[w v] = Σ_corners Δw_i Δv_j E(a_i, b_j; ρ).

    Δw and Δv are the weights' jumps at the thresholds, and E is `normal.corner_excess`.
    """
    jumps = np.diff(x.weights, axis=0)[:, None] * np.diff(y.weights, axis=0)[None]

    def expectation(rho: RealArray, tables: IntArray) -> tuple[RealArray, RealArray]:
        a, b, jump = x.thresholds[:, tables], y.thresholds[:, tables], jumps[..., tables]
        inner = np.clip(rho, -1 + 1e-15, 1 - 1e-15)
        # Price's theorem: the slope is the density at the corners, weighted by the jumps.
        corner_density = np.exp(normal.log_joint_density(a[:, None], b[None], inner))
        return (
            np.einsum("ijt,ijt->t", jump, normal.corner_excess(a, b, rho)),
            np.einsum("ijt,ijt->t", jump, corner_density),
        )

    return expectation


def invert(expectation: Expectation, target: RealArray, guess: RealArray) -> RealArray:
    """The ρ whose expected mean product is `target`; ±1 where none reaches it.

    By Newton's method, with a bisection for any step that would leave the bracket.
    """
    everything = np.arange(len(target))
    sign = np.where(target < 0, -1.0, 1.0)
    beyond = np.abs(target) >= np.abs(expectation(sign, everything)[0]) - 1e-13
    # In the angle arcsin ρ the expectation is nearly straight.
    angle = np.where(beyond, sign * np.pi / 2, np.arcsin(np.clip(guess, -0.9999, 0.9999)))
    low, high = np.full_like(angle, -np.pi / 2), np.full_like(angle, np.pi / 2)
    active = everything[~beyond]
    for _ in range(_MAX_STEPS):
        if not active.size:
            break
        now = angle[active]
        value, slope = expectation(np.sin(now), active)
        miss = value - target[active]
        low[active] = np.where(miss < 0, now, low[active])
        high[active] = np.where(miss > 0, now, high[active])
        newton = now - miss / np.maximum(slope * np.cos(now), 1e-30)
        inside = (newton >= low[active]) & (newton <= high[active])
        angle[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
        active = active[np.abs(angle[active] - now) > _SETTLED]
    return np.sin(angle)


def corrected_influence(gradient: RealArray, model: CellModel) -> RealArray:
    """What one sample in each cell adds to n × ρ, when ρ is found by inverting a statistic.

        u = (g − E[g] − Σ_θ (dE[g]/dθ) u_θ) / (dE[g]/dρ)

    g is `gradient`, the statistic's own influence, (n_x_levels, n_y_levels, n_tables). The free
    thresholds θ come from the level counts, so their influences u_θ enter too.
    """
    response = np.einsum("ijt,pijt->pt", gradient, model.slopes)
    influence = gradient - np.einsum("ijt,ijt->t", gradient, model.probability)
    n_x = len(model.x.directions)
    influence -= _through_levels(model.x, response[1 : 1 + n_x])[:, None]
    influence -= _through_levels(model.y, response[1 + n_x :])[None]
    return influence * ratio(1, response[0] - 1e-100)


def _through_levels(levels: Levels, response: RealArray) -> RealArray:
    """Σ_θ response_θ u_θ, (n_levels, n_tables), where θ is fitted to this input's counts alone."""
    moved = levels.directions * normal.density(levels.thresholds)
    slopes = np.diff(moved, axis=1, prepend=0, append=0)
    scores = slopes * ratio(1, normal.level_shares(levels.thresholds) - 1e-100)
    information = np.einsum("pit,qit->pqt", slopes, scores)
    return np.einsum("pt,pit->it", solve_information(information, response), scores)
