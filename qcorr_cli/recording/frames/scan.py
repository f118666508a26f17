"""Find the intact frames in any range of bytes, whatever lies between them.

A frame belongs to the range in which its header starts, and is judged only by the bytes near it,
so the result does not depend on how a recording is cut into ranges.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import Array, select
from qcorr_cli.recording.blocks import MARGIN
from qcorr_cli.recording.containers.sources import Bytes
from qcorr_cli.recording.frames.layout import (
    BAD_TIME,
    FILL_BYTES,
    FILL_PAIR,
    FILLED,
    GOOD,
    INVALID,
    PART_FILLED,
    FrameFormat,
    Frames,
    words_at,
)

_LOOKAHEAD_FRAMES = 3
_SEARCH_BYTES = 1 << 14


@dataclass(frozen=True)
class ByteRange:
    source: Bytes
    format: FrameFormat
    start: int
    stop: int


@dataclass(frozen=True)
class Scan:
    frames: Frames
    """Those with usable samples, in file order."""
    unusable_threads: Array
    """The thread ids of frames that were whole but marked invalid or filled."""
    losses: Counter[str]
    stop: int


def lookahead(format: FrameFormat) -> int:
    return _LOOKAHEAD_FRAMES * format.stride + format.header_bytes


def scan(task: ByteRange) -> Scan:
    format = task.format
    step = max(task.source.view_bytes // format.stride, 1) * format.stride
    found = _Found(format)
    for start in range(task.start, task.stop, step):
        _Piece(task.source, format, start, min(step, task.stop - start), found).examine()
    frames = format.parse(np.concatenate(found.words, axis=1), np.concatenate(found.offsets))
    frames.state[:] = np.where(frames.state == GOOD, np.concatenate(found.fill), frames.state)
    counts = np.bincount(frames.state, minlength=PART_FILLED + 1).tolist()
    losses = found.losses + Counter(
        invalid=counts[INVALID],
        bad_time=counts[BAD_TIME],
        fill=counts[FILLED],
        part_fill=counts[PART_FILLED],
    )
    usable = (frames.state == GOOD) | (frames.state == PART_FILLED)
    losses["masked"] = int(np.count_nonzero(usable & (frames.mask != -1)))
    # This may be negative for one range, as a frame overhangs it; the sum over all is right.
    accounted = len(frames) + found.losses["fill"]
    losses["stray_bytes"] = task.stop - task.start - accounted * format.stride
    return Scan(select(frames, usable), frames.thread[~usable], losses, task.stop)


class _Found:
    def __init__(self, format: FrameFormat) -> None:
        self.words = [np.empty((format.header_bytes // 4, 0), "<u4")]
        self.offsets = [np.empty(0, np.int64)]
        self.fill = [np.empty(0, np.int8)]
        self.losses: Counter[str] = Counter()


class _Piece:
    def __init__(
        self, source: Bytes, format: FrameFormat, start: int, n_own: int, found: _Found
    ) -> None:
        self.source, self.format, self.found = source, format, found
        self.start, self.n_own = start, n_own
        self.data = source.view(start, n_own + lookahead(format))[MARGIN:-MARGIN]
        self.size = len(self.data)

    def examine(self) -> None:
        position = self._next_header(0)
        first = self.n_own if position is None else min(position, self.n_own)
        self._count_fill(first % self.format.stride, first)
        reach = self.n_own
        while position is not None and position < self.n_own:
            stop = min(position + reach, self.n_own)
            following = self._follow_grid(position, stop)
            # Where the grid keeps shifting, looking far along it is wasted.
            reach = 4 * ((following or stop) - position)
            position = following

    def _headers(self, position: int, count: int = 1) -> Array:
        format = self.format
        return words_at(self.data, position, format.header_bytes // 4, count, format.stride)

    def _next_header(self, position: int) -> int | None:
        format = self.format
        while position + format.header_bytes <= self.size:
            start = position + format.marker_offset
            at = self.data[start : start + _SEARCH_BYTES + 3].tobytes().find(format.marker)
            position += _SEARCH_BYTES if at < 0 else at
            if at >= 0:
                whole = position + format.header_bytes <= self.size
                if whole and format.matches(self._headers(position))[0]:
                    return position
                position += 1
        return None

    def _follow_grid(self, position: int, stop: int) -> int | None:
        """Take the frames at whole strides from `position` to `stop`; return the next header."""
        format, stride = self.format, self.format.stride
        n_wanted = -(-(stop - position) // stride)
        n_readable = (self.size - format.header_bytes - position) // stride + 1
        words = np.ascontiguousarray(self._headers(position, min(n_wanted + 1, n_readable)).T).T
        is_header = np.append(format.matches(words), False)
        keep = is_header[: min(n_wanted, n_readable)].copy()
        resume: int | None = position + n_wanted * stride
        for index in np.flatnonzero(keep & ~is_header[1 : len(keep) + 1]).tolist():
            at = position + index * stride
            following = self._next_header(at + 1)
            keep[index] = self._is_intact(at, following)
            self.found.losses["cut"] += not keep[index]
            self._count_fill(at + stride, min(following or self.n_own, self.n_own))
            if following is None or following >= stop or (following - at) % stride:
                keep, resume = keep[: index + 1], following
                break
        (kept,) = np.nonzero(keep)
        if kept.size:
            self.found.words.append(words[:, kept])
            self.found.offsets.append(self.start + position + kept * stride)
            self.found.fill.append(self._fill_states(position, kept[-1] + 1)[kept])
        return resume

    def _is_intact(self, at: int, following: int | None) -> bool:
        """For a frame with no header right after it: could bytes of it have been lost?"""
        format = self.format
        end, after = at + format.frame_bytes, at + format.stride
        if end > self.size or (following is not None and following < after):
            return False
        behind = self.data[after : after + 16].tobytes()
        # Cut short and then padded, unless the input is dead and gave zeros throughout.
        if not any(behind) and not self.data[end - 8 : end].any():
            return not self.data[at + format.header_bytes : end].any() and not behind
        if self.size - after < format.header_bytes or self.source.ends_a_file(self.start + end):
            return True
        if not any(behind) or behind.startswith(FILL_BYTES):
            return True
        # Only the next header was spoilt, if a later one is still in its place.
        in_place = range(after, after + _LOOKAHEAD_FRAMES * format.stride, format.stride)
        if following is not None and following in in_place:
            return True
        return format.is_sibling(self._headers(at)[:, 0], self._headers(after)[:, 0])

    def _count_fill(self, start: int, stop: int) -> None:
        """Count whole frames of the fill word, header and all."""
        for at in range(start, stop, self.format.stride):
            self.found.losses["fill"] += FILL_BYTES * 2 in self.data[at : at + 24].tobytes()

    def _fill_states(self, position: int, n_frames: int) -> Array:
        format = self.format
        n_words, first = format.stride // 8, format.header_bytes // 8
        size = (n_frames - 1) * n_words + format.frame_bytes // 8
        is_fill = np.empty(n_frames * n_words, bool)
        is_fill[size:] = False
        np.equal(
            self.data[position : position + 8 * size].view("<u8"), FILL_PAIR, out=is_fill[:size]
        )
        states = np.full(n_frames, GOOD, np.int8)
        if is_fill.any():
            in_payload = is_fill.reshape(n_frames, -1)[:, first : format.frame_bytes // 8]
            states[in_payload.any(axis=1)] = PART_FILLED
            states[in_payload.all(axis=1)] = FILLED
        return states
