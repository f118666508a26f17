"""The one interface of delay models, and the delay between two sides that have one each."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import RealArray


class DelayModel(ABC):
    """One side's delay. Times are its own stamps, in seconds from the model's reference time."""

    longest_piece: float = np.inf
    """Seconds over which a quadratic follows it to a thousandth of a turn."""

    @abstractmethod
    def delays(self, times: RealArray) -> RealArray:
        """By how many seconds each wavefront came later here than at a point common to all."""

    def jumps(self) -> list[float]:
        """The times at which it changes abruptly, as from one scan to the next, in order."""
        return []


@dataclass(frozen=True)
class Baseline:
    x: DelayModel
    y: DelayModel

    def delays(self, times: RealArray) -> RealArray:
        """τ(t) = D_y(t) − D_x(t − τ): y has at its time t what x had τ earlier."""
        own = self.y.delays(times)
        delays = own - self.x.delays(times)
        for _ in range(2):  # each round gains a factor of x's delay rate, 2e-6 on Earth
            delays = own - self.x.delays(times - delays)
        return delays
