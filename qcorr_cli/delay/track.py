"""The delay and phase of y relative to x, for one pair. Times and delays are in samples."""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Track:
    """y(t) = x(t − τ(t)), and ⟨x y*⟩ turns by sky_freq × τ(t) + fringe_rate × t + phase.

    t is y's time since the grid's start; frequencies are turns per sample.
    """

    delay: float = 0.0
    rate: float = 0.0
    accel: float = 0.0
    sky_freq: float = 0.0
    fringe_rate: float = 0.0
    phase: float = 0.0
    oscillator_offset: float = 0.0
    """The part of `fringe_rate` that is only the difference between the stations' tunings."""
    conjugate: bool = False
    """Complex y is in the opposite sideband."""

    def delay_at(self, t: Any) -> Any:
        return self.delay + (self.rate + self.accel / 2 * t) * t

    def rate_at(self, t: Any) -> Any:
        return self.rate + self.accel * t

    def shift_at(self, x_time: Any) -> Any:
        """How much later y has what x has at `x_time`."""
        shift = self.delay_at(x_time)
        for _ in range(3):
            shift = self.delay_at(x_time + shift)
        return shift

    def turns_at(self, t: Any) -> Any:
        return self.sky_freq * self.delay_at(t) + self.fringe_rate * t + self.phase

    def frequency_at(self, t: Any) -> Any:
        return self.sky_freq * self.rate_at(t) + self.fringe_rate

    @property
    def drifts(self) -> bool:
        return bool(self.rate or self.accel)

    @property
    def rotates(self) -> bool:
        return bool(self.fringe_rate or (self.sky_freq and self.drifts))

    def from_time(self, t: float) -> "Track":
        """The same track, with its times counted from `t`."""
        phase = (self.phase + self.fringe_rate * t) % 1
        return replace(self, delay=self.delay_at(t), rate=self.rate_at(t), phase=phase)

    def adjusted(self, delay: float, frequency: float, t: float) -> "Track":
        """With more delay and fringe rate, and the same phase at `t`.

        Where the sky frequency is known, the rate moves the delay as well.
        """
        if self.sky_freq:
            rate = frequency / self.sky_freq
            track = replace(self, delay=self.delay + delay - rate * t, rate=self.rate + rate)
        else:
            track = replace(
                self, delay=self.delay + delay, fringe_rate=self.fringe_rate + frequency
            )
        return replace(track, phase=(track.phase + self.turns_at(t) - track.turns_at(t)) % 1)
