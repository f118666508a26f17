"""A FITS binary table that is valid, checksums and all, after every batch of rows.

astropy lays out the headers, but it cannot append to a table without holding all of it.

FITS tables of integers, written and read one extension at a time.
"""

import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import Array
from qcorr_cli.errors import QcorrError
from qcorr_cli.output.columns import Column, Result, RowBatch
from qcorr_cli.output.csv_tables import printable, result_metadata
from qcorr_cli.output.destination import Sink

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
        day = int(timescale.day_of(result.start_ns // timescale.NANO))
        self._midnight_ns = int(timescale.midnight(day)) * timescale.NANO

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
        rows = np.empty(len(batch[self._columns[0].name]), self._row_type)
        for column in self._columns:
            values = batch[column.name]
            is_time = column.kind == "time"
            rows[column.name] = (values - self._midnight_ns) / timescale.NANO if is_time else values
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


_FITS_TYPES = {"u1": "B", "i2": "I", "i4": "J", "i8": "K", "f8": "D"}


def is_fits(name: str) -> bool:
    try:
        if not Path(name).is_file():
            return False
        with Path(name).open("rb") as file:
            return file.read(9) == b"SIMPLE  ="
    except OSError:
        return False


def table_unit(name: str, columns: dict[str, Array], number: int = 1) -> bytes:
    from astropy.io import fits

    layout = [(key, v.dtype.newbyteorder(">"), v.shape[1:]) for key, v in columns.items()]
    rows = np.empty(len(next(iter(columns.values()))), layout)
    cards = {
        "XTENSION": "BINTABLE",
        "BITPIX": 8,
        "NAXIS": 2,
        "NAXIS1": rows.itemsize,
        "NAXIS2": len(rows),
    }
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(columns), "EXTNAME": name, "EXTVER": number}
    for index, (key, values) in enumerate(columns.items(), 1):
        rows[key] = values
        cards[f"TTYPE{index}"] = key
        cards[f"TFORM{index}"] = (
            f"{int(np.prod(values.shape[1:]))}{_FITS_TYPES[values.dtype.str[1:]]}"
        )
        if values.ndim > 2:
            cards[f"TDIM{index}"] = str(values.shape[:0:-1]).replace(" ", "")
    data = rows.tobytes()
    return (
        SealedHeader(fits.Header(cards)).sealed(word_sum(data)) + data + bytes(-len(data) % BLOCK)
    )


def read_units(file: BinaryIO, name: str) -> Iterator[tuple[Any, Any]]:
    """Each whole header with its rows. One at a time, as astropy would keep every header."""
    from astropy.io import fits

    types = {code: f">{numpy_type}" for numpy_type, code in _FITS_TYPES.items()}
    while True:
        start = file.tell()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                header = fits.Header.fromfile(file)
                size = int(header.get("NAXIS1", 0) * header.get("NAXIS2", 0))
        except (EOFError, OSError, ValueError, TypeError, fits.VerifyError):
            return
        n_header = file.tell() - start
        file.seek(start)
        unit = file.read(n_header + min(size + -size % BLOCK, Path(name).stat().st_size))
        if len(unit) < n_header + size:
            return
        if "CHECKSUM" in header and word_sum(unit) % 0xFFFFFFFF:
            raise QcorrError(f"{name} is damaged: a checksum fails at byte {start}. Copy it again.")
        layout = []
        for index in range(1, header.get("TFIELDS", 0) + 1):
            form = header[f"TFORM{index}"]
            count = int(form[:-1] or 1)
            layout.append((header[f"TTYPE{index}"], types[form[-1]], (count,) if count > 1 else ()))
        yield header, np.frombuffer(unit[n_header : n_header + size], layout) if layout else None
