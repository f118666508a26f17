"""The delay and phase of y relative to x, for one pair. Times and delays are in samples.

How a pair's sky frequencies and sidebands turn its phase.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from qcorr_cli.errors import UsageError
from qcorr_cli.frequency_band import Band
from qcorr_cli.request import ManualDelay


@dataclass(frozen=True)
class DelayPolynomial:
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

    def from_time(self, t: float) -> "DelayPolynomial":
        """The same track, with its times counted from `t`."""
        phase = (self.phase + self.fringe_rate * t) % 1
        return replace(self, delay=self.delay_at(t), rate=self.rate_at(t), phase=phase)

    def adjusted(self, delay: float, frequency: float, t: float) -> "DelayPolynomial":
        """With more delay and fringe rate, and the same phase at `t`.

        Where the sky frequency is known, the rate moves the delay as well.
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


SkyFreqs = Sequence[tuple[Fraction, Fraction]]
"""Each pair's, of x and of y, in Hz; negative for a lower sideband."""

_MOST_MISTUNING = Fraction(1, 40)
"""Of the sample rate: beyond it, real bands have under 95% in common."""


def mirror_of(sky_freq: Fraction, sample_rate: Fraction, band: Band) -> Fraction:
    """The sky frequency of the same band, when it is recorded in the other sideband."""
    return -(sky_freq + 2 * Fraction(band.middle) * sample_rate)


def mistuning(
    x_freq: Fraction, y_freq: Fraction, sample_rate: Fraction, band: Band
) -> Fraction | None:
    """Hz between two streams' bands on the sky; None if they are not the same band."""
    alike = mirror_of(x_freq, sample_rate, band) if x_freq * y_freq < 0 else x_freq
    apart = abs(y_freq - alike)
    return apart if apart <= _MOST_MISTUNING * sample_rate else None


def given_sky_freqs(model: ManualDelay, n_pairs: int) -> SkyFreqs:
    """From --sky-freq; 0 without it."""
    lists = model.sky_freqs or ((Fraction(0),),)
    for listed in lists:
        if len(listed) not in (1, n_pairs):
            raise UsageError(
                f"--sky-freq lists {len(listed)} frequencies for {n_pairs} pair(s). "
                "Give one for all, or one each."
            )
    x_list, y_list = (listed * (n_pairs // len(listed)) for listed in (lists[0], lists[-1]))
    return list(zip(x_list, y_list, strict=True))


def tune(
    sky_freqs: SkyFreqs, fringe_rate: Fraction, sample_rate: Fraction, band: Band, time: Fraction
) -> list[DelayPolynomial]:
    """Each pair's track but for the delay, counted from `time`.

    The stations' oscillators are taken to be in phase at the whole second before it.
    """
    if abs(fringe_rate) > sample_rate / 2:
        raise UsageError("--fringe-rate is more than half the sample rate. Check its unit.")
    made = {
        pair: _tuning(*pair, fringe_rate, sample_rate, band, time % 1)
        for pair in dict.fromkeys(sky_freqs)
    }
    return [made[pair] for pair in sky_freqs]


def _tuning(
    x_freq: Fraction,
    y_freq: Fraction,
    fringe_rate: Fraction,
    sample_rate: Fraction,
    band: Band,
    time: Fraction,
) -> DelayPolynomial:
    if mistuning(x_freq, y_freq, sample_rate, band) is None:
        raise UsageError(
            f"--sky-freq {float(x_freq):.12g} Hz for x and {float(y_freq):.12g} Hz for y "
            "are not the same band. To give one per channel, list them with commas."
        )
    opposite = x_freq * y_freq < 0
    # Oscillators that differ turn the phase like a fringe. Samples of the opposite sideband are
    # just that, with the oscillator at the mirror image of the band's zero.
    offset = (-y_freq if opposite else y_freq) - x_freq
    if opposite and band.middle == 0.5:  # a whole turn per sample
        offset -= sample_rate
    return DelayPolynomial(
        sky_freq=float(x_freq / sample_rate),
        fringe_rate=float((fringe_rate + offset) / sample_rate),
        phase=float(offset * time % 1),
        oscillator_offset=float(offset / sample_rate),
        conjugate=opposite and band.is_complex,
    )
