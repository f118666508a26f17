"""Check DADA's layouts, codings, times and parts against the samples that were written."""

import json
from fractions import Fraction

import numpy as np
import pytest

from qcorr_cli import timescale
from qcorr_cli.recording.formats import dada as dada_format
from qcorr_cli.recording.opening import open_recordings
from qcorr_cli.recording.recording_interface import ReadingHints, StatedBand
from tests.recording.block_files import dada, dada_parts, piped, save, signed, sky, tables
from tests.support import Notes, count

ONE, FOUR = sky([0.6], 8192), sky([0.2, 0.4, 0.6, 0.8], 2048)


def described(path):
    return open_recordings([str(path)], ReadingHints(), [None])[0].description


def read(folder, content, **options):
    notes = Notes()
    return count(save(folder / "a.dada", content), reporter=notes, **options)[0], notes.text


@pytest.mark.parametrize(
    ("levels", "written", "given", "noted"),
    [
        (FOUR, {"order": "TFPD", "ORDER": "TFP"}, None, ""),
        (FOUR, {"order": "TFPD", "ORDER": "TF"}, None, ""),
        (FOUR, {"order": "TFPD", "ORDER": "TPF"}, "tfp", ""),
        (FOUR, {}, None, ""),
        (FOUR, {"order": "FTPD", "heap": 64, "ORDER": "FTP", "RESOLUTION": 1024}, None, ""),
        (FOUR, {"order": "FPTD", "ORDER": "FPT"}, "FPT", ""),
        (FOUR, {"order": "PTFD", "heap": 32}, "PTF32", ""),
        (FOUR, {"order": "PFTD", "heap": 256, "INSTRUMENT": "MKBF"}, None, ""),
        (ONE[:, :, :1], {"order": "FPTD", "heap": 4, "INSTRUMENT": "CASPSR"}, None, ""),
        (ONE, {"HEADER": None, "MJD_START": None, "FILE_SIZE": None, "HDR_SIZE": None}, None, ""),
        (ONE, {"MJD_START": 0, "FILE_SIZE": 0, "HDR_SIZE": 16384, "STATE": "Analytic"}, None, ""),
        (ONE, {"FILE_SIZE": 1000, "OBS_OFFSET": None}, None, ""),
    ],
)
def test_orders_and_sparse_headers(tmp_path, levels, written, given, noted):
    found, notes = read(tmp_path, dada(signed(levels), **written), order=given)
    assert np.array_equal(found, tables(levels))
    assert noted in notes and ("--order" in notes) == bool(noted)


@pytest.mark.parametrize("bits", [2, 4, 8])
@pytest.mark.parametrize("is_signed", [False, True])
def test_the_levels_show_the_coding(tmp_path, bits, is_signed):
    levels = sky([0.6], 8192, bits)
    content = dada(signed(levels, bits) if is_signed else levels, bits, ORDER="TFP")
    found, notes = read(tmp_path, content)
    assert np.array_equal(found, tables(levels, bits))
    other = "--unsigned" if is_signed else "--signed"
    assert (other in notes) == (is_signed == (bits == 2))
    found, notes = read(tmp_path, content, **{other[2:]: True})
    assert np.array_equal(found, tables(signed(levels, bits), bits))
    assert f"read as {other} says" in notes


@pytest.mark.parametrize("parts", [1, 2])
def test_two_bits_are_read_as_dspsr_does_unless_they_refute_it(tmp_path, parts):
    levels = sky([0.6], 8192, 2, parts)
    for content, is_usual in (
        (dada(levels, 2, "FPDT", 4, high_first=True), True),
        (dada(levels, 2), False),
    ):
        found, notes = read(tmp_path, content)
        assert np.array_equal(found, tables(levels, 2))
        assert ("samples show the order" in notes) != is_usual


@pytest.mark.parametrize("instrument", [None, "UWB"])
def test_sixteen_bits(tmp_path, instrument):
    levels = sky([0.6], 8192, 16)
    content = dada(signed(levels, 16), 16)
    if instrument:
        content = dada(levels, 16, "FPTD", 2048, INSTRUMENT=instrument)
    found, notes = read(tmp_path, content)
    assert np.array_equal(found, tables(np.clip((levels - 32768) // 32 + 128, 0, 255)))
    assert "scaled to 8 bits" in notes and "signed" not in notes


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"STATE": "Stokes"}, ["detected", "Stokes"]),
        ({"NPOL": 4, "NDIM": 1}, ["detected", "NPOL 4"]),
        ({"INSTRUMENT": "APSR"}, ["APSR", "--order"]),
        ({"INSTRUMENT": "CASPSR"}, ["CASPSR", "--order"]),
        ({"ORDER": "FPT"}, ["'FPT'", "--order"]),
        ({"ORDER": "TAFTP", "NANT": 4}, ["antennas", "TAFTP"]),
        ({"NBIT": 32}, ["32-bit"]),
        ({"NBIT": 2, "NCHAN": 3, "NPOL": 1}, ["whole bytes"]),
        ({"NCHAN": "many"}, ["NCHAN 'many'"]),
        ({"NCHAN": 65536}, ["131072 streams"]),
        ({"NPOL": None}, ["lacks NPOL"]),
        ({"TSAMP": None}, ["lacks TSAMP", "--sample-rate"]),
        ({"HDR_SIZE": 1 << 21}, ["HDR_SIZE", "1,048,576"]),
        ({"OBS_OFFSET": 1 << 61}, ["years"]),
    ],
)
def test_refusals_name_their_reason(qcorr, tmp_path, changes, words):
    qcorr("correlate", save(tmp_path / "a", dada(signed(ONE), **changes))).refused(1, *words)


def test_one_stream_of_an_unknown_layout_gets_a_note(tmp_path):
    found = described(save(tmp_path / "a", dada(signed(ONE[:1]), INSTRUMENT="PuMa2", NANT=14)))
    assert "INSTRUMENT PuMa2" in found.notes[0] and "NANT" in found.notes[1]


def test_options_that_do_not_suit(qcorr, tmp_path):
    save(tmp_path / "a", dada(signed(FOUR)))
    qcorr("correlate a --order TXP").refused(2, "--order 'TXP'")
    qcorr("correlate a --sample-rate 2MHz").refused(1, "headers say 1MHz")
    qcorr("correlate a --format VDIF_8000-512-8-2").refused(1, "needs no --format")


@pytest.mark.parametrize(
    ("changes", "start", "noted"),
    [
        ({"OBS_OFFSET": 4000}, "2021-03-04T06:00:00.001", ""),
        ({"PICOSECONDS": 250_000_000}, "2021-03-04T06:00:00.00025", ""),
        ({"UTC_START": None, "PICOSECONDS": 10**9}, "2021-03-04T06:00:00.001", ""),
        ({"UTC_START": "2021-03-04-06:00:01", "MJD_START": 59277.25001}, "2021-03-04T06:00:01", ""),
        ({"MJD_START": "59277.500000"}, "2021-03-04T12:00:00", "MJD_START says"),
        ({"UTC_START": "unset", "MJD_START": None}, "2000-01-01T00:00:00", "--ref-time"),
    ],
)
def test_start_times(tmp_path, changes, start, noted):
    found = described(save(tmp_path / "a", dada(signed(ONE), **changes)))
    assert found.epoch == timescale.parse_utc(start)
    assert noted in "".join(found.notes) and bool(found.notes) == bool(noted)


def test_bands(tmp_path):
    def bands(codes, **changes):
        found = described(save(tmp_path / "a", dada(signed(codes), **changes)))
        return found.band_zero, found.bands

    zero, lower = bands(FOUR, BW=-4, BASIS="Linear")
    sky_freqs = [801_500_000, 800_500_000, 799_500_000, 798_500_000]
    assert (zero, lower) == ("centre", [StatedBand(f, True, p) for p in "XY" for f in sky_freqs])
    assert bands(ONE, DSB=0) == ("edge", [StatedBand(Fraction(799_500_000), False)] * 2)
    assert bands(ONE[:, :, :1], BW=-0.5) == (None, [StatedBand(Fraction(800_250_000), True)] * 2)
    assert bands(ONE, BW=None)[1] == [StatedBand()] * 2


def test_a_missing_part(qcorr, tmp_path):
    parts, valid = dada_parts(signed(ONE), 4), np.ones((2, 8192), bool)
    valid[:, 2048:4096] = False
    for name, k in ("z", 0), ("m", 2), ("b", 3):
        save(tmp_path / "scan" / name, parts[k])
    save(tmp_path / "scan" / "README", b"observed in rain\n")
    assert np.array_equal(count(tmp_path / "scan")[0], tables(ONE, valid=valid))
    run = qcorr("correlate scan")
    assert (run.rows.n[0], run.rows["flags"][0]) == (6144, "lost")
    assert (
        "2,048 sample(s) lost between parts" in json.loads(qcorr("info scan --json").out)["damage"]
    )


def test_parts_that_do_not_belong_together(qcorr, tmp_path, monkeypatch):
    first, second = dada_parts(signed(ONE), 2)
    save(tmp_path / "scan" / "a", first), save(tmp_path / "scan" / "b", first)
    qcorr("correlate scan").refused(1, "same time", "two recordings")
    save(tmp_path / "scan" / "b", second.replace(b" 800 ", b" 900 ", 1))
    qcorr("correlate scan").refused(1, "b differs")
    monkeypatch.setattr(dada_format, "MAX_PARTS", 1)
    qcorr("correlate scan").refused(1, "more parts than the limit")


def test_a_pipe_finds_headers_that_no_size_announces(tmp_path):
    with piped(tmp_path, b"".join(dada_parts(signed(ONE), 4, FILE_SIZE=0))) as pipe:
        assert np.array_equal(count(pipe)[0], tables(ONE))


def test_one_part_cut_into_files(tmp_path):
    content = dada(signed(ONE))
    for k, at in enumerate(range(0, len(content), 9001)):
        save(tmp_path / "scan" / f"x{k}", content[at : at + 9001])
    assert np.array_equal(count(tmp_path / "scan")[0], tables(ONE))
