"""Weight a finite window of lags to give averages over the band, and restore what it loses.

S is the cross spectrum, ν is frequency in turns per sample, and φ is the fringe phase.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import ComplexArray, RealArray
from qcorr_cli.sampled_band import Band

_FRACTIONS = np.linspace(-0.5, 0.5, 9)
"""The fractional delays, in samples, at which a lag window's loss is tabulated.

The loss goes as a sine of the fractional delay, and is interpolated between these.
"""


_CACHED_FRACTIONS = 32
"""The number of fractional delays per sample for which band kernels are cached.

Between them, a Taylor series of second order is good to 2e-4.
"""


@cache
def _quadrature() -> tuple[RealArray, RealArray]:
    """Return Gauss–Legendre nodes and weights, exact for a turn or less across the band."""
    return np.polynomial.legendre.leggauss(12)


def band_kernels(fractions: RealArray, n_lags: int, band: Band) -> ComplexArray:
    """Return the band's mean of ν^j e^(2πiν(k − f)), as (3, n_fractions, 2 n_lags + 1).

    Summed over lags k against the correlations, with the delay model at the fractional lag f, these
    kernels give ∫ ν^j S dν for j = 0, 1, 2. The first of those is ρ. Sharp band edges leave a share
    1 / K of the correlation beyond lag K. That is as much as lies between K / 2 and K, so those
    lags count twice.
    """
    lags = np.arange(-n_lags, n_lags + 1)
    offset = lags - fractions[:, None]
    # Near its zero the closed form cancels badly.
    nodes, weights = _quadrature()
    nodes = band.low + (nodes + 1) / 2 * band.width
    near = np.exp(2j * np.pi * np.outer(offset[:, n_lags], nodes)) * (weights / 2)
    offset[np.abs(offset) < 1e-9] = 1
    inverse = -1j / (2 * np.pi * offset)
    at_low, at_high = (
        np.outer(np.exp(-2j * np.pi * edge * fractions), np.exp(2j * np.pi * edge * lags))
        / band.width
        for edge in (band.low, band.high)
    )
    kernels = np.empty((3, *offset.shape), complex)
    for order in range(3):  # integration by parts
        kernels[order] = band.high**order * at_high - band.low**order * at_low
        if order:
            kernels[order] -= order * kernels[order - 1]
        kernels[order] *= inverse
    for order in range(3):
        kernels[order, :, n_lags] = near @ nodes**order
    kernels *= np.where(np.abs(lags) > max(n_lags // 2, 8), 2, 1)
    return kernels


@lru_cache(maxsize=2 * _CACHED_FRACTIONS)
def _cached_kernels(number: int, n_lags: int, band: Band) -> ComplexArray:
    """Return the kernels at a fraction of `number` / _CACHED_FRACTIONS, as (2 n_lags + 1, 3)."""
    return band_kernels(np.array([number / _CACHED_FRACTIONS]), n_lags, band)[:, 0].T.copy()


def band_moments(
    correlations: ComplexArray, fractions: RealArray, band: Band
) -> tuple[ComplexArray, ComplexArray]:
    """Return ∫ ν^j S dν, (n_subints, …, 3), from correlations of (n_subints, …, 2 n_lags + 1).

    `fractions` are the sub-integrations' fractional delays, in samples. The second result is the
    weight that each one's lag 0 has in ρ, (n_subints,).
    """
    n_lags = correlations.shape[-1] // 2
    numbers = np.rint(fractions * _CACHED_FRACTIONS).astype(int)
    moments = np.empty((*correlations.shape[:-1], 3), complex)
    nearest = np.empty(len(fractions), complex)
    for number in np.unique(numbers).tolist():
        chosen, kernels = numbers == number, _cached_kernels(number, n_lags, band)
        moments[chosen] = (correlations[chosen].reshape(-1, len(kernels)) @ kernels).reshape(
            -1, *moments.shape[1:]
        )
        nearest[chosen] = kernels[n_lags, 0]
    # The rest of the fraction, δ, multiplies S by e^(−2πiνδ).
    rest = -2j * np.pi * (fractions - numbers / _CACHED_FRACTIONS)
    first, second, third = moments.T
    shifted = (
        first + rest * (second + rest / 2 * third),
        second + rest * third,
        third * np.exp(rest * band.middle),
    )
    return np.stack(shifted).T, nearest * np.exp(rest * band.middle)


@lru_cache(maxsize=4)
def _lag_window_responses(n_lags: int, band: Band) -> ComplexArray:
    """Return a lag window's response to each frequency and its mirror image, at each of _FRACTIONS.

    The result is (2, n_fractions, n_frequencies), for the middles of equal parts of the band.
    """
    size, lags = max(8 << n_lags.bit_length(), 1024), np.arange(-n_lags, n_lags + 1)
    lowest, n_frequencies = band.low + 0.5 / size, int(size * band.width)
    delays = np.exp(2j * np.pi * np.outer(_FRACTIONS, lowest + np.arange(n_frequencies) / size))
    kernels, padded = (
        band_kernels(_FRACTIONS, n_lags, band)[0],
        np.zeros((2, len(_FRACTIONS), size), complex),
    )
    padded[..., lags] = np.stack([kernels, kernels.conj()]) * np.exp(-2j * np.pi * lowest * lags)
    direct, mirrored = fft.fft(padded)[..., :n_frequencies] * delays * band.width
    return np.stack([direct, mirrored.conj() * (not band.is_complex)])


@dataclass(frozen=True)
class LagWindowLoss:
    """The response of a lag window, ±n_lags wide, to a coherence that is even across the band.

    It measures direct × ρ + mirrored × ρ* ⟨e^(−2iφ)⟩. The second term is a real signal's
    mirror image, which leaks in at the band's edges.
    """

    n_lags: int
    direct: ComplexArray
    """The response to ρ, at each of _FRACTIONS."""
    mirrored: ComplexArray
    """The response to the mirror image, at each of _FRACTIONS."""

    @classmethod
    def of(cls, shape: RealArray, n_lags: int, band: Band) -> "LagWindowLoss":
        """Compute the response for a bandpass.

        `shape` is √(P_x P_y) at evenly spaced frequencies from edge to edge of the band.
        """
        responses = _lag_window_responses(n_lags, band)
        # Each point of a finer or coarser grid takes its share of the running integral.
        running = np.append(0, np.cumsum(shape[1:] + shape[:-1], dtype=float))
        edges = np.linspace(0, len(shape) - 1, responses.shape[-1] + 1)
        shares = np.diff(np.interp(edges, np.arange(len(shape)), running)) / running[-1]
        return cls(n_lags, *(responses @ shares))

    @property
    def worst(self) -> float:
        """The greatest relative error in ρ that the lag window makes at any fractional delay."""
        return float((np.abs(self.direct - 1) + np.abs(self.mirrored)).max())

    def restore(
        self, measured: ComplexArray, fractions: RealArray, mirror: ComplexArray
    ) -> ComplexArray:
        """Return each sub-integration's ρ, from what it measured through the lag window.

        `fractions` are the fractional delays and `mirror` is ⟨e^(−2iφ)⟩. All are (n_subints,).
        """
        direct = np.interp(fractions, _FRACTIONS, self.direct)
        mirrored = np.interp(fractions, _FRACTIONS, self.mirrored) * mirror
        determinant = np.abs(direct) ** 2 - np.abs(mirrored) ** 2
        solved = (direct.conj() * measured - mirrored * measured.conj()) / np.maximum(
            determinant, 0.25
        )
        return np.where(determinant > 0.25, solved, measured)
