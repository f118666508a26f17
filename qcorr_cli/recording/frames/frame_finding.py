"""Find the intact frames in any range of bytes, whatever lies between them.

A frame belongs to the range in which its header starts, and is checked only against the bytes near
it, so the result does not depend on how a recording is cut into ranges. Of a sound frame only the
head is read: its header, and the first few bytes of its payload.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import IntArray, select
from qcorr_cli.recording.containers.byte_sources import ByteSource
from qcorr_cli.recording.fill_pattern import FILL_BYTES, FILL_PAIR, is_all_fill, rows_with_fill
from qcorr_cli.recording.frames.frame_format import Datastream, FrameFormat, Frames
from qcorr_cli.recording.loss_statistics import CUT, FILLED, GOOD, INVALID

_LOOKAHEAD_FRAMES = 3
"""The frames past a damaged header within which a sound one must be in its place."""
_SEARCH_BYTES = 1 << 14, 1 << 20
"""The first and the longest step of a search for a header, in bytes."""
_DIGEST_BYTES = 32
"""The bytes of a payload that are digested. With a VDIF header they make one cache line."""
_DIGEST_WEIGHTS = np.array([1, 3, 5, 7], np.uint64)
_MAX_DISORDER_FRAMES = 4096
"""The most frames by which a frame whose number wraps may lie out of order."""


@dataclass(frozen=True)
class FrameSearch:
    """The task of finding the frames whose headers begin from byte `start` to `stop`."""

    source: ByteSource
    format: FrameFormat
    datastream: Datastream
    start: int
    stop: int
    earlier: Frames | None = None
    """The frames just before the range, if the source is a pipe, which cannot look back."""

    def __reduce__(self) -> tuple[Any, ...]:
        first = self.start - 2 * self.format.number_period * self.format.stride
        last = self.stop + lookahead(self.format) + self.format.stride
        source = self.source.only(np.array([max(first, 0)]), np.array([last]))
        return FrameSearch, (
            source,
            self.format,
            self.datastream,
            self.start,
            self.stop,
            self.earlier,
        )


@dataclass(frozen=True)
class FoundFrames:
    """The frames that were found in a range of bytes."""

    frames: Frames
    """The frames with usable samples, in file order."""
    unusable_threads: IntArray
    """The thread ids of frames that were whole but marked invalid or filled."""
    spoilt_offsets: IntArray
    """The offsets of all frames that cannot be used, in no order."""
    spoilt_states: IntArray
    """The state of each frame in `spoilt_offsets`."""
    stop: int
    """The offset at which the range ends."""


def lookahead(format: FrameFormat) -> int:
    """Return how many bytes past its range a search for frames reads."""
    return _LOOKAHEAD_FRAMES * format.stride + format.header_bytes


def find_frames(task: FrameSearch) -> FoundFrames:
    """Return the frames in a range of bytes."""
    found_frames = _find_as_numbered(task)
    return replace(found_frames, frames=_unwrapped(found_frames.frames, task))


def _find_as_numbered(task: FrameSearch) -> FoundFrames:
    """Return the frames in a range of bytes, with frame numbers as their headers give them."""
    source, format, finder = task.source, task.format, _FrameFinder(task)
    finder.run()
    heads, offsets = np.concatenate(finder.heads), np.concatenate(finder.offsets)
    frames = format.parse(np.ascontiguousarray(heads[:, : format.header_bytes // 4].T), offsets)
    first_words = heads[:, format.header_bytes // 4 :].view("<u8")
    frames = replace(
        frames,
        thread=frames.thread + task.datastream.thread_shift,
        digest=(first_words @ _DIGEST_WEIGHTS[: first_words.shape[1]]).view(np.int64),
    )
    # Fill in just a part of a payload is found when that is loaded.
    (suspects,) = np.nonzero((first_words[:, 0] == FILL_PAIR) & (frames.state == GOOD))
    payloads = offsets[suspects] + format.header_bytes
    frames.state[suspects[is_all_fill(source, payloads, format.shape.payload_bytes)]] = FILLED
    frames.state[source.is_broken(offsets, offsets + format.frame_bytes)] = CUT
    (bad,) = np.nonzero(frames.state != GOOD)
    return FoundFrames(
        select(frames, frames.state == GOOD),
        frames.thread[bad],
        np.append(offsets[bad], np.array(finder.spoilt_offsets, np.int64)),
        np.append(frames.state[bad], np.array(finder.spoilt_states, np.int8)),
        task.stop,
    )


def _unwrapped(frames: Frames, task: FrameSearch) -> Frames:
    """Undo the wrapping of frame numbers: a low one after a high one is of the second lap."""
    format = task.format
    if not format.number_period or not len(frames):
        return frames
    earlier = task.earlier
    if earlier is None:
        back = (int(np.median(frames.number[:5])) + _MAX_DISORDER_FRAMES) * format.stride
        start = max(
            task.start - min(back, 2 * format.number_period * format.stride), task.datastream.start
        )
        stop = min(start + 64 * format.stride, task.start)
        earlier = _find_as_numbered(replace(task, start=start, stop=stop)).frames
    numbers = frames.number.copy()
    for second in np.unique(frames.second).tolist():
        in_second = frames.second == second
        highest = earlier.number[earlier.second == second].max(initial=0)
        highest = np.maximum(np.maximum.accumulate(numbers[in_second]), highest)
        is_wrapped = (highest > numbers[in_second] + _MAX_DISORDER_FRAMES) | (
            second == format.wrapped_second
        )
        numbers[in_second] += format.number_period * (
            is_wrapped & (numbers[in_second] < format.number_period)
        )
    return replace(frames, number=numbers)


class _FrameFinder:
    """A search that steps from header to header, and looks around where the next is out of
    place."""

    def __init__(self, task: FrameSearch) -> None:
        self._source, self._format = task.source, task.format
        self._start, self._stop = task.start, task.stop
        self._end = min(task.stop + lookahead(task.format), task.source.size, task.datastream.stop)
        self._width = task.format.header_bytes + min(task.format.shape.payload_bytes, _DIGEST_BYTES)
        self.heads = [np.empty((0, self._width // 4), "<u4")]
        self.offsets = [np.empty(0, np.int64)]
        self.spoilt_offsets: list[int] = []
        self.spoilt_states: list[int] = []

    def run(self) -> None:
        """Collect the heads and offsets of the range's intact frames, and note the spoilt ones."""
        position = self._next_header(self._start)
        phase = 0 if position is None else (position - self._start) % self._format.stride
        self._note_stand_ins(self._start + phase, position)
        reach = self._stop - self._start
        while position is not None and position < self._stop:
            stop = min(position + reach, self._stop)
            following = self._follow_grid(position, stop)
            # Where the grid keeps shifting, looking far along it is wasted.
            reach = 4 * ((following or stop) - position)
            position = following

    def _heads(self, position: int, count: int = 1, width: int = 0) -> IntArray:
        """Return the words at the start of `count` successive frames, shaped (count, n_words)."""
        rows = self._source.rows(position, self._format.stride, count, width or self._width)
        return rows.view("<u4")

    def _next_header(self, position: int) -> int | None:
        format, step = self._format, _SEARCH_BYTES[0]
        while position + format.header_bytes <= self._end:
            data = self._source.read(
                position, min(step + format.header_bytes, self._end - position)
            )
            at = data.find(format.marker, format.marker_offset) - format.marker_offset
            while 0 <= at <= len(data) - format.header_bytes:
                if format.matches(np.frombuffer(data, "<u4", 4, at)[:, None])[0]:
                    return position + at
                at = data.find(format.marker, at + 1 + format.marker_offset) - format.marker_offset
            position, step = position + step, min(2 * step, _SEARCH_BYTES[1])
        return None

    def _follow_grid(self, position: int, stop: int) -> int | None:
        """Take the frames at whole strides from `position` to `stop`; return the next header."""
        format, stride = self._format, self._format.stride
        n_wanted = -(-(stop - position) // stride)
        n_readable = max((self._end - format.header_bytes - position) // stride + 1, 0)
        heads = self._heads(position, min(n_wanted + 1, n_readable))
        is_header = np.append(format.matches(heads.T), False)
        keep = is_header[: min(n_wanted, n_readable)].copy()
        resume: int | None = position + n_wanted * stride
        for index in np.flatnonzero(keep & ~is_header[1 : len(keep) + 1]).tolist():
            at = position + index * stride
            following = self._next_header(at + 1)
            keep[index] = self._is_intact(at, following)
            if not keep[index]:
                self.spoilt_offsets.append(at)
                self.spoilt_states.append(CUT)
            self._note_stand_ins(at + stride, following)
            if following is None or following >= stop or (following - at) % stride:
                keep, resume = keep[: index + 1], following
                break
        (kept,) = np.nonzero(keep)
        self.heads.append(heads[: len(keep)] if len(kept) == len(keep) else heads[kept])
        self.offsets.append(position + kept * stride)
        return resume

    def _is_intact(self, at: int, following: int | None) -> bool:
        """Return True if a frame with no header right after it seems to have lost no bytes."""
        source, format = self._source, self._format
        end, after = at + format.frame_bytes, at + format.stride
        if end > self._end:
            return False
        # A known break explains a spoilt header.
        if source.is_broken(np.array([end - 1]), np.array([after + format.header_bytes]))[0]:
            return True
        if following is not None and following < after:
            return False
        behind = source.read(after, min(40, self._end - after))
        is_blank = not any(behind[:16])
        # Cut short and then padded, unless the input is dead and gave zeros throughout.
        if is_blank and not any(source.read(end - 8, 8)):
            payload = source.read(at + format.header_bytes, format.shape.payload_bytes)
            return not behind and not payload.strip(b"\0")
        if len(behind) < format.header_bytes or source.ends_a_file(end):
            return True
        # Fill for a lost frame begins just where that would, or just after its header.
        if is_blank or behind.startswith(FILL_BYTES) or behind.find(FILL_BYTES * 2) in (16, 32):
            return True
        # Only the next header was spoilt, if a later one is still in its place.
        in_place = range(after, after + _LOOKAHEAD_FRAMES * format.stride, format.stride)
        if following is not None and following in in_place:
            return True
        header, other = self._heads(at, 2)
        return bool(format.stand_ins(other[:, None])[0]) or format.is_sibling(header, other)

    def _note_stand_ins(self, start: int, following: int | None) -> None:
        """Note the frames that a recorder made up for lost ones, up to the next true header."""
        stride = self._format.stride
        limit = (self._end if following is None else following) + self._format.gap_bytes
        offsets = np.arange(start, min(self._stop, limit - stride + 1), stride)
        if len(offsets):
            heads = self._heads(start, len(offsets), 48)
            is_filled = rows_with_fill(heads)
            is_known = is_filled | self._format.stand_ins(heads.T)
            self.spoilt_offsets += offsets[is_known].tolist()
            self.spoilt_states += np.where(is_filled, FILLED, INVALID)[is_known].tolist()
