"""Estimates and their flags as the rows of `correlate` and of `spectrum`."""

import numpy as np

from qcorr_cli.arrays import Array, RealArray, ratio
from qcorr_cli.checks.power_weighting import level_counts, powers_of
from qcorr_cli.correlator.accumulation import Accumulation, AccumulatorLayout
from qcorr_cli.correlator.batching import IntegrationBatch
from qcorr_cli.correlator.cross_spectra import band_frequencies, lines_at_points
from qcorr_cli.estimation.estimates import Estimates
from qcorr_cli.estimation.flagging import flags_as_text, judge_points, judge_rows
from qcorr_cli.estimation.signal_effects import changes_power, covers
from qcorr_cli.frequency_band import Band
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.request import Cleaning
from qcorr_cli.stats.ideal_quantizer import bits_of
from qcorr_cli.stats.sampler_levels import Method

_POINT_COLUMNS = (
    "rho",
    "rho_err",
    "rho_imag",
    "rho_imag_err",
    "amp",
    "phase",
    "power_x",
    "power_y",
)


def measured_columns(found: Estimates) -> RowBatch:
    """Those of `correlate`, each (n_keys, n_pairs)."""
    return {
        "n": found.n.astype(np.int64),
        "rho": found.rho[..., 0],
        "rho_err": found.error[..., 0],
        "rho_crb": found.bound,
        "rho_imag": found.rho[..., 1],
        "rho_imag_err": found.error[..., 1],
        "threshold_x": found.steps[..., 0],
        "threshold_y": found.steps[..., 1],
        "flags": flags_as_text(found.n.shape, judge_rows(found)).reshape(found.n.shape),
    }


def correlation_rows(
    window: IntegrationBatch, found: Estimates, layout: AccumulatorLayout, method: Method
) -> RowBatch:
    """In order of time, then pair, then bin."""
    columns, n_bins = measured_columns(found), layout.n_bins

    def by_bin(values: Array) -> Array:
        return values.reshape(-1, n_bins, values.shape[1]).swapaxes(1, 2)

    batch = {name: by_bin(values) for name, values in columns.items()}
    if layout.fold:
        batch["bin"] = np.broadcast_to(np.arange(n_bins), batch["n"].shape)
        for side, name in enumerate(("power_x", "power_y")):
            is_known = by_bin(~found.dead & (layout.table_shape[1 + side] > 2))
            powers = by_bin(_powers(window.sums, found, side)) * is_known
            mean = ratio(powers.sum(axis=-1, keepdims=True), is_known.sum(axis=-1, keepdims=True))
            batch[name] = np.where(is_known, ratio(powers, mean), np.nan)
    size, bits = found.n.size, bits_of(method.n_levels(min(layout.table_shape[1:])))
    return {
        **layout.grid.leading_columns(
            *layout.grid.integration_bounds(window.start, window.length), n_bins
        ),
        **{name: values.ravel() for name, values in batch.items()},
        "estimator": np.full(size, method.estimator),
        "bits": np.full(size, bits),
    }


def _powers(sums: Accumulation, found: Estimates, side: int) -> RealArray:
    """One table reads low where the power changes within it, so its stretches are added instead."""
    powers, weighted = powers_of(level_counts(sums.tables)[side]), sums.windows or sums.check
    if weighted is None:
        return powers
    is_mixed = covers(weighted, found) & changes_power(weighted, found.serial)
    return np.where(is_mixed, ratio(weighted.powers[..., side], weighted.n), powers)


class SpectrumRows:
    """In order of time, then pair, then frequency."""

    def __init__(self, layout: AccumulatorLayout, band: Band, cleaning: Cleaning) -> None:
        self._layout, self._band, self._cleaning = layout, band, cleaning
        rate = float(layout.grid.sample_rate or np.nan)
        self._frequencies = band_frequencies(layout.n_points, band) * rate
        self._preview: object = None
        self._line_noise = np.zeros((2, len(layout.grid.pairs), layout.n_points))
        self._line_share = np.zeros(self._line_noise.shape[1:])

    def __call__(self, window: IntegrationBatch, found: Estimates) -> RowBatch:
        grid, n_points, sums = self._layout.grid, self._layout.n_points, window.sums.spectra
        shape = (*found.n.shape, n_points)
        if sums is None:
            nothing = np.zeros(shape)
            values: RowBatch = dict.fromkeys(_POINT_COLUMNS, nothing + np.nan)
            raised = judge_points(found, nothing, nothing, nothing > 0, nothing > 0, nothing)
        else:
            self._note_lines(window)
            rho, variances = sums.coherence()
            along = np.cos(np.angle(rho)) ** 2
            added = self._line_noise[0] * np.stack([along, 1 - along])
            added += self._line_noise[1] * np.stack([1 - along, along])
            errors: RealArray = np.sqrt(variances + ratio(added, sums.n))
            measured = (
                rho.real,
                errors[0],
                rho.imag,
                errors[1],
                np.abs(rho),
                np.angle(rho, deg=True),
            )
            blank = np.where(found.dead, np.nan, 1.0)[..., None]
            each = zip(_POINT_COLUMNS, (*measured, *sums.powers), strict=True)
            values = {name: own * blank for name, own in each}
            by_lines = ratio(self._line_share, np.nan_to_num(errors.max(axis=0)))
            tests = sums.n_spectra, sums.power_significance, sums.at_edge(), ~np.isnan(rho)
            raised = judge_points(found, *tests, by_lines * (not self._cleaning.keep_tones))
        return {
            **grid.leading_columns(*grid.integration_bounds(window.start, window.length), n_points),
            "freq": np.tile(self._frequencies, found.n.size),
            "n": np.repeat(found.n.astype(np.int64).ravel(), n_points),
            **{name: own.ravel() for name, own in values.items()},
            "flags": flags_as_text(shape, raised),
        }

    def _note_lines(self, window: IntegrationBatch) -> None:
        if window.preview is None or window.preview is self._preview or self._cleaning.remove_tones:
            return
        self._preview = window.preview
        for pair, own in enumerate(window.preview.pairs):
            effects = own.lines and lines_at_points(own.lines, self._layout.n_points, self._band)
            self._line_noise[:, pair], self._line_share[pair] = effects or (0, 0)
