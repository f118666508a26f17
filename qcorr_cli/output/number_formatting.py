"""Format numbers and text for people to read: rounded to their errors, and with a dash for NaN."""

import math
from itertools import groupby


def with_error(value: float, error: float) -> str:
    """Return a value as 0.0653(57), with two digits of its error in units of the last digit."""
    if not math.isfinite(value):
        return "-"
    if not 0 < error < math.inf:
        return f"{value:.6g}"
    decimals = min(max(1 - math.floor(math.log10(float(f"{error:.1e}"))), 0), 10)
    return f"{value:.{decimals}f}({max(error * 10**decimals, 1):.0f})"


def plain(value: float, style: str) -> str:
    """Return a value in a `style` that `format` takes, or a dash if it is not finite."""
    return format(value, style) if math.isfinite(value) else "-"


def sky_label(sky_freq: float, unit: str = "") -> str:
    """Return a signed frequency in Hz as MHz and sideband: 4900L, or with `unit`, 4900 MHz LSB."""
    if not math.isfinite(sky_freq):
        return "-"
    return f"{abs(sky_freq) / 1e6:.9g}{unit}{'L' if sky_freq < 0 else 'U'}" + "SB" * bool(unit)


def number_ranges(numbers: list[int], max_ranges: int = 12) -> str:
    """Return rising numbers as `0-3, 7`, cut off after `max_ranges` ranges."""
    runs = [
        [number for _, number in run]
        for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ]
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:max_ranges]]
    return ", ".join(texts) + f", … ({len(numbers)} in all)" * (len(runs) > max_ranges)


def printable(text: object) -> str:
    """Return text with its control characters and undecodable bytes as escapes."""
    return "".join(
        character if character.isprintable() else ascii(character)[1:-1] for character in str(text)
    )
