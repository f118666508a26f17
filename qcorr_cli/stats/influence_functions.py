"""Give each estimator's influence: how far one sample in each cell of a table moves its ρ.

Every error bar and every test between estimators follows from these.
"""

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.stats import likelihood, moment_estimators
from qcorr_cli.stats.cell_probabilities import CellModel
from qcorr_cli.stats.solver_interface import UNCORRECTED, mean_over


def influence_and_bound(
    model: CellModel, estimator: str, sigma_fitted: bool
) -> tuple[RealArray, RealArray]:
    """Return an estimator's influence, and n × the Cramér–Rao variance, under the model.

    The influence is (n_x_levels, n_y_levels, n_tables), and the bound is (n_tables,).
    """
    efficient, bound = likelihood.efficient_influence(model)
    if estimator == "mle":
        return efficient, bound
    gradient = statistic_influence(model, moment_estimators.statistic_of(estimator, sigma_fitted))
    if estimator in UNCORRECTED:
        return gradient - mean_over(model.probability, gradient), bound
    return moment_estimators.corrected_influence(gradient, model), bound


def statistic_influence(model: CellModel, statistic: str) -> RealArray:
    """Return each cell's influence on an uncorrected statistic, up to a constant."""
    w, v = model.x.weights[:, None], model.y.weights[None]
    return moment_estimators.statistic_gradient(
        statistic, w, v, mean_over(model.probability, w * v)
    )
