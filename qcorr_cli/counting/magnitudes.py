"""How loud each stream is, block by block: the measure of changing power.

A sample's magnitude is the number of levels between it and the middle of the range. At 2 bits that
is 1 for an outer level and 0 for an inner one. One bit has none, and its level stands in: that
shows no power, but does show a stuck input.
"""

from dataclasses import dataclass
from functools import cache
from math import gcd

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.recording.blocks import BIT, START, STOP, THREAD, Block, Coding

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
    block: Block,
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
        _add_plainly(Block(coding, block.data, runs), streams, within, grid, look, totals)
        return
    from qcorr_cli.counting.magnitude_kernel import add_folded, add_two_bit, clip_runs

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
    block: Block, streams: IntArray, within: range, grid: BlockGrid, look: int, totals: IntArray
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
