"""Cross and power spectra along a track."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import Array, ratio, select
from qcorr_cli.delay.track import Track
from qcorr_cli.lags import products
from qcorr_cli.lags.signal import Signal
from qcorr_cli.lags.sums import Sums, band_frequencies, bohman_window, to_spectrum, untracked


def lags_for(n_points: int, is_complex: bool) -> int:
    return n_points if is_complex else 2 * n_points


@dataclass(frozen=True)
class SpectrumSums(Sums):
    """Spectra weighted by samples, each (3, n_points): the cross spectrum, x's and y's."""

    corrected: Array
    noisy: Array
    """With the quantization noise still in, which sets the errors."""
    variance: Array
    """n² over the number of independent spectra; and that for ⟨S²⟩, which is nonzero only where a
    real signal's point overlaps its mirror image. (2, n_points)."""

    response: Array
    """What is measured of a true cross spectrum S is response[0] S + response[1] S*. Only points
    at the band's edges differ from (1, 0): they take in what lies beyond, aliased or mirrored.
    The last two rows are the mean square and squared size of the response within a point."""

    def at_edge(self) -> Array:
        """Points at which aliasing and the model together hide the cross spectrum."""
        direct, mirrored = self.response[:2] / self.n
        return (np.abs(direct) ** 2 - np.abs(mirrored) ** 2 < 0.1) & (
            np.abs(direct + mirrored - 1) > 5e-3
        )

    def coherence(self) -> tuple[Array, Array, Array]:
        """The coherence, and the errors of its real and imaginary part."""
        measured, power_x, power_y = self.corrected[0], *self.corrected[1:].real
        known = (power_x > 0) & (power_y > 0) & ~self.at_edge()
        scale = np.where(known, np.abs(power_x * power_y), np.nan) ** -0.5
        direct, mirrored = self.response[:2] / self.n
        determinant = np.abs(direct) ** 2 - np.abs(mirrored) ** 2
        # A real signal's zero frequency has no imaginary part to recover.
        solvable = determinant >= 0.1
        inverse = np.where(solvable, [direct.conj(), -mirrored], [[1], [0]])
        inverse = inverse / np.where(solvable, determinant, 1)
        coherence = (inverse[0] * measured + inverse[1] * measured.conj()) * scale
        cross, gain = self.noisy[0] * inverse[0] * scale, np.abs(inverse[0])
        square, size = np.where(solvable, self.response[2:] / self.n, 1)
        cross_square, cross_size = (
            (cross**2 * square * inverse[0] ** 2).real,
            np.abs(cross) ** 2 * size.real,
        )
        xx, yy = ratio(self.noisy[1].real, power_x), ratio(self.noisy[2].real, power_y)
        errors = []
        for part, along, mirror in (
            (coherence.real, cross.real, 1),
            (coherence.imag, cross.imag, -1),
        ):
            # Gaussian variance of Re(X Y*) − part (|X|² + |Y|²) / 2.
            variance = (xx * yy * gain**2 + mirror * cross_square) / 2 - part * along * (xx + yy)
            variance += part**2 * (xx**2 + yy**2 + 2 * cross_size) / 4
            share = self.variance[0] + mirror * self.variance[1]
            errors.append(np.sqrt(np.maximum(variance * share, 0)) / self.n)
        return coherence, errors[0], errors[1]


def spectrum_sums(
    x: Signal, y: Signal, track: Track, positions: range, n_points: int
) -> SpectrumSums:
    is_complex = np.iscomplexobj(x.values)
    n_lags = lags_for(n_points, is_complex)
    frequencies, window = band_frequencies(n_points, is_complex), bohman_window(n_lags)
    cells = products.measure_cells(x, y, track, positions, n_lags, len(positions))
    cells = select(cells, cells.n > 0)

    def spectrum(lag_products: Array) -> Array:
        return to_spectrum(lag_products * window[:, None], n_lags, frequencies)

    power_x, power_y = cells.auto_x[n_lags].real, cells.auto_y[n_lags].real
    cross = ratio(cells.cross, np.sqrt(power_x * power_y))
    auto_x, auto_y = ratio(cells.auto_x, power_x), ratio(cells.auto_y, power_y)
    tracking = untracked(frequencies, cells.fraction, cells.drift) * cells.n
    lags = np.arange(-n_lags, n_lags + 1)[:, None]
    if track.rotates:
        turn = np.exp(-2j * np.pi * lags * cells.frequency)
        true_y = products.corrected_auto(auto_y * turn.conj(), y) * turn
    else:
        tracking *= np.exp(-1j * cells.middle_phase)
        true_y = products.corrected_auto(auto_y, y)
    true = (
        products.corrected_cross(cells, x, y, track, cross),
        products.corrected_auto(auto_x, x),
        true_y,
    )
    noisy = [
        measured / (a.gain * b.gain)
        for measured, a, b in ((cross, x, y), (auto_x, x, x), (auto_y, y, y))
    ]

    def summed(three: tuple[Array, ...] | list[Array]) -> Array:
        autos = spectrum(np.stack([three[1] @ cells.n, three[2] @ cells.n], axis=1)).T
        return np.vstack([(spectrum(three[0]) * tracking).sum(axis=1), autos])

    noise_per_lag = window**2 * (cells.n**2 / cells.counts).sum(axis=1)
    variance = np.zeros((2, n_points))
    variance[0] = noise_per_lag.sum()
    if not is_complex and not track.rotates:
        variance[1] = to_spectrum(noise_per_lag, n_lags, 2 * frequencies).real
    response = _flat_response(cells, frequencies, window, is_complex)
    n, n_stuck = int(cells.n.sum()), x.n_stuck + y.n_stuck
    return SpectrumSums(
        n, x.counts, y.counts, n_stuck, summed(true), summed(noisy), variance, response
    )


def _flat_response(
    cells: products.Cells, frequencies: Array, window: Array, is_complex: bool
) -> Array:
    """What would be measured of a flat cross spectrum of 1, and of its mirror image."""
    n_lags = len(window) // 2
    offset = np.arange(-n_lags, n_lags + 1)[:, None] - cells.fraction
    if is_complex:
        parts = [np.sinc(offset), 0 * offset]
    else:
        analytic = np.sinc(offset / 2) / 2 * np.exp(-0.5j * np.pi * offset)
        mirror = cells.harmonics[2].conj() * np.exp(-2j * cells.middle_phase)
        parts = [analytic, analytic.conj() * mirror]
    tracking = untracked(frequencies, cells.fraction, 0 * cells.drift)
    direct, mirrored = (
        to_spectrum(p * window[:, None], n_lags, frequencies) * tracking for p in parts
    )
    # An edge point is two halves, of which the inner has a response of 1.
    squares = direct**2 + (1 - direct) ** 2, np.abs(direct) ** 2 + np.abs(1 - direct) ** 2
    return np.stack([direct, mirrored, *squares]) @ cells.n
