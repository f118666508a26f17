"""A delay given by hand."""

from dataclasses import dataclass

from qcorr_cli.arrays import RealArray
from qcorr_cli.delay.model import DelayModel

MAX_DELAY = 1000
MAX_DELAY_RATE = 1e-3
"""300 km/s. Beyond this the delay drifts by a sample within the shortest transform."""


@dataclass(frozen=True)
class Polynomial(DelayModel):
    """delay + rate × t + accel × t² / 2, in seconds."""

    delay: float = 0.0
    rate: float = 0.0
    accel: float = 0.0

    def delays(self, times: RealArray) -> RealArray:
        return self.delay + (self.rate + self.accel / 2 * times) * times
