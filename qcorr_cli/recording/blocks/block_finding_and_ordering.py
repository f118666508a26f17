"""Step from header to header through data blocks, and yield them in time order with their losses.

After damage the search finds the next header again. It is written as generators, which yield a
`PipeWait` where a pipe must deliver more, so that their caller decides how long to wait.
"""

from bisect import bisect_right
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

from qcorr_cli import interrupts
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import ByteSource, Files
from qcorr_cli.recording.containers.pipes import Pipe
from qcorr_cli.recording.fill_pattern import FILL_BYTES
from qcorr_cli.recording.loss_statistics import FRAME_LOSS_CAUSES, Loss
from qcorr_cli.recording.time_ordered_cursor import MAX_MISPLACED_UNITS

MAX_BLOCK_BYTES = 1 << 30
"""The largest data block, eight times a usual GUPPI one. A pipe's block is held whole."""
_MAX_OVERTAKEN = 8
"""The most places by which a block may come early. One that is further ahead has a wild stamp."""

_SEARCH_BYTES = 1 << 18
"""The bytes read at a time in search of a header. Fewer mean more reads, and more are wasted."""


@dataclass(frozen=True)
class DataBlock:
    """The samples of all streams that follow one header.

    The bytes from `offset` to `end` hold samples from `origin` on, of which those from `start` to
    `stop` are used.
    """

    offset: int
    end: int
    origin: int
    start: int
    stop: int
    fault: str | None = None
    """The reason why the block cannot be used, as one of the causes in `LOST`."""


@dataclass(frozen=True)
class PipeWait:
    """A pause in the search for blocks until a pipe has delivered `size` bytes.

    The search still needs the bytes from `offset` on, and those of the block that is `held`.
    """

    offset: int
    size: int
    held: DataBlock | None = None


Finding = DataBlock | Loss | PipeWait
"""One thing that a search for blocks yields."""


def pause_until(source: ByteSource, offset: int, size: int) -> Generator[PipeWait, None, None]:
    """Yield pauses until a pipe has `size` bytes or has ended, and leave the wait to the caller."""
    while isinstance(source, Pipe) and source.size < size and not source.ended:
        yield PipeWait(offset, size)


def blocks_only(findings: Iterable[Finding], source: ByteSource) -> Iterator[DataBlock]:
    """Yield only the data blocks, waiting at each pause and letting go of no bytes."""
    for finding in findings:
        if isinstance(finding, PipeWait):
            source.wait_for(finding.size)
        elif isinstance(finding, DataBlock):
            yield finding


class BlockSorter:
    """A sorter that passes blocks on in time order without overlaps, and counts the gaps.

    `step` is the distance between blocks in samples, or None if they have any length. The first is
    expected at sample `origin`, and none can lie past `last_sample`.
    """

    def __init__(self, name: str, step: int | None, origin: int, last_sample: int) -> None:
        self._name, self._step, self._last_sample = name, step, last_sample
        self._expected = self._covered = origin
        self._previous: int | None = None
        self._held: DataBlock | None = None
        self._n_overtaken = self._n_explained = self._n_late = 0

    def order(self, findings: Iterable[Finding]) -> Iterator[Finding]:
        """Yield the blocks in time order, with the losses placed among them.

        A block after a gap is held until the next one shows whether to believe its stamp.
        """
        for finding in findings:
            if isinstance(finding, PipeWait):
                yield replace(finding, held=self._held)
            elif isinstance(finding, Loss):
                yield self._loss(finding.cause, finding.amount)
            elif finding.fault or finding.stop > self._last_sample:
                yield self._loss(finding.fault or "wild_time")
            elif finding.stop <= self._covered:
                yield self._from_the_past(finding)
            else:
                yield from self._place(finding)
        if self._held:
            yield from [self._loss("wild_time")] if self._n_overtaken else self._pass(self._held)

    def _place(self, block: DataBlock) -> Iterator[Finding]:
        """Pass a block on if it is the one expected, and otherwise hold it."""
        self._n_late = 0
        if held := self._held:
            self._n_overtaken += 1
            if block.origin >= held.origin:
                self._held = None
                yield from self._pass(held)
            elif block.origin > self._expected or self._n_overtaken > _MAX_OVERTAKEN:
                self._held = None
                yield self._loss("wild_time")
        if block.stop <= self._covered:
            yield self._from_the_past(block)
        elif block.origin > self._expected:
            self._held, self._n_overtaken = block, 0
        else:
            yield from self._pass(block)
            if (held := self._held) and held.origin <= self._expected:
                self._held = None
                yield from self._pass(held) if held.stop > self._covered else []

    def _pass(self, block: DataBlock) -> Iterator[Finding]:
        """Yield the loss in the gap before a block, and then the part of the block that is new."""
        gap = block.origin - self._expected
        if gap > 0 and self._step:
            n_missing = -(-gap // self._step) - self._n_explained
            yield Loss("missing", max(n_missing, 0), self._expected, block.origin)
        elif gap > 0:
            yield Loss("gap_samples", gap, self._expected, block.origin)
        start = max(block.start, self._covered)
        if self._step:
            yield Loss("frames", 1, start, block.stop)
        yield replace(block, start=start)
        self._expected = block.origin + self._step if self._step else block.stop
        self._covered, self._previous, self._n_explained = block.stop, block.origin, 0

    def _from_the_past(self, block: DataBlock) -> Loss:
        """Return the loss for a block whose samples were passed already. Refuse if many are so."""
        if block.origin == self._previous:
            return self._loss("duplicate")
        self._n_late += 1
        if self._n_late > MAX_MISPLACED_UNITS:
            raise runs_backwards(self._name)
        return self._loss("late")

    def _loss(self, cause: str, amount: int = 1) -> Loss:
        self._n_explained += cause in FRAME_LOSS_CAUSES
        return Loss(cause, amount, self._covered, self._covered + 1)


def runs_backwards(name: str) -> QcorrError:
    """Return the error for scans that were joined in the wrong order."""
    return QcorrError(
        f"{name}: its time stamps jump back and stay there. Give scans or bands that were joined "
        "as separate files."
    )


class BlockHeaders(Protocol):
    """The way to find and read the block headers of one recording."""

    @property
    def marker(self) -> tuple[int, bytes]:
        """A place in every header, and the bytes that lie there."""

    @property
    def max_bytes(self) -> int:
        """The size of the longest header that can occur."""

    @property
    def stride(self) -> int:
        """The usual number of bytes from one header to the next."""

    def block_at(self, source: ByteSource, offset: int) -> DataBlock | None:
        """Return the block whose header begins at `offset`, or None if none of this recording
        does."""


def search_for_header(
    source: ByteSource, headers: BlockHeaders, start: int, stop: int | None = None
) -> Generator[PipeWait, None, tuple[int, DataBlock] | None]:
    """Return the offset and block of the first header from byte `start` to `stop`, or None.

    This is a generator, which yields a pause whenever a pipe must deliver more.
    """
    place, marker = headers.marker
    position, size = start, 1  # most often it lies just at the start
    while stop is None or position < stop:
        size = size if stop is None else min(size, stop - position)
        kept = position if stop is None else start
        yield from pause_until(source, kept, position + size + headers.max_bytes)
        if position >= source.size:
            break
        if not isinstance(source, Pipe):
            interrupts.check()
        data, at = source.read(position + place, size + len(marker) - 1), -1
        while (at := data.find(marker, at + 1)) >= 0:
            if block := headers.block_at(source, position + at):
                return position + at, block
        position, size = position + size, _SEARCH_BYTES
    return None


def first_header(
    source: ByteSource, headers: BlockHeaders, start: int, stop: int | None = None
) -> tuple[int, DataBlock] | None:
    """Return what `search_for_header` finds, and wait for a pipe wherever it pauses."""
    searching = search_for_header(source, headers, start, stop)
    try:
        while True:
            source.wait_for(next(searching).size)
    except StopIteration as end:
        return end.value


def first_blocks(source: ByteSource, headers: BlockHeaders, offset: int) -> Iterator[DataBlock]:
    """Yield the blocks of successive headers, whole or not, for as long as they lie close."""
    while header := first_header(source, headers, offset, offset + 4 * headers.stride):
        yield header[1]
        offset = header[1].end


def first_sound_stamp(stamps: list[int], unit: Fraction) -> int:
    """Return the first of these stamps, unless the next two agree that it is ahead of its place."""
    if len(stamps) > 2 and stamps[1] < stamps[0] and 0 < stamps[2] - stamps[1] <= 2 * unit:
        return stamps[1]
    return stamps[0]


@dataclass(frozen=True)
class BlockFinder:
    """A search for a recording's blocks, `step` samples apart, from 0 to at most `last_sample`."""

    name: str
    family: str
    source: Files | Pipe
    headers: BlockHeaders
    step: int
    last_sample: int
    has_ragged_ends: bool = False
    """True if the recorder starts and stops in mid-block, so that this is no damage."""

    def findings(self, start: int) -> Iterator[Finding]:
        """Yield the blocks and losses in time order, from sample `start` or somewhat before it."""
        low, high, origin = 0, self.source.size, 0
        while start > self.step and not isinstance(self.source, Pipe):
            middle = self._on_grid((low + high) // 2)
            if high - low <= 4 * self.headers.stride or middle <= low:
                break
            header = self._confirmed(middle, high)
            if header and origin <= header[1].origin <= start - 2 * self.step:
                low, origin = header[0], header[1].origin
            else:
                high = middle
        return self._from(low, origin)

    def landmarks(self) -> list[DataBlock]:
        """Return the first usable block and, unless a pipe hides it, the last."""
        first = next(self._blocks(0, 0), None)
        if first is None:
            header = first_header(self.source, self.headers, 0)
            if header and header[1].end > self.source.size:
                raise QcorrError(
                    f"{self.name} is {self.family}, but ends before its first frame does. "
                    "Use a whole file."
                )
            raise QcorrError(
                f"{self.name} is {self.family}, but no frame of it can be used: they are marked "
                "invalid, or not of the size that their headers give. Check the recorder."
            )
        if isinstance(self.source, Pipe):
            return [first]
        n_bytes = 4 * self.headers.stride
        while n_bytes < self.source.size:
            if header := self._confirmed(self._on_grid(self.source.size - n_bytes), None):
                if header[1].origin < first.origin:
                    raise runs_backwards(self.name)
                if tail := list(self._blocks(header[0], header[1].origin)):
                    return [first, tail[-1]]
            n_bytes *= 4
        return [first, list(self._blocks(0, 0))[-1]]

    def _blocks(self, offset: int, origin: int) -> Iterator[DataBlock]:
        return blocks_only(self._from(offset, origin), self.source)

    def _on_grid(self, offset: int) -> int:
        """Return where a header would lie if all were well, which spares a search."""
        return offset // self.headers.stride * self.headers.stride

    def _confirmed(self, start: int, stop: int | None) -> tuple[int, DataBlock] | None:
        """Return the first header from byte `start` on whose stamp the next one bears out."""
        header = first_header(self.source, self.headers, start, stop)
        while header:
            following = first_header(self.source, self.headers, header[1].end, stop)
            distance = following and following[1].origin - header[1].origin
            if distance == self.step and not header[1].fault:
                return header
            header = following
        return None

    def _from(self, offset: int, origin: int) -> Iterator[Finding]:
        sorter = BlockSorter(self.name, self.step, origin, self.last_sample)
        return sorter.order(self._as_they_lie(offset))

    def _as_they_lie(self, offset: int) -> Iterator[Finding]:
        """Yield the blocks and the damage in file order, from byte `offset` on."""
        source, headers = self.source, self.headers
        header = yield from search_for_header(source, headers, offset)
        while header:
            at, block = header
            yield from self._stray(offset, at)
            yield from pause_until(source, at, block.end + headers.max_bytes)
            following = headers.block_at(source, block.end)
            header, offset = (block.end, following) if following else None, block.end
            is_cut = block.end > source.size
            if not following and not source.ends_a_file(block.end):
                # Bytes lost or inserted may lie inside this block, unless only padding follows.
                header = yield from search_for_header(
                    source, headers, at + 1, block.end + headers.stride
                )
                is_padded = not source.read(block.end, 8).strip(FILL_BYTES + b"\0")
                is_cut |= header is not None and (header[0] < block.end or not is_padded)
            if not is_cut:
                yield block
            elif header or not self.has_ragged_ends:
                yield Loss("cut")
                offset = header[0] if header else offset
            header = header or (yield from search_for_header(source, headers, offset))
        yield from self._stray(offset, source.size)

    def _stray(self, start: int, stop: int) -> Iterator[Loss]:
        """Yield the loss of the bytes from `start` to `stop`, unless they are a ragged end."""
        at_an_end = start == 0 or stop == self.source.size
        if stop - start >= (self.headers.stride if self.has_ragged_ends and at_an_end else 1):
            yield Loss("stray_bytes", stop - start)


def parts_in_time_order(
    source: Files | Pipe, time_of: Callable[[Files], Any], name: str
) -> Files | Pipe:
    """Sort parts by their first headers. A part with none stays behind the one before it."""
    if isinstance(source, Pipe) or len(source.paths) == 1:
        return source
    groups: list[tuple[Any, list[Path]]] = []
    leading: list[Path] = []
    for path in source.paths:
        if (time := time_of(Files([path]))) is not None:
            groups.append((time, []))
        (groups[-1][1] if groups else leading).append(path)
    groups.sort(key=lambda group: group[0])
    for (time, paths), (later, others) in pairwise(groups):
        if time == later:
            raise QcorrError(
                f"{name}: {paths[0].name} and {others[0].name} begin at the same time, so they "
                "are not parts of one recording. Name them as two recordings, or one at a time."
            )
    return Files([path for _, paths in groups for path in paths] + leading)


def not_one_recording(name: str, source: ByteSource, offset: int) -> QcorrError:
    """Return the error for a part, at `offset`, whose header differs from the first."""
    which = f"the part at byte {offset:,}"
    if isinstance(source, Files) and offset in source.bounds:
        which = source.paths[bisect_right(source.bounds, offset) - 1].name
    return QcorrError(
        f"{name}: {which} differs from the first part in layout, band or scan. Name only the "
        "parts of one recording."
    )
