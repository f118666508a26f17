"""Decode a stream's packed samples into the small integers that the correlators multiply.

Each sampler level has an integer weight. `LevelWeights` chooses the weights, `WeightScale` relates
them to the analogue signal in each bin, and `DecodedStream` delivers them by position.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from qcorr_cli.array_helpers import BoolArray, ByteArray, InexactArray, IntArray, RealArray, ratio
from qcorr_cli.checks.spectral_lines import notched
from qcorr_cli.correlator.kernels.lag_products_reference import SPARE_VALUES
from qcorr_cli.recording.packed_samples import BIT, MASK, START, STOP, THREAD, PackedSamples
from qcorr_cli.stats import normal
from qcorr_cli.stats.level_choice_and_faults import (
    EstimationMethod,
    choose_levels,
    is_dead,
    level_map,
)

_SMALL_WEIGHTS = {2: (-1, 1), 4: (-3, -1, 1, 3)}
"""The weights of 1-bit and 2-bit samples, by the number of levels.

At 2 bits they are within 0.2% of the best weights' sensitivity, and a byte holds 14 of their
products.
"""
_MIN_GAIN = 0.03
"""The floor on a stream's gain, which keeps a dead input from being divided by zero."""
_FILTERED_AT_ONCE = 1 << 19
_LEVEL_SNIPPETS, _LEVEL_SNIPPET_SAMPLES = 8, 4096
"""The number and length of the snippets whose levels stand for those of a whole chunk."""
_FILTERED_RANGE = 700
"""The size to which filtered values are scaled before rounding.

The sum of 2,048 of their squares fits in 32 bits.
"""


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

    @property
    def is_small(self) -> bool:
        """True if no weight exceeds 3, as the lag correlator requires."""
        return len(self.by_level) in _SMALL_WEIGHTS

    @property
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


def valid_runs(samples: PackedSamples, stream: int, origin: int) -> IntArray:
    """Return one stream's runs of valid samples, with START and STOP as positions.

    `origin` is the recording's sample number at position 0. BIT locates the stream's own first
    code.
    """
    thread, first_bit, mask_bit = samples.coding.locate(np.array(stream))
    runs = samples.runs
    runs = runs.compress((runs[:, THREAD] == thread) & (runs[:, MASK] >> mask_bit & 1 == 1), axis=0)
    runs[:, START : STOP + 1] -= origin
    runs[:, BIT] += first_bit
    return runs


def sample_level_counts(
    samples: PackedSamples, stream: int, origin: int, within: range
) -> IntArray:
    """Return a stream's level counts in a few of its valid snippets, (n_parts, n_levels)."""
    runs, coding = valid_runs(samples, stream, origin), samples.coding
    starts, stops = np.clip(joined_runs(runs), within.start, within.stop)
    counts, ends = np.zeros((coding.n_parts, coding.n_levels), np.int64), np.cumsum(stops - starts)
    if not ends.any():
        return counts
    # The snippets begin at even steps through the valid samples, so none lies in a gap.
    elapsed = np.arange(0, ends[-1], max(ends[-1] // _LEVEL_SNIPPETS + 1, _LEVEL_SNIPPET_SAMPLES))
    run = np.searchsorted(ends, elapsed, side="right")
    for start in (stops[run] - ends[run] + elapsed).tolist():
        stop = min(start + _LEVEL_SNIPPET_SAMPLES, within.stop)
        (levels,), (valid,) = samples.decode([stream], origin + start, origin + stop)
        counts += [np.bincount(part[valid], minlength=coding.n_levels) for part in levels]
    return counts


def joined_runs(runs: IntArray) -> tuple[IntArray, IntArray]:
    """Return the starts and stops of runs, taking those that touch as one."""
    apart = runs[1:, START] > runs[:-1, STOP]
    is_first, is_last = np.append(True, apart)[: len(runs)], np.append(apart, True)[: len(runs)]
    return runs[is_first, START], runs[is_last, STOP]


@dataclass(frozen=True)
class DecodedStream:
    """One stream of packed samples, read as integer weights and perhaps notch-filtered."""

    samples: PackedSamples
    stream: int
    origin: int
    """The recording's sample number at position 0."""
    weights: IntArray
    """The weight of each recorded level, (n_recorded_levels, n_parts)."""
    compiled: bool
    notch: RealArray | None = None
    """A notch filter's gain at the frequencies of an FFT of its length, or None for no filter."""
    kept: tuple[int, IntArray] | None = None
    """A first position and the values from there on, if they are held in memory."""

    @property
    def n_parts(self) -> int:
        """The number of parts in a sample: 1 if it is real, and 2 if it is complex."""
        return self.samples.coding.n_parts

    @property
    def unit(self) -> int:
        """The value that stands for a weight of 1."""
        return 1 if self.notch is None else max(_FILTERED_RANGE // int(abs(self.weights).max()), 1)

    @cached_property
    def runs(self) -> IntArray:
        """The stream's runs of valid samples, in positions."""
        return valid_runs(self.samples, self.stream, self.origin)

    def filtered(self, notch: RealArray) -> "DecodedStream":
        """Return the stream with a notch filter.

        Its samples should reach len(notch) past the positions that are used.
        """
        return replace(self, notch=notch)

    def held(self, positions: range) -> "DecodedStream":
        """Return the same stream with its values at `positions` worked out once, and kept."""
        values = np.zeros((self.n_parts, len(positions)), np.int16)
        for at in range(0, len(positions), _FILTERED_AT_ONCE):
            some = positions[at : at + _FILTERED_AT_ONCE]
            values[:, at : at + len(some)] = self.values(some.start, some.stop)[:, : len(some)]
        return replace(self, kept=(positions.start, values))

    def centred(self, start: int, stop: int) -> tuple[InexactArray, BoolArray]:
        """Return the values as floats less their mean, and which are not zero.

        No weight is zero, so in a stream without a filter those are the valid samples.
        """
        values = self.values(start, stop)[:, : stop - start]
        valid = values[0] != 0
        n_valid = np.count_nonzero(valid)
        series = np.empty((stop - start, self.n_parts), np.float32)
        for index, part in enumerate(values):
            mean = np.float32(part.sum(dtype=np.int64) / max(n_valid, 1))
            np.subtract(part, mean, out=series[:, index])
        if n_valid < len(valid):
            series *= values.T != 0
        return series.view(np.complex64 if self.n_parts == 2 else np.float32)[:, 0], valid

    def values(self, start: int, stop: int) -> IntArray:
        """Return the values at some positions, as int16 of (n_parts, stop − start + SPARE_VALUES).

        Invalid samples and the spare values are zero.
        """
        if self.notch is None:
            return self._weights(start, stop)
        values = np.zeros((self.n_parts, stop - start + SPARE_VALUES), np.int16)
        if self.kept and 0 <= start - self.kept[0] <= self.kept[1].shape[1] - (stop - start):
            values[:, :-SPARE_VALUES] = self.kept[1][:, start - self.kept[0] : stop - self.kept[0]]
            return values
        reach = len(self.notch) // 2
        parts = self._weights(start - reach, stop + reach)[:, :-SPARE_VALUES].astype(np.float32)
        series = notched(parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1], self.notch)
        series = series[reach : reach + stop - start] * self.unit
        for part, filtered_part in zip(values, (series.real, series.imag), strict=False):
            part[:-SPARE_VALUES] = np.clip(
                np.rint(filtered_part), -1.4 * _FILTERED_RANGE, 1.4 * _FILTERED_RANGE
            )
        return values

    @cached_property
    def kernel_stream(self) -> tuple[ByteArray, IntArray, int, int, IntArray]:
        """The stream as kernels take it: data, runs, bits per sample and per code, and weights."""
        coding = self.samples.coding
        by_code = np.ascontiguousarray(self.weights[list(coding.level_of_code)].T, np.int16)
        return self.samples.data, self.runs, coding.sample_bits, coding.bits, by_code

    def _weights(self, start: int, stop: int) -> IntArray:
        """Return the unfiltered weights at some positions, in the shape that `values` gives."""
        values = np.empty((self.n_parts, stop - start + SPARE_VALUES), np.int16)
        if self.compiled:
            from qcorr_cli.correlator.kernels.sample_decoding import decode

            decode(*self.kernel_stream, start, stop, values)
            return values
        wanted = [self.stream], self.origin + start, self.origin + stop
        (levels,), (valid,) = self.samples.decode(*wanted)
        for part, table in enumerate(self.weights.T.astype(np.int16)):
            values[part, :-SPARE_VALUES] = table.take(levels[part]) * valid
        values[:, -SPARE_VALUES:] = 0
        return values
