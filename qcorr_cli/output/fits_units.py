"""FITS tables of integers, written and read one extension at a time."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.errors import QcorrError
from qcorr_cli.output.fits import BLOCK, SealedHeader, word_sum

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
