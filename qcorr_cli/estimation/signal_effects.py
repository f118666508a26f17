"""What changing power and narrow lines do to a row's ρ and to its error."""

from dataclasses import replace

import numpy as np

from qcorr_cli.arrays import BoolArray, ComplexArray, IntArray, RealArray, ratio
from qcorr_cli.checks.power_weighting import Weighted
from qcorr_cli.checks.tones import gaussian_variance
from qcorr_cli.correlator.preview import PreviewEffects
from qcorr_cli.estimation.estimates import Estimates, Shift
from qcorr_cli.stats.outliers import loud_together
from qcorr_cli.stats.problem_and_solution import TOLERATED_SHIFT

_POWER_NOISE = 4.0
"""n × the relative variance of a power measured at 2 bits, which is the most at any depth."""
_HINT = 3.0
"""Standard errors."""
_SERIES_LIMIT = 0.8
"""Above this |ρ| `loud_together` needs too many terms, and `misfit` is keen enough alone."""
_DIRECTIONS = 1, 1j


def covers(weighted: Weighted, found: Estimates) -> BoolArray:
    """The rows for which the stretches were weighted."""
    return weighted.n > found.n / 2


def with_windows(found: Estimates, windows: Weighted, factor: RealArray) -> Estimates:
    """Under a short --sigma-window. `factor` is what dependence does to the windows' variances."""
    used = covers(windows, found)[..., None]
    no_value = 0 * found.rho
    # One table of unlike powers is no Gaussian, and that is now allowed for.
    is_mixed = used & changes_power(windows, found.serial)[..., None]
    return replace(
        found,
        rho=np.where(used, windows.rho + no_value, found.rho),
        error=np.where(used, np.sqrt(windows.variance * factor) + no_value, found.error),
        misfit=Shift(found.misfit.in_errors, found.misfit.significance * ~is_mixed),
    )


def changes_power(weighted: Weighted, serial: RealArray) -> BoolArray:
    """Whether the stretches' powers vary three times as much as their own noise makes them."""
    noise = _POWER_NOISE * np.maximum(serial, 1) * ratio(weighted.n_stretches, weighted.n)
    return ratio(weighted.power_spread, 3 * noise) > 1


def unsteadiness(found: Estimates, check: Weighted, plain: RealArray) -> Shift:
    """How far weighting by power moves ρ from `plain`, the same estimate without it.

    The two share their samples, so their difference has only the noise of the uneven weights.
    """
    rho = check.rho
    shift = np.abs(np.nan_to_num(rho - plain))
    size = np.minimum(np.hypot(*np.moveaxis(rho, -1, 0)), 1)[..., None]
    is_real = covers(check, found) & changes_power(check, found.serial)
    shift = shift * (shift > TOLERATED_SHIFT * size * (1 - size**2)) * is_real[..., None]
    in_errors = ratio(shift, np.nan_to_num(found.error))
    unevenness = np.sqrt(np.clip(check.power_spread, 1e-12, 0.5))[..., None]
    return Shift(in_errors, in_errors / unevenness)


def common_bursts(found: Estimates, tables: IntArray, serial: RealArray) -> RealArray:
    """How significantly more often than Gaussian noise the inputs are loud together.

    Bursts shorter than a block move ρ by twice as much as `misfit` sees, so it misses them up to
    10σ. This sees them sooner. But it sees a harmless common change of gain too, so it is asked
    only where `misfit` hints at a shift. `serial` is the bandpasses', since a burst that falls into
    the probe passes for dependence there.
    """
    misfit, size = found.misfit, np.abs(found.complex_rho)
    hint = misfit.significance * np.sqrt(found.serial / serial)[..., None]
    asked = (
        ((hint > _HINT) & (misfit.in_errors > 0)).any(axis=-1)
        & (size < _SERIES_LIMIT)
        & ~found.dead
    )
    significance = np.zeros(found.n.shape)
    if asked.any() and min(tables.shape[-2:]) > 2:
        own, parts = tables[asked], np.abs(np.nan_to_num(found.rho))
        n_parts = 1 + (own.shape[1] > 1)  # each part of a complex ρ has two tables
        z = loud_together(
            np.moveaxis(own.reshape(-1, *own.shape[2:]), 0, -1),
            np.repeat(parts[asked][:, :n_parts], n_parts),
        )
        serials = np.broadcast_to(serial, asked.shape)[asked]
        significance[asked] = z.reshape(len(own), -1).max(axis=1) / np.sqrt(serials)
    return significance


def with_line_noise(
    found: Estimates, effects: PreviewEffects, plain_variance: RealArray, length: RealArray
) -> Estimates:
    """Errors that hold the noise of lines too narrow for a probe or a cell to see.

    `plain_variance` is that of the continuum alone. An error that is already larger stays. A row
    of `length` samples that is shorter than a line's coherence time holds one sample of it.
    """
    if not effects.form.any():
        return found
    n_independent = ratio(length[:, None], effects.coherence_time, 1.0)
    share = n_independent / np.hypot(1, n_independent)
    form = effects.form[:, None]
    added = np.stack([gaussian_variance(form, found.complex_rho, d) for d in _DIRECTIONS], axis=-1)
    added = added * ratio(share, found.n)[..., None]
    error = np.maximum(found.error, np.sqrt(plain_variance + added) * (added > 0))
    # Tests between estimators rest on the same few independent samples of the lines.
    widening = ratio(error[..., 0], found.error[..., 0], 1.0)[..., None]

    def widened(shift: Shift) -> Shift:
        return Shift(shift.in_errors / widening, shift.significance)

    return replace(
        found, error=error, misfit=widened(found.misfit), mismatch=widened(found.mismatch)
    )


def line_shift(found: Estimates, effects: PreviewEffects, turns: RealArray) -> RealArray:
    """How far ρ would move without the shared lines, in error bars.

    Tones that stand still in both recordings are turned away by the fringe, of which the row has
    `turns`. What may be left of them adds, whatever its phase.
    """
    if not effects.shared_powers.any():
        return found.by_lines
    x_power, y_power = np.minimum(effects.shared_powers, 0.999)
    rho: ComplexArray = found.complex_rho
    shift = rho - (rho - effects.cross) / np.sqrt((1 - x_power) * (1 - y_power))
    left = np.sqrt(x_power * y_power) * np.minimum(ratio(1, np.pi * turns), 1)
    parts = np.abs(np.stack([shift.real, shift.imag], axis=-1)) + left[..., None]
    return ratio(parts, np.nan_to_num(found.error)).max(axis=-1)
