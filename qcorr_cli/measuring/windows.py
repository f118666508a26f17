"""Add the sums of spans up into windows of finished rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.counting.probe import ProbeStore, Snippet
from qcorr_cli.lags.preview import PreviewEffects
from qcorr_cli.measuring.previews import Preview
from qcorr_cli.measuring.sums import Sums
from qcorr_cli.measuring.tally import Tally
from qcorr_cli.observation.spans import assemble
from qcorr_cli.reporter import Reporter


@dataclass(frozen=True)
class Part:
    """The sums of successive rows. The first and the last may be unfinished."""

    first_row: int
    sums: Sums | None
    snippets: dict[int, Snippet]
    reached: int
    effects: PreviewEffects | None = None
    preview: Preview | None = None
    """None for saved counts, which keep only its `effects`."""


@dataclass(frozen=True)
class Window:
    """Finished rows that share one measurement of the dependence between samples."""

    start: int
    length: int
    sums: Sums
    snippets: dict[int, Snippet]
    """Keyed by position; some may lie before `start`."""
    effects: PreviewEffects | None = None
    preview: Preview | None = None


def gather_windows(
    parts: Iterable[Part], tally: Tally, rows_per_window: int, reporter: Reporter
) -> Iterator[Window]:
    """A window is yielded as soon as valid samples have passed its end."""
    grid, offset, n_bins = tally.grid, tally.probe_offset, tally.n_bins
    count_type = np.uint32 if grid.row_length < 1 << 32 else np.int64
    store, n_keys = ProbeStore(tally.probe_plan), rows_per_window * n_bins
    latest = Part(0, None, {}, 0)

    def by_window() -> Iterator[tuple[dict[int, Sums], int]]:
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

    unit = rows_per_window * grid.row_length
    for start, length, sums in assemble(by_window(), unit, grid.row_length, reporter):
        n_own = -(-length // grid.row_length) * n_bins
        sums = sums or Sums(np.zeros((n_own, len(grid.pairs), *tally.table_shape), count_type))
        served = store.serve(start + offset, start + length + offset)
        snippets = {at - offset: snippet for at, snippet in served.items()}
        yield Window(start, length, sums[:n_own], snippets, latest.effects, latest.preview)
