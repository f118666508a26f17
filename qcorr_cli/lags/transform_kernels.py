"""The loops of `transformed`, compiled. They see only arrays."""

import numpy as np

from qcorr_cli.arrays import ComplexArray, IntArray, RealArray
from qcorr_cli.jit import kernel
from qcorr_cli.lags.transformed import (
    BLOCK,
    LENGTH,
    OFFSET,
    PHASE,
    PHASE_BITS,
    PHASORS,
    SLOPE,
    X_AT,
    Y_AT,
)


@kernel
def fill_blocks(
    x: IntArray,
    y: IntArray,
    places: IntArray,
    means: RealArray,
    scales: RealArray,
    out: ComplexArray,
    is_shared: bool,
) -> None:
    size, per_block = out.shape[1], 1 if is_shared else 2
    floats, filled = out.reshape(-1).view(np.float32), 0
    for s in range(len(places) + 1):
        is_past = s == len(places)
        at = (
            len(out) // per_block * size if is_past else places[s, BLOCK] * size + places[s, OFFSET]
        )
        while filled < at:  # the padding and the gaps
            block, offset = divmod(filled, size)
            n_zeros = min(at - filled, size - offset)
            for row in range(per_block * block, per_block * (block + 1)):
                gap = floats[2 * (row * size + offset) :]
                for t in range(2 * n_zeros):
                    gap[t] = 0
            filled += n_zeros
        if is_past:
            break
        n, i, j = places[s, LENGTH], places[s, X_AT], places[s, Y_AT]
        filled = at + n
        first = floats[2 * (per_block * places[s, BLOCK] * size + places[s, OFFSET]) :]
        if is_shared:
            _weave(
                x[0, i:], y[0, j:], means[s, 0, 0], means[s, 1, 0], scales[0], scales[1], first, n
            )
            continue
        second = first[2 * size :]
        for series, begin, side, row in ((x, i, 0, first), (y, j, 1, second)):
            imag_scale = scales[side] if len(series) == 2 else np.float32(0)
            real, imag = series[0, begin:], series[len(series) - 1, begin:]
            _weave(
                real, imag, means[s, side, 0], means[s, side, 1], scales[side], imag_scale, row, n
            )
        _turn(second, n, places[s, PHASE], places[s, SLOPE])


@kernel
def _weave(
    real: IntArray,
    imag: IntArray,
    real_mean: float,
    imag_mean: float,
    real_scale: float,
    imag_scale: float,
    out: RealArray,
    n: int,
) -> None:
    for t in range(n):
        out[2 * t] = (np.float32(real[t]) - real_mean) * real_scale
        out[2 * t + 1] = (np.float32(imag[t]) - imag_mean) * imag_scale


@kernel
def _turn(values: RealArray, n: int, phase: int, slope: int) -> None:
    """In two loops, since only the second can use vectors."""
    u, room = np.uint64, 512
    phasors = np.empty(room, np.complex64)
    parts = phasors.view(np.float32)
    for first in range(0, n, room):
        size, own = min(room, n - first), values[2 * first :]
        for t in range(size):
            phasors[t] = PHASORS[u(phase >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1)]
            phase += slope
        for t in range(size):
            real, imag, cos, sin = own[2 * t], own[2 * t + 1], parts[2 * t], parts[2 * t + 1]
            own[2 * t], own[2 * t + 1] = real * cos - imag * sin, real * sin + imag * cos


@kernel
def add_products(spectra: ComplexArray, cells: IntArray, totals: RealArray) -> None:
    for block in range(len(cells)):
        own = totals[cells[block]]
        real, imag, x_power, y_power = own[0], own[1], own[2], own[3]
        p, q = spectra[2 * block].view(np.float32), spectra[2 * block + 1].view(np.float32)
        for k in range(len(real)):
            p_real, p_imag, q_real, q_imag = p[2 * k], p[2 * k + 1], q[2 * k], q[2 * k + 1]
            real[k] += p_real * q_real + p_imag * q_imag
            imag[k] += p_imag * q_real - p_real * q_imag
            x_power[k] += p_real * p_real + p_imag * p_imag
            y_power[k] += q_real * q_real + q_imag * q_imag


@kernel
def add_shared_products(spectra: ComplexArray, cells: IntArray, totals: RealArray) -> None:
    size = spectra.shape[1]
    mirrored = np.empty(size // 2 + 1, np.uint64)
    q = mirrored.view(np.float32)
    for block in range(len(cells)):
        z = spectra[block].view(np.uint64)
        mirrored[0] = z[0]
        for k in range(1, len(mirrored)):
            mirrored[k] = z[np.uint64(size - k)]
        own, p = totals[cells[block]], spectra[block].view(np.float32)
        real, imag, power, mirror_power = own[0], own[1], own[2], own[3]
        for k in range(len(real)):
            p_real, p_imag, q_real, q_imag = p[2 * k], p[2 * k + 1], q[2 * k], q[2 * k + 1]
            real[k] += p_real * q_real - p_imag * q_imag
            imag[k] += p_real * q_imag + p_imag * q_real
            power[k] += p_real * p_real + p_imag * p_imag
            mirror_power[k] += q_real * q_real + q_imag * q_imag
