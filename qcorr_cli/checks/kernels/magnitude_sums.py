"""Sum the magnitudes of packed samples, block by block, with compiled vector kernels.

`total_power.py` defines magnitudes, chooses among these kernels, and holds the numpy implementation
that they must equal.
"""

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.compilation.simd import (
    LANES,
    PREFETCH_BYTES,
    convert,
    count_bits,
    load,
    prefetch,
    splat,
    store,
    sum_bytes,
    sum_lanes,
)
from qcorr_cli.recording.bit_plane_kernels import (
    MAX_SUMMED_VECTORS,
    VECTOR_BITS,
    first_bits,
    vector_at,
)
from qcorr_cli.recording.packed_samples import BIT, MASK, MASK_BITS, START, STOP, THREAD

_VECTOR_BYTES = 2 * LANES
# A load from k bytes before the middle keeps the first k bytes of a vector.
_KEEP = np.repeat(np.array([255, 0], np.uint8), _VECTOR_BYTES)


@kernel
def clip_runs(runs: IntArray, start: int, stop: int, width: int) -> IntArray:
    """Return the runs between `start` and `stop`, cut to whole bytes as `whole_bytes` does."""
    per_byte = 8 // min(width & -width, 8)
    cut, n = np.empty_like(runs), 0
    for r in range(len(runs)):
        low = max(runs[r, START], start) + per_byte - 1 & -per_byte
        cut[n, THREAD], cut[n, MASK] = runs[r, THREAD], runs[r, MASK]
        cut[n, START], cut[n, STOP] = low, min(runs[r, STOP], stop) & -per_byte
        cut[n, BIT] = runs[r, BIT] + (low - runs[r, START]) * width
        n += cut[n, STOP] > low
    return cut[:n]


@kernel
def add_folded(
    data: ByteArray, runs: IntArray, layout: IntArray, grid: IntArray, totals: IntArray
) -> None:
    """Add the magnitudes of deeper samples to `totals`, (2, n_streams, n_blocks).

    `layout` is (bits, parts, channels, whether inverted), and `grid` is (start, block length,
    samples to read of each block). The codes at one place of a vector's 16-bit words always belong
    to one stream, provided that vectors are taken a period apart. So sums are kept by place, and
    sorted out once per block.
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
                    summed = by_channel[channel]
                    totals[0, stream, block] += (
                        n_values * largest - summed if is_inverted else summed
                    )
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
    # Even and odd codes are added up apart, so each sum may grow to twice a code's bits.
    max_sum, alternate = (1 << double) - 1, 0xFFFF // ((1 << double) - 1)
    capacity, stride = min(max_sum // largest, 15), n_columns * _VECTOR_BYTES
    tops = splat(0 if bits == 1 else 0xFFFF // ((1 << bits) - 1), word)
    to_top, to_odd = splat(bits - 1, word), splat(bits, word)
    flip, kept = splat(largest, word), splat(alternate * largest, word)
    for column in range(n_columns):
        at, end = byte + column * _VECTOR_BYTES, byte + n_bytes
        while at < end:
            even, odd = splat(0, word), splat(0, word)
            for _ in range(capacity):
                codes = load(data, at, word)
                prefetch(data, at + PREFETCH_BYTES)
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
                summed = both >> splat((place >> 1) * double, word) & splat(max_sum, word)
                if n_words == 1:
                    sums[place] += sum_lanes(summed)
                else:
                    index = place * n_words + column * LANES
                    store(sums, index, load(sums, index, np.uint32) + convert(summed, np.uint32))


@kernel
def add_from_planes(
    planes: ByteArray,
    runs: IntArray,
    inputs: IntArray,
    layout: IntArray,
    grid: IntArray,
    totals: IntArray,
) -> None:
    """Add the magnitudes of 1-bit or 2-bit samples to `totals`, by counting bits in their planes.

    `inputs` gives each row's (thread, mask bit, stream). `layout` is the number of the planes'
    first sample, and then whether plane 0, plane 1 and a constant 1 enter the XOR that makes a
    magnitude. `grid` is as for `add_folded`.
    """
    u, word, bits = np.uint64, np.uint16, planes.reshape(-1)
    other, by_sign = (len(planes) - 1) * planes[0].size, splat(-layout[1], word)
    by_other, first_run = splat(-layout[2], word), 0
    for row in range(len(inputs)):
        while first_run < len(runs) and runs[first_run, THREAD] < inputs[row, 0]:
            first_run += 1
        stream, origin = u(inputs[row, 2]), 8 * row * planes.shape[2] - layout[0]
        for r in range(first_run, len(runs)):
            if runs[r, THREAD] != inputs[row, 0]:
                break
            if not runs[r, MASK] >> inputs[row, 1] & 1:
                continue
            for block in range((runs[r, START] - grid[0]) // grid[1], totals.shape[2]):
                edge = grid[0] + block * grid[1]
                if edge >= runs[r, STOP]:
                    break
                bit, end = (
                    origin + max(runs[r, START], edge),
                    origin + min(runs[r, STOP], edge + grid[2]),
                )
                n, n_set = max(end - bit, 0), 0
                while bit < end:
                    counts, stop = splat(0, word), min(end, bit + MAX_SUMMED_VECTORS * VECTOR_BITS)
                    while bit & 7 == 0 and bit + VECTOR_BITS <= stop:
                        signs, others = (
                            load(bits, bit >> 3, word),
                            load(bits, (bit >> 3) + other, word),
                        )
                        counts += count_bits(signs & by_sign ^ others & by_other)
                        bit += VECTOR_BITS
                    if bit < stop:
                        size = min(stop - bit, VECTOR_BITS - (bit & 7))
                        signs, others = vector_at(bits, bit), vector_at(bits, bit + 8 * other)
                        counts += count_bits(
                            (signs & by_sign ^ others & by_other) & first_bits(size)
                        )
                        bit += size
                    n_set += sum_bytes(counts)
                totals[0, stream, u(block)] += n - n_set if layout[3] else n_set
                totals[1, stream, u(block)] += n
