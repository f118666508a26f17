"""Compiled loops that reorder bytes. Indices are unsigned, which spares the test for negatives."""

import numpy as np

from qcorr_cli.arrays import IntArray
from qcorr_cli.compilation.kernel_cache import kernel


@kernel
def copy_cells(source: IntArray, target: IntArray, turn: int) -> None:
    """target[...] = source, in four axes of any strides, `turn` steps of the last at a time."""
    u = np.uint64
    for outer in range(u(source.shape[0])):
        for first in range(0, source.shape[3], turn):
            last = min(first + turn, source.shape[3])
            for channel in range(u(source.shape[1])):
                for polarization in range(u(source.shape[2])):
                    row = source[outer, channel, polarization]
                    column = target[outer, channel, polarization]
                    for inner in range(u(first), u(last)):
                        column[inner] = row[inner]


@kernel
def weave_bytes(source: IntArray, target: IntArray) -> None:
    """In each 64-bit word, bytes abcdABCD become aAbBcCdD, by swapping pairs and then bytes."""
    u = np.uint64
    for index in range(u(len(source))):
        word = source[index]
        change = (word ^ word >> u(16)) & u(0x00000000FFFF0000)
        word ^= change | change << u(16)
        change = (word ^ word >> u(8)) & u(0x0000FF000000FF00)
        target[index] = word ^ (change | change << u(8))


@kernel
def shuffle_bits(source: IntArray, tables: IntArray, target: IntArray) -> None:
    """target[i] = the OR over k of tables[256 k + byte k of source[i]], for 8 tables in a row."""
    u = np.uint64
    for index in range(u(len(source))):
        word, value = u(source[index]), u(0)
        for byte in range(8):
            value |= tables[u(256 * byte) + (word >> u(8 * byte) & u(255))]
        target[index] = value
