"""Where a stream's band lies among the frequencies that its samples could alias."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Band:
    """In turns per sample, from the band's zero."""

    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def is_complex(self) -> bool:
        return self.width == 1


REAL = Band(0.0, 0.5)
COMPLEX = {"centre": Band(-0.5, 0.5), "edge": Band(0.0, 1.0)}
"""By the value of --band-zero."""
