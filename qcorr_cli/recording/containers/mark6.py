"""Gather a Mark6 scan: numbered blocks of one series of bytes, each on whichever disk was ready.

A file begins with five little-endian words: sync, version, block size, packet format and packet
size. A block begins with its number and, from version 2, its own size. Sizes include that header.
"""

import os
import struct
from array import array
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import IntArray
from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.containers.byte_sources import FileSegments, unreadable

SYNC = (0xFEED6666).to_bytes(4, "little")
"""The first four bytes of every Mark6 scatter-gather file."""
FILE_HEADER_BYTES = 20
MAX_BLOCKS = 1 << 21
"""The most blocks in one scan. That is 20 TB at the usual 10 MB, in an index of 64 MB."""
_MAX_DISKS = 32
"""The disks that one Mark6 holds. Each block costs a seek, so they are read side by side."""
_MAX_STEP = 1 << 20
"""The bound on the step between a file's block numbers. Random bytes hardly ever keep to it."""


@dataclass(frozen=True)
class _DiskBlocks:
    """The blocks that were found in one disk's file."""

    blocks: IntArray
    """Each block's number, and the position and size of its data in bytes, shaped (n, 3)."""
    n_unread: int
    """The number of bytes after a block header that made no sense."""


def gather_blocks(paths: list[Path], name: str) -> tuple[FileSegments, IntArray, list[str]]:
    """Return the blocks of one scan's files in order, their numbers, and notes on damaged files."""
    n_found = [0] * len(paths)
    with ThreadPoolExecutor(_MAX_DISKS) as pool:
        disks = list(pool.map(lambda i: _find_blocks(paths[i], n_found, i), range(len(paths))))
    files = np.repeat(np.arange(len(paths)), [len(disk.blocks) for disk in disks])
    numbers, positions, sizes = np.concatenate([disk.blocks for disk in disks]).T
    if not sizes.sum():
        raise QcorrError(f"{name} is a Mark6 scan without any block of data. Check the recorder.")
    order = np.argsort(numbers, kind="stable")
    numbers, files = numbers[order], files[order]
    (repeats,) = np.nonzero((np.diff(numbers) == 0) & (np.diff(files) != 0))
    if len(repeats) > max(1, len(numbers) / 20):
        first, second = (paths[file] for file in files[repeats[0] :][:2])
        raise QcorrError(
            f"{name}: {first} and {second} have Mark6 blocks of the same numbers, so they are "
            "copies or of two recordings. Name the disks of each recording apart."
        )
    notes = [
        f"{name}: the last {disk.n_unread:,} bytes of {path} are not read, as they follow a "
        "damaged Mark6 block header."
        for path, disk in zip(paths, disks, strict=True)
        if disk.n_unread
    ]
    return FileSegments(paths, files, positions[order], sizes[order]), numbers, notes


def _find_blocks(path: Path, n_found: list[int], disk: int) -> _DiskBlocks:
    """Step from block to block of one file. `n_found` counts the blocks of all disks as they go."""
    fields = array("q")
    position, number = FILE_HEADER_BYTES, 0
    try:
        with path.open("rb", buffering=0) as file:
            headers = _Mark6Headers(file.fileno(), path)
            while position + headers.n_bytes < headers.file_size:
                block = headers.block_at(position, number)
                if block is None:
                    break
                number, size = block[0], min(block[1], headers.file_size - position)
                fields.extend((number, position + headers.n_bytes, size - headers.n_bytes))
                position += size
                n_found[disk] += 1
                if n_found[disk] % 256 == 0 or position == headers.file_size:
                    interrupts.check()
                    if sum(n_found) > MAX_BLOCKS:
                        raise QcorrError(
                            f"the Mark6 scan {path.name} has more than {MAX_BLOCKS:,} blocks, "
                            "which is the limit. Gather it into plain files first."
                        )
    except OSError as error:
        raise unreadable(path, position, error) from None
    blocks = np.array(fields, np.int64).reshape(-1, 3)
    # A number far from between its neighbours' is damaged. Time stamps will place its frames.
    before, middle, after = blocks[:-2, 0], blocks[1:-1, 0], blocks[2:, 0]
    reach = 4 * (after - before)
    is_wild = (reach > 0) & (np.abs(middle - before) > reach + 2 * _MAX_DISKS)
    middle[is_wild] = before[is_wild]
    n_left = headers.file_size - position
    return _DiskBlocks(blocks, n_left if n_left > headers.n_bytes else 0)


class _Mark6Headers:
    """A reader of the block headers in one Mark6 file."""

    def __init__(self, descriptor: int, path: Path) -> None:
        self._descriptor, self.file_size = descriptor, os.fstat(descriptor).st_size
        version, self._usual_size = struct.unpack("<2i", os.pread(descriptor, 8, 4).ljust(8, b"\0"))
        self.n_bytes = 4 * version
        if version not in (1, 2):
            raise QcorrError(
                f"{path} is a Mark6 scatter-gather file of version {version}, and qcorr reads 1 "
                "and 2. Gather it with the recorder's own tools."
            )
        if version == 1 and self._usual_size <= self.n_bytes:
            raise QcorrError(
                f"{path}: its Mark6 header gives blocks of {self._usual_size} bytes. Mend the "
                "header, or leave this disk out."
            )

    def block_at(self, position: int, last_number: int) -> tuple[int, int] | None:
        """Return a block's number and size, or None if its header is beyond repair.

        A damaged header is mended if the next is in its place.
        """
        number, size = self._read(position)
        if position == FILE_HEADER_BYTES:
            last_number = max(number, 0)
        is_sound = self._is_sound(number, size, last_number)
        if is_sound and size == self._usual_size:
            return number, size
        if not self._is_sound(number, self.n_bytes, last_number):
            number = last_number
        sizes = [candidate for candidate in (size, self._usual_size) if candidate >= self.n_bytes]
        fits = [self._fit(position + candidate, number) for candidate in sizes]
        if any(fits):
            return number, sizes[fits.index(max(fits))]
        return (number, size) if is_sound else None

    def _read(self, position: int) -> tuple[int, int]:
        number, size = struct.unpack("<2i", os.pread(self._descriptor, 8, position).ljust(8, b"\0"))
        return number, size if self.n_bytes == 8 else self._usual_size

    def _is_sound(self, number: int, size: int, last_number: int) -> bool:
        return number >= 0 and abs(number - last_number) < _MAX_STEP and size >= self.n_bytes

    def _fit(self, position: int, last_number: int) -> int:
        """Return how well a header fits at `position`, from 0 (not at all) to 2.

        It is 2 at the file's end or where a block of the usual size begins, and 1 at another block.
        """
        if position + self.n_bytes > self.file_size:
            return 2 * (position == self.file_size)
        number, size = self._read(position)
        return self._is_sound(number, size, last_number) * (1 + (size == self._usual_size))
