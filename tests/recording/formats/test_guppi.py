"""Check GUPPI's dialects and damage against the samples that were written."""

import json

import numpy as np
import pytest

from qcorr_cli import timescale
from qcorr_cli.recording.opening import open_recordings
from qcorr_cli.recording.recording_interface import ReadingHints
from tests.recording.block_files import guppi, save, signed, sky, tables
from tests.support import Notes, assert_not_inflated, count, radiometer_error

TWO = sky([0.3, 0.8], 2048)
START = timescale.parse_utc("2021-03-04T06:00:00.000512")  # two blocks after STT_SMJD


def read(folder, blocks, **options):
    notes = Notes()
    return count(save(folder / "a.raw", *blocks), reporter=notes, **options)[0], notes.text


def described(folder):
    return open_recordings([str(folder / "a.raw")], ReadingHints(), [None])[0].description


@pytest.mark.parametrize(
    ("changes", "noted"),
    [
        ({"NPOL": 2}, ""),
        ({"NPOL": 2, "SRC_NAME": "'unset'"}, "--order FT"),
        ({"order": "TFPD"}, ""),
        ({"DIRECTIO": "'1       '"}, ""),
        ({"STT_IMJD": "'59277'", "STT_SMJD": "'21600  '", "STT_OFFS": "'0'", "NBITS": "'8'"}, ""),
        ({"index_step": 256, "PIPERBLK": 256, "PKTSIZE": None}, ""),
        ({"index_step": 256}, ""),
        ({"index_step": 256, "PKTSIZE": None, "NBITS": None, "OVERLAP": None}, ""),
        ({"index_step": 8, "PIPERBLK": 8, "SYNCTIME": 1614837600, "STT_SMJD": 5}, ""),
        ({"index_step": 7, "PKTSIZE": None}, "a step of 7 in PKTIDX as one block"),
        ({"NANTS": 2}, "--pairs 0:1 pairs the first two antennas"),
    ],
)
def test_dialects(tmp_path, changes, noted):
    found, notes = read(tmp_path, guppi(signed(TWO), 8, **changes))
    assert np.array_equal(found, tables(TWO))
    assert noted in notes and bool(notes) == bool(noted)
    assert described(tmp_path).epoch == START


@pytest.mark.parametrize(
    ("bits", "coded", "written", "options"),
    [
        (4, lambda levels: signed(levels, 4), {}, {}),
        (4, lambda levels: levels, {"high_first": False}, {}),
        (2, lambda levels: 3 - levels, {}, {}),
        (2, lambda levels: levels, {"high_first": False}, {"unsigned": True}),
        (2, lambda levels: levels, {"high_first": False, "BACKEND": "'YUPPI'"}, {}),
        (8, lambda levels: levels, {}, {}),
    ],
)
def test_codings(tmp_path, bits, coded, written, options):
    levels = sky([0.3, 0.8], 2048, bits)
    found, _ = read(tmp_path, guppi(coded(levels), 4, bits, **written), **options)
    assert np.array_equal(found, tables(levels, bits))


@pytest.mark.parametrize(("parts", "n_inputs"), [(1, 2), (2, 2), (2, 4)])
def test_one_channel_is_real_or_complex_by_its_bandwidth(tmp_path, parts, n_inputs):
    levels = TWO[:, :1, :parts]
    found, _ = read(tmp_path, guppi(signed(levels), 4, NPOL=n_inputs))
    assert np.array_equal(found, tables(levels))


@pytest.mark.parametrize(("n_inputs", "order"), [(1, None), (2, "FT")])
def test_one_polarization(tmp_path, n_inputs, order):
    found, _ = read(tmp_path, guppi(signed(TWO[:1]), 4, NPOL=n_inputs), order=order)
    assert np.array_equal(found, tables(TWO[:1]))


def test_antennas_share_their_bands(tmp_path):
    keys = {"NANTS": 2, "OBSBW": -2, "CHAN_BW": -1, "FD_POLN": "'LIN'"}
    save(tmp_path / "a.raw", *guppi(signed(sky([0] * 4, 256)), 2, **keys))
    found = described(tmp_path)
    assert [band.sky_freq for band in found.bands] == [800_500_000, 799_500_000] * 4
    assert "".join(band.polarization for band in found.bands) == "XXXXYYYY"
    assert all(band.is_lower for band in found.bands) and found.band_zero == "centre"


def restamped(block, index):
    at = block.index(b"PKTIDX  = ") + 10
    return block[:at] + str(index).encode().ljust(70) + block[at + 70 :]


@pytest.mark.parametrize(
    ("damage", "lost", "words"),
    [
        (lambda b: b[:3] + b[5:], [3, 4], "lost 2 of 8 frames (2 missing)"),
        (lambda b: b[:1] + b[2:], [1], "lost 1 of 8 frames (1 missing)"),
        (lambda b: [*b[:7], b[7][:-1]], [7], "1 cut short"),
        (lambda b: [*b[:2], b[2][:-50], *b[3:]], [2], "lost 1 of 8 frames (1 cut short)"),
        (lambda b: [*b[:3], b[3][:2000] + b"junk" + b[3][2000:], *b[4:]], [3], "1 cut short"),
        (lambda b: [*b[:3], bytes(len(b[3])), *b[4:]], [3], "1 missing"),
        (lambda b: [*b[:3], restamped(b[3], 4000), *b[4:]], [3], "(1 with a wild time stamp)"),
        (lambda b: [restamped(b[0], 4000), *b[1:]], [0], "(1 with a wild time stamp)"),
        (lambda b: [*b[:3], restamped(b[3], "x"), *b[4:]], [3], "(1 with a bad time code)"),
        (lambda b: b[:4] + b[3:], [], "1 duplicate"),
        (lambda b: [*b[:3], b[4], b[3], *b[5:]], [], ""),
    ],
)
def test_damage(tmp_path, damage, lost, words):
    valid = np.ones((4, 8, 256), bool)
    valid[:, lost] = False
    found, notes = read(tmp_path, damage(guppi(signed(TWO), 8)))
    assert np.array_equal(found, tables(TWO, valid=valid))
    assert words in notes and bool(notes) == bool(words)


def test_missing_blocks_are_flagged_and_reported(qcorr, tmp_path):
    blocks = guppi(signed(TWO), 8)
    save(tmp_path / "a", *blocks[:3], *blocks[5:])
    rows = qcorr("correlate a").rows
    assert rows.n.tolist() == [1536] * 2 and rows["flags"].tolist() == ["lost"] * 2
    assert np.all(np.abs(rows.rho - [0.3, 0.8]) < 4 * rows.rho_err)
    assert_not_inflated(rows.rho_err, radiometer_error(1536, np.array([0.3, 0.8]), 8, True))
    report = json.loads(qcorr("info a --json").out)
    assert (report["frames"], report["lost_frames"]["missing"]) == (6, 2)
    assert "lost" not in qcorr("correlate a --duration 768samples").err
    assert "lost" not in qcorr("correlate a --start 1280samples").err


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"BLOCSIZE": 1 << 31}, ["BLOCSIZE", "1,073,741,824"]),
        ({"BLOCSIZE": 2047}, ["BLOCSIZE", "whole samples"]),
        ({"DATATYPE": "'FLOAT'"}, ["DATATYPE 'FLOAT'"]),
        ({"PKTIDX": 0}, ["PKTIDX is the same"]),
        ({f"K{k}": 0 for k in range(2560)}, ["2,560 cards"]),
    ],
)
def test_refusals_name_their_reason(qcorr, tmp_path, changes, words):
    qcorr("correlate", save(tmp_path / "a", *guppi(signed(TWO), 8, **changes))).refused(1, *words)


def test_scans_joined_backwards_are_refused(qcorr, tmp_path):
    blocks = guppi(signed(TWO), 64)
    qcorr("correlate", save(tmp_path / "a", *blocks[32:], *blocks[:32])).refused(1, "jump back")
