"""Draw stacked panels on one horizontal axis, with a line for each channel or an image of many."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.array_helpers import BoolArray, RealArray
from qcorr_cli.output.plots.style_and_saving import PHASE_AXIS

PanelScale = Literal["signed", "offset", "magnitude", "phase"]
"""The kind of a panel's values, which sets its limits and colours.

An `offset` is signed, but only its departures from the usual value matter.
"""

_MAX_LINES = 10
"""The most channels that are drawn as lines, one for each distinct colour. More make an image."""
_MAX_ERROR_BARS = 300
"""The most points in a line that get error bars. More get a shaded band."""
_MAX_NAMED_TICKS = 8
_COLOUR_MAPS = {
    "signed": "RdBu_r",
    "offset": "RdBu_r",
    "magnitude": "viridis",
    "phase": "twilight_shifted",
}
_FLAG_MARK_STYLE = {"color": "black", "linestyle": "", "zorder": 5}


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
    """Return a figure of the panels, whose axes bear their labels. Flagged points set no scale."""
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
        _name_ticks(axes[-1].xaxis, points.names, "\n")
    handles, labels = axes[0].get_legend_handles_labels()
    if handles:
        n_columns = int(np.clip(90 // (max(map(len, labels)) + 6), 1, 6))
        figure.legend(
            handles, labels, loc="outside lower center", ncols=n_columns, frameon=False, fontsize=9
        )
    return figure


def _points_for_scale(points: Points, values: RealArray) -> BoolArray:
    """Return a mask of the unflagged points that have a value, or else of the flagged ones."""
    known = np.isfinite(values)
    trusted = known & ~points.flagged
    return trusted if trusted.any() else known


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
    """Cross the flagged points. At the edge, an arrow marks one off the scale, and a bar a NaN."""
    if not points.flagged.any():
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
    _name_ticks(axis.yaxis, points.names, ", ")
    if (flagged := points.flagged).any():
        # Small enough to leave most of a cell's colour in sight.
        size = float(np.clip(min(60 / len(ys), 250 / len(xs)), 0.5, 4))
        mark = _FLAG_MARK_STYLE | {"marker": "x", "markersize": size, "markeredgewidth": size / 5}
        x, y = abscissa[flagged], points.channel[flagged]
        axis.plot(x, y, label=points.flag_label, rasterized=True, **mark)


def _colour_limits(values: RealArray, scale: PanelScale) -> tuple[float, float]:
    if scale == "phase":
        return -180, 180
    middle = float(np.median(values)) if scale == "offset" and len(values) else 0.0
    reach = float(np.abs(values - middle).max(initial=0)) or 1.0
    return (0 if scale == "magnitude" else middle - reach), middle + reach


def _name_ticks(axis: Any, names: dict[float, str], separator: str) -> None:
    """Put ticks at channels, with each one's number and what its name says beyond the streams."""
    shown = list(names)[:: -(-len(names) // _MAX_NAMED_TICKS)]
    labels = [
        separator.join([f"{channel:.0f}", *names[channel].split(", ")[1:]]) for channel in shown
    ]
    axis.set_ticks(shown, labels, fontsize=8 if max(map(len, labels)) > 6 else None)
