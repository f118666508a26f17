"""Fill the FFT correlator's blocks and multiply their spectra, with compiled kernels.

`fft_products_reference.py` holds the numpy implementations, under the same names, and describes the
arrays.
"""

import numpy as np

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.correlator.kernels.fft_products_reference import (
    BLOCK,
    FINE_STEPS,
    LENGTH,
    OFFSET,
    PHASE,
    PHASORS,
    SLOPE,
    X_AT,
    Y_AT,
    phasor_number,
)

_phasor_number = kernel(phasor_number, inline="always")


@kernel
def fill_blocks(
    x: IntArray,
    y: IntArray,
    places: IntArray,
    means: RealArray,
    scales: RealArray,
    out: ComplexArray,
    shares_transform: bool,
) -> None:
    """Copy slices of x and y into the FFT input `out`: centred, scaled, rotated and padded."""
    size, per_block = out.shape[1], 1 if shares_transform else 2
    floats, filled = out.reshape(-1).view(np.float32), 0
    ramp = np.empty((2, FINE_STEPS), np.float32)
    for s in range(len(places) + 1):
        is_past = s == len(places)
        at = (
            len(out) // per_block * size if is_past else places[s, BLOCK] * size + places[s, OFFSET]
        )
        while filled < at:  # the padding and the gaps
            block, offset = divmod(filled, size)
            n_zeros = min(at - filled, size - offset)
            for transform in range(per_block * block, per_block * (block + 1)):
                gap = floats[2 * (transform * size + offset) :]
                for t in range(2 * n_zeros):
                    gap[t] = 0
            filled += n_zeros
        if is_past:
            break
        n, i, j = places[s, LENGTH], places[s, X_AT], places[s, Y_AT]
        filled = at + n
        first = floats[2 * (per_block * places[s, BLOCK] * size + places[s, OFFSET]) :]
        if shares_transform:
            _interleave(
                x[0, i:], y[0, j:], means[s, 0, 0], means[s, 1, 0], scales[0], scales[1], first, n
            )
            continue
        # A real series passes for its own imaginary part, scaled to nothing.
        has_imag = np.float32(len(x) - 1)
        x_scale, y_scale = (scales[0], scales[0] * has_imag), (scales[1], scales[1] * has_imag)
        _interleave(
            x[0, i:],
            x[len(x) - 1, i:],
            means[s, 0, 0],
            means[s, 0, 1],
            x_scale[0],
            x_scale[1],
            first,
            n,
        )
        _interleave_rotated(
            y[0, j:], y[len(y) - 1, j:], means[s, 1], y_scale, places[s], first[2 * size :], ramp
        )


@kernel
def _interleave(
    real: IntArray,
    imag: IntArray,
    real_mean: float,
    imag_mean: float,
    real_scale: float,
    imag_scale: float,
    out: RealArray,
    n: int,
) -> None:
    """Write n values of two series, centred and scaled, as the parts of complex numbers."""
    for t in range(n):
        out[2 * t] = (np.float32(real[t]) - real_mean) * real_scale
        out[2 * t + 1] = (np.float32(imag[t]) - imag_mean) * imag_scale


@kernel
def _interleave_rotated(
    real: IntArray,
    imag: IntArray,
    means: RealArray,
    scales: tuple[float, float],
    place: IntArray,
    out: RealArray,
    ramp: RealArray,
) -> None:
    """Write one slice as complex numbers, centred, scaled and rotated by the fringe phase.

    `ramp` is scratch space of (2, FINE_STEPS).
    """
    (real_scale, imag_scale), real_mean, imag_mean = scales, means[0], means[1]
    ramp_cos, ramp_sin = ramp[0], ramp[1]
    for t in range(FINE_STEPS):
        phasor = PHASORS[np.uint64(_phasor_number(place[SLOPE] * t))]
        ramp_cos[t], ramp_sin[t] = phasor.real, phasor.imag
    for first in range(0, place[LENGTH], FINE_STEPS):
        phasor = PHASORS[np.uint64(_phasor_number(place[PHASE] + place[SLOPE] * first))]
        at = np.uint64(first)
        for t in range(np.uint64(min(FINE_STEPS, place[LENGTH] - first))):
            cos = phasor.real * ramp_cos[t] - phasor.imag * ramp_sin[t]
            sin = phasor.real * ramp_sin[t] + phasor.imag * ramp_cos[t]
            a = (np.float32(real[at + t]) - real_mean) * real_scale
            b = (np.float32(imag[at + t]) - imag_mean) * imag_scale
            twice = np.uint64(2) * (at + t)
            out[twice], out[twice + np.uint64(1)] = a * cos - b * sin, a * sin + b * cos


@kernel
def add_products(spectra: ComplexArray, subints: IntArray, totals: RealArray) -> None:
    """Add Re X Y*, Im X Y*, |X|² and |Y|² of each block to `totals`, (n_subints, 4, size)."""
    for block in range(len(subints)):
        sums = totals[subints[block]]
        real, imag, x_power, y_power = sums[0], sums[1], sums[2], sums[3]
        p, q = spectra[2 * block].view(np.float32), spectra[2 * block + 1].view(np.float32)
        for k in range(len(real)):
            p_real, p_imag, q_real, q_imag = p[2 * k], p[2 * k + 1], q[2 * k], q[2 * k + 1]
            real[k] += p_real * q_real + p_imag * q_imag
            imag[k] += p_imag * q_real - p_real * q_imag
            x_power[k] += p_real * p_real + p_imag * p_imag
            y_power[k] += q_real * q_real + q_imag * q_imag


@kernel
def add_shared_products(spectra: ComplexArray, subints: IntArray, totals: RealArray) -> None:
    """Add Re and Im of Z[k] Z[−k], |Z[k]|² and |Z[−k]|² to `totals`, where Z = X + iY."""
    size = spectra.shape[1]
    mirrored = np.empty(size // 2 + 1, np.uint64)
    q = mirrored.view(np.float32)
    for block in range(len(subints)):
        z = spectra[block].view(np.uint64)
        mirrored[0] = z[0]
        for k in range(1, len(mirrored)):
            mirrored[k] = z[np.uint64(size - k)]
        sums, p = totals[subints[block]], spectra[block].view(np.float32)
        real, imag, power, mirror_power = sums[0], sums[1], sums[2], sums[3]
        for k in range(len(real)):
            p_real, p_imag, q_real, q_imag = p[2 * k], p[2 * k + 1], q[2 * k], q[2 * k + 1]
            real[k] += p_real * q_real - p_imag * q_imag
            imag[k] += p_real * q_imag + p_imag * q_real
            power[k] += p_real * p_real + p_imag * p_imag
            mirror_power[k] += q_real * q_real + q_imag * q_imag
