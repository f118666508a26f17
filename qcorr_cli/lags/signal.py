"""One stream as floats, ready for Fourier transforms."""

from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from types import ModuleType

import numpy as np

from qcorr_cli.arrays import Array, ratio
from qcorr_cli.counting.counters import make_counter
from qcorr_cli.counting.plan import TablePlan
from qcorr_cli.recording.blocks import Block
from qcorr_cli.stats.levels import Levels
from qcorr_cli.stats.normal import hermite_coefficients
from qcorr_cli.stats.sampler import Method, choose_levels, is_dead, level_map

STUCK_RUN = 512


@dataclass(frozen=True)
class Signal:
    start: int
    """The position of the first value."""
    values: Array
    """float32 or complex64. Each part has unit variance, and invalid samples are zero."""
    valid: Array | None
    """None if all are."""
    levels: Levels
    """One table for each part."""
    counts: Array
    """(n_recorded_levels, n_parts)."""
    compiled: bool = False
    """Whether the job is large enough for numba to pay."""
    n_stuck: int = 0

    @cached_property
    def gain(self) -> float:
        """The correlation of the values with the signal before it was quantized."""
        first = hermite_coefficients(self.levels.thresholds, self.levels.weights, 1)
        return max(float(first.mean()), 0.03)

    def conjugated(self) -> "Signal":
        thresholds, weights = self.levels.thresholds.copy(), self.levels.weights.copy()
        thresholds[:, 1], weights[:, 1] = -thresholds[::-1, 1], -weights[::-1, 1]
        levels = replace(self.levels, thresholds=thresholds, weights=weights)
        return replace(self, values=self.values.conj(), levels=levels)

    def rows(self, starts: Array, length: int) -> tuple[Array, Array | None]:
        """Values and validity as (n_starts, length); views where the rows are contiguous."""
        first = starts - self.start

        def cut(series: Array) -> Array:
            if (np.diff(first) == length).all():
                return series[first[0] : first[-1] + length].reshape(-1, length)
            return np.lib.stride_tricks.sliding_window_view(series, length)[first]

        valid = None if self.valid is None else cut(self.valid)
        return cut(self.values), None if valid is None or valid.all() else valid


def _count_stuck(values: Array) -> int:
    """Valid samples in whole stretches of one value. A glance at each rules out nearly all."""
    stretches = values[: len(values) // STUCK_RUN * STUCK_RUN].reshape(-1, STUCK_RUN)
    for n_looked in (16, STUCK_RUN):
        stretches = stretches[(stretches[:, :n_looked] == stretches[:, :1]).all(axis=1)]
    return STUCK_RUN * int(np.count_nonzero(stretches[:, 0]))


def loops_for(compiled: bool) -> ModuleType:
    """`kernels` or `reference`, which give the same numbers."""
    return import_module(f"qcorr_cli.lags.{'kernels' if compiled else 'reference'}")


@dataclass(frozen=True)
class Decoder:
    """Turns a block's streams into signals, each with the levels that it has over `positions`."""

    block: Block
    zero: int
    """The block's number for position 0."""
    positions: range
    streams: Array
    method: Method
    compiled: bool

    def signal(self, stream: int, positions: range) -> Signal:
        counts = self._counts[stream]
        chosen, cuts = choose_levels(np.where(is_dead(counts), 1.0, counts), self.method)
        weights = np.take_along_axis(chosen.weights, level_map(cuts, *counts.shape), axis=0)
        if self.method.sigma == "fit":
            shares = ratio(counts, counts.sum(axis=0))
            weights = weights - (shares * weights).sum(axis=0)
            weights = ratio(weights, np.sqrt((shares * weights**2).sum(axis=0)) - 1e-12)
        start, stop = self.zero + positions.start, self.zero + positions.stop
        weights = np.ascontiguousarray(weights.T, np.float32)
        values = loops_for(self.compiled).weigh(self.block, stream, start, stop, weights)
        values = values.view(np.complex64 if self.block.coding.is_complex else np.float32)[:, 0]
        is_whole = counts[:, 0].sum() == len(self.positions)
        valid = None if is_whole else self.block.validity([stream], start, stop)[0]
        n_stuck = _count_stuck(values)
        return Signal(positions.start, values, valid, chosen, counts, self.compiled, n_stuck)

    @cached_property
    def _counts(self) -> dict[int, Array]:
        """Level counts, (n_levels, n_parts): the diagonal of a stream's table with itself."""
        coding, streams = self.block.coding, np.unique(self.streams)
        start, stop = self.zero + self.positions.start, self.zero + self.positions.stop
        found: dict[int, Array] = {}
        for group in np.array_split(streams, -(-len(streams) * coding.n_levels**2 // 2**16)):
            plan = TablePlan(coding, coding, np.stack([group, group], 1), 0, start, stop - start, 1)
            counter = make_counter(plan, self.compiled)
            counter.add(self.block, self.block, start, stop)
            counts = np.einsum("spii->sip", counter.tables()[0, :, : coding.n_parts])
            found |= dict(zip(group.tolist(), counts.astype(np.int64), strict=True))
        return found
