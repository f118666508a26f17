"""Estimate ρ from any number of real count tables."""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.arrays import BoolArray, CountArray, RealArray, join, select
from qcorr_cli.stats import many_bit
from qcorr_cli.stats.exact_estimators import solve_exactly
from qcorr_cli.stats.problem_and_solution import Problem, Solution
from qcorr_cli.stats.sampler_levels import Method, choose_levels, is_dead, level_faults, level_map
from qcorr_cli.stats.thresholds import FINE_LEVELS, merge_levels

_CELLS_PER_BATCH = 1 << 14
"""Keeps the solver's temporaries in the processor's cache."""


@dataclass(frozen=True)
class TableFits:
    """Each array is (n_tables,). The steps are the thresholds' spacing, in σ."""

    solution: Solution
    """Meaningless where `dead`. Its influence is indexed by recorded level."""
    n: RealArray
    dead: BoolArray
    step_x: RealArray
    step_y: RealArray
    level_fault: RealArray
    """The worst of `sampler.level_faults` for either input."""


def fit_tables(
    counts: CountArray,
    method: Method,
    window: tuple[CountArray, CountArray] | None = None,
    n_influences: int = 0,
    compiled: bool = False,
    levels_only: bool = False,
) -> TableFits:
    """Fit (n_x_levels, n_y_levels, n_tables) counts.

    `window` gives level counts of x and y, (n_levels, n_tables), to take the levels from instead.
    The solution keeps the influence of the last `n_influences` tables only. `compiled` allows the
    numba kernel, which agrees with numpy only to rounding. `levels_only` leaves the solution blank.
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
            for batch in _batches(counts, at_least=16)
        ]
    )


def _batches(tables: CountArray, at_least: int) -> list[slice]:
    """Tables of up to 4 bits go at least 128 at a time, to spread the cost of numpy's calls."""
    cells = tables.shape[0] * tables.shape[1]
    size = max(_CELLS_PER_BATCH // cells, 128 if cells <= 256 else at_least)
    return [slice(start, start + size) for start in range(0, tables.shape[-1], size)]


def _as_floats(counts: CountArray) -> RealArray:
    """In the order of memory that suits the solvers: many small tables side by side."""
    return counts.astype(float, order="C" if counts[..., 0].size <= 1024 else "K")


def _solve_exactly(problem: Problem, estimator: str, sigma_fitted: bool) -> Solution:
    batches = _batches(problem.shares, at_least=1)
    return join([solve_exactly(select(problem, part), estimator, sigma_fitted) for part in batches])


def _fit_batch(
    counts: RealArray,
    method: Method,
    window: tuple[CountArray, CountArray] | None,
    first_kept: int,
    compiled: bool,
    levels_only: bool,
) -> TableFits:
    recorded_x, recorded_y, n_tables = counts.shape
    own = counts.sum(axis=1), counts.sum(axis=0)
    n = own[0].sum(axis=0)
    dead = is_dead(own[0]) | is_dead(own[1])
    faults = [z for side in own for z in level_faults(side, method.recorded_step).values()]
    # A flat table stands in for a dead one, so that the solvers meet no special case.
    sources = [np.where(dead, 1.0, side) for side in window or own]
    counts[..., dead], stands_in = 1, dead.copy()
    (x, x_cuts), (y, y_cuts) = (choose_levels(side, method) for side in sources)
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
    own_share = np.full(n_tables, float(sigma_fitted))
    if window is not None:
        x, y, own_share = x.held(), y.held(), np.minimum(total / sources[0].sum(axis=0), 1)
    problem = Problem(counts / total, total, x, y, own_share, np.arange(n_tables) >= first_kept)
    if compiled and sigma_fitted and method.estimator == "mle" and counts.shape[:2] == (4, 4):
        solution = _solve_compiled(problem)
    else:
        solution = _solve(problem, method.estimator, sigma_fitted, stands_in)

    influence = solution.influence[..., first_kept:].astype(np.float32)
    if x_cuts is not None or y_cuts is not None:
        rows = level_map(x_cuts, recorded_x, n_tables)[:, None, first_kept:]
        columns = level_map(y_cuts, recorded_y, n_tables)[None, :, first_kept:]
        influence = influence[:, rows, columns, np.arange(influence.shape[-1])]
    solution = replace(solution, influence=influence)
    return TableFits(solution, n, dead, x.step, y.step, np.max(faults, axis=0))


def _solve(problem: Problem, estimator: str, sigma_fitted: bool, unused: BoolArray) -> Solution:
    fine = many_bit.applies(problem)
    if min(problem.shares.shape[:2]) > FINE_LEVELS:
        fine |= unused  # or a gap would take far longer than data
    if not fine.any():
        return _solve_exactly(problem, estimator, sigma_fitted)
    first = many_bit.solve_many_bit(select(problem, fine), estimator, sigma_fitted)
    return _completed(first, fine, problem, estimator, sigma_fitted)


def _solve_compiled(problem: Problem) -> Solution:
    from qcorr_cli.stats.two_bit_mle_kernel import solve_two_bit  # numba is slow to load

    first, solved = solve_two_bit(problem)
    return _completed(select(first, solved), solved, problem, "mle", sigma_fitted=True)


def _completed(
    first: Solution, solved: BoolArray, problem: Problem, estimator: str, sigma_fitted: bool
) -> Solution:
    """A shortcut's solution for some tables, with the exact one for the rest."""
    if solved.all():
        return first
    rest = _solve_exactly(select(problem, ~solved), estimator, sigma_fitted)
    joined_order = np.argsort(~solved, kind="stable")
    return select(join([first, rest]), np.argsort(joined_order))
