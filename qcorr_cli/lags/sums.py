"""What the lag path's results have in common: they add."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import fft

from qcorr_cli.arrays import Array


@dataclass(frozen=True)
class Sums:
    n: int
    x_counts: Array
    y_counts: Array
    """Level counts, (n_recorded_levels, n_parts)."""
    n_stuck: int

    def __add__(self, other: Self) -> Self:
        return replace(
            self, **{f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        )


def band_frequencies(n_points: int, is_complex: bool) -> Array:
    """In turns per sample: from zero for real samples, and from −1/2 for complex ones."""
    points = np.arange(n_points)
    return (points - n_points // 2) / n_points if is_complex else points / (2 * n_points)


def to_spectrum(products: Array, size: int, frequencies: Array) -> Array:
    """Σ_k products[k] e^(2πiνk) along the first axis, at multiples of 1 / size."""
    n_lags = len(products) // 2
    folded = np.zeros((size, *products.shape[1:]), complex)
    folded[: min(n_lags + 1, size)] = products[n_lags : n_lags + size]
    folded[size - n_lags :] += products[:n_lags]
    return fft.ifft(folded, axis=0, norm="forward")[np.rint(frequencies * size).astype(int)]


def bohman_window(n_lags: int) -> Array:
    """Its transform is nowhere negative, and leaks as frequency to the power −4."""
    angle = np.pi * np.abs(np.arange(-n_lags, n_lags + 1)) / n_lags
    return ((np.pi - angle) * np.cos(angle) + np.sin(angle)) / np.pi


def untracked(frequencies: Array, fraction: Array, drift: Array) -> Array:
    """Undoes the fractional delay, and the loss from its drift: (n_frequencies, n_cells)."""
    column = frequencies[:, None]
    return np.exp(-2j * np.pi * column * fraction) / np.sinc(column * drift)
