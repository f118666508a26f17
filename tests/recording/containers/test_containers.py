"""Recordings on many disks and in many files give the tables of the samples that are there."""

import pickle
import struct

import numpy as np
import pytest

from qcorr_cli.correlator import configuration
from qcorr_cli.errors import QcorrError
from qcorr_cli.execution.task_runner import INLINE
from qcorr_cli.job_request import Request
from qcorr_cli.observation.input_opening import open_named_recordings
from qcorr_cli.recording.containers import byte_sources, mark6
from qcorr_cli.recording.frames import frame_index, framed_recording, header_scan
from tests.recording.disk_files import cuts_of, random_disks, save, write_flexbuff, write_mark6
from tests.support import FILL, Notes, count, make_mark5b, make_vdif

PAIR = [(0, 1)]
FRAME = 232
WRITERS = {
    "Mark6 1": lambda *a, **k: write_mark6(*a, version=1, **k),
    "Mark6 2": write_mark6,
    "FlexBuff": write_flexbuff,
}


def check(name, made, pairs=PAIR, part=slice(None), **options):
    notes = Notes()
    found = count(name, reporter=notes, pairs=",".join(f"{x}:{y}" for x, y in pairs), **options)
    assert np.array_equal(found.sum(axis=0), made.expected(pairs, part=part)), notes.text
    return notes.text


def thread_bytes(made, thread, slots=slice(None)):
    return b"".join(frames[thread] for frames in made.frames[slots])


def lose_disk(made, places, cuts, disks, disk):
    """`places` are the (slot, thread) of the frames as they were written."""
    ends = np.cumsum([len(made.frames[slot][thread]) for slot, thread in places])
    for (slot, thread), end in zip(places, ends, strict=True):
        start = end - len(made.frames[slot][thread])
        if any(d == disk and a < end and start < b for (a, b), d in zip(cuts, disks, strict=True)):
            made.lose(slot, thread)


@pytest.fixture
def as_if_large(monkeypatch):
    """Scale the header scan and the reorder limit down, so that small files are only sampled."""
    monkeypatch.setattr(header_scan, "_END_BYTES", 4096)
    monkeypatch.setattr(header_scan, "_SPOT_BYTES", 1024)
    monkeypatch.setattr(header_scan, "_N_SPOTS", 8)
    monkeypatch.setattr(frame_index, "BATCH_BYTES", 8192)
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", 16000)
    for module in (header_scan, framed_recording):
        monkeypatch.setattr(module, "reorder_limit", lambda source, format: 20000)


@pytest.mark.parametrize("block", [7 * FRAME, 1000])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_whole_set_loses_nothing(tmp_path, kind, block):
    made = make_vdif()
    data = b"".join(made.flat())
    cuts = cuts_of(len(data), block)
    name = WRITERS[kind](tmp_path, data, cuts, random_disks(len(cuts)))
    assert check(name, made) == ""
    assert check(tmp_path, made) == ""


@pytest.mark.parametrize("skew", [0, 100])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_missing_disk(tmp_path, kind, skew):
    """With a skew, the frames on both sides of a missing block line up as if they were one."""
    made = make_vdif()
    made.frames[0][0] = made.frames[0][0][skew:]
    made.lose(0, 0, slice(None if skew else 0))
    data = b"".join(made.flat())
    cuts = cuts_of(len(data), 5 * FRAME)
    disks = random_disks(len(cuts))
    lose_disk(made, list(np.ndindex(60, 2)), cuts, disks, 3)
    notes = check(WRITERS[kind](tmp_path, data, cuts, disks, without=3), made, sample_rate="16kHz")
    assert f"{disks.count(3)} of the 24 " in notes and "every disk" in notes


def test_mark5b_in_mark6_blocks_of_half_frames(tmp_path):
    made = make_mark5b(tmp_path / "a")
    data = b"".join(made.flat())
    cuts = cuts_of(len(data), 3 * 5008)
    name = write_mark6(tmp_path, data, cuts, random_disks(len(cuts)))
    assert "lost" not in check(name, made, format=["Mark5B-0.32-8-2"])


@pytest.mark.parametrize(
    "header", [(-1, 1168), (9000, 1168), (4, 0), (4, 1176), (4, 1 << 30), (-7, -7)], ids=str
)
def test_a_damaged_block_header_costs_nothing(tmp_path, header):
    made = make_vdif()
    data = b"".join(made.flat())
    name = write_mark6(tmp_path, data, cuts_of(len(data), 5 * FRAME), [0, 1] * 12)
    with (tmp_path / "0/data/scan.vdif").open("r+b") as file:
        file.seek(20 + 2 * 1168)
        file.write(struct.pack("<2i", *header))
    assert "lost" not in check(name, made)


def test_a_disk_that_ends_in_zeros_or_in_mid_block(tmp_path):
    made = make_vdif()
    data = b"".join(made.flat())
    name = write_mark6(tmp_path, data, cuts_of(len(data), 5 * FRAME), [0, 1] * 12)
    padded, cut = tmp_path / "0/data/scan.vdif", tmp_path / "1/data/scan.vdif"
    padded.write_bytes(padded.read_bytes() + bytes(5000))
    cut.write_bytes(cut.read_bytes()[:-100])
    made.lose(59, 1)
    notes = check(name, made)
    assert "last 5,000 bytes" in notes and "1 cut short" in notes


def test_mark6_refusals(qcorr, tmp_path, monkeypatch):
    data = b"".join(make_vdif().flat())
    cuts = cuts_of(len(data), 5 * FRAME)
    write_mark6(tmp_path / "twice", data, cuts, [0, 1] * 12)
    write_mark6(tmp_path / "twice", data, cuts, [2, 3] * 12)
    qcorr("correlate twice").refused(1, "same numbers")
    save(tmp_path / "new", struct.pack("<5I", 0xFEED6666, 3, 1168, 0, 232) + data)
    qcorr("correlate new").refused(1, "Mark6", "version 3")
    save(tmp_path / "bare", struct.pack("<5I", 0xFEED6666, 2, 1168, 0, 232))
    qcorr("correlate bare").refused(1, "without any block")
    monkeypatch.setattr(mark6, "MAX_BLOCKS", 20)
    qcorr("correlate twice/[01]/data").refused(1, "more than 20 blocks")


@pytest.mark.parametrize("kind", ["Mark6 2", "FlexBuff"])
def test_a_recorders_scans_are_not_mixed(qcorr, tmp_path, kind):
    for name, second in (("no1", 1000), ("no2", 1003)):
        data = b"".join(make_vdif(second=second).flat())
        WRITERS[kind](tmp_path / "m", data, cuts_of(len(data), 30 * FRAME), range(4), name=name)
    qcorr("correlate m").refused(1, "2 scans: no1, no2")


def test_plain_scans_in_one_folder_get_a_note(qcorr, tmp_path):
    for name, second in (("no1", 1000), ("no2", 1060)):
        save(tmp_path / "m" / name, b"".join(make_vdif(second=second).flat()))
    run = qcorr("correlate m --integration all")
    assert "2 scans" in run.err and "no2 starts at 2020-01-01T00:17:40" in run.err


def test_a_file_of_another_format_is_named(tmp_path):
    made = make_vdif()
    made.write(tmp_path / "a"), make_mark5b(tmp_path / "b", slots=3)
    assert "left out b" in check(tmp_path, made)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("sizes", [(10**6, 10**6), (90 * FRAME, 70 * FRAME), (20001, 20001)])
@pytest.mark.parametrize("pattern", ["t{thread}_part{part}", "part{part}_t{thread}"])
@pytest.mark.parametrize("ids", [(0, 1), (5, 5)])
def test_a_file_for_each_thread_past_the_reorder_limit(tmp_path, ids, pattern, sizes):
    made = make_vdif(threads=ids, slots=400, per_second=100)
    for slot in range(130, 140):
        made.frames[slot][1] = b""
        made.lose(slot, 1)
    for thread, size in enumerate(sizes):
        data = thread_bytes(made, thread)
        for part, (start, stop) in enumerate(cuts_of(len(data), size)):
            save(tmp_path / pattern.format(thread=thread, part=part), data[start:stop])
    notes = check(tmp_path, made)
    assert "lost 10 of 800 frames (10 missing)." in notes
    assert ("separate threads" in notes) == (ids == (5, 5))
    assert "lost" not in check(
        tmp_path, made, part=slice(240000, 280000), start="3", duration="0.5"
    )


def test_files_that_share_or_repeat_the_frames_of_a_thread(tmp_path):
    made = make_vdif()
    for name, slots in (("even", slice(0, 60, 2)), ("odd", slice(1, 60, 2)), ("copy", slice(30))):
        made.write(tmp_path / name, [frame for frames in made.frames[slots] for frame in frames])
    assert check(tmp_path, made).endswith(": 60 duplicate frame(s) ignored.\n")


def test_two_stations_in_one_folder_are_refused(qcorr, tmp_path):
    save(tmp_path / "m/a", b"".join(make_vdif().flat()))
    save(tmp_path / "m/b", b"".join(f[:12] + b"xX" + f[14:] for f in make_vdif(seed=1).flat()))
    qcorr("correlate m").refused(1, "mixes stations")


def test_files_of_other_threads_are_not_read(tmp_path):
    made = make_vdif(threads=range(3), payload=1000)
    for thread in range(3):
        save(tmp_path / str(thread), thread_bytes(made, thread))
    (found,) = open_named_recordings(Request((str(tmp_path),)))
    (tmp_path / "1").unlink()
    assert len(found.cursor([0, 2], 0, INLINE.map).read(0, 48000).runs) == 24
    with pytest.raises(QcorrError, match="cannot read"):
        found.cursor([0, 1], 0, INLINE.map).take(0, 48000)


def test_a_worker_is_sent_only_the_chunks_that_it_needs(tmp_path):
    made = make_vdif(slots=300)
    data = b"".join(made.flat())
    name = write_flexbuff(tmp_path, data, cuts_of(len(data), 696), random_disks(200))
    (found,) = open_named_recordings(Request((str(name),)))

    def far_away(function, tasks):
        return (function(pickle.loads(pickle.dumps(task))) for task in tasks)

    sent = pickle.dumps(found.cursor([0, 1], 0, far_away).take(80000, 81600))
    assert sent.count(b"scan.0") <= 3
    levels, _ = pickle.loads(sent).load(80000, 81600).decode([0, 1], 80000, 81600)
    assert np.array_equal(levels, made.levels[..., 80000:81600])


@pytest.mark.parametrize("seed", range(30))
def test_random_containers_parts_and_losses(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    n_threads, bits = int(random.choice([1, 2, 4])), int(random.choice([1, 2, 4]))
    made = make_vdif(threads=range(n_threads), channels=4 // n_threads, bits=bits, seed=seed)
    for slot in random.choice(np.arange(2, 58), 8, replace=False):
        thread, kind = int(random.integers(n_threads)), random.integers(3)
        frame, eighth = made.frames[slot][thread], made.frame_samples // 25
        spoilt = b"", frame[:3] + b"\x80" + frame[4:], frame[:72] + FILL * 4 + frame[88:]
        made.frames[slot][thread] = spoilt[kind]
        made.lose(slot, thread, slice(5 * eighth, 7 * eighth) if kind == 2 else slice(None))
    # Each group of threads has its own recorder.
    for index, threads in enumerate(np.array_split(range(n_threads), min(seed % 3 + 1, n_threads))):
        places = [(slot, thread) for slot in range(60) for thread in threads.tolist()]
        data = b"".join(made.frames[slot][thread] for slot, thread in places)
        cuts = cuts_of(len(data), int(random.integers(3, 12)) * random.choice([FRAME, 211]))
        disks, kind = random_disks(len(cuts), seed), random.choice([*WRITERS, "plain"])
        if kind == "plain":
            for part, (start, stop) in enumerate(cuts):
                save(tmp_path / "disk0" / "plain" / f"t{index}-{part}.vdif", data[start:stop])
        else:
            without = random.choice([3, None])
            lose_disk(made, places, cuts, disks, without)
            WRITERS[kind](tmp_path, data, cuts, disks, name=f"s{index}", without=without)
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", int(random.integers(3000, 30000)))
    monkeypatch.setattr(frame_index, "BATCH_BYTES", int(random.integers(1000, 30000)))
    monkeypatch.setattr(byte_sources, "_may_map", seed % 2 == 0)
    monkeypatch.setattr(byte_sources, "_MIN_MAPPED_BYTES", 1)
    monkeypatch.setattr(byte_sources, "_MAX_READ_GAP_BYTES", int(random.choice([0, 500, 30000])))
    rate, workers = str(20 * made.frame_samples), 1 + seed % 2
    check(tmp_path / "*/*/*", made, [(0, 1), (3, 2)], sample_rate=rate, workers=workers)
