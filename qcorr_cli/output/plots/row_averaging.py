"""Name the channels of a stored result, find its flagged rows, and average its rows over time."""

import numpy as np

from qcorr_cli.array_helpers import BoolArray, RealArray, ratio
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.number_formatting import sky_label
from qcorr_cli.output.plots.panels import Panel, Points
from qcorr_cli.output.plots.style_and_saving import shortened


def has_only_powers(columns: RowBatch) -> bool:
    """Return True for the rows of `spectrum --pairs self`, which have no coherence."""
    is_self = "x" in columns and np.array_equal(columns["x"], columns.get("y", []))
    return is_self and "freq" in columns and bool(np.isnan(columns["rho"]).all())


def power_panel(label: str, powers: RealArray, in_db: bool) -> Panel:
    """Return a panel of powers. In dB, one that is not positive has no value."""
    if not in_db:
        return Panel(label, "magnitude", powers)
    return Panel(f"{label} (dB)", "level", 10 * np.log10(np.where(powers > 0, powers, np.nan)))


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
                0, shortened(f"{columns['station_x'][row]}-{columns['station_y'][row]}", 12)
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


class TimeAverage:
    """The means over time of rows that share a channel and an abscissa, weighted by samples.

    mean = Σ nᵢ vᵢ / Σ nᵢ and error = √(Σ nᵢ² σᵢ²) / Σ nᵢ, over the rows i that have a value.
    Doubtful rows count only at points that have no other row with a value. All flagged rows are
    doubtful, except a spectrum's that have only `tone`, since tones are what one looks for there.
    """

    def __init__(self, columns: RowBatch, abscissa: RealArray) -> None:
        self._columns = columns
        coordinates, index = np.unique([columns["channel"], abscissa], axis=1, return_inverse=True)
        self._channel, self._abscissa = coordinates
        self._point_of_row = index.ravel()
        doubtful = flagged_rows(columns)
        if "freq" in columns and "flags" in columns:
            # Without its faint rows, a mean power would read high.
            harmless = ["tone", "faint", "faint|tone"] if has_only_powers(columns) else ["tone"]
            doubtful = doubtful & ~np.isin(columns["flags"], harmless)
        trusted = ~doubtful & np.isfinite(columns["power_x" if has_only_powers(columns) else "rho"])
        self._counted = trusted | ~self._anywhere(trusted)[self._point_of_row]
        self._weights = np.nan_to_num(columns.get("n", 1.0)) * self._counted
        self._n_left_out = np.count_nonzero(~self._counted & doubtful)

    def _anywhere(self, rows: BoolArray) -> BoolArray:
        """Return a mask of the points that have any of these rows."""
        return np.bincount(self._point_of_row, rows) > 0

    def mean(self, values: RealArray | BoolArray, power: int = 1) -> RealArray:
        """Return the mean at each point, of shape (n_points,), from a value for each row.

        With a `power` of 2, variances give the variance of the mean.
        """
        weights = self._weights * np.isfinite(values)
        total = np.bincount(self._point_of_row, np.nan_to_num(values) * weights**power)
        return ratio(total, np.bincount(self._point_of_row, weights) ** power, np.nan)

    def correlation(self) -> RowBatch:
        """Return the means of ρ's parts and their errors, so that ρ is averaged as complex."""
        means = {}
        for key in {"rho", "rho_imag"} & self._columns.keys():
            means[key] = self.mean(self._columns[key])
            if f"{key}_err" in self._columns:
                means[f"{key}_err"] = np.sqrt(self.mean(self._columns[f"{key}_err"] ** 2, 2))
        return means

    def powers(self, in_db: bool) -> list[Panel]:
        """Return a panel for the mean power of each input."""
        return [
            power_panel(f"power of {side}", self.mean(self._columns[f"power_{side}"]), in_db)
            for side in "xy"
            if f"power_{side}" in self._columns
        ]

    def points(self, label: str, is_curve: bool) -> Points:
        """Return the points of the means. A point is flagged if it rests on flagged rows."""
        columns = self._columns
        has_tone = flagged_rows(columns, "tone") & ("freq" in columns)
        return Points(
            self._abscissa,
            label,
            self._channel,
            channel_names(columns),
            self._anywhere(flagged_rows(columns) & self._counted),
            flag_label(columns),
            is_curve,
            self._anywhere(has_tone & self._counted),
        )

    def caption(self) -> str:
        """Return the words that the title gains, which are none if nothing was averaged."""
        n_times = len(np.unique(self._columns["time"]))
        left_out = f", less {self._n_left_out:,} flagged row(s)" * bool(self._n_left_out)
        return f", mean of {n_times:,} integrations{left_out}" * (n_times > 1)
