"""Compose the words and tables of the fringe page, which `fringe_page` lays out."""

import math
import textwrap
from collections import defaultdict
from typing import NamedTuple

from qcorr_cli.output.number_formatting import plain, printable, sky_label, with_error
from qcorr_cli.output.plot_data import FringeChannel, FringePage
from qcorr_cli.output.plots.style_and_saving import delay_unit, shortened

_MAX_CHANNELS_IN_ONE_TABLE = 16
"""The most channels in a single table. More are listed in two, side by side."""
_MAX_CHANNELS_LISTED = 128
_MAX_CHANNELS_PER_FAULT = 16
"""The most channels that are named for one fault. More are only counted."""
_PAGE_LETTERS, _HALF_PAGE_LETTERS = 122, 86
"""The letters that fit across the page, and across half of it in smaller type."""


class TextLine(NamedTuple):
    """One line of fixed-width text. A heading is drawn in bold, and a warning in red."""

    text: str
    is_heading: bool = False
    is_warning: bool = False


def answer(page: FringePage) -> tuple[str, str]:
    """Return the answer in words, and the channels that have a fringe: `all`, `some` or `none`."""
    if not page.is_detected:
        return "NO FRINGE", "none"
    n_channels, n_detected = (
        len(page.channels),
        sum(channel.has_fringe for channel in page.channels),
    )
    extent = "all" if n_detected == n_channels else "some"
    if n_channels == 1:
        return "FRINGE", extent
    count = f"{n_detected} of {n_channels}" if extent == "some" else f"all {n_channels}"
    if page.is_combined:
        return f"FRINGE, {count.removeprefix('all ')} channels combined", extent
    return f"FRINGE in {count} channels", extent


def fitted_lines(page: FringePage) -> list[TextLine]:
    """Return the lines of fitted values that stand beside the plane."""
    fit = page.fit
    if fit is None:
        return [TextLine("There is no fit.", True)]
    size, unit = delay_unit(fit.delay)
    values = {
        "SNR": plain(fit.snr, ".1f"),
        "false alarm": "< 1e-99" if fit.false_alarm < 1e-99 else plain(fit.false_alarm, ".2g"),
        "amplitude": with_error(fit.amp, fit.amp_err),
        "delay": f"{with_error(fit.delay / size, fit.delay_err / size)} {unit}",
        "fringe rate": f"{with_error(fit.fringe_rate, fit.fringe_rate_err)} Hz",
    }
    if fit.residual_delay is not None:
        values["residual delay"] = f"{with_error(fit.residual_delay * 1e9, fit.delay_err * 1e9)} ns"
    if fit.residual_rate is not None:
        rate = with_error(fit.residual_rate * 1e12, fit.residual_rate_err * 1e12)
        values["residual rate"] = f"{rate} ps/s"
    heading = "The highest peak"
    if page.is_detected:
        heading = "Joint fit of all channels" if page.is_combined else "Fit"
        heading += " of the strongest channel" * (len(page.channels) > 1 and not page.is_combined)
    lines = [TextLine(heading, True)]
    if page.plane is not None and page.plane.title:
        lines.append(TextLine(shortened(page.plane.title, 44)))
    lines += [
        TextLine(""),
        *(TextLine(f"{name:16}{value}") for name, value in values.items()),
        TextLine(""),
    ]
    if not page.is_detected:
        warning = "Noise could have made this peak,", "so these values measure nothing.", ""
        lines += [TextLine(text, is_warning=True) for text in warning]
    return [*lines, TextLine("0.123(45) is 0.123 ± 0.045.")]


def _faults(channel: FringeChannel) -> list[str]:
    """Return a channel's flags, and the verdicts on its faulty samplers."""
    verdicts = [
        f"{side} {sampler.verdict}"
        for side, sampler in zip("xy", channel.samplers, strict=True)
        if sampler.verdict != "ok"
    ]
    # A verdict says which input is dead, so the flag adds nothing to it.
    redundant = {"", *(sampler.verdict for sampler in channel.samplers)}
    return [word for word in channel.flags.split("|") if word not in redundant] + verdicts


def _table_entries(channel: FringeChannel) -> dict[str, str]:
    """Return a channel's entries in the table, by their headings."""
    entries = {
        "channel": shortened(channel.label, 12),
        "sky/MHz": "-" if channel.sky_freq is None else sky_label(channel.sky_freq),
        "amp": with_error(channel.amp, channel.amp_err),
        "phase": plain(channel.phase, "z.0f"),
        "SNR": plain(channel.snr, ".1f"),
    }
    for side, sampler in zip("xy", channel.samplers, strict=True):
        entries[f"step {side}"] = plain(sampler.step, ".2f" if sampler.step >= 0.1 else ".3f")
        entries[f"out {side}"] = plain(100 * sampler.outer_share, ".0f")
    return entries


def channel_tables(page: FringePage) -> list[list[TextLine]]:
    """Return one table or two, with a line per channel. Of very many, the faulty come first."""
    channels = page.channels
    if not channels:
        return [[]]
    if len(channels) > _MAX_CHANNELS_LISTED:
        channels = sorted(channels, key=lambda channel: not _faults(channel))[:_MAX_CHANNELS_LISTED]
    rows = [_table_entries(channel) for channel in channels]
    headings = [name for name in rows[0] if any(row[name] != "-" for row in rows)]
    widths = {name: max(len(name), *(len(row[name]) for row in rows)) for name in headings}
    gap, max_length = (
        ("   ", _PAGE_LETTERS)
        if len(rows) <= _MAX_CHANNELS_IN_ONE_TABLE
        else (" ", _HALF_PAGE_LETTERS)
    )

    def text(row: dict[str, str], faults: str) -> str:
        return shortened(
            gap.join([*(row[name].rjust(widths[name]) for name in headings), faults]), max_length
        )

    heading = TextLine(text({name: name for name in headings}, "doubts"), True)
    lines = [
        TextLine(text(row, ", ".join(faults)), is_warning=bool(faults))
        for row, faults in zip(rows, map(_faults, channels), strict=True)
    ]
    length = len(lines) if len(lines) <= _MAX_CHANNELS_IN_ONE_TABLE else math.ceil(len(lines) / 2)
    return [[heading, *lines[first : first + length]] for first in range(0, len(lines), length)]


def closing_lines(page: FringePage) -> list[TextLine]:
    """Return the lines at the foot of the page.

    They are the table's legend, each fault with its channels if the table is long, and the advice.
    """
    legend = "step is a sampler's step in σ, and out the percentage of samples in its outer levels."
    if len(page.channels) > _MAX_CHANNELS_LISTED:
        legend = f"{_MAX_CHANNELS_LISTED} of {len(page.channels)} channels are listed. {legend}"
    lines = [TextLine(legend), TextLine("")]
    labels = defaultdict(list)
    for channel in page.channels if len(page.channels) > _MAX_CHANNELS_IN_ONE_TABLE else []:
        for fault in _faults(channel):
            labels[fault].append(channel.label)
    for fault, faulty_labels in labels.items():
        names = (
            ", ".join(faulty_labels)
            if len(faulty_labels) <= _MAX_CHANNELS_PER_FAULT
            else f"{len(faulty_labels)} channels"
        )
        lines += [TextLine(text, is_warning=True) for text in _wrapped(f"{fault}: {names}")]
    lines += [TextLine("")] * bool(labels)
    closing = [line for text in page.closing for line in text.split("\n")]
    return lines + [TextLine(text, True) for line in closing for text in _wrapped(line)]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(
        printable(text), _PAGE_LETTERS, subsequent_indent="    ", break_on_hyphens=False
    )
