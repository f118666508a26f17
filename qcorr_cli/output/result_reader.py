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
from qcorr_cli.arrays import Array
from qcorr_cli.errors import QcorrError
from qcorr_cli.output.columns import CORRELATE, FRINGE, SPECTRUM, RowBatch, with_extras

_SKY = ["sky_freq", "polarization"]
_KINDS = {
    "fringe": with_extras(FRINGE, [*_SKY, "residual_delay", "residual_rate"]),
    "spectrum": with_extras(SPECTRUM, _SKY),
    "correlate": with_extras(CORRELATE, [*_SKY, "bin", "power_x", "power_y"]),
}
"""Every column that each kind of result may have."""
_NEEDED = {
    "fringe": "time channel delay delay_err fringe_rate fringe_rate_err amp amp_err",
    "spectrum": "time channel freq rho rho_imag rho_err power_x power_y",
    "correlate": "time channel rho rho_err",
}
_NO_VALUE = {"", "nan", "na", "n/a", "#n/a", "null", "none", "--"}
_LARGEST = 1e100
"""No result holds such a number, and its square still fits a float."""
_MOST_TITLE_LINES = 200
"""Above the header row, not counting comments."""
_CUT_SHORT = re.compile(r'"?# (- \{)?complete: false\b')
"""At the start of a line, where no user's text can stand: YAML indents what it wraps."""

Header = dict[str, object]


@dataclass(frozen=True)
class StoredResult:
    """The rows of a result, and what its file says about them."""

    kind: str
    columns: RowBatch
    """Numbers as floats; `time` in seconds from `start`."""
    start: str
    header: Header
    """By FITS keyword, in lower case. Plain CSV has none."""

    @property
    def is_complete(self) -> bool:
        """False if the file says that its run was cut short."""
        return bool(self.header.get("complete", True))

    def number(self, key: str) -> float | None:
        """A positive number from the header, if it has one."""
        value = self.header.get(key)
        return float(value) if isinstance(value, int | float) and 0 < value < _LARGEST else None


def read_result(name: str) -> StoredResult:
    """`-` is standard input."""
    try:
        data = sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
    except OSError as error:
        raise QcorrError(f"cannot read {name}: {error.strerror}. Check the path.") from None
    read = _from_fits if data.startswith(b"SIMPLE  =") else _from_text
    kind, columns, header = read(data, name)
    nanoseconds = columns["time"]
    if not len(nanoseconds):
        raise QcorrError(f"{name} has no rows. Make the result again.")
    columns["time"] = (nanoseconds - nanoseconds.min()) / timescale.NANO
    for values in columns.values():
        if values.dtype.kind == "f":
            values[np.abs(values) > _LARGEST] = np.nan
    if "flags" in columns:
        columns["flags"] = np.char.lower(columns["flags"].astype(str))
    _check_places(columns, name)
    return StoredResult(
        kind,
        columns,
        timescale.iso_time(Fraction(int(nanoseconds.min()), timescale.NANO)),
        header,
    )


def _kind_of(names: list[str]) -> str | None:
    return next(
        (kind for kind, needed in _NEEDED.items() if set(needed.split()) <= set(names)), None
    )


def _not_a_result(name: str) -> QcorrError:
    return QcorrError(
        f"{name} is not a result of correlate, spectrum or fringe: no header row names the columns "
        "time, channel, rho and rho_err. Make it with one of those commands and -o."
    )


def _from_fits(data: bytes, name: str) -> tuple[str, RowBatch, Header]:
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
        int(timescale.midnight(int(table.header["MJDREF"]) - timescale.MJD_2000)) * timescale.NANO
    )
    times = midnight + np.rint(columns.pop("time") * timescale.NANO).astype(np.int64)
    columns = {
        key: np.char.strip(values.astype(str))
        if values.dtype.kind in "SU"
        else values.astype(float)
        for key, values in columns.items()
    }
    return kind, columns | {"time": times}, header


def _unescaped(value: object) -> object:
    """A FITS header holds only ASCII, so its writer gave other letters as escapes."""
    if not isinstance(value, str):
        return value
    escape = r"\\x[0-9a-f]{2}|\\u[0-9a-f]{4}|\\U000[0-9a-f]{5}"
    return re.sub(escape, lambda match: chr(int(match[0][2:], 16)), value)


def _decoded(data: bytes) -> str:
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


def _from_text(data: bytes, name: str) -> tuple[str, RowBatch, Header]:
    text = _decoded(data).replace("\0", "").rstrip("\x1a")
    lines = text.splitlines()
    uncommented = (each for each in enumerate(lines) if not each[1].startswith(("#", '"#')))
    for number, line in islice(uncommented, _MOST_TITLE_LINES):
        for delimiter in ",;\t| ":
            names = [cell.strip(" \"'\xa0\ufeff").lower() for cell in line.split(delimiter)]
            if kind := _kind_of(names):
                columns = _columns(lines, number, names, delimiter, kind, name)
                is_complete = not any(map(_CUT_SHORT.match, lines))
                return kind, columns, _ecsv_header(lines[:number]) | {"complete": is_complete}
    raise _not_a_result(name)


def _ecsv_header(lines: list[str]) -> Header:
    """It only adds to a title, so one that a spreadsheet has spoilt is passed over."""
    if not lines or not lines[0].startswith("# %ECSV"):
        return {}
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    try:
        return dict(get_header_from_yaml(line[2:] for line in lines[1:])["meta"])
    except (YamlParseError, KeyError, TypeError, ValueError):
        return {}


def _columns(
    lines: list[str], header: int, names: list[str], delimiter: str, kind: str, name: str
) -> RowBatch:
    wanted = {c.name: c.kind for c in _KINDS[kind] if c.name in names}
    last_needed = max(names.index(key) for key in wanted if wanted[key] != "text")
    rows, numbers = [], []
    try:
        for number, row in enumerate(
            csv.reader(lines[header + 1 :], delimiter=delimiter), header + 2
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
            numbers.append(number)
    except csv.Error as error:
        raise QcorrError(
            f"{name} is not readable as CSV ({error}). Save it as plain CSV."
        ) from None

    # Errors are below 1, so they show which mark the whole file uses for decimals.
    errors = names.index("amp_err" if kind == "fringe" else "rho_err")
    read_number = partial(
        _number, decimal_mark="," if any("," in row[errors] for row in rows) else "."
    )

    def convert(key: str) -> Array:
        index = names.index(key)
        cells = [row[index] for row in rows]
        if wanted[key] == "text":
            return np.array(["" if cell.lower() in _NO_VALUE else cell for cell in cells], str)
        values = {}
        for cell in dict.fromkeys(cells):
            try:
                values[cell] = _time(cell) if key == "time" else read_number(cell)
            except ValueError:
                want = (
                    "an ISO time, as 2014-06-16T05:56:07.5" if key == "time" else "a plain number"
                )
                raise QcorrError(
                    f"{name}, line {numbers[cells.index(cell)]}: {key} is {cell[:40]!r}, which is "
                    f"not {want}. A spreadsheet may have changed it; plot the original."
                ) from None
        return np.array([values[cell] for cell in cells], np.int64 if key == "time" else float)

    columns = {key: convert(key) for key in wanted}
    _check_distinct(columns, name)
    return columns


def _check_places(columns: RowBatch, name: str) -> None:
    for key in ("channel", "bin", "freq"):
        missing = np.isnan(columns.get(key, 0.0))
        # Without a sample rate, no row of a spectrum has a frequency.
        if missing.any() and not (key == "freq" and missing.all()):
            raise QcorrError(f"{name} has rows without a {key}. Remove them, or plot the original.")


def _check_distinct(columns: RowBatch, name: str) -> None:
    """Spreadsheets drop the fractions of seconds, which would pile integrations on each other."""
    keys = [columns[key] for key in ("time", "channel", "freq", "bin") if key in columns]
    places = list(zip(*(key.tolist() for key in keys), strict=True))
    values = columns.get("rho", columns.get("amp", keys[0])).tolist()
    if len(set(places)) < len(
        {(place, repr(value)) for place, value in zip(places, values, strict=True)}
    ):
        raise QcorrError(
            f"{name} has different rows for one time and channel. A spreadsheet may have rounded "
            "the times; plot the original."
        )


def _time(cell: str) -> int:
    time = timescale.parse_utc(cell.replace(",", ".").lstrip("'"))
    if time is None:
        raise ValueError(cell)
    return round(time * timescale.NANO)


def _number(cell: str, decimal_mark: str) -> float:
    cell = re.sub(r"[\s']", "", cell).replace("−", "-")
    if cell.lower() in _NO_VALUE:
        return np.nan
    grouping = "." if decimal_mark == "," else ","
    if grouping in cell and not re.fullmatch(
        rf"-?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal_mark}\d*)?", cell
    ):
        raise ValueError(cell)
    return float(cell.replace(grouping, "").replace(",", "."))
