"""Choose the levels to use for one input, and check that its sampler is well set.

Both need only the input's *level counts*: how many samples fell in each level, which is a margin of
a count table. To requantize (`--bits`) is to keep only some of the recorded thresholds, and the
*cuts* are the indices of those.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from qcorr_cli.array_helpers import BoolArray, CountArray, IntArray, RealArray, ratio
from qcorr_cli.stats.ideal_quantizer import OPTIMAL_STEP
from qcorr_cli.stats.normal import FAR
from qcorr_cli.stats.threshold_fitting import (
    FREE_LEVELS,
    Levels,
    coarser_cuts,
    make_levels,
    measure_thresholds,
    merge_levels,
    nominal_thresholds,
)

_MIN_DEAD_SHARE = 0.995
"""The share of samples in one level from which an input is dead. It is a choice: σ would be under a
fifth of a step, or the signal far off centre."""
_MAX_STUCK_SIGN_SHARE = 1e-3
"""The share of the rarer sign up to which a sign bit is stuck. It is a choice: noise would have to
be 3σ off centre."""
_MIN_SAMPLES_FOR_STUCK_SIGN = 32
"""The fewest samples that show a stuck sign. So many have one sign by chance once in 2³¹."""
_MAX_OFFSET_SIGMAS = 0.3
"""The greatest sound offset, in σ. One bit has then lost 3% of its efficiency, and two less."""
_TWO_BIT_STEP_RANGE = 0.55, 1.55
"""The least and greatest sound 2-bit steps, as multiples of the nominal one. At either, the nominal
weights lose about 5% of a pair's sensitivity."""
_MAX_CLIPPED_SHARE = 0.3
"""The greatest sound share of clipped samples, above 2 bits. The sampler's range then ends at 1σ,
which loses 6% of the variance."""
_MAX_LEVEL_SHARE = 0.42
"""The greatest sound share of samples in one level, above 2 bits. The step is then 1.1σ, which adds
10% of noise."""


@dataclass(frozen=True)
class EstimationMethod:
    """The choices behind an estimate, named as the command line's options are."""

    estimator: str = "mle"
    sigma: str = "fit"
    """The source of the thresholds: "fit" measures them, and "known" takes the nominal ones."""
    bits: int | None = None
    """The bits to requantize to, or None to keep the recorded levels."""
    threshold: float | None = None
    """The step after requantizing, in σ, or None for the optimal one."""
    recorded_step: float | None = None
    """The nominal step of the sampler that made the recording, in σ, or None for the optimal."""

    def n_levels(self, recorded: int) -> int:
        """Return how many levels are left of the recorded ones after requantizing."""
        return min(recorded, 2**self.bits) if self.bits else recorded


def choose_levels(
    counts: CountArray, method: EstimationMethod, cuts: IntArray | None = None
) -> tuple[Levels, IntArray | None]:
    """Return the levels for (n_recorded_levels, n_tables) counts, and the cuts that requantize.

    The cuts are (n_levels − 1, n_tables), or None if every level is kept. Pass `cuts` for samples
    that have been requantized already. Above 2 bits the offset stays free even if σ is known.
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
    """Return the level that each recorded level becomes under the cuts, (n_recorded, n_tables)."""
    recorded = np.arange(n_recorded)[:, None]
    if cuts is None:
        return np.broadcast_to(recorded, (n_recorded, n_tables))
    return (recorded[None] > cuts[:, None]).sum(axis=0)


def is_dead(counts: CountArray) -> BoolArray:
    """Return True where one level holds nearly all samples, or a 2-bit sign never changes.

    The counts are (n_levels, ...), and the result has the remaining axes.
    """
    n = counts.sum(axis=0)
    dead = counts.max(axis=0) >= _MIN_DEAD_SHARE * n
    if len(counts) == FREE_LEVELS:
        rarer_sign = np.minimum(counts[:2].sum(axis=0), counts[2:].sum(axis=0))
        dead |= (n >= _MIN_SAMPLES_FOR_STUCK_SIGN) & (rarer_sign <= _MAX_STUCK_SIGN_SHARE * n)
    return dead


def level_faults(counts: CountArray, recorded_step: float | None = None) -> dict[str, RealArray]:
    """Return the significance, (n_tables,), of the faults "offset", "too strong" and "too weak".

    Each is (share − limit) / √(limit (1 − limit) / n): the binomial standard errors by which some
    share of the (n_levels, n_tables) counts exceeds its limit. The limits are choices, near where
    an input loses 5% of its sensitivity. One bit can show only an offset.
    """

    n_levels, n = len(counts), counts.sum(axis=0)
    shares = ratio(counts, n)

    def beyond(share: RealArray, limit: float) -> RealArray:
        return (share - limit) * np.sqrt(n / (limit * (1 - limit)))

    clipped = shares[0] + shares[-1]
    if n_levels <= FREE_LEVELS:
        lopsided = np.abs(shares[: n_levels // 2].sum(axis=0) - 0.5) + 0.5
        faults = {"offset": beyond(lopsided, ndtr(_MAX_OFFSET_SIGMAS))}
        if n_levels == FREE_LEVELS:
            step = recorded_step or OPTIMAL_STEP[2]
            faults["too strong"] = beyond(clipped, 2 * ndtr(-_TWO_BIT_STEP_RANGE[0] * step))
            faults["too weak"] = beyond(1 - clipped, 1 - 2 * ndtr(-_TWO_BIT_STEP_RANGE[1] * step))
        return faults
    # The two middle codes count for neither side, since either may be the zero.
    lopsided = np.maximum(shares[: n_levels // 2].sum(0), shares[n_levels // 2 + 1 :].sum(0))
    # A stated step may clip by design. It is allowed what 0.6 of that step would clip.
    nominal_clipped = 2 * ndtr(-0.6 * (n_levels / 2 - 1) * (recorded_step or np.inf))
    clipped = clipped + shares[1] * (counts[0] == 0)  # symmetric samplers skip the lowest code
    return {
        "offset": beyond(lopsided, ndtr(_MAX_OFFSET_SIGMAS)),
        "too strong": beyond(clipped, max(_MAX_CLIPPED_SHARE, nominal_clipped)),
        "too weak": beyond(shares.max(axis=0), _MAX_LEVEL_SHARE),
    }
