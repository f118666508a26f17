"""Write a result's rows as CSV, or as ECSV, which adds a header of units and provenance."""

import io
from collections import OrderedDict

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import Array
from qcorr_cli.output.columns import Column, Result, RowBatch, result_metadata
from qcorr_cli.output.destination import Sink

_MAX_ROWS_PER_WRITE = 1 << 14
_COMPLETE_ENTRIES = {False: b"complete: false", True: b"complete:  true"}
"""The header's entry for each state. They are equally long, so one can overwrite the other."""


def format_column(column: Column, values: Array) -> list[str]:
    """Return each value as text with all its digits. A value that is not finite is left empty."""
    if column.kind == "text":
        return values.tolist()
    if column.kind == "time":
        distinct, index_of_time = np.unique(values, return_inverse=True)
        return timescale.iso(distinct).astype(object)[index_of_time].tolist()
    missing = ~np.isfinite(values)
    if missing.all():
        return [""] * len(values)
    if values[0] == values[-1] and (values == values[0]).all():
        return [repr(values[0].item())] * len(values)
    texts = list(map(repr, values.tolist()))
    for index in np.flatnonzero(missing).tolist():
        texts[index] = ""
    return texts


class CsvWriter:
    """A writer of plain CSV, with one line of column names."""

    def __init__(self, sink: Sink, result: Result) -> None:
        self._sink, self._columns = sink, result.columns
        sink.append(self._header(result))

    def _header(self, result: Result) -> bytes:
        return (",".join(column.name for column in result.columns) + "\n").encode()

    def write(self, batch: RowBatch) -> None:
        """Append a batch of rows."""
        for start in range(0, len(batch[self._columns[0].name]), _MAX_ROWS_PER_WRITE):
            part = slice(start, start + _MAX_ROWS_PER_WRITE)
            columns = [format_column(column, batch[column.name][part]) for column in self._columns]
            lines = map(",".join, zip(*columns, strict=True))
            self._sink.append(("\n".join(lines) + "\n").encode())

    def finish(self, is_complete: bool) -> None:
        """Do nothing, since plain CSV has nowhere to say that it was cut short."""


class EcsvWriter(CsvWriter):
    """A writer of ECSV, whose header says `complete: false` until the last row is written.

    A pipe cannot be rewritten, so it ends with a comment instead if it was cut short.
    """

    def _header(self, result: Result) -> bytes:
        from astropy.table import Column as TableColumn
        from astropy.table import Table

        types = {"time": str, "text": str, "int": np.int64, "float": float}
        meta = {"complete": False} if self._sink.can_rewrite else {}
        table = Table(
            [
                TableColumn(
                    [],
                    column.name,
                    types[column.kind],
                    unit=column.unit or None,
                    description=column.description,
                )
                for column in result.columns
            ],
            # astropy 6 sorts a plain dictionary, and `complete` must precede the user's text.
            meta=OrderedDict(meta | result_metadata(result)),
        )
        text = io.StringIO()
        table.write(text, format="ascii.ecsv", delimiter=",")
        header = text.getvalue().encode()
        self._complete_position = header.find(_COMPLETE_ENTRIES[False])
        return header

    def finish(self, is_complete: bool) -> None:
        """Record whether all the rows were written."""
        if self._sink.can_rewrite:
            self._sink.write_at(self._complete_position, _COMPLETE_ENTRIES[is_complete])
        elif not is_complete:
            self._sink.append(b"# complete: false\n")
