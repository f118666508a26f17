"""Draw results, without a display."""

import io
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from qcorr_cli.arrays import Array, ratio
from qcorr_cli.errors import UsageError
from qcorr_cli.output.columns import Batch
from qcorr_cli.output.pictures import FringePlane, NoiseFigure
from qcorr_cli.output.reading import StoredResult
from qcorr_cli.output.sink import Sink
from qcorr_cli.output.text import printable

_MAX_LINES = 10
"""More channels than there are distinct colours are drawn as an image, or against channel."""
_FLAGGED = {"marker": "x", "color": "black", "linestyle": "", "markersize": 6, "zorder": 5}


def picture_type(name: str) -> str:
    suffix = Path(name).suffix.lower().lstrip(".")
    if suffix not in ("png", "pdf", "svg"):
        raise UsageError(f"cannot tell the type of {name}. End it in .png, .pdf or .svg.")
    return suffix


def save(figure: Figure, name: str) -> None:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a file name may hold letters that the font lacks
        figure.savefig(image, format=picture_type(name), dpi=110)
    with closing(Sink(name)) as sink:
        sink.append(image.getvalue())


def _figure(n_panels: int, title: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(8.5, 2.2 + 1.7 * n_panels), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure, figure.subplots(n_panels, 1, sharex=True, squeeze=False)[:, 0]


def draw_result(result: StoredResult, name: str) -> Figure:
    title = f"{printable(Path(name).name)}, {result.start} UTC" + " (cut short)" * (
        not result.is_complete
    )
    columns = result.columns
    if result.kind == "spectrum":
        return _draw_spectrum(columns, title)
    if result.kind == "fringe":
        columns = columns | {key: columns[key] * 1e6 for key in ("delay", "delay_err")}
        panels = {"delay": "delay (µs)", "fringe_rate": "fringe rate (Hz)", "amp": "amplitude"}
    elif np.isfinite(columns.get("rho_imag", np.nan)).any() and "rho_imag_err" in columns:
        angle = np.arctan2(columns["rho_imag"], columns["rho"])
        columns = columns | {
            "amp": np.hypot(columns["rho"], columns["rho_imag"]),
            "amp_err": np.hypot(
                np.cos(angle) * columns["rho_err"], np.sin(angle) * columns["rho_imag_err"]
            ),
        }
        panels = {"amp": "|ρ|", "rho": "Re ρ", "rho_imag": "Im ρ"}
    else:
        panels = {"rho": "ρ"}
    figure, axes = _figure(len(panels), title)
    for axis, (key, label) in zip(axes, panels.items(), strict=True):
        _draw_series(axis, columns, key, label)
    for axis in axes[:-1]:
        axis.set_xlabel("")
    _legend(figure, axes[0])
    return figure


def _legend(figure: Figure, axis: Any) -> None:
    handles, labels = axis.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)


def _pair_name(columns: Batch, chosen: Array) -> str:
    if "x" in columns and "y" in columns:
        return f"{columns['x'][chosen][0]:.0f}:{columns['y'][chosen][0]:.0f}"
    return f"channel {columns['channel'][chosen][0]:.0f}"


def _flagged(columns: Batch) -> Array:
    return columns["flags"] != "" if "flags" in columns else np.zeros(len(columns["time"]), bool)


def _flag_label(columns: Batch) -> str:
    words = sorted(
        {word for text in np.unique(columns["flags"]) for word in text.split("|")} - {""}
    )
    return printable("flagged: " + ", ".join(words)[:50]).replace("$", r"\$")


def _draw_series(axis: Any, columns: Batch, key: str, label: str) -> None:
    time, channel, values = columns["time"], columns["channel"], columns[key]
    errors, flagged = np.abs(columns[f"{key}_err"]), _flagged(columns)
    channels, n_times = np.unique(channel), len(np.unique(time))
    across, across_label = (time, "time (s)") if n_times > 1 else (channel, "channel")
    marked = values
    if n_times > 1 and len(channels) > _MAX_LINES:
        _image(axis, time, channel, values, label)
        marked = channel
    else:
        groups = [channel == each for each in channels] if n_times > 1 else [np.isfinite(channel)]
        for chosen in groups:
            order = np.flatnonzero(chosen)[np.argsort(across[chosen])]
            name = _pair_name(columns, chosen) if n_times > 1 else None
            x, y, error = across[order], values[order], errors[order]
            if len(order) > 300 and n_times > 1:
                (line,) = axis.plot(x, y, linewidth=0.7, label=name)
                axis.fill_between(
                    x,
                    y - error,
                    y + error,
                    color=line.get_color(),
                    alpha=0.25,
                    linewidth=0,
                    rasterized=True,
                )
            else:
                axis.errorbar(
                    x,
                    y,
                    error,
                    fmt="o",
                    markersize=3 if len(order) < 100 else 1.5,
                    linewidth=0.8,
                    label=name,
                )
        axis.set_ylabel(label)
        axis.grid(alpha=0.3)
        if n_times == 1:
            axis.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if flagged.any():
        size = {"markersize": 6 if flagged.sum() < 100 else 2}
        axis.plot(across[flagged], marked[flagged], label=_flag_label(columns), **_FLAGGED | size)
        # Rows without a value are marked along the bottom.
        empty = across[flagged & np.isnan(marked)]
        axis.plot(empty, 0 * empty + 0.02, transform=axis.get_xaxis_transform(), **_FLAGGED | size)
    axis.set_xlabel(across_label)


def _image(
    axis: Any, across: Array, channel: Array, values: Array, label: str, colours: str = "viridis"
) -> None:
    (xs, column), (ys, row) = (np.unique(v, return_inverse=True) for v in (across, channel))
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[row, column] = values
    mesh = axis.pcolormesh(xs, ys, grid, shading="nearest", cmap=colours, rasterized=True)
    axis.figure.colorbar(mesh, ax=axis, label=label, pad=0.01)
    axis.set_ylabel("channel")


def _draw_spectrum(columns: Batch, title: str) -> Figure:
    """Integrations are averaged, as complex numbers, by their number of samples."""
    frequency, unit = columns["freq"] / 1e6, "frequency (MHz)"
    if np.isnan(frequency).all():
        n_points = np.count_nonzero(
            (columns["time"] == columns["time"][0]) & (columns["channel"] == columns["channel"][0])
        )
        frequency, unit = np.arange(len(frequency), dtype=float) % n_points, "point"
    places, first, index = np.unique(
        np.stack([columns["channel"], frequency]), axis=1, return_index=True, return_inverse=True
    )
    (channel, frequency), index = places, index.ravel()
    n = np.nan_to_num(columns.get("n", 1.0))

    def mean(values: Array, power: int = 1) -> Array:
        weights = n * np.isfinite(values)
        total = np.bincount(index, np.nan_to_num(values) * weights**power)
        return ratio(total, np.bincount(index, weights) ** power, np.nan)

    rho = mean(columns["rho"]) + 1j * mean(columns["rho_imag"])
    if "flags" in columns:  # a ratio of two noises would swamp the scale
        rho[mean(np.char.find(columns["flags"], "faint") >= 0) > 0.5] = np.nan
    error = np.sqrt(mean(columns["rho_err"] ** 2, 2))
    powers = mean(columns["power_x"]), mean(columns["power_y"])
    n_times = len(np.unique(columns["time"]))
    figure, axes = _figure(3, title + f", mean of {n_times} integrations" * (n_times > 1))
    axes[-1].set_xlabel(unit)
    if len(np.unique(channel)) > _MAX_LINES:
        _image(axes[0], frequency, channel, np.abs(rho), "amplitude")
        _image(axes[1], frequency, channel, np.angle(rho, deg=True), "phase (°)", "twilight")
        _image(axes[2], frequency, channel, (powers[0] + powers[1]) / 2, "power")
        return figure
    for each in np.unique(channel):
        own = channel == each
        x, amplitude = frequency[own], np.abs(rho[own])
        (line,) = axes[0].plot(x, amplitude, linewidth=0.9, label=_pair_name(columns, first[own]))
        colour = {"color": line.get_color()}
        axes[0].fill_between(
            x,
            amplitude - error[own],
            amplitude + error[own],
            alpha=0.25,
            linewidth=0,
            rasterized=True,
            **colour,
        )
        axes[1].plot(
            x, np.angle(rho[own], deg=True), ".", markersize=4 if len(x) < 300 else 1, **colour
        )
        for power, style in zip(powers, ("-", "--"), strict=True):
            axes[2].plot(x, power[own], style, linewidth=0.9, **colour)
    flagged = np.bincount(index, _flagged(columns)) > np.bincount(index) / 2
    if flagged.any():
        along_bottom = axes[0].get_xaxis_transform()
        axes[0].plot(
            frequency[flagged],
            0 * frequency[flagged] + 0.02,
            transform=along_bottom,
            label=_flag_label(columns),
            **_FLAGGED | {"markersize": 3},
        )
    axes[0].set(ylabel="amplitude", ylim=(0, min(axes[0].get_ylim()[1], 1.2)))
    axes[1].set(ylabel="phase (°)", ylim=(-185, 185), yticks=range(-180, 181, 90))
    axes[2].set(ylabel="power: x solid, y dashed", ylim=(0, 1.1 * axes[2].get_ylim()[1]))
    for axis in axes:
        axis.grid(alpha=0.3)
    _legend(figure, axes[0])
    return figure


def draw_plane(plane: FringePlane) -> Figure:
    figure = Figure(figsize=(8.5, 6), layout="constrained")
    axes = figure.subplot_mosaic(
        [["delay", "."], ["plane", "rate"]], width_ratios=[4, 1], height_ratios=[1, 3]
    )
    row, column = np.unravel_index(plane.snr.argmax(), plane.snr.shape)
    rows, columns = slice(max(row - 50, 0), row + 51), slice(max(column - 60, 0), column + 61)
    delays, rates, snr = plane.delays[columns] * 1e6, plane.rates[rows], plane.snr[rows, columns]
    mesh = axes["plane"].pcolormesh(
        delays,
        rates,
        snr,
        shading="nearest",
        cmap="magma",
        norm=PowerNorm(0.6, vmin=0),
        rasterized=True,
    )
    axes["plane"].set(xlabel="delay (µs)", ylabel="fringe rate (Hz)")
    axes["plane"].ticklabel_format(useOffset=False)
    axes["delay"].sharex(axes["plane"])
    axes["delay"].plot(delays, plane.snr[row, columns])
    axes["delay"].set(ylabel="SNR", ylim=(0, None))
    axes["delay"].tick_params(labelbottom=False)
    axes["rate"].sharey(axes["plane"])
    axes["rate"].plot(plane.snr[rows, column], rates)
    axes["rate"].set(xlabel="SNR", xlim=(0, None))
    axes["rate"].tick_params(labelleft=False)
    figure.colorbar(mesh, ax=axes["rate"], label="SNR")
    figure.suptitle(f"Fringe search, {plane.title}")
    return figure


def draw_noise(noise: NoiseFigure) -> Figure:
    figure, axes = _figure(len(noise.panels), "Lines: theory. Points: simulation.")
    figure.set_size_inches(7, 1.5 + 3.2 * len(axes))
    for axis, (title, curves) in zip(axes, noise.panels.items(), strict=True):
        for curve, style in zip(curves, ("-", "--", ":", "-.", "-"), strict=False):
            (line,) = axis.plot(curve.rho, curve.n_variance, style, label=curve.label)
            axis.errorbar(
                curve.simulated_rho,
                curve.simulated,
                curve.simulated_error,
                fmt="o",
                markersize=3,
                linewidth=0.8,
                color=line.get_color(),
            )
        axis.set(title=title, ylabel="N × variance", xlim=(-0.02, 1), ylim=(0, None))
        axis.grid(alpha=0.3)
        axis.legend(frameon=False)
    axes[-1].set_xlabel("ρ")
    return figure
