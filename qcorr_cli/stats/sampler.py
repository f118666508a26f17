"""From one input's recorded level counts to the levels that an estimate uses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from qcorr_cli.arrays import Array, ratio
from qcorr_cli.stats.levels import (
    FREE_LEVELS,
    Levels,
    coarser_cuts,
    make_levels,
    measure_thresholds,
    merge_levels,
    nominal_thresholds,
)
from qcorr_cli.stats.normal import FAR
from qcorr_cli.stats.quantizer import OPTIMAL_STEP


@dataclass(frozen=True)
class Method:
    """The choices behind an estimate, named as the command line's options."""

    estimator: str = "mle"
    sigma: str = "fit"
    bits: int | None = None
    threshold: float | None = None
    recorded_step: float | None = None

    def n_levels(self, recorded: int) -> int:
        return min(recorded, 2**self.bits) if self.bits else recorded


def choose_levels(
    counts: Array, method: Method, cuts: Array | None = None
) -> tuple[Levels, Array | None]:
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


def level_map(cuts: Array | None, n_recorded: int, n_tables: int) -> Array:
    """The level that each recorded level becomes, (n_recorded, n_tables)."""
    recorded = np.arange(n_recorded)[:, None]
    if cuts is None:
        return np.broadcast_to(recorded, (n_recorded, n_tables))
    return (recorded[None] > cuts[:, None]).sum(axis=0)


def is_dead(counts: Array) -> Array:
    """One level holds nearly all, or a 2-bit sampler's sign never changes."""
    n = counts.sum(axis=0)
    dead = counts.max(axis=0) >= 0.995 * n
    if len(counts) == FREE_LEVELS:
        dead |= (n >= 32) & (np.minimum(counts[:2].sum(axis=0), counts[2:].sum(axis=0)) <= 1e-3 * n)
    return dead


def level_faults(counts: Array, recorded_step: float | None = None) -> dict[str, Array]:
    """By how many binomial standard errors each way of setting a sampler badly is exceeded.

    The limits lie where an input loses about 5% of its sensitivity, or 0.3σ off centre.
    """

    n_levels, n = len(counts), counts.sum(axis=0)
    shares = ratio(counts, n)

    def beyond(share: Array, limit: float) -> Array:
        return (share - limit) * np.sqrt(n / (limit * (1 - limit)))

    clipped = shares[0] + shares[-1]
    if n_levels <= FREE_LEVELS:
        lopsided = np.abs(shares[: n_levels // 2].sum(axis=0) - 0.5) + 0.5
        faults = {"offset": beyond(lopsided, ndtr(0.3))}
        if n_levels == FREE_LEVELS:
            step = recorded_step or OPTIMAL_STEP[2]
            faults["too strong"] = beyond(clipped, 2 * ndtr(-0.55 * step))
            faults["too weak"] = beyond(1 - clipped, 1 - 2 * ndtr(-1.55 * step))
        return faults
    # The two middle codes count for neither side, since either may be the zero.
    lopsided = np.maximum(shares[: n_levels // 2].sum(0), shares[n_levels // 2 + 1 :].sum(0))
    nominal_clipped = 2 * ndtr(-0.6 * (n_levels / 2 - 1) * (recorded_step or np.inf))
    return {
        "offset": beyond(lopsided, ndtr(0.3)),
        "too strong": beyond(clipped + shares[1] * (counts[0] == 0), max(0.3, nominal_clipped)),
        "too weak": beyond(shares.max(axis=0), 0.42),
    }
