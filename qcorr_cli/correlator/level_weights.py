"""Choose the small integer that stands for each sampler level, and relate it to the signal.

`LevelWeights` chooses the weights, which the correlators multiply. `WeightScale` relates them to
the analogue signal in each bin.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from qcorr_cli.array_helpers import IntArray, RealArray, ratio
from qcorr_cli.lazy_attributes import lazy
from qcorr_cli.stats import normal
from qcorr_cli.stats.level_choice_and_faults import (
    EstimationMethod,
    choose_levels,
    is_dead,
    level_map,
)
from qcorr_cli.stats.threshold_fitting import measure_thresholds

_SMALL_WEIGHTS = {2: (-1, 1), 4: (-3, -1, 1, 3)}
"""The weights of 1-bit and 2-bit samples, by the number of levels.

At 2 bits they are within 0.2% of the best weights' sensitivity, and a byte holds 14 of their
products.
"""
_MIN_GAIN = 0.03
"""The floor on a stream's gain, which keeps a dead input from being divided by zero."""


@dataclass(frozen=True)
class WeightScale:
    """The relation between one stream's weights and its analogue signal, in each bin."""

    thresholds: RealArray
    """The sampler's thresholds in units of σ, (n_bins, n_parts, n_levels − 1)."""
    weights: RealArray
    """The weights less their mean and divided by `spread`, (n_bins, n_parts, n_levels)."""
    means: RealArray
    """The mean integer weight of the samples, (n_bins, n_parts)."""
    spread: RealArray
    """The weights' rms about their mean for a Gaussian signal with these thresholds, (n_bins,)."""
    gain: RealArray
    """The correlation of the weights with the analogue signal, (n_bins,)."""

    @property
    def part_gains(self) -> RealArray:
        """The correlation of each part's weights with its analogue signal, (n_bins, n_parts)."""
        thresholds, weights = (
            np.moveaxis(values, -1, 0) for values in (self.thresholds, self.weights)
        )
        spread = np.sqrt((normal.level_shares(thresholds) * weights**2).sum(axis=0))
        first = normal.hermite_coefficients(thresholds, weights, 1)[0]
        return np.maximum(ratio(first, spread), _MIN_GAIN)


def _flat_if_dead(counts: IntArray) -> RealArray:
    """Replace dead inputs' level counts by flat ones, so that the fits meet no special case."""
    return np.where(is_dead(counts), 1.0, counts)


@dataclass(frozen=True)
class LevelWeights:
    """The integer weight of each level of a stream, which is fixed for a whole chunk.

    The axis of parts may also hold the parts of several streams.
    """

    by_level: IntArray
    """The weights after any requantizing, (n_levels, n_parts)."""
    cuts: IntArray | None
    """The places at which --bits divides the recorded levels, or None if it merges none."""
    n_recorded: int
    """The number of levels in the recording."""
    method: EstimationMethod

    @classmethod
    def choose(cls, counts: IntArray, method: EstimationMethod) -> "LevelWeights":
        """Choose the weights for level counts of (n_recorded_levels, n_parts)."""
        n_recorded, n_parts = counts.shape
        n_levels = method.n_levels(n_recorded)
        cuts = choose_levels(_flat_if_dead(counts), method)[1] if n_levels < n_recorded else None
        values = _SMALL_WEIGHTS.get(n_levels) or 2 * np.arange(n_levels) - (n_levels - 1)
        return cls(np.tile(np.array(values)[:, None], n_parts), cuts, n_recorded, method)

    def under(self, method: EstimationMethod) -> "LevelWeights":
        """Return the same weights, with their thresholds to be found by another method."""
        return self if method == self.method else replace(self, method=method)

    @lazy
    def by_recorded_level(self) -> IntArray:
        """The weight of each recorded level, (n_recorded_levels, n_parts)."""
        levels = level_map(self.cuts, self.n_recorded, self.by_level.shape[1])
        return np.take_along_axis(self.by_level, levels, axis=0)

    def scale(self, counts: IntArray, level_counts: IntArray | None = None) -> WeightScale:
        """Return the weights' scale for `counts` of (n_bins, n_parts, n_recorded_levels).

        The thresholds come from `level_counts` instead, if those are given.
        """
        n_bins = len(counts)
        columns = (counts if level_counts is None else level_counts).reshape(-1, self.n_recorded).T
        cuts = None if self.cuts is None else np.tile(self.cuts, n_bins)
        thresholds = choose_levels(_flat_if_dead(columns), self.method, cuts)[0].thresholds
        means = ratio(np.einsum("kpl,lp->kp", counts, self.by_recorded_level), counts.sum(axis=-1))
        return _scale(thresholds, np.tile(self.by_level, n_bins), means)

    def gain(self, counts: IntArray) -> float:
        """Return the weights' correlation with a signal of these (n_parts, n_recorded) counts."""
        thresholds, weights = measure_thresholds(_flat_if_dead(counts.T)), self.by_recorded_level
        shares = normal.level_shares(thresholds)
        variance = (shares * (weights - (shares * weights).sum(axis=0)) ** 2).sum()
        covariance = (normal.density(thresholds) * (weights[1:] - weights[:-1])).sum()
        return max(float(ratio(covariance, np.sqrt(variance * len(counts)))), _MIN_GAIN)

    def sign_scale(self, counts: IntArray) -> WeightScale:
        """Return the scale that the weights would have, had only their signs been kept."""
        below = np.einsum("kpl,lp->kp", counts, self.by_recorded_level < 0, dtype=float)
        below = np.clip(ratio(below, counts.sum(axis=-1), 0.5), 1e-3, 1 - 1e-3)
        signs = np.tile([[-1], [1]], below.size)
        return _scale(ndtri(below).reshape(1, -1), signs, 1 - 2 * below)


def _scale(thresholds: RealArray, weights: IntArray, means: RealArray) -> WeightScale:
    """Build a scale from thresholds and weights laid out as in `stats`: (…, n_bins × n_parts)."""
    n_bins, n_parts = means.shape
    shares = normal.level_shares(thresholds)
    centred = weights - (shares * weights).sum(axis=0)
    spread = np.sqrt((shares * centred**2).sum(axis=0).reshape(n_bins, n_parts).mean(axis=1))
    centred = ratio(centred, np.repeat(spread, n_parts))
    gain = normal.hermite_coefficients(thresholds, centred, 1).reshape(n_bins, n_parts).mean(axis=1)
    return WeightScale(
        thresholds.T.reshape(n_bins, n_parts, -1),
        centred.T.reshape(n_bins, n_parts, -1),
        means,
        spread,
        np.maximum(gain, _MIN_GAIN),
    )
