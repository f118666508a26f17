"""Check what DADA, GUPPI and Mark4 share: zeros, parts, pipes, workers and seeking."""

import json
import pickle

import numpy as np
import pytest

from qcorr_cli.compilation import when_to_compile
from qcorr_cli.errors import QcorrError
from qcorr_cli.execution.task_runner import INLINE
from qcorr_cli.recording.blocks import array_unpacking, block_recording
from qcorr_cli.recording.containers import byte_sources, pipes
from qcorr_cli.recording.opening import open_recordings
from qcorr_cli.recording.recording_interface import ReadingHints
from tests.recording.block_files import (
    dada,
    dada_parts,
    fuzz_originals,
    guppi,
    mark4,
    mark4_noise,
    piped,
    save,
    signed,
    sky,
    tables,
)
from tests.support import FILL, assert_not_inflated, count, radiometer_error


def validity(path, n):
    (opened,) = open_recordings([str(path)], ReadingHints(), [None])
    extent = pickle.loads(pickle.dumps(opened.cursor([0], 0, INLINE.map).take(0, n)))
    return extent.load(0, n).decode(np.arange(opened.description.n_streams), 0, n)[1]


def blank(codes, valid, where):
    """Zero these (polarization, channel, time), between samples that are not zero by chance."""
    polarization, channel, time = where
    codes[polarization, channel, :, max(time.start - 1, 0) : time.stop + 1] |= 1
    codes[polarization, channel, :, time] = 0
    valid[where] = False


def test_lost_packets_are_left_out_and_reported(qcorr, tmp_path):
    codes, valid = signed(sky([0.6], 32768)), np.ones((2, 1, 32768), bool)
    for start in range(0, 32768, 10240):
        blank(codes, valid, (1, 0, slice(start, start + 2048)))
    run = qcorr("correlate", save(tmp_path / "a", dada(codes)))
    (row,) = run.rows.itertuples()
    assert (row.n, row.flags) == (24576, "lost") and abs(row.rho - 0.6) < 4 * row.rho_err
    assert_not_inflated(row.rho_err, radiometer_error(24576, 0.6, 8, True))
    assert "8,192 sample(s) lost to runs of zeros" in run.err
    assert qcorr("correlate a --pairs 0:0").rows.n[0] == 32768
    assert "2,048 sample(s)" in json.loads(qcorr("info a --json --duration 9ms").out)["damage"]


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize(
    ("bits", "sigma", "smoothing"),
    [(8, 0.13, 1), (8, 0.25, 1), (8, 0.5, 1), (8, 0.5, 40), (8, 2, 200), (4, 0.3, 1), (2, 1, 60)],
)
def test_weak_or_slow_noise_is_never_lost(tmp_path, parts, bits, sigma, smoothing):
    white = np.random.default_rng(0).standard_normal((2, 8, parts, 8192 + smoothing)).cumsum(-1)
    volts = (white[..., smoothing:] - white[..., :-smoothing]) * sigma / np.sqrt(smoothing)
    volts[:, 3] = 0  # a channel that is switched off is `dead`, not lost
    codes = signed(np.rint(volts).astype(int) + 2 ** (bits - 1), bits)
    if bits == 2:
        codes = np.digitize(volts, [-1, 0, 1])
    assert validity(save(tmp_path / "a", dada(codes, bits, ORDER="TPF")), 8192).all()


@pytest.mark.parametrize(("bits", "sigma"), [(8, 0.45), (4, None), (2, None), (16, None)])
def test_long_runs_are_lost_at_any_depth_and_in_weak_noise(tmp_path, bits, sigma):
    levels, valid = sky([0.6], 8192, bits, sigma=sigma), np.ones((2, 1, 8192), bool)
    codes = levels if bits == 2 else signed(levels, bits)
    blank(codes, valid, (0, 0, slice(3001, 4027)))
    path = save(tmp_path / "a", dada(codes, bits, ORDER="TPF"))
    assert np.array_equal(validity(path, 8192), valid[:, 0])


def test_a_packet_of_many_channels_may_cover_two_samples(tmp_path):
    codes, valid = signed(sky([0.6] * 64, 512)), np.ones((2, 64, 512), bool)
    blank(codes, valid, (1, slice(None), slice(100, 102)))
    blank(codes, valid, (0, slice(4, 8), slice(256, 512)))
    path = save(tmp_path / "a", *guppi(codes, 2))
    assert np.array_equal(validity(path, 512), valid.reshape(128, -1))


def test_a_pipe_that_begins_with_zeros(tmp_path):
    levels, valid = sky([0.6], 16384), np.ones((2, 1, 16384), bool)
    blank(levels, valid, (slice(None), 0, slice(0, 8192)))
    with piped(tmp_path, dada(levels, TSAMP=1000)) as pipe:
        assert np.array_equal(count(pipe)[0], tables(levels, valid=valid))


def random_arrays(random, n_blocks):
    """Return DADA or GUPPI blocks with lost packets, their levels, validity, depth and options."""
    bits, parts = int(random.choice([2, 4, 4, 8])), int(random.choice([1, 2]))
    is_guppi, n_channels, n = random.random() < 0.5, int(random.choice([1, 2, 6])), n_blocks * 1024
    parts = 2 if is_guppi and n_channels > 1 else parts
    is_signed = bits > 2 and random.random() < 0.7
    codes = sky([0.5] * n_channels, n, bits, parts, random.integers(1000))
    codes, valid = signed(codes, bits) if is_signed else codes, np.ones((2, n_channels, n), bool)
    for damaged in random.choice(n_blocks, 2, replace=False):
        start = damaged * 1024 + int(random.integers(1, 200))
        blank(
            codes,
            valid,
            (random.integers(2), random.integers(n_channels), slice(start, start + 300)),
        )
    levels = signed(codes, bits) if is_signed else 3 - codes if is_guppi and bits == 2 else codes
    if is_guppi:
        order, high_first = str(random.choice(["FTPD", "TFPD"])), is_signed or bits == 2
        return (
            guppi(codes, n_blocks, bits, order=order, high_first=high_first),
            levels,
            valid,
            bits,
            {},
        )
    order, heap = "".join(random.permutation(list("TFP"))), int(random.choice([4, 64, 1024]))
    blocks = dada_parts(codes, n_blocks, bits, order=order + "D", heap=heap)
    return blocks, levels, valid, bits, {"order": f"{order}{heap}"}


def random_tracks(random, n_blocks):
    """Return Mark4 frames with a run of fill, their levels, validity, depth and options."""
    bits, fan_out = int(random.choice([1, 2])), int(random.choice([1, 2]))
    levels, valid = mark4_noise(8, bits, fan_out, n_blocks, random.integers(1000))
    blocks, k, at = (
        mark4(levels, bits, fan_out),
        random.integers(n_blocks),
        random.integers(200, 9000),
    )
    blocks[k] = blocks[k][:at] + FILL * 50 + blocks[k][at + 200 :]
    valid[:, (20000 * k + at) * fan_out :][:, : 200 * fan_out] = False
    return blocks, levels[:, None], valid, bits, {}


@pytest.mark.parametrize("seed", range(32))
def test_format_layout_depth_parts_and_losses_change_nothing(tmp_path, monkeypatch, seed):
    random, n_blocks = np.random.default_rng(seed), 12
    make = random_tracks if seed % 8 == 0 else random_arrays
    blocks, levels, valid, bits, options = make(random, n_blocks)
    missing = int(random.integers(1, n_blocks - 1))
    valid.reshape(-1, n_blocks, valid.shape[-1] // n_blocks)[:, missing] = False
    del blocks[missing]
    monkeypatch.setattr(byte_sources, "_may_map", seed % 2 == 0)
    monkeypatch.setattr(pipes, "_PAGE_BYTES", 4096)
    monkeypatch.setattr(when_to_compile, "WORTH_COMPILING", random.choice([0, 1 << 30]))
    monkeypatch.setattr(array_unpacking, "_MAX_WHOLE_ROW_BYTES", int(random.choice([8, 1 << 14])))
    monkeypatch.setattr(array_unpacking, "_LOAD_BYTES", int(random.integers(2000, 20000)))
    monkeypatch.setattr(block_recording, "_MAX_BATCH_FINDINGS", int(random.integers(1, 9)))
    first = int(valid.any(axis=tuple(range(valid.ndim - 1))).argmax())
    skip, length = (int(random.uniform(0.05, 0.5) * valid.shape[-1]) for _ in range(2))
    skip *= random.random() < 0.6
    valid[..., : first + skip] = valid[..., first + skip + 2 * length :] = False
    options |= {"pairs": "halves", "start": f"{skip}samples", "duration": f"{2 * length}samples"}
    options["workers"] = int(random.integers(1, 4))
    if seed % 3 == 0:
        with piped(tmp_path, b"".join(blocks)) as pipe:
            found = count(pipe, **options)
    else:
        cuts = [0, *np.unique(random.integers(1, len(blocks), seed % 4)), len(blocks)]
        for k, name in enumerate(random.permutation(len(cuts) - 1)):
            save(tmp_path / "scan" / f"part{name}", *blocks[cuts[k] : cuts[k + 1]])
        found = count(tmp_path / "scan", **options)
    assert np.array_equal(found[0], tables(levels, bits, valid))


@pytest.mark.parametrize(("n_channels", "heap"), [(1, 4), (3, 4), (3, 4096)])
def test_the_kernels_reorder_arrays(tmp_path, monkeypatch, n_channels, heap):
    monkeypatch.setattr(when_to_compile, "WORTH_COMPILING", 0)
    levels = sky([0.5] * n_channels, 16384, parts=1)
    path = save(tmp_path / "a", dada(signed(levels), order="FPTD", heap=heap))
    assert np.array_equal(count(path, order=f"FPT{heap}")[0], tables(levels))


def test_the_kernel_reorders_tracks(tmp_path, monkeypatch):
    monkeypatch.setattr(when_to_compile, "WORTH_COMPILING", 0)
    levels, valid = mark4_noise(64, 2, 4, 2)
    found = count(save(tmp_path / "a", *mark4(levels, 2, 4)), pairs="halves")
    assert np.array_equal(found[0], tables(levels[:, None], 2, valid))


def test_a_late_start_reads_little(tmp_path):
    codes = signed(sky([0.5], 2048))
    path = save(tmp_path / "a", *(guppi(codes, 1, PKTIDX=4 * k)[0] for k in range(512)))
    (opened,) = open_recordings([str(path)], ReadingHints(), [None])
    cursor = opened.cursor([0], 500 * 2048, INLINE.map)
    assert cursor.next_sample(500 * 2048) == 500 * 2048
    assert opened.bytes_read() < path.stat().st_size / 4


@pytest.mark.parametrize(("content", "frame", "reading"), fuzz_originals(), ids=lambda _: "")
def test_mutants_are_read_or_refused(tmp_path, content, frame, reading):
    random, outcomes = np.random.default_rng(0), []
    hints = ReadingHints(order=reading.get("order"))
    for n_changes in range(8):
        mutant = bytearray(content)
        for at in random.integers(0, min(frame, 1300), n_changes):
            mutant[at] = random.choice(list(b"0129- \n\xff"))
        try:
            (opened,) = open_recordings([str(save(tmp_path / "a", mutant))], hints, [None])
            start = opened.description.starts[0]
            extent = opened.cursor([0], start, INLINE.map).take(start, start + 4096)
            outcomes.append(len(extent.load(start, start + 4096).runs))
        except QcorrError as error:
            assert n_changes and "Check that it is whole" not in str(error)
    assert outcomes[0]
