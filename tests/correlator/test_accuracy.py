"""Test that ρ along a delay model is within its error and 0.3%, from either correlator."""

import numpy as np
import pytest

from tests.correlator.test_delay_model import as_options
from tests.sky import RATE, SHAPES, band_share, baseline
from tests.support import assert_not_inflated, radiometer_error, write_pair

NARROW_SHARE = band_share(SHAPES["narrow"])


def miss(row, rho, share, is_complex=False):
    """Return how many error bars ρ is out by, beyond 0.3%, for a signal in `share` of the band."""
    expected = radiometer_error(row.n, rho, is_complex=is_complex, band_share=share)
    assert_not_inflated([row.rho_err, row.rho_imag_err], expected)
    parts = np.abs([row.rho - np.real(rho), row.rho_imag - np.imag(rho)])
    return ((parts - 0.003 * abs(rho)) / [row.rho_err, row.rho_imag_err]).max()


def measured(qcorr, tmp_path, rho, shape, n=400_000, options="", **model):
    signals = baseline(1, n, rho, shape=SHAPES[shape], **model)
    return qcorr("correlate", *write_pair(tmp_path, *signals), as_options(model), options).rows


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("rho", "sky"), [(0.01, 8e9), (0.5, -8e9), (0.99, 8e9), (0.99, -8e9)])
def test_bands_and_sidebands(qcorr, tmp_path, shape, rho, sky):
    rows = measured(qcorr, tmp_path, rho, shape, delay=10.4 / RATE, rate=3e-7, sky=sky)
    assert miss(rows.iloc[0], rho, band_share(SHAPES[shape])) < 3


@pytest.mark.parametrize("fringe", [0, 3, 300, 30e3, 250e3, -1e6])
def test_fringe_rates(qcorr, tmp_path, fringe):
    """The band is clear of its edges, over which a fast fringe would shift it."""
    rows = measured(qcorr, tmp_path, 0.9j, "narrow", delay=0.3 / RATE, fringe=fringe)
    assert miss(rows.iloc[0], 0.9j, NARROW_SHARE) < 3


def test_a_phase_that_hardly_turns_within_an_integration_gives_no_outliers(qcorr, tmp_path):
    model = {"delay": 10.4 / RATE, "sky": 8.4e9, "fringe": -300}
    rows = measured(qcorr, tmp_path, 0.9, "narrow", 640_000, "--integration 1ms", **model)
    assert max(miss(row, 0.9, NARROW_SHARE) for _, row in rows.iterrows()) < 3
    assert rows.rho.std() < 1.4 * rows.rho_err.mean()


@pytest.mark.parametrize("shape", ["flat", "sloped", "narrow"])
def test_a_delay_that_is_out_by_two_samples(qcorr, tmp_path, shape):
    paths = write_pair(
        tmp_path, *baseline(2, 400_000, 0.9, delay=7.3 / RATE, fringe=2e3, shape=SHAPES[shape])
    )
    row = qcorr("correlate", *paths, f"--delay {5.3 / RATE} --fringe-rate 2kHz").rows.iloc[0]
    frequency = (np.arange(4096) + 0.5) / 8192
    power = (SHAPES[shape] or np.ones_like)(frequency * RATE) ** 2
    rho = 0.9 * np.average(np.exp(4j * np.pi * frequency), weights=power)
    assert miss(row, rho, band_share(SHAPES[shape])) < 3


@pytest.mark.parametrize("zero", ["edge", "centre"])
@pytest.mark.parametrize("command", ["correlate", "spectrum --points 16"])
def test_both_band_zeros(qcorr, tmp_path, zero, command):
    model = {"delay": 3.5 / RATE, "rate": 1e-6, "sky": 3e9}
    paths = write_pair(tmp_path, *baseline(3, 200_000, 0.5, is_complex=True, zero=zero, **model))
    rows = qcorr(command, *paths, as_options(model), "--band-zero", zero).rows
    shares = np.full(len(rows), 1 / len(rows))
    if "freq" in rows:
        shares[0] /= 8  # the band's two edges meet in this point, and partly cancel
    clean = rows[rows["flags"] == ""]
    assert max(miss(row, 0.5, shares[index], True) for index, row in clean.iterrows()) < 3
    if "freq" in rows:
        assert rows.freq[0] == (0 if zero == "edge" else -RATE / 2)
