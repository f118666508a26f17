"""A FITS binary table that is valid, checksums and all, after every batch of rows.

astropy lays out the headers, but it cannot append to a table without holding all of it.
"""

import shutil
import tempfile
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from qcorr_cli import clock
from qcorr_cli.errors import QcorrError
from qcorr_cli.output.columns import Batch, Column, Result
from qcorr_cli.output.sink import Sink
from qcorr_cli.output.text import describe, printable

BLOCK = 2880
_CARD = 80
_ALL_ONES = 0xFFFFFFFF
_FORMATS = {"time": ("D", ">f8"), "float": ("D", ">f8"), "int": ("K", ">i8")}


def word_sum(data: bytes, position: int = 0) -> int:
    """The sum of big-endian words, for bytes that lie at `position` in their unit."""
    aligned = bytes(position % 4) + data + bytes(-(position + len(data)) % 4)
    return int(np.frombuffer(aligned, ">u4").sum(dtype=np.uint64))


def _ones_complement(total: int) -> int:
    return (total - 1) % _ALL_ONES + 1 if total else 0


def _checksum_text(total: int) -> str:
    """The 16 characters that bring a unit's sum to −0 (FITS standard, appendix J)."""
    punctuation = {*range(0x3A, 0x41), *range(0x5B, 0x61)}
    columns = []
    for byte in (_ALL_ONES - _ones_complement(total)).to_bytes(4, "big"):
        codes = [0x30 + byte // 4] * 4
        codes[0] += byte % 4
        for i in (0, 2):
            while {codes[i], codes[i + 1]} & punctuation:
                codes[i], codes[i + 1] = codes[i] + 1, codes[i + 1] - 1
        columns.append(codes)
    text = bytes(code for row in zip(*columns, strict=True) for code in row).decode()
    return text[-1] + text[:-1]


class SealedHeader:
    """A header as bytes, in which single values can be changed cheaply."""

    def __init__(self, header: Any) -> None:
        header["DATASUM"], header["CHECKSUM"] = "0", "0" * 16
        self._bytes = bytearray(header.tostring().encode("ascii"))
        starts = range(0, len(self._bytes), _CARD)
        self._places = {self._bytes[at : at + 8].decode().strip(): at for at in starts}

    def set(self, keyword: str, value: int | bool | str) -> None:
        text = (
            f"'{value:8}'"
            if isinstance(value, str)
            else f"{str(value)[0] if isinstance(value, bool) else value:>20}"
        )
        at = self._places[keyword] + 10
        width = max(len(text), 20)
        self._bytes[at : at + width] = text.ljust(width).encode()

    def sealed(self, data_sum: int = 0) -> bytes:
        self.set("DATASUM", str(_ones_complement(data_sum)))
        self.set("CHECKSUM", "0" * 16)
        self.set("CHECKSUM", _checksum_text(word_sum(bytes(self._bytes)) + data_sum))
        return bytes(self._bytes)


def add_cards(header: Any, values: Mapping[str, object]) -> None:
    """Text becomes printable ASCII, which is all that a header may hold."""
    header["LONGSTRN"] = "OGIP 1.0", "long text continues over several cards"
    for key, value in values.items():
        if isinstance(value, str):
            value = printable(value).encode("ascii", "backslashreplace").decode()
            # An apostrophe can be split from its double across two cards, and a final & is lost.
            value = value.replace("'", r"\x27").replace("&", r"\x26")
        header[key.upper()] = value
    header["DATE"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "when written, UTC"


def _type_of(column: Column) -> tuple[str, str]:
    return _FORMATS.get(column.kind, (f"{column.width}A", f"S{column.width}"))


class FitsWriter:
    """COMPLETE is F until the last row is written."""

    def __init__(self, sink: Sink, result: Result) -> None:
        from astropy.io import fits

        self._destination = sink
        self._spool = None if sink.can_rewrite else Path(tempfile.mkdtemp(prefix="qcorr"))
        self._sink = Sink(str(self._spool / "rows.fits")) if self._spool else sink
        self._columns = result.columns
        self._row_type = np.dtype([(column.name, _type_of(column)[1]) for column in result.columns])
        day = int(clock.day_of(result.start_ns // clock.NANO))
        self._midnight_ns = int(clock.midnight(day)) * clock.NANO

        header = fits.BinTableHDU.from_columns(
            [
                fits.Column(c.name, _type_of(c)[0], "s" if c.kind == "time" else c.unit or None)
                for c in result.columns
            ],
            name=result.kind.upper(),
        ).header
        for number, column in enumerate(result.columns, 1):
            header.comments[f"TTYPE{number}"] = column.description[:47]
        if any(column.kind == "time" for column in result.columns):
            header["TIMESYS"] = "UTC"
            header["MJDREF"] = float(clock.MJD_2000 + day), "time counts SI seconds from here"
            header["TIMEUNIT"] = "s"
            header["TREFPOS"] = "TOPOCENTER"
            header["TIMEPIXR"] = 0.5, "time is the middle of the integration"
            header["DATE-OBS"] = str(clock.iso(np.array([result.start_ns]))[0])
        header["COMPLETE"] = False, "F if the run was cut short"
        add_cards(header, describe(result))
        self._header = SealedHeader(header)
        self._n_rows = self._data_sum = 0
        primary = SealedHeader(fits.PrimaryHDU().header).sealed()
        self._header_start = len(primary)
        self._sink.append(primary + self._header.sealed())
        self._data_start = self._sink.size

    def write(self, batch: Batch) -> None:
        rows = np.empty(len(batch[self._columns[0].name]), self._row_type)
        for column in self._columns:
            values = batch[column.name]
            is_time = column.kind == "time"
            rows[column.name] = (values - self._midnight_ns) / clock.NANO if is_time else values
        data, position = rows.tobytes(), self._n_rows * rows.itemsize
        try:
            padding = bytes(-(position + len(data)) % BLOCK)
            self._sink.write_at(self._data_start + position, data + padding)
        except QcorrError:
            self._sink.write_at(self._data_start + position, bytes(-position % BLOCK))
            raise
        self._n_rows += len(rows)
        self._data_sum += word_sum(data, position)
        self._header.set("NAXIS2", self._n_rows)
        self._sink.write_at(self._header_start, self._header.sealed(self._data_sum))

    def finish(self, is_complete: bool) -> None:
        self._header.set("COMPLETE", is_complete)
        self._sink.write_at(self._header_start, self._header.sealed(self._data_sum))
        if self._spool:
            self._sink.close()
            try:
                with (self._spool / "rows.fits").open("rb") as spooled:
                    while data := spooled.read(1 << 20):
                        self._destination.append(data)
            finally:
                shutil.rmtree(self._spool)
