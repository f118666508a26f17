"""Cross and power spectra along a track."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from qcorr_cli.arrays import BoolArray, ComplexArray, InexactArray, RealArray, ratio, sum_by
from qcorr_cli.checks.tones import PairLines, gaussian_variance, noise_form
from qcorr_cli.correlator.quantization_correction import (
    Correlations,
    undo_quantization,
    without_lines,
)
from qcorr_cli.correlator.subintegrations import SubIntegrations
from qcorr_cli.frequency_band import Band

_LEAST_KEPT = 0.25
"""A point that has lost more of its band to the removal of lines has no value."""


def lags_for_points(n_points: int, band: Band) -> int:
    return n_points if band.is_complex else 2 * n_points


def band_frequencies(n_points: int, band: Band) -> RealArray:
    """In turns per sample, rising from the band's lower edge. One of them is 0."""
    return (np.arange(n_points) + int(band.low * n_points)) / lags_for_points(n_points, band)


def to_spectrum(products: InexactArray, frequencies: RealArray) -> ComplexArray:
    """Σ_k products[k] e^(2πiνk) along the last axis, at multiples of 1 / n_lags."""
    n_lags = products.shape[-1] // 2
    folded = products[..., n_lags:-1] + products[..., :n_lags]
    return fft.ifft(folded, norm="forward")[..., np.rint(frequencies * n_lags).astype(int) % n_lags]


def bohman_window(n_lags: int) -> RealArray:
    """Its transform is nowhere negative, and leaks as frequency to the power −4. Its ends are 0."""
    angle = np.pi * np.abs(np.arange(-n_lags, n_lags + 1)) / n_lags
    return ((np.pi - angle) * np.cos(angle) + np.sin(angle)) / np.pi


@dataclass(frozen=True)
class SpectrumAccumulation:
    """Sums over cells, weighted by samples: (n_keys, n_pairs, …, n_points)."""

    n: RealArray
    """With a last axis of 1."""
    corrected: ComplexArray
    """Three spectra: the cross spectrum, x's and y's."""
    noisy: ComplexArray
    """With the quantization noise still in, which sets the errors."""
    kept: RealArray
    """The share of each point's band that the removal of lines has left."""
    variance: RealArray
    """n² over the number of independent spectra; and that for ⟨S²⟩, which is nonzero only where a
    real signal's point overlaps its mirror image."""
    response: ComplexArray
    """What is measured of a true cross spectrum S is response[0] S + response[1] S*. Only points
    at the band's edges differ from (1, 0): they take in what lies beyond, aliased or mirrored.
    The last two rows are the mean square and squared size of the response within a point."""

    def _means(self, sums: ComplexArray) -> ComplexArray:
        """With the kinds along the first axis."""
        return ratio(np.moveaxis(sums, -2, 0), self.n)

    @property
    def n_spectra(self) -> RealArray:
        """Independent ones, in each point."""
        return ratio(self.n**2, self.variance[..., 0, :])

    @property
    def powers(self) -> RealArray:
        """Of x and of y, along the first axis; NaN where lines were removed."""
        kept = ratio(self.kept, self.n)
        return self._means(self.corrected)[1:].real / np.where(kept > _LEAST_KEPT, kept, np.nan)

    @property
    def power_significance(self) -> RealArray:
        """Of the fainter input, in standard errors."""
        true, noisy = (self._means(each)[1:].real for each in (self.corrected, self.noisy))
        return (ratio(true, noisy) * np.sqrt(self.n_spectra)).min(axis=0)

    def at_edge(self) -> BoolArray:
        """Points at which aliasing and the model together hide the cross spectrum."""
        direct, mirrored = self._means(self.response)[:2]
        is_singular = np.abs(direct) ** 2 - np.abs(mirrored) ** 2 < 0.1
        return is_singular & (np.abs(direct + mirrored - 1) > 5e-3) & (self.n > 0)

    def coherence(self) -> tuple[ComplexArray, RealArray]:
        """S_xy / √(S_xx S_yy), and the variances of its two parts along a first axis."""
        corrected, noisy, response = map(self._means, (self.corrected, self.noisy, self.response))
        power_x, power_y = corrected[1:].real
        known = (self.powers > 0).all(axis=0) & ~self.at_edge()
        scale = np.where(known, np.abs(power_x * power_y), np.nan) ** -0.5
        direct, mirrored = response[:2]
        determinant = np.abs(direct) ** 2 - np.abs(mirrored) ** 2
        # A real signal's zero frequency has no imaginary part to recover.
        solvable = determinant >= 0.1
        forward = np.where(solvable, ratio(direct.conj(), determinant), 1)
        backward = np.where(solvable, ratio(-mirrored, determinant), 0)
        coherence = (forward * corrected[0] + backward * corrected[0].conj()) * scale

        cross = noisy[0] * forward * scale
        square, size = np.where(solvable, response[2:], 1)
        cross_square, cross_size = (
            (cross**2 * square * forward**2).real,
            np.abs(cross) ** 2 * size.real,
        )
        xx, yy = ratio(noisy[1].real, power_x), ratio(noisy[2].real, power_y)
        variances = []
        for part, along, mirror in (
            (coherence.real, cross.real, 1),
            (coherence.imag, cross.imag, -1),
        ):
            # Gaussian variance of Re(X Y*) − part (|X|² + |Y|²) / 2.
            variance = (xx * yy * np.abs(forward) ** 2 + mirror * cross_square) / 2
            variance += part**2 * (xx**2 + yy**2 + 2 * cross_size) / 4 - part * along * (xx + yy)
            share = self.variance[..., 0, :] + mirror * self.variance[..., 1, :]
            variances.append(ratio(np.maximum(variance * share, 0), self.n**2))
        return coherence, np.stack(variances)


def spectrum_sums(pair: Correlations, n_points: int, band: Band) -> SpectrumAccumulation:
    """Of one pair, so without that axis."""
    cells, frequencies = pair.cells, band_frequencies(n_points, band)
    window, n, gains = bohman_window(cells.n_lags), cells.n[:, None], pair.gains
    # Undoes the fractional delay, and the loss from its drift.
    untracked = np.exp(-2j * np.pi * np.outer(cells.fraction, frequencies))
    tracking = untracked / np.sinc(np.outer(cells.drift, frequencies))
    if not pair.rotates:
        tracking *= pair.phases[:, 1:2].conj()

    def by_key(values: InexactArray) -> ComplexArray:
        return sum_by(values, pair.keys, pair.n_keys)

    def spectra(cross: ComplexArray, autos: ComplexArray) -> ComplexArray:
        crossed = by_key(to_spectrum(cross * window, frequencies) * tracking * n)
        powers = to_spectrum(by_key(autos * n[..., None]) * window, frequencies)
        return np.concatenate([crossed[:, None], powers], axis=1)

    def autos_of(own: SubIntegrations) -> ComplexArray:
        return (
            np.stack([own.means(own.autos[:, side]) for side in (0, 1)], 1) / pair.powers[..., None]
        )

    def noisy_of(own: SubIntegrations) -> ComplexArray:
        cross = pair.measured(own) / gains.prod(axis=1, keepdims=True)
        return spectra(cross, autos_of(own) / gains[..., None] ** 2)

    corrected = spectra(
        pair.analogue(pair.measured(cells)), _true_autos(pair, autos_of(cells), band)
    )
    noisy = noisy_of(cells)
    kept: RealArray = np.ones(n_points)
    if pair.filtered:
        by_lag = fft.fft(pair.filtered.loss, norm="forward")
        lags = np.arange(-cells.n_lags, cells.n_lags + 1)
        by_lag = by_lag[lags % len(by_lag)] * (np.abs(lags) < len(by_lag) / 2)
        loss, left = to_spectrum(by_lag * window, frequencies).real, noisy_of(pair.filtered.cells)
        corrected, noisy, kept = without_lines(corrected, noisy, left, loss), left, 1 - loss

    noise_per_lag = window**2 * by_key(n**2 / np.maximum(cells.n_products, n / 4))
    variance = np.zeros((pair.n_keys, 2, n_points))
    variance[:, 0] = noise_per_lag.sum(axis=1, keepdims=True) / np.maximum(kept, _LEAST_KEPT)
    if not band.is_complex and not pair.rotates:
        variance[:, 1] = to_spectrum(noise_per_lag, 2 * frequencies).real
    response = _flat_response(pair, frequencies, window, band) * untracked[:, None]
    direct = response[:, 0]
    # An edge point is two halves, of which the inner has a response of 1.
    squares = direct**2 + (1 - direct) ** 2, np.abs(direct) ** 2 + np.abs(1 - direct) ** 2
    response = np.concatenate([response, np.stack(squares, axis=1)], axis=1)
    n_by_key = by_key(n).real
    return SpectrumAccumulation(
        n_by_key, corrected, noisy, n_by_key * kept, variance, by_key(response * n[..., None])
    )


def _true_autos(pair: Correlations, autos: ComplexArray, band: Band) -> ComplexArray:
    """(n_cells, 2, n_lags) analogue autocorrelations. y's is undone as it was before turning."""
    cells, true = pair.cells, np.empty_like(autos)
    lags, exact = np.arange(-cells.n_lags, cells.n_lags + 1), np.full(len(autos), np.inf)
    for side, scale in enumerate(pair.scales):
        turn: ComplexArray | float = 1.0
        if side == 1 and pair.rotates:
            turn = np.exp(-2j * np.pi * np.outer(cells.frequency / cells.n, lags))
        still = autos[:, side] * np.conj(turn) * (lags != 0)
        still = still if band.is_complex else still.real
        true[:, side] = undo_quantization(still, scale, scale, pair.keys, exact, None) * turn
    true[..., cells.n_lags] = 1
    return true


def _flat_response(
    pair: Correlations, frequencies: RealArray, window: RealArray, band: Band
) -> ComplexArray:
    """What each cell would measure of a flat cross spectrum of 1, and of its mirror image."""
    fractions, which = np.unique(pair.cells.fraction, return_inverse=True)
    offset = np.arange(-pair.cells.n_lags, pair.cells.n_lags + 1) - fractions[:, None]
    flat = band.width * np.sinc(band.width * offset) * np.exp(-2j * np.pi * band.middle * offset)
    response = to_spectrum(np.stack([flat, flat.conj()], axis=1) * window, frequencies)[which]
    response[:, 1] *= pair.phases[:, 2:3].conj() * (not band.is_complex)
    return response


def lines_at_points(lines: PairLines, n_points: int, band: Band) -> tuple[RealArray, RealArray]:
    """What narrow lines do to each point's coherence.

    First n × the variance that they add beyond a smooth spectrum's, along the coherence and across
    it, as (2, n_points). Then the shared lines' part in each point's power.
    """
    n_lags, size = lags_for_points(n_points, band), len(lines.notches[0])
    window, points = bohman_window(n_lags), band_frequencies(n_points, band)
    # A line reaches the four points round it; beyond, the window's response is under 1%.
    near = np.floor((lines.frequencies - points[0]) * n_lags).astype(int)[:, None] + np.arange(
        -1, 3
    )
    distance = lines.frequencies[:, None] * n_lags - (near + points[0] * n_lags)
    # The window's transform in closed form, with its peak that of Σ window.
    shape = (np.sinc(distance + 0.5) + np.sinc(distance - 0.5)) ** 2 * (np.pi / 4) ** 2
    weights = shape * window.sum() * band.width * ((near >= 0) & (near < n_points))
    near = np.clip(near, 0, n_points - 1).ravel()

    def at_points(values: InexactArray, power: int = 1) -> ComplexArray:
        spread = (values.T[:, None] * (weights**power)[..., None]).reshape(len(near), -1)
        return sum_by(spread, near, n_points).T

    own = at_points(lines.spectra)
    under = ratio(at_points(lines.continuum), at_points(np.ones((1, len(weights)))).real)
    cross, x, y = own + under * size * band.width
    x_scale, y_scale = ratio(1, x.real), ratio(1, y.real)
    scale = np.sqrt(x_scale * y_scale)
    by_bin = noise_form(lines.spectra[0], *lines.spectra[1:].real) * lines.n_samples
    noisy = at_points(lines.spectra * (lines.n_samples > 0))
    # The lines are about as strong in x as in y, wherever they matter.
    form = at_points(by_bin, 2) - noise_form(noisy[0], *noisy[1:].real) * (window @ window)
    along = np.exp(1j * np.angle(cross))
    added = np.stack(
        [gaussian_variance(form * scale**2, cross * scale, d) for d in (along, 1j * along)]
    )
    shared = at_points(lines.spectra * lines.is_shared)[1:].real
    return added * (n_lags <= size // 4), np.sqrt(shared[0] * shared[1]) * scale
