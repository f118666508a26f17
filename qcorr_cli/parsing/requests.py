"""Groups of options, as they were typed, to a typed request."""

import re
from fractions import Fraction
from pathlib import Path
from typing import Any

from qcorr_cli import request
from qcorr_cli.delay.polynomial import MAX_DELAY, MAX_DELAY_RATE
from qcorr_cli.errors import UsageError
from qcorr_cli.parsing import options
from qcorr_cli.parsing.quantities import (
    parse_date,
    parse_length,
    parse_period,
    parse_position,
    parse_positive,
    parse_quantity,
    parse_source,
    parse_start,
)
from qcorr_cli.recording.frames.layout import StatedFormat, parse_format

_PAIR_RULES = ("auto", "adjacent", "halves", "all", "cross")
_REMOVABLE = ("tones", "bursts")


def make_request(names: list[str], *groups: options.Options) -> request.Request:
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


def _reading(given: options.Reading) -> request.Reading:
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


def _stretch(given: options.Stretch) -> request.Selection:
    return request.Selection(
        _unless_none(parse_start, given.start),
        _unless_none(parse_length, given.duration, "--duration"),
    )


def _selection(given: options.Selection) -> request.Selection:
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


def _quantizing(given: options.Quantizing) -> request.Estimating:
    return request.Estimating("vanvleck", bits=given.bits, threshold=given.threshold)


def parse_estimating(given: options.Estimating) -> request.Estimating:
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


def _cleaning(given: options.Cleaning) -> request.Cleaning:
    removed = [word for text in given.remove or [] for word in _words(text.lower()) or [""]]
    if unknown := [word for word in removed if word not in _REMOVABLE]:
        raise UsageError(f"--remove {unknown[0]!r} is unknown. Choose tones, bursts, or both.")
    if given.keep_tones and "tones" in removed:
        raise UsageError("--remove tones and --keep-tones contradict each other. Give one.")
    return request.Cleaning("tones" in removed, "bursts" in removed, given.keep_tones)


def _folding(given: options.Folding) -> request.Folding | None:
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


def parse_model(given: options.Model) -> request.Model | None:
    if given == options.Model():
        return None
    if len(given.sky_freq or []) > 2:
        raise UsageError(
            "--sky-freq is given once, or once per recording. List channels with commas: "
            "--sky-freq 8.4GHz,8.416GHz."
        )
    model = request.Model(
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


def parse_geometry(given: options.Schedule) -> request.Geometry | None:
    positions, source = [], None
    if isinstance(given, options.Geometry):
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


def _search(given: options.Search) -> request.Search:
    return request.Search(
        _unless_none(parse_positive, given.max_delay, "s", "--max-delay"),
        _unless_none(parse_positive, given.max_rate, "Hz", "--max-rate"),
        given.combine,
    )


def _running(given: options.Running) -> request.Running:
    return request.Running(given.workers, given.scheduler)


def parse_writing(given: options.Writing) -> request.Writing:
    return request.Writing(given.output, given.to, given.overwrite)


_PARSERS: dict[type[options.Options], tuple[str, Any]] = {
    options.Reading: ("reading", _reading),
    options.Stretch: ("selection", _stretch),
    options.Selection: ("selection", _selection),
    options.Quantizing: ("estimating", _quantizing),
    options.Estimating: ("estimating", parse_estimating),
    options.Cleaning: ("cleaning", _cleaning),
    options.Folding: ("folding", _folding),
    options.Model: ("model", parse_model),
    options.Schedule: ("geometry", parse_geometry),
    options.Geometry: ("geometry", parse_geometry),
    options.Search: ("search", _search),
    options.Running: ("running", _running),
}
