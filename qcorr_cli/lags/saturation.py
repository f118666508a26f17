"""Bursts that saturate both inputs again and again, as a radar's do.

A short row holds too few of them to fail a test of its own, but a preview holds many.
"""

import numpy as np

from qcorr_cli.arrays import InexactArray, IntArray

_BLOCK = 32
"""Values, of which a complex sample has two."""
_SATURATED, _NEARLY = 30, 24
"""Of a block's values that lie beyond 1σ. White noise reaches these once in 10¹² and in 10⁶."""
_PARTS, _RECURRING = 8, 4
"""Bursts must be in half of the preview's eighths, or later rows may well have none."""


def loud_counts(values: InexactArray) -> IntArray:
    """For each block of a stream's values, which have an rms of 1."""
    parts = values.reshape(-1).view(np.float32)
    sigma = np.float32(0.5**0.5 if np.iscomplexobj(values) else 1)
    is_loud = np.abs(parts[: len(parts) // _BLOCK * _BLOCK]) > sigma
    return np.bitwise_count(np.packbits(is_loud).view(np.uint32))


def saturation_shift(
    values: tuple[InexactArray, InexactArray], counts: tuple[IntArray, IntArray]
) -> float:
    """The most that the bursts add to the values' correlation: Σ |x| |y| within them, over n."""
    fewest = np.minimum(*counts)
    bursts = np.flatnonzero(fewest >= _SATURATED)
    # A narrow band fills the outer levels by itself, but far more often nearly than wholly.
    is_sudden = 2 * len(bursts) > np.count_nonzero(fewest >= _NEARLY)
    if not is_sudden or len(np.unique(bursts * _PARTS // len(fewest))) < _RECURRING:
        return 0.0
    # A burst's ends lie in the blocks beside it.
    bursts = np.unique(np.clip(bursts[:, None] + [-1, 0, 1], 0, len(fewest) - 1))
    x, y = (
        np.abs(own.reshape(-1).view(np.float32)[: len(fewest) * _BLOCK].reshape(-1, _BLOCK)[bursts])
        for own in values
    )
    return float((x * y).sum() / values[0].size)
