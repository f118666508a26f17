"""Mark short bursts of RFI as invalid, for --remove bursts.

A burst is a block of samples with more power than noise ever has. A longer rise in power, such as a
pulsar's pulse, is signal, and is left as it is.
"""

from dataclasses import replace

import numpy as np
from scipy.special import betainccinv

from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray
from qcorr_cli.checks.total_power import magnitude_of_level
from qcorr_cli.intervals import overlaps, true_intervals
from qcorr_cli.recording.packed_samples import BIT, MASK, START, STOP, THREAD, PackedSamples

_GRAIN_SAMPLES = 8
"""The samples in a grain, which is the shortest block and the resolution of a mask."""
_MAX_BURST_SAMPLES = 1024
"""The longest block tested for a burst. Longer changes of power are for --sigma-window."""
_FALSE_BURST_CHANCE = 1e-8
"""The chance that a block of noise is taken for a burst, by the fitted distribution.

Its tail is a little thinner than the true one.
"""
_MIN_BLOCKS = 64
"""The fewest blocks that show how the power of noise scatters."""
_MAX_FLANK_SHARE = 0.2
"""The most excess power beside a burst, as a share of that within it. A pulse's peak has more."""
_MIN_FLANK_GRAINS = 32


def without_bursts(samples: PackedSamples, streams: IntArray, within: range) -> PackedSamples:
    """Return the same packed samples, with the bursts of `streams` marked as invalid.

    `within` is the range of the recording's sample numbers to search.
    """
    coding = samples.coding
    start = within.start // _GRAIN_SAMPLES * _GRAIN_SAMPLES
    stop = -(-within.stop // _GRAIN_SAMPLES) * _GRAIN_SAMPLES
    if coding.bits == 1 or start >= stop:
        return samples
    masks: dict[int, IntArray] = {}
    for stream, thread, _, mask_bit in zip(streams, *coding.locate(streams), strict=True):
        (levels,), (valid,) = samples.decode([stream], start, stop)
        valid = valid.reshape(-1, _GRAIN_SAMPLES).all(axis=1)
        if (
            valid.any()
            and (in_burst := _find_bursts(_grain_powers(levels, valid, coding.bits), valid)).any()
        ):
            mask = masks.setdefault(int(thread), np.full(len(in_burst), -1))
            mask[in_burst] &= ~(np.int64(1) << mask_bit)
    if not masks:
        return samples
    threads = samples.runs[:, THREAD]
    by_thread = [
        _masked_runs(samples.runs[threads == thread], masks.get(thread), start, coding.sample_bits)
        for thread in np.unique(threads).tolist()
    ]
    return replace(samples, runs=np.concatenate(by_thread))


def _grain_powers(levels: IntArray, valid: BoolArray, bits: int) -> RealArray:
    """Return each grain's mean power, from 0 to 1. At 2 bits that is its share of outer levels."""
    by_level = magnitude_of_level(bits).astype(np.float32)
    if bits > 2:
        centre = np.median(levels.reshape(len(levels), -1, _GRAIN_SAMPLES)[:, valid, 0]) + 0.5
        by_level = (np.arange(1 << bits, dtype=np.float32) + 0.5 - np.float32(centre)) ** 2
    powers = (by_level / by_level.max()).take(levels).reshape(len(levels), -1, _GRAIN_SAMPLES)
    return (powers @ np.full(_GRAIN_SAMPLES, 1 / _GRAIN_SAMPLES, np.float32)).mean(axis=0)


def _find_bursts(grain_powers: RealArray, valid_grains: BoolArray) -> BoolArray:
    """Return which grains lie in or beside a short block of excess power."""
    powers, valid, size = grain_powers, valid_grains, 1
    is_loud, blanked = np.zeros((2, len(valid)), bool)
    while size * _GRAIN_SAMPLES <= _MAX_BURST_SAMPLES and np.count_nonzero(valid) >= _MIN_BLOCKS:
        if (loud := valid & (powers > _burst_threshold(powers[valid]))).any():
            is_loud[: len(loud) * size] |= np.repeat(loud, size)
            # A burst's ends spill into the blocks beside it. Longer blocks need not see it again.
            loud = np.convolve(loud, np.ones(3), "same") > 0
            blanked[: len(loud) * size] |= np.repeat(loud, size)
            valid = valid & ~loud
        even = len(valid) // 2 * 2
        powers = (powers[:even:2] + powers[1:even:2]) / 2
        valid, size = valid[:even:2] & valid[1:even:2], 2 * size
    if blanked.any() and (quiet := valid_grains & ~blanked).any():
        excess = (grain_powers - grain_powers[quiet].mean()) * valid_grains
        starts, stops = true_intervals(blanked)
        is_short = _is_short(starts, stops, np.flatnonzero(is_loud), excess)
        blanked[blanked] = np.repeat(is_short, stops - starts)
    return blanked


def _is_short(starts: IntArray, stops: IntArray, loud: IntArray, excess: RealArray) -> BoolArray:
    """Return which events are bursts: no longer than the limit, and with quiet flanks.

    An event runs from a start to a stop, in grains. `loud` lists the grains in loud blocks, and
    `excess` is each grain's power above that of the noise.
    """
    first, end = loud[np.searchsorted(loud, starts)], loud[np.searchsorted(loud, stops) - 1] + 1
    running = np.append(0, np.cumsum(excess, dtype=float))

    def mean(low: IntArray, high: IntArray) -> RealArray:
        return (running.take(high, mode="clip") - running.take(low, mode="clip")) / (high - low)

    width = np.maximum(end - first, _MIN_FLANK_GRAINS)
    flanks = (mean(first - width, first) + mean(end, end + width)) / 2
    is_brief = (end - first) * _GRAIN_SAMPLES <= _MAX_BURST_SAMPLES
    return is_brief & (flanks < _MAX_FLANK_SHARE * mean(first, end))


def _burst_threshold(powers: RealArray) -> float:
    """Return the power above which a block is a burst.

    It lies in the tail of a beta distribution with the noise's mean and variance. Those are
    measured, because coloured noise scatters more. In a block so short that noise itself comes near
    to filling the outer levels, nothing is a burst.
    """
    sample = powers[:: max(len(powers) // 16384, 1)]
    middle, high = np.quantile(sample, [0.5, 0.9])
    noise = sample[sample <= high + 3 * (high - middle)]  # 5σ of a normal distribution
    mean, variance = float(noise.mean()), float(noise.var())
    if not 0 < variance < mean * (1 - mean):
        return np.inf
    scale = mean * (1 - mean) / variance - 1
    # The allowance is for the error of a variance from few blocks.
    scale /= 1 + 4 * np.sqrt(2 / len(noise))
    limit = float(betainccinv(mean * scale, (1 - mean) * scale, _FALSE_BURST_CHANCE))
    return limit if limit < 0.96 else np.inf


def _masked_runs(runs: IntArray, mask: IntArray | None, start: int, width: int) -> IntArray:
    """Return one thread's runs, cut wherever its mask changes. The mask has an entry per grain."""
    if mask is None:
        return runs
    mask = np.pad(mask, 1, constant_values=-1)
    changes = np.flatnonzero(np.diff(mask))
    edges = np.concatenate([[-(1 << 62)], start + _GRAIN_SAMPLES * changes, [1 << 62]])
    starts, stops, run_numbers, mask_numbers = overlaps(
        runs[:, START], runs[:, STOP], edges[:-1], edges[1:]
    )
    cut = runs[run_numbers]
    cut[:, BIT] += (starts - cut[:, START]) * width
    cut[:, START], cut[:, STOP] = starts, stops
    cut[:, MASK] &= mask[np.append(0, changes + 1)][mask_numbers]
    return cut
