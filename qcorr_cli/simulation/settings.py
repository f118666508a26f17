"""Hold what `simulate` is asked for, as typed values that the options are parsed into.

Times are in seconds and frequencies in Hz, as in `qcorr_cli.job_request`. Each power is relative to
that of the steady noise.
"""

from dataclasses import dataclass
from fractions import Fraction

from qcorr_cli.job_request import Geometry, Length, ManualDelay
from qcorr_cli.recording.formats.format_strings import StatedFormat


@dataclass(frozen=True)
class ToneSetting:
    """One --tone: a steady sinusoid that x and y have in common."""

    frequency: Fraction
    power: float


@dataclass(frozen=True)
class CombSetting:
    """The --comb: tones at `offset` plus every multiple of `spacing`, as for phase calibration."""

    spacing: Fraction
    power: float
    """The power of all the comb's tones together."""
    offset: Fraction


@dataclass(frozen=True)
class PulseSetting:
    """One --pulse: noise from the sky, switched on for the first `length` of each period."""

    period: Fraction
    length: Fraction
    power: float
    rho: complex


@dataclass(frozen=True)
class BurstSetting:
    """One --burst: interference, switched on for the first `length` of each period."""

    period: Fraction
    length: Fraction
    power: float
    frequency: Fraction | None
    """The frequency of the burst's carrier, or None for white noise."""


@dataclass(frozen=True)
class SignalSetting:
    """The analogue signal: correlated noise, and all that is added to it."""

    rhos: tuple[complex, ...]
    """The correlation of the steady noise: one value for all channels, or one for each."""
    seed: int
    bandpass: tuple[Fraction, Fraction] | None
    tones: tuple[ToneSetting, ...]
    comb: CombSetting | None
    pulses: tuple[PulseSetting, ...]
    bursts: tuple[BurstSetting, ...]


@dataclass(frozen=True)
class Framing:
    """The options that shape the frames. None leaves a value to --format, or else to a default."""

    formats: tuple[StatedFormat, ...]
    n_channels: int | None
    bits: int | None
    sample_rate: Fraction | None
    n_threads: int
    is_complex: bool
    band_zero: str | None


@dataclass(frozen=True)
class Simulation:
    """The whole request of one `simulate` command."""

    names: tuple[str, ...]
    """The one or two files to write."""
    signal: SignalSetting
    framing: Framing
    start: Fraction | None
    """The start time, or None to leave it to the schedule or else to the default."""
    duration: Length
    step: float | None
    """The sampler's step, in σ of the steady noise, or None for the optimum."""
    offset: float
    """The DC offset that is added before sampling, in σ of the steady noise."""
    model: ManualDelay
    geometry: Geometry | None
