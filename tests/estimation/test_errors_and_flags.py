"""Test that the error bars of `correlate` match the scatter, and that each flag is raised."""

import numpy as np
import pytest
from astropy.io import fits
from baseband.data import SAMPLE_VDIF

from benchmarks import calibration
from benchmarks.calibration import Case
from qcorr_cli.correlator import configuration
from qcorr_cli.estimation import flagging
from qcorr_cli.stats import likelihood
from tests.support import correlated, make_vdif, noise, quantize, write_pair


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "ways"),
    [
        (Case(0.9, 2, False, False, integration_length=4096), None),
        (Case(0.5, 2, False, True, integration_length=8192), None),
        (Case(0.99, 1, False, True, integration_length=16384), [("mle", "fit")]),
        (Case(0.99, 2, False, True), [("mle", "known")]),
        (Case(0.9, 2, True, True, integration_length=8192), [("mle", "fit"), ("rq", "window")]),
        (
            Case(0.0, 4, False, True, integration_length=4096),
            [("mle", "fit"), ("vanvleck", "known")],
        ),
        (Case(0.9, 8, False, False, integration_length=4096), [("mle", "window")]),
    ],
    ids=str,
)
def test_errors_match_the_scatter(case, ways):
    for outcome in calibration.run(case, *filter(None, [ways])):
        assert calibration.is_within_limits(outcome), outcome
        if outcome.estimator == "mle" and not case.coloured:
            assert outcome.to_bound == pytest.approx(1, abs=0.07)


@pytest.mark.slow
def test_errors_are_steady_and_ignore_chunks_and_workers(qcorr, monkeypatch):
    qcorr("simulate a.vdif --rho 0.6 --bandpass 8kHz:40kHz --sample-rate 256kHz --duration 30s")
    first = qcorr("correlate a.vdif --integration 0.5s --workers 1")
    assert first.rows.rho_err.std() / first.rows.rho_err.mean() < 0.08
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", 7001)
    assert qcorr("correlate a.vdif --integration 0.5s --workers 3").out == first.out


def test_a_recording_shorter_than_a_snippet_shows_its_dependence(qcorr, tmp_path):
    values = correlated(np.random.default_rng(0), 2004, 0.3)
    smoothed = sum(values[:, k : k + 2000] for k in range(4)) / 2
    row = qcorr("correlate --duration 1000samples", *write_pair(tmp_path, *smoothed, 8)).rows.iloc[
        0
    ]
    assert row.rho_err / row.rho_crb == pytest.approx(np.sqrt(2.75), rel=0.25)


def test_rho_that_varies_faster_than_sigma(qcorr, tmp_path):
    random = np.random.default_rng(0)
    x, y = 1.3 * np.hstack([correlated(random, 1000, 0.95 * (index % 2)) for index in range(2000)])
    paths, options = write_pair(tmp_path, x, y), "--integration 1000samples --estimator rq"
    unheld, held = (
        qcorr("correlate", *paths, options, more).rows[1::2]
        for more in ("", "--sigma-window 100000samples")
    )
    assert held.rho.mean() == pytest.approx(0.95, abs=1e-3)
    assert held.rho.std() < 0.96 * unheld.rho.std()
    assert held.rho.std() / held.rho_err.mean() == pytest.approx(1, abs=0.1)
    assert held.threshold_x.nunique() == 20
    qcorr("correlate", *paths, options, "--sigma-window 10samples").refused(2, "shorter")
    qcorr("correlate", *paths, "--sigma known --sigma-window 1s").refused(2, "Give one")


def test_complex_errors_know_that_the_parts_depend_on_each_other(qcorr, tmp_path):
    paths = write_pair(tmp_path, *correlated(np.random.default_rng(1), 1_000_000, 0.97j, True), 4)
    rows = qcorr("correlate", *paths, "--integration 2000samples").rows
    assert rows.rho.std() / rows.rho_err.mean() == pytest.approx(1, abs=0.1)
    assert rows.rho_err.mean() < 0.4 * rows.rho_crb.mean()
    assert rows.rho_imag.mean() == pytest.approx(0.97, abs=3e-4)


def with_bursts(random, values):
    return values + 6 * noise(random, values.shape[1]) * (random.random(values.shape[1]) < 0.03)


SIGNALS = {
    "dead": lambda random, v: v * [[1], [0]],
    "dead ": lambda random, v: np.abs(v),
    "levels": lambda random, v: v * [[1], [3]],
    "levels ": lambda random, v: v * [[0.4], [1]],
    "levels  ": lambda random, v: v + np.array([[0.6], [0]]),
    "misfit": with_bursts,
    "boundary": lambda random, v: v[[0, 0]],
    "": lambda random, v: v,
}


@pytest.mark.parametrize("flag", SIGNALS)
def test_flags_from_the_signal(qcorr, tmp_path, flag):
    random = np.random.default_rng(2)
    paths = write_pair(tmp_path, *SIGNALS[flag](random, correlated(random, 400_000, 0.2)))
    run, flag = qcorr("correlate", *paths, "--sample-rate 32MHz"), flag.strip()
    assert run.rows["flags"][0] == flag
    assert run.rows.rho.isna()[0] == (flag == "dead")
    assert run.err == (
        f"qcorr: flagged rows: 1 of 1\nqcorr:   1 {flag}: {flagging.FLAG_MEANINGS[flag]}\n"
        if flag
        else ""
    )
    strict = qcorr("correlate", *paths, "--strict --quiet")
    assert (strict.code, strict.out, strict.err) == (3 if flag else 0, run.out, "")


def test_misfit_along_a_model_that_has_no_table(qcorr, tmp_path):
    random = np.random.default_rng(2)
    paths = write_pair(tmp_path, *with_bursts(random, correlated(random, 400_000, 0.2)), 4)
    assert "misfit" in qcorr("correlate --fringe-rate 0.01Hz", *paths).rows["flags"][0]


@pytest.mark.parametrize("bits", [4, 8])
def test_flags_on_many_bits(qcorr, tmp_path, bits):
    random = np.random.default_rng(3)
    values = correlated(random, 200_000, 0.2)
    for signal, flag in (
        (values * 4, "levels"),
        (values / 2**bits * 2, "levels"),
        (with_bursts(random, values) / 2, "misfit"),
    ):
        assert qcorr("correlate", *write_pair(tmp_path, *signal, bits)).rows["flags"][0] == flag


def test_flags_from_the_options(qcorr, tmp_path, monkeypatch):
    paths = write_pair(tmp_path, *1.15 * correlated(np.random.default_rng(4), 200_000, 0.6))

    def raised(options):
        return qcorr("correlate", *paths, options).rows["flags"][0]

    assert raised("--sigma known") == raised("--sigma known --estimator vanvleck") == "levels"
    assert raised(f"--sigma known --recorded-step {0.9815 / 1.15}") == ""
    assert raised("--estimator pearson") == "biased"
    assert raised("--estimator pearson --duration 40samples") == ""
    assert raised("--duration 12samples").startswith("few")
    monkeypatch.setattr(likelihood, "_MAX_ITERATIONS", 1)
    assert "unconverged" in raised("--sigma known")


def test_an_input_that_dies_midway(qcorr, tmp_path):
    levels = quantize(correlated(np.random.default_rng(5), 48000, 0.5), 2)
    levels[1, :, 16000:32000] = 0
    path = make_vdif(levels).write(tmp_path / "a")
    for options in ("", "--sigma-window 3s"):
        rows = qcorr("correlate", path, options).rows
        assert rows["flags"].tolist() == ["", "dead", ""]
        assert rows.rho[::2].tolist() == pytest.approx([0.5, 0.5], abs=0.025)


@pytest.mark.parametrize(("model", "name"), [("", "mle"), ("--fringe-rate 1kHz", "vanvleck")])
def test_the_header_names_the_estimator_of_the_rows(qcorr, model, name):
    qcorr("correlate", SAMPLE_VDIF, model, "-o rows.fits")
    with fits.open("rows.fits") as units:
        stated = {unit.header["ESTIMATR"] for unit in units if "ESTIMATR" in unit.header}
        assert stated == set(units[1].data["estimator"]) == {name}


@pytest.mark.parametrize(
    "case", [Case(0.99, 4, False, False, 1000, 1 << 13), Case(0.9, 8, False, True, 400, 1 << 12)]
)
def test_a_noisy_estimate_with_sigma_assumed_is_not_taken_for_a_misfit(case):
    """Van Vleck's ρ then strays so far that a test which took it for the truth would fail."""
    (outcome,) = calibration.run(case, [("vanvleck", "known")])
    assert outcome.error > 0.4 * (1 - case.rho)
    assert outcome.flags == ["boundary"]
