"""Give the thresholds, weights and efficiency of ideal quantizers at ρ = 0 (§6).

They are the nominal samplers that `--sigma known` assumes, and that `--bits` and `simulate` apply.
"""

import numpy as np

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.stats.normal import level_moments, level_shares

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
"""The spacing of thresholds, in σ, that maximizes `efficiency` for each number of bits, as
`theoretical_noise.best_uniform_step` finds it. At 2 bits it is the field's traditional v₀ (§5.2),
which is 1e-4 short of the optimum. One bit has no step, so its entry is a placeholder."""


def bits_of(n_levels: int) -> int:
    """Return the fewest bits that hold so many levels."""
    return (n_levels - 1).bit_length()


def uniform_thresholds(n_levels: int, step: float | None = None) -> RealArray:
    """Return (n_levels − 1,) thresholds in σ about zero, `step` or else the optimal step apart."""
    return (np.arange(1, n_levels) - n_levels / 2) * (step or OPTIMAL_STEP[bits_of(n_levels)])


def centroids(thresholds: RealArray) -> RealArray:
    """Return the optimal weights (§6), which are the signal's mean within each level.

    The thresholds are (n_levels − 1, ...) and the weights are (n_levels, ...), both in σ.
    """
    return level_moments(thresholds)[0]


def efficiency(thresholds: RealArray) -> RealArray:
    """Return the signal-to-noise ratio at small ρ, as a share of that without quantization.

    Both inputs have these (n_levels − 1, ...) thresholds, in σ. The efficiency is Σ_levels
    share × centroid², which is 2 / π at one bit and 0.8825 at two.
    """
    return (level_shares(thresholds) * centroids(thresholds) ** 2).sum(axis=0)
