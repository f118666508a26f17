"""Index one lane, a chunk of bytes at a time, and hold its frames until they are wanted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import BoolArray, IntArray, select
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.sources import Pipe
from qcorr_cli.recording.frames.account import MAX_STRAYS, PIPE_PATIENCE, Account
from qcorr_cli.recording.frames.damage import DamageMap
from qcorr_cli.recording.frames.layout import MAX_THREAD_IDS, UNKNOWN_THREAD, WILD, Frames, Lane
from qcorr_cli.recording.frames.scan import ByteRange, Scan, lookahead, scan
from qcorr_cli.recording.frames.stamps import StampCheck, tolerance_for
from qcorr_cli.recording.frames.timeline import SLOT, Timeline
from qcorr_cli.recording.interface import Mapper

_CHUNK_FRAMES = 1 << 16
_NOT_WANTED, _NEVER_SEEN = -1, -2


@dataclass
class Chunk:
    """The frames that one scan found, less those that have been passed."""

    table: IntArray
    """Sorted by slot, and never empty."""
    middle: int
    """The median slot when it was scanned."""
    byte_range: tuple[int, int]

    @property
    def first(self) -> int:
        return int(self.table[SLOT, 0])


class LaneIndex:
    """`threads` are those that are wanted, and `offset` is where to begin."""

    def __init__(
        self,
        timeline: Timeline,
        lane: Lane,
        offset: int,
        threads: list[int],
        chunk_bytes: int,
        account: Account,
        mapper: Mapper,
    ) -> None:
        self._timeline, self._source, self._lane = timeline, timeline.payloads.source, lane
        self._threads, self._account = threads, account
        ids, stride = np.array(timeline.thread_ids), timeline.format.stride
        self._index_of = np.full(MAX_THREAD_IDS, _NEVER_SEEN, np.int16)
        self._index_of[ids] = _NOT_WANTED
        self._index_of[ids[threads]] = threads
        self._chunk_bytes = min(max(chunk_bytes // stride, 1), _CHUNK_FRAMES) * stride
        self._check = StampCheck(tolerance_for(timeline.frames_per_second))
        self._damage = DamageMap(timeline, lane, offset)
        self._scanned, self._scans = offset, mapper(scan, self._ranges(offset))
        self._earlier: Frames | None = None
        self._latest = np.full(len(ids), -1)
        self._n_misnumbered = 0
        self.chunks: list[Chunk] = []
        self.ended = False
        self.reach = -(1 << 62)
        """The slot that the scans have come to."""

    def pull(self, patience: float | None = None) -> bool:
        """Index one more chunk. False if a pipe had none ready within `patience` seconds."""
        if isinstance(self._source, Pipe):
            found = self._scan_pipe(self._source, patience)
            if found is None:
                return False
            self.ended = self._source.ended and found.stop >= self._source.size
        else:
            interrupts.check()
            found = next(self._scans, None)
            self.ended = found is None or found.stop >= self._lane.stop
        if found:
            self._admit(found)
        return True

    def is_closed_before(self, slot: int) -> bool:
        """Whether frames before `slot` can no longer be expected."""
        beyond = next((chunk for chunk in self.chunks if chunk.middle >= slot), None)
        return self.ended or (beyond is not None and self._overdue(beyond, slot))

    def is_sure_of_next(self, slot: int) -> bool:
        """Whether no frame from `slot` on can come before those that are held."""
        nearest = min(self.chunks, key=lambda chunk: chunk.first, default=None)
        return self.ended or (nearest is not None and self._overdue(nearest, slot))

    def drop_before(self, slot: int) -> list[IntArray]:
        """Let go of earlier frames, and return them."""
        dropped = []
        for chunk in self.chunks:
            if chunk.first < slot:
                cut = chunk.table[SLOT].searchsorted(slot)
                dropped.append(chunk.table[:, :cut])
                chunk.table = chunk.table[:, cut:]
        self.chunks = [chunk for chunk in self.chunks if chunk.table.size]
        return dropped

    def _ranges(self, offset: int) -> Iterator[ByteRange]:
        """The first is short, so that a short stretch reads little."""
        format, start = self._timeline.format, offset
        n_bytes = -(-self._chunk_bytes // (4 * format.stride)) * format.stride
        while start < self._lane.stop:
            stop = min(start + n_bytes, self._lane.stop)
            yield ByteRange(self._source, format, self._lane, start, stop)
            start, n_bytes = stop, min(2 * n_bytes, self._chunk_bytes)

    def _scan_pipe(self, pipe: Pipe, patience: float | None) -> Scan | None:
        format, start = self._timeline.format, self._scanned
        # A frame whose stamp is still in doubt lies just before `start`.
        recent = (max(start - 2 * format.stride * len(self._latest), 0), pipe.size)
        pipe.keep_only([*(chunk.byte_range for chunk in self.chunks), recent])
        if patience is None:
            pipe.fill(start + format.stride + lookahead(format))
        pipe.fill(start + self._chunk_bytes + lookahead(format), patience or 0.05)
        ready = (pipe.size - lookahead(format) - start) // format.stride * format.stride
        if ready <= 0 and not pipe.ended:
            return None
        stop = min(start + self._chunk_bytes, pipe.size if pipe.ended else start + ready)
        found = scan(ByteRange(pipe, format, self._lane, start, stop, self._earlier))
        self._earlier = found.frames if len(found.frames) else self._earlier
        return found

    def _admit(self, found: Scan) -> None:
        self._scanned = found.stop
        index = self._index_of[found.frames.thread]
        frames, steps, wild = self._check.pass_on(select(found.frames, index >= 0), self.ended)
        right = self._numbered_rightly(frames, steps)
        rejected = {
            WILD: np.append(wild, frames.offset[~right]),
            UNKNOWN_THREAD: found.frames.offset[index == _NEVER_SEEN],
        }
        threads, slots = self._index_of[frames.thread], self._timeline.slots(frames)
        self._account.note_damage(
            self._damage.place(found, rejected, frames.offset[right], slots[right], self.ended)
        )
        if isinstance(self._source, Pipe):
            self._latest[threads[right]] = slots[right]
        table = np.stack([threads, slots, frames.offset, frames.mask, frames.digest, steps])
        table = self._account.in_time(select(table, right))
        if table.size:
            self._hold(table, int(frames.offset.min()), found.stop + self._timeline.format.stride)

    def _hold(self, table: IntArray, first_byte: int, last_byte: int) -> None:
        if (table[SLOT, 1:] < table[SLOT, :-1]).any():
            table = select(table, np.argsort(table[SLOT], kind="stable"))
        self.reach = int(table[SLOT, table.shape[1] // 2])
        # Frames still ahead of what came a whole reorder limit later have a wrong time.
        for chunk in [chunk for chunk in self.chunks if chunk.first > self.reach]:
            if first_byte - chunk.byte_range[1] > self._timeline.reorder_limit:
                self._account.note("wild_time", chunk.table.shape[1])
                self.chunks = [other for other in self.chunks if other is not chunk]
        self.chunks.append(Chunk(table, self.reach, (first_byte, last_byte)))

    def _numbered_rightly(self, frames: Frames, steps: IntArray) -> BoolArray:
        timeline = self._timeline
        right = frames.number < timeline.frames_per_second
        if timeline.description.sample_rate is None:
            right &= frames.second == int(timeline.description.epoch)
        self._n_misnumbered += int(np.count_nonzero(~right & (steps == 1)))
        if self._n_misnumbered > MAX_STRAYS:
            raise QcorrError(
                f"{timeline.description.name}: its frame numbers run past what its first part "
                "showed. Give the true rate with --sample-rate."
            )
        return right

    def _overdue(self, chunk: Chunk, slot: int) -> bool:
        """Whether frames before this chunk, and from `slot` on, can no longer be expected."""
        if isinstance(self._source, Pipe):
            lead = self._latest[self._threads].min() - max(slot, chunk.first)
            if lead > PIPE_PATIENCE * self._timeline.frames_per_second:
                return True
        return self._scanned - chunk.byte_range[1] >= self._timeline.reorder_limit
