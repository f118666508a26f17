"""A cross spectrum, and the bandpass of each input."""

import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.arrays import RealArray
from qcorr_cli.output.columns import Batch
from qcorr_cli.output.plots.canvas import frequency_unit
from qcorr_cli.output.plots.panels import amplitude_and_phase, draw_panels
from qcorr_cli.output.plots.rows import TimeAverage, flagged_rows
from qcorr_cli.output.reading import StoredResult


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


def _frequencies(columns: Batch) -> tuple[RealArray, str]:
    """Each row's place and the axis's label. Without a sample rate, points are only counted."""
    if np.isnan(columns["freq"]).all():
        time, channel = columns["time"], columns["channel"]
        n_points = np.count_nonzero((time == time[0]) & (channel == channel[0]))
        return np.arange(len(time), dtype=float) % n_points, "point"
    size, unit = frequency_unit(columns["freq"])
    return columns["freq"] / size, f"frequency from the band's zero ({unit})"
