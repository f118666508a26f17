"""Define `StationDelay`, the interface of every kind of delay, and combine such delays.

A clock is one kind, and `geometry.GeometricDelay` another. Two stations' delays make a `Baseline`.
Everything here is in seconds.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction

from qcorr_cli.array_helpers import RealArray

MAX_DELAY = 1000
"""The largest delay or clock offset that is accepted, in seconds."""
MAX_DELAY_RATE = 1e-3
"""The largest delay rate that is accepted, in s/s, which is 300 km/s.

Beyond it the delay drifts by a sample within the shortest transform.
"""


class StationDelay(ABC):
    """One station's delay, as a smooth function of its time stamps.

    The stamps are given in seconds from a reference time.
    """

    @abstractmethod
    def delays(self, times: RealArray) -> RealArray:
        """Return how much later wavefronts arrive here than at a point common to all stations.

        `times` are the (n,) times of arrival, and the result is (n,) seconds.
        """

    def check_visible(self, time: Fraction) -> None:  # noqa: B027 (a clock has nothing to check)
        """Raise an error if the station cannot see its source at a time on qcorr's time scale."""


@dataclass(frozen=True)
class DelayWithClock(StationDelay):
    """The delay of a station whose clock is ahead by C: D(t) = C(t) + D_true(t − C(t))."""

    true: StationDelay
    clock: StationDelay

    def delays(self, times: RealArray) -> RealArray:
        """Return the (n,) delays as they appear in the station's time stamps."""
        ahead = self.clock.delays(times)
        return ahead + self.true.delays(times - ahead)

    def check_visible(self, time: Fraction) -> None:
        """Raise an error if the station cannot see its source at this time."""
        self.true.check_visible(time)


@dataclass(frozen=True)
class Baseline:
    """The delays of two stations, against one common point and from one reference time."""

    x: StationDelay
    y: StationDelay

    def delays(self, times: RealArray) -> RealArray:
        """Return τ(t) = D_y(t) − D_x(t − τ) at (n,) times: y has at its time t what x had τ
        earlier.
        """
        y_delays = self.y.delays(times)
        delays = y_delays - self.x.delays(times)
        for _ in range(2):  # each round gains a factor of x's delay rate, 2e-6 on Earth
            delays = y_delays - self.x.delays(times - delays)
        return delays


@dataclass(frozen=True)
class ClockPolynomial(StationDelay):
    """A clock error or a delay by hand: delay + rate × t + accel × t² / 2 + jerk × t³ / 6."""

    delay: float = 0.0
    rate: float = 0.0
    accel: float = 0.0
    jerk: float = 0.0

    def delays(self, times: RealArray) -> RealArray:
        """Return the polynomial's (n,) values, in seconds."""
        return self.delay + (self.rate + (self.accel / 2 + self.jerk / 6 * times) * times) * times

    def from_time(self, t: float) -> "ClockPolynomial":
        """Return the same delays, with their times counted from `t`."""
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
