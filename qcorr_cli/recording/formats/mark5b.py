"""Recognize and read Mark5B headers, which leave the layout and the full date to the user."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
from baseband.mark5b import Mark5BHeader, Mark5BPayload
from baseband.mark5b.header import crc16

from qcorr_cli import timescale
from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import ByteSource
from qcorr_cli.recording.formats.format_strings import FrameLayout
from qcorr_cli.recording.frames.frame_format import (
    SEQUENCE_BYTES,
    Datastream,
    DetectedFormat,
    FirstBytes,
    FrameFormat,
    Frames,
    NeedsFormat,
    rank_codes,
    words_at,
)
from qcorr_cli.recording.frames.header_scan import HeaderScanner
from qcorr_cli.recording.loss_statistics import BAD_TIME, GOOD, INVALID
from qcorr_cli.recording.recording_interface import ReadingHints
from qcorr_cli.recording.time_ordered_cursor import ENDLESS
from qcorr_cli.unit_formatting import hertz

SYNC = (0xABADDEED).to_bytes(4, "little")
"""The sync word with which every header begins."""
HEADER_BYTES = 16
FRAME_BYTES = 10016
NUMBER_PERIOD = 1 << 15
"""The count at which the 15-bit frame numbers wrap."""
DAYS_PER_CYCLE = 1000
"""The days after which dates repeat, since headers hold only the last three digits of the MJD."""
_FRACTION_SEARCH_BYTES = 1 << 18
"""The bytes that are read to see whether time codes carry a fraction of a second."""

# A CRC is linear, so that of a time code is the sum of those of its six bytes.
_CRC_OF_BIT = np.array([crc16(1 << bit) for bit in range(48)]).reshape(6, 1, 8)
_CRC_OF_BYTE = np.bitwise_xor.reduce(_CRC_OF_BIT * (np.arange(256)[:, None] >> np.arange(8) & 1), 2)


def time_code_crc(words: IntArray) -> IntArray:
    """Return the CRC that each of these (4, n) headers should have."""
    code = np.ascontiguousarray(words[2:4].T, "<u4").view(np.uint8)
    crc = np.zeros(len(code), np.int64)
    for table, byte in zip(_CRC_OF_BYTE, (6, 7, 0, 1, 2, 3), strict=True):
        crc ^= table.take(code[:, byte])
    return crc


def _decimal(bcd: IntArray, n_digits: int) -> IntArray:
    """Return the values of BCD numbers, or −1 where a digit is not decimal.

    baseband's decoder would fail the whole array.
    """
    digits = bcd.astype(np.int64) >> 4 * np.arange(n_digits)[:, None] & 0xF
    values = (digits * 10 ** np.arange(n_digits)[:, None]).sum(axis=0)
    return np.where(digits.max(axis=0) > 9, -1, values)


@dataclass(frozen=True)
class Mark5b(FrameFormat):
    """The `FrameFormat` of one Mark5B recording."""

    near_day: int
    """The day number within 500 days of which dates are taken to lie."""
    checks_crc: bool
    """True if the headers carry a CRC, which some formatters leave out."""
    frames_per_second: float = 0
    """The frame rate. Above NUMBER_PERIOD, frame numbers wrap or spill into the test-vector bit."""
    marker_offset = 0

    def matches(self, words: IntArray) -> BoolArray:
        """Return which of the (n_words, n) candidates begin with the sync word."""
        return words[0] == int.from_bytes(SYNC, "little")

    def parse(self, words: IntArray, offsets: IntArray) -> Frames:
        """Return the frames that have these (4, n) headers. Test vectors count as invalid."""
        header = Mark5BHeader(words, verify=False)
        # Day and second are the same for thousands of frames: decode them once.
        changes = np.append(True, words[2, 1:] != words[2, :-1])[: len(offsets)]
        time, bad = (column[np.cumsum(changes) - 1] for column in self._times(words[:, changes]))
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
        """Return each header's second, and whether its time code is impossible."""
        header = Mark5BHeader(words, verify=False)
        short_mjd, second = _decimal(header["bcd_jday"], 3), _decimal(header["bcd_seconds"], 5)
        half = DAYS_PER_CYCLE // 2
        ahead = (short_mjd - timescale.MJD_2000 - self.near_day + half) % DAYS_PER_CYCLE - half
        day = self.near_day + ahead
        time = timescale.midnight(day) + second
        return time, (short_mjd < 0) | (second < 0) | (time >= timescale.midnight(day + 1))

    def level_of_code(self) -> tuple[int, ...]:
        """Return the rank of each code, as baseband decodes Mark5B."""
        return rank_codes(Mark5BPayload, self.shape.bits)


def find_headers(data: bytes, is_whole: bool) -> tuple[IntArray, int] | None:
    """Return the (4, n) headers in `data` and the gap between frames, or None if not Mark5B."""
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


def format_of(words: IntArray, gap_bytes: int, shape: FrameLayout, near_day: int) -> Mark5b:
    """Return the format of a recording with these first headers."""
    has_crc = np.mean(time_code_crc(words) == words[3] & 0xFFFF) >= 0.5
    first = Mark5b(shape, HEADER_BYTES, gap_bytes, SYNC, near_day, bool(has_crc))
    # Centred on the recording itself, so that midnight cannot move it by a whole cycle.
    seconds = np.sort(first.parse(words, np.zeros(words.shape[1], np.int64)).second)
    return replace(first, near_day=int(timescale.day_of(seconds[len(seconds) // 2])))


def fraction_of_second(words: IntArray) -> RealArray:
    """Return each time code's fraction of a second, cut to 0.1 ms, or a negative if unreadable."""
    return _decimal(Mark5BHeader(words, verify=False)["bcd_fraction"], 4) / 10000


def detect(first_bytes: FirstBytes, hints: ReadingHints, name: str) -> DetectedFormat | None:
    """Return the format if these bytes hold Mark5B headers, and None otherwise."""
    if not (headers := find_headers(first_bytes.data, first_bytes.is_whole)):
        return None
    return _with_laps(
        _stated_format(*headers, hints, name), first_bytes.source, first_bytes.start, name
    )


def _stated_format(words: IntArray, gap_bytes: int, hints: ReadingHints, name: str) -> Mark5b:
    """Return the format that --format gives these headers, unless their time codes contradict
    it."""
    if not hints.format:
        raise NeedsFormat(
            "Mark5B",
            f"{name} is Mark5B, whose headers do not give its channels and bits. "
            "Give them as --format Mark5B-512-8-2 (total Mb/s, channels, bits).",
        )
    shape, sample_rate = hints.format.shape, hints.format.sample_rate
    if shape.family != "Mark5B":
        raise QcorrError(
            f"--format {hints.format} contradicts {name}, which is Mark5B. "
            "Write it as Mark5B-512-8-2 (total Mb/s, channels, bits)."
        )
    if hints.ref_time is None:
        near_day = timescale.day_number(datetime.now(UTC).date()) + 2 - DAYS_PER_CYCLE // 2
    else:
        near_day = int(timescale.day_of(int(hints.ref_time)))
    per_second = float(sample_rate / shape.samples_per_frame)
    format = format_of(words, gap_bytes, shape, near_day)
    format = replace(format, frames_per_second=per_second)

    fractions = fraction_of_second(words)
    numbers = format.parse(words, np.zeros(len(fractions), np.int64)).number
    telling = fractions > 0
    wrong = np.abs(numbers / per_second - fractions - 0.5e-4) > 1.01e-4
    if telling.any() and wrong[telling].mean() > 0.5 and fractions[telling].std() > 0:
        raise QcorrError(
            f"--format {hints.format} contradicts {name}: at {hertz(sample_rate)} its frame "
            "numbers do not match its time codes, which suggest about "
            f"{np.median(numbers[telling] / (fractions[telling] + 0.5e-4)) * 0.08:.3g} Mb/s. "
            "Correct --format."
        )
    return format


def _with_laps(format: Mark5b, source: ByteSource, start: int, name: str) -> DetectedFormat:
    """Prepare for frame numbers that wrap, where time codes have no fraction to show the lap."""
    period = NUMBER_PERIOD
    n_wrapped = round(format.frames_per_second) - period
    if n_wrapped <= 0:
        return DetectedFormat(format, start, [])
    source.wait_for(start + _FRACTION_SEARCH_BYTES)
    headers = find_headers(source.read(start, _FRACTION_SEARCH_BYTES), is_whole=True)
    if headers is None or (fraction_of_second(headers[0]) > 0).any():
        return DetectedFormat(format, start, [])
    if n_wrapped > period:
        raise QcorrError(
            f"{name}: at this rate Mark5B frame numbers wrap more than once a second, and its time "
            "codes have no fraction to tell when. Check --format."
        )
    # The first second begins in its first lap if it reaches a number that the second lap lacks.
    scanner, second = HeaderScanner(source, format, Datastream(0, ENDLESS)), None
    wrapping = replace(format, number_period=period)
    for offset in range(start, start + (n_wrapped + 1024) * format.stride, 512 * format.stride):
        source.wait_for(offset + 2 * scanner.spot_bytes)
        frames = scanner.look(min(offset, source.size - scanner.spot_bytes))
        if not len(frames):
            continue
        second = int(frames.second[0]) if second is None else second
        if frames.number[frames.second == second].max(initial=0) >= n_wrapped:
            return DetectedFormat(wrapping, start, [])
        if frames.second[-1] > second:
            return DetectedFormat(replace(wrapping, wrapped_second=second), start, [])
    note = (
        f"{name} is too short to show whether its frame numbers have wrapped; assumed not. If "
        f"they have, its times are {period / format.frames_per_second:.6g} s early: see --delay."
    )
    return DetectedFormat(wrapping, start, [note])
