"""Decode one stream's packed samples into integer weights, with compiled vector kernels.

`DecodedStream` holds the numpy implementation that these must equal.
"""

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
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
)
from qcorr_cli.correlator.kernels.lag_products_reference import SPARE_VALUES
from qcorr_cli.recording.packed_samples import BIT, START, STOP

_LANE_NUMBERS = np.arange(LANES, dtype=np.int16)


@kernel
def decode(
    data: ByteArray,
    runs: IntArray,
    width: int,
    bits: int,
    by_code: IntArray,
    start: int,
    stop: int,
    values: IntArray,
) -> None:
    """Decode one stream from position `start` to `stop`, with zeros where it is invalid.

    `values` receives the weights, and is (n_parts, stop − start + SPARE_VALUES or more). `by_code`
    is each part's weight for each code, and `width` is the bits per sample.
    """
    u, n_codes = np.uint64, by_code.shape[1]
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
            for t in range(filled, low):
                out[t] = 0
            bit = runs[r, BIT] + (start + low - runs[r, START]) * width + part * bits
            by_vectors = bits <= 2 and width <= 32 and width & width - 1 == 0
            # Vectors begin with the first sample of a byte.
            while low < high and (not by_vectors or bit & 7 >= width):
                out[u(low)] = table[u(data[u(bit) >> u(3)]) >> u(bit & 7) & u(n_codes - 1)]
                low, bit = low + 1, bit + width
            if low < high:
                _decode_vectors(data, bit, width, table, out, low, high)
            filled = high
        for t in range(filled, stop - start + SPARE_VALUES):
            out[t] = 0


@kernel(inline="always")
def _decode_vectors(
    data: ByteArray, bit: int, width: int, table: IntArray, out: IntArray, low: int, high: int
) -> None:
    """Decode 1-bit or 2-bit codes into `out[low:high]`, a vector at a time.

    A weight is a + b × (low bit) + c × (high bit) + d × (both), which needs no look-up.
    """
    word, has_two = np.int16, len(table) == 4
    a, b = splat(table[0], word), splat(table[1] - table[0], word)
    c = splat(table[2] - table[0] if has_two else 0, word)
    d = splat(table[3] - table[2] - table[1] + table[0] if has_two else 0, word)
    one = splat(1, word)
    shifts = (load(_LANE_NUMBERS, 0, word) * splat(width, word) & splat(7, word)) + splat(
        bit & 7, word
    )
    byte = bit >> 3
    for t in range(low, high, LANES):
        if width == 16:
            words = load(data, byte, word)
        elif width == 32:
            words = convert(load(data, byte, np.int32), word)
        else:
            words = convert(load(data, byte, np.uint8), word)
            if width < 8:
                words = repeat_lanes(words)
            if width < 4:
                words = repeat_lanes(words)
            if width < 2:
                words = repeat_lanes(words)
        prefetch(data, byte + PREFETCH_BYTES)
        codes = words >> shifts
        low_bit, high_bit = codes & one, codes >> one & one
        store(out, t, a + low_bit * (b + d * high_bit) + c * high_bit)
        byte += width * LANES // 8
