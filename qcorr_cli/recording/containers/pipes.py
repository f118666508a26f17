"""Read a recording from a pipe, and hold its bytes in memory for as long as they are needed."""

import contextlib
import fcntl
import os
import select
import time

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import ByteArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import ByteSource

_PAGE_BYTES = 1 << 23
"""The size of the pages in which a pipe's bytes are held and let go."""


class PipeBuffer(ByteSource):
    """The bytes of a pipe that are still in memory, held in pages of one size."""

    def __init__(self, pages: dict[int, ByteArray], size: int) -> None:
        self.pages, self.size = pages, size

    def read_into(self, out: ByteArray, offset: int) -> int:
        """Fill `out` from `offset`, and return how many bytes had arrived."""
        wanted, done = max(min(len(out), self.size - offset), 0), 0
        while done < wanted:
            index, at = divmod(offset + done, _PAGE_BYTES)
            count = min(wanted - done, _PAGE_BYTES - at)
            # A page that was let go lies between frames, and nobody looks at it.
            if index in self.pages:
                out[done : done + count] = self.pages[index][at : at + count]
            done += count
        return done

    def in_place(self, offset: int, n_bytes: int) -> ByteArray | None:
        """Return these bytes if they lie within one page that is held, and None otherwise."""
        index, at = divmod(offset, _PAGE_BYTES)
        whole = index in self.pages and at + n_bytes <= _PAGE_BYTES
        return self.pages[index][at : at + n_bytes] if whole else None

    def _in_one_place(self, offset: int) -> int:
        return min(_PAGE_BYTES - offset % _PAGE_BYTES, self.size - offset)


class Pipe(PipeBuffer):
    """A pipe, of which `size` bytes have arrived so far. `ended` is True once no more can come."""

    def __init__(self, descriptor: int) -> None:
        super().__init__({}, 0)
        self.descriptor, self.ended = descriptor, False
        with contextlib.suppress(OSError, AttributeError):  # only Linux can, and only for pipes
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, 1 << 20)

    def wait_for(self, size: int, timeout: float | None = None) -> bool:
        """Read until `size` bytes have arrived or the pipe has ended. Return False on a timeout."""
        deadline = time.monotonic() + (timeout or np.inf)
        while self.size < size and not self.ended and (left := deadline - time.monotonic()) > 0:
            self.ended = interrupts.requested()
            if self.ended or not select.select([self.descriptor], [], [], min(left, 0.2))[0]:
                continue
            index, at = divmod(self.size, _PAGE_BYTES)
            if index not in self.pages:
                self.pages[index] = np.empty(_PAGE_BYTES, np.uint8)
            try:
                got = os.readv(self.descriptor, [self.pages[index][at:].data])
            except OSError as error:
                raise QcorrError(f"cannot read the pipe: {error.strerror}.") from None
            self.size = self.n_read = self.size + got
            self.ended = not got
        return self.size >= size or self.ended

    def keep_only(self, ranges: list[tuple[int, int]]) -> None:
        """Let go of the pages that none of these ranges of offsets touches."""
        wanted = {
            index
            for low, high in ranges
            for index in range(low // _PAGE_BYTES, high // _PAGE_BYTES + 1)
        }
        self.pages = {index: page for index, page in self.pages.items() if index in wanted}

    def snapshot(self) -> PipeBuffer:
        """Return the pages that are held now, as a source that `keep_only` does not affect."""
        return PipeBuffer(dict(self.pages), self.size)
