"""Draw a stored spectrum against frequency, averaged over time."""

import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.plots.channel_and_flag_labels import flagged_rows, has_only_powers
from qcorr_cli.output.plots.panels import (
    MAX_TILES,
    amplitude_and_phase,
    draw_panels,
    draw_tiles,
    power_panel,
)
from qcorr_cli.output.plots.row_averaging import TimeAverage
from qcorr_cli.output.plots.style_and_saving import frequency_unit


def draw_spectrum(columns: RowBatch, title: str, in_db: bool) -> Figure:
    """Draw amplitude, phase and both powers; or without a coherence, each stream's power."""
    abscissa, label = frequencies_of(columns)
    average = TimeAverage(columns, abscissa)
    points, title = average.points(label, is_curve=True), title + average.caption()
    if has_only_powers(columns):
        power = power_panel("power", average.mean(columns["power_x"]), in_db)
        if len(points.names) <= MAX_TILES:
            return draw_tiles(title, points, power)
        return draw_panels(title, points, [power])
    means = average.correlation()
    real, error = means["rho"], means["rho_err"]
    # Where there is no power, the coherence is a ratio of two noises.
    real[average.mean(flagged_rows(columns, "faint")) > 0.5] = np.nan
    panels = amplitude_and_phase(real, means["rho_imag"], error, means.get("rho_imag_err", error))
    return draw_panels(title, points, panels + average.powers(in_db))


def frequencies_of(columns: RowBatch) -> tuple[RealArray, str]:
    """Return each row's frequency, or its point's number if that is unknown, and the axis label."""
    if np.isnan(columns["freq"]).all():
        time, channel = columns["time"], columns["channel"]
        n_points = np.append((time != time[0]) | (channel != channel[0]), True).argmax()
        return np.arange(len(time), dtype=float) % n_points, "point"
    size, unit = frequency_unit(columns["freq"])
    zero = "the start of the band that was kept" if "bandwidth" in columns else "the band's zero"
    return columns["freq"] / size, f"frequency from {zero} ({unit})"
