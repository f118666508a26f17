"""Find the fill word, which recorders write in place of data that never arrived."""

import sys

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qcorr_cli.arrays import BoolArray, ByteArray, IntArray
from qcorr_cli.intervals import true_intervals
from qcorr_cli.recording.containers.ranges import read_ranges
from qcorr_cli.recording.containers.sources import Bytes
from qcorr_cli.recording.frames.layout import FILL_BYTES, FILL_PAIR, FILL_WORD

_ROTATIONS = np.frombuffer(b"".join(FILL_BYTES[i:] + FILL_BYTES[:i] for i in range(4)), "<u4")
_BATCH_BYTES = 1 << 21
_WORTH_KERNEL_BYTES = 1 << 20


def find(data: ByteArray, places: IntArray, sizes: IntArray) -> BoolArray:
    """Which stretches of `data` hold FILL_PAIR, a multiple of 8 bytes from their start.

    The stretches do not overlap, and their sizes are multiples of 8.
    """
    # The kernel is not worth loading numba for, but a long run has loaded it anyway.
    if len(data) >= _WORTH_KERNEL_BYTES and "qcorr_cli.compilation.kernel_cache" in sys.modules:
        from qcorr_cli.recording.frames.fill_kernel import find_fill

        return find_fill(data, places, sizes)
    return find_plainly(data, places, sizes)


def find_plainly(data: ByteArray, places: IntArray, sizes: IntArray) -> BoolArray:
    """`find`, in numpy."""
    found = np.zeros(len(places), bool)
    phases = places & 7
    for phase in np.flatnonzero(np.bincount(phases)).tolist():
        (own,) = np.nonzero(phases == phase)
        low, high = places[own].min(), (places + sizes)[own].max()
        hits = low + 8 * np.flatnonzero(data[low:high].view("<u8") == FILL_PAIR)
        if len(hits):
            found[own] = hits.searchsorted(places[own]) < hits.searchsorted((places + sizes)[own])
    return found


def clean_words(payload: bytes) -> tuple[IntArray, IntArray]:
    """The 32-bit words at which each stretch without fill starts and stops."""
    is_fill = np.repeat(np.frombuffer(payload, "<u8") == FILL_PAIR, 2)
    beside = np.append(is_fill[1:], False) | np.append(False, is_fill[:-1])
    is_fill |= beside & (np.frombuffer(payload, "<u4") == FILL_WORD)
    return true_intervals(~is_fill)


def is_throughout(source: Bytes, offsets: IntArray, n_bytes: int) -> BoolArray:
    """Whether the `n_bytes` at each offset are nothing but fill."""
    result, batch = np.zeros(len(offsets), bool), _BATCH_BYTES // n_bytes + 1
    for index in range(0, len(offsets), batch):
        first = offsets[index : index + batch]
        data, places = read_ranges(source, first, first + n_bytes)
        words = sliding_window_view(data, n_bytes)[places].view("<u8")
        result[index : index + batch] = (words == FILL_PAIR).all(axis=1)
    return result


def shows_in(words: IntArray) -> BoolArray:
    """Whether each row has two fill words in succession, at any alignment."""
    is_fill = (words[..., None] == _ROTATIONS).any(axis=-1)
    return np.any(is_fill[:, 1:] & is_fill[:, :-1], axis=1)
