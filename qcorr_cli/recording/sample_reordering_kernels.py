"""Reorder payload bytes in compiled loops, for jobs that are worth compiling.

Each kernel gives the same as the numpy code beside its call. Indices are unsigned where they can
be, which spares the test for negative ones.
"""

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.compilation.kernel_cache import kernel


@kernel
def copy_samples(source: IntArray, target: IntArray, n_steps: int) -> None:
    """Copy `source` to `target`, in four axes of any strides, `n_steps` of the last at a time."""
    u = np.uint64
    for outer in range(u(source.shape[0])):
        for first in range(0, source.shape[3], n_steps):
            last = min(first + n_steps, source.shape[3])
            for channel in range(u(source.shape[1])):
                for polarization in range(u(source.shape[2])):
                    row = source[outer, channel, polarization]
                    column = target[outer, channel, polarization]
                    for inner in range(u(first), u(last)):
                        column[inner] = row[inner]


@kernel
def weave_bytes(source: IntArray, target: IntArray) -> None:
    """Turn the bytes abcdABCD of each 64-bit word into aAbBcCdD, by swapping pairs and then
    bytes."""
    u = np.uint64
    for index in range(u(len(source))):
        word = source[index]
        change = (word ^ word >> u(16)) & u(0x00000000FFFF0000)
        word ^= change | change << u(16)
        change = (word ^ word >> u(8)) & u(0x0000FF000000FF00)
        target[index] = word ^ (change | change << u(8))


@kernel
def shuffle_bits(source: IntArray, tables: IntArray, target: IntArray) -> None:
    """Set target[i] to the OR over k of tables[256 k + byte k of source[i]], for 8 joined
    tables."""
    u = np.uint64
    for index in range(u(len(source))):
        word, value = u(source[index]), u(0)
        for byte in range(8):
            value |= tables[u(256 * byte) + (word >> u(8 * byte) & u(255))]
        target[index] = value
