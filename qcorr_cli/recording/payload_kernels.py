"""Search and reorder payload bytes in compiled loops, for jobs that are worth compiling.

Each kernel gives the same as the numpy code beside its call. Indices are unsigned where they can
be, which spares the test for negative ones.
"""

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ByteArray, IntArray
from qcorr_cli.compilation.kernel_cache import kernel


@kernel
def find_fill(data: ByteArray, places: IntArray, sizes: IntArray, pattern: np.uint64) -> BoolArray:
    """Return which ranges of `data` hold the 64-bit `pattern`, as `ranges_with_fill` defines it.

    Memory serves four sequential reads faster than one, so this reads four ranges at a time.
    """
    has_fill = np.zeros(len(places), np.bool_)
    quarter = len(places) // 4
    is_cleared = np.zeros(len(places), np.bool_)
    for index in range(quarter):
        size = sizes[index]
        group = index, index + quarter, index + 2 * quarter, index + 3 * quarter
        if sizes[group[1]] != size or sizes[group[2]] != size or sizes[group[3]] != size:
            continue
        a, b = _words(data, places[group[0]], size), _words(data, places[group[1]], size)
        c, d = _words(data, places[group[2]], size), _words(data, places[group[3]], size)
        n_hits = 0
        for word in range(len(a)):
            n_hits += (
                (a[word] == pattern)
                | (b[word] == pattern)
                | (c[word] == pattern)
                | (d[word] == pattern)
            )
        for member in group:
            is_cleared[member] = n_hits == 0
    for index in range(len(places)):
        if not is_cleared[index]:
            words = _words(data, places[index], sizes[index])
            n_hits = 0
            for word in range(len(words)):
                n_hits += words[word] == pattern
            has_fill[index] = n_hits > 0
    return has_fill


@kernel
def _words(data: ByteArray, place: int, size: int) -> IntArray:
    return data[place : place + size].view(np.uint64)


@kernel
def copy_samples(source: IntArray, target: IntArray, n_steps: int) -> None:
    """Copy `source` to `target`, in four axes of any strides, `n_steps` of the last at a time."""
    u = np.uint64
    for outer in range(u(source.shape[0])):
        for first in range(0, source.shape[3], n_steps):
            last = min(first + n_steps, source.shape[3])
            for channel in range(u(source.shape[1])):
                for polarization in range(u(source.shape[2])):
                    row = source[outer, channel, polarization]
                    column = target[outer, channel, polarization]
                    for inner in range(u(first), u(last)):
                        column[inner] = row[inner]


@kernel
def weave_bytes(source: IntArray, target: IntArray) -> None:
    """Turn the bytes abcdABCD of each 64-bit word into aAbBcCdD, by swapping pairs and then
    bytes."""
    u = np.uint64
    for index in range(u(len(source))):
        word = source[index]
        change = (word ^ word >> u(16)) & u(0x00000000FFFF0000)
        word ^= change | change << u(16)
        change = (word ^ word >> u(8)) & u(0x0000FF000000FF00)
        target[index] = word ^ (change | change << u(8))


@kernel
def shuffle_bits(source: IntArray, tables: IntArray, target: IntArray) -> None:
    """Set target[i] to the OR over k of tables[256 k + byte k of source[i]], for 8 joined
    tables."""
    u = np.uint64
    for index in range(u(len(source))):
        word, value = u(source[index]), u(0)
        for byte in range(8):
            value |= tables[u(256 * byte) + (word >> u(8 * byte) & u(255))]
        target[index] = value
