"""Define a result, and the columns of each kind of result. Their names and order are a contract."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from qcorr_cli.array_helpers import Array
from qcorr_cli.output.number_formatting import printable

FORMAT_VERSION = 1
"""The version of the layout of ECSV and FITS results."""

RowBatch = dict[str, Array]
"""Some rows of a result, as an array of shape (n_rows,) for each column's name.

`time` is in nanoseconds on qcorr's time scale, and NaN means no value.
"""


@dataclass(frozen=True)
class Column:
    """One column of a result, with the description and the unit that a file's header gives it."""

    name: str
    kind: str
    """The type of the values: `time`, `float`, `int` or `text`."""
    description: str
    unit: str = ""
    width: int = 0
    """The most characters in a value of a text column."""


@dataclass
class Result:
    """The output of a job, whose rows are computed only as `batches` is read."""

    kind: str
    """The name of the product, as `correlate`, `spectrum` or `fringe`."""
    columns: list[Column]
    batches: Iterator[RowBatch]
    provenance: dict[str, str | int | float] = field(default_factory=dict)
    """The record of how the result was made, by FITS keyword in lower case."""
    start_ns: int = 0
    """The time at which the data start, in nanoseconds on qcorr's time scale."""
    inputs: list[Path] = field(default_factory=list)
    """The files that the job reads, which no output may replace."""
    expected_rows: int | None = None
    """The rough number of rows in all the batches, or None if that is not known."""


_COLUMNS = {
    column.name: column
    for column in [
        Column("time", "time", "middle of the integration, UTC"),
        Column("duration", "float", "length of the integration", "s"),
        Column("channel", "int", "number of the pair"),
        Column("x", "int", "first stream"),
        Column("y", "int", "second stream"),
        Column("freq", "float", "frequency from the band's zero", "Hz"),
        Column("n", "int", "valid sample pairs"),
        Column("rho", "float", "real part of <x y*>, normalized"),
        Column("rho_err", "float", "standard error of rho"),
        Column("rho_crb", "float", "Cramer-Rao bound, independent samples"),
        Column("rho_imag", "float", "imaginary part of <x y*>, normalized"),
        Column("rho_imag_err", "float", "standard error of rho_imag"),
        Column("threshold_x", "float", "step of x, in sigma"),
        Column("threshold_y", "float", "step of y, in sigma"),
        Column("estimator", "text", "estimator that made the row", width=10),
        Column("bits", "int", "bits used; the fewer of x and y"),
        Column("delay", "float", "delay of y at the row's time", "s"),
        Column("delay_err", "float", "standard error of delay", "s"),
        Column("fringe_rate", "float", "growth of the phase of <x y*>", "Hz"),
        Column("fringe_rate_err", "float", "standard error of fringe_rate", "Hz"),
        Column("amp", "float", "magnitude of the correlation"),
        Column("amp_err", "float", "standard error of amp"),
        Column("phase", "float", "phase of <x y*>", "deg"),
        Column("power_x", "float", "power of x; the band's mean is 1"),
        Column("power_y", "float", "power of y; the band's mean is 1"),
        Column("snr", "float", "amp over the noise without a fringe"),
        Column("false_alarm", "float", "chance of such a peak in noise"),
        Column("bin", "int", "phase bin of the period"),
        Column("sky_freq", "float", "sky frequency of x's band zero; <0 if LSB", "Hz"),
        Column("polarization", "text", "polarization of x, then of y", width=4),
        Column("bandwidth", "float", "width of the band that was correlated", "Hz"),
        Column("station_x", "text", "station of x", width=32),
        Column("station_y", "text", "station of y", width=32),
        Column("residual_delay", "float", "delay beyond the whole model", "s"),
        Column("residual_rate", "float", "delay rate beyond the whole model", "s/s"),
        Column("flags", "text", "reasons for doubt, joined by |", width=96),
    ]
}


def _standard_columns(names: str) -> list[Column]:
    """Return the named columns, after those of time and pair and before `flags`."""
    return [_COLUMNS[name] for name in f"time duration channel x y {names} flags".split()]


def with_extras(columns: list[Column], names: list[str]) -> list[Column]:
    """Return the columns with those that an option adds, which stand just before `flags`."""
    return [*columns[:-1], *(_COLUMNS[name] for name in names), columns[-1]]


CORRELATE = _standard_columns(
    "n rho rho_err rho_crb rho_imag rho_imag_err threshold_x threshold_y estimator bits"
)
SPECTRUM = _standard_columns("freq n rho rho_err rho_imag rho_imag_err amp phase power_x power_y")
FRINGE = _standard_columns(
    "n delay delay_err fringe_rate fringe_rate_err amp amp_err phase snr false_alarm"
)


def result_metadata(result: Result) -> dict[str, object]:
    """Return a result's metadata, as an astropy table or a file's header holds it."""
    provenance = {
        key: printable(value) if isinstance(value, str) else value
        for key, value in result.provenance.items()
    }
    return {"product": result.kind, "formatv": FORMAT_VERSION, **provenance}
