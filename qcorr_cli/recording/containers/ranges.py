"""Bring many stretches of a source into one array, without copying where that can be done."""

import numpy as np

from qcorr_cli.arrays import ByteArray, IntArray
from qcorr_cli.recording.containers.mapping import map_tiles
from qcorr_cli.recording.containers.sources import Bytes, Gathered
from qcorr_cli.recording.packed_samples import MARGIN, padded

_SKIP_BYTES = 1 << 15
"""A shorter stretch between wanted ones is cheaper to read than to skip."""
_TILE_BYTES = 1 << 18
"""Mapping a stretch costs about as much as copying this many bytes."""


def read_ranges(source: Bytes, first: IntArray, last: IntArray) -> tuple[ByteArray, IntArray]:
    """An array with these ranges of bytes, MARGIN or more from its ends, and where each begins."""
    if not len(first):
        return padded(0), first
    low, high = int(first.min()), int(last.max())
    if high - low <= 2 * (last - first).sum() + _SKIP_BYTES:
        data = source.in_place(low - MARGIN, high - low + 2 * MARGIN)
        if data is not None:
            return data, first + (MARGIN - low)
    lows, highs = np.sort(first, kind="stable"), np.sort(last, kind="stable")
    (ends,) = np.nonzero(lows[1:] - highs[:-1] > _SKIP_BYTES)
    lows, highs = lows[np.append(0, ends + 1)], highs[np.append(ends, -1)]
    if isinstance(source, Gathered) and (mapped := _mapped(source, lows, highs, first, last)):
        return mapped
    ends = MARGIN + np.cumsum(highs - lows)
    data = padded(ends[-1] - MARGIN)
    for low, high, end in zip(lows.tolist(), highs.tolist(), ends.tolist(), strict=True):
        source.read_into(data[end - (high - low) : end], low)
    return data, first + (ends - highs)[np.searchsorted(lows, first, side="right") - 1]


def _mapped(
    source: Gathered, lows: IntArray, highs: IntArray, first: IntArray, last: IntArray
) -> tuple[ByteArray, IntArray] | None:
    """Map each segment's share of `lows` to `highs`, and copy the ranges that straddle two."""
    n_bytes = int((highs - lows).sum())
    if not source.is_mapped or n_bytes < _TILE_BYTES * len(lows):
        return None
    ranges = zip(lows.tolist(), highs.tolist(), strict=True)
    tiles = {at: tile for low, high in ranges for at, tile in source.tiles(low, high)}
    if n_bytes < _TILE_BYTES * len(tiles):
        return None
    starts = np.array(list(tiles))
    stops = starts + [size for _, _, size in tiles.values()]
    tile = np.searchsorted(starts, first, side="right") - 1
    (split,) = np.nonzero(last > stops[tile])
    mapped = map_tiles(list(tiles.values()), MARGIN + int((last - first)[split].sum()))
    if mapped is None:
        return None
    source.n_read += n_bytes
    data, places, free = mapped[0], first + (mapped[1] - starts)[tile], MARGIN
    for index in split.tolist():
        places[index], free = free, free + last[index] - first[index]
        source.read_into(data[places[index] : free], int(first[index]))
    return data, places
