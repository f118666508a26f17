"""Index frames by their time stamps, however they lie in their datastreams, for a cursor.

Headers are read just far enough ahead: until the frames asked for are all there, or overdue.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import BoolArray, IntArray, join, select
from qcorr_cli.compilation.when_to_compile import FILL_SEARCH_COST, worth_compiling
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import ByteSource
from qcorr_cli.recording.containers.pipes import Pipe
from qcorr_cli.recording.frames.frame_finding import (
    FoundFrames,
    FrameSearch,
    find_frames,
    lookahead,
)
from qcorr_cli.recording.frames.frame_format import MAX_THREAD_IDS, Datastream, Frames
from qcorr_cli.recording.frames.frame_losses import (
    MAX_PIPE_DISORDER_SECONDS,
    DamageMap,
    FrameLosses,
)
from qcorr_cli.recording.frames.payload_reading import FrameExtent
from qcorr_cli.recording.frames.time_stamps_and_duplicates import (
    MASK,
    N_TABLE_ROWS,
    OFFSET,
    SLOT,
    THREAD,
    StampCheck,
    Timeline,
    choose_frames,
    frames_between,
    sort_by_stamp,
    stamp_tolerance,
)
from qcorr_cli.recording.loss_statistics import UNKNOWN_THREAD, WILD
from qcorr_cli.recording.recording_interface import Mapper
from qcorr_cli.recording.time_ordered_cursor import BRIEF_WAIT_SECONDS, ENDLESS, MAX_MISPLACED_UNITS

_MAX_BATCH_FRAMES = 1 << 16
"""The most frames that are indexed at a time."""
_NOT_WANTED, _NEVER_SEEN = -1, -2
"""The marks for a thread that was not asked for, and for one that the header scan did not see."""

BATCH_BYTES = 128 << 20
"""The bytes of a file that are indexed at a time. A batch of any size costs a few ms of Python."""
_PIPE_BATCH_BYTES = 16 << 20
"""The most bytes of a pipe that are indexed at a time."""
_MAX_DATASTREAMS_AT_FULL_BATCHES = 4
"""The most datastreams that get batches of full size. More get shorter ones, or the index would run
further ahead than the page cache holds."""


@dataclass
class FrameBatch:
    """The frames that one search of a range of bytes found, less those that have been passed."""

    table: IntArray
    """The frame table, which is sorted by slot and never empty."""
    middle: int
    """The median slot of the frames when they were found."""
    byte_range: tuple[int, int]

    @property
    def first(self) -> int:
        """The slot of the earliest frame that is left."""
        return int(self.table[SLOT, 0])


class DatastreamIndex:
    """The frames of one datastream, which are found a batch at a time and held until wanted.

    `threads` are those that are wanted, and `offset` is the byte at which to begin.
    """

    def __init__(
        self,
        timeline: Timeline,
        datastream: Datastream,
        offset: int,
        threads: list[int],
        batch_bytes: int,
        losses: FrameLosses,
        mapper: Mapper,
    ) -> None:
        self._timeline, self._source, self._datastream = (
            timeline,
            timeline.payloads.source,
            datastream,
        )
        self._threads, self._losses = threads, losses
        ids, stride = np.array(timeline.thread_ids), timeline.format.stride
        self._index_of = np.full(MAX_THREAD_IDS, _NEVER_SEEN, np.int16)
        self._index_of[ids] = _NOT_WANTED
        self._index_of[ids[threads]] = threads
        self._batch_bytes = min(max(batch_bytes // stride, 1), _MAX_BATCH_FRAMES) * stride
        self._check = StampCheck(stamp_tolerance(timeline.frames_per_second))
        self._damage = DamageMap(timeline, datastream, offset)
        self._searched_to, self._search_results = offset, mapper(find_frames, self._ranges(offset))
        self._earlier: Frames | None = None
        self._latest = np.full(len(ids), -1)
        self._n_misnumbered = 0
        self.batches: list[FrameBatch] = []
        self.ended = False
        self.reach = -ENDLESS
        """The slot that the search has come to."""

    def read_more(self, timeout: float | None) -> bool:
        """Index one more batch. Return False if a pipe had none ready within `timeout` seconds."""
        if isinstance(self._source, Pipe):
            found_frames = self._search_pipe(self._source, timeout)
            if found_frames is None:
                return False
            self.ended = self._source.ended and found_frames.stop >= self._source.size
        else:
            interrupts.check()
            found_frames = next(self._search_results, None)
            self.ended = found_frames is None or found_frames.stop >= self._datastream.stop
        if found_frames:
            self._admit(found_frames)
        return True

    def is_closed_before(self, slot: int) -> bool:
        """Return True if frames before `slot` can no longer be expected."""
        beyond = next((batch for batch in self.batches if batch.middle >= slot), None)
        return self.ended or (beyond is not None and self._overdue(beyond, slot))

    def is_sure_of_next(self, slot: int) -> bool:
        """Return True if no frame from `slot` on can come before those that are held."""
        nearest = min(self.batches, key=lambda batch: batch.first, default=None)
        return self.ended or (nearest is not None and self._overdue(nearest, slot))

    def drop_before(self, slot: int) -> list[IntArray]:
        """Let go of the frames before `slot`, and return their frame tables."""
        dropped = []
        for batch in self.batches:
            if batch.first < slot:
                cut = batch.table[SLOT].searchsorted(slot)
                dropped.append(batch.table[:, :cut])
                batch.table = batch.table[:, cut:]
        self.batches = [batch for batch in self.batches if batch.table.size]
        return dropped

    def _ranges(self, offset: int) -> Iterator[FrameSearch]:
        """Yield the ranges of bytes to search. The first is short, so a short job reads little."""
        format, start = self._timeline.format, offset
        n_bytes = -(-self._batch_bytes // (4 * format.stride)) * format.stride
        while start < self._datastream.stop:
            stop = min(start + n_bytes, self._datastream.stop)
            yield FrameSearch(self._source, format, self._datastream, start, stop)
            start, n_bytes = stop, min(2 * n_bytes, self._batch_bytes)

    def _search_pipe(self, pipe: Pipe, timeout: float | None) -> FoundFrames | None:
        """Return the frames that have arrived in a pipe, or None if there are none yet."""
        format, start = self._timeline.format, self._searched_to
        # A frame whose stamp is still undecided lies just before `start`.
        recent = (max(start - 2 * format.stride * len(self._latest), 0), pipe.size)
        pipe.keep_only([*(batch.byte_range for batch in self.batches), recent])
        if timeout is None:
            pipe.wait_for(start + format.stride + lookahead(format))
        pipe.wait_for(start + self._batch_bytes + lookahead(format), timeout or BRIEF_WAIT_SECONDS)
        ready = (pipe.size - lookahead(format) - start) // format.stride * format.stride
        if ready <= 0 and not pipe.ended:
            return None
        stop = min(start + self._batch_bytes, pipe.size if pipe.ended else start + ready)
        found_frames = find_frames(
            FrameSearch(pipe, format, self._datastream, start, stop, self._earlier)
        )
        self._earlier = found_frames.frames if len(found_frames.frames) else self._earlier
        return found_frames

    def _admit(self, found_frames: FoundFrames) -> None:
        """Check the stamps of newly found frames, count the damage, and hold the usable ones."""
        self._searched_to = found_frames.stop
        index = self._index_of[found_frames.frames.thread]
        frames, steps, wild = self._check.pass_on(
            select(found_frames.frames, index >= 0), self.ended
        )
        right = self._numbered_rightly(frames, steps)
        rejected = {
            WILD: np.append(wild, frames.offset[~right]),
            UNKNOWN_THREAD: found_frames.frames.offset[index == _NEVER_SEEN],
        }
        threads, slots = self._index_of[frames.thread], self._timeline.slots(frames)
        self._losses.note_damage(
            self._damage.place(
                found_frames, rejected, frames.offset[right], slots[right], self.ended
            )
        )
        if isinstance(self._source, Pipe):
            self._latest[threads[right]] = slots[right]
        table = np.stack([threads, slots, frames.offset, frames.mask, frames.digest, steps])
        table = self._losses.in_time(select(table, right))
        if table.size:
            self._hold(
                table, int(frames.offset.min()), found_frames.stop + self._timeline.format.stride
            )

    def _hold(self, table: IntArray, first_byte: int, last_byte: int) -> None:
        if (table[SLOT, 1:] < table[SLOT, :-1]).any():
            table = select(table, np.argsort(table[SLOT], kind="stable"))
        self.reach = int(table[SLOT, table.shape[1] // 2])
        # Frames still ahead of what came a whole reorder limit later have a wrong time.
        for batch in [batch for batch in self.batches if batch.first > self.reach]:
            if first_byte - batch.byte_range[1] > self._timeline.reorder_limit:
                self._losses.note("wild_time", batch.table.shape[1])
                self.batches = [other for other in self.batches if other is not batch]
        self.batches.append(FrameBatch(table, self.reach, (first_byte, last_byte)))

    def _numbered_rightly(self, frames: Frames, steps: IntArray) -> BoolArray:
        """Return which frames have numbers that fit the frame rate. Refuse if many do not."""
        timeline = self._timeline
        right = frames.number < timeline.frames_per_second
        if timeline.description.sample_rate is None:
            right &= frames.second == int(timeline.description.epoch)
        self._n_misnumbered += int(np.count_nonzero(~right & (steps == 1)))
        if self._n_misnumbered > MAX_MISPLACED_UNITS:
            raise QcorrError(
                f"{timeline.description.name}: its frame numbers run past what its first part "
                "showed. Give the true rate with --sample-rate."
            )
        return right

    def _overdue(self, batch: FrameBatch, slot: int) -> bool:
        """Return True if frames before this batch, from `slot` on, can no longer be expected."""
        if isinstance(self._source, Pipe):
            lead = self._latest[self._threads].min() - max(slot, batch.first)
            if lead > MAX_PIPE_DISORDER_SECONDS * self._timeline.frames_per_second:
                return True
        return self._searched_to - batch.byte_range[1] >= self._timeline.reorder_limit


class FrameIndex:
    """The `UnitIndex` of a framed recording, which merges the frames of its datastreams.

    `offsets` says at which byte to begin in each datastream that holds any of the threads.
    """

    def __init__(
        self,
        timeline: Timeline,
        threads: list[int],
        start: int,
        offsets: dict[Datastream, int],
        mapper: Mapper,
    ) -> None:
        self._timeline, source = timeline, timeline.payloads.source
        self._frame_samples, self._n_threads = timeline.format.shape.samples_per_frame, len(threads)
        self._losses = FrameLosses(timeline, threads, start // self._frame_samples)
        batch_bytes = _PIPE_BATCH_BYTES if isinstance(source, Pipe) else BATCH_BYTES
        batch_bytes //= max(-(-len(offsets) // _MAX_DATASTREAMS_AT_FULL_BATCHES), 1)
        self._datastreams = [
            DatastreamIndex(
                timeline, datastream, offset, threads, batch_bytes, self._losses, mapper
            )
            for datastream, offset in offsets.items()
        ]
        self._sorted = sort_by_stamp(np.empty((N_TABLE_ROWS, 0), np.int64))
        """The frames of the range that `reader_for` last found complete."""
        self._n_bytes_taken = 0

    def reader_for(self, start: int, stop: int) -> DatastreamIndex | None:
        """Return the datastream to read next, while frames of this range are absent but due."""
        low, high = self._slots(start, stop)
        tables = [
            frames_between(batch.table, low, high)
            for batch in self._batches()
            if batch.first < high
        ]
        unclosed = [
            datastream for datastream in self._datastreams if not datastream.is_closed_before(high)
        ]
        n_wanted = (high - low) * self._n_threads
        if unclosed and sum(table.shape[1] for table in tables) < n_wanted:
            return _furthest_behind(unclosed)
        self._sorted = sort_by_stamp(join(tables or [np.empty((N_TABLE_ROWS, 0), np.int64)]))
        _, is_first = self._sorted
        return (
            _furthest_behind(unclosed)
            if unclosed and np.count_nonzero(is_first) < n_wanted
            else None
        )

    def reader_for_next(self, position: int) -> DatastreamIndex | None:
        """Return the datastream to read next, while it may hold a frame before those found."""
        slot = position // self._frame_samples
        if self.first_sample() == slot * self._frame_samples:
            return None
        unsure = [
            datastream for datastream in self._datastreams if not datastream.is_sure_of_next(slot)
        ]
        return _furthest_behind(unsure) if unsure else None

    def first_sample(self) -> int | None:
        """Return the first sample of the earliest frame that is held, or None if none is."""
        return min((batch.first * self._frame_samples for batch in self._batches()), default=None)

    def drop_before(self, position: int) -> None:
        """Let go of the frames that end at or before the sample `position`."""
        for datastream in self._datastreams:
            for table in datastream.drop_before(position // self._frame_samples):
                self._losses.note_passed(table)

    def hand_out(
        self, start: int, stop: int, source: ByteSource, n_job_entries: float
    ) -> tuple[FrameExtent, IntArray, IntArray]:
        """Choose a frame for each stamp in a range; return their extent, threads and ends."""
        choice = choose_frames(*self._sorted, self._timeline)
        self._losses.note_taken(choice, *self._slots(start, stop))
        table, format = choice.table, self._timeline.format
        first = table[SLOT] * self._frame_samples
        last = first + self._frame_samples
        payload = table[OFFSET] + format.header_bytes
        runs = np.stack([table[THREAD], first, last, payload, table[MASK]], 1)
        self._n_bytes_taken += len(runs) * format.shape.payload_bytes
        is_compiled = worth_compiling(max(n_job_entries, self._n_bytes_taken * FILL_SEARCH_COST))
        payloads = replace(self._timeline.payloads, source=source)
        extent = FrameExtent(payloads, runs, self._losses.part_filled, is_compiled)
        return extent, table[THREAD], last

    def losses(self, is_exhausted: bool) -> Counter[str]:
        """Return the frames that were used, lost or ignored so far, by cause."""
        next_slot = self._losses.next_slot
        goes_on = any(batch.table[SLOT, -1] >= next_slot for batch in self._batches())
        return self._losses.losses(goes_on, is_exhausted)

    def _slots(self, start: int, stop: int) -> tuple[int, int]:
        return start // self._frame_samples, -(-stop // self._frame_samples)

    def _batches(self) -> list[FrameBatch]:
        return [batch for datastream in self._datastreams for batch in datastream.batches]


def _furthest_behind(datastreams: list[DatastreamIndex]) -> DatastreamIndex:
    """Return the datastream whose search is furthest behind in time."""
    return min(datastreams, key=lambda datastream: datastream.reach)
