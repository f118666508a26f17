"""A result of `correlate` or `fringe` against time; with one integration, against channel."""

import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.arrays import ratio
from qcorr_cli.output.columns import Batch
from qcorr_cli.output.plots.canvas import delay_unit
from qcorr_cli.output.plots.panels import Panel, Points, draw_panels
from qcorr_cli.output.plots.rows import channel_names, correlation_panels, flag_label, flagged_rows
from qcorr_cli.output.reading import StoredResult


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


def _fringe_panels(columns: Batch) -> list[Panel]:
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
