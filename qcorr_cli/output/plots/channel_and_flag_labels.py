"""Name the channels of a stored result for a plot, and find and label its flagged rows."""

import numpy as np

from qcorr_cli.array_helpers import BoolArray
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.number_formatting import sky_label
from qcorr_cli.output.plots.style_and_saving import shortened


def has_only_powers(columns: RowBatch) -> bool:
    """Return True for the rows of `spectrum --pairs self`, which have no coherence."""
    is_self = "x" in columns and np.array_equal(columns["x"], columns.get("y", []))
    return is_self and "freq" in columns and bool(np.isnan(columns["rho"]).all())


def channel_names(columns: RowBatch) -> dict[float, str]:
    """Return each channel's name, by rising number: its streams, sky frequency and polarization."""
    names, is_self = {}, has_only_powers(columns)
    for channel, row in zip(*np.unique(columns["channel"], return_index=True), strict=True):
        parts = [f"channel {channel:.0f}"]
        if is_self:
            parts = [f"stream {columns['x'][row]:.0f}"]
        elif "x" in columns and "y" in columns:
            parts = [f"{columns['x'][row]:.0f}:{columns['y'][row]:.0f}"]
        if "sky_freq" in columns and np.isfinite(columns["sky_freq"][row]):
            parts.append(sky_label(columns["sky_freq"][row], " MHz "))
        if "station_x" in columns and "station_y" in columns:
            parts.insert(
                1, shortened(f"{columns['station_x'][row]}-{columns['station_y'][row]}", 12)
            )
        if "polarization" in columns and columns["polarization"][row]:
            parts.append(shortened(columns["polarization"][row][is_self:], 4))
        names[float(channel)] = ", ".join(parts)
    return names


def flagged_rows(columns: RowBatch, word: str = "") -> BoolArray:
    """Return a mask of the rows that have the flag `word`, or by default any flag."""
    flags = columns.get("flags", np.full(len(columns["time"]), ""))
    return np.char.find(flags, word) >= 0 if word else flags != ""


def flag_label(columns: RowBatch) -> str:
    """Return the legend's entry for flagged points."""
    texts = np.unique(columns.get("flags", [""]))
    words = sorted({word for text in texts for word in text.split("|")} - {""})
    return shortened("flagged: " + ", ".join(words), 60)
