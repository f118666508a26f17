"""Count the joint levels of 1-bit and 2-bit samples with vector instructions.

A bit plane is a product of some of a code's bits in x and some in y. The sums of the planes
determine the count table, and need only ANDs and additions. `count_tables.py` drives this kernel,
and `count_tables_reference.py` holds the numpy implementation that it must equal.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.compilation.kernel_cache import has_wide_vectors, kernel
from qcorr_cli.correlator.kernels.valid_segments import (
    LENGTH,
    SEGMENT_BIN,
    X_BIT,
    X_MASK,
    Y_BIT,
    Y_MASK,
    add_to_same_tables,
    max_segments,
)

VECTOR_BITS = 512 if has_wide_vectors() else 256
NIBBLES = VECTOR_BITS // 4
"""The number of 4-bit counters in one vector."""
N_PLANES = 16
"""The number of bit planes.

Plane 4i + j is the product of x's bits named by i and y's named by j, and plane 0 counts samples.
"""

# Sweeps take turns over a little data at a time, which then comes from the cache.
_SEGMENTS_PER_TURN = 96
_ONE_BIT_PLANES = (1, 4, 5)
# The totals of one pass must fit in the registers: 32 with AVX-512, otherwise 16.
_TWO_BIT_PASSES = [range(1, 16)] if VECTOR_BITS == 512 else [range(1, 8), range(8, 16)]
_NIBBLE_CAPACITY = 15
"""The most vectors whose planes can be summed in nibbles."""
_BYTE_CAPACITY = 17
"""The number of full nibbles whose sum fits in a byte."""
# Entry k has a one in each of the first k nibbles.
_FIRST_NIBBLES = np.tri(NIBBLES + 1, NIBBLES, -1, np.uint8)
FIRST_NIBBLES = np.ascontiguousarray(_FIRST_NIBBLES[:, ::2] | _FIRST_NIBBLES[:, 1::2] << 4)


@intrinsic
def _add_bit_planes(
    typing: Any, x: Any, y: Any, ones: Any, sums: Any, x_place: Any, y_place: Any, extent: Any
) -> Any:
    """Add the bit planes of up to 15 vectors to byte-wide `sums`.

    A place is (bit, bytes to the data that follow). The extent is (vectors, bytes between them,
    nibbles of each to count, bits per code), and `ones` is FIRST_NIBBLES. It takes arrays, never
    their addresses: numba frees an array after the last line that names it.

    Each nibble holds a code of x, and likewise of y, and counts its own position. Written as LLVM
    vector code, because numba cannot keep partial sums in vector lanes; LLVM lowers it to whatever
    the processor has.
    """
    vector = ir.VectorType(ir.IntType(64), VECTOR_BITS // 64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        x_at, y_at, ones, sums = (
            builder.ptrtoint(context.make_array(kind)(context, builder, array).data, ir.IntType(64))
            for kind, array in zip(signature.args[:4], arguments[:4], strict=True)
        )
        x_place, y_place, extent = (cgutils.unpack_tuple(builder, part) for part in arguments[4:])
        x, y, (count, step, nibbles, bits) = (x_at, *x_place), (y_at, *y_place), extent
        small = ir.IntType(32)
        prefetch = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, small, small, small]),
            "llvm.prefetch.p0",
        )

        def at(address: Any, offset: Any) -> Any:
            offset = address.type(offset) if isinstance(offset, int) else offset
            return builder.inttoptr(builder.add(address, offset), vector.as_pointer())

        def spread(value: Any) -> Any:
            value = step.type(value) if isinstance(value, int) else value
            result = ir.Constant(vector, ir.Undefined)
            for lane in range(vector.count):
                result = builder.insert_element(result, value, small(lane))
            return result

        def factors(side: Any, index: Any, near_byte: bool) -> list[Any]:
            """Load codes at any bit, and return 1 (as None), the low bit, the high and both."""
            address, bit, ahead = side
            first = builder.add(address, builder.lshr(bit, bit.type(3)))
            first = builder.add(first, builder.mul(index, step))
            # The processor does not foresee the jump to the next frame.
            later = builder.inttoptr(builder.add(first, ahead), cgutils.voidptr_t)
            builder.call(prefetch, [later, small(0), small(2), small(1)])
            shift = builder.and_(bit, bit.type(7))
            codes = builder.lshr(builder.load(at(first, 0), align=1), spread(shift))
            if not near_byte:
                next_byte = builder.load(at(first, 1), align=1)
                top = builder.shl(next_byte, spread(builder.sub(bit.type(8), shift)))
                codes = builder.or_(codes, top)
            low = builder.and_(codes, mask)
            high = builder.and_(builder.lshr(codes, spread(1)), mask)
            return [None, low, high, builder.and_(low, high)]

        def add_planes(planes: Sequence[int], near_byte: bool) -> None:
            totals = {plane: cgutils.alloca_once_value(builder, spread(0)) for plane in planes}
            with cgutils.for_range(builder, count) as loop:
                x_factors, y_factors = (factors(side, loop.index, near_byte) for side in (x, y))
                for plane, total in totals.items():
                    a, b = x_factors[plane // 4], y_factors[plane % 4]
                    product = b if a is None else a if b is None else builder.and_(a, b)
                    builder.store(builder.add(builder.load(total), product), total)
            for (plane, total), half in itertools.product(totals.items(), range(2)):
                shifted = builder.lshr(builder.load(total), spread(4 * half))
                widened = builder.and_(shifted, spread(0x0F0F0F0F0F0F0F0F))
                target = at(sums, (2 * plane + half) * VECTOR_BITS // 8)
                builder.store(builder.add(builder.load(target, align=1), widened), target, align=1)

        mask = builder.load(at(ones, builder.mul(nibbles, step.type(VECTOR_BITS // 8))), align=1)
        is_one_bit = builder.icmp_unsigned("==", bits, bits.type(1))
        # Shifted by up to 2 bits, each lane still holds all its codes.
        shifts = builder.and_(builder.or_(x[1], y[1]), step.type(7))
        with builder.if_else(builder.icmp_unsigned("<=", shifts, step.type(2))) as branches:
            for near_byte, branch in zip((True, False), branches, strict=True):
                with branch, builder.if_else(is_one_bit) as (one_bit, two_bits):
                    with one_bit:
                        add_planes(_ONE_BIT_PLANES, near_byte)
                    with two_bits:
                        for planes in _TWO_BIT_PASSES:
                            add_planes(planes, near_byte)

    place = types.UniTuple(types.int64, 2)
    return types.void(x, y, ones, sums, place, place, types.UniTuple(types.int64, 4)), generate


@kernel
def _aligned_zeros(n_bytes: int) -> IntArray:
    """Return zero bytes that begin on a cache line.

    A vector that straddles two cache lines is slow to store.
    """
    buffer = np.zeros(n_bytes + 64, np.uint8)
    return buffer[-np.int64(buffer.ctypes.data) % 64 :][:n_bytes]


@kernel
def _spill(sums: IntArray, totals: IntArray) -> None:
    """Move the byte-wide `sums` into `totals` before they overflow."""
    for index in range(len(sums)):
        totals[index] += sums[index]
    for index in range(len(sums)):
        sums[index] = 0


@kernel
def count_planes(
    x: IntArray,
    y: IntArray,
    segments: IntArray,
    bounds: IntArray,
    sweeps: IntArray,
    outlets: IntArray,
    coding: IntArray,
    planes: IntArray,
) -> None:
    """Add the segments' bit planes to `planes`, which is (n_bins, n_tables, N_PLANES).

    The samples of x and y must be equally wide. A sweep is one pass over the data, which sums the
    codes at every fourth bit. It is (thread pair, bit of x, bit of y, phase, first outlet, last
    outlet). An outlet sends one nibble's sums to a table. It is (nibble, table, mask bit of x, mask
    bit of y, whether it counts the samples).
    """
    width, bits = coding[0], coding[2]
    sums = _aligned_zeros(N_PLANES * NIBBLES)
    totals = np.zeros(N_PLANES * NIBBLES, np.uint32)
    stride = max(width, VECTOR_BITS)
    n_segments = max_segments(bounds)
    turn = max(n_segments if len(sweeps) == 1 else _SEGMENTS_PER_TURN, 1)
    for task in range(-(-n_segments // turn) * len(sweeps)):
        sweep = sweeps[task % len(sweeps)]
        first = bounds[sweep[0]] + task // len(sweeps) * turn
        last = min(first + turn, bounds[sweep[0] + 1]) - 1
        n_samples, filled = 0, 0
        for s in range(first, last + 1):
            following = min(s + 1, len(segments) - 1)
            x_ahead = (segments[following, X_BIT] - segments[s, X_BIT]) >> 3
            y_ahead = (segments[following, Y_BIT] - segments[s, Y_BIT]) >> 3
            x_bit, y_bit = segments[s, X_BIT] + sweep[1], segments[s, Y_BIT] + sweep[2]
            n_samples += segments[s, LENGTH]
            n_bits = segments[s, LENGTH] * width
            n_whole = n_bits // stride
            n_spare = (n_bits - n_whole * stride - sweep[3] + 3) // 4
            while n_whole or n_spare > 0:
                count, nibbles = min(n_whole, _NIBBLE_CAPACITY), NIBBLES
                n_whole -= count
                if not count:
                    count, nibbles, n_spare = 1, n_spare, 0
                extent = count, stride // 8, nibbles, bits
                _add_bit_planes(
                    x, y, FIRST_NIBBLES, sums, (x_bit, x_ahead), (y_bit, y_ahead), extent
                )  # type: ignore[call-arg]
                x_bit, y_bit, filled = x_bit + count * stride, y_bit + count * stride, filled + 1
                if filled == _BYTE_CAPACITY:
                    _spill(sums, totals)
                    filled = 0
            bin_number = segments[s, SEGMENT_BIN]
            x_mask = segments[s, X_MASK]
            y_mask = segments[s, Y_MASK]
            if s < last and add_to_same_tables(segments, s, s + 1):
                continue
            _spill(sums, totals)
            for outlet in outlets[sweep[4] : sweep[5]]:
                if x_mask >> outlet[2] & y_mask >> outlet[3] & 1:
                    place = outlet[0] % 2 * (NIBBLES // 2) + outlet[0] // 2
                    planes[bin_number, outlet[1], 0] += n_samples * outlet[4]
                    for plane in range(1, N_PLANES):
                        planes[bin_number, outlet[1], plane] += totals[plane * NIBBLES + place]
            for index in range(len(totals)):
                totals[index] = 0
            n_samples, filled = 0, 0
