"""What one input's level counts say of its sampler: the levels to use, and how well it is set."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from qcorr_cli.arrays import BoolArray, CountArray, IntArray, RealArray, ratio
from qcorr_cli.stats.ideal_quantizer import OPTIMAL_STEP
from qcorr_cli.stats.normal import FAR
from qcorr_cli.stats.thresholds import (
    FREE_LEVELS,
    Levels,
    coarser_cuts,
    make_levels,
    measure_thresholds,
    merge_levels,
    nominal_thresholds,
)

_DEAD_SHARE = 0.995
"""A choice: with so much in one level, σ would be under a fifth of a step, or far off centre."""
_STUCK_SIGN = 1e-3
"""The rarer sign's share. A choice: noise would have to be 3σ off centre."""
_SHOWS_SIGN = 32
"""Samples. So many have one sign by chance once in 2³¹."""
_OFF_CENTRE = 0.3
"""In σ. One bit has then lost 3% of its efficiency, and two bits less."""
_TWO_BIT_STEPS = 0.55, 1.55
"""Times the nominal step. At either, the nominal weights lose about 5% of a pair's sensitivity."""
_MOST_CLIPPED = 0.3
"""Above 2 bits. The range then ends at 1σ, which loses 6% of the variance."""
_FULLEST_LEVEL = 0.42
"""Above 2 bits. The step is then 1.1σ, which adds 10% of noise."""


@dataclass(frozen=True)
class Method:
    """The choices behind an estimate, named as the command line's options."""

    estimator: str = "mle"
    sigma: str = "fit"
    bits: int | None = None
    threshold: float | None = None
    recorded_step: float | None = None

    def n_levels(self, recorded: int) -> int:
        """How many are left of the recorded levels."""
        return min(recorded, 2**self.bits) if self.bits else recorded


def choose_levels(
    counts: CountArray, method: Method, cuts: IntArray | None = None
) -> tuple[Levels, IntArray | None]:
    """Levels for (n_recorded_levels, n_tables) counts, and the cuts that requantize, if any.

    `cuts`, (n_levels − 1, n_tables), are for samples that have been requantized already.
    """
    known = method.sigma == "known"
    step = method.recorded_step
    thresholds = nominal_thresholds(counts, step) if known else measure_thresholds(counts)
    if (n_levels := method.n_levels(len(counts))) < len(counts):
        step = method.threshold
        cuts = coarser_cuts(thresholds, n_levels, step) if cuts is None else cuts
        thresholds = np.take_along_axis(thresholds, cuts, axis=0)
        if not known:
            thresholds = measure_thresholds(merge_levels(counts, cuts), thresholds)
    levels = make_levels(thresholds, step)
    if known and len(counts) > FREE_LEVELS:
        return replace(levels, directions=(np.abs(thresholds) < FAR)[None].astype(float)), cuts
    return levels.held() if known else levels, cuts


def level_map(cuts: IntArray | None, n_recorded: int, n_tables: int) -> IntArray:
    """The level that each recorded level becomes, (n_recorded, n_tables)."""
    recorded = np.arange(n_recorded)[:, None]
    if cuts is None:
        return np.broadcast_to(recorded, (n_recorded, n_tables))
    return (recorded[None] > cuts[:, None]).sum(axis=0)


def is_dead(counts: CountArray) -> BoolArray:
    """One level holds nearly all, or a 2-bit sampler's sign never changes."""
    n = counts.sum(axis=0)
    dead = counts.max(axis=0) >= _DEAD_SHARE * n
    if len(counts) == FREE_LEVELS:
        rarer_sign = np.minimum(counts[:2].sum(axis=0), counts[2:].sum(axis=0))
        dead |= (n >= _SHOWS_SIGN) & (rarer_sign <= _STUCK_SIGN * n)
    return dead


def level_faults(counts: CountArray, recorded_step: float | None = None) -> dict[str, RealArray]:
    """By how many binomial standard errors each way of setting a sampler badly is exceeded.

    Each is (share − limit) / √(limit (1 − limit) / n), for (n_levels, n_tables) counts. The limits
    are choices, near where an input loses 5% of its sensitivity.
    """

    n_levels, n = len(counts), counts.sum(axis=0)
    shares = ratio(counts, n)

    def beyond(share: RealArray, limit: float) -> RealArray:
        return (share - limit) * np.sqrt(n / (limit * (1 - limit)))

    clipped = shares[0] + shares[-1]
    if n_levels <= FREE_LEVELS:
        lopsided = np.abs(shares[: n_levels // 2].sum(axis=0) - 0.5) + 0.5
        faults = {"offset": beyond(lopsided, ndtr(_OFF_CENTRE))}
        if n_levels == FREE_LEVELS:
            step = recorded_step or OPTIMAL_STEP[2]
            faults["too strong"] = beyond(clipped, 2 * ndtr(-_TWO_BIT_STEPS[0] * step))
            faults["too weak"] = beyond(1 - clipped, 1 - 2 * ndtr(-_TWO_BIT_STEPS[1] * step))
        return faults
    # The two middle codes count for neither side, since either may be the zero.
    lopsided = np.maximum(shares[: n_levels // 2].sum(0), shares[n_levels // 2 + 1 :].sum(0))
    # A stated step may clip by design. It is allowed what 0.6 of that step would clip.
    nominal_clipped = 2 * ndtr(-0.6 * (n_levels / 2 - 1) * (recorded_step or np.inf))
    clipped = clipped + shares[1] * (counts[0] == 0)  # symmetric samplers skip the lowest code
    return {
        "offset": beyond(lopsided, ndtr(_OFF_CENTRE)),
        "too strong": beyond(clipped, max(_MOST_CLIPPED, nominal_clipped)),
        "too weak": beyond(shares.max(axis=0), _FULLEST_LEVEL),
    }
