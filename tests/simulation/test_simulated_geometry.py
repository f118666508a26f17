"""Test `simulate` with a geometric delay, from positions and from a schedule."""

import re
from pathlib import Path

import astropy.units as u
import baseband
import numpy as np
import pytest
from scipy import signal

from tests.support import ROOT

SCHEDULE = (ROOT / "sample_data/fringe_test.vex").read_text()
POSITIONS = "--position 4000000,1000000,4850000 --position 4000000,1000000,4853000"


def lag_of_peak(x, y):
    return int(np.abs(signal.hilbert(signal.correlate(y, x))).argmax()) - len(x) + 1


def test_a_source_at_the_pole_reaches_the_northern_station_first(qcorr):
    assert qcorr("simulate a.vdif b.vdif --duration 1ms", POSITIONS, ["--source", "0 90"]).code == 0
    with baseband.open("a.vdif") as a, baseband.open("b.vdif") as b:
        assert lag_of_peak(a.read(), b.read()) == round(-3000 / 299792458 * 32e6)
    qcorr("simulate c.vdif d.vdif", POSITIONS, ["--source", "0 -90"]).refused(1, "horizon")
    assert not Path("c.vdif").exists()


def test_the_phase_holds_from_one_piece_of_the_model_to_the_next(qcorr):
    geometry = [*POSITIONS.split(), "--source", "90 50", "--sky-freq", "8GHz"]
    qcorr("simulate a.vdif b.vdif --sample-rate 64kHz --duration 4.5s --rho 0.6+0.3j", geometry)
    rows = qcorr("correlate a.vdif b.vdif --integration 1.5s", geometry).rows
    assert (rows.rho + 1j * rows.rho_imag).tolist() == pytest.approx([0.6 + 0.3j] * 3, abs=0.015)


def test_a_schedule_gives_the_layout_and_delay_is_a_clock_error(qcorr):
    Path("s.vex").write_text(SCHEDULE)
    run = qcorr("simulate a.vdif b.vdif --vex s.vex --rho 0.3,0.4,0.5,0.6 --delay 2us")
    assert (run.code, run.err) == (0, "")
    qcorr("simulate c.vdif d.vdif --vex s.vex --rho 0.6 --duration 2ms")
    samples = {}
    for name, station in zip("abcd", ["Ea", "We"] * 2, strict=True):
        with baseband.open(f"{name}.vdif") as stream:
            header_values = stream.header0.station, stream.sample_rate, stream.start_time.isot[:19]
            assert header_values == (station, 8 * u.MHz, "2024-01-01T00:00:00")
            samples[name] = stream.read(6000)
    # CH03 is the third stream at Ea and the second at We. The fringe turns little in 1,000 samples.
    late, timely = (lag_of_peak(samples[x][:, 2], samples[y][:1000, 1]) for x, y in ("ab", "cd"))
    assert late - timely == pytest.approx(16, abs=1)
    rows = qcorr("correlate a.vdif b.vdif --vex s.vex --delay 2us").rows
    assert rows.rho.tolist() == pytest.approx([0.3, 0.4, 0.5, 0.6], abs=0.015)


def in_two_threads(text):
    """Return the schedule with We's last two streams moved from thread 0 to thread 7."""
    head, tail = text.split("def by_polarization;")
    thread = re.search(r"thread = .*", tail)[0]
    halved = thread.replace(": 4 :", ": 2 :")
    tail = tail.replace(thread, halved + halved.replace("&thread0 : 0", "&thread7 : 7"))
    tail = tail.replace("&thread0 : &CH02 : 2", "&thread7 : &CH02 : 0")
    return f"{head}def by_polarization;{tail.replace('0 : &CH04 : 3', '7 : &CH04 : 1')}"


@pytest.mark.parametrize(
    ("schedule", "names", "options", "pairs"),
    [
        (in_two_threads(SCHEDULE), "a.vdif b.vdif", "", "0:0 1:2 2:1 3:3"),
        (
            SCHEDULE.replace("real", "complexDSB"),
            "a.vdif b.vdif",
            "--stations We,Ea",
            "0:0 1:2 2:1 3:3",
        ),
        (SCHEDULE.replace("real", "complex"), "a.vdif b.vdif", "", "0:0 1:2 2:1 3:3"),
        (SCHEDULE, "we.vdif", "", "0:2 1:3"),
        (
            SCHEDULE,
            "a.vdif b.vdif",
            "--channel-order CH04,CH01,CH03 --channel-order CH01,CH04",
            "0:1 1:0",
        ),
    ],
    ids=["threads", "centred", "from the edge", "one station", "unpaired"],
)
def test_correlate_finds_what_other_schedules_ask_for(qcorr, schedule, names, options, pairs):
    Path("s.vex").write_text(schedule)
    assert qcorr("simulate", names, "--vex s.vex --duration 4ms", options).code == 0
    run = qcorr("correlate", names, "--vex s.vex", options)
    assert " ".join(f"{x}:{y}" for x, y in zip(run.rows.x, run.rows.y, strict=True)) == pairs
    assert run.rows.rho.tolist() == pytest.approx([0.5] * len(run.rows), abs=0.025)
    assert "threads of" not in run.err and not any(run.rows["flags"].str.contains("dead"))


@pytest.mark.parametrize(
    "words", ["b.vdif --bits 4", "b.vdif --complex", "b.m5b", "b.vdif --rho 0.1,0.2"]
)
def test_options_that_contradict_the_schedule(qcorr, words):
    Path("s.vex").write_text(SCHEDULE)
    qcorr("simulate a.vdif", words, "--vex s.vex").refused(2)
