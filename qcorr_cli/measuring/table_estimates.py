"""Turn windows of count tables into rows."""

import numpy as np

from qcorr_cli.arrays import Array, ratio
from qcorr_cli.counting.counters import WORTH_COMPILING
from qcorr_cli.counting.plan import PARTS
from qcorr_cli.measuring import flags
from qcorr_cli.measuring.tally import Tally, Window
from qcorr_cli.output.columns import Batch
from qcorr_cli.stats.pairs import Dependence, measure_dependence, part_weights
from qcorr_cli.stats.quantizer import bits_of
from qcorr_cli.stats.sampler import Method, is_dead
from qcorr_cli.stats.tables import TableFits, fit_tables

_PROBE_VALUES_AT_ONCE = 1 << 18
_TABLES_WORTH_COMPILING = 3 * 10**4
_ENOUGH_PROBED = 256
"""With fewer valid samples in the probe, a pair keeps its last measurement."""


class WindowEstimator:
    def __init__(self, tally: Tally, method: Method, rows_per_sigma: int) -> None:
        self._tally, self._method, self._rows_per_sigma = tally, method, rows_per_sigma
        self._weights = part_weights(tally.table_shape[0])
        self._dependence = Dependence.none(len(tally.grid.pairs), len(self._weights))
        self._power_serial = np.ones(len(tally.grid.pairs))
        self._n_solved = 0

    def rows(self, window: Window) -> Batch:
        grid, tables = self._tally.grid, window.tables
        n_rows, n_pairs, n_tables = tables.shape[:3]
        # The probe is read against the whole window's table, which joins the batch as a last row.
        if n_rows > 1:
            tables = np.concatenate([tables, tables.sum(axis=0, keepdims=True, dtype=np.int64)])
        by_table = np.moveaxis(tables.reshape(-1, *tables.shape[-2:]), 0, -1)
        held = self._held_levels(tables, n_rows) if self._rows_per_sigma > 1 else None
        # Decided by the rows so far alone, so that the last digits depend on nothing else.
        self._n_solved += by_table.shape[-1]
        n_counted = (window.start + window.length) * n_pairs * n_tables
        compiled = self._n_solved > _TABLES_WORTH_COMPILING or n_counted > WORTH_COMPILING
        fits = fit_tables(by_table, self._method, held, n_pairs * n_tables, compiled)
        self._probe(window, fits.solution.influence)

        starts, lengths = grid.row_bounds(window.start, window.length)
        expected = lengths[:, None] * (1 - 1.5 * self._tally.header_share)
        shape = n_rows, n_pairs, n_tables
        columns = describe_fits(fits, shape, self._dependence, expected, self._power_serial)
        bits = bits_of(self._method.n_levels(min(self._tally.table_shape[1:])))
        return {
            **grid.leading_columns(starts, lengths),
            **columns,
            "estimator": np.full(n_rows * n_pairs, self._method.estimator),
            "bits": np.full(n_rows * n_pairs, bits),
        }

    def _held_levels(self, tables: Array, n_rows: int) -> tuple[Array, Array]:
        """For each table, the level counts of the --sigma-window round it."""
        group = np.arange(n_rows) // self._rows_per_sigma
        sides = []
        for axis in (-1, -2):
            counts = np.moveaxis(tables.sum(axis=axis, dtype=float), -1, 0)
            counts *= ~is_dead(counts)
            sums = np.add.reduceat(
                counts[:, :n_rows], np.flatnonzero(np.diff(group, prepend=-1)), 1
            )
            pooled = counts[:, n_rows:] * min(self._rows_per_sigma, n_rows)
            sides.append(np.concatenate([sums[:, group], pooled], axis=1).reshape(len(counts), -1))
        return sides[0], sides[1]

    def _probe(self, window: Window, influence: Array) -> None:
        """Update the dependence from the influence of each of the probe's samples."""
        if not window.snippets:
            return
        grid, length = self._tally.grid, self._tally.snippet_length
        n_tables, n_x, n_y = self._tally.table_shape
        snippets = list(window.snippets.values())
        x, y, x_valid, y_valid = (
            np.concatenate([getattr(snippet, name) for snippet in snippets], axis=-1)
            for name in ("x", "y", "x_valid", "y_valid")
        )
        x_index, y_index = (np.unique(side, return_inverse=True)[1] for side in grid.pairs.T)
        breaks = _breaks(list(window.snippets), length, grid.row_length)
        lookup = np.ascontiguousarray(np.moveaxis(influence, -1, 1)).reshape(len(influence), -1)
        x_parts, y_parts = np.array(PARTS[:n_tables]).T

        step = max(_PROBE_VALUES_AT_ONCE // (x.shape[-1] * n_tables), 1)
        for first in range(0, len(grid.pairs), step):
            pairs = np.arange(first, min(first + step, len(grid.pairs)))
            valid = x_valid[x_index[pairs]] & y_valid[y_index[pairs]]
            cells = x[x_index[pairs, None], x_parts].astype(np.uint16) * n_y
            cells += y[y_index[pairs, None], y_parts]
            tables = (pairs[:, None] * n_tables + np.arange(n_tables)) * (n_x * n_y)
            found = measure_dependence(
                lookup.take(cells + tables[..., None], 1), valid, breaks, length
            )
            usable = np.count_nonzero(valid, axis=1) >= _ENOUGH_PROBED
            self._dependence.between_tables[pairs[usable]] = found.between_tables[usable]
            self._dependence.between_samples[pairs[usable]] = found.between_samples[usable]
            if self._method.sigma == "known" or self._rows_per_sigma > 1:
                sizes = np.abs(cells // n_y - np.float32((n_x - 1) / 2))
                factors = measure_dependence(sizes[None], valid, breaks, length).between_samples
                self._power_serial[pairs[usable]] = factors[usable].max(axis=1)


def _breaks(positions: list[int], length: int, row_length: int) -> Array:
    """Where snippets and rows begin, among the snippets laid end to end."""
    row_length = max(row_length, 8)
    return np.unique(
        [
            index * length + within
            for index, at in enumerate(positions)
            for within in [0, *range(-at % row_length, length, row_length)]
        ]
    )


def describe_fits(
    fits: TableFits,
    shape: tuple[int, int, int],
    dependence: Dependence,
    expected: Array | float,
    power_serial: Array | float = 1.0,
) -> Batch:
    """The measured columns and flags of the first (n_rows, n_pairs, n_tables) fits.

    `power_serial` is what dependence does to the variance of x's power. At high ρ that is far more
    than it does to the MLE's, and it decides whether assumed levels are significantly wrong.
    """
    weights, solution = part_weights(shape[2]), fits.solution

    def each(values: Array) -> Array:
        return values[: np.prod(shape)].reshape(shape)

    n = each(fits.n)[..., 0]
    dead = each(fits.dead).any(axis=-1)
    blank = np.where(dead, np.nan, 1.0)
    serial = np.maximum(dependence.between_samples.max(axis=1), 1)
    factor = dependence.between_tables * dependence.between_samples
    rho = each(solution.rho) @ weights.T * blank[..., None]
    error = np.sqrt(ratio(each(solution.variance) @ weights.T**2 * factor, n[..., None]))
    error *= blank[..., None]
    table_error = np.sqrt(ratio(each(solution.variance), n[..., None]) * serial[:, None])

    def disagrees(test: Array, own_serial: Array = serial) -> Array:
        significant = each(test[1]) > flags.SIGNIFICANT * np.sqrt(own_serial)[:, None]
        return (significant & (each(test[0]) > table_error)).any(axis=-1)

    few = n < flags.FEW_SAMPLES * serial
    mismatched = disagrees(solution.mismatch, np.maximum(serial, power_serial)) & ~few
    badly_set = each(fits.level_fault).max(axis=-1) > flags.SIGNIFICANT * np.sqrt(2 * serial)
    no_value = np.full(n.size, np.nan)
    return {
        "n": n.ravel().astype(np.int64),
        "rho": rho[..., 0].ravel(),
        "rho_err": error[..., 0].ravel(),
        "rho_crb": (np.sqrt(ratio(each(solution.bound) @ weights[0] ** 2, n)) * blank).ravel(),
        "rho_imag": rho[..., 1].ravel() if len(weights) > 1 else no_value,
        "rho_imag_err": error[..., 1].ravel() if len(weights) > 1 else no_value,
        "threshold_x": (each(fits.step_x).mean(axis=-1) * blank).ravel(),
        "threshold_y": (each(fits.step_y).mean(axis=-1) * blank).ravel(),
        "flags": flags.as_text(
            n.shape,
            dead=dead & (n >= flags.FEW_SAMPLES),
            lost=n < expected,
            few=few & (n > 0),
            levels=(badly_set | mismatched) & ~dead,
            misfit=disagrees(solution.misfit) & ~mismatched & ~few & ~dead,
            biased=(np.abs(each(solution.bias) @ weights.T) > error).any(axis=-1),
            boundary=each(solution.boundary).any(axis=-1) & ~dead,
            unconverged=~each(solution.converged).all(axis=-1) & ~dead,
        ),
    }
