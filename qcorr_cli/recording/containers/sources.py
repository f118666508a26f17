"""The bytes of a recording: segments of files end to end, or a pipe."""

import contextlib
import ctypes
import fcntl
import os
import select
import signal
import stat
import time
from collections.abc import Collection, Iterator
from itertools import accumulate
from pathlib import Path

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import BoolArray, ByteArray, IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.mapping import Tile, map_tile
from qcorr_cli.recording.containers.naming import paths_of
from qcorr_cli.recording.packed_samples import MARGIN, padded

_PIPE_BLOCK = 1 << 23
_COPY_BYTES = 1 << 21
"""Copy no more than this at a time, and it is still in the processor's cache when it is used."""
_MAP_BYTES = 1 << 25
_SPARSE_BYTES = 1 << 18
"""Rows this far apart are cheaper to read one by one."""
_may_map = False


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


class Bytes:
    """Bytes that can be read at any offset."""

    size: int
    n_read = 0

    def read_into(self, out: ByteArray, offset: int) -> int:
        """Fill `out` from `offset`, and say how many bytes there were."""
        raise NotImplementedError

    def read(self, offset: int, n_bytes: int) -> bytes:
        """The bytes from `offset`, or fewer at the end."""
        out = np.empty(max(min(n_bytes, self.size - offset), 0), np.uint8)
        return out[: self.read_into(out, offset)].tobytes()

    def view(self, offset: int, n_bytes: int) -> ByteArray:
        """The bytes from `offset`, or fewer at the end, with MARGIN spare ones on both sides."""
        n_bytes = max(min(n_bytes, self.size - offset), 0)
        data = self.in_place(offset - MARGIN, n_bytes + 2 * MARGIN)
        if data is None:
            data = padded(n_bytes)
            self.read_into(data[MARGIN:-MARGIN], offset)
        return data

    def rows(self, offset: int, stride: int, count: int, width: int) -> ByteArray:
        """(count, width): the bytes at `offset` and at each stride after it; zeros past the end."""
        out, done = np.zeros((count, width), np.uint8), 0
        while done < count:
            at = offset + done * stride
            reach = min(self._in_one_place(at), self.view_bytes)
            n_rows = min(max((reach - width) // stride + 1, 1), count - done)
            if n_rows == 1 or stride >= _SPARSE_BYTES:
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
        """The best size for a view."""
        return _COPY_BYTES

    def in_place(self, offset: int, n_bytes: int) -> ByteArray | None:
        """These bytes, if they can be had without copying."""
        return None

    def ends_a_file(self, offset: int) -> bool:
        """Whether a file, or a block of one, ends just before `offset`."""
        return offset == self.size

    def is_broken(self, first: IntArray, last: IntArray) -> BoolArray:
        """Whether bytes are known to be missing within each range."""
        return np.zeros(len(first), bool)

    def only(self, first: IntArray, last: IntArray) -> "Bytes":
        """A source that serves for these ranges, and is small enough to send to a worker."""
        return self

    def _in_one_place(self, offset: int) -> int:
        """How many bytes from `offset` lie together."""
        return self.size - offset


class Gathered(Bytes):
    """Segments of files, end to end. Segment i is `sizes[i]` bytes at `positions[i]` of
    `paths[files[i]]`, and begins at the offset `starts[i]`."""

    def __init__(
        self, paths: list[Path], files: IntArray, positions: IntArray, sizes: IntArray
    ) -> None:
        self.paths, self.files, self.positions, self.sizes = paths, files, positions, sizes
        self.starts: IntArray = np.cumsum(sizes) - sizes
        self.size = int(sizes.sum())
        self.breaks: IntArray = np.empty(0, np.int64)
        """Ascending offsets before which bytes are missing."""

    def tiles(self, low: int, high: int) -> Iterator[tuple[int, Tile]]:
        """Each segment's share of a range, and the offset at which that begins."""
        for index in range(max(self._segment(low), 0), self._segment(high - 1) + 1):
            start = int(self.starts[index])
            first, last = max(low, start), min(high, start + int(self.sizes[index]))
            if first < last:
                position = int(self.positions[index]) + first - start
                yield first, (self.paths[self.files[index]], position, last - first)

    def read_into(self, out: ByteArray, offset: int) -> int:
        wanted = max(min(len(out), self.size - offset), 0)
        for first, (path, position, n_bytes) in self.tiles(offset, offset + wanted):
            _read_file(path, position, out[first - offset :][:n_bytes])
        self.n_read += wanted
        return wanted

    @property
    def is_mapped(self) -> bool:
        """Whether files are mapped instead of copied, where they can be."""
        return _may_map

    @property
    def view_bytes(self) -> int:
        return _MAP_BYTES if _may_map else _COPY_BYTES

    def in_place(self, offset: int, n_bytes: int) -> ByteArray | None:
        if not _may_map or not 0 < n_bytes <= self._in_one_place(offset):
            return None
        data = map_tile(*next(self.tiles(offset, offset + n_bytes))[1])
        self.n_read += 0 if data is None else n_bytes
        return data

    def ends_a_file(self, offset: int) -> bool:
        return offset == self.size or offset == self.starts[self._segment(offset)]

    def is_broken(self, first: IntArray, last: IntArray) -> BoolArray:
        return self.breaks.searchsorted(first, "right") < self.breaks.searchsorted(last)

    def only(self, first: IntArray, last: IntArray) -> "Gathered":
        lows, highs = self.starts.searchsorted([first, last], "right") - 1
        spans = set(zip(lows.tolist(), highs.tolist(), strict=True))
        kept = sorted({index for low, high in spans for index in range(low, high + 1)})
        used, files = np.unique(self.files[kept], return_inverse=True)
        paths = [self.paths[file] for file in used.tolist()]
        small = Gathered(paths, files, self.positions[kept], self.sizes[kept])
        small.starts, small.size = self.starts[kept], self.size
        small.breaks = np.intersect1d(self.breaks, small.starts)
        return small

    def _segment(self, offset: int) -> int:
        return int(self.starts.searchsorted(offset, "right")) - 1

    def _in_one_place(self, offset: int) -> int:
        index = self._segment(offset)
        return int(self.starts[index] + self.sizes[index]) - offset if index >= 0 else 0


class Files(Gathered):
    """Whole files, end to end; `bounds` are the offsets between which they lie."""

    def __init__(self, paths: list[Path]) -> None:
        sizes = np.array([path.stat().st_size for path in paths], np.int64)
        paths = [path.absolute() for path in paths]
        super().__init__(paths, np.arange(len(paths)), np.zeros_like(sizes), sizes)
        self.bounds = [0, *accumulate(sizes.tolist())]


def end_to_end(sources: list[Gathered], broken: Collection[int] = ()) -> Gathered:
    """One after another, with a break before each source whose index is in `broken`."""
    if len(sources) == 1:
        return sources[0]
    firsts = accumulate((len(source.paths) for source in sources), initial=0)
    joined = Gathered(
        [path for source in sources for path in source.paths],
        np.concatenate([each.files + first for each, first in zip(sources, firsts, strict=False)]),
        np.concatenate([source.positions for source in sources]),
        np.concatenate([source.sizes for source in sources]),
    )
    offsets = np.cumsum([0, *(source.size for source in sources[:-1])])
    inner = [source.breaks + offset for source, offset in zip(sources, offsets, strict=True)]
    joined.breaks = np.unique(np.concatenate([*inner, offsets[list(broken)]]))
    return joined


def unreadable(path: Path, position: int, error: OSError) -> QcorrError:
    """The refusal of a file that fails to be read."""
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


class HeldBytes(Bytes):
    """Blocks of a pipe that are still in memory."""

    def __init__(self, blocks: dict[int, ByteArray], size: int) -> None:
        self.blocks, self.size = blocks, size

    def read_into(self, out: ByteArray, offset: int) -> int:
        wanted, done = max(min(len(out), self.size - offset), 0), 0
        while done < wanted:
            index, at = divmod(offset + done, _PIPE_BLOCK)
            count = min(wanted - done, _PIPE_BLOCK - at)
            # A block that was let go lies between frames, and nobody looks at it.
            if index in self.blocks:
                out[done : done + count] = self.blocks[index][at : at + count]
            done += count
        return done

    def in_place(self, offset: int, n_bytes: int) -> ByteArray | None:
        index, at = divmod(offset, _PIPE_BLOCK)
        whole = index in self.blocks and at + n_bytes <= _PIPE_BLOCK
        return self.blocks[index][at : at + n_bytes] if whole else None

    def _in_one_place(self, offset: int) -> int:
        return min(_PIPE_BLOCK - offset % _PIPE_BLOCK, self.size - offset)


class Pipe(HeldBytes):
    """`size` is what has arrived so far."""

    def __init__(self, descriptor: int) -> None:
        super().__init__({}, 0)
        self.descriptor, self.ended = descriptor, False
        with contextlib.suppress(OSError, AttributeError):  # only Linux can, and only for pipes
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, 1 << 20)

    def fill(self, size: int, patience: float | None = None) -> None:
        """Read until `size` bytes have arrived, or `patience` seconds have passed."""
        deadline = time.monotonic() + (patience or np.inf)
        while self.size < size and not self.ended and (left := deadline - time.monotonic()) > 0:
            self.ended = interrupts.requested()
            if self.ended or not select.select([self.descriptor], [], [], min(left, 0.2))[0]:
                continue
            index, at = divmod(self.size, _PIPE_BLOCK)
            if index not in self.blocks:
                self.blocks[index] = np.empty(_PIPE_BLOCK, np.uint8)
            try:
                got = os.readv(self.descriptor, [self.blocks[index][at:].data])
            except OSError as error:
                raise QcorrError(f"cannot read the pipe: {error.strerror}.") from None
            self.size = self.n_read = self.size + got
            self.ended = not got

    def keep_only(self, ranges: list[tuple[int, int]]) -> None:
        wanted = {
            index
            for low, high in ranges
            for index in range(low // _PIPE_BLOCK, high // _PIPE_BLOCK + 1)
        }
        self.blocks = {index: block for index, block in self.blocks.items() if index in wanted}

    def snapshot(self) -> HeldBytes:
        return HeldBytes(dict(self.blocks), self.size)


def open_source(name: str) -> Files | Pipe:
    """A file, `-`, a named pipe, a directory or a glob."""
    try:
        if name == "-":
            if os.isatty(0):
                raise QcorrError(
                    "standard input is a terminal. Pipe a recording in, or name a file."
                )
            return Pipe(0)
        path = Path(name)
        if name and path.exists() and stat.S_ISFIFO(path.stat().st_mode):
            return Pipe(os.open(path, os.O_RDONLY))
        return Files(paths_of(name))
    except OSError as error:
        raise QcorrError(f"cannot open {name}: {error.strerror}. Check the path.") from None
