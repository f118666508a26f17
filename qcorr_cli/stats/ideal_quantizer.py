"""Ideal quantizers: their thresholds, weights and efficiency at ρ = 0 (the paper's §6)."""

import numpy as np

from qcorr_cli.arrays import RealArray
from qcorr_cli.stats.normal import level_moments, level_shares

# The step that maximizes `efficiency`, as `theory.best_uniform_step` finds it. At 2 bits this is
# the field's traditional figure, which is 1e-4 short of the optimum. One bit has no step.
OPTIMAL_STEP = {
    1: 1.0,
    2: 0.9815,
    3: 0.564581,
    4: 0.319908,
    5: 0.179219,
    6: 0.0993164,
    7: 0.0544633,
    8: 0.0295775,
}


def bits_of(n_levels: int) -> int:
    """The fewest bits that hold so many levels."""
    return (n_levels - 1).bit_length()


def uniform_thresholds(n_levels: int, step: float | None = None) -> RealArray:
    """Thresholds in σ, symmetric about zero."""
    return (np.arange(1, n_levels) - n_levels / 2) * (step or OPTIMAL_STEP[bits_of(n_levels)])


def centroids(thresholds: RealArray) -> RealArray:
    """The optimal weights: the signal's mean within each level."""
    return level_moments(thresholds)[0]


def efficiency(thresholds: RealArray) -> RealArray:
    """Signal-to-noise ratio at small ρ, as a share of that without quantization.

    It is Σ_levels share × centroid²: 2 / π at one bit, and 0.8825 at two.
    """
    return (level_shares(thresholds) * centroids(thresholds) ** 2).sum(axis=0)
