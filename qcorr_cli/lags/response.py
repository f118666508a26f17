"""Undo quantization where it acts: on the mean product at each lag and fringe phase."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import Array, select
from qcorr_cli.counting.plan import PARTS
from qcorr_cli.lags.signal import Signal
from qcorr_cli.stats import normal
from qcorr_cli.stats.levels import Levels

N_PHASES = 32
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 513)
_RHO = np.sin(_ANGLES)
_MAX_CORNERS = 225
_SERIES_LIMIT = 0.5
"""Below this product a short Hermite series is exact enough, and cheaper than the integral."""


def _curves(x: Levels, y: Levels, largest: float) -> Array:
    """The expected product at each of _RHO, (n_tables, n_points)."""
    if largest < _SERIES_LIMIT or len(x.thresholds) * len(y.thresholds) > _MAX_CORNERS:
        n_terms = 20 if largest < _SERIES_LIMIT else 256
        alpha, beta = (
            normal.hermite_coefficients(s.thresholds, s.weights, n_terms) for s in (x, y)
        )
        powers = np.cumprod(np.broadcast_to(_RHO, (n_terms, len(_RHO))), axis=0)
        return np.maximum.accumulate((alpha * beta).T @ powers, axis=1)
    middles = (_ANGLES[1:] + _ANGLES[:-1]) / 2
    jumps = np.diff(x.weights, axis=0)[:, None] * np.diff(y.weights, axis=0)[None]
    corners = x.thresholds[:, None, :, None], y.thresholds[None, :, :, None], np.sin(middles)
    slopes = np.einsum("ijt,ijtk->tk", jumps, np.exp(normal.log_joint_density(*corners)))
    curves = np.cumsum(
        np.pad(slopes * np.cos(middles) * np.diff(_ANGLES), ((0, 0), (1, 0))), axis=1
    )
    return curves - curves[:, len(_RHO) // 2, None]


@dataclass(frozen=True)
class Response:
    """The mean product that a true correlation gives, part by part, over its slope at zero."""

    curves: Array
    """(1 or 2, n_points) at _RHO."""

    @classmethod
    def between(cls, x: Signal, y: Signal, largest: float) -> "Response":
        """`largest` is the greatest normalized product that it must serve."""
        x_parts, y_parts = np.array(PARTS[: x.levels.step.size**2]).T
        curves = _curves(select(x.levels, x_parts), select(y.levels, y_parts), largest)
        if len(curves) == 4:
            curves = np.stack([curves[0] + curves[1], curves[2] - curves[3, ::-1]]) / 2
        return cls(curves / (x.gain * y.gain))

    def invert(self, products: Array) -> Array:
        """True correlations, where the phase stands still."""
        parts = [
            np.sin(np.interp(values, curve, _ANGLES))
            for values, curve in zip((products.real, products.imag), self.curves, strict=False)
        ]
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]

    def invert_rotating(self, products: Array, phases: Array, weights: Array) -> Array:
        """What unquantized samples would have given for ⟨x y* e^(−iφ)⟩.

        `phases` and `weights`, (n_products, N_PHASES), describe the fringe phases φ that each
        product was averaged over. At a phase φ the parts of C e^(iφ) are the true correlations, so
        Newton's method finds the C that explains the product.
        """
        axes = np.stack([np.exp(-1j * phases), 1j * np.exp(-1j * phases)])[: len(self.curves)]
        slopes = np.diff(self.curves, axis=1) / np.diff(_RHO)
        true = products * (2 / len(axes))
        true *= np.minimum(1, 0.98 / np.abs(true))
        for _ in range(12):
            seen = (true[:, None] * axes.conj()).real
            # Past ±1, where noise can lead, the last chord continues.
            place = np.arcsin(np.clip(seen, -0.999, 0.999)) / np.pi + 0.5
            chord = (place * (len(_RHO) - 1)).astype(int)
            part = np.arange(len(axes))[:, None, None]
            slope = slopes[part, chord]
            mean = self.curves[part, chord] + slope * (seen - _RHO[chord])
            miss = products - (weights * mean * axes).sum(axis=(0, 2))
            # The Jacobian maps d to (trace × d + twist × d*) / 2. It is singular for real samples
            # at a steady phase, hence the ridge.
            trace = (weights * slope).sum(axis=(0, 2)) * 1.001
            twist = (weights * slope * axes**2).sum(axis=(0, 2))
            step = 2 * (trace * miss - twist * miss.conj()) / (trace**2 - np.abs(twist) ** 2)
            step *= np.minimum(1, 0.3 / (np.abs(step) + 1e-30))
            true += step
            if np.abs(miss).max() < 1e-6:
                break
        return products - (weights * (mean - seen) * axes).sum(axis=(0, 2))


def phase_weights(harmonics: Array) -> Array:
    """Weights on N_PHASES even phases that have the given ⟨e^(ihφ)⟩, (n, N_PHASES / 2 + 1)."""
    return np.fft.irfft(harmonics.conj(), N_PHASES)
