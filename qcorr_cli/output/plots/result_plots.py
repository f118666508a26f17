"""Draw a stored result for `qcorr plot`.

A spectrum is drawn against frequency, and a folded result against the phase of its period, both
averaged over time. Any other result is drawn against time, or against channel if it has only one
integration. This module chooses the quantities, and `panels` draws them.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.array_helpers import BoolArray, RealArray, ratio
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.number_formatting import sky_label
from qcorr_cli.output.plots.panels import Panel, Points, amplitude_and_phase, draw_panels
from qcorr_cli.output.plots.style_and_saving import (
    delay_unit,
    frequency_unit,
    plain_text,
    shortened,
    time_unit,
)
from qcorr_cli.output.result_reader import StoredResult

_MAX_SEPARATE_BINS = 8
"""The most phase bins that are drawn as points. A line would suggest a shape between so few."""


@plain_text()
def draw_result(result: StoredResult, name: str) -> Figure:
    """Return the picture that suits a result. `name` is the result's file, for the title."""
    draw = _draw_profile if "bin" in result.columns else _draw_series
    return (_draw_spectrum if result.kind == "spectrum" else draw)(result, _title(result, name))


def _title(result: StoredResult, name: str) -> str:
    """Return the stations, source and time, above the file's name. Plain CSV has only the time."""
    header = result.header
    stations = [
        shortened(str(header.get(f"station{side}") or Path(str(header[f"input{side}"])).name), 22)
        for side in (1, 2)
        if f"station{side}" in header or f"input{side}" in header
    ]
    source = shortened(str(header.get("source", "")), 20)
    subject = ", ".join(filter(None, [" × ".join(stations), source, f"{result.start} UTC"]))
    file = "standard input" if name == "-" else shortened(Path(name).name, 36)
    return f"{subject}\n{file}" + " (cut short)" * (not result.is_complete)


def _draw_series(result: StoredResult, title: str) -> Figure:
    """Draw every row as a point against time, or against channel if there is one integration."""
    columns = result.columns
    points = Points(
        columns["time"] if columns["time"].any() else None,
        "time (s)",
        columns["channel"],
        _channel_names(columns),
        _flagged_rows(columns),
        _flag_label(columns),
    )
    panels = _fringe_panels(columns) if result.kind == "fringe" else _correlation_panels(columns)
    return draw_panels(title, points, panels)


def _fringe_panels(columns: RowBatch) -> list[Panel]:
    """Return the panels of `fringe`. With geometry they show residuals: the model dwarfs them."""
    rate_error = columns["fringe_rate_err"]
    if "residual_delay" in columns:
        delay = Panel(
            "residual delay (ns)",
            "signed",
            columns["residual_delay"] * 1e9,
            columns["delay_err"] * 1e9,
        )
    else:
        size, unit = delay_unit(columns["delay"])
        delay = Panel(
            f"delay ({unit})", "offset", columns["delay"] / size, columns["delay_err"] / size
        )
    rate = Panel("fringe rate (Hz)", "signed", columns["fringe_rate"], rate_error)
    if np.isfinite(columns.get("residual_rate", np.nan)).any():
        error = ratio(rate_error, np.abs(columns.get("sky_freq", 0.0)))
        rate = Panel(
            "residual rate (ps/s)", "signed", columns["residual_rate"] * 1e12, error * 1e12
        )
    panels = [delay, rate, Panel("amplitude", "magnitude", columns["amp"], columns["amp_err"])]
    if "phase" in columns:
        error = np.degrees(np.arctan2(columns["amp_err"], columns["amp"]))
        panels.append(Panel("phase (°)", "phase", columns["phase"], error))
    return panels


def _draw_spectrum(result: StoredResult, title: str) -> Figure:
    """Draw amplitude, phase and both powers against frequency, averaged over time."""
    abscissa, label = _frequencies(result.columns)
    average = _TimeAverage(result.columns, abscissa)
    means = average.correlation()
    real, error = means["rho"], means["rho_err"]
    # Where there is no power, the coherence is a ratio of two noises.
    real[average.mean(_flagged_rows(result.columns, "faint")) > 0.5] = np.nan
    panels = amplitude_and_phase(real, means["rho_imag"], error, means.get("rho_imag_err", error))
    points = average.points(label, is_curve=True)
    return draw_panels(title + average.caption(), points, panels + average.powers())


def _frequencies(columns: RowBatch) -> tuple[RealArray, str]:
    """Return each row's frequency, or its point's number if that is unknown, and the axis label."""
    if np.isnan(columns["freq"]).all():
        time, channel = columns["time"], columns["channel"]
        n_points = np.count_nonzero((time == time[0]) & (channel == channel[0]))
        return np.arange(len(time), dtype=float) % n_points, "point"
    size, unit = frequency_unit(columns["freq"])
    return columns["freq"] / size, f"frequency from the band's zero ({unit})"


def _draw_profile(result: StoredResult, title: str) -> Figure:
    """Draw ρ and power against phase, averaged over time. Bin k of N lies at (k + ½) / N."""
    bins = result.columns["bin"]
    # Plain CSV has no header to give the number of bins.
    n_bins = max(result.number("foldbins") or 0, bins.max() + 1, 1)
    average = _TimeAverage(result.columns, (bins + 0.5) / n_bins)
    label = "phase of the period (turns)"
    if period := result.number("foldper"):
        size, unit = time_unit(period)
        label = f"phase of the {period / size:.9g} {unit} period (turns)"
    # A noise diode's step is a few percent, which a scale from zero would hide.
    powers = [replace(panel, scale="offset") for panel in average.powers()]
    figure = draw_panels(
        title + average.caption(),
        average.points(label, is_curve=n_bins > _MAX_SEPARATE_BINS),
        _correlation_panels(average.correlation()) + powers,
    )
    figure.axes[0].set_xlim(0, 1)
    return figure


def _channel_names(columns: RowBatch) -> dict[float, str]:
    """Return each channel's name, by rising number: its streams, sky frequency and polarization."""
    names = {}
    for channel, row in zip(*np.unique(columns["channel"], return_index=True), strict=True):
        parts = [f"channel {channel:.0f}"]
        if "x" in columns and "y" in columns:
            parts = [f"{columns['x'][row]:.0f}:{columns['y'][row]:.0f}"]
        if "sky_freq" in columns and np.isfinite(columns["sky_freq"][row]):
            parts.append(sky_label(columns["sky_freq"][row], " MHz "))
        if "station_x" in columns and "station_y" in columns:
            parts.insert(
                0, shortened(f"{columns['station_x'][row]}-{columns['station_y'][row]}", 12)
            )
        if "polarization" in columns and columns["polarization"][row]:
            parts.append(shortened(columns["polarization"][row], 4))
        names[float(channel)] = ", ".join(parts)
    return names


def _flagged_rows(columns: RowBatch, word: str = "") -> BoolArray:
    """Return a mask of the rows that have the flag `word`, or by default any flag."""
    flags = columns.get("flags", np.full(len(columns["time"]), ""))
    return np.char.find(flags, word) >= 0 if word else flags != ""


def _flag_label(columns: RowBatch) -> str:
    """Return the legend's entry for flagged points."""
    texts = np.unique(columns.get("flags", [""]))
    words = sorted({word for text in texts for word in text.split("|")} - {""})
    return shortened("flagged: " + ", ".join(words), 60)


def _correlation_panels(columns: RowBatch) -> list[Panel]:
    """Return a panel of ρ, or panels of its amplitude and phase if it is complex."""
    real, error = columns["rho"], columns["rho_err"]
    if not np.isfinite(columns.get("rho_imag", np.nan)).any():
        return [Panel("ρ", "signed", real, error)]
    return amplitude_and_phase(real, columns["rho_imag"], error, columns.get("rho_imag_err", error))


class _TimeAverage:
    """The means over time of rows that share a channel and an abscissa, weighted by samples.

    mean = Σ nᵢ vᵢ / Σ nᵢ and error = √(Σ nᵢ² σᵢ²) / Σ nᵢ, over the rows i that have a value.
    Flagged rows count only at points that have no unflagged row with a value of ρ.
    """

    def __init__(self, columns: RowBatch, abscissa: RealArray) -> None:
        self._columns = columns
        coordinates, index = np.unique([columns["channel"], abscissa], axis=1, return_inverse=True)
        self._channel, self._abscissa = coordinates
        self._point_of_row = index.ravel()
        unflagged = ~_flagged_rows(columns) & np.isfinite(columns["rho"])
        self._has_unflagged = np.bincount(self._point_of_row, unflagged) > 0
        counted = unflagged | ~self._has_unflagged[self._point_of_row]
        self._weights = np.nan_to_num(columns.get("n", 1.0)) * counted
        self._n_left_out = np.count_nonzero(~counted & _flagged_rows(columns))

    def mean(self, values: RealArray | BoolArray, power: int = 1) -> RealArray:
        """Return the mean at each point, of shape (n_points,), from a value for each row.

        With a `power` of 2, variances give the variance of the mean.
        """
        weights = self._weights * np.isfinite(values)
        total = np.bincount(self._point_of_row, np.nan_to_num(values) * weights**power)
        return ratio(total, np.bincount(self._point_of_row, weights) ** power, np.nan)

    def correlation(self) -> RowBatch:
        """Return the means of ρ's parts and their errors, so that ρ is averaged as complex."""
        means = {}
        for key in {"rho", "rho_imag"} & self._columns.keys():
            means[key] = self.mean(self._columns[key])
            if f"{key}_err" in self._columns:
                means[f"{key}_err"] = np.sqrt(self.mean(self._columns[f"{key}_err"] ** 2, 2))
        return means

    def powers(self) -> list[Panel]:
        """Return a panel for the mean power of each input."""
        return [
            Panel(f"power of {side}", "magnitude", self.mean(self._columns[f"power_{side}"]))
            for side in "xy"
            if f"power_{side}" in self._columns
        ]

    def points(self, label: str, is_curve: bool) -> Points:
        """Return the points of the means. A point is flagged if it rests on flagged rows."""
        columns = self._columns
        flagged = ~self._has_unflagged & (
            np.bincount(self._point_of_row, _flagged_rows(columns)) > 0
        )
        names = _channel_names(columns)
        return Points(
            self._abscissa, label, self._channel, names, flagged, _flag_label(columns), is_curve
        )

    def caption(self) -> str:
        """Return the words that the title gains, which are none if nothing was averaged."""
        n_times = len(np.unique(self._columns["time"]))
        left_out = f", less {self._n_left_out:,} flagged row(s)" * bool(self._n_left_out)
        return f", mean of {n_times:,} integrations{left_out}" * (n_times > 1)
