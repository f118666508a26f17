"""Test whether a count table fits Gaussian noise, by how far different estimators disagree on it.

The size of the disagreement, and its significance, decide the flag `misfit`.
"""

import numpy as np

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.stats import moment_estimators
from qcorr_cli.stats.cell_probabilities import CellModel
from qcorr_cli.stats.influence_functions import statistic_influence
from qcorr_cli.stats.solver_interface import disagreement, mean_over, variance_over
from qcorr_cli.stats.threshold_fitting import Levels

Contrast = tuple[RealArray, RealArray]
"""The difference between two estimates of ρ, and that difference's variance, each (n_tables,)."""


def misfit_of(model: CellModel, estimator: str, influence: RealArray, n: RealArray) -> RealArray:
    """Return the `disagreement`, (2, n_tables), between estimators on the same table.

    Estimators that agree on Gaussian noise react differently to anything else. The one in use,
    which has this `influence`, is compared with the most robust, which sees only the samples'
    signs. The MLE is also compared with Van Vleck's corrected mean product, and that product stands
    in for the other moment estimators. A 1-bit table has only signs, and so no misfit.
    """
    if model.shares.shape[:2] == (2, 2):
        return np.zeros((2, len(n)))
    signs = _signs(model.x)[:, None] * _signs(model.y)[None]
    by_signs = moment_estimators.corrected_influence(signs, model)
    if estimator == "vanvleck":
        return disagreement(*contrast_of(model, by_signs, influence, n), model.rho)
    by_products = moment_estimators.corrected_influence(
        statistic_influence(model, "pearson"), model
    )
    if estimator != "mle":
        return disagreement(*contrast_of(model, by_signs, by_products, n), model.rho)
    first, second = (contrast_of(model, other, influence, n) for other in (by_signs, by_products))
    return mle_misfit(first, second, variance_over(model.probability, influence) / n, model.rho)


def mle_misfit(
    by_signs: Contrast, by_products: Contrast, variance: RealArray, rho: RealArray
) -> RealArray:
    """Return the more significant of the MLE's two disagreements, (2, n_tables).

    The contrasts are with the estimates from signs and from mean products. `variance` is that of
    the MLE itself, (n_tables,).
    """
    first, second = disagreement(*by_signs, rho), disagreement(*by_products, rho)
    # Van Vleck nearly is the MLE at small ρ, so only a shift beyond the error bar may count.
    second *= second[0] ** 2 > variance
    return np.where(first[1] > second[1], first, second)


def _signs(levels: Levels) -> RealArray:
    """Return ±1 for each level, (n_levels, n_tables), changing at the threshold nearest zero."""
    middle = np.abs(levels.thresholds).argmin(axis=0)
    return np.where(np.arange(len(levels.weights))[:, None] > middle, 1.0, -1.0)


def contrast_of(model: CellModel, first: RealArray, second: RealArray, n: RealArray) -> Contrast:
    """Return the contrast between two estimators, from their influences `first` and `second`.

    To first order their estimates differ by the observed mean of first − second, whose expectation
    is 0 for Gaussian noise.
    """
    difference = first - second
    return mean_over(model.shares, difference), variance_over(model.probability, difference) / n
