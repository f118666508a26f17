"""Turn groups of options, as they were typed, into typed requests.

Options that contradict each other are refused here, before any file is opened. `make_request`
serves the commands that read recordings; `simulate` and `theory` have their parsers at the end.
"""

import re
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qcorr_cli import job_request
from qcorr_cli.delay.station_and_baseline_delays import MAX_DELAY, MAX_DELAY_RATE
from qcorr_cli.errors import UsageError
from qcorr_cli.job_request import Length, ManualDelay, TheoryRequest
from qcorr_cli.options import declarations
from qcorr_cli.options.declarations import (
    ESTIMATORS,
    SIGMA_MODES,
    IdealQuantizerOptions,
    NoiseCurveOptions,
    QuantizerDesignOptions,
)
from qcorr_cli.options.quantities import (
    parse_date,
    parse_length,
    parse_numbers,
    parse_period,
    parse_position,
    parse_positive,
    parse_quantity,
    parse_source,
    parse_start,
)
from qcorr_cli.recording.formats.format_strings import StatedFormat, parse_format

if TYPE_CHECKING:
    from qcorr_cli.simulation.settings import Simulation

_STREAMS = r"\d{1,9}(-\d{1,9})?"
_PAIR_RULES = ("auto", "adjacent", "halves", "all", "cross", "self")
_REMOVABLE = ("tones", "bursts")


def make_request(names: list[str], *groups: declarations.Options) -> job_request.Request:
    """Return the request for the recordings `names`, with each group parsed into its field."""
    if names.count("-") > 1:
        raise UsageError("only one recording can come from standard input. Name a file or a pipe.")
    fields = {}
    for group in groups:
        if type(group) in _PARSERS:
            name, parse = _PARSERS[type(group)]
            fields[name] = parse(group)
    parsed = job_request.Request(tuple(names), **fields)
    if len(parsed.reading.formats) > len(names):
        raise UsageError("--format is given more often than there are recordings. Give one each.")
    if parsed.geometry and len(parsed.geometry.channel_orders) > max(len(names), 2):
        raise UsageError("--channel-order is given once, or once per recording.")
    return parsed


def _parse_optional(parse: Any, text: str | None, *arguments: str) -> Any:
    """Return `parse(text, *arguments)`, or None if the option was not given."""
    return None if text is None else parse(text, *arguments)


def _parse_formats(texts: list[str] | None) -> tuple[StatedFormat | None, ...]:
    """Return each recording's --format, with None for `auto`."""
    return tuple(None if text.lower() == "auto" else parse_format(text) for text in texts or [])


def _parse_band_zero(text: str | None) -> str | None:
    """Return --band-zero in its British spelling."""
    return "centre" if text == "center" else text


def _parse_reading(options: declarations.ReadingOptions) -> job_request.ReadingSettings:
    if options.signed and options.unsigned:
        raise UsageError("--signed and --unsigned contradict each other. Give one.")
    return job_request.ReadingSettings(
        formats=_parse_formats(options.format),
        sample_rate=_parse_optional(parse_positive, options.sample_rate, "Hz", "--sample-rate"),
        ref_time=_parse_optional(parse_date, options.ref_time, "--ref-time"),
        signed=options.signed,
        unsigned=options.unsigned,
        order=options.order and options.order.upper(),
        band_zero=_parse_band_zero(options.band_zero),
    )


def _parse_time_range(options: declarations.TimeRangeOptions) -> job_request.Selection:
    return job_request.Selection(
        _parse_optional(parse_start, options.start),
        _parse_optional(parse_length, options.duration, "--duration"),
    )


def _parse_selection(options: declarations.SelectionOptions) -> job_request.Selection:
    time_range = _parse_time_range(options)
    integration = _parse_optional(parse_length, options.integration, "--integration")
    pairs, own_streams = _parse_own_streams(options.pairs)
    return job_request.Selection(
        time_range.start,
        time_range.duration,
        integration,
        _parse_pairs(pairs),
        _parse_optional(_parse_band, options.band, "--band"),
        own_streams=own_streams,
    )


def _parse_own_streams(text: str) -> tuple[str, tuple[int, ...]]:
    """Return the text of --pairs without any list after `self:`, and the streams in that list."""
    rule, _, listed = "".join(text.lower().split()).partition(":")
    if rule != "self" or not re.fullmatch(rf"{_STREAMS}(,{_STREAMS})*", listed, re.ASCII):
        return text, ()
    ranges = list(map(_stream_range, listed.split(",")))
    job_request.check_pair_count(sum(map(len, ranges)))
    return rule, tuple(stream for own in ranges for stream in own)


def _parse_band(text: str, option: str) -> tuple[Fraction, Fraction]:
    low, separator, high = text.partition(":")
    if not separator or ":" in high:
        raise UsageError(f"{option} {text!r} is not understood. Write LOW:HIGH, as 2MHz:14MHz.")
    edges = parse_quantity(low, "Hz", option), parse_quantity(high, "Hz", option)
    has_unit = [not edge.strip()[-1].isdigit() for edge in (low, high)]
    if has_unit == [False, True] and 0 < abs(edges[0]) < 1000:
        raise UsageError(f"{option} {text} is ambiguous. Give each edge its unit, as 2MHz:14MHz.")
    if edges[0] >= edges[1]:
        raise UsageError(f"{option} {text} must rise. Give the lower frequency first.")
    return edges


def _parse_pairs(text: str) -> job_request.Pairs:
    if (rule := text.strip().lower()) in _PAIR_RULES:
        return rule
    parts = re.split(r"[,;\s]+", re.sub(r"\s*([:-])\s*", r"\1", text).strip(" ,;\t\r\n"))
    pairs: list[tuple[int, int]] = []
    for part in parts:
        if not re.fullmatch(rf"{_STREAMS}:{_STREAMS}", part, re.ASCII):
            raise UsageError(
                f"--pairs {text!r} is not understood. Write {', '.join(_PAIR_RULES)}, or a list "
                "such as 0:8,1:9 or 0-7:8-15."
            )
        x, y = map(_stream_range, part.split(":"))
        n_pairs = max(len(x), len(y))
        if min(len(x), len(y)) not in (1, n_pairs):
            raise UsageError(
                f"--pairs {part} sets {len(x)} streams against {len(y)}. Give ranges of one length."
            )
        job_request.check_pair_count(len(pairs) + n_pairs)
        pairs += [(x[index % len(x)], y[index % len(y)]) for index in range(n_pairs)]
    return tuple(pairs)


def _stream_range(text: str) -> range:
    """Return the streams of `5` or `0-7`, which includes both ends and may run downwards."""
    first, last = int(text.partition("-")[0]), int(text.rpartition("-")[2])
    step = 1 if last >= first else -1
    return range(first, last + step, step)


def _parse_quantizing(options: declarations.QuantizingOptions) -> job_request.EstimatorSettings:
    """Return the settings for `spectrum` and `fringe`, whose estimator is always Van Vleck's."""
    return job_request.EstimatorSettings("vanvleck", bits=options.bits, threshold=options.threshold)


def parse_estimating(options: declarations.EstimatingOptions) -> job_request.EstimatorSettings:
    """Return the estimator's settings, and refuse a --sigma-window that cannot be honoured."""
    if options.sigma_window is not None and options.sigma == "known":
        raise UsageError(
            "--sigma-window measures the levels, and --sigma known assumes them. Give one."
        )
    window = _parse_optional(parse_length, options.sigma_window, "--sigma-window")
    if window == job_request.Length():
        raise UsageError("--sigma-window all would hold back every row. Give a length, as 10s.")
    return job_request.EstimatorSettings(
        options.estimator,
        options.sigma,
        options.bits,
        options.threshold,
        options.recorded_step,
        window,
    )


def _split_list(text: str | None) -> tuple[str, ...]:
    """Return the items of a list that is separated by commas, semicolons or spaces."""
    return tuple(filter(None, re.split(r"[,;\s]+", text or "")))


def _parse_cleaning(options: declarations.CleaningOptions) -> job_request.CleaningSettings:
    removed = [word for text in options.remove or [] for word in _split_list(text.lower()) or [""]]
    if unknown := [word for word in removed if word not in _REMOVABLE]:
        raise UsageError(f"--remove {unknown[0]!r} is unknown. Choose tones, bursts, or both.")
    if options.keep_tones and "tones" in removed:
        raise UsageError("--remove tones and --keep-tones contradict each other. Give one.")
    return job_request.CleaningSettings("tones" in removed, "bursts" in removed, options.keep_tones)


def _parse_folding(options: declarations.FoldingOptions) -> job_request.FoldSettings | None:
    if options.fold is None:
        if options.bins is not None or options.fold_epoch is not None:
            raise UsageError("--bins and --fold-epoch need a period. Give --fold, as 33.7ms.")
        return None
    return job_request.FoldSettings(
        parse_period(options.fold, "--fold"),
        options.bins or job_request.FoldSettings.n_phase_bins,
        _parse_optional(parse_date, options.fold_epoch, "--fold-epoch"),
    )


def _parse_sky_frequency(text: str) -> Fraction:
    """Return a sky frequency in Hz. A bare number below 10⁶ is refused for lacking its unit."""
    value = parse_quantity(text, "Hz", "--sky-freq")
    if 0 < abs(value) < 10**6 and not text.strip()[-1].isalpha():
        raise UsageError(
            f"--sky-freq {text.strip()} would be in Hz. Give its unit, as 8400MHz or 8.4GHz."
        )
    return value


def parse_model(options: declarations.ModelOptions) -> job_request.ManualDelay | None:
    """Return the delay model given by hand, or None if none of its options was given."""
    if options == declarations.ModelOptions():
        return None
    if len(options.sky_freq or []) > 2:
        raise UsageError(
            "--sky-freq is given once, or once per recording. List channels with commas: "
            "--sky-freq 8.4GHz,8.416GHz."
        )
    model = job_request.ManualDelay(
        parse_quantity(options.delay or 0, "s", "--delay"),
        parse_quantity(options.delay_rate or 0, "s/s", "--delay-rate"),
        parse_quantity(options.delay_accel or 0, "s/s2", "--delay-accel"),
        parse_quantity(options.fringe_rate or 0, "Hz", "--fringe-rate"),
        tuple(tuple(map(_parse_sky_frequency, text.split(","))) for text in options.sky_freq or []),
    )
    for name, value, limit, unit in (
        ("--delay", model.delay, MAX_DELAY, "s"),
        ("--delay-rate", model.rate, MAX_DELAY_RATE, "s/s"),
        ("--delay-accel", model.accel, MAX_DELAY_RATE, "s/s2"),
        *(
            ("--sky-freq", sky_freq, 1e13, "Hz")
            for sky_freqs in model.sky_freqs
            for sky_freq in sky_freqs
        ),
    ):
        if abs(value) > limit:
            raise UsageError(
                f"{name} is {float(value):g} {unit}, and the limit is {limit:g}. Check its unit."
            )
    return model


def parse_geometry(options: declarations.ScheduleOptions) -> job_request.Geometry | None:
    """Return the schedule, or the positions and the source, or None if neither was given."""
    positions, source = [], None
    if isinstance(options, declarations.GeometryOptions):
        positions, source = options.position or [], options.source
    if options.vex is not None:
        if positions or source is not None:
            raise UsageError("--vex gives the positions and the source. Leave those options out.")
        orders = tuple(map(_split_list, options.channel_order or []))
        return job_request.Geometry(Path(options.vex), _split_list(options.stations), orders)
    if options.stations is not None or options.channel_order:
        raise UsageError("--stations and --channel-order name parts of a schedule. Give --vex.")
    if not positions and source is None:
        return None
    if len(positions) != 2 or source is None:
        raise UsageError("geometry needs --position twice, once per station, and --source.")
    return job_request.Geometry(
        positions=tuple(map(parse_position, positions)), source=parse_source(source)
    )


def _parse_search(options: declarations.SearchOptions) -> job_request.SearchSettings:
    return job_request.SearchSettings(
        _parse_optional(parse_positive, options.max_delay, "s", "--max-delay"),
        _parse_optional(parse_positive, options.max_rate, "Hz", "--max-rate"),
        options.combine,
        options.reference,
        options.baselines == "all",
    )


def _parse_workers(options: declarations.WorkerOptions) -> job_request.WorkerSettings:
    return job_request.WorkerSettings(options.workers, options.scheduler)


def parse_output(options: declarations.WritingOptions) -> job_request.OutputSettings:
    """Return the destination and the file type of a command's rows."""
    return job_request.OutputSettings(options.output, options.to, options.overwrite)


_PARSERS: dict[type[declarations.Options], tuple[str, Any]] = {
    declarations.ReadingOptions: ("reading", _parse_reading),
    declarations.TimeRangeOptions: ("selection", _parse_time_range),
    declarations.SelectionOptions: ("selection", _parse_selection),
    declarations.QuantizingOptions: ("estimating", _parse_quantizing),
    declarations.EstimatingOptions: ("estimating", parse_estimating),
    declarations.CleaningOptions: ("cleaning", _parse_cleaning),
    declarations.FoldingOptions: ("folding", _parse_folding),
    declarations.ModelOptions: ("model", parse_model),
    declarations.ScheduleOptions: ("geometry", parse_geometry),
    declarations.GeometryOptions: ("geometry", parse_geometry),
    declarations.SearchOptions: ("search", _parse_search),
    declarations.WorkerOptions: ("running", _parse_workers),
}
"""The field of `Request` that each class of options fills, and the function that parses it."""


def parse_simulation(
    names: list[str],
    options: declarations.SimulationOptions,
    injected: declarations.InjectedSignalOptions,
    framing: declarations.FramingOptions,
    model: declarations.ModelOptions,
    geometry: declarations.GeometryOptions,
) -> "Simulation":
    """Return the request for `simulate`. What depends on the sample rate is checked later."""
    # Imported here, so that the other commands load nothing of the simulation.
    from qcorr_cli.options.signal_parsing import parse_signal
    from qcorr_cli.simulation.settings import Framing, Simulation

    if (duration := parse_length(options.duration, "--duration")) == Length():
        raise UsageError("--duration all has no end here. Give a length, as 10ms.")
    if len(framing.format or []) > len(names):
        raise UsageError("--format is given more often than there are recordings. Give one each.")
    signal = parse_signal(options, injected)
    rate = framing.sample_rate
    layout = Framing(
        tuple(map(parse_format, framing.format or [])),
        options.channels,
        framing.bits,
        parse_positive(rate, "Hz", "--sample-rate") if rate else None,
        framing.threads,
        framing.complex,
        _parse_band_zero(framing.band_zero),
    )
    return Simulation(
        tuple(names),
        signal,
        layout,
        None if options.start is None else parse_date(options.start, "--start"),
        duration,
        options.recorded_step,
        options.offset,
        parse_model(model) or ManualDelay(),
        parse_geometry(geometry),
    )


def parse_theory(ideal: IdealQuantizerOptions, curves: NoiseCurveOptions) -> TheoryRequest:
    """Return the request for `theory noise` or `theory table`."""
    return TheoryRequest(
        rhos=None if ideal.rho is None else _parse_real_rhos(ideal.rho),
        bits=ideal.bits,
        threshold=ideal.threshold,
        thresholds=None if curves.thresholds is None else _parse_thresholds(curves.thresholds),
        unquantized=curves.unquantized,
        estimators=(curves.estimator,) if curves.estimator else ESTIMATORS,
        sigmas=(curves.sigma,) if curves.sigma else SIGMA_MODES,
    )


def parse_quantizer_design(options: QuantizerDesignOptions) -> TheoryRequest:
    """Return the request for `theory quantizer`."""
    return TheoryRequest(
        rhos=_parse_real_rhos(options.rho), bits=options.bits, sigmas=(options.sigma,)
    )


def _parse_real_rhos(text: str) -> tuple[float, ...]:
    values = parse_numbers(text, "--rho")
    if any(value.imag or abs(value) > 0.999999 for value in values):
        raise UsageError("--rho takes real values between -0.999999 and 0.999999.")
    return tuple(value.real for value in values)


def _parse_thresholds(text: str) -> tuple[float, ...]:
    try:
        values = tuple(map(float, text.split(",")))
    except ValueError:
        values = ()
    if not 0 < len(values) < 256 or not all(a < b for a, b in pairwise([-8, *values, 8])):
        raise UsageError(f"--thresholds {text!r} must rise, in σ, as -0.98,0,0.98.")
    return values
