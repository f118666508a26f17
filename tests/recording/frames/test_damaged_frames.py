"""Every kind of damage leaves exactly the tables of the surviving samples."""

import os
import struct
import threading

import numpy as np
import pytest
from baseband.mark5b import Mark5BHeader

from qcorr_cli.correlator import configuration
from qcorr_cli.errors import QcorrError
from qcorr_cli.job_request import Request
from qcorr_cli.observation.input_opening import open_named_recordings
from qcorr_cli.recording.containers import byte_sources, pipes
from qcorr_cli.recording.frames import frame_index, framed_recording, header_scan
from tests.support import FILL, Notes, count, make_mark5b, make_vdif

PAIR = [(0, 1)]
MARK5B = {"format": ["Mark5B-0.32-8-2"]}


def with_word(frame, index, change):
    (word,) = struct.unpack_from("<I", frame, 4 * index)
    return frame[: 4 * index] + struct.pack("<I", change(word) % 2**32) + frame[4 * index + 4 :]


# Each spoils one frame, and says which of its samples are lost and how the summary names it.
SPOILERS = {
    "missing": (lambda f, h: b"", "1 missing"),
    "fill over the frame": (lambda f, h: FILL * (len(f) // 4), "1 of fill pattern"),
    "fill over the payload": (lambda f, h: f[:h] + FILL * ((len(f) - h) // 4), "1 of fill pattern"),
    "lost bytes": (lambda f, h: f[: h + 40] + f[h + 77 :], "1 cut short"),
    "spoilt header": (lambda f, h: b"\x5a" * h + f[h:], "outside whole frames"),
    "zeros": (lambda f, h: bytes(len(f)), "outside whole frames"),
}
VDIF_SPOILERS = SPOILERS | {
    "invalid": (lambda f, h: with_word(f, 0, lambda w: w | 1 << 31), "1 marked invalid"),
    "invalid, wrong time": (
        lambda f, h: with_word(f, 0, lambda w: 1 << 31 | 5),
        "1 marked invalid",
    ),
    "a year ahead": (lambda f, h: with_word(f, 0, lambda w: w + 31536000), "wild time"),
    "a day behind": (lambda f, h: with_word(f, 1, lambda w: w - (1 << 24)), "wild time"),
    "wild frame number": (lambda f, h: with_word(f, 1, lambda w: w | 1 << 20), "wild time"),
    "wild thread": (lambda f, h: with_word(f, 3, lambda w: w | 1 << 22), "unexpected threads"),
}
MARK5B_SPOILERS = SPOILERS | {
    "not decimal": (lambda f, h: with_word(f, 2, lambda w: w | 0xF0), "bad time code"),
    "wrong CRC": (lambda f, h: with_word(f, 2, lambda w: w ^ 1), "bad time code"),
    "test vector": (lambda f, h: with_word(f, 1, lambda w: w | 1 << 15), "marked invalid"),
}


def check(made, path, frames=None, pairs=PAIR, **options):
    notes, options["pairs"] = Notes(), ",".join(f"{x}:{y}" for x, y in pairs)
    found = count(made.write(path, frames), reporter=notes, **options)
    assert np.array_equal(found.sum(axis=0), made.expected(pairs))
    return notes.text, found


@pytest.mark.parametrize("slot", [0, 19, 31, 59])
@pytest.mark.parametrize("kind", VDIF_SPOILERS)
def test_one_spoilt_vdif_frame(tmp_path, kind, slot):
    made, (spoil, words) = make_vdif(), VDIF_SPOILERS[kind]
    made.frames[slot][0] = spoil(made.frames[slot][0], 32)
    made.lose(slot, 0)
    notes, rows = check(made, tmp_path / "a", integration="1s")
    assert len(rows) == 3
    assert words in notes or slot == 0
    assert notes.count("\n") <= 1


@pytest.mark.parametrize("slot", [0, 3, 6])
@pytest.mark.parametrize("kind", MARK5B_SPOILERS)
def test_one_spoilt_mark5b_frame(tmp_path, kind, slot):
    made, (spoil, words) = make_mark5b(tmp_path / "a"), MARK5B_SPOILERS[kind]
    made.frames[slot][0] = spoil(made.frames[slot][0], 16)
    made.lose(slot)
    assert words in check(made, tmp_path / "a", **MARK5B)[0] or slot == 0


def test_a_mark5b_frame_stamped_with_a_leap_second_that_never_was(tmp_path):
    """The last frame before midnight must not pass for one of the next day's first second."""
    made = make_mark5b(tmp_path / "a", slots=8, time="2020-01-01T23:59:58")
    frame = made.frames[7][0]
    header = Mark5BHeader(list(struct.unpack_from("<4I", frame)), kday=58000)
    header.update(bcd_seconds=0x86400)  # which also renews the CRC
    made.frames[7][0] = struct.pack("<4I", *header.words) + frame[16:]
    made.lose(7)
    assert "bad time code" in check(made, tmp_path / "a", ref_time="2020-01-01", **MARK5B)[0]


@pytest.mark.parametrize(("first", "last"), [(0, 10), (25, 50), (7, 12), (20, 22)])
def test_fill_over_part_of_a_payload(tmp_path, first, last):
    for made, header, per_word, options in (
        (make_vdif(), 32, 16, {}),
        (make_mark5b(tmp_path / "a"), 16, 2, MARK5B),
    ):
        frame = made.frames[5][0]
        made.frames[5][0] = (
            frame[: header + 4 * first] + FILL * (last - first) + frame[header + 4 * last :]
        )
        made.lose(5, 0, slice(first * per_word, last * per_word))
        assert "partly of fill" in check(made, tmp_path / "a", **options)[0]


def test_a_single_fill_word_is_data(tmp_path):
    made = make_vdif(threads=(0,), channels=2)
    made.levels[:, 0, 8:16] = (
        (np.frombuffer(FILL, np.uint8)[:, None] >> [0, 2, 4, 6] & 3).reshape(8, 2).T
    )
    check(make_vdif(made.levels, threads=(0,), channels=2), tmp_path / "a")


def test_edv4_masks(tmp_path):
    made = make_vdif(threads=(0,), channels=8, extended=(4 << 24 | 4 << 16, 0xACABFEED, 15, 0))
    for slot, mask in ((3, 0b1101), (4, 0b0110), (30, 0)):
        made.frames[slot][0] = with_word(made.frames[slot][0], 6, lambda _, mask=mask: mask)
        made.lose(slot, channels=[c for c in range(8) if not mask >> c // 2 & 1])
    notes, _ = check(made, tmp_path / "a", pairs=[(0, 1), (2, 3), (4, 5), (6, 7)])
    assert "2 frame(s) with channels masked" in notes


def test_sequence_numbers_before_frames(tmp_path):
    for made, options in ((make_vdif(), {}), (make_mark5b(tmp_path / "a"), MARK5B)):
        frames = [struct.pack("<Q", 900 + i) + frame for i, frame in enumerate(made.flat())]
        assert "lost" not in check(made, tmp_path / "a", frames, **options)[0]


@pytest.mark.parametrize("skip", [1, 8, 31, 100, 231])
def test_start_in_mid_frame(tmp_path, skip):
    for made, options in ((make_vdif(), {}), (make_mark5b(tmp_path / "a"), MARK5B)):
        made.frames[0][0] = made.frames[0][0][skip:]
        made.lose(0)
        check(made, tmp_path / "a", **options)


@pytest.mark.parametrize(
    ("kept", "zeros"), [(5, 0), (100, 0), (100, 132), (100, 5000), (232, 77), (232, 5000)]
)
def test_cut_or_padded_tail(tmp_path, kept, zeros):
    made = make_vdif()
    made.frames[-1][1] = made.frames[-1][1][:kept] + bytes(zeros)
    if kept < 232:
        made.lose(-1, 1)
    check(made, tmp_path / "a")


def test_bytes_lost_across_a_header_cost_both_frames(tmp_path):
    made = make_vdif(threads=(0,), channels=2)
    made.frames[9][0], made.frames[10][0] = made.frames[9][0][:150], made.frames[10][0][60:]
    made.lose(9), made.lose(10)
    check(made, tmp_path / "a")


@pytest.mark.parametrize("threads", [(0, 1), (3, 11), (0, 1, 2)])
@pytest.mark.parametrize("order", ["blocks", "whole", "lagging", "reversed", "swapped", "twice"])
def test_any_order(tmp_path, order, threads):
    made = make_vdif(threads=threads)
    keys = {
        "blocks": lambda slot, thread: (slot // 16, thread, slot),
        "whole": lambda slot, thread: (thread, slot),
        "lagging": lambda slot, thread: (slot + 25 * thread, thread),
        "reversed": lambda slot, thread: (slot, -thread),
        "swapped": lambda slot, thread: (slot ^ 3, thread),
        "twice": lambda slot, thread: (slot, thread),
    }
    places = [(slot, thread) for slot in range(60) for thread in range(len(threads))]
    places = sorted(
        places + places[::7] * (order == "twice"), key=lambda place: keys[order](*place)
    )
    notes, rows = check(
        made, tmp_path / "a", [made.frames[s][t] for s, t in places], integration="1s"
    )
    assert rows.sum(axis=(1, 2, 3, 4)).tolist() == [16000] * 3
    assert ("duplicate" in notes, "lost" in notes) == (order == "twice", False)


def test_a_wrong_stamp_does_not_displace_the_right_frame(tmp_path):
    made = make_vdif()
    made.frames[5][0] = with_word(made.frames[5][0], 0, lambda w: w + 1)
    made.lose(5)
    check(made, tmp_path / "a")


@pytest.mark.parametrize("absent", [range(25), range(35, 60)])
def test_a_thread_that_starts_late_or_ends_early(tmp_path, absent):
    made = make_vdif(threads=range(4))
    for slot in absent:
        made.frames[slot][3] = b""
        made.lose(slot, 3)
    assert len(check(made, tmp_path / "a", pairs=[(0, 1), (2, 3)], integration="1s")[1]) == 3


@pytest.mark.parametrize("slots", [30, 60])
def test_a_lost_last_frame_does_not_spoil_the_rate(qcorr, tmp_path, slots):
    made = make_vdif(slots=slots)
    made.frames[19] = [b"", b""]
    rows = qcorr("correlate", made.write(tmp_path / "a")).rows
    assert (rows.n[0], rows.duration[0], rows["flags"].tolist()[:2]) == (15200, 1, ["lost", ""])


def test_one_frame_a_second(qcorr, tmp_path):
    rows = qcorr("correlate", make_vdif(per_second=1, slots=9).write(tmp_path / "a")).rows
    assert (rows.n.tolist(), set(rows.duration)) == ([800] * 9, {1})


@pytest.mark.parametrize(("gap", "n_rows"), [(10, 13), (10**7, 6)])
def test_gaps(qcorr, tmp_path, gap, n_rows):
    first, later = make_vdif(), make_vdif(second=1000 + gap, seed=1)
    run = qcorr("correlate", first.write(tmp_path / "a", first.flat() + later.flat()))
    empty = run.rows[run.rows.n == 0]
    assert (len(run.rows), run.rows.n.sum()) == (n_rows, 96000)
    assert empty.rho.isna().all() and (empty["flags"] == "lost").all()
    assert ("no rows are written" in run.err) == (gap > 1000)


def test_only_invalid_frames(qcorr, tmp_path):
    made = make_vdif()
    made.write(tmp_path / "a", [with_word(f, 0, lambda w: w | 1 << 31) for f in made.flat()])
    qcorr("correlate a").refused(1, "no whole, valid frame")


def through_a_pipe(path, data):
    os.mkfifo(path)

    def feed():
        with path.open("wb") as pipe:
            pipe.write(data)

    threading.Thread(target=feed, daemon=True).start()
    return path


@pytest.mark.parametrize("seed", range(60))
def test_random_mixtures_of_damage(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    n_threads = int(random.choice([1, 2, 4]))
    made = make_vdif(threads=range(n_threads), channels=4 // n_threads, slots=200, seed=seed)
    spoilers = list(VDIF_SPOILERS.values())[:-1]
    # Apart, since a frame is checked against its neighbours.
    for slot in random.choice(np.arange(2, 200, 4), 12, replace=False):
        thread = int(random.integers(n_threads))
        made.frames[slot][thread] = spoilers[random.integers(len(spoilers))][0](
            made.frames[slot][thread], 32
        )
        made.lose(slot, thread)
    for slot in random.choice(np.arange(4, 190, 4), 6, replace=False):
        made.frames[slot], made.frames[slot + 4] = (
            made.frames[slot + 4],
            made.frames[slot] * int(random.integers(1, 3)),
        )
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", int(random.integers(300, 30000)))
    monkeypatch.setattr(frame_index, "BATCH_BYTES", int(random.integers(300, 30000)))
    monkeypatch.setattr(frame_index, "_PIPE_BATCH_BYTES", int(random.integers(300, 30000)))
    monkeypatch.setattr(byte_sources, "_COPY_BYTES", int(random.integers(300, 30000)))
    monkeypatch.setattr(pipes, "_PAGE_BYTES", int(random.integers(300, 30000)))
    data = b"".join(made.flat())
    path = through_a_pipe(tmp_path / "a", data) if seed % 2 else made.write(tmp_path / "a")
    found = count(path, pairs="0:1,3:2", integration="777samples", workers=1 + seed % 3)
    parts = [slice(at, at + 777) for at in range(0, made.levels.shape[-1], 777)]
    assert np.array_equal(found, [made.expected([(0, 1), (3, 2)], part=part) for part in parts])


@pytest.fixture
def as_if_large(monkeypatch):
    """Scale the header scan and the reorder limit down, so that a small file is only sampled."""
    monkeypatch.setattr(header_scan, "_END_BYTES", 4096)
    monkeypatch.setattr(header_scan, "_SPOT_BYTES", 1024)
    monkeypatch.setattr(frame_index, "BATCH_BYTES", 8192)
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", 8192)
    for module in (header_scan, framed_recording):
        monkeypatch.setattr(module, "reorder_limit", lambda source, format: 60000)


@pytest.mark.usefixtures("as_if_large")
def test_a_sampled_file_with_blocks_holes_and_a_late_thread(tmp_path):
    made = make_vdif(threads=range(4), slots=2000, per_second=200)
    for slot, thread in [*((slot, 1) for slot in range(701)), (900, 0), (1500, 2)]:
        made.frames[slot][thread] = b""
        made.lose(slot, thread)
    check(made, tmp_path / "a", pairs=[(0, 1), (2, 3)])
    assert np.array_equal(count(tmp_path / "a", pairs="0:1")[0], made.expected(PAIR))
    places = sorted(np.ndindex(2000, 4), key=lambda place: (place[0] // 40, place[1]))
    check(made, tmp_path / "a", [made.frames[s][t] for s, t in places], pairs=[(0, 1), (2, 3)])
    found = count(tmp_path / "a", start="5.01s", duration="2s")[0]
    assert np.array_equal(found, made.expected([(0, 1), (2, 3)], part=slice(801600, 1121600)))


@pytest.mark.usefixtures("as_if_large")
def test_disorder_past_the_limit_is_refused(tmp_path):
    made = make_vdif(slots=2000, per_second=200)
    made.write(tmp_path / "a", made.flat()[::2] + made.flat()[1::2])
    with pytest.raises(QcorrError, match="out of order"):
        open_named_recordings(Request((str(tmp_path / "a"),)))
    frames = made.flat()
    made.write(
        tmp_path / "a", frames[:1000] + frames[1040:3000] + frames[1000:1040] + frames[3000:]
    )
    with pytest.raises(QcorrError, match="out of order"):
        count(tmp_path / "a", integration="1s")


def test_start_does_not_read_what_lies_before(tmp_path, monkeypatch):
    made = make_vdif(payload=8000, slots=50, per_second=50)
    with (tmp_path / "a").open("wb") as file:
        for second in range(250):
            file.write(b"".join(with_word(f, 0, lambda w, s=second: w + s) for f in made.flat()))
    read = []
    original = byte_sources.Files.read_into
    monkeypatch.setattr(byte_sources, "_may_map", False)
    monkeypatch.setattr(
        byte_sources.Files, "read_into", lambda *a: read.append(original(*a)) or read[-1]
    )
    for start in ("245s", "2020-01-01T00:20:45"):
        read.clear()
        assert np.array_equal(
            count(tmp_path / "a", start=start, duration="1s")[0], made.expected(PAIR)
        )
        assert sum(read) < (tmp_path / "a").stat().st_size / 5
