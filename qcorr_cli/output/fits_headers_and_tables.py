"""Write and read FITS headers and binary tables, with checksums, one unit at a time.

A unit is a header with its data (an HDU). Saved counts are a series of such units, and
`fits_writer` uses the headers and checksums for a table that grows.
"""

import warnings
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qcorr_cli.array_helpers import Array
from qcorr_cli.errors import QcorrError
from qcorr_cli.output.number_formatting import printable

BLOCK_BYTES = 2880
"""The size of a FITS block. Each header, and its data, is padded to a whole number of them."""
_CARD_BYTES = 80
_ALL_ONES = 0xFFFFFFFF
_TFORM_CODES = {"u1": "B", "i2": "I", "i4": "J", "i8": "K", "f8": "D"}
"""The FITS letter for each numpy type that a table may hold."""


def word_sum(data: bytes, position: int = 0) -> int:
    """Return the sum of big-endian 32-bit words, for bytes that lie at `position` in their unit."""
    aligned = bytes(position % 4) + data + bytes(-(position + len(data)) % 4)
    return int(np.frombuffer(aligned, ">u4").sum(dtype=np.uint64))


def _ones_complement(total: int) -> int:
    """Return a sum of words as 32-bit ones' complement addition gives it."""
    return (total - 1) % _ALL_ONES + 1 if total else 0


def _checksum_text(total: int) -> str:
    """Return the 16 characters that bring a unit's sum to −0 (FITS standard, appendix J)."""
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
    """A FITS header held as bytes, in which single values and the checksums are cheap to change."""

    def __init__(self, header: Any) -> None:
        header["DATASUM"], header["CHECKSUM"] = "0", "0" * 16
        self._bytes = bytearray(header.tostring().encode("ascii"))
        starts = range(0, len(self._bytes), _CARD_BYTES)
        self._card_offsets = {
            self._bytes[offset : offset + 8].decode().strip(): offset for offset in starts
        }

    def set(self, keyword: str, value: int | bool | str) -> None:
        """Replace the value of a card that the header already has."""
        text = (
            f"'{value:8}'"
            if isinstance(value, str)
            else f"{str(value)[0] if isinstance(value, bool) else value:>20}"
        )
        offset = self._card_offsets[keyword] + 10
        width = max(len(text), 20)
        self._bytes[offset : offset + width] = text.ljust(width).encode()

    def sealed(self, data_sum: int = 0) -> bytes:
        """Return the header's bytes with its checksums, for data whose `word_sum` is `data_sum`."""
        self.set("DATASUM", str(_ones_complement(data_sum)))
        self.set("CHECKSUM", "0" * 16)
        self.set("CHECKSUM", _checksum_text(word_sum(bytes(self._bytes)) + data_sum))
        return bytes(self._bytes)


def add_cards(header: Any, values: Mapping[str, object]) -> None:
    """Add the values and the date to a header. Text becomes printable ASCII, as FITS requires."""
    header["LONGSTRN"] = "OGIP 1.0", "long text continues over several cards"
    for key, value in values.items():
        if isinstance(value, str):
            value = printable(value).encode("ascii", "backslashreplace").decode()
            # An apostrophe can be split from its double across two cards, and a final & is lost.
            value = value.replace("'", r"\x27").replace("&", r"\x26")
        header[key.upper()] = value
    header["DATE"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "when written, UTC"


def is_fits(name: str) -> bool:
    """Return True if `name` is a regular file that begins as FITS does."""
    try:
        if not Path(name).is_file():
            return False
        with Path(name).open("rb") as file:
            return file.read(9) == b"SIMPLE  ="
    except OSError:
        return False


def table_unit(name: str, columns: dict[str, Array], number: int = 1) -> bytes:
    """Return the bytes of a binary table, whose EXTNAME is `name` and whose EXTVER is `number`.

    Each column is an array of shape (n_rows, …).
    """
    from astropy.io import fits

    layout = [
        (key, values.dtype.newbyteorder(">"), values.shape[1:]) for key, values in columns.items()
    ]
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
            f"{int(np.prod(values.shape[1:]))}{_TFORM_CODES[values.dtype.str[1:]]}"
        )
        if values.ndim > 2:
            cards[f"TDIM{index}"] = str(values.shape[:0:-1]).replace(" ", "")
    data = rows.tobytes()
    return (
        SealedHeader(fits.Header(cards)).sealed(word_sum(data))
        + data
        + bytes(-len(data) % BLOCK_BYTES)
    )


def read_units(file: BinaryIO, name: str) -> Iterator[tuple[Any, Any]]:
    """Yield the header and the rows of each whole unit, with None for one that has no table.

    Reading stops at a unit that is cut short, and a failed checksum is an error. Units are read one
    at a time, since astropy would keep every header.
    """
    from astropy.io import fits

    types = {code: f">{numpy_type}" for numpy_type, code in _TFORM_CODES.items()}
    while True:
        start = file.tell()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                header = fits.Header.fromfile(file)
                data_bytes = int(header.get("NAXIS1", 0) * header.get("NAXIS2", 0))
        except (EOFError, OSError, ValueError, TypeError, fits.VerifyError):
            return
        header_bytes = file.tell() - start
        file.seek(start)
        unit = file.read(
            header_bytes + min(data_bytes + -data_bytes % BLOCK_BYTES, Path(name).stat().st_size)
        )
        if len(unit) < header_bytes + data_bytes:
            return
        if "CHECKSUM" in header and word_sum(unit) % 0xFFFFFFFF:
            raise QcorrError(f"{name} is damaged: a checksum fails at byte {start}. Copy it again.")
        layout = []
        for index in range(1, header.get("TFIELDS", 0) + 1):
            form = header[f"TFORM{index}"]
            count = int(form[:-1] or 1)
            layout.append((header[f"TTYPE{index}"], types[form[-1]], (count,) if count > 1 else ()))
        yield (
            header,
            np.frombuffer(unit[header_bytes : header_bytes + data_bytes], layout)
            if layout
            else None,
        )
