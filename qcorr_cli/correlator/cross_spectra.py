"""Turn a pair's lag products into cross and power spectra along the delay model.

The spectra are accumulated both with and without the quantization correction. The first give the
coherence that `qcorr spectrum` prints, and the second its errors. Frequency ν is in turns per
sample.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import BoolArray, ComplexArray, InexactArray, RealArray, ratio, sum_by
from qcorr_cli.checks.line_noise import PairLines, gaussian_variance, noise_form
from qcorr_cli.correlator.quantization_correction import PairCorrelations, by_lag, without_lines
from qcorr_cli.correlator.subintegrations import SubIntegrations
from qcorr_cli.sampled_band import Band

_MIN_KEPT_SHARE = 0.25
"""The share of its band that a point must keep, once lines are removed, to have a value."""


def lags_for_points(n_points: int, band: Band) -> int:
    """Return the lags on either side that give `n_points` across the band."""
    return n_points if band.is_complex else 2 * n_points


def band_frequencies(n_points: int, band: Band) -> RealArray:
    """Return the points' frequencies in turns per sample, rising from the band's lower edge.

    One of them is 0.
    """
    return (np.arange(n_points) + int(band.low * n_points)) / lags_for_points(n_points, band)


def to_spectrum(products: InexactArray, frequencies: RealArray) -> ComplexArray:
    """Return Σ_k products[k] e^(2πiνk), from (…, 2 n_lags + 1) to (…, n_frequencies).

    The frequencies must be multiples of 1 / n_lags.
    """
    n_lags = products.shape[-1] // 2
    folded = products[..., n_lags:-1] + products[..., :n_lags]
    return fft.ifft(folded, norm="forward")[..., np.rint(frequencies * n_lags).astype(int) % n_lags]


@lru_cache(maxsize=4)
def bohman_window(n_lags: int) -> RealArray:
    """Return Bohman's lag window, (2 n_lags + 1,), whose ends are 0.

    Its transform is nowhere negative, and leaks as frequency to the power −4.
    """
    angle = np.pi * np.abs(np.arange(-n_lags, n_lags + 1)) / n_lags
    return ((np.pi - angle) * np.cos(angle) + np.sin(angle)) / np.pi


@dataclass(frozen=True)
class SpectrumAccumulation:
    """Spectra summed over sub-integrations, each weighted by its samples.

    Every array is (n_bins, n_pairs, …, n_points).
    """

    n: RealArray
    """The number of samples, with a last axis of length 1."""
    corrected: ComplexArray
    """The cross spectrum and the power spectra of x and y, corrected for quantization."""
    noisy: ComplexArray
    """The three spectra with the quantization noise still in, which sets the errors."""
    kept: RealArray
    """The share of each point's band that the removal of lines has left."""
    variance: RealArray
    """Two terms of the variance.

    The first is n² over the number of independent spectra. The second is its counterpart for ⟨S²⟩,
    which is nonzero only where a real signal's point overlaps its mirror image.
    """
    response: ComplexArray
    """Four terms of each point's response to a true cross spectrum S.

    What is measured is response[0] S + response[1] S*. Only points at the band's edges differ from
    (1, 0), since they take in what lies beyond, aliased or mirrored. The last two terms are the
    mean square and the mean squared magnitude of the response within a point.
    """
    line_noise: RealArray
    """n² × the variance that narrow lines add, along the coherence and across it."""
    line_share: RealArray
    """The part of each point's power that is in lines which both inputs have."""

    def _means(self, sums: ComplexArray) -> ComplexArray:
        """Divide `sums` by the samples, and move their axis of spectra or terms to the front."""
        return ratio(np.moveaxis(sums, -2, 0), self.n)

    @property
    def n_spectra(self) -> RealArray:
        """The number of independent spectra in each point."""
        return ratio(self.n**2, self.variance[..., 0, :])

    @property
    def powers(self) -> RealArray:
        """The power spectra of x and y along a first axis, with NaN where lines were removed."""
        kept = ratio(self.kept, self.n)
        return self._means(self.corrected)[1:].real / np.where(kept > _MIN_KEPT_SHARE, kept, np.nan)

    @property
    def power_significance(self) -> RealArray:
        """The power of the fainter input at each point, in standard errors."""
        true, noisy = (self._means(sums)[1:].real for sums in (self.corrected, self.noisy))
        return (ratio(true, noisy) * np.sqrt(self.n_spectra)).min(axis=0)

    def at_edge(self) -> BoolArray:
        """Return the points at which aliasing and the delay model hide the cross spectrum."""
        direct, mirrored = self._means(self.response)[:2]
        is_singular = np.abs(direct) ** 2 - np.abs(mirrored) ** 2 < 0.1
        return is_singular & (np.abs(direct + mirrored - 1) > 5e-3) & (self.n > 0)

    def coherence(self) -> tuple[ComplexArray, RealArray]:
        """Return S_xy / √(S_xx S_yy), and the variances of its Re and Im along a first axis."""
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
        cross_square = (cross**2 * square * forward**2).real
        cross_size = np.abs(cross) ** 2 * size.real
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
        along = np.cos(np.angle(coherence)) ** 2
        radial, tangential = np.moveaxis(self.line_noise, -2, 0)
        added = radial * np.stack([along, 1 - along]) + tangential * np.stack([1 - along, along])
        return coherence, np.stack(variances) + ratio(added, self.n**2)


def accumulate_spectra(
    pair: PairCorrelations, n_points: int, band: Band, lines: PairLines | None
) -> SpectrumAccumulation:
    """Return one pair's summed spectra, without an axis for pairs."""
    subints, frequencies = pair.subints, band_frequencies(n_points, band)
    lag_window, n, gains = bohman_window(subints.n_lags), subints.n[:, None], pair.gains
    # Undoes the fractional delay, and the loss from its drift.
    delay_phasors = np.exp(-2j * np.pi * np.outer(subints.fraction, frequencies))
    correction = delay_phasors / np.sinc(np.outer(subints.drift, frequencies))
    if not pair.rotates:
        correction *= pair.phases[:, 1:2].conj()

    def by_bin(values: InexactArray) -> ComplexArray:
        return sum_by(values, pair.bin_numbers, pair.n_bins)

    def spectra(cross: ComplexArray, autos: ComplexArray) -> ComplexArray:
        crossed = by_bin(to_spectrum(cross * lag_window, frequencies) * correction * n)
        powers = to_spectrum(by_bin(autos * n[..., None]) * lag_window, frequencies)
        return np.concatenate([crossed[:, None], powers], axis=1)

    def noisy_of(source: SubIntegrations) -> ComplexArray:
        cross = pair.measured(source) / gains.prod(axis=1, keepdims=True)
        return spectra(cross, pair.autos(source) / gains[..., None] ** 2)

    corrected = spectra(pair.analogue(pair.measured(subints)), pair.true_autos())
    noisy = noisy_of(subints)
    kept: RealArray = np.ones(n_points)
    if pair.filtered:
        loss, left = (
            to_spectrum(by_lag(pair.filtered.loss, subints.n_lags) * lag_window, frequencies).real,
            noisy_of(pair.filtered.subints),
        )
        corrected, noisy, kept = without_lines(corrected, noisy, left, loss), left, 1 - loss

    noise_per_lag = lag_window**2 * by_bin(n**2 / np.maximum(subints.n_products, n / 4))
    variance = np.zeros((pair.n_bins, 2, n_points))
    variance[:, 0] = noise_per_lag.sum(axis=1, keepdims=True) / np.maximum(kept, _MIN_KEPT_SHARE)
    if not band.is_complex and not pair.rotates:
        variance[:, 1] = to_spectrum(noise_per_lag, 2 * frequencies).real
    response = _flat_response(pair, n_points, band) * delay_phasors[:, None]
    direct = response[:, 0]
    # An edge point is two halves, of which the inner has a response of 1.
    squares = direct**2 + (1 - direct) ** 2, np.abs(direct) ** 2 + np.abs(1 - direct) ** 2
    response = np.concatenate([response, np.stack(squares, axis=1)], axis=1)
    n_by_bin = by_bin(n).real
    no_lines = np.zeros((2, n_points)), np.zeros(n_points)
    line_noise, line_share = _lines_at_points(lines, n_points, band) if lines else no_lines
    return SpectrumAccumulation(
        n_by_bin,
        corrected,
        noisy,
        n_by_bin * kept,
        variance,
        by_bin(response * n[..., None]),
        n_by_bin[..., None] * line_noise,
        n_by_bin * line_share,
    )


def _flat_response(pair: PairCorrelations, n_points: int, band: Band) -> ComplexArray:
    """Return what each sub-integration would measure of a flat cross spectrum of 1.

    The result is (n_subints, 2, n_points), for the spectrum itself and for its mirror image.
    """
    fractions, which = np.unique(pair.subints.fraction, return_inverse=True)
    response = _response_at(fractions.tobytes(), n_points, band)[which]
    response[:, 1] *= pair.phases[:, 2:3].conj() * (not band.is_complex)
    return response


@lru_cache(maxsize=2)
def _response_at(fraction_bytes: bytes, n_points: int, band: Band) -> ComplexArray:
    """Return that response before any phase, at some fractional delays, which pairs often share."""
    n_lags = lags_for_points(n_points, band)
    offset = np.arange(-n_lags, n_lags + 1) - np.frombuffer(fraction_bytes)[:, None]
    flat = band.width * np.sinc(band.width * offset) * np.exp(-2j * np.pi * band.middle * offset)
    windowed = np.stack([flat, flat.conj()], axis=1) * bohman_window(n_lags)
    return to_spectrum(windowed, band_frequencies(n_points, band))


def _lines_at_points(lines: PairLines, n_points: int, band: Band) -> tuple[RealArray, RealArray]:
    """Return what narrow lines do to each point's coherence.

    The first result is n × the variance that they add beyond a smooth spectrum's, along the
    coherence and across it, as (2, n_points). The second is the share of each point's power that
    lies in lines which both inputs have.
    """
    n_lags, size = lags_for_points(n_points, band), len(lines.notches[0])
    lag_window, points = bohman_window(n_lags), band_frequencies(n_points, band)
    # A line reaches the four points round it; beyond, the lag window's response is under 1%.
    near = np.floor((lines.frequencies - points[0]) * n_lags).astype(int)[:, None] + np.arange(
        -1, 3
    )
    distance = lines.frequencies[:, None] * n_lags - (near + points[0] * n_lags)
    # The lag window's transform in closed form, with its peak that of Σ lag_window.
    shape = (np.sinc(distance + 0.5) + np.sinc(distance - 0.5)) ** 2 * (np.pi / 4) ** 2
    weights = shape * lag_window.sum() * band.width * ((near >= 0) & (near < n_points))
    near = np.clip(near, 0, n_points - 1).ravel()

    def at_points(values: InexactArray, power: int = 1) -> ComplexArray:
        spread = (values.T[:, None] * (weights**power)[..., None]).reshape(len(near), -1)
        return sum_by(spread, near, n_points).T

    line_spectra = at_points(lines.spectra)
    under = ratio(at_points(lines.continuum), at_points(np.ones((1, len(weights)))).real)
    cross, x, y = line_spectra + under * size * band.width
    x_scale, y_scale = ratio(1, x.real), ratio(1, y.real)
    scale = np.sqrt(x_scale * y_scale)
    line_forms = noise_form(lines.spectra[0], *lines.spectra[1:].real) * lines.n_samples
    noisy = at_points(lines.spectra * (lines.n_samples > 0))
    # The lines are about as strong in x as in y, wherever they matter.
    form = at_points(line_forms, 2) - noise_form(noisy[0], *noisy[1:].real) * (
        lag_window @ lag_window
    )
    along = np.exp(1j * np.angle(cross))
    added = np.stack(
        [gaussian_variance(form * scale**2, cross * scale, d) for d in (along, 1j * along)]
    )
    shared = at_points(lines.spectra * lines.is_shared)[1:].real
    return added * (n_lags <= size // 4), np.sqrt(shared[0] * shared[1]) * scale
