"""Describe where a stream's band lies among the frequencies that its samples could alias.

The *band's zero* is the recorded frequency 0, to which a sky frequency refers. Real samples hold
the band from there to half the sample rate. Complex samples hold a whole sample rate, which may
begin at the zero or be centred on it. The choice decides how a fractional delay turns the phase.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Band:
    """A range of frequencies, in turns per sample from the band's zero."""

    low: float
    high: float

    @property
    def width(self) -> float:
        """The bandwidth as a fraction of the sample rate."""
        return self.high - self.low

    @property
    def middle(self) -> float:
        """The frequency at the band's centre, in turns per sample."""
        return (self.low + self.high) / 2

    @property
    def is_complex(self) -> bool:
        """True if the band is a whole sample rate wide, which takes complex samples."""
        return self.width == 1


REAL = Band(0.0, 0.5)
"""The band of real samples."""
COMPLEX = {"centre": Band(-0.5, 0.5), "edge": Band(0.0, 1.0)}
"""The two possible bands of complex samples, by the value of --band-zero."""
