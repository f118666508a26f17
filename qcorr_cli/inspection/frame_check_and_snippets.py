"""Check the frames in part of a recording, and decode a few snippets of it.

A *snippet* is a short run of samples of every stream. All the frames in the interval are read, so
that their losses are counted, but only the snippets are decoded, which bounds time and memory.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import BoolArray, ByteArray
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.recording.packed_samples import THREAD, PackedSamples
from qcorr_cli.recording.recording_interface import RecordingDescription
from qcorr_cli.recording.time_ordered_cursor import Cursor, Extent

_DEFAULT_CHECKED_BYTES = 64 << 20
"""The bytes of samples that are checked without --duration: a fraction of a second's reading."""
_BYTES_PER_STEP = 16 << 20
"""The bytes of samples that are checked between reports of progress, unless a snippet is longer."""
_VALUES_PER_SNIPPET = 1 << 22
"""The samples in one snippet, over all streams. The search for partners holds several floats for
each."""
_SNIPPET_LENGTH_RANGE = 64, 1 << 21
"""The fewest and the most samples of one stream in a whole snippet."""
_N_SNIPPETS = 8
"""The number of snippets that are decoded. It is enough to show a comb with 0.3% of the power, in
16 teeth, in each of 16 streams."""
_MAX_LATE_SNIPPETS = 3
"""The most snippets that are added for threads that the first snippet lacks."""


@dataclass(frozen=True)
class DecodedSnippets:
    """The snippets of every stream, decoded and laid end to end."""

    levels: ByteArray
    """The level of each sample, (n_streams, n_parts, n_samples)."""
    valid: BoolArray
    """True for each sample that holds data, (n_streams, n_samples)."""
    n_leading: int
    """The number of samples in the leading snippets, which are few yet hold every thread."""


def read_snippets(
    cursor: Cursor,
    description: RecordingDescription,
    start: int,
    length: int | None,
    reporter: Reporter,
) -> tuple[DecodedSnippets | None, int]:
    """Return the snippets, or None if there are no samples, and the end of what was checked.

    `start`, `length` and that end are in samples. Nothing past `start` + `length` is touched.
    Without a length, a default amount of data is checked, to which gaps do not count.
    """
    sample_bytes = len(description.thread_ids) * description.coding.sample_bits / 8
    n_left = length or max(int(_DEFAULT_CHECKED_BYTES / sample_bytes), 1)
    collector = _SnippetCollector(description)
    step = max(int(_BYTES_PER_STEP / sample_bytes), collector.snippet_length)
    total_bytes = description.stops and int(
        min(max(description.stops) - start, n_left) * sample_bytes
    )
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
        reporter.progress(int((position - start) * sample_bytes), total_bytes or None)
    return collector.decode(), position


class _SnippetCollector:
    """A collector that keeps the snippets, still packed, while a recording is read in order."""

    def __init__(self, description: RecordingDescription) -> None:
        self._description = description
        self.snippet_length = int(
            np.clip(_VALUES_PER_SNIPPET // description.n_streams, *_SNIPPET_LENGTH_RANGE)
        )
        self._unseen = np.ones(len(description.thread_ids), bool)
        self._leading: list[tuple[PackedSamples, range]] = []
        """The snippets in which a thread was first seen, each with its range of samples."""
        self._further: list[tuple[PackedSamples, range]] = []

    def load(self, extent: Extent, position: int, stop: int, ends: list[int]) -> int:
        """Keep the snippets that are still wanted from `position` to `stop`; return where they end.

        `ends` holds the sample at which each thread's data end.
        """
        while True:
            wanted = self._unseen & (len(self._leading) <= _MAX_LATE_SNIPPETS)
            wants_any = len(self._leading) + len(self._further) < _N_SNIPPETS
            begins = np.maximum(self._description.starts, position)
            begins = begins[(wanted | wants_any) & (begins < np.minimum(ends, stop))]
            if not len(begins):
                return position
            begin = int(begins.min())
            position = min(begin + self.snippet_length, stop, max(ends))
            block = extent.load(begin, position)
            threads = block.runs_within(begin, position)[:, THREAD]
            if wanted[threads].any():
                self._leading.append((block, range(begin, position)))
                self._unseen[threads] = False
            elif wants_any and len(threads):
                self._further.append((block, range(begin, position)))

    def decode(self) -> DecodedSnippets | None:
        """Return the snippets decoded, with the leading ones first, or None if there are none."""
        if not self._leading:
            return None
        snippets, streams = self._leading + self._further, np.arange(self._description.n_streams)
        edges = np.cumsum([0, *(len(part) for _, part in snippets)]).tolist()
        levels = np.empty((len(streams), self._description.coding.n_parts, edges[-1]), np.uint8)
        valid = np.empty((len(streams), edges[-1]), bool)
        for (block, part), low, high in zip(snippets, edges, edges[1:], strict=False):
            interrupts.check()
            levels[..., low:high], valid[:, low:high] = block.decode(streams, part.start, part.stop)
        return DecodedSnippets(levels, valid, edges[len(self._leading)])
