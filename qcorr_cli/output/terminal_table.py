"""Write a result's rows as a table for an 80-column terminal, rounded to their errors.

A field is a column of this table. It may combine columns of the result, as a value and its error.
"""

import math
import shutil
import textwrap
from collections.abc import Callable
from typing import Any

from qcorr_cli.output.columns import Result, RowBatch
from qcorr_cli.output.csv_writer import format_column
from qcorr_cli.output.destination import Sink
from qcorr_cli.output.number_formatting import plain, printable, sky_label, with_error

RowValues = dict[str, Any]
"""The values of one row, by column name, with `time` as ISO text."""
FieldFormatter = Callable[[RowValues], str]
"""A function that returns one field's text for a row."""

_WIDTH = 80
_MIN_FLAGS_WIDTH = len("  no_fringe")
_DROPPABLE_FIELDS = (
    "rho_crb",
    "step_x step_y",
    "n",
    "rho rho_imag",
    "pow_x pow_y",
    "phase",
    "sky/MHz",
)
"""The fields that are dropped, in this order, while the table is too wide. Files keep them."""


def _plain_field(name: str, style: str, scale: float = 1) -> FieldFormatter:
    """Return the formatter of a column times `scale`, in a `style` that `format` takes."""
    return lambda row: plain(row[name] * scale, style)


def _field_with_error(name: str, scale: float = 1, error: str | None = None) -> FieldFormatter:
    """Return the formatter of a column times `scale`, with its error, by default `<name>_err`."""
    return lambda row: with_error(row[name] * scale, row[error or f"{name}_err"] * scale)


def _generic_field(name: str) -> FieldFormatter:
    """Return the formatter of a column of any type, which gives a float five digits."""
    return lambda row: (
        plain(row[name], ".5g") if isinstance(row[name], float) else printable(row[name])
    )


def _phase_radians(row: RowValues) -> float:
    return math.atan2(row["rho_imag"], row["rho"])


def _amplitude_text(row: RowValues) -> str:
    """Return |ρ|, with the errors of ρ's parts projected along it."""
    angle = _phase_radians(row)
    error = math.hypot(math.cos(angle) * row["rho_err"], math.sin(angle) * row["rho_imag_err"])
    return with_error(math.hypot(row["rho"], row["rho_imag"]), error)


def _decibel_text(row: RowValues) -> str:
    return f"{10 * math.log10(row['power_x']):z.1f}" if row["power_x"] > 0 else "-"


def _residual_rate_text(row: RowValues) -> str:
    """Return the residual rate in ps/s. Its error is the fringe rate's over the sky frequency."""
    error = row["fringe_rate_err"] / (abs(row.get("sky_freq", 0)) or math.nan)
    rate = row["residual_rate"] * 1e12
    return with_error(rate, error * 1e12) if error > 0 else plain(rate, ".4g")


def _fields(result: Result, first_row: RowValues) -> dict[str, FieldFormatter]:
    """Return every field that the table could show, by its heading."""
    if "time" not in first_row:
        return {column.name: _generic_field(column.name) for column in result.columns}
    decimals = 3 if not first_row["duration"] < 1e-3 else 6 if first_row["duration"] > 2e-6 else 9
    fields: dict[str, FieldFormatter] = {
        "time": lambda row: row["time"][11 : 20 + decimals],
    }
    if "station_x" in first_row:
        fields["baseline"] = lambda row: printable(f"{row['station_x']}-{row['station_y']}")
    if is_self := result.provenance.get("pairs") == "self":
        fields["stream"] = _plain_field("x", "d")
    else:
        fields["x:y"] = lambda row: f"{row['x']}:{row['y']}"
    if "sky_freq" in first_row:
        fields["sky/MHz"] = lambda row: sky_label(row["sky_freq"])
    if "polarization" in first_row:
        fields["pol"] = lambda row: printable(row["polarization"][is_self:]) or "-"
    if "bin" in first_row:
        fields["bin"] = _plain_field("bin", "d")
    if result.kind == "fringe":
        return fields | _fringe_fields(first_row)
    powers = {
        f"pow_{side}": _plain_field(f"power_{side}", ".3f")
        for side in "xy"
        if "power_x" in first_row
    }
    parts = {"rho": _field_with_error("rho"), "rho_imag": _field_with_error("rho_imag")}
    if result.kind == "spectrum":
        own_power = {"power": _plain_field("power_x", ".3f"), "dB": _decibel_text}
        fields["freq/MHz"] = _plain_field("freq", ".5f", 1e-6)
        return fields | (own_power if is_self else parts | powers)
    fields["n"] = _plain_field("n", "d")
    if result.provenance.get("complex"):
        polar = {
            "|rho|": _amplitude_text,
            "phase": lambda row: plain(math.degrees(_phase_radians(row)), "z.1f"),
        }
        return fields | parts | polar | powers
    steps = {f"step_{side}": _plain_field(f"threshold_{side}", ".3f") for side in "xy"}
    return (
        fields
        | {"rho": parts["rho"]}
        | (powers or {"rho_crb": _plain_field("rho_crb", ".2g")} | steps)
    )


def _fringe_fields(first_row: RowValues) -> dict[str, FieldFormatter]:
    fields = {
        "delay/us": _field_with_error("delay", 1e6),
        "rate/Hz": _field_with_error("fringe_rate"),
    }
    if "residual_delay" in first_row:  # the model's own delay and rate say nothing of the station
        fields = {
            "resid/ns": _field_with_error("residual_delay", 1e9, "delay_err"),
            "resid/ps/s": _residual_rate_text,
        }
    return fields | {"amp": _field_with_error("amp"), "snr": _plain_field("snr", ".1f")}


def _fit_to_width(widths: dict[str, int]) -> tuple[dict[str, int], int]:
    """Return the widths of the fields that leave space for a flag, and the gap between them.

    Fields first move closer together, and only then are any dropped.
    """

    def fits(gap: int) -> bool:
        return sum(widths.values()) + gap * (len(widths) - 1) + _MIN_FLAGS_WIDTH <= _WIDTH

    # A plain table keeps its fields, even if very short integrations make its times long.
    is_crowded = bool(widths.keys() & {"sky/MHz", "pol", "bin", "|rho|"})
    for droppable in map(str.split, _DROPPABLE_FIELDS if is_crowded else ()):
        is_all_of_rho = "rho" in droppable and "|rho|" not in widths
        is_profile = "pow_x" in droppable and "bin" in widths
        if not (fits(1) or is_all_of_rho or is_profile):
            widths = {name: width for name, width in widths.items() if name not in droppable}
    return widths, 2 if fits(2) else 1


def _with_flags(line: str, flags: str, width: int) -> str:
    """Return a line with its flags. If they do not fit, they stand at the right of the next one."""
    if len(line) + 2 + len(flags) <= width or not flags:
        return f"{line}  {flags}".rstrip()
    lines = textwrap.wrap(flags.replace("|", "| "), width)
    return "\n".join([line, *(own.replace(" ", "").rjust(width) for own in lines)])


class TableWriter:
    """A writer of the table, whose first rows set the widths, as later ones are not known yet.

    Each baseline of a network has its own widths and headings.
    """

    def __init__(self, sink: Sink, result: Result) -> None:
        self._sink, self._result = sink, result
        self._fields: dict[str, FieldFormatter] = {}
        self._widths: list[int] = []
        self._line_width = max(shutil.get_terminal_size().columns * sink.is_terminal, _WIDTH)
        self._baseline: object = None
        self._date = ""
        self._estimators: dict[str, None] = {}

    def write(self, batch: RowBatch) -> None:
        """Append a batch of rows, with a caption wherever the date or the estimators change."""
        columns = {
            column.name: format_column(column, batch[column.name])
            if column.kind == "time"
            else batch[column.name].tolist()
            for column in self._result.columns
        }
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        baseline = rows[0].get("station_x"), rows[0].get("station_y")
        heading = [self._lay_out(rows)] if baseline != self._baseline else []
        self._baseline = baseline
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

    def _lay_out(self, rows: list[RowValues]) -> str:
        """Settle the fields and their widths, and return the line of their headings."""
        fields, has_flags = self._fields or _fields(self._result, rows[0]), "flags" in rows[0]
        widths = {
            name: max(len(name), *(len(field(row)) for row in rows))
            for name, field in fields.items()
        }
        widths, gap = _fit_to_width(widths) if has_flags else (widths, 2)
        self._fields = {name: fields[name] for name in widths}
        # A later value may grow into the wider gap, as for a minus sign.
        first, *others = widths.values()
        self._widths = [first, *(width + gap - 1 for width in others)]
        return self._line(list(widths), "flags" * has_flags)

    def _caption(self, row: RowValues) -> str:
        parts = [f"{self._date} UTC", " or ".join(self._estimators)]
        parts += [f"{row['bits']}-bit"] if "bits" in row else []
        if "power" in self._fields:
            return f"{self._date} UTC; each stream's mean power is 1"
        parts += ["resid = measured - model"] if "resid/ns" in self._fields else []
        return ", ".join(filter(None, parts)) + "; 0.123(45) is 0.123 +/- 0.045"

    def _line(self, texts: list[str], flags: str) -> str:
        padded = [text.rjust(width) for text, width in zip(texts, self._widths, strict=True)]
        return _with_flags(" ".join(padded), flags, self._line_width)

    def finish(self, is_complete: bool) -> None:
        """Do nothing, since the error message says so if the table was cut short."""
