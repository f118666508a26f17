"""Describe the delay and phase of y against x for one pair, as the correlator applies them.

A `DelayPolynomial` works in samples and turns. The functions here derive its *tuning*, the part
that sky frequencies and sidebands decide, and the `DelayModel` fills in the delay.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from qcorr_cli.errors import UsageError
from qcorr_cli.frequency_band import Band
from qcorr_cli.job_request import ManualDelay

SkyFreqs = Sequence[tuple[Fraction, Fraction]]
"""The sky frequencies of x and of y for each pair, in Hz. A lower sideband's is negative."""

_MAX_MISTUNING = Fraction(1, 40)
"""The largest offset between two streams that count as one band, as a fraction of the sample rate.

Beyond it, real bands have under 95% in common.
"""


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
        for _ in range(3):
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


def mirror_of(sky_freq: Fraction, sample_rate: Fraction, band: Band) -> Fraction:
    """Return the sky frequency that the same band has when it is recorded in the other sideband."""
    return -(sky_freq + 2 * Fraction(band.middle) * sample_rate)


def mistuning(
    x_freq: Fraction, y_freq: Fraction, sample_rate: Fraction, band: Band
) -> Fraction | None:
    """Return the Hz between two streams' bands on the sky, or None if they are different bands."""
    x_in_y_sideband = mirror_of(x_freq, sample_rate, band) if x_freq * y_freq < 0 else x_freq
    apart = abs(y_freq - x_in_y_sideband)
    return apart if apart <= _MAX_MISTUNING * sample_rate else None


def given_sky_freqs(manual: ManualDelay, n_pairs: int) -> SkyFreqs:
    """Return each pair's sky frequencies from --sky-freq, or zeros without it."""
    lists = manual.sky_freqs or ((Fraction(0),),)
    for freqs in lists:
        if len(freqs) not in (1, n_pairs):
            raise UsageError(
                f"--sky-freq lists {len(freqs)} frequencies for {n_pairs} pair(s). "
                "Give one for all, or one each."
            )
    x_list, y_list = (freqs * (n_pairs // len(freqs)) for freqs in (lists[0], lists[-1]))
    return list(zip(x_list, y_list, strict=True))


def tuning_polynomials(
    sky_freqs: SkyFreqs, fringe_rate: Fraction, sample_rate: Fraction, band: Band, time: Fraction
) -> list[DelayPolynomial]:
    """Return each pair's polynomial, counted from `time`, with the delay left at zero.

    The rates are in Hz. The stations' oscillators are taken to be in phase at the whole second
    before `time`.
    """
    if abs(fringe_rate) > sample_rate / 2:
        raise UsageError("--fringe-rate is more than half the sample rate. Check its unit.")
    distinct = {
        pair: _tuning(*pair, fringe_rate, sample_rate, band, time % 1)
        for pair in dict.fromkeys(sky_freqs)
    }
    return [distinct[pair] for pair in sky_freqs]


def _tuning(
    x_freq: Fraction,
    y_freq: Fraction,
    fringe_rate: Fraction,
    sample_rate: Fraction,
    band: Band,
    since_second: Fraction,
) -> DelayPolynomial:
    """Return one pair's polynomial, from `since_second` after its oscillators were in phase."""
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
        phase=float(offset * since_second % 1),
        oscillator_offset=float(offset / sample_rate),
        conjugate=opposite and band.is_complex,
    )
