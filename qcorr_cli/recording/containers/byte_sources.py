"""Read a recording's bytes at any offset, as if its files or their segments lay end to end."""

import ctypes
import os
import signal
from collections.abc import Collection, Iterator
from itertools import accumulate
from pathlib import Path

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ByteArray, IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.memory_mapping import FileRange, map_file_range, map_file_ranges
from qcorr_cli.recording.packed_samples import MARGIN, padded

_COPY_BYTES = 1 << 23
"""The bytes to copy at a time, few enough to be still in the processor's cache when used."""
_MAP_BYTES = 1 << 25
"""The bytes to map at a time."""
_MIN_SPARSE_STRIDE = 1 << 18
"""The stride from which `ByteSource.rows` is cheaper if it reads each row alone."""
_may_map = False

_MAX_READ_GAP_BYTES = 1 << 15
"""The longest gap between wanted ranges that is cheaper to read than to skip."""
_MIN_MAPPED_BYTES = 1 << 18
"""The shortest range worth mapping. A mapping costs about as much as copying this many bytes."""


def allow_mapping() -> None:
    """Let this process map files instead of copying them, which is several times cheaper.

    A read error in a mapped file is a bus error, which Python cannot catch. So this is for the
    command line alone, where the process can say what happened and end.
    """
    global _may_map
    ctypes.CDLL(None).signal(signal.SIGBUS, _on_bus_error)
    _may_map = True


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def _on_bus_error(_number: int) -> None:
    os.write(
        2,
        b"qcorr: error: a recording shrank or its disk failed while it was read. The rows written "
        b"so far stand; --start resumes after them.\n",
    )
    os._exit(QcorrError.exit_code)


class ByteSource:
    """A series of `size` bytes that can be read at any offset. `n_read` counts those read."""

    size: int
    n_read = 0

    def read_into(self, out: ByteArray, offset: int) -> int:
        """Fill `out` from `offset`, and return how many bytes there were."""
        raise NotImplementedError

    def read(self, offset: int, n_bytes: int) -> bytes:
        """Return `n_bytes` from `offset`, or fewer at the end."""
        out = np.empty(max(min(n_bytes, self.size - offset), 0), np.uint8)
        return out[: self.read_into(out, offset)].tobytes()

    def view(self, offset: int, n_bytes: int) -> ByteArray:
        """Return `n_bytes` from `offset`, or fewer at the end, with MARGIN spare on both sides."""
        n_bytes = max(min(n_bytes, self.size - offset), 0)
        data = self.in_place(offset - MARGIN, n_bytes + 2 * MARGIN)
        if data is None:
            data = padded(n_bytes)
            self.read_into(data[MARGIN:-MARGIN], offset)
        return data

    def rows(self, offset: int, stride: int, count: int, width: int) -> ByteArray:
        """Return (count, width) bytes: those at `offset` and each stride on, or 0 past the end."""
        out, done = np.zeros((count, width), np.uint8), 0
        while done < count:
            at = offset + done * stride
            reach = min(self._in_one_place(at), self.view_bytes)
            n_rows = min(max((reach - width) // stride + 1, 1), count - done)
            if n_rows == 1 or stride >= _MIN_SPARSE_STRIDE:
                n_rows = 1
                self.read_into(out[done], at)
            else:
                n_bytes = (n_rows - 1) * stride + width
                data = self.in_place(at, n_bytes)
                if data is None:
                    self.read_into(data := np.empty(n_bytes, np.uint8), at)
                out[done : done + n_rows] = np.ndarray((n_rows, width), "u1", data, 0, (stride, 1))
            done += n_rows
        return out

    @property
    def view_bytes(self) -> int:
        """The most efficient size for a view, in bytes."""
        return _COPY_BYTES

    def in_place(self, offset: int, n_bytes: int) -> ByteArray | None:
        """Return these bytes if they can be had without copying, and None otherwise."""
        return None

    def ends_a_file(self, offset: int) -> bool:
        """Return True if a file, or a block of one, ends just before `offset`."""
        return offset == self.size

    def is_broken(self, first: IntArray, last: IntArray) -> BoolArray:
        """Return, for each range from `first` to `last`, whether bytes are known to be missing."""
        return np.zeros(len(first), bool)

    def only(self, first: IntArray, last: IntArray) -> "ByteSource":
        """Return a source that serves for these ranges, and is small enough to send to a worker."""
        return self

    def wait_for(self, size: int, timeout: float | None = None) -> bool:
        """Wait until `size` bytes have arrived or the source has ended, as a file always has.

        Return False if `timeout` seconds passed first. This is the only way in which qcorr waits.
        """
        return True

    def snapshot(self) -> "ByteSource":
        """Return a source that keeps the bytes that can be read now, even if a pipe drops them."""
        return self

    def _in_one_place(self, offset: int) -> int:
        """Return how many bytes from `offset` on lie together in a file or in memory."""
        return self.size - offset


class FileSegments(ByteSource):
    """Segments of files, read end to end.

    Segment i is `sizes[i]` bytes at `positions[i]` of `paths[files[i]]`, and begins at the offset
    `starts[i]`.
    """

    def __init__(
        self, paths: list[Path], files: IntArray, positions: IntArray, sizes: IntArray
    ) -> None:
        self.paths, self.files, self.positions, self.sizes = paths, files, positions, sizes
        self.starts: IntArray = np.cumsum(sizes) - sizes
        self.size = int(sizes.sum())
        self.breaks: IntArray = np.empty(0, np.int64)
        """The offsets before which bytes are missing, in ascending order."""

    def file_ranges(self, low: int, high: int) -> Iterator[tuple[int, FileRange]]:
        """Yield each segment's share of the offsets `low` to `high`, after its first offset."""
        for index in range(max(self._segment(low), 0), self._segment(high - 1) + 1):
            start = int(self.starts[index])
            first, last = max(low, start), min(high, start + int(self.sizes[index]))
            if first < last:
                position = int(self.positions[index]) + first - start
                yield first, (self.paths[self.files[index]], position, last - first)

    def read_into(self, out: ByteArray, offset: int) -> int:
        """Fill `out` from `offset`, across segments, and return how many bytes there were."""
        wanted = max(min(len(out), self.size - offset), 0)
        for first, (path, position, n_bytes) in self.file_ranges(offset, offset + wanted):
            _read_file(path, position, out[first - offset :][:n_bytes])
        self.n_read += wanted
        return wanted

    @property
    def is_mapped(self) -> bool:
        """True if files are mapped instead of copied, where they can be."""
        return _may_map

    @property
    def view_bytes(self) -> int:
        """The most efficient size for a view, which is larger if files are mapped."""
        return _MAP_BYTES if _may_map else _COPY_BYTES

    def in_place(self, offset: int, n_bytes: int) -> ByteArray | None:
        """Return these bytes mapped, or None unless they lie in one segment and may be mapped."""
        if not _may_map or not 0 < n_bytes <= self._in_one_place(offset):
            return None
        data = map_file_range(*next(self.file_ranges(offset, offset + n_bytes))[1])
        self.n_read += 0 if data is None else n_bytes
        return data

    def ends_a_file(self, offset: int) -> bool:
        """Return True if a segment ends just before `offset`."""
        return offset == self.size or offset == self.starts[self._segment(offset)]

    def is_broken(self, first: IntArray, last: IntArray) -> BoolArray:
        """Return, for each range from `first` to `last`, whether a break lies inside it."""
        return self.breaks.searchsorted(first, "right") < self.breaks.searchsorted(last)

    def only(self, first: IntArray, last: IntArray) -> "FileSegments":
        """Return a source with the same offsets, but only the segments that these ranges touch."""
        lows, highs = self.starts.searchsorted([first, last], "right") - 1
        index_ranges = set(zip(lows.tolist(), highs.tolist(), strict=True))
        kept = sorted({index for low, high in index_ranges for index in range(low, high + 1)})
        used, files = np.unique(self.files[kept], return_inverse=True)
        paths = [self.paths[file] for file in used.tolist()]
        small = FileSegments(paths, files, self.positions[kept], self.sizes[kept])
        small.starts, small.size = self.starts[kept], self.size
        small.breaks = np.intersect1d(self.breaks, small.starts)
        return small

    def _segment(self, offset: int) -> int:
        return int(self.starts.searchsorted(offset, "right")) - 1

    def _in_one_place(self, offset: int) -> int:
        index = self._segment(offset)
        return int(self.starts[index] + self.sizes[index]) - offset if index >= 0 else 0


class Files(FileSegments):
    """Whole files, read end to end. `bounds` are the offsets between which they lie."""

    def __init__(self, paths: list[Path]) -> None:
        sizes = np.array([path.stat().st_size for path in paths], np.int64)
        paths = [path.absolute() for path in paths]
        super().__init__(paths, np.arange(len(paths)), np.zeros_like(sizes), sizes)
        self.bounds = [0, *accumulate(sizes.tolist())]


def end_to_end(sources: list[FileSegments], broken: Collection[int] = ()) -> FileSegments:
    """Join sources into one, with a break before each whose index is in `broken`."""
    if len(sources) == 1:
        return sources[0]
    firsts = accumulate((len(source.paths) for source in sources), initial=0)
    joined = FileSegments(
        [path for source in sources for path in source.paths],
        np.concatenate([part.files + first for part, first in zip(sources, firsts, strict=False)]),
        np.concatenate([source.positions for source in sources]),
        np.concatenate([source.sizes for source in sources]),
    )
    offsets = np.cumsum([0, *(source.size for source in sources[:-1])])
    inner = [source.breaks + offset for source, offset in zip(sources, offsets, strict=True)]
    joined.breaks = np.unique(np.concatenate([*inner, offsets[list(broken)]]))
    return joined


def unreadable(path: Path, position: int, error: OSError) -> QcorrError:
    """Return the error for a file that fails to be read."""
    return QcorrError(
        f"cannot read {path} at byte {position}: {error.strerror}. "
        "Check the file and its disk; --start skips a bad stretch."
    )


def _read_file(path: Path, position: int, out: ByteArray) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            while len(out) and (got := os.preadv(descriptor, [out.data], position)):
                out, position = out[got:], position + got
        finally:
            os.close(descriptor)
    except OSError as error:
        raise unreadable(path, position, error) from None
    if len(out):
        raise QcorrError(f"{path} shrank while it was read. Run again when it is stable.")


def read_ranges(source: ByteSource, first: IntArray, last: IntArray) -> tuple[ByteArray, IntArray]:
    """Return one array with the bytes from each of `first` to `last`, and where each range begins.

    The ranges lie MARGIN or more from the array's ends, and are not copied if that can be avoided.
    """
    if not len(first):
        return padded(0), first
    low, high = int(first.min()), int(last.max())
    if high - low <= 2 * (last - first).sum() + _MAX_READ_GAP_BYTES:
        data = source.in_place(low - MARGIN, high - low + 2 * MARGIN)
        if data is not None:
            return data, first + (MARGIN - low)
    lows, highs = np.sort(first, kind="stable"), np.sort(last, kind="stable")
    (ends,) = np.nonzero(lows[1:] - highs[:-1] > _MAX_READ_GAP_BYTES)
    lows, highs = lows[np.append(0, ends + 1)], highs[np.append(ends, -1)]
    if isinstance(source, FileSegments) and (mapped := _mapped(source, lows, highs, first, last)):
        return mapped
    ends = MARGIN + np.cumsum(highs - lows)
    data = padded(ends[-1] - MARGIN)
    for low, high, end in zip(lows.tolist(), highs.tolist(), ends.tolist(), strict=True):
        source.read_into(data[end - (high - low) : end], low)
    return data, first + (ends - highs)[np.searchsorted(lows, first, side="right") - 1]


def _mapped(
    source: FileSegments, lows: IntArray, highs: IntArray, first: IntArray, last: IntArray
) -> tuple[ByteArray, IntArray] | None:
    """Map each segment's share of `lows` to `highs`, and copy the ranges that straddle two."""
    n_bytes = int((highs - lows).sum())
    if not source.is_mapped or n_bytes < _MIN_MAPPED_BYTES * len(lows):
        return None
    ranges = zip(lows.tolist(), highs.tolist(), strict=True)
    file_ranges = {
        at: file_range for low, high in ranges for at, file_range in source.file_ranges(low, high)
    }
    if n_bytes < _MIN_MAPPED_BYTES * len(file_ranges):
        return None
    starts = np.array(list(file_ranges))
    stops = starts + [size for _, _, size in file_ranges.values()]
    file_range = np.searchsorted(starts, first, side="right") - 1
    (split,) = np.nonzero(last > stops[file_range])
    mapped = map_file_ranges(list(file_ranges.values()), MARGIN + int((last - first)[split].sum()))
    if mapped is None:
        return None
    source.n_read += n_bytes
    data, places, free = mapped[0], first + (mapped[1] - starts)[file_range], MARGIN
    for index in split.tolist():
        places[index], free = free, free + last[index] - first[index]
        source.read_into(data[places[index] : free], int(first[index]))
    return data, places
