"""Estimate ρ from a batch's count tables, with errors that allow for dependence between samples.

The dependence is measured in the batch's snippets, from each sample's influence on the estimate.
"""

from dataclasses import replace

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
from qcorr_cli.checks.changing_power import as_columns, van_vleck_rho
from qcorr_cli.compilation.when_to_compile import FIT_COST, worth_compiling
from qcorr_cli.correlator.accumulation import AccumulatorLayout
from qcorr_cli.correlator.configuration import SigmaWindow
from qcorr_cli.correlator.integration_assembly import IntegrationBatch
from qcorr_cli.correlator.kernels.count_table_plan import PARTS
from qcorr_cli.estimates import ErrorModel, Estimates, RhoShift
from qcorr_cli.estimation.flagging import MIN_INDEPENDENT_SAMPLES
from qcorr_cli.job_request import CleaningSettings
from qcorr_cli.power_spectra import at_all_frequencies, block_spectra, squared_magnitudes
from qcorr_cli.stats.bursts_and_bit_errors import without_strays
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod, is_dead
from qcorr_cli.stats.moment_estimators import statistic_of
from qcorr_cli.stats.serial_correlation import (
    VarianceFactors,
    centred,
    factor_between_tables,
    measure_dependence,
    part_weights,
)
from qcorr_cli.stats.solver_interface import UNCORRECTED
from qcorr_cli.stats.table_fits import TableFits, fit_tables

_SNIPPET_VALUES_AT_ONCE = 1 << 18
_MIN_SNIPPET_SAMPLES = 256
"""The fewest valid samples in the snippets from which dependence is measured."""
_BANDPASS_POINTS = 256
_PULSED_POWER_RMS = 0.03
"""The relative rms of the power above which a signal counts as pulsed.

A polarized step of that size widens the error from the snippets by a fifth.
"""
_MIN_SECTION_SAMPLES = 8
"""The shortest section of a snippet that has its own mean taken out."""


class TableEstimator:
    """The estimator of the zero-lag correlator, which fits count tables."""

    def __init__(
        self,
        layout: AccumulatorLayout,
        method: EstimationMethod,
        sigma_window: SigmaWindow,
        cleaning: CleaningSettings,
    ) -> None:
        self._layout, self._method, self._drops_strays = layout, method, cleaning.remove_bursts
        self._integrations_per_sigma = sigma_window.n_integrations
        self.n_phase_bins, self._n_solved = layout.n_phase_bins, 0

    def estimate(self, batch: IntegrationBatch) -> tuple[Estimates, ErrorModel]:
        """Return a batch's estimates from its count tables, and what is known of their noise."""
        accumulation = batch.accumulation
        fits = self._fit(batch, levels_only=False)
        dependence, power_serial, colour = self._measure_dependence(batch, fits.solution.influence)
        # In a snippet a pulse would pass for dependence, so there the bandpasses stand in.
        # Lines are left out of them, since the estimator adds the noise of those that have any.
        continuum = colour
        if (lines := accumulation.lines) is not None:
            n_with_lines = lines.n.sum(axis=0)
            without_lines = ratio(lines.continuum_serial.sum(axis=0), n_with_lines)
            continuum = np.where(n_with_lines > 0, without_lines, colour)
        for weighted in filter(None, (accumulation.by_power_class, accumulation.by_sigma_window)):
            is_pulsed = (weighted.power_spread > _PULSED_POWER_RMS**2) & weighted.changes(colour)
            chosen = is_pulsed.any(axis=0)
            dependence.between_samples[chosen] = continuum[chosen, None]
        estimates = describe_fits(fits, accumulation.tables.shape[:3], dependence, power_serial)
        between_tables, method = dependence.between_tables, self._method
        is_efficient = method.sigma == "fit" and method.estimator not in UNCORRECTED
        if self._layout.fold and self._layout.table_shape[0] == 4 and is_efficient:
            # The snippets mix all phases, while this factor depends on each phase bin's own ρ.
            separate = estimates.error**2 / between_tables
            per_sample = separate / dependence.between_samples * estimates.n[..., None]
            between_tables = factor_between_tables(estimates.rho, per_sample)
            estimates = replace(estimates, error=np.sqrt(separate * between_tables))

        unweighted = estimates.rho - np.nan_to_num(estimates.bias)
        # A mean product with σ assumed is too noisy at high ρ for the checks to rest on.
        is_sigma_fitted = method.sigma == "fit" and self._integrations_per_sigma == 1
        needs_own = ~estimates.dead & (
            statistic_of(method.estimator, is_sigma_fitted) == "covariance"
        )
        if (classes := accumulation.by_power_class) is not None:
            needs_own |= classes.n_intervals > 1.5
        if needs_own.any():
            rho = van_vleck_rho(accumulation.tables[needs_own])
            unweighted[needs_own] = np.stack([rho.real, rho.imag], axis=-1)
        white = estimates.error**2 / dependence.between_samples
        factor = between_tables * dependence.between_samples
        return estimates, ErrorModel(np.maximum(colour, 1), white, factor, unweighted)

    def levels_alone(self, batch: IntegrationBatch, serial: RealArray) -> Estimates:
        """Return estimates without ρ, for pairs whose variance factors are `serial`."""
        shape = batch.accumulation.tables.shape[:3]
        dependence = VarianceFactors.none(shape[1], len(part_weights(shape[2])))
        dependence.between_samples[:] = serial[:, None]
        return describe_fits(self._fit(batch, levels_only=True), shape, dependence)

    def _fit(self, batch: IntegrationBatch, levels_only: bool) -> TableFits:
        tables = batch.accumulation.tables
        n_bins, n_pairs, n_tables = tables.shape[:3]
        # The snippets are read against the whole batch's table, which is fitted as a last bin.
        if n_bins > 1 and batch.snippets:
            tables = np.concatenate([tables, tables.sum(axis=0, keepdims=True, dtype=np.int64)])
        by_table = as_columns(tables)
        held = self._held_levels(tables, n_bins) if self._integrations_per_sigma > 1 else None
        # Only the integrations so far decide, so that the last digits depend on nothing else.
        self._n_solved += by_table.shape[-1]
        n_counted = (batch.start + batch.length) * n_pairs * n_tables
        compiled = worth_compiling(max(self._n_solved * FIT_COST, n_counted))
        counts = without_strays(by_table) if self._drops_strays else by_table
        n_influences = n_pairs * n_tables * bool(batch.snippets)
        return fit_tables(counts, self._method, held, n_influences, compiled, levels_only)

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

    def _measure_dependence(
        self, batch: IntegrationBatch, influence: RealArray
    ) -> tuple[VarianceFactors, RealArray, RealArray]:
        """Return what dependence between samples does to variances, from the batch's snippets.

        The results are the factors for this estimate, for x's power, and for any weak ρ. They are
        1 for a pair with too few valid samples there.
        """
        grid, length = self._layout.grid, self._layout.snippet_length
        n_tables, n_x, n_y = self._layout.table_shape
        dependence = VarianceFactors.none(len(grid.pairs), len(part_weights(n_tables)))
        power_serial, colour = np.ones((2, len(grid.pairs)))
        if not batch.snippets:
            return dependence, power_serial, colour
        x, y, x_valid, y_valid = (
            np.concatenate([getattr(snippet, name) for snippet in batch.snippets.values()], axis=-1)
            for name in ("x", "y", "x_valid", "y_valid")
        )
        x_index, y_index = (np.unique(side, return_inverse=True)[1] for side in grid.pairs.T)
        with_tail = not self._layout.is_of_older_counts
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
                lookup.take(cells + tables[..., None], 1), valid, breaks, length, with_tail
            )
            usable = np.count_nonzero(valid, axis=1) >= _MIN_SNIPPET_SAMPLES
            dependence.between_tables[pairs[usable]] = measured.between_tables[usable]
            dependence.between_samples[pairs[usable]] = measured.between_samples[usable]
            factors = _bandpass_factor(x[x_index[pairs]], y[y_index[pairs]], valid)
            colour[pairs[usable]] = factors[usable]
            if self._method.sigma == "known" or self._integrations_per_sigma > 1:
                sizes = np.abs(cells // n_y - np.float32((n_x - 1) / 2))
                factors = measure_dependence(sizes[None], valid, breaks, length).between_samples
                power_serial[pairs[usable]] = factors[usable].max(axis=1)
        return dependence, power_serial, colour


def _bandpass_factor(x: IntArray, y: IntArray, valid: BoolArray) -> RealArray:
    """Return the mean of P_x P_y over the band, for spectra P with a mean of 1, (n_pairs,).

    It is the factor by which the bandpasses raise the variance of a weak ρ. x and y are levels of
    (n_pairs, n_parts, n_samples). Each block counts alike, so a burst in one does not decide.
    """
    powers = []
    for levels in (x, y):
        parts = centred(levels.astype(np.float32), valid[:, None], np.zeros(1, int))
        series = parts[:, 0] if parts.shape[1] == 1 else parts[:, 0] + 1j * parts[:, 1]
        power = squared_magnitudes(block_spectra(series.reshape(len(x), -1, _BANDPASS_POINTS)))
        weights = ratio(1, power.sum(axis=-1)).astype(np.float32)
        # Products of different blocks alone, or a high ρ would pass for a narrow band.
        halves = [np.einsum("pbf,pb->pf", power[:, i::2], weights[:, i::2]) for i in (0, 1)]
        power = at_all_frequencies(np.stack(halves), _BANDPASS_POINTS)
        powers.append(ratio(power, power.mean(axis=-1, keepdims=True), 1.0))
    return (powers[0] * powers[1][::-1]).mean(axis=(0, 2))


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

    misfit = shift(solution.misfit, serial)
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
        level_mismatch=shift(solution.mismatch, np.maximum(serial, power_serial)),
        misfit=misfit,
        is_misfit=misfit.moves_rho,
        is_unsteady=np.zeros(n.shape, bool),
        is_roughly_corrected=np.zeros(n.shape, bool),
        has_tones=np.zeros(n.shape, bool),
        n_missing=np.zeros(n.shape),
        n_stuck=np.zeros(n.shape),
    )
