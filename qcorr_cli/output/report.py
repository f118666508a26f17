"""`qcorr info`'s report as text."""

import textwrap
from collections import Counter
from typing import Any

from rich.filesize import decimal

from qcorr_cli.output.text import printable

_MAX_STREAMS_SHOWN = 64


def describe_recording(report: dict[str, Any]) -> str:
    rate, threads = report["sample_rate"], report["threads"]
    length = "unknown" if report["samples"] is None else f"{report['samples']:,} samples"
    checked = (
        f"{report['samples_checked'] / rate:.4g} s"
        if rate
        else f"{report['samples_checked']:,} samples"
    )
    whole = report["samples_checked"] == report["samples"]
    ids = ", ".join(map(str, threads[:16])) + ", …" * (len(threads) > 16)
    kind = "complex" if report["complex"] else "real"
    facts = {
        "recording": report["name"],
        "format": f"{report['format']}, {report['bits']}-bit {kind}"
        + (f"; --format {report['format_string']}" if report["format_string"] else ""),
        "station": report["station"],
        "start": f"{report['start']} UTC",
        "length": f"{report['duration']:.9g} s, {length}" if report["duration"] else length,
        "rate": f"{rate / 1e6:.9g} MHz" if rate else "unknown",
        "threads": f"{len(threads)} (id {ids}), each of {report['channels_per_thread']} channel(s)",
        "read": _share_read(report["bytes_read"], report["size"]),
        "damage": (report["damage"] or "none")
        + ("" if whole else f" in {checked}; --duration all checks everything"),
        "correlated": f"--pairs {report['pairs']}"
        if report["pairs"]
        else "no streams, near zero lag",
    }
    lines = [
        textwrap.fill(
            printable(value),
            79,
            initial_indent=f"{key:12}",
            subsequent_indent=" " * 12,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for key, value in [*facts.items(), *(("note", note) for note in report["notes"])]
        if value
    ]
    return "\n".join([*lines, "", *_streams(report["streams"], bool(rate))])


def _share_read(n_read: int, size: int | None) -> str:
    if not size:
        return decimal(n_read)
    # A small file is read more than once.
    return f"all {decimal(size)}" if n_read >= size else f"{decimal(n_read)} of {decimal(size)}"


def _streams(streams: list[dict[str, Any]], has_rate: bool) -> list[str]:
    many_levels = len(streams[0]["shares"]) > 4
    heading = "level quarters, %" if many_levels else "level shares, %"
    lines = [f"stream thread  {heading:19} step/σ offset/σ  verdict"]
    shown = streams
    if len(streams) > _MAX_STREAMS_SHOWN:
        shown = sorted(streams, key=lambda stream: stream["verdict"] == "ok")[:16]
    for stream in shown:
        group = max(len(stream["shares"]) // 4, 1)
        shares = [
            sum(stream["shares"][i : i + group]) for i in range(0, len(stream["shares"]), group)
        ]
        step = "-" if stream["threshold"] is None else f"{stream['threshold']:.3f}"
        offset = "-" if stream["offset"] is None else f"{stream['offset']:+z.3f}"
        verdict = stream["verdict"]
        if found := stream["lines"]:
            strongest = f"{found[0] / 1e6:.4g} MHz" if has_rate else f"{found[0]:.3f} × rate"
            verdict += f" ({strongest}" + f", {len(found) - 1} more" * (len(found) > 1) + ")"
        shares_text = " ".join(f"{100 * share:4.1f}" for share in shares)
        lines.append(
            f"{stream['stream']:6} {stream['thread']:6}  {shares_text:19} "
            f"{step:>6} {offset:>8}  {verdict}"
        )
    if len(shown) < len(streams):
        verdicts = Counter(stream["verdict"] for stream in streams).most_common()
        lines.append(
            f"… of {len(streams)}: "
            + "; ".join(f"{n} {v}" for v, n in verdicts)
            + ". --json lists all."
        )
    return lines
