"""Fill the spectral stage's blocks and multiply their spectra, with compiled kernels.

`fft_products_reference.py` holds the numpy implementations, under the same names, and describes the
arrays. Indices are unsigned, which spares numba's test for negative ones and lets loops vectorize.
"""

from typing import Any

import numpy as np

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray
from qcorr_cli.compilation.kernel_cache import kernel
from qcorr_cli.correlator.kernels.count_table_plan import PARTS
from qcorr_cli.correlator.kernels.fft_products_reference import (
    BLOCK,
    CROSS_PHASE,
    CROSS_SLOPE,
    FINE_STEPS,
    OFFSET,
    PHASE,
    PHASORS,
    SLOPE,
    TARGET,
    X_AT,
    X_LENGTH,
    X_SHIFT,
    Y_AT,
    Y_LENGTH,
    phasor_number,
)
from qcorr_cli.correlator.kernels.lag_products import add_moments
from qcorr_cli.correlator.kernels.lag_products_reference import SPARE_VALUES
from qcorr_cli.correlator.kernels.sample_decoding import KernelStream, decode

_phasor_number = kernel(phasor_number, inline="always")
_U = np.uint64
_X_REAL, _X_IMAG, _Y_REAL, _Y_IMAG, _COS, _SIN = (FINE_STEPS * row for row in range(6))
"""The places in the scratch space of FINE_STEPS values each: two spectra, and a ramp of phase."""


@kernel
def fill_blocks(
    x: KernelStream,
    y: KernelStream,
    slices: IntArray,
    means: RealArray,
    scales: RealArray,
    window: RealArray,
    x_out: RealArray,
    y_out: RealArray,
    step: int,
    moments: IntArray,
) -> None:
    """Decode slices of x and y into the FFTs' inputs, and sum their moments."""
    n_parts, size, is_shared = len(x[2]), y_out.shape[1] // 2, len(x_out) == 0
    a = np.empty((n_parts, size + SPARE_VALUES), np.int16)
    b = np.empty((n_parts, size + SPARE_VALUES), np.int16)
    scratch = np.empty(6 * FINE_STEPS, np.float32)
    x_floats, y_floats = x_out.reshape(-1), y_out.reshape(-1)
    is_small = max(x[4], y[4]) <= 2
    x_filled = y_filled = 0
    for s in range(len(slices)):
        n_x, n_y = slices[s, X_LENGTH], slices[s, Y_LENGTH]
        at = slices[s, BLOCK] * size + slices[s, OFFSET]
        decode(x, slices[s, X_AT], slices[s, X_AT] + n_x, a)
        decode(y, slices[s, Y_AT], slices[s, Y_AT] + n_y, b)
        x_mean, y_mean = (means[s, 0, 0], means[s, 0, 1]), (means[s, 1, 0], means[s, 1, 1])
        _clear(y_floats, y_filled, 2 * at)
        y_filled = 2 * (at + n_y)
        if is_shared:
            for t in range(_U(n_x), _U(n_y)):
                a[0, t] = 0
            both_means, both_scales = (x_mean[0], y_mean[0]), (scales[0], scales[1])
            _interleave(a[0], b[0], both_means, both_scales, y_floats[2 * at :], n_y)
        else:
            _clear(x_floats, x_filled, n_parts * at)
            x_filled = n_parts * (at + n_x)
            if n_parts == 1:
                _copy_real(a[0], x_mean[0], scales[0], x_floats[at:], n_x)
            else:
                _interleave(a[0], a[1], x_mean, (scales[0], scales[0]), x_floats[2 * at :], n_x)
            _fill_ramp(scratch, slices[s, SLOPE])
            phase, slope = slices[s, PHASE], slices[s, SLOPE]
            _rotate(b, y_mean, scales[1], phase, slope, scratch, y_floats[2 * at :], n_y)
        for table in range(moments.shape[1] if len(moments) else 0):
            whole = 0, n_x, n_x, slices[s, SLOPE], step
            add_moments(a[PARTS[table][0]], b[PARTS[table][1]], whole, is_small, moments[s, table])
    _clear(x_floats, x_filled, len(x_floats))
    _clear(y_floats, y_filled, len(y_floats))
    if len(window):
        _apply_window(x_out, window)
        _apply_window(y_out, window)


@kernel(inline="always")
def _centred(value: int, mean: float, scale: float) -> Any:
    """Return a value less its mean and scaled, or 0 for an invalid sample."""
    return (np.float32(value) - mean) * scale if value != 0 else np.float32(0)


@kernel
def _clear(floats: RealArray, start: int, stop: int) -> None:
    for t in range(_U(start), _U(stop)):
        floats[t] = 0


@kernel
def _copy_real(values: IntArray, mean: float, scale: float, out: RealArray, n: int) -> None:
    for t in range(_U(n)):
        out[t] = _centred(values[t], mean, scale)


@kernel
def _interleave(
    real: IntArray,
    imag: IntArray,
    means: tuple[float, float],
    scales: tuple[float, float],
    out: RealArray,
    n: int,
) -> None:
    """Write n values of two series, centred and scaled, as the parts of complex numbers."""
    for t in range(_U(n)):
        out[_U(2) * t] = _centred(real[t], means[0], scales[0])
        out[_U(2) * t + _U(1)] = _centred(imag[t], means[1], scales[1])


@kernel
def _fill_ramp(scratch: RealArray, slope: int) -> None:
    for t in range(FINE_STEPS):
        phasor = PHASORS[_U(_phasor_number(slope * t))]
        scratch[_U(_COS + t)], scratch[_U(_SIN + t)] = phasor.real, phasor.imag


@kernel(inline="always")
def _phasor_at(scratch: RealArray, first: complex, t: int) -> tuple[float, float]:
    """Return the cosine and sine of the phase `t` steps of the ramp after the phasor `first`."""
    cos, sin = scratch[_U(_COS) + t], scratch[_U(_SIN) + t]
    return first.real * cos - first.imag * sin, first.real * sin + first.imag * cos


@kernel
def _rotate(
    values: IntArray,
    means: tuple[float, float],
    scale: float,
    phase: int,
    slope: int,
    scratch: RealArray,
    out: RealArray,
    n: int,
) -> None:
    """Write (n_parts, n) values as complex numbers, centred, scaled and rotated."""
    for start in range(0, n, FINE_STEPS):
        first, at = PHASORS[_U(_phasor_number(phase + slope * start))], _U(start)
        if len(values) == 1:
            for t in range(_U(min(FINE_STEPS, n - start))):
                cos, sin = _phasor_at(scratch, first, t)
                a, twice = _centred(values[0, at + t], means[0], scale), _U(2) * (at + t)
                out[twice], out[twice + _U(1)] = a * cos, a * sin
        else:
            for t in range(_U(min(FINE_STEPS, n - start))):
                cos, sin = _phasor_at(scratch, first, t)
                a = _centred(values[0, at + t], means[0], scale)
                b, twice = _centred(values[1, at + t], means[1], scale), _U(2) * (at + t)
                out[twice], out[twice + _U(1)] = a * cos - b * sin, a * sin + b * cos


@kernel
def _apply_window(blocks: RealArray, window: RealArray) -> None:
    for block in range(len(blocks)):
        if blocks.shape[1] == len(window):
            for t in range(_U(len(window))):
                blocks[block, t] *= window[t]
        else:
            for t in range(_U(len(window))):
                blocks[block, _U(2) * t] *= window[t]
                blocks[block, _U(2) * t + _U(1)] *= window[t]


@kernel
def add_products(
    x_spectra: ComplexArray,
    y_spectra: ComplexArray,
    blocks: IntArray,
    taps: RealArray,
    n_positive: int,
    totals: RealArray,
) -> None:
    """Add the products of each block's spectra to `totals`, a few hundred bins at a time."""
    size, n_products, n_bins = y_spectra.shape[1], totals.shape[1], totals.shape[2]
    x, y = x_spectra.reshape(-1).view(np.float32), y_spectra.reshape(-1).view(np.float32)
    sums, scratch = totals.reshape(-1), np.empty(6 * FINE_STEPS, np.float32)
    near = np.empty(4 * FINE_STEPS, np.float32)
    for block in range(len(blocks)):
        phase, slope = blocks[block, CROSS_PHASE], blocks[block, CROSS_SLOPE]
        if phase or slope:
            _fill_ramp(scratch, slope)
        x_at, y_at, first = block * x_spectra.shape[1], block * size, 0
        while first < n_bins:
            is_negative = first >= n_positive
            n = min(FINE_STEPS, (n_bins if is_negative else n_positive) - first)
            if len(x) == 0:
                if not len(taps):
                    _separate(y, y_at, size, first, n, scratch, True)
                else:
                    _separate(y, y_at, size, first, n, scratch, False)
                    _take_x(y, y_at, size, first + blocks[block, X_SHIFT], n + 1, near)
                    weights = taps[block, 0], taps[block, 1], taps[block, 2], taps[block, 3]
                    _interpolate_x(near, weights, n, scratch)
            else:
                _split(y, y_at + first, n, scratch, _Y_REAL)
                if is_negative and x_spectra.shape[1] < size:
                    _split_mirrored(x, x_at + size - first, n, scratch)
                else:
                    _split(x, x_at + first, n, scratch, _X_REAL)
            at = blocks[block, TARGET] * n_products * n_bins + first
            if phase or slope:
                phasor = PHASORS[_U(_phasor_number(phase + slope * (first - size * is_negative)))]
                _add_turned_cross(scratch, phasor, n, sums, at, n_bins)
            else:
                _add_cross(scratch, n, sums, at, n_bins)
            for side in range(2 if n_products > 2 else 0):
                power_at = at + (2 + side) * n_bins
                square_at = power_at + 2 * n_bins if n_products > 4 else -1
                _add_power(scratch, _Y_REAL * side, n, sums, power_at, square_at)
            first += n


@kernel(inline="always")
def _split(floats: RealArray, at: int, n: int, scratch: RealArray, place: int) -> None:
    """Copy the real and the imaginary parts of n complex values into two rows of `scratch`."""
    for t in range(_U(n)):
        twice = _U(2) * (_U(at) + t)
        scratch[_U(place) + t] = floats[twice]
        scratch[_U(place + FINE_STEPS) + t] = floats[twice + _U(1)]


@kernel(inline="always")
def _split_mirrored(floats: RealArray, at: int, n: int, scratch: RealArray) -> None:
    """Take as X the conjugates of n complex values, from the one `at` downwards."""
    for t in range(_U(n)):
        twice = _U(2) * (_U(at) - t)
        scratch[_U(_X_REAL) + t], scratch[_U(_X_IMAG) + t] = floats[twice], -floats[twice + _U(1)]


@kernel(inline="always")
def _separate(
    z: RealArray, at: int, size: int, first: int, n: int, scratch: RealArray, with_x: bool
) -> None:
    """Take Y = (Z[k] − Z*[−k]) / i and perhaps X = Z[k] + Z*[−k], for n bins k from `first` on."""
    if first == 0:  # zero frequency is its own mirror image
        scratch[_X_REAL], scratch[_Y_REAL] = z[2 * at] + z[2 * at], z[2 * at + 1] + z[2 * at + 1]
        scratch[_X_IMAG] = scratch[_Y_IMAG] = 0
    for t in range(_U(first == 0), _U(n)):
        up, down = _U(2) * (_U(at + first) + t), _U(2) * (_U(at + size - first) - t)
        a, b, c, d = z[up], z[up + _U(1)], z[down], z[down + _U(1)]
        if with_x:
            scratch[_U(_X_REAL) + t], scratch[_U(_X_IMAG) + t] = a + c, b - d
        scratch[_U(_Y_REAL) + t], scratch[_U(_Y_IMAG) + t] = b + d, c - a


@kernel(inline="always")
def _take_x(z: RealArray, at: int, size: int, first: int, n: int, near: RealArray) -> None:
    """Put Re X and Im X into the two halves of `near`, for n bins that may wrap round."""
    imag = _U(2 * FINE_STEPS)
    if first > 0 and first + n <= size:
        for t in range(_U(n)):
            up, down = _U(2) * (_U(at + first) + t), _U(2) * (_U(at + size - first) - t)
            near[t], near[imag + t] = z[up] + z[down], z[up + _U(1)] - z[down + _U(1)]
        return
    for k in range(n):
        i, j = 2 * (at + (first + k) % size), 2 * (at + -(first + k) % size)
        near[k], near[imag + _U(k)] = z[i] + z[j], z[i + 1] - z[j + 1]


@kernel(inline="always")
def _interpolate_x(
    near: RealArray, weights: tuple[float, float, float, float], n: int, scratch: RealArray
) -> None:
    """Take as X the sums of neighbouring bins of `near`, with two complex `weights`."""
    (a, b, c, d), imag = weights, _U(2 * FINE_STEPS)
    for t in range(_U(n)):
        p, q, r, s = near[t], near[imag + t], near[t + _U(1)], near[imag + t + _U(1)]
        scratch[_U(_X_REAL) + t] = (a * p - b * q) + (c * r - d * s)
        scratch[_U(_X_IMAG) + t] = (a * q + b * p) + (c * s + d * r)


@kernel(inline="always")
def _cross_at(scratch: RealArray, t: int) -> tuple[float, float]:
    """Return Re X Y* and Im X Y* of one bin in `scratch`."""
    a, b = scratch[_U(_X_REAL) + t], scratch[_U(_X_IMAG) + t]
    c, d = scratch[_U(_Y_REAL) + t], scratch[_U(_Y_IMAG) + t]
    return a * c + b * d, b * c - a * d


@kernel(inline="always")
def _add_cross(scratch: RealArray, n: int, sums: RealArray, at: int, n_bins: int) -> None:
    for t in range(_U(n)):
        real, imag = _cross_at(scratch, t)
        sums[_U(at) + t] += real
        sums[_U(at + n_bins) + t] += imag


@kernel(inline="always")
def _add_turned_cross(
    scratch: RealArray, first: complex, n: int, sums: RealArray, at: int, n_bins: int
) -> None:
    for t in range(_U(n)):
        real, imag = _cross_at(scratch, t)
        cos, sin = _phasor_at(scratch, first, t)
        sums[_U(at) + t] += real * cos - imag * sin
        sums[_U(at + n_bins) + t] += real * sin + imag * cos


@kernel(inline="always")
def _add_power(
    scratch: RealArray, place: int, n: int, sums: RealArray, power_at: int, square_at: int
) -> None:
    """Add the power of the spectrum at a `place` in `scratch`, and its square unless that is −1."""
    for t in range(_U(n)):
        real, imag = scratch[_U(place) + t], scratch[_U(place + FINE_STEPS) + t]
        sums[_U(power_at) + t] += real * real + imag * imag
    for t in range(_U(n if square_at >= 0 else 0)):
        real, imag = scratch[_U(place) + t], scratch[_U(place + FINE_STEPS) + t]
        power = real * real + imag * imag
        sums[_U(square_at) + t] += power * power
