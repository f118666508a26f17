"""Learn a framed recording's threads, times and frame counts from a small part of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from qcorr_cli.arrays import IntArray, join, select
from qcorr_cli.recording.containers.sources import Bytes, Pipe
from qcorr_cli.recording.frames.layout import MAX_THREAD_IDS, FrameFormat, Frames, Lane
from qcorr_cli.recording.frames.rates import FrameCounts
from qcorr_cli.recording.frames.scan import ByteRange, Scan, lookahead, scan
from qcorr_cli.recording.frames.stamps import StampCheck, tolerance_for

_END_BYTES = 4 << 20
_SPOT_BYTES = 1 << 16
_N_SPOTS = 64
_N_TURNS = 4
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def reorder_limit(source: Bytes, format: FrameFormat) -> int:
    """How many bytes a frame may lie behind its place. A pipe's must be held in memory."""
    return min((128 if isinstance(source, Pipe) else 512) << 20, format.stride << 20)


@dataclass(frozen=True)
class Survey:
    """What a first look at a recording found."""

    frames: Frames
    """The trusted frames seen, in file order."""
    thread_ids: list[int]
    counts: FrameCounts
    is_complete: bool
    """Whether every frame was seen."""
    lanes: list[Lane]
    """With the threads that were seen in each."""


class Sampler:
    """Scans chosen places of a lane, and remembers what it found. By default it is all one."""

    def __init__(self, source: Bytes, format: FrameFormat, lane: Lane | None = None) -> None:
        self.source, self.format, self.lane = source, format, lane or Lane(0, source.size)
        self.spot_bytes = max(_SPOT_BYTES, 4 * format.stride)
        self.scans: list[Scan] = []

    def look(self, start: int, n_bytes: int | None = None) -> Frames:
        """The frames of a spot, or of `n_bytes`."""
        lane = self.lane
        start = lane.start + max(start - lane.start, 0) // 8 * 8
        stop = min(start + (n_bytes or self.spot_bytes), lane.stop, self.source.size)
        self.scans.append(scan(ByteRange(self.source, self.format, lane, start, stop)))
        return self.scans[-1].frames

    def bisect(self, low: int, high: int, is_past: Callable[[Frames], bool]) -> int:
        """An offset just before the place from which `is_past` holds. No frames counts as past."""
        while high - low > self.spot_bytes:
            middle = (low + high) // 2
            frames = self.look(middle)
            low, high = (low, middle) if not len(frames) or is_past(frames) else (middle, high)
        return low


def _survey(samplers: list[Sampler], is_complete: bool) -> Survey:
    scans = [found for sampler in samplers for found in sampler.scans]
    frames = join([found.frames for found in scans])
    frames = select(frames, np.unique(frames.offset, return_index=True)[1])
    check = StampCheck(tolerance_for(int(frames.number.max(initial=0)) + 1))
    frames, steps, _ = check.pass_on(frames, is_last=True)
    # A frame number counts towards the rate only if a neighbour's is close to it.
    close = (steps != 0) & (np.abs(steps) <= 16)
    leads = close[1:] & (np.diff(frames.second) == 0)
    steady = close | np.append(leads, False) | (frames.number < 16)
    if not close.any():
        steady[:] = True
    counts = FrameCounts.of(frames.second[steady], frames.number[steady])
    unusable = np.concatenate([found.unusable_threads for found in scans])
    threads = _real_threads(frames.thread, unusable)
    frames = select(frames, np.isin(frames.thread, threads))
    lanes = []
    for sampler in samplers:
        ids = [
            ids for found in sampler.scans for ids in (found.frames.thread, found.unusable_threads)
        ]
        seen = sampler.lane.threads | set(np.unique(np.concatenate(ids)).tolist())
        lanes.append(replace(sampler.lane, threads=seen.intersection(threads)))
    return Survey(select(frames, np.argsort(frames.offset)), threads, counts, is_complete, lanes)


def _real_threads(usable: IntArray, unusable: IntArray) -> list[int]:
    """Not an id seen once among many, which is a damaged header and would renumber the streams."""
    good, bad = (np.bincount(ids, minlength=MAX_THREAD_IDS) for ids in (usable, unusable))
    most = (good + bad).max()
    real = (good >= (2 if most > 3 else 1)) | (bad >= max(2, most / 4))
    return np.flatnonzero(real).tolist()


def _middle_second(frames: Frames) -> int:
    return int(np.sort(frames.second)[len(frames) // 2])


def survey_files(
    source: Bytes, format: FrameFormat, lanes: list[Lane], first_header: int
) -> Survey:
    """Look at both ends of each lane, at spots between, and at the turns of a few seconds."""
    samplers = [Sampler(source, format, lane) for lane in lanes]
    # Lanes share the effort of one file, but each gets an eighth of it at least.
    n_sharing = min(len(lanes), 8)
    is_complete = [
        _sample(each, max(first_header, each.lane.start), n_sharing) for each in samplers
    ]
    return _survey(samplers, all(is_complete))


def _sample(sampler: Sampler, first_header: int, n_sharing: int) -> bool:
    """True if the lane is so small that all of it was seen."""
    start, size = sampler.lane.start, sampler.lane.stop - sampler.lane.start
    end_bytes, n_spots = max(_END_BYTES, 4 * sampler.format.stride), _N_SPOTS // n_sharing
    if size <= 3 * end_bytes + n_spots * sampler.spot_bytes:
        sampler.look(start, size)
        return True

    head = sampler.look(first_header, end_bytes)
    # Uneven, so that the spots cannot fall in step with threads written in blocks.
    places = start + np.sort(np.arange(1, n_spots + 1) * _GOLDEN_RATIO % 1 * size).astype(int)
    spots = [head, *(sampler.look(place) for place in places.tolist())]
    spots = [s for s in [*spots, sampler.look(start + size - end_bytes, end_bytes)] if len(s)]
    if not spots:
        return False
    if not set(_survey([sampler], False).thread_ids) <= set(head.thread.tolist()):
        _find_late_threads(sampler, spots, first_header)

    seconds = [_middle_second(spot) for spot in spots]
    n_turns = _N_TURNS if start == 0 else _N_TURNS // n_sharing
    for index in np.flatnonzero(np.diff(seconds) > 0)[:n_turns].tolist():
        low, high = int(spots[index].offset[0]), int(spots[index + 1].offset[-1])
        turn = sampler.bisect(low, high, lambda f, s=seconds[index]: _middle_second(f) > s)  # type: ignore[misc]
        sampler.look(turn - 4 * sampler.spot_bytes, 10 * sampler.spot_bytes)
    return False


def _find_late_threads(sampler: Sampler, spots: list[Frames], first_header: int) -> None:
    seen = set(sampler.look(first_header, reorder_limit(sampler.source, sampler.format)).thread)
    for before, spot in pairwise(spots):
        for thread in set(spot.thread) - seen:
            low, high = int(before.offset[0]), int(spot.offset[-1])
            first = sampler.bisect(low, high, lambda f, t=thread: t in f.thread)  # type: ignore[misc]
            sampler.look(first - _END_BYTES, 2 * _END_BYTES)
            seen.add(thread)


def survey_pipe(pipe: Pipe, format: FrameFormat, lane: Lane, rate_is_given: bool) -> Survey:
    """Read ahead until the threads have shown themselves and a second has ended."""
    sampler = Sampler(pipe, format, lane)
    position = 0
    limit = 2 * reorder_limit(pipe, format)
    while True:
        wanted = position + max(position // 2, 2 * _END_BYTES) + lookahead(format)
        pipe.fill(min(wanted, limit), patience=1.0)
        stop = pipe.size if pipe.ended else (pipe.size - lookahead(format)) // 8 * 8
        if stop > position or pipe.ended:
            sampler.look(position, max(stop - position, 1))
            position = stop
            survey = _survey([sampler], is_complete=pipe.ended)
            has_rate = rate_is_given or survey.counts.n_turns
            enough = has_rate and len(survey.frames) >= 2 * len(survey.thread_ids) > 0
            if pipe.ended or enough or pipe.size >= limit:
                return survey
