"""Write quantities with their units, as messages show them."""

from fractions import Fraction


def hertz(frequency: Fraction | float, space: str = "") -> str:
    """Return a frequency as 250Hz, 16kHz or 32MHz, which an option takes as it is.

    Gigahertz stay in MHz, as is usual in VLBI. `space` goes between the number and its unit.
    """
    value = float(frequency)
    for unit, size in (("MHz", 1e6), ("kHz", 1e3)):
        if abs(value) >= size:
            return f"{value / size:.12g}{space}{unit}"
    return f"{value:.12g}{space}Hz"


def byte_size(n_bytes: float) -> str:
    """Return a number of bytes to three digits, in a decimal unit: 1.28 MB."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"
