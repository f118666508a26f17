"""Hand out a recording's samples in time order, reading no further ahead than is needed.

Every format consists of time-stamped units: the frames of VDIF and Mark5B, or the data blocks of
DADA, GUPPI and Mark4. One `Cursor` serves them all. It decides when to read on, how long to wait
for a pipe, when to let units go and when the recording has ended. A `UnitIndex` tells it which
units have been found, and whether others can still turn up among them.
"""

from collections import Counter
from typing import Protocol

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.recording.containers.byte_sources import ByteSource
from qcorr_cli.recording.containers.pipes import Pipe
from qcorr_cli.recording.packed_samples import PackedSamples

MAX_MISPLACED_UNITS = 16
"""The most frames or data blocks that may lie out of place. More are no accident, and end a run."""
ENDLESS = 1 << 62
"""A sample number or byte offset that lies beyond any real one."""
BRIEF_WAIT_SECONDS = 0.05
"""The time for which a pipe may stay short of data before its writer counts as slow."""


class Extent(Protocol):
    """The place of a range of samples in a recording.

    It is small and can be pickled, so that the worker that loads it is the one to read the bytes.
    """

    @property
    def best_load_bytes(self) -> int:
        """The number of bytes that is most efficient to load at a time."""

    def load(self, start: int, stop: int) -> PackedSamples:
        """Read the samples from `start` to `stop`."""


class UnitReader(Protocol):
    """The reader of one series of headers, which adds the units that it finds to an index."""

    def read_more(self, timeout: float | None) -> bool:
        """Read a little further. Return False if a pipe gave too little in `timeout` seconds."""


class UnitIndex(Protocol):
    """The frames or data blocks that have been found and not yet passed.

    All positions are sample numbers.
    """

    def reader_for(self, start: int, stop: int) -> UnitReader | None:
        """Return a reader that may yet find units in this range, or None if no more can come."""

    def reader_for_next(self, position: int) -> UnitReader | None:
        """Return a reader that may yet find the first unit from `position` on, or None."""

    def first_sample(self) -> int | None:
        """Return the start of the earliest unit that is held, or None if none is."""

    def drop_before(self, position: int) -> None:
        """Let go of the units that end at or before `position`."""

    def hand_out(
        self, start: int, stop: int, source: ByteSource, n_job_entries: float
    ) -> tuple[Extent, IntArray, IntArray]:
        """Count a range as used, just after `reader_for` has returned None for it.

        Return its extent in `source`, and the thread and the end of each of its units.
        """

    def losses(self, is_exhausted: bool) -> Counter[str]:
        """Return the losses by cause. `is_exhausted` says that the cursor passed the last unit."""


class Cursor:
    """A position that moves forward through a recording of any format, and hands out extents.

    Successive ranges may overlap, but none may start before an earlier one.
    """

    def __init__(self, index: UnitIndex, source: ByteSource, n_threads: int) -> None:
        self._index, self._source = index, source
        self._ends = np.full(n_threads, -ENDLESS)
        self._is_exhausted = False

    def take(self, start: int, stop: int, n_job_entries: float = 0) -> Extent:
        """Return the extent of the samples from `start` to `stop`, without reading them.

        `n_job_entries` is the work that the caller's whole job does on the samples, as
        `worth_compiling` measures it. A job that is large enough also loads them with kernels.
        """
        self._index_range(start, stop, timeout=None)
        extent, threads, ends = self._index.hand_out(
            start, stop, self._source.snapshot(), n_job_entries
        )
        np.maximum.at(self._ends, threads, ends)
        return extent

    def read(self, start: int, stop: int) -> PackedSamples:
        """Return the samples from `start` to `stop`, for a caller that needs them here and now."""
        return self.take(start, stop).load(start, stop)

    def would_wait(self, start: int, stop: int) -> bool:
        """Return True if `take` would have to wait for a pipe's writer."""
        is_piped = isinstance(self._source, Pipe)
        return is_piped and not self._index_range(start, stop, BRIEF_WAIT_SECONDS)

    def next_sample(self, position: int) -> int | None:
        """Return the first sample from `position` on that may be valid, or None at the end."""
        self._index.drop_before(position)
        while reader := self._index.reader_for_next(position):
            reader.read_more(None)
            self._index.drop_before(position)
        first = self._index.first_sample()
        self._is_exhausted |= first is None
        return None if first is None else max(position, first)

    def ends(self) -> list[int]:
        """Return, for each thread, the sample at which the last unit taken so far ends."""
        return self._ends.tolist()

    def losses(self) -> Counter[str]:
        """Return what was lost or ignored so far, by cause. `frames` counts the frames used."""
        return self._index.losses(self._is_exhausted)

    def _index_range(self, start: int, stop: int, timeout: float | None) -> bool:
        """Read on until a range's units are all there or overdue. Return False on a timeout."""
        self._index.drop_before(start)
        while reader := self._index.reader_for(start, stop):
            if not reader.read_more(timeout):
                return False
            self._index.drop_before(start)
        return True
