"""Convert the tones, pulses, bursts and passband that `simulate` is asked for into sample units.

Times become samples and frequencies turns per sample, and whatever lies outside the band is
refused. `ChannelSignal` then adds these signals to its noise.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import ceil, floor

from qcorr_cli import timescale
from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray
from qcorr_cli.errors import UsageError
from qcorr_cli.sampled_band import Band
from qcorr_cli.simulation.settings import BurstSetting, CombSetting, PulseSetting, SignalSetting

_MAX_TONES = 1024
"""The most tones in a comb, which is twice what a 1 MHz comb puts in a 512 MHz band.

Each tone costs as much time as the noise.
"""
_MIN_PASSBAND_WIDTH = 1e-3
"""The width that --bandpass must exceed, as a fraction of the sample rate."""


@dataclass(frozen=True)
class Gate:
    """A periodic switch, open for the first `length` samples of each `period`."""

    period: float
    length: float
    elapsed: float
    """The number of samples by which sample 0 lies into a period."""

    def is_open(self, times: IntArray | RealArray) -> BoolArray:
        """Return True for each of the (n,) times, in samples, at which the gate is open."""
        return (times + self.elapsed) % self.period < self.length


@dataclass(frozen=True)
class InjectedSignals:
    """The signals that are injected into every channel. Powers are relative to the steady noise."""

    passband: Band | None
    """The frequencies to which the noise is confined, or None for the whole band."""
    tones: list[tuple[float, float]]
    """Each tone's frequency and power."""
    pulses: list[tuple[Gate, float, complex]]
    """Each pulse's gate, power and ρ."""
    bursts: list[tuple[Gate, float, float | None]]
    """Each burst's gate and power, and its carrier's frequency or None for white noise."""


def make_injected_signals(
    signal: SignalSetting, band: Band, rate: Fraction, first_time: Fraction
) -> InjectedSignals:
    """Convert the settings for a recording whose sample 0 is at `first_time`.

    Phase 0 of each period is the UTC midnight before `first_time`, as it is for --fold.
    """
    since_midnight = first_time - int(timescale.midnight(timescale.day_of(floor(first_time))))
    # A real band holds each frequency twice, with either sign.
    low, high = band.low if band.is_complex else -band.high, band.high

    def in_band(frequency: Fraction, option: str) -> float:
        if not low <= frequency / rate <= high:
            raise UsageError(
                f"{option} {float(frequency):.12g} Hz is not in the band. Give "
                f"{band.low * rate:.12g} to {band.high * rate:.12g} Hz."
            )
        return float(frequency / rate)

    def gate(switched: PulseSetting | BurstSetting) -> Gate:
        lengths = switched.period, switched.length, since_midnight % switched.period
        return Gate(*(float(seconds * rate) for seconds in lengths))

    passband = None
    if signal.bandpass:
        passband = Band(*(in_band(edge, "--bandpass") for edge in signal.bandpass))
        if passband.width <= _MIN_PASSBAND_WIDTH or passband.high <= band.low:
            raise UsageError("--bandpass passes too little of the band. Write it as 2MHz:6MHz.")
    tones = [(in_band(tone.frequency, "--tone"), tone.power) for tone in signal.tones]
    return InjectedSignals(
        passband,
        tones + (_comb_tones(signal.comb, band, rate) if signal.comb else []),
        [(gate(pulse), pulse.power, pulse.rho) for pulse in signal.pulses],
        [
            (
                gate(burst),
                burst.power,
                None if burst.frequency is None else in_band(burst.frequency, "--burst"),
            )
            for burst in signal.bursts
        ],
    )


def _comb_tones(comb: CombSetting, band: Band, rate: Fraction) -> list[tuple[float, float]]:
    """Return the frequency and power of each tone of a comb that lies strictly inside the band.

    The tones share a phase at sample 0, as those of a pulse train do.
    """
    low, high = ((Fraction(f) * rate - comb.offset) / comb.spacing for f in (band.low, band.high))
    n_tones = ceil(high) - floor(low) - 1
    if not 0 < n_tones <= _MAX_TONES:
        raise UsageError(
            f"--comb puts {n_tones:,} tones in the band. Choose a spacing that gives 1 to "
            f"{_MAX_TONES:,}."
        )
    return [
        (float((comb.offset + number * comb.spacing) / rate), comb.power / n_tones)
        for number in range(floor(low) + 1, ceil(high))
    ]
