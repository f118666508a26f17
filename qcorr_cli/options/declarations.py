"""Declare every option once, for both the command line and the Python API.

Options come in groups. A group is a dataclass with a field for each option, which holds the value
as it was typed, and a command is a list of groups. The help text of a field is its documentation.
"""

from dataclasses import Field, dataclass, field
from typing import Any, ClassVar, TypeVar

from qcorr_cli.errors import UsageError

ESTIMATORS = ("mle", "vanvleck", "rq", "pearson", "covariance")
BAND_ZEROS = ("edge", "centre", "center")
SIGMA_MODES = ("fit", "known")
FILE_TYPES = ("table", "csv", "ecsv", "fits")
_TIME_UNITS, _FREQUENCY_UNITS = ("s",), ("Hz",)

OptionGroup = TypeVar("OptionGroup", bound="Options")
"""Any one class of `Options`, for functions that return the class that they are given."""


def option(default: Any, metavar: str, help: str, **rules: Any) -> Any:
    """Return the dataclass field for one option. `metavar` stands for its value in --help.

    `rules` may hold `choices`, a `short` name, the `minimum` and `maximum` of a number, and the
    `units` that a quantity from Python may be converted to.
    """
    return field(default=default, metadata={"metavar": metavar, "help": help, **rules})


class Options:
    """A group of options, whose choices and ranges are checked when it is made."""

    panel = "Options"
    """The heading under which --help lists the group."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    def __post_init__(self) -> None:
        for name, spec in self.__dataclass_fields__.items():
            value, rules, flag = getattr(self, name), spec.metadata, "--" + name.replace("_", "-")
            if value is None:
                continue
            if choices := rules.get("choices"):
                if str(value).lower() not in choices:
                    raise UsageError(f"{flag} {value!r} is unknown. Choose {', '.join(choices)}.")
                object.__setattr__(self, name, value.lower())
            if "minimum" in rules and not rules["minimum"] <= value <= rules["maximum"]:
                raise UsageError(
                    f"{flag} {value} is out of range. "
                    f"Give {rules['minimum']} to {rules['maximum']}."
                )


@dataclass(frozen=True)
class ReadingOptions(Options):
    """The options that state what a recording's headers may lack."""

    panel = "What headers may lack"

    format: list[str] | None = option(
        None,
        "STRING",
        "The format as a DiFX string, such as Mark5B-512-8-2. Repeat it for each recording.",
    )
    sample_rate: str | None = option(
        None, "HZ", "Samples per second in each stream, as 32MHz.", units=_FREQUENCY_UNITS
    )
    ref_time: str | None = option(
        None, "DATE", "The rough date of a recording whose headers lack it."
    )
    signed: bool = option(False, "", "The samples are two's complement.")
    unsigned: bool = option(False, "", "The samples are offset binary.")
    order: str | None = option(
        None,
        "AXES",
        "The order of time, frequency and polarization in a DADA file, slowest first: TFP.",
    )
    band_zero: str | None = option(
        None, "WHERE", "Where a complex band has its zero: edge or centre.", choices=BAND_ZEROS
    )


@dataclass(frozen=True)
class TimeRangeOptions(Options):
    """The options that choose a range of time."""

    panel = "What to use"

    start: str | None = option(
        None, "T", "Begin this long after the first sample, or at this UTC time.", units=_TIME_UNITS
    )
    duration: str | None = option(None, "T", "Read only this much, such as 10s.", units=_TIME_UNITS)


@dataclass(frozen=True)
class SelectionOptions(TimeRangeOptions):
    """The options that choose a range of time, its integrations, and the pairs of streams."""

    integration: str | None = option(
        None,
        "T",
        "The length of an integration: 10ms, 4096samples or all. By default, 1s.",
        units=_TIME_UNITS,
    )
    pairs: str = option(
        "auto",
        "PAIRS",
        "Which streams to pair: auto, adjacent, halves, all, cross, or a list such as 0:8,1:9 "
        "or 0-7:8-15. In spectrum, self gives each stream's own power, and self:0,4-7 "
        "that of some.",
    )
    band: str | None = option(
        None, "LOW:HIGH", "Use only these frequencies of each channel, such as 2MHz:14MHz."
    )


@dataclass(frozen=True)
class QuantizingOptions(Options):
    """The options that requantize the samples."""

    panel = "Estimate"

    bits: int | None = option(None, "B", "Requantize to B bits.", minimum=1, maximum=16)
    threshold: float | None = option(
        None,
        "V",
        "The step of the quantizer for --bits, in σ. By default, the best one.",
        minimum=1e-3,
        maximum=10,
    )


@dataclass(frozen=True)
class EstimatingOptions(QuantizingOptions):
    """The options that choose the estimator, and how it treats the samplers' levels."""

    estimator: str = option(
        "mle", "NAME", f"The estimator: {', '.join(ESTIMATORS)}.", choices=ESTIMATORS
    )
    sigma: str = option(
        "fit",
        "MODE",
        "fit measures each sampler's step, and known trusts --recorded-step.",
        choices=SIGMA_MODES,
    )
    recorded_step: float | None = option(
        None, "V", "The sampler's step, in σ. By default, the best one.", minimum=1e-3, maximum=10
    )
    sigma_window: str | None = option(
        None,
        "T",
        "Measure the samplers' steps anew every T. A short T, such as 2048samples, follows a "
        "pulsar's power.",
        units=_TIME_UNITS,
    )


@dataclass(frozen=True)
class CleaningOptions(Options):
    """The options that say what to do about interference."""

    panel = "Interference"

    remove: list[str] | None = option(None, "WHAT", "Take out tones, bursts, or tones,bursts.")
    keep_tones: bool = option(False, "", "Treat narrow lines as signal, as for a maser.")


@dataclass(frozen=True)
class FoldingOptions(Options):
    """The options that fold the data at a period, as for a pulsar or a noise diode."""

    panel = "Folding"

    fold: str | None = option(
        None,
        "P",
        "Fold at this period or frequency, such as 33.7ms or 80Hz.",
        units=_TIME_UNITS + _FREQUENCY_UNITS,
    )
    bins: int | None = option(
        None, "N", "The number of phase bins. By default, 32.", minimum=1, maximum=4096
    )
    fold_epoch: str | None = option(
        None,
        "UTC",
        "A time at which the first bin begins. By default, the midnight before the data.",
    )


@dataclass(frozen=True)
class ScheduleOptions(Options):
    """The options that name a VEX schedule, and match the recordings to it."""

    panel = "Geometry"

    vex: str | None = option(
        None, "FILE", "Take the delay model, clocks, formats and channels from this VEX schedule."
    )
    stations: str | None = option(
        None, "A,B", "The station of each recording. By default, headers or file names tell."
    )
    channel_order: list[str] | None = option(
        None,
        "NAME,…",
        "The schedule's channels in the order recorded, such as CH03,CH07. Give it once, or for"
        " each recording.",
    )


@dataclass(frozen=True)
class GeometryOptions(ScheduleOptions):
    """The options that give a geometric delay model: a schedule, or positions and a source."""

    position: list[str] | None = option(
        None, "X,Y,Z", "A station's ITRF position in metres. Give it for both."
    )
    source: str | None = option(
        None, '"RA DEC"', 'The source in J2000, such as "03h19m48.16s +41d30m42.1s".'
    )


@dataclass(frozen=True)
class ModelOptions(Options):
    """The options that give a delay model by hand."""

    panel = "Delay model by hand, at the first common sample; it adds to any geometry"

    delay: str | None = option(
        None, "T", "How much later y gets the signal than x, such as 4.29us.", units=_TIME_UNITS
    )
    delay_rate: str | None = option(
        None, "RATE", "How fast the delay grows, such as 1e-6 or 1us/s.", units=("s/s",)
    )
    delay_accel: str | None = option(
        None, "ACCEL", "How fast that rate grows, such as 0.1ns/s2.", units=("s/s2",)
    )
    fringe_rate: str | None = option(
        None, "HZ", "A fringe rate, added to sky frequency × delay rate.", units=_FREQUENCY_UNITS
    )
    sky_freq: list[str] | None = option(
        None,
        "HZ,…",
        "The sky frequency of each pair's band zero, negative for a lower sideband. Repeat it "
        "if the recordings differ.",
        units=_FREQUENCY_UNITS,
    )


@dataclass(frozen=True)
class SearchOptions(Options):
    """The options that set the window of a fringe search, and combine its pairs."""

    panel = "Search"

    max_delay: str | None = option(
        None,
        "T",
        "Search this far on either side of the model's delay. By default, 128us.",
        units=_TIME_UNITS,
    )
    max_rate: str | None = option(
        None,
        "HZ",
        "Search this far on either side of the model's fringe rate. By default, 64 turns per "
        "integration.",
        units=_FREQUENCY_UNITS,
    )
    combine: bool = option(False, "", "Search all channels together, for a faint source.")
    reference: str | None = option(
        None, "STATION", "The station whose clock is trusted. By default, the first."
    )
    baselines: str = option(
        "reference",
        "WHICH",
        "Search each station against the reference, or all pairs of stations: reference or all.",
        choices=("reference", "all"),
    )


@dataclass(frozen=True)
class WorkerOptions(Options):
    """The options that choose the workers: local ones, or a Dask cluster."""

    panel = "Running"

    workers: int | None = option(
        None, "N", "The number of cores to use. By default, all.", minimum=1, maximum=1024
    )
    scheduler: str | None = option(None, "ADDRESS", "Run on this Dask scheduler's workers.")


@dataclass(frozen=True)
class ResolutionOptions(Options):
    """The option that sets the number of points in a spectrum."""

    panel = QuantizingOptions.panel

    points: int = option(
        128, "N", "The number of frequency points across each channel, from 16 to 65536."
    )


# These are the groups that each command shares with its Python function, in the order of --help.
CORRELATE = (
    EstimatingOptions,
    SelectionOptions,
    ReadingOptions,
    GeometryOptions,
    ModelOptions,
    CleaningOptions,
    FoldingOptions,
    WorkerOptions,
)
SPECTRUM = (
    ResolutionOptions,
    QuantizingOptions,
    SelectionOptions,
    ReadingOptions,
    GeometryOptions,
    ModelOptions,
    CleaningOptions,
    WorkerOptions,
)
FRINGE = (
    SearchOptions,
    SelectionOptions,
    GeometryOptions,
    ModelOptions,
    CleaningOptions,
    QuantizingOptions,
    ReadingOptions,
    WorkerOptions,
)
INFO = (TimeRangeOptions, ReadingOptions, ScheduleOptions)


@dataclass(frozen=True)
class BehaviourOptions(Options):
    """The options --overwrite and --quiet, for commands that write files but no rows."""

    panel = "Output"

    overwrite: bool = option(False, "", "Replace existing files.")
    quiet: bool = option(False, "", "Print no progress and no notes.", short="-q")


@dataclass(frozen=True)
class WritingOptions(Options):
    """The options that say where rows are written, and as what type of file."""

    panel = BehaviourOptions.panel

    output: str | None = option(
        None, "PATH", "Write this .csv, .ecsv or .fits file instead of standard output.", short="-o"
    )
    to: str | None = option(
        None,
        "TYPE",
        f"Write this type, whatever the name: {', '.join(FILE_TYPES)}.",
        choices=FILE_TYPES,
    )
    overwrite: bool = option(False, "", "Replace existing files.")
    quiet: bool = option(False, "", "Print no progress and no notes.", short="-q")


@dataclass(frozen=True)
class ReportingOptions(WritingOptions):
    """The options for writing rows that may be flagged, which add --strict."""

    strict: bool = option(False, "", "Exit with 3 if any row is flagged.")


@dataclass(frozen=True)
class SavingOptions(Options):
    """The option that saves the count tables of `correlate`."""

    panel = BehaviourOptions.panel

    save_counts: str | None = option(
        None, "PATH", "Save the count tables as FITS, to estimate again without the recording."
    )


@dataclass(frozen=True)
class DrawingOptions(Options):
    """The option that draws the page of `fringe`."""

    panel = BehaviourOptions.panel

    plot: str | None = option(None, "PATH", "Draw the fringe test into this .png, .pdf or .svg.")


@dataclass(frozen=True)
class InfoOutputOptions(Options):
    """The options that say how `info` gives its report."""

    panel = BehaviourOptions.panel

    json: bool = option(False, "", "Print JSON, for scripts.")
    quiet: bool = option(False, "", "Print no progress and no notes.", short="-q")
    strict: bool = option(False, "", "Exit with 3 if anything is wrong with the recording.")


@dataclass(frozen=True)
class PictureOptions(Options):
    """The options that say what `plot` draws, and into which file."""

    panel = BehaviourOptions.panel

    output: str | None = option(
        None, "PATH", "Write this .png, .pdf or .svg. By default, RESULT as .png.", short="-o"
    )
    db: bool = option(False, "", "Draw powers in dB.")
    waterfall: bool = option(False, "", "Draw a spectrum's integrations as an image over time.")


# The groups below belong to `simulate` and `theory`, which read no recording.


@dataclass(frozen=True)
class SimulationOptions(Options):
    """The options that describe a simulated signal and its sampler."""

    panel = "Signal and sampler"

    rho: str = option(
        "0.5", "RHO,…", "The true ρ of all channels, or of each. It may be complex, as 0.3+0.2j."
    )
    channels: int | None = option(
        None,
        "N",
        "The number of correlated pairs. By default, one for each --rho.",
        minimum=1,
        maximum=32768,
    )
    duration: str = option("10ms", "T", "The length, which is rounded up to whole frames.")
    start: str | None = option(
        None, "UTC", "The first sample's time. By default, the first scan's, or 2024-01-01."
    )
    seed: int = option(0, "N", "The same seed gives the same bytes.", minimum=0, maximum=2**63)
    bandpass: str | None = option(None, "LOW:HIGH", "Pass only this band, as 2MHz:6MHz.")
    recorded_step: float | None = option(
        None, "V", "The sampler's step, in σ. By default, the best one.", minimum=1e-3, maximum=10
    )
    offset: float = option(0.0, "V", "The signal's mean, in σ.", minimum=-10, maximum=10)


@dataclass(frozen=True)
class InjectedSignalOptions(Options):
    """The options that add tones, pulses and bursts to a simulation."""

    panel = "Added to both inputs; POWER is relative to the steady noise"

    tone: list[str] | None = option(
        None, "HZ[:POWER]", "A tone at this frequency. Its power is 0.01 by default."
    )
    comb: str | None = option(
        None,
        "SPACING[:POWER[:OFFSET]]",
        "Phase-cal tones across the band, at OFFSET plus multiples of SPACING; by default of "
        "power 0.01 in all.",
    )
    pulse: list[str] | None = option(
        None,
        "PERIOD:DUTY:POWER[:RHO]",
        "A pulsar or noise diode: more noise, from phase 0 of --fold to phase DUTY. It follows "
        "the delay. RHO is its own correlation; by default 1.",
    )
    burst: list[str] | None = option(
        None,
        "PERIOD:LENGTH:POWER[:HZ]",
        "Interference, the same in both inputs and with no delay: noise, or a carrier at HZ as "
        "from a radar.",
    )


@dataclass(frozen=True)
class FramingOptions(Options):
    """The options that lay simulated samples out in frames."""

    panel = "Layout"

    format: list[str] | None = option(
        None,
        "STRING",
        "The format as a DiFX string, which settles all but --threads. Repeat it for OUT2.",
    )
    bits: int | None = option(
        None, "B", "Bits per sample: 1, 2, 4 or 8. By default, 2.", minimum=1, maximum=8
    )
    sample_rate: str | None = option(None, "HZ", "Samples per second. By default, 32MHz.")
    threads: int = option(
        1,
        "N",
        "The number of VDIF threads among which the streams are shared.",
        minimum=1,
        maximum=1024,
    )
    complex: bool = option(False, "", "Write complex samples.")
    band_zero: str | None = option(
        None,
        "WHERE",
        "Where a complex band has its zero: edge, or by default centre.",
        choices=BAND_ZEROS,
    )


@dataclass(frozen=True)
class IdealQuantizerOptions(Options):
    """The options that give `theory` a uniform quantizer and the true correlations."""

    panel = "Quantizer and signal"

    bits: int = option(2, "B", "Bits per sample.", minimum=1, maximum=8)
    threshold: float | None = option(
        None, "V", "The quantizer's step, in σ. By default, the best one.", minimum=1e-3, maximum=10
    )
    rho: str | None = option(None, "RHO,…", "The true correlations.")


@dataclass(frozen=True)
class NoiseCurveOptions(Options):
    """The options that choose the quantizer and the estimators for `theory noise`."""

    panel = IdealQuantizerOptions.panel

    thresholds: str | None = option(None, "V,…", "Any rising thresholds in σ, instead of --bits.")
    unquantized: bool = option(False, "", "Use no quantizer at all.")
    estimator: str | None = option(None, "NAME", "Give only this estimator.", choices=ESTIMATORS)
    sigma: str | None = option(
        None, "MODE", "Give only the case with σ fitted (fit), or known.", choices=SIGMA_MODES
    )


@dataclass(frozen=True)
class QuantizerDesignOptions(Options):
    """The options that say which quantizers `theory quantizer` optimizes, and for what ρ."""

    panel = IdealQuantizerOptions.panel

    bits: int | None = option(
        None, "B", "Bits per sample. By default, each of 1 to 4.", minimum=1, maximum=8
    )
    rho: str = option("0", "RHO,…", "The correlations for which to optimize.")
    sigma: str = option("fit", "MODE", "Whether σ is fitted (fit) or known.", choices=SIGMA_MODES)


@dataclass(frozen=True)
class SmallTableOptions(Options):
    """The option that sets how many samples `theory table` shares among its counts."""

    panel = IdealQuantizerOptions.panel

    samples: int = option(8, "N", "The number of samples in each table.", minimum=1, maximum=10**9)


@dataclass(frozen=True)
class FigureOptions(Options):
    """The options of `theory figures`."""

    panel = BehaviourOptions.panel

    output: str = option(".", "DIR", "The folder for figure1.png to figure3.png.", short="-o")
    seed: int = option(0, "N", "The random seed of the simulated points.", minimum=0, maximum=2**63)
    trials: int = option(
        1000, "N", "The number of trials for each simulated point.", minimum=10, maximum=10**5
    )
