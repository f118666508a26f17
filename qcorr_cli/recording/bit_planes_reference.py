"""Turn packed samples into bit planes in plain numpy, and say which bit goes into which plane.

This serves small jobs, and defines what the kernels in `bit_plane_kernels.py` must give.
`bit_planes.py` describes the planes.
"""

from functools import cache
from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ByteArray, IntArray
from qcorr_cli.recording.packed_samples import Coding, PackedSamples


def filler(byte_number: Any) -> Any:
    """Return eight pseudo-random signs for each uint64 byte number, by the SplitMix64 hash."""
    mixed = byte_number * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB) >> np.uint64(56)


@cache
def sign_bit(coding: Coding) -> tuple[int, bool]:
    """Return which bit of a code tells the upper levels from the lower, and whether 0 is upper."""
    is_upper = np.array(coding.level_of_code) >= coding.n_levels // 2
    differs = [np.arange(coding.n_levels) >> bit & 1 ^ is_upper for bit in range(coding.bits)]
    return next((bit, bool(own[0])) for bit, own in enumerate(differs) if (own == own[0]).all())


@cache
def levels_by_planes(coding: Coding) -> tuple[int, ...]:
    """Return the level for each value of a 1-bit or 2-bit sample's planes, with plane 0 lowest."""
    bit, is_inverted = sign_bit(coding)
    codes = np.arange(coding.n_levels)
    values = (codes >> bit & 1 ^ is_inverted) | (codes >> 1 - bit & 1) << 1
    return tuple(np.array(coding.level_of_code)[np.argsort(values)].tolist())


def pack_planes(
    packed: PackedSamples, streams: IntArray, start: int, stop: int, origin: int, planes: ByteArray
) -> None:
    """Write the bits of samples `start` to `stop` into `planes`, which begin at sample `origin`."""
    coding, first, end = packed.coding, (start - origin) // 8, -((origin - stop) // 8)
    within = slice((start - origin) % 8, stop - origin - 8 * first)
    numbers = (origin // 8 + np.arange(first, end)).astype(np.uint64)
    random = np.unpackbits(filler(numbers).astype(np.uint8), bitorder="little")[within]
    n_parts, step = coding.n_parts, max((1 << 22) // max(stop - start, 1), 1)
    for at in range(0, len(streams), step):
        levels, valid = packed.decode(streams[at : at + step], start, stop)
        values = [np.where(valid[:, None], levels >= coding.n_levels // 2, random)]
        if len(planes) == 2:
            values.append(np.argsort(levels_by_planes(coding))[levels] >> 1)
        for plane, own in zip(planes, values, strict=True):
            rows = plane[at * n_parts : (at + step) * n_parts, first:end]
            bits = np.unpackbits(rows, axis=1, bitorder="little")
            bits[:, within] = own.reshape(len(rows), -1)
            rows[:] = np.packbits(bits, axis=1, bitorder="little")
