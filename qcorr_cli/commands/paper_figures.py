"""Compute the paper's three figures of noise against ρ, for `qcorr theory figures`.

The curves come from theory, and the points from qcorr's own estimators on simulated data, so each
checks the other. The paper is Johnson, Chou & Gwinn (arXiv:1210.7271).
"""

from functools import partial

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import IntArray, RealArray
from qcorr_cli.output.plot_data import NoiseCurve, NoiseFigure
from qcorr_cli.stats import theoretical_noise
from qcorr_cli.stats.cell_probabilities import cell_probabilities
from qcorr_cli.stats.ideal_quantizer import uniform_thresholds
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod
from qcorr_cli.stats.moment_estimators import Moments, statistic_of
from qcorr_cli.stats.table_fits import fit_tables

_CURVE_RHOS = np.sin(np.linspace(0, 1.53, 60))
"""The values of ρ along a curve, up to 0.999. They crowd towards 1, where the curves bend."""
_POINT_RHOS = np.array([0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97])
"""The values of ρ that are simulated."""
_TABLE_SAMPLES = 10**5
"""The number of samples in a simulated count table, whose cost does not depend on it."""
_UNQUANTIZED_SAMPLES = 500
"""The number of samples in an unquantized trial. They are drawn one by one, so they are few; the
large-n variance holds to about 1% here."""


def paper_figures(seed: int, n_trials: int) -> list[NoiseFigure]:
    """Return the three figures. A point is n × the variance of `n_trials` simulated estimates."""
    random = np.random.default_rng(seed)
    curve = partial(_curve, random, n_trials)
    unquantized = [
        curve("$r_\\infty$", "covariance", "known", None),
        curve("$r_p$", "pearson", "fit", None),
        curve("$r_q$", "rq", "known", None),
    ]
    two_bit = uniform_thresholds(4)
    estimators = [
        curve("Van Vleck, σ known", "vanvleck", "known", two_bit),
        curve("Van Vleck, σ fitted", "vanvleck", "fit", two_bit),
        curve("MLE, σ fitted", "mle", "fit", two_bit),
        curve("MLE, σ known", "mle", "known", two_bit),
    ]
    # The paper's third figure has a step of 4σ / n_levels.
    depths = {
        f"MLE, σ {words}": [
            *(
                curve(f"{n} levels", "mle", sigma, uniform_thresholds(n, 4 / n))
                for n in (2, 4, 8, 16)
            ),
            curve("unquantized", "mle", sigma, None),
        ]
        for sigma, words in (("known", "known"), ("fit", "fitted"))
    }
    return [
        NoiseFigure({"Unquantized signals": unquantized}),
        NoiseFigure({"Two bits": estimators}),
        NoiseFigure(depths),
    ]


def _curve(
    random: np.random.Generator,
    n_trials: int,
    label: str,
    estimator: str,
    sigma: str,
    thresholds: RealArray | None,
) -> NoiseCurve:
    """Return one estimator's n × variance against ρ, from theory and from simulation.

    The thresholds are (n_levels − 1,), in σ, or None for unquantized signals.
    """
    interrupts.check()
    if thresholds is None:
        expected = theoretical_noise.unquantized_noise(estimator, _CURVE_RHOS, sigma == "fit")[1]
        name = statistic_of(estimator, sigma == "fit")
        simulated = [
            _UNQUANTIZED_SAMPLES * _simulated_moments(random, n_trials, rho).statistic(name).var()
            for rho in _POINT_RHOS
        ]
    else:
        _, expected, _ = theoretical_noise.quantized_noise(
            estimator, _CURVE_RHOS, thresholds, sigma == "fit"
        )
        step = thresholds[1] - thresholds[0] if len(thresholds) > 1 else None
        method = EstimationMethod(estimator, sigma, recorded_step=step)
        simulated = [
            _TABLE_SAMPLES
            * fit_tables(
                _simulated_tables(random, n_trials, rho, thresholds), method
            ).solution.rho.var()
            for rho in _POINT_RHOS
        ]
    points = np.array(simulated)
    # The variance of n normal values has the relative error √(2 / n).
    return NoiseCurve(
        label, _CURVE_RHOS, expected, _POINT_RHOS, points, points * np.sqrt(2 / n_trials)
    )


def _simulated_moments(random: np.random.Generator, n_trials: int, rho: float) -> Moments:
    """Return the moments, each (n_trials,), of unquantized noise with the correlation ρ."""
    x, y = random.standard_normal((2, _UNQUANTIZED_SAMPLES, n_trials))
    return Moments.of_samples(x, rho * x + np.sqrt(1 - rho**2) * y)


def _simulated_tables(
    random: np.random.Generator, n_trials: int, rho: float, thresholds: RealArray
) -> IntArray:
    """Return random count tables, (n_levels, n_levels, n_trials), with the correlation ρ."""
    shares = cell_probabilities(thresholds[:, None], thresholds[:, None], np.array([rho]))
    counts = random.multinomial(_TABLE_SAMPLES, shares.ravel() / shares.sum(), n_trials)
    return counts.T.reshape(*shares.shape[:2], n_trials)
