"""Choose the picture for a stored result, and give it a title.

A result of `correlate` or `fringe` against time; with one integration, against channel.

A cross spectrum, and the bandpass of each input.

A folded result: ρ and power against the phase of the period.

From a stored result's rows to the points of a picture.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.arrays import BoolArray, RealArray, ratio
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.number_formats import sky_label
from qcorr_cli.output.plots.canvas import (
    delay_unit,
    frequency_unit,
    plain_text,
    shortened,
    time_unit,
)
from qcorr_cli.output.plots.panels import Panel, Points, amplitude_and_phase, draw_panels
from qcorr_cli.output.result_reader import StoredResult


@plain_text()
def draw_result(result: StoredResult, name: str) -> Figure:
    """`name` is the result's file."""
    draw = draw_profile if "bin" in result.columns else draw_series
    return (draw_spectrum if result.kind == "spectrum" else draw)(result, _title(result, name))


def _title(result: StoredResult, name: str) -> str:
    """Stations, source and time over the file's name. Plain CSV knows only the time."""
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


def draw_series(result: StoredResult, title: str) -> Figure:
    """Every row is a point."""
    columns = result.columns
    points = Points(
        columns["time"] if columns["time"].any() else None,
        "time (s)",
        columns["channel"],
        channel_names(columns),
        flagged_rows(columns),
        flag_label(columns),
    )
    panels = _fringe_panels(columns) if result.kind == "fringe" else correlation_panels(columns)
    return draw_panels(title, points, panels)


def _fringe_panels(columns: RowBatch) -> list[Panel]:
    """With geometry, the residuals: the whole model would dwarf them."""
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


def draw_spectrum(result: StoredResult, title: str) -> Figure:
    """Amplitude, phase and both powers against frequency, averaged over time."""
    place, label = _frequencies(result.columns)
    average = TimeAverage(result.columns, place)
    means = average.correlation()
    real, error = means["rho"], means["rho_err"]
    # Where there is no power, the coherence is a ratio of two noises.
    real[average.mean(flagged_rows(result.columns, "faint")) > 0.5] = np.nan
    panels = amplitude_and_phase(real, means["rho_imag"], error, means.get("rho_imag_err", error))
    points = average.points(label, is_curve=True)
    return draw_panels(title + average.caption(), points, panels + average.powers())


def _frequencies(columns: RowBatch) -> tuple[RealArray, str]:
    """Each row's place and the axis's label. Without a sample rate, points are only counted."""
    if np.isnan(columns["freq"]).all():
        time, channel = columns["time"], columns["channel"]
        n_points = np.count_nonzero((time == time[0]) & (channel == channel[0]))
        return np.arange(len(time), dtype=float) % n_points, "point"
    size, unit = frequency_unit(columns["freq"])
    return columns["freq"] / size, f"frequency from the band's zero ({unit})"


_MAX_SEPARATE_BINS = 8
"""So few bins are drawn as points: a line would suggest a shape between them."""


def draw_profile(result: StoredResult, title: str) -> Figure:
    """Bin k of N is drawn at its middle, (k + ½) / N, and averaged over time."""
    bins = result.columns["bin"]
    # Plain CSV has no header to give the number of bins.
    n_bins = max(result.number("foldbins") or 0, bins.max() + 1, 1)
    average = TimeAverage(result.columns, (bins + 0.5) / n_bins)
    label = "phase of the period (turns)"
    if period := result.number("foldper"):
        size, unit = time_unit(period)
        label = f"phase of the {period / size:.9g} {unit} period (turns)"
    # A noise diode's step is a few percent, which a scale from zero would hide.
    powers = [replace(panel, scale="offset") for panel in average.powers()]
    figure = draw_panels(
        title + average.caption(),
        average.points(label, is_curve=n_bins > _MAX_SEPARATE_BINS),
        correlation_panels(average.correlation()) + powers,
    )
    figure.axes[0].set_xlim(0, 1)
    return figure


def channel_names(columns: RowBatch) -> dict[float, str]:
    """By rising channel: its streams, then any sky frequency and polarization, between commas."""
    names = {}
    for channel, row in zip(*np.unique(columns["channel"], return_index=True), strict=True):
        parts = [f"channel {channel:.0f}"]
        if "x" in columns and "y" in columns:
            parts = [f"{columns['x'][row]:.0f}:{columns['y'][row]:.0f}"]
        if "sky_freq" in columns and np.isfinite(columns["sky_freq"][row]):
            parts.append(sky_label(columns["sky_freq"][row], " MHz "))
        if "polarization" in columns and columns["polarization"][row]:
            parts.append(shortened(columns["polarization"][row], 4))
        names[float(channel)] = ", ".join(parts)
    return names


def flagged_rows(columns: RowBatch, word: str = "") -> BoolArray:
    """The rows with this flag, or with any."""
    flags = columns.get("flags", np.full(len(columns["time"]), ""))
    return np.char.find(flags, word) >= 0 if word else flags != ""


def flag_label(columns: RowBatch) -> str:
    """The legend's entry for flagged points."""
    texts = np.unique(columns.get("flags", [""]))
    words = sorted({word for text in texts for word in text.split("|")} - {""})
    return shortened("flagged: " + ", ".join(words), 60)


def correlation_panels(columns: RowBatch) -> list[Panel]:
    """ρ; or its amplitude and phase, if it is complex."""
    real, error = columns["rho"], columns["rho_err"]
    if not np.isfinite(columns.get("rho_imag", np.nan)).any():
        return [Panel("ρ", "signed", real, error)]
    return amplitude_and_phase(real, columns["rho_imag"], error, columns.get("rho_imag_err", error))


class TimeAverage:
    """Means over time of the rows that share a channel and a place, weighted by their samples.

    mean = Σ nᵢ vᵢ / Σ nᵢ and error = √(Σ nᵢ² σᵢ²) / Σ nᵢ, over the rows i that have a value.
    Flagged rows count only at points that have no unflagged row with a value of ρ.
    """

    def __init__(self, columns: RowBatch, place: RealArray) -> None:
        self._columns = columns
        places, index = np.unique([columns["channel"], place], axis=1, return_inverse=True)
        self._channel, self._place = places
        self._index = index.ravel()
        trusted = ~flagged_rows(columns) & np.isfinite(columns["rho"])
        self._has_trusted = np.bincount(self._index, trusted) > 0
        counted = trusted | ~self._has_trusted[self._index]
        self._weights = np.nan_to_num(columns.get("n", 1.0)) * counted
        self._n_left_out = np.count_nonzero(~counted & flagged_rows(columns))

    def mean(self, values: RealArray | BoolArray, power: int = 1) -> RealArray:
        """(n_points,). With a `power` of 2, variances give the variance of the mean."""
        weights = self._weights * np.isfinite(values)
        total = np.bincount(self._index, np.nan_to_num(values) * weights**power)
        return ratio(total, np.bincount(self._index, weights) ** power, np.nan)

    def correlation(self) -> RowBatch:
        """The columns of ρ and its errors. Complex values are averaged as such."""
        means = {}
        for key in {"rho", "rho_imag"} & self._columns.keys():
            means[key] = self.mean(self._columns[key])
            if f"{key}_err" in self._columns:
                means[f"{key}_err"] = np.sqrt(self.mean(self._columns[f"{key}_err"] ** 2, 2))
        return means

    def powers(self) -> list[Panel]:
        """Each input's power, in a panel of its own."""
        return [
            Panel(f"power of {side}", "magnitude", self.mean(self._columns[f"power_{side}"]))
            for side in "xy"
            if f"power_{side}" in self._columns
        ]

    def points(self, label: str, is_curve: bool) -> Points:
        """A point is flagged if it rests on flagged rows."""
        columns = self._columns
        flagged = ~self._has_trusted & (np.bincount(self._index, flagged_rows(columns)) > 0)
        names = channel_names(columns)
        return Points(
            self._place, label, self._channel, names, flagged, flag_label(columns), is_curve
        )

    def caption(self) -> str:
        """For the title; empty if nothing was averaged."""
        n_times = len(np.unique(self._columns["time"]))
        left_out = f", less {self._n_left_out:,} flagged row(s)" * bool(self._n_left_out)
        return f", mean of {n_times:,} integrations{left_out}" * (n_times > 1)
