"""Test the correction for what a short lag window loses at the band's edges."""

import numpy as np
import pytest

from qcorr_cli.correlator.lag_window import LagWindowLoss, band_moments
from qcorr_cli.sampled_band import REAL


@pytest.mark.parametrize("fraction", [-0.47, 0.25, 0.5])
def test_what_a_short_lag_window_loses_at_a_bright_edge_is_restored(fraction):
    frequency, rho = np.linspace(0, 0.5, 4097), 0.8 * np.exp(0.6j)
    power = 1 + 8 * np.exp(-(((frequency - 0.5) / 0.004) ** 2))
    waves = np.exp(-2j * np.pi * np.outer(np.arange(-31, 32) - fraction, frequency))
    correlations = (rho * np.trapezoid(power * waves) / np.trapezoid(power)).real
    fractions = np.array([fraction])
    measured = band_moments(correlations[None] + 0j, fractions, REAL)[0][:, 0]
    restored = LagWindowLoss.of(power, 31, REAL).restore(measured, fractions, np.ones(1))
    assert abs(measured[0] - rho) > 0.01
    assert restored[0] == pytest.approx(rho, abs=0.002)
