"""The counting engine: integer sums of products at a few dozen lags, with no transform.

The products of a step of 32 to 256 samples are summed, and then weighted by the integer phasor of
the step's bin of fringe phase. The functions here are plain numpy; `counting_kernels` has their
compiled twins.
"""

import numpy as np

from qcorr_cli.arrays import IntArray, RealArray

N_LAGS = 31
"""On either side: as many as a vector holds."""
SLACK = 96
"""Spare values after a series, into which vector kernels may read and write."""
FASTEST_FRINGE = 1 / 512
"""Turns per sample: a sixteenth of a turn in the shortest step, which adds 0.6% to the noise."""
PHASE_BITS = 10
PHASOR_SCALE = 512
_ANGLES = 2 * np.pi * np.arange(1 << PHASE_BITS) / (1 << PHASE_BITS)
PHASORS = np.rint(PHASOR_SCALE * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], 1)).astype(np.int32)
X_AT, Y_AT, LENGTH, SLOPE = range(4)
"""The columns of `places`: where a slice lies in x and in y, and turns per sample × 2³²."""


def step_for(frequency: float) -> int:
    """The longest step that holds no more than 1/24 of a turn, which adds 0.3% to the noise."""
    return next((step for step in (256, 128, 64) if abs(frequency) * step <= 1 / 24), 32)


def slopes_of(frequencies: RealArray) -> IntArray:
    return np.rint(frequencies * 2.0**32).astype(np.int64)


def phase_bin(first: int, size: int, length: int, slope: int) -> int:
    """Of the middle of a step, relative to the middle of its slice."""
    twice_offset = 2 * first + size - length
    return (twice_offset * slope + (1 << 32 - PHASE_BITS) >> 33 - PHASE_BITS) & (
        1 << PHASE_BITS
    ) - 1


def _phasors(length: int, step: int, slope: int) -> IntArray:
    firsts = np.arange(0, length, step)
    return PHASORS[phase_bin(firsts, np.minimum(step, length - firsts), length, slope)]  # type: ignore[arg-type]


def count_lags(x: IntArray, y: IntArray, places: IntArray, step: int) -> IntArray:
    """Σ_u x[u] y[u + k] (cos, sin)(φ_u), as (n_slices, 2, 63) for k = −31 … 31 and |x|, |y| ≤ 3."""
    sums = np.zeros((len(places), 2, 2 * N_LAGS + 1), np.int32)
    for own, (x_at, y_at, length, slope) in zip(sums, places.tolist(), strict=True):
        # float32 holds a step's sums exactly, and multiplies far faster than integers do.
        padded = -(-length // step) * step
        a, b = np.zeros(padded, np.float32), np.zeros(padded + 2 * N_LAGS, np.float32)
        a[:length] = x[x_at : x_at + length]
        b[: length + 2 * N_LAGS] = y[y_at - N_LAGS : y_at + length + N_LAGS]
        windows = np.lib.stride_tricks.sliding_window_view(b, padded).reshape(
            -1, padded // step, step
        )
        by_step = np.einsum("st,kst->sk", a.reshape(-1, step), windows)
        own[:] = _phasors(length, step, slope).T.astype(float) @ by_step
    return sums


def sum_moments(x: IntArray, y: IntArray, places: IntArray, step: int, is_small: bool) -> IntArray:
    """Σx, Σy, Σx², Σy², and Σ sign(x) sign(y) (cos, sin)(φ), as (n_slices, 6). sign(0) is 1.

    `is_small` says that no value exceeds 3, which only the compiled twin has a use for.
    """
    sums = np.zeros((len(places), 6), np.int64)
    for own, (x_at, y_at, length, slope) in zip(sums, places.tolist(), strict=True):
        a, b = x[x_at : x_at + length].astype(float), y[y_at : y_at + length].astype(float)
        own[:4] = a.sum(), b.sum(), a @ a, b @ b
        firsts = np.arange(0, length, step)
        n_opposite = np.add.reduceat((a < 0) != (b < 0), firsts, dtype=int)
        by_step = np.minimum(step, length - firsts) - 2 * n_opposite
        own[4:] = by_step @ _phasors(length, step, slope)
    return sums
