"""Tell a baseline's fringes from the peaks that noise makes when many rows are searched.

A row's false-alarm probability is for that row alone. Among a thousand rows of noise one passes for
a fringe, and it must not give the station a clock.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import bdtrc

from qcorr_cli.array_helpers import IntArray, RealArray
from qcorr_cli.estimation.flagging import MAX_FALSE_ALARM


@dataclass
class SearchTrials:
    """The false-alarm probabilities of a baseline's rows so far. Arrays are (n_pairs,)."""

    n_rows: IntArray = field(default_factory=lambda: np.zeros(1, int))
    n_peaks: IntArray = field(default_factory=lambda: np.zeros(1, int))
    """The rows that passed for a fringe."""
    least: RealArray = field(default_factory=lambda: np.ones(1))
    """The least probability of any row."""

    def add(self, false_alarm: RealArray) -> None:
        """Count one integration's probabilities, which are NaN where a pair was not searched."""
        self.n_rows = self.n_rows + np.isfinite(false_alarm)
        self.n_peaks = self.n_peaks + (false_alarm <= MAX_FALSE_ALARM)
        self.least = np.fmin(self.least, false_alarm)

    def pairs_with_fringe(self, is_combined: bool) -> list[int]:
        """Return the pairs whose peaks are beyond chance, if together they are beyond it too.

        Pairs that are combined make one trial between them.
        """
        chances = _chance_of(self.least, self.n_peaks, self.n_rows)
        pairs = np.flatnonzero(chances <= MAX_FALSE_ALARM)
        n_searched = int(np.count_nonzero(self.n_rows))
        is_real = (
            is_combined or _chance_of(chances.min(), len(pairs), n_searched) <= MAX_FALSE_ALARM
        )
        return pairs.tolist() if is_real else []


def _chance_of(least: RealArray, n_peaks: IntArray | int, n_trials: IntArray | int) -> RealArray:
    """Return the chance that noise gives so good a peak, or else so many, in some trials."""
    of_so_many = np.where(np.greater(n_peaks, 1), bdtrc(n_peaks - 1, n_trials, MAX_FALSE_ALARM), 1)
    return np.minimum(least * np.maximum(n_trials, 1), of_so_many)
