"""The one interface of delay models, and the delay between two sides that have one each.

A delay given by hand, or a station's clock.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from qcorr_cli.arrays import RealArray


class StationDelay(ABC):
    """One side's delay, a smooth function of its own stamps in seconds from a reference time."""

    @abstractmethod
    def delays(self, times: RealArray) -> RealArray:
        """By how many seconds each wavefront came later here than at a point common to all."""


@dataclass(frozen=True)
class Clocked(StationDelay):
    """A side whose stamps are ahead of the true time by C: D(t) = C(t) + D_true(t − C(t))."""

    true: StationDelay
    clock: StationDelay

    def delays(self, times: RealArray) -> RealArray:
        ahead = self.clock.delays(times)
        return ahead + self.true.delays(times - ahead)


@dataclass(frozen=True)
class Baseline:
    """Two sides with a common point and a common reference time."""

    x: StationDelay
    y: StationDelay

    def delays(self, times: RealArray) -> RealArray:
        """τ(t) = D_y(t) − D_x(t − τ): y has at its time t what x had τ earlier."""
        own = self.y.delays(times)
        delays = own - self.x.delays(times)
        for _ in range(2):  # each round gains a factor of x's delay rate, 2e-6 on Earth
            delays = own - self.x.delays(times - delays)
        return delays


MAX_DELAY = 1000
MAX_DELAY_RATE = 1e-3
"""300 km/s. Beyond this the delay drifts by a sample within the shortest transform."""


@dataclass(frozen=True)
class ClockPolynomial(StationDelay):
    """delay + rate × t + accel × t² / 2 + jerk × t³ / 6, in seconds."""

    delay: float = 0.0
    rate: float = 0.0
    accel: float = 0.0
    jerk: float = 0.0

    def delays(self, times: RealArray) -> RealArray:
        return self.delay + (self.rate + (self.accel / 2 + self.jerk / 6 * times) * times) * times

    def from_time(self, t: float) -> "ClockPolynomial":
        """The same delays, with their times counted from `t`."""
        return ClockPolynomial(
            self.delay + (self.rate + (self.accel / 2 + self.jerk / 6 * t) * t) * t,
            self.rate + (self.accel + self.jerk / 2 * t) * t,
            self.accel + self.jerk * t,
            self.jerk,
        )

    def __add__(self, other: "ClockPolynomial") -> "ClockPolynomial":
        return ClockPolynomial(
            self.delay + other.delay,
            self.rate + other.rate,
            self.accel + other.accel,
            self.jerk + other.jerk,
        )
