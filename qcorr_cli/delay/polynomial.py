"""A delay given by hand, or a station's clock."""

from dataclasses import dataclass

from qcorr_cli.arrays import RealArray
from qcorr_cli.delay.model import DelayModel

MAX_DELAY = 1000
MAX_DELAY_RATE = 1e-3
"""300 km/s. Beyond this the delay drifts by a sample within the shortest transform."""


@dataclass(frozen=True)
class Polynomial(DelayModel):
    """delay + rate × t + accel × t² / 2 + jerk × t³ / 6, in seconds."""

    delay: float = 0.0
    rate: float = 0.0
    accel: float = 0.0
    jerk: float = 0.0

    def delays(self, times: RealArray) -> RealArray:
        return self.delay + (self.rate + (self.accel / 2 + self.jerk / 6 * times) * times) * times

    def from_time(self, t: float) -> "Polynomial":
        """The same delays, with their times counted from `t`."""
        return Polynomial(
            self.delay + (self.rate + (self.accel / 2 + self.jerk / 6 * t) * t) * t,
            self.rate + (self.accel + self.jerk / 2 * t) * t,
            self.accel + self.jerk * t,
            self.jerk,
        )

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial(
            self.delay + other.delay,
            self.rate + other.rate,
            self.accel + other.accel,
            self.jerk + other.jerk,
        )
