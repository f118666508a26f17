"""Define what a recording of any format offers to the rest of qcorr, and what the user may add."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, Protocol

from qcorr_cli.recording.formats.format_strings import StatedFormat
from qcorr_cli.recording.packed_samples import Coding
from qcorr_cli.recording.time_ordered_cursor import Cursor

MAX_STREAMS = 65536
"""The most streams in one recording."""

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""A function like `map`, which may run its tasks on other threads or machines."""


@dataclass(frozen=True)
class ReadingHints:
    """What the user says about a recording, in --format, --sample-rate, --ref-time and the like."""

    format: StatedFormat | None = None
    sample_rate: Fraction | None = None
    ref_time: Fraction | None = None
    signed: bool = False
    unsigned: bool = False
    order: str | None = None
    """The axes of a DADA file, slowest first, as in `TFP`."""


@dataclass(frozen=True)
class StatedBand:
    """What headers say of one stream's band. A field is None where they are silent."""

    sky_freq: Fraction | None = None
    """The sky frequency of the band's zero, in Hz. It is never negative."""
    is_lower: bool | None = None
    """True if the sky frequency falls as the recorded frequency rises."""
    polarization: str | None = None


@dataclass
class RecordingDescription:
    """What is known of a recording once it has been opened.

    Samples are numbered from `epoch`, and threads from 0 by ascending id.
    """

    name: str
    format: str
    """The name of the recording's format, as the registry lists it."""
    coding: Coding
    thread_ids: list[int]
    sample_rate: Fraction | None
    """The samples per second in each stream, or None if nothing shows the rate."""
    epoch: Fraction
    """The time of sample 0, in seconds on the scale of `timescale`."""
    starts: list[int]
    """Each thread's first valid sample."""
    stops: list[int] | None
    """For each thread, a sample past which it has none. The list is None while a pipe hides the
    end."""
    paths: list[Path]
    """The recording's files. The list is empty for a pipe."""
    thread_paths: list[Path] = field(default_factory=list)
    """A file that holds each thread, or an empty list for a pipe or a format without threads."""
    two_polarizations: bool = False
    """True if the first half of the streams pairs with the second."""
    station: str | None = None
    format_string: str | None = None
    """The DiFX format string, if the format has one."""
    date_assumed: bool = False
    """True if the headers lack part of the date, and nothing else gave it."""
    header_share: float = 0.0
    """The share of samples that the format itself overwrites, and which are not flagged `lost`."""
    bands: list[StatedBand] = field(default_factory=list)
    """The band of each stream, or an empty list if the headers state none."""
    band_zero: str | None = None
    """The place of a complex band's zero, `edge` or `centre`, if the format states it."""
    notes: list[str] = field(default_factory=list)
    leap_seconds: int = 0
    """The leap seconds between the epoch from which the headers count seconds and the data."""
    recorded_bits: float = 0.0
    """For a decimated recording, the bits that are read for one sample of one stream."""

    @property
    def thread_bits(self) -> float:
        """The bits that are read for one sample of one thread."""
        return self.recorded_bits or self.coding.sample_bits

    @property
    def n_streams(self) -> int:
        """The number of streams in all threads together."""
        return len(self.thread_ids) * self.coding.n_channels


class Recording(Protocol):
    """An open recording of any format."""

    description: RecordingDescription

    def cursor(self, threads: list[int], start: int, mapper: Mapper) -> Cursor:
        """Return a cursor over these threads from sample `start`. It reads headers by `mapper`."""

    def bytes_read(self) -> int:
        """Return the number of bytes that this process has read from the recording so far."""
