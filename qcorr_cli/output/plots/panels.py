"""Draw quantities against one abscissa: in stacked panels, or in a small tile for each channel.

A panel has a line for each channel, or is an image of many.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure
from matplotlib.markers import TICKUP

from qcorr_cli.array_helpers import BoolArray, RealArray
from qcorr_cli.output.plots.style_and_saving import PHASE_AXIS

PanelScale = Literal["signed", "offset", "magnitude", "level", "phase"]
"""The kind of a panel's values, which sets its limits and colours.

An `offset` is signed, but only its departures from the usual value matter. A `level` is in dB.
"""

MAX_TILES = 64
"""The most channels that each get axes of their own."""
_MAX_LINES = 10
"""The most channels that are drawn as lines, one for each distinct colour. More make an image."""
_MAX_ERROR_BARS = 300
"""The most points in a line that get error bars. More get a shaded band."""
_MAX_NAMED_TICKS = 8
_COLOUR_MAPS = {
    "signed": "RdBu_r",
    "offset": "RdBu_r",
    "magnitude": "viridis",
    "level": "viridis",
    "phase": "twilight_shifted",
}
_FLAG_MARK_STYLE = {"color": "black", "linestyle": "", "zorder": 5}
_FLAG_TICK_STYLE = {"color": "crimson", "linestyle": "", "marker": TICKUP, "markersize": 3}


@dataclass(frozen=True)
class Points:
    """The points at which every panel has its values. Each array has shape (n_points,)."""

    abscissa: RealArray | None
    """The horizontal positions, or None to draw one point for each channel against the channel."""
    abscissa_label: str
    channel: RealArray
    names: dict[float, str]
    """The name of each channel, by its number."""
    flagged: BoolArray
    flag_label: str
    """The legend's entry for the flagged points."""
    is_curve: bool = False
    """True if neighbouring points are joined."""
    is_tone: BoolArray | bool = False
    """True for the flagged points that are a spectrum's tones, which must stay in view."""

    def of_channel(self, channel: float) -> tuple["Points", BoolArray]:
        """Return one channel's points, and the mask that picks them."""
        assert self.abscissa is not None
        own = self.channel == channel
        points = replace(
            self,
            abscissa=self.abscissa[own],
            channel=self.channel[own],
            names={channel: self.names[channel]},
            flagged=self.flagged[own],
            is_tone=(self.flagged & self.is_tone)[own],
        )
        return points, own


@dataclass(frozen=True)
class Panel:
    """One quantity at each of the `Points`. Its values and errors have shape (n_points,)."""

    label: str
    scale: PanelScale
    values: RealArray
    errors: RealArray | None = None


def amplitude_and_phase(
    real: RealArray, imag: RealArray, real_error: RealArray, imag_error: RealArray
) -> list[Panel]:
    """Return panels of |ρ| and arg ρ, with the errors of ρ's parts projected along and across ρ."""
    amplitude, angle = np.hypot(real, imag), np.arctan2(imag, real)
    along = np.hypot(np.cos(angle) * real_error, np.sin(angle) * imag_error)
    across = np.hypot(np.sin(angle) * real_error, np.cos(angle) * imag_error)
    return [
        Panel("amplitude", "magnitude", amplitude, along),
        Panel("phase (°)", "phase", np.degrees(angle), np.degrees(np.arctan2(across, amplitude))),
    ]


def draw_panels(title: str, points: Points, panels: list[Panel]) -> Figure:
    """Return a figure of the panels, whose axes bear their labels. Doubtful points set no scale."""
    figure = Figure(figsize=(8.5, 2.4 + 1.6 * len(panels)), dpi=110, layout="constrained")
    figure.suptitle(title, fontsize=11)
    axes = figure.subplots(len(panels), 1, sharex=True, squeeze=False)[:, 0]
    for axis, panel in zip(axes, panels, strict=True):
        axis.set_label(panel.label)
        if points.abscissa is not None and len(points.names) > _MAX_LINES:
            _draw_image(axis, points, points.abscissa, panel)
        else:
            _draw_lines(axis, points, panel)
    axes[-1].set_xlabel("channel" if points.abscissa is None else points.abscissa_label)
    if points.abscissa is None:
        name_ticks(axes[-1].xaxis, points.names, "\n")
    handles, labels = axes[0].get_legend_handles_labels()
    if handles:
        n_columns = int(np.clip(90 // (max(map(len, labels)) + 6), 1, 6))
        figure.legend(
            handles, labels, loc="outside lower center", ncols=n_columns, frameon=False, fontsize=9
        )
    return figure


def tiled_figure(title: str, n_tiles: int, n_columns: int | None) -> tuple[Figure, list[Any]]:
    """Return a figure and its axes, row by row. By default the grid is about square."""
    n_columns = n_columns or 1 << (n_tiles.bit_length() - 1 + (n_tiles > 32)) // 2
    n_rows = -(-n_tiles // n_columns)
    size = max(8.5, 2.0 * n_columns), max(5.0, 1.6 + 1.45 * n_rows)
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    figure.suptitle(title, fontsize=11)
    axes = [figure.add_subplot(n_rows, n_columns, number + 1) for number in range(n_tiles)]
    for number, axis in enumerate(axes):
        axis.tick_params(labelsize=8, labelbottom=number + n_columns >= n_tiles)
    return figure, axes


def draw_tiles(title: str, points: Points, panel: Panel) -> Figure:
    """Return a figure of one quantity, in which each channel has its own axes and scale."""
    figure, axes = tiled_figure(title, len(points.names), None)
    for axis, (channel, name) in zip(axes, points.names.items(), strict=True):
        own_points, own = points.of_channel(channel)
        _draw_lines(axis, own_points, replace(panel, label="", values=panel.values[own]))
        axis.set_label(name)
        axis.set_title(name, fontsize=8, pad=5)
    marks = f"; red ticks are {points.flag_label}" * bool(points.flagged.any())
    figure.supxlabel(points.abscissa_label + marks, fontsize=10)
    figure.supylabel(panel.label, fontsize=10)
    return figure


def _points_for_scale(points: Points, values: RealArray) -> BoolArray:
    """Return a mask of the points with a value that are unflagged or tones, or else of them all."""
    known = np.isfinite(values)
    trusted = known & ~points.flagged
    return trusted | (known & points.is_tone) if trusted.any() else known


def _draw_lines(axis: Any, points: Points, panel: Panel) -> None:
    """Draw a panel as points or curves with their errors, in one colour for each channel."""
    abscissa = points.channel if points.abscissa is None else points.abscissa
    errors = (
        np.zeros(len(abscissa)) if panel.errors is None else np.abs(np.nan_to_num(panel.errors))
    )
    groups: list[tuple[str | None, BoolArray]] = [(None, np.isfinite(abscissa))]
    if points.abscissa is not None:
        groups = [(name, points.channel == channel) for channel, name in points.names.items()]
    for name, chosen in groups:
        order = np.flatnonzero(chosen)[np.argsort(abscissa[chosen])]
        x, y, error = abscissa[order], panel.values[order], errors[order]
        is_dense = len(order) > _MAX_ERROR_BARS and points.abscissa is not None
        if panel.scale == "phase" and (is_dense or points.is_curve):  # a line would cross at wraps
            axis.plot(x, y, ".", markersize=1 if is_dense else 4, label=name, rasterized=is_dense)
        elif is_dense or points.is_curve:
            (line,) = axis.plot(x, y, linewidth=0.9, label=name)
            if error.any():
                band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
                axis.fill_between(x, y - error, y + error, rasterized=True, **band)
        else:
            size = 3 if len(order) < 100 else 1.5
            axis.errorbar(x, y, error, fmt="o", markersize=size, linewidth=0.8, label=name)
    axis.set_ylabel(panel.label)
    axis.grid(alpha=0.3)
    sets_scale = _points_for_scale(points, panel.values)
    if panel.scale == "phase":
        axis.set(**PHASE_AXIS)
    elif sets_scale.any():
        low = 0 if panel.scale == "magnitude" else (panel.values - errors)[sets_scale].min()
        high = (panel.values + errors)[sets_scale].max()
        margin = 0.08 * ((high - low) or abs(high) or 1)
        axis.set_ylim(low - margin * (panel.scale != "magnitude"), high + margin)
    _mark_flagged(axis, points, abscissa, panel.values)


def _mark_flagged(axis: Any, points: Points, abscissa: RealArray, values: RealArray) -> None:
    """Cross the flagged points. At the edge, an arrow marks one off the scale, and a bar a NaN.

    Crosses would bury a curve, so its flagged points get a tick above the axes instead.
    """
    if not points.flagged.any():
        return
    if points.is_curve:
        x = np.unique(abscissa[points.flagged])
        edge = {"transform": axis.get_xaxis_transform(), "scaley": False, "clip_on": False}
        axis.plot(x, np.ones(len(x)), label=points.flag_label, **_FLAG_TICK_STYLE, **edge)
        return
    mark = _FLAG_MARK_STYLE | {
        "markersize": 6 if points.flagged.sum() < 30 else 2.5,
        "scaley": False,
    }
    flagged = points.flagged
    axis.plot(abscissa[flagged], values[flagged], marker="x", label=points.flag_label, **mark)
    low, high = axis.get_ylim()
    edges = [("^", values > high, 0.98), ("v", values < low, 0.02), ("|", np.isnan(values), 0.02)]
    for marker, chosen, height in edges:
        if len(x := abscissa[flagged & chosen]):
            heights = np.full(len(x), height)
            axis.plot(x, heights, marker=marker, transform=axis.get_xaxis_transform(), **mark)


def _draw_image(axis: Any, points: Points, abscissa: RealArray, panel: Panel) -> None:
    """Draw a panel as an image, with the channels up its side."""
    xs, x_index = np.unique(abscissa, return_inverse=True)
    ys, y_index = np.unique(points.channel, return_inverse=True)
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[y_index, x_index] = panel.values
    low, high = _colour_limits(panel.values[_points_for_scale(points, panel.values)], panel.scale)
    colours = {"cmap": _COLOUR_MAPS[panel.scale], "vmin": low, "vmax": high}
    mesh = axis.pcolormesh(xs, ys, grid, shading="nearest", rasterized=True, **colours)
    axis.figure.colorbar(mesh, ax=axis, label=panel.label, pad=0.01)
    axis.set(ylabel="channel", facecolor="0.6")  # an empty cell must not look like a zero
    name_ticks(axis.yaxis, points.names, ", ")
    flagged = points.flagged & ~np.asarray(points.is_tone)  # a tone shows by its own colour
    is_throughout = points.is_curve & (np.bincount(y_index, flagged) > len(xs) / 2)
    if is_throughout.any():
        edge = {"transform": axis.get_yaxis_transform(), "clip_on": False, "scalex": False}
        mark = _FLAG_TICK_STYLE | {"marker": "<", "markersize": 3, "label": points.flag_label}
        axis.plot(np.ones(is_throughout.sum()), ys[is_throughout], **mark, **edge)
    if (flagged := flagged & ~is_throughout[y_index]).any():
        # Small enough to leave most of a cell's colour in sight.
        size = float(np.clip(min(60 / len(ys), 250 / len(xs)), 0.5, 4))
        mark = _FLAG_MARK_STYLE | {"marker": "x", "markersize": size, "markeredgewidth": size / 5}
        x, y = abscissa[flagged], points.channel[flagged]
        axis.plot(x, y, label=points.flag_label, rasterized=True, **mark)


def _colour_limits(values: RealArray, scale: PanelScale) -> tuple[float, float]:
    if scale == "phase":
        return -180, 180
    if scale == "level" and len(values):
        return float(values.min()), float(values.max())
    middle = float(np.median(values)) if scale == "offset" and len(values) else 0.0
    reach = float(np.abs(values - middle).max(initial=0)) or 1.0
    return (0 if scale == "magnitude" else middle - reach), middle + reach


def name_ticks(axis: Any, names: dict[float, str], separator: str) -> None:
    """Put ticks at channels, with each one's number and what its name says beyond the streams."""
    shown = list(names)[:: -(-len(names) // _MAX_NAMED_TICKS)]
    labels = [
        separator.join([f"{channel:.0f}", *names[channel].split(", ")[1:]]) for channel in shown
    ]
    axis.set_ticks(shown, labels, fontsize=8 if max(map(len, labels)) > 6 else None)


def power_panel(label: str, powers: RealArray, in_db: bool) -> Panel:
    """Return a panel of powers. In dB, one that is not positive has no value."""
    if not in_db:
        return Panel(label, "magnitude", powers)
    return Panel(f"{label} (dB)", "level", 10 * np.log10(np.where(powers > 0, powers, np.nan)))
