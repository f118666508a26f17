"""Estimates from a window's count tables and its probe."""

import numpy as np

from qcorr_cli.arrays import Array, BoolArray, IntArray, RealArray, any_along_last, ratio, sum_by
from qcorr_cli.compilation.when_to_compile import FIT_COST, worth_compiling
from qcorr_cli.correlator.accumulation import AccumulatorLayout
from qcorr_cli.correlator.batching import IntegrationBatch
from qcorr_cli.correlator.kernels.count_tables_reference import PARTS
from qcorr_cli.estimation.estimates import Estimates, Shift
from qcorr_cli.estimation.flagging import FEW_SAMPLES
from qcorr_cli.stats.outliers import without_strays
from qcorr_cli.stats.sampler_levels import Method, is_dead
from qcorr_cli.stats.serial_correlation import Dependence, measure_dependence, part_weights
from qcorr_cli.stats.table_fits import TableFits, fit_tables

_PROBE_VALUES_AT_ONCE = 1 << 18
_SHORTEST_PIECE = 8
"""Of the probe, whose mean is taken out."""
_ENOUGH_PROBED = 256
"""With fewer valid samples in the probe, a pair keeps its last measurement."""


class TableEstimator:
    """Remembers the dependence between samples from one window to the next."""

    def __init__(
        self, layout: AccumulatorLayout, method: Method, rows_per_sigma: int, drops_strays: bool
    ) -> None:
        self._layout, self._method, self._rows_per_sigma = layout, method, rows_per_sigma
        self._drops_strays = drops_strays
        n_parts = len(part_weights(layout.table_shape[0]))
        self.dependence = Dependence.none(len(layout.grid.pairs), n_parts)
        self._power_serial = np.ones(len(layout.grid.pairs))
        self._n_solved = 0

    def estimates(
        self, window: IntegrationBatch, serial: RealArray, by_bandpass: BoolArray, levels_only: bool
    ) -> Estimates:
        """`serial`, from the bandpasses, stands in for the probe in the pairs `by_bandpass`.

        `levels_only` is for a ρ that will come from lags alone.
        """
        tables = window.sums.tables
        n_keys, n_pairs, n_tables = shape = tables.shape[:3]
        # The probe is read against the whole window's table, which joins the batch as a last key.
        if n_keys > 1 and window.snippets:
            tables = np.concatenate([tables, tables.sum(axis=0, keepdims=True, dtype=np.int64)])
        by_table = np.moveaxis(tables.reshape(-1, *tables.shape[-2:]), 0, -1)
        held = self._held_levels(tables, n_keys) if self._rows_per_sigma > 1 else None
        # Decided by the rows so far alone, so that the last digits depend on nothing else.
        self._n_solved += by_table.shape[-1]
        n_counted = (window.start + window.length) * n_pairs * n_tables
        compiled = worth_compiling(max(self._n_solved * FIT_COST, n_counted))
        counts = without_strays(by_table) if self._drops_strays else by_table
        n_influences = n_pairs * n_tables * bool(window.snippets)
        fits = fit_tables(counts, self._method, held, n_influences, compiled, levels_only)
        self._probe(window, fits.solution.influence)
        self.dependence.between_samples[by_bandpass] = serial[by_bandpass, None]
        return describe_fits(fits, shape, self.dependence, self._power_serial)

    def _held_levels(self, tables: IntArray, n_keys: int) -> tuple[RealArray, RealArray]:
        """For each table, the level counts of the --sigma-window round it, in its own bin."""
        rows, bins = np.divmod(np.arange(n_keys), self._layout.n_bins)
        group = rows // self._rows_per_sigma * self._layout.n_bins + bins
        sides = []
        for axis in (-1, -2):
            counts = tables.sum(axis=axis, dtype=float)
            counts *= ~is_dead(np.moveaxis(counts, -1, 0))[..., None]
            sums = sum_by(counts[:n_keys], group, group.max() + 1)
            pooled = counts[n_keys:] * min(self._rows_per_sigma, rows[-1] + 1)
            sides.append(np.concatenate([sums[group], pooled]).reshape(-1, counts.shape[-1]).T)
        return sides[0], sides[1]

    def _probe(self, window: IntegrationBatch, influence: RealArray) -> None:
        """Update the dependence from the influence of each of the probe's samples."""
        if not window.snippets:
            return
        grid, length = self._layout.grid, self._layout.snippet_length
        n_tables, n_x, n_y = self._layout.table_shape
        snippets = list(window.snippets.values())
        x, y, x_valid, y_valid = (
            np.concatenate([getattr(snippet, name) for snippet in snippets], axis=-1)
            for name in ("x", "y", "x_valid", "y_valid")
        )
        x_index, y_index = (np.unique(side, return_inverse=True)[1] for side in grid.pairs.T)
        breaks = _breaks(list(window.snippets), self._layout)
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
            self.dependence.between_tables[pairs[usable]] = found.between_tables[usable]
            self.dependence.between_samples[pairs[usable]] = found.between_samples[usable]
            if self._method.sigma == "known" or self._rows_per_sigma > 1:
                sizes = np.abs(cells // n_y - np.float32((n_x - 1) / 2))
                factors = measure_dependence(sizes[None], valid, breaks, length).between_samples
                self._power_serial[pairs[usable]] = factors[usable].max(axis=1)


def _breaks(positions: list[int], layout: AccumulatorLayout) -> IntArray:
    """Where snippets, rows and phase bins begin, among the snippets laid end to end."""
    length, integration_length = (
        layout.snippet_length,
        max(layout.grid.integration_length, _SHORTEST_PIECE),
    )
    found: list[int] = []
    for index, at in enumerate(positions):
        starts = [0, *range(-at % integration_length, length, integration_length)]
        if layout.fold and layout.fold.bin_length >= _SHORTEST_PIECE:
            starts += (layout.fold.keys(range(at, at + length)).starts - at).tolist()
        found += [index * length + start for start in starts]
    return np.unique(found)


def describe_fits(
    fits: TableFits,
    shape: tuple[int, ...],
    dependence: Dependence,
    power_serial: RealArray | float = 1.0,
) -> Estimates:
    """Of the first (n_keys, n_pairs, n_tables) fits.

    `power_serial` is what dependence does to the variance of x's power. At high ρ that is far more
    than it does to the MLE's, and it decides whether assumed levels are significantly wrong.
    """
    weights, solution = part_weights(shape[2]), fits.solution

    def each(values: Array) -> Array:
        return values[: np.prod(shape)].reshape(shape)

    n, dead = np.rint(each(fits.n)[..., 0]), any_along_last(each(fits.dead))
    blank = np.where(dead, np.nan, 1.0)[..., None]

    def both_parts(values: RealArray) -> RealArray:
        missing = np.full((*n.shape, 2 - len(weights)), np.nan)
        return np.concatenate([values * blank, missing], axis=-1)

    serial = np.maximum(dependence.between_samples.max(axis=1), 1)
    factor = dependence.between_tables * dependence.between_samples
    variance = ratio(each(solution.variance), n[..., None])
    table_error = np.sqrt(variance * serial[:, None])

    def shift(test: RealArray, own_serial: RealArray) -> Shift:
        in_errors = ratio(each(test[0]), table_error, np.inf)
        return Shift(in_errors, each(test[1]) / np.sqrt(own_serial)[:, None])

    return Estimates(
        n=n,
        rho=both_parts(each(solution.rho) @ weights.T),
        error=both_parts(np.sqrt(variance @ weights.T**2 * factor)),
        bound=np.sqrt(ratio(each(solution.bound) @ weights[0] ** 2, n)) * blank[..., 0],
        steps=np.stack([each(step).mean(axis=-1) for step in (fits.step_x, fits.step_y)], -1)
        * blank,
        serial=serial * np.ones(n.shape),
        fewest=FEW_SAMPLES * serial * np.ones(n.shape),
        dead=dead,
        boundary=any_along_last(each(solution.boundary)),
        converged=~any_along_last(~each(solution.converged)),
        level_fault=each(fits.level_fault).max(axis=-1),
        bias=both_parts(each(solution.bias) @ weights.T),
        mismatch=shift(solution.mismatch, np.maximum(serial, power_serial)),
        misfit=shift(solution.misfit, serial),
        unsteady=Shift.none(n.shape),
        common_bursts=np.zeros(n.shape),
        by_saturation=np.zeros(n.shape),
        by_lines=np.zeros(n.shape),
        n_missing=np.zeros(n.shape),
        n_stuck=np.zeros(n.shape),
    )
