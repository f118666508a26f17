"""From a stored result's rows to the points of a picture."""

import numpy as np

from qcorr_cli.arrays import BoolArray, RealArray, ratio
from qcorr_cli.output.columns import Batch
from qcorr_cli.output.plots.canvas import shortened
from qcorr_cli.output.plots.panels import Panel, Points, amplitude_and_phase
from qcorr_cli.output.values import sky_label


def channel_names(columns: Batch) -> dict[float, str]:
    """By rising channel: its streams, then any sky frequency and polarization, between commas."""
    names = {}
    for channel, row in zip(*np.unique(columns["channel"], return_index=True), strict=True):
        parts = [f"channel {channel:.0f}"]
        if "x" in columns and "y" in columns:
            parts = [f"{columns['x'][row]:.0f}:{columns['y'][row]:.0f}"]
        if "sky_freq" in columns and np.isfinite(columns["sky_freq"][row]):
            parts.append(sky_label(columns["sky_freq"][row], " MHz "))
        if "polarization" in columns and columns["polarization"][row]:
            parts.append(shortened(columns["polarization"][row], 4))
        names[float(channel)] = ", ".join(parts)
    return names


def flagged_rows(columns: Batch, word: str = "") -> BoolArray:
    """The rows with this flag, or with any."""
    flags = columns.get("flags", np.full(len(columns["time"]), ""))
    return np.char.find(flags, word) >= 0 if word else flags != ""


def flag_label(columns: Batch) -> str:
    """The legend's entry for flagged points."""
    texts = np.unique(columns.get("flags", [""]))
    words = sorted({word for text in texts for word in text.split("|")} - {""})
    return shortened("flagged: " + ", ".join(words), 60)


def correlation_panels(columns: Batch) -> list[Panel]:
    """ρ; or its amplitude and phase, if it is complex."""
    real, error = columns["rho"], columns["rho_err"]
    if not np.isfinite(columns.get("rho_imag", np.nan)).any():
        return [Panel("ρ", "signed", real, error)]
    return amplitude_and_phase(real, columns["rho_imag"], error, columns.get("rho_imag_err", error))


class TimeAverage:
    """Means over time of the rows that share a channel and a place, weighted by their samples.

    mean = Σ nᵢ vᵢ / Σ nᵢ and error = √(Σ nᵢ² σᵢ²) / Σ nᵢ, over the rows i that have a value.
    Flagged rows count only at points that have no unflagged row with a value of ρ.
    """

    def __init__(self, columns: Batch, place: RealArray) -> None:
        self._columns = columns
        places, index = np.unique([columns["channel"], place], axis=1, return_inverse=True)
        self._channel, self._place = places
        self._index = index.ravel()
        trusted = ~flagged_rows(columns) & np.isfinite(columns["rho"])
        self._has_trusted = np.bincount(self._index, trusted) > 0
        counted = trusted | ~self._has_trusted[self._index]
        self._weights = np.nan_to_num(columns.get("n", 1.0)) * counted
        self._n_left_out = np.count_nonzero(~counted & flagged_rows(columns))

    def mean(self, values: RealArray | BoolArray, power: int = 1) -> RealArray:
        """(n_points,). With a `power` of 2, variances give the variance of the mean."""
        weights = self._weights * np.isfinite(values)
        total = np.bincount(self._index, np.nan_to_num(values) * weights**power)
        return ratio(total, np.bincount(self._index, weights) ** power, np.nan)

    def correlation(self) -> Batch:
        """The columns of ρ and its errors. Complex values are averaged as such."""
        means = {}
        for key in {"rho", "rho_imag"} & self._columns.keys():
            means[key] = self.mean(self._columns[key])
            if f"{key}_err" in self._columns:
                means[f"{key}_err"] = np.sqrt(self.mean(self._columns[f"{key}_err"] ** 2, 2))
        return means

    def powers(self) -> list[Panel]:
        """Each input's power, in a panel of its own."""
        return [
            Panel(f"power of {side}", "magnitude", self.mean(self._columns[f"power_{side}"]))
            for side in "xy"
            if f"power_{side}" in self._columns
        ]

    def points(self, label: str, is_curve: bool) -> Points:
        """A point is flagged if it rests on flagged rows."""
        columns = self._columns
        flagged = ~self._has_trusted & (np.bincount(self._index, flagged_rows(columns)) > 0)
        names = channel_names(columns)
        return Points(
            self._place, label, self._channel, names, flagged, flag_label(columns), is_curve
        )

    def caption(self) -> str:
        """For the title; empty if nothing was averaged."""
        n_times = len(np.unique(self._columns["time"]))
        left_out = f", less {self._n_left_out:,} flagged row(s)" * bool(self._n_left_out)
        return f", mean of {n_times:,} integrations{left_out}" * (n_times > 1)
