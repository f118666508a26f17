"""Map stretches of files into memory, one alone or several into one array."""

import ctypes
import mmap
from pathlib import Path

import numpy as np

from qcorr_cli.arrays import ByteArray

_PAGE = mmap.ALLOCATIONGRANULARITY
_HUGE_PAGE = 2 << 20
_MAP_FIXED = 0x10
"""The same on Linux, macOS and the BSDs. Python's mmap cannot choose an address."""

_libc = ctypes.CDLL(None)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]

Tile = tuple[Path, int, int]
"""A file, a position in it, and a number of bytes."""


def map_tile(path: Path, position: int, n_bytes: int) -> ByteArray | None:
    """None if it cannot be mapped: an ordinary read will then work, or say why not."""
    skip = position % _PAGE
    try:
        with path.open("rb", buffering=0) as file:
            mapped = mmap.mmap(
                file.fileno(), skip + n_bytes, access=mmap.ACCESS_READ, offset=position - skip
            )
        mapped.madvise(mmap.MADV_SEQUENTIAL)
    except (OSError, ValueError):
        return None
    return np.frombuffer(mapped, np.uint8, n_bytes, skip)


def map_tiles(tiles: list[Tile], n_spare: int) -> tuple[ByteArray, list[int]] | None:
    """One array with every tile in it, and where each begins; None if they cannot be mapped.

    Only its first `n_spare` bytes may be written. A page of zeros or more follows each tile.
    """
    # The kernel maps a huge page of its cache at one stroke, if the address is in step with it.
    steps = [_HUGE_PAGE if n_bytes >= _HUGE_PAGE else _PAGE for _, _, n_bytes in tiles]
    size = n_spare + sum(n_bytes for _, _, n_bytes in tiles) + sum(steps)
    places, free = [], n_spare
    try:
        # Closing this unmaps all that was laid over it.
        room = mmap.mmap(-1, size + 2 * _PAGE * (len(tiles) + 1), flags=mmap.MAP_PRIVATE)
        data = np.frombuffer(room, np.uint8)
        address = data.ctypes.data
        for (path, position, n_bytes), step in zip(tiles, steps, strict=True):
            place = free + 2 * _PAGE + (position - address - free - 2 * _PAGE) % step
            skip = position % _PAGE
            with path.open("rb", buffering=0) as file:
                flags, at = mmap.MAP_SHARED | _MAP_FIXED, address + place - skip
                how = mmap.PROT_READ, flags, file.fileno(), position - skip
                if _libc.mmap(at, skip + n_bytes, *how) != at:
                    return None
            room.madvise(mmap.MADV_SEQUENTIAL, place - skip, skip + n_bytes)
            places.append(place)
            free = place + n_bytes
    except OSError:
        return None
    return data, places
