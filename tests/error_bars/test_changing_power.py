"""The errors under a short --sigma-window and under --fold, held to 5% from both sides."""

import numpy as np
import pytest

from tests.error_bars.truth import (
    DIRECTIONS,
    PULSE_PERIOD,
    PULSE_POWER,
    RATE,
    Baseline,
    assert_matches_scatter,
    assert_matches_theory,
    bound,
    component_variance,
    each_column,
)

pytestmark = pytest.mark.xdist_group("errors with changing power")

LONG = 256_000
WINDOW = "400samples"
"""A tenth of the pulse, as the manual advises."""
MODEL = {"delay": 0.325e-6, "fringe_rate": 4000}


def parts_of(baseline):
    return list(DIRECTIONS) if baseline.is_complex or baseline.delay else ["rho"]


@pytest.mark.parametrize("rho", [0.05, 0.9])
@pytest.mark.parametrize("bits", [2, 4])
def test_a_short_window_leaves_steady_noise_at_the_bound(measure, bits, rho):
    baseline = Baseline(rho, bits, n_channels=2, n_samples=LONG)
    rows = measure("correlate", baseline, LONG, sigma_window=WINDOW)
    assert_matches_theory(rows.rho_err, bound(rho, bits) / np.sqrt(LONG))


def fine(rho, pulse_rho, **fields):
    return Baseline(rho, 8, pulse_rho=pulse_rho, n_channels=2, n_samples=LONG, **fields)


FINE = {
    "real, weak": fine(0.05, 0.05),
    "real, polarized pulse": fine(0, 0.8),
    "complex, polarized pulse": fine(0, 0.7 + 0.4j, is_complex=True),
    "along a model, weak": fine(0.05, 0.05, **MODEL),
}


@pytest.mark.slow
@each_column(FINE, lambda case: parts_of(FINE[case]))
def test_a_short_window_at_8_bits_has_the_error_of_the_analogue_sum(measure, case, column):
    baseline = FINE[case]
    power = np.array([1, PULSE_POWER]) * 2 / (1 + PULSE_POWER)
    cross = power * [baseline.rho, baseline.pulse_rho] * np.conj(DIRECTIONS[column])
    variance = component_variance(power, cross, cross.mean().real).mean()
    rows = measure("correlate", baseline, LONG, sigma_window=WINDOW)
    assert_matches_theory(rows[f"{column}_err"], np.sqrt(variance / baseline.n_fourier(LONG)))


def pulsed(rho, pulse_rho, n_rows=2560, **fields):
    return Baseline(rho, pulse_rho=pulse_rho, n_samples=n_rows // 16 * PULSE_PERIOD, **fields)


WINDOWED = {
    "real, polarized pulse": pulsed(0, 0.8),
    "real, narrow, weak": pulsed(0.05, 0.05, bandpass="narrow"),
    "along a model, polarized pulse": pulsed(0, 0.7 + 0.4j, **MODEL),
}


@pytest.mark.slow
@each_column(WINDOWED, lambda case: parts_of(WINDOWED[case]))
def test_errors_under_a_short_window_match_the_scatter(measure, case, column):
    rows = measure("correlate", WINDOWED[case], PULSE_PERIOD, sigma_window=WINDOW)
    assert_matches_scatter(rows[column], rows[f"{column}_err"])


def folded(measure, baseline, integration):
    """Return the rows of four bins, of which the first two hold the pulse."""
    return measure("correlate", baseline, integration, fold=PULSE_PERIOD / RATE, bins=4)


@pytest.mark.parametrize("column", ["rho_err", "rho_crb"])
@pytest.mark.parametrize(("bins", "rho"), [([0, 1], 0.8), ([2, 3], 0)], ids=["on", "off"])
def test_each_phase_bin_reaches_its_own_bound(measure, bins, rho, column):
    rows = folded(measure, FINE["real, polarized pulse"], LONG)
    assert_matches_theory(rows[column][rows.bin.isin(bins)], bound(rho, 8) / np.sqrt(LONG / 4))


PULSARS = WINDOWED | {"complex, polarized pulse": pulsed(0, 0.7 + 0.4j, is_complex=True)}
FOLDED = {
    f"{name}, {phase}": (baseline, bins)
    for name, baseline in PULSARS.items()
    for phase, bins in (("on", [0, 1]), ("off", [2, 3]))
}


@pytest.mark.slow
@each_column(FOLDED, lambda case: parts_of(FOLDED[case][0]))
def test_errors_of_phase_bins_match_the_scatter(measure, case, column):
    baseline, bins = FOLDED[case]
    rows = folded(measure, baseline, PULSE_PERIOD)
    rows = rows[rows.bin.isin(bins)]
    assert_matches_scatter(rows[column], rows[f"{column}_err"])
