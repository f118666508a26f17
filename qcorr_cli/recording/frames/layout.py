"""What VDIF and Mark5B have in common: frames of one size, each with a time stamp."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.errors import UsageError

FILL_WORD = 0x11223344
"""What recorders write in place of data that never arrived."""
FILL_BYTES = FILL_WORD.to_bytes(4, "little")
FILL_PAIR = FILL_WORD << 32 | FILL_WORD
"""Noise imitates one fill word every 17 GB, so it takes two."""
MAX_FRAME_BYTES = 8 << 20
SEQUENCE_BYTES = 8
"""The packet sequence number that some recorders leave before each frame."""

GOOD, INVALID, BAD_TIME, FILLED, PART_FILLED = range(5)


@dataclass(frozen=True)
class Frames:
    """An index of frames; each field has one entry per frame."""

    offset: Array
    second: Array
    number: Array
    thread: Array
    """The id in the header."""
    mask: Array
    """Valid channels, as `Coding.locate` numbers them."""
    state: Array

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

    @property
    def frame_bytes(self) -> int:
        return self.header_bytes + self.shape.payload_bytes

    @property
    def stride(self) -> int:
        return self.frame_bytes + self.gap_bytes

    def matches(self, words: Array) -> Array:
        """Which of (n_words, n) candidates are headers of this recording."""
        raise NotImplementedError

    def parse(self, words: Array, offsets: Array) -> Frames:
        raise NotImplementedError

    def is_sibling(self, header: Array, other: Array) -> bool:
        """Whether `other` heads a frame of another shape from the same recorder."""
        return False

    def level_of_code(self) -> tuple[int, ...]:
        raise NotImplementedError

    def header_rates(self, header: Array) -> list[Fraction]:
        """The sample rates that a header may mean, the standard reading first."""
        return []

    def station(self, header: Array) -> str | None:
        return None


def words_at(data: Any, position: int, n_words: int, count: int = 1, stride: int = 0) -> Array:
    """(n_words, count) little-endian words, at any alignment, without copying."""
    return np.ndarray((n_words, count), "<u4", data, position, (4, stride))


def rank_codes(payload_class: Any, bits: int) -> tuple[int, ...]:
    """The order of the codes, from baseband's decoding of a payload that holds each in turn."""
    words = np.zeros(2500, "<u4")
    words[: 1 << bits] = np.arange(1 << bits)
    values = payload_class(words, sample_shape=(1,), bps=bits).data[:: 32 // bits, 0]
    return tuple(np.argsort(np.argsort(values[: 1 << bits])).tolist())
