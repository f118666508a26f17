"""The facts about each stream, settled once."""

from dataclasses import dataclass
from fractions import Fraction

from qcorr_cli.delay.band import COMPLEX, REAL, Band
from qcorr_cli.recording.base import Description
from qcorr_cli.request import Reading


@dataclass(frozen=True)
class Stream:
    """None is a fact that nothing states."""

    sample_rate: Fraction | None
    band: Band
    sky_freq: Fraction | None = None
    """Of the band's zero, in Hz; negative for a lower sideband."""
    polarization: str | None = None
    name: str | None = None
    assumed: frozenset[str] = frozenset()
    """The names of the fields above that were neither stated, given nor measured."""


def settle_streams(
    description: Description, reading: Reading, sample_rate: Fraction | None
) -> list[Stream]:
    band, assumed = REAL, frozenset[str]()
    if description.coding.is_complex:
        band_zero = reading.band_zero or description.band_zero
        band, assumed = COMPLEX[band_zero or "centre"], frozenset([] if band_zero else ["band"])
    return [Stream(sample_rate, band, assumed=assumed)] * description.n_streams
