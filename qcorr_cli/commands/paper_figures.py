"""The paper's three figures: curves from theory, and points from qcorr's own estimators."""

from functools import partial

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.arrays import IntArray, RealArray
from qcorr_cli.output.plot_data import NoiseCurve, NoiseFigure
from qcorr_cli.stats import theoretical_noise
from qcorr_cli.stats.cell_probabilities import cell_probabilities
from qcorr_cli.stats.ideal_quantizer import uniform_thresholds
from qcorr_cli.stats.moment_estimators import Moments, statistic_of
from qcorr_cli.stats.sampler_levels import Method
from qcorr_cli.stats.table_fits import fit_tables

_CURVE = np.sin(np.linspace(0, 1.53, 60))
"""Values of ρ up to 0.999, closer together near 1, where the curves bend."""
_POINTS = np.array([0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97])
_SAMPLES = 10**5
"""In a simulated table, whose cost does not depend on it."""
_UNQUANTIZED_SAMPLES = 500
"""These are drawn one by one. The large-n variance holds to about 1% here."""


def paper_figures(seed: int, n_trials: int) -> list[NoiseFigure]:
    """Each point is the variance of `n_trials` simulated estimates."""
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
    interrupts.check()
    if thresholds is None:
        expected = theoretical_noise.unquantized_noise(estimator, _CURVE, sigma == "fit")[1]
        name = statistic_of(estimator, sigma == "fit")
        found = [
            _UNQUANTIZED_SAMPLES * _unquantized(random, n_trials, rho).statistic(name).var()
            for rho in _POINTS
        ]
    else:
        expected = theoretical_noise.quantized_noise(estimator, _CURVE, thresholds, sigma == "fit")[
            1
        ]
        step = thresholds[1] - thresholds[0] if len(thresholds) > 1 else None
        method = Method(estimator, sigma, recorded_step=step)
        found = [
            _SAMPLES
            * fit_tables(_tables(random, n_trials, rho, thresholds), method).solution.rho.var()
            for rho in _POINTS
        ]
    points = np.array(found)
    # The variance of n normal values has the relative error √(2 / n).
    return NoiseCurve(label, _CURVE, expected, _POINTS, points, points * np.sqrt(2 / n_trials))


def _unquantized(random: np.random.Generator, n_trials: int, rho: float) -> Moments:
    x, y = random.standard_normal((2, _UNQUANTIZED_SAMPLES, n_trials))
    return Moments.of_samples(x, rho * x + np.sqrt(1 - rho**2) * y)


def _tables(
    random: np.random.Generator, n_trials: int, rho: float, thresholds: RealArray
) -> IntArray:
    shares = cell_probabilities(thresholds[:, None], thresholds[:, None], np.array([rho]))
    counts = random.multinomial(_SAMPLES, shares.ravel() / shares.sum(), n_trials)
    return counts.T.reshape(*shares.shape[:2], n_trials)
