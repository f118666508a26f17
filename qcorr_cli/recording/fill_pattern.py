"""Find the fill pattern, which recorders write in place of data that never arrived."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qcorr_cli.array_helpers import BoolArray, ByteArray, IntArray
from qcorr_cli.intervals import true_intervals
from qcorr_cli.recording.containers.byte_sources import ByteSource, read_ranges

FILL_WORD = 0x11223344
"""The word that recorders write in place of data that never arrived."""
FILL_BYTES = FILL_WORD.to_bytes(4, "little")
FILL_PAIR = FILL_WORD << 32 | FILL_WORD
"""Two fill words in succession. Noise imitates one every 17 GB, so it takes two to mean a loss."""

_ROTATIONS = np.frombuffer(b"".join(FILL_BYTES[i:] + FILL_BYTES[:i] for i in range(4)), "<u4")
"""The words that a run of fill shows at each of the four alignments."""
_BATCH_BYTES = 1 << 21


def ranges_with_fill(
    data: ByteArray, places: IntArray, sizes: IntArray, is_compiled: bool
) -> BoolArray:
    """Return which ranges of `data` hold FILL_PAIR, a multiple of 8 bytes from their start.

    The ranges begin at `places` and do not overlap, and their `sizes` are multiples of 8.
    """
    if is_compiled:
        from qcorr_cli.recording.fill_pattern_kernel import find_fill

        return find_fill(data, places, sizes, np.uint64(FILL_PAIR))
    return _ranges_with_fill_reference(data, places, sizes)


def _ranges_with_fill_reference(data: ByteArray, places: IntArray, sizes: IntArray) -> BoolArray:
    """Return which ranges hold fill, in numpy. This is the reference for the kernel."""
    has_fill = np.zeros(len(places), bool)
    phases = places & 7
    for phase in np.flatnonzero(np.bincount(phases)).tolist():
        (in_phase,) = np.nonzero(phases == phase)
        low, high = places[in_phase].min(), (places + sizes)[in_phase].max()
        hits = low + 8 * np.flatnonzero(data[low:high].view("<u8") == FILL_PAIR)
        if len(hits):
            has_fill[in_phase] = hits.searchsorted(places[in_phase]) < hits.searchsorted(
                (places + sizes)[in_phase]
            )
    return has_fill


def words_without_fill(payload: bytes) -> tuple[IntArray, IntArray]:
    """Return the 32-bit words at which each run without fill starts and stops in a payload."""
    is_fill = np.repeat(np.frombuffer(payload, "<u8") == FILL_PAIR, 2)
    beside = np.append(is_fill[1:], False) | np.append(False, is_fill[:-1])
    is_fill |= beside & (np.frombuffer(payload, "<u4") == FILL_WORD)
    return true_intervals(~is_fill)


def is_all_fill(source: ByteSource, offsets: IntArray, n_bytes: int) -> BoolArray:
    """Return, for each offset, whether the `n_bytes` there are nothing but fill."""
    result, batch = np.zeros(len(offsets), bool), _BATCH_BYTES // n_bytes + 1
    for index in range(0, len(offsets), batch):
        first = offsets[index : index + batch]
        data, places = read_ranges(source, first, first + n_bytes)
        words = sliding_window_view(data, n_bytes)[places].view("<u8")
        result[index : index + batch] = (words == FILL_PAIR).all(axis=1)
    return result


def rows_with_fill(words: IntArray) -> BoolArray:
    """Return, for each row of words, whether it has two fill words in succession at any
    alignment."""
    is_fill = (words[..., None] == _ROTATIONS).any(axis=-1)
    return np.any(is_fill[:, 1:] & is_fill[:, :-1], axis=1)
