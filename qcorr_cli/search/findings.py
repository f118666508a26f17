"""What the rows of a search have shown, beyond their columns."""

from dataclasses import dataclass, field

import numpy as np

from qcorr_cli.delay.track import Track
from qcorr_cli.measuring.judge import DETECTION
from qcorr_cli.output.columns import Batch
from qcorr_cli.output.pictures import FringePage
from qcorr_cli.search.searcher import SearchedRow

_CLEARLY_BETTER = 12.5, 0.05
"""The other band zero must gain so much power, which is 5σ, and that share of it."""


@dataclass
class Findings:
    wants_page: bool = False
    best: tuple[SearchedRow, Batch] | None = None
    """The row with the most signal."""
    detections: dict[int, tuple[float, Track]] = field(default_factory=dict)
    """Each pair's best signal-to-noise ratio, and the track that goes with it."""
    prefers_other_zero: bool = False
    advice: list[str] = field(default_factory=list)
    """The answer and what to do next, once all rows are done."""
    page: FringePage | None = None
    """Of the best row, if wanted, once all rows are done."""
    _best_score: tuple[int, float] = 0, -1.0

    def remember(self, searched: SearchedRow, batch: Batch) -> None:
        detected = batch["false_alarm"] <= DETECTION
        for pair in np.flatnonzero(detected).tolist():
            snr, peak = float(batch["snr"][pair]), searched.peaks[pair]
            if snr > self.detections.get(pair, (0,))[0]:
                self.detections[pair] = snr, searched.tracks[pair]
            gain = peak.by_other_zero - peak.power
            if gain > max(_CLEARLY_BETTER[0], _CLEARLY_BETTER[1] * peak.power):
                self.prefers_other_zero = True
        score = int(detected.sum()), float(np.nansum(batch["snr"] ** 2))
        if searched.usable.any() and score > self._best_score:
            self.best, self._best_score = (searched, batch), score
