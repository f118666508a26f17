"""A folded result: ρ and power against the phase of the period."""

from dataclasses import replace

from matplotlib.figure import Figure

from qcorr_cli.output.plots.canvas import time_unit
from qcorr_cli.output.plots.panels import draw_panels
from qcorr_cli.output.plots.rows import TimeAverage, correlation_panels
from qcorr_cli.output.reading import StoredResult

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
