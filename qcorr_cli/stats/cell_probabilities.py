"""Compute the probability of each cell of a count table, and its derivatives (§4.3 and §4.4).

These are the paper's P_ℓ, with separate thresholds for x and y and no symmetry assumed. The
likelihood, Fisher's matrix and every estimator's error are built from them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qcorr_cli.array_helpers import IntArray, RealArray
from qcorr_cli.lazy_attributes import lazy
from qcorr_cli.stats import normal
from qcorr_cli.stats.threshold_fitting import Levels

RARE_PROBABILITY = 1e-11
"""The probability below which a cell is worked out in logarithms. Cell probabilities are
differences that are good to 1e-15, so at this size 4 digits are left."""
_LOG_OF_ZERO = -1e30
"""The value that stands in for ln 0, so that sums stay finite."""
_MAX_LOG_RATIO = 100
"""The greatest logarithm of a derivative over a probability. It keeps a score, and its square, from
overflowing."""


def cell_probabilities(a: RealArray, b: RealArray, rho: RealArray) -> RealArray:
    """Return the probability of each cell, (n_x_levels, n_y_levels, n_tables).

    a and b are the thresholds of x and y in σ, each (n_levels − 1, n_tables). ρ is (n_tables,), and
    may be ±1. The integral of §4.3 over a cell is

        P_ij = p_i q_j + E(a_i, b_j) − E(a_i−1, b_j) − E(a_i, b_j−1) + E(a_i−1, b_j−1)

    where p and q are the probabilities of x's and y's levels, and E is `normal.corner_excess`.
    """
    cells = _corner_difference(normal.corner_excess(a, b, rho))
    cells += normal.level_shares(a)[:, None] * normal.level_shares(b)[None]
    return np.maximum(cells, 0, out=cells)


@dataclass
class CellModel:
    """A quantized bivariate normal distribution for each table, beside the table's observed shares.

    Its parameters θ are ρ, then the free parameters of x's levels, then those of y's.
    """

    x: Levels
    y: Levels
    rho: RealArray
    """The correlation before quantization, (n_tables,)."""
    shares: RealArray
    """The observed share of each cell, (n_x_levels, n_y_levels, n_tables). A rare cell is worked
    out only if it holds a sample."""

    @lazy
    def probability(self) -> RealArray:
        """The model's probability P of each cell, (n_x_levels, n_y_levels, n_tables)."""
        return cell_probabilities(self.x.thresholds, self.y.thresholds, self.rho)

    @lazy
    def slopes(self) -> RealArray:
        """The derivatives dP/dθ, (n_parameters, n_x_levels, n_y_levels, n_tables).

        dP/dρ is the signed sum of φ(a, b; ρ) round the cell, since dΦ(a, b; ρ)/dρ = φ(a, b; ρ).
        """
        n_x, n_y = len(self.x.directions), len(self.y.directions)
        slopes = np.empty((1 + n_x + n_y, *self.shares.shape))
        slopes[0] = _corner_difference(self._corner_density)
        _threshold_slopes(self.x, self.y, self.rho, slopes[1 : 1 + n_x])
        _threshold_slopes(self.y, self.x, self.rho, slopes[1 + n_x :].swapaxes(1, 2))
        return slopes

    @lazy
    def scores(self) -> RealArray:
        """The scores d ln P/dθ, (n_parameters, n_x_levels, n_y_levels, n_tables)."""
        scores = self.slopes * self._inverse_probability
        if self._rare:
            i, j, table = self._rare.index
            scores[:, i, j, table] = self._rare.scores()
        return scores

    @lazy
    def information(self) -> RealArray:
        """Fisher's information matrix for one sample, (n_parameters, n_parameters, n_tables).

        I_pq = Σ_cells (dP/dθ_p) (dP/dθ_q) / P    (§4.4)
        """
        size = len(self.slopes)
        information = np.empty((size, size, len(self.rho)))
        for p in range(size):
            row = np.einsum("ijt,qijt->qt", self.slopes[p], self.scores[p:])
            information[p, p:] = information[p:, p] = row
        return information

    def log_likelihood(self) -> RealArray:
        """Return the log-likelihood per sample, ln L / n = Σ_cells share × ln P, (n_tables,)."""
        log_probability = np.log(np.maximum(self.probability, RARE_PROBABILITY))
        if self._rare:
            log_probability[self._rare.index] = self._rare.log_probability
        return np.einsum("ijt,ijt->t", self.shares, log_probability)

    def observed_rho_information(self) -> RealArray:
        """Return −d² ln L/dρ² per sample, (n_tables,). Outliers raise it far above I_ρρ.

        It is Σ_cells share × ((P′/P)² − P″/P), where a prime is d/dρ.
        """
        log_slope = normal.joint_density_log_slope(*self._corners)
        curvature = _corner_difference(self._corner_density * log_slope) * self._inverse_probability
        if self._rare:
            curvature[self._rare.index] = self._rare.curvature()
        return np.einsum("ijt,ijt->t", self.shares, self.scores[0] ** 2 - curvature)

    @property
    def _corners(self) -> tuple[RealArray, RealArray, RealArray]:
        """The thresholds of x, those of y, and ρ, shaped to broadcast over the corners."""
        return self.x.thresholds[:, None], self.y.thresholds[None], self.rho

    @lazy
    def _corner_density(self) -> RealArray:
        return np.exp(normal.log_joint_density(*self._corners))

    @lazy
    def _inverse_probability(self) -> RealArray:
        """The reciprocal 1 / P of each cell's probability, or 0 for a rare cell."""
        return (self.probability >= RARE_PROBABILITY) / np.maximum(
            self.probability, RARE_PROBABILITY
        )

    @lazy
    def _rare(self) -> "_RareCells | None":
        """The rare cells that hold samples, or None if there are none."""
        rare = (self.probability < RARE_PROBABILITY) & (self.shares > 0)
        return _RareCells(self, np.nonzero(rare)) if rare.any() else None


class _RareCells:
    """The occupied cells that the model all but forbids, worked out in logarithms.

    `index` holds the level of x, the level of y and the table of each cell, all (n_cells,).
    """

    def __init__(self, model: CellModel, index: tuple[IntArray, ...]) -> None:
        self.model, self.index = model, index
        i, j, table = index
        self.rho = model.rho[table]
        self.x_range = normal.with_ends(model.x.thresholds)[[i, i + 1], table]
        self.y_range = normal.with_ends(model.y.thresholds)[[j, j + 1], table]
        log_probability = normal.log_rectangle(self.x_range, self.y_range, self.rho)
        # A cell of no width is impossible: the worst likelihood, and no slope.
        self.log_probability = np.maximum(log_probability, _LOG_OF_ZERO)
        self.log_scale = np.where(np.isfinite(log_probability), log_probability, np.inf)
        self.corners = self.x_range[:, None], self.y_range[None], self.rho
        signs = np.array([[1, -1], [-1, 1]])[..., None]
        self.corner_terms = signs * self._over_probability(normal.log_joint_density(*self.corners))

    def _over_probability(self, log_value: RealArray) -> RealArray:
        """Return exp(`log_value`) divided by its cell's probability."""
        return np.exp(np.minimum(log_value - self.log_scale, _MAX_LOG_RATIO))

    def scores(self) -> RealArray:
        """Return d ln P/dθ, (n_parameters, n_cells), by the equations of `CellModel.slopes`."""
        i, j, table = self.index
        scores = [self.corner_terms.sum(axis=(0, 1))[None]]
        spread = np.sqrt((1 - self.rho) * (1 + self.rho))
        for levels, level, edges, partner_edges in (
            (self.model.x, i, self.x_range, self.y_range),
            (self.model.y, j, self.y_range, self.x_range),
        ):
            lower, upper = ((edge - self.rho * edges) / spread for edge in partner_edges)
            on_edges = self._over_probability(
                normal.log_density(edges) + normal.log_interval(lower, upper)
            )
            directions = np.pad(levels.directions, ((0, 0), (1, 1), (0, 0)))
            scores.append(
                directions[:, level + 1, table] * on_edges[1]
                - directions[:, level, table] * on_edges[0]
            )
        return np.concatenate(scores)

    def curvature(self) -> RealArray:
        """Return (d²P/dρ²) / P, (n_cells,)."""
        log_slope = normal.joint_density_log_slope(*self.corners)
        return (self.corner_terms * log_slope).sum(axis=(0, 1))


def _corner_difference(at_corners: RealArray) -> RealArray:
    """Return the signed sum of a function over the four corners of each cell.

    `at_corners` is (n_x_levels − 1, n_y_levels − 1, n_tables), and the function is zero at the
    infinite corners on the table's rim. The result is (n_x_levels, n_y_levels, n_tables).
    """
    n_a, n_b, n_tables = at_corners.shape
    cells = np.zeros((n_a + 1, n_b + 1, n_tables))
    cells[:-1, :-1] = at_corners
    cells[1:, :-1] -= at_corners
    cells[:, 1:] -= cells[:, :-1].copy()
    return cells


def _threshold_slopes(levels: Levels, partner: Levels, rho: RealArray, out: RealArray) -> None:
    """Write dP/dθ into `out`, for the free parameters θ of one input's `levels`.

    `out` is (n_free, n_levels, n_partner_levels, n_tables). Call that input x and its partner y.
    Raising a threshold a moves probability into the cell below it from the cell above, at the rate
    φ(a) × P(y in the cell's range | x = a). Given x = a, y has mean ρa and variance 1 − ρ².
    """
    if not len(out):
        return
    a, b = levels.thresholds[:, None], partner.thresholds[None]
    below = ndtr((b - rho * a) / np.sqrt((1 - rho) * (1 + rho)))
    along_edge = np.empty((len(a), b.shape[1] + 1, len(rho)))
    along_edge[:, :-1] = below
    along_edge[:, -1] = 1
    along_edge[:, 1:] -= below
    moved = (levels.directions * normal.density(levels.thresholds))[:, :, None] * along_edge
    out[:, :-1] = moved
    out[:, -1] = 0
    out[:, 1:] -= moved
