"""A table for an 80-column terminal, with values rounded to their errors."""

import math
from collections.abc import Callable
from typing import Any

from qcorr_cli.output.columns import Batch, Result
from qcorr_cli.output.sink import Sink
from qcorr_cli.output.text import cells

Row = dict[str, Any]
Field = Callable[[Row], str]


def with_error(value: float, error: float) -> str:
    """As 0.0653(57): two digits of the error, in units of the last digit."""
    if not math.isfinite(value):
        return "-"
    if not 0 < error < math.inf:
        return f"{value:.6g}"
    decimals = min(max(1 - math.floor(math.log10(float(f"{error:.1e}"))), 0), 10)
    return f"{value:.{decimals}f}({max(error * 10**decimals, 1):.0f})"


def _plain(name: str, style: str, scale: float = 1) -> Field:
    return lambda row: format(row[name] * scale, style) if math.isfinite(row[name]) else "-"


def _measured(name: str, scale: float = 1) -> Field:
    return lambda row: with_error(row[name] * scale, row[f"{name}_err"] * scale)


def _magnitude(row: Row) -> str:
    return with_error(math.hypot(row["rho"], row["rho_imag"]), row["rho_err"]).partition("(")[0]


def _as_it_is(name: str) -> Field:
    return lambda row: _plain(name, ".5g")(row) if isinstance(row[name], float) else str(row[name])


def _fields(result: Result, first: Row) -> dict[str, Field]:
    if "time" not in first:
        return {column.name: _as_it_is(column.name) for column in result.columns}
    decimals = 3 if not first["duration"] < 1e-3 else 6 if first["duration"] > 2e-6 else 9
    fields: dict[str, Field] = {
        "time": lambda row: row["time"][11 : 20 + decimals],
        "x:y": lambda row: f"{row['x']}:{row['y']}",
    }
    if result.kind == "fringe":
        return fields | {
            "delay/us": _measured("delay", 1e6),
            "rate/Hz": _measured("fringe_rate"),
            "amp": _measured("amp"),
            "snr": _plain("snr", ".1f"),
        }
    if result.kind == "spectrum":
        return fields | {
            "freq/MHz": _plain("freq", ".5f", 1e-6),
            "rho": _measured("rho"),
            "rho_imag": _measured("rho_imag"),
            "pow_x": _plain("power_x", ".3f"),
            "pow_y": _plain("power_y", ".3f"),
        }
    fields |= {"n": _plain("n", "d"), "rho": _measured("rho")}
    if result.provenance.get("complex"):
        return fields | {
            "rho_imag": _measured("rho_imag"),
            "|rho|": _magnitude,
            "estimator": _as_it_is("estimator"),
        }
    return fields | {
        "rho_crb": _plain("rho_crb", ".2g"),
        "step_x": _plain("threshold_x", ".3f"),
        "step_y": _plain("threshold_y", ".3f"),
    }


class TableWriter:
    """The first rows set the columns' widths, since later ones are not known yet."""

    def __init__(self, sink: Sink, result: Result) -> None:
        self._sink, self._result = sink, result
        self._fields: dict[str, Field] = {}
        self._widths: list[int] = []
        self._date = ""

    def write(self, batch: Batch) -> None:
        columns = {
            c.name: cells(c, batch[c.name]) if c.kind == "time" else batch[c.name].tolist()
            for c in self._result.columns
        }
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        self._fields = self._fields or _fields(self._result, rows[0])
        texts = [[field(row) for field in self._fields.values()] for row in rows]
        heading = []
        if not self._widths:
            self._widths = [
                max(map(len, each)) + 1 for each in zip(self._fields, *texts, strict=True)
            ]
            heading = [self._line(list(self._fields), "flags" * ("flags" in columns))]
        lines = []
        for row, text in zip(rows, texts, strict=True):
            if row.get("time", "")[:10] != self._date:
                self._date = row["time"][:10]
                lines.append(self._caption(row))
            lines += [*heading, self._line(text, row.get("flags", ""))]
            heading = []
        self._sink.append("".join(f"{line}\n" for line in lines).encode())

    def _caption(self, row: Row) -> str:
        named = [row["estimator"]] if "estimator" in row.keys() - self._fields else []
        parts = [f"{self._date} UTC", *named, *([f"{row['bits']}-bit"] if "bits" in row else [])]
        return ", ".join(parts) + "; 0.123(45) is 0.123 +/- 0.045"

    def _line(self, texts: list[str], flags: str) -> str:
        padded = [text.rjust(width) for text, width in zip(texts, self._widths, strict=True)]
        return " ".join([*padded, f" {flags}"]).rstrip().removeprefix(" ")

    def finish(self, is_complete: bool) -> None:
        """The error message says so, if the table was cut short."""
