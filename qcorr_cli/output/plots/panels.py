"""Stacked panels of values against one axis: a line for each channel, or an image of many."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.arrays import BoolArray, RealArray
from qcorr_cli.output.plots.canvas import PHASE_AXIS

Scale = Literal["signed", "offset", "magnitude", "phase"]
"""An `offset` is signed, but only its departures from the usual value matter."""

MAX_LINES = 10
"""More channels than there are distinct colours are drawn as an image."""
_MAX_ERROR_BARS = 300
"""More points in a line get a band for their errors."""
_MAX_NAMED_TICKS = 8
_COLOURS = {
    "signed": "RdBu_r",
    "offset": "RdBu_r",
    "magnitude": "viridis",
    "phase": "twilight_shifted",
}
_MARK = {"color": "black", "linestyle": "", "zorder": 5}


@dataclass(frozen=True)
class Points:
    """Where the values of every panel lie. Each array is (n_points,)."""

    across: RealArray | None
    """None if there is one point for each channel, and so they are drawn against the channel."""
    across_label: str
    channel: RealArray
    names: dict[float, str]
    """Of each channel."""
    flagged: BoolArray
    flag_label: str
    is_curve: bool = False
    """Whether neighbouring points are joined."""


@dataclass(frozen=True)
class Panel:
    """One quantity at each point."""

    label: str
    scale: Scale
    values: RealArray
    errors: RealArray | None = None


def amplitude_and_phase(
    real: RealArray, imag: RealArray, real_error: RealArray, imag_error: RealArray
) -> list[Panel]:
    """|ρ| and arg ρ, with the errors of ρ's parts projected along ρ and across it."""
    amplitude, angle = np.hypot(real, imag), np.arctan2(imag, real)
    along = np.hypot(np.cos(angle) * real_error, np.sin(angle) * imag_error)
    across = np.hypot(np.sin(angle) * real_error, np.cos(angle) * imag_error)
    return [
        Panel("amplitude", "magnitude", amplitude, along),
        Panel("phase (°)", "phase", np.degrees(angle), np.degrees(np.arctan2(across, amplitude))),
    ]


def draw_panels(title: str, points: Points, panels: list[Panel]) -> Figure:
    """Each panel's axes take its label. Flagged points are marked, and set no scale."""
    figure = Figure(figsize=(8.5, 2.4 + 1.6 * len(panels)), dpi=110, layout="constrained")
    figure.suptitle(title, fontsize=11)
    axes = figure.subplots(len(panels), 1, sharex=True, squeeze=False)[:, 0]
    for axis, panel in zip(axes, panels, strict=True):
        axis.set_label(panel.label)
        if points.across is not None and len(points.names) > MAX_LINES:
            _draw_image(axis, points, points.across, panel)
        else:
            _draw_lines(axis, points, panel)
    axes[-1].set_xlabel("channel" if points.across is None else points.across_label)
    if points.across is None:
        _name_ticks(axes[-1].xaxis, points.names, "\n")
    handles, labels = axes[0].get_legend_handles_labels()
    if handles:
        n_columns = int(np.clip(90 // (max(map(len, labels)) + 6), 1, 6))
        figure.legend(
            handles, labels, loc="outside lower center", ncols=n_columns, frameon=False, fontsize=9
        )
    return figure


def _scale_setters(points: Points, values: RealArray) -> BoolArray:
    """The unflagged points that have a value; failing those, the flagged ones."""
    known = np.isfinite(values)
    trusted = known & ~points.flagged
    return trusted if trusted.any() else known


def _draw_lines(axis: Any, points: Points, panel: Panel) -> None:
    across = points.channel if points.across is None else points.across
    errors = np.zeros(len(across)) if panel.errors is None else np.abs(np.nan_to_num(panel.errors))
    groups: list[tuple[str | None, BoolArray]] = [(None, np.isfinite(across))]
    if points.across is not None:
        groups = [(name, points.channel == each) for each, name in points.names.items()]
    for name, chosen in groups:
        order = np.flatnonzero(chosen)[np.argsort(across[chosen])]
        x, y, error = across[order], panel.values[order], errors[order]
        is_dense = len(order) > _MAX_ERROR_BARS and points.across is not None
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
    setters = _scale_setters(points, panel.values)
    if panel.scale == "phase":
        axis.set(**PHASE_AXIS)
    elif setters.any():
        low = 0 if panel.scale == "magnitude" else (panel.values - errors)[setters].min()
        high = (panel.values + errors)[setters].max()
        room = 0.08 * ((high - low) or abs(high) or 1)
        axis.set_ylim(low - room * (panel.scale != "magnitude"), high + room)
    _mark_on_lines(axis, points, across, panel.values)


def _mark_on_lines(axis: Any, points: Points, across: RealArray, values: RealArray) -> None:
    """Flagged points get a cross; at the edge, an arrow if off the scale or a bar if empty."""
    if not points.flagged.any():
        return
    mark = _MARK | {"markersize": 6 if points.flagged.sum() < 30 else 2.5, "scaley": False}
    flagged = points.flagged
    axis.plot(across[flagged], values[flagged], marker="x", label=points.flag_label, **mark)
    low, high = axis.get_ylim()
    edges = [("^", values > high, 0.98), ("v", values < low, 0.02), ("|", np.isnan(values), 0.02)]
    for marker, chosen, height in edges:
        if len(x := across[flagged & chosen]):
            heights = np.full(len(x), height)
            axis.plot(x, heights, marker=marker, transform=axis.get_xaxis_transform(), **mark)


def _draw_image(axis: Any, points: Points, across: RealArray, panel: Panel) -> None:
    xs, column = np.unique(across, return_inverse=True)
    ys, row = np.unique(points.channel, return_inverse=True)
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[row, column] = panel.values
    low, high = _colour_limits(panel.values[_scale_setters(points, panel.values)], panel.scale)
    colours = {"cmap": _COLOURS[panel.scale], "vmin": low, "vmax": high}
    mesh = axis.pcolormesh(xs, ys, grid, shading="nearest", rasterized=True, **colours)
    axis.figure.colorbar(mesh, ax=axis, label=panel.label, pad=0.01)
    axis.set(ylabel="channel", facecolor="0.6")  # an empty cell must not look like a zero
    _name_ticks(axis.yaxis, points.names, ", ")
    if (flagged := points.flagged).any():
        # Small enough to leave most of a cell's colour in sight.
        size = float(np.clip(min(60 / len(ys), 250 / len(xs)), 0.5, 4))
        mark = _MARK | {"marker": "x", "markersize": size, "markeredgewidth": size / 5}
        x, y = across[flagged], points.channel[flagged]
        axis.plot(x, y, label=points.flag_label, rasterized=True, **mark)


def _colour_limits(values: RealArray, scale: Scale) -> tuple[float, float]:
    if scale == "phase":
        return -180, 180
    middle = float(np.median(values)) if scale == "offset" and len(values) else 0.0
    reach = float(np.abs(values - middle).max(initial=0)) or 1.0
    return (0 if scale == "magnitude" else middle - reach), middle + reach


def _name_ticks(axis: Any, names: dict[float, str], joint: str) -> None:
    """Ticks at channels: each one's number, and what its name says beyond the streams."""
    shown = list(names)[:: -(-len(names) // _MAX_NAMED_TICKS)]
    labels = [joint.join([f"{each:.0f}", *names[each].split(", ")[1:]]) for each in shown]
    axis.set_ticks(shown, labels, fontsize=8 if max(map(len, labels)) > 6 else None)
