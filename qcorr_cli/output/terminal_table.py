"""A table for an 80-column terminal, with values rounded to their errors."""

import math
from collections.abc import Callable
from typing import Any

from qcorr_cli.output.columns import Result, RowBatch
from qcorr_cli.output.csv_tables import cells, printable
from qcorr_cli.output.destination import Sink
from qcorr_cli.output.number_formats import plain, sky_label, with_error

Row = dict[str, Any]
Field = Callable[[Row], str]

_WIDTH = 80
_LEAST_FOR_FLAGS = len("  no_fringe")
_SPARE = ("rho_crb", "step_x step_y", "n", "rho rho_imag", "pow_x pow_y", "phase", "sky/MHz")
"""What gives way, in this order, while the table is too wide. A file gets every column."""


def _plain(name: str, style: str, scale: float = 1) -> Field:
    return lambda row: plain(row[name] * scale, style)


def _measured(name: str, scale: float = 1, error: str | None = None) -> Field:
    return lambda row: with_error(row[name] * scale, row[error or f"{name}_err"] * scale)


def _as_it_is(name: str) -> Field:
    return lambda row: (
        plain(row[name], ".5g") if isinstance(row[name], float) else printable(row[name])
    )


def _angle(row: Row) -> float:
    return math.atan2(row["rho_imag"], row["rho"])


def _amplitude(row: Row) -> str:
    angle = _angle(row)
    error = math.hypot(math.cos(angle) * row["rho_err"], math.sin(angle) * row["rho_imag_err"])
    return with_error(math.hypot(row["rho"], row["rho_imag"]), error)


def _residual_rate(row: Row) -> str:
    """In ps/s. Its error is that of the fringe rate over the sky frequency."""
    error = row["fringe_rate_err"] / (abs(row.get("sky_freq", 0)) or math.nan)
    rate = row["residual_rate"] * 1e12
    return with_error(rate, error * 1e12) if error > 0 else plain(rate, ".4g")


def _fields(result: Result, first: Row) -> dict[str, Field]:
    """Every field that the table could show, by its heading."""
    if "time" not in first:
        return {column.name: _as_it_is(column.name) for column in result.columns}
    decimals = 3 if not first["duration"] < 1e-3 else 6 if first["duration"] > 2e-6 else 9
    fields: dict[str, Field] = {
        "time": lambda row: row["time"][11 : 20 + decimals],
        "x:y": lambda row: f"{row['x']}:{row['y']}",
    }
    if "sky_freq" in first:
        fields["sky/MHz"] = lambda row: sky_label(row["sky_freq"])
    if "polarization" in first:
        fields["pol"] = lambda row: printable(row["polarization"]) or "-"
    if "bin" in first:
        fields["bin"] = _plain("bin", "d")
    if result.kind == "fringe":
        return fields | _fringe_fields(first)
    powers = {f"pow_{side}": _plain(f"power_{side}", ".3f") for side in "xy" if "power_x" in first}
    parts = {"rho": _measured("rho"), "rho_imag": _measured("rho_imag")}
    if result.kind == "spectrum":
        return fields | {"freq/MHz": _plain("freq", ".5f", 1e-6)} | parts | powers
    fields["n"] = _plain("n", "d")
    if result.provenance.get("complex"):
        polar = {"|rho|": _amplitude, "phase": lambda row: plain(math.degrees(_angle(row)), "z.1f")}
        return fields | parts | polar | powers
    steps = {f"step_{side}": _plain(f"threshold_{side}", ".3f") for side in "xy"}
    return (
        fields | {"rho": parts["rho"]} | (powers or {"rho_crb": _plain("rho_crb", ".2g")} | steps)
    )


def _fringe_fields(first: Row) -> dict[str, Field]:
    fields = {"delay/us": _measured("delay", 1e6), "rate/Hz": _measured("fringe_rate")}
    if "residual_delay" in first:  # the model's own delay and rate say nothing of the station
        fields = {
            "resid/ns": _measured("residual_delay", 1e9, "delay_err"),
            "resid/ps/s": _residual_rate,
        }
    return fields | {"amp": _measured("amp"), "snr": _plain("snr", ".1f")}


def _fitted(widths: dict[str, int]) -> tuple[dict[str, int], int]:
    """The fields that leave room for a flag, and the spaces between them.

    Fields first move closer together, and only then give way.
    """

    def fits(gap: int) -> bool:
        return sum(widths.values()) + gap * (len(widths) - 1) + _LEAST_FOR_FLAGS <= _WIDTH

    # A plain table keeps its fields, even if very short rows make its times long.
    is_crowded = bool(widths.keys() & {"sky/MHz", "pol", "bin", "|rho|"})
    for spare in map(str.split, _SPARE if is_crowded else ()):
        is_all_of_rho = "rho" in spare and "|rho|" not in widths
        is_profile = "pow_x" in spare and "bin" in widths
        if not (fits(1) or is_all_of_rho or is_profile):
            widths = {name: width for name, width in widths.items() if name not in spare}
    return widths, 2 if fits(2) else 1


class TableWriter:
    """The first rows set the fields and their widths, since later ones are not known yet."""

    def __init__(self, sink: Sink, result: Result) -> None:
        self._sink, self._result = sink, result
        self._fields: dict[str, Field] = {}
        self._widths: list[int] = []
        self._date = ""
        self._estimators: dict[str, None] = {}

    def write(self, batch: RowBatch) -> None:
        columns = {
            c.name: cells(c, batch[c.name]) if c.kind == "time" else batch[c.name].tolist()
            for c in self._result.columns
        }
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        heading = [] if self._fields else [self._lay_out(rows)]
        used = dict.fromkeys(filter(None, columns.get("estimator", [])))
        if "time" in columns and used.keys() - self._estimators:
            self._estimators, self._date = self._estimators | used, ""  # the caption is due again
        lines = []
        for row in rows:
            if row.get("time", "")[:10] != self._date:
                self._date = row["time"][:10]
                lines.append(self._caption(row))
            texts = [field(row) for field in self._fields.values()]
            lines += [*heading, self._line(texts, row.get("flags", ""))]
            heading = []
        self._sink.append("".join(f"{line}\n" for line in lines).encode())

    def _lay_out(self, rows: list[Row]) -> str:
        """Settle the fields, and give the line of their headings."""
        fields, has_flags = _fields(self._result, rows[0]), "flags" in rows[0]
        widths = {
            name: max(len(name), *(len(field(row)) for row in rows))
            for name, field in fields.items()
        }
        widths, gap = _fitted(widths) if has_flags else (widths, 2)
        self._fields = {name: fields[name] for name in widths}
        # A later value may grow into the wider gap, as for a minus sign.
        first, *others = widths.values()
        self._widths = [first, *(width + gap - 1 for width in others)]
        return self._line(list(widths), "flags" * has_flags)

    def _caption(self, row: Row) -> str:
        parts = [f"{self._date} UTC", " or ".join(self._estimators)]
        parts += [f"{row['bits']}-bit"] if "bits" in row else []
        parts += ["resid is beyond the model"] if "resid/ns" in self._fields else []
        return ", ".join(filter(None, parts)) + "; 0.123(45) is 0.123 +/- 0.045"

    def _line(self, texts: list[str], flags: str) -> str:
        padded = [text.rjust(width) for text, width in zip(texts, self._widths, strict=True)]
        return " ".join([*padded, f" {flags}"]).rstrip()

    def finish(self, is_complete: bool) -> None:
        """The error message says so, if the table was cut short."""
