"""Check the rows and the reported losses when --start and --duration fall among gaps."""

import json

import numpy as np
import pytest

from qcorr_cli.correlator import configuration
from tests.support import FILL, make_vdif

RATE = "--sample-rate 16kHz"


@pytest.fixture(params=[400, configuration.MAX_CHUNK_BYTES], ids=["short chunks", "one chunk"])
def files(request, tmp_path, monkeypatch):
    """Write ten seconds, once whole and once without the seconds from 2 to 6."""
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", request.param)
    made = make_vdif(slots=200)
    frames = made.flat()
    return made.write(tmp_path / "whole"), made.write(tmp_path / "gap", frames[:80] + frames[240:])


@pytest.mark.parametrize("command", ["correlate", "correlate --delay 0", "spectrum", "fringe"])
def test_a_gap_at_the_end_of_the_duration_is_lost(qcorr, files, command):
    run = qcorr(command, files[1], RATE, "--duration 4 --integration 1.5")
    rows = run.rows.drop_duplicates("time")
    assert rows.duration.tolist() == [1.5, 1.5, 1]
    assert rows.n.tolist() == pytest.approx([24000, 8000, 0], abs=300)
    assert ["lost" in flags for flags in rows["flags"]] == [False, True, True]
    assert "missing" in run.err


@pytest.mark.parametrize("command", ["correlate", "spectrum"])
def test_a_duration_within_a_gap_is_refused(qcorr, files, command):
    run = qcorr(command, files[1], RATE, "--start 3 --duration 0.5")
    assert run.code == 1
    assert "no valid sample in common" in run.err


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ("--duration 4", "lost 80 of 160 frames (80 missing)"),
        ("--start 5 --duration 2", "lost 40 of 80 frames (40 missing)"),
        ("--start 1 --duration 20", "lost 160 of 360 frames (160 missing)"),
    ],
)
def test_losses_are_those_of_the_range(qcorr, files, options, note):
    assert note in qcorr("correlate", files[1], RATE, options).err


def test_a_gap_is_not_blamed_on_the_other_recording(qcorr, files):
    (note,) = [line for line in qcorr("correlate", *files, RATE).err.splitlines() if "note" in line]
    assert note.endswith("gap: lost 160 of 400 frames (160 missing).")


def test_seeking_in_a_clean_file_reports_no_damage(qcorr, tmp_path):
    levels = np.tile(make_vdif(slots=1, payload=8000).levels, 400)
    made = make_vdif(levels, payload=8000, per_second=100)
    run = qcorr("correlate", made.write(tmp_path / "a"), "--start 3.25 --duration 0.1")
    assert run.rows.n.tolist() == [320000]
    assert "note" not in run.err


def test_a_short_overlap_is_noted(qcorr, tmp_path):
    paths = [make_vdif(slots=n).write(tmp_path / str(n)) for n in (200, 60)]
    assert "overlap for only 3 s of 10 s" in qcorr("correlate", *paths, RATE).err


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ("--duration 2", ""),
        ("--duration 3", "lost 40 of 120 frames (40 marked invalid)"),
        ("--start 3.5 --duration 1", "lost 20 of 40 frames (20 marked invalid)"),
        ("--start 4 --duration 2", ""),
        ("--start 6 --duration 1", "lost 1 of 40 frames (1 of fill pattern)"),
        ("--start 7", "lost 1 of 120 frames (1 cut short); 132 byte(s) outside whole frames"),
    ],
)
def test_damage_outside_the_range_is_not_reported(qcorr, tmp_path, options, note):
    frames = make_vdif(slots=200).flat()
    frames[80:160] = [frame[:3] + b"\x80" + frame[4:] for frame in frames[80:160]]
    frames[240], frames[399] = FILL * 58, frames[399][:132]
    (tmp_path / "a").write_bytes(b"".join(frames))
    first_note = qcorr("correlate a", RATE, options).err.partition("\n")[0]
    assert first_note == (note and f"qcorr: note: a: {note}.")
    assert json.loads(qcorr("info a --json", RATE, options).out)["damage"] == note
