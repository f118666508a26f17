"""Hold the bits of packed samples apart, in a row of consecutive bits for each stream.

Recordings interleave their streams and cut them into frames. Once that is undone, the count tables,
total power and distant lags of 1-bit and 2-bit samples are all counts of bits in whole vectors,
whatever the layout was. Deeper samples keep only their signs here, for the distant lags.
"""

import threading
from math import prod
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.recording.bit_planes_reference import pack_planes
from qcorr_cli.recording.packed_samples import BIT, START, Coding, PackedSamples

SPARE_BYTES = 272
"""The bytes after the last bit of a row, into which vector kernels may read and write."""
_thread_state = threading.local()


def _memory_for(name: str, shape: tuple[int, int, int]) -> ByteArray:
    """Return a reused array if it has a name. Fresh memory costs as much as filling it does."""
    if not name:
        return np.zeros(shape, np.uint8)
    if len(vars(_thread_state).get(name, ())) < prod(shape):
        setattr(_thread_state, name, np.empty(prod(shape) * 33 // 32, np.uint8))
    return getattr(_thread_state, name)[: prod(shape)].reshape(shape)


class BitPlanes:
    """The bits of some streams of one recording, over a range of its samples.

    `bits` is (n_planes, n_streams × n_parts, n_bytes), with sample `first + t` in bit t % 8 of byte
    t // 8. Plane 0 is 1 for the upper levels, and plane 1 is the other bit of a 2-bit code.

    Invalid samples get pseudo-random signs. They then add noise to a sum of sign products but no
    signal, so those sums need no mask. Their other bits mean nothing.
    """

    def __init__(
        self, coding: Coding, streams: IntArray, samples: range, compiled: bool, name: str = ""
    ) -> None:
        """Make room for ascending `streams`. Only compiled kernels have a use for plane 1.

        Planes with a `name` take over the memory of this thread's last ones of that name.
        """
        self.coding, self.streams, self.compiled = coding, streams, compiled
        self.first = self._filled = samples.start // 8 * 8
        self.holds_levels = compiled and coding.bits <= 2
        """True if the planes hold all that the samples do."""
        # An odd number of cache lines keeps the rows from competing for one place in the cache.
        n_bytes = (((samples.stop - self.first) // 8 + SPARE_BYTES) // 64 + 1 | 1) * 64
        shape = coding.bits if self.holds_levels else 1, len(streams) * coding.n_parts, n_bytes
        self.bits: ByteArray = _memory_for(name if compiled else "", shape)

    @property
    def signs(self) -> ByteArray:
        """Plane 0."""
        return self.bits[0]

    def add(self, packed: PackedSamples, samples: range) -> None:
        """Take the bits of those `samples` that come after all that were added before."""
        pack: Any = pack_planes
        if self.compiled:
            from qcorr_cli.recording import bit_plane_kernels

            pack = bit_plane_kernels.pack_planes
        start, self._filled = max(samples.start, self._filled), samples.stop
        pack(packed, self.streams, start, samples.stop, self.first, self.bits)

    def rows_of(self, streams: IntArray, parts: IntArray) -> IntArray:
        """Return the rows that hold some parts of some streams, (n_streams, n_parts)."""
        return np.searchsorted(self.streams, streams)[:, None] * self.coding.n_parts + parts

    def runs_of(self, packed: PackedSamples) -> IntArray:
        """Return the `joined_runs` of packed samples, with BIT as a place in these rows."""
        runs = packed.joined_runs.copy()
        runs[:, BIT] = runs[:, START] - self.first
        return runs
