"""The words and tables of the fringe page."""

import math
import textwrap
from collections import defaultdict
from typing import NamedTuple

from qcorr_cli.output.csv_tables import printable
from qcorr_cli.output.number_formats import plain, sky_label, with_error
from qcorr_cli.output.plot_data import FringeChannel, FringePage
from qcorr_cli.output.plots.canvas import delay_unit, shortened

_ONE_TABLE = 16
"""More channels are listed in two tables, side by side."""
_MOST_LISTED = 128
_MOST_NAMED = 16
_PAGE_LETTERS, _HALF_LETTERS = 122, 86
"""What fits across the page, and across half of it in smaller type."""


class Line(NamedTuple):
    """One line of fixed-width text."""

    text: str
    is_heading: bool = False
    is_doubtful: bool = False


def answer(page: FringePage) -> tuple[str, str]:
    """The answer in a few words, and whether `all`, `some` or `none` of the channels have it."""
    if not page.is_detected:
        return "NO FRINGE", "none"
    n_channels, n_found = len(page.channels), sum(c.has_fringe for c in page.channels)
    extent = "all" if n_found == n_channels else "some"
    if n_channels == 1:
        return "FRINGE", extent
    count = f"{n_found} of {n_channels}" if extent == "some" else f"all {n_channels}"
    if page.is_combined:
        return f"FRINGE, {count.removeprefix('all ')} channels combined", extent
    return f"FRINGE in {count} channels", extent


def fitted_lines(page: FringePage) -> list[Line]:
    """What stands beside the plane."""
    fit = page.fit
    if fit is None:
        return [Line("There is no fit.", True)]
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
    lines = [Line(heading, True)]
    if page.plane is not None and page.plane.title:
        lines.append(Line(shortened(page.plane.title, 44)))
    lines += [Line(""), *(Line(f"{name:16}{value}") for name, value in values.items()), Line("")]
    if not page.is_detected:
        warning = "Noise could have made this peak,", "so these values measure nothing.", ""
        lines += [Line(text, is_doubtful=True) for text in warning]
    return [*lines, Line("0.123(45) is 0.123 ± 0.045.")]


def _doubts(channel: FringeChannel) -> list[str]:
    verdicts = [
        f"{side} {sampler.verdict}"
        for side, sampler in zip("xy", channel.samplers, strict=True)
        if sampler.verdict != "ok"
    ]
    # A verdict says which input is dead, so the flag adds nothing to it.
    said = {"", *(sampler.verdict for sampler in channel.samplers)}
    return [word for word in channel.flags.split("|") if word not in said] + verdicts


def _cells(channel: FringeChannel) -> dict[str, str]:
    cells = {
        "channel": shortened(channel.label, 12),
        "sky/MHz": "-" if channel.sky_freq is None else sky_label(channel.sky_freq),
        "amp": with_error(channel.amp, channel.amp_err),
        "phase": plain(channel.phase, "z.0f"),
        "SNR": plain(channel.snr, ".1f"),
    }
    for side, sampler in zip("xy", channel.samplers, strict=True):
        cells[f"{side}/σ"] = plain(sampler.step, ".2f" if sampler.step >= 0.1 else ".3f")
        cells[f"{side}/%"] = plain(100 * sampler.outer_share, ".0f")
    return cells


def channel_tables(page: FringePage) -> list[list[Line]]:
    """One table or two, with a line for each channel. Of very many, the doubtful come first."""
    channels = page.channels
    if not channels:
        return [[]]
    if len(channels) > _MOST_LISTED:
        channels = sorted(channels, key=lambda channel: not _doubts(channel))[:_MOST_LISTED]
    rows = [_cells(channel) for channel in channels]
    keys = [key for key in rows[0] if any(row[key] != "-" for row in rows)]
    widths = {key: max(len(key), *(len(row[key]) for row in rows)) for key in keys}
    gap, most = ("   ", _PAGE_LETTERS) if len(rows) <= _ONE_TABLE else (" ", _HALF_LETTERS)

    def text(row: dict[str, str], doubts: str) -> str:
        return shortened(gap.join([*(row[k].rjust(widths[k]) for k in keys), doubts]), most)

    heading = Line(text({key: key for key in keys}, "doubts"), True)
    lines = [
        Line(text(row, ", ".join(doubts)), is_doubtful=bool(doubts))
        for row, doubts in zip(rows, map(_doubts, channels), strict=True)
    ]
    length = len(lines) if len(lines) <= _ONE_TABLE else math.ceil(len(lines) / 2)
    return [[heading, *lines[first : first + length]] for first in range(0, len(lines), length)]


def closing_lines(page: FringePage) -> list[Line]:
    """The table's key, each doubt with its channels where the table is long, and the last word."""
    key = "x/σ is the step of x's sampler, and x/% the share of its samples in the outer levels."
    if len(page.channels) > _MOST_LISTED:
        key = f"{_MOST_LISTED} of {len(page.channels)} channels are listed. {key}"
    lines = [Line(key), Line("")]
    labels = defaultdict(list)
    for channel in page.channels if len(page.channels) > _ONE_TABLE else []:
        for doubt in _doubts(channel):
            labels[doubt].append(channel.label)
    for doubt, own in labels.items():
        names = ", ".join(own) if len(own) <= _MOST_NAMED else f"{len(own)} channels"
        lines += [Line(text, is_doubtful=True) for text in _wrapped(f"{doubt}: {names}")]
    lines += [Line("")] * bool(labels)
    given = [line for text in page.closing for line in text.split("\n")]
    return lines + [Line(text, True) for line in given for text in _wrapped(line)]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(
        printable(text), _PAGE_LETTERS, subsequent_indent="    ", break_on_hyphens=False
    )
