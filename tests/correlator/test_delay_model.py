"""Test that `correlate` recovers ρ along a delay model, with honest errors."""

import numpy as np
import pytest

from tests.sky import RATE, band_share, baseline, rounded
from tests.support import assert_not_inflated, radiometer_error, write_pair

REAL_BASELINE = {"delay": 10e-3, "rate": 1e-6, "sky": 8.4e9}
OPTIONS = {
    "delay": "--delay",
    "rate": "--delay-rate",
    "accel": "--delay-accel",
    "sky": "--sky-freq",
    "fringe": "--fringe-rate",
}


def as_options(model):
    return " ".join(f"{OPTIONS[key]} {value}" for key, value in model.items() if key in OPTIONS)


def assert_recovered(row, rho, bits=2, is_complex=False, shape=None):
    """Assert that ρ is within error bars that are small enough to show a systematic error."""
    assert abs(row.rho - np.real(rho)) < 3.5 * row.rho_err
    assert abs(row.rho_imag - np.imag(rho)) < 3.5 * row.rho_imag_err
    assert max(row.rho_err, row.rho_imag_err) < 3 / np.sqrt(row.n)
    expected = radiometer_error(row.n, rho, bits, is_complex, band_share(shape))
    assert_not_inflated([row.rho_err, row.rho_imag_err], expected)
    assert row["flags"] == ""


@pytest.mark.parametrize("rho", [0.01, 0.3, 0.9])
def test_a_real_baseline(qcorr, tmp_path, rho):
    paths = write_pair(tmp_path, *baseline(1, 1_600_000, rho, **REAL_BASELINE))
    row = qcorr("correlate", *paths, as_options(REAL_BASELINE)).rows.iloc[0]
    assert_recovered(row, rho)
    assert (row.n, row.estimator) == (pytest.approx(1_280_000, abs=3), "vanvleck")


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("model", "bits"),
    [
        ({"delay": -137.4 / RATE}, 2),
        ({"delay": 0.5 / RATE, "sky": 1.4e9}, 1),
        ({"delay": 2e-6, "fringe": 20.0}, 2),
        ({"fringe": -30e3, "shape": rounded}, 1),
        ({"delay": 1e-4, "rate": -2e-5, "sky": -1.6e9, "shape": rounded}, 2),
        ({"delay": -1e-5, "rate": 1e-7, "accel": 1e-5, "sky": 22e9}, 4),
        ({"delay": 1e-6, "rate": 5e-6}, 8),
    ],
)
def test_models(qcorr, tmp_path, model, bits, is_complex):
    rho = 0.9 * np.exp(0.7j)
    paths = write_pair(tmp_path, *baseline(2, 480_000, rho, is_complex=is_complex, **model), bits)
    row = qcorr("correlate", *paths, as_options(model)).rows.iloc[0]
    assert_recovered(row, rho, bits, is_complex, model.get("shape"))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("rate", [0, 1e-6])
def test_opposite_sidebands(qcorr, tmp_path, is_complex, rate):
    model = {"delay": 1.01e-6, "rate": rate, "sky": 8.4e9}
    x, y = baseline(3, 480_000, 0.9j, is_complex=is_complex, **model)
    y = y.conj() if is_complex else y * (-1) ** np.arange(len(y))
    y_zero = -8.4e9 if is_complex else -8.416e9
    run = qcorr("correlate", *write_pair(tmp_path, x, y), as_options(model), f"--sky-freq {y_zero}")
    assert_recovered(run.rows.iloc[0], 0.9j, is_complex=is_complex)


def test_opposite_sidebands_at_no_delay(qcorr, tmp_path):
    x, y = np.array(baseline(3, 120_000, 0.5 + 0.6j, is_complex=True)) + 0.25j  # an offset
    run = qcorr("correlate --sky-freq 1GHz --sky-freq -1GHz", *write_pair(tmp_path, x, y.conj()))
    assert_recovered(run.rows.iloc[0], 0.5 + 0.6j, is_complex=True)


def test_a_sky_frequency_for_each_channel(qcorr, tmp_path):
    pairs = [baseline(4, 240_000, 0.5, delay=1e-6, rate=1e-6, sky=sky) for sky in (8.4e9, -2.2e9)]
    paths = write_pair(tmp_path, *np.swapaxes(pairs, 0, 1))
    rows = qcorr(
        "correlate", *paths, "--delay 1us --delay-rate 1us/s --sky-freq 8.4GHz,-2.2GHz"
    ).rows
    for _, row in rows.iterrows():
        assert_recovered(row, 0.5)
    qcorr("correlate", *paths, "--sky-freq 1GHz,2GHz,3GHz").refused(2, "3 frequencies for 2")
    qcorr("correlate", *paths, "--sky-freq 1GHz --sky-freq 2GHz").refused(2, "commas")


def test_the_model_keeps_its_reference_under_start(qcorr, tmp_path):
    model = {"delay": 1e-6, "rate": 2e-5, "sky": 1e9, "fringe": 77.0}
    paths = write_pair(tmp_path, *baseline(5, 480_000, 0.5, **model))
    for _, row in qcorr(
        "correlate", *paths, as_options(model), "--start 7ms --integration 4ms"
    ).rows.iterrows():
        assert_recovered(row, 0.5)


def test_at_no_delay_the_tables_decide(qcorr, tmp_path):
    paths = write_pair(tmp_path, *baseline(6, 480_000, 0.95))
    for options in (
        "",
        "--estimator vanvleck",
        "--estimator pearson",
        "--estimator vanvleck --sigma known",
        "--bits 1",
    ):
        plain, modelled = (
            qcorr("correlate", *paths, options, more).rows.iloc[0] for more in ("", "--delay 0")
        )
        assert (modelled.estimator, modelled["flags"]) == (plain.estimator, plain["flags"])
        assert modelled.rho == pytest.approx(plain.rho, abs=0.15 * plain.rho_err)
        assert_not_inflated(plain.rho_err, radiometer_error(plain.n), margin=1)
        assert modelled.rho_err == pytest.approx(plain.rho_err, rel=0.25)
        assert modelled.rho_crb == pytest.approx(plain.rho_crb, rel=0.02)


def test_lost_frames_under_a_model(qcorr, tmp_path):
    model = {"delay": 3.3e-6, "fringe": 40.0}
    a, b = write_pair(tmp_path, *baseline(7, 480_000, 0.9, **model))
    frames = np.fromfile(b, np.uint8).reshape(-1, 1032)
    np.delete(frames, [5, 6, 40, *range(60, 90)], axis=0).tofile(b)
    row = qcorr("correlate", a, b, as_options(model)).rows.iloc[0].copy()
    assert (row.n, row["flags"]) == (480_000 - 106 - 33 * 4000, "lost")
    row["flags"] = ""
    assert_recovered(row, 0.9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rho", "bits", "shape"),
    [(0.05, 2, lambda f: 1.0 * (f < 4e6)), (0.4, 2, None), (0.9, 1, None), (0.9, 2, rounded)],
)
def test_errors_match_the_scatter(qcorr, tmp_path, rho, bits, shape):
    model = {"delay": 0.3 / RATE, "fringe": 9e3}
    paths = write_pair(tmp_path, *baseline(8, 3_000_000, rho, shape=shape, **model), bits)
    rows = qcorr("correlate", *paths, as_options(model), "--integration 10000samples").rows
    for name, true in (("rho", rho), ("rho_imag", 0)):
        error = np.sqrt(np.mean(rows[f"{name}_err"] ** 2))
        assert rows[name].std() / error == pytest.approx(1, abs=0.15)
        assert abs(rows[name].mean() - true) < 0.25 * error
