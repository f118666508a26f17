"""Sum the magnitudes of packed samples, block by block, with compiled vector kernels.

`total_power.py` defines magnitudes, chooses among these kernels, and holds the numpy implementation
that they must equal.
"""

from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.compilation.simd import (
    LANES,
    PREFETCH_BYTES,
    convert,
    load,
    prefetch,
    splat,
    store,
    sum_lanes,
)
from qcorr_cli.recording.packed_samples import BIT, MASK, MASK_BITS, START, STOP, THREAD

_VECTOR_BYTES = 2 * LANES
_MAX_BITS_PER_SUM = 120 * 8 * _VECTOR_BYTES
"""The most bits of input summed at once. Twice as many vectors still fit in byte-wide sums."""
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
    """Add magnitudes of any depth to `totals`, (2, n_streams, n_blocks).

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
def add_two_bit(
    data: ByteArray, runs: IntArray, layout: IntArray, grid: IntArray, totals: IntArray
) -> None:
    """Add 2-bit magnitudes to `totals`, where a vector holds several samples.

    It takes the arguments of `add_folded`, and is three times as fast. The eight codes of a word
    are summed in the bytes of four vectors, which stay in registers.
    """
    u, word = np.uint64, np.uint16
    n_parts, n_channels, is_inverted = layout[1], layout[2], layout[3]
    width = 2 * n_parts * n_channels
    # Which lanes hold each channel, and at which places of their words.
    n_words, n_places = max(width // 16, 1), max(16 // width, 1) * n_parts
    lanes = np.zeros(n_channels * LANES, word)
    places = np.empty((n_channels, n_places), np.int64)
    for channel in range(n_channels):
        first_code = channel * n_parts
        lanes[channel * LANES + first_code // 8 : (channel + 1) * LANES : n_words] = 255
        for index in range(n_places):
            code = first_code + index % n_parts + index // n_parts * (width // 2)
            places[channel, index] = code % 8
    shared_bits = int(np.log2(max(n_channels // MASK_BITS, 1)))  # channels may share a mask bit
    stored, zero = np.empty(4 * LANES, word), splat(0, word)
    nibbles, four = splat(0x0F0F, word), splat(4, word)

    first = second = third = fourth = zero
    n_samples = n_vectors = 0
    for r in range(len(runs)):
        start, stop = runs[r, START], runs[r, STOP]
        block = (start - grid[0]) // grid[1]
        while start < stop:
            edge = grid[0] + (block + 1) * grid[1]
            end = min(stop, edge, start + _MAX_BITS_PER_SUM // width)
            at = runs[r, BIT] + (start - runs[r, START]) * width >> 3
            last = at + ((end - start) * width >> 3)
            while at < last:
                even, odd = _outer_levels(data, at, last)
                first += even & nibbles
                second += odd & nibbles
                third += even >> four & nibbles
                fourth += odd >> four & nibbles
                at, n_vectors = at + 15 * _VECTOR_BYTES, n_vectors + 15
            n_samples, start = n_samples + end - start, end
            following = r if start < stop else min(r + 1, len(runs) - 1)
            goes_on = start < stop or (following > r and runs[following, START] < edge)
            goes_on &= runs[following, THREAD] == runs[r, THREAD]
            if (
                goes_on
                and runs[following, MASK] == runs[r, MASK]
                and start < edge
                and n_vectors <= 120
            ):
                continue
            store(stored, 0, first)
            store(stored, LANES, second)
            store(stored, 2 * LANES, third)
            store(stored, 3 * LANES, fourth)
            n_values = n_samples * n_parts
            for channel in range(n_channels):
                if not runs[r, MASK] >> (channel >> shared_bits) & 1:
                    continue
                channel_sums, keep = zero, load(lanes, channel * LANES, word)
                for index in range(n_places):
                    place = places[u(channel), u(index)]
                    shift = splat(place >> 2 << 3, word)
                    channel_sums += load(stored, (place & 3) * LANES, word) >> shift & keep
                summed = np.int64(sum_lanes(channel_sums))
                stream = u(runs[r, THREAD] * n_channels + channel)
                totals[0, stream, u(block)] += n_values - summed if is_inverted else summed
                totals[1, stream, u(block)] += n_values
            first = second = third = fourth = zero
            n_samples = n_vectors = 0
            block += start == edge


@kernel(inline="always")
def _outer_levels(data: ByteArray, at: int, last: int) -> tuple[Any, Any]:
    """Count the codes whose two bits differ, over up to 15 vectors, in nibbles.

    Return the sums for the even codes and for the odd. Three vectors are first summed in the codes'
    own two bits.
    """
    word = np.uint16
    one, two = splat(1, word), splat(2, word)
    low_bits, pairs = splat(0x5555, word), splat(0x3333, word)
    even = odd = splat(0, word)
    end = min(at + 15 * _VECTOR_BYTES, last)
    while at + 3 * _VECTOR_BYTES <= end:
        a, b = load(data, at, word), load(data, at + _VECTOR_BYTES, word)
        c = load(data, at + 2 * _VECTOR_BYTES, word)
        for ahead in range(3):
            prefetch(data, at + PREFETCH_BYTES + ahead * _VECTOR_BYTES)
        three = (
            ((a ^ a >> one) & low_bits) + ((b ^ b >> one) & low_bits) + ((c ^ c >> one) & low_bits)
        )
        even += three & pairs
        odd += three >> two & pairs
        at += 3 * _VECTOR_BYTES
    while at < end:
        a = load(data, at, word) & load(_KEEP, max(_VECTOR_BYTES - (end - at), 0), word)
        single = (a ^ a >> one) & low_bits
        even += single & pairs
        odd += single >> two & pairs
        at += _VECTOR_BYTES
    return even, odd
