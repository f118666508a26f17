"""The probability of each cell of a count table, and its derivatives (the paper's §4.3)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from qcorr_cli.arrays import IntArray, RealArray
from qcorr_cli.stats import normal
from qcorr_cli.stats.thresholds import Levels

RARE = 1e-11
"""Cell probabilities are differences that are good to 1e-15, so at this size 4 digits are left."""
_IMPOSSIBLE = -1e30
"""Stands in for ln 0, so that sums stay finite."""
_MAX_LOG_RATIO = 100
"""Keeps a score, and its square, from overflowing."""


def _corner_difference(at_corners: RealArray) -> RealArray:
    """From values at the inner corners, zero on the rim, to their signed sum round each cell."""
    n_a, n_b, n_tables = at_corners.shape
    cells = np.zeros((n_a + 1, n_b + 1, n_tables))
    cells[:-1, :-1] = at_corners
    cells[1:, :-1] -= at_corners
    cells[:, 1:] -= cells[:, :-1].copy()
    return cells


def cell_probabilities(a: RealArray, b: RealArray, rho: RealArray) -> RealArray:
    """(n_x_levels, n_y_levels, n_tables), for (n_levels − 1, n_tables) thresholds a and b in σ.

        P_ij = p_i q_j + E(a_i, b_j) − E(a_i−1, b_j) − E(a_i, b_j−1) + E(a_i−1, b_j−1)

    p and q are the levels' own shares, and E is `normal.corner_excess`. |ρ| may be 1.
    """
    cells = _corner_difference(normal.corner_excess(a, b, rho))
    cells += normal.level_shares(a)[:, None] * normal.level_shares(b)[None]
    return np.maximum(cells, 0, out=cells)


def _threshold_slopes(own: Levels, other: Levels, rho: RealArray, out: RealArray) -> None:
    """dP/dθ for the parameters of `own`, into (n_free, n_own_levels, n_other_levels, n_tables).

    Raising a threshold a moves probability into the cell below it from the cell above, at the rate
    φ(a) × P(y in the cell's range | x = a). Given x = a, y has mean ρa and variance 1 − ρ².
    """
    if not len(out):
        return
    a, b = own.thresholds[:, None], other.thresholds[None]
    below = ndtr((b - rho * a) / np.sqrt((1 - rho) * (1 + rho)))
    along_edge = np.empty((len(a), b.shape[1] + 1, len(rho)))
    along_edge[:, :-1] = below
    along_edge[:, -1] = 1
    along_edge[:, 1:] -= below
    moved = (own.directions * normal.density(own.thresholds))[:, :, None] * along_edge
    out[:, :-1] = moved
    out[:, -1] = 0
    out[:, 1:] -= moved


@dataclass
class CellModel:
    """A quantized bivariate normal. Its parameters are ρ, then those of x, then those of y."""

    x: Levels
    y: Levels
    rho: RealArray
    shares: RealArray
    """Observed, (n_x_levels, n_y_levels, n_tables). Rare cells are worked out only if occupied."""

    @cached_property
    def probability(self) -> RealArray:
        return cell_probabilities(self.x.thresholds, self.y.thresholds, self.rho)

    @cached_property
    def slopes(self) -> RealArray:
        """dP/dθ, (n_parameters, n_x_levels, n_y_levels, n_tables).

        For ρ it is the signed sum of φ(a, b; ρ) round the cell, since dΦ(a, b; ρ)/dρ = φ(a, b; ρ).
        """
        n_x, n_y = len(self.x.directions), len(self.y.directions)
        slopes = np.empty((1 + n_x + n_y, *self.shares.shape))
        slopes[0] = _corner_difference(self._corner_density)
        _threshold_slopes(self.x, self.y, self.rho, slopes[1 : 1 + n_x])
        _threshold_slopes(self.y, self.x, self.rho, slopes[1 + n_x :].swapaxes(1, 2))
        return slopes

    @cached_property
    def scores(self) -> RealArray:
        """d ln P/dθ, shaped as `slopes`."""
        scores = self.slopes * self._inverse_probability
        if self._rare:
            i, j, table = self._rare.index
            scores[:, i, j, table] = self._rare.scores()
        return scores

    @cached_property
    def information(self) -> RealArray:
        """Fisher's matrix for one sample, (n_parameters, n_parameters, n_tables).

        I_pq = Σ_cells (dP/dθ_p) (dP/dθ_q) / P    (§4.4)
        """
        size = len(self.slopes)
        information = np.empty((size, size, len(self.rho)))
        for p in range(size):
            row = np.einsum("ijt,qijt->qt", self.slopes[p], self.scores[p:])
            information[p, p:] = information[p:, p] = row
        return information

    def log_likelihood(self) -> RealArray:
        """ln L / n = Σ_cells share × ln P, (n_tables,)."""
        log_probability = np.log(np.maximum(self.probability, RARE))
        if self._rare:
            log_probability[self._rare.index] = self._rare.log_probability
        return np.einsum("ijt,ijt->t", self.shares, log_probability)

    def observed_rho_information(self) -> RealArray:
        """−d² ln L/dρ² per sample, which outliers raise far above its expectation.

        That is Σ_cells share × ((P′/P)² − P″/P), and the *bend* is P″/P.
        """
        log_slope = normal.joint_density_log_slope(*self._corners)
        bend = _corner_difference(self._corner_density * log_slope) * self._inverse_probability
        if self._rare:
            bend[self._rare.index] = self._rare.bend()
        return np.einsum("ijt,ijt->t", self.shares, self.scores[0] ** 2 - bend)

    @property
    def _corners(self) -> tuple[RealArray, RealArray, RealArray]:
        return self.x.thresholds[:, None], self.y.thresholds[None], self.rho

    @cached_property
    def _corner_density(self) -> RealArray:
        return np.exp(normal.log_joint_density(*self._corners))

    @cached_property
    def _inverse_probability(self) -> RealArray:
        return (self.probability >= RARE) / np.maximum(self.probability, RARE)

    @cached_property
    def _rare(self) -> "_RareCells | None":
        rare = (self.probability < RARE) & (self.shares > 0)
        return _RareCells(self, np.nonzero(rare)) if rare.any() else None


class _RareCells:
    """Occupied cells that the model all but forbids, worked out in logarithms."""

    def __init__(self, model: CellModel, index: tuple[IntArray, ...]) -> None:
        self.model, self.index = model, index
        i, j, table = index
        self.rho = model.rho[table]
        self.x_range = normal.with_ends(model.x.thresholds)[[i, i + 1], table]
        self.y_range = normal.with_ends(model.y.thresholds)[[j, j + 1], table]
        log_probability = normal.log_rectangle(self.x_range, self.y_range, self.rho)
        # A cell of no width is impossible: the worst likelihood, and no slope.
        self.log_probability = np.maximum(log_probability, _IMPOSSIBLE)
        self.log_scale = np.where(np.isfinite(log_probability), log_probability, np.inf)
        self.corners = self.x_range[:, None], self.y_range[None], self.rho
        signs = np.array([[1, -1], [-1, 1]])[..., None]
        self.corner_terms = signs * self._relative(normal.log_joint_density(*self.corners))

    def _relative(self, log_value: RealArray) -> RealArray:
        """A value over its cell's probability."""
        return np.exp(np.minimum(log_value - self.log_scale, _MAX_LOG_RATIO))

    def scores(self) -> RealArray:
        """d ln P/dθ, (n_parameters, n_cells), by the equations of `CellModel.slopes`."""
        i, j, table = self.index
        scores = [self.corner_terms.sum(axis=(0, 1))[None]]
        spread = np.sqrt((1 - self.rho) * (1 + self.rho))
        for levels, level, own, other in (
            (self.model.x, i, self.x_range, self.y_range),
            (self.model.y, j, self.y_range, self.x_range),
        ):
            lower, upper = ((edge - self.rho * own) / spread for edge in other)
            on_edges = self._relative(normal.log_density(own) + normal.log_interval(lower, upper))
            directions = np.pad(levels.directions, ((0, 0), (1, 1), (0, 0)))
            scores.append(
                directions[:, level + 1, table] * on_edges[1]
                - directions[:, level, table] * on_edges[0]
            )
        return np.concatenate(scores)

    def bend(self) -> RealArray:
        """(d²P/dρ²) / P."""
        log_slope = normal.joint_density_log_slope(*self.corners)
        return (self.corner_terms * log_slope).sum(axis=(0, 1))
