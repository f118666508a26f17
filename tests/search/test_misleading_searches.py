"""Test searches that could mislead: a fringe out of range, a wandering phase, tones, faintness."""

import numpy as np
import pytest
from scipy import signal, stats

from qcorr_cli.search.fringe_fit import false_alarm
from tests.sky import RATE, baseline, fringe_errors
from tests.support import assert_not_inflated, write_pair

NARROW = "--max-delay 4us"


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"delay": 1e-6, "fringe": 4400.0}, "--max-delay 4us --max-rate 4kHz"),
        ({"delay": 1e-6, "fringe": -6900.0}, "--max-delay 4us --max-rate 4kHz"),
        ({"delay": 2.2e-6, "fringe": 100.0}, "--max-delay 2us --max-rate 4kHz"),
        ({"delay": -3.51e-6, "fringe": 100.0}, "--max-delay 2us --max-rate 4kHz"),
    ],
    ids=str,
)
def test_a_fringe_outside_the_search_window_is_followed_or_flagged(qcorr, tmp_path, model, options):
    paths = write_pair(tmp_path, *baseline(1, 512_000, 0.5, **model))
    row = qcorr("fringe", *paths, options).rows.iloc[0]
    if row["flags"] not in ("window", "no_fringe"):
        assert (row["flags"], row.amp) == ("", pytest.approx(0.5, abs=0.007))
        assert row.fringe_rate == pytest.approx(model["fringe"], abs=1)


def test_a_sidelobe_is_flagged(qcorr, tmp_path):
    paths = write_pair(tmp_path, *baseline(1, 512_000, 0.9, delay=-3.51e-6, fringe=100.0))
    row = qcorr("fringe", *paths, "--max-delay 2us --max-rate 4kHz").rows.iloc[0]
    assert "window" in row["flags"] or row.amp == pytest.approx(0.9, abs=0.003)
    assert row.false_alarm < 1e-3


@pytest.mark.parametrize(("radians", "flags"), [(0.1, ""), (0.5, "incoherent")])
def test_a_phase_that_wanders(qcorr, tmp_path, radians, flags):
    x, y = baseline(2, 512_000, 0.3, delay=1e-6)
    wander = radians * np.sqrt(2) * np.cos(2 * np.pi * 3 * np.arange(len(y)) / len(y))
    paths = write_pair(tmp_path, x, (signal.hilbert(y) * np.exp(1j * wander)).real)
    run = qcorr("fringe", *paths, NARROW)
    assert (run.rows["flags"][0], "--integration" in run.err) == (flags, bool(flags))


def test_short_integrations_of_phase_cal_are_no_fringes(qcorr, tmp_path):
    time = np.arange(512_000) / RATE
    x, y = (
        station + sum(0.05 * np.cos(2 * np.pi * (1e6 * k + 1e4) * (time - late)) for k in range(16))
        for station, late in zip(baseline(3, len(time), 0), (0, 2e-7), strict=True)
    )
    rows = qcorr("fringe", *write_pair(tmp_path, x, y), NARROW, "--integration 0.5ms").rows
    assert set(rows["flags"]) == {"tone|no_fringe"}
    assert (rows.false_alarm < 0.2).mean() < 0.4


def test_combining_finds_what_no_channel_shows(qcorr, tmp_path):
    skies = 2e9 + 0.4e9 * np.arange(16)
    channels = [
        baseline(k, 32_000, 0.022 * np.exp(2.3j * k), delay=1.166e-6, rate=5e-7, sky=sky)
        for k, sky in enumerate(skies)
    ]
    paths = write_pair(tmp_path, *np.swapaxes(channels, 0, 1))
    options = f"{NARROW} --max-rate 8kHz --sky-freq {','.join(f'{f / 1e9}GHz' for f in skies)}"
    assert (qcorr("fringe", *paths, options).rows["flags"] == "no_fringe").sum() >= 14
    rows = qcorr("fringe", *paths, options, "--combine").rows
    assert set(rows["flags"]) == {""} and rows.false_alarm.nunique() == 1
    assert (np.abs(rows.delay - 1.166e-6) < 4 * rows.delay_err).all()
    assert (np.abs(rows.fringe_rate - 5e-7 * skies) < 4 * rows.fringe_rate_err).all()
    # Each channel measures the one delay alike, and the one delay rate in proportion to its sky
    # frequency.
    delay_err, rate_err, _ = fringe_errors(32_000, 0.022)
    assert_not_inflated(rows.delay_err, delay_err / np.sqrt(len(skies)))
    assert_not_inflated(rows.fringe_rate_err, rate_err * skies / np.linalg.norm(skies))
    assert (rows.fringe_rate / skies).tolist() == pytest.approx([rows.fringe_rate[0] / 2e9] * 16)


@pytest.mark.slow
def test_false_alarms_of_combined_noise(qcorr, tmp_path):
    channels = [baseline(k, 240_000, 0) for k in range(4)]
    paths = write_pair(tmp_path, *np.swapaxes(channels, 0, 1))
    options = "--combine --integration 6000samples --max-delay 2us --max-rate 30kHz"
    chances = qcorr("fringe", *paths, options).rows.false_alarm[::4]
    assert chances.min() > 1e-3 and (chances < 0.2).mean() < 0.36 and chances.min() < 0.5


@pytest.mark.parametrize("n_pairs", [1, 4, 16])
def test_the_false_alarm_of_no_search_is_that_of_chi_square(n_pairs):
    power, nothing = 2.0 * n_pairs + np.array([25.0, 40.0]), np.zeros(2)
    expected = stats.chi2.sf(power, 2 * n_pairs)
    assert false_alarm(power, n_pairs, nothing, nothing) == pytest.approx(expected)


def test_the_other_band_zero_is_named_if_it_fits_better(qcorr, tmp_path):
    signals = baseline(4, 128_000, 0.3, delay=10.5 / RATE, is_complex=True, zero="edge")
    paths = write_pair(tmp_path, *signals)
    assert "better with --band-zero edge" in qcorr("fringe", *paths, NARROW).err
    run = qcorr("fringe", *paths, NARROW, "--band-zero edge")
    assert "better" not in run.err and run.rows.amp[0] == pytest.approx(0.3, abs=0.008)
    assert run.rows.delay[0] == pytest.approx(10.5 / RATE, abs=4 * run.rows.delay_err[0])
    assert_not_inflated(run.rows.delay_err, fringe_errors(128_000, 0.3, is_complex=True)[0])


@pytest.mark.parametrize("delay", [0, 3e-6])
def test_two_stations_that_give_only_noise_are_pointed_to_fringe(qcorr, tmp_path, delay):
    paths = write_pair(tmp_path, *baseline(5, 64_000, 0.3, delay=delay))
    assert ("qcorr fringe" in qcorr("correlate", *paths).err) == bool(delay)


def test_offsets_that_drift_together_are_neither_a_fringe_nor_a_line(qcorr, tmp_path):
    n = 1_024_000
    paths = write_pair(tmp_path, *(baseline(6, n, 0) + np.linspace(-0.2, 0.2, n)))
    assert qcorr("fringe", *paths, NARROW).rows["flags"][0] == "no_fringe"


def test_an_input_that_sticks_leaves_the_other_integrations_their_errors(qcorr, tmp_path):
    x, y = baseline(7, 1_024_000, 0.1, delay=1e-6)
    x[len(x) // 2 :] = -3
    rows = qcorr("fringe", *write_pair(tmp_path, x, y), NARROW, "--integration 8ms").rows[:2]
    assert set(rows["flags"]) == {""}
    assert rows.amp_err.tolist() == pytest.approx([fringe_errors(256_000, 0.1)[2]] * 2, rel=0.1)
