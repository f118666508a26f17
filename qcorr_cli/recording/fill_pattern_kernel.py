"""Search payloads for the fill pattern in a compiled loop, for jobs that are worth compiling."""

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
