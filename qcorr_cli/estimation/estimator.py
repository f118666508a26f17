"""From a window's sums to its estimates: the one way, whatever the command or the model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qcorr_cli.arrays import Array, BoolArray, IntArray, RealArray, ratio
from qcorr_cli.checks.power_weighting import quick_rho
from qcorr_cli.correlator.accumulation import Accumulation, AccumulatorLayout, each_array
from qcorr_cli.correlator.batching import IntegrationBatch
from qcorr_cli.correlator.configuration import CorrelatorConfig, SigmaWindow
from qcorr_cli.estimation.estimates import Estimates
from qcorr_cli.estimation.from_lags import band_estimates
from qcorr_cli.estimation.from_tables import TableEstimator
from qcorr_cli.estimation.signal_effects import (
    changes_power,
    common_bursts,
    covers,
    line_shift,
    unsteadiness,
    with_line_noise,
    with_windows,
)
from qcorr_cli.observation.observation import Observation
from qcorr_cli.request import Cleaning
from qcorr_cli.stats.sampler_levels import Method

_PULSED = 0.03
"""A relative rms of the power. A polarized step of that size widens a probe's error by a fifth."""
_LONGEST_HEADERS = 2 * 640
"""Samples under one Mark4 header of each input, which a row may hold beyond its even share."""


@dataclass(frozen=True)
class Alignment:
    """How y lies against x. The default is zero lag."""

    has_model: bool = False
    is_still: bool = True
    is_aligned: bool = True
    """See `Recipe`."""
    n_partnered: Callable[[IntArray, IntArray], RealArray] = lambda starts, lengths: lengths * 1.0
    """How many of each row's samples have a partner within y's recording."""
    fringe_frequencies: Callable[[int], RealArray] = lambda position: np.zeros(1)
    """Each pair's, in turns per sample."""


class Estimator:
    def __init__(
        self,
        layout: AccumulatorLayout,
        method: Method,
        sigma_window: SigmaWindow,
        cleaning: Cleaning,
        alignment: Alignment,
    ) -> None:
        self._layout, self._method, self._cleaning = layout, method, cleaning
        self._alignment = alignment
        self._tables = TableEstimator(layout, method, sigma_window.n_rows, cleaning.remove_bursts)

    def estimates(self, window: IntegrationBatch) -> Estimates:
        sums, effects, is_aligned = window.sums, window.effects, self._alignment.is_aligned
        by_tables = self._tables.estimates(
            window, *self._serial_from_bandpass(window), not self._alignment.is_still
        )
        is_cleaned = self._is_cleaned(window)
        by_lags = is_cleaned | (not is_aligned)
        found = self._with_lags(by_tables, sums, by_lags, is_cleaned)

        dependence = self._tables.dependence
        factor = dependence.between_tables * dependence.between_samples
        plain = found.rho - np.nan_to_num(found.bias)
        if sums.check is not None and not by_lags.all():
            plain = np.where(by_lags[:, None], plain, self._quick_rho(found, sums))
        if sums.windows is not None:
            has_lags = by_lags | (sums.band is not None and self._alignment.has_model)
            found = with_windows(found, sums.windows, np.where(has_lags[:, None], 1, factor))
            plain = np.where(covers(sums.windows, found)[..., None], found.rho, plain)

        starts, lengths = self._layout.grid.integration_bounds(window.start, window.length)
        key_lengths = np.repeat(lengths, self._layout.n_bins).astype(float)
        if effects is not None and not self._cleaning.remove_tones:
            alone = np.minimum(effects.serial[:, None] / dependence.between_samples, 1)
            plain_variance = found.error**2 * alone
            if sums.band is not None:
                expected = np.minimum(sums.band.expected_variances(), found.error**2)
                plain_variance = np.where(by_lags[:, None], expected, plain_variance)
            found = with_line_noise(found, effects, plain_variance, key_lengths)
            if not self._cleaning.keep_tones:
                frequencies = np.abs(self._alignment.fringe_frequencies(window.start))
                turns = key_lengths[:, None] * frequencies
                found = replace(found, by_lines=line_shift(found, effects, turns))
        if sums.check is not None:
            found = replace(found, unsteady=unsteadiness(found, sums.check, plain))
        colour = found.serial if effects is None else np.maximum(effects.serial, 1)
        n = sums.tables[:, :, 0].sum(axis=(-2, -1), dtype=float)
        return replace(
            found,
            n=n,
            # Not by the row's own error, which a burst in the probe widens.
            by_saturation=ratio(effects.saturation if effects else 0, np.sqrt(ratio(colour, n))),
            common_bursts=common_bursts(found, sums.tables, colour),
            n_missing=self._n_missing(
                n if sums.blanked is None else n + sums.blanked, starts, lengths
            ),
            n_stuck=found.n_stuck if sums.stuck is None else sums.stuck,
        )

    def _serial_from_bandpass(self, window: IntegrationBatch) -> tuple[RealArray, BoolArray]:
        """What the bandpasses do to each pair's variance, and where that replaces the probe.

        No probe is taken along a moving model; and in one, a pulse would pass for dependence.
        """
        sums, n_pairs = window.sums, len(self._layout.grid.pairs)
        if window.effects is None:
            return np.ones(n_pairs), np.zeros(n_pairs, bool)
        serial, replaces = window.effects.serial, np.full(n_pairs, not self._alignment.is_aligned)
        for weighted in filter(None, (sums.check, sums.windows)):
            is_pulsed = weighted.power_spread > _PULSED**2
            replaces |= (is_pulsed & changes_power(weighted, serial)).any(axis=0)
        return serial, replaces

    def _is_cleaned(self, window: IntegrationBatch) -> BoolArray:
        """(n_pairs,): whether lines were filtered out."""
        if not self._cleaning.remove_tones or window.preview is None or window.sums.band is None:
            return np.zeros(len(self._layout.grid.pairs), bool)
        has_lines = np.array([each.lines is not None for each in window.preview.pairs])
        return has_lines & (window.sums.band.n > 0).any(axis=0)

    def _with_lags(
        self, by_tables: Estimates, sums: Accumulation, by_lags: BoolArray, is_cleaned: BoolArray
    ) -> Estimates:
        if sums.band is None or not (self._alignment.has_model or by_lags.any()):
            return by_tables
        along = band_estimates(
            by_tables, sums.band, sums.tables, self._method, self._alignment.is_still
        )
        if not self._alignment.is_aligned:
            return along

        def chosen(own: Array, other: Array) -> Array:
            return np.where(by_lags.reshape(-1, *[1] * (own.ndim - 2)), other, own)

        found = each_array(chosen, by_tables, along)
        # The tables of real samples have no imaginary part, which only a model asks for.
        if self._layout.table_shape[0] == 1:
            for name in ("rho", "error", "bias"):
                imaginary = getattr(along, name)[..., 1]
                getattr(found, name)[..., 1] = imaginary if self._alignment.has_model else np.nan
        return replace(found, fewest=np.where(is_cleaned, found.fewest, by_tables.fewest))

    def _quick_rho(self, found: Estimates, sums: Accumulation) -> RealArray:
        """Of the rows that were checked: unweighted, by the check's own estimator."""
        assert sums.check is not None
        plain, checked = found.rho.copy(), sums.check.n_stretches > 1.5
        if checked.any():
            rho = quick_rho(sums.tables[checked])
            plain[checked] = np.stack([rho.real, rho.imag], axis=-1)
        return plain

    def _n_missing(self, n: RealArray, starts: IntArray, lengths: IntArray) -> RealArray:
        """Of each key's whole row."""
        n_bins = self._layout.n_bins
        headers = self._layout.header_share * lengths
        expected = self._alignment.n_partnered(starts, lengths) - headers
        expected -= np.minimum(headers / 2, _LONGEST_HEADERS)
        n_by_row = n.reshape(len(starts), n_bins, -1).sum(axis=1)
        missing = np.maximum(expected[:, None] - n_by_row, n_by_row == 0)
        return np.repeat(missing, n_bins, axis=0)


_SHIFT_SLACK = 3
"""Samples at a recording's ends that a delay may cost by its rounding."""


def estimator_for(observation: Observation, config: CorrelatorConfig) -> Estimator:
    alignment = Alignment()
    if config.has_model:
        alignment = Alignment(
            True,
            config.is_still,
            config.is_aligned,
            partial(n_partnered, observation),
            partial(_fringe_frequencies, observation),
        )
    return Estimator(config.layout, config.method, config.sigma_window, config.cleaning, alignment)


def n_partnered(
    observation: Observation, starts: IntArray, lengths: IntArray, beyond: float = 0
) -> RealArray:
    """Samples whose partners lie outside y's recording are not lost.

    `beyond` is the most by which the delay may differ from the model's.
    """
    y, zero, delay_model = observation.y, observation.zeros[1], observation.delay_model
    stops = starts + lengths
    early, late = delay_model.shift_at(int(starts[0])), delay_model.shift_at(int(stops[-1]))
    first = min(y.starts) - zero - early + beyond
    last = max(y.stops) - zero - late - beyond if y.stops else np.inf
    slack = _SHIFT_SLACK * bool(early or late or beyond)
    return np.minimum(stops, last) - np.maximum(starts, first) - slack


def _fringe_frequencies(observation: Observation, position: int) -> RealArray:
    polynomials = observation.delay_model.polynomials(position, position + 1)
    return np.array([polynomial.frequency_at(position) for polynomial in polynomials])
