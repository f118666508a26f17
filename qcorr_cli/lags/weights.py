"""The integers that stand for a stream's levels, and what they mean in each key's samples."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qcorr_cli.arrays import IntArray, RealArray, ratio
from qcorr_cli.stats import normal
from qcorr_cli.stats.sampler import Method, choose_levels, is_dead, level_map

_SMALL_WEIGHTS = {2: (-1, 1), 4: (-3, -1, 1, 3)}
"""Within 0.2% of the best weights' sensitivity at 2 bits, and a byte holds 14 of their products."""
_LEAST_GAIN = 0.03
"""Keeps a dead input from being divided by zero."""


@dataclass(frozen=True)
class Scale:
    """How one stream's weights follow its analogue signal. The first axis counts keys."""

    thresholds: RealArray
    """(n_keys, n_parts, n_levels − 1), in σ."""
    weights: RealArray
    """(n_keys, n_parts, n_levels), less their mean and divided by `spread`."""
    means: RealArray
    """(n_keys, n_parts), of the integer weights in the samples."""
    spread: RealArray
    """(n_keys,), their rms about the mean, were the signal Gaussian with these thresholds."""
    gain: RealArray
    """(n_keys,), the correlation of the weights with the analogue signal."""

    @property
    def part_gains(self) -> RealArray:
        """(n_keys, n_parts): as `gain`, for each part alone."""
        thresholds, weights = (np.moveaxis(each, -1, 0) for each in (self.thresholds, self.weights))
        spread = np.sqrt((normal.level_shares(thresholds) * weights**2).sum(axis=0))
        first = normal.hermite_coefficients(thresholds, weights, 1)[0]
        return np.maximum(ratio(first, spread), _LEAST_GAIN)


def _alive(counts: IntArray) -> RealArray:
    """A flat histogram stands in for a dead one, so that the fits meet no special case."""
    return np.where(is_dead(counts), 1.0, counts)


@dataclass(frozen=True)
class Weights:
    """Fixed for a whole span. The last axis counts parts, or the parts of several streams."""

    by_level: IntArray
    """(n_levels, n_parts), after any requantizing."""
    cuts: IntArray | None
    n_recorded: int
    method: Method

    @classmethod
    def choose(cls, counts: IntArray, method: Method) -> "Weights":
        """For level counts of (n_recorded_levels, n_parts)."""
        n_recorded, n_parts = counts.shape
        n_levels = method.n_levels(n_recorded)
        cuts = choose_levels(_alive(counts), method)[1] if n_levels < n_recorded else None
        values = _SMALL_WEIGHTS.get(n_levels) or 2 * np.arange(n_levels) - (n_levels - 1)
        return cls(np.tile(np.array(values)[:, None], n_parts), cuts, n_recorded, method)

    @property
    def is_small(self) -> bool:
        return len(self.by_level) in _SMALL_WEIGHTS

    @property
    def by_recorded_level(self) -> IntArray:
        """(n_recorded_levels, n_parts)."""
        levels = level_map(self.cuts, self.n_recorded, self.by_level.shape[1])
        return np.take_along_axis(self.by_level, levels, axis=0)

    def scale(self, counts: IntArray, level_counts: IntArray | None = None) -> Scale:
        """For counts of (n_keys, n_parts, n_recorded_levels); the levels may come from others."""
        n_keys = len(counts)
        columns = (counts if level_counts is None else level_counts).reshape(-1, self.n_recorded).T
        cuts = None if self.cuts is None else np.tile(self.cuts, n_keys)
        thresholds = choose_levels(_alive(columns), self.method, cuts)[0].thresholds
        means = ratio(np.einsum("kpl,lp->kp", counts, self.by_recorded_level), counts.sum(axis=-1))
        return _scale(thresholds, np.tile(self.by_level, n_keys), means)

    def sign_scale(self, counts: IntArray) -> Scale:
        """As `scale`, had only the weights' signs been kept."""
        below = np.einsum("kpl,lp->kp", counts, self.by_recorded_level < 0, dtype=float)
        below = np.clip(ratio(below, counts.sum(axis=-1), 0.5), 1e-3, 1 - 1e-3)
        signs = np.tile([[-1], [1]], below.size)
        return _scale(ndtri(below).reshape(1, -1), signs, 1 - 2 * below)


def _scale(thresholds: RealArray, weights: IntArray, means: RealArray) -> Scale:
    """Thresholds and weights are (…, n_keys × n_parts) here, as `stats` has them."""
    n_keys, n_parts = means.shape
    shares = normal.level_shares(thresholds)
    centred = weights - (shares * weights).sum(axis=0)
    spread = np.sqrt((shares * centred**2).sum(axis=0).reshape(n_keys, n_parts).mean(axis=1))
    centred = ratio(centred, np.repeat(spread, n_parts))
    gain = normal.hermite_coefficients(thresholds, centred, 1).reshape(n_keys, n_parts).mean(axis=1)
    return Scale(
        thresholds.T.reshape(n_keys, n_parts, -1),
        centred.T.reshape(n_keys, n_parts, -1),
        means,
        spread,
        np.maximum(gain, _LEAST_GAIN),
    )
