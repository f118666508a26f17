"""How loud each stream is, block by block: the measure of changing power.

A sample's magnitude is the number of levels between it and the middle of the range. At 2 bits that
is 1 for an outer level and 0 for an inner one. One bit has none, and its level stands in: that
shows no power, but does show a stuck input.

Follow each stream's power through a span, and sort its blocks into classes of like power.
"""

from dataclasses import dataclass
from functools import cache
from math import gcd

import numpy as np
from scipy.special import ndtri

from qcorr_cli.arrays import BoolArray, IntArray, RealArray, ratio
from qcorr_cli.bins import Bins
from qcorr_cli.recording.packed_samples import BIT, START, STOP, THREAD, Coding, PackedSamples

ONE_BIT_LOOK = 512
"""At one bit only this many samples of each block are looked at: a stuck input shows in them."""


@dataclass(frozen=True)
class BlockGrid:
    """Blocks of a recording's samples. `start` and `length` are multiples of 8: whole bytes."""

    start: int
    length: int
    n_blocks: int

    @property
    def stop(self) -> int:
        return self.start + self.length * self.n_blocks


def magnitude_of_level(bits: int) -> IntArray:
    levels = np.arange(1 << bits)
    return levels if bits == 1 else np.abs(2 * levels - levels[-1]) // 2


def add_magnitudes(
    block: PackedSamples,
    streams: IntArray,
    within: range,
    grid: BlockGrid,
    totals: IntArray,
    compiled: bool,
) -> None:
    """Add to `totals`, (2, n_streams, n_blocks), the magnitudes and how many values they are of.

    Real and imaginary parts count as a value each. Samples that share a byte with an invalid one,
    or with one outside `within`, are left out. Streams not among `streams` may be left out too.
    """
    coding = block.coding
    within = range(max(within.start, grid.start), min(within.stop, grid.stop))
    look = min(ONE_BIT_LOOK, grid.length) if coding.bits == 1 else grid.length
    is_inverted = _is_inverted(coding) if compiled else None
    if is_inverted is None:
        runs = whole_bytes(block.runs, within.start, within.stop, coding.sample_bits)
        _add_plainly(PackedSamples(coding, block.data, runs), streams, within, grid, look, totals)
        return
    from qcorr_cli.checks.power_kernels import add_folded, add_two_bit, clip_runs

    # Runs are in order of thread, and `totals` may have no room for the last threads.
    n_runs = np.searchsorted(block.runs[:, THREAD], totals.shape[1] // coding.n_channels)
    runs = clip_runs(block.runs[:n_runs], within.start, within.stop, coding.sample_bits)
    layout = np.array([coding.bits, coding.n_parts, coding.n_channels, is_inverted])
    add = add_two_bit if coding.bits == 2 and 512 % coding.sample_bits == 0 else add_folded
    add(block.data, runs, layout, np.array([grid.start, grid.length, look]), totals)


def whole_bytes(runs: IntArray, start: int, stop: int, width: int) -> IntArray:
    """The runs between `start` and `stop`, cut to whole bytes of samples `width` bits wide."""
    per_byte = 8 // gcd(width, 8)
    starts = -(-np.maximum(runs[:, START], start) // per_byte) * per_byte
    cut = runs.copy()
    cut[:, BIT] += (starts - runs[:, START]) * width
    cut[:, START], cut[:, STOP] = starts, np.minimum(runs[:, STOP], stop) // per_byte * per_byte
    return cut[cut[:, STOP] > starts]


@cache
def _is_inverted(coding: Coding) -> bool | None:
    """Whether a code, flipped where its top bit is set, falls as its magnitude rises.

    It does in offset binary, and not in two's complement. None for any other order of codes.
    """
    codes, top = np.arange(coding.n_levels), coding.bits - 1
    folded = codes if top == 0 else (codes ^ -(codes >> top)) & (1 << top) - 1
    wanted = magnitude_of_level(coding.bits)[list(coding.level_of_code)]
    if np.array_equal(folded, wanted):
        return False
    return True if np.array_equal(folded.max() - folded, wanted) else None


def _add_plainly(
    block: PackedSamples,
    streams: IntArray,
    within: range,
    grid: BlockGrid,
    look: int,
    totals: IntArray,
) -> None:
    coding = block.coding
    by_level = magnitude_of_level(coding.bits).astype(np.uint8)
    step = max((1 << 21) // (len(streams) * grid.length), 1)
    last = min(-(-(within.stop - grid.start) // grid.length), grid.n_blocks)
    for first in range(max((within.start - grid.start) // grid.length, 0), last, step):
        blocks = slice(first, min(first + step, last))
        part = streams, grid.start + first * grid.length, grid.start + blocks.stop * grid.length
        valid = block.validity(*part).reshape(len(streams), -1, grid.length)[..., :look]
        values = by_level.take(block.levels(*part))
        values = values.reshape(len(streams), coding.n_parts, -1, grid.length)
        totals[0, streams, blocks] += (values[..., :look] * valid[:, None]).sum(
            axis=(1, 3), dtype=int
        )
        totals[1, streams, blocks] += np.count_nonzero(valid, axis=-1) * coding.n_parts


_SPLIT_SIGMAS = 4.5
"""Two halves of a stretch differ if by so much. Steady noise does that once in 10⁵ stretches."""
_FOLLOW_SIGMAS = 1.5
"""Noise passes it one time in seven, so false splits soon die out. Without it, the mixtures at the
edges of a pulse of ten windows cost up to 2.8% of ρ."""
_COMMON_CHANGES = 1.3
"""The mean squared significance, which is 1 in steady noise."""
_CLASS_STEP = 0.04
"""In the logarithm of power, near the usual power; far from it, steps grow. The spread that is left
within a class moves ρ by about 1e-4."""
_MOST_CLASSES = 64
_LEAST_SPREAD = 0.012
"""Power with a smaller relative rms cannot move ρ by more than about that share."""
_STUCK_EXPECTED = 24
"""A block is stuck if it has no sample of a kind of which so many were due."""


@dataclass(frozen=True)
class TotalPower:
    """Magnitudes, as `counting.magnitudes` has them, in blocks of positions."""

    start: int
    block_length: int
    sums: IntArray
    """(n_streams, n_blocks)."""
    n_values: IntArray
    bits: int

    @property
    def _largest(self) -> int:
        return max((1 << self.bits - 1) - 1, 1)

    def stuck(self) -> BoolArray:
        """(n_streams, n_blocks): blocks that hold only the least or only the greatest magnitude."""
        most = self.n_values * self._largest
        found = ((self.sums == 0) | (self.sums == most)) & (most > 0)
        if found.any():
            share = ratio((self.sums * ~found).sum(axis=1), (most * ~found).sum(axis=1))[:, None]
            due = np.where(self.sums == 0, share, 1 - share) * self._largest
            found &= np.minimum(due, 1) * self.n_values > _STUCK_EXPECTED
        return found

    def keys(self, numbers: IntArray, n_keys: int) -> Bins:
        """From a number for each block."""
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
        edges = self.start + self.block_length * np.append(firsts, len(numbers))
        return Bins(edges[:-1], edges[1:], numbers[firsts], n_keys)

    def classes(self) -> dict[int, IntArray]:
        """Each block's class, for those streams whose power changes enough to matter.

        Stretches are halved for as long as any two halves within them differ, and each stretch that
        is left has one power. So steady noise stays whole, and its chance swings bias nothing.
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
        greatest = np.max([each.max(axis=1) for each in contrasts], axis=0)
        found = {}
        for stream in np.flatnonzero(greatest > _SPLIT_SIGMAS**2).tolist():
            means = _leaf_means(
                [each[:, stream] for each in tree], _splits([each[stream] for each in contrasts])
            )
            if (classes := self._classes_of(means[: self.sums.shape[1]], stream)) is not None:
                found[stream] = classes
        return found

    def _variance(self, mean: RealArray) -> RealArray:
        """Of one magnitude in white Gaussian noise: binomial at 2 bits, half-normal above."""
        return (
            mean * (1 - mean) if self.bits == 2 else np.float32(np.pi / 2 - 1) * (mean + 0.5) ** 2
        )

    def _excess_variance(self, sums: RealArray, counts: RealArray) -> RealArray:
        """(n_streams, 1): how much more neighbouring blocks differ than white noise would."""
        step = max(sums.shape[1] // 512, 1) * 2
        first, second = slice(0, -1, step), slice(1, None, step)
        (a, m), (b, n) = ((sums[:, own], counts[:, own]) for own in (first, second))
        variance = self._variance((a + b) / np.maximum(m + n, 1)) * (m * n * (m + n))
        squares = np.sort(ratio((a * n - b * m) ** 2, variance, np.inf), axis=1)
        n_usable = np.isfinite(squares).sum(axis=1, keepdims=True)
        median = np.take_along_axis(squares, np.maximum(n_usable - 1, 0) // 2, axis=1)
        # 0.455 is the median of χ². The allowance is for the error of a median of few.
        excess = np.where(n_usable > 0, median, 0) / 0.455 * (1 + 2 / np.sqrt(n_usable + 1))
        return np.maximum(excess, 1).astype(np.float32)

    def _classes_of(self, means: RealArray, stream: int) -> IntArray | None:
        weights = self.n_values[stream]
        if self.bits == 2:
            log_power = -2 * np.log(-ndtri(np.clip(means, 1e-4, 0.98) / 2))
        else:
            log_power = 2 * np.log(means + 0.5)
        usual = np.median(log_power[weights > 0])
        power = np.exp(log_power - usual)
        mean = np.average(power, weights=weights)
        if np.average((power / mean - 1) ** 2, weights=weights) < _LEAST_SPREAD**2:
            return None
        steps = np.rint(np.arcsinh(3 * (log_power - usual)) / (3 * _CLASS_STEP))
        return np.clip(steps + _MOST_CLASSES // 2, 0, _MOST_CLASSES - 1).astype(np.int64)


def _splits(contrasts: list[RealArray]) -> list[BoolArray]:
    """Which stretches are halved, from the squared significance of their halves' difference.

    The lists go from pairs of blocks to the whole. One half of a stretch that is split holds the
    change, so there less evidence will do; and likewise at a length at which changes are common.
    """
    splits = [contrasts[-1] > _SPLIT_SIGMAS**2]
    for own in contrasts[-2::-1]:
        is_suspect = np.repeat(splits[0], 2)[: len(own)]
        is_suspect |= np.minimum(own, _SPLIT_SIGMAS**2).mean() > _COMMON_CHANGES
        splits.insert(0, own > np.where(is_suspect, _FOLLOW_SIGMAS, _SPLIT_SIGMAS) ** 2)
    return splits


def _leaf_means(tree: list[RealArray], splits: list[BoolArray]) -> RealArray:
    """Each block's mean magnitude: that of the longest stretch round it that holds no split."""
    holds_split = [splits[0]]
    for own in splits[1:]:
        below = np.append(holds_split[-1], False)[: 2 * len(own)]
        holds_split.append(own | below[::2] | below[1::2])
    means = ratio(*tree[-1])
    for (sums, counts), is_split in zip(tree[-2::-1], holds_split[::-1], strict=True):
        inherited = np.repeat(means[: len(is_split)], 2)
        means = np.where(np.repeat(is_split, 2) & (counts > 0), ratio(sums, counts), inherited)
    return means


def class_keys(loudness: TotalPower, x: IntArray | None, y: IntArray | None) -> Bins:
    """A key for each pair of classes."""
    steady = np.zeros(loudness.sums.shape[1], np.int64)
    numbers = (steady if x is None else x) * _MOST_CLASSES + (steady if y is None else y)
    return loudness.keys(numbers, _MOST_CLASSES**2)
