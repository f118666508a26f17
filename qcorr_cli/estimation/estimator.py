"""Estimate ρ and its error from a batch's accumulation, for every command and delay model.

The count tables give a first estimate. The band average replaces it where they do not hold the
whole answer, and then changing power and narrow lines are allowed for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qcorr_cli.array_helpers import Array, BoolArray, IntArray, RealArray, ratio
from qcorr_cli.checks.power_weighting import van_vleck_rho
from qcorr_cli.correlator.accumulation import Accumulation, AccumulatorLayout, map_arrays
from qcorr_cli.correlator.configuration import CorrelatorConfig, SigmaWindow
from qcorr_cli.correlator.integration_assembly import IntegrationBatch
from qcorr_cli.estimation.estimates import Estimates
from qcorr_cli.estimation.from_count_tables import TableEstimator
from qcorr_cli.estimation.from_lags import band_estimates
from qcorr_cli.estimation.power_and_tone_effects import (
    changes_power,
    common_bursts,
    is_weighted,
    line_shift,
    unsteadiness,
    with_line_noise,
    with_sigma_windows,
)
from qcorr_cli.job_request import CleaningSettings
from qcorr_cli.observation.observation import Observation
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod

_PULSED_POWER_RMS = 0.03
"""The relative rms of the power above which a signal counts as pulsed.

A polarized step of that size widens the error from the snippets by a fifth.
"""
_MAX_HEADER_SAMPLES = 2 * 640
"""The samples under one Mark4 header of each input.

An integration may lose so many beyond its even share.
"""
_DELAY_ROUNDING_SAMPLES = 3
"""The samples at a recording's ends that a delay may cost by its rounding."""


@dataclass(frozen=True)
class Alignment:
    """What the estimator needs to know of the delay model. The default is zero lag."""

    has_model: bool = False
    """True if a delay model was given, even one of zero delay."""
    is_static: bool = True
    """True if no pair's delay or phase changes with time."""
    is_aligned: bool = True
    """True if the delay is a whole number of samples and the phase is zero throughout."""
    n_overlapping: Callable[[IntArray, IntArray], RealArray] = lambda starts, lengths: lengths * 1.0
    """A function from integrations' starts and lengths to their samples within y's recording."""
    fringe_frequencies: Callable[[int], RealArray] = lambda position: np.zeros(1)
    """A function from a position to each pair's fringe rate there, in turns per sample."""


class Estimator:
    """The estimator of one job, which takes its batches in order of time."""

    def __init__(
        self,
        layout: AccumulatorLayout,
        method: EstimationMethod,
        sigma_window: SigmaWindow,
        cleaning: CleaningSettings,
        alignment: Alignment,
    ) -> None:
        self._layout, self._method, self._cleaning = layout, method, cleaning
        self._alignment = alignment
        self._tables = TableEstimator(
            layout, method, sigma_window.n_integrations, cleaning.remove_bursts
        )

    def estimates(self, batch: IntegrationBatch) -> Estimates:
        """Return the estimates of every bin and pair in a batch, with the evidence for flags."""
        accumulation = batch.accumulation
        effects = batch.effects
        is_aligned = self._alignment.is_aligned
        by_tables = self._tables.estimates(
            batch, *self._serial_from_bandpass(batch), not self._alignment.is_static
        )
        has_tones_removed = self._has_tones_removed(batch)
        by_lags = has_tones_removed | (not is_aligned)
        estimates = self._with_lags(by_tables, accumulation, by_lags, has_tones_removed)

        dependence = self._tables.dependence
        factor = dependence.between_tables * dependence.between_samples
        plain = estimates.rho - np.nan_to_num(estimates.bias)
        if accumulation.by_power_class is not None and not by_lags.all():
            plain = np.where(by_lags[:, None], plain, self._unweighted_rho(estimates, accumulation))
        if accumulation.by_sigma_window is not None:
            has_lags = by_lags | (accumulation.band is not None and self._alignment.has_model)
            estimates = with_sigma_windows(
                estimates, accumulation.by_sigma_window, np.where(has_lags[:, None], 1, factor)
            )
            plain = np.where(
                is_weighted(accumulation.by_sigma_window, estimates)[..., None],
                estimates.rho,
                plain,
            )

        starts, lengths = self._layout.grid.integration_bounds(batch.start, batch.length)
        bin_lengths = np.repeat(lengths, self._layout.n_phase_bins).astype(float)
        if effects is not None and not self._cleaning.remove_tones:
            alone = np.minimum(effects.serial[:, None] / dependence.between_samples, 1)
            plain_variance = estimates.error**2 * alone
            if accumulation.band is not None:
                expected = np.minimum(accumulation.band.expected_variances(), estimates.error**2)
                plain_variance = np.where(by_lags[:, None], expected, plain_variance)
            estimates = with_line_noise(estimates, effects, plain_variance, bin_lengths)
            if not self._cleaning.keep_tones:
                frequencies = np.abs(self._alignment.fringe_frequencies(batch.start))
                turns = bin_lengths[:, None] * frequencies
                estimates = replace(estimates, by_lines=line_shift(estimates, effects, turns))
        if accumulation.by_power_class is not None:
            estimates = replace(
                estimates, unsteady=unsteadiness(estimates, accumulation.by_power_class, plain)
            )
        colour = estimates.serial if effects is None else np.maximum(effects.serial, 1)
        n = accumulation.tables[:, :, 0].sum(axis=(-2, -1), dtype=float)
        return replace(
            estimates,
            n=n,
            # The estimate's own error is not used, since a burst in a snippet widens it.
            by_saturation=ratio(effects.saturation if effects else 0, np.sqrt(ratio(colour, n))),
            common_bursts=common_bursts(estimates, accumulation.tables, colour),
            n_missing=self._n_missing(
                n if accumulation.blanked is None else n + accumulation.blanked, starts, lengths
            ),
            n_stuck=estimates.n_stuck if accumulation.stuck is None else accumulation.stuck,
        )

    def _serial_from_bandpass(self, batch: IntegrationBatch) -> tuple[RealArray, BoolArray]:
        """Return each pair's variance factor from its bandpasses, and whether to use it.

        It replaces the snippets' factor along a moving delay model, where no snippets are taken. It
        also does for a pulsed signal, since in a snippet a pulse would pass for dependence.
        """
        accumulation, n_pairs = batch.accumulation, len(self._layout.grid.pairs)
        if batch.effects is None:
            return np.ones(n_pairs), np.zeros(n_pairs, bool)
        serial, replaces = batch.effects.serial, np.full(n_pairs, not self._alignment.is_aligned)
        for weighted in filter(None, (accumulation.by_power_class, accumulation.by_sigma_window)):
            is_pulsed = weighted.power_spread > _PULSED_POWER_RMS**2
            replaces |= (is_pulsed & changes_power(weighted, serial)).any(axis=0)
        return serial, replaces

    def _has_tones_removed(self, batch: IntegrationBatch) -> BoolArray:
        """Return True for each pair from which lines were filtered out, (n_pairs,)."""
        if (
            not self._cleaning.remove_tones
            or batch.preview is None
            or batch.accumulation.band is None
        ):
            return np.zeros(len(self._layout.grid.pairs), bool)
        has_lines = np.array([preview.lines is not None for preview in batch.preview.pairs])
        return has_lines & (batch.accumulation.band.n > 0).any(axis=0)

    def _with_lags(
        self,
        by_tables: Estimates,
        accumulation: Accumulation,
        by_lags: BoolArray,
        has_tones_removed: BoolArray,
    ) -> Estimates:
        """Return the estimates, taken from the band average in the pairs `by_lags`.

        Under a delay model, the imaginary part of real samples comes from it too.
        """
        if accumulation.band is None or not (self._alignment.has_model or by_lags.any()):
            return by_tables
        from_lags = band_estimates(
            by_tables,
            accumulation.band,
            accumulation.tables,
            self._method,
            self._alignment.is_static,
        )
        if not self._alignment.is_aligned:
            return from_lags

        def chosen(of_tables: Array, of_lags: Array) -> Array:
            return np.where(by_lags.reshape(-1, *[1] * (of_tables.ndim - 2)), of_lags, of_tables)

        estimates = map_arrays(chosen, by_tables, from_lags)
        # The tables of real samples have no imaginary part, which only a model asks for.
        if self._layout.table_shape[0] == 1:
            for name in ("rho", "error", "bias"):
                imaginary = getattr(from_lags, name)[..., 1]
                getattr(estimates, name)[..., 1] = (
                    imaginary if self._alignment.has_model else np.nan
                )
        return replace(
            estimates,
            min_samples=np.where(has_tones_removed, estimates.min_samples, by_tables.min_samples),
        )

    def _unweighted_rho(self, estimates: Estimates, accumulation: Accumulation) -> RealArray:
        """Return ρ without power weighting, by the check's own estimator where a bin was split."""
        assert accumulation.by_power_class is not None
        plain, checked = estimates.rho.copy(), accumulation.by_power_class.n_intervals > 1.5
        if checked.any():
            rho = van_vleck_rho(accumulation.tables[checked])
            plain[checked] = np.stack([rho.real, rho.imag], axis=-1)
        return plain

    def _n_missing(self, n: RealArray, starts: IntArray, lengths: IntArray) -> RealArray:
        """Return the samples lost from each bin's whole integration, (n_bins, n_pairs)."""
        n_phase_bins = self._layout.n_phase_bins
        headers = self._layout.header_share * lengths
        expected = self._alignment.n_overlapping(starts, lengths) - headers
        expected -= np.minimum(headers / 2, _MAX_HEADER_SAMPLES)
        n_by_integration = n.reshape(len(starts), n_phase_bins, -1).sum(axis=1)
        missing = np.maximum(expected[:, None] - n_by_integration, n_by_integration == 0)
        return np.repeat(missing, n_phase_bins, axis=0)


def estimator_for(observation: Observation, config: CorrelatorConfig) -> Estimator:
    """Return the estimator for an observation's recordings."""
    alignment = Alignment()
    if config.has_model:
        alignment = Alignment(
            True,
            config.is_static,
            config.is_aligned,
            partial(n_overlapping, observation),
            partial(_fringe_frequencies, observation),
        )
    return Estimator(config.layout, config.method, config.sigma_window, config.cleaning, alignment)


def n_overlapping(
    observation: Observation, starts: IntArray, lengths: IntArray, beyond: float = 0
) -> RealArray:
    """Return how many of each integration's samples the delay model pairs with y's recording.

    The others do not count as lost. `beyond` is the most by which the delay may differ from the
    model's, in samples.
    """
    y, origin, delay_model = observation.y, observation.origins[1], observation.delay_model
    stops = starts + lengths
    early, late = delay_model.shift_at(int(starts[0])), delay_model.shift_at(int(stops[-1]))
    first = min(y.starts) - origin - early + beyond
    last = max(y.stops) - origin - late - beyond if y.stops else np.inf
    slack = _DELAY_ROUNDING_SAMPLES * bool(early or late or beyond)
    return np.minimum(stops, last) - np.maximum(starts, first) - slack


def _fringe_frequencies(observation: Observation, position: int) -> RealArray:
    """Return each pair's fringe rate at a position, in turns per sample."""
    polynomials = observation.delay_model.polynomials(position, position + 1)
    return np.array([polynomial.frequency_at(position) for polynomial in polynomials])
