"""What VDIF and Mark5B have in common: frames of one size, each with a time stamp."""

import re
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from qcorr_cli.arrays import BoolArray, IntArray
from qcorr_cli.errors import UsageError

if TYPE_CHECKING:
    from qcorr_cli.recording.containers.sources import Bytes

FILL_WORD = 0x11223344
"""What recorders write in place of data that never arrived."""
FILL_BYTES = FILL_WORD.to_bytes(4, "little")
FILL_PAIR = FILL_WORD << 32 | FILL_WORD
"""Noise imitates one fill word every 17 GB, so it takes two."""
MAX_FRAME_BYTES = 8 << 20
SEQUENCE_BYTES = 8
"""The packet sequence number that some recorders leave before each frame."""

THREAD_IDS = 1024
"""What a VDIF header can tell apart."""
MAX_THREAD_IDS = 32 * THREAD_IDS

CAUSES = "good", "invalid", "bad_time", "fill", "cut", "wild_time", "unknown_thread", "stray_bytes"
GOOD, INVALID, BAD_TIME, FILLED, CUT, WILD, UNKNOWN_THREAD, STRAY = range(len(CAUSES))
"""The states of a frame, and then what else can spoil bytes. CAUSES has their names as losses."""


@dataclass(frozen=True)
class Lane:
    """A range of a source's bytes in which time runs forward. Lanes are read side by side."""

    start: int
    stop: int
    thread_shift: int = 0
    """A multiple of THREAD_IDS added to its thread ids, where another lane uses the same ones."""
    threads: frozenset[int] = frozenset()
    """The ids seen in it, with that shift."""


@dataclass(frozen=True)
class Frames:
    """An index of frames; each field has one entry per frame."""

    offset: IntArray
    second: IntArray
    number: IntArray
    thread: IntArray
    """The id in the header, plus its lane's shift."""
    mask: IntArray
    """Valid channels, as `Coding.locate` numbers them."""
    state: IntArray
    digest: IntArray
    """Of the first bytes of the payload, to tell a duplicate from other samples."""

    def __len__(self) -> int:
        return len(self.offset)


@dataclass(frozen=True)
class Shape:
    """A frame's layout, as a DiFX format string names it."""

    family: str
    """`VDIF` or `Mark5B`."""
    payload_bytes: int
    n_channels: int
    bits: int
    is_complex: bool = False
    is_legacy: bool = False

    @property
    def sample_bits(self) -> int:
        return self.n_channels * self.bits * (1 + self.is_complex)

    @property
    def samples_per_frame(self) -> int:
        return self.payload_bytes * 8 // self.sample_bits

    def format_string(self, sample_rate: Fraction | None, n_threads: int = 1) -> str:
        name = self.family
        if name == "VDIF":
            name += f"{'C' * self.is_complex}{'L' * self.is_legacy}_{self.payload_bytes}"
        rate = "RATE"
        if sample_rate:
            rate = f"{float(sample_rate * self.sample_bits * n_threads / 10**6):.12g}"
        return f"{name}-{rate}-{self.n_channels * n_threads}-{self.bits}"


_FORMAT_STRING = re.compile(
    r"(?:(?:mark|mk|m)5b|vdif(?P<kind>[cl]{0,2})(?:_(?P<payload>\d{1,9}))?)"
    r"-(?P<rate>\d{1,9}(?:\.\d+)?)-(?P<channels>\d{1,9})-(?P<bits>\d{1,2})",
    re.ASCII,
)


@dataclass(frozen=True)
class StatedFormat:
    """What a DiFX format string, or a schedule, says of a recording."""

    shape: Shape
    """With the channels of all threads. The payload size is 0 where it is left out."""
    sample_rate: Fraction

    def __str__(self) -> str:
        return self.shape.format_string(self.sample_rate).replace("_0-", "-")


def parse_format(text: str) -> StatedFormat:
    match = _FORMAT_STRING.fullmatch(text.strip().lower())
    if not match or not all(float(match[name]) for name in ("rate", "channels", "bits")):
        raise UsageError(
            f"--format {text!r} is not a format string. Write Mark5B-512-8-2 or VDIF_8000-512-8-2 "
            "(payload bytes, total Mb/s, channels, bits). The type of output is set by --to."
        )
    channels, bits, kind = int(match["channels"]), int(match["bits"]), match["kind"]
    if kind is None:
        shape = Shape("Mark5B", 10000, channels, bits)
        if bits > 2 or shape.sample_bits not in (1, 2, 4, 8, 16, 32, 64):
            raise UsageError(
                f"--format {text!r}: Mark5B has 1 or 2 bits, and 1, 2, 4 … 32 channels."
            )
    else:
        shape = Shape("VDIF", int(match["payload"] or 0), channels, bits, "c" in kind, "l" in kind)
    return StatedFormat(shape, Fraction(match["rate"]) * 10**6 / shape.sample_bits)


@dataclass(frozen=True)
class FrameFormat:
    """How to recognize and read the headers of one recording."""

    shape: Shape
    header_bytes: int
    gap_bytes: int
    """Between one frame's end and the next header."""
    marker: bytes
    """Four bytes that every header holds, at `marker_offset`."""
    marker_offset: ClassVar[int]
    _: KW_ONLY
    number_period: int = 0
    """Where frame numbers wrap within a second and nothing in a header tells the laps apart."""
    wrapped_second: int | None = None
    """The second in whose second lap such a recording begins."""

    @property
    def frame_bytes(self) -> int:
        return self.header_bytes + self.shape.payload_bytes

    @property
    def stride(self) -> int:
        return self.frame_bytes + self.gap_bytes

    def matches(self, words: IntArray) -> BoolArray:
        """Which of (n_words, n) candidates are headers of this recording."""
        raise NotImplementedError

    def stand_ins(self, words: IntArray) -> BoolArray:
        """Which candidates that do not match are headers made up for lost frames."""
        return np.zeros(words.shape[1], bool)

    def parse(self, words: IntArray, offsets: IntArray) -> Frames:
        """Index (n_words, n) headers. The digests are left at zero."""
        raise NotImplementedError

    def is_sibling(self, header: IntArray, other: IntArray) -> bool:
        """Whether `other` heads a frame of another shape from the same recorder."""
        return False

    def level_of_code(self) -> tuple[int, ...]:
        """As `Coding.level_of_code`."""
        raise NotImplementedError

    def header_rates(self, header: IntArray) -> list[Fraction]:
        """The sample rates that a header may mean, the standard reading first."""
        return []

    def has_sure_rate(self, header: IntArray) -> bool:
        """Whether a header names a writer that is known to mean the standard reading."""
        return False

    def station(self, header: IntArray) -> str | None:
        """The station's id, if a header has one."""
        return None

    def is_lower(self, header: IntArray) -> bool | None:
        """Whether a header states a lower sideband; None if it states none."""
        return None

    def leap_seconds(self, header: IntArray) -> int:
        """How many lie between the epoch from which a header counts and its time."""
        return 0


def read_header(source: "Bytes", format: FrameFormat, offset: int) -> IntArray:
    """The words of one header."""
    return np.frombuffer(source.read(offset, format.header_bytes), "<u4")


def words_at(data: Any, position: int, n_words: int, count: int = 1, stride: int = 0) -> IntArray:
    """(n_words, count) little-endian words, at any alignment, without copying."""
    return np.ndarray((n_words, count), "<u4", data, position, (4, stride))


def rank_codes(payload_class: Any, bits: int) -> tuple[int, ...]:
    """The order of the codes, from baseband's decoding of a payload that holds each in turn."""
    words = np.zeros(2500, "<u4")
    words[: 1 << bits] = np.arange(1 << bits)
    values = payload_class(words, sample_shape=(1,), bps=bits).data[:: 32 // bits, 0]
    return tuple(np.argsort(np.argsort(values[: 1 << bits])).tolist())
