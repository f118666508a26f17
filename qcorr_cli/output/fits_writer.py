"""Write a result's rows as a FITS table that is valid, checksums and all, after every batch.

astropy lays out the headers, but it cannot append to a table without holding all of it.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError
from qcorr_cli.output.columns import Column, Result, RowBatch, result_metadata
from qcorr_cli.output.destination import Sink
from qcorr_cli.output.fits_headers_and_tables import BLOCK_BYTES, SealedHeader, add_cards, word_sum

_NUMBER_TYPES = {"time": ("D", ">f8"), "float": ("D", ">f8"), "int": ("K", ">i8")}


class FitsWriter:
    """A writer of a FITS binary table, whose card COMPLETE is F until the last row is written.

    The header changes with each batch, so the table for a pipe is built in a temporary file.
    """

    def __init__(self, sink: Sink, result: Result) -> None:
        from astropy.io import fits

        self._destination = sink
        self._temporary_folder = (
            None if sink.can_rewrite else Path(tempfile.mkdtemp(prefix="qcorr"))
        )
        self._sink = (
            Sink(str(self._temporary_folder / "rows.fits")) if self._temporary_folder else sink
        )
        self._columns = result.columns
        self._row_type = np.dtype(
            [(column.name, _storage_types(column)[1]) for column in result.columns]
        )
        day = int(timescale.day_of(result.start_ns // timescale.NS_PER_SECOND))
        self._midnight_ns = int(timescale.midnight(day)) * timescale.NS_PER_SECOND

        header = fits.BinTableHDU.from_columns(
            [
                fits.Column(
                    column.name,
                    _storage_types(column)[0],
                    "s" if column.kind == "time" else column.unit or None,
                )
                for column in result.columns
            ],
            name=result.kind.upper(),
        ).header
        for number, column in enumerate(result.columns, 1):
            header.comments[f"TTYPE{number}"] = column.description[:47]
        if any(column.kind == "time" for column in result.columns):
            header["TIMESYS"] = "UTC"
            header["MJDREF"] = float(timescale.MJD_2000 + day), "time counts SI seconds from here"
            header["TIMEUNIT"] = "s"
            header["TREFPOS"] = "TOPOCENTER"
            header["TIMEPIXR"] = 0.5, "time is the middle of the integration"
            header["DATE-OBS"] = str(timescale.iso(np.array([result.start_ns]))[0])
        header["COMPLETE"] = False, "F if the run was cut short"
        add_cards(header, result_metadata(result))
        self._header = SealedHeader(header)
        self._n_rows = self._data_sum = 0
        primary = SealedHeader(fits.PrimaryHDU().header).sealed()
        self._header_start = len(primary)
        self._sink.append(primary + self._header.sealed())
        self._data_start = self._sink.size

    def write(self, batch: RowBatch) -> None:
        """Append a batch of rows, and bring the header's row count and checksums up to date."""
        rows = np.empty(len(batch[self._columns[0].name]), self._row_type)
        for column in self._columns:
            values = batch[column.name]
            is_time = column.kind == "time"
            rows[column.name] = (
                (values - self._midnight_ns) / timescale.NS_PER_SECOND if is_time else values
            )
        data, position = rows.tobytes(), self._n_rows * rows.itemsize
        try:
            padding = bytes(-(position + len(data)) % BLOCK_BYTES)
            self._sink.write_at(self._data_start + position, data + padding)
        except QcorrError:
            self._sink.write_at(self._data_start + position, bytes(-position % BLOCK_BYTES))
            raise
        self._n_rows += len(rows)
        self._data_sum += word_sum(data, position)
        self._header.set("NAXIS2", self._n_rows)
        self._sink.write_at(self._header_start, self._header.sealed(self._data_sum))

    def finish(self, is_complete: bool) -> None:
        """Record whether all the rows were written, and send a pipe its table."""
        self._header.set("COMPLETE", is_complete)
        self._sink.write_at(self._header_start, self._header.sealed(self._data_sum))
        if self._temporary_folder:
            self._sink.close()
            try:
                with (self._temporary_folder / "rows.fits").open("rb") as file:
                    while data := file.read(1 << 20):
                        self._destination.append(data)
            finally:
                shutil.rmtree(self._temporary_folder)


def _storage_types(column: Column) -> tuple[str, str]:
    """Return a column's FITS format and its numpy type."""
    return _NUMBER_TYPES.get(column.kind, (f"{column.width}A", f"S{column.width}"))
