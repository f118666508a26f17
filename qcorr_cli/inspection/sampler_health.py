"""Measure one stream's sampler from the counts of its levels, and name its faults.

The measured weights also turn the stream's levels into voltages, for the searches for lines and
partners. A sample has one *part* if it is real, and two if it is complex.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ByteArray, InexactArray, IntArray, RealArray
from qcorr_cli.estimates import SIGNIFICANT_SIGMAS
from qcorr_cli.estimation.flagging import MIN_INDEPENDENT_SAMPLES
from qcorr_cli.inspection.coding_faults import UNEVEN, WRONG_CODING, is_hollow, is_uneven
from qcorr_cli.stats.level_choice_and_faults import is_dead, level_faults
from qcorr_cli.stats.normal import FAR
from qcorr_cli.stats.threshold_fitting import make_levels, measure_thresholds

_MIN_FAULT_SIGNIFICANCE = 2 * SIGNIFICANT_SIGMAS
"""The standard errors at which a level fault is reported. It is twice the limit for flagging an
integration, because the binomial errors of `level_faults` understate a coloured band's."""


@dataclass(frozen=True)
class SamplerReport:
    """The measurements and faults of one stream's sampler. What could not be measured is None."""

    counts: IntArray
    """The number of valid samples in each level, (n_levels, n_parts)."""
    faults: list[str]
    """The verdicts that `qcorr info` prints. A sound sampler has none."""
    step: float | None = None
    """The mean spacing of the thresholds, in σ."""
    offset: float | None = None
    """The signal's mean less the middle threshold, in σ."""
    weights: RealArray | None = None
    """The voltage of each level, (n_levels, n_parts), of zero mean and unit variance."""
    efficiency: float = 1.0
    """The factor by which quantization lowers a weak line's share of the power."""

    def values(self, levels: ByteArray, valid: BoolArray) -> InexactArray:
        """Return (n_samples,) standardized voltages for (n_parts, n_samples) levels.

        They are 0 where a sample is invalid, and throughout if the sampler has no weights.
        """
        values = np.zeros(levels.shape[::-1], np.float32)
        if self.weights is not None:
            for part, part_levels in enumerate(levels):
                values[:, part] = self.weights[:, part].take(part_levels) * valid
        return (values.view(np.complex64) if len(levels) == 2 else values)[:, 0]


def examine_sampler(levels: ByteArray, valid: BoolArray, n_levels: int) -> SamplerReport:
    """Return the report on a sampler, from (n_parts, n_samples) levels and (n_samples,) validity.

    A sampler with weights wⱼ and thresholds tⱼ passes a weak signal with the gain g = Σⱼ
    (wⱼ₊₁ − wⱼ) φ(tⱼ), where φ is the normal density. Its efficiency is g².
    """
    kept = levels if valid.all() else levels[:, valid]
    counts = np.stack([np.bincount(part, minlength=n_levels) for part in kept], 1)
    if (n := kept.shape[1]) < MIN_INDEPENDENT_SAMPLES:
        return SamplerReport(counts, ["too few samples" if n else "no data"])
    if is_dead(counts).any():
        return SamplerReport(counts, ["dead"])
    if is_hollow(counts.sum(axis=1)):  # its step and offset would mean nothing
        return SamplerReport(counts, [WRONG_CODING])

    measured = make_levels(measure_thresholds(counts.astype(float)))
    faults = [name for name, z in level_faults(counts).items() if z.max() > _MIN_FAULT_SIGNIFICANCE]
    if not faults and is_uneven(counts, measured.thresholds):
        faults = [UNEVEN]
    middle, step = measured.thresholds[n_levels // 2 - 1], measured.step.mean()
    weights = measured.weights - (measured.weights * counts).sum(axis=0) / n
    density = np.exp(-(measured.thresholds**2) / 2) / np.sqrt(2 * np.pi)
    gain = (np.diff(weights, axis=0) * density).sum(axis=0).mean()
    return SamplerReport(
        counts,
        faults,
        step=float(step) if np.isfinite(step) else None,
        offset=float(-middle.mean()) if np.abs(middle).max() < FAR else None,
        weights=weights.astype(np.float32),
        efficiency=float(gain**2) or 1.0,
    )
