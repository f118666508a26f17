"""Test how a schedule gives recordings their formats, pairs, scans, clocks and delay model."""

from fractions import Fraction

import erfa
import numpy as np
import pytest
from astropy.coordinates import EarthLocation

from qcorr_cli.errors import QcorrError
from qcorr_cli.job_request import Geometry, Length, ManualDelay, Request, Selection, Start
from qcorr_cli.observation.input_opening import open_single_recording
from tests.schedule.schedules import (
    ALL_VDIF,
    RATE,
    ROOT,
    SHARED,
    SMALL,
    START,
    needs_shared,
    observed,
    piped,
    write_mark5b,
    write_vdif,
    write_vex,
)

CALC_DELAY = (19852.93764981 - 21067.59656466) * 1e-6
"""CALC's delay from Fd to Hn, for the wavefront that passes the geocentre as the first scan starts.
"""
HN_LEAD = 21067.59656466e-6
"""The seconds by which that wavefront reaches Hn before the geocentre."""
CLOCKS = -3e-6 + 86400e-12 - 2e-6
"""Hn's clock less Fd's at the start of the first scan, in seconds."""


@pytest.fixture
def pair(tmp_path):
    return write_vdif(tmp_path / "x_fd.vdif"), write_vdif(tmp_path / "x_hn.vdif")


def delay_of(observation, seconds=0.0):
    """Return the first pair's delay, in seconds, at y's time `seconds` after the start."""
    position = int(max(seconds, 0) * RATE)
    return (
        observation.delay_model.polynomials(position, position + 1)[0].delay_at(seconds * RATE)
        / RATE
    )


def test_a_schedule_gives_the_format_date_pairs_and_model(tmp_path, pair):
    paths = pair[0], write_mark5b(tmp_path / "exp_Hn_no1.m5b")
    observation, notes = observed(write_vex(tmp_path), *paths)
    assert (observation.stations, observation.source, observation.has_geometry) == (
        ("Fd", "Hn"),
        "3C84",
        True,
    )
    assert (observation.grid.start_time, observation.grid.sample_rate) == (START, RATE)
    assert observation.grid.pairs.tolist() == [[0, 2], [1, 3], [2, 0], [3, 1]]
    assert observation.grid.pair_labels["sky_freq"].tolist() == [-1e8, -1e8, 1e8, 1e8]
    assert observation.grid.pair_labels["polarization"].tolist() == ["RR", "LL"] * 2
    assert delay_of(observation, -HN_LEAD) == pytest.approx(CALC_DELAY + CLOCKS, abs=1e-10)
    assert notes.text.count("\n") == 2 and "at Fd; assumed CH01,CH02,CH03,CH04" in notes.text
    assert "taken as s/s" in notes.text
    assert {"station2": "Hn", "source": "3C84"}.items() <= observation.provenance().items()

    crossed, _ = observed(write_vex(tmp_path), *paths, selection=Selection(pairs="cross"))
    assert crossed.grid.pairs.tolist() == [[0, 3], [1, 2], [2, 1], [3, 0]]
    assert crossed.grid.pair_labels["polarization"].tolist() == ["RL", "LR"] * 2
    # One order is for the station that needs it.
    order = ("ch04", "CH03", "-", "CH01")
    ordered, notes = observed(write_vex(tmp_path), *paths, orders=(order,))
    assert ordered.grid.pairs.tolist() == [[0, 1], [1, 0], [3, 2]]
    assert notes.text.startswith("Hn has no partner for CH02, which is left out.\nclock rates")


def test_one_recording_pairs_its_polarizations_without_a_model(tmp_path):
    path = write_mark5b(tmp_path / "hn.m5b")
    vex = write_vex(tmp_path, ("A : R", "A : L"), ("B : L", "B : R"))
    observation, _ = observed(vex, path)
    assert observation.grid.pairs.tolist() == [[1, 0], [3, 2]] and not observation.has_model
    assert observed(vex, path, model=ManualDelay())[0].has_model
    _, streams = open_single_recording(Request((str(path),), geometry=Geometry(vex)))
    assert (streams[3].name, streams[3].sky_freq, streams[3].polarization) == ("CH02", -1e8, "R")


def test_a_pipe_takes_its_format_from_the_schedule(tmp_path, pair):
    with piped(write_mark5b(tmp_path / "b")) as name:
        observation, _ = observed(write_vex(tmp_path), pair[0], name, stations=("fd", "HN"))
    assert (observation.y.epoch, observation.y.n_streams, observation.expected_length) == (
        START,
        4,
        8000,
    )


def test_a_complex_pipe_is_not_read_at_the_rate_of_real_samples(tmp_path):
    vex, path = write_vex(tmp_path, ALL_VDIF), write_vdif(tmp_path / "a", is_complex=True)
    with piped(path) as name, pytest.raises(QcorrError, match="--sample-rate 40kHz"):
        observed(vex, name, stations=("Fd",))
    with piped(path) as name:
        assert observed(vex, name, path, stations=("Fd", "Hn"))[0].grid.sample_rate == RATE / 2


def test_the_id_in_the_headers_comes_before_the_name(tmp_path, pair):
    vex = write_vex(tmp_path, ("site_ID = Hn", "site_ID = Te"), ALL_VDIF)
    observation, notes = observed(vex, pair[0])
    assert observation.stations[0] == "Hn" and "its name says Fd" in notes.text
    assert observed(vex, *pair)[0].stations == ("Fd", "Hn")  # both have that id


def test_threads_are_known_by_their_ids(tmp_path):
    text = (ROOT / "sample_data" / "fringe_test.vex").read_text()
    begin, end = text.index("    thread = "), text.index("  enddef;\n  def by_polarization")
    threads = "".join(
        f"thread = &DS1 : &t{id} : {id} : 1 : 8 Ms/sec : 2 : real : 1000;\n"
        f"channel = &DS1 : &t{id} : &CH0{index} : 0;\n"
        for index, id in enumerate([7, 5, 2, 9], 1)
    )
    text = (text[:begin] + threads + text[end:]).replace("2024y001d00h", "2023y078d21h")
    path = write_vdif(tmp_path / "ea.vdif", threads=(2, 7, 9), channels=1)
    _, streams = open_single_recording(
        Request((str(path),), geometry=Geometry(write_vex(tmp_path, text=text)))
    )
    assert [stream.name for stream in streams] == ["CH03", "CH01", "CH04"]


def test_opposite_sidebands_of_one_band_are_paired(tmp_path, pair):
    replaced = "ref $FREQ = low;", "ref $FREQ = low : Fd; ref $FREQ = high : Hn;"
    vex = write_vex(tmp_path, ALL_VDIF, replaced, ("0.15 GHz : L", "100.04 MHz : L"))
    observation, notes = observed(vex, *pair)
    assert observation.grid.pairs.tolist() == [[2, 0], [3, 1]]
    assert observation.delay_model.polynomials(0, 1)[0].fringe_rate == 0.5
    assert "Fd has no partner for CH01,CH02" in notes.text


@pytest.mark.parametrize(("format", "edge"), [("VDIF", -1e8), ("VDIFD", -1e8 + 20e3)])
def test_complex_samples_have_half_the_scheduled_rate(tmp_path, format, edge):
    path = write_vdif(tmp_path / "fd.vdif", is_complex=True)
    observation, notes = observed(write_vex(tmp_path, ("VDIF/", format + "/")), path)
    assert (observation.grid.sample_rate, observation.grid.pair_labels["sky_freq"][0]) == (
        RATE / 2,
        edge,
    )
    assert ("--band-zero centre" in notes.text) == (format == "VDIF")


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ([("vdif : Hn", "mark5b : Hn")], {}, "contradicts .* Hn Mark5B, not VDIF"),
        ([("1032/2", "1032/1")], {}, "contradicts .* 1 bits"),
        ([("VDIF/", "VDIFC/")], {}, "contradicts .* complex"),
        ([("0.08 Ms", "0.004 Ms")], {}, "small.vex, a sample rate of 4kHz contradicts"),
        ([("  chan_def = : 100 MHz : U", "*")], {}, "4 stream.* 2 channel"),
        ([("start = 2023", "start = 2022")], {}, "date of the data.* contradicts"),
        ([("41d30'", "-71d30'")], {}, "3C84 is .* below the horizon of station Fd"),
        ([], {"stations": ("Fd", "Ef")}, "names Ef.* Fd, Hn"),
        ([], {"stations": ("Fd",)}, "1 station.* 2 recording"),
        ([("Hn", "Hx")], {}, "which station made .*x_hn.vdif"),
        ([], {"orders": (("CH01", "CH09"),)}, "names CH09"),
        ([], {"orders": (("CH01", "CH02"),)}, "lists 2 channel"),
        ([], {"selection": Selection(pairs=((0, 2),))}, "0:2 is of different bands"),
        ([], {"model": ManualDelay(sky_freqs=((Fraction(10**9),),))}, "--sky-freq contradicts"),
        ([("B : L", "B : R")], {"selection": Selection(pairs="cross")}, "--pairs auto"),
        ([("2 usec", "2 sec")], {}, "too short to hold the same signal"),
    ],
)
def test_contradictions_are_refused(tmp_path, pair, changes, options, words):
    with pytest.raises(QcorrError, match=words):
        observed(write_vex(tmp_path, ALL_VDIF, *changes), *pair, **options)


def test_each_scan_is_followed_and_time_outside_them_gets_a_note(tmp_path):
    vex = write_vex(tmp_path, ALL_VDIF)
    paths = [write_vdif(tmp_path / name, late=-1, slots=400) for name in ("fd", "hn")]
    whole, notes = observed(vex, *paths)
    assert "outside any scan of Fd and Hn, 1 s before No1" in notes.text
    assert [whole.delay_model.piece_end(at * RATE) / RATE for at in (0, 2, 4)] == [2, 4, 6]
    later, notes = observed(vex, *paths, selection=Selection(Start(Length(Fraction(9, 2)))))
    assert later.source == "other" and "outside" not in notes.text
    assert delay_of(whole, 4.5) == pytest.approx(delay_of(later), abs=1e-15)
    assert abs(delay_of(whole, 4.5) - delay_of(whole, 3.5)) > 1e-3
    assert whole.delay_model.polynomials(4 * RATE, 5 * RATE)[0].sky_freq == -1.5e8 / RATE
    columns = whole.grid.leading_columns(np.array([3, 4]) * RATE, np.array([RATE, RATE]))
    assert columns["sky_freq"][::4].tolist() == [-1e8, -1.5e8]


@pytest.mark.parametrize(("integration", "sky_freq"), [("1.5s", -1e8), ("1.75s", -1.5e8)])
def test_a_row_across_a_retuning_has_the_sky_frequency_of_its_middle(
    qcorr, tmp_path, integration, sky_freq
):
    """The mode changes 4 s into the data. The third row covers 3 to 4.5 s, or 3.5 to 5 s."""
    paths = [write_vdif(tmp_path / name, late=-1, slots=400) for name in ("fd", "hn")]
    vex = write_vex(tmp_path, ALL_VDIF)
    rows = qcorr("correlate", *paths, "--vex", vex, "--pairs 0:0 --integration", integration).rows
    assert rows.sky_freq[:3].tolist() == [-1e8, -1e8, sky_freq]


def test_a_mode_that_cannot_be_followed_stops_only_data_that_reach_it(tmp_path):
    vex = write_vex(tmp_path, ALL_VDIF, ("80 ks", "160 ks"))
    paths = [write_vdif(tmp_path / name, late=2, slots=90) for name in ("fd", "hn")]
    delay_model = observed(vex, *paths)[0].delay_model
    assert delay_model.piece_end(0) == RATE and np.isfinite(delay_model.shift_at(RATE + 1))
    with pytest.raises(QcorrError, match=r"No2 changes to mode high.*--start 2023-03-19T21:00:03"):
        delay_model.polynomials(RATE, RATE + 1)
    delay_model = observed(vex, *paths, selection=Selection(duration=Length(Fraction(1))))[
        0
    ].delay_model
    assert delay_model.polynomials(RATE, RATE) == delay_model.polynomials(0, RATE)


def test_a_clock_break_starts_a_piece(tmp_path, pair):
    step = "2 usec;", "2 usec; clock_early = 2023y078d21h00m00.05s : 3 usec;"
    observation, _ = observed(write_vex(tmp_path, ALL_VDIF, step), *pair)
    delay_model, at = observation.delay_model, RATE // 20
    assert delay_model.piece_end(0) == at
    assert (delay_model.shift_at(at) - delay_model.shift_at(at - 1)) / RATE == pytest.approx(
        -1e-6, rel=1e-4
    )


@pytest.mark.parametrize("version", ["1.5", "2.0"])
@pytest.mark.parametrize("wrong", ["2e-3 sec : 2023y077d21h : -4e-11", None])
def test_the_clock_statement_mends_a_wrong_or_missing_clock(tmp_path, pair, version, wrong):
    replaced, base = (
        SMALL.splitlines()[SMALL.splitlines().index("$EOP;") - 1],
        ("1.5;", version + ";"),
    )
    right, _ = observed(write_vex(tmp_path, ALL_VDIF), *pair)
    changed = replaced, f"def Hn; clock_early = 2023y078d : {wrong}; enddef;" if wrong else ""
    by_hand = ManualDelay(Fraction(1, 10**6), Fraction(1, 10**11))
    off, notes = observed(write_vex(tmp_path, ALL_VDIF, base, changed), *pair, model=by_hand)
    assert ("no clock for Hn" in notes.text) == (not wrong)
    early, late = (delay_of(right, at) - delay_of(off, at) for at in (0.0, 0.1))
    statement = off.clock_statement(
        (early + late) / 2, (late - early) / 0.1, START + Fraction(1, 20)
    )
    assert statement.endswith(" usec/sec;")
    pasted = "$EOP;", f"$CLOCK; def Hn; {statement} enddef; $EOP;"
    mended, _ = observed(write_vex(tmp_path, ALL_VDIF, base, changed, pasted), *pair)
    for at in (0.0, 1.0):
        assert delay_of(mended, at) == pytest.approx(delay_of(right, at), abs=2e-12)


def test_a_clock_follows_the_square_and_cube_terms_of_vex_2(tmp_path, pair):
    version = "1.5;", "2.0;"
    terms = ": 1e-12", ": 1e-12 : 3e-16 sec/sec^2 : -1e-21 sec/sec^3"
    linear, _ = observed(write_vex(tmp_path, ALL_VDIF, version), *pair)
    cubic, _ = observed(write_vex(tmp_path, ALL_VDIF, version, terms), *pair)
    elapsed = 86400  # since the clock's epoch
    ahead = 3e-16 * elapsed**2 - 1e-21 * elapsed**3
    assert delay_of(cubic) - delay_of(linear) == pytest.approx(ahead, abs=1e-12)


def test_the_clock_statement_keeps_the_square_and_cube_terms(tmp_path, pair):
    curved = ("1.5;", "2.0;"), (": 1e-12", ": 1e-12 : 3e-16 sec/sec^2 : -2e-21 sec/sec^3")
    observation, _ = observed(write_vex(tmp_path, ALL_VDIF, *curved), *pair)
    square, cube = (
        float(field.split()[0])
        for field in observation.clock_statement(0.0, 0.0, START).split(":")[-2:]
    )
    # The statement's epoch is a day after the schedule's.
    assert (square, cube) == pytest.approx((3e-16 - 3 * 2e-21 * 86400, -2e-21), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("late", "words"), [(0, "No1 has begun"), (1, ""), (5, "1 s after No1")], ids=str
)
def test_a_scan_lasts_only_while_both_stations_record(qcorr, tmp_path, late, words):
    """Fd records from 0 to 4 s and Hn from 1 to 9 s, so the baseline has 1 to 4 s."""
    times = (
        ("Fd : 0 sec : 3 sec", "Fd : 0 sec : 4 sec"),
        ("Hn : 0 sec : 3 sec", "Hn : 1 sec : 9 sec"),
    )
    vex = write_vex(tmp_path, ALL_VDIF, ("21h00m03s", "21h01m00s"), *times)
    paths = [write_vdif(tmp_path / name, late=late) for name in ("fd", "hn")]
    run = qcorr("correlate", *paths, "--vex", vex)
    assert len(run.rows) == 4
    assert ("outside any scan of Fd and Hn" in run.err) == (late == 5) and words in run.err


def test_stations_that_record_one_after_the_other_share_no_scan(qcorr, tmp_path, pair):
    apart = ("Hn : 0 sec : 3 sec", "Hn : 3 sec : 6 sec"), ("Hn : 0 sec : 60", "Hn : 60 min : 70")
    run = qcorr("correlate", *pair, "--vex", write_vex(tmp_path, ALL_VDIF, *apart))
    run.refused(1, "no scan with Fd and Hn")


@pytest.mark.parametrize("mount", ["az : el", "ha : dec", "x : yns", "x : yew"])
def test_an_axis_offset_brings_the_dish_nearer_to_the_source(tmp_path, pair, mount):
    """The offset is a rod at right angles to the fixed axis, which turns towards the source."""
    hancock = EarthLocation(1446374.7571, -4447939.6947, 4322306.2061, unit="m")
    longitude, latitude = hancock.lon.rad, hancock.lat.rad
    # 3C84's place of date, and Greenwich sidereal time, both good to a few arcseconds.
    date = erfa.dtf2d("UTC", 2023, 3, 19, 21, 0, 0)
    catalogue = erfa.s2c(0.871803603735387, 0.7245157662086803)
    right_ascension, declination = erfa.c2s(erfa.pnm06a(*date) @ catalogue)
    hour_angle = erfa.gst06a(*date, *date) + longitude - right_ascension
    azimuth, elevation = erfa.hd2ae(hour_angle, declination, latitude)
    # The sine of the source's angle from the plane in which the rod turns.
    sine = {
        "az : el": np.sin(elevation),
        "ha : dec": np.sin(declination),
        "x : yns": np.cos(elevation) * np.cos(azimuth),  # the fixed axis runs north-south
        "x : yew": np.cos(elevation) * np.sin(azimuth),
    }[mount]

    def delay(metres):
        antenna = "az : el; axis_offset = 2.1299 m", f"{mount}; axis_offset = {metres} m"
        return delay_of(observed(write_vex(tmp_path, ALL_VDIF, antenna), *pair)[0])

    nearer = (delay(0) - delay(8)) * erfa.CMPS
    assert nearer == pytest.approx(8 * np.sqrt(1 - sine**2), abs=0.003)


def test_earth_orientation_is_the_schedules_while_that_reaches_the_date(tmp_path, pair):
    def delay(*changes):
        observation, notes = observed(write_vex(tmp_path, ALL_VDIF, *changes), *pair)
        return delay_of(observation), "astropy" in notes.text

    wrong, old = ("-0.02", "-0.12"), ("epoch = 2023y077d", "epoch = 2023y007d")
    assert abs(delay(wrong)[0] - delay()[0]) > 1e-8
    assert delay(wrong, old) == (pytest.approx(delay()[0], abs=1e-10), True)


@needs_shared
def test_the_simulated_baseline_has_its_true_amplitude(qcorr):
    folder = SHARED / "recordings"
    paths = [folder / f"vlba_sim_{name}.vdif" for name in ("fd", "hn")]
    rows = qcorr("correlate", *paths, "--vex", folder / "vlba_sim.vex", "--stations Fd,Hn").rows
    assert np.hypot(rows.rho, rows.rho_imag).tolist() == pytest.approx([2 / 7] * 8, abs=0.004)
