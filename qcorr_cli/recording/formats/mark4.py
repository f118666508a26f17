"""Mark4: frames of 20,000 words, one bit per track, whose first 160 are overwritten by a header."""

from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from functools import lru_cache
from itertools import islice, pairwise

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import ByteArray, IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks.index import DataBlock
from qcorr_cli.recording.blocks.keys import last_sample
from qcorr_cli.recording.blocks.recording import SlabRecording, describe
from qcorr_cli.recording.blocks.walk import Walk, earliest, first_header, first_slabs, in_time_order
from qcorr_cli.recording.containers.sources import Bytes, Files, Pipe
from qcorr_cli.recording.formats.mark4_tracks import packing_of
from qcorr_cli.recording.interface import Hints
from qcorr_cli.units import hertz

FRAME_WORDS = 20000
HEADER_WORDS = 160
_TICKS = 800
"""In a second. Time codes step by 1.25 ms, which is also the shortest frame."""
_LONGEST_FRAME_TICKS = 128
"""160 ms, at the slowest track rate of 125 kbit/s."""
_SEARCH_BYTES = 1 << 22
"""For the first header. A choice: 26 frames of 64 tracks."""
_N_STAMPS = 16
"""Time codes read to learn the rate. A choice: enough to outvote a damaged one."""

# A header's fields, as words; each track's field runs from its highest bit.
_PLACE, _MAGNITUDE, _CHANNEL = slice(40, 42), slice(42, 43), slice(43, 48)
_ROLES = slice(40, 43)
_ERRORS = slice(48, 52)
_ROLL = 54
_SYNC = 64
_TIME = slice(96, 148)


@dataclass(frozen=True)
class _Headers:
    """A frame begins at sample (its tick − `first_tick`) × `tick_samples`."""

    word_bytes: int
    near_year: float
    """Headers hold only the year's last digit, and the nearest such year is taken."""
    roles: bytes = b""
    """The fan-out and magnitude bits of all tracks, once they are known."""
    fan_out: int = 1
    first_tick: int = 0
    tick_samples: Fraction = Fraction(FRAME_WORDS)

    @property
    def marker(self) -> tuple[int, bytes]:
        """The sync word, and the zero bit before it that mark5access also asks for."""
        zero, ones = bytes(self.word_bytes), b"\xff" * 32 * self.word_bytes
        return (_SYNC - 1) * self.word_bytes, zero + ones

    @property
    def most_bytes(self) -> int:
        return HEADER_WORDS * self.word_bytes

    @property
    def stride(self) -> int:
        return FRAME_WORDS * self.word_bytes

    def words_at(self, source: Bytes, offset: int) -> ByteArray | None:
        """(160, word_bytes) if a header lies there."""
        data, (place, marker) = source.read(offset, self.most_bytes), self.marker
        if len(data) < self.most_bytes or not data.startswith(marker, place):
            return None
        return np.frombuffer(data, np.uint8).reshape(HEADER_WORDS, -1)

    def slab_at(self, source: Bytes, offset: int) -> DataBlock | None:
        if (words := self.words_at(source, offset)) is None:
            return None
        tick = _tick(words, self.near_year)
        # Without roles the number of tracks is a guess, which only a sound time code bears out.
        if words[_ROLES].tobytes() != self.roles if self.roles else tick is None:
            return None
        origin, rest = divmod(((tick or 0) - self.first_tick) * self.tick_samples, 1)
        length = FRAME_WORDS * self.fan_out
        fault = None
        if tick is None or rest or origin % length:
            fault = "bad_time"
        elif words[_ERRORS].any():
            fault = "invalid"
        start = origin + HEADER_WORDS * self.fan_out
        return DataBlock(offset, offset + self.stride, origin, start, origin + length, fault)


def _tick(words: ByteArray, near_year: float) -> int | None:
    """The time that three quarters of the tracks agree on; None if there is none."""
    n_tracks = 8 * words.shape[1]
    votes = np.unpackbits(words[_TIME], axis=1).sum(axis=1, dtype=np.int16)
    digits = np.packbits(2 * votes > n_tracks).tobytes().hex()[:13]
    if np.abs(2 * votes - n_tracks).min() < n_tracks // 2 or not digits.isdigit():
        return None
    year = int(digits[0]) + 10 * round((near_year - int(digits[0])) / 10)
    hour, minute, second = (int(digits[at : at + 2]) for at in (4, 6, 8))
    day, milliseconds = int(digits[1:4]), int(digits[10:])
    if not 1 <= day <= 366 or hour > 23 or minute > 59 or second > 60 or milliseconds % 5 == 4:
        return None
    seconds = _midnight(year, day) + 3600 * hour + 60 * minute + second
    return seconds * _TICKS + milliseconds // 5 * 4 + milliseconds % 5  # the code cuts 1.25 to 1


@lru_cache(maxsize=16)
def _midnight(year: int, day: int) -> int:
    return int(timescale.midnight(timescale.day_number(date(year, 1, 1)) + day - 1))


def _year_of(seconds: Fraction | int) -> float:
    day = date(2000, 1, 1) + timedelta(int(seconds // timescale.DAY))
    return day.year + day.timetuple().tm_yday / 366


def _field(words: ByteArray, place: slice) -> IntArray:
    """Its value in each track."""
    bits = np.unpackbits(words[place], axis=1, bitorder="little").astype(np.int64)
    return (bits << np.arange(len(bits))[::-1, None]).sum(axis=0)


def _find(source: Bytes, near_year: float, stop: int) -> tuple[_Headers, int, DataBlock] | None:
    """The first header before `stop`, with its offset and its frame."""
    for reach in (min(stop, 1 << 18), stop):  # so that a pipe need not deliver it all
        for word_bytes in (8, 4, 2, 1):
            headers = _Headers(word_bytes, near_year)
            if found := first_header(source, headers, 0, reach):
                return headers, *found
    return None


def is_mark4(source: Bytes) -> bool:
    """Whether a header of 8, 16, 32 or 64 tracks lies near the start."""
    return _find(source, 2000, _SEARCH_BYTES) is not None


def _frame_ticks(ticks: list[int], fan_out: int, given: Fraction | None, name: str) -> Fraction:
    """The length of a frame: the longest on whose multiples the first time codes lie."""
    steps = [later - tick for tick, later in pairwise(ticks) if later != tick]
    lengths = sorted(min(step & -step, _LONGEST_FRAME_TICKS) for step in steps)
    # Among many steps, two may be those to and from one damaged time code.
    shown = Fraction(lengths[2 if len(lengths) > 6 else 0]) if lengths else None
    if not given:
        if not shown:
            raise QcorrError(f"{name} is too short to show its rate. Give --sample-rate.")
        return shown
    length = FRAME_WORDS * fan_out * _TICKS / given
    # A single step may span lost frames.
    if shown and shown != length and (len(steps) > 1 or shown % length):
        raise QcorrError(
            f"a sample rate of {hertz(given)} contradicts {name}: its time codes show "
            f"{hertz(FRAME_WORDS * fan_out * _TICKS / shown)}. Leave out --sample-rate."
        )
    return length


def open_mark4(source: Files | Pipe, hints: Hints, name: str) -> SlabRecording:
    """Open what `is_mark4` has recognized."""
    near = hints.ref_time
    if near is None:  # the latest date that is not in the future: within 5 years of 5 ago
        near = Fraction((timescale.day_number(datetime.now(UTC).date()) - 1825) * timescale.DAY)
    found = _find(source, _year_of(near), _SEARCH_BYTES)
    assert found
    # Centred on the recording itself, so that a new year cannot move it by a decade.
    year = _year_of(found[2].origin // FRAME_WORDS // _TICKS)
    headers = replace(found[0], near_year=year)

    def time_of(part: Files) -> int | None:
        own = first_header(part, headers, 0, 2 * headers.stride)
        return own and own[1].origin

    source = in_time_order(source, time_of, name)
    offset = (first_header(source, headers, 0) or found[1:])[0]
    words = headers.words_at(source, offset)
    assert words is not None
    if words[_ROLL].any():
        raise QcorrError(
            f"{name} is Mark4 with barrel roll, which moves its channels from track to track. "
            "Convert it to VDIF with a tool that undoes the roll."
        )
    places, is_magnitude, ids = (_field(words, place) for place in (_PLACE, _MAGNITUDE, _CHANNEL))
    packing = packing_of(places, is_magnitude, ids, name)

    first = islice(first_slabs(source, headers, offset), _N_STAMPS)
    ticks = [slab.origin // FRAME_WORDS for slab in first]
    frame_ticks = _frame_ticks(ticks, packing.fan_out, hints.sample_rate, name)
    step = FRAME_WORDS * packing.fan_out
    headers = replace(
        headers,
        roles=words[_ROLES].tobytes(),
        fan_out=packing.fan_out,
        first_tick=earliest(ticks, frame_ticks),
        tick_samples=step / frame_ticks,
    )
    rate, epoch = headers.tick_samples * _TICKS, Fraction(headers.first_tick, _TICKS)
    last = last_sample(name, epoch, rate)
    walk = Walk(name, "Mark4", source, headers, step, last, has_ragged_ends=True)
    description = replace(
        describe(name, "Mark4", source, packing.coding, rate, epoch, walk.landmarks()),
        date_assumed=hints.ref_time is None,
        header_share=HEADER_WORDS / FRAME_WORDS,
    )
    return SlabRecording(description, source, packing, walk.findings)
