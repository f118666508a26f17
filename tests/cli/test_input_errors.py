"""Test that bad files and options are refused in a line, and that --pairs and --start select."""

from pathlib import Path

import numpy as np
import pytest
from baseband.data import SAMPLE_VDIF

from tests.support import make_vdif


def test_bad_files(qcorr):
    Path("empty").touch()
    Path("text").write_text("not a recording\n" * 999)
    Path("noise").write_bytes(np.random.default_rng(0).bytes(1 << 20))
    Path("zeros").write_bytes(bytes(1 << 16))
    Path("folder").mkdir()
    for command in ("correlate", "info"):
        qcorr(command, "missing").refused(1, "missing: no such file")
        qcorr(command, "none*.vdif").refused(1, "no file matches")
        qcorr(command, "folder").refused(1, "holds no files")
        qcorr(command, "empty").refused(1, "is empty")
        for name in ("text", "noise", "zeros"):
            qcorr(command, name).refused(1, "is not VDIF")


def test_recordings_that_do_not_match(qcorr, tmp_path):
    make_vdif().write(tmp_path / "a")
    make_vdif(second=2000).write(tmp_path / "later")
    make_vdif(per_second=10).write(tmp_path / "slower")
    make_vdif(is_complex=True, per_second=40, slots=120).write(tmp_path / "complex")
    make_vdif(threads=(0,)).write(tmp_path / "single")
    qcorr("correlate a later").refused(1, "do not overlap", "00:16:40", "00:33:20")
    qcorr("correlate a slower").refused(1, "differ in sample rate")
    qcorr("correlate a complex").refused(1, "complex")
    qcorr("correlate single").refused(2, "only one stream")
    qcorr("correlate a --start 9s").refused(1, "selects nothing")
    qcorr("correlate a --start 2019-01-01 --duration 1s").refused(1, "selects nothing")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--pairs 0:8", ["stream 8", "0 to 7"]),
        ("--pairs 0-1", ["0:8,1:9"]),
        ("--bits 4", ["more than the 2"]),
        ("--bits 0", ["out of range"]),
        ("--threshold 0.7", ["--recorded-step"]),
        ("--recorded-step nan", ["out of range"]),
        ("--estimator best", ["mle, vanvleck"]),
        ("--integration 0", ["positive"]),
        ("--integration 1ns", ["shorter than one sample"]),
        ("--integration 5MHz", ["10ms"]),
        ("--format vdif", ["Mark5B-512-8-2"]),
        ("--start 2014-13-01", ["not a valid time"]),
        ("--ref-time yesterday", ["2014-06-13"]),
        ("--delay-rate 1", ["limit"]),
        ("--delay 1us --save-counts c.fits", ["model"]),
        ("--workers 0", ["out of range"]),
    ],
)
def test_bad_options(qcorr, options, words):
    qcorr("correlate", SAMPLE_VDIF, options).refused(2, *words)


@pytest.mark.parametrize(
    ("rule", "pairs"),
    [("halves", "0:4 1:5 2:6 3:7"), ("ADJACENT", "0:1 2:3 4:5 6:7"), (" 3 : 1, 0:0,", "3:1 0:0")],
)
def test_pairs(qcorr, rule, pairs):
    rows = qcorr("correlate", SAMPLE_VDIF, ["--pairs", rule]).rows
    assert " ".join(rows.x.astype(str) + ":" + rows.y.astype(str)) == pairs
    assert rows.channel.tolist() == list(range(len(rows)))


def test_rows_start_at_start_and_keep_a_short_last_one(qcorr):
    rows = qcorr(
        "correlate", SAMPLE_VDIF, "--pairs 0:1 --start 100us --duration 1ms --integration 0.4ms"
    ).rows
    assert [time[17:] for time in rows.time] == ["07.000300000", "07.000700000", "07.001000000"]
    assert (rows.n.tolist(), rows.duration.tolist()) == ([12800, 12800, 6400], [4e-4, 4e-4, 2e-4])
