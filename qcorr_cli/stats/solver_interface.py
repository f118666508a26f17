"""Define what every solver takes and returns, and the arithmetic that the solvers share.

A solver takes a `TableBatch` and returns a `Solution`. The tables are of real samples; a complex
pair has four of them, which the caller combines.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import BoolArray, RealArray, ratio
from qcorr_cli.stats.moment_estimators import Moments, first_guess
from qcorr_cli.stats.threshold_fitting import Levels

UNCORRECTED = ("pearson", "covariance")
"""The estimators that report their statistic as it is, with the bias of quantization left in."""
TOLERATED_SHIFT = 0.01
"""The share of |ρ| (1 − ρ²) below which a shift of ρ is not reported, however significant. The
share is a choice: no real signal is exactly Gaussian, and no sampler is exactly nominal."""


@dataclass(frozen=True)
class TableBatch:
    """Count tables that are to be solved together, with the levels of their inputs x and y."""

    shares: RealArray
    """The share of each cell, (n_x_levels, n_y_levels, n_tables). They sum to 1 in each table."""
    n: RealArray
    """The number of samples in each table, (n_tables,)."""
    x: Levels
    y: Levels
    fitted_share: RealArray
    """Each table's share of the samples from which its levels were measured, (n_tables,). It is 1
    if σ is fitted, 0 if σ is known, and in between under `--sigma-window`."""
    needs_influence: BoolArray
    """True for each table whose influence the caller will use, (n_tables,)."""

    @property
    def moments(self) -> Moments:
        """The sample moments of each table's weights."""
        return Moments.of_table(self.shares, self.x.weights, self.y.weights)

    def first_guess(self) -> RealArray:
        """Return a rough ρ to start from, (n_tables,)."""
        return first_guess(self.moments.statistic("pearson"), self.x, self.y)


@dataclass(frozen=True)
class Solution:
    """The estimate of ρ from each table, with its noise and the tests of its model.

    Each field is (n_tables,) unless it says otherwise.
    """

    rho: RealArray
    variance: RealArray
    """The estimate's variance times n, were the samples independent."""
    bound: RealArray
    """The Cramér–Rao variance times n."""
    bias: RealArray
    """The bias that quantization gives an uncorrected estimator. It is 0 for the others."""
    boundary: BoolArray
    """True where a corrected estimate is ±1."""
    converged: BoolArray
    """True where the solver reached its answer."""
    misfit: RealArray
    """The shift of ρ by which other estimators disagree, and that shift in standard errors,
    (2, n_tables)."""
    mismatch: RealArray
    """The shift of ρ if assumed levels were measured instead, and that shift in standard errors,
    (2, n_tables)."""
    influence: RealArray
    """The influence of each cell of the table: what one sample there adds to n × the estimate.

    It is (n_terms, n_x_levels, n_y_levels, n_tables), in the one or two terms of `influence_terms`.
    Their variances add up to `variance`.
    """

    @classmethod
    def blank(cls, n_tables: int) -> "Solution":
        """Return a placeholder for tables of which only the levels are wanted."""
        zeros, no_test = np.zeros(n_tables), np.zeros((2, n_tables))
        return cls(zeros, zeros, zeros, zeros, zeros > 0, zeros == 0, no_test, no_test, zeros[:0])


def mean_over(shares: RealArray, values: RealArray | BoolArray) -> RealArray:
    """Return Σ_cells share × value, (n_tables,), from (n_x_levels, n_y_levels, n_tables) arrays."""
    return np.einsum("ijt,ijt->t", shares, values)


def variance_over(shares: RealArray, values: RealArray) -> RealArray:
    """Return the variance of `values` over cells with these shares, (n_tables,)."""
    return np.maximum(mean_over(shares, values * values) - mean_over(shares, values) ** 2, 0)


def disagreement(shift: RealArray, variance: RealArray, rho: RealArray) -> RealArray:
    """Return the size of a shift in ρ and its significance, stacked along a new first axis.

    `variance` is the shift's own. Both results are 0 where the shift is within `TOLERATED_SHIFT`.
    """
    matters = np.abs(shift) > TOLERATED_SHIFT * np.abs(rho) * (1 - rho**2) + 1e-12
    return np.stack([np.abs(shift), ratio(np.abs(shift), np.sqrt(variance))]) * matters


def influence_terms(
    held: RealArray | None, fitted: RealArray, fitted_share: RealArray
) -> RealArray:
    """Return an influence as terms whose variances add, stacked along a new first axis.

    `held` is the influence if the levels are known, or None if σ is fitted, and `fitted` is that if
    they come from the table itself. Levels from a window that has a share s of its samples in this
    table leave the variance (1 − s) V_held + s V_fitted.
    """
    if held is None:
        return fitted[None]
    if not fitted_share.any():
        return held[None]
    return np.stack([held * np.sqrt(1 - fitted_share), fitted * np.sqrt(fitted_share)])
