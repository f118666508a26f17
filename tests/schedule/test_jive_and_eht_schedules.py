"""Test schedules as JIVE, the EHT and others write them, against SFXC's and DiFX's readings."""

import re
from fractions import Fraction

import pytest

from qcorr_cli.errors import QcorrError
from qcorr_cli.job_request import ReadingSettings
from qcorr_cli.observation.station_schedule import StationSchedule
from qcorr_cli.recording.formats.format_strings import parse_format
from qcorr_cli.schedule.clocks import read_clocks
from qcorr_cli.schedule.stations import read_stations
from qcorr_cli.schedule.vex_file import VexFile
from tests.schedule.schedules import (
    ALL_VDIF,
    SHARED,
    START,
    needs_shared,
    observed,
    write_mark5b,
    write_vdif,
    write_vex,
)
from tests.support import Notes

HN_CLOCK = "2023y078d : -3e-6 sec : 2023y077d21h : 1e-12"


@pytest.fixture
def pair(tmp_path):
    return write_vdif(tmp_path / "x_fd.vdif"), write_vdif(tmp_path / "x_hn.vdif")


def with_block(block, text, stations="Hn"):
    """Return the changes that give some stations one more definition in the mode `low`."""
    return (
        ("ref $FREQ = low;", f"ref $FREQ = low; ref ${block} = own : {stations};"),
        ("$SCHED;", f"${block}; def own; {text} enddef;\n$SCHED;"),
    )


def names_of(observation, side=1):
    return [stream.name for stream in observation.streams[side]]


@pytest.mark.parametrize(
    ("threads", "places"),
    [
        ([0], [(0, 2), (0, 0), (0, 3), (0, 1)]),
        ([3, 7], [(7, 0), (3, 0), (7, 1), (3, 1)]),
        ([0, 1, 2, 3], [(2, 2), (0, 0), (3, 3), (1, 1)]),
    ],
)
def test_threads_fix_the_order_of_channels(tmp_path, pair, threads, places):
    size = 4 // len(threads)
    text = "format = VDIF : : 1;"
    text += "".join(f"thread = {id} : 1 : 1 : 1 : {size} : 2 : : : 8000;" for id in threads)
    text += "".join(f"channel = CH0{n} : {id} : {at};" for n, (id, at) in enumerate(places, 1))
    layout = {"threads": threads, "channels": size, "per_second": 20 * size}
    hn = write_vdif(tmp_path / "y_hn.vdif", **layout)
    vex = write_vex(tmp_path, *with_block("THREADS", text))
    observation, notes = observed(vex, pair[0], hn)
    assert names_of(observation) == ["CH02", "CH04", "CH01", "CH03"]
    assert observation.grid.pairs.tolist() == [[0, 2], [1, 0], [2, 3], [3, 1]]
    assert "order of channels at Fd;" in notes.text and "threads of" not in notes.text


def test_one_channel_order_still_goes_to_the_vdif_station_beside_mark5b(tmp_path, pair):
    text = "thread = 0 : 1 : 1 : 1 : 4 : 2;"
    text += "".join(f"channel = CH0{n + 1} : 0 : {n};" for n in range(4))
    vex = write_vex(tmp_path, *with_block("THREADS", text, "Fd"))
    order = "CH04", "CH03", "CH02", "CH01"
    observation, _ = observed(vex, pair[0], write_mark5b(tmp_path / "hn.m5b"), orders=(order,))
    assert names_of(observation, 0) == list(order)
    assert names_of(observation, 1) == ["CH03", "CH04", "CH01", "CH02"]


@pytest.mark.parametrize(("sideband", "order"), [("U", "CH03,CH04,CH01,CH02"), ("L", None)])
def test_the_hint_for_a_dbbc_follows_an_inverted_if(tmp_path, pair, sideband, order):
    changes = with_block("DAS", "electronics_rack_type = DBBC;", "Fd : Hn")
    vex = write_vex(tmp_path, ALL_VDIF, *changes, ("50 MHz : U", f"150 MHz : {sideband}"))
    hint = re.search(r"usually records --channel-order (\S+)", observed(vex, *pair)[1].text)
    assert (hint and hint[1]) == order


@needs_shared
def test_the_hints_are_the_orders_in_the_same_experiments_vex_2():
    def first_setups(name):
        vex, notes, setups = VexFile(SHARED / "schedules" / name), Notes(), {}
        scheduled = {line.text(0) for scan in vex.block("SCHED") for line in scan.all("station")}
        for station in (own for own in read_stations(vex) if own.name in scheduled):
            schedule = StationSchedule(vex, [station], (), notes)
            schedule.note_guesses(scan := schedule.shared_scans.scans[0])
            setups[station.name] = schedule.setups(scan)[0]
        return setups, notes.text

    hints = re.findall(
        r"channels at (\w+);.*--channel-order (CH\S+)", first_setups("evn_n17c3.vex")[1]
    )
    true = first_setups("evn_n17c3.vex2")[0]
    assert len(hints) > 3
    assert dict(hints) == {name: ",".join(true[name].channel_names) for name, _ in hints}


@pytest.mark.parametrize(
    ("target", "fd_rate", "hn_rate", "expected", "taken"),
    [
        ("JIVE", "0", "7.7e-10", 7.7e-16, "usec/sec"),
        ("JIVE", "-3.1e-7", "4e-12", 4e-18, "usec/sec"),
        ("jive", "2e-13", "-4e-12", -4e-12, "s/s"),
        ("Bonn", "0", "3e-10", 3e-10, "s/s"),
        ("Socorro", "0", "2e-7", 2e-7, "s/s"),
        (None, "0", "3e-9", 3e-9, "s/s"),
        (None, "0", "1.5e-7", 1.5e-13, "usec/sec"),
        ("JIVE", "5e-7", "2e-7 usec/sec", 2e-13, None),
        ("JIVE", "0", "3e-13 usec/usec", 3e-13, None),
        (None, "0", "8.64 nsec/day", 1e-13, None),
        (None, "0", "-36 ps/hr", -1e-14, None),
    ],
)
def test_a_bare_clock_rate_has_one_unit_in_a_file(
    tmp_path, target, fd_rate, hn_rate, expected, taken
):
    vex = VexFile(
        write_vex(
            tmp_path,
            ("exper_name = small;", f"target_correlator = {target};" if target else ""),
            ("2 usec;", f"2 usec : 2023y078d : {fd_rate};"),
            (": 1e-12", f": {hn_rate}"),
        )
    )
    (clock,) = read_clocks(vex, read_stations(vex)[1], notes := Notes())
    assert clock.ahead.rate == pytest.approx(expected, rel=1e-12, abs=0)
    assert (f"taken as {taken}," in notes.text) if taken else not notes.text


@pytest.mark.parametrize(
    ("old", "valid_from"),
    [
        (f"clock_early = {HN_CLOCK};", "2023y078d00h00m00s"),
        ("clock_early = 2023y079d : 0 usec;", "2023y078d20h00m00s"),
        ("", "2023y078d20h00m00s"),
    ],
)
def test_the_printed_clock_suits_both_correlators(tmp_path, pair, old, valid_from):
    alone = "scan No0; start = 2023y078d20h; mode = low; source = 3C84;"
    alone += " station = Hn : 20 sec : 60 sec : 0 GB : : : 1; endscan;"
    changes = (f"clock_early = {HN_CLOCK};", old), ("$SCHED;", f"$SCHED; {alone}")
    observation, _ = observed(write_vex(tmp_path, ALL_VDIF, *changes), *pair)
    fields = observation.clock_statement(0.0, 2e-12, START).rstrip(";").split(" : ")
    assert fields[0] == f"clock_early = {valid_from}"
    assert fields[3] == f"{3 if HN_CLOCK in old else 2}.000000e-06 usec/sec"


@pytest.mark.parametrize(("late", "source"), [(4, "3C84"), (10, "other"), (31, "other")])
def test_data_of_a_slewing_antenna_belong_to_the_scan_that_has_begun(tmp_path, late, source):
    changes = (
        ("21h00m03s; mode = high", "21h00m10s; mode = low"),
        ("Hn : 0 sec : 60", "Hn : 90 sec : 60"),
    )
    paths = [write_vdif(tmp_path / f"{name}.vdif", late=late) for name in ("fd", "hn")]
    observation, notes = observed(write_vex(tmp_path, ALL_VDIF, *changes), *paths)
    assert observation.source == source
    assert ("\nHn may not yet be on other" in notes.text) == (source == "other")


@pytest.mark.parametrize("is_mark5b", [False, True])
def test_a_channel_that_freq_leaves_out_keeps_its_place(tmp_path, pair, is_mark5b):
    changes = [(" chan_def = : 100 MHz : L : 40 kHz : &CH02 : &BBC02 : &NoCal;", "")]
    fanouts = "".join(f"fanout_def = : &CH0{n} : sign : 1 : {2 * n};" for n in (1, 2, 3, 4))
    changes += [("VDIF/1032/2;", f"VDIF/1032/2; {fanouts}")] + [ALL_VDIF] * (not is_mark5b)
    hn = write_mark5b(tmp_path / "hn.m5b") if is_mark5b else pair[1]
    observation, notes = observed(write_vex(tmp_path, *changes), pair[0], hn)
    expected = [[0, 2], [2, 0], [3, 1]] if is_mark5b else [[0, 0], [2, 2], [3, 3]]
    assert observation.grid.pairs.tolist() == expected
    assert "Hn records CH02, which the $FREQ" in notes.text


@pytest.mark.parametrize("name", ["own", "circular"])
def test_two_ifs_need_agree_only_in_their_polarization(tmp_path, pair, name):
    def vex(hand):
        reference, block = with_block("IF", f"if_def = &IF_A : C : {hand} : 53 MHz : U : 1 MHz;")
        renamed = [(old, new.replace("own", name)) for old, new in (reference, block)]
        return write_vex(tmp_path, ALL_VDIF, *renamed)

    observation, _ = observed(vex("R"), *pair)
    assert observation.grid.pair_labels["polarization"].tolist() == ["RR", "LL"] * 2
    with pytest.raises(QcorrError, match=r"IF_A is defined on line \d+ as well"):
        observed(vex("L"), *pair)


@pytest.mark.parametrize("n_formats", [1, 2])
def test_format_overrules_the_schedule(tmp_path, pair, n_formats):
    vex = write_vex(tmp_path)
    with pytest.raises(QcorrError, match=r"gives Hn Mark5B, not VDIF.*--format"):
        observed(vex, *pair)
    reading = ReadingSettings(formats=(parse_format("VDIF_1000-0.64-4-2"),) * n_formats)
    observation, notes = observed(vex, *pair, reading=reading)
    assert names_of(observation) == ["CH03", "CH04", "CH01", "CH02"]
    assert "--format overrules" in notes.text and "Hn Mark5B, not VDIF" in notes.text


def test_sample_rate_overrules_the_schedule(tmp_path, pair):
    vex = write_vex(tmp_path, ALL_VDIF, ("0.08 Ms/sec", "0.16 Ms/sec"))
    observation, notes = observed(vex, *pair, reading=ReadingSettings(sample_rate=Fraction(80_000)))
    assert observation.grid.sample_rate == 80_000
    assert "--sample-rate overrules" in notes.text


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("x_hn_dsLo-a.vdif", ["CH02", "CH01"]),
        ("hn.HI.vdif", ["CH04", "CH03"]),
        ("hn_B", ["CH04", "CH03"]),
    ],
)
@pytest.mark.parametrize("other_rate", ["80", "160"])
def test_a_label_in_a_files_name_picks_its_datastream(tmp_path, pair, name, expected, other_rate):
    text = ""
    for link, label, channels in ("A", "lo-a", ["CH02", "CH01"]), ("B", "hi", ["CH04", "CH03"]):
        rate = "80" if channels == expected else other_rate
        text += f"datastream = &{link} : VDIF : {label};"
        text += f"thread = &{link} : &t : 0 : 2 : {rate} ks/sec : 2 : real : 1000;"
        text += "".join(
            f"channel = &{link} : &t : &{own} : {at};" for at, own in enumerate(channels)
        )
    hn = write_vdif(tmp_path / name, channels=2, per_second=40)
    vex = write_vex(tmp_path, *with_block("DATASTREAMS", text))
    assert names_of(observed(vex, pair[0], hn)[0]) == expected


def two_datastreams(tmp_path, labels, ids):
    """Write a schedule in which Hn has CH01 and CH02 in one datastream, and the rest in another."""
    text = ""
    for link, label, id, first in zip("AB", labels, ids, (1, 3), strict=True):
        text += f"datastream = &{link} : VDIF : {label};"
        text += f"thread = &{link} : &t : {id} : 2 : 80 ks/sec : 2 : real : 1000;"
        text += "".join(f"channel = &{link} : &t : &CH0{first + at} : {at};" for at in (0, 1))
    return write_vex(tmp_path, *with_block("DATASTREAMS", text))


@pytest.mark.parametrize(
    ("labels", "ids", "name", "expected"),
    [
        (("lo", "hi"), (0, 1), "hn_dshi.vdif", ["CH03", "CH04"]),
        (("1", "2"), (0, 1), "hn_scan_2.vdif", ["CH01", "CH02"]),
        (("rcp", "rcp_hi"), (0, 0), "hn_rcp_hi.vdif", ["CH03", "CH04"]),
        (("lo", "hi"), (0, 0), "disk0/hn_dshi/hn_dshi.00000000", ["CH03", "CH04"]),
    ],
)
def test_a_label_is_found_however_the_file_is_named(tmp_path, pair, labels, ids, name, expected):
    (path := tmp_path / "hn" / name).parent.mkdir(parents=True)
    write_vdif(path, channels=2, per_second=40)
    observation, _ = observed(two_datastreams(tmp_path, labels, ids), pair[0], tmp_path / "hn")
    assert names_of(observation) == expected


def test_files_side_by_side_each_have_the_datastream_of_their_label(tmp_path, pair):
    (folder := tmp_path / "hn").mkdir()
    lcp = write_vdif(folder / "hn_dslcp.vdif", channels=2, per_second=40)
    other = bytearray(lcp.read_bytes())
    for start in range(32, len(other), 1032):
        other[start : start + 1000] = other[start : start + 1000][::-1]
    (folder / "hn_dsrcp.vdif").write_bytes(other)
    observation, _ = observed(two_datastreams(tmp_path, ("rcp", "lcp"), (0, 0)), pair[0], folder)
    assert names_of(observation) == ["CH03", "CH04", "CH01", "CH02"]


def test_sample_rate_overrules_the_schedule_for_mark5b_too(tmp_path, pair):
    vex = write_vex(tmp_path, ("0.08 Ms/sec", "0.16 Ms/sec"))
    reading = ReadingSettings(sample_rate=Fraction(80_000))
    observation, notes = observed(vex, pair[0], write_mark5b(tmp_path / "hn.m5b"), reading=reading)
    assert observation.grid.sample_rate == 80_000 and "--sample-rate overrules" in notes.text


@pytest.mark.parametrize(("other", "is_noted"), [("5e-9", True), ("5e-8", False)])
def test_a_unit_that_a_pasted_clock_would_change_is_noted(other, is_noted, tmp_path, pair):
    clocks = f"def Zz; clock_early = 2023y001d : 0 usec : 2023y001d : {other}; enddef;"
    changes = (HN_CLOCK, HN_CLOCK.replace("1e-12", "2e-7")), ("$SCHED;", f"$CLOCK;{clocks}$SCHED;")
    _, notes = observed(write_vex(tmp_path, ALL_VDIF, *changes), *pair)
    assert ("write usec/sec after the others" in notes.text) == is_noted
