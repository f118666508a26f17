"""Find the samples in a count table that do not belong to the correlated Gaussian noise.

There are two kinds. Bursts that both inputs share make x and y large together too often, and
`shared_burst_significance` tests for that. *Strays* are single uncorrelated samples, as after a bit
error, and `without_strays` takes them out.

Near |ρ| = 1 the far cells of a table are all but forbidden, and one stray there outweighs thousands
of good samples. With P the Gaussian cell probabilities and Q those of independent inputs, the table
is modelled as the mixture M = (1 − ε) P + ε Q. The forbidden cells give ε, the likelihood gives ρ,
and each cell keeps its Gaussian share, (1 − ε) P / M.
"""

import numpy as np

from qcorr_cli.array_helpers import IntArray, RealArray, ratio, select
from qcorr_cli.stats.cell_probabilities import CellModel
from qcorr_cli.stats.level_choice_and_faults import is_dead
from qcorr_cli.stats.moment_estimators import Moments, first_guess
from qcorr_cli.stats.normal import hermite_coefficients
from qcorr_cli.stats.solver_interface import mean_over
from qcorr_cli.stats.threshold_fitting import Levels, make_levels, measure_thresholds

_MIN_RHO_FOR_STRAYS = 0.8
"""The |ρ| above which strays are sought. Below it hardly a cell is forbidden, and a stray weighs no
more than any other sample."""
_MAX_FORBIDDEN_RATIO = 1e-6
"""The ratio P / Q below which a cell is forbidden. Since Q sums to 1, noise puts fewer than one
sample in 10⁶ into such cells."""
_MAX_STRAY_SHARE = 0.05
"""The greatest share ε that is taken out. It is a choice: more are not strays, and are left to be
flagged."""
_MAX_Z = np.arctanh(1 - 1e-9)
_MAX_ITERATIONS = 16
"""The most scoring steps. Each is at most 1 in z = artanh ρ, and the whole range of z is 10."""
_MIN_STEP_ERRORS = 0.1
"""The shortest step that is taken, in standard errors."""
_N_HERMITE_TERMS = 48
"""The length of the Hermite series, which leaves 0.8⁴⁸ = 2e-5 at |ρ| = 0.8."""
_MAX_CELLS_PER_BATCH = 1 << 16
"""The most cells that are cleaned at once: one 8-bit table. It bounds the temporary arrays."""


def shared_magnitude_excess(
    counts: IntArray, rho: RealArray, x_magnitudes: IntArray, y_magnitudes: IntArray
) -> tuple[RealArray, RealArray]:
    """Return how much more the magnitudes of x and y vary together than Gaussian noise's would.

    The counts are (n_x_levels, n_y_levels, n_tables), `rho` is each table's |ρ|, and there is a
    magnitude for each level. Gaussian noise gives the magnitudes a covariance of Σ α_k β_k ρ^k,
    where α and β are their Hermite coefficients. The odd terms count where levels are off centre,
    so ρ takes the sign that the table shows.

    The excess is returned as a covariance and as a correlation, each (n_tables,). The correlation's
    standard error is 1 / √n at ρ = 0, and with ρ from the same table a little less beyond.
    """
    n = counts.sum(axis=(0, 1))
    centred, weights, coefficients, variance = [], [], [], 1.0
    for axis, magnitudes in ((1, x_magnitudes), (0, y_magnitudes)):
        level_counts = counts.sum(axis=axis)
        levels = make_levels(measure_thresholds(level_counts.astype(float)))
        centred.append(magnitudes[:, None] - magnitudes @ level_counts / n)
        weights.append(levels.weights)
        coefficients.append(hermite_coefficients(levels.thresholds, centred[-1], _N_HERMITE_TERMS))
        variance = variance * (level_counts * centred[-1] ** 2).sum(axis=0) / n
    signed_rho = np.copysign(rho, np.einsum("ijt,it,jt->t", counts, *weights))
    powers = signed_rho ** np.arange(1, _N_HERMITE_TERMS + 1)[:, None]
    expected = (coefficients[0] * coefficients[1] * powers).sum(axis=0)
    excess = np.einsum("ijt,it,jt->t", counts, *centred) / n - expected
    return excess, ratio(excess, np.sqrt(variance))


def without_strays(counts: IntArray) -> RealArray:
    """Return (n_x_levels, n_y_levels, n_tables) counts less their strays, as floats.

    A table with no sample in a forbidden cell stays as it is, and so does one with a dead input.
    """
    cleaned = counts.astype(float)
    batch_size = max(_MAX_CELLS_PER_BATCH // counts[..., 0].size, 1)
    for first in range(0, counts.shape[-1], batch_size):
        batch = cleaned[..., first : first + batch_size]
        alive = ~(is_dead(batch.sum(axis=1)) | is_dead(batch.sum(axis=0)))
        if alive.any():
            batch[..., alive] *= _kept_shares(batch[..., alive])
    return cleaned


def _kept_shares(counts: RealArray) -> RealArray:
    """Return the share of each cell's samples that are not strays, shaped as `counts`.

    ρ is fitted by Fisher scoring in z = artanh ρ. A rough ρ will not do, because the cells that say
    most about it hold strays and noise alike.
    """
    n = counts.sum(axis=(0, 1))
    shares, kept = counts / n, np.ones(counts.shape)
    x, y = (_held_levels(counts.sum(axis=axis)) for axis in (1, 0))
    rho = first_guess(Moments.of_table(shares, x.weights, y.weights).statistic("pearson"), x, y)
    z = np.arctanh(np.clip(rho, -np.tanh(_MAX_Z), np.tanh(_MAX_Z)))
    last_step = np.zeros(len(n))
    active = np.flatnonzero(np.abs(rho) > _MIN_RHO_FOR_STRAYS)
    for _ in range(_MAX_ITERATIONS):
        if not active.size:
            break
        current_z = z[active]
        model = CellModel(
            select(x, active), select(y, active), np.tanh(current_z), shares[..., active]
        )
        kept[..., active], step, error = _mixture_step(model, n[active])
        # Noise that is not quite Gaussian can make it overshoot, so a step back is at most half.
        max_step = np.where(step * last_step[active] < 0, np.abs(last_step[active]) / 2, 1)
        z[active] = np.clip(current_z + np.clip(step, -max_step, max_step), -_MAX_Z, _MAX_Z)
        last_step[active] = z[active] - current_z
        active = active[np.abs(last_step[active]) > _MIN_STEP_ERRORS * error]
    return kept


def _held_levels(counts: RealArray) -> Levels:
    """Return fixed levels from level counts. Strays do not move them, as Q has P's margins."""
    return make_levels(measure_thresholds(counts)).held()


def _mixture_step(model: CellModel, n: RealArray) -> tuple[RealArray, RealArray, RealArray]:
    """Return each cell's Gaussian share at the model's ρ, the step in z, and z's standard error.

    The shares are (n_x_levels, n_y_levels, n_tables), and the other two are (n_tables,).
    """
    observed, gaussian = model.shares, model.probability
    independent = observed.sum(axis=1)[:, None] * observed.sum(axis=0)[None]
    forbidden = gaussian < _MAX_FORBIDDEN_RATIO * independent
    stray_share = ratio(mean_over(observed, forbidden), mean_over(independent, forbidden))

    # One stray is always allowed for, or a lone one would drag ρ until its cell was not forbidden.
    epsilon = np.clip(stray_share, 1 / n, 0.5)
    mixture = (1 - epsilon) * gaussian + epsilon * independent
    slope = (1 - epsilon) * model.slopes[0] * (1 - model.rho**2)
    score = ratio(slope, mixture) * (independent > 0)
    information = mean_over(slope, score)
    step = ratio(mean_over(observed - mixture, score), information)

    has_strays = (stray_share > 0) & (stray_share < _MAX_STRAY_SHARE)
    noise = (1 - stray_share) * gaussian * ~forbidden
    kept = np.where(has_strays, ratio(noise, noise + stray_share * independent), 1)
    return kept, step, ratio(1, np.sqrt(n * information), np.inf)
