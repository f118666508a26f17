"""From a window's sums to its estimates: the one way, whatever the command or the model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.arrays import Array, BoolArray, IntArray, RealArray, ratio
from qcorr_cli.measuring import signal_checks
from qcorr_cli.measuring.band_estimates import band_estimates
from qcorr_cli.measuring.estimates import Estimates
from qcorr_cli.measuring.method import SigmaWindow
from qcorr_cli.measuring.sums import Sums, each_array
from qcorr_cli.measuring.table_estimates import TableEstimator
from qcorr_cli.measuring.tally import Tally
from qcorr_cli.measuring.weighting import quick_rho
from qcorr_cli.measuring.windows import Window
from qcorr_cli.request import Cleaning
from qcorr_cli.stats.sampler import Method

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
        tally: Tally,
        method: Method,
        sigma_window: SigmaWindow,
        cleaning: Cleaning,
        alignment: Alignment,
    ) -> None:
        self._tally, self._method, self._cleaning = tally, method, cleaning
        self._alignment = alignment
        self._tables = TableEstimator(tally, method, sigma_window.n_rows, cleaning.remove_bursts)

    def estimates(self, window: Window) -> Estimates:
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
            found = signal_checks.with_windows(
                found, sums.windows, np.where(has_lags[:, None], 1, factor)
            )
            plain = np.where(signal_checks.covers(sums.windows, found)[..., None], found.rho, plain)

        starts, lengths = self._tally.grid.row_bounds(window.start, window.length)
        key_lengths = np.repeat(lengths, self._tally.n_bins).astype(float)
        if effects is not None and not self._cleaning.remove_tones:
            alone = np.minimum(effects.serial[:, None] / dependence.between_samples, 1)
            plain_variance = found.error**2 * alone
            if sums.band is not None:
                expected = np.minimum(sums.band.expected_variances(), found.error**2)
                plain_variance = np.where(by_lags[:, None], expected, plain_variance)
            found = signal_checks.with_line_noise(found, effects, plain_variance, key_lengths)
            if not self._cleaning.keep_tones:
                frequencies = np.abs(self._alignment.fringe_frequencies(window.start))
                turns = key_lengths[:, None] * frequencies
                found = replace(found, by_lines=signal_checks.line_shift(found, effects, turns))
        if sums.check is not None:
            found = replace(found, unsteady=signal_checks.unsteadiness(found, sums.check, plain))
        colour = found.serial if effects is None else np.maximum(effects.serial, 1)
        n = sums.tables[:, :, 0].sum(axis=(-2, -1), dtype=float)
        return replace(
            found,
            n=n,
            # Not by the row's own error, which a burst in the probe widens.
            by_saturation=ratio(effects.saturation if effects else 0, np.sqrt(ratio(colour, n))),
            common_bursts=signal_checks.common_bursts(found, sums.tables, colour),
            n_missing=self._n_missing(
                n if sums.blanked is None else n + sums.blanked, starts, lengths
            ),
            n_stuck=found.n_stuck if sums.stuck is None else sums.stuck,
        )

    def _serial_from_bandpass(self, window: Window) -> tuple[RealArray, BoolArray]:
        """What the bandpasses do to each pair's variance, and where that replaces the probe.

        No probe is taken along a moving model; and in one, a pulse would pass for dependence.
        """
        sums, n_pairs = window.sums, len(self._tally.grid.pairs)
        if window.effects is None:
            return np.ones(n_pairs), np.zeros(n_pairs, bool)
        serial, replaces = window.effects.serial, np.full(n_pairs, not self._alignment.is_aligned)
        for weighted in filter(None, (sums.check, sums.windows)):
            is_pulsed = weighted.power_spread > _PULSED**2
            replaces |= (is_pulsed & signal_checks.changes_power(weighted, serial)).any(axis=0)
        return serial, replaces

    def _is_cleaned(self, window: Window) -> BoolArray:
        """(n_pairs,): whether lines were filtered out."""
        if not self._cleaning.remove_tones or window.preview is None or window.sums.band is None:
            return np.zeros(len(self._tally.grid.pairs), bool)
        has_lines = np.array([each.lines is not None for each in window.preview.pairs])
        return has_lines & (window.sums.band.n > 0).any(axis=0)

    def _with_lags(
        self, by_tables: Estimates, sums: Sums, by_lags: BoolArray, is_cleaned: BoolArray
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
        if self._tally.table_shape[0] == 1:
            for name in ("rho", "error", "bias"):
                imaginary = getattr(along, name)[..., 1]
                getattr(found, name)[..., 1] = imaginary if self._alignment.has_model else np.nan
        return replace(found, fewest=np.where(is_cleaned, found.fewest, by_tables.fewest))

    def _quick_rho(self, found: Estimates, sums: Sums) -> RealArray:
        """Of the rows that were checked: unweighted, by the check's own estimator."""
        assert sums.check is not None
        plain, checked = found.rho.copy(), sums.check.n_stretches > 1.5
        if checked.any():
            rho = quick_rho(sums.tables[checked])
            plain[checked] = np.stack([rho.real, rho.imag], axis=-1)
        return plain

    def _n_missing(self, n: RealArray, starts: IntArray, lengths: IntArray) -> RealArray:
        """Of each key's whole row."""
        n_bins = self._tally.n_bins
        headers = self._tally.header_share * lengths
        expected = self._alignment.n_partnered(starts, lengths) - headers
        expected -= np.minimum(headers / 2, _LONGEST_HEADERS)
        n_by_row = n.reshape(len(starts), n_bins, -1).sum(axis=1)
        missing = np.maximum(expected[:, None] - n_by_row, n_by_row == 0)
        return np.repeat(missing, n_bins, axis=0)
