"""Step from header to header through slabs of one size, and find the way again after damage."""

from bisect import bisect_right
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

from qcorr_cli import interrupts
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks.index import (
    DataBlock,
    Finding,
    Loss,
    Sequence,
    Wait,
    arrival,
    fill,
    patiently,
    runs_backwards,
)
from qcorr_cli.recording.containers.sources import Bytes, Files, Pipe
from qcorr_cli.recording.frames.layout import FILL_BYTES

_SEARCH_BYTES = 1 << 18
"""Read at a time in search of a header. A choice: less means more reads, and more is wasted."""


class Headers(Protocol):
    """How to find and read the headers of one recording."""

    @property
    def marker(self) -> tuple[int, bytes]:
        """A place in every header, and the bytes that lie there."""

    @property
    def most_bytes(self) -> int:
        """No header is longer."""

    @property
    def stride(self) -> int:
        """The usual bytes from one header to the next."""

    def slab_at(self, source: Bytes, offset: int) -> DataBlock | None:
        """None unless a header of this recording begins at `offset`."""


def search(
    source: Bytes, headers: Headers, start: int, stop: int | None = None
) -> Generator[Wait, None, tuple[int, DataBlock] | None]:
    """Returns the first header that begins from `start` to `stop`: its offset, and its slab."""
    place, marker = headers.marker
    position, size = start, 1  # most often it lies just at the start
    while stop is None or position < stop:
        size = size if stop is None else min(size, stop - position)
        kept = position if stop is None else start
        yield from arrival(source, kept, position + size + headers.most_bytes)
        if position >= source.size:
            break
        if not isinstance(source, Pipe):
            interrupts.check()
        data, at = source.read(position + place, size + len(marker) - 1), -1
        while (at := data.find(marker, at + 1)) >= 0:
            if slab := headers.slab_at(source, position + at):
                return position + at, slab
        position, size = position + size, _SEARCH_BYTES
    return None


def first_header(
    source: Bytes, headers: Headers, start: int, stop: int | None = None
) -> tuple[int, DataBlock] | None:
    """As `search`, but it does the waiting."""
    searching = search(source, headers, start, stop)
    try:
        while True:
            fill(source, next(searching).size)
    except StopIteration as end:
        return end.value


def first_slabs(source: Bytes, headers: Headers, offset: int) -> Iterator[DataBlock]:
    """What successive headers say, whole or not, for as long as they lie close together."""
    while found := first_header(source, headers, offset, offset + 4 * headers.stride):
        yield found[1]
        offset = found[1].end


def earliest(stamps: list[int], unit: Fraction) -> int:
    """The first of these stamps, unless the next two agree that it is ahead of its place."""
    if len(stamps) > 2 and stamps[1] < stamps[0] and 0 < stamps[2] - stamps[1] <= 2 * unit:
        return stamps[1]
    return stamps[0]


@dataclass(frozen=True)
class Walk:
    """The slabs of a recording, `step` samples apart, from sample 0 to at most `last_sample`."""

    name: str
    family: str
    source: Files | Pipe
    headers: Headers
    step: int
    last_sample: int
    has_ragged_ends: bool = False
    """The recorder starts and stops in mid-slab, so that this is no damage."""

    def findings(self, start: int) -> Iterator[Finding]:
        """In time order, from sample `start` or somewhat before it."""
        low, high, origin = 0, self.source.size, 0
        while start > self.step and not isinstance(self.source, Pipe):
            middle = self._on_grid((low + high) // 2)
            if high - low <= 4 * self.headers.stride or middle <= low:
                break
            found = self._confirmed(middle, high)
            if found and origin <= found[1].origin <= start - 2 * self.step:
                low, origin = found[0], found[1].origin
            else:
                high = middle
        return self._from(low, origin)

    def landmarks(self) -> list[DataBlock]:
        """The first usable slab and, unless a pipe hides it, the last."""
        first = next(self._slabs(0, 0), None)
        if first is None:
            found = first_header(self.source, self.headers, 0)
            if found and found[1].end > self.source.size:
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
            if found := self._confirmed(self._on_grid(self.source.size - n_bytes), None):
                if found[1].origin < first.origin:
                    raise runs_backwards(self.name)
                if tail := list(self._slabs(found[0], found[1].origin)):
                    return [first, tail[-1]]
            n_bytes *= 4
        return [first, list(self._slabs(0, 0))[-1]]

    def _slabs(self, offset: int, origin: int) -> Iterator[DataBlock]:
        return patiently(self._from(offset, origin), self.source)

    def _on_grid(self, offset: int) -> int:
        """Where a header would lie if all were well, which spares a search."""
        return offset // self.headers.stride * self.headers.stride

    def _confirmed(self, start: int, stop: int | None) -> tuple[int, DataBlock] | None:
        """The first header from `start` on whose stamp the next one bears out."""
        found = first_header(self.source, self.headers, start, stop)
        while found:
            following = first_header(self.source, self.headers, found[1].end, stop)
            distance = following and following[1].origin - found[1].origin
            if distance == self.step and not found[1].fault:
                return found
            found = following
        return None

    def _from(self, offset: int, origin: int) -> Iterator[Finding]:
        sequence = Sequence(self.name, self.step, origin, self.last_sample)
        return sequence.order(self._as_they_lie(offset))

    def _as_they_lie(self, offset: int) -> Iterator[Finding]:
        source, headers = self.source, self.headers
        found = yield from search(source, headers, offset)
        while found:
            at, slab = found
            yield from self._stray(offset, at)
            yield from arrival(source, at, slab.end + headers.most_bytes)
            following = headers.slab_at(source, slab.end)
            found, offset = (slab.end, following) if following else None, slab.end
            is_cut = slab.end > source.size
            if not following and not source.ends_a_file(slab.end):
                # Bytes lost or inserted may lie inside this slab, unless only padding follows it.
                found = yield from search(source, headers, at + 1, slab.end + headers.stride)
                is_padded = not source.read(slab.end, 8).strip(FILL_BYTES + b"\0")
                is_cut |= found is not None and (found[0] < slab.end or not is_padded)
            if not is_cut:
                yield slab
            elif found or not self.has_ragged_ends:
                yield Loss("cut")
                offset = found[0] if found else offset
            found = found or (yield from search(source, headers, offset))
        yield from self._stray(offset, source.size)

    def _stray(self, start: int, stop: int) -> Iterator[Loss]:
        at_an_end = start == 0 or stop == self.source.size
        if stop - start >= (self.headers.stride if self.has_ragged_ends and at_an_end else 1):
            yield Loss("stray_bytes", stop - start)


def in_time_order(source: Files | Pipe, time_of: Callable[[Files], Any], name: str) -> Files | Pipe:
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


def not_one_recording(name: str, source: Bytes, offset: int) -> QcorrError:
    """The error for a part, at `offset`, whose header differs from the first."""
    which = f"the part at byte {offset:,}"
    if isinstance(source, Files) and offset in source.bounds:
        which = source.paths[bisect_right(source.bounds, offset) - 1].name
    return QcorrError(
        f"{name}: {which} differs from the first part in layout, band or scan. Name only the "
        "parts of one recording."
    )
