"""From lags to a whole band: the weights that do it, and what a short window of lags loses."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import fft

from qcorr_cli.arrays import ComplexArray, RealArray
from qcorr_cli.delay.band import Band

_FRACTIONS = np.linspace(-0.5, 0.5, 9)
"""The loss goes as a sine of the fractional delay, and is interpolated between these."""


_KEPT_FRACTIONS = 32
"""Per sample. Between them, a Taylor series of second order is good to 2e-4."""


@cache
def _quadrature() -> tuple[RealArray, RealArray]:
    """Exact for a turn or less across the band."""
    return np.polynomial.legendre.leggauss(12)


def band_kernels(fractions: RealArray, n_lags: int, band: Band) -> ComplexArray:
    """The mean of ν^j e^(2πiν(k − f)) over the band, as (3, n_fractions, 2 n_lags + 1).

    ν is in turns per sample. Summed over lags k against the correlations, with the track at lag f,
    they give ∫ ν^j S dν for j = 0, 1, 2, where S is the cross spectrum and the first is ρ.
    Sharp band edges leave a share 1 / K of the correlation beyond lag K. That is as much as lies
    between K / 2 and K, so those lags count twice.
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


@lru_cache(maxsize=2 * _KEPT_FRACTIONS)
def _kept_kernels(number: int, n_lags: int, band: Band) -> ComplexArray:
    return band_kernels(np.array([number / _KEPT_FRACTIONS]), n_lags, band)[:, 0].T.copy()


def band_moments(
    correlations: ComplexArray, fractions: RealArray, band: Band
) -> tuple[ComplexArray, ComplexArray]:
    """∫ ν^j S dν, (n_cells, …, 3), from correlations of (n_cells, …, 2 n_lags + 1).

    Also the weight that each cell's lag 0 has in the first.
    """
    n_lags, numbers = correlations.shape[-1] // 2, np.rint(fractions * _KEPT_FRACTIONS).astype(int)
    moments = np.empty((*correlations.shape[:-1], 3), complex)
    nearest = np.empty(len(fractions), complex)
    for number in np.unique(numbers).tolist():
        own, kernels = numbers == number, _kept_kernels(number, n_lags, band)
        moments[own] = (correlations[own].reshape(-1, len(kernels)) @ kernels).reshape(
            -1, *moments.shape[1:]
        )
        nearest[own] = kernels[n_lags, 0]
    # The rest of the fraction, δ, multiplies S by e^(−2πiνδ).
    rest = -2j * np.pi * (fractions - numbers / _KEPT_FRACTIONS)
    first, second, third = moments.T
    turned = (
        first + rest * (second + rest / 2 * third),
        second + rest * third,
        third * np.exp(rest * band.middle),
    )
    return np.stack(turned).T, nearest * np.exp(rest * band.middle)


@dataclass(frozen=True)
class WindowLoss:
    """So many lags measure direct × ρ + mirrored × ρ* ⟨e^(−2iφ)⟩ of an even coherence.

    The second term is a real signal's mirror image, which leaks in at the band's edges.
    """

    n_lags: int
    direct: ComplexArray
    """At each of _FRACTIONS."""
    mirrored: ComplexArray

    @classmethod
    def of(cls, shape: RealArray, n_lags: int, band: Band) -> "WindowLoss":
        """`shape` is √(P_x P_y) at evenly spaced frequencies from edge to edge of the band."""
        size = max(8 << n_lags.bit_length(), 1024)
        # Each point of a finer or coarser grid takes its share of the running integral.
        running = np.append(0, np.cumsum(shape[1:] + shape[:-1]))
        edges = np.linspace(0, len(shape) - 1, int(size * band.width) + 1)
        shares = np.diff(np.interp(edges, np.arange(len(shape)), running)) / running[-1]
        lowest, lags = band.low + 0.5 / size, np.arange(-n_lags, n_lags + 1)
        frequencies = lowest + np.arange(len(shares)) / size
        correlations = fft.fft(
            shares * np.exp(2j * np.pi * np.outer(_FRACTIONS, frequencies)), size
        )
        correlations = correlations[:, lags] * np.exp(-2j * np.pi * lowest * lags) * band.width
        kernels = band_kernels(_FRACTIONS, n_lags, band)[0]
        mirrored = (kernels * correlations.conj()).sum(axis=1) * (not band.is_complex)
        return cls(n_lags, (kernels * correlations).sum(axis=1), mirrored)

    @property
    def worst(self) -> float:
        return float((np.abs(self.direct - 1) + np.abs(self.mirrored)).max())

    def undone(
        self, measured: ComplexArray, fractions: RealArray, mirror: ComplexArray
    ) -> ComplexArray:
        """ρ, from what each cell measured at its fraction and its ⟨e^(−2iφ)⟩."""
        direct = np.interp(fractions, _FRACTIONS, self.direct)
        mirrored = np.interp(fractions, _FRACTIONS, self.mirrored) * mirror
        determinant = np.abs(direct) ** 2 - np.abs(mirrored) ** 2
        solved = (direct.conj() * measured - mirrored * measured.conj()) / np.maximum(
            determinant, 0.25
        )
        return np.where(determinant > 0.25, solved, measured)
