"""What is asked of a batch of real count tables, and what comes back."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import BoolArray, RealArray, ratio
from qcorr_cli.stats.moment_estimators import Moments, first_guess
from qcorr_cli.stats.thresholds import Levels

UNCORRECTED = ("pearson", "covariance")
# No real signal is exactly Gaussian and no sampler exactly nominal. A shift of ρ below this share
# of |ρ| (1 − ρ²) is not reported, however significant. The share is a choice.
TOLERATED_SHIFT = 0.01


@dataclass(frozen=True)
class Problem:
    """A batch of tables and their levels. Each array is (n_tables,) unless it says otherwise."""

    shares: RealArray
    """(n_x_levels, n_y_levels, n_tables), summing to 1."""
    n: RealArray
    x: Levels
    y: Levels
    own_share: RealArray
    """How much of the data behind the levels is this table's: 1 if fitted, 0 if known."""
    needs_influence: BoolArray

    @property
    def moments(self) -> Moments:
        return Moments.of_table(self.shares, self.x.weights, self.y.weights)

    def first_guess(self) -> RealArray:
        """A rough ρ to start from."""
        return first_guess(self.moments.statistic("pearson"), self.x, self.y)


@dataclass(frozen=True)
class Solution:
    """Each field is (n_tables,) unless it says otherwise."""

    rho: RealArray
    variance: RealArray
    """n × the estimate's variance, were the samples independent."""
    bound: RealArray
    """n × the Cramér–Rao variance."""
    bias: RealArray
    """What quantization adds to an uncorrected estimator."""
    boundary: BoolArray
    converged: BoolArray
    misfit: RealArray
    """(2, n_tables): how far other estimators disagree, and that in standard errors."""
    mismatch: RealArray
    """(2, n_tables): likewise, for measuring the levels instead of assuming them."""
    influence: RealArray
    """(n_parts, n_x_levels, n_y_levels, n_tables). The parts' variances add up to `variance`."""

    @classmethod
    def blank(cls, n_tables: int) -> "Solution":
        """For tables of which only the levels are wanted."""
        zeros, no_test = np.zeros(n_tables), np.zeros((2, n_tables))
        return cls(zeros, zeros, zeros, zeros, zeros > 0, zeros == 0, no_test, no_test, zeros[:0])


def mean_over(shares: RealArray, values: RealArray | BoolArray) -> RealArray:
    """Σ_cells share × value, from (n_x_levels, n_y_levels, n_tables) to (n_tables,)."""
    return np.einsum("ijt,ijt->t", shares, values)


def variance_over(shares: RealArray, values: RealArray) -> RealArray:
    """The variance that goes with `mean_over`."""
    return np.maximum(mean_over(shares, values * values) - mean_over(shares, values) ** 2, 0)


def disagreement(shift: RealArray, variance: RealArray, rho: RealArray) -> RealArray:
    """(|shift|, its significance), both 0 where the shift is tolerated."""
    matters = np.abs(shift) > TOLERATED_SHIFT * np.abs(rho) * (1 - rho**2) + 1e-12
    return np.stack([np.abs(shift), ratio(np.abs(shift), np.sqrt(variance))]) * matters


def influence_parts(held: RealArray | None, fitted: RealArray, own_share: RealArray) -> RealArray:
    """Levels from a window that holds a share s of its samples in this table leave the variance
    (1 − s) V_known + s V_fitted."""
    if held is None:
        return fitted[None]
    if not own_share.any():
        return held[None]
    return np.stack([held * np.sqrt(1 - own_share), fitted * np.sqrt(own_share)])
