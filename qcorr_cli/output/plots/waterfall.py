"""Draw a stored spectrum's integrations as images of time and frequency, for --waterfall."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.plots.channel_and_flag_labels import (
    channel_names,
    flagged_rows,
    has_only_powers,
)
from qcorr_cli.output.plots.panels import MAX_TILES, Panel, name_ticks, power_panel, tiled_figure
from qcorr_cli.output.plots.spectrum_plots import frequencies_of
from qcorr_cli.output.plots.style_and_saving import time_unit

_MAX_PAIR_ROWS = 8
"""The most pairs that each get a row of images. More stand side by side in one image."""
_PIXELS_PER_CELL = 1.2
_FLOOR_PERCENTILE = 2
"""The share of the values, in per cent, that may lie below the colour scale, as band edges do."""


def draw_waterfall(columns: RowBatch, title: str, in_db: bool) -> Figure:
    """Return images of the powers and the amplitude, in which time runs down the page."""
    panels, names = _quantities(columns, in_db), channel_names(columns)
    frequency, frequency_label = frequencies_of(columns)
    size, unit = time_unit(columns["time"])
    time, everywhere = columns["time"] / size, np.ones(len(frequency), bool)
    is_tiled = len(names) <= (MAX_TILES if len(panels) == 1 else _MAX_PAIR_ROWS)
    if is_tiled:
        n_columns = len(panels) if len(panels) > 1 else None
        figure, axes = tiled_figure(title, len(names) * len(panels), n_columns)
        parts = [(name, columns["channel"] == channel) for channel, name in names.items()]
    else:
        figure, axes = tiled_figure(title, len(panels), 1)
        points, place = np.unique(frequency, return_inverse=True)
        frequency = columns["channel"] + (place + 0.5) / len(points) - 0.5
        frequency_label, parts = "channel, each with its frequency rising", [("", everywhere)]
        name_ticks(axes[-1].xaxis, names, "\n")
    for number, panel in enumerate(panels):
        own_axes, known = axes[number :: len(panels)], panel.values[np.isfinite(panel.values)]
        limits = (np.percentile(known, _FLOOR_PERCENTILE), known.max()) if len(known) else (0, 1)
        for axis, (name, rows) in zip(own_axes, parts, strict=True):
            axis.set_label(f"{name} {panel.label}".strip())
            axis.set_title(name, fontsize=8, pad=2)
            image = _draw_cells(axis, time, frequency, panel.values, rows)
            image.set_clim(*limits)
        side = "top" if is_tiled and len(panels) > 1 else "right"
        figure.colorbar(image, ax=own_axes, label=panel.label, location=side, pad=0.01)
    figure.supxlabel(frequency_label, fontsize=10)
    figure.supylabel(f"time ({unit})", fontsize=10)
    return figure


def _quantities(columns: RowBatch, in_db: bool) -> list[Panel]:
    """Return what is drawn, with a value for each row."""
    if has_only_powers(columns):
        return [power_panel("power", columns["power_x"], in_db)]
    amplitude = np.hypot(columns["rho"], columns["rho_imag"])
    # Where there is no power, the coherence is a ratio of two noises.
    amplitude[flagged_rows(columns, "faint")] = np.nan
    powers = [power_panel(f"power of {side}", columns[f"power_{side}"], in_db) for side in "xy"]
    return [*powers, Panel("amplitude", "magnitude", np.minimum(amplitude, 1))]


def _draw_cells(
    axis: Any, time: RealArray, frequency: RealArray, values: RealArray, rows: BoolArray
) -> Any:
    """Draw some rows as an image, and return it.

    Rows that share a pixel show the greatest of their values, so that brief RFI is not lost.
    """
    # The layout is not yet settled, and will leave the image at least this much room.
    width, height = 0.75 * axis.bbox.size / _PIXELS_PER_CELL
    (column, left, right), (row, top, bottom) = _cells(frequency, width), _cells(time, height)
    grid = np.full((row.max() + 1, column.max() + 1), np.nan)
    np.fmax.at(grid, (row[rows], column[rows]), values[rows])
    axis.set_facecolor("0.6")  # a cell without a value must not look like a low one
    return axis.imshow(
        grid, extent=(left, right, bottom, top), aspect="auto", interpolation="nearest"
    )


def _cells(coordinates: RealArray, max_cells: float) -> tuple[IntArray, float, float]:
    """Return each coordinate's cell on an even grid, and where the grid begins and ends."""
    distinct = np.unique(coordinates)
    step = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 1.0
    numbers = np.rint((coordinates - distinct[0]) / step)
    per_cell = np.ceil((numbers.max() + 1) / max(max_cells, 1))
    cells = (numbers // per_cell).astype(int)
    start = distinct[0] - step / 2
    return cells, start, start + (cells.max() + 1) * per_cell * step
