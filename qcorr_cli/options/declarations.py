"""Options, declared once for the command line and the Python API. Values are as typed.

The options of `simulate` and `theory`, which read no recording. Values are as typed.
"""

from dataclasses import Field, dataclass, field
from typing import Any, ClassVar

from qcorr_cli.errors import UsageError

ESTIMATORS = ("mle", "vanvleck", "rq", "pearson", "covariance")
BAND_ZEROS = ("edge", "centre", "center")
SIGMA_MODES = ("fit", "known")
FILE_TYPES = ("table", "csv", "ecsv", "fits")
_TIME, _FREQUENCY = ("s",), ("Hz",)


def option(default: Any, metavar: str, help: str, **more: Any) -> Any:
    """`more` may hold `choices`, a `short` name, the `least` and `most` of a number, and the
    `units` that a quantity from Python may be converted to."""
    return field(default=default, metadata={"metavar": metavar, "help": help, **more})


class Options:
    """A group of options, checked when it is made. `panel` heads it in --help."""

    panel = "Options"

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
            if "least" in rules and not rules["least"] <= value <= rules["most"]:
                raise UsageError(
                    f"{flag} {value} is out of range. Give {rules['least']} to {rules['most']}."
                )


@dataclass(frozen=True)
class ReadingOptions(Options):
    panel = "What headers may lack"

    format: list[str] | None = option(
        None,
        "STRING",
        "A DiFX string, as Mark5B-512-8-2 or VDIF_8000-512-8-2. Twice: one per recording.",
    )
    sample_rate: str | None = option(
        None, "HZ", "Samples per second in each stream, as 32MHz.", units=_FREQUENCY
    )
    ref_time: str | None = option(None, "DATE", "The rough date, for Mark5B and Mark4.")
    signed: bool = option(False, "", "The samples are two's complement.")
    unsigned: bool = option(False, "", "The samples are offset binary.")
    order: str | None = option(None, "AXES", "Of a DADA file, slowest first, as TFP.")
    band_zero: str | None = option(
        None, "WHERE", "Of a complex band: edge or centre.", choices=BAND_ZEROS
    )


@dataclass(frozen=True)
class StretchOptions(Options):
    panel = "What to use"

    start: str | None = option(
        None, "T", "An offset from the first sample, or a UTC time.", units=_TIME
    )
    duration: str | None = option(None, "T", "How much to read.", units=_TIME)


@dataclass(frozen=True)
class SelectionOptions(StretchOptions):
    integration: str | None = option(
        None, "T", "1s by default; or 10ms, 4096samples, all.", units=_TIME
    )
    pairs: str = option("auto", "PAIRS", "auto, adjacent, halves, all, cross, or a list: 0:8,1:9.")


@dataclass(frozen=True)
class QuantizingOptions(Options):
    panel = "Estimate"

    bits: int | None = option(None, "B", "Requantize to B bits.", least=1, most=16)
    threshold: float | None = option(
        None, "V", "The step for --bits, in σ; by default the best.", least=1e-3, most=10
    )


@dataclass(frozen=True)
class EstimatingOptions(QuantizingOptions):
    estimator: str = option("mle", "NAME", ", ".join(ESTIMATORS) + ".", choices=ESTIMATORS)
    sigma: str = option(
        "fit", "MODE", "fit: measure the levels. known: they are nominal.", choices=SIGMA_MODES
    )
    recorded_step: float | None = option(
        None, "V", "The sampler's step in σ; by default the best.", least=1e-3, most=10
    )
    sigma_window: str | None = option(
        None,
        "T",
        "Measure the levels over each T. A short one, as 2048samples, follows pulses.",
        units=_TIME,
    )


@dataclass(frozen=True)
class CleaningOptions(Options):
    panel = "Interference"

    remove: list[str] | None = option(None, "WHAT", "Take out tones, bursts, or tones,bursts.")
    keep_tones: bool = option(False, "", "Narrow lines are signal, as a maser's are.")


@dataclass(frozen=True)
class FoldingOptions(Options):
    panel = "Folding"

    fold: str | None = option(
        None, "P", "A row per phase bin of a period: 33.7ms, or 80Hz.", units=_TIME + _FREQUENCY
    )
    bins: int | None = option(None, "N", "Phase bins; 32 by default.", least=1, most=4096)
    fold_epoch: str | None = option(None, "UTC", "Of phase 0; the last midnight by default.")


@dataclass(frozen=True)
class ScheduleOptions(Options):
    panel = "Geometry"

    vex: str | None = option(None, "FILE", "A schedule, for model, clocks, formats and channels.")
    stations: str | None = option(None, "A,B", "By default the headers' ids, or the file names.")
    channel_order: list[str] | None = option(
        None, "NAME,…", "As recorded, as CH03,CH07. Twice: one per recording."
    )


@dataclass(frozen=True)
class GeometryOptions(ScheduleOptions):
    position: list[str] | None = option(None, "X,Y,Z", "ITRF, in metres. Twice: one per station.")
    source: str | None = option(None, '"RA DEC"', 'J2000, as "03h19m48.16s +41d30m42.1s".')


@dataclass(frozen=True)
class ModelOptions(Options):
    panel = "Model at the first common sample; with geometry, added to it"

    delay: str | None = option(None, "T", "Positive if y gets the signal later.", units=_TIME)
    delay_rate: str | None = option(None, "RATE", "As 1e-6 or 1us/s.", units=("s/s",))
    delay_accel: str | None = option(None, "ACCEL", "As 0.1ns/s2.", units=("s/s2",))
    fringe_rate: str | None = option(
        None, "HZ", "Added to sky frequency × delay rate.", units=_FREQUENCY
    )
    sky_freq: list[str] | None = option(
        None,
        "HZ,…",
        "Of each pair's band zero; negative for a lower sideband. Twice: one list per recording.",
        units=_FREQUENCY,
    )


@dataclass(frozen=True)
class SearchOptions(Options):
    panel = "Search"

    max_delay: str | None = option(
        None, "T", "Either side of the model; 128us by default.", units=_TIME
    )
    max_rate: str | None = option(
        None, "HZ", "Either side; by default 64 turns per integration.", units=_FREQUENCY
    )
    combine: bool = option(False, "", "One search over all pairs.")


@dataclass(frozen=True)
class RunningOptions(Options):
    panel = "Running"

    workers: int | None = option(
        None, "N", "Threads; all usable cores by default.", least=1, most=1024
    )
    scheduler: str | None = option(None, "ADDRESS", "Run on this Dask scheduler's workers.")


@dataclass(frozen=True)
class ResolutionOptions(Options):
    panel = QuantizingOptions.panel

    points: int = option(128, "N", "Across each band: 16 to 65536.")


CORRELATE = (
    EstimatingOptions,
    SelectionOptions,
    ReadingOptions,
    GeometryOptions,
    ModelOptions,
    CleaningOptions,
    FoldingOptions,
    RunningOptions,
)
SPECTRUM = (
    ResolutionOptions,
    QuantizingOptions,
    SelectionOptions,
    ReadingOptions,
    GeometryOptions,
    ModelOptions,
    CleaningOptions,
    RunningOptions,
)
FRINGE = (
    SearchOptions,
    SelectionOptions,
    GeometryOptions,
    ModelOptions,
    CleaningOptions,
    QuantizingOptions,
    ReadingOptions,
    RunningOptions,
)
INFO = (StretchOptions, ReadingOptions, ScheduleOptions)
"""The groups that each command shares with its Python function."""


@dataclass(frozen=True)
class BehaviourOptions(Options):
    panel = "Output"

    overwrite: bool = option(False, "", "Replace existing files.")
    quiet: bool = option(False, "", "No progress or notes.", short="-q")


@dataclass(frozen=True)
class WritingOptions(Options):
    panel = BehaviourOptions.panel

    output: str | None = option(
        None, "PATH", "A .csv, .ecsv or .fits file; by default standard output.", short="-o"
    )
    to: str | None = option(None, "TYPE", ", ".join(FILE_TYPES) + ".", choices=FILE_TYPES)
    overwrite: bool = option(False, "", "Replace existing files.")
    quiet: bool = option(False, "", "No progress or notes.", short="-q")


@dataclass(frozen=True)
class ReportingOptions(WritingOptions):
    strict: bool = option(False, "", "Exit with 3 if any row is flagged.")


@dataclass(frozen=True)
class SavingOptions(Options):
    panel = BehaviourOptions.panel

    save_counts: str | None = option(None, "PATH", "Keep the counts, as FITS, to correlate again.")


@dataclass(frozen=True)
class DrawingOptions(Options):
    panel = BehaviourOptions.panel

    plot: str | None = option(None, "PATH", "Draw what was found: .png, .pdf or .svg.")


@dataclass(frozen=True)
class DescribingOptions(Options):
    panel = BehaviourOptions.panel

    json: bool = option(False, "", "Print JSON, for scripts.")
    quiet: bool = option(False, "", "No progress or notes.", short="-q")
    strict: bool = option(False, "", "Exit with 3 if anything is wrong with the recording.")


@dataclass(frozen=True)
class PictureOptions(Options):
    panel = BehaviourOptions.panel

    output: str | None = option(
        None, "PATH", "A .png, .pdf or .svg; by default RESULT as .png.", short="-o"
    )


# `option` wraps `dataclasses.field`.


@dataclass(frozen=True)
class SimulationOptions(Options):
    panel = "Signal and sampler"

    rho: str = option("0.5", "RHO,…", "One for all channels, or one each; 0.3+0.2j has a phase.")
    channels: int | None = option(
        None, "N", "Correlated pairs; by default one per --rho.", least=1, most=32768
    )
    duration: str = option("10ms", "T", "Rounded up to whole frames.")
    start: str | None = option(None, "UTC", "By default that of the first scan, or 2024-01-01.")
    seed: int = option(0, "N", "The same seed gives the same bytes.", least=0, most=2**63)
    bandpass: str | None = option(None, "LOW:HIGH", "Pass only this band, as 2MHz:6MHz.")
    recorded_step: float | None = option(
        None, "V", "The sampler's step in σ; by default the best.", least=1e-3, most=10
    )
    offset: float = option(0.0, "V", "The signal's mean, in σ.", least=-10, most=10)


@dataclass(frozen=True)
class InjectedSignalOptions(Options):
    panel = "Added to both inputs; POWER is relative to the steady noise"

    tone: list[str] | None = option(None, "HZ[:POWER]", "A tone; by default of power 0.01.")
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
    panel = "Layout"

    format: list[str] | None = option(
        None, "STRING", "A DiFX string, which settles all but --threads. Twice: one per recording."
    )
    bits: int | None = option(None, "B", "1, 2, 4 or 8; 2 by default.", least=1, most=8)
    sample_rate: str | None = option(None, "HZ", "32MHz by default.")
    threads: int = option(1, "N", "VDIF threads that share the streams.", least=1, most=1024)
    complex: bool = option(False, "", "Complex samples.")
    band_zero: str | None = option(
        None, "WHERE", "Of a complex band: edge, or by default centre.", choices=BAND_ZEROS
    )


@dataclass(frozen=True)
class IdealQuantizerOptions(Options):
    panel = "Quantizer and signal"

    bits: int = option(2, "B", "Bits per sample.", least=1, most=8)
    threshold: float | None = option(
        None, "V", "The step in σ; by default the best.", least=1e-3, most=10
    )
    rho: str | None = option(None, "RHO,…", "The true correlations.")


@dataclass(frozen=True)
class NoiseCurveOptions(Options):
    panel = IdealQuantizerOptions.panel

    thresholds: str | None = option(None, "V,…", "Any rising thresholds in σ, instead of --bits.")
    unquantized: bool = option(False, "", "No quantizer at all.")
    estimator: str | None = option(None, "NAME", "Only this one.", choices=ESTIMATORS)
    sigma: str | None = option(None, "MODE", "Only fit, or only known.", choices=SIGMA_MODES)


@dataclass(frozen=True)
class QuantizerDesignOptions(Options):
    panel = IdealQuantizerOptions.panel

    bits: int | None = option(None, "B", "1 to 4 by default.", least=1, most=8)
    rho: str = option("0", "RHO,…", "The correlations to suit.")
    sigma: str = option("fit", "MODE", "fit or known.", choices=SIGMA_MODES)


@dataclass(frozen=True)
class SmallTableOptions(Options):
    panel = IdealQuantizerOptions.panel

    samples: int = option(8, "N", "Per partition.", least=1, most=10**9)


@dataclass(frozen=True)
class FigureOptions(Options):
    panel = BehaviourOptions.panel

    output: str = option(".", "DIR", "For figure1.png to figure3.png.", short="-o")
    seed: int = option(0, "N", "Of the simulated points.", least=0, most=2**63)
    trials: int = option(1000, "N", "Per point.", least=10, most=10**5)
