"""The correlation over a whole band, along a track."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.arrays import Array, ratio, select
from qcorr_cli.delay.track import Track
from qcorr_cli.lags import products
from qcorr_cli.lags.signal import Signal
from qcorr_cli.lags.sums import Sums, bohman_window, to_spectrum

N_LAGS = 256
_WEAK = 0.25
"""Below this correlation the errors come from the power spectra."""
_TABLES_ABOVE = 0.5
"""Below this correlation the MLE's variance is within 0.2% of Van Vleck's, at 2 bits."""

TableCorrection = Callable[[int], complex]
"""For a shift of y, the MLE minus Van Vleck's estimate from the count tables there."""


@dataclass(frozen=True)
class BandSums(Sums):
    """Sums over cells, weighted by their samples. S is the cross spectrum, ν is in turns/sample."""

    moments: Array
    """∫ ν^j S dν for j = 0, 1, 2. The first is ρ."""
    uncorrected: complex
    """ρ with quantization left in."""
    times: Array
    """t and t², with t counted from the row's start."""
    timed_rho: complex
    scatter: Array
    """(4, 4): products of successive differences of Re and Im of the first two moments."""
    n_differences: int
    noise: Array
    """∫ ν^j N dν, where N is n × the variance of one part of S for uncorrelated signals."""
    breadth: Array
    """As `moments`, were the coherence the same across the band."""
    n_by_tables: int

    @property
    def rho(self) -> complex:
        return complex(self.moments[0] / self.n)

    def variance(self, phase: float, centre: float | None = None) -> float:
        """Of ρ's part along a phase; or with `centre`, of that part of ∫ (ν − centre) S dν.

        Weak signals have the noise of uncorrelated ones, which is known well. For strong ones the
        scatter between neighbouring cells decides.
        """
        mix = np.array([1.0, 0.0] if centre is None else [-centre, 1.0])
        along = np.kron(mix, [np.cos(phase), np.sin(phase)])
        power = min(abs(self.rho) ** 2, 1)
        aligned = min((self.rho * np.exp(-1j * phase)).real ** 2, 1)
        expected = np.convolve(mix, mix) @ self.noise / self.n
        expected *= max((1 - power) * (1 - aligned), 0.1)
        trust = 1 + 1e-2 / (power**4 + 1e-12)
        return float(
            (trust * expected + along @ self.scatter @ along)
            / (trust + self.n_differences)
            / self.n
        )


def band_sums(
    x: Signal,
    y: Signal,
    track: Track,
    positions: range,
    row: range,
    normalize: bool = True,
    by_tables: TableCorrection | None = None,
) -> BandSums:
    """`normalize` scales each cell by its own power, as `--sigma fit` does."""
    # Noise biases the inversion of a short cell, but only many cells show their scatter.
    long, short = (int(np.clip(len(row) // parts, 1024, 1 << 16)) for parts in (8, 128))
    sums = _sum_cells(x, y, track, positions, row.start, long, normalize, by_tables)
    if short < long and abs(sums.moments[0]) > _WEAK * sums.n:
        finer = _sum_cells(x, y, track, positions, row.start, short, normalize, None)
        return replace(sums, scatter=finer.scatter, n_differences=finer.n_differences)
    return sums


def _sum_cells(
    x: Signal,
    y: Signal,
    track: Track,
    positions: range,
    row_start: int,
    cell_length: int,
    normalize: bool,
    by_tables: TableCorrection | None,
) -> BandSums:
    n_lags = int(np.clip(len(positions) // 4, 1, N_LAGS))
    cells = products.measure_cells(x, y, track, positions, n_lags, cell_length)
    cells = select(cells, cells.n > 0)
    power = np.sqrt(cells.auto_x[n_lags].real * cells.auto_y[n_lags].real)
    measured = ratio(cells.cross, power) if normalize else cells.cross
    cross = products.corrected_cross(cells, x, y, track, measured)
    n = int(cells.n.sum())
    used_tables = False
    if by_tables and n and not (track.rotates or track.drifts):
        strength = np.abs(cross @ cells.n) / n
        for lag in np.argsort(-strength)[:8].tolist():
            if strength[lag] > _TABLES_ABOVE:
                correction = by_tables(int(cells.shift[0]) + lag - n_lags)
                cross[lag] += correction if np.iscomplexobj(cross) else correction.real
                used_tables = True

    is_complex = np.iscomplexobj(x.values)
    kernels = _band_kernels(cells, n_lags, is_complex)
    if not track.rotates:
        kernels = kernels * np.exp(-1j * cells.middle_phase)
    moments = np.einsum("jkc,kc->jc", kernels, cross)
    steps = np.diff(moments[:2], axis=1) / np.sqrt(1 / cells.n[1:] + 1 / cells.n[:-1])
    steps = np.stack([steps.real, steps.imag], axis=1).reshape(4, -1)
    time = cells.time - row_start
    noise, breadth = _power_moments(cells, n_lags, is_complex, normalize)
    return BandSums(
        n=n,
        x_counts=x.counts,
        y_counts=y.counts,
        n_stuck=x.n_stuck + y.n_stuck,
        moments=moments @ cells.n,
        uncorrected=np.einsum("kc,kc,c", kernels[0], measured, cells.n),
        times=np.stack([time, time**2]) @ cells.n,
        timed_rho=(moments[0] * time) @ cells.n,
        scatter=steps @ steps.T,
        n_differences=steps.shape[1],
        noise=n * noise / ((1 + is_complex) * (x.gain * y.gain) ** 2),
        breadth=n * breadth,
        n_by_tables=n * used_tables,
    )


def _band(size: int, is_complex: bool) -> tuple[Array, Array]:
    """Frequencies across the band, and the trapezoid weights that give ρ from S."""
    frequencies = np.arange(-size // 2 * is_complex, size // 2 + 1) / size
    weights = np.full(len(frequencies), 1 / (len(frequencies) - 1))
    weights[[0, -1]] /= 2
    return frequencies, weights


def _band_kernels(cells: products.Cells, n_lags: int, is_complex: bool) -> Array:
    """∫ ν^j e^(2πiν(k − fraction)) dν over the band, as (3, 2 n_lags + 1, n_cells).

    Sharp band edges leave a share 1 / K of the correlation beyond lag K. That is as much as lies
    between K / 2 and K, so those lags count twice.
    """
    fractions, index = np.unique(cells.fraction, return_inverse=True)
    lags = np.arange(-n_lags, n_lags + 1)[:, None]
    low, high = (-0.5 if is_complex else 0.0), 0.5
    offset = lags - fractions
    # Near its zero the closed form cancels badly, and a quadrature is exact.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    nodes = low + (nodes + 1) / 2 * (high - low)
    near = np.exp(2j * np.pi * nodes[:, None] * offset[n_lags]) * (weights / 2)[:, None]
    offset[n_lags] = 1
    inverse = -1j / (2 * np.pi * offset)
    at_low, at_high = (
        np.exp(2j * np.pi * e * lags) * np.exp(-2j * np.pi * e * fractions) / (high - low)
        for e in (low, high)
    )
    kernels = np.empty((4, *offset.shape), complex)
    for order in range(3):
        kernels[order] = high**order * at_high - low**order * at_low
        if order:
            kernels[order] -= order * kernels[order - 1]
        kernels[order] *= inverse
    for order in range(3):
        kernels[order, n_lags] = nodes**order @ near
    kernels = kernels[:3] * np.where(np.abs(lags) > max(n_lags // 2, 8), 2, 1)
    kernels = kernels[..., index]
    # A drift d within a cell loses 1 − sinc(ν d) at each frequency.
    kernels[0] += (np.pi * cells.drift) ** 2 / 6 * kernels[2]
    return kernels


def _power_moments(cells: products.Cells, n_lags: int, is_complex: bool, normalize: bool) -> Array:
    """∫ ν^j P_x P_y dν and ∫ ν^j √(P_x P_y) dν, as (2, 3)."""
    size = 4 * n_lags
    frequencies, weights = _band(size, is_complex)
    product = np.ones(len(frequencies))
    for auto in (cells.auto_x, cells.auto_y):
        mean = auto @ cells.n
        mean = ratio(mean, mean[n_lags].real if normalize else cells.n.sum())
        product *= to_spectrum(mean * bohman_window(n_lags), size, frequencies).real
    return (
        np.stack([product, np.abs(product) ** 0.5]) * weights @ frequencies[:, None] ** np.arange(3)
    )
