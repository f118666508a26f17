"""One stream as a series of small integers, in the grid's positions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qcorr_cli.arrays import ByteArray, IntArray, RealArray
from qcorr_cli.lags import tones
from qcorr_cli.lags.counted import SLACK
from qcorr_cli.recording.blocks import BIT, MASK, START, STOP, THREAD, Block

_FILTERED_RANGE = 700
"""Filtered values are scaled to about this before rounding. 2,048 of their squares fit 32 bits."""


def valid_runs(block: Block, stream: int, zero: int) -> IntArray:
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
class Signal:
    block: Block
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

    def filtered(self, notch: RealArray) -> "Signal":
        """The block should reach len(notch) samples past what is used."""
        return replace(self, notch=notch)

    def values(self, start: int, stop: int) -> IntArray:
        """(n_parts, stop − start + SLACK) of int16: zero where invalid, and in the slack."""
        if self.notch is None:
            return self._weights(start, stop)
        reach = len(self.notch) // 2
        parts = self._weights(start - reach, stop + reach)[:, :-SLACK].astype(np.float32)
        series = tones.notched(
            parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1], self.notch
        )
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
            from qcorr_cli.lags.decoding_kernel import decode

            decode(*self.packed, start, stop, values)
            return values
        span = [self.stream], self.zero + start, self.zero + stop
        levels, valid = self.block.levels(*span)[0], self.block.validity(*span)[0]
        for part, table in enumerate(self.weights.T.astype(np.int16)):
            values[part, :-SLACK] = table.take(levels[part]) * valid
        values[:, -SLACK:] = 0
        return values
