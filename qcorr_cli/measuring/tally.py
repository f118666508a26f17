"""Count tables and probe snippets, from spans of recordings to windows of whole rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.counting import probe
from qcorr_cli.counting.counters import WORTH_COMPILING, make_counter
from qcorr_cli.counting.plan import TablePlan
from qcorr_cli.counting.probe import ProbePlan, ProbeStore, Snippet, take_snippets
from qcorr_cli.errors import UsageError
from qcorr_cli.execution.runner import Runner
from qcorr_cli.observation.alignment import Observation
from qcorr_cli.observation.grid import Grid
from qcorr_cli.observation.spans import Span, assemble, plan_spans
from qcorr_cli.recording.blocks import Coding
from qcorr_cli.reporter import Reporter

SPAN_BYTES = 64 << 20
_WINDOW_CELLS = 1 << 21
_WINDOW_TABLES = 1 << 14
MAX_CELLS = 1 << 26
"""The most table cells held for one integration or --sigma-window."""


@dataclass(frozen=True)
class Tally:
    """What is counted, whether from recordings or from a file of saved counts."""

    grid: Grid
    table_shape: tuple[int, int, int]
    """(1 or 4, n_x_levels, n_y_levels)."""
    snippet_length: int
    header_share: float
    probe_offset: int = 0
    """The position of the grid's start on the grid for which the probe was taken."""

    @property
    def probe_plan(self) -> ProbePlan:
        reach = max(self.grid.row_length, probe.window_samples(self.grid.sample_rate))
        return ProbePlan(self.snippet_length, reach)

    @property
    def cells_per_row(self) -> int:
        return len(self.grid.pairs) * int(np.prod(self.table_shape))

    def rows_that_fit(self) -> int:
        tables = len(self.grid.pairs) * self.table_shape[0]
        return max(min(_WINDOW_CELLS // self.cells_per_row, _WINDOW_TABLES // tables), 1)

    def rows_per_window(self, rows_per_sigma: int = 1) -> int:
        if self.cells_per_row * rows_per_sigma > MAX_CELLS:
            raise UsageError(
                f"the tables would hold {self.cells_per_row * rows_per_sigma:,} cells at once, and "
                f"the limit is {MAX_CELLS:,}. List fewer --pairs"
                + (", or shorten --sigma-window." if rows_per_sigma > 1 else ".")
            )
        rows = min(-(-self.probe_plan.reach // self.grid.row_length), self.rows_that_fit())
        return -(-rows // rows_per_sigma) * rows_per_sigma


@dataclass(frozen=True)
class Counts:
    """Tables of successive rows, (n_rows, n_pairs, *table_shape). The first may be a part only."""

    first_row: int
    tables: Array
    snippets: dict[int, Snippet]
    reached: int


@dataclass(frozen=True)
class Window:
    """Finished rows that share one measurement of the dependence between samples."""

    start: int
    length: int
    tables: Array
    snippets: dict[int, Snippet]
    """Keyed by position; some may lie before `start`."""


def tally_of(observation: Observation) -> Tally:
    x, y = observation.x, observation.y
    return Tally(
        observation.grid,
        (x.coding.n_parts**2, x.coding.n_levels, y.coding.n_levels),
        probe.snippet_length(max(x.n_streams, y.n_streams) * x.coding.n_parts),
        x.header_share + y.header_share * (x is not y),
    )


def count_recordings(
    observation: Observation, tally: Tally, runner: Runner, reporter: Reporter
) -> Iterator[Counts]:
    row_length, per_sample = tally.grid.row_length, observation.bytes_per_sample
    span_bytes = SPAN_BYTES // 2 if observation.is_piped else SPAN_BYTES  # a pipe's are held whole
    length = min(max(int(span_bytes / per_sample), 1), tally.rows_that_fit() * row_length)
    if observation.is_piped:
        length = min(length, tally.rows_per_window() * row_length)
    counter = _SpanCounter(
        tally,
        (observation.x.coding, observation.y.coding),
        per_sample / len(observation.recordings),
        observation.expected_length or 0,
    )
    return runner.map(counter, plan_spans(observation, length, runner, reporter))


@dataclass(frozen=True)
class _SpanCounter:
    tally: Tally
    codings: tuple[Coding, Coding]
    bytes_per_sample: float
    expected_length: int

    def __call__(self, span: Span) -> Counts:
        grid, (x_zero, y_zero) = self.tally.grid, span.zeros
        first_row = span.start // grid.row_length
        n_rows = (span.stop - 1) // grid.row_length + 1 - first_row
        row_start = x_zero + first_row * grid.row_length
        plan = TablePlan(
            *self.codings, grid.pairs, y_zero - x_zero, row_start, grid.row_length, n_rows
        )
        n_tables = len(grid.pairs) * self.tally.table_shape[0]
        n_entries = max(self.expected_length, span.reached) * n_tables
        counter = make_counter(plan, compiled=n_entries > WORTH_COMPILING)
        probe_plan = self.tally.probe_plan
        known_length = min(span.reached, grid.row_length)
        positions = probe_plan.positions(span.start, span.reached, known_length)
        snippets: dict[int, Snippet] = {}
        piece_length = ceil(span.extents[0].best_load_bytes / self.bytes_per_sample)
        for start in range(span.start, span.reached, piece_length):
            piece = range(start, min(start + piece_length, span.reached))
            x = span.load(0, piece.start, piece.stop)
            y = x if len(span.extents) == 1 else span.load(1, piece.start, piece.stop)
            counter.add(x, y, x_zero + piece.start, x_zero + piece.stop)
            near = [at for at in positions if piece.start - probe_plan.length < at < piece.stop]
            if near:
                parts = take_snippets(
                    (x, y), span.zeros, grid.pairs, near, probe_plan.length, piece
                )
                for at, part in zip(near, parts, strict=True):
                    snippets[at] = snippets[at] + part if at in snippets else part
        return Counts(first_row, counter.tables(), snippets, span.reached)


def gather_windows(
    counts: Iterable[Counts], tally: Tally, rows_per_window: int, reporter: Reporter
) -> Iterator[Window]:
    grid, offset = tally.grid, tally.probe_offset
    row_shape = (len(grid.pairs), *tally.table_shape)
    count_type = np.uint32 if grid.row_length < 1 << 32 else np.int64
    store = ProbeStore(tally.probe_plan)

    def parts() -> Iterator[tuple[dict[int, Array], int]]:
        passed = 0
        for part in counts:
            store.add(part.snippets, passed + offset)
            passed, sums, last_row = part.reached, {}, part.first_row + len(part.tables)
            for index in range(part.first_row // rows_per_window, -(-last_row // rows_per_window)):
                skip = part.first_row - index * rows_per_window
                tables = part.tables[max(-skip, 0) : rows_per_window - skip]
                if len(tables) == rows_per_window:
                    sums[index] = tables.astype(count_type, copy=False)
                else:
                    sums[index] = np.zeros((rows_per_window, *row_shape), count_type)
                    sums[index][max(skip, 0) :][: len(tables)] = tables
            yield {index: tables for index, tables in sums.items() if tables.any()}, part.reached

    unit = rows_per_window * grid.row_length
    for start, length, tables in assemble(parts(), unit, grid.row_length, reporter):
        n_rows = -(-length // grid.row_length)
        tables = np.zeros((n_rows, *row_shape), count_type) if tables is None else tables[:n_rows]
        snippets = store.serve(start + offset, start + length + offset)
        yield Window(start, length, tables, {at - offset: s for at, s in snippets.items()})
