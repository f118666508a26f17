"""Hold what a user asks for, as typed values.

The `options` package makes these from text, so that no package below it has to parse an option.
Times are in seconds and frequencies in Hz, as exact fractions. UTC times are seconds on the scale
that `timescale` defines.
"""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from qcorr_cli import timescale
from qcorr_cli.errors import UsageError
from qcorr_cli.recording.formats.format_strings import StatedFormat

Pairs = str | tuple[tuple[int, int], ...]
"""A choice of pairs: a rule (`auto`, `adjacent`, `halves`, `all`, `cross`), or each pair's streams.
"""
MAX_PAIRS = 65536
"""The most pairs that --pairs may ask for."""


def check_pair_count(n_pairs: int) -> None:
    """Refuse more than MAX_PAIRS."""
    if n_pairs > MAX_PAIRS:
        raise UsageError(
            f"that makes {n_pairs:,} pairs, and the limit is {MAX_PAIRS:,}. List fewer."
        )


@dataclass(frozen=True)
class Length:
    """A length of time, in seconds or in samples. With neither it means `all`."""

    seconds: Fraction | None = None
    samples: int | None = None

    def in_samples(self, rate: Fraction | None) -> Fraction | None:
        """Return the length in samples at `rate` Hz, or None for `all` or if it needs a rate."""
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
    """The time at which to start: an offset from the first sample, or else a UTC time."""

    offset: Length | None = None
    utc: Fraction | None = None

    def __str__(self) -> str:
        return str(self.offset) if self.utc is None else timescale.iso_time(self.utc)


@dataclass(frozen=True)
class ReadingSettings:
    """The facts about the recordings that the user states, because headers may lack them."""

    formats: tuple[StatedFormat | None, ...] = ()
    """The --format of each recording. An entry of None leaves that recording to its headers."""
    sample_rate: Fraction | None = None
    ref_time: Fraction | None = None
    """A rough UTC time, which settles the ambiguous dates of Mark5B and Mark4."""
    signed: bool = False
    """True if the samples are stated to be two's complement."""
    unsigned: bool = False
    """True if the samples are stated to be offset binary."""
    order: str | None = None
    """The axes of a DADA file, slowest first, as `TFP`."""
    band_zero: str | None = None
    """The place of zero frequency in a complex band: `edge` or `centre`."""


@dataclass(frozen=True)
class Selection:
    """The part of the data to use: a range of time, its integrations, and the pairs of streams."""

    start: Start | None = None
    duration: Length | None = None
    integration: Length | None = None
    pairs: Pairs = "auto"
    band: tuple[Fraction, Fraction] | None = None
    """The least and the greatest frequency to use, counted from the zero of x's band."""
    allows_self: bool = False
    """True if the command has a use for a stream on its own, as `spectrum` has."""
    own_streams: tuple[int, ...] = ()
    """The streams that --pairs self is to take, or none for all of them."""


@dataclass(frozen=True)
class EstimatorSettings:
    """The choice of estimator, and of how it treats the samplers' levels."""

    estimator: str = "mle"
    sigma: str = "fit"
    """The source of the levels: `fit` measures them, and `known` takes them as nominal."""
    bits: int | None = None
    """The number of bits to requantize to; None keeps the samples as recorded."""
    threshold: float | None = None
    """The step for requantizing, in σ; None means the best."""
    recorded_step: float | None = None
    """The sampler's nominal step, in σ; None means the best."""
    sigma_window: Length | None = None
    """The length over which the levels are measured, if --sigma-window gives one."""


@dataclass(frozen=True)
class CleaningSettings:
    """The choice of what to do about interference."""

    remove_tones: bool = False
    remove_bursts: bool = False
    keep_tones: bool = False
    """True if narrow lines are signal, as a maser's are, and not interference."""


@dataclass(frozen=True)
class FoldSettings:
    """A period at which to fold the data, and the number of phase bins in it."""

    period: Fraction
    n_phase_bins: int = 32
    epoch: Fraction | None = None
    """A UTC time of phase 0; None means the midnight before the first sample."""


@dataclass(frozen=True)
class ManualDelay:
    """A delay model given by hand, at the first common sample. With geometry it is a correction."""

    delay: Fraction = Fraction(0)
    """The delay in seconds, which is positive if y gets the signal later."""
    rate: Fraction = Fraction(0)
    """The delay rate, in s/s."""
    accel: Fraction = Fraction(0)
    """The delay's acceleration, in s/s²."""
    fringe_rate: Fraction = Fraction(0)
    """The fringe rate in Hz that is added to sky frequency × delay rate."""
    sky_freqs: tuple[tuple[Fraction, ...], ...] = ()
    """The sky frequencies of the bands' zeros, negative for a lower sideband.

    There is no list, one list for both recordings, or one for each.
    """


@dataclass(frozen=True)
class Geometry:
    """The source of a geometric delay model: a schedule, or else two positions and a source."""

    vex: Path | None = None
    stations: tuple[str, ...] = ()
    channel_orders: tuple[tuple[str, ...], ...] = ()
    """The channels' names as recorded: no list, one list for both recordings, or one for each."""
    positions: tuple[tuple[float, float, float], ...] = ()
    """The stations' ITRF positions, in metres."""
    source: tuple[float, float] | None = None
    """The source's ICRS right ascension and declination, in radians."""


@dataclass(frozen=True)
class SearchSettings:
    """The window of a fringe search, and how its pairs are searched."""

    max_delay: Fraction | None = None
    """The reach of the search on either side of the model's delay, in seconds."""
    max_rate: Fraction | None = None
    """The reach of the search on either side of the model's fringe rate, in Hz."""
    combine: bool = False
    """True if one search is made over all pairs together."""
    reference: str | None = None
    """The station whose clock is trusted, or None for that of the first recording."""
    all_baselines: bool = False
    """True to search every baseline of a network, and not only those to the reference."""


@dataclass(frozen=True)
class WorkerSettings:
    """The workers that do a job: a number of threads, or the address of a Dask scheduler."""

    workers: int | None = None
    scheduler: str | None = None


@dataclass(frozen=True)
class Request:
    """Everything that is asked of `correlate`, `spectrum`, `fringe` or `info`.

    A part for which a command has no options keeps its default.
    """

    names: tuple[str, ...]
    """The names of the recordings, as they were typed."""
    reading: ReadingSettings = ReadingSettings()
    selection: Selection = Selection()
    estimating: EstimatorSettings = EstimatorSettings()
    cleaning: CleaningSettings = CleaningSettings()
    folding: FoldSettings | None = None
    model: ManualDelay | None = None
    """The delay model given by hand, or None. Even a delay of 0 asks for complex ρ."""
    geometry: Geometry | None = None
    search: SearchSettings = SearchSettings()
    running: WorkerSettings = WorkerSettings()


@dataclass(frozen=True)
class OutputSettings:
    """The destination of a result's rows, and their file type."""

    output: str | None = None
    """The name of the file; None and `-` mean standard output."""
    to: str | None = None
    """The file type: `table`, `csv`, `ecsv` or `fits`. None leaves it to the name."""
    overwrite: bool = False


@dataclass(frozen=True)
class TheoryRequest:
    """Everything that is asked of a `theory` command. Steps and thresholds are in σ."""

    rhos: tuple[float, ...] | None = None
    bits: int | None = None
    threshold: float | None = None
    """The step of a uniform quantizer; None means the best."""
    thresholds: tuple[float, ...] | None = None
    """The rising thresholds of any quantizer, which replace `bits` and `threshold`."""
    unquantized: bool = False
    estimators: tuple[str, ...] = ()
    sigmas: tuple[str, ...] = ()
    """The modes of --sigma to compute: `fit`, `known`, or both."""


ENDLESS = 1 << 60
"""A number of samples that no recording reaches. It stands for `all`, and for "never"."""
