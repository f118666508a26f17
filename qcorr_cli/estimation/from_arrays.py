"""Estimate ρ from arrays in memory, by the same statistics as for recordings.

The Python interface passes a count table, or two series. A series may hold a sampler's levels in
any units, wider integers, or unquantized values, so the first step is to find which levels its
values stand for. Values are real arrays of (n_parts, n_samples).
"""

from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from qcorr_cli.array_helpers import Array, IntArray, RealArray, ratio
from qcorr_cli.correlator.configuration import choose_method
from qcorr_cli.correlator.kernels.count_table_plan import PARTS
from qcorr_cli.errors import QcorrError
from qcorr_cli.estimates import Estimates
from qcorr_cli.estimation.flagging import MIN_INDEPENDENT_SAMPLES
from qcorr_cli.estimation.from_count_tables import describe_fits
from qcorr_cli.estimation.result_rows import measured_columns
from qcorr_cli.job_request import EstimatorSettings
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.stats import moment_estimators, theoretical_noise
from qcorr_cli.stats.ideal_quantizer import uniform_thresholds
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod, level_faults
from qcorr_cli.stats.serial_correlation import VarianceFactors, measure_dependence
from qcorr_cli.stats.solver_interface import UNCORRECTED, Solution
from qcorr_cli.stats.table_fits import TableFits, fit_tables
from qcorr_cli.stats.threshold_fitting import FREE_LEVELS

MAX_LEVELS = 256
"""The most levels on one side of a count table, as for recordings."""
_NARROWED_SIGMA = 32
"""The greatest σ, in levels, to which wide integers are narrowed, as 16-bit recordings are.

A table then holds ±4σ or more.
"""
_MAX_UNEVENNESS = 0.05
"""The share of a step by which values may miss an even grid.

It is a choice: far more than a float32 rounds by, and less than centroids differ by.
"""
_MAX_DEPENDENCE_SAMPLES = 1 << 20
"""The most samples on which dependence is measured.

It bounds the time, and gives each lag to 0.1%.
"""
_MIN_CLIPPED_SHARE = 0.01
"""The share of values at its two extremes at which a series has met a sampler's ends.

It is a choice.
"""
FitsAndInfluence = tuple[TableFits, RealArray]
"""The fits, and the influence of the first samples on them: (n_terms, n_tables, n_samples)."""


class LevelSeries(NamedTuple):
    """A series as the levels of a sampler that has `n_levels` of them."""

    levels: IntArray
    """Each value's level, counted from 0, (n_parts, n_samples)."""
    n_levels: int


def recorded_levels(values: Array) -> LevelSeries | None:
    """Return the levels of quantized values.

    Return None if the values are not quantized, or cover more levels than a table holds.
    """
    distinct, rank = np.unique(values, return_inverse=True)
    rank = rank.reshape(values.shape)
    repeats = values.size >= max(2 * len(distinct), MIN_INDEPENDENT_SAMPLES)
    if len(distinct) > MAX_LEVELS or not (repeats or values.dtype.kind in "iu"):
        return None
    if len(distinct) <= FREE_LEVELS:
        return LevelSeries(rank, FREE_LEVELS if len(distinct) > 2 else 2)
    heights = _above_least(distinct)
    # A short series may never take two neighbouring levels.
    is_short = values.size < MIN_INDEPENDENT_SAMPLES * len(distinct)
    places = heights / ((is_short and _whole_step(heights)) or np.diff(heights).min())
    if places[-1] >= MAX_LEVELS:
        return None
    if np.abs(places - np.rint(places)).max() > _MAX_UNEVENNESS:
        raise QcorrError(
            "the values are quantized, but unevenly. Give their level numbers instead."
        )
    top = round(places[-1])
    n_levels = 1 << top.bit_length()
    centred = np.rint(places).astype(int) + (n_levels - 1 - top) // 2
    return LevelSeries(centred[rank], n_levels)


def wide_levels(values: Array) -> RealArray | None:
    """Return the levels of whole numbers that are too wide for a table, or else None."""
    if values.dtype.kind == "f" and (values != np.rint(values)).any():
        return None
    heights = _above_least(values)
    step = _whole_step(heights)
    return heights / step if step and heights.max() >= MAX_LEVELS * step else None


def narrowed(levels: RealArray) -> LevelSeries:
    """Fit `wide_levels` into a table, by merging neighbours evenly and clipping the far tails."""
    merged = levels // max(ceil(levels.std(axis=1).max() / _NARROWED_SIGMA), 1)
    merged += MAX_LEVELS // 2 - np.rint(merged.mean(axis=1, keepdims=True))
    return LevelSeries(merged.clip(0, MAX_LEVELS - 1).astype(int), MAX_LEVELS)


def quantized(values: Array, n_levels: int, step: float | None, sigma_fitted: bool) -> LevelSeries:
    """Quantize values with an ideal sampler whose `step` is in σ.

    Unless `sigma_fitted`, σ is taken as 1 and the mean as 0.
    """
    if sigma_fitted:
        values = values - values.mean(axis=1, keepdims=True)
        values = values / (values.std() or 1)
    return LevelSeries(np.searchsorted(uniform_thresholds(n_levels, step), values), n_levels)


def _above_least(values: Array) -> RealArray:
    """Return each value's height above the least, as floats.

    Integers are subtracted as such, since a float would round off a large offset's digits.
    """
    heights = values - values.min()
    return (heights if values.dtype.kind == "f" else heights.astype(np.uint64)).astype(float)


def _whole_step(heights: RealArray) -> int:
    """Return the heights' greatest common divisor, or 0 unless they are whole numbers."""
    if heights.max() >= 2.0**64 or (heights != np.rint(heights)).any():
        return 0
    return int(np.gcd.reduce(heights.astype(np.uint64), axis=None))


def estimate_counts(counts: Any, options: EstimatorSettings) -> RowBatch:
    """Return the row of results for one count table of (n_x_levels, n_y_levels)."""
    table = np.asarray(counts)
    if (
        table.ndim != 2
        or table.dtype.kind not in "iuf"
        or not 2 <= min(table.shape) <= max(table.shape) <= MAX_LEVELS
    ):
        raise QcorrError("counts must be a table of numbers, with 2 to 256 levels on each side.")
    if not (np.isfinite(table) & (table >= 0)).all():
        raise QcorrError("counts must be finite and not negative.")
    fits = fit_tables(table[..., None], choose_method(options, table.shape))
    return _row(describe_fits(fits, (1, 1, 1), VarianceFactors.none(1, 1)), is_lost=not table.any())


def estimate_series(x: Any, y: Any, options: EstimatorSettings) -> RowBatch:
    """Return the row of results for two series of a sampler's levels or unquantized values."""
    given = [np.ma.masked_invalid(_numbers(series)) for series in (x, y)]
    if given[0].shape != given[1].shape or np.iscomplexobj(given[0]) != np.iscomplexobj(given[1]):
        raise QcorrError("x and y must be equally long, and both real or both complex.")
    valid = ~(np.ma.getmaskarray(given[0]) | np.ma.getmaskarray(given[1]))
    if not valid.any():
        raise QcorrError("x and y have no valid sample in common.")
    fits, influence = _fit([_parts(series.data[valid]) for series in given], options)
    _, n_tables, n = influence.shape
    dependence = measure_dependence(influence[:, None], np.ones((1, n), bool), np.zeros(1, int), n)
    return _row(describe_fits(fits, (1, 1, n_tables), dependence), is_lost=not valid.all())


def _row(estimates: Estimates, is_lost: bool) -> RowBatch:
    """Return the columns of a single estimate, flagged as `lost` if `is_lost`."""
    columns = measured_columns(replace(estimates, n_missing=estimates.n_missing + is_lost))
    return {name: values.ravel() for name, values in columns.items()}


def _numbers(series: Any) -> Array:
    """Return a series as 64-bit numbers, refusing anything but a one-dimensional array."""
    values = np.asanyarray(getattr(series, "value", series))  # ρ has no use for a unit
    if values.ndim != 1 or values.dtype.kind not in "biufc":
        raise QcorrError("x and y must be one-dimensional arrays of numbers.")
    return values.astype({"c": "c16", "f": "f8", "u": "u8"}.get(values.dtype.kind, "i8"))


def _parts(series: Array) -> Array:
    """Return a series' real part and any imaginary part, as (n_parts, n_samples)."""
    return np.stack([series.real, series.imag]) if np.iscomplexobj(series) else series[None]


def _by_table(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the parts of x and of y that each count table pairs, each (n_tables, n_samples)."""
    x_parts, y_parts = np.array(PARTS[: len(x) ** 2]).T
    return x[x_parts], y[y_parts]


def _fit(sides: list[Array], options: EstimatorSettings) -> FitsAndInfluence:
    """Fit by a count table if either side fits one or `bits` asks for one, and else by moments."""
    recorded = [recorded_levels(side) for side in sides]
    if recorded[0] and recorded[1]:
        method = choose_method(options, (recorded[0].n_levels, recorded[1].n_levels))
        return _fit_counted(recorded[0], recorded[1], method)
    if options.bits and options.bits > 8:
        raise QcorrError("bits must be 8 or fewer.")

    wide = [
        None if series else wide_levels(side) for series, side in zip(recorded, sides, strict=True)
    ]
    is_wide = [levels is not None for levels in wide]
    sides = [side if levels is None else levels for side, levels in zip(sides, wide, strict=True)]
    if any(is_wide):
        options = _for_wide_integers(options)
    if not any(recorded) and not options.bits:
        return _fit_moments(*_by_table(*sides), options, is_wide)

    n_levels, step = MAX_LEVELS, options.recorded_step
    if any(recorded) or any(is_wide):
        # Levels can only be merged. So the table is as fine as may be, and `bits` merges it.
        method = choose_method(options, (MAX_LEVELS, MAX_LEVELS))
    else:
        n_levels, step = 2 ** (options.bits or 1), options.threshold
        method = EstimationMethod(options.estimator, options.sigma, recorded_step=step)

    def coded(index: int) -> LevelSeries:
        if is_wide[index]:
            return narrowed(sides[index])
        fitted = options.sigma == "fit"
        return recorded[index] or quantized(sides[index], n_levels, step, fitted)

    return _fit_counted(coded(0), coded(1), method)


def _for_wide_integers(options: EstimatorSettings) -> EstimatorSettings:
    """Return the options with σ fitted, since wide integers have no nominal σ.

    Refuse a known σ, unless Pearson's r or signs alone are asked for, which do without it.
    """
    if options.sigma == "known" and options.estimator != "pearson" and options.bits != 1:
        raise QcorrError(
            f"integers that span more than {MAX_LEVELS} levels have no nominal σ. Scale them to "
            'zero mean and unit variance, or leave out sigma="known".'
        )
    return replace(options, sigma="fit")


def _fit_counted(x: LevelSeries, y: LevelSeries, method: EstimationMethod) -> FitsAndInfluence:
    """Count two series of levels into tables, and fit those."""
    x_levels, y_levels = _by_table(x.levels, y.levels)
    n_tables, n_cells = len(x_levels), x.n_levels * y.n_levels
    flat = [np.bincount(cells, minlength=n_cells) for cells in x_levels * y.n_levels + y_levels]
    counts = np.stack(flat, axis=-1).reshape(x.n_levels, y.n_levels, n_tables)
    fits = fit_tables(counts, method, n_influences=n_tables)
    faults = [_level_fault(counts.sum(axis=axis), method.recorded_step) for axis in (1, 0)]
    tables = np.arange(n_tables)[:, None]
    influence = fits.solution.influence[
        :, x_levels[:, :_MAX_DEPENDENCE_SAMPLES], y_levels[:, :_MAX_DEPENDENCE_SAMPLES], tables
    ]
    return replace(fits, level_fault=np.maximum(*faults)), influence


def _level_fault(counts: IntArray, recorded_step: float | None) -> RealArray:
    """Return the significance of the worst of `level_faults`.

    A series shows its sampler's middle only if it is clipped.
    """
    faults = level_faults(counts, recorded_step)
    used = counts[counts.any(axis=1)]
    if len(counts) > FREE_LEVELS and used[[0, -1]].sum() < _MIN_CLIPPED_SHARE * used.sum():
        del faults["offset"]
    return np.max(list(faults.values()), axis=0)


def _fit_moments(
    x: RealArray, y: RealArray, options: EstimatorSettings, is_wide: list[bool]
) -> FitsAndInfluence:
    """Estimate r_∞, r_p or r_q (the paper's §3) from values of (n_tables, n_samples).

    A side that `is_wide` is in levels. Rounding has added 1/12 to its variance σ², which lowers r_p
    by the factor √(1 + 1 / 12σ²) (§5.3). The corrected estimators take that out.
    """
    x, y = x.T * 1.0, y.T * 1.0
    n, n_tables = x.shape
    # Of unquantized values, `covariance` and `rq` are defined for unit variance: never rescaled.
    is_scaled = any(is_wide) or options.estimator not in ("covariance", "rq")
    name = moment_estimators.statistic_of(options.estimator, options.sigma == "fit" and is_scaled)
    dead = (np.ptp(x, axis=0) == 0) | (np.ptp(y, axis=0) == 0)
    gain = np.ones(n_tables)
    for side, is_rounded in zip((x, y), is_wide, strict=True):
        if is_rounded:
            gain *= np.sqrt(1 + ratio(1, 12 * side.var(axis=0)))
    if name == "pearson":
        x, y = ((side - side.mean(axis=0)) / np.where(dead, 1, side.std(axis=0)) for side in (x, y))
    sample = moment_estimators.Moments.of_samples(x, y)
    statistic = sample.statistic(name)
    influence = moment_estimators.statistic_gradient(name, x, y, statistic)
    corrected = np.clip(statistic * gain, -1, 1) if any(is_wide) else statistic
    rho = statistic if options.estimator in UNCORRECTED else corrected
    off_unit = np.maximum(np.abs(sample.xx - 1), np.abs(sample.yy - 1))
    zeros, no_step = np.zeros(n_tables), np.full(n_tables, np.nan)
    solution = Solution(
        rho=rho,
        variance=influence.var(axis=0),
        bound=theoretical_noise.unquantized_noise("mle", np.clip(rho, -1, 1), name == "pearson")[2],
        bias=rho - corrected,
        boundary=(np.abs(rho) >= 1 - 1e-14) & (name != "covariance"),
        converged=np.ones(n_tables, bool),
        misfit=np.stack([zeros, zeros]),
        # The mean square of n unit normals has a variance of 2 / n.
        mismatch=np.stack([off_unit, off_unit * np.sqrt(n / 2)]),
        influence=zeros,
    )
    return TableFits(solution, zeros + n, dead, no_step, no_step, zeros), influence[
        :_MAX_DEPENDENCE_SAMPLES
    ].T[None]
