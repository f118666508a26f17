"""Describe the delay and phase of y against x for one pair, as the correlator applies them.

A `DelayPolynomial` works in samples and turns. `sideband_tuning` derives the part
that sky frequencies and sidebands decide, and the `DelayModel` fills in the delay.
"""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class DelayPolynomial:
    """A pair's quadratic delay τ(t), with the fringe phase that goes with it.

    y(t) = x(t − τ(t)), and ⟨x y*⟩ turns by sky_freq × τ(t) + fringe_rate × t + phase. The time t is
    y's, from the start of the first integration. Times and delays are in samples, frequencies in
    turns per sample, and phases in turns. The methods that evaluate it take a number or an array.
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
    """True if y is complex and in the opposite sideband to x, so that it must be conjugated."""

    def delay_at(self, t: Any) -> Any:
        """Return the delay at y's time `t`."""
        return self.delay + (self.rate + self.accel / 2 * t) * t

    def rate_at(self, t: Any) -> Any:
        """Return the delay rate at y's time `t`, in samples per sample."""
        return self.rate + self.accel * t

    def shift_at(self, x_time: Any) -> Any:
        """Return how many samples later y receives the signal that x has at `x_time`."""
        shift = self.delay_at(x_time)
        for _ in range(3 * self.drifts):
            shift = self.delay_at(x_time + shift)
        return shift

    def turns_at(self, t: Any) -> Any:
        """Return the fringe phase at y's time `t`, in turns."""
        return self.sky_freq * self.delay_at(t) + self.fringe_rate * t + self.phase

    def frequency_at(self, t: Any) -> Any:
        """Return the whole fringe rate at y's time `t`, in turns per sample."""
        return self.sky_freq * self.rate_at(t) + self.fringe_rate

    @property
    def drifts(self) -> bool:
        """True if the delay changes with time."""
        return bool(self.rate or self.accel)

    @property
    def rotates(self) -> bool:
        """True if the fringe phase changes with time."""
        return bool(self.fringe_rate or (self.sky_freq and self.drifts))

    def from_time(self, t: float) -> "DelayPolynomial":
        """Return the same delay and phase, with their times counted from `t`."""
        phase = (self.phase + self.fringe_rate * t) % 1
        return replace(self, delay=self.delay_at(t), rate=self.rate_at(t), phase=phase)

    def adjusted(self, delay: float, frequency: float, t: float) -> "DelayPolynomial":
        """Return this polynomial with more delay and fringe rate, and the same phase at `t`.

        Where the sky frequency is known, the added fringe rate makes the delay drift as well.
        """
        if self.sky_freq:
            rate = frequency / self.sky_freq
            polynomial = replace(self, delay=self.delay + delay - rate * t, rate=self.rate + rate)
        else:
            polynomial = replace(
                self, delay=self.delay + delay, fringe_rate=self.fringe_rate + frequency
            )
        return replace(
            polynomial, phase=(polynomial.phase + self.turns_at(t) - polynomial.turns_at(t)) % 1
        )
