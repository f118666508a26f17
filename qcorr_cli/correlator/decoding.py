"""The integers that stand for a stream's levels, and what they mean in each key's samples.

One stream as a series of small integers, in the grid's positions.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from qcorr_cli.arrays import ByteArray, IntArray, RealArray, ratio
from qcorr_cli.checks.tones import notched
from qcorr_cli.correlator.kernels.lag_products_reference import SLACK
from qcorr_cli.recording.packed_samples import BIT, MASK, START, STOP, THREAD, PackedSamples
from qcorr_cli.stats import normal
from qcorr_cli.stats.sampler_levels import Method, choose_levels, is_dead, level_map

_SMALL_WEIGHTS = {2: (-1, 1), 4: (-3, -1, 1, 3)}
"""Within 0.2% of the best weights' sensitivity at 2 bits, and a byte holds 14 of their products."""
_LEAST_GAIN = 0.03
"""Keeps a dead input from being divided by zero."""


@dataclass(frozen=True)
class WeightScale:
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

    def scale(self, counts: IntArray, level_counts: IntArray | None = None) -> WeightScale:
        """For counts of (n_keys, n_parts, n_recorded_levels); the levels may come from others."""
        n_keys = len(counts)
        columns = (counts if level_counts is None else level_counts).reshape(-1, self.n_recorded).T
        cuts = None if self.cuts is None else np.tile(self.cuts, n_keys)
        thresholds = choose_levels(_alive(columns), self.method, cuts)[0].thresholds
        means = ratio(np.einsum("kpl,lp->kp", counts, self.by_recorded_level), counts.sum(axis=-1))
        return _scale(thresholds, np.tile(self.by_level, n_keys), means)

    def sign_scale(self, counts: IntArray) -> WeightScale:
        """As `scale`, had only the weights' signs been kept."""
        below = np.einsum("kpl,lp->kp", counts, self.by_recorded_level < 0, dtype=float)
        below = np.clip(ratio(below, counts.sum(axis=-1), 0.5), 1e-3, 1 - 1e-3)
        signs = np.tile([[-1], [1]], below.size)
        return _scale(ndtri(below).reshape(1, -1), signs, 1 - 2 * below)


def _scale(thresholds: RealArray, weights: IntArray, means: RealArray) -> WeightScale:
    """Thresholds and weights are (…, n_keys × n_parts) here, as `stats` has them."""
    n_keys, n_parts = means.shape
    shares = normal.level_shares(thresholds)
    centred = weights - (shares * weights).sum(axis=0)
    spread = np.sqrt((shares * centred**2).sum(axis=0).reshape(n_keys, n_parts).mean(axis=1))
    centred = ratio(centred, np.repeat(spread, n_parts))
    gain = normal.hermite_coefficients(thresholds, centred, 1).reshape(n_keys, n_parts).mean(axis=1)
    return WeightScale(
        thresholds.T.reshape(n_keys, n_parts, -1),
        centred.T.reshape(n_keys, n_parts, -1),
        means,
        spread,
        np.maximum(gain, _LEAST_GAIN),
    )


_FILTERED_RANGE = 700
"""Filtered values are scaled to about this before rounding. 2,048 of their squares fit 32 bits."""


def valid_runs(block: PackedSamples, stream: int, zero: int) -> IntArray:
    """One stream's runs, in positions, with BIT that of the stream's own first code."""
    thread, first_bit, mask_bit = block.coding.locate(np.array(stream))
    runs = block.runs
    runs = runs.compress((runs[:, THREAD] == thread) & (runs[:, MASK] >> mask_bit & 1 == 1), axis=0)
    runs[:, START : STOP + 1] -= zero
    runs[:, BIT] += first_bit
    return runs


def joined(runs: IntArray) -> tuple[IntArray, IntArray]:
    """The starts and stops of runs, taking those that touch as one."""
    apart = runs[1:, START] > runs[:-1, STOP]
    is_first, is_last = np.append(True, apart)[: len(runs)], np.append(apart, True)[: len(runs)]
    return runs[is_first, START], runs[is_last, STOP]


@dataclass(frozen=True)
class DecodedStream:
    block: PackedSamples
    stream: int
    zero: int
    """The block's number for position 0."""
    weights: IntArray
    """(n_recorded_levels, n_parts)."""
    compiled: bool
    notch: RealArray | None = None
    """A filter's gain, at the frequencies of a transform of its length."""

    @property
    def n_parts(self) -> int:
        return self.block.coding.n_parts

    @property
    def unit(self) -> int:
        """The value that stands for a weight of 1."""
        return 1 if self.notch is None else max(_FILTERED_RANGE // int(abs(self.weights).max()), 1)

    @cached_property
    def runs(self) -> IntArray:
        return valid_runs(self.block, self.stream, self.zero)

    def filtered(self, notch: RealArray) -> "DecodedStream":
        """The block should reach len(notch) samples past what is used."""
        return replace(self, notch=notch)

    def values(self, start: int, stop: int) -> IntArray:
        """(n_parts, stop − start + SLACK) of int16: zero where invalid, and in the slack."""
        if self.notch is None:
            return self._weights(start, stop)
        reach = len(self.notch) // 2
        parts = self._weights(start - reach, stop + reach)[:, :-SLACK].astype(np.float32)
        series = notched(parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1], self.notch)
        series = series[reach : reach + stop - start] * self.unit
        values = np.zeros((self.n_parts, stop - start + SLACK), np.int16)
        for part, own in zip(values, (series.real, series.imag), strict=False):
            part[:-SLACK] = np.clip(np.rint(own), -1.4 * _FILTERED_RANGE, 1.4 * _FILTERED_RANGE)
        return values

    @cached_property
    def packed(self) -> tuple[ByteArray, IntArray, int, int, IntArray]:
        """As the kernels take it: the data, the runs, bits per sample and per code, and weights."""
        coding = self.block.coding
        by_code = np.ascontiguousarray(self.weights[list(coding.level_of_code)].T, np.int16)
        return self.block.data, self.runs, coding.sample_bits, coding.bits, by_code

    def _weights(self, start: int, stop: int) -> IntArray:
        values = np.empty((self.n_parts, stop - start + SLACK), np.int16)
        if self.compiled:
            from qcorr_cli.correlator.kernels.lag_products import decode

            decode(*self.packed, start, stop, values)
            return values
        chunk = [self.stream], self.zero + start, self.zero + stop
        levels, valid = self.block.levels(*chunk)[0], self.block.validity(*chunk)[0]
        for part, table in enumerate(self.weights.T.astype(np.int16)):
            values[part, :-SLACK] = table.take(levels[part]) * valid
        values[:, -SLACK:] = 0
        return values
