"""Choose a writer for a result, and stream the rows through it."""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Protocol

from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.job_request import OutputSettings
from qcorr_cli.output.columns import Result, RowBatch
from qcorr_cli.output.csv_writer import CsvWriter, EcsvWriter
from qcorr_cli.output.destination import Sink, check_destinations
from qcorr_cli.output.fits_writer import FitsWriter
from qcorr_cli.output.terminal_table import TableWriter


class Writer(Protocol):
    """The interface of a writer, which is made from a `Sink` and the `Result` to be written."""

    def write(self, batch: RowBatch) -> None:
        """Append a batch of rows."""

    def finish(self, is_complete: bool) -> None:
        """End the output, and record where possible whether all the rows were written."""


_WRITERS: dict[str, Callable[[Sink, Result], Writer]] = {
    "table": TableWriter,
    "csv": CsvWriter,
    "ecsv": EcsvWriter,
    "fits": FitsWriter,
}
_SUFFIXES = {".csv": "csv", ".ecsv": "ecsv", ".fits": "fits", ".fit": "fits", ".fts": "fits"}


def file_type(settings: OutputSettings) -> str | None:
    """Return the type of file to write, from --to or else from the file's name.

    None means a table if the output is a terminal, and CSV otherwise.
    """
    if settings.to or settings.output in (None, "-"):
        return settings.to
    path = Path(settings.output or "")
    if path.suffix.lower() in _SUFFIXES or (path.exists() and not path.is_file()):
        return _SUFFIXES.get(path.suffix.lower())
    raise UsageError(
        f"cannot tell the type of {path}. End it in .csv, .ecsv or .fits, or give --to. "
        "`qcorr plot` draws a result once it is saved."
    )


def write_result(result: Result, settings: OutputSettings) -> None:
    """Compute a result's rows, and write each batch as it comes.

    The output is not touched before the first rows exist, and it keeps them whatever follows.
    """
    kind = file_type(settings)
    check_destinations([settings.output], settings.overwrite, result.inputs)
    with ExitStack() as stack:
        stack.callback(getattr(result.batches, "close", lambda: None))
        batch = next(result.batches, None)
        sink = stack.enter_context(closing(Sink(settings.output)))
        if kind == "fits" and sink.is_terminal:
            raise UsageError("FITS cannot be shown on a terminal. Give -o, or redirect the output.")
        writer = _WRITERS[kind or ("table" if sink.is_terminal else "csv")](sink, result)
        try:
            while batch is not None:
                writer.write(batch)
                batch = next(result.batches, None)
        except BaseException:
            with suppress(QcorrError, OSError):
                writer.finish(is_complete=False)
            raise
        writer.finish(is_complete=True)
