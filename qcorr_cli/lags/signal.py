"""One stream as floats, ready for Fourier transforms."""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.arrays import Array, ratio
from qcorr_cli.recording.blocks import Block
from qcorr_cli.stats.levels import Levels
from qcorr_cli.stats.sampler import Method, choose_levels, is_dead, level_map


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


def decode(
    block: Block, stream: int, zero: int, positions: range, method: Method, compiled: bool
) -> Signal:
    """`zero` is the block's number for position 0. The levels are those of these very samples."""
    if compiled:
        from qcorr_cli.lags import kernels as loops
    else:
        from qcorr_cli.lags import reference as loops  # type: ignore[no-redef]

    start, stop = zero + positions.start, zero + positions.stop
    levels, valid, counts = loops.unpack(block, stream, start, stop)
    usable = np.where(is_dead(counts), 1.0, counts)
    chosen, cuts = choose_levels(usable, method)
    weights = np.take_along_axis(chosen.weights, level_map(cuts, *counts.shape), axis=0)
    if method.sigma == "fit":
        shares = ratio(counts, counts.sum(axis=0))
        weights = weights - (shares * weights).sum(axis=0)
        weights = ratio(weights, np.sqrt((shares * weights**2).sum(axis=0)) - 1e-12)
    values = loops.weigh(levels, np.ascontiguousarray(weights.T, np.float32))
    values = values.view(np.complex64 if block.coding.is_complex else np.float32)[:, 0]
    if valid is not None:
        values *= valid
    return Signal(positions.start, values, valid, chosen, counts)
