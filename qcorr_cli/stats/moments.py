"""Estimators made of mean products of the weights: Van Vleck, r_q, Pearson and covariance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import Array, ratio
from qcorr_cli.stats import normal
from qcorr_cli.stats.cells import CellModel
from qcorr_cli.stats.levels import Levels
from qcorr_cli.stats.linear import solve_information

Expectation = Callable[[Array, Array], tuple[Array, Array]]
"""(ρ, table indices) to the expected mean product and its slope."""


@dataclass(frozen=True)
class Moments:
    """Sample means of x, y, x², y² and xy."""

    x: Array
    y: Array
    xx: Array
    yy: Array
    xy: Array

    @classmethod
    def of_samples(cls, x: Array, y: Array) -> "Moments":
        """Over the first axis."""
        return cls(*(term.mean(axis=0) for term in (x, y, x * x, y * y, x * y)))

    @classmethod
    def of_table(cls, shares: Array, w: Array, v: Array) -> "Moments":
        x_shares, y_shares = shares.sum(axis=1), shares.sum(axis=0)
        return cls(
            (x_shares * w).sum(axis=0),
            (y_shares * v).sum(axis=0),
            (x_shares * w * w).sum(axis=0),
            (y_shares * v * v).sum(axis=0),
            (np.einsum("ijt,jt->it", shares, v) * w).sum(axis=0),
        )

    def statistic(self, name: str) -> Array:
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


def power_weight(name: str, value: Array) -> Array:
    """How much a statistic falls with x² + y², for each unit that it rises with xy."""
    return {"covariance": 0 * value, "pearson": value / 2, "rq": value / (1 + value**2)}[name]


def statistic_gradient(name: str, x: Array, y: Array, value: Array) -> Array:
    """What one sample (x, y) adds to n × a statistic, up to a constant."""
    weight = power_weight(name, value)
    return x * y - weight * x * x - weight * y * y


def cubic_root(product: Array, power: Array) -> Array:
    """The root of r³ − p r² + (s − 1) r − p (§3.3) that maximizes the likelihood.

    The likelihood is higher at r than at −r when r has the sign of p, and on that side there is
    just one root.
    """
    size = np.abs(product)
    low, high = np.zeros_like(size), np.ones_like(size)
    for _ in range(54):
        r = (low + high) / 2
        above = ((r - size) * r + power - 1) * r > size
        low, high = np.where(above, low, r), np.where(above, r, high)
    return np.where(power <= 2 * size * (1 + 1e-14), 1, low) * np.sign(product)


def first_guess(r: Array, x: Levels, y: Levels) -> Array:
    """Roughly the ρ behind a Pearson r: exact at small ρ, at ±1 and for one bit."""
    slope = np.prod([normal.hermite_coefficients(s.thresholds, s.weights, 1)[0] for s in (x, y)], 0)
    loss = np.clip(1 - slope, 1e-9, 1 - 2 / np.pi)
    # sin(angle) / angle = slope, inverted as a series.
    angle = np.sqrt(6 * loss) * (1 + 0.15 * loss + 0.07 * loss**2)
    return np.clip(np.sin(angle * r) / np.sin(angle), -1, 1)


def exact_expectation(x: Levels, y: Levels) -> Expectation:
    jumps = np.diff(x.weights, axis=0)[:, None] * np.diff(y.weights, axis=0)[None]

    def expectation(rho: Array, tables: Array) -> tuple[Array, Array]:
        a, b, jump = x.thresholds[:, tables], y.thresholds[:, tables], jumps[..., tables]
        inner = np.clip(rho, -1 + 1e-15, 1 - 1e-15)
        # Price's theorem: the slope is the density at the corners, weighted by the jumps.
        corner_density = np.exp(normal.log_joint_density(a[:, None], b[None], inner))
        return (
            np.einsum("ijt,ijt->t", jump, normal.corner_excess(a, b, rho)),
            np.einsum("ijt,ijt->t", jump, corner_density),
        )

    return expectation


def invert(expectation: Expectation, target: Array, guess: Array) -> Array:
    """The ρ whose expected mean product is `target`; ±1 where none reaches it."""
    everything = np.arange(len(target))
    sign = np.where(target < 0, -1.0, 1.0)
    beyond = np.abs(target) >= np.abs(expectation(sign, everything)[0]) - 1e-13
    # In the angle arcsin ρ the expectation is nearly straight.
    angle = np.where(beyond, sign * np.pi / 2, np.arcsin(np.clip(guess, -0.9999, 0.9999)))
    low, high = np.full_like(angle, -np.pi / 2), np.full_like(angle, np.pi / 2)
    active = everything[~beyond]
    for _ in range(60):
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
        active = active[np.abs(angle[active] - now) > 1e-7]
    return np.sin(angle)


def corrected_influence(gradient: Array, model: CellModel) -> Array:
    """What one sample in each cell adds to n × ρ, when ρ is found by inverting a statistic.

    `gradient` is the statistic's own influence. Free thresholds come from the level counts, so
    their noise enters too.
    """
    response = np.einsum("ijt,pijt->pt", gradient, model.slopes)
    influence = gradient - np.einsum("ijt,ijt->t", gradient, model.probability)
    n_x = len(model.x.directions)
    influence -= _through_levels(model.x, response[1 : 1 + n_x])[:, None]
    influence -= _through_levels(model.y, response[1 + n_x :])[None]
    return influence * ratio(1, response[0] - 1e-100)


def _through_levels(levels: Levels, response: Array) -> Array:
    moved = levels.directions * normal.density(levels.thresholds)
    slopes = np.diff(moved, axis=1, prepend=0, append=0)
    scores = slopes * ratio(1, normal.level_shares(levels.thresholds) - 1e-100)
    information = np.einsum("pit,qit->pqt", slopes, scores)
    return np.einsum("pt,pit->it", solve_information(information, response), scores)
