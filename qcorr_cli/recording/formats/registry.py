"""List the recording formats, with the facts about each that the rest of qcorr depends on.

To add a format, write a module in this folder that bears its name in lower case, and add an entry
to FORMATS. A module is imported only when it is needed, so reading this list does not load
baseband. What the module must define depends on the format's `HeaderKind`.
"""

from dataclasses import dataclass
from enum import Enum, auto
from importlib import import_module
from types import ModuleType


class HeaderKind(Enum):
    """The way in which a format's headers are recognized, which decides what its module defines."""

    FRAME = auto()
    """Each frame of each thread has a binary header. The module defines `detect(first_bytes,
    hints, name)`, and also `detect_by_search` if its entry has no sync word."""
    TEXT = auto()
    """A file begins with plain text. The module defines `recognizes(head)`, which is given the
    first bytes, and `open_blocks(source, hints, name)`."""
    TRACK = auto()
    """Headers lie among the samples. The module defines `recognizes(source)`, which searches for
    one, and `open_blocks(source, hints, name)`."""


@dataclass(frozen=True)
class RecordingFormat:
    """The facts about one format that can be known without reading a recording."""

    name: str
    """The name that users see, as in `RecordingDescription.format` and `FrameLayout.family`."""
    header_kind: HeaderKind | None = None
    """How the headers are recognized, or None for a format that qcorr does not read."""
    has_sync_word: bool = True
    """True if fixed bytes mark a header. Otherwise a search can mistake samples for one."""
    states_layout: bool = True
    """True if headers give the channels and bits. Otherwise --format or a schedule must."""
    states_full_date: bool = True
    """True if headers give the whole date. Otherwise --ref-time or another recording must."""
    states_tuning: bool = False
    """True if a frequency in a header is a converter's tuning, and so not on the sky."""
    is_offset_binary: bool = False
    """True if the standard prescribes offset binary, from which only --signed departs."""
    has_threads: bool = False
    """True if the streams may be shared among several threads of frames."""
    has_numbered_tracks: bool = False
    """True if a schedule numbers its bit streams as tape tracks, from 2 in each headstack."""
    orders_even_tracks_first: bool = False
    """True if the channels of a headstack's even tracks come before those of its odd tracks."""
    fixed_payload_bytes: int = 0
    """The payload size of every frame, or 0 if the format does not fix it."""
    max_frames_per_second: int = 0
    """The highest frame rate that a frame's header can number, or 0 if it numbers none."""
    max_bits: int = 16
    """The most bits per value that qcorr reads in this format."""
    max_sample_bits: int = 0
    """The most bits in one sample of all channels, or 0 for no limit. A format with a limit
    records real samples of a power of two of channels."""
    layout_rule: str = ""
    """The two limits above, in words for an error message."""
    string_pattern: str = ""
    """A regular expression for the lower-case name in a DiFX format string, or empty if there is
    none. Its group `kind` may hold c (complex) and l (legacy), and `payload` a size in bytes."""
    string_template: str = "{name}"
    """The name in a format string as qcorr writes it, from `name`, `kind` and `payload`."""
    schedule_names: tuple[str, ...] = ()
    """The lower-case beginnings of the format's names in a VEX file, if no size can follow them."""
    suffixes: tuple[str, ...] = ()
    """The file suffixes that make `qcorr simulate` write this format in place of its default."""

    @property
    def is_framed(self) -> bool:
        """True if the format consists of frames, which --format describes and qcorr can write."""
        return self.header_kind is HeaderKind.FRAME

    @property
    def reader(self) -> ModuleType:
        """The module that recognizes and opens this format."""
        return import_module(f"{__package__}.{self.name.lower()}")

    def allows_layout(self, bits: int, sample_bits: int) -> bool:
        """Return True unless the format limits its samples, and these sizes break the limits."""
        return not self.max_sample_bits or (
            bits <= self.max_bits
            and sample_bits <= self.max_sample_bits
            and sample_bits.bit_count() == 1
        )


VDIF = RecordingFormat(
    "VDIF",
    HeaderKind.FRAME,
    has_sync_word=False,
    states_tuning=True,
    is_offset_binary=True,
    has_threads=True,
    max_frames_per_second=1 << 24,
    string_pattern=r"vdif(?P<kind>[cl]{0,2})(?:_(?P<payload>\d{1,9}))?",
    string_template="{name}{kind}_{payload}",
)
"""The format that is assumed where a schedule or a file's suffix names no other."""

FORMATS = (
    VDIF,
    RecordingFormat(
        "Mark5B",
        HeaderKind.FRAME,
        states_layout=False,
        states_full_date=False,
        has_numbered_tracks=True,
        fixed_payload_bytes=10000,
        max_frames_per_second=1 << 16,
        max_bits=2,
        max_sample_bits=64,
        layout_rule="1 or 2 bits, and 1, 2, 4 … 32 channels",
        string_pattern=r"(?:mark|mk|m)5b",
        schedule_names=("mark5b", "mk5b"),
        suffixes=(".m5b", ".mark5b"),
    ),
    RecordingFormat(
        "Mark4",
        HeaderKind.TRACK,
        states_full_date=False,
        has_numbered_tracks=True,
        orders_even_tracks_first=True,
        max_bits=2,
        schedule_names=("mark4", "mkiv"),
    ),
    RecordingFormat("DADA", HeaderKind.TEXT),
    RecordingFormat("GUPPI", HeaderKind.TEXT),
)
"""Every format that qcorr reads, in the order in which messages list them."""


def format_named(name: str | None) -> RecordingFormat:
    """Return a format's entry. A schedule may name an unknown one, which gets the defaults."""
    return next((entry for entry in FORMATS if entry.name == name), RecordingFormat(name or ""))


def formats_with(header_kind: HeaderKind) -> list[RecordingFormat]:
    """Return the formats that have this kind of header, in the order of FORMATS."""
    return [entry for entry in FORMATS if entry.header_kind is header_kind]


def format_names() -> str:
    """Return the names of all formats for a message, as "A, B or C"."""
    *others, last = (entry.name for entry in FORMATS)
    return f"{', '.join(others)} or {last}"
