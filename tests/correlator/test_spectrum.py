"""Test the values, errors and flags of `spectrum` against scipy and simulated baselines."""

import baseband
import numpy as np
import pytest
from baseband.data import SAMPLE_VDIF
from scipy import signal

from tests.correlator.test_delay_model import as_options
from tests.sky import RATE, baseline
from tests.support import assert_not_inflated, radiometer_error, write_pair


def coherence(rows):
    return (rows.rho + 1j * rows.rho_imag).to_numpy()


def test_sample_vdif_against_scipy(qcorr):
    with baseband.open(SAMPLE_VDIF) as stream:
        x, y = stream.read()[:, 2:4].T
    welch = {"fs": RATE, "nperseg": 72, "nfft": 128, "noverlap": 54, "detrend": False}
    (frequency, cross), xx, yy = (
        signal.csd(y, x, **welch),
        *(signal.welch(s, **welch)[1] for s in (x, y)),
    )
    direct = (cross / np.sqrt(xx * yy))[:-1:2] / 0.8825
    rows = qcorr("spectrum", SAMPLE_VDIF, "--pairs 2:3 --points 32").rows
    assert rows.freq.tolist() == frequency[:-1:2].tolist()
    assert np.abs(direct).mean() > 0.15
    assert (np.abs(coherence(rows) - direct) / rows.rho_err)[1:].max() < 0.7
    assert_not_inflated(rows.rho_err[1:], radiometer_error(len(x), band_share=1 / 32))
    assert rows.power_x.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize(
    "model", [{}, {"delay": 1.1e-6, "rate": 1e-6, "sky": 2e9}, {"delay": 1.1e-6, "fringe": 2e3}]
)
def test_a_strong_line_leaves_the_rest_of_the_band_clean(qcorr, tmp_path, bits, model):
    def in_line(frequency):
        return np.abs(frequency - 3e6) < 0.4e6

    line = baseline(1, 2_000_000, 1, shape=in_line, **model)
    floor = baseline(2, 2_000_000, 0)
    # The line is 9 times the floor's power density, and holds a third of all the power.
    x, y = (np.array(line) * 0.45**0.5 + floor) / 1.45**0.5
    rows = qcorr(
        "spectrum", *write_pair(tmp_path, x, y, bits), "--points 256", as_options(model)
    ).rows
    inside, outside = np.abs(rows.freq - 3e6) < 0.25e6, np.abs(rows.freq - 3e6) > 0.8e6
    assert rows.rho[inside].mean() == pytest.approx(0.9, abs=0.0045)
    assert rows.power_x[inside].mean() / rows.power_x[outside].mean() == pytest.approx(10, rel=0.02)
    pulls = (rows.rho / rows.rho_err)[outside]
    assert (pulls.abs().max() < 4.2, pulls.std()) == (True, pytest.approx(1, abs=0.2))
    # Uncorrected, the line's third harmonic would correlate.
    assert abs(rows.rho[np.abs(rows.freq - 9e6) < 1e6].mean()) < 0.008


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("rho", "model"),
    [
        (0.1, {}),
        (0.9, {"delay": 7.3 / RATE, "sky": 1e9}),
        (0.8j, {"delay": 1e-6, "rate": 3e-6, "sky": 4e9}),
    ],
)
def test_values_and_errors_at_every_point(qcorr, tmp_path, rho, model, is_complex):
    paths = write_pair(tmp_path, *baseline(3, 2_000_000, rho, is_complex=is_complex, **model))
    rows = qcorr(
        "spectrum", *paths, "--points 32 --integration 20000samples", as_options(model)
    ).rows
    assert rows.freq[0] == -RATE / 2 * is_complex
    assert set(rows["flags"][rows.freq != rows.freq[0]]) == {""}
    rows = rows[rows["flags"] == ""]
    for name, true in (("rho", np.real(rho)), ("rho_imag", np.imag(rho))):
        measured = rows[rows[f"{name}_err"] > 1e-6]
        pulls = (measured[name] - true) / measured[f"{name}_err"]
        assert pulls.std() == pytest.approx(1, abs=0.1)
        assert pulls.groupby(measured.freq).mean().abs().max() < 0.5
        assert pulls.groupby(measured.freq).std().between(0.65, 1.35).all()


def test_phase_slope_has_the_sign_of_the_delay(qcorr, tmp_path):
    rows = qcorr(
        "spectrum",
        *write_pair(tmp_path, *baseline(4, 400_000, 0.8, delay=0.5 / RATE)),
        "--points 16",
    ).rows
    assert rows.phase[2:-1].tolist() == pytest.approx(
        (360 * rows.freq * 0.5 / RATE)[2:-1].tolist(), abs=1.5
    )


def test_the_most_points_and_the_flags(qcorr, tmp_path):
    paths = write_pair(tmp_path, *baseline(5, 4_000_000, 0.5, shape=lambda f: 1.0 * (f < 12e6)))
    rows = qcorr("spectrum", *paths, "--points 65536").rows
    assert len(rows) == 65536 and rows.rho[rows.freq < 11e6].median() == pytest.approx(
        0.5, abs=0.02
    )
    assert (rows["flags"][rows.freq > 13e6] == "faint").mean() > 0.95
    assert set(qcorr("spectrum", *paths, "--points 4096 --duration 1ms").rows["flags"]) <= {
        "few",
        "few|faint",
    }
    assert (
        qcorr("spectrum", *paths, "--points 16 --delay 0.25ns --sky-freq 1GHz").rows["flags"][0]
        == "edge"
    )
    qcorr("spectrum", *paths, "--points 8").refused(2, "16 to 65536")
    qcorr("spectrum", *paths, "--points 65536 --integration 1ms").refused(2, "fewer points")
