"""The delay–rate plane of a fringe search, and its cuts through the peak."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from qcorr_cli.output.pictures import FringePlane
from qcorr_cli.output.plots.canvas import delay_unit

_DELAYS_AROUND, _RATES_AROUND = 60, 50
"""Cells shown on each side of the peak: more would shrink it to a pixel or two."""
_LEAST_TOP = 8
"""The scale reaches at least this SNR, which noise does not, so that noise looks dim."""


def add_plane(figure: Figure, place: Any, plane: FringePlane, prefix: str = "") -> None:
    """Draw in a cell of a grid. `prefix` stands before the axes' names, as `residual `."""
    grid = place.subgridspec(
        2, 2, width_ratios=[4, 1], height_ratios=[1, 3], wspace=0.05, hspace=0.07
    )
    image = figure.add_subplot(grid[1, 0], label="plane")
    delay_cut = figure.add_subplot(grid[0, 0], sharex=image, label="delay cut")
    rate_cut = figure.add_subplot(grid[1, 1], sharey=image, label="rate cut")

    snr = np.nan_to_num(plane.snr, posinf=0)
    row, column = map(int, np.unravel_index(snr.argmax(), snr.shape))
    rows = slice(max(row - _RATES_AROUND, 0), row + _RATES_AROUND + 1)
    columns = slice(max(column - _DELAYS_AROUND, 0), column + _DELAYS_AROUND + 1)
    size, unit = delay_unit(plane.delays[columns])
    delays, rates = plane.delays[columns] / size, plane.rates[rows]
    top = max(float(snr.max()), _LEAST_TOP)

    # The cuts give the scale, so the image needs no colour bar.
    image.pcolormesh(
        delays,
        rates,
        snr[rows, columns],
        shading="nearest",
        cmap="magma",
        norm=PowerNorm(0.7, vmin=0, vmax=top),
        rasterized=True,
    )
    image.set(xlabel=f"{prefix}delay ({unit})", ylabel=f"{prefix}fringe rate (Hz)")
    image.locator_params(nbins=6)
    delay_cut.plot(delays, snr[row, columns], linewidth=1)
    delay_cut.set(ylabel="SNR", ylim=(0, 1.08 * top), xmargin=0)
    delay_cut.tick_params(labelbottom=False)
    rate_cut.plot(snr[rows, column], rates, linewidth=1)
    rate_cut.set(xlabel="SNR", xlim=(0, 1.08 * top), ymargin=0)
    rate_cut.tick_params(labelleft=False)
