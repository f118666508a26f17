"""Follow each stream's power through a span, and sort its blocks into classes of like power."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qcorr_cli.arrays import BoolArray, IntArray, RealArray, ratio
from qcorr_cli.counting.keys import Keys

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
class Loudness:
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

    def keys(self, numbers: IntArray, n_keys: int) -> Keys:
        """From a number for each block."""
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
        edges = self.start + self.block_length * np.append(firsts, len(numbers))
        return Keys(edges[:-1], edges[1:], numbers[firsts], n_keys)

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


def class_keys(loudness: Loudness, x: IntArray | None, y: IntArray | None) -> Keys:
    """A key for each pair of classes."""
    steady = np.zeros(loudness.sums.shape[1], np.int64)
    numbers = (steady if x is None else x) * _MOST_CLASSES + (steady if y is None else y)
    return loudness.keys(numbers, _MOST_CLASSES**2)
