"""The errors and the bound that `correlate` prints at zero lag, held to 5% from both sides."""

import numpy as np
import pytest

from tests.error_bars.truth import (
    DIRECTIONS,
    Baseline,
    assert_matches_scatter,
    assert_matches_theory,
    bound,
    each_column,
)

pytestmark = pytest.mark.xdist_group("errors at zero lag")

LONG = 256_000


def parts_of(baseline):
    return ["rho", "rho_imag"] if baseline.is_complex else ["rho"]


@pytest.mark.parametrize("column", ["rho_err", "rho_crb"])
@pytest.mark.parametrize("sigma", ["fit", "known"])
@pytest.mark.parametrize("rho", [0.05, 0.95])
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_the_mle_of_white_noise_reaches_the_bound(measure, bits, is_complex, rho, sigma, column):
    # Once in a few hundred rows, white noise passes for dependent. Four rows dilute that.
    baseline = Baseline(rho, bits, is_complex, n_channels=4, n_samples=LONG)
    rows = measure("correlate", baseline, LONG, sigma=sigma)
    assert_matches_theory(rows[column], bound(rho, bits, sigma) / np.sqrt(LONG * (1 + is_complex)))


@pytest.mark.parametrize("column", ["rho_err", "rho_crb"])
def test_fewer_bits_have_their_own_bound(measure, column):
    rows = measure("correlate", Baseline(0.7, 8, n_channels=2, n_samples=LONG), LONG, bits=2)
    assert_matches_theory(rows[column], bound(0.7, 2) / np.sqrt(LONG))


UNQUANTIZED_VARIANCES = {
    ("vanvleck", "fit"): (1 - 0.8**2) ** 2,
    ("vanvleck", "known"): 1 + 0.8**2,
    ("rq", "known"): (1 - 0.8**2) ** 2 / (1 + 0.8**2),
    ("pearson", "known"): (1 - 0.8**2) ** 2,
    ("covariance", "known"): 1 + 0.8**2,
}
"""Of one pair of samples at ρ = 0.8."""


@pytest.mark.parametrize(("estimator", "sigma"), UNQUANTIZED_VARIANCES)
def test_each_estimator_has_its_unquantized_error_at_8_bits(measure, estimator, sigma):
    baseline = Baseline(0.8, 8, n_channels=2, n_samples=LONG)
    rows = measure("correlate", baseline, LONG, estimator=estimator, sigma=sigma)
    assert_matches_theory(rows.rho_err, np.sqrt(UNQUANTIZED_VARIANCES[estimator, sigma] / LONG))


def fine(rho, **fields):
    return Baseline(rho, 8, **{"n_channels": 8, "n_samples": LONG} | fields)


FINE = {
    "real, narrow, weak": fine(0.05, bandpass="narrow"),
    "real, narrow, strong": fine(0.9, bandpass="narrow"),
    "real, sloped, strong": fine(0.9, bandpass="sloped"),
    "complex, white, strong": fine(0.8 + 0.4j, is_complex=True),
    "complex, narrow, weak": fine(0.05j, is_complex=True, bandpass="narrow"),
    "complex, narrow, strong": fine(0.8 + 0.4j, is_complex=True, bandpass="narrow"),
    "real, maser": fine(0.1, masers=(5e6,), n_channels=4, n_samples=4 * LONG),
    "complex, maser": fine(0.1, is_complex=True, masers=(5e6,), n_channels=4, n_samples=4 * LONG),
}


@each_column(FINE, lambda case: parts_of(FINE[case]))
def test_errors_at_8_bits_follow_from_the_spectra(measure, case, column):
    rows = measure("correlate", FINE[case], LONG)
    expected = FINE[case].unquantized_error(LONG, DIRECTIONS[column])
    assert_matches_theory(rows[f"{column}_err"], expected)


def test_the_bound_ignores_the_bandpass(measure):
    rows = measure("correlate", FINE["real, narrow, strong"], LONG)
    assert_matches_theory(rows.rho_crb, bound(0.9, 8) / np.sqrt(LONG))


STRONG = Baseline(0.9)
NARROW = Baseline(0.9, bandpass="narrow")
COMPLEX = Baseline(0.8 + 0.4j, is_complex=True)
COMPLEX_NARROW = Baseline(0.8 + 0.4j, is_complex=True, bandpass="narrow")
SCATTERED = {
    "1 bit, real, white, strong": (Baseline(0.9, 1), {}),
    "1 bit, real, narrow, weak": (Baseline(0.05, 1, bandpass="narrow"), {}),
    "1 bit, real, narrow, strong": (Baseline(0.9, 1, bandpass="narrow"), {}),
    "1 bit, complex, narrow, strong": (Baseline(0.8 + 0.4j, 1, True, "narrow"), {}),
    "2 bits, real, white, weak": (Baseline(0.05), {}),
    "2 bits, real, white, 0.99": (Baseline(0.99), {}),
    "2 bits, real, sloped, weak": (Baseline(0.05, bandpass="sloped"), {}),
    "2 bits, real, narrow, weak": (Baseline(0.05, bandpass="narrow"), {}),
    "2 bits, complex, narrow, weak": (Baseline(0.05j, 2, True, "narrow"), {}),
    "2 bits, complex, white, strong": (COMPLEX, {}),
    "2 bits, complex, narrow, strong": (COMPLEX_NARROW, {}),
    "2 bits, complex, narrow, strong, vanvleck, known": (
        COMPLEX_NARROW,
        {"estimator": "vanvleck", "sigma": "known"},
    ),
    **{
        f"2 bits, real, {baseline.bandpass}, strong, {estimator}, {sigma}": (
            baseline,
            {"estimator": estimator, "sigma": sigma},
        )
        for baseline in (STRONG, NARROW)
        for estimator in ("mle", "vanvleck", "rq", "pearson", "covariance")
        for sigma in ("fit", "known")
    },
    "4 bits, real, narrow, strong": (Baseline(0.9, 4, bandpass="narrow"), {}),
    "4 bits, real, narrow, strong, vanvleck": (
        Baseline(0.9, 4, bandpass="narrow"),
        {"estimator": "vanvleck"},
    ),
    "4 bits, complex, white, strong": (Baseline(0.8 + 0.4j, 4, True, n_samples=256_000), {}),
    "levels held over 32 rows": (STRONG, {"sigma_window": "32000samples"}),
    "levels held over 32 rows, vanvleck": (
        STRONG,
        {"sigma_window": "32000samples", "estimator": "vanvleck"},
    ),
    "levels held over 2 rows, vanvleck": (
        STRONG,
        {"sigma_window": "2000samples", "estimator": "vanvleck"},
    ),
}


@pytest.mark.slow
@each_column(SCATTERED, lambda case: parts_of(SCATTERED[case][0]))
def test_errors_match_the_scatter(measure, case, column):
    baseline, options = SCATTERED[case]
    rows = measure("correlate", baseline, 1000, **options)
    assert_matches_scatter(rows[column], rows[f"{column}_err"])


@pytest.mark.slow
@pytest.mark.parametrize("interference", ["tones", "bursts"])
def test_errors_match_the_scatter_once_interference_is_removed(measure, interference):
    rows = measure("correlate", Baseline(0.5, interference=interference), 2000, remove=interference)
    assert_matches_scatter(rows.rho, rows.rho_err)
