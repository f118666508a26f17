"""Estimate ρ from any number of real count tables. This is the way into the package.

The tables are taken in batches. For each, this module chooses the levels, requantizes if asked, and
gives every table to the fastest solver that suits it.
"""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import BoolArray, CountArray, RealArray, join, select
from qcorr_cli.stats import many_bit_solver
from qcorr_cli.stats.exact_solver import solve_exactly
from qcorr_cli.stats.level_choice_and_faults import (
    EstimationMethod,
    choose_levels,
    is_dead,
    level_faults,
    level_map,
)
from qcorr_cli.stats.solver_interface import Solution, TableBatch
from qcorr_cli.stats.threshold_fitting import FINE_LEVELS, merge_levels

_CELLS_PER_BATCH = 1 << 14
"""The number of cells in a batch that keeps a solver's arrays in the processor's cache."""


@dataclass(frozen=True)
class TableFits:
    """The solution of each table, and what its margins show of the two samplers.

    Each array is (n_tables,).
    """

    solution: Solution
    """The estimates, which mean nothing where `dead`. The influence is by recorded level."""
    n: RealArray
    """The number of samples in each table."""
    dead: BoolArray
    """True where an input is dead, or requantizing has put all its samples in one level."""
    step_x: RealArray
    """The spacing of x's thresholds, in σ."""
    step_y: RealArray
    """The spacing of y's thresholds, in σ."""
    level_fault: RealArray
    """The greatest of either input's `level_choice_and_faults.level_faults`, in standard errors."""


def fit_tables(
    counts: CountArray,
    method: EstimationMethod,
    window: tuple[CountArray, CountArray] | None = None,
    n_influences: int = 0,
    compiled: bool = False,
    levels_only: bool = False,
) -> TableFits:
    """Return the fits of (n_x_levels, n_y_levels, n_tables) counts.

    The levels come from each table's own margins, unless `window` gives other level counts of x and
    y, each (n_levels, n_tables). The solution keeps the influence of the last `n_influences` tables
    only. `compiled` allows the numba kernel, which agrees with numpy only to rounding.
    `levels_only` leaves the solution blank.
    """
    return join(
        [
            _fit_batch(
                _as_floats(counts[..., batch]),
                method,
                window and (window[0][:, batch], window[1][:, batch]),
                max(counts.shape[-1] - n_influences - batch.start, 0),
                compiled,
                levels_only,
            )
            for batch in _batch_slices(counts, at_least=16)
        ]
    )


def _fit_batch(
    counts: RealArray,
    method: EstimationMethod,
    window: tuple[CountArray, CountArray] | None,
    first_influence: int,
    compiled: bool,
    levels_only: bool,
) -> TableFits:
    """Fit one batch, overwriting its dead tables. Influences are kept from `first_influence` on."""
    recorded_x, recorded_y, n_tables = counts.shape
    margins = counts.sum(axis=1), counts.sum(axis=0)
    n = margins[0].sum(axis=0)
    dead = is_dead(margins[0]) | is_dead(margins[1])
    faults = [z for side in margins for z in level_faults(side, method.recorded_step).values()]
    # A flat table stands in for a dead one, so that the solvers meet no special case.
    level_counts = [np.where(dead, 1.0, side) for side in window or margins]
    counts[..., dead], is_placeholder = 1, dead.copy()
    (x, x_cuts), (y, y_cuts) = (choose_levels(side, method) for side in level_counts)
    if x_cuts is not None:
        counts = merge_levels(counts, x_cuts)
    if y_cuts is not None:
        counts = merge_levels(counts.swapaxes(0, 1), y_cuts).swapaxes(0, 1)
    if x_cuts is not None or y_cuts is not None:
        dead |= (counts.sum(1).max(0) == n) | (counts.sum(0).max(0) == n)

    if levels_only:
        return TableFits(Solution.blank(n_tables), n, dead, x.step, y.step, np.max(faults, axis=0))

    total = counts.sum(axis=(0, 1))
    sigma_fitted = method.sigma == "fit" and window is None
    fitted_share = np.full(n_tables, float(sigma_fitted))
    if window is not None:
        x, y, fitted_share = x.held(), y.held(), np.minimum(total / level_counts[0].sum(axis=0), 1)
    batch = TableBatch(
        counts / total, total, x, y, fitted_share, np.arange(n_tables) >= first_influence
    )
    if compiled and sigma_fitted and method.estimator == "mle" and counts.shape[:2] == (4, 4):
        solution = _solve_compiled(batch)
    else:
        solution = _solve(batch, method.estimator, sigma_fitted, is_placeholder)

    influence = solution.influence[..., first_influence:].astype(np.float32)
    if x_cuts is not None or y_cuts is not None:
        x_levels = level_map(x_cuts, recorded_x, n_tables)[:, None, first_influence:]
        y_levels = level_map(y_cuts, recorded_y, n_tables)[None, :, first_influence:]
        influence = influence[:, x_levels, y_levels, np.arange(influence.shape[-1])]
    solution = replace(solution, influence=influence)
    return TableFits(solution, n, dead, x.step, y.step, np.max(faults, axis=0))


def _solve(
    batch: TableBatch, estimator: str, sigma_fitted: bool, is_placeholder: BoolArray
) -> Solution:
    """Solve by the many-bit approximation where it applies, and exactly elsewhere."""
    fine = many_bit_solver.applies(batch)
    if min(batch.shares.shape[:2]) > FINE_LEVELS:
        fine |= is_placeholder  # or a gap would take far longer than data
    if not fine.any():
        return _solve_exactly_in_batches(batch, estimator, sigma_fitted)
    approximate = many_bit_solver.solve_many_bit(select(batch, fine), estimator, sigma_fitted)
    return _complete_exactly(approximate, fine, batch, estimator, sigma_fitted)


def _solve_compiled(batch: TableBatch) -> Solution:
    """Solve 2-bit tables with the compiled MLE, and exactly wherever it gives up."""
    from qcorr_cli.stats.two_bit_mle_kernel import solve_two_bit  # numba is slow to load

    compiled, solved = solve_two_bit(batch)
    return _complete_exactly(select(compiled, solved), solved, batch, "mle", sigma_fitted=True)


def _complete_exactly(
    partial: Solution, solved: BoolArray, batch: TableBatch, estimator: str, sigma_fitted: bool
) -> Solution:
    """Return the `partial` solution of the `solved` tables, merged with exact ones of the rest."""
    if solved.all():
        return partial
    rest = _solve_exactly_in_batches(select(batch, ~solved), estimator, sigma_fitted)
    joined_order = np.argsort(~solved, kind="stable")
    return select(join([partial, rest]), np.argsort(joined_order))


def _solve_exactly_in_batches(batch: TableBatch, estimator: str, sigma_fitted: bool) -> Solution:
    slices = _batch_slices(batch.shares, at_least=1)
    return join([solve_exactly(select(batch, part), estimator, sigma_fitted) for part in slices])


def _batch_slices(tables: CountArray, at_least: int) -> list[slice]:
    """Return the slices that divide the tables into batches.

    Tables of up to 4 bits go at least 128 at a time, to spread the cost of numpy's calls, and
    larger ones `at_least` at a time.
    """
    n_cells = tables.shape[0] * tables.shape[1]
    size = max(_CELLS_PER_BATCH // n_cells, 128 if n_cells <= 256 else at_least)
    return [slice(start, start + size) for start in range(0, tables.shape[-1], size)]


def _as_floats(counts: CountArray) -> RealArray:
    """Return a copy as floats, with small tables side by side in memory, as suits the solvers."""
    return counts.astype(float, order="C" if counts[..., 0].size <= 1024 else "K")
