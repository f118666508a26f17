"""Undo quantization where it acts: on the mean product at each lag and fringe phase.

From a pair's cells to the correlations of the analogue signals, lag by lag.
"""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.arrays import ComplexArray, InexactArray, IntArray, RealArray, ratio
from qcorr_cli.correlator.decoding import WeightScale
from qcorr_cli.correlator.kernels.count_tables_reference import PARTS
from qcorr_cli.correlator.subintegrations import N_PHASES, SubIntegrations
from qcorr_cli.stats import normal

_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 257)
"""In arcsin ρ the response is nearly straight: chords of this length are good to 2e-5."""
_RHO = np.sin(_ANGLES)
_MAX_CORNERS = 225
"""Up to 4 bits the integral over the thresholds' corners is affordable."""
_WEAK_PRODUCT = 0.5
"""Below this product a short Hermite series is exact enough, and so are 8 fringe phases."""
STRAIGHT = 0.02
"""Below this product the response's curvature is under 1e-4 of it."""
_ONE_SIDED = 0.8
"""|⟨e^(2iφ)⟩| over a sixth of a turn. Above it, one part of C is 3 times as noisy as the other."""
_AT_ONCE = 4096


def _curves(
    x: tuple[RealArray, RealArray], y: tuple[RealArray, RealArray], largest: float
) -> RealArray:
    """E[w(x) v(y)] at each of _RHO, (n_tables, n_points), from (thresholds, weights) by column.

    By the Hermite series Σ α_k β_k ρ^k, or by Price's theorem: the slope is the joint density at
    each corner of the thresholds, weighted by the jumps in w and v there.
    """
    if largest < _WEAK_PRODUCT or len(x[0]) * len(y[0]) > _MAX_CORNERS:
        n_terms = 20 if largest < _WEAK_PRODUCT else 256
        alpha, beta = (normal.hermite_coefficients(*side, n_terms) for side in (x, y))
        powers = np.cumprod(np.broadcast_to(_RHO, (n_terms, len(_RHO))), axis=0)
        return np.maximum.accumulate((alpha * beta).T @ powers, axis=1)
    middles = (_ANGLES[1:] + _ANGLES[:-1]) / 2
    slopes = np.zeros((x[0].shape[1], len(middles)))
    for cut, jump in zip(x[0], np.diff(x[1], axis=0), strict=True):
        density = np.exp(normal.log_joint_density(cut[:, None], y[0][..., None], np.sin(middles)))
        slopes += np.einsum("jt,jtk->tk", jump * np.diff(y[1], axis=0), density)
    curves = np.cumsum(
        np.pad(slopes * np.cos(middles) * np.diff(_ANGLES), ((0, 0), (1, 0))), axis=1
    )
    return curves - curves[:, len(_RHO) // 2, None]


def _greatest(products: ComplexArray, mirror: ComplexArray, n_parts: int) -> RealArray:
    """The greatest |C| that could give each product, where `mirror` is ⟨e^(2iφ)⟩.

    Real samples whose phase has hardly turned see only one part of C, so the other may be large.
    """
    if n_parts == 2:
        return np.abs(products)
    return 2 * np.abs(products) / np.maximum(1 - np.abs(mirror), 1e-9)


@dataclass(frozen=True)
class Response:
    """The mean product g(ρ) that a true correlation gives, part by part, over its slope at zero."""

    curves: RealArray
    """(n_keys, 1 or 2, n_points) at _RHO."""

    @classmethod
    def between(cls, x: WeightScale, y: WeightScale, largest: float) -> "Response":
        """`largest` is the greatest correlation that it must serve."""
        n_keys, n_parts = x.means.shape

        def columns(scale: WeightScale, parts: IntArray) -> tuple[RealArray, RealArray]:
            thresholds, weights = scale.thresholds[:, parts], scale.weights[:, parts]
            return thresholds.reshape(n_keys * len(parts), -1).T, weights.reshape(
                n_keys * len(parts), -1
            ).T

        x_parts, y_parts = np.array(PARTS[: n_parts**2]).T
        curves = _curves(columns(x, x_parts), columns(y, y_parts), largest)
        curves = curves.reshape(n_keys, len(x_parts), -1)
        if n_parts == 2:
            curves = (
                np.stack([curves[:, 0] + curves[:, 1], curves[:, 2] - curves[:, 3, ::-1]], 1) / 2
            )
        return cls(curves / (x.gain * y.gain)[:, None, None])

    def invert(self, products: InexactArray, keys: IntArray) -> InexactArray:
        """g⁻¹ of each product, by its key's curve, where the phase stands still."""
        parts = []
        for part, values in enumerate((products.real, products.imag)[: self.curves.shape[1]]):
            # The keys' curves are laid end to end, so that one interpolation serves them all.
            curves = self.curves[:, part]
            gap = 2 * np.abs(curves).max() + 1
            knots = (curves + gap * np.arange(len(curves))[:, None]).ravel()
            within = np.clip(values, curves[keys, 0], curves[keys, -1]) + gap * keys
            parts.append(np.sin(np.interp(within, knots, np.tile(_ANGLES, len(curves)))))
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]

    def invert_rotating(
        self, products: ComplexArray, keys: IntArray, harmonics: ComplexArray, cells: IntArray
    ) -> ComplexArray:
        """What unquantized samples would have given for ⟨x y* e^(−iφ)⟩.

        `harmonics[cells]` are each product's ⟨e^(ihφ)⟩. They give weights on evenly spaced phases
        that average any smooth function of φ as the samples did.
        """
        true = np.empty_like(products)
        is_weak = _greatest(products, harmonics[cells, 2], self.curves.shape[1]) < _WEAK_PRODUCT
        for group, n_phases in ((is_weak, 8), (~is_weak, N_PHASES)):
            chosen = np.flatnonzero(group)
            weights = np.fft.irfft(harmonics[:, : n_phases // 2 + 1].conj(), n_phases)
            for first in range(0, len(chosen), _AT_ONCE):
                own = chosen[first : first + _AT_ONCE]
                true[own] = self._newton(products[own], keys[own], weights[cells[own]])
        return true

    def _newton(self, products: ComplexArray, keys: IntArray, weights: RealArray) -> ComplexArray:
        """Solve Σ_φ weight(φ) g(C e^(iφ)) e^(−iφ) = product for C, and give the same sum without g.

        g acts on each part, of which real samples have only the first.
        """
        _, n_parts, n_points = self.curves.shape
        back = np.exp(-2j * np.pi * np.arange(weights.shape[1]) / weights.shape[1])
        axes = np.concatenate([back, 1j * back][:n_parts])
        weights = np.tile(weights, n_parts)
        rows = (keys[:, None] * n_parts + np.arange(len(axes)) // len(back)) * n_points
        curves = self.curves.ravel()
        slopes = (np.diff(self.curves, append=0) / np.diff(_RHO, append=2)).ravel()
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
            slope = slopes[rows + chord]
            mean = curves[rows + chord] + slope * (seen - _RHO[chord])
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
                true = np.where(is_one_sided, _within_reason(true, seen_axis), true)
        return products - (weights * (mean - seen)) @ axes


def _within_reason(true: ComplexArray, seen_axis: ComplexArray) -> ComplexArray:
    """Noise must not take |C| past 1 by way of the part that is hardly seen."""
    turned = true / seen_axis
    room = np.sqrt(np.maximum(1 - turned.real**2, 0))
    return (turned.real + 1j * np.clip(turned.imag, -room, room)) * seen_axis


def undo_quantization(
    products: ComplexArray,
    x: WeightScale,
    y: WeightScale,
    keys: IntArray,
    n: RealArray,
    harmonics: ComplexArray | None,
) -> ComplexArray:
    """Normalized mean products, (n_cells, n_lags), as unquantized signals would give them.

    Each cell has a key and n samples. `harmonics` are its ⟨e^(ihφ)⟩, or None if φ stands still.
    """
    linear = products / (x.gain * y.gain)[keys, None]
    # Below 4σ of a cell's noise, the curvature is lost in that noise.
    cell, lag = np.nonzero(np.abs(linear) > np.maximum(STRAIGHT, 4 / np.sqrt(n))[:, None])
    if not len(cell):
        return linear
    curved = linear[cell, lag]
    sizes = np.abs(curved)
    if harmonics is not None:
        sizes = _greatest(curved, harmonics[cell, 2], x.means.shape[1])
    response = Response.between(x, y, sizes.max())
    if harmonics is None:
        linear[cell, lag] = response.invert(curved, keys[cell])
    else:
        linear[cell, lag] = response.invert_rotating(curved, keys[cell], harmonics, cell)
    return linear


@dataclass(frozen=True)
class Filtered:
    """The same cells, once narrow lines have been filtered out of both inputs."""

    cells: SubIntegrations
    loss: RealArray
    """The share of the noise that went with them, at each frequency of a transform of x."""


@dataclass(frozen=True)
class Correlations:
    """A pair's cells, with all that is needed to undo their quantization."""

    cells: SubIntegrations
    keys: IntArray
    """Of each cell."""
    scales: tuple[WeightScale, WeightScale]
    rotates: bool
    is_normalized: bool
    """Whether each cell is scaled by its own power, as `--sigma fit` does."""
    filtered: Filtered | None = None
    is_linear: bool = False
    """Take the response as straight, which will do for the scatter of a weak signal."""

    @property
    def n_keys(self) -> int:
        return len(self.scales[0].gain)

    @property
    def gains(self) -> RealArray:
        """(n_cells, 2)."""
        return np.stack([scale.gain[self.keys] for scale in self.scales], axis=1)

    @property
    def powers(self) -> RealArray:
        """(n_cells, 2): the mean |x|² and |y|² that products are divided by."""
        if self.is_normalized:
            return np.maximum(self.cells.powers / self.cells.n[:, None], 1e-9)
        n_parts = self.scales[0].means.shape[1]
        return np.stack([n_parts * scale.spread[self.keys] ** 2 + 1e-9 for scale in self.scales], 1)

    @property
    def phases(self) -> ComplexArray:
        """Each cell's ⟨e^(ihφ)⟩."""
        return self.cells.harmonics / self.cells.n[:, None]

    def merged(self, groups: IntArray) -> "Correlations":
        keys = np.zeros(int(groups.max()) + 1, int)
        keys[groups] = self.keys
        filtered = self.filtered and replace(
            self.filtered, cells=self.filtered.cells.merged(groups)
        )
        return replace(self, cells=self.cells.merged(groups), keys=keys, filtered=filtered)

    def measured(self, cells: SubIntegrations) -> ComplexArray:
        """(n_cells, n_lags) normalized products of `cells`, its own or the filtered ones."""
        return cells.means(cells.cross) / np.sqrt(self.powers.prod(axis=1))[:, None]

    def analogue(
        self, measured: ComplexArray, scales: tuple[WeightScale, WeightScale] | None = None
    ) -> ComplexArray:
        """Normalized products as unquantized signals would have given them."""
        if self.is_linear:
            return measured / self.gains.prod(axis=1, keepdims=True)
        phases = self.phases if self.rotates else None
        return undo_quantization(
            measured, *(scales or self.scales), self.keys, self.cells.n, phases
        )

    def of_band(self) -> tuple[ComplexArray, ComplexArray]:
        """The normalized products, and the analogue correlations; both without filtered lines."""
        measured = self.measured(self.cells)
        true = self.analogue(measured)
        if self.filtered is None:
            return measured, true
        left, loss, gains = (
            self.measured(self.filtered.cells),
            self.filtered.loss.mean(),
            self.gains,
        )
        gain = gains.prod(axis=1, keepdims=True)
        true = without_lines(true, measured / gain, left / gain, loss)
        kept = ratio(self.filtered.cells.powers, self.cells.powers, 1.0)
        powers = np.maximum(without_lines(1.0, gains**-2, kept / gains**2, loss), 1e-3)
        return (
            left / np.sqrt(np.maximum(kept, 1e-3).prod(axis=1, keepdims=True)),
            true / np.sqrt(powers.prod(axis=1, keepdims=True)),
        )


def without_lines(
    true: InexactArray | float, noisy: InexactArray, left: InexactArray, loss: RealArray | float
) -> ComplexArray:
    """An analogue correlation or spectrum, less what a filter took out.

    Quantization is not linear, so it is undone before filtering: that gives `true`. `noisy` is the
    same with the quantization noise still in, and `left` is what the filter left of `noisy`. The
    filter also took a share `loss` of that noise, which `true` never held.
    """
    return true - (noisy - left) + loss * (noisy - true)
