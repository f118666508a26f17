"""The errors that `correlate` prints along a delay model, held to 5% from both sides."""

import numpy as np
import pytest

from tests import sky
from tests.error_bars.truth import (
    DIRECTIONS,
    Baseline,
    assert_matches_scatter,
    assert_matches_theory,
    bound,
    each_column,
    efficiency,
)
from tests.support import write_pair

pytestmark = pytest.mark.xdist_group("errors along a model")

LONG = 256_000
DELAY = 0.325e-6
"""10.4 samples."""


def moving(rho, **fields):
    return Baseline(rho, **{"delay": DELAY, "fringe_rate": 3000} | fields)


@pytest.mark.parametrize("column", ["rho_err", "rho_imag_err", "rho_crb"])
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("bits", [1, 2, 4])
def test_a_weak_signal_has_the_radiometer_noise(measure, bits, is_complex, column):
    baseline = moving(0.02, bits=bits, is_complex=is_complex, n_channels=2, n_samples=LONG)
    rows = measure("correlate", baseline, LONG)
    assert_matches_theory(rows[column], 1 / efficiency(bits) / np.sqrt(LONG * (1 + is_complex)))


def test_the_bound_remains_that_of_zero_lag(measure):
    rows = measure("correlate", moving(0.9, n_channels=2, n_samples=LONG), LONG)
    assert_matches_theory(rows.rho_crb, bound(0.9, 2) / np.sqrt(LONG))


def fine(rho, **fields):
    return moving(rho, bits=8, **{"n_channels": 8, "n_samples": 2 * LONG} | fields)


FINE = {
    "real, narrow, weak": fine(0.05, bandpass="narrow"),
    "real, white, 0.33": fine(0.3 + 0.15j),
    "real, white, strong": fine(0.7 + 0.3j),
    "complex, sloped, weak": fine(0.05, is_complex=True, bandpass="sloped"),
    "complex, sloped, strong": fine(0.7 + 0.3j, is_complex=True, bandpass="sloped", n_channels=32),
    "real, maser": fine(0.1, masers=(5e6,), n_channels=4, n_samples=4 * LONG),
}
"""From |ρ| = 0.9 the estimate itself scatters more than the closed form, so these stay below."""


@pytest.mark.slow
@each_column(FINE, DIRECTIONS)
def test_errors_at_8_bits_follow_from_the_spectra(measure, case, column):
    rows = measure("correlate", FINE[case], LONG)
    expected = FINE[case].unquantized_error(LONG, DIRECTIONS[column])
    assert_matches_theory(rows[f"{column}_err"], expected)


SCATTERED = {
    "real, white, weak": (moving(0.05), {}),
    "real, narrow, weak": (moving(0.05, bandpass="narrow"), {}),
    "real, white, 0.33": (moving(0.3 + 0.15j), {}),
    "real, white, strong": (moving(0.8 + 0.4j), {}),
    "real, white, strong, pearson": (moving(0.8 + 0.4j), {"estimator": "pearson"}),
    "real, narrow, strong": (moving(0.8 + 0.4j, bandpass="narrow", n_samples=2_048_000), {}),
    "real, fast fringe": (moving(0.5, fringe_rate=-1e6), {}),
    "real, 1 bit": (moving(0.5, bits=1), {}),
    "real, fixed delay, strong": (moving(0.9, fringe_rate=0, n_samples=1_024_000), {}),
    "real, no delay, strong": (Baseline(0.9), {"delay": 0}),
    "complex, sloped, weak": (moving(0.05, is_complex=True, bandpass="sloped"), {}),
    "complex, white, strong": (moving(0.8 + 0.4j, is_complex=True), {}),
}


@pytest.mark.slow
@each_column(
    SCATTERED, DIRECTIONS, {("real, narrow, strong", "rho"): "rho_err is 1.06 times the scatter"}
)
def test_errors_match_the_scatter(measure, case, column):
    baseline, options = SCATTERED[case]
    rows = measure("correlate", baseline, 2048, **options)
    assert_matches_scatter(rows[column], rows[f"{column}_err"])


@pytest.mark.slow
def test_errors_match_the_scatter_while_the_delay_drifts(run, tmp_path):
    """The delay drifts by a whole sample, so the rows meet every fractional delay."""
    channels = [
        sky.baseline(seed, 256_000, 0.6, delay=DELAY, rate=4e-6, sky=8.4e9) for seed in range(16)
    ]
    paths = write_pair(tmp_path, *np.swapaxes(channels, 0, 1))
    model = {"delay": DELAY, "delay_rate": 4e-6, "sky_freq": "8.4GHz"}
    rows = run("correlate", paths, integration="2048samples", **model)
    assert_matches_scatter(
        np.transpose([rows["rho"], rows["rho_imag"]]),
        np.transpose([rows["rho_err"], rows["rho_imag_err"]]),
    )
