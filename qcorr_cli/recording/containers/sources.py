"""The bytes of a recording: files end to end, or a pipe."""

import contextlib
import ctypes
import fcntl
import glob
import mmap
import os
import re
import select
import signal
import stat
import time
from bisect import bisect_right
from itertools import accumulate
from pathlib import Path

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import Array
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.blocks import MARGIN, padded

_PIPE_BLOCK = 1 << 23
_COPY_BYTES = 1 << 21
"""Copy no more than this at a time, and it is still in the processor's cache when it is used."""
_MAP_BYTES = 1 << 25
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
    size: int
    n_read = 0

    def read_into(self, out: Array, offset: int) -> int:
        """Fill `out` from `offset`, and say how many bytes there were."""
        raise NotImplementedError

    def read(self, offset: int, n_bytes: int) -> bytes:
        out = np.empty(max(min(n_bytes, self.size - offset), 0), np.uint8)
        return out[: self.read_into(out, offset)].tobytes()

    def view(self, offset: int, n_bytes: int) -> Array:
        """The bytes from `offset`, or fewer at the end, with MARGIN spare ones on both sides."""
        n_bytes = max(min(n_bytes, self.size - offset), 0)
        data = self._in_place(offset - MARGIN, n_bytes + 2 * MARGIN)
        if data is None:
            data = padded(n_bytes)
            self.read_into(data[MARGIN:-MARGIN], offset)
        return data

    @property
    def view_bytes(self) -> int:
        """The best size for a view."""
        return _COPY_BYTES

    def _in_place(self, offset: int, n_bytes: int) -> Array | None:
        return None

    def ends_a_file(self, offset: int) -> bool:
        return offset == self.size


class Files(Bytes):
    def __init__(self, paths: list[Path]) -> None:
        self.paths = [path.absolute() for path in paths]
        self.bounds = [0, *accumulate(path.stat().st_size for path in paths)]
        self.size = self.bounds[-1]

    def read_into(self, out: Array, offset: int) -> int:
        wanted, done = max(min(len(out), self.size - offset), 0), 0
        while done < wanted:
            index = bisect_right(self.bounds, offset + done) - 1
            path, stop = self.paths[index], min(wanted, self.bounds[index + 1] - offset)
            position = offset + done - self.bounds[index]
            try:
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    got = os.preadv(descriptor, [out[done:stop].data], position)
                finally:
                    os.close(descriptor)
            except OSError as error:
                raise QcorrError(
                    f"cannot read {path} at byte {position}: {error.strerror}. "
                    "Check the file and its disk; --start skips a bad stretch."
                ) from None
            if not got:
                raise QcorrError(f"{path} shrank while it was read. Run again when it is stable.")
            done += got
        self.n_read += done
        return done

    @property
    def view_bytes(self) -> int:
        return _MAP_BYTES if _may_map else _COPY_BYTES

    def _in_place(self, offset: int, n_bytes: int) -> Array | None:
        index = bisect_right(self.bounds, offset) - 1
        if not _may_map or offset < 0 or offset + n_bytes > self.bounds[index + 1]:
            return None
        start, skip = divmod(offset - self.bounds[index], mmap.ALLOCATIONGRANULARITY)
        try:
            with self.paths[index].open("rb", buffering=0) as file:
                mapped = mmap.mmap(
                    file.fileno(),
                    skip + n_bytes,
                    access=mmap.ACCESS_READ,
                    offset=start * mmap.ALLOCATIONGRANULARITY,
                )
            mapped.madvise(mmap.MADV_SEQUENTIAL)
        except (OSError, ValueError):  # an ordinary read will work, or say why not
            return None
        self.n_read += n_bytes
        return np.frombuffer(mapped, np.uint8, n_bytes, skip)

    def ends_a_file(self, offset: int) -> bool:
        return offset in self.bounds


class HeldBytes(Bytes):
    """Blocks of a pipe that are still in memory."""

    def __init__(self, blocks: dict[int, Array], size: int) -> None:
        self.blocks, self.size = blocks, size

    def read_into(self, out: Array, offset: int) -> int:
        wanted, done = max(min(len(out), self.size - offset), 0), 0
        while done < wanted:
            index, at = divmod(offset + done, _PIPE_BLOCK)
            count = min(wanted - done, _PIPE_BLOCK - at)
            # A block that was let go lies between frames, and nobody looks at it.
            if index in self.blocks:
                out[done : done + count] = self.blocks[index][at : at + count]
            done += count
        return done

    def _in_place(self, offset: int, n_bytes: int) -> Array | None:
        index, at = divmod(offset, _PIPE_BLOCK)
        whole = index in self.blocks and at + n_bytes <= _PIPE_BLOCK
        return self.blocks[index][at : at + n_bytes] if whole else None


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
        return Files(_paths_of(name))
    except OSError as error:
        raise QcorrError(f"cannot open {name}: {error.strerror}. Check the path.") from None


def _paths_of(name: str) -> list[Path]:
    path = Path(name)
    if name and path.is_dir():
        paths = [p for p in path.iterdir() if p.is_file() and not p.name.startswith(".")]
        problem = f"the directory {name} holds no files"
    elif name and path.exists():
        return [path]
    else:
        paths = [p for p in map(Path, glob.glob(name)) if p.is_file()]  # noqa: PTH207
        problem = f"no file matches {name}" if glob.has_magic(name) else f"{name}: no such file"
    if not paths:
        raise QcorrError(f"{problem}. Check the path.")
    # So that part10 follows part9.
    return sorted(paths, key=lambda p: re.sub(r"\d+", lambda m: m[0].zfill(20), str(p)))
