"""Options, declared once for the command line and the Python API. Values are as typed."""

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
class Reading(Options):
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
class Stretch(Options):
    panel = "What to use"

    start: str | None = option(
        None, "T", "An offset from the first sample, or a UTC time.", units=_TIME
    )
    duration: str | None = option(None, "T", "How much to read.", units=_TIME)


@dataclass(frozen=True)
class Selection(Stretch):
    integration: str | None = option(
        None, "T", "1s by default; or 10ms, 4096samples, all.", units=_TIME
    )
    pairs: str = option("auto", "PAIRS", "auto, adjacent, halves, all, cross, or a list: 0:8,1:9.")


@dataclass(frozen=True)
class Quantizing(Options):
    panel = "Estimate"

    bits: int | None = option(None, "B", "Requantize to B bits.", least=1, most=16)
    threshold: float | None = option(
        None, "V", "The step for --bits, in σ; by default the best.", least=1e-3, most=10
    )


@dataclass(frozen=True)
class Estimating(Quantizing):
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
class Cleaning(Options):
    panel = "Interference"

    remove: list[str] | None = option(None, "WHAT", "Take out tones, bursts, or tones,bursts.")
    keep_tones: bool = option(False, "", "Narrow lines are signal, as a maser's are.")


@dataclass(frozen=True)
class Folding(Options):
    panel = "Folding"

    fold: str | None = option(
        None, "P", "A row per phase bin of a period: 33.7ms, or 80Hz.", units=_TIME + _FREQUENCY
    )
    bins: int | None = option(None, "N", "Phase bins; 32 by default.", least=1, most=4096)
    fold_epoch: str | None = option(None, "UTC", "Of phase 0; the last midnight by default.")


@dataclass(frozen=True)
class Schedule(Options):
    panel = "Geometry"

    vex: str | None = option(None, "FILE", "A schedule, for model, clocks, formats and channels.")
    stations: str | None = option(None, "A,B", "By default the headers' ids, or the file names.")
    channel_order: list[str] | None = option(
        None, "NAME,…", "As recorded, as CH03,CH07. Twice: one per recording."
    )


@dataclass(frozen=True)
class Geometry(Schedule):
    position: list[str] | None = option(None, "X,Y,Z", "ITRF, in metres. Twice: one per station.")
    source: str | None = option(None, '"RA DEC"', 'J2000, as "03h19m48.16s +41d30m42.1s".')


@dataclass(frozen=True)
class Model(Options):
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
class Search(Options):
    panel = "Search"

    max_delay: str | None = option(
        None, "T", "Either side of the model; 128us by default.", units=_TIME
    )
    max_rate: str | None = option(
        None, "HZ", "Either side; by default 64 turns per integration.", units=_FREQUENCY
    )
    combine: bool = option(False, "", "One search over all pairs.")


@dataclass(frozen=True)
class Running(Options):
    panel = "Running"

    workers: int | None = option(
        None, "N", "Threads; all usable cores by default.", least=1, most=1024
    )
    scheduler: str | None = option(None, "ADDRESS", "Run on this Dask scheduler's workers.")


@dataclass(frozen=True)
class Resolution(Options):
    panel = Quantizing.panel

    points: int = option(128, "N", "Across each band: 16 to 65536.")


CORRELATE = (Estimating, Selection, Reading, Geometry, Model, Cleaning, Folding, Running)
SPECTRUM = (Resolution, Quantizing, Selection, Reading, Geometry, Model, Cleaning, Running)
FRINGE = (Search, Selection, Geometry, Model, Cleaning, Quantizing, Reading, Running)
INFO = (Stretch, Reading, Schedule)
"""The groups that each command shares with its Python function."""


@dataclass(frozen=True)
class Manners(Options):
    panel = "Output"

    overwrite: bool = option(False, "", "Replace existing files.")
    quiet: bool = option(False, "", "No progress or notes.", short="-q")


@dataclass(frozen=True)
class Writing(Options):
    panel = Manners.panel

    output: str | None = option(
        None, "PATH", "A .csv, .ecsv or .fits file; by default standard output.", short="-o"
    )
    to: str | None = option(None, "TYPE", ", ".join(FILE_TYPES) + ".", choices=FILE_TYPES)
    overwrite: bool = option(False, "", "Replace existing files.")
    quiet: bool = option(False, "", "No progress or notes.", short="-q")


@dataclass(frozen=True)
class Reporting(Writing):
    strict: bool = option(False, "", "Exit with 3 if any row is flagged.")


@dataclass(frozen=True)
class Saving(Options):
    panel = Manners.panel

    save_counts: str | None = option(None, "PATH", "Keep the counts, as FITS, to correlate again.")


@dataclass(frozen=True)
class Drawing(Options):
    panel = Manners.panel

    plot: str | None = option(None, "PATH", "Draw what was found: .png, .pdf or .svg.")


@dataclass(frozen=True)
class Describing(Options):
    panel = Manners.panel

    json: bool = option(False, "", "Print JSON, for scripts.")
    quiet: bool = option(False, "", "No progress or notes.", short="-q")
    strict: bool = option(False, "", "Exit with 3 if anything is wrong with the recording.")


@dataclass(frozen=True)
class Picture(Options):
    panel = Manners.panel

    output: str | None = option(
        None, "PATH", "A .png, .pdf or .svg; by default RESULT as .png.", short="-o"
    )
