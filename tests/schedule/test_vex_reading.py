"""Test that VEX files are read rightly however they were saved, and that faults are named."""

import re
from fractions import Fraction

import numpy as np
import pytest

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError
from qcorr_cli.job_request import Geometry, ManualDelay
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.delay_model_building import build_delay_model
from qcorr_cli.schedule import vex_file
from qcorr_cli.schedule.clocks import clock_at, read_clocks
from qcorr_cli.schedule.modes import read_setup
from qcorr_cli.schedule.scans import SharedScans, read_source
from qcorr_cli.schedule.stations import read_site, read_stations, stations_called
from qcorr_cli.schedule.vex_file import VexFile
from qcorr_cli.simulation.scheduled_recordings import ScheduledRecordings
from tests.schedule.schedules import ROOT, SHARED, SMALL, START, needs_shared, write_vex
from tests.support import Notes


def interpretation(path):
    """Return the formats, streams and delay polynomials that a schedule gives Fd and Hn."""
    plan = ScheduledRecordings(Geometry(path, ("Fd", "Hn")), ["a", "b"], Reporter())
    streams = [
        [(entry.sky_freq, entry.polarization) for entry in recorded] for recorded in plan.streams
    ]
    timing = plan.sample_rate, plan.band, plan.start
    delay_model = build_delay_model(
        ManualDelay(), None, plan.scans(None), len(plan.pairs), *timing, Reporter()
    )
    return plan.formats, streams, delay_model.polynomials(0, 1)


def read_station(file, name):
    """Return a station's setup, site and clock in its first scan."""
    (station,) = stations_called(read_stations(file), name)
    scan = SharedScans(file, [station]).scans[0]
    ahead = clock_at(read_clocks(file, station, Reporter()), scan.start).from_time(scan.start)
    return read_setup(file, station, scan), read_site(file, station, scan.start, Reporter()), ahead


def channel_numbers(setup):
    return " ".join(entry.name[2:] if entry else "-" for entry in setup.channels)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("* The", "* Malmö \0 at 20°: the").encode("latin-1") + b"\x1a",
        lambda text: text.upper().encode(),
        lambda text: text.lower().encode(),
        lambda text: text.replace(" : ", "\t:\u00a0").replace("'", "’").replace('"', "”").encode(),
        lambda text: text.replace(" MHz", "MHz").replace("2 usec", "2.0E+003 ns").encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "saved").write_bytes(saved(SMALL))
    assert interpretation(tmp_path / "saved") == interpretation(write_vex(tmp_path))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("ref $FREQ = low;", "ref $FREQ = low", "missing ';'"),
        ("ref $FREQ = low;", "ref $FREQ = lower;", "does not define lower"),
        ("-1324009.412 m", "-1324009,412 m", "a number"),
        ("100 MHz : L : 40 kHz : &CH02", "100 : L : 40 kHz : &CH02", "unit"),
        ("U : 40 kHz : &CH04", "X : 40 kHz : &CH04", "sideband"),
        ("start = 2023y078d21h00m00s", "start = 2023y366d21h00m00s", "a time"),
        ("41d30'", "91d30'", "an angle"),
        ("2 usec", "1e99 usec", "out of range"),
        ("&CH04 : sign : 1 : 4", "&CH04 : sign : 1 : 2", "taken"),
        ("&CH04 : sign", "&CH05 : sign", "CH04 of Hn lacks a sign bit"),
        ("= -0.039037 asec : ", "= ", "unit"),
        ("fixed; site_name = DAVIS", "earth_orbit; site_name = DAVIS", "Fd is in orbit"),
        ("def 3C84;", "def 3C84; source_type = tle;", "3C84 of scan No1 is a spacecraft"),
        ('414"; ref_coord_frame = J2000', '414"; ref_coord_frame = B1950', "B1950"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, words):
    line = SMALL[: SMALL.index(old)].count("\n") + 1
    with pytest.raises(QcorrError, match=rf"small.vex, .*line {line}\b") as caught:
        interpretation(write_vex(tmp_path, (old, new)))
    assert words in str(caught.value)


def test_what_is_no_schedule_is_refused(tmp_path, monkeypatch):
    with pytest.raises(QcorrError, match="not a VEX file"):
        VexFile(ROOT / "sample_data" / "station_a.vdif")
    with pytest.raises(QcorrError, match=r"nothing in \$SCHED"):
        VexFile(write_vex(tmp_path, text=SMALL[: SMALL.index("$SCHED")]))
    for limit, words in ("MAX_SEPARATORS", "words, the limit"), ("MAX_BYTES", "MiB, the limit"):
        monkeypatch.setattr(vex_file, limit, 500)
        with pytest.raises(QcorrError, match=words):
            VexFile(write_vex(tmp_path))


def test_sites_move_clocks_drift_and_a_small_declination_keeps_its_sign(tmp_path):
    file = VexFile(write_vex(tmp_path))
    setup, site, ahead = read_station(file, "hancock")
    assert channel_numbers(setup) == "03 04 01 02" and setup.family == "Mark5B"
    assert site.position[0] == pytest.approx(1446374.7571, abs=1e-6)
    assert ahead.delay == pytest.approx(-3e-6 + 86400e-12, abs=1e-18)
    scan = SharedScans(file, read_stations(file)).at(START + 10)
    assert np.degrees(read_source(file, scan, Reporter()).declination) == pytest.approx(-0.5)


def test_the_order_of_tracks_in_mark4_and_in_a_mark5b_with_unused_bits(tmp_path):
    fanouts = re.search(r"(  fanout_def.*\n)+", SMALL)[0]

    def order(format, tracks):
        new = "".join(
            f"fanout_def = A : &CH0{index} : sign : {stack} : {track};\n"
            for index, (stack, track) in enumerate(tracks, 1)
        )
        path = write_vex(tmp_path, (fanouts, new), ("= MARK5B", f"= {format}"))
        return channel_numbers(read_station(VexFile(path), "Hn")[0])

    assert order("Mark4", [(1, 3), (2, 2), (1, 18), (1, 2)]) == "04 03 01 02"
    assert order("Mark5B", [(1, 5), (1, 2), (1, 3)]) == "02 03 - 01"


def test_a_bare_clock_rate_that_looks_like_microseconds_gets_a_note(tmp_path):
    file, notes = VexFile(write_vex(tmp_path, (": 1e-12", ": 2e-7"))), Notes()
    read_clocks(file, read_stations(file)[1], notes)
    assert "usec/sec" in notes.text


DBBC = "03 07 11 15 04 08 12 16 01 05 09 13 02 06 10 14"
ASCENDING = " ".join(f"{number:02}" for number in range(1, 65))


@needs_shared
@pytest.mark.parametrize(
    ("file", "stations"),
    [
        # Order; the first stream's edge and polarization; rate; x of the site; clock in µs.
        (
            "evn_n17c3.vex",
            {
                "Ef": (ASCENDING[:47], "-4966.49", "R", 16, 4033947.196, 0),
                "Jb": (DBBC, "4966.49", "R", 16, 3822846.76 - 0.0117 * 20.8145, 0),
            },
        ),
        (
            "evn_n17c3.vex2",
            {
                "Ef": (DBBC, "4966.49", "R", 16, 4033947.196, -24.825 - 5400 * 2.31e-8),
                "Bd": (
                    "05 13 07 15 01 09 03 11",
                    "-4982.49",
                    "R",
                    16,
                    -838201.201,
                    216.2 + 5400 * 2.2e-7,
                ),
            },
        ),
        (
            "vgos_vgt319.vex",
            {
                "Oe": (ASCENDING, "-3480.4", "X", 64, 3370889.19, -20.22),
                "Yj": (ASCENDING, "-3480.4", "X", 32, 4848831.109, -9.21),
            },
        ),
        (
            "eht_e18c21.vex",
            {
                "Aa": (
                    ASCENDING,
                    "-214039.453125",
                    "X",
                    125,
                    2225061.285,
                    2107.147 + 3780 * 1.9e-8,
                ),
                "Lm": ("01 02", "-214100", "R", 4096, -768715.632, -0.385 - 5520 * 4.083e-6),
            },
        ),
    ],
)
def test_real_schedules(file, stations):
    read_file = VexFile(SHARED / "schedules" / file)
    for name, (order, edge, polarization, rate, x, microseconds) in stations.items():
        setup, site, ahead = read_station(read_file, name)
        first = setup.channels[0]
        assert channel_numbers(setup) == order
        assert (first.edge, first.polarization) == (Fraction(edge) * 10**6, polarization)
        assert setup.sample_rate(bool(setup.is_complex)) == rate * 10**6
        assert site.position[0] == pytest.approx(x, abs=0.001)
        assert ahead.delay * 1e6 == pytest.approx(microseconds, abs=1e-7)


@needs_shared
def test_a_vlba_schedule_reads_alike_in_vex_1_and_vex_2():
    old, new = (SHARED / "schedules" / f"vlba_tr040g.{end}" for end in ("vex", "vex2"))
    assert interpretation(old) == interpretation(new)
    assert interpretation(old)[1] == [[(8470 * 10**6, "R")]] * 2
    assert ScheduledRecordings(
        Geometry(old), ["br", "mk"], Reporter()
    ).start == timescale.parse_utc("2022-02-08T23:25")
