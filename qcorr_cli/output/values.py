"""Numbers as a reader wants them: rounded to their errors, with a dash for no value."""

import math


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
