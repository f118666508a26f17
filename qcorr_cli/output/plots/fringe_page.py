"""Draw the page of `fringe --plot`, which like that of HOPS's fourfit gives the answer first.

The evidence follows from the top down: the delay–rate plane with its cuts through the peak, strips
against frequency in which each channel has a slot, amplitude and phase against time, and a table of
the channels. `fringe_page_text` supplies the words.
"""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from qcorr_cli.array_helpers import InexactArray, RealArray, ratio
from qcorr_cli.output.plot_data import FringeChannel, FringePage, FringePlane
from qcorr_cli.output.plots.fringe_page_text import (
    answer,
    channel_tables,
    closing_lines,
    fitted_lines,
)
from qcorr_cli.output.plots.page_layout import (
    _RIGHT_MARGIN,
    ANSWER_COLOURS,
    GAP_BELOW_AXES,
    LINE_SPACING,
    PAGE_STYLE,
    PAGE_WIDTH,
    Sheet,
)
from qcorr_cli.output.plots.style_and_saving import (
    PHASE_AXIS,
    delay_unit,
    frequency_unit,
    plain_text,
    shortened,
    time_unit,
)

# Lengths are in inches, and fonts in points. With a few channels, the page is shaped like A4.
_HEADING_HEIGHT, _PLANE_HEIGHT, _TIME_HEIGHT = 1.15, 2.9, 1.05
_ONE_TABLE_FONT, _TWO_TABLES_FONT, _TEXT_FONT = 8.5, 6.4, 9.0
_DELAYS_EACH_SIDE, _RATES_EACH_SIDE = 60, 50
"""The points of the plane shown on each side of the peak. More would shrink it to a pixel or two.
"""
_MIN_SNR_SCALE = 8
"""The least SNR that the plane's scale reaches. Noise stays below it, and so looks dim."""
_MAX_SPECTRUM_POINTS = 512
"""The most points in a strip, over all channels, which is about one for every two pixels."""
_MAX_CHANNEL_LABELS = 64
_BAND_SHARE_OF_SLOT = 0.9
"""The share of its slot that a channel's band takes."""
_STATION_COLOURS = "C2", "C4"


@plain_text()
@matplotlib.rc_context(PAGE_STYLE)
def draw_page(page: FringePage) -> Figure:
    """Return the fringe page, which grows downwards with its channels and its closing lines."""
    tables, closing = channel_tables(page), closing_lines(page)
    table_size = _ONE_TABLE_FONT if len(tables) == 1 else _TWO_TABLES_FONT
    table_height = len(tables[0]) * table_size * LINE_SPACING + 0.2
    strips_height = sum(_strip_heights(page))
    below_strips = 0.45 * (len(page.channels) > 8)  # their names stand on end
    plots_height = _PLANE_HEIGHT + strips_height + below_strips + _TIME_HEIGHT + 3 * GAP_BELOW_AXES
    closing_height = len(closing) * _TEXT_FONT * LINE_SPACING
    sheet = Sheet(_HEADING_HEIGHT + plots_height + table_height + closing_height + 0.15)

    _add_heading(sheet, page)
    sheet.write_lines(6.35, sheet.top, fitted_lines(page), _TEXT_FONT)
    _add_search(sheet.figure, sheet.next_area(_PLANE_HEIGHT, right=6.05), page)
    _add_channel_strips(sheet.figure, sheet.next_area(strips_height), page)
    sheet.top -= below_strips
    _add_time_series(sheet.figure, sheet.next_area(_TIME_HEIGHT), page)
    sheet.top += 0.15
    for number, table in enumerate(tables):
        sheet.write_lines(0.35 + number * 4.75, sheet.top, table, table_size)
    sheet.write_lines(0.35, sheet.top - table_height, closing, _TEXT_FONT)
    return sheet.figure


def _add_heading(sheet: Sheet, page: FringePage) -> None:
    """Write the stations, the source and the time, with the answer in a coloured box."""
    stations = " × ".join(shortened(name, 18) for name in page.stations)
    sheet.write(0.35, sheet.top - 0.28, stations, size=17 if len(stations) < 28 else 12)
    size, unit = time_unit(page.duration)
    when = f"{shortened(page.start, 30)} UTC, for {page.duration / size:.6g} {unit}"
    source = f"{shortened(page.source, 24)}, " if page.source else ""
    sheet.write(0.35, sheet.top - 0.66, source + when, size=10.5)
    words, extent = answer(page)
    box = {"facecolor": ANSWER_COLOURS[extent], "linewidth": 0, "pad": 6}
    style = {"size": 13, "weight": "bold", "color": "white", "ha": "right", "bbox": box}
    sheet.write(PAGE_WIDTH - _RIGHT_MARGIN - 0.08, sheet.top - 0.3, words, **style)
    sheet.top -= _HEADING_HEIGHT


def _add_search(figure: Figure, area: Any, page: FringePage) -> None:
    """Draw the search plane, or say that there is none."""
    if page.plane is None or not page.plane.snr.size:
        axis = figure.add_subplot(area, xticks=[], yticks=[])
        axis.text(0.5, 0.5, "Nothing could be searched.", ha="center", size=11)
        return
    is_residual = page.fit is not None and page.fit.residual_delay is not None
    _add_plane(figure, area, page.plane, "residual " * is_residual)


def _add_time_series(figure: Figure, area: Any, page: FringePage) -> None:
    """Draw amplitude and phase against time, side by side."""
    grid = area.subgridspec(1, 2, wspace=0.22)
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


def _add_plane(figure: Figure, area: Any, plane: FringePlane, prefix: str = "") -> None:
    """Draw the plane and its two cuts. `prefix` stands before the axes' names, as `residual `."""
    grid = area.subgridspec(
        2, 2, width_ratios=[4, 1], height_ratios=[1, 3], wspace=0.05, hspace=0.07
    )
    image = figure.add_subplot(grid[1, 0], label="plane")
    delay_cut = figure.add_subplot(grid[0, 0], sharex=image, label="delay cut")
    rate_cut = figure.add_subplot(grid[1, 1], sharey=image, label="rate cut")

    snr = np.nan_to_num(plane.snr, posinf=0)
    peak_rate, peak_delay = map(int, np.unravel_index(snr.argmax(), snr.shape))
    rate_range = slice(max(peak_rate - _RATES_EACH_SIDE, 0), peak_rate + _RATES_EACH_SIDE + 1)
    delay_range = slice(max(peak_delay - _DELAYS_EACH_SIDE, 0), peak_delay + _DELAYS_EACH_SIDE + 1)
    size, unit = delay_unit(plane.delays[delay_range])
    delays, rates = plane.delays[delay_range] / size, plane.rates[rate_range]
    top = max(float(snr.max()), _MIN_SNR_SCALE)

    # The cuts give the scale, so the image needs no colour bar.
    image.pcolormesh(
        delays,
        rates,
        snr[rate_range, delay_range],
        shading="nearest",
        cmap="magma",
        norm=PowerNorm(0.7, vmin=0, vmax=top),
        rasterized=True,
    )
    image.set(xlabel=f"{prefix}delay ({unit})", ylabel=f"{prefix}fringe rate (Hz)")
    image.locator_params(nbins=6)
    delay_cut.plot(delays, snr[peak_rate, delay_range], linewidth=1)
    delay_cut.set(ylabel="SNR", ylim=(0, 1.08 * top), xmargin=0)
    delay_cut.tick_params(labelbottom=False)
    rate_cut.plot(snr[rate_range, peak_delay], rates, linewidth=1)
    rate_cut.set(xlabel="SNR", xlim=(0, 1.08 * top), ymargin=0)
    rate_cut.tick_params(labelleft=False)


def _strip_heights(page: FringePage) -> list[float]:
    """Return the strips' heights in inches: amplitude, phase and bandpass, then SNR and step.

    The last two compare channels, so a single channel does without them.
    """
    return [1.05, 1.05, 0.95] + [0.7, 0.7] * (len(page.channels) > 1)


def _add_channel_strips(figure: Figure, area: Any, page: FringePage) -> None:
    """Draw the strips against frequency.

    Channel k of several has the slot from k − ½ to k + ½. A single one lies along its frequency.
    """
    channels, heights = page.channels, _strip_heights(page)
    grid = area.subgridspec(len(heights), 1, height_ratios=heights, hspace=0.14)
    names = ["amplitude", "phase (°)", "bandpass", "SNR", "step (σ)"][: len(heights)]
    axes = [figure.add_subplot(grid[i], label=name, ylabel=name) for i, name in enumerate(names)]
    freqs = np.concatenate([channel.freqs for channel in channels] + [np.empty(0)])
    freqs = freqs[np.isfinite(freqs)]
    size, unit = frequency_unit(freqs)
    if len(channels) == 1:
        positions = [channels[0].freqs / size]
        axes[-1].set_xlabel(f"frequency from the band's zero ({unit})")
        axes[0].set_title("Against frequency, with the fit taken out. Black: the whole channel")
    else:
        positions = [
            _slot_positions(number, len(channel.freqs)) for number, channel in enumerate(channels)
        ]
        band = f"{freqs.min() / size:.3g} to {freqs.max() / size:.3g} {unit}" if len(freqs) else ""
        axes[0].set_title(
            "Against frequency, with the fit taken out. Black: the whole channel"
            + f". Each runs from {band} from its band's zero" * bool(band)
        )
    if channels:
        _add_spectra(axes, positions, page)
    if len(channels) > 1:
        _add_snr_and_steps(axes[3], axes[4], channels)
        _label_slots(axes, channels)
    for axis in axes:
        axis.set_xlim(axes[0].get_xlim())
        axis.grid(axis="y", alpha=0.3)
        axis.tick_params(labelbottom=axis is axes[-1])


def _slot_positions(number: int, n_points: int) -> RealArray:
    """Return the positions of a channel's points within its slot, of shape (n_points,)."""
    return number + _BAND_SHARE_OF_SLOT * ((np.arange(n_points) + 0.5) / max(n_points, 1) - 0.5)


def _joined_curve(parts: list[Any]) -> InexactArray:
    """Return the channels' values as one curve with NaN between them, averaged where crowded."""
    max_points = max(_MAX_SPECTRUM_POINTS // len(parts), 1)
    pieces = []
    for part in parts:
        if len(part) > max_points:
            starts, known = np.arange(max_points) * len(part) // max_points, np.isfinite(part)
            totals = np.add.reduceat(np.where(known, part, 0), starts)
            part = ratio(totals, np.add.reduceat(known.astype(int), starts), np.nan)
        pieces += [part, [np.nan]]
    return np.concatenate(pieces)


def _add_spectra(axes: list[Any], positions: list[RealArray], page: FringePage) -> None:
    """Draw each channel's amplitude, phase and two bandpasses at its `positions`."""
    amplitude, phase, bandpass = axes[:3]
    channels, x = page.channels, _joined_curve(positions)
    cross = _joined_curve([channel.cross for channel in channels])
    amplitude.plot(x, np.abs(cross), linewidth=0.8)
    phase.plot(x, np.angle(cross, deg=True), ".", markersize=4 if len(x) < 300 else 2)

    # Each channel's own value, as a bar over its band.
    ends = np.array(
        [[band[0], band[-1], np.nan] if len(band) else [np.nan] * 3 for band in positions]
    ).ravel()
    amplitudes = np.repeat([channel.amp for channel in channels], 3)
    phases = np.repeat([channel.phase for channel in channels], 3)
    amplitude.plot(ends, amplitudes, color="black", linewidth=1.1)
    phase.plot(ends, phases, color="black", linewidth=1.1)
    # A tone, or a band's edge without power, must not flatten everything else.
    amplitude.set_ylim(0, _upper_limit(np.abs(cross), amplitudes))
    phase.set(**PHASE_AXIS)

    powers = [
        _joined_curve([channel.power_x for channel in channels]),
        _joined_curve([channel.power_y for channel in channels]),
    ]
    for power, station, colour in zip(powers, page.stations, _STATION_COLOURS, strict=True):
        bandpass.plot(x, power, linewidth=0.8, color=colour, label=shortened(station, 18))
    bandpass.set_ylim(0, 1.2 * _upper_limit(np.concatenate(powers).real, np.ones(1)))
    # The labels are given again, as matplotlib would skip a name that starts with _.
    labels = [
        f"{side}: {line.get_label()}" for side, line in zip("xy", bandpass.lines, strict=True)
    ]
    spacing = {"borderaxespad": 0.1, "borderpad": 0.2}
    bandpass.legend(bandpass.lines, labels, loc="upper right", ncols=2, frameon=False, **spacing)


def _upper_limit(points: RealArray, required: RealArray) -> float:
    """Return an axis's upper limit, which is above nearly all of `points` and all of `required`."""
    points, required = points[np.isfinite(points)], required[np.isfinite(required)]
    usual = np.percentile(points, 97) if len(points) else 0
    return 1.25 * float(max(usual, required.max(initial=0))) or 1


def _add_snr_and_steps(snr: Any, step: Any, channels: list[FringeChannel]) -> None:
    """Draw each channel's SNR as a bar, and its samplers' steps with a cross on each faulty one."""
    slots = np.arange(len(channels))
    values = np.nan_to_num([channel.snr for channel in channels], posinf=0)
    colours = ["C0" if channel.has_fringe else "0.7" for channel in channels]
    snr.vlines(slots, 0, values, colours, linewidth=min(400 / len(channels), 30))
    snr.set_ylim(0, 1.1 * max(values.max(), 8))
    steps = np.array([[sampler.step for sampler in channel.samplers] for channel in channels])
    for side, colour in enumerate(_STATION_COLOURS):
        x, size = slots + 0.3 * (side - 0.5), 4 if len(channels) <= 16 else 2.5
        step.plot(x, steps[:, side], "o", markersize=size, color=colour)
        bad = np.array([channel.samplers[side].verdict != "ok" for channel in channels])
        step.plot(x[bad], np.nan_to_num(steps[bad, side]), "x", color="#b2182b", clip_on=False)
    step.set_ylim(0, 1.3 * np.max(steps, where=np.isfinite(steps), initial=0) or 1)


def _label_slots(axes: list[Any], channels: list[FringeChannel]) -> None:
    """Rule off the channels' slots, and name them below the lowest strip."""
    n_channels = len(channels)
    shown = range(0, n_channels, -(-n_channels // _MAX_CHANNEL_LABELS))
    axes[0].set_xlim(-0.5, n_channels - 0.5)
    for axis in axes:
        axis.set_xticks([])
        if n_channels <= _MAX_CHANNEL_LABELS:
            edges, height = np.arange(1, n_channels) - 0.5, axis.get_xaxis_transform()
            axis.vlines(edges, 0, 1, "0.85", linewidth=0.5, transform=height, zorder=0)
    style = {"rotation": 90, "fontsize": 7} if n_channels > 8 else {}
    axes[-1].set_xticks(shown, [shortened(channels[i].label, 12) for i in shown], **style)
