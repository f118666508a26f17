"""Turn packed samples into bit planes, and read vectors of bits from them, in compiled loops.

`bit_planes.py` describes the planes, and `bit_planes_reference.py` holds the numpy implementation.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.compilation.simd import (
    LANES,
    PREFETCH_BYTES,
    convert,
    interleave,
    load,
    load_halves,
    prefetch,
    splat,
    store,
    store_top_bits,
)
from qcorr_cli.recording.bit_planes_reference import filler, sign_bit
from qcorr_cli.recording.packed_samples import BIT, MASK, START, STOP, THREAD, Coding, PackedSamples

VECTOR_BITS = 16 * LANES
"""The samples in one vector of a plane."""
MAX_SUMMED_VECTORS = 30
"""The most vectors whose counts of bits can be added up in bytes."""
_LOW_BITS = np.packbits(np.tri(8, 2 * VECTOR_BITS, VECTOR_BITS - 1, bool), 1, "little").ravel()
"""Eight rows of a vector of ones and a vector of zeros. Row k has k more ones."""
_TILE_BYTES, _TILE_SAMPLES = 1 << 14, (256, 4096)
"""The bytes of samples that are taken apart at a time, and the least and most samples in them."""
_MIN_TRANSPOSED_BITS = 3
"""The fewest bits of a byte for which taking all eight apart is faster than taking each alone."""
_THREAD, _BIT, _MASK_BIT, _ROW, _FLIP = range(5)
"""The columns of `inputs`: where a row's bit lies in a sample, the row, and 1 to invert it."""
_filler = kernel(filler, inline="always")


@kernel(inline="always")
def vector_at(bits: ByteArray, bit: int) -> Any:
    """Return the vector of bits that begins at any bit of an array."""
    word, at, shift = np.uint16, bit >> 3, bit & 7
    low, high = load(bits, at, word), load(bits, at + 1, word)
    return low >> splat(shift, word) | high << splat(8 - shift, word)


@kernel(inline="always")
def first_bits(n: int) -> Any:
    """Return a vector whose first `n` bits are set, for n up to VECTOR_BITS."""
    return load(_LOW_BITS, (2 * (n & 7) + 1) * (VECTOR_BITS // 8) - (n >> 3), np.uint16)


def pack_planes(
    packed: PackedSamples, streams: IntArray, start: int, stop: int, origin: int, planes: ByteArray
) -> None:
    """Write the bits of samples `start` to `stop` into `planes`, and perhaps spoil those after."""
    inputs, signs = _inputs(packed.coding, streams.astype(np.int64).tobytes(), len(planes))
    rows, width = planes.reshape(-1, planes.shape[-1]), packed.coding.sample_bits
    at, kept = (start - origin) // 8, np.uint8((1 << start % 8) - 1)
    before = rows[:, at] & kept
    _pack_runs(packed.data, packed.runs, width, inputs, start // 8 * 8, stop, origin, rows)
    rows[:, at] = rows[:, at] & ~kept | before
    _fill_gaps(packed.joined_runs, signs, start, stop, origin, rows)


@lru_cache(maxsize=16)
def _inputs(coding: Coding, stream_bytes: bytes, n_planes: int) -> tuple[IntArray, IntArray]:
    """Return the inputs of all rows in order of thread and bit, and those of the signs alone."""
    located = coding.locate(np.frombuffer(stream_bytes, np.int64))
    threads, places, mask_bits = (np.repeat(own, coding.n_parts) for own in located)
    rows, (bit, is_inverted) = np.arange(len(threads)), sign_bit(coding)
    places = places + rows % coding.n_parts * coding.bits
    signs = np.stack([threads, places + bit, mask_bits, rows, 0 * rows + is_inverted], axis=1)
    others = np.stack([threads, places + 1 - bit, mask_bits, rows + len(rows), 0 * rows], 1)
    inputs = np.concatenate([signs, others][:n_planes])
    return inputs[np.lexsort((inputs[:, _BIT], inputs[:, _THREAD]))], signs


@kernel
def _pack_runs(
    data: ByteArray,
    runs: IntArray,
    width: int,
    inputs: IntArray,
    start: int,
    stop: int,
    origin: int,
    rows: ByteArray,
) -> None:
    """Copy the bits of every input, from a sample `start` that is a multiple of 8.

    For a tile of samples at a time, the byte that holds each sample's bit is gathered into a
    column. That serves all the inputs in the same byte.
    """
    tile = min(max(8 * _TILE_BYTES // width // 256 * 256, _TILE_SAMPLES[0]), _TILE_SAMPLES[1])
    column, places = np.zeros(tile + 16 * LANES, np.uint8), np.empty(8, np.int64)
    out, pitch = rows.reshape(-1), rows.shape[1]
    r = first_input = 0
    while first_input < len(inputs):
        thread, end_input = inputs[first_input, _THREAD], first_input
        while end_input < len(inputs) and inputs[end_input, _THREAD] == thread:
            end_input += 1
        for low in range(start, stop, tile):
            high = min(low + tile, stop)
            while r < len(runs) and (
                runs[r, THREAD] < thread or (runs[r, THREAD] == thread and runs[r, STOP] <= low)
            ):
                r += 1
            index, n_bytes = first_input, high - low + 7 >> 3
            while index < end_input:
                byte, last = inputs[index, _BIT] >> 3, index + 1
                while last < end_input and inputs[last, _BIT] >> 3 == byte:
                    last += 1
                _gather(data, runs, r, thread, width, byte, low, high, column)
                places[:] = -1
                for own in range(index, last):
                    places[inputs[own, _BIT] & 7] = inputs[own, _ROW] * pitch + (low - origin >> 3)
                if last - index >= _MIN_TRANSPOSED_BITS:
                    _transpose_column(column, n_bytes, places, out)
                for own in range(index, last):
                    place = places[inputs[own, _BIT] & 7]
                    if last - index < _MIN_TRANSPOSED_BITS:
                        _take_one_bit(column, n_bytes, inputs[own, _BIT] & 7, place, out)
                    if inputs[own, _FLIP]:
                        for at in range(np.uint64(place), np.uint64(place + n_bytes)):
                            out[at] ^= 255
                index = last
        first_input = end_input


@kernel(inline="always")
def _take_one_bit(column: ByteArray, n_bytes: int, bit: int, place: int, out: ByteArray) -> None:
    """Write one bit of each byte of `column` into `n_bytes` from `out[place]` on."""
    to_top = splat(7 - bit, np.uint16)
    for at in range(0, n_bytes, 16):
        store_top_bits(out, place + at, load(column, 8 * at, np.uint16) << to_top)
        store_top_bits(out, place + at + 8, load(column, 8 * at + 64, np.uint16) << to_top)


@kernel
def _transpose_column(column: ByteArray, n_bytes: int, places: IntArray, out: ByteArray) -> None:
    """Write each bit of `column` into `n_bytes` of `out` from its place, unless that is −1.

    Four rounds of interleaving leave every eighth sample in one vector. Three rounds of swaps then
    exchange a bit's number within its byte for its vector's number.
    """
    for at in range(0, n_bytes, LANES):
        t = 8 * at
        a, b = load_halves(column, t, t + 128), load_halves(column, t + 16, t + 144)
        c, d = load_halves(column, t + 32, t + 160), load_halves(column, t + 48, t + 176)
        e, f = load_halves(column, t + 64, t + 192), load_halves(column, t + 80, t + 208)
        g, h = load_halves(column, t + 96, t + 224), load_halves(column, t + 112, t + 240)
        for _ in range(4):
            (a, b), (c, d), (e, f), (g, h) = (
                interleave(a, e),
                interleave(b, f),
                interleave(c, g),
                interleave(d, h),
            )
        (a, e), (b, f) = _swap_bits(a, e, 4, 0x0F), _swap_bits(b, f, 4, 0x0F)
        (c, g), (d, h) = _swap_bits(c, g, 4, 0x0F), _swap_bits(d, h, 4, 0x0F)
        (a, c), (b, d) = _swap_bits(a, c, 2, 0x33), _swap_bits(b, d, 2, 0x33)
        (e, g), (f, h) = _swap_bits(e, g, 2, 0x33), _swap_bits(f, h, 2, 0x33)
        (a, b), (c, d) = _swap_bits(a, b, 1, 0x55), _swap_bits(c, d, 1, 0x55)
        (e, f), (g, h) = _swap_bits(e, f, 1, 0x55), _swap_bits(g, h, 1, 0x55)
        planes = a, b, c, d, e, f, g, h
        for bit in range(8):
            if places[bit] >= 0:
                store(out, places[bit] + at, planes[bit])


@kernel(inline="always")
def _swap_bits(first: Any, second: Any, distance: int, mask: int) -> tuple[Any, Any]:
    """Exchange the bits of `second` under a mask for those `distance` higher in `first`."""
    shift = splat(distance, np.uint8)
    differ = (first >> shift ^ second) & splat(mask, np.uint8)
    return first ^ differ << shift, second ^ differ


@kernel(inline="always")
def _gather(
    data: ByteArray,
    runs: IntArray,
    first_run: int,
    thread: int,
    width: int,
    byte: int,
    low: int,
    high: int,
    column: ByteArray,
) -> None:
    """Fill `column` with one byte of each of a thread's samples from `low` to `high`.

    A sample is whole bytes, or else 1, 2 or 4 bits, which are moved to the lowest of their byte.
    """
    u = np.uint64
    for r in range(first_run, len(runs)):
        if runs[u(r), THREAD] != thread or runs[u(r), START] >= high:
            break
        place, end = max(runs[u(r), START], low) - low, min(runs[u(r), STOP], high) - low
        bit = runs[u(r), BIT] + (low + place - runs[u(r), START]) * width + 8 * byte
        # Vectors begin with the first sample of a byte.
        by_vectors = width <= 64 and width & width - 1 == 0
        while place < end and (bit & 7 or not by_vectors):
            column[u(place)] = data[u(bit >> 3)] >> (bit & 7)
            place, bit = place + 1, bit + width
        step, at = LANES * max(8 // width, 1), bit >> 3
        if width == 16:
            for t in range(place, end, LANES):
                prefetch(data, at + PREFETCH_BYTES)
                store(column, t, convert(load(data, at, np.uint16), np.uint8))
                at += 2 * LANES
            continue
        while place < end:
            prefetch(data, at + PREFETCH_BYTES)
            if width == 64:
                store(column, place, convert(load(data, at, np.uint64), np.uint8))
            elif width == 32:
                store(column, place, convert(load(data, at, np.uint32), np.uint8))
            elif width == 8:
                store(column, place, load(data, at, np.uint8))
            elif width == 4:
                two = convert(load(data, at, np.uint8), np.uint16)
                store(column, place, two | two << splat(4, np.uint16))
            elif width == 2:
                four = convert(load(data, at, np.uint8), np.uint32)
                four = four | four << splat(12, np.uint32)
                store(column, place, four | four << splat(6, np.uint32))
            else:
                eight = convert(load(data, at, np.uint8), u)
                eight = eight | eight << splat(28, u)
                eight = eight | eight << splat(14, u)
                store(column, place, eight | eight << splat(7, u))
            place, at = place + step, at + (step * width >> 3)


@kernel
def _fill_gaps(
    runs: IntArray, inputs: IntArray, start: int, stop: int, origin: int, signs: ByteArray
) -> None:
    """Give pseudo-random signs to all samples from `start` to `stop` that are not valid."""
    first = 0
    for row in range(len(inputs)):
        while first < len(runs) and runs[first, THREAD] < inputs[row, _THREAD]:
            first += 1
        filled, r = start, first
        while filled < stop:
            is_run = r < len(runs) and runs[r, THREAD] == inputs[row, _THREAD]
            if is_run and not runs[r, MASK] >> inputs[row, _MASK_BIT] & 1:
                r += 1
                continue
            gap_stop = min(runs[r, START], stop) if is_run else stop
            while filled < gap_stop:
                n = min(8 - (filled & 7), gap_stop - filled)
                at, chosen = filled - origin >> 3, (1 << n) - 1 << (filled & 7)
                random = np.int64(_filler(np.uint64(filled >> 3)))
                signs[row, at] = signs[row, at] & ~chosen | random & chosen
                filled += n
            filled, r = max(filled, runs[r, STOP]) if is_run else stop, r + 1
