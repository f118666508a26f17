"""Lay out estimates and their flags as the rows of `correlate` and of `spectrum`."""

from collections.abc import Callable, Iterator

import numpy as np

from qcorr_cli.array_helpers import Array, RealArray, ratio
from qcorr_cli.checks.changing_power import level_counts, powers_from_counts
from qcorr_cli.correlator.accumulation import Accumulation, AccumulatorLayout
from qcorr_cli.correlator.configuration import CorrelatorConfig
from qcorr_cli.correlator.cross_spectra import band_frequencies
from qcorr_cli.correlator.integration_assembly import IntegrationBatch
from qcorr_cli.estimates import Estimates
from qcorr_cli.estimation.flagging import flag_correlations, flag_spectra, flags_as_text
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.stats.ideal_quantizer import bits_of
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod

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


def measured_columns(estimates: Estimates) -> RowBatch:
    """Return the measured columns of `correlate`, each (n_bins, n_pairs)."""
    return {
        "n": estimates.n.astype(np.int64),
        "rho": estimates.rho[..., 0],
        "rho_err": estimates.error[..., 0],
        "rho_crb": estimates.bound,
        "rho_imag": estimates.rho[..., 1],
        "rho_imag_err": estimates.error[..., 1],
        "threshold_x": estimates.steps[..., 0],
        "threshold_y": estimates.steps[..., 1],
        "flags": flags_as_text(estimates.n.shape, flag_correlations(estimates)).reshape(
            estimates.n.shape
        ),
    }


def correlation_rows(
    batch: IntegrationBatch,
    estimates: Estimates,
    layout: AccumulatorLayout,
    method: EstimationMethod,
) -> RowBatch:
    """Return a batch's rows of `correlate`, in order of time, then pair, then phase bin."""
    columns, n_phase_bins = measured_columns(estimates), layout.n_phase_bins
    if (grid := layout.grid.for_pairs(batch.pairs)).cuts:
        columns["n"] = grid.samples_in_band(estimates.n)
        columns["rho_crb"] = estimates.bound / np.sqrt(grid.cuts.shares)

    def by_phase_bin(values: Array) -> Array:
        return values.reshape(-1, n_phase_bins, values.shape[1]).swapaxes(1, 2)

    ordered = {name: by_phase_bin(values) for name, values in columns.items()}
    if layout.fold:
        ordered["bin"] = np.broadcast_to(np.arange(n_phase_bins), ordered["n"].shape)
        for side, name in enumerate(("power_x", "power_y")):
            is_known = by_phase_bin(~estimates.dead & (layout.table_shape[1 + side] > 2))
            powers = by_phase_bin(_powers(batch.accumulation, estimates, side)) * is_known
            mean = ratio(powers.sum(axis=-1, keepdims=True), is_known.sum(axis=-1, keepdims=True))
            ordered[name] = np.where(is_known & (mean > 0), ratio(powers, mean), np.nan)
    size, bits = estimates.n.size, bits_of(method.n_levels(min(layout.table_shape[1:])))
    return {
        **_leading_columns(batch, layout, n_phase_bins),
        **{name: values.ravel() for name, values in ordered.items()},
        "estimator": np.full(size, method.estimator),
        "bits": np.full(size, bits),
    }


def _leading_columns(batch: IntegrationBatch, layout: AccumulatorLayout, per_pair: int) -> RowBatch:
    grid = layout.grid.for_pairs(batch.pairs)
    return grid.leading_columns(*grid.integration_bounds(batch.start, batch.length), per_pair)


def rows_in_order(
    batches: Iterator[IntegrationBatch],
    rows_of: Callable[[IntegrationBatch], RowBatch],
    layout: AccumulatorLayout,
) -> Iterator[RowBatch]:
    """Yield the batches' rows in order of time and then pair, even if the pairs come in groups."""
    held: list[RowBatch] = []
    for batch in batches:
        held.append(rows_of(batch))
        n_integrations = len(batch.accumulation) // layout.n_phase_bins
        if n_integrations == 1 or batch.pairs.stop == len(layout.grid.pairs):
            yield (
                held[0]
                if len(held) == 1
                else {
                    name: np.hstack(
                        [rows[name].reshape(n_integrations, -1) for rows in held]
                    ).ravel()
                    for name in held[0]
                }
            )
            held = []


def _powers(accumulation: Accumulation, estimates: Estimates, side: int) -> RealArray:
    """Return the power of x or y in units of the sampler's step squared, (n_bins, n_pairs).

    If the power varies within a bin, its pooled level counts read low, so the powers of its shorter
    intervals are averaged instead. Only what any filters leave counts.
    """
    band = accumulation.band
    shares = ratio(band.power_shares[..., side], band.n, 1.0) if band else 1.0
    powers = powers_from_counts(level_counts(accumulation.tables)[side]) * shares
    if weighted := accumulation.by_sigma_window or accumulation.by_power_class:
        is_mixed = weighted.covers(estimates.n) & weighted.changes(estimates.serial)
        is_mixed &= np.isfinite(powers)
        powers = np.where(is_mixed, ratio(weighted.powers[..., side], weighted.n), powers)
    return powers


def spectrum_rows(
    batch: IntegrationBatch,
    estimates: Estimates,
    config: CorrelatorConfig,
    n_wanted: int,
    is_self: bool,
) -> RowBatch:
    """Return a batch's rows of `spectrum`, in order of time, then pair, then frequency.

    Of a band that is cut, they are the points within it, and at most `n_wanted`. A stream that is
    paired with itself has only its power.
    """
    grid, n_points = config.layout.grid.for_pairs(batch.pairs), config.layout.n_points
    spectra, shape = batch.accumulation.spectra, (*estimates.n.shape, n_points)
    if spectra is None:
        nothing = np.zeros(shape)
        values: RowBatch = dict.fromkeys(_POINT_COLUMNS, nothing + np.nan)
        raised = flag_spectra(estimates, nothing, nothing, nothing > 0, nothing > 0, nothing)
    else:
        rho, variances = spectra.coherence()
        errors: RealArray = np.sqrt(variances)
        measured = rho.real, errors[0], rho.imag, errors[1], np.abs(rho), np.angle(rho, deg=True)
        blank = np.where(estimates.dead, np.nan, 1.0)[..., None]
        named = zip(_POINT_COLUMNS, (*measured, *spectra.powers), strict=True)
        values = {name: column * blank for name, column in named}
        error = np.nan_to_num(errors.max(axis=0))
        if is_self:  # lines are then judged by the relative error of the power
            values |= {name: rho.real * np.nan for name in _POINT_COLUMNS if "power" not in name}
            error = ratio(1, np.sqrt(spectra.n_spectra))
        by_lines = ratio(spectra.line_share, spectra.n * error)
        tests = spectra.n_spectra, spectra.power_significance, spectra.at_edge(), ~np.isnan(rho)
        raised = flag_spectra(estimates, *tests, by_lines * (not config.cleaning.keep_tones))
    frequencies = band_frequencies(n_points, config.band) * float(grid.sample_rate or np.nan)
    is_kept = np.ones(shape[1:], bool)
    if grid.cuts:
        frequencies = frequencies - grid.cuts.zeros[:, None]
        is_cut = np.array([bool(config.pair_bands[pair].passband) for pair in batch.pairs])[:, None]
        is_kept = ~is_cut | (frequencies > -1e-6) & (
            frequencies < grid.pair_labels["bandwidth"][:, None] - 1e-6
        )
        is_kept &= np.cumsum(is_kept, axis=1) <= n_wanted
        for name in ("power_x", "power_y"):
            is_known = is_kept & np.isfinite(values[name])
            mean = ratio(np.where(is_known, values[name], 0).sum(axis=-1), is_known.sum(axis=-1))
            values[name] = values[name] / np.where(
                is_cut & (mean[..., None] > 0), mean[..., None], 1
            )
    rows = {
        **_leading_columns(batch, config.layout, n_points),
        "freq": np.broadcast_to(frequencies, shape).ravel(),
        "n": np.repeat(grid.samples_in_band(estimates.n).ravel(), n_points),
        **{name: column.ravel() for name, column in values.items()},
        "flags": flags_as_text(shape, raised),
    }
    if is_kept.all():
        return rows
    return {name: column[np.broadcast_to(is_kept, shape).ravel()] for name, column in rows.items()}
