"""Groups of options, as they were typed, to a typed request.

The options of `simulate` to a typed request.

The options of `theory` to a typed request.
"""

import math
import re
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

from qcorr_cli import request
from qcorr_cli.delay.station_delay import MAX_DELAY, MAX_DELAY_RATE
from qcorr_cli.errors import UsageError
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
from qcorr_cli.recording.frames.layout import StatedFormat, parse_format
from qcorr_cli.request import Length, ManualDelay, Theory
from qcorr_cli.simulation.settings import (
    BurstSetting,
    CombSetting,
    Framing,
    PulseSetting,
    SignalSetting,
    Simulation,
    ToneSetting,
)

_PAIR_RULES = ("auto", "adjacent", "halves", "all", "cross")
_REMOVABLE = ("tones", "bursts")


def make_request(names: list[str], *groups: declarations.Options) -> request.Request:
    """Each group fills its own field of the request, if it has one."""
    if names.count("-") > 1:
        raise UsageError("only one recording can come from standard input. Name a file or a pipe.")
    fields = {}
    for group in groups:
        if type(group) in _PARSERS:
            name, parse = _PARSERS[type(group)]
            fields[name] = parse(group)
    made = request.Request(tuple(names), **fields)
    if len(made.reading.formats) > len(names):
        raise UsageError("--format is given more often than there are recordings. Give one each.")
    return made


def _unless_none(parse: Any, text: str | None, *arguments: str) -> Any:
    return None if text is None else parse(text, *arguments)


def parse_formats(texts: list[str] | None) -> tuple[StatedFormat | None, ...]:
    return tuple(None if text.lower() == "auto" else parse_format(text) for text in texts or [])


def parse_band_zero(text: str | None) -> str | None:
    return "centre" if text == "center" else text


def _reading(given: declarations.ReadingOptions) -> request.Reading:
    if given.signed and given.unsigned:
        raise UsageError("--signed and --unsigned contradict each other. Give one.")
    return request.Reading(
        formats=parse_formats(given.format),
        sample_rate=_unless_none(parse_positive, given.sample_rate, "Hz", "--sample-rate"),
        ref_time=_unless_none(parse_date, given.ref_time, "--ref-time"),
        signed=given.signed,
        unsigned=given.unsigned,
        order=given.order and given.order.upper(),
        band_zero=parse_band_zero(given.band_zero),
    )


def _stretch(given: declarations.StretchOptions) -> request.Selection:
    return request.Selection(
        _unless_none(parse_start, given.start),
        _unless_none(parse_length, given.duration, "--duration"),
    )


def _selection(given: declarations.SelectionOptions) -> request.Selection:
    stretch = _stretch(given)
    integration = _unless_none(parse_length, given.integration, "--integration")
    return request.Selection(stretch.start, stretch.duration, integration, _pairs(given.pairs))


def _pairs(text: str) -> request.Pairs:
    if (rule := text.strip().lower()) in _PAIR_RULES:
        return rule
    parts = re.split(r"[,;\s]+", re.sub(r"\s*:\s*", ":", text).strip(" ,;\t\r\n"))
    if not all(re.fullmatch(r"\d{1,9}:\d{1,9}", part, re.ASCII) for part in parts):
        raise UsageError(
            f"--pairs {text!r} is not understood. Write {', '.join(_PAIR_RULES)}, or a list "
            "such as 0:8,1:9."
        )
    return tuple((int(x), int(y)) for x, y in (part.split(":") for part in parts))


def _quantizing(given: declarations.QuantizingOptions) -> request.Estimating:
    return request.Estimating("vanvleck", bits=given.bits, threshold=given.threshold)


def parse_estimating(given: declarations.EstimatingOptions) -> request.Estimating:
    if given.sigma_window is not None and given.sigma == "known":
        raise UsageError(
            "--sigma-window measures the levels, and --sigma known assumes them. Give one."
        )
    window = _unless_none(parse_length, given.sigma_window, "--sigma-window")
    if window == request.Length():
        raise UsageError("--sigma-window all would hold back every row. Give a length, as 10s.")
    return request.Estimating(
        given.estimator, given.sigma, given.bits, given.threshold, given.recorded_step, window
    )


def _words(text: str | None) -> tuple[str, ...]:
    return tuple(filter(None, re.split(r"[,;\s]+", text or "")))


def _cleaning(given: declarations.CleaningOptions) -> request.Cleaning:
    removed = [word for text in given.remove or [] for word in _words(text.lower()) or [""]]
    if unknown := [word for word in removed if word not in _REMOVABLE]:
        raise UsageError(f"--remove {unknown[0]!r} is unknown. Choose tones, bursts, or both.")
    if given.keep_tones and "tones" in removed:
        raise UsageError("--remove tones and --keep-tones contradict each other. Give one.")
    return request.Cleaning("tones" in removed, "bursts" in removed, given.keep_tones)


def _folding(given: declarations.FoldingOptions) -> request.Folding | None:
    if given.fold is None:
        if given.bins is not None or given.fold_epoch is not None:
            raise UsageError("--bins and --fold-epoch need a period. Give --fold, as 33.7ms.")
        return None
    return request.Folding(
        parse_period(given.fold, "--fold"),
        given.bins or request.Folding.n_bins,
        _unless_none(parse_date, given.fold_epoch, "--fold-epoch"),
    )


def _sky_frequency(text: str) -> Fraction:
    value = parse_quantity(text, "Hz", "--sky-freq")
    if 0 < abs(value) < 10**6 and not text.strip()[-1].isalpha():
        raise UsageError(
            f"--sky-freq {text.strip()} would be in Hz. Give its unit, as 8400MHz or 8.4GHz."
        )
    return value


def parse_model(given: declarations.ModelOptions) -> request.ManualDelay | None:
    if given == declarations.ModelOptions():
        return None
    if len(given.sky_freq or []) > 2:
        raise UsageError(
            "--sky-freq is given once, or once per recording. List channels with commas: "
            "--sky-freq 8.4GHz,8.416GHz."
        )
    model = request.ManualDelay(
        parse_quantity(given.delay or 0, "s", "--delay"),
        parse_quantity(given.delay_rate or 0, "s/s", "--delay-rate"),
        parse_quantity(given.delay_accel or 0, "s/s2", "--delay-accel"),
        parse_quantity(given.fringe_rate or 0, "Hz", "--fringe-rate"),
        tuple(tuple(map(_sky_frequency, text.split(","))) for text in given.sky_freq or []),
    )
    for name, value, most, unit in (
        ("--delay", model.delay, MAX_DELAY, "s"),
        ("--delay-rate", model.rate, MAX_DELAY_RATE, "s/s"),
        ("--delay-accel", model.accel, MAX_DELAY_RATE, "s/s2"),
        *(("--sky-freq", f, 1e13, "Hz") for listed in model.sky_freqs for f in listed),
    ):
        if abs(value) > most:
            raise UsageError(
                f"{name} is {float(value):g} {unit}, and the limit is {most:g}. Check its unit."
            )
    return model


def parse_geometry(given: declarations.ScheduleOptions) -> request.Geometry | None:
    positions, source = [], None
    if isinstance(given, declarations.GeometryOptions):
        positions, source = given.position or [], given.source
    if given.vex is not None:
        if positions or source is not None:
            raise UsageError("--vex gives the positions and the source. Leave those options out.")
        if len(given.channel_order or []) > 2:
            raise UsageError("--channel-order is given once, or once per recording.")
        orders = tuple(map(_words, given.channel_order or []))
        return request.Geometry(Path(given.vex), _words(given.stations), orders)
    if given.stations is not None or given.channel_order:
        raise UsageError("--stations and --channel-order name parts of a schedule. Give --vex.")
    if not positions and source is None:
        return None
    if len(positions) != 2 or source is None:
        raise UsageError("geometry needs --position twice, once per station, and --source.")
    return request.Geometry(
        positions=tuple(map(parse_position, positions)), source=parse_source(source)
    )


def _search(given: declarations.SearchOptions) -> request.Search:
    return request.Search(
        _unless_none(parse_positive, given.max_delay, "s", "--max-delay"),
        _unless_none(parse_positive, given.max_rate, "Hz", "--max-rate"),
        given.combine,
    )


def _running(given: declarations.RunningOptions) -> request.Running:
    return request.Running(given.workers, given.scheduler)


def parse_writing(given: declarations.WritingOptions) -> request.Writing:
    return request.Writing(given.output, given.to, given.overwrite)


_PARSERS: dict[type[declarations.Options], tuple[str, Any]] = {
    declarations.ReadingOptions: ("reading", _reading),
    declarations.StretchOptions: ("selection", _stretch),
    declarations.SelectionOptions: ("selection", _selection),
    declarations.QuantizingOptions: ("estimating", _quantizing),
    declarations.EstimatingOptions: ("estimating", parse_estimating),
    declarations.CleaningOptions: ("cleaning", _cleaning),
    declarations.FoldingOptions: ("folding", _folding),
    declarations.ModelOptions: ("model", parse_model),
    declarations.ScheduleOptions: ("geometry", parse_geometry),
    declarations.GeometryOptions: ("geometry", parse_geometry),
    declarations.SearchOptions: ("search", _search),
    declarations.RunningOptions: ("running", _running),
}

_TONE_POWER = "0.01"
_MAX_POWER = 1e12


def parse_simulation(
    names: list[str],
    given: declarations.SimulationOptions,
    extras: declarations.InjectedSignalOptions,
    framing: declarations.FramingOptions,
    model: declarations.ModelOptions,
    geometry: declarations.GeometryOptions,
) -> Simulation:
    """What depends on the sample rate is checked later, once that is settled."""
    if (duration := parse_length(given.duration, "--duration")) == Length():
        raise UsageError("--duration all has no end here. Give a length, as 10ms.")
    if len(framing.format or []) > len(names):
        raise UsageError("--format is given more often than there are recordings. Give one each.")
    signal = SignalSetting(
        tuple(parse_numbers(given.rho, "--rho")),
        given.seed,
        None if given.bandpass is None else _bandpass(given.bandpass),
        tuple(map(_tone, extras.tone or [])),
        None if extras.comb is None else _comb(extras.comb),
        tuple(map(_pulse, extras.pulse or [])),
        tuple(map(_burst, extras.burst or [])),
    )
    rate = framing.sample_rate
    layout = Framing(
        tuple(map(parse_format, framing.format or [])),
        given.channels,
        framing.bits,
        parse_positive(rate, "Hz", "--sample-rate") if rate else None,
        framing.threads,
        framing.complex,
        parse_band_zero(framing.band_zero),
    )
    return Simulation(
        tuple(names),
        signal,
        layout,
        None if given.start is None else parse_date(given.start, "--start"),
        duration,
        given.recorded_step,
        given.offset,
        parse_model(model) or ManualDelay(),
        parse_geometry(geometry),
    )


def _fields(text: str, n_needed: int, defaults: list[str], option: str, example: str) -> list[str]:
    """Those between colons. The last ones may be left out or empty."""
    fields = [field.strip() for field in text.split(":")]
    n_missing = n_needed + len(defaults) - len(fields)
    if not 0 <= n_missing <= len(defaults):
        raise UsageError(f"{option} {text!r} is not understood. Write it as {example}.")
    fallbacks = [""] * n_needed + defaults
    return [a or b for a, b in zip(fields + [""] * n_missing, fallbacks, strict=True)]


def _plain(text: str, most: float, name: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= most:
        raise UsageError(f"{name} is {text!r}. Give a plain number from 0 to {most:g}.")
    return value


def _bandpass(text: str) -> tuple[Fraction, Fraction]:
    low, high = _fields(text, 2, [], "--bandpass", "2MHz:6MHz")
    return parse_quantity(low, "Hz", "--bandpass"), parse_quantity(high, "Hz", "--bandpass")


def _tone(text: str) -> ToneSetting:
    frequency, power = _fields(text, 1, [_TONE_POWER], "--tone", "1MHz:0.01")
    return ToneSetting(
        parse_quantity(frequency, "Hz", "--tone"), _plain(power, _MAX_POWER, "--tone's power")
    )


def _comb(text: str) -> CombSetting:
    spacing, power, offset = _fields(text, 1, [_TONE_POWER, "0"], "--comb", "1MHz:0.02:10kHz")
    return CombSetting(
        parse_positive(spacing, "Hz", "--comb"),
        _plain(power, _MAX_POWER, "--comb's power"),
        parse_quantity(offset, "Hz", "--comb"),
    )


def _pulse(text: str) -> PulseSetting:
    period, duty, power, rho = _fields(text, 3, ["1"], "--pulse", "33.7ms:0.05:2:0.8")
    seconds, rhos = parse_period(period, "--pulse"), parse_numbers(rho, "--pulse")
    if len(rhos) > 1:
        raise UsageError(f"--pulse {text!r} has several values of ρ. Give one for all channels.")
    share = Fraction(str(_plain(duty, 1, "--pulse's duty")))
    return PulseSetting(
        seconds, share * seconds, _plain(power, _MAX_POWER, "--pulse's power"), rhos[0]
    )


def _burst(text: str) -> BurstSetting:
    period, length, power, carrier = _fields(text, 3, [""], "--burst", "1ms:3us:1000:5.3MHz")
    burst = BurstSetting(
        parse_period(period, "--burst"),
        parse_positive(length, "s", "--burst"),
        _plain(power, _MAX_POWER, "--burst's power"),
        parse_quantity(carrier, "Hz", "--burst's carrier") if carrier else None,
    )
    if burst.length > burst.period:
        raise UsageError(f"--burst {text!r} is longer than its period. Check their units.")
    return burst


def parse_theory(ideal: IdealQuantizerOptions, cases: NoiseCurveOptions) -> Theory:
    """For `theory noise` and `theory table`."""
    return Theory(
        rhos=None if ideal.rho is None else _rhos(ideal.rho),
        bits=ideal.bits,
        threshold=ideal.threshold,
        thresholds=None if cases.thresholds is None else _thresholds(cases.thresholds),
        unquantized=cases.unquantized,
        estimators=(cases.estimator,) if cases.estimator else ESTIMATORS,
        sigmas=(cases.sigma,) if cases.sigma else SIGMA_MODES,
    )


def parse_design(given: QuantizerDesignOptions) -> Theory:
    """For `theory quantizer`."""
    return Theory(rhos=_rhos(given.rho), bits=given.bits, sigmas=(given.sigma,))


def _rhos(text: str) -> tuple[float, ...]:
    values = parse_numbers(text, "--rho")
    if any(value.imag or abs(value) > 0.999999 for value in values):
        raise UsageError("--rho takes real values between -0.999999 and 0.999999.")
    return tuple(value.real for value in values)


def _thresholds(text: str) -> tuple[float, ...]:
    try:
        values = tuple(map(float, text.split(",")))
    except ValueError:
        values = ()
    if not 0 < len(values) < 256 or not all(a < b for a, b in pairwise([-8, *values, 8])):
        raise UsageError(f"--thresholds {text!r} must rise, in σ, as -0.98,0,0.98.")
    return values
