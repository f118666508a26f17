"""Define what VDIF and Mark5B have in common: frames of one size, each with a time stamp.

A framed format's module looks for its headers in `FirstBytes`, and returns a `DetectedFormat` that
holds its subclass of `FrameFormat`.
"""

from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from qcorr_cli.array_helpers import BoolArray, IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import ByteSource
from qcorr_cli.recording.formats.format_strings import FrameLayout

MAX_FRAME_BYTES = 8 << 20
"""The size of the largest frame that qcorr reads or writes."""
SEQUENCE_BYTES = 8
"""The size of the packet sequence number that some recorders leave before each frame."""

THREAD_IDS = 1024
"""The number of thread ids that a VDIF header can tell apart."""
MAX_THREAD_IDS = 32 * THREAD_IDS
"""The bound on thread ids once they are shifted to tell datastreams apart."""


@dataclass(frozen=True)
class Datastream:
    """A range of a source's bytes in which time runs forward. Datastreams are read side by side."""

    start: int
    stop: int
    thread_shift: int = 0
    """A multiple of THREAD_IDS that is added to its thread ids, if another uses the same ones."""
    threads: frozenset[int] = frozenset()
    """The thread ids that were seen in the datastream, with `thread_shift` added."""


@dataclass(frozen=True)
class Frames:
    """What the headers of some frames say. Each field has one entry per frame."""

    offset: IntArray
    """The byte at which the header begins in the source."""
    second: IntArray
    """The whole second of the time stamp, on the scale of `timescale`."""
    number: IntArray
    """The frame's number within its second."""
    thread: IntArray
    """The thread id in the header, plus its datastream's shift."""
    mask: IntArray
    """A bit for each valid channel, as `Coding.locate` numbers them."""
    state: IntArray
    """GOOD, or the index into CAUSES of the reason why the frame cannot be used."""
    digest: IntArray
    """A digest of the payload's first bytes, which tells a duplicate from other samples."""

    def __len__(self) -> int:
        return len(self.offset)


@dataclass(frozen=True)
class FrameFormat:
    """The way to recognize and read the headers of one recording. Each format has a subclass."""

    shape: FrameLayout
    header_bytes: int
    gap_bytes: int
    """The bytes between one frame's end and the next header."""
    marker: bytes
    """Four bytes that every header holds, at `marker_offset`."""
    marker_offset: ClassVar[int]
    _: KW_ONLY
    number_period: int = 0
    """The count at which frame numbers wrap within a second, if headers hide the lap; else 0."""
    wrapped_second: int | None = None
    """The first second of a recording with wrapping numbers, if it begins in the second lap."""

    @property
    def frame_bytes(self) -> int:
        """The size of a frame with its header."""
        return self.header_bytes + self.shape.payload_bytes

    @property
    def stride(self) -> int:
        """The bytes from one header to the next."""
        return self.frame_bytes + self.gap_bytes

    def matches(self, words: IntArray) -> BoolArray:
        """Return which of the (n_words, n) candidates are headers of this recording."""
        raise NotImplementedError

    def stand_ins(self, words: IntArray) -> BoolArray:
        """Return which candidates that do not match are headers made up for lost frames."""
        return np.zeros(words.shape[1], bool)

    def parse(self, words: IntArray, offsets: IntArray) -> Frames:
        """Return the frames that have these (n_words, n) headers, with digests of zero."""
        raise NotImplementedError

    def is_sibling(self, header: IntArray, other: IntArray) -> bool:
        """Return True if `other` heads a frame of another layout from the same recorder."""
        return False

    def level_of_code(self) -> tuple[int, ...]:
        """Return the rank of each code, lowest voltage first."""
        raise NotImplementedError

    def header_rates(self, header: IntArray) -> list[Fraction]:
        """Return the sample rates in Hz that a header may mean, the standard reading first."""
        return []

    def has_sure_rate(self, header: IntArray) -> bool:
        """Return True if a header names a writer that is known to mean the standard reading."""
        return False

    def station(self, header: IntArray) -> str | None:
        """Return the station's id, or None if a header has none."""
        return None

    def is_lower(self, header: IntArray) -> bool | None:
        """Return whether a header states a lower sideband, or None if it states no sideband."""
        return None

    def leap_seconds(self, header: IntArray) -> int:
        """Return the leap seconds between the epoch from which a header counts and its time."""
        return 0


def read_header(source: ByteSource, format: FrameFormat, offset: int) -> IntArray:
    """Return the 32-bit words of the header at `offset`."""
    return np.frombuffer(source.read(offset, format.header_bytes), "<u4")


def words_at(data: Any, position: int, n_words: int, count: int = 1, stride: int = 0) -> IntArray:
    """Return a view of (n_words, count) little-endian words, `stride` apart, at any alignment."""
    return np.ndarray((n_words, count), "<u4", data, position, (4, stride))


def rank_codes(payload_class: Any, bits: int) -> tuple[int, ...]:
    """Return each code's rank by voltage, from baseband's decoding of a payload of every code."""
    words = np.zeros(2500, "<u4")
    words[: 1 << bits] = np.arange(1 << bits)
    values = payload_class(words, sample_shape=(1,), bps=bits).data[:: 32 // bits, 0]
    return tuple(np.argsort(np.argsort(values[: 1 << bits])).tolist())


class NeedsFormat(QcorrError):
    """The error for a recording whose format is known, but whose layout only --format can
    settle."""

    def __init__(self, family: str, message: str) -> None:
        super().__init__(message)
        self.family = family


@dataclass(frozen=True)
class DetectedFormat:
    """The frame format that was recognized in a recording, with notes for the user."""

    format: FrameFormat
    offset: int
    """An offset before which no frame lies."""
    notes: list[str]


@dataclass(frozen=True)
class FirstBytes:
    """The bytes at the start of a recording, in which a format's module looks for its headers."""

    source: ByteSource
    start: int
    """The offset of `data` in the source, past any blank bytes."""
    n_wanted: int
    """The number of bytes that were asked for."""
    data: bytes

    @property
    def is_whole(self) -> bool:
        """True if the source ends within these bytes."""
        return len(self.data) < self.n_wanted
