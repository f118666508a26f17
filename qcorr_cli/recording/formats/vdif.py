"""VDIF headers, of any extended data version (EDV)."""

from collections import Counter
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from functools import cache

import numpy as np
from baseband.mark5b import Mark5BPayload
from baseband.vdif import VDIFHeader, VDIFPayload

from qcorr_cli import timescale
from qcorr_cli.arrays import BoolArray, IntArray
from qcorr_cli.recording.frames.layout import (
    GOOD,
    INVALID,
    MAX_FRAME_BYTES,
    SEQUENCE_BYTES,
    FrameFormat,
    Frames,
    Shape,
    rank_codes,
    words_at,
)
from qcorr_cli.recording.packed_samples import MASK_BITS

OWN_NAME = b"qcorr\0\0\0"
"""What `qcorr simulate` writes where EDV 1 names the back end."""
_RDBE_DDC = 0x83
"""The firmware type in word 7 of EDV 3 from the VLBA's back end, for which EDV 3 was defined."""
_EDV_SYNC = 0xACABFEED
_EDV_MARK5B = 0xAB
_LEGACY_BIT = 1 << 30
_SECONDS = _LEGACY_BIT - 1
_LENGTH = 0xFFFFFF
_SAMPLE_TYPE_SHIFT = 26
"""Word 3 holds the complex flag and the bit depth from here up."""


@cache
def epoch_starts() -> IntArray:
    """The 64 half-year reference epochs. baseband's own list stops at today."""
    days = [timescale.day_number(date(2000 + half // 2, 1 + half % 2 * 6, 1)) for half in range(64)]
    return timescale.midnight(np.array(days))


def _header(words: IntArray) -> VDIFHeader:
    """The fields that all EDVs share; words 4–7 may hold anything."""
    if len(words) == 8:
        return VDIFHeader(words, edv=0, verify=False)
    return VDIFHeader(words, edv=False, verify=False)


@dataclass(frozen=True)
class Vdif(FrameFormat):
    sample_type: int
    holds_mark5b: bool
    marker_offset = 8

    @classmethod
    def like(cls, words: IntArray, gap_bytes: int) -> "Vdif":
        """The format of frames with this header."""
        is_legacy = bool(words[0] & _LEGACY_BIT)
        header = _header(words[: 4 if is_legacy else 8].astype(np.int64))
        shape = Shape(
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
        return (
            (words[2] == int.from_bytes(self.marker, "little"))
            & (words[3] >> _SAMPLE_TYPE_SHIFT == self.sample_type)
            & (words[0] & _LEGACY_BIT == self.shape.is_legacy * _LEGACY_BIT)
        )

    def stand_ins(self, words: IntArray) -> BoolArray:
        same_length = words[2] & _LENGTH == int.from_bytes(self.marker, "little") & _LENGTH
        return same_length & (words[0] >> 31 == 1)

    def parse(self, words: IntArray, offsets: IntArray) -> Frames:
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
        """EDV 4: word 4 gives a mask's length, and words 6–7 a bit for each group of channels."""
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
        return _follows(header, other)

    def level_of_code(self) -> tuple[int, ...]:
        payload_class = Mark5BPayload if self.holds_mark5b else VDIFPayload
        return rank_codes(payload_class, min(self.shape.bits, 8))

    def header_rates(self, header: IntArray) -> list[Fraction]:
        if self.shape.is_legacy or header[4] >> 24 not in (1, 3) or header[5] != _EDV_SYNC:
            return []
        rate = Fraction(round(VDIFHeader(header.tolist(), verify=False).sample_rate.si.value))
        # The field should hold the bandwidth, but some back ends write the sample rate.
        return [rate, rate / 2] if rate else []

    def has_sure_rate(self, header: IntArray) -> bool:
        if self.shape.is_legacy:
            return False
        is_rdbe = header[4] >> 24 == 3 and header[7] & 0xFF == _RDBE_DDC
        return bool(is_rdbe) or header[6:8].tobytes() == OWN_NAME

    def station(self, header: IntArray) -> str:
        station = _header(header.astype(np.int64)).station
        printable = isinstance(station, str) and station.isascii() and station.isprintable()
        return station if printable else str(header[3] & 0xFFFF)

    def is_lower(self, header: IntArray) -> bool | None:
        """EDV 3: bit 16 of word 7 is set for an upper sideband.

        Word 6 is a tuning within the IF and not a sky frequency, so it is not used.
        """
        if self.shape.is_legacy or header[4] >> 24 != 3 or header[5] != _EDV_SYNC:
            return None
        # Writers that only want the rate field leave the rest blank.
        return not header[7] >> 16 & 1 if header[6] or header[7] else None

    def leap_seconds(self, header: IntArray) -> int:
        epoch = int(epoch_starts()[header[1] >> 24 & 0x3F])
        day = timescale.day_of(epoch + int(header[0] & _SECONDS))
        return int(timescale.midnight(day) - epoch) % timescale.DAY


def _frame_bytes(words: IntArray) -> int:
    return int(words[2] & _LENGTH) * 8


def _follows(first: IntArray, second: IntArray) -> bool:
    """Whether two candidates look like successive headers: alike in shape, or in time."""
    a, b = first[:4].tolist(), second[:4].tolist()
    if a == b or _frame_bytes(second) <= (16 if b[0] & _LEGACY_BIT else 32):
        return False
    same_shape = a[2] == b[2] and not (a[3] ^ b[3]) >> _SAMPLE_TYPE_SHIFT
    same_time = abs((a[0] & _SECONDS) - (b[0] & _SECONDS)) <= 2 and not (a[1] ^ b[1]) >> 24
    return same_shape or (same_time and a[0] & _SECONDS > 2 and not (a[3] ^ b[3]) & 0xFFFF)


def formats_from(data: bytes, position: int, is_whole: bool) -> list[Vdif]:
    """The formats met by stepping from header to header, commonest first; none if that fails."""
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
                key = int(words[2]), int(words[3]) >> _SAMPLE_TYPE_SHIFT
                met[key] += 1
                if key not in examples or not words[0] >> 31:
                    examples[key] = words
            if not followed:
                break
            at = end + gap
        if met:
            # A shape seen once among many is a damaged header.
            keys = [key for key, count in met.most_common() if count > 1 or met.total() <= 2]
            # So is one that only frames marked invalid have.
            keys = [key for key in keys if not examples[key][0] >> 31] or keys
            return [Vdif.like(examples[key], gap) for key in keys]
    return []


def search(data: bytes) -> int | None:
    """The position of a header anywhere in `data`, found by its twin one frame later."""
    if len(data) < 64:
        return None
    words = np.ndarray(len(data) - 3, "<u4", data, 0, (1,))
    n_places = len(words) - 32
    found = []
    for start in range(0, min(n_places, 2 * MAX_FRAME_BYTES), 1 << 20):
        stop = min(start + (1 << 20), n_places)
        lengths = (words[start + 8 : stop + 8] & _LENGTH).astype(np.int64) * 8
        (plausible,) = np.nonzero((lengths > 16) & (lengths <= MAX_FRAME_BYTES))
        for gap in (0, SEQUENCE_BYTES):
            here, there = plausible + start, plausible + start + lengths[plausible] + gap
            here, there = here[there < n_places + 16], there[there < n_places + 16]
            twins = words[here + 8] == words[there + 8]
            here, there = here[twins], there[twins]
            time_step = (words[there] & _SECONDS).astype(np.int64) - (words[here] & _SECONDS)
            frame_step = words[there + 4].astype(np.int64) - words[here + 4]
            thread_step = words[there + 12] ^ words[here + 12]
            twins = (thread_step & 0xFC00FFFF == 0) & (np.abs(time_step) <= 1)
            # Constant payloads have twins too, but their clock does not run.
            twins &= np.where(
                time_step == 0, np.abs(frame_step) <= 64, words[there + 4] & _LENGTH == 0
            )
            twins &= (time_step != 0) | (frame_step != 0) | (thread_step != 0)
            found.extend(here[twins][:4096].tolist())
        if found:
            kinds = Counter((int(words[at + 8]), int(words[at + 12]) >> 26) for at in found)
            # Frames fill the file, and chance twins do not.
            marker = max(kinds, key=lambda kind: kinds[kind] * min(kind[0] & _LENGTH, 1 << 10))[0]
            return next(at for at in found if words[at + 8] == marker)
    return None
