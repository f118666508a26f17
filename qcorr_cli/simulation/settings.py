"""What `simulate` is asked for, as typed values. Units are as in `qcorr_cli.request`.

Each power is relative to that of the steady noise.
"""

from dataclasses import dataclass
from fractions import Fraction

from qcorr_cli.recording.frames.layout import StatedFormat
from qcorr_cli.request import Geometry, Length, ManualDelay


@dataclass(frozen=True)
class ToneSetting:
    frequency: Fraction
    power: float


@dataclass(frozen=True)
class CombSetting:
    spacing: Fraction
    power: float
    """Of all its tones together."""
    offset: Fraction


@dataclass(frozen=True)
class PulseSetting:
    """Noise from the sky, switched on for the first `length` of each period."""

    period: Fraction
    length: Fraction
    power: float
    rho: complex


@dataclass(frozen=True)
class BurstSetting:
    """Interference, switched on for the first `length` of each period."""

    period: Fraction
    length: Fraction
    power: float
    frequency: Fraction | None
    """Of a carrier; None for white noise."""


@dataclass(frozen=True)
class SignalSetting:
    rhos: tuple[complex, ...]
    seed: int
    bandpass: tuple[Fraction, Fraction] | None
    tones: tuple[ToneSetting, ...]
    comb: CombSetting | None
    pulses: tuple[PulseSetting, ...]
    bursts: tuple[BurstSetting, ...]


@dataclass(frozen=True)
class Framing:
    """None leaves a value to the formats, or else to its default."""

    formats: tuple[StatedFormat, ...]
    n_channels: int | None
    bits: int | None
    sample_rate: Fraction | None
    n_threads: int
    is_complex: bool
    band_zero: str | None


@dataclass(frozen=True)
class Simulation:
    names: tuple[str, ...]
    signal: SignalSetting
    framing: Framing
    start: Fraction | None
    """None leaves it to the schedule, or else to the default."""
    duration: Length
    step: float | None
    """The sampler's, in σ of the steady noise; None for the optimum."""
    offset: float
    model: ManualDelay
    geometry: Geometry | None
