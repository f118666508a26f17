"""A table for an 80-column terminal, with values rounded to their errors."""

import math
from collections.abc import Callable
from typing import Any

from qcorr_cli.output.columns import Batch, Result
from qcorr_cli.output.sink import Sink
from qcorr_cli.output.text import cells

Row = dict[str, Any]
Field = tuple[str, int, Callable[[Row], str]]
"""Heading, width and content."""


def with_error(value: float, error: float) -> str:
    """As 0.0653(57): two digits of the error, in units of the last digit."""
    if not math.isfinite(value):
        return "-"
    if not 0 < error < math.inf:
        return f"{value:.6g}"
    decimals = min(max(1 - math.floor(math.log10(float(f"{error:.1e}"))), 0), 10)
    return f"{value:.{decimals}f}({max(error * 10**decimals, 1):.0f})"


def _plain(name: str, style: str) -> Callable[[Row], str]:
    return lambda row: format(row[name], style) if math.isfinite(row[name]) else "-"


def _measured(name: str, scale: float = 1) -> Callable[[Row], str]:
    return lambda row: with_error(row[name] * scale, row[f"{name}_err"] * scale)


def _fields(result: Result, first: Batch) -> list[Field]:
    if "time" not in first:
        return [
            (c.name, max(len(c.name), c.width or 9), _any_value(c.name)) for c in result.columns
        ]
    shortest = first["duration"][0]
    decimals = 3 if not shortest < 1e-3 else 6 if shortest > 2e-6 else 9
    if result.kind == "fringe":
        decimals = 1 if not shortest < 0.2 else decimals
    fields: list[Field] = [
        ("time", 9 + decimals, lambda row: row["time"][11 : 20 + decimals]),
        ("x:y", 5, lambda row: f"{row['x']}:{row['y']}"),
    ]
    if result.kind == "fringe":
        return [
            *fields,
            ("delay/ns", 14, _measured("delay", 1e9)),
            ("rate/Hz", 12, _measured("fringe_rate")),
            ("amp", 11, _measured("amp")),
            ("snr", 6, _plain("snr", ".1f")),
            ("false", 5, _plain("false_alarm", ".0e")),
        ]
    if result.kind == "spectrum":
        return [
            *fields,
            ("freq/MHz", 10, lambda row: f"{row['freq'] / 1e6:.5f}".replace("nan", "-")),
            ("rho", 12, _measured("rho")),
            ("rho_imag", 12, _measured("rho_imag")),
            ("power", 13, lambda row: f"{row['power_x']:.3f} {row['power_y']:6.3f}".replace("nan", "-")),
        ]
    fields += [("n", 10, _plain("n", "d")), ("rho", 14, _measured("rho"))]
    if result.provenance.get("complex"):
        fields.append(("rho_imag", 14, _measured("rho_imag")))
    else:
        fields.append(("rho_crb", 8, _plain("rho_crb", ".2g")))
    steps = _plain("threshold_x", ".2f"), _plain("threshold_y", ".2f")
    return [*fields, ("step/σ", 9, lambda row: " ".join(step(row) for step in steps))]


def _any_value(name: str) -> Callable[[Row], str]:
    return lambda row: _plain(name, ".5g")(row) if isinstance(row[name], float) else str(row[name])


class TableWriter:
    def __init__(self, sink: Sink, result: Result) -> None:
        self._sink, self._result = sink, result
        self._fields: list[Field] = []
        self._caption = ""

    def write(self, batch: Batch) -> None:
        columns = {
            c.name: cells(c, batch[c.name]) if c.kind == "time" else batch[c.name].tolist()
            for c in self._result.columns
        }
        lines = []
        for values in zip(*columns.values(), strict=True):
            row = dict(zip(columns, values, strict=True))
            if "time" in row and (caption := self._caption_of(row)) != self._caption:
                lines.append(caption)
                self._caption = caption
            if not self._fields:
                self._fields = _fields(self._result, batch)
                lines.append(self._line([f[0] for f in self._fields], "flags" * ("flags" in row)))
            lines.append(self._line([f[2](row) for f in self._fields], row.get("flags", "")))
        self._sink.append("".join(f"{line}\n" for line in lines).encode())

    def _caption_of(self, row: Row) -> str:
        method = f", {row['estimator']}, {row['bits']}-bit" if "estimator" in row else ""
        return f"{row['time'][:10]} UTC{method}; 0.123(45) is 0.123 ± 0.045"

    def _line(self, texts: list[str], flags: str) -> str:
        padded = [text.rjust(field[1]) for text, field in zip(texts, self._fields, strict=True)]
        return " ".join([*padded, f" {flags}"]).rstrip()

    def finish(self, is_complete: bool) -> None:
        """The error message says so, if the table was cut short."""
