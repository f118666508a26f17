"""`magnitudes.add_magnitudes`, compiled. It sees only arrays."""

import numpy as np

from qcorr_cli.arrays import ByteArray, IntArray
from qcorr_cli.jit import kernel
from qcorr_cli.recording.blocks import BIT, MASK, MASK_BITS, START, STOP, THREAD
from qcorr_cli.vectors import LANES, convert, load, splat, store, total

_VECTOR_BYTES = 2 * LANES
# A load from k bytes before the middle keeps the first k bytes of a vector.
_KEEP = np.repeat(np.array([255, 0], np.uint8), _VECTOR_BYTES)


@kernel
def add_folded(
    data: ByteArray, runs: IntArray, layout: IntArray, grid: IntArray, totals: IntArray
) -> None:
    """`layout` is (bits, parts, channels, whether inverted), and `grid` (start, length, look).

    The codes at one place of a vector's 16-bit words always belong to one stream, provided that
    vectors are taken a period apart. So sums are kept by place, and sorted out once per block.
    """
    bits, n_parts, n_channels, is_inverted = layout[0], layout[1], layout[2], layout[3]
    width, per_word = bits * n_parts * n_channels, 16 // bits
    common, rest = width, 8 * _VECTOR_BYTES
    while rest:
        common, rest = rest, common % rest
    n_columns = width // common
    # Where every word holds the same streams, the lanes are added up at once.
    n_words = 1 if 16 % width == 0 else n_columns * LANES
    sums = np.zeros(per_word * n_words, np.uint32)
    channel_of = np.empty(len(sums), np.int64)
    for place in range(len(sums)):
        bit = 16 * (place % n_words) + place // n_words * bits
        channel_of[place] = bit % width // (bits * n_parts)
    by_channel, largest = np.zeros(n_channels, np.int64), max((1 << bits - 1) - 1, 1)

    n_samples = 0
    for r in range(len(runs)):
        first_block = (runs[r, START] - grid[0]) // grid[1]
        for block in range(max(first_block, 0), totals.shape[2]):
            edge = grid[0] + block * grid[1]
            if edge >= runs[r, STOP]:
                break
            low, high = max(runs[r, START], edge), min(runs[r, STOP], edge + grid[2])
            if low < high:
                byte = runs[r, BIT] + (low - runs[r, START]) * width >> 3
                _add_codes(data, byte, (high - low) * width >> 3, bits, n_columns, n_words, sums)
                n_samples += high - low
            goes_on = r + 1 < len(runs) and runs[r + 1, START] < edge + grid[1]
            if goes_on and (
                runs[r + 1, THREAD] == runs[r, THREAD] and runs[r + 1, MASK] == runs[r, MASK]
            ):
                continue
            for place in range(len(sums)):
                by_channel[channel_of[place]] += sums[place]
                sums[place] = 0
            for channel in range(n_channels):
                mask_bit = channel if n_channels <= MASK_BITS else channel * MASK_BITS // n_channels
                stream, n_values = runs[r, THREAD] * n_channels + channel, n_samples * n_parts
                if runs[r, MASK] >> mask_bit & 1:
                    found = by_channel[channel]
                    totals[0, stream, block] += n_values * largest - found if is_inverted else found
                    totals[1, stream, block] += n_values
                by_channel[channel] = 0
            n_samples = 0


@kernel(inline="always")
def _add_codes(
    data: ByteArray,
    byte: int,
    n_bytes: int,
    bits: int,
    n_columns: int,
    n_words: int,
    sums: IntArray,
) -> None:
    """Add codes, each flipped where its top bit is set, to sums of (place in a word, word)."""
    word = np.uint16
    largest, double = max((1 << bits - 1) - 1, 1), min(2 * bits, 16)
    # Even and odd codes are added up apart, so each has room of twice its bits.
    room, each_other = (1 << double) - 1, 0xFFFF // ((1 << double) - 1)
    capacity, stride = min(room // largest, 15), n_columns * _VECTOR_BYTES
    tops = splat(0 if bits == 1 else 0xFFFF // ((1 << bits) - 1), word)
    to_top, to_odd = splat(bits - 1, word), splat(bits, word)
    flip, kept = splat(largest, word), splat(each_other * largest, word)
    for column in range(n_columns):
        at, end = byte + column * _VECTOR_BYTES, byte + n_bytes
        while at < end:
            even, odd = splat(0, word), splat(0, word)
            for _ in range(capacity):
                codes = load(data, at, word)
                if end - at < _VECTOR_BYTES:
                    codes = codes & load(_KEEP, _VECTOR_BYTES - (end - at), word)
                folded = codes ^ (codes >> to_top & tops) * flip
                even += folded & kept
                odd += folded >> to_odd & kept
                at += stride
                if at >= end:
                    break
            for place in range(16 // bits):
                both = odd if place & 1 else even
                found = both >> splat((place >> 1) * double, word) & splat(room, word)
                if n_words == 1:
                    sums[place] += total(found)
                else:
                    index = place * n_words + column * LANES
                    store(sums, index, load(sums, index, np.uint32) + convert(found, np.uint32))
