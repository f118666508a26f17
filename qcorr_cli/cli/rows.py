"""Run a job that gives rows: write them, sum up their flags, and honour --strict."""

import shlex
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import typer

from qcorr_cli.cli import forecast, process
from qcorr_cli.cli.console import Console, working
from qcorr_cli.errors import UsageError
from qcorr_cli.estimation.flagging import FLAG_MEANINGS
from qcorr_cli.options import declarations
from qcorr_cli.options.parsing import parse_writing
from qcorr_cli.output.columns import Result, RowBatch
from qcorr_cli.output.destination import check_destinations
from qcorr_cli.output.writers import file_type, write_result
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Writing

FLAGGED_EXIT_CODE = 3


def write_rows(
    job: Callable[[Reporter], Result],
    given: declarations.WritingOptions,
    also_writes: str | None = None,
    conclude: Callable[[Reporter], None] | None = None,
) -> None:
    """`conclude` has the last word, after the rows and the summary of their flags."""
    writing = parse_writing(given)
    file_type(writing)
    to_standard_output = writing.output in (None, "-")
    if to_standard_output:
        process.require_standard_output()
    flagged: Counter[str] = Counter()
    with working(given.quiet) as console:
        result = job(console)
        check_destinations([writing.output, also_writes], writing.overwrite, result.inputs)
        _note_doubts(result, writing, console)
        result.provenance["command"] = shlex.join(["qcorr", *sys.argv[1:]])
        shares_terminal = to_standard_output and sys.stdout.isatty()

        def watched(batches: Iterator[RowBatch]) -> Iterator[RowBatch]:
            for batch in batches:
                words, counts = np.unique(batch.get("flags", []), return_counts=True)
                flagged.update(dict(zip(words.tolist(), counts.tolist(), strict=True)))
                with console.bar_hidden(shares_terminal):
                    yield batch

        result.batches = watched(result.batches)
        write_result(result, writing)
        console.finish()
        _sum_up(flagged, console)
        if conclude:
            conclude(console)
    if (
        isinstance(given, declarations.ReportingOptions)
        and given.strict
        and flagged.total() > flagged[""]
    ):
        raise typer.Exit(FLAGGED_EXIT_CODE)


def _note_doubts(result: Result, writing: Writing, reporter: Reporter) -> None:
    kind = file_type(writing)
    with suppress(UsageError):  # the name suggests no type
        if (suggested := file_type(replace(writing, to=None))) not in (None, kind):
            reporter.note(
                f"{writing.output} is written as {kind}, as --to says, though its name suggests "
                f"{suggested}."
            )
    n_rows = result.expected_rows or 0
    n_bytes = n_rows * forecast.row_bytes(result.columns, kind)
    if problem := forecast.lack_of_room(writing.output, n_bytes):
        reporter.note(f"{problem} A longer --integration gives fewer than {n_rows:,} rows.")


def _sum_up(flagged: Counter[str], console: Console) -> None:
    """`flagged` counts the rows by the text of their flags."""
    if n_flagged := flagged.total() - flagged[""]:
        console.say(f"flagged rows: {n_flagged:,} of {flagged.total():,}")
    for name, meaning in FLAG_MEANINGS.items():
        if n_rows := sum(n for words, n in flagged.items() if name in words.split("|")):
            console.say(f"  {n_rows:,} {name}: {meaning}")
