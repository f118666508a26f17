"""Learn a framed recording's threads, times and sample rate from a small part of its headers.

The rate is settled from the frame numbers at the turns of seconds, from the headers' rate field and
from what the user says.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from qcorr_cli.array_helpers import IntArray, join, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import ByteSource
from qcorr_cli.recording.containers.pipes import Pipe
from qcorr_cli.recording.frames.frame_finding import (
    FoundFrames,
    FrameSearch,
    find_frames,
    lookahead,
)
from qcorr_cli.recording.frames.frame_format import MAX_THREAD_IDS, Datastream, FrameFormat, Frames
from qcorr_cli.recording.frames.time_stamps_and_duplicates import StampCheck, stamp_tolerance
from qcorr_cli.unit_formatting import hertz

_END_BYTES = 4 << 20
"""The bytes that are read at each end of a datastream."""
_SPOT_BYTES = 1 << 16
"""The fewest bytes that are read at each spot between the ends."""
_N_SPOTS = 64
"""The number of spots that are read between the ends of a file."""
_N_TURNS = 4
"""The number of turns from one second to the next that are sought, to learn the frame rate."""
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class FrameCounts:
    """What the frame numbers that were seen show of the frame rate."""

    at_least: int
    """The fewest frames per second that the highest frame number allows."""
    n_turns: int
    """The number of seconds that were seen to end at the highest frame number."""
    n_whole_turns: int
    """The number of seconds that ended so and were followed by the next one's first frame."""

    @classmethod
    def of(cls, seconds: IntArray, numbers: IntArray) -> "FrameCounts":
        """Return the counts for frames with these seconds and frame numbers."""
        highest = int(numbers.max(initial=0))
        ends = np.unique(seconds[numbers == highest])
        n_turns = int(np.isin(ends + 1, seconds).sum())
        # The highest number may lie in the last second, when earlier ones lost their ends.
        any_turn = np.isin(np.unique(seconds) + 1, seconds).any()
        n_whole_turns = int(np.isin(ends + 1, seconds[numbers == 0]).sum())
        return cls(highest + 1, max(n_turns, int(any_turn)), n_whole_turns)

    def is_firm(self, samples_per_frame: int) -> bool:
        """Return True if two seconds ended alike, at a round rate, with no loss at their turns."""
        return self.n_whole_turns >= 2 and _odd_factor(self.at_least * samples_per_frame) <= 7

    def confirms(self, per_second: Fraction) -> bool:
        """Return True if a second was seen to end at this count of frames, or just short of it."""
        return bool(self.n_turns) and self.at_least <= per_second <= self.at_least + self.slack

    def allows(self, per_second: Fraction, samples_per_frame: int) -> bool:
        """Return True if this frame rate can be the true one.

        A second's last frames may be lost, but hardly the same number twice, or just half of them.
        """
        if per_second.denominator != 1 or per_second < self.at_least:
            return False
        if not self.n_turns or self.confirms(per_second):
            return True
        return not self.is_firm(samples_per_frame) and per_second % self.at_least != 0

    @property
    def slack(self) -> int:
        """The most frames that are assumed to be lost at the end of a second."""
        return 1 + self.at_least // 50

    def inferred(self, samples_per_frame: int) -> int:
        """Return the likeliest frames per second.

        Sample rates are nearly always 2^a 5^b, which shows up a lost last frame.
        """
        if _odd_factor(self.at_least * samples_per_frame) > (3 if self.n_turns < 2 else 7):
            for count in range(self.at_least + 1, self.at_least + self.slack + 1):
                if _odd_factor(count * samples_per_frame) in (1, 3) and self.n_turns < 3:
                    return count
        return self.at_least


def reorder_limit(source: ByteSource, format: FrameFormat) -> int:
    """Return how many bytes a frame may lie behind its place. A pipe's must be held in memory."""
    return min((128 if isinstance(source, Pipe) else 512) << 20, format.stride << 20)


@dataclass(frozen=True)
class HeaderScan:
    """What a first look at a recording's headers found."""

    frames: Frames
    """The trusted frames that were seen, in file order."""
    thread_ids: list[int]
    counts: FrameCounts
    is_complete: bool
    """True if every frame of the recording was seen."""
    datastreams: list[Datastream]
    """The datastreams, with the threads that were seen in each."""


class HeaderScanner:
    """A reader of the headers at chosen places of a datastream, which keeps what it finds.

    By default the whole source is one datastream.
    """

    def __init__(
        self, source: ByteSource, format: FrameFormat, datastream: Datastream | None = None
    ) -> None:
        self.source, self.format, self.datastream = (
            source,
            format,
            datastream or Datastream(0, source.size),
        )
        self.spot_bytes = max(_SPOT_BYTES, 4 * format.stride)
        self.results: list[FoundFrames] = []

    def look(self, start: int, n_bytes: int | None = None) -> Frames:
        """Return the frames in `n_bytes` from the offset `start`, or by default in one spot."""
        datastream = self.datastream
        start = datastream.start + max(start - datastream.start, 0) // 8 * 8
        stop = min(start + (n_bytes or self.spot_bytes), datastream.stop, self.source.size)
        self.results.append(
            find_frames(FrameSearch(self.source, self.format, datastream, start, stop))
        )
        return self.results[-1].frames

    def bisect(self, low: int, high: int, is_past: Callable[[Frames], bool]) -> int:
        """Return an offset just before where `is_past` begins to hold, or the frames end."""
        while high - low > self.spot_bytes:
            middle = (low + high) // 2
            frames = self.look(middle)
            low, high = (low, middle) if not len(frames) or is_past(frames) else (middle, high)
        return low


def _combine_scans(scanners: list[HeaderScanner], is_complete: bool) -> HeaderScan:
    """Combine all that these scanners have found."""
    results = [found_frames for scanner in scanners for found_frames in scanner.results]
    frames = join([found_frames.frames for found_frames in results])
    frames = select(frames, np.unique(frames.offset, return_index=True)[1])
    check = StampCheck(stamp_tolerance(int(frames.number.max(initial=0)) + 1))
    frames, steps, _ = check.pass_on(frames, is_last=True)
    # A frame number counts towards the rate only if a neighbour's is close to it.
    close = (steps != 0) & (np.abs(steps) <= 16)
    leads = close[1:] & (np.diff(frames.second) == 0)
    steady = close | np.append(leads, False) | (frames.number < 16)
    if not close.any():
        steady[:] = True
    counts = FrameCounts.of(frames.second[steady], frames.number[steady])
    unusable = np.concatenate([found_frames.unusable_threads for found_frames in results])
    threads = _real_threads(frames.thread, unusable)
    frames = select(frames, np.isin(frames.thread, threads))
    datastreams = []
    for scanner in scanners:
        ids = [
            ids
            for found_frames in scanner.results
            for ids in (found_frames.frames.thread, found_frames.unusable_threads)
        ]
        seen = scanner.datastream.threads | set(np.unique(np.concatenate(ids)).tolist())
        datastreams.append(replace(scanner.datastream, threads=seen.intersection(threads)))
    return HeaderScan(
        select(frames, np.argsort(frames.offset)), threads, counts, is_complete, datastreams
    )


def _real_threads(usable: IntArray, unusable: IntArray) -> list[int]:
    """Return the thread ids, without any that was seen just once among many.

    Such an id comes from a damaged header, and would renumber the streams.
    """
    good, bad = (np.bincount(ids, minlength=MAX_THREAD_IDS) for ids in (usable, unusable))
    commonest = (good + bad).max()
    real = (good >= (2 if commonest > 3 else 1)) | (bad >= max(2, commonest / 4))
    return np.flatnonzero(real).tolist()


def _middle_second(frames: Frames) -> int:
    return int(np.sort(frames.second)[len(frames) // 2])


def scan_file_headers(
    source: ByteSource, format: FrameFormat, datastreams: list[Datastream], first_header: int
) -> HeaderScan:
    """Look at both ends of each datastream, at spots between, and at the turns of a few seconds."""
    scanners = [HeaderScanner(source, format, datastream) for datastream in datastreams]
    # Datastreams share the effort of one file, but each gets an eighth of it at least.
    n_sharing = min(len(datastreams), 8)
    is_complete = [
        _scan_datastream(scanner, max(first_header, scanner.datastream.start), n_sharing)
        for scanner in scanners
    ]
    return _combine_scans(scanners, all(is_complete))


def _scan_datastream(scanner: HeaderScanner, first_header: int, n_sharing: int) -> bool:
    """Look at one datastream, and return True if it is so small that all of it was seen."""
    start, size = scanner.datastream.start, scanner.datastream.stop - scanner.datastream.start
    end_bytes, n_spots = max(_END_BYTES, 4 * scanner.format.stride), _N_SPOTS // n_sharing
    if size <= 3 * end_bytes + n_spots * scanner.spot_bytes:
        scanner.look(start, size)
        return True

    head = scanner.look(first_header, end_bytes)
    # Uneven, so that the spots cannot fall in step with threads written in blocks.
    places = start + np.sort(np.arange(1, n_spots + 1) * _GOLDEN_RATIO % 1 * size).astype(int)
    spots = [head, *(scanner.look(place) for place in places.tolist())]
    spots = [s for s in [*spots, scanner.look(start + size - end_bytes, end_bytes)] if len(s)]
    if not spots:
        return False
    if not set(_combine_scans([scanner], False).thread_ids) <= set(head.thread.tolist()):
        _find_late_threads(scanner, spots, first_header)

    seconds = [_middle_second(spot) for spot in spots]
    n_turns = _N_TURNS if start == 0 else _N_TURNS // n_sharing
    for index in np.flatnonzero(np.diff(seconds) > 0)[:n_turns].tolist():
        low, high = int(spots[index].offset[0]), int(spots[index + 1].offset[-1])
        turn = scanner.bisect(low, high, lambda f, s=seconds[index]: _middle_second(f) > s)  # type: ignore[misc]
        scanner.look(turn - 4 * scanner.spot_bytes, 10 * scanner.spot_bytes)
    return False


def _find_late_threads(scanner: HeaderScanner, spots: list[Frames], first_header: int) -> None:
    """Look at the places where the threads that are absent from the start first appear."""
    seen = set(scanner.look(first_header, reorder_limit(scanner.source, scanner.format)).thread)
    for before, spot in pairwise(spots):
        for thread in set(spot.thread) - seen:
            low, high = int(before.offset[0]), int(spot.offset[-1])
            first = scanner.bisect(low, high, lambda f, t=thread: t in f.thread)  # type: ignore[misc]
            scanner.look(first - _END_BYTES, 2 * _END_BYTES)
            seen.add(thread)


def scan_pipe_headers(
    pipe: Pipe, format: FrameFormat, datastream: Datastream, rate_is_given: bool
) -> HeaderScan:
    """Read ahead until the threads have shown themselves and a second has ended."""
    scanner = HeaderScanner(pipe, format, datastream)
    position = 0
    limit = 2 * reorder_limit(pipe, format)
    while True:
        wanted = position + max(position // 2, 2 * _END_BYTES) + lookahead(format)
        pipe.wait_for(min(wanted, limit), timeout=1.0)
        stop = pipe.size if pipe.ended else (pipe.size - lookahead(format)) // 8 * 8
        if stop > position or pipe.ended:
            scanner.look(position, max(stop - position, 1))
            position = stop
            header_scan = _combine_scans([scanner], is_complete=pipe.ended)
            has_rate = rate_is_given or header_scan.counts.n_turns
            enough = has_rate and len(header_scan.frames) >= 2 * len(header_scan.thread_ids) > 0
            if pipe.ended or enough or pipe.size >= limit:
                return header_scan


def _odd_factor(number: int) -> int:
    """Return what is left of a number without its factors of 2 and 5."""
    for prime in (2, 5):
        while number % prime == 0:
            number //= prime
    return number


def rate_from_frames(
    counts: FrameCounts,
    samples_per_frame: int,
    in_header: list[Fraction],
    header_is_sure: bool,
    given: Fraction | None,
    name: str,
) -> tuple[Fraction | None, list[str]]:
    """Return the sample rate in Hz, or None if nothing shows it, and notes on how it was found.

    `in_header` holds the readings of the headers' rate field, and `given` the user's rate.
    """

    def allows(rate: Fraction) -> bool:
        return counts.allows(rate / samples_per_frame, samples_per_frame)

    counted = Fraction(counts.inferred(samples_per_frame) * samples_per_frame)
    # The field's second reading needs the evidence of a whole second.
    readings = in_header if counts.n_turns or given else in_header[:1]
    fitting = [rate for rate in readings if allows(rate)]
    if given:
        problem = None
        if (given / samples_per_frame).denominator != 1:
            problem = f"a second must hold a whole number of its {samples_per_frame}-sample frames"
        elif not allows(given):
            problem = f"its frame numbers show {'' if counts.n_turns else 'at least '}"
            problem += hertz(counted)
        elif fitting and given not in fitting:
            problem = f"its headers say {hertz(fitting[0])}"
        if problem:
            raise QcorrError(
                f"a sample rate of {hertz(given)} contradicts {name}: {problem}. "
                f"Correct --sample-rate or --format{'; a bare number is in Hz' * (given < 10**4)}."
            )
        return given, []
    if fitting:
        rate, notes = min(fitting), []
        if rate != in_header[0]:
            notes.append(
                f"{name}: the headers' rate field holds the sample rate, not the bandwidth; "
                f"the frame counts show {hertz(rate)}."
            )
        if counts.confirms(rate / samples_per_frame):
            return rate, notes
        if counts.n_turns:
            return rate, [
                f"{name}: took the sample rate as {hertz(rate)}, from the headers, though no "
                f"second was seen to hold more than {hertz(counted)}. If that is wrong, give "
                "--sample-rate."
            ]
        if not header_is_sure and allows(in_header[1]):
            notes.append(
                f"{name}: took the headers' rate field as a bandwidth, so the sample rate as "
                f"{hertz(rate)}; that is unconfirmed, as no second ends. If the field holds the "
                f"sample rate, give --sample-rate {hertz(in_header[1])}."
            )
        return rate, notes
    if not counts.n_turns:
        return None, []
    if in_header:
        return counted, [
            f"{name}: the headers say {hertz(in_header[0])}, but the frame counts show "
            f"{hertz(counted)}, which is used."
        ]
    if not counts.is_firm(samples_per_frame):
        seen = "the end of one second" if counts.n_turns < 2 else "seconds whose ends may be lost"
        return counted, [
            f"{name}: took the sample rate as {hertz(counted)}, from {seen}. "
            "If that is wrong, give --sample-rate."
        ]
    return counted, []
