"""What every kind of recording offers to the jobs."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, Protocol

from qcorr_cli.recording.frames.layout import StatedFormat
from qcorr_cli.recording.packed_samples import Coding, PackedSamples

MAX_STREAMS = 65536

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""Like `map`, but perhaps on other threads or machines."""


@dataclass(frozen=True)
class Hints:
    """What the user says about a recording."""

    format: StatedFormat | None = None
    sample_rate: Fraction | None = None
    ref_time: Fraction | None = None
    signed: bool = False
    unsigned: bool = False
    order: str | None = None
    """The axes of a DADA file, slowest first, as `TFP`."""


@dataclass(frozen=True)
class StatedBand:
    """What headers say of one stream's band; None where they are silent."""

    sky_freq: Fraction | None = None
    """Of the band's zero, in Hz, and never negative."""
    is_lower: bool | None = None
    """Whether the sky frequency falls as the recorded frequency rises."""
    polarization: str | None = None


@dataclass
class Description:
    """Samples are numbered from `epoch`, and threads from 0 by ascending id."""

    name: str
    format: str
    coding: Coding
    thread_ids: list[int]
    sample_rate: Fraction | None
    epoch: Fraction
    starts: list[int]
    """Each thread's first valid sample."""
    stops: list[int] | None
    """No thread has samples past its entry. None for a pipe."""
    paths: list[Path]
    """Empty for a pipe."""
    two_polarizations: bool = False
    """The first half of the streams pairs with the second."""
    station: str | None = None
    format_string: str | None = None
    date_assumed: bool = False
    header_share: float = 0.0
    """The share of samples that the format itself overwrites, and which are not `lost`."""
    bands: list[StatedBand] = field(default_factory=list)
    """One per stream, or none at all."""
    band_zero: str | None = None
    """`edge` or `centre`, where the format says which a complex band has."""
    notes: list[str] = field(default_factory=list)
    leap_seconds: int = 0
    """How many lie between the epoch from which the headers count seconds and the data."""

    @property
    def n_streams(self) -> int:
        return len(self.thread_ids) * self.coding.n_channels


class Extent(Protocol):
    """Where a stretch of samples lies. Small and picklable: whoever loads it reads the bytes."""

    @property
    def best_load_bytes(self) -> int: ...

    def load(self, start: int, stop: int) -> PackedSamples: ...


class Cursor(Protocol):
    """Hands out extents in time order. They may overlap."""

    def take(self, start: int, stop: int) -> Extent: ...

    def next_sample(self, position: int) -> int | None:
        """The first sample from `position` on that may be valid; None at the end."""

    def ends(self) -> list[int]:
        """For each thread, the end of the last frame taken so far."""

    def would_wait(self, start: int, stop: int) -> bool:
        """Whether `take` would have to wait for a pipe's writer."""

    def losses(self) -> Counter[str]:
        """What was lost or ignored so far, by cause; `frames` is how many were used."""


class Recording(Protocol):
    description: Description

    def cursor(self, threads: list[int], start: int, mapper: Mapper) -> Cursor: ...

    def bytes_read(self) -> int: ...
