"""The errors of `estimate`, `estimate_table` and `cramer_rao_bound`, held to 5% of closed forms."""

import numpy as np
import pytest

import qcorr_cli
from tests.error_bars.truth import (
    Baseline,
    assert_matches_theory,
    bound,
    cell_probabilities,
    nominal_thresholds,
)
from tests.support import correlated, quantize

N = 400_000


@pytest.mark.parametrize("rho", [0.05, 0.95])
@pytest.mark.parametrize("estimator", ["covariance", "pearson", "rq"])
def test_unquantized_estimators(estimator, rho):
    variance = {
        "covariance": 1 + rho**2,
        "pearson": (1 - rho**2) ** 2,
        "rq": (1 - rho**2) ** 2 / (1 + rho**2),
    }[estimator]
    found = qcorr_cli.estimate(*correlated(np.random.default_rng(0), N, rho), estimator=estimator)
    assert_matches_theory(found.rho_err, np.sqrt(variance / N))


@pytest.mark.parametrize("column", ["rho_err", "rho_crb"])
@pytest.mark.parametrize("sigma", ["fit", "known"])
@pytest.mark.parametrize("rho", [0.05, 0.95])
@pytest.mark.parametrize("bits", [1, 2, 4, None])
def test_the_mle_of_a_series_reaches_the_bound(bits, rho, sigma, column):
    series = correlated(np.random.default_rng(1), N, rho)
    x, y = quantize(series, bits)[:, 0] if bits else series
    found = qcorr_cli.estimate(x, y, sigma=sigma)
    assert_matches_theory(getattr(found, column), bound(rho, bits, sigma) / np.sqrt(N))


def test_wide_integers_are_as_good_as_unquantized():
    x, y = np.rint(1000 * correlated(np.random.default_rng(2), N, 0.9)).astype(int)
    assert_matches_theory(qcorr_cli.estimate(x, y).rho_err, bound(0.9, None) / np.sqrt(N))


@pytest.mark.parametrize("bits", [8, None])
@pytest.mark.parametrize(
    ("column", "is_complex", "direction"),
    [("rho_err", False, 1), ("rho_err", True, 1), ("rho_imag_err", True, 1j)],
)
def test_errors_of_coloured_series_follow_from_the_spectra(column, is_complex, direction, bits):
    rho = 0.8 + 0.4j if is_complex else 0.8
    baseline = Baseline(rho, is_complex=is_complex, bandpass="narrow", n_channels=1, n_samples=N)
    found = qcorr_cli.estimate(*baseline.signals()[:, 0], bits=bits)
    assert_matches_theory(getattr(found, column), baseline.unquantized_error(N, direction))


@pytest.mark.parametrize("column", ["rho_err", "rho_crb"])
@pytest.mark.parametrize("sigma", ["fit", "known"])
@pytest.mark.parametrize("rho", [0.05, 0.95])
@pytest.mark.parametrize("bits", [1, 2, 4])
def test_the_mle_of_a_table_reaches_the_bound(bits, rho, sigma, column):
    thresholds = nominal_thresholds(bits)
    found = qcorr_cli.estimate_table(
        N * cell_probabilities(rho, thresholds, thresholds), sigma=sigma
    )
    assert_matches_theory(getattr(found, column), bound(rho, bits, sigma) / np.sqrt(N))


@pytest.mark.parametrize("sigma", ["fit", "known"])
@pytest.mark.parametrize("rho", [0.05, 0.95])
@pytest.mark.parametrize("bits", [1, 2, 4, 8, None])
def test_the_bound_is_that_of_the_fisher_information(bits, rho, sigma):
    found = qcorr_cli.cramer_rao_bound(rho, N, bits=bits, sigma=sigma)
    assert_matches_theory(found, bound(rho, bits, sigma) / np.sqrt(N))
