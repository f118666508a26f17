"""Count a chunk's tables of joint levels, at the whole lag nearest to the delay model.

Without a model that is zero lag. The counting is done by compiled kernels or by their reference
implementation, which give the same tables.
"""

from collections import defaultdict
from typing import Protocol

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray
from qcorr_cli.correlator.chunk_loading import ChunkLoader, LoadedSamples
from qcorr_cli.correlator.decoded_stream import valid_intervals
from qcorr_cli.correlator.kernels.count_table_plan import TablePlan, intervals_to_count
from qcorr_cli.correlator.kernels.count_tables_reference import ReferenceCounter
from qcorr_cli.correlator.subintegrations import drift_length, whole_shifts
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.intervals import overlaps
from qcorr_cli.recording.bit_planes import BitPlanes
from qcorr_cli.recording.packed_samples import PackedSamples
from qcorr_cli.time_bins import Bins


class TableCounter(Protocol):
    """The interface that the compiled counter and its reference implementation share."""

    def add(self, x: PackedSamples, y: PackedSamples, intervals: IntArray, /) -> None:
        """Count the samples in (n, 4) disjoint, rising intervals, from `intervals_to_count`."""

    def tables(self) -> IntArray:
        """Return the tables so far as uint32, in the shape `TablePlan.shape`, indexed by level."""


def make_counter(plan: TablePlan, planes: tuple[BitPlanes, BitPlanes]) -> TableCounter:
    """Return an empty counter that suits the planes, importing numba only if they are compiled."""
    if not planes[0].compiled:
        return ReferenceCounter(plan)
    from qcorr_cli.correlator.kernels.count_tables import SampleCounter
    from qcorr_cli.correlator.kernels.count_tables_from_planes import PlaneCounter

    return (
        PlaneCounter(plan, planes) if all(p.holds_levels for p in planes) else SampleCounter(plan)
    )


class ChunkTables:
    """An accumulator of one chunk's count tables, for the `chosen` pairs and in any bins.

    Pairs that have the same delay share a counter.
    """

    def __init__(self, loader: ChunkLoader, chosen: list[int], bins: Bins) -> None:
        config, self._chunk, self._bins = loader.config, loader.chunk, bins
        self._polynomials = [loader.chunk.polynomials[pair] for pair in chosen]
        by_delay = defaultdict(list)
        for index, polynomial in enumerate(self._polynomials):
            by_delay[polynomial.delay, polynomial.rate, polynomial.accel].append(index)
        pairs, planes = config.layout.grid.pairs[chosen], loader.planes
        self._groups = [
            (group, make_counter(TablePlan(*config.codings, pairs[group], bins.n_bins), planes))
            for group in by_delay.values()
        ]

    def add(self, loaded: LoadedSamples) -> None:
        """Count the loaded samples."""
        if not len((bins := self._bins.within(loaded.positions)).starts):
            return
        for group, counter in self._groups:
            polynomial = self._polynomials[group[0]]
            steady = bins.split(drift_length(polynomial, bins)) if polynomial.drifts else bins
            intervals = intervals_to_count(
                steady, self._chunk.origins, whole_shifts(polynomial, steady)
            )
            counter.add(*loaded.samples, intervals)

    def tables(self) -> IntArray:
        """Return the tables, (n_bins, n_chosen, 1 or 4, n_x_levels, n_y_levels).

        In them y is conjugated wherever its delay polynomial says so.
        """
        groups, tables = zip(*((group, c.tables()) for group, c in self._groups), strict=True)
        by_pair = tables[0]
        if len(tables) > 1:
            by_pair = np.concatenate(tables, axis=1)[:, np.argsort(np.concatenate(groups))]
        for index in [
            index for index, polynomial in enumerate(self._polynomials) if polynomial.conjugate
        ]:
            by_pair[:, index, 1::2] = by_pair[:, index, 1::2, :, ::-1].copy()  # the tables of Im y
        return by_pair


def count_recorded(
    loaded: LoadedSamples,
    bins: Bins,
    streams: IntArray,
    origins: tuple[int, int],
    polynomial: DelayPolynomial,
) -> RealArray:
    """Return each bin's samples that were valid in both of a pair's streams before masking."""
    bins = bins.within(loaded.positions)
    steady = bins.split(drift_length(polynomial, bins)) if polynomial.drifts else bins
    x, y = (
        valid_intervals(samples, stream, origin)
        for samples, stream, origin in zip(loaded.unmasked, streams.tolist(), origins, strict=True)
    )
    starts, stops, parents, _ = overlaps(steady.starts, steady.stops, *x)
    shifts = whole_shifts(polynomial, steady)[parents]
    starts, stops, kept, _ = overlaps(starts + shifts, stops + shifts, *y)
    return np.bincount(steady.numbers[parents[kept]], stops - starts, bins.n_bins).astype(float)
