"""Add up the results of chunks into batches of finished integrations.

Chunks are cut to suit the workers, and need not end where integrations do. A batch is a run of
successive integrations that are estimated together.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.correlator.accumulation import Accumulation, AccumulatorLayout
from qcorr_cli.correlator.serial_correlation_snippets import Snippet, SnippetStore
from qcorr_cli.errors import QcorrError
from qcorr_cli.notes_and_progress import Reporter

_MAX_EMPTY_INTEGRATIONS = 1000
"""The longest gap, in integrations, for which rows are written. A longer one gets a note."""


@dataclass(frozen=True)
class ChunkResult:
    """What was accumulated from one chunk, whose first and last integrations may be unfinished."""

    first_integration: int
    accumulation: Accumulation | None
    """The sums of the bins from `first_integration` on, or None if the chunk held no samples."""
    snippets: dict[int, Snippet]
    """The chunk's snippets, or its shares of them, by their places on the snippets' grid."""
    reached: int
    """The position that the chunk's samples reached."""


@dataclass(frozen=True)
class IntegrationBatch:
    """Finished integrations that share one measurement of the dependence between samples.

    They cover `length` samples from the position `start`.
    """

    start: int
    length: int
    accumulation: Accumulation
    snippets: dict[int, Snippet]
    """The snippets for that measurement, by their positions. Some may lie before `start`."""
    pairs: range
    """The job's pairs that it holds, which are all of them unless they are taken in groups."""


class BatchAssembler:
    """A cutter of chunks' results into shares of batches, which keeps their snippets meanwhile."""

    def __init__(self, layout: AccumulatorLayout, integrations_per_batch: int) -> None:
        self._layout, self._store = layout, SnippetStore(layout.snippet_length)
        self._n_bins = integrations_per_batch * layout.n_phase_bins
        self.batch_length = integrations_per_batch * layout.grid.integration_length
        self._count_type = np.uint32 if layout.grid.integration_length < 1 << 32 else np.int64
        self._passed = 0

    def shares(self, result: ChunkResult) -> dict[int, Accumulation]:
        """Return a chunk's share of every batch in which it has samples, by the batch's number."""
        layout, n_bins, shares = self._layout, self._n_bins, {}
        start = self._passed - self._passed % self.batch_length
        stride = layout.snippet_stride(start, self._passed)
        self._store.add(result.snippets, start + layout.snippet_offset, stride)
        self._passed, first = result.reached, result.first_integration * layout.n_phase_bins
        if result.accumulation is not None:
            tables: IntArray = result.accumulation.tables.astype(self._count_type, copy=False)
            accumulation = replace(result.accumulation, tables=tables)
            for index in range(first // n_bins, -(-(first + len(accumulation)) // n_bins)):
                skip = first - index * n_bins
                if (share := accumulation[max(-skip, 0) : n_bins - skip]).tables.any():
                    shares[index] = share.placed(max(skip, 0), n_bins)
        return shares

    def batch(self, start: int, length: int, sums: Accumulation | None) -> IntegrationBatch:
        """Return the finished batch whose shares add up to `sums`."""
        layout, grid, offset = self._layout, self._layout.grid, self._layout.snippet_offset
        n_bins = -(-length // grid.integration_length) * layout.n_phase_bins
        sums = sums or Accumulation(
            np.zeros((n_bins, len(grid.pairs), *layout.table_shape), self._count_type)
        )
        stride, first = layout.snippet_stride(start, start + length), start + offset
        served = self._store.serve(first, first + length, stride, layout.max_borrowed)
        snippets = {at - offset: snippet for at, snippet in served.items()}
        pairs = range(grid.first_channel, grid.first_channel + len(grid.pairs))
        return IntegrationBatch(start, length, sums[:n_bins], snippets, pairs)


def gather_batches(
    chunk_results: Iterable[ChunkResult],
    layout: AccumulatorLayout,
    integrations_per_batch: int,
    reporter: Reporter,
) -> Iterator[IntegrationBatch]:
    """Yield each batch as soon as valid samples have passed its end."""
    assembler = BatchAssembler(layout, integrations_per_batch)
    shares = ((assembler.shares(result), result.reached) for result in chunk_results)
    for finished in assemble_integrations(
        shares, assembler.batch_length, layout.grid.integration_length, reporter
    ):
        yield assembler.batch(*finished)


def assemble_integrations(
    parts: Iterable[tuple[dict[int, Any], int]],
    unit: int,
    integration_length: int,
    reporter: Reporter,
) -> Iterator[tuple[int, int, Any]]:
    """Add up the chunks' sums, and yield (start, length, sum or None) for each unit of time.

    A unit is `unit` samples, which make whole integrations. Each of `parts` holds a chunk's sums by
    the number of their unit, and the position that valid data have reached. A unit is yielded once
    the data pass its end, so the last one is cut at the last valid sample. If `parts` fails, the
    whole integrations so far are yielded before the error is raised.
    """
    pending: dict[int, Any] = {}
    index = reached = 0
    failure = None
    try:
        for sums, reached in parts:
            for number, value in sums.items():
                pending[number] = pending[number] + value if number in pending else value
            while (index + 1) * unit <= reached:
                n_empty = min([*pending, reached // unit]) - index
                if n_empty * (unit // integration_length) > _MAX_EMPTY_INTEGRATIONS:
                    n_integrations = n_empty * (unit // integration_length)
                    reporter.note(
                        f"no rows are written for a gap of {n_integrations:,} integrations."
                    )
                    index += n_empty
                else:
                    yield index * unit, unit, pending.pop(index, None)
                    index += 1
    except QcorrError as error:
        failure, reached = error, reached // integration_length * integration_length
    if reached > index * unit:
        yield index * unit, reached - index * unit, pending.get(index)
    if failure:
        raise failure
    if reached <= 0:
        raise QcorrError(
            "the paired streams have no valid sample in common here. `qcorr info` shows their "
            "times; check --start, --delay and --pairs. A bare number is in seconds."
        )
