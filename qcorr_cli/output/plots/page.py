"""The fringe page, in the spirit of HOPS's fourfit: the answer first, then the evidence."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.output.pictures import FringePage
from qcorr_cli.output.plots import page_text
from qcorr_cli.output.plots.canvas import PHASE_AXIS, plain_text, shortened, time_unit
from qcorr_cli.output.plots.page_channels import add_channels, strip_heights
from qcorr_cli.output.plots.plane import add_plane

# Lengths are in inches. With a few channels, the page has about the shape of A4.
_WIDTH, _LEFT, _RIGHT = 10.0, 0.8, 0.35
_HEADING, _PLANE, _TIME = 1.15, 2.9, 1.05
_BELOW_AXES = 0.75
"""Room for tick labels, an axis's name and the next part's title."""
_LINE_SPACING = 1.45 / 72
"""Inches from line to line, per point of the font's size."""
_ONE_TABLE_SIZE, _TWO_TABLES_SIZE, _TEXT_SIZE = 8.5, 6.4, 9.0
_ANSWER_COLOURS = {"all": "#1b7837", "some": "#b35806", "none": "#b2182b"}
_STYLE: Any = {"font.size": 8.5, "axes.titlesize": 9, "axes.titlelocation": "left"}


class _Sheet:
    """A figure that is filled from the top down."""

    def __init__(self, height: float) -> None:
        self.figure = Figure(figsize=(_WIDTH, height), dpi=130)
        self.top = height

    def place(self, height: float, right: float = _WIDTH - _RIGHT) -> Any:
        """The cell of a grid that starts at `top`, which then moves below it and its labels."""
        whole = self.figure.get_figheight()
        edges: Any = {"top": self.top / whole, "bottom": (self.top - height) / whole}
        self.top -= height + _BELOW_AXES
        return self.figure.add_gridspec(left=_LEFT / _WIDTH, right=right / _WIDTH, **edges)[0]

    def write(self, x: float, y: float, text: str, **style: Any) -> None:
        self.figure.text(x, y, text, transform=self.figure.dpi_scale_trans, va="top", **style)

    def write_lines(self, x: float, y: float, lines: list[page_text.Line], size: float) -> None:
        for number, line in enumerate(lines):
            self.write(
                x,
                y - number * size * _LINE_SPACING,
                line.text,
                family="monospace",
                size=size,
                weight="bold" if line.is_heading else "normal",
                color=_ANSWER_COLOURS["none"] if line.is_doubtful else "black",
            )


@plain_text()
@matplotlib.rc_context(_STYLE)
def draw_page(page: FringePage) -> Figure:
    """The page grows downwards with its table of channels and its closing lines."""
    tables, closing = page_text.channel_tables(page), page_text.closing_lines(page)
    table_size = _ONE_TABLE_SIZE if len(tables) == 1 else _TWO_TABLES_SIZE
    table_height = len(tables[0]) * table_size * _LINE_SPACING + 0.2
    strips_height = sum(strip_heights(page))
    below_strips = 0.45 * (len(page.channels) > 8)  # their names stand on end
    plots_height = _PLANE + strips_height + below_strips + _TIME + 3 * _BELOW_AXES
    closing_height = len(closing) * _TEXT_SIZE * _LINE_SPACING
    sheet = _Sheet(_HEADING + plots_height + table_height + closing_height + 0.15)

    _add_heading(sheet, page)
    sheet.write_lines(6.35, sheet.top, page_text.fitted_lines(page), _TEXT_SIZE)
    _add_search(sheet.figure, sheet.place(_PLANE, right=6.05), page)
    add_channels(sheet.figure, sheet.place(strips_height), page)
    sheet.top -= below_strips
    _add_time(sheet.figure, sheet.place(_TIME), page)
    sheet.top += 0.15
    for number, table in enumerate(tables):
        sheet.write_lines(0.35 + number * 4.75, sheet.top, table, table_size)
    sheet.write_lines(0.35, sheet.top - table_height, closing, _TEXT_SIZE)
    return sheet.figure


def _add_heading(sheet: _Sheet, page: FringePage) -> None:
    stations = " × ".join(shortened(name, 18) for name in page.stations)
    sheet.write(0.35, sheet.top - 0.28, stations, size=17 if len(stations) < 28 else 12)
    size, unit = time_unit(page.duration)
    when = f"{shortened(page.start, 30)} UTC, for {page.duration / size:.6g} {unit}"
    source = f"{shortened(page.source, 24)}, " if page.source else ""
    sheet.write(0.35, sheet.top - 0.66, source + when, size=10.5)
    words, extent = page_text.answer(page)
    box = {"facecolor": _ANSWER_COLOURS[extent], "linewidth": 0, "pad": 6}
    style = {"size": 13, "weight": "bold", "color": "white", "ha": "right", "bbox": box}
    sheet.write(_WIDTH - _RIGHT - 0.08, sheet.top - 0.3, words, **style)
    sheet.top -= _HEADING


def _add_search(figure: Figure, place: Any, page: FringePage) -> None:
    if page.plane is None or not page.plane.snr.size:
        axis = figure.add_subplot(place, xticks=[], yticks=[])
        axis.text(0.5, 0.5, "Nothing could be searched.", ha="center", size=11)
        return
    is_residual = page.fit is not None and page.fit.residual_delay is not None
    add_plane(figure, place, page.plane, "residual " * is_residual)


def _add_time(figure: Figure, place: Any, page: FringePage) -> None:
    grid = place.subgridspec(1, 2, wspace=0.22)
    size, unit = time_unit(page.duration)
    times = page.segment_times / size
    amplitude = figure.add_subplot(grid[0], label="amplitude against time")
    amplitude.plot(times, np.abs(page.segments), "o-", markersize=2.5, linewidth=0.7)
    highest = np.max(np.abs(page.segments), where=np.isfinite(page.segments), initial=0)
    amplitude.set(ylabel="amplitude", ylim=(0, 1.15 * highest or 1))
    amplitude.set_title("Against time, with the fit taken out")
    phase = figure.add_subplot(grid[1], label="phase against time", ylabel="phase (°)")
    phase.plot(times, np.angle(page.segments, deg=True), "o", markersize=2.5)
    phase.set(**PHASE_AXIS)
    for axis in (amplitude, phase):
        axis.set(xlabel=f"time ({unit})", xlim=(0, page.duration / size or 1))
        axis.grid(alpha=0.3)
