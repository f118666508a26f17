"""The lag path's inner loops in plain numpy: for small inputs, and as the kernels' truth."""

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.recording.blocks import Block


def weigh(block: Block, stream: int, start: int, stop: int, weights: Array) -> Array:
    """A stream as (n, n_parts) float32, zero where invalid. `weights` is (n_parts, n_levels)."""
    levels = block.levels([stream], start, stop)[0]
    values = np.stack([table.take(part) for table, part in zip(weights, levels, strict=True)], 1)
    values[~block.validity([stream], start, stop)[0]] = 0
    return values


def add_products(a: Array, b: Array, totals: Array) -> None:
    """Add Re a b*, Im a b*, |a|² and |b|² to float32 totals, (n_cells, 4, n_frequencies).

    The spectra are (n_cells, n_blocks, n_frequencies) of complex64.
    """
    for p, q in zip(a.swapaxes(0, 1), b.swapaxes(0, 1), strict=True):
        totals[:, 0] += p.real * q.real + p.imag * q.imag
        totals[:, 1] += p.imag * q.real - p.real * q.imag
        totals[:, 2] += p.real * p.real + p.imag * p.imag
        totals[:, 3] += q.real * q.real + q.imag * q.imag


def turn(values: Array, coarse: Array, fine: Array) -> Array:
    """(n_rows, n) values times the outer product of two complex64 factors, row by row."""

    def times(a: Array, b: Array) -> Array:
        product = np.empty(np.broadcast_shapes(a.shape, b.shape), np.complex64)
        product.real = a.real * b.real - a.imag * b.imag
        product.imag = a.real * b.imag + a.imag * b.real
        return product

    phasors = times(coarse[:, :, None], fine[:, None]).reshape(len(values), -1)
    return times(phasors[:, : values.shape[1]], values)
