"""Draw a stored result for `qcorr plot`.

A spectrum has modules of its own. A folded result is drawn against the phase of its period,
averaged over time. Any other result is drawn against time, or against channel if it has only one
integration. This module chooses the quantities, and `panels` draws them.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.array_helpers import ratio
from qcorr_cli.errors import UsageError
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.plots.channel_and_flag_labels import channel_names, flag_label, flagged_rows
from qcorr_cli.output.plots.panels import Panel, Points, amplitude_and_phase, draw_panels
from qcorr_cli.output.plots.row_averaging import TimeAverage
from qcorr_cli.output.plots.spectrum_plots import draw_spectrum
from qcorr_cli.output.plots.style_and_saving import delay_unit, plain_text, shortened, time_unit
from qcorr_cli.output.plots.waterfall import draw_waterfall
from qcorr_cli.output.result_reader import StoredResult

_MAX_SEPARATE_BINS = 8
"""The most phase bins that are drawn as points. A line would suggest a shape between so few."""


@plain_text()
def draw_result(
    result: StoredResult, name: str, in_db: bool = False, as_waterfall: bool = False
) -> Figure:
    """Return the picture that suits a result. `name` is the result's file, for the title."""
    title = _title(result, name)
    if result.kind == "spectrum":
        return (draw_waterfall if as_waterfall else draw_spectrum)(result.columns, title, in_db)
    if as_waterfall:
        raise UsageError(f"--waterfall needs a result of `qcorr spectrum`, which {name} is not.")
    if "bin" in result.columns:
        return _draw_profile(result, title, in_db)
    if in_db:
        raise UsageError(f"--db is for powers, and {name} has none. Leave it out.")
    return _draw_series(result, title)


def _title(result: StoredResult, name: str) -> str:
    """Return the stations, source and time, above the file's name. Plain CSV has only the time."""
    header = result.header
    stations = [
        shortened(str(header.get(f"station{side}") or Path(str(header[f"input{side}"])).name), 22)
        for side in (1, 2)
        if f"station{side}" in header or f"input{side}" in header
    ]
    if "station_x" in result.columns:
        stations = ["a network"]
    source = shortened(str(header.get("source", "")), 20)
    subject = ", ".join(filter(None, [" × ".join(stations), source, f"{result.start} UTC"]))
    file = "standard input" if name == "-" else shortened(Path(name).name, 36)
    return f"{subject}\n{file}" + " (cut short)" * (not result.is_complete)


def _draw_series(result: StoredResult, title: str) -> Figure:
    """Draw every row as a point against time, or against channel if there is one integration."""
    columns = _with_baselines_apart(result.columns)
    points = Points(
        columns["time"] if np.ptp(columns["time"]) else None,
        "time (s)",
        columns["channel"],
        channel_names(columns),
        flagged_rows(columns),
        flag_label(columns),
    )
    panels = _fringe_panels(columns) if result.kind == "fringe" else _correlation_panels(columns)
    return draw_panels(title, points, panels)


def _with_baselines_apart(columns: RowBatch) -> RowBatch:
    """Return a network's rows with a channel number for each baseline's channel, at common times.

    Each baseline's integrations begin with its own first common sample, and so differ a little.
    """
    if not {"station_x", "station_y", "duration"} <= columns.keys():
        return columns
    keys = list(zip(columns["station_x"], columns["station_y"], columns["channel"], strict=True))
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    times, index = np.unique(columns["time"], return_inverse=True)
    is_first = np.diff(times, prepend=-np.inf) > np.median(columns["duration"]) / 2
    common = times[is_first][np.cumsum(is_first) - 1]
    return columns | {"channel": np.array([numbers[key] for key in keys]), "time": common[index]}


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


def _draw_profile(result: StoredResult, title: str, in_db: bool) -> Figure:
    """Draw ρ and power against phase, averaged over time. Bin k of N lies at (k + ½) / N."""
    bins = result.columns["bin"]
    # Plain CSV has no header to give the number of bins.
    n_bins = max(result.number("foldbins") or 0, bins.max() + 1, 1)
    average = TimeAverage(result.columns, (bins + 0.5) / n_bins)
    label = "phase of the period (turns)"
    if period := result.number("foldper"):
        size, unit = time_unit(period)
        label = f"phase of the {period / size:.9g} {unit} period (turns)"
    # A noise diode's step is a few percent, which a scale from zero would hide.
    powers = [replace(panel, scale="offset") for panel in average.powers(in_db)]
    figure = draw_panels(
        title + average.caption(),
        average.points(label, is_curve=n_bins > _MAX_SEPARATE_BINS),
        _correlation_panels(average.correlation()) + powers,
    )
    figure.axes[0].set_xlim(0, 1)
    return figure


def _correlation_panels(columns: RowBatch) -> list[Panel]:
    """Return a panel of ρ, or panels of its amplitude and phase if it is complex."""
    real, error = columns["rho"], columns["rho_err"]
    if not np.isfinite(columns.get("rho_imag", np.nan)).any():
        return [Panel("ρ", "signed", real, error)]
    return amplitude_and_phase(real, columns["rho_imag"], error, columns.get("rho_imag_err", error))
