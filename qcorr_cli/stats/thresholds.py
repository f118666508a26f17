"""One input's thresholds and weights, measured from its level counts or assumed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from qcorr_cli.arrays import CountArray, IntArray, RealArray, ratio
from qcorr_cli.stats.ideal_quantizer import centroids, uniform_thresholds
from qcorr_cli.stats.linear_systems import solve_information
from qcorr_cli.stats.normal import FAR, level_moments, level_shares

FREE_LEVELS = 4
"""Up to this many levels every threshold is fitted; above, an offset and a scale."""
FINE_LEVELS = 32
"""Above this many levels a quantizer is nearly linear: its best step adds under 0.1% of noise."""
_COARSE_REACH = 2.0
"""In σ. A weight lies at most this far beyond the last threshold, which binds only if that
threshold is more than 2σ on the wrong side of zero."""
_SHOWS_SKIPS = 32
"""Samples. So many fall on every second code by chance once in 2³¹."""
_LONGEST_MOVE = 0.5
"""Of the offset in σ, and of the scale's logarithm. A choice: further off, scoring overshoots."""
_ROUGHLY_SETTLED = 0.03
"""Scoring converges quadratically, so the move after such a one is about its square."""
_SETTLED = 1e-5
"""The last move, which is still made. It is the standard error of 10¹⁰ samples."""
_MAX_ITERATIONS = 30


@dataclass(frozen=True)
class Levels:
    """One input of a batch of tables."""

    thresholds: RealArray
    """(n_levels − 1, n_tables), in σ; ±FAR beyond the levels in use."""
    weights: RealArray
    """(n_levels, n_tables), of zero mean and unit variance under these thresholds."""
    directions: RealArray
    """(n_free, n_levels − 1, n_tables): how each fitted parameter moves the thresholds."""
    step: RealArray
    """(n_tables,), the mean spacing in σ; NaN where there is none."""

    def freed(self) -> "Levels":
        """The same levels, with all that `--sigma fit` fits set free."""
        return replace(self, directions=free_directions(self.thresholds))

    def held(self) -> "Levels":
        """The same levels, with nothing left to fit."""
        return replace(self, directions=self.directions[:0])


def make_levels(thresholds: RealArray, nominal_step: float | None = None) -> Levels:
    """Free levels at these thresholds. Up to 2 bits the weights are those of the nominal step."""
    n_levels = len(thresholds) + 1
    finite = np.abs(thresholds) < FAR
    low = np.where(finite, thresholds, FAR).min(axis=0)
    high = np.where(finite, thresholds, -FAR).max(axis=0)
    step = ratio(high - low, finite.sum(axis=0) - 1, np.nan)
    if n_levels <= FREE_LEVELS:
        weights = centroids(uniform_thresholds(n_levels, nominal_step))[:, None]
    else:
        # The outermost centroids jump, which costs a fine quantizer precision near |ρ| = 1.
        reach = np.nan_to_num(step, nan=1) / 2 if n_levels > FINE_LEVELS else _COARSE_REACH
        weights = np.clip(centroids(thresholds), low - reach, np.maximum(low, high) + reach)
    shares = level_shares(thresholds)
    weights = weights - (shares * weights).sum(axis=0)
    weights = ratio(weights, np.sqrt((shares * weights**2).sum(axis=0)))
    return Levels(thresholds, weights, free_directions(thresholds), step)


def free_directions(thresholds: RealArray) -> RealArray:
    """See `Levels.directions`: each threshold alone, or above 2 bits a shift and a stretch."""
    finite = np.abs(thresholds) < FAR
    if len(thresholds) >= FREE_LEVELS:
        return np.stack([finite, finite * thresholds])
    # The two thresholds of an empty level move as one.
    leads = finite.copy()
    leads[1:] &= thresholds[1:] > thresholds[:-1]
    return ((thresholds[:, None] == thresholds[None]) & leads[:, None]).astype(float)


def code_edges(counts: CountArray) -> RealArray:
    """Boundaries between levels in code units, for (n_levels, n_tables) counts.

    The outermost codes in use are open-ended, so a sampler may clip anywhere (4-bit data often
    has 15 levels). Codes that a coarser sampler skips throughout get no width.
    """
    codes = np.arange(len(counts))[:, None]
    used = counts > 0
    first, last = used.argmax(axis=0), len(counts) - 1 - used[::-1].argmax(axis=0)
    spacing = np.gcd.reduce(used * (codes - first), axis=0)
    spacing = np.where(counts.sum(axis=0) >= _SHOWS_SKIPS, np.maximum(spacing, 1), 1)
    edges = first + ((codes[:-1] - first) // spacing + 0.5) * spacing
    return np.where(codes[:-1] < first, -np.inf, np.where(codes[:-1] >= last, np.inf, edges))


def measure_thresholds(
    counts: CountArray, edges: RealArray | None = None, roughly: bool = False
) -> RealArray:
    """Maximum-likelihood thresholds in σ, from (n_levels, n_tables) counts.

    Up to 2 bits each is Φ⁻¹ of the share of samples below it. Above, they are an affine image of
    `edges`; `roughly` then stops within about 1e-3 of the maximum, in a quarter of the time.
    """
    if len(counts) <= FREE_LEVELS:
        below = ratio(np.cumsum(counts, axis=0)[:-1], counts.sum(axis=0))
        return np.clip(ndtri(below), -FAR, FAR)
    edges = code_edges(counts) if edges is None else edges
    return _fit_edges(counts, edges, None, _ROUGHLY_SETTLED if roughly else _SETTLED)


def nominal_thresholds(counts: CountArray, step: float | None) -> RealArray:
    """Thresholds of a sampler at its nominal step.

    Above 2 bits the zero is still measured: samplers disagree on it by half a code, and by
    symmetry fitting it costs nothing.
    """
    uniform = uniform_thresholds(len(counts), step)
    if len(counts) <= FREE_LEVELS:
        return np.repeat(uniform[:, None], counts.shape[1], axis=1)
    return _fit_edges(counts, code_edges(counts), uniform[1] - uniform[0])


def _rough_offset_and_scale(shares: RealArray, edges: RealArray) -> tuple[RealArray, RealArray]:
    """The mean and 1 / σ of the levels' centres, less Sheppard's step² / 12 of variance."""
    finite = np.abs(edges) < FAR
    low = np.where(finite, edges, FAR).min(axis=0)
    high = np.maximum(np.where(finite, edges, -FAR).max(axis=0), low)
    half_step = ratio(high - low, 2 * (finite.sum(axis=0) - 1), 0.5) + 1e-6
    # The open-ended levels count as one step wide.
    bounds = np.clip(np.vstack([low - FAR, edges, high + FAR]), low - 2 * half_step, None)
    bounds = np.minimum(bounds, high + 2 * half_step)
    centres = (bounds[:-1] + bounds[1:]) / 2
    offset = (shares * centres).sum(axis=0)
    variance = (shares * (centres - offset) ** 2).sum(axis=0)
    return offset, 1 / np.sqrt(np.maximum(variance - half_step**2 / 3, half_step**2 / 4))


def _fit_edges(
    counts: CountArray, edges: RealArray, fixed_scale: float | None, settled: float = _SETTLED
) -> RealArray:
    """Fisher scoring for the offset and scale in thresholds = (edges − offset) × scale."""
    shares = ratio(counts, counts.sum(axis=0))
    finite = np.abs(edges) < FAR
    offset, scale = _rough_offset_and_scale(shares, edges)
    if fixed_scale:
        scale[:] = fixed_scale

    def place(pick: IntArray | slice) -> RealArray:
        scaled = np.clip((edges[:, pick] - offset[pick]) * scale[pick], -FAR / 2, FAR / 2)
        return np.where(finite[:, pick], scaled, np.sign(edges[:, pick]) * FAR)

    active = np.arange(counts.shape[1])
    for _ in range(_MAX_ITERATIONS):
        thresholds = place(active)
        scores = np.clip(level_moments(thresholds), -FAR, FAR**2)[: 1 if fixed_scale else 2]
        information = np.einsum("pit,qit,it->pqt", scores, scores, level_shares(thresholds))
        gradient = np.einsum("pit,it->pt", scores, shares[:, active])
        move = np.clip(solve_information(information, gradient), -_LONGEST_MOVE, _LONGEST_MOVE)
        offset[active] += move[0] / scale[active]
        if not fixed_scale:
            scale[active] *= np.exp(-move[1])
        active = active[np.abs(move).max(axis=0) > settled]
        if not active.size:
            break
    return place(slice(None))


def coarser_cuts(thresholds: RealArray, n_levels: int, step: float | None) -> IntArray:
    """Which recorded thresholds lie nearest to those of a coarser quantizer: (n_levels − 1, n)."""
    if len(thresholds) < FREE_LEVELS:
        return np.ones((1, thresholds.shape[1]), int)  # 2 bits to 1: keep the sign
    wanted = uniform_thresholds(n_levels, step)
    return np.stack([np.abs(thresholds - value).argmin(axis=0) for value in wanted])


def merge_levels(counts: CountArray, cuts: IntArray) -> RealArray:
    """Sum the first axis of `counts` between `cuts`, which differ from table to table."""
    running = np.cumsum(counts, axis=0)
    index = cuts.reshape(len(cuts), *[1] * (counts.ndim - 2), -1)
    at_cuts = np.take_along_axis(running, index, axis=0)
    return np.diff(np.concatenate([at_cuts, running[-1:]]), axis=0, prepend=0)
