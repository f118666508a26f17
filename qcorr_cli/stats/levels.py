"""One input's thresholds and weights, measured from its level counts or assumed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from qcorr_cli.arrays import Array, ratio
from qcorr_cli.stats.linear import solve_information
from qcorr_cli.stats.normal import FAR, level_moments, level_shares
from qcorr_cli.stats.quantizer import centroids, uniform_thresholds

FREE_LEVELS = 4
"""Up to this many levels every threshold is fitted; above, an offset and a scale."""
FINE_LEVELS = 32
"""Above this many levels a quantizer is nearly linear."""


@dataclass(frozen=True)
class Levels:
    thresholds: Array
    """(n_levels − 1, n_tables), in σ; ±FAR beyond the levels in use."""
    weights: Array
    """(n_levels, n_tables), of zero mean and unit variance under these thresholds."""
    directions: Array
    """(n_free, n_levels − 1, n_tables): how each fitted parameter moves the thresholds."""
    step: Array
    """(n_tables,), the mean spacing in σ; NaN where there is none."""

    def freed(self) -> "Levels":
        """The same levels, with all that `--sigma fit` fits set free."""
        return replace(self, directions=free_directions(self.thresholds))

    def held(self) -> "Levels":
        return replace(self, directions=self.directions[:0])


def make_levels(thresholds: Array, nominal_step: float | None = None) -> Levels:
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
        reach = np.nan_to_num(step, nan=1) / 2 if n_levels > FINE_LEVELS else 2.0
        weights = np.clip(centroids(thresholds), low - reach, np.maximum(low, high) + reach)
    shares = level_shares(thresholds)
    weights = weights - (shares * weights).sum(axis=0)
    weights = ratio(weights, np.sqrt((shares * weights**2).sum(axis=0)))
    return Levels(thresholds, weights, free_directions(thresholds), step)


def free_directions(thresholds: Array) -> Array:
    finite = np.abs(thresholds) < FAR
    if len(thresholds) >= FREE_LEVELS:
        return np.stack([finite, finite * thresholds])
    # The two thresholds of an empty level move as one.
    leads = finite.copy()
    leads[1:] &= thresholds[1:] > thresholds[:-1]
    return ((thresholds[:, None] == thresholds[None]) & leads[:, None]).astype(float)


def code_edges(counts: Array) -> Array:
    """Boundaries between levels in code units, for (n_levels, n_tables) counts.

    The outermost codes in use are open-ended, so a sampler may clip anywhere (4-bit data often
    has 15 levels). Codes that a coarser sampler skips throughout get no width.
    """
    codes = np.arange(len(counts))[:, None]
    used = counts > 0
    first, last = used.argmax(axis=0), len(counts) - 1 - used[::-1].argmax(axis=0)
    spacing = np.gcd.reduce(used * (codes - first), axis=0)
    spacing = np.where(counts.sum(axis=0) >= 32, np.maximum(spacing, 1), 1)
    edges = first + ((codes[:-1] - first) // spacing + 0.5) * spacing
    return np.where(codes[:-1] < first, -np.inf, np.where(codes[:-1] >= last, np.inf, edges))


def measure_thresholds(counts: Array, edges: Array | None = None) -> Array:
    """Maximum-likelihood thresholds. Above 2 bits they are an affine image of `edges`."""
    if len(counts) <= FREE_LEVELS:
        below = ratio(np.cumsum(counts, axis=0)[:-1], counts.sum(axis=0))
        return np.clip(ndtri(below), -FAR, FAR)
    return _fit_edges(counts, code_edges(counts) if edges is None else edges, None)


def nominal_thresholds(counts: Array, step: float | None) -> Array:
    """Thresholds of a sampler at its nominal step.

    Above 2 bits the zero is still measured: samplers disagree on it by half a code, and by
    symmetry fitting it costs nothing.
    """
    uniform = uniform_thresholds(len(counts), step)
    if len(counts) <= FREE_LEVELS:
        return np.repeat(uniform[:, None], counts.shape[1], axis=1)
    return _fit_edges(counts, code_edges(counts), uniform[1] - uniform[0])


def _fit_edges(counts: Array, edges: Array, fixed_scale: float | None) -> Array:
    """Fisher scoring for the offset and scale in thresholds = (edges − offset) × scale."""
    shares = ratio(counts, counts.sum(axis=0))
    finite = np.abs(edges) < FAR
    low = np.where(finite, edges, FAR).min(axis=0)
    high = np.maximum(np.where(finite, edges, -FAR).max(axis=0), low)
    half_step = ratio(high - low, 2 * (finite.sum(axis=0) - 1), 0.5) + 1e-6
    bounds = np.clip(np.vstack([low - FAR, edges, high + FAR]), low - 2 * half_step, None)
    bounds = np.minimum(bounds, high + 2 * half_step)
    centres = (bounds[:-1] + bounds[1:]) / 2
    offset = (shares * centres).sum(axis=0)
    variance = (shares * (centres - offset) ** 2).sum(axis=0)
    scale = 1 / np.sqrt(np.maximum(variance - half_step**2 / 3, half_step**2 / 4))
    if fixed_scale:
        scale[:] = fixed_scale

    def place(pick: Array | slice) -> Array:
        scaled = np.clip((edges[:, pick] - offset[pick]) * scale[pick], -FAR / 2, FAR / 2)
        return np.where(finite[:, pick], scaled, np.sign(edges[:, pick]) * FAR)

    active = np.arange(counts.shape[1])
    for _ in range(30):
        thresholds = place(active)
        scores = np.clip(level_moments(thresholds), -FAR, FAR**2)[: 1 if fixed_scale else 2]
        information = np.einsum("pit,qit,it->pqt", scores, scores, level_shares(thresholds))
        gradient = np.einsum("pit,it->pt", scores, shares[:, active])
        move = np.clip(solve_information(information, gradient), -0.5, 0.5)
        offset[active] += move[0] / scale[active]
        if not fixed_scale:
            scale[active] *= np.exp(-move[1])
        active = active[np.abs(move).max(axis=0) > 1e-5]
        if not active.size:
            break
    return place(slice(None))


def coarser_cuts(thresholds: Array, n_levels: int, step: float | None) -> Array:
    """Which recorded thresholds lie nearest to those of a coarser quantizer: (n_levels − 1, n)."""
    if len(thresholds) < FREE_LEVELS:
        return np.ones((1, thresholds.shape[1]), int)  # 2 bits to 1: keep the sign
    wanted = uniform_thresholds(n_levels, step)
    return np.stack([np.abs(thresholds - value).argmin(axis=0) for value in wanted])


def merge_levels(counts: Array, cuts: Array) -> Array:
    """Sum the first axis of `counts` between `cuts`, which differ from table to table."""
    running = np.cumsum(counts, axis=0)
    index = cuts.reshape(len(cuts), *[1] * (counts.ndim - 2), -1)
    at_cuts = np.take_along_axis(running, index, axis=0)
    return np.diff(np.concatenate([at_cuts, running[-1:]]), axis=0, prepend=0)
