"""The compiled twin of `fill.find_plainly`."""

import numpy as np

from qcorr_cli.arrays import BoolArray, ByteArray, IntArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.recording.frames.layout import FILL_PAIR

_FILL = np.uint64(FILL_PAIR)


@kernel
def find_fill(data: ByteArray, places: IntArray, sizes: IntArray) -> BoolArray:
    """See `fill.find`. Memory serves four streams faster than one, so it reads four at a time."""
    found = np.zeros(len(places), np.bool_)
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
                (a[word] == _FILL) | (b[word] == _FILL) | (c[word] == _FILL) | (d[word] == _FILL)
            )
        for member in group:
            is_cleared[member] = n_hits == 0
    for index in range(len(places)):
        if not is_cleared[index]:
            words = _words(data, places[index], sizes[index])
            n_hits = 0
            for word in range(len(words)):
                n_hits += words[word] == _FILL
            found[index] = n_hits > 0
    return found


@kernel
def _words(data: ByteArray, place: int, size: int) -> IntArray:
    return data[place : place + size].view(np.uint64)
