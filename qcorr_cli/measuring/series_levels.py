"""Which levels the values of a series stand for. Values are (n_parts, n_samples), real."""

from math import ceil
from typing import NamedTuple

import numpy as np

from qcorr_cli.arrays import Array, IntArray, RealArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.measuring.judge import FEW_SAMPLES
from qcorr_cli.stats.levels import FREE_LEVELS
from qcorr_cli.stats.quantizer import uniform_thresholds

MAX_LEVELS = 256
"""Of a count table's side, as for recordings."""
_NARROWED_SIGMA = 32
"""In levels, as for 16-bit recordings: a table then holds ±4σ or more."""
_UNEVEN = 0.05
"""Of a step. A choice: far more than a float32 rounds by, and less than centroids differ by."""


class Coded(NamedTuple):
    levels: IntArray
    """Each value's, counted from 0."""
    n_levels: int


def recorded_levels(values: Array) -> Coded | None:
    """None if the values are not quantized, or span more levels than a table holds."""
    distinct, rank = np.unique(values, return_inverse=True)
    rank = rank.reshape(values.shape)
    repeats = values.size >= max(2 * len(distinct), FEW_SAMPLES)
    if len(distinct) > MAX_LEVELS or not (repeats or values.dtype.kind in "iu"):
        return None
    if len(distinct) <= FREE_LEVELS:
        return Coded(rank, FREE_LEVELS if len(distinct) > 2 else 2)
    heights = _above_least(distinct)
    # A short series may never take two neighbouring levels.
    is_short = values.size < FEW_SAMPLES * len(distinct)
    places = heights / ((is_short and _whole_step(heights)) or np.diff(heights).min())
    if places[-1] >= MAX_LEVELS:
        return None
    if np.abs(places - np.rint(places)).max() > _UNEVEN:
        raise QcorrError(
            "the values are quantized, but unevenly. Give their level numbers instead."
        )
    top = round(places[-1])
    n_levels = 1 << top.bit_length()
    centred = np.rint(places).astype(int) + (n_levels - 1 - top) // 2
    return Coded(centred[rank], n_levels)


def wide_levels(values: Array) -> RealArray | None:
    """The levels of whole numbers that span more than a table holds; None for other values."""
    if values.dtype.kind == "f" and (values != np.rint(values)).any():
        return None
    heights = _above_least(values)
    step = _whole_step(heights)
    return heights / step if step and heights.max() >= MAX_LEVELS * step else None


def narrowed(levels: RealArray) -> Coded:
    """`wide_levels` in a table's range: neighbours merge evenly, and the far tails are clipped."""
    merged = levels // max(ceil(levels.std(axis=1).max() / _NARROWED_SIGMA), 1)
    merged += MAX_LEVELS // 2 - np.rint(merged.mean(axis=1, keepdims=True))
    return Coded(merged.clip(0, MAX_LEVELS - 1).astype(int), MAX_LEVELS)


def quantized(values: Array, n_levels: int, step: float | None, sigma_fitted: bool) -> Coded:
    """By an ideal sampler whose `step` is in σ. Unless that is fitted, σ is 1 and the mean 0."""
    if sigma_fitted:
        values = values - values.mean(axis=1, keepdims=True)
        values = values / (values.std() or 1)
    return Coded(np.searchsorted(uniform_thresholds(n_levels, step), values), n_levels)


def _above_least(values: Array) -> RealArray:
    """Integers are subtracted as such, since a float would round off a large offset's digits."""
    heights = values - values.min()
    return (heights if values.dtype.kind == "f" else heights.astype(np.uint64)).astype(float)


def _whole_step(heights: RealArray) -> int:
    """Their greatest common divisor; 0 unless they are whole numbers."""
    if heights.max() >= 2.0**64 or (heights != np.rint(heights)).any():
        return 0
    return int(np.gcd.reduce(heights.astype(np.uint64), axis=None))
