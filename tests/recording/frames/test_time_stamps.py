"""Check what VDIF and Mark5B headers say of time, rate and band, and when they are not trusted."""

from collections import Counter

import numpy as np
import pytest
from baseband import data

from qcorr_cli.correlator import configuration
from qcorr_cli.execution.task_runner import INLINE
from qcorr_cli.job_request import Request
from qcorr_cli.observation.input_opening import open_named_recordings
from qcorr_cli.recording.containers.byte_sources import ByteSource
from qcorr_cli.recording.formats.format_strings import parse_format
from qcorr_cli.recording.frames import frame_index
from qcorr_cli.recording.frames.format_detection import detect_frame_format
from qcorr_cli.recording.frames.frame_format import Datastream
from qcorr_cli.recording.frames.framed_recording import FramedRecording
from qcorr_cli.recording.recording_interface import ReadingHints
from tests.support import Notes, correlated, count, make_vdif, quantize

SYNC = 0xACABFEED
MARK5B_4096 = parse_format("Mark5B-4096-16-2")


@pytest.mark.parametrize("order", ["alternating", "random", "blocks", "end to end"])
def test_two_signals_under_one_stamp_are_refused(qcorr, tmp_path, order):
    a, b = (make_vdif(threads=(0,), channels=2, seed=seed) for seed in (0, 1))
    random = np.random.default_rng(0)
    keys = {
        "alternating": np.tile(np.arange(60), 2),
        "random": np.tile(np.arange(60), 2) + random.random(120),
        "blocks": np.tile(np.arange(60), 2) // 16,
        "end to end": np.arange(120),
    }
    frames = a.flat() + b.flat()
    a.write(tmp_path / "a", [frames[i] for i in np.argsort(keys[order], kind="stable")])
    qcorr("correlate a").refused(1, "different samples")


@pytest.mark.parametrize("first_change", [32, 150])
def test_a_few_clashing_frames_are_left_out(tmp_path, first_change):
    made, notes = make_vdif(), Notes()
    for slot in (7, 8, 30):
        frame = made.frames[slot][1]
        made.frames[slot][1] += frame[:first_change] + frame[first_change:][::-1]
        made.lose(slot, 1)
    found = count(made.write(tmp_path / "a"), reporter=notes)
    assert np.array_equal(found[0], made.expected([(0, 1)]))
    assert "lost 3 of 120 frames (3 with rivals" in notes.text and "duplicate" not in notes.text


@pytest.mark.parametrize(("n_slots", "code"), [(3, 0), (15, 1)])
def test_clashing_frames_that_come_after_their_stamps_were_used(
    qcorr, tmp_path, monkeypatch, n_slots, code
):
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", 2000)
    monkeypatch.setattr(frame_index, "BATCH_BYTES", 2000)
    made, other = make_vdif(slots=100), make_vdif(first=40, slots=n_slots, seed=1)
    made.write(tmp_path / "a", made.flat()[:140] + other.flat() + made.flat()[140:])
    run = qcorr("correlate a --workers 1")
    assert run.code == code and "duplicate" not in run.err
    assert ("different samples" if code else "repeat a stamp with other samples") in run.err


@pytest.mark.parametrize("edv", [1, 3])
def test_an_unconfirmed_rate_field_gets_a_caution(qcorr, tmp_path, edv):
    extended = (edv << 24 | 16, SYNC, 0, 0)
    make_vdif(slots=12, extended=extended).write(tmp_path / "a")
    run = qcorr("correlate a")
    assert "unconfirmed" in run.err and "--sample-rate 16kHz" in run.err
    assert qcorr("correlate a --sample-rate 16kHz").err == ""
    # Frame 25 rules out the 20 frames a second of the other reading.
    make_vdif(slots=12, first=14, per_second=40, extended=extended).write(tmp_path / "b")
    assert qcorr("correlate b").err == ""


@pytest.mark.parametrize("lost", [range(95, 100), [*range(80, 100), 0]], ids=["odd", "round"])
def test_seconds_whose_ends_are_all_lost_get_a_caution(qcorr, tmp_path, lost):
    made = make_vdif(threads=(0,), channels=2, payload=40, slots=400, per_second=100)
    made.write(tmp_path / "a", [f for i, f in enumerate(made.flat()) if i % 100 not in lost])
    assert "seconds whose ends may be lost" in qcorr("correlate a").err
    rows = qcorr("correlate a --sample-rate 8kHz").rows
    assert rows.n[1] == 80 * (100 - len(lost))


def test_a_leap_second_between_two_epochs(qcorr, tmp_path):
    levels = quantize(correlated(np.random.default_rng(0), 64000, 0.6), 2)
    make_vdif(levels[:1], threads=(0,), epoch=34, second=100).write(tmp_path / "new")
    # From 2016-07-01, without the leap second that ended that year.
    make_vdif(levels[1:], threads=(0,), epoch=33, second=184 * 86400 + 100).write(tmp_path / "old")
    make_vdif(levels[1:], threads=(0,), epoch=35).write(tmp_path / "newer")
    assert "if the recorders did not, give --delay -1s" in qcorr("correlate new old").err
    rows = qcorr("correlate new old --delay -1s --integration all").rows
    assert rows.rho[0] == pytest.approx(0.6, abs=0.02)
    first, _ = open_named_recordings(Request((str(tmp_path / "new"), str(tmp_path / "newer"))))
    assert first.description.notes == []


def test_sidebands_of_edv3(tmp_path):
    def bands(path):
        return open_named_recordings(Request((str(path),)))[0].description.bands

    assert [band.is_lower for band in bands(data.SAMPLE_VDIF)] == [False] * 8
    lower, upper, blank = (
        make_vdif(threads=(thread,), channels=2, extended=(3 << 24 | 4, SYNC, *words))
        for thread, words in enumerate([(5 << 24, 0x83), (5 << 24, 1 << 16 | 0x83), (0, 0)])
    )
    found = bands(lower.write(tmp_path / "a", upper.flat() + lower.flat()))
    assert [(b.is_lower, b.sky_freq) for b in found] == [(True, None)] * 2 + [(False, None)] * 2
    assert bands(blank.write(tmp_path / "b")) == []


class FastMark5b(ByteSource):
    """A source of frames at 4,096 Mb/s, made up as they are read, since a second takes 500 MB."""

    def __init__(self, first, n_frames, spills, has_fraction):
        self.size = n_frames * 10016
        second, number = np.divmod(first + np.arange(n_frames), 51200)
        tenths_of_ms = number * 10000 // 51200 * has_fraction
        fraction = sum(tenths_of_ms // 10**digit % 10 << 4 * digit for digit in range(4))
        number = number if spills else number % 32768
        words = np.full(n_frames, 0xABADDEED), number, 0x84900000 + second, fraction << 16
        self.heads = np.zeros((n_frames + 1, 48), np.uint8) + 0x5A
        self.heads[:-1, :16] = np.stack(words, 1).astype("<u4").view(np.uint8)

    def rows(self, offset, stride, count, width):
        assert offset % stride == 0
        return self.heads[offset // stride :][:count, :width].copy()

    def read_into(self, out, offset):
        first, skip = divmod(offset, 10016)
        frames = np.full((len(out) // 10016 + 2, 10016), 0x5A, np.uint8)
        heads = self.heads[first:][: len(frames)]
        frames[: len(heads), :48] = heads
        out[:] = frames.ravel()[skip:][: len(out)]
        return min(len(out), self.size - offset)


@pytest.mark.parametrize("first", [30000, 40000])
@pytest.mark.parametrize("has_fraction", [True, False])
@pytest.mark.parametrize("spills", [True, False])
def test_mark5b_with_more_frames_than_fifteen_bits_count(spills, has_fraction, first):
    source, hints = FastMark5b(first, 70000, spills, has_fraction), ReadingHints(MARK5B_4096)
    found = FramedRecording(
        source, [Datastream(0, source.size)], [], detect_frame_format(source, hints, ""), hints, ""
    )
    assert (found.description.starts, found.description.notes) == ([first * 2500], [])
    cursor = found.cursor([0], first * 2500, INLINE.map)
    runs = cursor.take(first * 2500, (first + 80000) * 2500).runs
    assert np.array_equal(runs[:, 1] // 2500 - first, runs[:, 3] // 10016)
    assert cursor.losses() == Counter(frames=70000)


def test_a_short_mark5b_file_whose_numbers_wrap(qcorr, tmp_path):
    heads = FastMark5b(32760, 20, spills=False, has_fraction=True).heads[:-1, :16]
    random = np.random.default_rng(0)
    (tmp_path / "a").write_bytes(b"".join(h.tobytes() + random.bytes(10000) for h in heads))
    run = qcorr("correlate a --format Mark5B-4096-16-2 --ref-time 2020-01-01 --pairs 0:1")
    assert (run.rows.n.tolist(), run.err) == ([50000], "")
