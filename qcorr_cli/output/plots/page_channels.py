"""The fringe page's strips against frequency, in which each channel has a slot."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.arrays import InexactArray, RealArray, ratio
from qcorr_cli.output.pictures import FringeChannel, FringePage
from qcorr_cli.output.plots.canvas import PHASE_AXIS, frequency_unit, shortened

_MOST_POINTS = 512
"""Across all channels, which is about one for every two pixels."""
_MOST_NAMES = 64
_FILLED = 0.9
"""The share of its slot that a channel's band takes."""
_SIDE_COLOURS = "C2", "C4"


def strip_heights(page: FringePage) -> list[float]:
    """In inches: amplitude, phase, bandpasses; and to compare channels, SNR and samplers."""
    return [1.05, 1.05, 0.95] + [0.7, 0.7] * (len(page.channels) > 1)


def add_channels(figure: Figure, place: Any, page: FringePage) -> None:
    """Channel k of several lies between k − ½ and k + ½. A single one lies along its frequency."""
    channels, heights = page.channels, strip_heights(page)
    grid = place.subgridspec(len(heights), 1, height_ratios=heights, hspace=0.14)
    names = ["amplitude", "phase (°)", "bandpass", "SNR", "step (σ)"][: len(heights)]
    axes = [figure.add_subplot(grid[i], label=name, ylabel=name) for i, name in enumerate(names)]
    freqs = np.concatenate([channel.freqs for channel in channels] + [np.empty(0)])
    freqs = freqs[np.isfinite(freqs)]
    size, unit = frequency_unit(freqs)
    if len(channels) == 1:
        places = [channels[0].freqs / size]
        axes[-1].set_xlabel(f"frequency from the band's zero ({unit})")
        axes[0].set_title("Against frequency, with the fit taken out. Black: the whole channel")
    else:
        places = [_slot(number, len(channel.freqs)) for number, channel in enumerate(channels)]
        band = f"{freqs.min() / size:.3g} to {freqs.max() / size:.3g} {unit}" if len(freqs) else ""
        axes[0].set_title(
            "Against frequency, with the fit taken out. Black: the whole channel"
            + f". Each runs from {band} from its band's zero" * bool(band)
        )
    if channels:
        _add_spectra(axes, places, page)
    if len(channels) > 1:
        _add_summaries(axes[3], axes[4], channels)
        _name_slots(axes, channels)
    for axis in axes:
        axis.set_xlim(axes[0].get_xlim())
        axis.grid(axis="y", alpha=0.3)
        axis.tick_params(labelbottom=axis is axes[-1])


def _slot(number: int, n_points: int) -> RealArray:
    return number + _FILLED * ((np.arange(n_points) + 0.5) / max(n_points, 1) - 0.5)


def _joined(parts: list[Any]) -> InexactArray:
    """One curve, broken between channels. Neighbours are averaged where they would crowd."""
    most = max(_MOST_POINTS // len(parts), 1)
    pieces = []
    for part in parts:
        if len(part) > most:
            starts, known = np.arange(most) * len(part) // most, np.isfinite(part)
            totals = np.add.reduceat(np.where(known, part, 0), starts)
            part = ratio(totals, np.add.reduceat(known.astype(int), starts), np.nan)
        pieces += [part, [np.nan]]
    return np.concatenate(pieces)


def _add_spectra(axes: list[Any], places: list[RealArray], page: FringePage) -> None:
    amplitude, phase, bandpass = axes[:3]
    channels, x = page.channels, _joined(places)
    cross = _joined([channel.cross for channel in channels])
    amplitude.plot(x, np.abs(cross), linewidth=0.8)
    phase.plot(x, np.angle(cross, deg=True), ".", markersize=4 if len(x) < 300 else 2)

    # Each channel's own value, as a bar over its band.
    ends = np.array([[p[0], p[-1], np.nan] if len(p) else [np.nan] * 3 for p in places]).ravel()
    amplitudes = np.repeat([channel.amp for channel in channels], 3)
    phases = np.repeat([channel.phase for channel in channels], 3)
    amplitude.plot(ends, amplitudes, color="black", linewidth=1.1)
    phase.plot(ends, phases, color="black", linewidth=1.1)
    # A tone, or a band's edge without power, must not flatten everything else.
    amplitude.set_ylim(0, _top(np.abs(cross), amplitudes))
    phase.set(**PHASE_AXIS)

    powers = [_joined([c.power_x for c in channels]), _joined([c.power_y for c in channels])]
    for power, station, colour in zip(powers, page.stations, _SIDE_COLOURS, strict=True):
        bandpass.plot(x, power, linewidth=0.8, color=colour, label=shortened(station, 18))
    bandpass.set_ylim(0, 1.2 * _top(np.concatenate(powers).real, np.ones(1)))
    # The labels are given again, as matplotlib would skip a name that starts with _.
    labels = [
        f"{side}: {line.get_label()}" for side, line in zip("xy", bandpass.lines, strict=True)
    ]
    spacing = {"borderaxespad": 0.1, "borderpad": 0.2}
    bandpass.legend(bandpass.lines, labels, loc="upper right", ncols=2, frameon=False, **spacing)


def _top(points: RealArray, musts: RealArray) -> float:
    """An axis's upper limit, above nearly all of `points` and all of `musts`."""
    points, musts = points[np.isfinite(points)], musts[np.isfinite(musts)]
    usual = np.percentile(points, 97) if len(points) else 0
    return 1.25 * float(max(usual, musts.max(initial=0))) or 1


def _add_summaries(snr: Any, step: Any, channels: list[FringeChannel]) -> None:
    slots = np.arange(len(channels))
    values = np.nan_to_num([channel.snr for channel in channels], posinf=0)
    colours = ["C0" if channel.has_fringe else "0.7" for channel in channels]
    snr.vlines(slots, 0, values, colours, linewidth=min(400 / len(channels), 30))
    snr.set_ylim(0, 1.1 * max(values.max(), 8))
    steps = np.array([[sampler.step for sampler in channel.samplers] for channel in channels])
    for side, colour in enumerate(_SIDE_COLOURS):
        x, size = slots + 0.3 * (side - 0.5), 4 if len(channels) <= 16 else 2.5
        step.plot(x, steps[:, side], "o", markersize=size, color=colour)
        bad = np.array([channel.samplers[side].verdict != "ok" for channel in channels])
        step.plot(x[bad], np.nan_to_num(steps[bad, side]), "x", color="#b2182b", clip_on=False)
    step.set_ylim(0, 1.3 * np.max(steps, where=np.isfinite(steps), initial=0) or 1)


def _name_slots(axes: list[Any], channels: list[FringeChannel]) -> None:
    n_channels = len(channels)
    shown = range(0, n_channels, -(-n_channels // _MOST_NAMES))
    axes[0].set_xlim(-0.5, n_channels - 0.5)
    for axis in axes:
        axis.set_xticks([])
        if n_channels <= _MOST_NAMES:
            edges, height = np.arange(1, n_channels) - 0.5, axis.get_xaxis_transform()
            axis.vlines(edges, 0, 1, "0.85", linewidth=0.5, transform=height, zorder=0)
    style = {"rotation": 90, "fontsize": 7} if n_channels > 8 else {}
    axes[-1].set_xticks(shown, [shortened(channels[i].label, 12) for i in shown], **style)
