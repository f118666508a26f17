"""Decode one stream's packed samples into integer weights, with compiled vector kernels.

`decoded_stream.py` holds the numpy implementations that these must equal.
"""

from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray, RealArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.compilation.simd import (
    LANES,
    PREFETCH_BYTES,
    convert,
    load,
    prefetch,
    repeat_lanes,
    splat,
    store,
    sum_lanes,
)
from qcorr_cli.correlator.kernels.lag_products_reference import SPARE_VALUES
from qcorr_cli.recording.packed_samples import BIT, START, STOP

KernelStream = tuple[ByteArray, IntArray, IntArray, int, int, int, int]
"""A stream in the form that `DecodedStream.kernel_stream` gives."""
_SUMMED_AT_ONCE = 8192
_LANE_NUMBERS = np.arange(LANES, dtype=np.int16)


@kernel
def decode(stream: KernelStream, start: int, stop: int, values: IntArray) -> None:
    """Decode one stream from position `start` to `stop`, with zeros where it is invalid.

    `values` receives the weights, and is (n_parts, stop − start + SPARE_VALUES or more).
    """
    data, runs, by_code, width, bits, first_bit, origin = stream
    u, n_codes, start, stop = np.uint64, by_code.shape[1], start + origin, stop + origin
    first, last = 0, len(runs)
    while first < last:  # the first run that ends after the start
        middle = (first + last) // 2
        first, last = (middle + 1, last) if runs[middle, STOP] <= start else (first, middle)
    for part in range(len(values)):
        out, table, filled = values[part], by_code[part], 0
        for r in range(first, len(runs)):
            low, high = max(runs[r, START], start) - start, min(runs[r, STOP], stop) - start
            if low >= high:
                break
            for t in range(u(filled), u(low)):
                out[t] = 0
            bit = runs[r, BIT] + (start + low - runs[r, START]) * width + first_bit + part * bits
            if bits == 16:
                _copy_values(data, bit >> 4, width >> 4, out, low, high)
                low = high
            by_vectors = bits <= 2 and width <= 64 and width & width - 1 == 0
            # Vectors begin with the first sample of a byte.
            while low < high and (not by_vectors or bit & 7 >= width):
                out[u(low)] = table[u(data[u(bit) >> u(3)]) >> u(bit & 7) & u(n_codes - 1)]
                low, bit = low + 1, bit + width
            if low < high:
                _decode_vectors(data, bit, width, table, out, low, high)
            filled = high
        for t in range(u(filled), u(stop - start + SPARE_VALUES)):
            out[t] = 0


@kernel
def _copy_values(
    data: ByteArray, at: int, n_parts: int, out: IntArray, low: int, high: int
) -> None:
    """Copy one part of filtered samples, from the int16 `at` in `data` on, into `out[low:high]`."""
    u, held = np.uint64, data.view(np.int16)
    if n_parts == 1:
        for t in range(u(high - low)):
            out[u(low) + t] = held[u(at) + t]
    else:
        for t in range(u(high - low)):
            out[u(low) + t] = held[u(at) + u(2) * t]


@kernel
def sum_values(stream: KernelStream, starts: IntArray, stops: IntArray) -> IntArray:
    """Return the sums of a stream's values in some intervals, (n_intervals, n_parts)."""
    sums = np.zeros((len(starts), len(stream[2])), np.int64)
    values = np.empty((len(stream[2]), _SUMMED_AT_ONCE + SPARE_VALUES), np.int16)
    for s in range(len(starts)):
        for start in range(starts[s], stops[s], _SUMMED_AT_ONCE):
            n = min(_SUMMED_AT_ONCE, stops[s] - start)
            decode(stream, start, start + n, values)
            for part in range(len(values)):
                own, total = values[part], splat(0, np.int32)
                for t in range(0, n, LANES):
                    total += convert(load(own, t, np.int16), np.int32)
                sums[s, part] += sum_lanes(total)
    return sums


@kernel
def count_values(stream: KernelStream, starts: IntArray, stops: IntArray) -> IntArray:
    """Return the level counts in some intervals. The stream's weights must be its levels + 1."""
    n_parts, n_levels = stream[2].shape
    counts = np.zeros((n_parts, n_levels + 1), np.int64)
    values = np.empty((n_parts, (stops - starts).max() + SPARE_VALUES), np.int16)
    for s in range(len(starts)):
        decode(stream, starts[s], stops[s], values)
        for part in range(n_parts):
            own, n = values[part], stops[s] - starts[s]
            for level in range(1, n_levels + 1 if n_levels <= 4 else 0):
                matches = splat(0, np.int16)
                for t in range(0, n, LANES):
                    differ = load(own, t, np.int16) ^ splat(level, np.int16)
                    matches = matches - (differ - splat(1, np.int16) >> splat(15, np.int16))
                counts[part, level] += sum_lanes(convert(matches, np.int32))
            for t in range(n if n_levels > 4 else 0):
                counts[part, np.uint64(own[np.uint64(t)])] += 1
    return counts[:, 1:].copy()


@kernel
def _decode_vectors(
    data: ByteArray, bit: int, width: int, table: IntArray, out: IntArray, low: int, high: int
) -> None:
    """Decode 1-bit or 2-bit codes into `out[low:high]`, a vector at a time.

    A multiplication moves each code to the top of its lane, where its bits spread into masks. These
    choose among the weights, which needs no look-up. A 1-bit code counts as a high bit.
    """
    word, has_two = np.int16, len(table) == 4
    base, by_high = splat(table[0], word), splat(table[0] ^ table[len(table) // 2], word)
    by_low = splat(table[0] ^ table[1] if has_two else 0, word)
    by_both = splat(table[0] ^ table[1] ^ table[2] ^ table[3] if has_two else 0, word)
    places = load(_LANE_NUMBERS, 0, word) * splat(width, word) & splat(7, word)
    factors = splat(1, word) << splat(15 - has_two - (bit & 7), word) - places
    terms, byte = (base, by_high, by_low, by_both), bit >> 3
    if width == 16:  # a loop of its own is twice as fast
        for t in range(low, high, LANES):
            prefetch(data, byte + PREFETCH_BYTES)
            store(out, t, _weights_of(load(data, byte, word) * factors, terms))
            byte += 2 * LANES
        return
    for t in range(low, high, LANES):
        if width == 32:
            words = convert(load(data, byte, np.int32), word)
        elif width == 64:
            words = convert(load(data, byte, np.int64), word)
        else:
            words = convert(load(data, byte, np.uint8), word)
            if width < 8:
                words = repeat_lanes(words)
            if width < 4:
                words = repeat_lanes(words)
            if width < 2:
                words = repeat_lanes(words)
        prefetch(data, byte + PREFETCH_BYTES)
        store(out, t, _weights_of(words * factors, terms))
        byte += width * LANES >> 3


@kernel(inline="always")
def _weights_of(codes: Any, terms: tuple[Any, Any, Any, Any]) -> Any:
    """Return the weights of codes that lie at the top of their lanes."""
    sign, (base, by_high, by_low, by_both) = splat(15, np.int16), terms
    is_high, is_low = codes >> sign, codes + codes >> sign
    return base ^ is_high & by_high ^ is_low & (by_low ^ is_high & by_both)


@kernel
def round_into(values: RealArray, limit: np.float32, out: IntArray) -> None:
    """Clip float32 values to ± `limit`, and round them into 16-bit `out`, in one pass."""
    for index in range(len(values)):
        out[index] = np.int32(np.rint(min(max(values[index], -limit), limit)))
