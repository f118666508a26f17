"""Estimate ρ from the band average of many lags, where the count tables do not hold the answer."""

from dataclasses import replace

import numpy as np

from qcorr_cli.array_helpers import ComplexArray, IntArray, RealArray, ratio
from qcorr_cli.checks.changing_power import level_counts
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.correlator.integration_assembly import IntegrationBatch
from qcorr_cli.estimates import ErrorModel, Estimates, RhoShift
from qcorr_cli.estimation.flagging import MIN_SAMPLES_ALONG_MODEL
from qcorr_cli.estimation.from_count_tables import TableEstimator
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod, choose_levels, is_dead
from qcorr_cli.stats.solver_interface import TOLERATED_SHIFT, UNCORRECTED, disagreement
from qcorr_cli.stats.theoretical_noise import cramer_rao_variance

_BOUNDARY_RHO = 1 - 1e-6
"""The |ρ| from which an estimate is flagged as `boundary`."""


class LagEstimator:
    """The estimator of the lag and FFT correlators.

    The count tables at the nearest lag give only n, the levels and the inputs' health.
    """

    def __init__(
        self, tables: TableEstimator, method: EstimationMethod, wants_imaginary_part: bool
    ) -> None:
        self._tables, self._method = tables, method
        self._wanted = np.array([1, 1 if wants_imaginary_part else np.nan])

    def estimate(self, batch: IntegrationBatch) -> tuple[Estimates, ErrorModel]:
        """Return a batch's estimates from its band averages, and what is known of their noise."""
        band, tables, method = batch.accumulation.band, batch.accumulation.tables, self._method
        if band is None:  # no pair has a valid sample
            return self._tables.estimate(batch)
        n_total = band.n.sum(axis=0)
        colour = np.maximum(ratio(band.colour.sum(axis=0), n_total), 1)
        by_tables = self._tables.levels_alone(batch, colour)
        rho, dead = band.rho, by_tables.dead | (band.n == 0)
        reported = _reported_rho(band, method)
        blank = np.where(dead, np.nan, 1.0)
        part_blank = blank[..., None] * self._wanted

        counts = [side.reshape(-1, side.shape[-1]).T for side in level_counts(tables)]
        x, y = (choose_levels(np.where(is_dead(side), 1.0, side), method)[0] for side in counts)
        n_parts = counts[0].shape[1] // rho.size
        bound = cramer_rao_variance(x, y, np.repeat(np.nan_to_num(rho.real).ravel(), n_parts))
        bound = bound.reshape(*rho.shape, n_parts).mean(axis=-1)
        size, serial = np.minimum(np.abs(rho), 1), by_tables.serial
        amplitude_error = np.sqrt(band.variance(np.angle(rho), period=self._tables.n_phase_bins))
        gain = _gain_of_assumed_levels(tables, method)
        linear_bias = ratio(band.linear_bias, band.n)
        tolerance = TOLERATED_SHIFT * size * (1 - size**2)
        estimates = replace(
            by_tables,
            rho=_parts(reported) * part_blank,
            error=_errors(band, self._tables.n_phase_bins) * part_blank,
            bound=np.sqrt(ratio(bound, by_tables.n * n_parts)) * blank,
            min_samples=np.maximum(by_tables.min_samples, MIN_SAMPLES_ALONG_MODEL),
            boundary=np.abs(rho) >= _BOUNDARY_RHO,
            converged=np.ones(rho.shape, bool),
            bias=_parts(reported - rho) * part_blank,
            is_roughly_corrected=linear_bias > np.maximum(amplitude_error, tolerance),
            level_mismatch=_level_mismatch(gain, by_tables.n / serial, size, amplitude_error),
            misfit=_misfit(band, size, amplitude_error, serial),
        )
        white = ratio(band.expected_variances(), ratio(band.colour, band.n)[..., None])
        return estimates, ErrorModel(colour, white, 1.0, _parts(ratio(rho, gain)) * part_blank)


def with_imaginary_part(
    tables: TableEstimator, method: EstimationMethod, batch: IntegrationBatch
) -> tuple[Estimates, ErrorModel]:
    """Return the zero-lag estimates of real samples, and beside them Im ρ from the other lags."""
    estimates, errors = tables.estimate(batch)
    if (band := batch.accumulation.band) is not None:
        no_value, reported = 0 * estimates.rho[..., 0], _reported_rho(band, method)
        estimates.rho[..., 1] = reported.imag + no_value
        estimates.error[..., 1] = _errors(band, tables.n_phase_bins)[..., 1] + no_value
        estimates.bias[..., 1] = (reported - band.rho).imag + no_value
        errors.white_variance[..., 1] = errors.white_variance[..., 0]
    return estimates, errors


def _reported_rho(band: BandAccumulation, method: EstimationMethod) -> ComplexArray:
    """Return ρ, without the quantization correction for the estimators that make none."""
    return ratio(band.uncorrected, band.n) if method.estimator in UNCORRECTED else band.rho


def _errors(band: BandAccumulation, n_phase_bins: int) -> RealArray:
    """Return the standard errors of Re ρ and Im ρ, on a last axis."""
    variances = [band.variance(phase, period=n_phase_bins) for phase in (0, np.pi / 2)]
    return np.sqrt(np.stack(variances, axis=-1))


def _parts(values: ComplexArray) -> RealArray:
    return np.stack([values.real, values.imag], axis=-1)


def _misfit(
    band: BandAccumulation, size: RealArray, error: RealArray, serial: RealArray
) -> RhoShift:
    """Compare ρ from the signs alone with ρ from the weights, as the tables' test does."""
    total, weight, variance = np.moveaxis(band.by_signs, -1, 0)
    shift, weight = np.abs(ratio(total, weight.real)), weight.real
    shift, significance = disagreement(shift, ratio(variance.real * serial, weight**2), size)
    return RhoShift(ratio(shift, error)[..., None], significance[..., None])


def _gain_of_assumed_levels(tables: IntArray, method: EstimationMethod) -> RealArray:
    """Return the factor by which `--sigma known` scales ρ: the rms of the weights, or else 1."""
    gain = np.ones(tables.shape[:2])
    for side in level_counts(tables) if method.sigma == "known" else ():
        counts = side.reshape(-1, side.shape[-1]).T
        weights = choose_levels(np.where(is_dead(counts), 1.0, counts), replace(method, bits=None))
        power = ratio((counts * weights[0].weights ** 2).sum(axis=0), counts.sum(axis=0), 1.0)
        gain *= np.sqrt(power.reshape(*gain.shape, -1).mean(axis=-1))
    return gain


def _level_mismatch(
    gain: RealArray, n_independent: RealArray, size: RealArray, error: RealArray
) -> RhoShift:
    """Return the shift of a ρ of this `size`, where assumed levels scale it by `gain`."""
    off = np.abs(gain - 1) * (np.abs(gain - 1) > TOLERATED_SHIFT)
    return RhoShift(ratio(off * size, error)[..., None], (off * np.sqrt(n_independent))[..., None])
