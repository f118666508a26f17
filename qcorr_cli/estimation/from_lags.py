"""Estimate ρ from the band average of many lags, where the count tables do not hold the answer."""

from dataclasses import replace

import numpy as np

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray, ratio
from qcorr_cli.checks.power_weighting import fitted_rho, level_counts
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.estimation.estimates import Estimates, RhoShift
from qcorr_cli.estimation.flagging import MIN_SAMPLES_ALONG_MODEL
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod, choose_levels, is_dead
from qcorr_cli.stats.solver_interface import TOLERATED_SHIFT, UNCORRECTED, disagreement
from qcorr_cli.stats.theoretical_noise import cramer_rao_variance

_BOUNDARY_RHO = 1 - 1e-6
"""The |ρ| from which an estimate is flagged as `boundary`."""


def band_estimates(
    by_tables: Estimates,
    band: BandAccumulation,
    tables: IntArray,
    method: EstimationMethod,
    is_static: bool,
) -> Estimates:
    """Return `by_tables`, with ρ, its errors and its tests taken from the band average instead.

    The tables still give n, the levels and the inputs' health.
    """
    rho = band.rho
    error = np.sqrt(np.stack([band.variance(phase, pooled=True) for phase in (0, np.pi / 2)], -1))
    if is_static and method.estimator in ("mle", "rq"):
        # At the nearest lag the chosen estimator replaces Van Vleck's.
        flat = tables.reshape(-1, *tables.shape[2:])
        van_vleck = fitted_rho(flat, replace(method, estimator="vanvleck"))[0].reshape(rho.shape)
        rho = rho + ratio(band.nearest, band.n) * (by_tables.complex_rho - van_vleck)
    reported = rho
    if method.estimator in UNCORRECTED:
        reported = ratio(band.uncorrected, band.n)
        error = error * np.clip(ratio(np.abs(reported), np.abs(rho), 1.0), 0.5, 1)[..., None]

    dead = by_tables.dead | (band.n == 0)
    blank = np.where(dead, np.nan, 1.0)
    counts = [side.reshape(-1, side.shape[-1]).T for side in level_counts(tables)]
    x, y = (choose_levels(np.where(is_dead(side), 1.0, side), method)[0] for side in counts)
    n_parts = counts[0].shape[1] // rho.size
    bound = cramer_rao_variance(x, y, np.repeat(np.nan_to_num(rho.real).ravel(), n_parts))
    bound = bound.reshape(*rho.shape, n_parts).mean(axis=-1)
    size = np.minimum(np.abs(rho), 1)
    amplitude_error = np.sqrt(band.variance(np.angle(rho), pooled=True))

    def parts(values: ComplexArray) -> RealArray:
        return np.stack([values.real, values.imag], axis=-1) * blank[..., None]

    return replace(
        by_tables,
        rho=parts(reported),
        error=error * blank[..., None],
        bound=np.sqrt(ratio(bound, by_tables.n * n_parts)) * blank,
        min_samples=np.maximum(by_tables.min_samples, MIN_SAMPLES_ALONG_MODEL),
        boundary=np.abs(rho) >= _BOUNDARY_RHO,
        converged=np.ones(rho.shape, bool),
        bias=parts(reported - rho),
        mismatch=_level_mismatch(tables, method, size, amplitude_error, by_tables.serial),
        misfit=_misfit(band, size, amplitude_error, by_tables.serial),
    )


def _misfit(
    band: BandAccumulation, size: RealArray, error: RealArray, serial: RealArray
) -> RhoShift:
    """Compare ρ from the signs alone with ρ from the weights, as the tables' test does."""
    total, weight, variance = np.moveaxis(band.by_signs, -1, 0)
    shift, weight = np.abs(ratio(total, weight.real)), weight.real
    shift, significance = disagreement(shift, ratio(variance.real * serial, weight**2), size)
    return RhoShift(ratio(shift, error)[..., None], significance[..., None])


def _level_mismatch(
    tables: IntArray, method: EstimationMethod, size: RealArray, error: RealArray, serial: RealArray
) -> RhoShift:
    """Return the shift that assumed levels cause under `--sigma known`.

    They scale ρ by the rms of the weights, which should be 1.
    """
    if method.sigma != "known":
        return RhoShift.none(size.shape)
    gain, n = np.ones(size.shape), tables[:, :, 0].sum(axis=(-2, -1))
    for side in level_counts(tables):
        counts = side.reshape(-1, side.shape[-1]).T
        weights = choose_levels(np.where(is_dead(counts), 1.0, counts), replace(method, bits=None))
        power = ratio((counts * weights[0].weights ** 2).sum(axis=0), counts.sum(axis=0), 1.0)
        gain *= np.sqrt(power.reshape(*size.shape, -1).mean(axis=-1))
    off = np.abs(gain - 1) * (np.abs(gain - 1) > TOLERATED_SHIFT)
    return RhoShift(ratio(off * size, error)[..., None], (off * np.sqrt(n / serial))[..., None])
