"""One stream's sampler, judged from the counts of its levels."""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.arrays import BoolArray, ByteArray, InexactArray, IntArray, RealArray
from qcorr_cli.examining import codings
from qcorr_cli.measuring import judge
from qcorr_cli.stats.levels import make_levels, measure_thresholds
from qcorr_cli.stats.normal import FAR
from qcorr_cli.stats.sampler import is_dead, level_faults

_LEVEL_SIGMAS = 2 * judge.SIGNIFICANT
"""Twice a row's limit, as the binomial errors of `level_faults` understate a coloured band's."""


@dataclass(frozen=True)
class Sampler:
    """None is what could not be measured."""

    counts: IntArray
    """(n_levels, n_parts)."""
    faults: list[str]
    step: float | None = None
    """In σ."""
    offset: float | None = None
    """The signal's mean less the middle threshold, in σ."""
    weights: RealArray | None = None
    """(n_levels, n_parts), of zero mean and unit variance."""
    efficiency: float = 1.0
    """By how much quantization lowers a weak line's share of the power."""

    def values(self, levels: ByteArray, valid: BoolArray) -> InexactArray:
        """(n_parts, n) levels as n standardized samples; 0 where they have no value."""
        values = np.zeros(levels.shape[::-1], np.float32)
        if self.weights is not None:
            for part, own in enumerate(levels):
                values[:, part] = self.weights[:, part].take(own) * valid
        return (values.view(np.complex64) if len(levels) == 2 else values)[:, 0]


def examine_sampler(levels: ByteArray, valid: BoolArray, n_levels: int) -> Sampler:
    """From (n_parts, n) levels.

    A sampler with weights wⱼ and thresholds tⱼ passes a weak signal with the gain
    g = Σⱼ (wⱼ₊₁ − wⱼ) φ(tⱼ), where φ is the normal density. Its efficiency is g².
    """
    kept = levels if valid.all() else levels[:, valid]
    counts = np.stack([np.bincount(part, minlength=n_levels) for part in kept], 1)
    if (n := kept.shape[1]) < judge.FEW_SAMPLES:
        return Sampler(counts, ["too few samples" if n else "no data"])
    if is_dead(counts).any():
        return Sampler(counts, ["dead"])
    if codings.is_hollow(counts.sum(axis=1)):  # its step and offset would mean nothing
        return Sampler(counts, [codings.WRONG_CODING])

    measured = make_levels(measure_thresholds(counts.astype(float)))
    faults = [name for name, z in level_faults(counts).items() if z.max() > _LEVEL_SIGMAS]
    if not faults and codings.is_uneven(counts, measured.thresholds):
        faults = [codings.UNEVEN]
    middle, step = measured.thresholds[n_levels // 2 - 1], measured.step.mean()
    weights = measured.weights - (measured.weights * counts).sum(axis=0) / n
    density = np.exp(-(measured.thresholds**2) / 2) / np.sqrt(2 * np.pi)
    gain = (np.diff(weights, axis=0) * density).sum(axis=0).mean()
    return Sampler(
        counts,
        faults,
        step=float(step) if np.isfinite(step) else None,
        offset=float(-middle.mean()) if np.abs(middle).max() < FAR else None,
        weights=weights.astype(np.float32),
        efficiency=float(gain**2) or 1.0,
    )
