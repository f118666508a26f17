"""Open Mark4 recordings, and work out which track holds which bit of which sample.

A frame has 20,000 words of one bit per track, of which a header overwrites the first 160. Each
frame holds all streams, so qcorr treats it as a data block.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from functools import lru_cache
from itertools import islice, pairwise

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.compilation.when_to_compile import REORDER_COST, worth_compiling
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks.block_finding_and_ordering import (
    BlockFinder,
    DataBlock,
    first_blocks,
    first_header,
    first_sound_stamp,
    parts_in_time_order,
)
from qcorr_cli.recording.blocks.block_recording import BlockRecording, describe_blocks
from qcorr_cli.recording.containers.byte_sources import ByteSource, Files
from qcorr_cli.recording.containers.pipes import Pipe
from qcorr_cli.recording.fill_pattern import FILL_BYTES
from qcorr_cli.recording.formats.dada_guppi_headers import last_sample
from qcorr_cli.recording.packed_samples import MARGIN, Coding, padded
from qcorr_cli.recording.recording_interface import ReadingHints
from qcorr_cli.unit_formatting import hertz

FRAME_WORDS = 20000
"""The words in a frame. A word has one bit of each track."""
HEADER_WORDS = 160
"""The words at the start of a frame that its header overwrites."""
_TICKS_PER_SECOND = 800
"""The ticks in a second. Time codes step by 1.25 ms, which is also the shortest frame."""
_MAX_FRAME_TICKS = 128
"""The longest frame, which lasts 160 ms at the slowest track rate of 125 kbit/s."""
_SEARCH_BYTES = 1 << 22
"""The bytes that are searched for the first header, chosen as 26 frames of 64 tracks."""
_N_STAMPS = 16
"""The time codes that are read to learn the rate, chosen as enough to outvote a damaged one."""

# A header's fields, as words; each track's field runs from its highest bit.
_PLACE, _MAGNITUDE, _CHANNEL = slice(40, 42), slice(42, 43), slice(43, 48)
_ROLES = slice(40, 43)
_ERRORS = slice(48, 52)
_ROLL = 54
_SYNC = 64
_TIME = slice(96, 148)

_FILL_RUN = re.compile(b"(?:%s){2,}" % re.escape(FILL_BYTES))
"""A run of two fill words or more, which is what counts as fill in VDIF too."""
_FILL_ROTATIONS = [int.from_bytes((2 * FILL_BYTES)[at : at + 4], "little") for at in range(4)]
"""The words of which a run of fill, wherever it begins, covers one in an aligned place."""


@dataclass(frozen=True)
class _Mark4Headers:
    """The `BlockHeaders` of one Mark4 recording.

    A frame begins at sample (its tick − `first_tick`) × `tick_samples`.
    """

    word_bytes: int
    near_year: float
    """The year nearest to which dates are taken, since headers hold only its last digit."""
    roles: bytes = b""
    """The fan-out and magnitude bits of all tracks, once they are known."""
    fan_out: int = 1
    first_tick: int = 0
    tick_samples: Fraction = Fraction(FRAME_WORDS)

    @property
    def marker(self) -> tuple[int, bytes]:
        """The place and bytes of the sync word, with the zero bit before it that mark5access
        asks."""
        zero, ones = bytes(self.word_bytes), b"\xff" * 32 * self.word_bytes
        return (_SYNC - 1) * self.word_bytes, zero + ones

    @property
    def max_bytes(self) -> int:
        """The size of a header."""
        return HEADER_WORDS * self.word_bytes

    @property
    def stride(self) -> int:
        """The size of a frame in bytes."""
        return FRAME_WORDS * self.word_bytes

    def words_at(self, source: ByteSource, offset: int) -> ByteArray | None:
        """Return the (160, word_bytes) bytes of the header at `offset`, or None if there is
        none."""
        data, (place, marker) = source.read(offset, self.max_bytes), self.marker
        if len(data) < self.max_bytes or not data.startswith(marker, place):
            return None
        return np.frombuffer(data, np.uint8).reshape(HEADER_WORDS, -1)

    def block_at(self, source: ByteSource, offset: int) -> DataBlock | None:
        """Return the frame whose header begins at `offset` as a data block, or None."""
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
    """Return the time in ticks that three quarters of the tracks agree on, or None."""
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
    return (
        seconds * _TICKS_PER_SECOND + milliseconds // 5 * 4 + milliseconds % 5
    )  # the code cuts 1.25 to 1


@lru_cache(maxsize=16)
def _midnight(year: int, day: int) -> int:
    return int(timescale.midnight(timescale.day_number(date(year, 1, 1)) + day - 1))


def _year_of(seconds: Fraction | int) -> float:
    day = date(2000, 1, 1) + timedelta(int(seconds // timescale.SECONDS_PER_DAY))
    return day.year + day.timetuple().tm_yday / 366


def _field(words: ByteArray, place: slice) -> IntArray:
    """Return the value that a field of the header has in each track."""
    bits = np.unpackbits(words[place], axis=1, bitorder="little").astype(np.int64)
    return (bits << np.arange(len(bits))[::-1, None]).sum(axis=0)


def _find_first_header(
    source: ByteSource, near_year: float, stop: int
) -> tuple[_Mark4Headers, int, DataBlock] | None:
    """Return the first header before byte `stop`: its kind, its offset and its frame."""
    for reach in (min(stop, 1 << 18), stop):  # so that a pipe need not deliver it all
        for word_bytes in (8, 4, 2, 1):
            headers = _Mark4Headers(word_bytes, near_year)
            if first_found := first_header(source, headers, 0, reach):
                return headers, *first_found
    return None


def recognizes(source: ByteSource) -> bool:
    """Return True if a header of 8, 16, 32 or 64 tracks lies near the start."""
    return _find_first_header(source, 2000, _SEARCH_BYTES) is not None


def _frame_ticks(ticks: list[int], fan_out: int, given: Fraction | None, name: str) -> Fraction:
    """Return a frame's length in ticks: the longest on whose multiples the first time codes lie."""
    steps = [later - tick for tick, later in pairwise(ticks) if later != tick]
    lengths = sorted(min(step & -step, _MAX_FRAME_TICKS) for step in steps)
    # Among many steps, two may be those to and from one damaged time code.
    shown = Fraction(lengths[2 if len(lengths) > 6 else 0]) if lengths else None
    if not given:
        if not shown:
            raise QcorrError(f"{name} is too short to show its rate. Give --sample-rate.")
        return shown
    length = FRAME_WORDS * fan_out * _TICKS_PER_SECOND / given
    # A single step may cover lost frames.
    if shown and shown != length and (len(steps) > 1 or shown % length):
        raise QcorrError(
            f"a sample rate of {hertz(given)} contradicts {name}: its time codes show "
            f"{hertz(FRAME_WORDS * fan_out * _TICKS_PER_SECOND / shown)}. Leave out --sample-rate."
        )
    return length


def open_blocks(source: Files | Pipe, hints: ReadingHints, name: str) -> BlockRecording:
    """Open a recording that `recognizes` has accepted as Mark4."""
    near = hints.ref_time
    if near is None:  # the latest date that is not in the future: within 5 years of 5 ago
        near = Fraction(
            (timescale.day_number(datetime.now(UTC).date()) - 1825) * timescale.SECONDS_PER_DAY
        )
    first_found = _find_first_header(source, _year_of(near), _SEARCH_BYTES)
    assert first_found
    # Centred on the recording itself, so that a new year cannot move it by a decade.
    year = _year_of(first_found[2].origin // FRAME_WORDS // _TICKS_PER_SECOND)
    headers = replace(first_found[0], near_year=year)

    def time_of(part: Files) -> int | None:
        header = first_header(part, headers, 0, 2 * headers.stride)
        return header and header[1].origin

    source = parts_in_time_order(source, time_of, name)
    offset = (first_header(source, headers, 0) or first_found[1:])[0]
    words = headers.words_at(source, offset)
    assert words is not None
    if words[_ROLL].any():
        raise QcorrError(
            f"{name} is Mark4 with barrel roll, which moves its channels from track to track. "
            "Convert it to VDIF with a tool that undoes the roll."
        )
    places, is_magnitude, ids = (_field(words, place) for place in (_PLACE, _MAGNITUDE, _CHANNEL))
    packing = _packing_of(places, is_magnitude, ids, name)

    first = islice(first_blocks(source, headers, offset), _N_STAMPS)
    ticks = [block.origin // FRAME_WORDS for block in first]
    frame_ticks = _frame_ticks(ticks, packing.fan_out, hints.sample_rate, name)
    step = FRAME_WORDS * packing.fan_out
    headers = replace(
        headers,
        roles=words[_ROLES].tobytes(),
        fan_out=packing.fan_out,
        first_tick=first_sound_stamp(ticks, frame_ticks),
        tick_samples=step / frame_ticks,
    )
    rate, epoch = (
        headers.tick_samples * _TICKS_PER_SECOND,
        Fraction(headers.first_tick, _TICKS_PER_SECOND),
    )
    last = last_sample(name, epoch, rate)
    finder = BlockFinder(name, "Mark4", source, headers, step, last, has_ragged_ends=True)
    description = replace(
        describe_blocks(name, "Mark4", source, packing.coding, rate, epoch, finder.landmarks()),
        date_assumed=hints.ref_time is None,
        header_share=HEADER_WORDS / FRAME_WORDS,
    )
    return BlockRecording(description, source, packing, finder.findings)


@dataclass(frozen=True)
class TrackPacking:
    """The `Packing` of Mark4, whose words have one bit of every track and `fan_out` samples."""

    coding: Coding
    fan_out: int
    track_of_bit: tuple[int, ...]
    """The track for each bit of a word's samples, as `coding` packs them."""
    is_native = False
    best_load_bytes = 1 << 21
    hole_cause = "fill_samples"

    @property
    def word_bytes(self) -> int:
        """The size of a word, which is an eighth of the number of tracks."""
        return len(self.track_of_bit) // 8

    def unpack(self, source: ByteSource, block: DataBlock) -> Iterator[tuple[int, ByteArray]]:
        """Yield a frame's first sample and its samples in stream order, as one padded array."""
        first, raw = self._words(source, block)
        tables, data = _shuffles(self.track_of_bit), padded(len(raw))
        words = data[MARGIN:-MARGIN].view(tables.dtype)
        if worth_compiling(source.size * REORDER_COST):
            from qcorr_cli.recording.sample_reordering_kernels import shuffle_bits

            shuffle_bits(raw.view(tables.dtype), tables.ravel(), words)
        else:
            words[:] = 0
            for table, field in zip(tables, raw.reshape(-1, self.word_bytes).T, strict=False):
                words |= table.take(field)
        yield first, data

    def valid_runs(self, source: ByteSource, block: DataBlock) -> IntArray:
        """Return the (n_runs, 3) runs that fill leaves valid. A word that it touches is lost
        whole."""
        first, data = self._words(source, block)
        quads, edges = data[: len(data) // 4 * 4].view("<u4"), [block.start]
        if any((quads == rotation).any() for rotation in _FILL_ROTATIONS):
            for run in _FILL_RUN.finditer(data.tobytes()):
                low, high = run.start() // self.word_bytes, -(-run.end() // self.word_bytes)
                edges += [first + low * self.fan_out, first + high * self.fan_out]
        runs = zip(edges[::2], [*edges[1::2], block.stop], strict=True)
        kept = [(start, min(stop, block.stop), -1) for start, stop in runs if start < stop]
        return np.array(kept, np.int64).reshape(-1, 3)

    def _words(self, source: ByteSource, block: DataBlock) -> tuple[int, ByteArray]:
        """Return the first sample and the words that cover a block, which are too few to map."""
        low = (block.start - block.origin) // self.fan_out
        high = -(-(block.stop - block.origin) // self.fan_out)
        raw = np.empty((high - low) * self.word_bytes, np.uint8)
        source.read_into(raw, block.offset + low * self.word_bytes)
        return block.origin + low * self.fan_out, raw


@lru_cache(maxsize=8)
def _shuffles(track_of_bit: tuple[int, ...]) -> IntArray:
    """Return (8, 256) tables of what each value of each byte of tracks adds to the reordered
    word."""
    tables = np.zeros((8, 256), f"<u{len(track_of_bit) // 8}")
    values = np.arange(256).astype(tables.dtype)
    for bit, track in enumerate(track_of_bit):
        tables[track // 8] |= (values >> track % 8 & 1) << bit
    return tables


def _packing_of(places: IntArray, is_magnitude: IntArray, ids: IntArray, name: str) -> TrackPacking:
    """Return the packing, from each track's place in the fan-out, kind of bit, and channel id.

    Channels are numbered as mark5access and baseband number them: by headstack of 32 tracks, then
    even tracks before odd ones, then by track.
    """
    n_tracks, fan_out, bits = len(places), int(places.max()) + 1, 1 + int(is_magnitude.any())
    roles = places * bits + is_magnitude
    tracks = np.arange(n_tracks)
    if n_tracks >= 32:
        tracks = np.lexsort((tracks % 2, tracks // 32))
    # The standard modes give a channel the next tracks in that order: signs, then magnitudes.
    standard = np.arange(fan_out * bits).reshape(fan_out, bits).T.ravel()
    if np.array_equal(roles[tracks], np.resize(standard, n_tracks)):
        ids = np.argsort(tracks) // (fan_out * bits)
    by_role = np.lexsort((ids, roles))
    is_even = fan_out != 3 and np.ptp(np.bincount(roles, minlength=fan_out * bits)) == 0
    if not is_even or np.ptp(ids[by_role].reshape(fan_out * bits, -1), axis=0).any():
        raise QcorrError(
            f"{name} is Mark4, but its track headers do not give every channel the same tracks "
            f"for {bits} bit(s) and a fan-out of {fan_out}. Convert it to VDIF, with the track "
            "assignment from its schedule."
        )
    by_role = by_role.reshape(fan_out, bits, -1)
    channels = np.argsort(np.argsort(tracks)[by_role[0, 0]])
    # A 2-bit level is twice the sign plus the magnitude; a lone sign bit is set when negative.
    track_of_bit = by_role[:, ::-1, channels].transpose(0, 2, 1).ravel()
    coding = Coding(bits, len(channels), False, (0, 1, 2, 3) if bits == 2 else (1, 0))
    return TrackPacking(coding, fan_out, tuple(track_of_bit.tolist()))
