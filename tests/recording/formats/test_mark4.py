"""Check Mark4's modes and damage. Real recordings are compared in test_clean_recordings.py."""

import json

import numpy as np
import pytest
from baseband import data, mark4

from qcorr_cli import timescale
from qcorr_cli.execution.task_runner import INLINE
from qcorr_cli.recording.loss_statistics import summarize_losses
from qcorr_cli.recording.opening import open_recordings
from qcorr_cli.recording.recording_interface import ReadingHints
from tests.recording import block_files
from tests.recording.block_files import mark4_noise, mark4_tracks, save
from tests.support import FILL

HINTS = ReadingHints(ref_time=timescale.parse_utc("2015-01-01"))


def loaded(path):
    """Return the description, all samples' (channel, time) levels and validity, and the damage."""
    (recording,) = open_recordings([str(path)], HINTS, [None])
    found = recording.description
    stretch = np.arange(found.n_streams), 0, found.stops[0]
    cursor = recording.cursor([0], 0, INLINE.map)
    block = cursor.take(*stretch[1:]).load(*stretch[1:])
    levels, valid = block.decode(*stretch)
    return found, levels[:, 0], valid, summarize_losses(cursor.losses())


@pytest.mark.parametrize("n_tracks", [8, 16, 32, 64])
@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("fan_out", [1, 2, 4])
def test_every_standard_mode(tmp_path, n_tracks, bits, fan_out):
    levels, valid = mark4_noise(n_tracks, bits, fan_out, 1)
    frames = block_files.mark4(np.tile(levels, 2), bits, fan_out, frame_ms=1.25)
    found, read, read_valid, _ = loaded(save(tmp_path / "a", frames[0], frames[1][:2000]))
    assert np.array_equal(read_valid, valid) and np.array_equal(read[valid], levels[valid])
    assert found.sample_rate == 16_000_000 * fan_out
    assert timescale.iso_time(found.epoch) == "2014-06-16T07:38:59.995"


@pytest.mark.parametrize("name", ["", "_16TRACK", "_32TRACK_FANOUT2", "_64TRACK_FANOUT2_FT"])
def test_times_and_samples_are_basebands(name):
    path = getattr(data, f"SAMPLE_MARK4{name}")
    found, levels, valid, _ = loaded(path)
    with mark4.open(path, "rs", decade=2010) as stream:
        values, start = stream.read().T, stream.start_time.isot
        assert found.sample_rate == round(stream.sample_rate.si.value)
    assert found.epoch == timescale.parse_utc(start) and np.array_equal(valid, values != 0)
    assert np.array_equal(levels[valid], np.searchsorted([-2, 0, 2], values[valid]))


def test_the_headers_assign_the_tracks(qcorr, tmp_path):
    levels, valid = mark4_noise(16, 2, 2, 2)
    tracks = np.random.default_rng(0).permutation(16).reshape(4, 2, 2)
    _, read, _, _ = loaded(save(tmp_path / "a", *block_files.mark4(levels, 2, 2, tracks)))
    assert np.array_equal(read[valid], levels[np.argsort(tracks[:, 0, 0])][valid])
    tracks = mark4_tracks(16, 2, 2)
    tracks[0, 1, 1] = tracks[1, 0, 0]
    save(tmp_path / "a", *block_files.mark4(levels, 2, 2, tracks))
    qcorr("correlate a").refused(1, "track headers")


def changed(frame, at, content):
    return frame[:at] + content + frame[at + len(content) :]


@pytest.mark.parametrize(
    ("damage", "lost", "words"),
    [
        (lambda f: changed(f, 1001, FILL * 500), slice(2000, 6004), "4,004 sample(s) lost to"),
        (lambda f: b"", slice(None), "lost 1 of 5 frames (1 missing)"),
        (lambda f: FILL * 10000, slice(None), "1 missing"),
        (lambda f: changed(f, 102, b"\x01"), slice(None), "(1 marked invalid)"),
        (lambda f: changed(f, 250, b"\x55" * 8), slice(None), "(1 with a bad time code)"),
        (lambda f: f[:5000] + f[5003:], slice(None), "(1 cut short)"),
    ],
)
def test_damage(tmp_path, damage, lost, words):
    levels, valid = mark4_noise(16, 2, 4, 5)
    frames = block_files.mark4(levels, 2, 4)
    frames[1] = damage(frames[1])
    valid[:, 80000:160000][:, lost] = False
    _, read, read_valid, damage_note = loaded(save(tmp_path / "a", *frames))
    assert np.array_equal(read_valid, valid) and np.array_equal(read[valid], levels[valid])
    assert words in damage_note


def test_fill_is_flagged_and_reported(qcorr, tmp_path):
    frames = block_files.mark4(mark4_noise(8, 2, 2, 2)[0], 2, 2)
    save(tmp_path / "a", frames[0], changed(frames[1], 1000, FILL * 500))
    rows = qcorr("correlate a").rows
    assert (rows.n[0], rows["flags"][0]) == (2 * (2 * 19840 - 2000), "lost")
    assert "4,000 sample(s) lost to" in json.loads(qcorr("info a --json").out)["damage"]


def test_rates(qcorr, tmp_path):
    frames = block_files.mark4(mark4_noise(8, 2, 1, 3)[0], 2, 1)
    qcorr("correlate", save(tmp_path / "a", frames[0])).refused(1, "--sample-rate")
    assert qcorr("correlate a --sample-rate 8MHz").rows.n[0] == 19840
    qcorr("correlate", save(tmp_path / "a", *frames), "--sample-rate 16MHz").refused(1, "show 8MHz")
