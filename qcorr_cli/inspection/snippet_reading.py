"""Index a stretch of a recording, and decode a bounded part of it."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import BoolArray, ByteArray
from qcorr_cli.recording.interface import Cursor, Description, Extent
from qcorr_cli.recording.packed_samples import THREAD, PackedSamples
from qcorr_cli.reporter import Reporter

_CHECKED_BYTES = 64 << 20
"""Indexed without --duration: a fraction of a second's reading."""
_STEP_BYTES = 16 << 20
_PIECE_VALUES = 1 << 22
"""Over all streams. The search for partners holds several floats for each value of a piece."""
_PIECE_SAMPLES = 64, 1 << 21
_N_PIECES = 8
"""Enough to show a comb with 0.3% of the power, in 16 teeth, in each of 16 streams."""
_MOST_LATE_PIECES = 3
"""Beyond those, for threads that start after them."""


@dataclass(frozen=True)
class DecodedSnippets:
    """Pieces of every stream, end to end."""

    levels: ByteArray
    """(n_streams, n_parts, n_samples)."""
    valid: BoolArray
    """(n_streams, n_samples)."""
    n_brief: int
    """The first so many samples are few, yet hold a piece of every thread."""


def read_snippets(
    cursor: Cursor, found: Description, start: int, length: int | None, reporter: Reporter
) -> tuple[DecodedSnippets | None, int]:
    """The excerpt, or None if there are no samples; and the end of what was indexed.

    Nothing past `start` + `length` is touched. Without a length, gaps do not count.
    """
    sample_bytes = len(found.thread_ids) * found.coding.sample_bits / 8
    n_left = length or max(int(_CHECKED_BYTES / sample_bytes), 1)
    collector = _SnippetCollector(found)
    step = max(int(_STEP_BYTES / sample_bytes), collector.piece_length)
    total = found.stops and int(min(max(found.stops) - start, n_left) * sample_bytes)
    position = start
    while n_left and (following := cursor.next_sample(position)) is not None:
        interrupts.check()
        if length:  # the last sample is taken even in a gap, so that the gap counts as lost
            following = min(following, start + length - 1)
            n_left -= following - position
        position = following + min(step, n_left)
        n_left -= position - following
        extent = cursor.take(following, position)
        rest = collector.load(extent, following, position, cursor.ends())
        if rest < (end := min(position, max(cursor.ends()))):
            extent.load(rest, end)  # fill and runs of zeros are found, and counted, on loading
        reporter.progress(int((position - start) * sample_bytes), total or None)
    return collector.excerpt(), position


class _SnippetCollector:
    def __init__(self, found: Description) -> None:
        self._found = found
        self.piece_length = int(np.clip(_PIECE_VALUES // found.n_streams, *_PIECE_SAMPLES))
        self._unseen = np.ones(len(found.thread_ids), bool)
        self._firsts: list[tuple[PackedSamples, range]] = []
        """The pieces in which a thread was first seen."""
        self._others: list[tuple[PackedSamples, range]] = []

    def load(self, extent: Extent, position: int, stop: int, ends: list[int]) -> int:
        """Keep the pieces of an extent that are still wanted, and give the end of the last."""
        while True:
            wanted = self._unseen & (len(self._firsts) <= _MOST_LATE_PIECES)
            wants_any = len(self._firsts) + len(self._others) < _N_PIECES
            begins = np.maximum(self._found.starts, position)
            begins = begins[(wanted | wants_any) & (begins < np.minimum(ends, stop))]
            if not len(begins):
                return position
            begin = int(begins.min())
            position = min(begin + self.piece_length, stop, max(ends))
            block = extent.load(begin, position)
            threads = block.runs_within(begin, position)[:, THREAD]
            if wanted[threads].any():
                self._firsts.append((block, range(begin, position)))
                self._unseen[threads] = False
            elif wants_any and len(threads):
                self._others.append((block, range(begin, position)))

    def excerpt(self) -> DecodedSnippets | None:
        if not self._firsts:
            return None
        pieces, streams = self._firsts + self._others, np.arange(self._found.n_streams)
        edges = np.cumsum([0, *(len(part) for _, part in pieces)]).tolist()
        levels = np.empty((len(streams), self._found.coding.n_parts, edges[-1]), np.uint8)
        valid = np.empty((len(streams), edges[-1]), bool)
        for (block, part), low, high in zip(pieces, edges, edges[1:], strict=False):
            interrupts.check()
            levels[..., low:high] = block.levels(streams, part.start, part.stop)
            valid[:, low:high] = block.validity(streams, part.start, part.stop)
        return DecodedSnippets(levels, valid, edges[len(self._firsts)])
