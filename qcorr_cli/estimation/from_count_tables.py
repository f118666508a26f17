"""Estimate ρ from a batch's count tables, with errors that allow for dependence between samples.

The dependence is measured in the batch's snippets, from each sample's influence on the estimate.
"""

import numpy as np

from qcorr_cli.array_helpers import (
    Array,
    BoolArray,
    IntArray,
    RealArray,
    any_along_last,
    ratio,
    sum_by,
)
from qcorr_cli.compilation.when_to_compile import FIT_COST, worth_compiling
from qcorr_cli.correlator.accumulation import AccumulatorLayout
from qcorr_cli.correlator.integration_assembly import IntegrationBatch
from qcorr_cli.correlator.kernels.count_table_plan import PARTS
from qcorr_cli.estimation.estimates import Estimates, RhoShift
from qcorr_cli.estimation.flagging import MIN_INDEPENDENT_SAMPLES
from qcorr_cli.stats.bursts_and_bit_errors import without_strays
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod, is_dead
from qcorr_cli.stats.serial_correlation import VarianceFactors, measure_dependence, part_weights
from qcorr_cli.stats.table_fits import TableFits, fit_tables

_SNIPPET_VALUES_AT_ONCE = 1 << 18
_MIN_SECTION_SAMPLES = 8
"""The shortest section of a snippet that has its own mean taken out."""
_MIN_SNIPPET_SAMPLES = 256
"""The fewest valid samples in the snippets. With fewer, a pair keeps its last measurement."""


class TableEstimator:
    """A fitter of count tables that remembers the dependence from one batch to the next."""

    def __init__(
        self,
        layout: AccumulatorLayout,
        method: EstimationMethod,
        integrations_per_sigma: int,
        drops_strays: bool,
    ) -> None:
        self._layout = layout
        self._method = method
        self._integrations_per_sigma = integrations_per_sigma
        self._drops_strays = drops_strays
        n_parts = len(part_weights(layout.table_shape[0]))
        self.dependence = VarianceFactors.none(len(layout.grid.pairs), n_parts)
        self._power_serial = np.ones(len(layout.grid.pairs))
        self._n_solved = 0

    def estimates(
        self, batch: IntegrationBatch, serial: RealArray, by_bandpass: BoolArray, levels_only: bool
    ) -> Estimates:
        """Return the estimates that a batch's count tables give.

        In the pairs marked `by_bandpass`, the variance factor `serial` stands in for the snippets.
        Both are (n_pairs,). `levels_only` is for a ρ that will come from lags alone.
        """
        tables = batch.accumulation.tables
        n_bins, n_pairs, n_tables = shape = tables.shape[:3]
        # The snippets are read against the whole batch's table, which is fitted as a last bin.
        if n_bins > 1 and batch.snippets:
            tables = np.concatenate([tables, tables.sum(axis=0, keepdims=True, dtype=np.int64)])
        by_table = np.moveaxis(tables.reshape(-1, *tables.shape[-2:]), 0, -1)
        held = self._held_levels(tables, n_bins) if self._integrations_per_sigma > 1 else None
        # Only the integrations so far decide, so that the last digits depend on nothing else.
        self._n_solved += by_table.shape[-1]
        n_counted = (batch.start + batch.length) * n_pairs * n_tables
        compiled = worth_compiling(max(self._n_solved * FIT_COST, n_counted))
        counts = without_strays(by_table) if self._drops_strays else by_table
        n_influences = n_pairs * n_tables * bool(batch.snippets)
        fits = fit_tables(counts, self._method, held, n_influences, compiled, levels_only)
        self._update_dependence(batch, fits.solution.influence)
        self.dependence.between_samples[by_bandpass] = serial[by_bandpass, None]
        return describe_fits(fits, shape, self.dependence, self._power_serial)

    def _held_levels(self, tables: IntArray, n_bins: int) -> tuple[RealArray, RealArray]:
        """Return x's and y's level counts over the --sigma-window round each table.

        Each phase bin is pooled by itself. Both arrays are (n_levels, n_tables).
        """
        integrations, phase_bins = np.divmod(np.arange(n_bins), self._layout.n_phase_bins)
        group = (
            integrations // self._integrations_per_sigma * self._layout.n_phase_bins + phase_bins
        )
        sides = []
        for axis in (-1, -2):
            counts = tables.sum(axis=axis, dtype=float)
            counts *= ~is_dead(np.moveaxis(counts, -1, 0))[..., None]
            sums = sum_by(counts[:n_bins], group, group.max() + 1)
            pooled = counts[n_bins:] * min(self._integrations_per_sigma, integrations[-1] + 1)
            sides.append(np.concatenate([sums[group], pooled]).reshape(-1, counts.shape[-1]).T)
        return sides[0], sides[1]

    def _update_dependence(self, batch: IntegrationBatch, influence: RealArray) -> None:
        """Measure the dependence anew, from the influence of each sample in the snippets."""
        if not batch.snippets:
            return
        grid, length = self._layout.grid, self._layout.snippet_length
        n_tables, n_x, n_y = self._layout.table_shape
        snippets = list(batch.snippets.values())
        x, y, x_valid, y_valid = (
            np.concatenate([getattr(snippet, name) for snippet in snippets], axis=-1)
            for name in ("x", "y", "x_valid", "y_valid")
        )
        x_index, y_index = (np.unique(side, return_inverse=True)[1] for side in grid.pairs.T)
        breaks = _breaks(list(batch.snippets), self._layout)
        lookup = np.ascontiguousarray(np.moveaxis(influence, -1, 1)).reshape(len(influence), -1)
        x_parts, y_parts = np.array(PARTS[:n_tables]).T

        step = max(_SNIPPET_VALUES_AT_ONCE // (x.shape[-1] * n_tables), 1)
        for first in range(0, len(grid.pairs), step):
            pairs = np.arange(first, min(first + step, len(grid.pairs)))
            valid = x_valid[x_index[pairs]] & y_valid[y_index[pairs]]
            cells = x[x_index[pairs, None], x_parts].astype(np.uint16) * n_y
            cells += y[y_index[pairs, None], y_parts]
            tables = (pairs[:, None] * n_tables + np.arange(n_tables)) * (n_x * n_y)
            measured = measure_dependence(
                lookup.take(cells + tables[..., None], 1), valid, breaks, length
            )
            usable = np.count_nonzero(valid, axis=1) >= _MIN_SNIPPET_SAMPLES
            self.dependence.between_tables[pairs[usable]] = measured.between_tables[usable]
            self.dependence.between_samples[pairs[usable]] = measured.between_samples[usable]
            if self._method.sigma == "known" or self._integrations_per_sigma > 1:
                sizes = np.abs(cells // n_y - np.float32((n_x - 1) / 2))
                factors = measure_dependence(sizes[None], valid, breaks, length).between_samples
                self._power_serial[pairs[usable]] = factors[usable].max(axis=1)


def _breaks(positions: list[int], layout: AccumulatorLayout) -> IntArray:
    """Return where snippets, integrations and phase bins begin, in the snippets laid end to end."""
    length = layout.snippet_length
    integration_length = max(layout.grid.integration_length, _MIN_SECTION_SAMPLES)
    breaks: list[int] = []
    for index, at in enumerate(positions):
        starts = [0, *range(-at % integration_length, length, integration_length)]
        if layout.fold and layout.fold.bin_length >= _MIN_SECTION_SAMPLES:
            starts += (layout.fold.bins(range(at, at + length)).starts - at).tolist()
        breaks += [index * length + start for start in starts]
    return np.unique(breaks)


def describe_fits(
    fits: TableFits,
    shape: tuple[int, ...],
    dependence: VarianceFactors,
    power_serial: RealArray | float = 1.0,
) -> Estimates:
    """Return the estimates of the first fits, which are laid out as (n_bins, n_pairs, n_tables).

    `power_serial` is what dependence does to the variance of x's power. At high ρ that is far more
    than it does to the MLE's, and it decides whether assumed levels are significantly wrong.
    """
    weights, solution = part_weights(shape[2]), fits.solution

    def shaped(values: Array) -> Array:
        return values[: np.prod(shape)].reshape(shape)

    n, dead = np.rint(shaped(fits.n)[..., 0]), any_along_last(shaped(fits.dead))
    blank = np.where(dead, np.nan, 1.0)[..., None]

    def both_parts(values: RealArray) -> RealArray:
        missing = np.full((*n.shape, 2 - len(weights)), np.nan)
        return np.concatenate([values * blank, missing], axis=-1)

    serial = np.maximum(dependence.between_samples.max(axis=1), 1)
    factor = dependence.between_tables * dependence.between_samples
    variance = ratio(shaped(solution.variance), n[..., None])
    table_error = np.sqrt(variance * serial[:, None])

    def shift(test: RealArray, test_serial: RealArray) -> RhoShift:
        in_errors = ratio(shaped(test[0]), table_error, np.inf)
        return RhoShift(in_errors, shaped(test[1]) / np.sqrt(test_serial)[:, None])

    return Estimates(
        n=n,
        rho=both_parts(shaped(solution.rho) @ weights.T),
        error=both_parts(np.sqrt(variance @ weights.T**2 * factor)),
        bound=np.sqrt(ratio(shaped(solution.bound) @ weights[0] ** 2, n)) * blank[..., 0],
        steps=np.stack([shaped(step).mean(axis=-1) for step in (fits.step_x, fits.step_y)], -1)
        * blank,
        serial=serial * np.ones(n.shape),
        min_samples=MIN_INDEPENDENT_SAMPLES * serial * np.ones(n.shape),
        dead=dead,
        boundary=any_along_last(shaped(solution.boundary)),
        converged=~any_along_last(~shaped(solution.converged)),
        level_fault=shaped(fits.level_fault).max(axis=-1),
        bias=both_parts(shaped(solution.bias) @ weights.T),
        mismatch=shift(solution.mismatch, np.maximum(serial, power_serial)),
        misfit=shift(solution.misfit, serial),
        unsteady=RhoShift.none(n.shape),
        common_bursts=np.zeros(n.shape),
        by_saturation=np.zeros(n.shape),
        by_lines=np.zeros(n.shape),
        n_missing=np.zeros(n.shape),
        n_stuck=np.zeros(n.shape),
    )
