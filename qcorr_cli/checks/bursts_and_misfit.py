"""Check whether the samples are Gaussian enough for the estimators, which `misfit` reports.

Short bursts of RFI, such as a radar's, are the usual cause of a misfit, and --remove bursts in
`burst_blanking` is their remedy. The evidence is in the count tables: estimators that agree on
Gaussian noise disagree, or the two inputs are large together too often.

A pulsar or a noise diode leaves the same evidence, and blanking would erase it. So the check also
accumulates how the inputs' power varies together from block to block. If that explains the
evidence, the cause is changing power, which has another flag and another remedy.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import (
    Array,
    BoolArray,
    IntArray,
    RealArray,
    any_along_last,
    ratio,
    sum_by,
)
from qcorr_cli.checks.changing_power import as_columns
from qcorr_cli.checks.total_power import TotalPower, magnitude_of_level
from qcorr_cli.estimates import SIGNIFICANT_SIGMAS, Estimates
from qcorr_cli.stats.bursts_and_bit_errors import shared_magnitude_excess
from qcorr_cli.stats.ideal_quantizer import bits_of
from qcorr_cli.stats.solver_interface import TOLERATED_SHIFT
from qcorr_cli.time_bins import Bins

_HINT_SIGMAS = 3.0
"""The significance of a misfit from which the inputs are tested for being large together."""
_MAX_SERIES_RHO = 0.8
"""The |ρ| above which that test needs too many terms, and the misfit is keen enough alone."""
_SHIFT_PER_EXCESS = 1.4
"""What saturating bursts add to ρ at 2 bits, over the correlation of magnitudes that they add."""
_ROTATION_EXCESS = 0.05
"""The excess, over ρ⁴, that is allowed for a fringe which rotates within complex tables."""
_COMB_PEAKEDNESS = 8.0
"""The shift from a comb of some 50 tones in phase, over the square of its share of the power."""
_MAX_NOISE_GAIN = 2.0
"""The most by which samples that are large in both inputs may raise the variance of ρ."""
_MIN_SLOW_SHARE = 0.22
"""The share of the excess that blocks of 2,048 samples must show, for the cause to count as slow.

A polarized noise diode gives 0.37, since its changing ρ adds to the excess. A burst gives about
its length over 2,700 samples.
"""


@dataclass(frozen=True)
class BlockPowers:
    """The sums over blocks of their mean magnitudes, each times its n: (n_bins, n_pairs) arrays."""

    n: RealArray
    x: RealArray
    y: RealArray
    product: RealArray
    """The sum of n × x's mean magnitude × y's."""

    @classmethod
    def of(cls, sides: list[TotalPower], indices: IntArray, bins: Bins) -> "BlockPowers":
        """Return the sums for the pairs of streams at `indices` in the first and last `sides`."""
        n_blocks = sides[0].sums.shape[1]
        crossed = bins.crossed(sides[0].bins(np.arange(n_blocks), n_blocks))
        numbers, blocks = np.divmod(crossed.numbers, n_blocks)
        x, y = sides[0].means[indices[:, 0]], sides[-1].means[indices[:, 1]]
        n = (sides[0].n_values > 0)[indices[:, 0]] & (sides[-1].n_values > 0)[indices[:, 1]]
        if not np.array_equal(blocks, np.arange(n_blocks)):
            x, y, n = x.take(blocks, axis=1), y.take(blocks, axis=1), n.take(blocks, axis=1)
        weights = n * (crossed.stops - crossed.starts + 0.0)
        terms = weights, (by_x := weights * x), weights * y, by_x * y
        return cls(*(sum_by(term.T, numbers, bins.n_bins) for term in terms))

    def covariance(self, chosen: BoolArray, axis: int | tuple[()] = ()) -> RealArray:
        """Return the covariance of the magnitudes in the `chosen` bins, pooled on `axis`."""
        n, x, y, product = ((values * chosen).sum(axis=axis) for values in vars(self).values())
        return ratio(product, n) - ratio(x * y, n**2)


def noise_gain(tables: IntArray, x: Array, y: Array, rho: RealArray) -> RealArray:
    """Return the factor by which samples that are large in both inputs raise the variance of ρ.

    `tables` are (…, 1 or 4, n_x_levels, n_y_levels), x and y are the levels' weights, and `rho` is
    |ρ|. The factor is 1 unless it is significantly more than Gaussian noise would give.
    """
    n = tables[..., 0, :, :].sum(axis=(-2, -1), dtype=float)
    # The sums of x^i y^j for i, j = 0, 1, 2, from which the means are then taken out.
    sums = np.vander(x * 1.0, 3, True).T @ (tables @ np.vander(y * 1.0, 3, True))
    moments = ratio(sums, n[..., None, None, None])
    a, b, zero = -moments[..., 1, 0], -moments[..., 0, 1], 0 * moments[..., 0, 0]
    x_square, y_square = (np.stack([m * m, 2 * m, zero + 1], axis=-1) for m in (a, b))
    both = np.einsum("...i,...ij,...j->...", x_square, moments, y_square)
    powers = (moments[..., 2, 0] - a * a) * (moments[..., 0, 2] - b * b)
    squared = ratio((moments[..., 1, 1] - a * b) ** 2, powers).mean(axis=-1)
    gaussian = 2 * np.maximum(squared, rho**2 / np.sqrt(tables.shape[-3]))
    excess = ratio(both, powers, 1.0).mean(axis=-1) - 1 - gaussian
    # x² y² has a relative variance of 8 for independent Gaussians, and far more at high ρ.
    return 1 + excess * (excess * np.sqrt(n) > SIGNIFICANT_SIGMAS * np.sqrt(8 + 88 * rho**2))


def spike_gain(tables: IntArray, rho: RealArray, colour: RealArray) -> RealArray:
    """Return the `noise_gain` of recorded tables where it is high enough to flag, or else 1."""
    if min(tables.shape[-2:]) <= 4:  # so few levels clip any spike
        return np.ones(rho.shape)
    x, y = (np.arange(n_levels) - n_levels / 2 for n_levels in tables.shape[-2:])
    gain = noise_gain(tables, x, y, rho)
    return np.where(gain > _MAX_NOISE_GAIN * colour, gain, 1)


def find_misfits(
    estimates: Estimates,
    tables: IntArray,
    blocks: BlockPowers | None,
    changes_power: BoolArray,
    colour: RealArray,
    has_spikes: BoolArray,
    block_length: int,
) -> tuple[BoolArray, BoolArray, RealArray]:
    """Return where samples are not Gaussian, where changing power explains that, and ρ's shift.

    The estimates' ρ must be corrected for quantization. `colour` is the factor by which each pair's
    bandpasses raise a variance. The estimates' own factor will not do, since a burst in a snippet
    passes for dependence.
    """
    misfit, size = estimates.misfit, np.minimum(np.abs(estimates.complex_rho), 1)
    is_misfit, is_slow = misfit.moves_rho, np.zeros(size.shape, bool)
    shift = np.nan_to_num(estimates.error[..., 0]) * np.nan_to_num(misfit.in_errors.max(axis=-1))
    if min(tables.shape[-2:]) <= 2:
        return is_misfit, is_slow, shift
    is_misfit = is_misfit | has_spikes

    # Bursts move ρ by twice as much as the estimators differ, so a hint of that is followed up.
    hint = misfit.significance * np.sqrt(estimates.serial / colour)[..., None]
    has_hint = any_along_last((hint > _HINT_SIGMAS) & (misfit.in_errors > 0))
    is_testable = (size < _MAX_SERIES_RHO) & ~estimates.dead
    parts = np.abs(np.nan_to_num(estimates.rho))
    if (asked := (is_misfit | has_hint) & is_testable).any():
        excess, _, sigmas = _excess(tables[asked], parts[asked])
        is_misfit = is_misfit.copy()
        is_misfit[asked] |= sigmas > SIGNIFICANT_SIGMAS * np.sqrt((colour + 0 * size)[asked])
        if blocks is not None:
            is_slow[asked] = blocks.covariance(asked)[asked] > _MIN_SLOW_SHARE * np.abs(excess)
    is_slow = np.where(is_testable, is_slow, blocks is not None) & changes_power & is_misfit
    if blocks is not None:
        passed = is_testable & ~is_misfit
        by_bursts = _faint_bursts(estimates, tables, blocks, block_length, passed, colour)
        is_misfit, shift = is_misfit | (by_bursts > 0), np.maximum(shift, by_bursts)
    return is_misfit, is_slow, shift


def shift_by_tones(power: RealArray, size: RealArray) -> RealArray:
    """Return the most that tones with this share of the power can add to a misfit's shift.

    They are not Gaussian, least of all where a comb's tones peak together. And once they are
    removed, the count tables still hold more correlation than |ρ|, which is `size`.
    """
    return np.minimum(_COMB_PEAKEDNESS * power**2, power) + 2 * size * power


def _faint_bursts(
    estimates: Estimates,
    tables: IntArray,
    blocks: BlockPowers,
    block_length: int,
    passed: BoolArray,
    colour: RealArray,
) -> RealArray:
    """Return what bursts add to ρ in bins where that matters, though the estimators agree.

    They are sought in the whole batch. Only the bins that `passed` their own test are pooled, so a
    lone burst flags no neighbour.
    """
    weights = estimates.n * passed
    n = weights.sum(axis=0)
    squares = np.einsum("bp,bpi->pi", weights, np.nan_to_num(estimates.rho) ** 2)
    shifts = np.zeros(len(n))
    if (asked := n > 0).any():
        pooled = tables[0]  # a batch of many large tables has one bin, and needs no copy
        if len(tables) > 1:
            pooled = tables.sum(axis=0, dtype=np.int64, where=passed[..., None, None, None])
        parts = np.sqrt(squares[asked] / n[asked, None])
        excess, correlation, sigmas = _excess(pooled if asked.all() else pooled[asked], parts)
        by_blocks, sigmas = blocks.covariance(passed, axis=0)[asked], sigmas / colour[asked] ** 0.5
        # Only the part of the excess counts that slow changes of power cannot explain.
        sigmas = sigmas * np.clip(1 - ratio(by_blocks, _MIN_SLOW_SHARE * excess), 0, 1)
        # A burst of tens of samples stands out more in its block than sample by sample. Gaussian
        # noise gives the blocks' magnitudes a correlation of less than ρ².
        variance = ratio(excess, correlation) * colour[asked] / (block_length * _n_parts(tables))
        block_correlation = ratio(by_blocks, variance) - (parts**2).sum(axis=1)
        block_sigmas = block_correlation * np.sqrt(n[asked] / block_length)
        is_significant = (sigmas > SIGNIFICANT_SIGMAS) | (
            (sigmas > _HINT_SIGMAS) & (block_sigmas > SIGNIFICANT_SIGMAS)
        )
        shifts[asked] = _SHIFT_PER_EXCESS * correlation * is_significant
    size = np.abs(estimates.complex_rho)
    tolerance = TOLERATED_SHIFT * size * (1 - size**2) + _ROTATION_EXCESS * size**4
    return shifts * passed * (shifts > np.maximum(np.sqrt(ratio(colour, estimates.n)), tolerance))


def _n_parts(tables: IntArray) -> int:
    """Return 2 for the tables of complex samples, and 1 for those of real ones."""
    return 1 + (tables.shape[-3] > 1)


def _excess(tables: IntArray, parts: RealArray) -> tuple[RealArray, RealArray, RealArray]:
    """Return how much more the magnitudes of x and y vary together than Gaussian ones would.

    `tables` are (n, 1 or 4, n_x_levels, n_y_levels), and `parts` are the sizes of Re ρ and Im ρ.
    The results are (n,): a covariance, a correlation, and standard errors of independent samples.
    """
    n_parts = _n_parts(tables)  # each part of a complex ρ has two tables
    if n_parts == 1:  # along a model, the table holds any part of ρ, or both in turn
        parts = np.hypot(*parts.T)[:, None]
    magnitudes = (magnitude_of_level(bits_of(n_levels)) for n_levels in tables.shape[-2:])
    by_table = shared_magnitude_excess(
        as_columns(tables), np.repeat(parts[:, :n_parts], n_parts), *magnitudes
    )
    covariance, correlation = (values.reshape(len(tables), -1).mean(axis=1) for values in by_table)
    # The four tables of complex samples use each value twice.
    n = tables[:, 0].sum(axis=(-2, -1)) * n_parts
    return covariance, correlation, correlation * np.sqrt(n)
