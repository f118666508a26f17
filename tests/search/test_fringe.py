"""Test that `fringe` finds simulated delays and rates, with honest errors and usable advice."""

import re

import numpy as np
import pytest

from qcorr_cli.search import search_window
from tests.sky import RATE, baseline, fringe_errors, rounded
from tests.support import (
    VGOS,
    assert_not_inflated,
    make_vdif,
    needs_vgos,
    noise,
    quantize,
    radiometer_error,
    write_pair,
)


def assert_found(row, delay, rate, rho, is_complex=False):
    errors = [row.delay_err, row.fringe_rate_err, row.amp_err]
    assert_not_inflated(errors, fringe_errors(row.n, rho, is_complex))
    assert abs(row.delay - delay) < 4 * row.delay_err
    assert abs(row.fringe_rate - rate) < 4 * row.fringe_rate_err
    assert abs(row.amp - rho) < 4 * row.amp_err
    assert row.false_alarm < 1e-6


def advice(run):
    return re.search(r"give correlate: (.*)", run.err)[1]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("rho", [0.02, 0.9])
def test_defaults_find_a_clock_offset(qcorr, tmp_path, rho, is_complex):
    paths = write_pair(
        tmp_path, *baseline(1, 480_000, rho, delay=-41.2345e-6, fringe=123.4, is_complex=is_complex)
    )
    run = qcorr("fringe", *paths)
    row = run.rows.iloc[0]
    assert_found(row, -41.2345e-6, 123.4, rho, is_complex)
    assert row["flags"] == ""
    if rho > 0.5:
        assert row.phase == pytest.approx((360 * 123.4 * 0.0075 + 180) % 360 - 180, abs=0.3)
    tracked = qcorr("correlate", *paths, advice(run)).rows.iloc[0]
    assert np.hypot(tracked.rho, tracked.rho_imag) == pytest.approx(row.amp, abs=row.amp_err)


def test_search_round_a_model(qcorr, tmp_path):
    paths = write_pair(tmp_path, *baseline(2, 1_600_000, 0.3, delay=10e-3, rate=1e-6, sky=8.4e9))
    run = qcorr(
        "fringe", *paths, "--delay 10.02ms --delay-rate 0.95us/s --sky-freq 8.4GHz --start 10ms"
    )
    row = run.rows.iloc[0]
    assert_found(row, 10e-3 + 1e-6 * (0.01 + row.duration / 2), 8400, 0.3)
    tracked = qcorr("correlate", *paths, advice(run)).rows.iloc[0]
    assert np.hypot(tracked.rho, tracked.rho_imag) == pytest.approx(0.3, abs=0.004)


def test_the_model_refers_to_one_time_whatever_the_pairs(qcorr, tmp_path):
    model = "--sample-rate 32MHz --delay 5us --delay-rate 20us/s --sky-freq 100MHz"
    signals = baseline(4, 960_000, 0.5, delay=5e-6, rate=2e-5, sky=1e8)
    x, y = (
        make_vdif(quantize(np.stack([s, s]), 2), payload=8000, per_second=1000) for s in signals
    )
    late = [frame for slot, both in enumerate(y.frames) for frame in both[: 1 + (slot >= 10)]]
    paths = x.write(tmp_path / "x"), y.write(tmp_path / "y", late)
    row = qcorr("correlate", *paths, model, "--pairs 1:1").rows.iloc[0]
    assert row.rho == pytest.approx(0.5, abs=4 * row.rho_err)
    assert_not_inflated(row.rho_err, radiometer_error(row.n, 0.5))


@pytest.mark.parametrize("command", ["fringe", "spectrum --points 16", "correlate --delay 0"])
def test_an_input_that_sticks_for_a_while_is_flagged(qcorr, tmp_path, command):
    x, y = baseline(5, 320_000, 0.3)
    y[100_000:104_000] = -2
    assert all(
        "misfit" in each for each in qcorr(command, *write_pair(tmp_path, x, y)).rows["flags"]
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--sky-freq 8400", "Give its unit"),
        ("--sky-freq 8.4Hz", "delay rate"),
        ("--sky-freq 20MHz --max-rate 50kHz", "delay rate"),
    ],
)
def test_a_sky_frequency_that_makes_no_sense(qcorr, tmp_path, options, words):
    qcorr("fringe", *write_pair(tmp_path, *baseline(6, 64_000, 0.3)), options).refused(2, words)


def test_advice_is_complete(qcorr, tmp_path):
    channels = [baseline(k, 160_000, 0.3, delay=k * 1e-6, fringe=9000) for k in range(6)]
    paths = write_pair(tmp_path, *np.swapaxes(channels + channels[:2], 0, 1))
    notes = qcorr("fringe", *paths).err
    assert notes.count("give correlate: --pairs") == 4
    assert "4 weaker pair(s)" in notes
    assert "again with --sky-freq" in notes
    assert advice(qcorr("fringe", *paths, "--pairs 3:3")).startswith("--pairs 3:3 --delay ")


def test_a_wide_search_is_tiled(qcorr, tmp_path):
    paths = write_pair(tmp_path, *baseline(3, 480_000, 0.05, delay=-6.54321e-3, fringe=-7.0))
    assert_found(
        qcorr("fringe", *paths, "--max-delay 50ms --max-rate 20").rows.iloc[0],
        -6.54321e-3,
        -7,
        0.05,
    )
    paths = write_pair(tmp_path, *baseline(3, 480_000, 0.05, delay=1e-6, fringe=-31e3))
    assert_found(
        qcorr("fringe", *paths, "--max-delay 2us --max-rate 50kHz").rows.iloc[0], 1e-6, -31e3, 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rho", "is_complex", "shape"),
    [(0.12, False, rounded), (0.9, False, None), (0.4, True, None), (0.9, True, None)],
)
def test_errors_match_the_scatter(qcorr, tmp_path, rho, is_complex, shape):
    signals = baseline(
        4, 4_000_000, rho, delay=0.41e-6, fringe=900.0, is_complex=is_complex, shape=shape
    )
    options = "--integration 16000samples --max-delay 1us --max-rate 3kHz"
    rows = qcorr("fringe", *write_pair(tmp_path, *signals), options).rows
    for name, true in (("delay", 0.41e-6), ("fringe_rate", 900), ("amp", rho)):
        error = np.sqrt(np.mean(rows[f"{name}_err"] ** 2))
        assert rows[name].std() / error == pytest.approx(1, abs=0.15), name
        assert abs(rows[name].mean() - true) < 0.3 * error, name
    assert (rows["flags"] != "").mean() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_complex", "shape"), [(False, None), (True, None), (False, lambda f: 0.1 + (f < 4e6))]
)
def test_false_alarms_on_noise(qcorr, tmp_path, is_complex, shape):
    signals = baseline(5, 2_000_000, 0, is_complex=is_complex, shape=shape)
    options = "--integration 8000samples --max-delay 4us --max-rate 30kHz"
    chances = qcorr("fringe", *write_pair(tmp_path, *signals), options).rows.false_alarm
    for level in (0.02, 0.1, 0.5):
        assert (chances < level).mean() < level + 2.5 * np.sqrt(level * (1 - level) / len(chances))
    assert (chances < 0.5).mean() > 0.25


@pytest.mark.parametrize("rho", [0, 0.02])
def test_tones_and_offsets_are_no_fringe(qcorr, tmp_path, rho):
    x, y = baseline(6, 960_000, rho, delay=2e-6)
    time = np.arange(len(x)) / RATE
    comb = sum(0.2 * np.cos(2 * np.pi * (1e6 * k + 1e4) * time + k) for k in range(0, 16, 3))
    paths = write_pair(tmp_path, x + comb + 0.2, y + comb + 0.2)
    row = qcorr("fringe", *paths).rows.iloc[0]
    assert row["flags"] == ("tone" if rho else "tone|no_fringe")
    if rho:
        assert_found(row, 2e-6, 0, rho)
    assert qcorr("fringe", *paths, "--keep-tones").rows.amp[0] > 0.08


@needs_vgos
def test_vgos_tones_give_no_fringe(qcorr):
    paths = VGOS / "vgos_gs.vdif", VGOS / "vgos_k2.vdif"
    options = "--sample-rate 32MHz --pairs " + ",".join(f"{i}:{i}" for i in range(16, 32))
    zero_lag = qcorr("correlate", *paths, options).rows
    assert (np.hypot(zero_lag.rho, zero_lag.rho_imag) / zero_lag.rho_err).max() > 10
    assert set(qcorr("fringe", *paths, options).rows["flags"]) == {"tone|no_fringe"}


def test_dead_inputs_and_refusals(qcorr, tmp_path, monkeypatch):
    paths = write_pair(tmp_path, noise(np.random.default_rng(0), 40000), np.zeros(40000))
    run = qcorr("fringe", *paths, "--plot f.png")
    assert (run.rows["flags"][0], run.rows.amp.isna()[0], "not written" in run.err) == (
        "dead",
        True,
        True,
    )
    assert qcorr("fringe", *paths, "--strict").code == 3
    monkeypatch.setattr(search_window, "_MAX_HELD_BYTES", 10_000)
    qcorr("fringe", *paths, "--max-delay 100s").refused(2, "MiB")
    qcorr("fringe", *paths, "--max-rate 5mhz").refused(2, "ambiguous")
    qcorr("fringe", *paths, "--integration 100samples").refused(2, "1024")
