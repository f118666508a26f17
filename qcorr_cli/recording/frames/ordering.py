"""Place frames by their time stamps, however they lie in the file."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import Array, join, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.base import Description, Mapper
from qcorr_cli.recording.containers.sources import Pipe
from qcorr_cli.recording.frames.extents import FrameExtent, Payloads
from qcorr_cli.recording.frames.layout import PART_FILLED, FrameFormat, Frames
from qcorr_cli.recording.frames.scan import ByteRange, Scan, lookahead, scan
from qcorr_cli.recording.frames.stamps import StampCheck, tolerance_for
from qcorr_cli.recording.frames.survey import reorder_limit

CHUNK_BYTES = 64 << 20
_PIPE_CHUNK_BYTES = 16 << 20
_CHUNK_FRAMES = 1 << 16
_MAX_STRAYS = 16
"""More misplaced frames than this are no accident, and end the run."""
_PIPE_PATIENCE = 2
"""Seconds of later data after which a pipe's missing frame is given up, to keep rows coming."""


@dataclass(frozen=True)
class Timeline:
    """All that is needed to turn a recording's headers into sample numbers."""

    description: Description
    payloads: Payloads
    format: FrameFormat
    frames_per_second: int

    def slots(self, frames: Frames) -> Array:
        """Frames since the epoch. Capped, so that no stamp can overflow a sample number."""
        cap = (1 << 61) // (self.frames_per_second * self.format.shape.samples_per_frame)
        seconds = np.clip(frames.second - int(self.description.epoch), -cap, cap)
        return seconds * self.frames_per_second + frames.number


@dataclass(frozen=True)
class _Placed:
    slot: Array
    thread: Array
    offset: Array
    mask: Array
    has_fill: Array
    in_sequence: Array


@dataclass
class _Chunk:
    frames: _Placed
    first: int
    middle: int
    """The lowest slot, and the median when the chunk was scanned."""
    byte_range: tuple[int, int]


class FrameCursor:
    """Scans ahead just far enough: until the frames asked for are all there, or overdue."""

    def __init__(
        self, timeline: Timeline, threads: list[int], start: int, offset: int, mapper: Mapper
    ) -> None:
        self._timeline, self._source = timeline, timeline.payloads.source
        self._frame_samples = timeline.format.shape.samples_per_frame
        self._threads = np.array(threads)
        # Thread ids as indices: −1 if not wanted, −2 if the survey never saw it.
        ids = np.array(timeline.description.thread_ids)
        self._index_of = np.full(1024, -2)
        self._index_of[ids] = -1
        self._index_of[ids[threads]] = threads
        self._limit = reorder_limit(self._source, timeline.format)
        self._check = StampCheck(tolerance_for(timeline.frames_per_second))
        self._chunks: list[_Chunk] = []
        self._scanned, self._ended = offset, False
        self._scans = mapper(scan, self._ranges(offset))
        self._first_slot = self._next_slot = start // self._frame_samples
        self._last_used: int | None = None
        self._holes: deque[tuple[int, int]] = deque(maxlen=4096)
        self._latest = np.full(len(ids), -1)
        self._ends = np.full(len(ids), -(1 << 62))
        self._losses: Counter[str] = Counter()
        self._n_misnumbered = 0

    def take(self, start: int, stop: int) -> FrameExtent:
        low, high = start // self._frame_samples, -(-stop // self._frame_samples)
        self._drop_before(low)
        while (found := self._settled(low, high)) is None:
            self._pull(patience=None)
            self._drop_before(low)
        frames, duplicates = found
        self._account(frames, duplicates, max(low, self._next_slot), high)
        first = frames.slot * self._frame_samples
        np.maximum.at(self._ends, frames.thread, first + self._frame_samples)
        payload = frames.offset + self._timeline.format.header_bytes
        runs = np.stack(
            [frames.thread, first, first + self._frame_samples, payload, frames.mask], 1
        )
        payloads = self._timeline.payloads
        if isinstance(self._source, Pipe):
            payloads = replace(payloads, source=self._source.snapshot())
        return FrameExtent(payloads, runs, frames.has_fill)

    def next_sample(self, position: int) -> int | None:
        slot = position // self._frame_samples
        while True:
            self._drop_before(slot)
            nearest = min(self._chunks, key=lambda chunk: chunk.first, default=None)
            if nearest and (nearest.first == slot or self._ended or self._overdue(nearest, slot)):
                return max(position, nearest.first * self._frame_samples)
            if self._ended:
                return None
            self._pull(patience=None)

    def ends(self) -> list[int]:
        return self._ends.tolist()

    def would_wait(self, start: int, stop: int) -> bool:
        if not isinstance(self._source, Pipe):
            return False
        low, high = start // self._frame_samples, -(-stop // self._frame_samples)
        while self._settled(low, high) is None:
            if not self._pull(patience=0.05):
                return True
        return False

    def losses(self) -> Counter[str]:
        losses = self._losses.copy()
        losses["wild_time"] += self._check.n_wild
        if self._last_used is not None:
            starts = np.array(self._timeline.description.starts)[self._threads]
            first = max(self._first_slot, int(starts.min()) // self._frame_samples)
            goes_on = any(chunk.frames.slot.max() >= self._next_slot for chunk in self._chunks)
            stop = max(self._last_used + 1, self._next_slot * goes_on)
            holes = (stop - first) * len(self._threads) - losses["frames"]
            explained = ("invalid", "fill", "cut", "bad_time", "wild_time", "late")
            losses["missing"] = holes - sum(losses[cause] for cause in explained)
        return +losses

    def _ranges(self, offset: int) -> Iterator[ByteRange]:
        format = self._timeline.format
        step = min(max(CHUNK_BYTES // format.stride, 1), _CHUNK_FRAMES) * format.stride
        for start in range(offset, self._source.size, step):
            yield ByteRange(self._source, format, start, min(start + step, self._source.size))

    def _pull(self, patience: float | None) -> bool:
        """Index one more chunk. False if a pipe had none ready."""
        if isinstance(self._source, Pipe):
            found = self._scan_pipe(self._source, patience)
            if found is None:
                return False
            self._ended = self._source.ended and found.stop >= self._source.size
        else:
            interrupts.check()
            found = next(self._scans, None)
            self._ended = found is None or found.stop >= self._source.size
        if found:
            self._admit(found)
        return True

    def _scan_pipe(self, pipe: Pipe, patience: float | None) -> Scan | None:
        format, start = self._timeline.format, self._scanned
        # A frame whose stamp is still in doubt lies just before `start`.
        recent = (max(start - 2 * format.stride * len(self._latest), 0), pipe.size)
        pipe.keep_only([*(chunk.byte_range for chunk in self._chunks), recent])
        most = min(max(_PIPE_CHUNK_BYTES // format.stride, 1), _CHUNK_FRAMES) * format.stride
        if patience is None:
            pipe.fill(start + format.stride + lookahead(format))
        pipe.fill(start + most + lookahead(format), patience or 0.05)
        ready = (pipe.size - lookahead(format) - start) // format.stride * format.stride
        if ready <= 0 and not pipe.ended:
            return None
        stop = min(start + most, pipe.size if pipe.ended else start + ready)
        return scan(ByteRange(pipe, format, start, stop))

    def _admit(self, found: Scan) -> None:
        self._scanned = found.stop
        self._losses.update(found.losses)
        index = self._index_of[found.frames.thread]
        self._losses["unknown_thread"] += int(np.count_nonzero(index == -2))
        frames, steps = self._check.pass_on(select(found.frames, index >= 0), self._ended)
        slots = self._timeline.slots(frames)
        usable = self._numbered_rightly(frames, steps) & self._in_time(slots)
        if not usable.any():
            return
        threads, has_fill = self._index_of[frames.thread], frames.state == PART_FILLED
        placed = _Placed(slots, threads, frames.offset, frames.mask, has_fill, steps == 1)
        placed = select(placed, usable)
        last_of_thread = np.append(placed.thread[1:] != placed.thread[:-1], True)
        self._latest[placed.thread[last_of_thread]] = placed.slot[last_of_thread]
        middle = int(np.partition(placed.slot, len(placed.slot) // 2)[len(placed.slot) // 2])
        byte_range = int(placed.offset.min()), found.stop + self._timeline.format.stride
        # Frames still ahead of what came a whole reorder limit later have a wrong time.
        for chunk in [c for c in self._chunks if c.first > middle]:
            if byte_range[0] - chunk.byte_range[1] > self._limit:
                self._losses["wild_time"] += len(chunk.frames.slot)
                self._chunks = [other for other in self._chunks if other is not chunk]
        self._chunks.append(_Chunk(placed, int(placed.slot.min()), middle, byte_range))

    def _numbered_rightly(self, frames: Frames, steps: Array) -> Array:
        timeline = self._timeline
        right = frames.number < timeline.frames_per_second
        if timeline.description.sample_rate is None:
            right &= frames.second == int(timeline.description.epoch)
        self._losses["wild_time"] += int(np.count_nonzero(~right))
        self._n_misnumbered += int(np.count_nonzero(~right & (steps == 1)))
        if self._n_misnumbered > _MAX_STRAYS:
            raise QcorrError(
                f"{timeline.description.name}: its frame numbers run past what its first part "
                "showed. Give the true rate with --sample-rate."
            )
        return right

    def _in_time(self, slots: Array) -> Array:
        """Whether frames can still be used; those that cannot are counted."""
        gone = slots < self._next_slot
        if gone.any():
            early = slots < min(self._timeline.description.starts) // self._frame_samples
            passed = slots[gone & (slots >= self._first_slot)]
            late = sum(np.count_nonzero((passed >= a) & (passed < b)) for a, b in self._holes)
            self._losses["duplicate"] += len(passed) - int(late)
            self._losses["late"] += int(late + np.count_nonzero(early))
            if self._losses["late"] > _MAX_STRAYS:
                raise out_of_order(self._timeline.description.name, self._limit)
        return ~gone

    def _overdue(self, chunk: _Chunk, slot: int) -> bool:
        """Whether frames before this chunk, and from `slot` on, can no longer be expected."""
        if isinstance(self._source, Pipe):
            lead = self._latest[self._threads].min() - max(slot, chunk.first)
            if lead > _PIPE_PATIENCE * self._timeline.frames_per_second:
                return True
        return self._scanned - chunk.byte_range[1] >= self._limit

    def _settled(self, low: int, high: int) -> tuple[_Placed, Array] | None:
        """The frames of these slots by thread and time, and the slots of their duplicates; None
        while more may come."""
        near = [chunk for chunk in self._chunks if chunk.first < high]
        beyond = next((chunk for chunk in self._chunks if chunk.middle >= high), None)
        closed = self._ended or (beyond is not None and self._overdue(beyond, high))
        wanted = (high - low) * len(self._threads)
        inside = [(c.frames.slot >= low) & (c.frames.slot < high) for c in near]
        if not closed and sum(map(np.count_nonzero, inside)) < wanted:
            return None
        nothing = _Placed(*[np.empty(0, np.int64)] * 4, *[np.empty(0, bool)] * 2)
        frames = join([nothing, *(select(c.frames, i) for c, i in zip(near, inside, strict=True))])
        # Of two frames with one stamp, trust the one that followed its predecessor.
        place = frames.thread * (high - low) + (frames.slot - low)
        order = np.argsort(place * 2 + ~frames.in_sequence, kind="stable")
        is_first = np.diff(place[order], prepend=-1) != 0
        if not closed and np.count_nonzero(is_first) < wanted:
            return None
        return select(frames, order[is_first]), frames.slot[order[~is_first]]

    def _account(self, frames: _Placed, duplicates: Array, low: int, high: int) -> None:
        fresh = frames.slot[frames.slot >= low]
        self._note_present(fresh)
        self._losses["duplicate"] += int(np.count_nonzero(duplicates >= low))
        if len(fresh) < (high - self._next_slot) * len(self._threads):
            self._holes.append((self._next_slot, high))
        self._next_slot = max(self._next_slot, high)

    def _note_present(self, slots: Array) -> None:
        self._losses["frames"] += len(slots)
        if len(slots):
            self._last_used = max(int(slots.max()), self._last_used or 0)

    def _drop_before(self, slot: int) -> None:
        for chunk in self._chunks:
            if chunk.first < slot:
                if self._next_slot < slot:  # passed over in the other recording's gap: not lost
                    slots = chunk.frames.slot
                    self._note_present(slots[(slots >= self._next_slot) & (slots < slot)])
                chunk.frames = select(chunk.frames, chunk.frames.slot >= slot)
                chunk.first = int(chunk.frames.slot.min(initial=1 << 62))
        self._chunks = [chunk for chunk in self._chunks if len(chunk.frames.slot)]


def out_of_order(name: str, limit: int) -> QcorrError:
    return QcorrError(
        f"{name}: frames lie further out of order than qcorr can mend ({limit >> 20} MiB, and in a "
        f"pipe {_PIPE_PATIENCE} s). Give threads or scans that were joined as separate files, "
        "or name a file instead of a pipe."
    )
