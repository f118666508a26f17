"""Run a job that gives rows: write them, sum up their flags, and honour --strict."""

import shlex
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import typer

from qcorr_cli.cli import disk_space, process_setup
from qcorr_cli.cli.console import Console, job_console
from qcorr_cli.errors import UsageError
from qcorr_cli.estimation.flagging import FLAG_MEANINGS
from qcorr_cli.job_request import OutputSettings
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.options import declarations
from qcorr_cli.options.parsing import parse_output
from qcorr_cli.output.columns import Result, RowBatch
from qcorr_cli.output.destination import check_destinations
from qcorr_cli.output.writers import file_type, write_result

FLAGGED_EXIT_CODE = 3
"""The exit code under --strict when a row is flagged, or `info` finds a fault."""


def write_rows(
    job: Callable[[Reporter], Result],
    options: declarations.WritingOptions,
    other_output: str | None = None,
    conclude: Callable[[Console], bool] | None = None,
) -> None:
    """Run `job`, and write its rows where `options` say.

    `other_output` names a second file that the command writes, which is checked before either is
    touched. `conclude` is called last, after the rows and the summary of their flags. It returns
    True if a part of the job was left undone, which fails --strict as a flag does.
    """
    writing = parse_output(options)
    file_type(writing)
    to_standard_output = writing.output in (None, "-")
    if to_standard_output:
        process_setup.require_standard_output()
    rows_by_flags: Counter[str] = Counter()
    with job_console(options.quiet) as console:
        result = job(console)
        check_destinations([writing.output, other_output], writing.overwrite, result.inputs)
        _warn_about_output(result, writing, console)
        result.provenance["command"] = shlex.join(["qcorr", *sys.argv[1:]])
        shares_terminal = to_standard_output and sys.stdout.isatty()

        def counting_flags(batches: Iterator[RowBatch]) -> Iterator[RowBatch]:
            for batch in batches:
                flags, counts = np.unique(batch.get("flags", []), return_counts=True)
                rows_by_flags.update(dict(zip(flags.tolist(), counts.tolist(), strict=True)))
                with console.bar_hidden(shares_terminal):
                    yield batch

        result.batches = counting_flags(result.batches)
        write_result(result, writing)
        console.finish()
        _summarize_flags(rows_by_flags, console)
        is_incomplete = conclude(console) if conclude else False
    if (
        isinstance(options, declarations.ReportingOptions)
        and options.strict
        and (is_incomplete or rows_by_flags.total() > rows_by_flags[""])
    ):
        raise typer.Exit(FLAGGED_EXIT_CODE)


def _warn_about_output(result: Result, writing: OutputSettings, reporter: Reporter) -> None:
    """Give a note if the file's name belies its type, or if the rows will not fit on its disk."""
    kind = file_type(writing)
    with suppress(UsageError):  # the name suggests no type
        if (suggested := file_type(replace(writing, to=None))) not in (None, kind):
            reporter.note(
                f"{writing.output} is written as {kind}, as --to says, though its name suggests "
                f"{suggested}."
            )
    n_rows = result.expected_rows or 0
    n_bytes = n_rows * disk_space.row_bytes(result.columns, kind)
    if warning := disk_space.shortage_warning(writing.output, n_bytes):
        reporter.note(f"{warning} A longer --integration gives fewer than {n_rows:,} rows.")


def _summarize_flags(rows_by_flags: Counter[str], console: Console) -> None:
    """Print how many rows have each flag, from the number of rows with each text of `flags`."""
    if n_flagged := rows_by_flags.total() - rows_by_flags[""]:
        console.say(f"flagged rows: {n_flagged:,} of {rows_by_flags.total():,}")
    for name, meaning in FLAG_MEANINGS.items():
        if n_rows := sum(n for flags, n in rows_by_flags.items() if name in flags.split("|")):
            console.say(f"  {n_rows:,} {name}: {meaning}")
