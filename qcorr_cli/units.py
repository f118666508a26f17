"""Quantities as messages write them."""

from fractions import Fraction


def hertz(frequency: Fraction | float, space: str = "") -> str:
    """250Hz, 16kHz or 32MHz, which an option takes as it is. Gigahertz stay in MHz, as in VLBI."""
    value = float(frequency)
    for unit, size in (("MHz", 1e6), ("kHz", 1e3)):
        if abs(value) >= size:
            return f"{value / size:.12g}{space}{unit}"
    return f"{value:.12g}{space}Hz"
