"""Follow each stream's total power, block by block, and sort the blocks into classes of power.

Power is measured by magnitudes. A sample's magnitude is the number of levels between it and the
middle of the range, which at 2 bits is 1 for an outer level and 0 for an inner one. One bit has no
magnitude, and its level stands in: that shows no power, but does show a stuck input.

Magnitudes are summed here in numpy, or by the compiled kernels in `kernels/magnitude_sums.py`.
"""

from dataclasses import dataclass
from functools import cache
from math import gcd

import numpy as np
from scipy.special import ndtri

from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray, ratio
from qcorr_cli.lazy_attributes import lazy
from qcorr_cli.recording.bit_planes import BitPlanes
from qcorr_cli.recording.bit_planes_reference import levels_by_planes
from qcorr_cli.recording.packed_samples import BIT, START, STOP, THREAD, Coding, PackedSamples
from qcorr_cli.time_bins import Bins

_ONE_BIT_SAMPLES_READ = 512
"""The samples read of each block of 1-bit data, which are enough to show a stuck input."""
_SPLIT_SIGMAS = 4.5
"""The significance at which two halves of an interval differ.

Steady noise reaches it once in 10⁵ intervals.
"""
_FOLLOW_SIGMAS = 1.5
"""The lower significance that splits an interval in which a change is already suspected.

Noise passes it one time in seven, so false splits soon die out. Without it, the mixtures at the
edges of a pulse of ten sigma windows cost up to 2.8% of ρ.
"""
_COMMON_CHANGES = 1.3
"""The mean squared significance above which changes count as common. Steady noise has 1."""
_CLASS_STEP = 0.04
"""The width of a class in the logarithm of power, near the usual power.

Far from it, classes widen. The spread that is left within a class moves ρ by about 1e-4.
"""
_MAX_CLASSES = 64
"""The number of classes of power that one stream may have."""
_MIN_POWER_SPREAD = 0.012
"""The least relative rms of the power that counts as a change.

A smaller one cannot move ρ by more than about that share.
"""
_STUCK_EXPECTED = 24
"""The number of values of some kind that must be due in a block for it to be stuck without any."""


@dataclass(frozen=True)
class PowerBlockGrid:
    """Equal blocks of a recording's samples.

    `start` and `length` are multiples of 8, so that blocks are whole bytes.
    """

    start: int
    length: int
    n_blocks: int

    @property
    def stop(self) -> int:
        """The sample number at which the last block ends."""
        return self.start + self.length * self.n_blocks


def magnitude_of_level(bits: int) -> IntArray:
    """Return the magnitude of each level, (2^bits,)."""
    levels = np.arange(1 << bits)
    return levels if bits == 1 else np.abs(2 * levels - levels[-1]) // 2


def add_magnitudes(
    samples: PackedSamples,
    streams: IntArray,
    within: range,
    grid: PowerBlockGrid,
    totals: IntArray,
    planes: BitPlanes,
) -> None:
    """Add each block's magnitudes and its number of values to `totals`, (2, n_streams, n_blocks).

    Real and imaginary parts count as a value each. Samples that share a byte with an invalid one,
    or with one outside `within`, are left out. Streams not among `streams` may be left out too.
    The `planes` must be those of the same streams, and hold the samples.
    """
    coding = samples.coding
    within = range(max(within.start, grid.start), min(within.stop, grid.stop))
    n_read = min(_ONE_BIT_SAMPLES_READ, grid.length) if coding.bits == 1 else grid.length
    blocks = np.array([grid.start, grid.length, n_read])
    if planes.holds_levels:
        from qcorr_cli.checks.kernels.magnitude_sums import add_from_planes, clip_runs

        runs = clip_runs(samples.joined_runs, within.start, within.stop, coding.sample_bits)
        threads, _, mask_bits = coding.locate(streams)
        inputs = np.repeat(np.stack([threads, mask_bits, streams], axis=1), coding.n_parts, axis=0)
        layout = np.array([planes.first, *_magnitude_terms(coding)])
        add_from_planes(planes.bits, runs, inputs, layout, blocks, totals)
        return
    is_inverted = _is_inverted(coding) if planes.compiled else None
    if is_inverted is None:
        runs = whole_bytes(samples.runs, within.start, within.stop, coding.sample_bits)
        _add_magnitudes_reference(
            PackedSamples(coding, samples.data, runs), streams, within, grid, n_read, totals
        )
        return
    from qcorr_cli.checks.kernels.magnitude_sums import add_folded, clip_runs

    # Runs are in order of thread, and `totals` may be too short for the last threads.
    n_runs = np.searchsorted(samples.runs[:, THREAD], totals.shape[1] // coding.n_channels)
    runs = clip_runs(samples.runs[:n_runs], within.start, within.stop, coding.sample_bits)
    layout = np.array([coding.bits, coding.n_parts, coding.n_channels, is_inverted])
    add_folded(samples.data, runs, layout, blocks, totals)


@cache
def _magnitude_terms(coding: Coding) -> tuple[int, int, int]:
    """Return whether plane 0, plane 1 and a constant 1 enter the XOR that makes a magnitude."""
    magnitudes = magnitude_of_level(coding.bits)[list(levels_by_planes(coding))].tolist()
    return (
        magnitudes[0] ^ magnitudes[1],
        magnitudes[0] ^ magnitudes[2 % len(magnitudes)],
        magnitudes[0],
    )


def whole_bytes(runs: IntArray, start: int, stop: int, width: int) -> IntArray:
    """Return the runs between `start` and `stop`, cut to whole bytes of `width`-bit samples."""
    per_byte = 8 // gcd(width, 8)
    starts = -(-np.maximum(runs[:, START], start) // per_byte) * per_byte
    cut = runs.copy()
    cut[:, BIT] += (starts - runs[:, START]) * width
    cut[:, START], cut[:, STOP] = starts, np.minimum(runs[:, STOP], stop) // per_byte * per_byte
    return cut[cut[:, STOP] > starts]


@cache
def _is_inverted(coding: Coding) -> bool | None:
    """Return True if a code, flipped where its top bit is set, falls as its magnitude rises.

    It does in offset binary, and does not in two's complement. Return None for any other order of
    codes.
    """
    codes, top = np.arange(coding.n_levels), coding.bits - 1
    folded = codes if top == 0 else (codes ^ -(codes >> top)) & (1 << top) - 1
    wanted = magnitude_of_level(coding.bits)[list(coding.level_of_code)]
    if np.array_equal(folded, wanted):
        return False
    return True if np.array_equal(folded.max() - folded, wanted) else None


def _add_magnitudes_reference(
    samples: PackedSamples,
    streams: IntArray,
    within: range,
    grid: PowerBlockGrid,
    n_read: int,
    totals: IntArray,
) -> None:
    """Sum magnitudes in numpy, from the first `n_read` samples of each block."""
    coding = samples.coding
    by_level = magnitude_of_level(coding.bits).astype(np.uint8)
    step = max((1 << 21) // (len(streams) * grid.length), 1)
    last = min(-(-(within.stop - grid.start) // grid.length), grid.n_blocks)
    for first in range(max((within.start - grid.start) // grid.length, 0), last, step):
        blocks = slice(first, min(first + step, last))
        wanted = streams, grid.start + first * grid.length, grid.start + blocks.stop * grid.length
        levels, valid = samples.decode(*wanted)
        valid = valid.reshape(len(streams), -1, grid.length)[..., :n_read]
        values = by_level.take(levels)
        values = values.reshape(len(streams), coding.n_parts, -1, grid.length)
        totals[0, streams, blocks] += (values[..., :n_read] * valid[:, None]).sum(
            axis=(1, 3), dtype=int
        )
        totals[1, streams, blocks] += np.count_nonzero(valid, axis=-1) * coding.n_parts


@dataclass(frozen=True)
class TotalPower:
    """The summed magnitudes of some streams, in equal blocks from the position `start` on."""

    start: int
    block_length: int
    sums: IntArray
    """The sum of the magnitudes in each block, (n_streams, n_blocks)."""
    n_values: IntArray
    """The number of values in each sum, (n_streams, n_blocks)."""
    bits: int

    @lazy
    def means(self) -> RealArray:
        """The mean magnitude in each block, or 0 where it has no values."""
        return self.sums.astype(np.float32) / np.maximum(self.n_values, 1, dtype=np.float32)

    @property
    def _max_magnitude(self) -> int:
        return max((1 << self.bits - 1) - 1, 1)

    def stuck(self) -> BoolArray:
        """Return which blocks are stuck, (n_streams, n_blocks).

        A stuck block holds only the least magnitude, or only the greatest.
        """
        max_sums = self.n_values * self._max_magnitude
        is_stuck = ((self.sums == 0) | (self.sums == max_sums)) & (max_sums > 0)
        if is_stuck.any():
            share = ratio((self.sums * ~is_stuck).sum(axis=1), (max_sums * ~is_stuck).sum(axis=1))[
                :, None
            ]
            due = np.where(self.sums == 0, share, 1 - share) * self._max_magnitude
            is_stuck &= np.minimum(due, 1) * self.n_values > _STUCK_EXPECTED
        return is_stuck

    def bins(self, numbers: IntArray, n_bins: int) -> Bins:
        """Return the bins that result from giving each block one of the bin `numbers`."""
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
        edges = self.start + self.block_length * np.append(firsts, len(numbers))
        return Bins(edges[:-1], edges[1:], numbers[firsts], n_bins)

    def classes(self) -> dict[int, IntArray]:
        """Return each block's class, for those streams whose power changes enough to matter.

        Intervals are halved for as long as any two halves within them differ, and each interval
        that is left has one power. So steady noise stays whole, and its chance swings bias nothing.
        """
        if self.bits == 1 or self.sums.shape[1] < 2:
            return {}
        tree = [np.stack([self.sums, self.n_values]).astype(np.float32)]
        excess = self._excess_variance(*tree[0])
        contrasts: list[RealArray] = []
        while (n_nodes := tree[-1].shape[-1]) > 1:
            if n_nodes % 2:
                tree[-1] = np.concatenate([tree[-1], 0 * tree[-1][..., :1]], axis=-1)
            (a, m), (b, n) = tree[-1][..., ::2], tree[-1][..., 1::2]
            both, count = a + b, m + n
            # The difference of the means and its variance, both times (m n)².
            variance = self._variance(both / np.maximum(count, 1)) * (m * n * count)
            contrasts.append((a * n - b * m) ** 2 / (excess * variance + 1))
            tree.append(np.stack([both, count]))
        greatest = np.max([level.max(axis=1) for level in contrasts], axis=0)
        by_stream = {}
        for stream in np.flatnonzero(greatest > _SPLIT_SIGMAS**2).tolist():
            means = _leaf_means(
                [level[:, stream] for level in tree],
                _splits([level[stream] for level in contrasts]),
            )
            if (classes := self._classes_of(means[: self.sums.shape[1]], stream)) is not None:
                by_stream[stream] = classes
        return by_stream

    def _variance(self, mean: RealArray) -> RealArray:
        """Return the variance of one magnitude in white Gaussian noise.

        It is binomial at 2 bits, and half-normal above.
        """
        return (
            mean * (1 - mean) if self.bits == 2 else np.float32(np.pi / 2 - 1) * (mean + 0.5) ** 2
        )

    def _excess_variance(self, sums: RealArray, counts: RealArray) -> RealArray:
        """Return how much more adjacent blocks differ than in white noise, (n_streams, 1)."""
        step = max(sums.shape[1] // 512, 1) * 2
        first, second = slice(0, -1, step), slice(1, None, step)
        (a, m), (b, n) = ((sums[:, blocks], counts[:, blocks]) for blocks in (first, second))
        variance = self._variance((a + b) / np.maximum(m + n, 1)) * (m * n * (m + n))
        squares = np.sort(ratio((a * n - b * m) ** 2, variance, np.inf), axis=1)
        n_usable = np.isfinite(squares).sum(axis=1, keepdims=True)
        median = np.take_along_axis(squares, np.maximum(n_usable - 1, 0) // 2, axis=1)
        # 0.455 is the median of χ². The allowance is for the error of a median of few.
        excess = np.where(n_usable > 0, median, 0) / 0.455 * (1 + 2 / np.sqrt(n_usable + 1))
        return np.maximum(excess, 1).astype(np.float32)

    def _classes_of(self, means: RealArray, stream: int) -> IntArray | None:
        """Return the classes of a stream's mean magnitudes, or None if its power hardly changes."""
        weights = self.n_values[stream]
        if self.bits == 2:
            log_power = -2 * np.log(-ndtri(np.clip(means, 1e-4, 0.98) / 2))
        else:
            log_power = 2 * np.log(means + 0.5)
        usual = np.median(log_power[weights > 0])
        power = np.exp(log_power - usual)
        mean = np.average(power, weights=weights)
        if np.average((power / mean - 1) ** 2, weights=weights) < _MIN_POWER_SPREAD**2:
            return None
        steps = np.rint(np.arcsinh(3 * (log_power - usual)) / (3 * _CLASS_STEP))
        return np.clip(steps + _MAX_CLASSES // 2, 0, _MAX_CLASSES - 1).astype(np.int64)


def _splits(contrasts: list[RealArray]) -> list[BoolArray]:
    """Return which intervals are halved, from the squared significance of their halves' contrast.

    The lists go from pairs of blocks to the whole. One half of an interval that is split holds the
    change, so there less evidence will do. Less will also do at a length at which changes are
    common.
    """
    splits = [contrasts[-1] > _SPLIT_SIGMAS**2]
    for contrast in contrasts[-2::-1]:
        is_suspect = np.repeat(splits[0], 2)[: len(contrast)]
        is_suspect |= np.minimum(contrast, _SPLIT_SIGMAS**2).mean() > _COMMON_CHANGES
        splits.insert(0, contrast > np.where(is_suspect, _FOLLOW_SIGMAS, _SPLIT_SIGMAS) ** 2)
    return splits


def _leaf_means(tree: list[RealArray], splits: list[BoolArray]) -> RealArray:
    """Return each block's mean magnitude, over the longest interval round it that has no split."""
    holds_split = [splits[0]]
    for split in splits[1:]:
        below = np.append(holds_split[-1], False)[: 2 * len(split)]
        holds_split.append(split | below[::2] | below[1::2])
    means = ratio(*tree[-1])
    for (sums, counts), is_split in zip(tree[-2::-1], holds_split[::-1], strict=True):
        inherited = np.repeat(means[: len(is_split)], 2)
        means = np.where(np.repeat(is_split, 2) & (counts > 0), ratio(sums, counts), inherited)
    return means


def power_class_bins(total_power: TotalPower, x: IntArray | None, y: IntArray | None) -> Bins:
    """Return a bin for each combination of a class of x with a class of y.

    The arguments x and y give each block's class, or are None for a steady stream.
    """
    steady = np.zeros(total_power.sums.shape[1], np.int64)
    numbers = (steady if x is None else x) * _MAX_CLASSES + (steady if y is None else y)
    return total_power.bins(numbers, _MAX_CLASSES**2)
