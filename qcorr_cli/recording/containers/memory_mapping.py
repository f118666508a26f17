"""Map ranges of files into memory, one alone or several into one array, to avoid copying them."""

import ctypes
import mmap
from pathlib import Path

import numpy as np

from qcorr_cli.array_helpers import ByteArray

_PAGE_BYTES = mmap.ALLOCATIONGRANULARITY
_HUGE_PAGE_BYTES = 2 << 20
_MAP_FIXED = 0x10
"""The flag that chooses an address, which Python's mmap cannot. Linux, macOS and BSD agree on
it."""

_libc = ctypes.CDLL(None)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]

FileRange = tuple[Path, int, int]
"""A range of one file: its path, a position in it, and a number of bytes."""


def map_file_range(path: Path, position: int, n_bytes: int) -> ByteArray | None:
    """Map a range of a file. Return None on failure: an ordinary read will work, or say why not."""
    skip = position % _PAGE_BYTES
    try:
        with path.open("rb", buffering=0) as file:
            mapped = mmap.mmap(
                file.fileno(), skip + n_bytes, access=mmap.ACCESS_READ, offset=position - skip
            )
        mapped.madvise(mmap.MADV_SEQUENTIAL)
    except (OSError, ValueError):
        return None
    return np.frombuffer(mapped, np.uint8, n_bytes, skip)


def map_file_ranges(
    file_ranges: list[FileRange], n_spare: int
) -> tuple[ByteArray, list[int]] | None:
    """Map ranges of files into one array. Return it and where each begins, or None on failure.

    Only its first `n_spare` bytes may be written. A page of zeros or more follows each range.
    """
    # The kernel maps a huge page of its cache at one stroke, if the address is in step with it.
    steps = [
        _HUGE_PAGE_BYTES if n_bytes >= _HUGE_PAGE_BYTES else _PAGE_BYTES
        for _, _, n_bytes in file_ranges
    ]
    size = n_spare + sum(n_bytes for _, _, n_bytes in file_ranges) + sum(steps)
    places, free = [], n_spare
    try:
        # Closing this unmaps all that was laid over it.
        region = mmap.mmap(
            -1, size + 2 * _PAGE_BYTES * (len(file_ranges) + 1), flags=mmap.MAP_PRIVATE
        )
        data = np.frombuffer(region, np.uint8)
        address = data.ctypes.data
        for (path, position, n_bytes), step in zip(file_ranges, steps, strict=True):
            place = free + 2 * _PAGE_BYTES + (position - address - free - 2 * _PAGE_BYTES) % step
            skip = position % _PAGE_BYTES
            with path.open("rb", buffering=0) as file:
                flags, at = mmap.MAP_SHARED | _MAP_FIXED, address + place - skip
                how = mmap.PROT_READ, flags, file.fileno(), position - skip
                if _libc.mmap(at, skip + n_bytes, *how) != at:
                    return None
            region.madvise(mmap.MADV_SEQUENTIAL, place - skip, skip + n_bytes)
            places.append(place)
            free = place + n_bytes
    except OSError:
        return None
    return data, places
