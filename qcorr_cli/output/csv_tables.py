"""CSV and ECSV."""

import io

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import Array
from qcorr_cli.output.columns import FORMAT_VERSION, Column, Result, RowBatch
from qcorr_cli.output.destination import Sink

_ROWS_AT_ONCE = 1 << 14
_COMPLETE = {False: b"complete: false", True: b"complete:  true"}


def printable(text: object) -> str:
    """Control characters and undecodable bytes as escapes, so that text stays text."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def cells(column: Column, values: Array) -> list[str]:
    if column.kind == "text":
        return values.tolist()
    if column.kind == "time":
        distinct, which = np.unique(values, return_inverse=True)
        return timescale.iso(distinct).astype(object)[which].tolist()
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
    def __init__(self, sink: Sink, result: Result) -> None:
        self._sink, self._columns = sink, result.columns
        sink.append(self._header(result))

    def _header(self, result: Result) -> bytes:
        return (",".join(column.name for column in result.columns) + "\n").encode()

    def write(self, batch: RowBatch) -> None:
        for start in range(0, len(batch[self._columns[0].name]), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            columns = [cells(column, batch[column.name][part]) for column in self._columns]
            lines = map(",".join, zip(*columns, strict=True))
            self._sink.append(("\n".join(lines) + "\n").encode())

    def finish(self, is_complete: bool) -> None:
        """Plain CSV has nowhere to say that it was cut short."""


class EcsvWriter(CsvWriter):
    """A file says `complete: false` until its last row is written. A pipe cannot be rewritten, so
    it ends with a comment if it was cut short."""

    def _header(self, result: Result) -> bytes:
        from astropy.table import Column as TableColumn
        from astropy.table import Table

        types = {"time": str, "text": str, "int": np.int64, "float": float}
        meta = {"complete": False} if self._sink.can_rewrite else {}
        table = Table(
            [
                TableColumn(
                    [], c.name, types[c.kind], unit=c.unit or None, description=c.description
                )
                for c in result.columns
            ],
            meta=meta | result_metadata(result),
        )
        text = io.StringIO()
        table.write(text, format="ascii.ecsv", delimiter=",")
        header = text.getvalue().encode()
        self._flag_position = header.find(_COMPLETE[False])
        return header

    def finish(self, is_complete: bool) -> None:
        if self._sink.can_rewrite:
            self._sink.write_at(self._flag_position, _COMPLETE[is_complete])
        elif not is_complete:
            self._sink.append(b"# complete: false\n")


def result_metadata(result: Result) -> dict[str, object]:
    """A result's metadata, as an astropy table holds it."""
    provenance = {
        k: printable(v) if isinstance(v, str) else v for k, v in result.provenance.items()
    }
    return {"product": result.kind, "formatv": FORMAT_VERSION, **provenance}
