"""Read a result back: FITS, ECSV, or CSV that a spreadsheet may have saved again."""

import codecs
import csv
import re
import sys
import warnings
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import Array
from qcorr_cli.errors import QcorrError
from qcorr_cli.output.columns import CORRELATE, FRINGE, SPECTRUM, RowBatch, with_extras

_SKY_COLUMNS = ["sky_freq", "polarization", "bandwidth"]
_POSSIBLE_COLUMNS = {
    "fringe": with_extras(
        FRINGE, [*_SKY_COLUMNS, "residual_delay", "residual_rate", "station_x", "station_y"]
    ),
    "spectrum": with_extras(SPECTRUM, _SKY_COLUMNS),
    "correlate": with_extras(CORRELATE, [*_SKY_COLUMNS, "bin", "power_x", "power_y"]),
}
"""Every column that each kind of result may have."""
_REQUIRED_COLUMNS = {
    "fringe": "time channel delay delay_err fringe_rate fringe_rate_err amp amp_err",
    "spectrum": "time channel freq rho rho_imag rho_err power_x power_y",
    "correlate": "time channel rho rho_err",
}
"""The columns by which each kind of result is recognized, in the order in which they are tried."""
_NO_VALUE_TEXTS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "--"}
_MAX_MAGNITUDE = 1e100
"""The largest number that is read as a value. No result nears it, and its square is finite."""
_MAX_TITLE_LINES = 200
"""The most lines, not counting comments, in which the row of column names is looked for."""
_CUT_SHORT = re.compile(r'"?# (- \{)?complete: false\b')
"""The pattern of ECSV's mark that a run was cut short.

It is matched at the start of a line, where no user's text can stand: YAML indents what it wraps.
"""

StoredHeader = dict[str, object]


@dataclass(frozen=True)
class StoredResult:
    """The rows of a result, and what its file says about them."""

    kind: str
    columns: RowBatch
    """The rows, with all numbers as floats, and `time` in seconds from `start`."""
    start: str
    """The time of the earliest row, as ISO text in UTC."""
    header: StoredHeader
    """The file's metadata, by FITS keyword in lower case. Plain CSV has none."""

    @property
    def is_complete(self) -> bool:
        """True unless the file says that its run was cut short."""
        return bool(self.header.get("complete", True))

    def number(self, key: str) -> float | None:
        """Return the header's value for `key` if it is a positive number, and otherwise None."""
        value = self.header.get(key)
        return (
            float(value) if isinstance(value, int | float) and 0 < value < _MAX_MAGNITUDE else None
        )


def read_result(name: str) -> StoredResult:
    """Read the result in the file `name`, or on standard input if that is `-`."""
    try:
        data = sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
    except OSError as error:
        raise QcorrError(f"cannot read {name}: {error.strerror}. Check the path.") from None
    read = _from_fits if data.startswith(b"SIMPLE  =") else _from_text
    kind, columns, header = read(data, name)
    nanoseconds = columns["time"]
    if not len(nanoseconds):
        raise QcorrError(f"{name} has no rows. Make the result again.")
    columns["time"] = (nanoseconds - nanoseconds.min()) / timescale.NS_PER_SECOND
    for values in columns.values():
        if values.dtype.kind == "f":
            values[np.abs(values) > _MAX_MAGNITUDE] = np.nan
    if "flags" in columns:
        columns["flags"] = np.char.lower(columns["flags"].astype(str))
    _check_coordinates(columns, name)
    return StoredResult(
        kind,
        columns,
        timescale.iso_time(Fraction(int(nanoseconds.min()), timescale.NS_PER_SECOND)),
        header,
    )


def _kind_of(names: list[str]) -> str | None:
    """Return the kind of result that has these column names, or None if there is none."""
    return next(
        (kind for kind, needed in _REQUIRED_COLUMNS.items() if set(needed.split()) <= set(names)),
        None,
    )


def _not_a_result(name: str) -> QcorrError:
    return QcorrError(
        f"{name} is not a result of correlate, spectrum or fringe: no header row names the columns "
        "time, channel, rho and rho_err. Make it with one of those commands and -o."
    )


def _from_fits(data: bytes, name: str) -> tuple[str, RowBatch, StoredHeader]:
    """Return the kind, columns and header of a FITS result, with times in nanoseconds."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = fits.HDUList.fromstring(data)[1]
            columns = {key.lower(): np.array(table.data[key]) for key in table.columns.names}
            header = {key.lower(): _unescaped(value) for key, value in table.header.items()}
    except Exception:  # astropy raises many kinds on damaged files
        raise QcorrError(
            f"{name} is FITS, but holds no readable table. Make the result again."
        ) from None
    kind = _kind_of(list(columns))
    if kind is None or "MJDREF" not in table.header:
        raise _not_a_result(name)
    midnight = (
        int(timescale.midnight(int(table.header["MJDREF"]) - timescale.MJD_2000))
        * timescale.NS_PER_SECOND
    )
    times = midnight + np.rint(columns.pop("time") * timescale.NS_PER_SECOND).astype(np.int64)
    columns = {
        key: np.char.strip(values.astype(str))
        if values.dtype.kind in "SU"
        else values.astype(float)
        for key, values in columns.items()
    }
    return kind, _numbered_through(columns) | {"time": times}, header


def _unescaped(value: object) -> object:
    """Return a header's value with the letters restored that were escaped to keep it ASCII."""
    if not isinstance(value, str):
        return value
    escape = r"\\x[0-9a-f]{2}|\\u[0-9a-f]{4}|\\U000[0-9a-f]{5}"
    return re.sub(escape, lambda match: chr(int(match[0][2:], 16)), value)


def _decoded(data: bytes) -> str:
    """Return the text of UTF-8, -16 or -32, as its byte-order mark or its zero bytes show it."""
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if data[:200].count(0) > 20:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    return data.decode("utf-8-sig", "replace")


def _from_text(data: bytes, name: str) -> tuple[str, RowBatch, StoredHeader]:
    """Return the kind, columns and header of a CSV or ECSV result, with times in nanoseconds."""
    text = _decoded(data).replace("\0", "").rstrip("\x1a")
    lines = text.splitlines()
    uncommented = (
        numbered for numbered in enumerate(lines) if not numbered[1].startswith(("#", '"#'))
    )
    for number, line in islice(uncommented, _MAX_TITLE_LINES):
        for delimiter in ",;\t| ":
            names = [cell.strip(" \"'\xa0\ufeff").lower() for cell in line.split(delimiter)]
            if kind := _kind_of(names):
                columns = _parse_rows(lines, number, names, delimiter, kind, name)
                is_complete = not any(map(_CUT_SHORT.match, lines))
                return kind, columns, _ecsv_header(lines[:number]) | {"complete": is_complete}
    raise _not_a_result(name)


def _ecsv_header(lines: list[str]) -> StoredHeader:
    """Return the metadata of ECSV. They only add to a title, so a spoilt header is passed over."""
    if not lines or not lines[0].startswith("# %ECSV"):
        return {}
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    try:
        return dict(get_header_from_yaml(line[2:] for line in lines[1:])["meta"])
    except (YamlParseError, KeyError, TypeError, ValueError):
        return {}


def _parse_rows(
    lines: list[str], heading_index: int, names: list[str], delimiter: str, kind: str, name: str
) -> RowBatch:
    """Return the columns of the rows below `lines[heading_index]`, which holds their `names`."""
    column_kinds = {
        column.name: column.kind for column in _POSSIBLE_COLUMNS[kind] if column.name in names
    }
    last_needed = max(names.index(key) for key in column_kinds if column_kinds[key] != "text")
    rows, line_numbers = [], []
    try:
        for number, row in enumerate(
            csv.reader(lines[heading_index + 1 :], delimiter=delimiter), heading_index + 2
        ):
            row = [cell.strip() for cell in row]
            if not any(row) or row[0].startswith("#") or [cell.lower() for cell in row] == names:
                continue
            if len(row) <= last_needed or (any(row[len(names) :]) and delimiter != "|"):
                raise QcorrError(
                    f"{name}, line {number}: {len(row)} cells under {len(names)} headings. "
                    "Remove the line, or save the result again as plain CSV."
                )
            rows.append(row + [""] * (len(names) - len(row)))
            line_numbers.append(number)
    except csv.Error as error:
        raise QcorrError(
            f"{name} is not readable as CSV ({error}). Save it as plain CSV."
        ) from None

    # Errors are below 1, so they show which mark the whole file uses for decimals.
    error_index = names.index("amp_err" if kind == "fringe" else "rho_err")
    read_number = partial(
        _parse_number, decimal_mark="," if any("," in row[error_index] for row in rows) else "."
    )

    def convert(key: str) -> Array:
        index = names.index(key)
        cells = [row[index] for row in rows]
        if column_kinds[key] == "text":
            return np.array(
                ["" if cell.lower() in _NO_VALUE_TEXTS else cell for cell in cells], str
            )
        values = {}
        for cell in dict.fromkeys(cells):
            try:
                values[cell] = _parse_time_ns(cell) if key == "time" else read_number(cell)
            except ValueError:
                expected = (
                    "an ISO time, as 2014-06-16T05:56:07.5" if key == "time" else "a plain number"
                )
                raise QcorrError(
                    f"{name}, line {line_numbers[cells.index(cell)]}: {key} is {cell[:40]!r}, "
                    f"which is not {expected}. A spreadsheet may have changed it; plot the "
                    "original."
                ) from None
        return np.array([values[cell] for cell in cells], np.int64 if key == "time" else float)

    columns = _numbered_through({key: convert(key) for key in column_kinds})
    _check_distinct(columns, name)
    return columns


def _numbered_through(columns: RowBatch) -> RowBatch:
    """Return the rows with a network's channels numbered on from one baseline to the next."""
    if not {"station_x", "station_y"} <= columns.keys():
        return columns
    keys = list(
        zip(*(columns[key].tolist() for key in ("station_x", "station_y", "channel")), strict=True)
    )
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return columns | {"channel": np.array([numbers[key] for key in keys], float)}


def _check_coordinates(columns: RowBatch, name: str) -> None:
    """Refuse rows that lack the channel, phase bin or frequency at which to draw them."""
    for key in ("channel", "bin", "freq"):
        missing = np.isnan(columns.get(key, 0.0))
        # Without a sample rate, no row of a spectrum has a frequency.
        if missing.any() and not (key == "freq" and missing.all()):
            raise QcorrError(f"{name} has rows without a {key}. Remove them, or plot the original.")


def _check_distinct(columns: RowBatch, name: str) -> None:
    """Refuse different rows for one time and channel.

    Spreadsheets drop the fractions of seconds, which would pile integrations on each other.
    """
    axes = [columns[key] for key in ("time", "channel", "freq", "bin") if key in columns]
    coordinates = list(zip(*(key.tolist() for key in axes), strict=True))
    values = columns.get("rho", columns.get("amp", axes[0])).tolist()
    if len(set(coordinates)) < len(
        {(coordinate, repr(value)) for coordinate, value in zip(coordinates, values, strict=True)}
    ):
        raise QcorrError(
            f"{name} has different rows for one time and channel. A spreadsheet may have rounded "
            "the times; plot the original."
        )


def _parse_time_ns(cell: str) -> int:
    time = timescale.parse_utc(cell.replace(",", ".").lstrip("'"))
    if time is None:
        raise ValueError(cell)
    return round(time * timescale.NS_PER_SECOND)


def _parse_number(cell: str, decimal_mark: str) -> float:
    """Return the number in a cell, which may have its digits grouped in threes, or NaN if empty."""
    cell = re.sub(r"[\s']", "", cell).replace("−", "-")
    if cell.lower() in _NO_VALUE_TEXTS:
        return np.nan
    grouping = "." if decimal_mark == "," else ","
    if grouping in cell and not re.fullmatch(
        rf"-?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal_mark}\d*)?", cell
    ):
        raise ValueError(cell)
    return float(cell.replace(grouping, "").replace(",", "."))
