"""Test that a clock is offered only where the fringes agree on one, and that faults are named."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import hilbert

import qcorr_cli
from qcorr_cli.search import baseline_search
from qcorr_cli.search.chance_detections import SearchTrials
from qcorr_cli.search.fringe_rows import fringe_rows
from tests.network_sky import Sky, Station, write_schedule

CHANNELS = (1000e6, "R"), (1000e6, "L"), (1020e6, "R"), (1020e6, "L")
X, Y = Station("Aa", CHANNELS, 8e6), Station("Bb", CHANNELS, 8e6, clock=2e-6)
FAULTS = "disagree|jumps|swapped|no clock"


def fringe(qcorr, folder, sky, x, y, voltages=None, options="", **schedule):
    """Search a baseline, whose y may have recorded other `voltages` than its schedule says."""
    paths = sky.record(folder, x), sky.record(folder, y, voltages)
    return qcorr("fringe", *paths, "--vex", write_schedule(folder, x, y, **schedule), options)


@pytest.mark.parametrize("options", ["", "--combine"])
@pytest.mark.parametrize(
    ("offsets", "expected"),
    [
        ([0, 24, 0, 24], {"RR": 0, "LL": 24}),
        ([0, 0, -40, -40], {"RA": 0, "LA": 0, "RB": -40, "LB": -40}),
        ([0, 0, 0, 700], {"RB": 0, "LB": 700}),
    ],
)
def test_delays_that_disagree_are_given_by_polarization_and_if(
    qcorr, tmp_path, offsets, expected, options
):
    run = fringe(
        qcorr,
        tmp_path,
        Sky(0.01),
        X,
        replace(Y, clock=2e-6 + np.array(offsets) * 1e-9),
        None,
        options,
    )
    (note,) = [line for line in run.err.splitlines() if "disagree in delay" in line]
    given = np.array([float(re.search(rf"{name} ([-+][\d.]+)", note)[1]) for name in expected])
    np.testing.assert_allclose(given - given[0], list(expected.values()), atol=3)
    if options:
        is_off = np.abs(run.rows.residual_delay * 1e9 - 2000 - offsets) > 5
        assert is_off.any() and (run.rows["flags"].str.contains("offset") == is_off).all()


def test_channels_far_apart_share_no_clock(qcorr, tmp_path):
    run = fringe(qcorr, tmp_path, Sky(0.01), X, replace(Y, clock=[0, 5e-6, 0, 5e-6]))
    assert "too far apart" in run.err and "clock_early" not in run.err


@pytest.mark.parametrize("options", ["", "--combine"])
def test_an_oscillator_that_is_off_gives_no_clock_rate(qcorr, tmp_path, options):
    sky = Sky(0.01)
    voltages = sky.voltages(Y)
    turns = 400 * np.arange(voltages.shape[1]) / Y.rate
    voltages[2:] = (hilbert(voltages[2:]) * np.exp(-2j * np.pi * turns)).real
    run = fringe(qcorr, tmp_path, sky, X, Y, voltages, options)
    assert "disagree in rate" in run.err and ": 0.000000e+00 usec/sec;" in run.err
    assert run.rows["flags"].str.contains("offset").sum() == 2 * bool(options)


@pytest.mark.parametrize("n_swapped", [4, 2])
def test_swapped_polarizations_show_in_the_cross_hands(qcorr, tmp_path, n_swapped):
    sky = Sky(0.01)
    voltages = sky.voltages(Y)[[1, 0, 3, 2] if n_swapped == 4 else [0, 1, 3, 2]]
    run = fringe(qcorr, tmp_path, sky, X, Y, voltages)
    assert (run.rows["flags"] == "no_fringe").sum() == n_swapped
    assert "polarizations of Aa or Bb are swapped" in run.err


@pytest.mark.parametrize(
    ("duration", "words"), [("10ms", "-2 times the model's"), ("400ms", "of Aa and Bb swapped")]
)
def test_swapped_sidebands_give_no_clock(qcorr, tmp_path, duration, words):
    channels = (-1600e6, "R"), (1600e6, "R")
    stations = [Station(name, channels, 1e6) for name in ("Aa", "Bb")]
    vex = write_schedule(tmp_path, *stations, apart=-900_000)
    simulated = qcorr(
        f"simulate Aa.vdif Bb.vdif --rho 0.3 --duration {duration} --channel-order CH1,CH0 --vex",
        vex,
    )
    assert simulated.code == 0
    run = qcorr("fringe Aa.vdif Bb.vdif --vex", vex)
    assert words in run.err and "sidebands" in run.err and "clock_early" not in run.err


@pytest.mark.parametrize(("n_integrations", "n_pairs"), [(1, 1), (1, 16), (100, 1), (100, 16)])
def test_noise_seldom_has_a_fringe_however_many_rows_are_searched(n_integrations, n_pairs):
    random, n_found, n_runs = np.random.default_rng(n_pairs), 0, 300
    for _ in range(n_runs):
        trials = SearchTrials()
        for false_alarm in random.random((n_integrations, n_pairs)):
            trials.add(false_alarm)
        n_found += bool(trials.pairs_with_fringe(False))
    assert n_found <= 3  # about 0.5 are due, and up to 240 without an allowance


def test_faint_peaks_make_a_fringe_if_they_are_many():
    lone, across_pairs, over_time = SearchTrials(), SearchTrials(), SearchTrials()
    lone.add(np.array([6e-4, 0.5, 0.5, np.nan]))
    across_pairs.add(np.array([6e-4, 0.5, 8e-4, np.nan]))
    for false_alarm in 6e-4, 0.3, 7e-4, 0.1:
        over_time.add(np.array([0.5, false_alarm]))
    found = [own.pairs_with_fringe(False) for own in (lone, across_pairs, over_time)]
    assert found == [[], [0, 2], [1]] and lone.pairs_with_fringe(True) == [0]


def test_a_chance_peak_gives_no_clock(qcorr, tmp_path, monkeypatch):
    def with_one_peak(result, grid):
        batch = fringe_rows(result, grid)
        batch["false_alarm"][0] = 6e-4
        return batch

    monkeypatch.setattr(baseline_search, "fringe_rows", with_one_peak)
    run = qcorr("fringe", Sky(0.01).observe(tmp_path, X, replace(Y, share=0)))
    assert "no fringe was found" in run.err and "noise can leave 1" in run.err
    assert "clock_early" not in run.err


def test_one_stations_swapped_sidebands_are_found_with_their_order(qcorr, tmp_path):
    x, y = (replace(own, channels=((-1000e6, "R"), (1000e6, "R"))) for own in (X, Y))
    run = fringe(qcorr, tmp_path, sky := Sky(0.01), x, y, sky.voltages(y)[::-1])
    options = re.search(r"sidebands of \w+ swapped. Search again with: (.*)", run.err)[1]
    assert (qcorr("fringe Aa.vdif Bb.vdif --vex test.vex", options).rows["flags"] == "").all()


@pytest.mark.parametrize(
    ("at", "options", "is_within"),
    [
        (0.02, "", True),
        (0.009, "--combine", True),
        (0.033, "", True),
        (0.02, "--integration 10ms", False),
    ],
)
def test_a_clock_that_jumps_is_given_with_its_time_and_size(
    qcorr, tmp_path, at, options, is_within
):
    sky, first = Sky(0.04), round(at * Y.rate)
    voltages = sky.voltages(Y)
    voltages[:, first:] = sky.voltages(replace(Y, clock=0.75e-6))[:, first:]
    run = fringe(qcorr, tmp_path, sky, X, Y, voltages, options)
    assert (run.rows["flags"] == ("incoherent" if is_within else "")).all()
    size, time = re.search(r"jumps by (\S+) us at about \S+:00(\.\d+)", run.err).groups()
    assert float(size) == pytest.approx(-1.25, abs=0.1e6 / Y.rate)  # a tenth of a sample
    assert float(time) == pytest.approx(at, abs=0.002)
    assert "clock_early" not in run.err


def test_a_source_that_fades_is_no_jump(qcorr, tmp_path):
    sky = Sky(0.02)
    voltages = sky.voltages(Y)
    voltages[:, :100_000] = sky.voltages(replace(Y, share=0))[:, :100_000]
    run = fringe(qcorr, tmp_path, sky, X, Y, voltages)
    assert "incoherent" not in run.out and "clock_early" in run.err


def test_an_integration_across_two_scans_gives_no_clock_rate(qcorr, tmp_path):
    sky = Sky(0.02)
    voltages = sky.voltages(Y)
    voltages[:, 160_000:] = sky.voltages(replace(Y, clock=2e-6 + 5e-11))[:, 160_000:]
    assert ": 0.000000e+00 usec/sec" not in fringe(qcorr, tmp_path, sky, X, Y, voltages).err
    run = fringe(qcorr, tmp_path, sky, X, Y, voltages, scans=((0, 0.01), (0.01, 9)))
    assert "spans two scans" in run.err and ": 0.000000e+00 usec/sec;" in run.err
    assert run.rows.residual_rate.isna().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_200_healthy_baselines_raise_no_fault(tmp_path):
    n_with_clock = 0
    for seed in range(200):
        random = np.random.default_rng(seed)
        x = Station("Aa", ((-1000e6, "R"), (-1000e6, "L"), (1000e6, "R"), (1000e6, "L")), 2e6)
        y = replace(
            x, name="Bb", share=10 ** random.uniform(-2.2, 0), clock=random.uniform(-5e-5, 5e-5)
        )
        *paths, _, vex = Sky(0.012, seed).observe(tmp_path, x, y)
        options = {"combine": seed % 2 == 1, "integration": ["12ms", "12ms", "4ms"][seed % 3]}
        rows = qcorr_cli.fringe(*paths, vex=vex, max_delay="60us", workers=1, **options)
        advice = "\n".join(rows.meta["advice"])
        assert not re.search(FAULTS, advice), (seed, advice)
        assert set(rows["flags"]) <= {"", "no_fringe"}, seed
        n_with_clock += "clock_early" in advice
    assert n_with_clock > 180


@pytest.mark.parametrize("options", ["", "--combine"])
@pytest.mark.parametrize("n_samples", [0.45, -1.0001, 2.0003])
def test_a_jump_too_small_to_make_the_fringe_fade_is_found(qcorr, tmp_path, n_samples, options):
    sky, first, step = Sky(0.04), round(0.022 * Y.rate), n_samples / Y.rate
    voltages = sky.voltages(Y)
    voltages[:, first:] = sky.voltages(replace(Y, clock=Y.clock + step))[:, first:]
    run = fringe(qcorr, tmp_path, sky, X, Y, voltages, options)
    assert run.rows["flags"].str.contains("incoherent").all() and "clock_early" not in run.err
    size, time = re.search(r"jumps by (\S+) us at about \S+:00(\.\d+)", run.err).groups()
    assert float(size) == pytest.approx(step * 1e6, abs=0.15e6 / Y.rate)
    assert float(time) == pytest.approx(0.022, abs=0.005)


def test_a_combined_fringe_hides_no_channel_that_lacks_one(qcorr, tmp_path):
    voltages = (sky := Sky(0.01)).voltages(Y)[[1, 0, 2, 3]]
    run = fringe(qcorr, tmp_path, sky, X, Y, voltages, "--combine")
    assert re.search("2 of 4 channels together.*none in CH0 RR, CH1 LL", run.err)
    assert "polarizations of Aa or Bb are swapped" in run.err
