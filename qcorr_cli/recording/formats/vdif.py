"""Recognize and read VDIF headers, of any extended data version (EDV)."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import date
from fractions import Fraction
from functools import cache

import numpy as np
from baseband.mark5b import Mark5BPayload
from baseband.vdif import VDIFHeader, VDIFPayload

from qcorr_cli import timescale
from qcorr_cli.array_helpers import BoolArray, IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.pipes import Pipe
from qcorr_cli.recording.formats.format_strings import FrameLayout
from qcorr_cli.recording.frames.frame_format import (
    MAX_FRAME_BYTES,
    SEQUENCE_BYTES,
    DetectedFormat,
    FirstBytes,
    FrameFormat,
    Frames,
    NeedsFormat,
    rank_codes,
    words_at,
)
from qcorr_cli.recording.loss_statistics import GOOD, INVALID
from qcorr_cli.recording.packed_samples import MASK_BITS
from qcorr_cli.recording.recording_interface import ReadingHints

QCORR_BACK_END_NAME = b"qcorr\0\0\0"
"""The name that `qcorr simulate` writes where EDV 1 names the back end."""
_RDBE_DDC = 0x83
"""The firmware type in word 7 of EDV 3 from the VLBA's back end, for which EDV 3 was defined."""
_EDV_SYNC = 0xACABFEED
_EDV_MARK5B = 0xAB
_LEGACY_BIT = 1 << 30
_SECONDS = _LEGACY_BIT - 1
_LENGTH = 0xFFFFFF
_SAMPLE_TYPE_SHIFT = 26
"""The bit of word 3 from which it holds the bit depth and the complex flag."""


@cache
def epoch_starts() -> IntArray:
    """Return the times of the 64 half-year reference epochs. baseband's own list stops at today."""
    days = [timescale.day_number(date(2000 + half // 2, 1 + half % 2 * 6, 1)) for half in range(64)]
    return timescale.midnight(np.array(days))


def _header(words: IntArray) -> VDIFHeader:
    """Return a header with just the fields that all EDVs share. Words 4–7 may hold anything."""
    if len(words) == 8:
        return VDIFHeader(words, edv=0, verify=False)
    return VDIFHeader(words, edv=False, verify=False)


@dataclass(frozen=True)
class Vdif(FrameFormat):
    """The `FrameFormat` of one VDIF recording."""

    sample_type: int
    """The bit depth and the complex flag, as word 3 holds them."""
    holds_mark5b: bool
    """True if the payloads are Mark5B frames' (EDV 0xAB), and so have Mark5B's codes."""
    marker_offset = 8

    @classmethod
    def like(cls, words: IntArray, gap_bytes: int) -> "Vdif":
        """Return the format of frames with this header."""
        is_legacy = bool(words[0] & _LEGACY_BIT)
        header = _header(words[: 4 if is_legacy else 8].astype(np.int64))
        shape = FrameLayout(
            "VDIF",
            int(header.payload_nbytes),
            int(header.nchan),
            int(header.bps),
            bool(header.complex_data),
            is_legacy,
        )
        holds_mark5b = not is_legacy and header["edv"] == _EDV_MARK5B and words[4] == 0xABADDEED
        return cls(
            shape,
            header.nbytes,
            gap_bytes,
            int(words[2]).to_bytes(4, "little"),
            int(words[3]) >> _SAMPLE_TYPE_SHIFT,
            bool(holds_mark5b) and shape.payload_bytes == 10000 and shape.bits <= 2,
        )

    def matches(self, words: IntArray) -> BoolArray:
        """Return which (n_words, n) candidates have this length, layout and kind of header."""
        return (
            (words[2] == int.from_bytes(self.marker, "little"))
            & (words[3] >> _SAMPLE_TYPE_SHIFT == self.sample_type)
            & (words[0] & _LEGACY_BIT == self.shape.is_legacy * _LEGACY_BIT)
        )

    def stand_ins(self, words: IntArray) -> BoolArray:
        """Return which candidates are marked invalid and have this recording's frame length."""
        same_length = words[2] & _LENGTH == int.from_bytes(self.marker, "little") & _LENGTH
        return same_length & (words[0] >> 31 == 1)

    def parse(self, words: IntArray, offsets: IntArray) -> Frames:
        """Return the frames that have these (n_words, n) headers."""
        header = _header(words)
        masks = self._masks(words)
        return Frames(
            offset=offsets,
            second=epoch_starts()[header["ref_epoch"]] + header["seconds"],
            number=header["frame_nr"].astype(np.int32),
            thread=header["thread_id"].astype(np.int16),
            mask=masks,
            state=np.where(header["invalid_data"] | (masks == 0), INVALID, GOOD).astype(np.int8),
            digest=np.zeros(len(offsets), np.int64),
        )

    def _masks(self, words: IntArray) -> IntArray:
        """Return each frame's validity mask, which is all ones unless EDV 4 says otherwise.

        There word 4 gives a mask's length, and words 6–7 a bit for each group of channels.
        """
        masks = np.full(words.shape[1], -1, np.int64)
        if self.shape.is_legacy:
            return masks
        lengths = (words[4] >> 16 & 0xFF) * ((words[4] >> 24 == 4) & (words[5] == _EDV_SYNC))
        if not lengths.any():
            return masks
        n_groups = min(self.shape.n_channels, MASK_BITS)
        for length in np.unique(lengths[(lengths > 0) & (lengths <= MASK_BITS)]).tolist():
            chosen = lengths == length
            given = words[6, chosen].astype(np.int64) | words[7, chosen].astype(np.int64) << 32
            groups = np.arange(n_groups)
            source = groups * min(1 << (length - 1).bit_length(), n_groups) // n_groups
            valid = (given[:, None] >> source & 1) * (source < length)
            masks[chosen] = np.where(valid.all(axis=1), -1, (valid << groups).sum(axis=1))
        return masks

    def is_sibling(self, header: IntArray, other: IntArray) -> bool:
        """Return True if `other` looks like the header that follows `header`."""
        return _follows(header, other)

    def level_of_code(self) -> tuple[int, ...]:
        """Return the rank of each code, as baseband decodes these payloads."""
        payload_class = Mark5BPayload if self.holds_mark5b else VDIFPayload
        return rank_codes(payload_class, min(self.shape.bits, 8))

    def header_rates(self, header: IntArray) -> list[Fraction]:
        """Return the two sample rates in Hz that EDV 1 or 3 may mean, the standard one first."""
        if self.shape.is_legacy or header[4] >> 24 not in (1, 3) or header[5] != _EDV_SYNC:
            return []
        rate = Fraction(round(VDIFHeader(header.tolist(), verify=False).sample_rate.si.value))
        # The field should hold the bandwidth, but some back ends write the sample rate.
        return [rate, rate / 2] if rate else []

    def has_sure_rate(self, header: IntArray) -> bool:
        """Return True if the header is from an RDBE or from qcorr, which keep to the standard."""
        if self.shape.is_legacy:
            return False
        is_rdbe = header[4] >> 24 == 3 and header[7] & 0xFF == _RDBE_DDC
        return bool(is_rdbe) or header[6:8].tobytes() == QCORR_BACK_END_NAME

    def station(self, header: IntArray) -> str:
        """Return the station's two characters, or its number if they are not printable."""
        station = _header(header.astype(np.int64)).station
        printable = isinstance(station, str) and station.isascii() and station.isprintable()
        return station if printable else str(header[3] & 0xFFFF)

    def is_lower(self, header: IntArray) -> bool | None:
        """Return whether an EDV 3 header states a lower sideband, or None if it states none.

        Bit 16 of word 7 is set for an upper sideband. Word 6 is a tuning within the IF and not a
        sky frequency, so it is not used.
        """
        if self.shape.is_legacy or header[4] >> 24 != 3 or header[5] != _EDV_SYNC:
            return None
        # Writers that only want the rate field leave the rest blank.
        return not header[7] >> 16 & 1 if header[6] or header[7] else None

    def leap_seconds(self, header: IntArray) -> int:
        """Return the leap seconds between a header's reference epoch and its time."""
        epoch = int(epoch_starts()[header[1] >> 24 & 0x3F])
        day = timescale.day_of(epoch + int(header[0] & _SECONDS))
        return int(timescale.midnight(day) - epoch) % timescale.SECONDS_PER_DAY


def _frame_bytes(words: IntArray) -> int:
    return int(words[2] & _LENGTH) * 8


def _follows(first: IntArray, second: IntArray) -> bool:
    """Return True if two candidates look like successive headers: alike in layout, or in time."""
    a, b = first[:4].tolist(), second[:4].tolist()
    if a == b or _frame_bytes(second) <= (16 if b[0] & _LEGACY_BIT else 32):
        return False
    same_shape = a[2] == b[2] and not (a[3] ^ b[3]) >> _SAMPLE_TYPE_SHIFT
    same_time = abs((a[0] & _SECONDS) - (b[0] & _SECONDS)) <= 2 and not (a[1] ^ b[1]) >> 24
    return same_shape or (same_time and a[0] & _SECONDS > 2 and not (a[3] ^ b[3]) & 0xFFFF)


def formats_from(data: bytes, position: int, is_whole: bool) -> list[Vdif]:
    """Return the formats met by stepping from header to header, commonest first, if any."""
    for gap in (0, SEQUENCE_BYTES):
        met: Counter[tuple[int, int]] = Counter()
        examples = {}
        at = position
        while at + 32 <= len(data) and met.total() < 1024:
            words = words_at(data, at, 8)[:, 0]
            end = at + _frame_bytes(words)
            if end - at <= (16 if words[0] & _LEGACY_BIT else 32):
                break
            followed = end + gap + 16 <= len(data) and _follows(
                words, words_at(data, end + gap, 4)[:, 0]
            )
            if followed or met or (is_whole and end == len(data) and words[2] >> 29 <= 1):
                kind = int(words[2]), int(words[3]) >> _SAMPLE_TYPE_SHIFT
                met[kind] += 1
                if kind not in examples or not words[0] >> 31:
                    examples[kind] = words
            if not followed:
                break
            at = end + gap
        if met:
            # A shape seen once among many is a damaged header.
            kinds = [kind for kind, count in met.most_common() if count > 1 or met.total() <= 2]
            # So is one that only frames marked invalid have.
            kinds = [kind for kind in kinds if not examples[kind][0] >> 31] or kinds
            return [Vdif.like(examples[kind], gap) for kind in kinds]
    return []


def search(data: bytes) -> int | None:
    """Return the position of a header anywhere in `data`, found by a like one a frame later."""
    if len(data) < 64:
        return None
    words = np.ndarray(len(data) - 3, "<u4", data, 0, (1,))
    n_places = len(words) - 32
    positions = []
    for start in range(0, min(n_places, 2 * MAX_FRAME_BYTES), 1 << 20):
        stop = min(start + (1 << 20), n_places)
        lengths = (words[start + 8 : stop + 8] & _LENGTH).astype(np.int64) * 8
        (plausible,) = np.nonzero((lengths > 16) & (lengths <= MAX_FRAME_BYTES))
        for gap in (0, SEQUENCE_BYTES):
            here, there = plausible + start, plausible + start + lengths[plausible] + gap
            here, there = here[there < n_places + 16], there[there < n_places + 16]
            alike = words[here + 8] == words[there + 8]
            here, there = here[alike], there[alike]
            time_step = (words[there] & _SECONDS).astype(np.int64) - (words[here] & _SECONDS)
            frame_step = words[there + 4].astype(np.int64) - words[here + 4]
            thread_step = words[there + 12] ^ words[here + 12]
            alike = (thread_step & 0xFC00FFFF == 0) & (np.abs(time_step) <= 1)
            # Constant payloads repeat too, but their clock does not run.
            alike &= np.where(
                time_step == 0, np.abs(frame_step) <= 64, words[there + 4] & _LENGTH == 0
            )
            alike &= (time_step != 0) | (frame_step != 0) | (thread_step != 0)
            positions.extend(here[alike][:4096].tolist())
        if positions:
            kinds = Counter((int(words[at + 8]), int(words[at + 12]) >> 26) for at in positions)
            # Frames fill the file, and chance matches do not.
            marker = max(kinds, key=lambda kind: kinds[kind] * min(kind[0] & _LENGTH, 1 << 10))[0]
            return next(at for at in positions if words[at + 8] == marker)
    return None


def detect(first_bytes: FirstBytes, hints: ReadingHints, name: str) -> DetectedFormat | None:
    """Return the format if a header lies at the start, perhaps behind a sequence number."""
    data, is_whole = first_bytes.data, first_bytes.is_whole
    formats = formats_from(data, 0, is_whole) or formats_from(data, SEQUENCE_BYTES, is_whole)
    return _confirmed(formats, first_bytes, 0, hints, name)


def detect_by_search(
    first_bytes: FirstBytes, hints: ReadingHints, name: str
) -> DetectedFormat | None:
    """Return the format if headers lie anywhere in these bytes, as after a start in mid-frame."""
    if (offset := search(first_bytes.data)) is None:
        return None
    formats = formats_from(first_bytes.data, offset, first_bytes.is_whole)
    return _confirmed(formats, first_bytes, offset, hints, name)


def _confirmed(
    formats: list[Vdif], first_bytes: FirstBytes, offset: int, hints: ReadingHints, name: str
) -> DetectedFormat | None:
    """Choose among the formats found at `offset`, after reading on in a file to meet them all."""
    if not formats:
        return None
    source, start = first_bytes.source, first_bytes.start
    if not isinstance(source, Pipe):
        more = source.read(start + offset, max(first_bytes.n_wanted, 1 << 20))
        formats = formats_from(more, 0, first_bytes.is_whole) or formats
    return _choose_format(formats, start, hints, name)


def _choose_format(
    formats: list[Vdif], start: int, hints: ReadingHints, name: str
) -> DetectedFormat:
    """Choose among the formats of a recording's threads by --format, and refuse what is unread."""
    notes = []
    shapes = " and ".join(format.shape.format_string(None) for format in formats)
    if hints.format:
        said = hints.format.shape
        chosen = [format for format in formats if _agrees(said, format.shape)]
        # Where a count of channels suits two shapes, the exact one is meant.
        chosen.sort(key=lambda format: format.shape.n_channels != said.n_channels)
        if not chosen:
            raise QcorrError(
                f"--format {hints.format} contradicts {name}, whose headers say {shapes} for each "
                "thread. Correct --format, or leave it out."
            )
        if len(formats) > 1:
            notes.append(f"{name}: only the threads that match --format are read.")
        formats = chosen
    elif len(formats) > 1:
        raise NeedsFormat(
            "VDIF",
            f"{name} has threads of different shapes: {shapes}. Choose one with --format; to pair "
            "two shapes, name the file twice, each with its --format.",
        )
    shape = formats[0].shape
    if shape.bits not in (1, 2, 4, 8, 16):
        raise QcorrError(
            f"{name}: its VDIF headers say {shape.bits} bits per sample, and qcorr reads 1, 2, 4, "
            "8 or 16. If the recorder wrote the field wrongly, mend the headers."
        )
    if formats[0].frame_bytes > MAX_FRAME_BYTES:
        raise QcorrError(
            f"{name}: its frames have {formats[0].frame_bytes} bytes, and the limit is "
            f"{MAX_FRAME_BYTES >> 20} MiB. Write it with smaller frames."
        )
    if shape.payload_bytes * 8 % shape.sample_bits:
        raise QcorrError(
            f"{name}: a payload of {shape.payload_bytes} bytes does not hold whole samples of "
            f"{shape.n_channels} channels at {shape.bits} bits. Mend the headers."
        )
    return DetectedFormat(formats[0], start, notes)


def _agrees(stated: FrameLayout, in_header: FrameLayout) -> bool:
    """Return True if a stated layout fits a found one. It may count one thread's channels or
    all."""
    return stated.n_channels % in_header.n_channels == 0 and in_header == replace(
        stated,
        n_channels=in_header.n_channels,
        payload_bytes=stated.payload_bytes or in_header.payload_bytes,
    )
