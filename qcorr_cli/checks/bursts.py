"""A mask for --remove bursts: blocks of samples that are louder than noise ever is.

Bursts that saturate both inputs again and again, as a radar's do.

A short row holds too few of them to fail a test of its own, but a preview holds many.
"""

from dataclasses import replace

import numpy as np
from scipy.special import betainccinv

from qcorr_cli.arrays import BoolArray, InexactArray, IntArray, RealArray
from qcorr_cli.checks.power import magnitude_of_level
from qcorr_cli.intervals import overlaps
from qcorr_cli.recording.packed_samples import BIT, MASK, START, STOP, THREAD, PackedSamples

_GRAIN = 8
"""Samples in the shortest block, and in each step of a mask."""
_LONGEST = 1024
"""Longer changes of power are for --sigma-window."""
_FALSE_BURST = 1e-8
"""Per block, as the fitted distribution has it. Its tail is a little thinner than the true one."""
_FEWEST_BLOCKS = 64
"""To show how noise scatters."""


def without_bursts(block: PackedSamples, streams: IntArray, within: range) -> PackedSamples:
    """The same block, with each stream's bursts in `within` no longer valid."""
    coding = block.coding
    start, stop = within.start // _GRAIN * _GRAIN, -(-within.stop // _GRAIN) * _GRAIN
    if coding.bits == 1 or start >= stop:
        return block
    masks: dict[int, IntArray] = {}
    for stream, thread, _, mask_bit in zip(streams, *coding.locate(streams), strict=True):
        levels = block.levels([stream], start, stop)[0]
        valid = block.validity([stream], start, stop)[0].reshape(-1, _GRAIN).all(axis=1)
        if valid.any() and (found := _bursts(_loudness(levels, valid, coding.bits), valid)).any():
            mask = masks.setdefault(int(thread), np.full(len(found), -1))
            mask[found] &= ~(np.int64(1) << mask_bit)
    if not masks:
        return block
    threads = block.runs[:, THREAD]
    parts = [
        _masked(block.runs[threads == thread], masks.get(thread), start, coding.sample_bits)
        for thread in np.unique(threads).tolist()
    ]
    return replace(block, runs=np.concatenate(parts))


def _loudness(levels: IntArray, valid: BoolArray, bits: int) -> RealArray:
    """The mean power of each grain, from 0 to 1; at 2 bits, its share of outer levels."""
    by_level = magnitude_of_level(bits).astype(np.float32)
    if bits > 2:
        centre = np.median(levels.reshape(len(levels), -1, _GRAIN)[:, valid, 0]) + 0.5
        by_level = (np.arange(1 << bits, dtype=np.float32) + 0.5 - np.float32(centre)) ** 2
    powers = (by_level / by_level.max()).take(levels).reshape(len(levels), -1, _GRAIN)
    return (powers @ np.full(_GRAIN, 1 / _GRAIN, np.float32)).mean(axis=0)


def _bursts(loudness: RealArray, valid: BoolArray) -> BoolArray:
    """Which grains lie in or beside a loud block, of any length up to _LONGEST."""
    found, size, n_grains = np.zeros(len(valid), bool), 1, len(valid)
    while size * _GRAIN <= _LONGEST and np.count_nonzero(valid) >= _FEWEST_BLOCKS:
        if (loud := valid & (loudness > _limit(loudness[valid]))).any():
            # A burst's ends spill into the blocks beside it. Longer blocks need not see it again.
            loud = np.convolve(loud, np.ones(3), "same") > 0
            found[: len(loud) * size] |= np.repeat(loud, size)[:n_grains]
            valid = valid & ~loud
        even = len(valid) // 2 * 2
        loudness = (loudness[:even:2] + loudness[1:even:2]) / 2
        valid, size = valid[:even:2] & valid[1:even:2], 2 * size
    return found


def _limit(loudness: RealArray) -> float:
    """The tail of a beta distribution with the noise's mean and variance.

    Measured, because coloured noise scatters more. In a block so short that noise itself comes near
    to filling the outer levels, nothing is a burst.
    """
    sample = loudness[:: max(len(loudness) // 16384, 1)]
    middle, high = np.quantile(sample, [0.5, 0.9])
    noise = sample[sample <= high + 3 * (high - middle)]  # 5σ of a normal distribution
    mean, variance = float(noise.mean()), float(noise.var())
    if not 0 < variance < mean * (1 - mean):
        return np.inf
    scale = mean * (1 - mean) / variance - 1
    # The allowance is for the error of a variance from few blocks.
    scale /= 1 + 4 * np.sqrt(2 / len(noise))
    limit = float(betainccinv(mean * scale, (1 - mean) * scale, _FALSE_BURST))
    return limit if limit < 0.96 else np.inf


def _masked(runs: IntArray, mask: IntArray | None, start: int, width: int) -> IntArray:
    """One thread's runs, cut wherever its mask changes. The mask has an entry per grain."""
    if mask is None:
        return runs
    mask = np.pad(mask, 1, constant_values=-1)
    changes = np.flatnonzero(np.diff(mask))
    edges = np.concatenate([[-(1 << 62)], start + _GRAIN * changes, [1 << 62]])
    starts, stops, own, part = overlaps(runs[:, START], runs[:, STOP], edges[:-1], edges[1:])
    cut = runs[own]
    cut[:, BIT] += (starts - cut[:, START]) * width
    cut[:, START], cut[:, STOP] = starts, stops
    cut[:, MASK] &= mask[np.append(0, changes + 1)][part]
    return cut


_BLOCK = 32
"""Values, of which a complex sample has two."""
_SATURATED, _NEARLY = 30, 24
"""Of a block's values that lie beyond 1σ. White noise reaches these once in 10¹² and in 10⁶."""
_PARTS, _RECURRING = 8, 4
"""Bursts must be in half of the preview's eighths, or later rows may well have none."""


def loud_counts(values: InexactArray) -> IntArray:
    """For each block of a stream's values, which have an rms of 1."""
    parts = values.reshape(-1).view(np.float32)
    sigma = np.float32(0.5**0.5 if np.iscomplexobj(values) else 1)
    is_loud = np.abs(parts[: len(parts) // _BLOCK * _BLOCK]) > sigma
    return np.bitwise_count(np.packbits(is_loud).view(np.uint32))


def saturation_shift(
    values: tuple[InexactArray, InexactArray], counts: tuple[IntArray, IntArray]
) -> float:
    """The most that the bursts add to the values' correlation: Σ |x| |y| within them, over n."""
    fewest = np.minimum(*counts)
    bursts = np.flatnonzero(fewest >= _SATURATED)
    # A narrow band fills the outer levels by itself, but far more often nearly than wholly.
    is_sudden = 2 * len(bursts) > np.count_nonzero(fewest >= _NEARLY)
    if not is_sudden or len(np.unique(bursts * _PARTS // len(fewest))) < _RECURRING:
        return 0.0
    # A burst's ends lie in the blocks beside it.
    bursts = np.unique(np.clip(bursts[:, None] + [-1, 0, 1], 0, len(fewest) - 1))
    x, y = (
        np.abs(own.reshape(-1).view(np.float32)[: len(fewest) * _BLOCK].reshape(-1, _BLOCK)[bursts])
        for own in values
    )
    return float((x * y).sum() / values[0].size)
