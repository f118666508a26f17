"""Find one input's thresholds and weights, by measuring them or by assuming nominal ones.

Together they are the paper's quantization transfer function (§4.1). They are in units of the
signal's σ, so to measure the thresholds from the counts of the levels is to fit σ and the offset.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from qcorr_cli.array_helpers import CountArray, IntArray, RealArray, ratio
from qcorr_cli.stats.ideal_quantizer import centroids, uniform_thresholds
from qcorr_cli.stats.linear_systems import solve_information
from qcorr_cli.stats.normal import FAR, level_moments, level_shares

FREE_LEVELS = 4
"""The most levels at which every threshold is fitted. With more, an offset and a scale are."""
FINE_LEVELS = 32
"""The number of levels above which a quantizer is nearly linear: its best step adds under 0.1% of
noise."""
_MAX_WEIGHT_REACH_SIGMAS = 2.0
"""The furthest that a coarse quantizer's weight lies beyond the last threshold, in σ. It binds only
if that threshold is more than 2σ on the wrong side of zero."""
_MIN_SAMPLES_FOR_SKIPS = 32
"""The fewest samples that show a sampler to skip codes. So many fall on every second code by chance
once in 2³¹."""
_MAX_MOVE = 0.5
"""The longest scoring move of the offset, in σ, and of the scale's logarithm. It is a choice:
further off, scoring overshoots."""
_ROUGH_TOLERANCE = 0.03
"""The move that ends a rough fit. Scoring converges quadratically, so the next would be about its
square."""
_TOLERANCE = 1e-5
"""The move that ends a fit, and is still made. It is the standard error of 10¹⁰ samples."""
_MAX_ITERATIONS = 30


@dataclass(frozen=True)
class Levels:
    """The thresholds and weights of one input, for each table of a batch."""

    thresholds: RealArray
    """The thresholds in σ, (n_levels − 1, n_tables). Beyond the levels in use they are ±FAR."""
    weights: RealArray
    """The weights, (n_levels, n_tables), of zero mean and unit variance at these thresholds."""
    directions: RealArray
    """The derivative of each threshold with respect to each free parameter,
    (n_free, n_levels − 1, n_tables)."""
    step: RealArray
    """The thresholds' mean spacing in σ, (n_tables,), or NaN where fewer than two are finite."""

    def freed(self) -> "Levels":
        """Return the same levels, with every parameter free that `--sigma fit` fits."""
        return replace(self, directions=free_directions(self.thresholds))

    def held(self) -> "Levels":
        """Return the same levels, with nothing left to fit."""
        return replace(self, directions=self.directions[:0])


def make_levels(thresholds: RealArray, nominal_step: float | None = None) -> Levels:
    """Return free levels at these (n_levels − 1, n_tables) thresholds, in σ.

    The weights are standardized centroids (§6). Up to 2 bits they are the centroids of the nominal
    step, wherever the thresholds lie.
    """
    n_levels = len(thresholds) + 1
    finite = np.abs(thresholds) < FAR
    low = np.where(finite, thresholds, FAR).min(axis=0)
    high = np.where(finite, thresholds, -FAR).max(axis=0)
    step = ratio(high - low, finite.sum(axis=0) - 1, np.nan)
    if n_levels <= FREE_LEVELS:
        weights = _nominal_centroids(n_levels, nominal_step)[:, None]
    else:
        # The outermost centroids jump, which costs a fine quantizer precision near |ρ| = 1.
        reach = (
            np.nan_to_num(step, nan=1) / 2 if n_levels > FINE_LEVELS else _MAX_WEIGHT_REACH_SIGMAS
        )
        weights = np.clip(centroids(thresholds), low - reach, np.maximum(low, high) + reach)
    shares = level_shares(thresholds)
    weights = weights - (shares * weights).sum(axis=0)
    weights = ratio(weights, np.sqrt((shares * weights**2).sum(axis=0)))
    return Levels(thresholds, weights, free_directions(thresholds), step)


@cache
def _nominal_centroids(n_levels: int, step: float | None) -> RealArray:
    return centroids(uniform_thresholds(n_levels, step))


def free_directions(thresholds: RealArray) -> RealArray:
    """Return the `Levels.directions` of thresholds that are all to be fitted.

    Up to 2 bits each threshold is a parameter. Above, the parameters are a shift and a scaling.
    """
    finite = np.abs(thresholds) < FAR
    if len(thresholds) >= FREE_LEVELS:
        return np.stack([finite, finite * thresholds])
    # The two thresholds of an empty level move as one.
    leads = finite.copy()
    leads[1:] &= thresholds[1:] > thresholds[:-1]
    return ((thresholds[:, None] == thresholds[None]) & leads[:, None]).astype(float)


def code_edges(counts: CountArray) -> RealArray:
    """Return the (n_levels − 1, n_tables) edges between levels in code units, from level counts.

    The counts are (n_levels, n_tables). The outermost codes in use are open-ended, so a sampler may
    clip anywhere (4-bit data often has 15 levels). Codes that a coarser sampler skips throughout
    get no width.
    """
    codes = np.arange(len(counts))[:, None]
    used = counts > 0
    first, last = used.argmax(axis=0), len(counts) - 1 - used[::-1].argmax(axis=0)
    spacing = np.gcd.reduce(used * (codes - first), axis=0)
    spacing = np.where(counts.sum(axis=0) >= _MIN_SAMPLES_FOR_SKIPS, np.maximum(spacing, 1), 1)
    edges = first + ((codes[:-1] - first) // spacing + 0.5) * spacing
    return np.where(codes[:-1] < first, -np.inf, np.where(codes[:-1] >= last, np.inf, edges))


def measure_thresholds(
    counts: CountArray, edges: RealArray | None = None, roughly: bool = False
) -> RealArray:
    """Return the likeliest thresholds in σ, (n_levels − 1, n_tables), for these level counts.

    The counts are (n_levels, n_tables). Up to 2 bits each threshold is Φ⁻¹ of the share of samples
    below it. Above, they are `edges` (by default the `code_edges`) shifted and scaled; `roughly`
    then stops within about 1e-3 of the maximum, in a quarter of the time.
    """
    if len(counts) <= FREE_LEVELS:
        below = ratio(np.cumsum(counts, axis=0)[:-1], counts.sum(axis=0))
        return np.clip(ndtri(below), -FAR, FAR)
    edges = code_edges(counts) if edges is None else edges
    return _fit_edges(counts, edges, None, _ROUGH_TOLERANCE if roughly else _TOLERANCE)


def nominal_thresholds(counts: CountArray, step: float | None) -> RealArray:
    """Return the thresholds in σ, (n_levels − 1, n_tables), of a sampler at its nominal step.

    Above 2 bits the zero is still measured from the (n_levels, n_tables) counts: samplers disagree
    on it by half a code, and by symmetry fitting it costs nothing.
    """
    uniform = uniform_thresholds(len(counts), step)
    if len(counts) <= FREE_LEVELS:
        return np.repeat(uniform[:, None], counts.shape[1], axis=1)
    return _fit_edges(counts, code_edges(counts), uniform[1] - uniform[0])


def _rough_offset_and_scale(shares: RealArray, edges: RealArray) -> tuple[RealArray, RealArray]:
    """Return the mean and 1 / σ of the levels' centres, each (n_tables,), in the edges' units.

    Sheppard's quantization noise, step² / 12, is taken out of the variance.
    """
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
    counts: CountArray, edges: RealArray, fixed_scale: float | None, tolerance: float = _TOLERANCE
) -> RealArray:
    """Return thresholds = (edges − offset) × scale, fitted to level counts by Fisher scoring.

    With a `fixed_scale`, only the offset is fitted.
    """
    shares = ratio(counts, counts.sum(axis=0))
    finite = np.abs(edges) < FAR
    offset, scale = _rough_offset_and_scale(shares, edges)
    if fixed_scale:
        scale[:] = fixed_scale

    def thresholds_of(selection: IntArray | slice) -> RealArray:
        scaled = np.clip(
            (edges[:, selection] - offset[selection]) * scale[selection], -FAR / 2, FAR / 2
        )
        return np.where(finite[:, selection], scaled, np.sign(edges[:, selection]) * FAR)

    active = np.arange(counts.shape[1])
    for _ in range(_MAX_ITERATIONS):
        thresholds = thresholds_of(active)
        scores = np.clip(level_moments(thresholds), -FAR, FAR**2)[: 1 if fixed_scale else 2]
        information = np.einsum("pit,qit,it->pqt", scores, scores, level_shares(thresholds))
        gradient = np.einsum("pit,it->pt", scores, shares[:, active])
        move = np.clip(solve_information(information, gradient), -_MAX_MOVE, _MAX_MOVE)
        offset[active] += move[0] / scale[active]
        if not fixed_scale:
            scale[active] *= np.exp(-move[1])
        active = active[np.abs(move).max(axis=0) > tolerance]
        if not active.size:
            break
    return thresholds_of(slice(None))


def coarser_cuts(thresholds: RealArray, n_levels: int, step: float | None) -> IntArray:
    """Return the indices of the recorded thresholds nearest to a coarser uniform quantizer's.

    That quantizer has `n_levels` levels and this step in σ. The result is (n_levels − 1, n_tables).
    """
    if len(thresholds) < FREE_LEVELS:
        return np.ones((1, thresholds.shape[1]), int)  # 2 bits to 1: keep the sign
    wanted = uniform_thresholds(n_levels, step)
    return np.stack([np.abs(thresholds - value).argmin(axis=0) for value in wanted])


def merge_levels(counts: CountArray, cuts: IntArray) -> RealArray:
    """Return (n_recorded_levels, ..., n_tables) counts with the levels between cuts added up.

    The cuts are (n_levels − 1, n_tables), and the result is (n_levels, ..., n_tables).
    """
    running = np.cumsum(counts, axis=0)
    index = cuts.reshape(len(cuts), *[1] * (counts.ndim - 2), -1)
    at_cuts = np.take_along_axis(running, index, axis=0)
    return np.diff(np.concatenate([at_cuts, running[-1:]]), axis=0, prepend=0)
