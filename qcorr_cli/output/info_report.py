"""Lay out the report of `qcorr info` as text, for a terminal of 80 columns."""

import re
import textwrap
from collections import Counter, defaultdict
from math import isclose
from statistics import median_low
from typing import Any

from rich.filesize import decimal

from qcorr_cli.output.number_formatting import number_ranges, printable, sky_label
from qcorr_cli.unit_formatting import hertz

InfoReport = dict[str, Any]
"""The dictionary that `qcorr info --json` prints, or the part of it for one stream."""

_WIDTH, _LABEL_WIDTH = 79, 12
_MAX_STREAMS_SHOWN = 64
_MAX_PAIRS_SHOWN = 128
_MAX_COMBS_SHOWN = 8
_SAME_SPACING = 1e-3
"""The relative difference within which two measured spacings are those of one comb."""
_OPTION_AND_VALUE = re.compile(r"(--[a-z-]+) (?=\S*\d|all\b|edge\b|centre\b)")
_TONES_VERDICT = re.compile(r"tones \([^)]{1,23}\)")
_UNBREAKABLE_SPACE = "\0"
"""The stand-in for a space at which no line may break. Printable text cannot hold it."""
_BAND_ZEROS = {"edge": "from 0 to the sample rate", "centre": "centred on 0"}


def describe_recording(report: InfoReport) -> str:
    """Return the report as text. Options are not broken across lines, so they can be pasted."""
    rate, streams = report["sample_rate"], report["streams"]
    notes = [note.removeprefix(f"{report['name']}: ") for note in report["notes"]]
    lines = [
        _name_entry(report["name"]),
        *(_entry(label, text) for label, text in _recording_facts(report).items() if text),
        _correlated_pairs_entry(report),
        *(_entry("comb", text) for text in _comb_sentences(streams, rate)),
        *(_entry("note", note) for note in notes),
        "",
        *_sampler_table(streams, rate),
        *_channel_table(streams),
    ]
    return "\n".join(lines)


def _entry(label: str, text: str) -> str:
    """Return text wrapped beside its label."""
    return _wrap_after(label.ljust(_LABEL_WIDTH), text)


def _wrap_after(start: str, text: str) -> str:
    """Return `start` and then `text`, wrapped with a hanging indent as wide as `start`."""
    glued = _OPTION_AND_VALUE.sub(rf"\1{_UNBREAKABLE_SPACE}", printable(text))
    glued = _TONES_VERDICT.sub(lambda match: match[0].replace(" ", _UNBREAKABLE_SPACE), glued)
    indents: Any = {"initial_indent": start, "subsequent_indent": " " * len(start)}
    return textwrap.fill(glued, _WIDTH, break_on_hyphens=False, **indents).replace(
        _UNBREAKABLE_SPACE, " "
    )


def _pack_lines(pieces: list[str], width: int) -> list[str]:
    """Return the pieces joined into lines of up to `width`, which break only between pieces."""
    lines = [""]
    for piece in pieces:
        if lines[-1] and len(lines[-1] + piece) > width:
            lines.append("")
        lines[-1] += piece
    return lines


def _name_entry(name: str) -> str:
    """Return the entry for the recording's name. A long path breaks after a slash, if it can."""
    width = _WIDTH - _LABEL_WIDTH
    lines = _pack_lines(re.findall(rf".{{0,{width - 1}}}?/|.{{1,{width}}}", printable(name)), width)
    return "recording".ljust(_LABEL_WIDTH) + ("\n" + " " * _LABEL_WIDTH).join(lines)


def _recording_facts(report: InfoReport) -> dict[str, str | None]:
    """Return the text of each general entry, by its label. Those without text are not shown."""
    rate, threads, n_checked = report["sample_rate"], report["threads"], report["samples_checked"]
    length = "unknown" if report["samples"] is None else f"{report['samples']:,} samples"
    checked = f"{n_checked / rate:.4g} s" if rate else f"{n_checked:,} samples"
    ids = ", ".join(map(str, threads[:16])) + ", …" * (len(threads) > 16)
    kind, zero = "complex" if report["complex"] else "real", report["band_zero"]
    return {
        "format": f"{report['format']}, {report['bits']}-bit {kind}"
        + (f"; --format {report['format_string']}" if report["format_string"] else ""),
        "station": report["station"],
        "start": f"{report['start']} UTC",
        "length": f"{report['duration']:.9g} s, {length}" if report["duration"] else length,
        "rate": hertz(rate, " ") if rate else "unknown",
        "band": zero and f"{_BAND_ZEROS[zero]}; --band-zero {zero} ({report['band_zero_basis']})",
        "threads": f"{len(threads)} (id {ids}), each of {report['channels_per_thread']} channel(s)",
        "read": _bytes_read_text(report["bytes_read"], report["size"]),
        "damage": (report["damage"] or "none")
        + f" in {checked}; --duration all checks everything" * (n_checked != report["samples"]),
    }


def _bytes_read_text(n_read: int, size: int | None) -> str:
    if not size:
        return decimal(n_read)
    # A small file is read more than once.
    return f"all {decimal(size)}" if n_read >= size else f"{decimal(n_read)} of {decimal(size)}"


def _correlated_pairs_entry(report: InfoReport) -> str:
    """Return the entry that gives the --pairs of the streams that are correlated.

    A long list goes on as a shell continues a word: after a backslash, and not indented.
    """
    pairs, half = (
        [(pair["x"], pair["y"]) for pair in report["correlated"]],
        len(report["streams"]) // 2,
    )
    if not pairs:
        return _entry("correlated", "none found near zero lag")
    start = _entry("correlated", "--pairs") + " "
    if len(start + report["pairs"]) <= _WIDTH:
        return start + report["pairs"]
    if pairs == [(2 * i, 2 * i + 1) for i in range(half)]:
        return f"{start}adjacent"
    if pairs == [(i, i + half) for i in range(half)]:
        return f"{start}halves"
    if len(pairs) > _MAX_PAIRS_SHOWN:
        return _entry("correlated", f"{len(pairs):,} pairs; --json lists them")
    return "\\\n".join(_pack_lines([start, *re.split("(?<=,)", report["pairs"])], _WIDTH - 1))


def _frequency_text(value: float, rate: float | None, digits: int = 12) -> str:
    """Return a frequency in Hz, or as a share of the sample rate if that is not known."""
    value = float(f"{value:.{digits}g}")
    return hertz(value, " ") if rate else f"{value:.4g} × rate"


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _comb_sentences(streams: list[InfoReport], rate: float | None) -> list[str]:
    """Return a sentence for each comb, with the streams that have it. The commonest is first.

    One comb has another offset in each channel, so combs are told apart by their spacing alone.
    """
    groups: dict[float, list[InfoReport]] = defaultdict(list)
    for stream in streams:
        if comb := stream["comb"]:
            alike = (own for own in groups if isclose(own, comb["spacing"], rel_tol=_SAME_SPACING))
            groups[next(alike, comb["spacing"])].append(stream)
    texts = []
    for comb_streams in sorted(groups.values(), key=len, reverse=True):
        spacing = _frequency_text(median_low(own["comb"]["spacing"] for own in comb_streams), rate)
        shares = sorted(stream["comb"]["share"] for stream in comb_streams)
        extent = " to ".join(dict.fromkeys(map(_percent, (shares[0], shares[-1]))))
        numbers = number_ranges([stream["stream"] for stream in comb_streams])
        first, *others = {_frequency_text(own["comb"]["offset"], rate) for own in comb_streams}
        text = f"with {extent} of the power, in stream(s) {numbers}"
        texts.append(
            f"every {spacing}, {text}; --json gives each one's offset"
            if others
            else f"every {spacing}, offset {first}, {text}"
        )
    n_more = len(texts) - _MAX_COMBS_SHOWN
    return texts[:_MAX_COMBS_SHOWN] + [f"{n_more} more; --json lists all"] * (n_more > 0)


def _verdict_text(stream: InfoReport, rate: float | None) -> str:
    """Return a stream's verdict, with its comb or strongest line and their share of the power."""
    if not (line_freqs := stream["lines"]):
        return stream["verdict"]
    parts = [
        _frequency_text(line_freqs[0], rate, 4),
        f"+{len(line_freqs) - 1} more" * (len(line_freqs) > 1),
    ]
    details = f"{' '.join(filter(None, parts))}: {_percent(stream['line_share'])}"
    if comb := stream["comb"]:
        details = f"comb {_percent(comb['share'])}"
        if stream["line_share"] > 1.5 * comb["share"]:
            details += f", all {_percent(stream['line_share'])}"
    return f"{stream['verdict']} ({details})"


def _sampler_table(streams: list[InfoReport], rate: float | None) -> list[str]:
    """Return a table of each stream's levels and verdict. Of very many, the faulty come first."""
    heading = "level quarters, %" if len(streams[0]["shares"]) > 4 else "level shares, %"
    lines = [f"stream thread  {heading:19} step/σ offset/σ  verdict"]
    shown = streams
    if len(streams) > _MAX_STREAMS_SHOWN:
        shown = sorted(streams, key=lambda s: (s["verdict"] == "ok", s["verdict"] == "tones"))[:16]
    for stream in shown:
        levels_per_share = max(len(stream["shares"]) // 4, 1)
        shares = [
            sum(stream["shares"][i : i + levels_per_share])
            for i in range(0, len(stream["shares"]), levels_per_share)
        ]
        step = "-" if stream["threshold"] is None else f"{stream['threshold']:.3f}"
        offset = "-" if stream["offset"] is None else f"{stream['offset']:+z.3f}"
        shares_text = " ".join(f"{100 * share:4.{int(share < 0.9995)}f}" for share in shares)
        start = f"{stream['stream']:6} {stream['thread']:6}  {shares_text:19} {step:>6} {offset:>8}"
        lines.append(_wrap_after(f"{start}  ", _verdict_text(stream, rate)))
    if len(shown) < len(streams):
        verdicts = Counter(stream["verdict"] for stream in streams).most_common()
        counts = "; ".join(f"{n} {verdict}" for verdict, n in verdicts)
        lines.append(_wrap_after(f"… of {len(streams)}: ", f"{counts}. --json lists all."))
    return lines


def _channel_table(streams: list[InfoReport]) -> list[str]:
    """Return a table of what a schedule or the headers say of each stream, if they say anything."""
    if not any(
        stream["name"] or stream["sky_freq"] is not None or stream["polarization"]
        for stream in streams
    ):
        return []
    lines = ["", f"stream  {'name':16}  {'sky frequency':>20}  polarization"]
    for stream in streams[: 16 if len(streams) > _MAX_STREAMS_SHOWN else None]:
        name, sky = printable(stream["name"] or "-"), stream["sky_freq"]
        frequency = "-" if sky is None else sky_label(sky, " MHz ")
        polarization = printable(stream["polarization"] or "-")
        lines.append(f"{stream['stream']:6}  {name:16.32}  {frequency:>20}  {polarization:.12}")
    return lines + [f"… of {len(streams)}. --json lists all."] * (len(streams) > _MAX_STREAMS_SHOWN)
