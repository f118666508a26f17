"""Sum integer lag products at a few dozen lags in plain numpy, with no Fourier transform.

These are the reference implementations of the lag correlator's kernels in `lag_products.py`. The
products of a step of 32 to 256 samples are summed, and then weighted by the integer phasor nearest
to the step's fringe phase φ.
"""

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray

N_LAGS = 31
"""The lag correlator's lags on either side, which are as many as a vector holds."""
SPARE_VALUES = 96
"""The spare values after a decoded series, into which vector kernels may read and write."""
MAX_FRINGE_FREQUENCY = 1 / 512
"""The fastest fringe that the lag correlator takes, in turns per sample.

It makes a sixteenth of a turn in the shortest step, which adds 0.6% to the noise.
"""
PHASE_BITS = 10
"""The bits to which a step's fringe phase is rounded."""
PHASOR_SCALE = 512
"""The integer that stands for 1 in PHASORS."""
_ANGLES = 2 * np.pi * np.arange(1 << PHASE_BITS) / (1 << PHASE_BITS)
PHASORS = np.rint(PHASOR_SCALE * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], 1)).astype(np.int32)
X_AT, Y_AT, LENGTH, SLOPE = range(4)
"""The columns of `places`: a slice's start in x and in y, length, and turns per sample × 2³²."""


def step_for(frequency: float) -> int:
    """Return the samples in a step, for a fringe of `frequency` turns per sample.

    It is the longest that holds no more than 1/24 of a turn, which adds 0.3% to the noise.
    """
    return next((step for step in (256, 128, 64) if abs(frequency) * step <= 1 / 24), 32)


def phase_slopes(frequencies: RealArray) -> IntArray:
    """Convert fringe rates from turns per sample to the kernels' integers, turns × 2³²."""
    return np.rint(frequencies * 2.0**32).astype(np.int64)


def step_phasor_number(first: int, size: int, length: int, slope: int) -> int:
    """Return the index in PHASORS of the phase at a step's middle, from its slice's middle.

    The step has `size` samples from `first` on, in a slice of `length`.
    """
    twice_offset = 2 * first + size - length
    return (twice_offset * slope + (1 << 32 - PHASE_BITS) >> 33 - PHASE_BITS) & (
        1 << PHASE_BITS
    ) - 1


def _phasors(length: int, step: int, slope: int) -> IntArray:
    """Return the integer cosine and sine for each step of a slice, (n_steps, 2)."""
    firsts = np.arange(0, length, step)
    return PHASORS[step_phasor_number(firsts, np.minimum(step, length - firsts), length, slope)]  # type: ignore[arg-type]


def count_lags(x: IntArray, y: IntArray, places: IntArray, step: int) -> IntArray:
    """Return Σ_u x[u] y[u + k] (cos, sin)(φ_u), as (n_slices, 2, 63) for k = −31 … 31.

    No value of x or y may exceed 3 in size.
    """
    sums = np.zeros((len(places), 2, 2 * N_LAGS + 1), np.int32)
    for slice_sums, (x_at, y_at, length, slope) in zip(sums, places.tolist(), strict=True):
        # float32 holds a step's sums exactly, and multiplies far faster than integers do.
        padded = -(-length // step) * step
        a, b = np.zeros(padded, np.float32), np.zeros(padded + 2 * N_LAGS, np.float32)
        a[:length] = x[x_at : x_at + length]
        b[: length + 2 * N_LAGS] = y[y_at - N_LAGS : y_at + length + N_LAGS]
        lagged = np.lib.stride_tricks.sliding_window_view(b, padded).reshape(
            -1, padded // step, step
        )
        by_step = np.einsum("st,kst->sk", a.reshape(-1, step), lagged)
        slice_sums[:] = _phasors(length, step, slope).T.astype(float) @ by_step
    return sums


def sum_moments(x: IntArray, y: IntArray, places: IntArray, step: int) -> IntArray:
    """Return Σx, Σy, Σx², Σy², and Σ sign(x) sign(y) (cos, sin)(φ), as (n_slices, 6).

    The sign of 0 is 1.
    """
    sums = np.zeros((len(places), 6), np.int64)
    for slice_sums, (x_at, y_at, length, slope) in zip(sums, places.tolist(), strict=True):
        a, b = x[x_at : x_at + length].astype(float), y[y_at : y_at + length].astype(float)
        slice_sums[:4] = a.sum(), b.sum(), a @ a, b @ b
        firsts = np.arange(0, length, step)
        n_opposite = np.add.reduceat((a < 0) != (b < 0), firsts, dtype=int)
        by_step = np.minimum(step, length - firsts) - 2 * n_opposite
        slice_sums[4:] = by_step @ _phasors(length, step, slope)
    return sums
