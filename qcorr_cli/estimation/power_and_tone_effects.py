"""Work out what changing power, common bursts and narrow lines do to ρ and to its error."""

from dataclasses import replace

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ComplexArray, IntArray, RealArray, ratio
from qcorr_cli.checks.power_weighting import PowerWeightedSums
from qcorr_cli.checks.tones import gaussian_variance
from qcorr_cli.correlator.bandpass_preview import PreviewEffects
from qcorr_cli.estimation.estimates import Estimates, RhoShift
from qcorr_cli.stats.bursts_and_bit_errors import shared_burst_significance
from qcorr_cli.stats.solver_interface import TOLERATED_SHIFT

_POWER_NOISE = 4.0
"""The value of n × the relative variance of a power at 2 bits, which is the most at any depth."""
_HINT_SIGMAS = 3.0
"""The significance of `misfit` above which the inputs are tested for common bursts."""
_MAX_SERIES_RHO = 0.8
"""The |ρ| above which `loud_together` needs too many terms, and `misfit` is keen enough alone."""
_DIRECTIONS = 1, 1j
"""The directions of the real and the imaginary part."""


def is_weighted(weighted: PowerWeightedSums, estimates: Estimates) -> BoolArray:
    """Return where the power-weighted sums hold most of a bin's samples, (n_bins, n_pairs)."""
    return weighted.n > estimates.n / 2


def with_sigma_windows(
    estimates: Estimates, weighted: PowerWeightedSums, factor: RealArray
) -> Estimates:
    """Return the estimates with the power-weighted ρ and error of a short --sigma-window.

    `factor` is what dependence between samples does to the weighted variances.
    """
    used = is_weighted(weighted, estimates)[..., None]
    no_value = 0 * estimates.rho
    # One table of unlike powers is no Gaussian, and that is now allowed for.
    is_mixed = used & changes_power(weighted, estimates.serial)[..., None]
    return replace(
        estimates,
        rho=np.where(used, weighted.rho + no_value, estimates.rho),
        error=np.where(used, np.sqrt(weighted.variance * factor) + no_value, estimates.error),
        misfit=RhoShift(estimates.misfit.in_errors, estimates.misfit.significance * ~is_mixed),
    )


def changes_power(weighted: PowerWeightedSums, serial: RealArray) -> BoolArray:
    """Return where the intervals' powers vary three times as much as their noise makes them."""
    noise = _POWER_NOISE * np.maximum(serial, 1) * ratio(weighted.n_intervals, weighted.n)
    return ratio(weighted.power_spread, 3 * noise) > 1


def unsteadiness(estimates: Estimates, weighted: PowerWeightedSums, plain: RealArray) -> RhoShift:
    """Return how far weighting by power moves ρ from `plain`, the same estimate without it.

    The two share their samples, so their difference has only the noise of the uneven weights.
    """
    rho = weighted.rho
    shift = np.abs(np.nan_to_num(rho - plain))
    size = np.minimum(np.hypot(*np.moveaxis(rho, -1, 0)), 1)[..., None]
    is_real = is_weighted(weighted, estimates) & changes_power(weighted, estimates.serial)
    shift = shift * (shift > TOLERATED_SHIFT * size * (1 - size**2)) * is_real[..., None]
    in_errors = ratio(shift, np.nan_to_num(estimates.error))
    unevenness = np.sqrt(np.clip(weighted.power_spread, 1e-12, 0.5))[..., None]
    return RhoShift(in_errors, in_errors / unevenness)


def common_bursts(estimates: Estimates, tables: IntArray, serial: RealArray) -> RealArray:
    """Return how significantly more often than Gaussian noise the inputs are large together.

    Bursts shorter than a block move ρ by twice as much as `misfit` sees, so it misses them up to
    10σ. This test sees them sooner. But it sees a harmless common change of gain too, so it is made
    only where `misfit` hints at a shift. `serial` is the bandpasses' variance factor, since a burst
    that falls into a snippet passes for dependence there.
    """
    misfit, size = estimates.misfit, np.abs(estimates.complex_rho)
    hint = misfit.significance * np.sqrt(estimates.serial / serial)[..., None]
    asked = (
        ((hint > _HINT_SIGMAS) & (misfit.in_errors > 0)).any(axis=-1)
        & (size < _MAX_SERIES_RHO)
        & ~estimates.dead
    )
    significance = np.zeros(estimates.n.shape)
    if asked.any() and min(tables.shape[-2:]) > 2:
        asked_tables, parts = tables[asked], np.abs(np.nan_to_num(estimates.rho))
        n_parts = 1 + (asked_tables.shape[1] > 1)  # each part of a complex ρ has two tables
        z = shared_burst_significance(
            np.moveaxis(asked_tables.reshape(-1, *asked_tables.shape[2:]), 0, -1),
            np.repeat(parts[asked][:, :n_parts], n_parts),
        )
        serials = np.broadcast_to(serial, asked.shape)[asked]
        significance[asked] = z.reshape(len(asked_tables), -1).max(axis=1) / np.sqrt(serials)
    return significance


def with_line_noise(
    estimates: Estimates, effects: PreviewEffects, plain_variance: RealArray, length: RealArray
) -> Estimates:
    """Widen the errors by the noise of lines too narrow for snippets or sub-integrations to see.

    `plain_variance` is that of the continuum alone. An error that is already larger stays. An
    integration of `length` samples that is shorter than a line's coherence time holds one sample of
    it.
    """
    if not effects.form.any():
        return estimates
    n_independent = ratio(length[:, None], effects.coherence_time, 1.0)
    share = n_independent / np.hypot(1, n_independent)
    form = effects.form[:, None]
    added = np.stack(
        [gaussian_variance(form, estimates.complex_rho, d) for d in _DIRECTIONS], axis=-1
    )
    added = added * ratio(share, estimates.n)[..., None]
    error = np.maximum(estimates.error, np.sqrt(plain_variance + added) * (added > 0))
    # Tests between estimators rest on the same few independent samples of the lines.
    widening = ratio(error[..., 0], estimates.error[..., 0], 1.0)[..., None]

    def widened(shift: RhoShift) -> RhoShift:
        return RhoShift(shift.in_errors / widening, shift.significance)

    return replace(
        estimates,
        error=error,
        misfit=widened(estimates.misfit),
        mismatch=widened(estimates.mismatch),
    )


def line_shift(estimates: Estimates, effects: PreviewEffects, turns: RealArray) -> RealArray:
    """Return how far ρ would move without the lines that both inputs have, in error bars.

    Tones at a fixed frequency in both recordings are washed out by fringe rotation, of which the
    integration has `turns`. What may be left of them adds, whatever its phase.
    """
    if not effects.shared_powers.any():
        return estimates.by_lines
    x_power, y_power = np.minimum(effects.shared_powers, 0.999)
    rho: ComplexArray = estimates.complex_rho
    shift = rho - (rho - effects.cross) / np.sqrt((1 - x_power) * (1 - y_power))
    left = np.sqrt(x_power * y_power) * np.minimum(ratio(1, np.pi * turns), 1)
    parts = np.abs(np.stack([shift.real, shift.imag], axis=-1)) + left[..., None]
    return ratio(parts, np.nan_to_num(estimates.error)).max(axis=-1)
