"""Estimate ρ and its error from a batch's accumulation, and run the checks on the result.

The job's correlator decides where the estimate comes from: `from_count_tables` or `from_lags`. A
short --sigma-window and the noise of narrow lines then apply to either alike.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from qcorr_cli.array_helpers import BoolArray, IntArray, RealArray, any_along_last, ratio
from qcorr_cli.checks.bursts_and_misfit import find_misfits, shift_by_tones, spike_gain
from qcorr_cli.checks.changing_power import is_unsteady
from qcorr_cli.checks.tones import check_lags, tone_amplitudes
from qcorr_cli.correlator.accumulation import Accumulation, AccumulatorLayout
from qcorr_cli.correlator.configuration import Correlator, CorrelatorConfig
from qcorr_cli.correlator.integration_assembly import IntegrationBatch
from qcorr_cli.estimates import ErrorModel, Estimates, RhoShift
from qcorr_cli.estimation.from_count_tables import TableEstimator
from qcorr_cli.estimation.from_lags import LagEstimator, with_imaginary_part
from qcorr_cli.estimation.saved_counts import format_2_flags
from qcorr_cli.job_request import CleaningSettings
from qcorr_cli.observation.observation import Observation

_MAX_HEADER_SAMPLES = 2 * 640
"""The samples under one Mark4 header of each input.

Headers do not fall evenly into integrations, so one may lose this many more than the average.
"""
_DELAY_ROUNDING_SAMPLES = 3
"""The samples at a recording's ends that a delay may cost by its rounding."""

Overlap = Callable[[IntArray, IntArray], RealArray]
"""A function from integrations' starts and lengths to their samples within y's recording."""


class Estimator:
    """The estimator of one job, which takes its batches in order of time."""

    def __init__(
        self,
        layout: AccumulatorLayout,
        estimate: Callable[[IntegrationBatch], tuple[Estimates, ErrorModel]],
        cleaning: CleaningSettings,
        n_overlapping: Overlap = lambda starts, lengths: lengths * 1.0,
    ) -> None:
        """`estimate` is the estimator of the job's correlator."""
        self._layout, self._estimate, self._cleaning = layout, estimate, cleaning
        self._n_overlapping = n_overlapping

    def estimates(self, batch: IntegrationBatch) -> Estimates:
        """Return the estimates of every bin and pair in a batch, with the checks' verdicts."""
        accumulation = batch.accumulation
        estimates, errors = self._estimate(batch)
        n = accumulation.tables[:, :, 0].sum(axis=(-2, -1), dtype=float)
        starts, lengths = self._layout.grid.integration_bounds(batch.start, batch.length)
        unweighted, is_weighted = errors.unweighted_rho, np.zeros(n.shape, bool)
        if (weighted := accumulation.by_sigma_window) is not None:
            is_weighted, no_value = weighted.covers(estimates.n), 0 * estimates.rho
            used, error = is_weighted[..., None], np.sqrt(weighted.variance * errors.class_factor)
            estimates = replace(
                estimates,
                rho=np.where(used, weighted.rho + no_value, estimates.rho),
                error=np.where(used, error + no_value, estimates.error),
            )
            unweighted = np.where(used, estimates.rho - np.nan_to_num(estimates.bias), unweighted)
        bin_lengths = np.repeat(lengths, self._layout.n_phase_bins)[:, None]
        estimates = _with_line_noise(estimates, errors, accumulation, bin_lengths)
        estimates = self._checked(estimates, errors, accumulation, unweighted, is_weighted)
        n_recorded = n if accumulation.blanked is None else n + accumulation.blanked
        return replace(
            estimates,
            n=n,
            n_missing=self._n_missing(n_recorded, starts, lengths),
            n_stuck=estimates.n_stuck if accumulation.stuck is None else accumulation.stuck,
        )

    def _checked(
        self,
        estimates: Estimates,
        errors: ErrorModel,
        accumulation: Accumulation,
        unweighted: RealArray,
        is_weighted: BoolArray,
    ) -> Estimates:
        """Run the checks, and give each misfit to the flag whose remedy will cure it."""
        nowhere = np.zeros(estimates.n.shape, bool)
        changes, unsteady = nowhere, nowhere
        for weighted in filter(None, (accumulation.by_power_class, accumulation.by_sigma_window)):
            changes = changes | weighted.covers(estimates.n) & weighted.changes(errors.colour)
        if accumulation.by_power_class is not None:
            # A maser's power varies from block to block as its noise does, and that is no fault.
            with_lines = ratio(estimates.error[..., 0] ** 2, errors.white_variance[..., 0])
            serial = np.fmax(estimates.serial, with_lines)
            unsteady = is_unsteady(estimates, accumulation.by_power_class, unweighted, serial)
        for_checks = replace(estimates, rho=unweighted)
        if accumulation.band is not None:
            # The tables hold the whole band, whatever part of it the estimate is of.
            whole = ratio(accumulation.band.in_whole_band, accumulation.band.n)
            gain = np.fmax(ratio(whole, np.abs(for_checks.complex_rho)), 1)
            for_checks = replace(estimates, rho=unweighted * gain[..., None])
        size = np.minimum(np.abs(for_checks.complex_rho), 1)
        gain = spike_gain(accumulation.tables, size, errors.colour)
        is_misfit, is_slow, shift = find_misfits(
            for_checks,
            accumulation.tables,
            accumulation.block_powers,
            changes,
            errors.colour,
            gain > 1,
            self._layout.snippet_length,
        )
        has_tones, tone_power = self._find_tones(estimates, accumulation)
        # Saved counts of format 2 hold other evidence in place of the tone check's sums.
        if accumulation.format_2_evidence is not None:
            has_tones, has_bursts = format_2_flags(
                estimates, accumulation.format_2_evidence, errors
            )
            is_misfit = is_misfit | has_bursts
        # A spectrum flags only the points that hold tones, unless they were to be removed.
        if self._cleaning.keep_tones or (self._layout.n_points and not self._cleaning.remove_tones):
            has_tones = nowhere
        is_by_tones = shift_by_tones(tone_power, size) > np.maximum(shift, gain - 1)
        is_by_tones &= has_tones | self._cleaning.remove_tones
        # A few spikes cannot show how their noise divides between Re ρ and Im ρ, so both get half.
        by_spikes = (estimates.bound * np.sqrt(gain * errors.colour))[..., None] + 0 * estimates.rho
        has_spikes = (gain > 1) & ~is_slow & ~is_by_tones
        return replace(
            estimates,
            error=np.where(has_spikes[..., None], by_spikes, estimates.error),
            is_misfit=is_misfit & ~is_slow & ~is_by_tones,
            is_unsteady=unsteady | (is_slow & ~is_weighted),
            has_tones=has_tones,
        )

    def _find_tones(
        self, estimates: Estimates, accumulation: Accumulation
    ) -> tuple[BoolArray, RealArray]:
        """Return where tones move ρ by more than its error, and their share of the power."""
        power: RealArray = np.zeros(estimates.n.shape)
        shift = power
        if accumulation.distant_lags is not None:
            lags = check_lags(self._layout.grid.sample_rate)
            shift = power = tone_amplitudes(
                accumulation.distant_lags, lags, self._layout.n_phase_bins
            )
        if (lines := accumulation.lines) is not None:
            shift = shift + lines.removal_bias(estimates.complex_rho, estimates.n)
            power = np.maximum(power, ratio(lines.shared_power, estimates.n))
        return any_along_last(shift[..., None] > estimates.error), power

    def _n_missing(self, n: RealArray, starts: IntArray, lengths: IntArray) -> RealArray:
        """Return the samples lost from each bin's whole integration, (n_bins, n_pairs)."""
        n_phase_bins = self._layout.n_phase_bins
        headers = self._layout.header_share * lengths
        expected = self._n_overlapping(starts, lengths) - headers
        expected -= np.minimum(headers / 2, _MAX_HEADER_SAMPLES)
        n_by_integration = n.reshape(len(starts), n_phase_bins, -1).sum(axis=1)
        missing = np.maximum(expected[:, None] - n_by_integration, n_by_integration == 0)
        return np.repeat(missing, n_phase_bins, axis=0)


def _with_line_noise(
    estimates: Estimates, errors: ErrorModel, accumulation: Accumulation, lengths: IntArray
) -> Estimates:
    """Widen the errors by the noise of lines too narrow for snippets or sub-integrations to see.

    An error that is already larger stays.
    """
    if (lines := accumulation.lines) is None or not lines.form.any():
        return estimates
    rho, error = estimates.complex_rho, estimates.error.copy()
    for part, direction in enumerate((1, 1j)):
        white = errors.white_variance[..., part]
        error[..., part] = lines.widened_error(
            error[..., part], white, rho, direction, estimates.n, lengths * 1.0
        )
    # Tests between estimators rest on the same few independent samples of the lines.
    widening = ratio(error[..., 0], estimates.error[..., 0], 1.0)[..., None]

    def widened(shift: RhoShift) -> RhoShift:
        return RhoShift(shift.in_errors / widening, shift.significance)

    misfit, level_mismatch = widened(estimates.misfit), widened(estimates.level_mismatch)
    return replace(estimates, error=error, misfit=misfit, level_mismatch=level_mismatch)


def estimator_for(
    observation: Observation, config: CorrelatorConfig, max_residual_delay: float = 0
) -> Estimator:
    """Return the estimator for an observation's recordings.

    `max_residual_delay` is the most by which the delay may differ from the model's, in samples.
    """
    tables = TableEstimator(config.layout, config.method, config.sigma_window, config.cleaning)
    estimate: Callable[[IntegrationBatch], tuple[Estimates, ErrorModel]] = tables.estimate
    if config.correlator is not Correlator.ZERO_LAG:
        estimate = LagEstimator(tables, config.method, config.wants_imaginary_part).estimate
    elif config.sums_lags:
        estimate = partial(with_imaginary_part, tables, config.method)
    if not (observation.has_model or config.n_history_bins):
        return Estimator(config.layout, estimate, config.cleaning)
    overlap = partial(_n_overlapping, observation, max_residual_delay=max_residual_delay)
    return Estimator(config.layout, estimate, config.cleaning, overlap)


def group_estimators(
    observation: Observation, config: CorrelatorConfig
) -> Callable[[range], Estimator]:
    """Return a function that gives the estimator of each group of a job's pairs."""
    return cache(lambda pairs: estimator_for(observation, config.for_pairs(pairs)))


def _n_overlapping(
    observation: Observation, starts: IntArray, lengths: IntArray, max_residual_delay: float
) -> RealArray:
    """Return how many of each integration's samples the delay model pairs with y's recording.

    The others do not count as lost.
    """
    y, origin, delay_model = observation.y, observation.origins[1], observation.delay_model
    stops = starts + lengths
    early, late = delay_model.shift_at(int(starts[0])), delay_model.shift_at(int(stops[-1]))
    first = min(y.starts) - origin - early + max_residual_delay
    last = max(y.stops) - origin - late - max_residual_delay if y.stops else np.inf
    slack = _DELAY_ROUNDING_SAMPLES * bool(early or late or max_residual_delay)
    return np.minimum(stops, last) - np.maximum(starts, first) - slack
