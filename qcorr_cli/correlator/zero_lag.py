"""Choose between the two counters, which give the same tables.

Count a span's tables at the nearest whole lag, and take its loudness and probe on the way.
"""

from collections import defaultdict
from typing import Protocol

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray
from qcorr_cli.bins import Bins
from qcorr_cli.correlator.chunk_loading import LoadedSamples, Loader
from qcorr_cli.correlator.decoding import joined, valid_runs
from qcorr_cli.correlator.kernels.count_tables_reference import (
    ReferenceCounter,
    TablePlan,
    stretches_of,
)
from qcorr_cli.correlator.subintegrations import drift_length, whole_shifts
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.intervals import overlaps
from qcorr_cli.recording.packed_samples import PackedSamples


class Counter(Protocol):
    def add(self, x: PackedSamples, y: PackedSamples, stretches: IntArray, /) -> None:
        """Count (n, 4) stretches, in order and apart: see `plan.stretches_of`."""

    def tables(self) -> IntArray:
        """As `TablePlan.shape`, of uint32, indexed by level."""


def make_counter(plan: TablePlan, compiled: bool) -> Counter:
    if not compiled:
        return ReferenceCounter(plan)
    from qcorr_cli.correlator.kernels.count_tables import CompiledCounter

    return CompiledCounter(plan)


class ChunkTables:
    """Of some pairs, by key. y is conjugated where its track says so."""

    def __init__(self, loader: Loader, chosen: list[int], keys: Bins) -> None:
        config, self._chunk, self._keys = loader.config, loader.chunk, keys
        self._polynomials = [loader.chunk.polynomials[pair] for pair in chosen]
        alike = defaultdict(list)
        for index, polynomial in enumerate(self._polynomials):
            alike[polynomial.delay, polynomial.rate, polynomial.accel].append(index)
        pairs, compiled = config.layout.grid.pairs[chosen], config.is_compiled(loader.chunk.reached)
        self._groups = [
            (group, make_counter(TablePlan(*config.codings, pairs[group], keys.n_keys), compiled))
            for group in alike.values()
        ]

    def add(self, piece: LoadedSamples) -> None:
        if not len((keys := self._keys.within(piece.positions)).starts):
            return
        for group, counter in self._groups:
            polynomial = self._polynomials[group[0]]
            steady = keys.split(drift_length(polynomial, keys)) if polynomial.drifts else keys
            stretches = stretches_of(steady, self._chunk.zeros, whole_shifts(polynomial, steady))
            counter.add(*piece.blocks, stretches)

    def tables(self) -> IntArray:
        groups, tables = zip(*((group, c.tables()) for group, c in self._groups), strict=True)
        found = tables[0]
        if len(tables) > 1:
            found = np.concatenate(tables, axis=1)[:, np.argsort(np.concatenate(groups))]
        for index in [
            index for index, polynomial in enumerate(self._polynomials) if polynomial.conjugate
        ]:
            found[:, index, 1::2] = found[:, index, 1::2, :, ::-1].copy()  # the tables of Im y
        return found


def count_recorded(
    piece: LoadedSamples,
    keys: Bins,
    streams: IntArray,
    zeros: tuple[int, int],
    polynomial: DelayPolynomial,
) -> RealArray:
    """How many of each key's samples were valid in both of a pair's streams, before any mask."""
    keys = keys.within(piece.positions)
    steady = keys.split(drift_length(polynomial, keys)) if polynomial.drifts else keys
    x, y = (
        joined(valid_runs(block, stream, zero))
        for block, stream, zero in zip(piece.recorded, streams.tolist(), zeros, strict=True)
    )
    starts, stops, own, _ = overlaps(steady.starts, steady.stops, *x)
    shifts = whole_shifts(polynomial, steady)[own]
    starts, stops, kept, _ = overlaps(starts + shifts, stops + shifts, *y)
    return np.bincount(steady.numbers[own[kept]], stops - starts, keys.n_keys).astype(float)
