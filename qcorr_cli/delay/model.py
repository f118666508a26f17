"""The one interface of delay models, and the delay between two sides that have one each."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from qcorr_cli.arrays import RealArray


class DelayModel(ABC):
    """One side's delay, a smooth function of its own stamps in seconds from a reference time."""

    @abstractmethod
    def delays(self, times: RealArray) -> RealArray:
        """By how many seconds each wavefront came later here than at a point common to all."""


@dataclass(frozen=True)
class Clocked(DelayModel):
    """A side whose stamps are ahead of the true time by C: D(t) = C(t) + D_true(t − C(t))."""

    true: DelayModel
    clock: DelayModel

    def delays(self, times: RealArray) -> RealArray:
        ahead = self.clock.delays(times)
        return ahead + self.true.delays(times - ahead)


@dataclass(frozen=True)
class Baseline:
    """Two sides with a common point and a common reference time."""

    x: DelayModel
    y: DelayModel

    def delays(self, times: RealArray) -> RealArray:
        """τ(t) = D_y(t) − D_x(t − τ): y has at its time t what x had τ earlier."""
        own = self.y.delays(times)
        delays = own - self.x.delays(times)
        for _ in range(2):  # each round gains a factor of x's delay rate, 2e-6 on Earth
            delays = own - self.x.delays(times - delays)
        return delays
