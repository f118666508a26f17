"""Average the rows of a stored result over time, leaving out doubtful ones."""

import numpy as np

from qcorr_cli.array_helpers import BoolArray, RealArray, ratio
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.output.plots.channel_and_flag_labels import (
    channel_names,
    flag_label,
    flagged_rows,
    has_only_powers,
)
from qcorr_cli.output.plots.panels import Panel, Points, power_panel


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
