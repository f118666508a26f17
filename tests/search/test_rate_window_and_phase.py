"""Test that `fringe` covers its whole range of rates, and gives the phase at the band's zero."""

import numpy as np
import pytest

from tests.sky import RATE, baseline, fringe_errors
from tests.support import write_pair


@pytest.mark.parametrize("fringe_rate", [-97e3, 97e3])
def test_a_search_of_several_tiles_reaches_both_ends_of_its_rates(qcorr, tmp_path, fringe_rate):
    n, rho = 96_000, 0.1
    paths = write_pair(tmp_path, *baseline(1, n, rho, delay=1e-6, fringe=fringe_rate))
    row = qcorr("fringe", *paths, "--max-delay 2us --max-rate 100kHz").rows.iloc[0]
    assert row.fringe_rate == pytest.approx(fringe_rate, abs=4 * fringe_errors(n, rho)[1])
    assert row["flags"] == ""


@pytest.mark.parametrize("delay_samples", [3.1, 3.25, 3.4, 3.7])
def test_the_phase_is_that_of_the_band_zero_at_any_fractional_delay(qcorr, tmp_path, delay_samples):
    n, rho, degrees = 256_000, 0.99, 40
    signals = baseline(2, n, rho * np.exp(1j * np.radians(degrees)), delay=delay_samples / RATE)
    row = qcorr("fringe", *write_pair(tmp_path, *signals, bits=8), "--max-delay 1us").rows.iloc[0]
    # A line fitted across the band has twice the error at its end that it has at its middle.
    phase_error = 2 * np.degrees(np.sqrt((1 - rho**2) / n) / rho)
    assert row.phase == pytest.approx(degrees, abs=4 * phase_error)
