"""Fill the FFT correlator's blocks and multiply their spectra, in plain numpy.

These are the reference implementations of the kernels in `fft_products.py`. Blocks are padded with
zeros, so that no lag wraps round. Two real series that need no fringe rotation share one transform
as x + iy. Otherwise transforms 2b and 2b + 1 hold block b of x, and of y times e^(iφ).
"""

from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray

PHASE_BITS = 12
"""The bits to which the fringe phase is rounded. Its steps then leave spurs below −65 dB."""
PHASORS = np.exp(2j * np.pi * np.arange(1 << PHASE_BITS) / (1 << PHASE_BITS)).astype(np.complex64)
FINE_STEPS = 128
"""The samples between coarse phasors, each of which is multiplied by a fine ramp."""
X_AT, Y_AT, LENGTH, SLOPE, PHASE, BLOCK, OFFSET = range(7)
"""The columns of `places`, which has an entry for each slice.

They are its start in x and in y, its length, its turns per sample × 2³², its first sample's turns ×
2³², its block, and its offset in that block.
"""


def phasor_number(phase: Any) -> Any:
    """Return the index of the nearest of PHASORS to a phase in turns × 2³²."""
    return phase + (1 << 31 - PHASE_BITS) >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1


def fill_blocks(
    x: IntArray,
    y: IntArray,
    places: IntArray,
    means: RealArray,
    scales: RealArray,
    out: ComplexArray,
    shares_transform: bool,
) -> None:
    """Copy slices of x and y into the FFT input `out`: centred, scaled, rotated and padded.

    The series x and y are (n_parts, n). `means` are (n_slices, 2, 2), by side and then by part, and
    `scales` has a factor for each side.
    """
    out[:] = 0
    for place, mean in zip(places.tolist(), means, strict=True):
        a, b = (np.zeros((2, place[LENGTH]), np.float32) for _ in range(2))
        for side, (parts, series, at) in enumerate(((a, x, place[X_AT]), (b, y, place[Y_AT]))):
            values = series[:, at : at + place[LENGTH]].astype(np.float32)
            parts[: len(values)] = (values - mean[side, : len(values), None]) * scales[side]
        target = slice(place[OFFSET], place[OFFSET] + place[LENGTH])
        if shares_transform:
            shared = out[place[BLOCK], target]
            shared.real, shared.imag = a[0], b[0]
            continue
        coarse, fine = np.divmod(np.arange(place[LENGTH]), FINE_STEPS)
        first, ramp = (
            PHASORS[phasor_number(phases)]
            for phases in (place[PHASE] + place[SLOPE] * FINE_STEPS * coarse, place[SLOPE] * fine)
        )
        cos = first.real * ramp.real - first.imag * ramp.imag
        sin = first.real * ramp.imag + first.imag * ramp.real
        x_block, y_block = out[2 * place[BLOCK] : 2 * place[BLOCK] + 2, target]
        x_block.real, x_block.imag = a
        y_block.real = b[0] * cos - b[1] * sin
        y_block.imag = b[0] * sin + b[1] * cos


def add_products(spectra: ComplexArray, subints: IntArray, totals: RealArray) -> None:
    """Add Re X Y*, Im X Y*, |X|² and |Y|² of each block to `totals`, (n_subints, 4, size).

    `subints` gives each block's sub-integration.
    """
    for p, q, subint in zip(spectra[::2], spectra[1::2], subints.tolist(), strict=False):
        totals[subint, 0] += p.real * q.real + p.imag * q.imag
        totals[subint, 1] += p.imag * q.real - p.real * q.imag
        totals[subint, 2] += p.real * p.real + p.imag * p.imag
        totals[subint, 3] += q.real * q.real + q.imag * q.imag


def add_shared_products(spectra: ComplexArray, subints: IntArray, totals: RealArray) -> None:
    """Add Re and Im of Z[k] Z[−k], |Z[k]|² and |Z[−k]|² to `totals`, where Z = X + iY.

    `totals` is (n_subints, 4, size / 2 + 1), and `subints` gives each block's sub-integration.
    """
    half = np.arange(spectra.shape[1] // 2 + 1)
    for z, subint in zip(spectra, subints.tolist(), strict=False):
        p, q = z[half], z[-half]
        totals[subint, 0] += p.real * q.real - p.imag * q.imag
        totals[subint, 1] += p.real * q.imag + p.imag * q.real
        totals[subint, 2] += p.real * p.real + p.imag * p.imag
        totals[subint, 3] += q.real * q.real + q.imag * q.imag
