"""Check whether changing power moves ρ, which the flag `unsteady` reports, and allow for it.

`total_power` sorts the samples into classes of like power, and each class is correlated with its
own levels. The check compares their weighted ρ with the plain one. Under a short --sigma-window,
which is the remedy, the weighted ρ is the result.

With each interval's n samples, its own ρ and its powers P in the sampler's units (Jenet & Anderson
1998),

    ρ = Σ n ρ √(P_x P_y) / √(Σ n P_x × Σ n P_y).
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import (
    BoolArray,
    ComplexArray,
    CountArray,
    IntArray,
    RealArray,
    ratio,
    sum_by,
)
from qcorr_cli.estimates import Estimates, RhoShift
from qcorr_cli.stats import moment_estimators, normal
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod, is_dead
from qcorr_cli.stats.many_bit_solver import series_expectation
from qcorr_cli.stats.serial_correlation import part_weights
from qcorr_cli.stats.solver_interface import TOLERATED_SHIFT
from qcorr_cli.stats.table_fits import fit_tables
from qcorr_cli.stats.threshold_fitting import FREE_LEVELS, Levels, make_levels, measure_thresholds

_POWER_NOISE = 4.0
"""The value of n × the relative variance of a power at 2 bits, which is the most at any depth."""
_MIN_STEP_SIGMAS = 0.05
"""The floor on a 2-bit sampler's step, in σ.

An interval that is all outer levels has a power 400 times the usual, or more.
"""


def level_counts(tables: IntArray) -> tuple[IntArray, IntArray]:
    """Return the level counts of x and of y, each (…, n_parts, n_levels).

    The tables are (…, 1 or 4, n_x_levels, n_y_levels).
    """
    like_parts = tables[..., :2, :, :]  # (Re, Re) and (Im, Im)
    return like_parts.sum(axis=-1, dtype=np.int64), like_parts.sum(axis=-2, dtype=np.int64)


def _rough_levels(counts: CountArray, dead: BoolArray) -> Levels:
    """Return quickly fitted levels for each column of counts, taking `dead` ones as flat."""
    return make_levels(measure_thresholds(np.where(dead, 1.0, counts), roughly=True))


def powers_from_counts(counts: IntArray) -> RealArray:
    """Return σ² in units of the sampler's step, from level counts of (…, n_parts, n_levels).

    One bit shows no power, and gives 1.
    """
    n_levels = counts.shape[-1]
    if n_levels == 2:
        return np.ones(counts.shape[:-2])
    # Half a sample in each level keeps a 2-bit threshold finite.
    columns = counts.reshape(-1, n_levels).T + 0.5 * (n_levels == FREE_LEVELS)
    if n_levels == FREE_LEVELS:
        thresholds = measure_thresholds(columns)
        step = np.maximum((thresholds[2] - thresholds[0]) / 2, _MIN_STEP_SIGMAS)
    else:
        step = _rough_levels(columns, is_dead(columns)).step
        step = np.clip(np.nan_to_num(step, nan=4.0), 0.2 / n_levels, 4.0)
    return (step**-2.0).reshape(counts.shape[:-1]).mean(axis=-1)


def _power_noise(counts: IntArray, power: RealArray) -> RealArray:
    """Return n × the variance of ln P.

    At 2 bits it follows from the share of outer levels, and for fine levels it is 2.
    """
    n_parts, n_levels = counts.shape[-2:]
    if n_levels != FREE_LEVELS:
        return np.full(power.shape, 2.0 * (n_levels > 2) / n_parts)
    step = np.minimum(power**-0.5, 3)
    outer = normal.level_shares(np.stack([-step, step]))[[0, 2]].sum(axis=0)
    return outer * (1 - outer) / (step * normal.density(step)) ** 2 / n_parts


@dataclass(frozen=True)
class PowerWeightedSums:
    """Power-weighted sums over intervals, from which ρ and its variance follow.

    Every array is (n_bins, n_pairs, …). A last axis of 2 is x and y, or Re and Im.
    """

    n: RealArray
    n_intervals: RealArray
    covariance: RealArray
    """The sum Σ n ρ √(P_x P_y), for Re and Im."""
    powers: RealArray
    """The sum Σ n P, for x and y."""
    squares: RealArray
    """The sum Σ n P², for x and y."""
    noise: RealArray
    """The sum Σ n P_x P_y v, where v is n × the variance of an interval's ρ."""
    leverage: RealArray
    """The sums Σ n P_x P_y × (κ, κ ρ + c, κ ρ² + 2 c ρ).

    Here κ is n × the variance of ln √(P_x P_y), and c is n × its covariance with ρ.
    """

    @classmethod
    def of(
        cls,
        rho: ComplexArray,
        variances: RealArray,
        power_shares: RealArray | float,
        counts: tuple[IntArray, IntArray],
        bin_numbers: IntArray,
        n_bins: int,
    ) -> "PowerWeightedSums":
        """Add up intervals by bin.

        `variances` are v, (n_intervals, 2), and `counts` are the intervals' `level_counts`. ρ is
        that of what any filters have left, which is `power_shares` of x's and y's power.
        """
        dead = [is_dead(np.moveaxis(side, -1, 0)).any(axis=-1) for side in counts]
        n = counts[0][:, 0].sum(axis=-1) * ~(dead[0] | dead[1])
        parts = np.nan_to_num(np.stack([rho.real, rho.imag], axis=1))
        powers = np.stack([powers_from_counts(side) for side in counts], axis=1)
        kappa = _power_noise(counts[0], powers[:, 0]) + _power_noise(counts[1], powers[:, 1])
        powers = powers * power_shares
        both = powers.prod(axis=1, keepdims=True)
        size = np.minimum((parts**2).sum(axis=1, keepdims=True), 1)
        kappa = kappa[:, None] * (1 + size) / 4 + 0 * parts
        # This is exact for unquantized samples, and within a tenth of the truth at 2 bits.
        c = parts * (1 - size) / counts[0].shape[1] * (kappa > 0)
        leverage = np.stack([kappa, kappa * parts + c, (kappa * parts + 2 * c) * parts], axis=1)
        terms = (
            np.ones(len(n)),
            ratio(1, n),
            parts * np.sqrt(both),
            powers,
            powers**2,
            both * np.nan_to_num(variances),
            both[:, None] * leverage,
        )
        return cls(*(sum_by((term.T * n).T, bin_numbers, n_bins) for term in terms))

    @property
    def rho(self) -> RealArray:
        """The power-weighted ρ, with Re and Im on a last axis."""
        return ratio(self.covariance, np.sqrt(self.powers.prod(axis=-1, keepdims=True)))

    @property
    def variance(self) -> RealArray:
        """The variance of `rho`.

        An interval's uncertain power matters as far as its ρ differs from `rho`.
        """
        rho, (zeroth, first, second) = self.rho, np.moveaxis(self.leverage, -2, 0)
        total = np.maximum(self.noise + second - 2 * rho * first + rho**2 * zeroth, self.noise / 2)
        return ratio(total, self.powers.prod(axis=-1, keepdims=True))

    @property
    def power_spread(self) -> RealArray:
        """The relative variance of the power, in the input where it is greater."""
        return (ratio(self.squares * self.n[..., None], self.powers**2, 1.0) - 1).max(axis=-1)

    def covers(self, n: RealArray) -> BoolArray:
        """Return where these sums hold most of the n samples of a bin."""
        return self.n > n / 2

    def changes(self, serial: RealArray) -> BoolArray:
        """Return where the intervals' powers vary three times as much as their noise makes them."""
        noise = _POWER_NOISE * np.maximum(serial, 1) * ratio(self.n_intervals, self.n)
        return ratio(self.power_spread, 3 * noise) > 1


def is_unsteady(
    estimates: Estimates, weighted: PowerWeightedSums, plain: RealArray, serial: RealArray
) -> BoolArray:
    """Return where weighting by power moves ρ from `plain`, the same estimate without it.

    The two share their samples, so their difference has only the noise of the uneven weights.
    `serial` is the factor by which dependence between samples raises a variance.
    """
    rho = weighted.rho
    shift = np.abs(np.nan_to_num(rho - plain))
    size = np.minimum(np.hypot(*np.moveaxis(rho, -1, 0)), 1)[..., None]
    is_real = weighted.covers(estimates.n) & weighted.changes(serial)
    shift = shift * (shift > TOLERATED_SHIFT * size * (1 - size**2)) * is_real[..., None]
    in_errors = ratio(shift, np.nan_to_num(estimates.error))
    unevenness = np.sqrt(np.clip(weighted.power_spread, 1e-12, 0.5))[..., None]
    return RhoShift(in_errors, in_errors / unevenness).moves_rho


def as_columns(tables: IntArray) -> IntArray:
    """Return the tables as `stats` takes them: (n_x_levels, n_y_levels, n_tables)."""
    return np.moveaxis(tables.reshape(-1, *tables.shape[-2:]), 0, -1)


def _by_part(values: RealArray, n_tables: int, power: int = 1) -> RealArray:
    """Combine a value for each table into (n, 2) real and imaginary parts.

    A `power` of 2 combines variances.
    """
    parts = values.reshape(-1, n_tables) @ part_weights(n_tables).T ** power
    return np.pad(parts, ((0, 0), (0, 2 - parts.shape[1])))


def _complex(values: RealArray, n_tables: int) -> ComplexArray:
    """Combine a ρ for each table into complex ones."""
    return _by_part(values, n_tables).astype(complex) @ np.array([1, 1j])


def fitted_rho(tables: IntArray, method: EstimationMethod) -> tuple[ComplexArray, RealArray]:
    """Return ρ of (n, 1 or 4, n_x_levels, n_y_levels) tables, and v for independent samples."""
    solution, n_tables = fit_tables(as_columns(tables), method).solution, tables.shape[1]
    return _complex(solution.rho, n_tables), _by_part(solution.variance, n_tables, 2)


def van_vleck_rho(tables: IntArray) -> ComplexArray:
    """Return Van Vleck's ρ with fitted levels and no error bar, which is all that a check needs."""
    counts = as_columns(tables)
    sides = counts.sum(axis=1, dtype=float), counts.sum(axis=0, dtype=float)
    dead = is_dead(sides[0]) | is_dead(sides[1])
    x, y = (_rough_levels(side, dead) for side in sides)
    shares = counts / np.maximum(sides[0].sum(axis=0), 1)
    pearson = (
        moment_estimators.Moments.of_table(shares, x.weights, y.weights).statistic("pearson")
        * ~dead
    )
    if max(counts.shape[:2]) <= FREE_LEVELS:
        expectation = moment_estimators.exact_expectation(x, y)
    else:
        expectation = series_expectation(x, y, 1.05 * np.abs(pearson).max())
    rho = moment_estimators.invert(
        expectation, pearson, moment_estimators.first_guess(pearson, x, y)
    )
    return _complex(rho, tables.shape[1])
