"""Add the sums of spans up into windows of finished rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.correlator.accumulation import Accumulation, AccumulatorLayout
from qcorr_cli.correlator.preview import Preview, PreviewEffects
from qcorr_cli.correlator.snippets import ProbeStore, Snippet
from qcorr_cli.observation.chunks import assemble
from qcorr_cli.reporter import Reporter


@dataclass(frozen=True)
class ChunkResult:
    """The sums of successive rows. The first and the last may be unfinished."""

    first_row: int
    sums: Accumulation | None
    snippets: dict[int, Snippet]
    reached: int
    effects: PreviewEffects | None = None
    preview: Preview | None = None
    """None for saved counts, which keep only its `effects`."""


@dataclass(frozen=True)
class IntegrationBatch:
    """Finished rows that share one measurement of the dependence between samples."""

    start: int
    length: int
    sums: Accumulation
    snippets: dict[int, Snippet]
    """Keyed by position; some may lie before `start`."""
    effects: PreviewEffects | None = None
    preview: Preview | None = None


def gather_batches(
    parts: Iterable[ChunkResult],
    layout: AccumulatorLayout,
    rows_per_window: int,
    reporter: Reporter,
) -> Iterator[IntegrationBatch]:
    """A window is yielded as soon as valid samples have passed its end."""
    grid, offset, n_bins = layout.grid, layout.probe_offset, layout.n_bins
    count_type = np.uint32 if grid.integration_length < 1 << 32 else np.int64
    store, n_keys = ProbeStore(layout.probe_plan), rows_per_window * n_bins
    latest = ChunkResult(0, None, {}, 0)

    def by_window() -> Iterator[tuple[dict[int, Accumulation], int]]:
        nonlocal latest
        for part in parts:
            store.add(part.snippets, latest.reached + offset)
            latest, found, first = part, {}, part.first_row * n_bins
            if part.sums is not None:
                sums = replace(part.sums, tables=part.sums.tables.astype(count_type, copy=False))
                for index in range(first // n_keys, -(-(first + len(sums)) // n_keys)):
                    skip = first - index * n_keys
                    if (own := sums[max(-skip, 0) : n_keys - skip]).tables.any():
                        found[index] = own.placed(max(skip, 0), n_keys)
            yield found, part.reached

    unit = rows_per_window * grid.integration_length
    for start, length, sums in assemble(by_window(), unit, grid.integration_length, reporter):
        n_own = -(-length // grid.integration_length) * n_bins
        sums = sums or Accumulation(
            np.zeros((n_own, len(grid.pairs), *layout.table_shape), count_type)
        )
        served = store.serve(start + offset, start + length + offset)
        snippets = {at - offset: snippet for at, snippet in served.items()}
        yield IntegrationBatch(
            start, length, sums[:n_own], snippets, latest.effects, latest.preview
        )
