"""Draw the page that sums up a fringe test of many stations, with the answer first."""

import textwrap
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.output.number_formatting import printable
from qcorr_cli.output.plot_data import NetworkPage
from qcorr_cli.output.plots.fringe_page_text import TextLine
from qcorr_cli.output.plots.page_layout import ANSWER_COLOURS, LINE_SPACING, PAGE_STYLE, Sheet
from qcorr_cli.output.plots.style_and_saving import plain_text, shortened

# Lengths are in inches, and fonts in points.
_FONT, _BLOCK_FONT, _LETTERS = 9.0, 8.0, 122
_MAX_LABELLED_CHANNELS = 16
"""The most channels or stations for which each cell shows its SNR."""
_MAX_NOTE_LINES = 40


@plain_text()
@matplotlib.rc_context(PAGE_STYLE)
def draw_network(page: NetworkPage) -> Figure:
    """Return the summary page, which grows downwards with its stations and its notes."""
    table = [
        TextLine(text, number == 0, number > 0 and page.faulty[number - 1])
        for number, line in enumerate(page.table)
        for text in textwrap.wrap(line, _LETTERS, subsequent_indent=" " * 8, drop_whitespace=False)
    ]
    notes = [
        TextLine(text, is_warning=True)
        for note in page.notes
        for text in textwrap.wrap(printable(note), _LETTERS, subsequent_indent="    ")
    ]
    if len(notes) > _MAX_NOTE_LINES:
        notes[_MAX_NOTE_LINES:] = [
            TextLine("… The baselines' pages and the terminal have the rest.")
        ]
    lines, block = [*table, TextLine(""), *notes], list(map(TextLine, page.clock_block))
    text_height, block_height = (
        len(lines) * _FONT * LINE_SPACING,
        len(block) * _BLOCK_FONT * LINE_SPACING,
    )
    plots_height = 0.6 + 0.24 * len(page.stations)
    sheet = Sheet(0.95 + text_height + 0.45 + plots_height + 0.75 + block_height + 0.2)

    with_fringe = {n for own in page.baselines if np.isfinite(own.snrs).any() for n in own.stations}
    extent = "none" if not with_fringe else "some" if any(page.faulty) else "all"
    answer = (
        f"FRINGES at {len(with_fringe)} of {len(page.stations)} stations"
        if with_fringe
        else "NO FRINGE"
    )
    sheet.write(0.35, sheet.top - 0.2, answer, size=17, weight="bold", color=ANSWER_COLOURS[extent])
    about = [f"reference {page.stations[0]}", page.source, f"{page.start} UTC"]
    sheet.write(
        0.35, sheet.top - 0.58, shortened(printable(", ".join(filter(None, about))), 130), size=10
    )
    sheet.top -= 0.95
    sheet.write_lines(0.35, sheet.top, lines, _FONT)
    sheet.top -= text_height + 0.45
    _add_snrs(sheet.figure, sheet.next_area(plots_height), page)
    sheet.write_lines(0.35, sheet.top, block, _BLOCK_FONT)
    return sheet.figure


def _add_snrs(figure: Figure, area: Any, page: NetworkPage) -> None:
    """Draw each channel's SNR against the reference, and each baseline's if there are others."""
    names = [shortened(printable(name), 8) for name in page.stations]
    n_channels = max(len(own.snrs) for own in page.baselines)
    by_channel, by_baseline = np.zeros((len(names), n_channels)), np.zeros((len(names),) * 2)
    for own in page.baselines:
        (x, y), found = own.stations, own.snrs[np.isfinite(own.snrs)]
        by_baseline[x, y] = by_baseline[y, x] = np.median(found) if len(found) else np.nan
        if x == 0:
            by_channel[y, : len(own.snrs)] = own.snrs
    has_others = any(own.stations[0] for own in page.baselines)
    axes = np.atleast_1d(area.subgridspec(1, 1 + has_others, wspace=0.15).subplots())
    norm = LogNorm(5, max(np.nan_to_num(by_channel).max(), np.nan_to_num(by_baseline).max(), 20))
    _add_cells(axes[0], by_channel[1:], names[1:], norm)
    axes[0].set(title=f"SNR against {names[0]}; × is no fringe", xlabel="channel")
    axes[0].xaxis.get_major_locator().set_params(integer=True)
    if has_others:
        _add_cells(axes[1], by_baseline, names, norm)
        axes[1].set_xticks(range(len(names)), names, rotation=90 * (len(names) > 10))
        axes[1].set_title("Median SNR of each baseline")


def _add_cells(axes: Any, snrs: RealArray, names: list[str], norm: LogNorm) -> None:
    """Draw a grid of SNRs, in which NaN is no fringe and 0 is nothing searched."""
    axes.imshow(np.where(snrs > 0, snrs, np.nan), cmap="YlGn", norm=norm, aspect="auto")
    axes.set_yticks(range(len(names)), names)
    axes.grid(visible=False)
    rows, columns = np.nonzero(np.isnan(snrs))
    axes.plot(columns, rows, "x", color=ANSWER_COLOURS["none"], markersize=5)
    for row, column in np.argwhere(snrs > 0) if snrs.shape[1] <= _MAX_LABELLED_CHANNELS else ():
        colour = "white" if norm(snrs[row, column]) > 0.6 else "black"
        axes.text(
            column, row, f"{snrs[row, column]:.0f}", ha="center", va="center", size=7, color=colour
        )
