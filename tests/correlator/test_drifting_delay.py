"""Test that a spectrum keeps its coherence while the delay drifts by much of a sample."""

import numpy as np
import pytest

from tests.sky import RATE, baseline
from tests.support import write_pair


def test_a_fast_drift_costs_no_coherence_far_from_the_band_zero(qcorr, tmp_path):
    """The delay moves by 0.4 samples in 1024, which uncorrected costs 4% at 12 MHz."""
    signals = baseline(1, 256_000, 0.8, rate=4e-4, is_complex=True)
    paths = write_pair(tmp_path, *signals, bits=8)
    rows = qcorr("spectrum", *paths, "--points 32 --delay-rate 400us/s").rows
    for low, high in ((0, 0.15), (0.3, 0.45)):
        points = rows[np.abs(rows.freq / RATE).between(low, high)]
        assert points.rho.mean() == pytest.approx(0.8, abs=0.005)
