"""Tones, pulses and bursts, and the passband, in samples and turns per sample."""

from dataclasses import dataclass
from fractions import Fraction
from math import ceil, floor

from qcorr_cli import timescale
from qcorr_cli.arrays import BoolArray, IntArray, RealArray
from qcorr_cli.errors import UsageError
from qcorr_cli.frequency_band import Band
from qcorr_cli.simulation.settings import BurstSetting, CombSetting, PulseSetting, SignalSetting

_MAX_TONES = 1024
"""Twice what a 1 MHz comb puts in a 512 MHz band. Each costs as much time as the noise."""
_NARROWEST_PASSBAND = 1e-3


@dataclass(frozen=True)
class Gate:
    """Open for the first `length` samples of each period. Sample 0 is `elapsed` into one."""

    period: float
    length: float
    elapsed: float

    def is_open(self, times: IntArray | RealArray) -> BoolArray:
        return (times + self.elapsed) % self.period < self.length


@dataclass(frozen=True)
class InjectedSignals:
    """What all channels share. Powers are relative to the steady noise."""

    passband: Band | None
    tones: list[tuple[float, float]]
    """Frequency and power."""
    pulses: list[tuple[Gate, float, complex]]
    """With power and ρ."""
    bursts: list[tuple[Gate, float, float | None]]
    """With power, and the carrier's frequency if there is one."""


def make_injected_signals(
    signal: SignalSetting, band: Band, rate: Fraction, first_time: Fraction
) -> InjectedSignals:
    """Phase 0 of each period is the UTC midnight before `first_time`, as for --fold."""
    since_midnight = first_time - int(timescale.midnight(timescale.day_of(floor(first_time))))
    # A real band holds each frequency twice, with either sign.
    low, high = band.low if band.is_complex else -band.high, band.high

    def within(frequency: Fraction, option: str) -> float:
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
        passband = Band(*(within(edge, "--bandpass") for edge in signal.bandpass))
        if passband.width <= _NARROWEST_PASSBAND or passband.high <= band.low:
            raise UsageError("--bandpass passes too little of the band. Write it as 2MHz:6MHz.")
    tones = [(within(tone.frequency, "--tone"), tone.power) for tone in signal.tones]
    return InjectedSignals(
        passband,
        tones + (_comb_tones(signal.comb, band, rate) if signal.comb else []),
        [(gate(pulse), pulse.power, pulse.rho) for pulse in signal.pulses],
        [
            (gate(b), b.power, None if b.frequency is None else within(b.frequency, "--burst"))
            for b in signal.bursts
        ],
    )


def _comb_tones(comb: CombSetting, band: Band, rate: Fraction) -> list[tuple[float, float]]:
    """Those strictly inside the band. They share a phase at sample 0, as a pulse train's do."""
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
