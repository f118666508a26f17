"""Test a fringe test of many stations: its rows, table, clocks, pages and refusals."""

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import qcorr_cli
from qcorr_cli.output import plots
from qcorr_cli.output.result_reader import read_result
from qcorr_cli.search.clock_verdict import ClockEstimate
from qcorr_cli.search.station_clocks import fit_clocks, misclosures, suspect_baselines
from tests.network_sky import Sky, Station, write_schedule
from tests.schedule.schedules import SHARED, needs_shared

CHANNELS = (1000e6, "R"), (1000e6, "L")
CLOCKS = {"Aa": 1e-6, "Bb": 4.25e-6, "Cc": -7e-6, "Dd": 30e-6}
STATIONS = [Station(name, CHANNELS, 2e6, clock=clock) for name, clock in CLOCKS.items()]


def block_of(run):
    return run.err[run.err.index("$CLOCK;") :]


def clocks_in(text):
    return {
        name: float(us) * 1e-6
        for name, us in re.findall(r"def (\w+); clock_early = \S+ : (\S+) usec", text)
    }


def line_of(run, station):
    return next(line for line in run.err.splitlines() if line.startswith(station))


@pytest.mark.parametrize(
    ("options", "baselines"),
    [
        ("", "AaBb AaCc AaDd"),
        ("--reference cc", "CcAa CcBb CcDd"),
        ("--baselines all --workers 2", "AaBb AaCc AaDd BbCc BbDd CcDd"),
    ],
)
def test_the_clock_block_mends_every_baseline(qcorr, tmp_path, options, baselines):
    arguments = Sky(0.02).observe(tmp_path, *STATIONS)
    run = qcorr("fringe", arguments, options, "--strict")
    assert list(run.rows)[-5:] == [
        "residual_delay",
        "residual_rate",
        "station_x",
        "station_y",
        "flags",
    ]
    assert " ".join((run.rows.station_x + run.rows.station_y)[::2]) == baselines
    expected = {name: clock - CLOCKS[baselines[:2]] for name, clock in CLOCKS.items()}
    assert clocks_in(block_of(run)) == pytest.approx(expected, abs=1e-8)
    write_schedule(tmp_path, *STATIONS, more=block_of(run))
    rows = qcorr("fringe", arguments, "--baselines all").rows
    assert (np.abs(rows.residual_delay) < 5 * rows.delay_err).all()


def test_a_baseline_has_the_rows_that_it_has_alone(qcorr, tmp_path):
    wide = replace(STATIONS[2], channels=((999e6, "R"), (999e6, "L")), width=4e6)
    arguments = Sky(0.02).observe(tmp_path, *STATIONS[:2], wide)
    rows = qcorr("fringe", arguments).rows
    alone = qcorr("fringe Cc.vdif Aa.vdif --vex test.vex --reference Aa").rows
    assert rows[2:].reset_index(drop=True).drop(columns=["station_x", "station_y"]).equals(alone)
    assert rows.bandwidth.tolist() == [2e6] * 4
    with pytest.warns(UserWarning, match="no clock"):
        table = qcorr_cli.fringe(*arguments[:3], vex=arguments[-1], baselines="all", reference="Bb")
    assert table["station_x"].tolist() == ["Bb"] * 4 + ["Aa"] * 2
    assert table.meta["advice"][-4] == "$CLOCK;"


def test_faulty_stations_are_named_and_stop_no_other(qcorr, tmp_path):
    stations = [
        *STATIONS,
        replace(STATIONS[1], name="Ee", share=0),
        replace(STATIONS[1], name="Ff"),
    ]
    more = "$CLOCK; def BB; clock_early = 2023y001d : 9 usec;"
    more += " clock_early = 2023y099d : 8 usec; enddef;"
    arguments = (sky := Sky(0.02)).observe(tmp_path, *stations, more=more)
    (tmp_path / "Bb.vdif").write_bytes(b"not a recording" * 1000)
    sky.record(tmp_path, stations[2], sky.voltages(stations[2]) * np.array([[1], [0]]))
    sky.record(tmp_path, stations[5], sky.voltages(stations[5])[::-1])
    run = qcorr("fringe", arguments, "--plot test.pdf")
    assert run.rows.station_y.unique().tolist() == ["Cc", "Dd", "Ee", "Ff"]
    assert "Bb is left out: " in run.err and line_of(run, "Bb").endswith("cannot be read")
    assert re.search("1 of 2.*dead in stream 1", line_of(run, "Cc"))
    assert line_of(run, "Ee").split()[1:] == ["no", "-", "-", "-"]
    assert line_of(run, "Ff").endswith("polarizations swapped")
    assert re.search(r"def BB; .* 9.000000 usec.* 8.000000 usec.* \* not measured", run.err)
    assert clocks_in(run.err)["Dd"] == pytest.approx(29e-6, abs=1e-8)
    assert b"/Count 5" in (tmp_path / "test.pdf").read_bytes()
    assert qcorr("fringe Aa.vdif Bb.vdif Dd.vdif --vex test.vex --strict").code == 3


@pytest.mark.parametrize("baselines", ["reference", "all"])
def test_a_reference_without_a_fringe_gets_a_substitute(qcorr, tmp_path, baselines):
    arguments = Sky(0.01).observe(tmp_path, replace(STATIONS[0], share=0), *STATIONS[1:3])
    run = qcorr("fringe", arguments, f"--baselines {baselines} --plot a.png -o rows.fits")
    assert "reference Aa shows no fringe" in run.err and "Try --reference Bb" in run.err
    assert "$CLOCK" not in run.err and (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert qcorr("plot rows.fits -o rows.png").code == 0


@pytest.mark.parametrize("baselines", ["reference", "all"])
def test_a_fault_of_the_reference_is_put_down_to_it_alone(qcorr, tmp_path, baselines):
    arguments = (sky := Sky(0.01)).observe(tmp_path, *STATIONS[:3])
    sky.record(tmp_path, STATIONS[0], sky.voltages(STATIONS[0])[::-1])
    run = qcorr("fringe", arguments, f"--baselines {baselines}")
    blamed = [name for name in ("Aa", "Bb", "Cc") if "swapped" in line_of(run, name)]
    assert blamed == ["Aa"]


def test_advice_on_sidebands_can_be_pasted_into_the_same_command(qcorr, tmp_path):
    stations = [replace(own, channels=((-1000e6, "R"), (1000e6, "R"))) for own in STATIONS[:3]]
    arguments = (sky := Sky(0.01)).observe(tmp_path, *stations)
    sky.record(tmp_path, stations[0], sky.voltages(stations[0])[::-1])
    run = qcorr("fringe", arguments, "--reference Bb")
    options = re.search("Search again with: (.*)", run.err)[1]
    assert options.split()[1::2] == ["CH1,CH0", "auto", "auto"]
    assert (qcorr("fringe", arguments, "--reference Bb", options).rows["flags"] == "").all()
    with pytest.warns(qcorr_cli.QcorrWarning):
        orders = [["CH1", "CH0"], "auto", "auto"]
        rows = qcorr_cli.fringe(*arguments[:3], vex=arguments[-1], channel_order=orders)
    assert rows["snr"].min() > 20


def test_a_recording_that_is_left_out_is_never_overwritten(qcorr, tmp_path):
    arguments = Sky(0.01).observe(tmp_path, *STATIONS[:3])
    (tmp_path / "Bb.vdif").write_bytes(damaged := b"not a recording" * 1000)
    run = qcorr("fringe", arguments, "--to csv -o Bb.vdif --overwrite")
    assert run.code and "is an input" in run.err and (tmp_path / "Bb.vdif").read_bytes() == damaged


def test_a_plot_of_a_network_has_a_point_for_each_channel_of_each_baseline(qcorr, tmp_path):
    arguments = Sky(0.01).observe(tmp_path, *STATIONS)
    qcorr("fringe", arguments, "-o rows.fits")
    delays, *_, last = plots.draw_result(read_result("rows.fits"), "rows.fits").axes
    expected = np.repeat([CLOCKS[name] - CLOCKS["Aa"] for name in ("Bb", "Cc", "Dd")], 2) * 1e9
    assert delays.lines[0].get_ydata() == pytest.approx(expected, abs=30)
    baselines = [label.get_text().split()[1] for label in last.get_xticklabels()]
    assert baselines == ["Aa-Bb", "Aa-Bb", "Aa-Cc", "Aa-Cc", "Aa-Dd", "Aa-Dd"]


def test_the_clocks_are_a_weighted_fit_without_a_baseline_that_does_not_close():
    truth, errors = np.array([0, 5, -3, 8, 1]) * 1e-6, {(0, 1): 3e-9}
    measured = {
        (x, y): ClockEstimate(
            Fraction(0), truth[y] - truth[x], errors.get((x, y), 1e-9), np.nan, np.nan
        )
        for x in range(5)
        for y in range(x + 1, 5)
    }
    triangle = {own: measured[own] for own in [(0, 1), (0, 2), (1, 2)]}
    triangle[0, 1] = replace(triangle[0, 1], delay=5e-6 + 11e-9)
    # The way round has a variance of 2, and the direct one of 9.
    clock = fit_clocks(triangle, 3)[1]
    assert (clock.delay, clock.delay_error) == pytest.approx(
        (5e-6 + 2e-9, (18 / 11) ** 0.5 * 1e-9), abs=1e-13
    )
    measured[2, 4] = replace(measured[2, 4], delay=4.04e-6)
    assert [own for own, total in misclosures(measured).items() if total] == [
        (0, 2, 4),
        (1, 2, 4),
        (2, 3, 4),
    ]
    assert suspect_baselines(measured) == [(2, 4)]
    assert [own.delay for own in fit_clocks(measured, 5).values()] == pytest.approx(
        truth[1:], abs=1e-13
    )


def test_delays_that_do_not_close_are_named(qcorr, tmp_path):
    # Bb and Cc share a stronger signal of their own, which comes from elsewhere.
    arguments = (sky := Sky(0.02)).observe(tmp_path, *STATIONS[:3])
    for station, clock in zip(STATIONS[1:3], (0, 2e-6), strict=True):
        local = Sky(0.02, seed=9).voltages(replace(station, share=1, clock=clock))
        sky.record(tmp_path, station, (sky.voltages(station) + local) / 2**0.5)
    run = qcorr("fringe", arguments, "--baselines all")
    assert float(re.search(r"do not close round Aa-Bb-Cc (\S+) ns", run.err)[1]) == pytest.approx(
        13250, abs=20
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "--vex"),
        ("--vex test.vex --reference Dd", "Choose from Aa, Bb, Cc"),
        ("--vex test.vex --stations Aa,Bb", "Give one each"),
        ("--vex test.vex --stations Aa,Bb,Bb", "both taken as Bb"),
        ("--vex test.vex --delay 1us", "one baseline"),
        ("--vex test.vex --channel-order CH0,CH1", "one for each"),
    ],
)
def test_options_that_do_not_suit_a_network_are_refused(qcorr, tmp_path, options, words):
    Sky(0.002).observe(tmp_path, *STATIONS)
    qcorr("fringe Aa.vdif Bb.vdif Cc.vdif", options).refused(2, words)


@needs_shared
@pytest.mark.slow
def test_difxs_network_gives_its_clocks(qcorr, tmp_path):
    folder = SHARED / "recordings/network"
    paths, true = sorted(folder.glob("*.vdif")), {"Ef": 0, "Mc": 3877, "O8": -12665, "Tr": 42480}
    run = qcorr("fringe", paths, "--baselines all --vex", folder / "network.vex")
    expected = run.rows.station_y.map(true) - run.rows.station_x.map(true)
    assert len(run.rows) == 48 and not re.search("disagree|jumps|close", run.err)
    assert (np.abs(run.rows.residual_delay - expected * 1e-9) < 5 * run.rows.delay_err).all()
    text = re.sub(r"(?s)\$CLOCK;.*?(?=\$|\Z)", "", (folder / "network.vex").read_text())
    (tmp_path / "mended.vex").write_text(text + block_of(run))
    rows = qcorr("fringe", paths, "--baselines all --vex mended.vex").rows
    assert rows.groupby(["station_x", "station_y"]).residual_delay.mean().abs().max() < 1.5e-9
