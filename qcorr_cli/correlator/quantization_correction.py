"""Correct a pair's lag products for quantization, giving the analogue signals' correlations.

This is Van Vleck's correction for any thresholds and weights. It is applied where quantization
acts: on the mean product at each lag and fringe phase φ. C is the true complex correlation at one
lag.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import fft

from qcorr_cli.array_helpers import ComplexArray, InexactArray, IntArray, RealArray, ratio
from qcorr_cli.correlator.kernels.count_table_plan import PARTS
from qcorr_cli.correlator.level_weights import WeightScale
from qcorr_cli.correlator.subintegrations import N_PHASES, SubIntegrations
from qcorr_cli.lazy_attributes import lazy
from qcorr_cli.stats import normal

_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 257)
"""The values of arcsin ρ at which the response is tabulated.

In arcsin ρ it is nearly straight, and chords of this length are good to 2e-5.
"""
RHO_POINTS = np.sin(_ANGLES)
_MAX_CORNERS = 225
"""The most pairs of thresholds over which the exact integral is affordable: those of 4 bits."""
_WEAK_PRODUCT = 0.5
"""The product below which a short Hermite series is exact enough, and so are 8 fringe phases."""
_LINEAR_PRODUCT = 0.02
"""The product below which the response's curvature is under 1e-4 of it."""
_ONE_SIDED = 0.8
"""The |⟨e^(2iφ)⟩| of a sixth of a turn.

Above it, one part of C is 3 times as noisy as the other.
"""
_PRODUCTS_AT_ONCE = 4096
MIN_ANALOGUE_SHARE = 0.02
"""The least share of a passband's power that is taken to be signal, not quantization noise."""


@cache
def _powers_of_rho(n_terms: int) -> RealArray:
    return np.cumprod(np.broadcast_to(RHO_POINTS, (n_terms, len(RHO_POINTS))), axis=0)


def _response_curves(
    x: tuple[RealArray, RealArray], y: tuple[RealArray, RealArray], largest: float
) -> RealArray:
    """Return the mean product E[w(x) v(y)] of the weights at RHO_POINTS, (n_tables, n_points).

    x and y are each (thresholds, weights), with a column for each table. The curves come from the
    Hermite series Σ α_k β_k ρ^k, or from Price's theorem: the slope is the joint density at each
    corner of the thresholds, weighted by the jumps in w and v there.
    """
    if largest < _WEAK_PRODUCT or len(x[0]) * len(y[0]) > _MAX_CORNERS:
        n_terms = 20 if largest < _WEAK_PRODUCT else 256
        alpha, beta = (normal.hermite_coefficients(*side, n_terms) for side in (x, y))
        return np.maximum.accumulate((alpha * beta).T @ _powers_of_rho(n_terms), axis=1)
    middles = (_ANGLES[1:] + _ANGLES[:-1]) / 2
    slopes = np.zeros((x[0].shape[1], len(middles)))
    sines, squares = np.sin(middles), np.cos(middles) ** 2
    for cut, jump in zip(x[0], np.diff(x[1], axis=0), strict=True):
        # The joint density, times the cosine that turns dρ into d arcsin ρ.
        exponent = (cut * y[0])[..., None] * sines - (cut**2 + y[0] ** 2)[..., None] / 2
        slopes += np.einsum("jt,jtk->tk", jump * np.diff(y[1], axis=0), np.exp(exponent / squares))
    curves = np.zeros((len(slopes), len(_ANGLES)))
    curves[:, 1:] = np.cumsum(slopes, axis=1) * ((_ANGLES[1] - _ANGLES[0]) / (2 * np.pi))
    return curves - curves[:, len(RHO_POINTS) // 2, None]


def _max_correlation(products: ComplexArray, mirror: ComplexArray, n_parts: int) -> RealArray:
    """Return the greatest |C| that could give each product, where `mirror` is ⟨e^(2iφ)⟩.

    Real samples whose phase has hardly turned see only one part of C, so the other may be large.
    """
    if n_parts == 2:
        return np.abs(products)
    return 2 * np.abs(products) / np.maximum(1 - np.abs(mirror), 1e-9)


@dataclass(frozen=True)
class QuantizerResponse:
    """The mean product g(ρ) that a true correlation gives, part by part, over its slope at zero."""

    curves: RealArray
    """The values of g at RHO_POINTS, (n_bins, n_parts, n_points)."""

    @classmethod
    def between(cls, x: WeightScale, y: WeightScale, largest: float) -> "QuantizerResponse":
        """Compute the response of two streams, for correlations up to `largest`."""
        n_bins, n_parts = x.means.shape

        def columns(scale: WeightScale, parts: IntArray) -> tuple[RealArray, RealArray]:
            thresholds, weights = scale.thresholds[:, parts], scale.weights[:, parts]
            return thresholds.reshape(n_bins * len(parts), -1).T, weights.reshape(
                n_bins * len(parts), -1
            ).T

        x_parts, y_parts = np.array(PARTS[: n_parts**2]).T
        curves = _response_curves(columns(x, x_parts), columns(y, y_parts), largest)
        curves = curves.reshape(n_bins, len(x_parts), -1)
        if n_parts == 2:
            curves = (
                np.stack([curves[:, 0] + curves[:, 1], curves[:, 2] - curves[:, 3, ::-1]], 1) / 2
            )
        return cls(curves / (x.gain * y.gain)[:, None, None])

    def invert(self, products: InexactArray, bin_numbers: IntArray) -> InexactArray:
        """Return g⁻¹ of each product, by the curve of its bin, for a fringe phase that is fixed."""
        parts = []
        for part, values in enumerate((products.real, products.imag)[: self.curves.shape[1]]):
            # The bins' curves are laid end to end, so that one interpolation serves them all.
            curves = self.curves[:, part]
            gap = 2 * np.abs(curves).max() + 1
            knots = (curves + gap * np.arange(len(curves))[:, None]).ravel()
            within = (
                np.clip(values, curves[bin_numbers, 0], curves[bin_numbers, -1]) + gap * bin_numbers
            )
            parts.append(np.sin(np.interp(within, knots, np.tile(_ANGLES, len(curves)))))
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]

    def invert_rotating(
        self,
        products: ComplexArray,
        bin_numbers: IntArray,
        harmonics: ComplexArray,
        subints: IntArray,
    ) -> ComplexArray:
        """Return what unquantized samples would have given for each product ⟨x y* e^(−iφ)⟩.

        `harmonics[subints]` are each product's ⟨e^(ihφ)⟩. They give weights on evenly spaced phases
        that average any smooth function of φ as the samples did.
        """
        true = np.empty_like(products)
        is_weak = (
            _max_correlation(products, harmonics[subints, 2], self.curves.shape[1]) < _WEAK_PRODUCT
        )
        for group, n_phases in ((is_weak, 8), (~is_weak, N_PHASES)):
            if not len(chosen := np.flatnonzero(group)):
                continue
            weights = np.fft.irfft(harmonics[:, : n_phases // 2 + 1].conj(), n_phases)
            for first in range(0, len(chosen), _PRODUCTS_AT_ONCE):
                indices = chosen[first : first + _PRODUCTS_AT_ONCE]
                true[indices] = self._newton(
                    products[indices], bin_numbers[indices], weights[subints[indices]]
                )
        return true

    def _newton(
        self, products: ComplexArray, bin_numbers: IntArray, weights: RealArray
    ) -> ComplexArray:
        """Solve Σ_φ weight(φ) g(C e^(iφ)) e^(−iφ) = product for C, and return that sum without g.

        The response g acts on each part, of which real samples have only the first.
        """
        _, n_parts, n_points = self.curves.shape
        back = np.exp(-2j * np.pi * np.arange(weights.shape[1]) / weights.shape[1])
        axes = np.concatenate([back, 1j * back][:n_parts])
        weights = np.tile(weights, n_parts)
        curve_starts = (
            bin_numbers[:, None] * n_parts + np.arange(len(axes)) // len(back)
        ) * n_points
        curves = self.curves.ravel()
        slopes = (np.diff(self.curves, append=0) / np.diff(RHO_POINTS, append=2)).ravel()
        true = products * (2 / n_parts)
        true *= np.minimum(1, 0.98 / (np.abs(true) + 1e-30))
        mirror = weights @ axes**2
        seen_axis = np.exp(0.5j * np.angle(mirror))
        is_one_sided = np.abs(mirror) > _ONE_SIDED
        for _ in range(12):
            seen = np.outer(true.real, axes.real) + np.outer(true.imag, axes.imag)
            # Past ±1, where noise can lead, the last chord continues.
            place = np.arcsin(np.clip(seen, -0.999, 0.999)) / np.pi + 0.5
            chord = (place * (n_points - 1)).astype(int)
            slope = slopes[curve_starts + chord]
            mean = curves[curve_starts + chord] + slope * (seen - RHO_POINTS[chord])
            miss = products - (weights * mean) @ axes
            if np.abs(miss).max() < 1e-5:
                break
            # The Jacobian maps d to (trace × d + twist × d*) / 2. It is singular for real samples
            # at a steady phase, hence the ridge.
            trace, twist = (weights * slope).sum(axis=1) * 1.001, (weights * slope) @ axes**2
            step = (
                2 * (trace * miss - twist * miss.conj()) / (trace**2 - np.abs(twist) ** 2 + 1e-30)
            )
            true += step * np.minimum(1, 0.3 / (np.abs(step) + 1e-30))
            if is_one_sided.any():
                true = np.where(is_one_sided, _clipped_to_unit_circle(true, seen_axis), true)
        return products - (weights * (mean - seen)) @ axes


def _clipped_to_unit_circle(true: ComplexArray, seen_axis: ComplexArray) -> ComplexArray:
    """Limit the part of C that is hardly seen, so that its noise cannot take |C| past 1."""
    aligned = true / seen_axis
    max_imag = np.sqrt(np.maximum(1 - aligned.real**2, 0))
    return (aligned.real + 1j * np.clip(aligned.imag, -max_imag, max_imag)) * seen_axis


def undo_quantization(
    products: ComplexArray,
    x: WeightScale,
    y: WeightScale,
    bin_numbers: IntArray,
    n: RealArray,
    harmonics: ComplexArray | None,
) -> ComplexArray:
    """Return normalized mean products, (n_subints, n_lags), as analogue signals would give them.

    `bin_numbers` and `n` are each sub-integration's bin and number of samples. `harmonics` are its
    ⟨e^(ihφ)⟩, or None if the fringe phase is fixed.
    """
    linear = products / (x.gain * y.gain)[bin_numbers, None]
    # Below 4σ of a sub-integration's noise, the curvature is lost in that noise.
    subint, lag = np.nonzero(np.abs(linear) > np.maximum(_LINEAR_PRODUCT, 4 / np.sqrt(n))[:, None])
    if not len(subint):
        return linear
    curved = linear[subint, lag]
    sizes = np.abs(curved)
    if harmonics is not None:
        sizes = _max_correlation(curved, harmonics[subint, 2], x.means.shape[1])
    response = QuantizerResponse.between(x, y, sizes.max())
    if harmonics is None:
        linear[subint, lag] = response.invert(curved, bin_numbers[subint])
    else:
        linear[subint, lag] = response.invert_rotating(
            curved, bin_numbers[subint], harmonics, subint
        )
    return linear


@dataclass(frozen=True)
class FilteredSubIntegrations:
    """A pair's sub-integrations after both inputs have been filtered."""

    subints: SubIntegrations
    loss: RealArray
    """The share of the noise that the filter took out, at each frequency of an FFT of x."""
    y_loss: RealArray | None = None
    """The same for y, if the filters cut the band and do not only notch it."""


def by_lag(spectrum: RealArray, n_lags: int) -> ComplexArray:
    """Return the correlation at lags from −n_lags to n_lags, of a spectrum in an FFT's order."""
    lags = np.arange(-n_lags, n_lags + 1)
    correlation = fft.fft(spectrum, norm="forward")
    return correlation[lags % len(spectrum)] * (np.abs(lags) < len(spectrum) / 2)


@dataclass(frozen=True)
class PairCorrelations:
    """A pair's sub-integrations, with all that is needed to correct them for quantization."""

    subints: SubIntegrations
    bin_numbers: IntArray
    """The bin of each sub-integration."""
    scales: tuple[WeightScale, WeightScale]
    sign_scales: tuple[WeightScale, WeightScale] | None
    """The scales of the signs of x and y, or None if the samples have nothing but signs."""
    rotates: bool
    """True if the fringe phase changes with time."""
    is_normalized: bool
    """True if each sub-integration is scaled by its own power, as under `--sigma fit`."""
    filtered: FilteredSubIntegrations | None = None
    is_linear: bool = False
    """True to take the response as straight, which will do for the scatter of a weak signal.

    It is straight if either stream has been converted, since that has many levels.
    """
    noise_spectra: tuple[RealArray | None, RealArray | None] = (None, None)
    """For a converted stream, the spectrum of its quantization noise, in the order of an FFT."""

    @property
    def n_bins(self) -> int:
        """The number of bins, including any that have no sub-integration."""
        return len(self.scales[0].gain)

    @lazy
    def gains(self) -> RealArray:
        """The correlations of x's and y's weights with their analogue signals, (n_subints, 2)."""
        return np.stack([scale.gain[self.bin_numbers] for scale in self.scales], axis=1)

    @lazy
    def powers(self) -> RealArray:
        """The mean |x|² and |y|² by which products are normalized, (n_subints, 2)."""
        if self.is_normalized:
            return np.maximum(self.subints.powers / self.subints.n[:, None], 1e-9)
        n_parts = self.scales[0].means.shape[1]
        return np.stack(
            [n_parts * scale.spread[self.bin_numbers] ** 2 + 1e-9 for scale in self.scales], 1
        )

    @lazy
    def phases(self) -> ComplexArray:
        """Each sub-integration's ⟨e^(ihφ)⟩, (n_subints, N_PHASES / 2 + 1)."""
        return self.subints.harmonics / self.subints.n[:, None]

    def merged(self, groups: IntArray) -> "PairCorrelations":
        """Return the same correlations, with the sub-integrations of each group added up."""
        bin_numbers = np.zeros(int(groups.max()) + 1, int)
        bin_numbers[groups] = self.bin_numbers
        filtered = self.filtered and replace(
            self.filtered, subints=self.filtered.subints.merged(groups)
        )
        return replace(
            self, subints=self.subints.merged(groups), bin_numbers=bin_numbers, filtered=filtered
        )

    def measured(self, subints: SubIntegrations) -> ComplexArray:
        """Return the normalized products of this pair's plain or filtered `subints`, by lag."""
        return subints.means(subints.cross) / np.sqrt(self.powers.prod(axis=1))[:, None]

    def analogue(
        self, measured: ComplexArray, scales: tuple[WeightScale, WeightScale] | None = None
    ) -> ComplexArray:
        """Return normalized products as unquantized signals would have given them."""
        if self.is_linear:
            return measured / self.gains.prod(axis=1, keepdims=True)
        phases = self.phases if self.rotates else None
        return undo_quantization(
            measured, *(scales or self.scales), self.bin_numbers, self.subints.n, phases
        )

    def autos(self, subints: SubIntegrations) -> ComplexArray:
        """Return the normalized autocorrelations of x and y, (n_subints, 2, 2 n_lags + 1)."""
        means = [subints.means(subints.autos[:, side]) for side in (0, 1)]
        return np.stack(means, axis=1) / self.powers[..., None]

    def true_autos(self) -> ComplexArray:
        """Return the analogue autocorrelations, with y's rotated by the fringe phase as it was."""
        autos, n_lags = self.autos(self.subints), self.subints.n_lags
        true, exact = np.empty_like(autos), np.full(len(autos), np.inf)
        for side, (scale, noise) in enumerate(zip(self.scales, self.noise_spectra, strict=True)):
            rotation = self._rotation(side)
            unrotated: Any = autos[:, side] * np.conj(rotation)
            unrotated = unrotated if scale.means.shape[1] == 2 else unrotated.real
            if noise is None:
                unrotated[:, n_lags] = 0
                own = undo_quantization(unrotated, scale, scale, self.bin_numbers, exact, None)
            else:
                analogue = self.gains[:, side, None] ** 2
                own = (unrotated - (1 - analogue) * by_lag(noise / noise.mean(), n_lags)) / analogue
            true[:, side] = own * rotation
        true[..., n_lags] = 1
        return true

    def _rotation(self, side: int) -> ComplexArray | float:
        """Return the factor that the fringe rotation puts on a stream's autocorrelation."""
        if side == 0 or not self.rotates:
            return 1.0
        lags = np.arange(-self.subints.n_lags, self.subints.n_lags + 1)
        return np.exp(-2j * np.pi * np.outer(self.subints.frequency / self.subints.n, lags))

    @lazy
    def powers_in_band(self) -> tuple[RealArray, RealArray]:
        """The shares of x's and y's power that a passband keeps, each (n_subints, 2).

        The first are those of the samples, and the second those of the analogue signals.
        """
        assert self.filtered and self.filtered.y_loss is not None
        kept = self.filtered.subints.powers / self.subints.n[:, None] / self.powers
        distortion = self.true_autos() - self.autos(self.subints) / self.gains[..., None] ** 2
        analogue = kept / self.gains**2
        for side, loss in enumerate((self.filtered.loss, self.filtered.y_loss)):
            response = by_lag(1 - loss, self.subints.n_lags) * self._rotation(side)
            analogue[:, side] += (distortion[:, side] * response.conj()).sum(axis=1).real
        return np.maximum(kept, 1e-12), np.maximum(analogue, MIN_ANALOGUE_SHARE * kept + 1e-12)

    def _within_band(
        self, distortion: ComplexArray, left: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return what `measured_and_true` does, for filters that cut the band.

        Quantization is undone on the lags of the whole band. What that adds to them, the
        `distortion`, is then filtered as the samples were.
        """
        assert self.filtered
        (kept, analogue), n_lags = self.powers_in_band, self.subints.n_lags
        true = left / self.gains.prod(axis=1, keepdims=True)
        if len(changed := np.flatnonzero(distortion.any(axis=1))):
            size, response = 4 * n_lags + 1, by_lag(1 - self.filtered.loss, 2 * n_lags)
            size = fft.next_fast_len(size)
            spread = fft.ifft(fft.fft(distortion[changed], size) * fft.fft(response, size))
            true[changed] += spread[:, 2 * n_lags : 4 * n_lags + 1]
        return (
            left / np.sqrt(kept.prod(axis=1, keepdims=True)),
            true / np.sqrt(analogue.prod(axis=1, keepdims=True)),
        )

    def measured_and_true(self) -> tuple[ComplexArray, ComplexArray]:
        """Return the normalized products and the analogue correlations, of what any filters leave.

        Both are (n_subints, 2 n_lags + 1).
        """
        measured = self.measured(self.subints)
        true = self.analogue(measured)
        if self.filtered is None:
            return measured, true
        left = self.measured(self.filtered.subints)
        loss = self.filtered.loss.mean()
        gain = self.gains.prod(axis=1, keepdims=True)
        if self.filtered.y_loss is not None:
            return self._within_band(true - measured / gain, left)
        # The quantizer's distortion of the lines is itself in lines, and went out with them.
        distortion = self.analogue(measured - left) - (measured - left) / gain
        true = without_lines(true, measured / gain, left / gain, loss) - distortion
        kept = ratio(self.filtered.subints.powers, self.subints.powers, 1.0)
        return (
            left / np.sqrt(np.maximum(kept, 1e-3).prod(axis=1, keepdims=True)),
            true / np.sqrt(self.power_shares.prod(axis=1, keepdims=True)),
        )

    @lazy
    def power_shares(self) -> RealArray:
        """The shares of x's and y's analogue power that any filters leave, (n_subints, 2)."""
        if self.filtered is None:
            return np.ones(self.gains.shape)
        if self.filtered.y_loss is not None:
            return self.powers_in_band[1]
        kept = ratio(self.filtered.subints.powers, self.subints.powers, 1.0)
        noisy, loss = self.gains**-2, self.filtered.loss.mean()
        return np.maximum(without_lines(1.0, noisy, kept * noisy, loss).real, 1e-3)


def without_lines(
    true: InexactArray | float, noisy: InexactArray, left: InexactArray, loss: RealArray | float
) -> ComplexArray:
    """Return an analogue correlation or spectrum, less what a notch filter took out.

    Quantization is not linear, so it is undone before filtering: that gives `true`. `noisy` is the
    same with the quantization noise still in, and `left` is what the filter left of `noisy`. The
    filter also took a share `loss` of that noise, which `true` never held.
    """
    return true - (noisy - left) + loss * (noisy - true)
