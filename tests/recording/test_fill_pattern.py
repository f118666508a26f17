"""Fill is left out exactly and reported once, though the index reads only the heads of frames."""

import json
import pickle
import struct

import numpy as np
import pytest

from qcorr_cli.correlator import configuration
from qcorr_cli.execution.task_runner import INLINE
from qcorr_cli.job_request import Request
from qcorr_cli.observation.input_opening import open_named_recordings
from qcorr_cli.recording import fill_pattern, loss_statistics
from tests.support import FILL, Notes, count, make_vdif

STAND_INS = {
    "short header": (struct.pack("<4I", 1 << 31, 0, 29, 0) + FILL * 54, "of fill pattern"),
    "long header": (struct.pack("<8I", 1 << 31, 0, 29, *[0] * 5) + FILL * 50, "of fill pattern"),
    "no header": (FILL * 58, "of fill pattern"),
    "invalid zeros": (struct.pack("<4I", 1 << 31, 0, 29, 0) + bytes(216), "marked invalid"),
}


@pytest.mark.parametrize("kind", STAND_INS)
def test_the_whole_frame_before_a_run_of_fill_is_good(tmp_path, kind):
    made, notes, (stand_in, words) = make_vdif(threads=(0,), channels=2), Notes(), STAND_INS[kind]
    for slot in range(25, 35):
        made.frames[slot][0] = stand_in
        made.lose(slot)
    found = count(made.write(tmp_path / "a"), reporter=notes)
    assert np.array_equal(found[0], made.expected([(0, 1)]))
    assert notes.text.endswith(f": lost 10 of 60 frames (10 {words}).\n")


@pytest.fixture
def made(tmp_path):
    """Three frames have fill in the middle, with a single fill word on each side of a pair."""
    made = make_vdif()
    for slot in (0, 22, 59):
        made.frames[slot][1] = made.frames[slot][1][:132] + FILL * 4 + made.frames[slot][1][148:]
        made.lose(slot, 1, slice(400, 464))
    made.write(tmp_path / "a")
    return made


@pytest.mark.parametrize(
    "command", ["correlate --workers 1", "correlate --delay 1ms --workers 2", "spectrum", "fringe"]
)
@pytest.mark.usefixtures("made")
def test_every_command_reports_each_frame_once(qcorr, monkeypatch, command):
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", 3333)
    assert ": 3 frame(s) partly of fill pattern." in qcorr(command, "a").err


@pytest.mark.usefixtures("made")
def test_info_finds_fill_anywhere(qcorr):
    assert json.loads(qcorr("info a --json").out)["damage"] == "3 frame(s) partly of fill pattern"


def test_loads_may_be_cut_anywhere_and_loaded_far_away(tmp_path, made):
    (found,) = open_named_recordings(Request((str(tmp_path / "a"),)))
    cursor = found.cursor([0, 1], 0, INLINE.map)
    extent = pickle.loads(pickle.dumps(cursor.take(0, 48000)))
    for start in range(370, 490, 3):
        at = start, start + 5
        block = loss_statistics.enter_collected_losses(
            *loss_statistics.run_and_collect_losses(lambda at: extent.load(*at), at)
        )
        levels, valid = block.decode([0, 1], *at)
        assert np.array_equal(valid, made.valid[:, slice(*at)])
        assert (levels == made.levels[..., slice(*at)])[:, 0][valid].all()
    assert cursor.losses()["part_fill"] == 1


def test_the_kernel_equals_numpy():
    random = np.random.default_rng(0)
    for n in (0, 1, 4, 7, 200):
        sizes = np.where(random.random(n) < 0.9, 400, 8 * random.integers(1, 60, n))
        places = np.cumsum(sizes + random.integers(20, size=n)) - sizes
        data = bytearray(random.bytes(100000))
        planted = random.random(n) < 0.3
        is_aligned = random.random(n) < 0.6
        for place, size, aligned in zip(
            *np.array([places, sizes, is_aligned])[:, planted], strict=True
        ):
            at = place + random.choice([0, size - 8, size // 16 * 8]) + 2 * (not aligned)
            data[at : at + 8] = FILL * 2
        data = np.frombuffer(bytes(data), np.uint8)
        for is_compiled in (False, True):
            assert np.array_equal(
                fill_pattern.ranges_with_fill(data, places, sizes, is_compiled),
                planted & is_aligned,
            )


def test_only_a_large_job_searches_with_the_kernel(tmp_path, made):
    (recording,) = open_named_recordings(Request((str(tmp_path / "a"),)))
    for n_job_entries, is_compiled in ((48000, False), (10**9, True)):
        extent = recording.cursor([0, 1], 0, INLINE.map).take(0, 48000, n_job_entries)
        levels, valid = extent.load(0, 48000).decode([0, 1], 0, 48000)
        assert extent.is_compiled == is_compiled
        assert np.array_equal(valid, made.valid)
        assert (levels == made.levels)[:, 0][valid].all()
