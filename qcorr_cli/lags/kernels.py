"""The lag path's inner loops in plain numpy: for small inputs, and as the kernels' truth."""

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.recording.blocks import Block


def unpack(block: Block, stream: int, start: int, stop: int) -> tuple[Array, Array | None, Array]:
    """Levels (n_parts, n), zero if invalid; validity, or None if all are; level counts."""
    valid = block.validity([stream], start, stop)[0]
    levels = block.levels([stream], start, stop)[0] * valid
    counts = [np.bincount(part[valid], minlength=block.coding.n_levels) for part in levels]
    return levels, None if valid.all() else valid, np.stack(counts, axis=1)


def weigh(levels: Array, weights: Array) -> Array:
    """(n, n_parts) of float32, from (n_parts, n_levels) weights."""
    return np.stack([table.take(part) for table, part in zip(weights, levels, strict=True)], axis=1)
