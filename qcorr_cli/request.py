"""What a user asks for, as typed values. `parsing` makes these; nothing below it sees text.

Times are in seconds and frequencies in Hz, as exact fractions. UTC times are on `clock`'s scale.
"""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from qcorr_cli import timescale
from qcorr_cli.recording.frames.layout import StatedFormat

Pairs = str | tuple[tuple[int, int], ...]
"""The name of a rule (`auto`, `adjacent`, `halves`, `all`, `cross`), or the streams of each."""


@dataclass(frozen=True)
class Length:
    """A stretch in seconds or in samples; `all` has neither."""

    seconds: Fraction | None = None
    samples: int | None = None

    def in_samples(self, rate: Fraction | None) -> Fraction | None:
        """None for `all`, and for a time at an unknown rate."""
        if self.samples is not None:
            return Fraction(self.samples)
        return self.seconds * rate if self.seconds is not None and rate else None

    def __str__(self) -> str:
        if self.seconds is None:
            return "all" if self.samples is None else f"{self.samples}samples"
        for unit, per_second in (("s", 1), ("ms", 10**3), ("us", 10**6)):
            if self.seconds * per_second >= 1:
                return f"{float(self.seconds * per_second):.12g}{unit}"
        return f"{float(self.seconds * 10**9):.12g}ns"


@dataclass(frozen=True)
class Start:
    """An offset from the first sample, or else a UTC time."""

    offset: Length | None = None
    utc: Fraction | None = None

    def __str__(self) -> str:
        return str(self.offset) if self.utc is None else timescale.iso_time(self.utc)


@dataclass(frozen=True)
class Reading:
    """What headers may lack."""

    formats: tuple[StatedFormat | None, ...] = ()
    """None leaves a recording to its headers."""
    sample_rate: Fraction | None = None
    ref_time: Fraction | None = None
    signed: bool = False
    unsigned: bool = False
    order: str | None = None
    band_zero: str | None = None
    """`edge` or `centre`."""


@dataclass(frozen=True)
class Selection:
    start: Start | None = None
    duration: Length | None = None
    integration: Length | None = None
    pairs: Pairs = "auto"


@dataclass(frozen=True)
class Estimating:
    estimator: str = "mle"
    sigma: str = "fit"
    bits: int | None = None
    threshold: float | None = None
    recorded_step: float | None = None
    sigma_window: Length | None = None


@dataclass(frozen=True)
class Cleaning:
    remove_tones: bool = False
    remove_bursts: bool = False
    keep_tones: bool = False


@dataclass(frozen=True)
class Folding:
    period: Fraction
    n_bins: int = 32
    epoch: Fraction | None = None
    """A time of phase 0; by default the UTC midnight before the first sample."""


@dataclass(frozen=True)
class ManualDelay:
    """A model by hand; with geometry, a correction to it."""

    delay: Fraction = Fraction(0)
    rate: Fraction = Fraction(0)
    accel: Fraction = Fraction(0)
    fringe_rate: Fraction = Fraction(0)
    sky_freqs: tuple[tuple[Fraction, ...], ...] = ()
    """None, one list for both recordings, or one for each."""


@dataclass(frozen=True)
class Geometry:
    """A schedule, or else two positions and a source."""

    vex: Path | None = None
    stations: tuple[str, ...] = ()
    channel_orders: tuple[tuple[str, ...], ...] = ()
    """None, one list for both recordings, or one for each."""
    positions: tuple[tuple[float, float, float], ...] = ()
    """ITRF, in metres."""
    source: tuple[float, float] | None = None
    """ICRS right ascension and declination, in radians."""


@dataclass(frozen=True)
class Search:
    max_delay: Fraction | None = None
    max_rate: Fraction | None = None
    combine: bool = False


@dataclass(frozen=True)
class Running:
    workers: int | None = None
    scheduler: str | None = None


@dataclass(frozen=True)
class Request:
    """For `correlate`, `spectrum`, `fringe` and `info`. What a command lacks keeps its default."""

    names: tuple[str, ...]
    reading: Reading = Reading()
    selection: Selection = Selection()
    estimating: Estimating = Estimating()
    cleaning: Cleaning = Cleaning()
    folding: Folding | None = None
    model: ManualDelay | None = None
    """None unless an option gave one: even a delay of 0 asks for complex ρ."""
    geometry: Geometry | None = None
    search: Search = Search()
    running: Running = Running()


@dataclass(frozen=True)
class Writing:
    output: str | None = None
    """A file's name; None and `-` mean standard output."""
    to: str | None = None
    """`table`, `csv`, `ecsv` or `fits`; None leaves it to the name."""
    overwrite: bool = False


@dataclass(frozen=True)
class Theory:
    """For `theory`. Steps and thresholds are in σ."""

    rhos: tuple[float, ...] | None = None
    bits: int | None = None
    threshold: float | None = None
    thresholds: tuple[float, ...] | None = None
    """Rising; they replace `bits` and `threshold`."""
    unquantized: bool = False
    estimators: tuple[str, ...] = ()
    sigmas: tuple[str, ...] = ()
