"""Hand out frames in the order of their time stamps, however they lie in their lanes."""

from collections import Counter
from dataclasses import replace

import numpy as np

from qcorr_cli.arrays import BoolArray, IntArray, join
from qcorr_cli.recording.containers.sources import Pipe
from qcorr_cli.recording.frames import rivals
from qcorr_cli.recording.frames.account import Account
from qcorr_cli.recording.frames.extents import FrameExtent
from qcorr_cli.recording.frames.indexing import Chunk, LaneIndex
from qcorr_cli.recording.frames.layout import Lane
from qcorr_cli.recording.frames.timeline import (
    MASK,
    N_ROWS,
    OFFSET,
    SLOT,
    THREAD,
    Timeline,
    between,
)
from qcorr_cli.recording.interface import Mapper

CHUNK_BYTES = 128 << 20
"""Each chunk costs a few ms of Python, whatever its size."""
_PIPE_CHUNK_BYTES = 16 << 20
_LANES_AT_FULL_CHUNKS = 4
"""More lanes get shorter chunks, or the index would run further ahead than the page cache holds."""


class FrameCursor:
    """Scans ahead just far enough: until the frames asked for are all there, or overdue.

    `offsets` says where to begin in each lane that holds any of the threads.
    """

    def __init__(
        self,
        timeline: Timeline,
        threads: list[int],
        start: int,
        offsets: dict[Lane, int],
        mapper: Mapper,
    ) -> None:
        self._timeline, self._source = timeline, timeline.payloads.source
        self._frame_samples, self._n_threads = timeline.format.shape.samples_per_frame, len(threads)
        self._account = Account(timeline, threads, start // self._frame_samples)
        chunk_bytes = _PIPE_CHUNK_BYTES if isinstance(self._source, Pipe) else CHUNK_BYTES
        chunk_bytes //= max(-(-len(offsets) // _LANES_AT_FULL_CHUNKS), 1)
        self._lanes = [
            LaneIndex(timeline, lane, offset, threads, chunk_bytes, self._account, mapper)
            for lane, offset in offsets.items()
        ]
        self._ends = np.full(len(timeline.thread_ids), -(1 << 62))
        self._is_exhausted = False

    def take(self, start: int, stop: int) -> FrameExtent:
        """See `Cursor`, as for the methods below."""
        low, high = self._slots(start, stop)
        self._drop_before(low)
        while isinstance(found := self._settled(low, high), LaneIndex):
            found.pull()
            self._drop_before(low)
        choice = rivals.choose(*found, self._timeline)
        self._account.note_taken(choice, low, high)
        table = choice.table
        first = table[SLOT] * self._frame_samples
        last = first + self._frame_samples
        np.maximum.at(self._ends, table[THREAD], last)
        payload = table[OFFSET] + self._timeline.format.header_bytes
        payloads = self._timeline.payloads
        if isinstance(self._source, Pipe):
            payloads = replace(payloads, source=self._source.snapshot())
        runs = np.stack([table[THREAD], first, last, payload, table[MASK]], 1)
        return FrameExtent(payloads, runs, self._account.part_filled)

    def next_sample(self, position: int) -> int | None:
        slot = position // self._frame_samples
        while True:
            self._drop_before(slot)
            nearest = min((chunk.first for chunk in self._chunks()), default=None)
            unsure = [lane for lane in self._lanes if not lane.is_sure_of_next(slot)]
            if nearest == slot or not unsure:
                self._is_exhausted |= nearest is None
                return None if nearest is None else max(position, nearest * self._frame_samples)
            _hindmost(unsure).pull()

    def ends(self) -> list[int]:
        return self._ends.tolist()

    def would_wait(self, start: int, stop: int) -> bool:
        if not isinstance(self._source, Pipe):
            return False
        while isinstance(lane := self._settled(*self._slots(start, stop)), LaneIndex):
            if not lane.pull(patience=0.05):
                return True
        return False

    def losses(self) -> Counter[str]:
        next_slot = self._account.next_slot
        goes_on = any(chunk.table[SLOT, -1] >= next_slot for chunk in self._chunks())
        return self._account.losses(goes_on, self._is_exhausted)

    def _slots(self, start: int, stop: int) -> tuple[int, int]:
        return start // self._frame_samples, -(-stop // self._frame_samples)

    def _chunks(self) -> list[Chunk]:
        return [chunk for lane in self._lanes for chunk in lane.chunks]

    def _settled(self, low: int, high: int) -> tuple[IntArray, BoolArray] | LaneIndex:
        """The frames of these slots, as `sort_by_stamp` gives them; or, while more may come, the
        lane in which to look next."""
        tables = [between(chunk.table, low, high) for chunk in self._chunks() if chunk.first < high]
        unclosed = [lane for lane in self._lanes if not lane.is_closed_before(high)]
        n_wanted = (high - low) * self._n_threads
        if unclosed and sum(table.shape[1] for table in tables) < n_wanted:
            return _hindmost(unclosed)
        table, is_first = rivals.sort_by_stamp(join(tables or [np.empty((N_ROWS, 0), np.int64)]))
        if unclosed and np.count_nonzero(is_first) < n_wanted:
            return _hindmost(unclosed)
        return table, is_first

    def _drop_before(self, slot: int) -> None:
        for lane in self._lanes:
            for table in lane.drop_before(slot):
                self._account.note_passed(table)


def _hindmost(lanes: list[LaneIndex]) -> LaneIndex:
    return min(lanes, key=lambda lane: lane.reach)
