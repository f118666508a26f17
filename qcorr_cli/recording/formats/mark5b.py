"""Mark5B headers."""

from dataclasses import dataclass, replace

import numpy as np
from baseband.mark5b import Mark5BHeader, Mark5BPayload
from baseband.mark5b.header import crc16

from qcorr_cli import timescale
from qcorr_cli.arrays import BoolArray, IntArray, RealArray
from qcorr_cli.recording.frames.layout import (
    BAD_TIME,
    GOOD,
    INVALID,
    SEQUENCE_BYTES,
    FrameFormat,
    Frames,
    Shape,
    rank_codes,
    words_at,
)

SYNC = (0xABADDEED).to_bytes(4, "little")
HEADER_BYTES = 16
FRAME_BYTES = 10016
NUMBER_PERIOD = 1 << 15
"""Frame numbers have 15 bits."""
DAYS_PER_CYCLE = 1000
"""Headers hold only the last three digits of the MJD."""

# A CRC is linear, so that of a time code is the sum of those of its six bytes.
_CRC_OF_BIT = np.array([crc16(1 << bit) for bit in range(48)]).reshape(6, 1, 8)
_CRC_OF_BYTE = np.bitwise_xor.reduce(_CRC_OF_BIT * (np.arange(256)[:, None] >> np.arange(8) & 1), 2)


def time_code_crc(words: IntArray) -> IntArray:
    """What each header's CRC should be."""
    code = np.ascontiguousarray(words[2:4].T, "<u4").view(np.uint8)
    crc = np.zeros(len(code), np.int64)
    for table, byte in zip(_CRC_OF_BYTE, (6, 7, 0, 1, 2, 3), strict=True):
        crc ^= table.take(code[:, byte])
    return crc


def _decimal(bcd: IntArray, n_digits: int) -> IntArray:
    """−1 where a digit is not decimal; baseband's decoder would fail the whole array."""
    digits = bcd.astype(np.int64) >> 4 * np.arange(n_digits)[:, None] & 0xF
    values = (digits * 10 ** np.arange(n_digits)[:, None]).sum(axis=0)
    return np.where(digits.max(axis=0) > 9, -1, values)


@dataclass(frozen=True)
class Mark5b(FrameFormat):
    near_day: int
    """Dates are taken within 500 days of this one."""
    checks_crc: bool
    """Some formatters leave the CRC out."""
    frames_per_second: float = 0
    """Above NUMBER_PERIOD, frame numbers wrap, or spill into the test-vector bit."""
    marker_offset = 0

    def matches(self, words: IntArray) -> BoolArray:
        return words[0] == int.from_bytes(SYNC, "little")

    def parse(self, words: IntArray, offsets: IntArray) -> Frames:
        header = Mark5BHeader(words, verify=False)
        # Day and second are the same for thousands of frames: decode them once.
        changes = np.append(True, words[2, 1:] != words[2, :-1])[: len(offsets)]
        time, bad = (each[np.cumsum(changes) - 1] for each in self._times(words[:, changes]))
        if self.checks_crc:
            bad |= time_code_crc(words) != header["crc"]
        number, is_test = header["frame_nr"].astype(np.int32), header["internal_tvg"]
        if self.frames_per_second > NUMBER_PERIOD:
            fraction = fraction_of_second(words)
            laps = np.rint((fraction * self.frames_per_second - number) / NUMBER_PERIOD)
            laps = np.where(fraction > 0, np.clip(laps, 0, 255), is_test).astype(np.int32)
            number, is_test = number + laps * NUMBER_PERIOD, is_test & (laps % 2 == 0)
        return Frames(
            offset=offsets,
            second=time,
            number=number,
            thread=np.zeros(len(offsets), np.int16),
            mask=np.full(len(offsets), -1, np.int64),
            state=np.where(bad, BAD_TIME, np.where(is_test, INVALID, GOOD)).astype(np.int8),
            digest=np.zeros(len(offsets), np.int64),
        )

    def _times(self, words: IntArray) -> tuple[IntArray, BoolArray]:
        """Each header's second, and whether its time code is impossible."""
        header = Mark5BHeader(words, verify=False)
        short_mjd, second = _decimal(header["bcd_jday"], 3), _decimal(header["bcd_seconds"], 5)
        half = DAYS_PER_CYCLE // 2
        ahead = (short_mjd - timescale.MJD_2000 - self.near_day + half) % DAYS_PER_CYCLE - half
        day = self.near_day + ahead
        time = timescale.midnight(day) + second
        return time, (short_mjd < 0) | (second < 0) | (time >= timescale.midnight(day + 1))

    def level_of_code(self) -> tuple[int, ...]:
        return rank_codes(Mark5BPayload, self.shape.bits)


def find_headers(data: bytes, is_whole: bool) -> tuple[IntArray, int] | None:
    """The words of the headers in `data` and the gap between frames, if it is Mark5B."""
    places: list[int] = []
    at = data.find(SYNC)
    while 0 <= at <= len(data) - HEADER_BYTES and len(places) < 256:
        places.append(at)
        at = data.find(SYNC, at + 4)
    steps = np.diff(places).tolist()
    alone = is_whole and places == [0] and len(data) >= FRAME_BYTES
    for gap in (0, SEQUENCE_BYTES):
        if alone or FRAME_BYTES + gap in steps:
            return np.hstack([words_at(data, at, 4) for at in places]), gap
    return None


def format_of(words: IntArray, gap_bytes: int, shape: Shape, near_day: int) -> Mark5b:
    """The format of a recording with these first headers."""
    has_crc = np.mean(time_code_crc(words) == words[3] & 0xFFFF) >= 0.5
    first = Mark5b(shape, HEADER_BYTES, gap_bytes, SYNC, near_day, bool(has_crc))
    # Centred on the recording itself, so that midnight cannot move it by a whole cycle.
    seconds = np.sort(first.parse(words, np.zeros(words.shape[1], np.int64)).second)
    return replace(first, near_day=int(timescale.day_of(seconds[len(seconds) // 2])))


def fraction_of_second(words: IntArray) -> RealArray:
    """The time code's own fraction, cut to 0.1 ms; negative if unreadable."""
    return _decimal(Mark5BHeader(words, verify=False)["bcd_fraction"], 4) / 10000
