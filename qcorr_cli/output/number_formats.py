"""Numbers as a reader wants them: rounded to their errors, with a dash for no value."""

import math
from itertools import groupby


def with_error(value: float, error: float) -> str:
    """As 0.0653(57): two digits of the error, in units of the last digit."""
    if not math.isfinite(value):
        return "-"
    if not 0 < error < math.inf:
        return f"{value:.6g}"
    decimals = min(max(1 - math.floor(math.log10(float(f"{error:.1e}"))), 0), 10)
    return f"{value:.{decimals}f}({max(error * 10**decimals, 1):.0f})"


def plain(value: float, style: str) -> str:
    """In a style of `format`."""
    return format(value, style) if math.isfinite(value) else "-"


def sky_label(sky_freq: float, unit: str = "") -> str:
    """A signed frequency in Hz as MHz and sideband: 4900L, or with a `unit`, 4900 MHz LSB."""
    if not math.isfinite(sky_freq):
        return "-"
    return f"{abs(sky_freq) / 1e6:.9g}{unit}{'L' if sky_freq < 0 else 'U'}" + "SB" * bool(unit)


def number_ranges(numbers: list[int], most: int = 12) -> str:
    """Rising numbers as `0-3, 7`, cut off after `most` ranges."""
    runs = [
        [number for _, number in run]
        for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ]
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:most]]
    return ", ".join(texts) + f", … ({len(numbers)} in all)" * (len(runs) > most)
