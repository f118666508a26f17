"""The loops of the transforming engine in plain numpy; `transform_kernels` has their twins.

Blocks are padded with zeros, so that no lag wraps round. Two real series that need no turning share
one transform as x + iy. Otherwise rows 2b and 2b + 1 hold block b of x, and of y turned by e^(iφ).
"""

from typing import Any

import numpy as np

from qcorr_cli.arrays import ComplexArray, IntArray, RealArray

PHASE_BITS = 12
"""The phasor's steps then leave spurs below −65 dB."""
PHASORS = np.exp(2j * np.pi * np.arange(1 << PHASE_BITS) / (1 << PHASE_BITS)).astype(np.complex64)
FINE_STEPS = 128
"""A phasor is one for every so many samples, times a ramp between."""
X_AT, Y_AT, LENGTH, SLOPE, PHASE, BLOCK, OFFSET = range(7)
"""The columns of `places`, as in `counted`; then the first sample's turns × 2³², and its place."""


def phasor_number(phase: Any) -> Any:
    """The nearest of PHASORS to turns × 2³²."""
    return phase + (1 << 31 - PHASE_BITS) >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1


def fill_blocks(
    x: IntArray,
    y: IntArray,
    places: IntArray,
    means: RealArray,
    scales: RealArray,
    out: ComplexArray,
    is_shared: bool,
) -> None:
    """x and y are (n_parts, n); each slice loses `means`, (n_slices, 2, 2), and takes `scales`."""
    out[:] = 0
    for place, mean in zip(places.tolist(), means, strict=True):
        a, b = (np.zeros((2, place[LENGTH]), np.float32) for _ in range(2))
        for side, (parts, series, at) in enumerate(((a, x, place[X_AT]), (b, y, place[Y_AT]))):
            own = series[:, at : at + place[LENGTH]].astype(np.float32)
            parts[: len(own)] = (own - mean[side, : len(own), None]) * scales[side]
        target = slice(place[OFFSET], place[OFFSET] + place[LENGTH])
        if is_shared:
            row = out[place[BLOCK], target]
            row.real, row.imag = a[0], b[0]
            continue
        coarse, fine = np.divmod(np.arange(place[LENGTH]), FINE_STEPS)
        first, ramp = (
            PHASORS[phasor_number(phases)]
            for phases in (place[PHASE] + place[SLOPE] * FINE_STEPS * coarse, place[SLOPE] * fine)
        )
        cos = first.real * ramp.real - first.imag * ramp.imag
        sin = first.real * ramp.imag + first.imag * ramp.real
        x_row, y_row = out[2 * place[BLOCK] : 2 * place[BLOCK] + 2, target]
        x_row.real, x_row.imag = a
        y_row.real = b[0] * cos - b[1] * sin
        y_row.imag = b[0] * sin + b[1] * cos


def add_products(spectra: ComplexArray, cells: IntArray, totals: RealArray) -> None:
    """Add Re X Y*, Im X Y*, |X|² and |Y|² of each block to `totals`, (n_cells, 4, size)."""
    for p, q, cell in zip(spectra[::2], spectra[1::2], cells.tolist(), strict=False):
        totals[cell, 0] += p.real * q.real + p.imag * q.imag
        totals[cell, 1] += p.imag * q.real - p.real * q.imag
        totals[cell, 2] += p.real * p.real + p.imag * p.imag
        totals[cell, 3] += q.real * q.real + q.imag * q.imag


def add_shared_products(spectra: ComplexArray, cells: IntArray, totals: RealArray) -> None:
    """For Z = X + iY, add Re and Im of Z[k] Z[−k], |Z[k]|² and |Z[−k]|², for k ≤ size / 2."""
    half = np.arange(spectra.shape[1] // 2 + 1)
    for z, cell in zip(spectra, cells.tolist(), strict=False):
        p, q = z[half], z[-half]
        totals[cell, 0] += p.real * q.real - p.imag * q.imag
        totals[cell, 1] += p.real * q.imag + p.imag * q.real
        totals[cell, 2] += p.real * p.real + p.imag * p.imag
        totals[cell, 3] += q.real * q.real + q.imag * q.imag
