"""Check clean recordings of every format against baseband's own decoding."""

import shutil
import struct

import astropy.units as u
import baseband
import numpy as np
import pytest
from astropy.time import Time
from baseband import data, vdif

from qcorr_cli.compilation import when_to_compile
from qcorr_cli.correlator import configuration
from qcorr_cli.recording.containers import byte_sources
from qcorr_cli.recording.frames import frame_index
from tests.support import (
    VGOS,
    Notes,
    correlated,
    count,
    count_table,
    make_mark5b,
    make_vdif,
    needs_vgos,
    noise,
    quantize,
    vdif_header,
)

SYNC = 0xACABFEED


def decoded_tables(path, pairs, **options):
    with baseband.open(path, "rs", squeeze=False, **options) as stream:
        values, bits = stream.read(), stream.bps
    values = values.reshape(len(values), -1).T
    parts = np.stack([values.real, values.imag], 1) if np.iscomplexobj(values) else values[:, None]
    if bits == 8:
        levels = np.rint(parts * 35.5 + 127.5 if "vdif" in str(path) else parts + 128).astype(int)
    else:
        parts = parts[..., parts[0, 0] != 0] if bits < 4 else parts
        levels = np.searchsorted(
            {1: [0], 2: [-2, 0, 2], 4: (np.arange(15) - 7.5) / 2.95}[bits], parts
        )
    return np.array([count_table(levels[i], levels[j], 2**bits, 2**bits) for i, j in pairs])


def adjacent(n):
    return [(i, i + 1) for i in range(0, n, 2)]


MARK4 = {"decade": 2010}


@pytest.mark.parametrize(
    ("name", "pairs", "theirs", "ours"),
    [
        ("VDIF", adjacent(8), {}, {}),
        ("BPS1_VDIF", adjacent(16), {"sample_rate": 8 * u.MHz}, {}),
        ("AROCHIME_VDIF", [(i, i + 1024) for i in range(1024)], {"sample_rate": 390625 * u.Hz}, {}),
        ("MARK5B", adjacent(8), {"nchan": 8, "kday": 56000}, {"format": ["Mark5B-512-8-2"]}),
        ("MARK4", adjacent(8), MARK4, {}),
        ("MARK4_16TRACK", adjacent(2), MARK4, {}),
        ("MARK4_32TRACK", adjacent(4), MARK4, {}),
        ("MARK4_32TRACK_FANOUT2", adjacent(8), MARK4, {}),
        ("MARK4_64TRACK_FANOUT2_FT", adjacent(16), MARK4, {}),
        ("DADA", [(0, 1)], {}, {}),
        ("MEERKAT_DADA", [(0, 1)], {}, {}),
        ("PUPPI", [(i, i + 4) for i in range(4)], {}, {}),
    ],
)
def test_baseband_samples(qcorr, name, pairs, theirs, ours):
    path = getattr(data, f"SAMPLE_{name}")
    assert np.array_equal(count(path, **ours)[0], decoded_tables(path, pairs, **theirs))
    rows = qcorr("correlate", path, *(["--format"] + ours["format"] if ours else [])).rows
    assert not rows["flags"].str.contains("lost").any()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("VLBI_VDIF", ["do not overlap", "2014-01-01", "2014-06-16", "--pairs"]),
        ("MWA_VDIF", ["two's complement", "--signed"]),
        ("DRAO_CORRUPT", ["5 bits"]),
        ("MARK5B", ["--format"]),
        ("BLC", ["GUPPI", "ends before its first frame"]),
        ("VEGAS", ["GUPPI", "ends before its first frame"]),
        ("GSB_RAWDUMP", ["not VDIF, Mark5B"]),
        ("GSB_RAWDUMP_HEADER", ["not VDIF, Mark5B"]),
        ("GSB_PHASED_HEADER", ["not VDIF, Mark5B"]),
    ],
)
def test_refused_samples(qcorr, name, words):
    qcorr("correlate", getattr(data, f"SAMPLE_{name}")).refused(1, *words)


def test_signed_samples(qcorr):
    raw = np.fromfile(data.SAMPLE_MWA_VDIF, np.int8).reshape(10, -1)[:, 32:].reshape(-1, 2, 2)
    levels = raw.transpose(1, 2, 0).astype(int) + 128
    assert np.array_equal(
        count(data.SAMPLE_MWA_VDIF, signed=True)[0, 0], count_table(*levels, 256, 256)
    )
    qcorr("correlate", data.SAMPLE_AROCHIME_VDIF, "--signed").refused(1, "Leave out --signed")


def test_signed_is_not_for_the_few_bit_partner(tmp_path):
    many, few = make_vdif(bits=8, payload=800), make_vdif(seed=1)
    make_vdif(many.levels ^ 128, bits=8, payload=800).write(tmp_path / "a")
    found = count(tmp_path / "a", few.write(tmp_path / "b"), signed=True)
    assert np.array_equal(found[0], many.expected([(0, 0), (1, 1)], few))


@needs_vgos
@pytest.mark.parametrize("station", ["gs", "k2"])
def test_vgos_recordings(station):
    raw = np.fromfile(VGOS / f"vgos_{station}.vdif", np.uint8)[: 95 * 32800].reshape(95, -1)
    words = np.ascontiguousarray(raw[:, 32:]).view("<u4").ravel()
    values = vdif.VDIFPayload(words, sample_shape=(64,), bps=2, complex_data=True).data.T
    levels = np.searchsorted([-2, 0, 2], np.stack([values.real, values.imag], 1))
    found = count(VGOS / f"vgos_{station}.vdif", pairs="32:40,7:15")[0]
    assert np.array_equal(
        found, [count_table(levels[i], levels[j], 4, 4) for i, j in ((32, 40), (7, 15))]
    )


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
@pytest.mark.parametrize("edv", [False, 1])
def test_vdif_written_by_baseband(tmp_path, bits, edv):
    path, is_complex = tmp_path / "a.vdif", bits == 4
    header = {
        "edv": edv,
        "nchan": 2,
        "bps": bits,
        "complex_data": is_complex,
        "samples_per_frame": 320,
    }
    with vdif.open(
        path, "ws", sample_rate=32 * u.kHz, nthread=3, time=Time("2020-01-01T00:00:01"), **header
    ) as out:
        out.write(
            noise(np.random.default_rng(0), (48000, 3, 2), is_complex) * (2 if bits == 2 else 1)
        )
    expected = decoded_tables(path, adjacent(6), sample_rate=32 * u.kHz)
    assert np.array_equal(count(path, integration="1s").sum(axis=0), expected)


@pytest.mark.parametrize("bits", [1, 2])
def test_mark5b_written_by_baseband(tmp_path, bits):
    made = make_mark5b(tmp_path / "a.m5b", bits=bits)
    found = count(tmp_path / "a.m5b", format=[f"mark5b-0.32-8-{bits}"])[0]
    assert np.array_equal(found, made.expected(adjacent(8)))


@pytest.mark.parametrize("seed", range(24))
def test_layout_chunks_and_workers_change_nothing(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    bits, is_complex = int(random.choice([1, 2, 2, 4])), seed % 3 == 0
    levels = quantize(noise(np.random.default_rng(0), (8, 12800), is_complex), bits)
    n_threads = int(random.choice([1, 2, 4, 8]))
    frame_samples = int(random.choice([64, 320, 1280]))
    made = make_vdif(
        levels,
        threads=sorted(random.choice(1024, n_threads, replace=False).tolist()),
        channels=8 // n_threads,
        bits=bits,
        is_complex=is_complex,
        payload=frame_samples * bits * (1 + is_complex) // n_threads,
        per_second=5120 // frame_samples,
        extended=None if seed % 2 else (0, 0, 0, 0),
    )
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", int(random.integers(200, 30000)))
    monkeypatch.setattr(frame_index, "BATCH_BYTES", int(random.integers(200, 30000)))
    monkeypatch.setattr(byte_sources, "_COPY_BYTES", int(random.integers(200, 30000)))
    monkeypatch.setattr(byte_sources, "_may_map", seed % 4 == 0)
    monkeypatch.setattr(
        when_to_compile, "WORTH_COMPILING", random.choice([0, when_to_compile.WORTH_COMPILING])
    )
    row = int(random.integers(700, 9000))
    path = made.write(tmp_path / "a.vdif")
    found = count(
        path, pairs="0:1,7:2,4:4", integration=f"{row}samples", workers=int(random.integers(1, 5))
    )
    parts = [slice(at, at + row) for at in range(0, 12800, row)]
    assert np.array_equal(
        found, [made.expected([(0, 1), (7, 2), (4, 4)], part=part) for part in parts]
    )


def test_two_stations_that_differ_in_everything_but_rate(tmp_path):
    mark5b, notes = make_mark5b(tmp_path / "b.m5b", channels=4), Notes()
    other = make_vdif(
        threads=(0, 1), channels=2, bits=8, payload=800, per_second=100, first=7, slots=250
    )
    found = count(
        other.write(tmp_path / "a.vdif"),
        tmp_path / "b.m5b",
        format=["Mark5B-0.32-4-2"],
        reporter=notes,
    )
    expected = other.expected([(i, i) for i in range(4)], mark5b, slice(None), slice(2800, 102800))
    assert np.array_equal(found[0], expected)
    assert "assumed" not in notes.text  # the date comes from the VDIF file


@pytest.mark.parametrize("edv", [0, 1, 2, 3, 4, 0x42, 0xAB])
def test_any_edv_with_anything_in_its_words(tmp_path, edv):
    made = make_vdif(extended=(edv << 24 | 0x123456, 0xDEADBEEF, 77, 0xABADDEED))
    assert np.array_equal(count(made.write(tmp_path / "a.m5a"))[0], made.expected([(0, 1)]))


@pytest.mark.parametrize(
    ("field", "noted"), [(8, ""), (16, "holds the sample rate"), (3000, "frame counts show")]
)
def test_the_frame_counts_decide_the_rate(qcorr, tmp_path, field, noted):
    run = qcorr(
        "correlate", make_vdif(extended=(3 << 24 | field, SYNC, 0, 0)).write(tmp_path / "a")
    )
    assert run.rows.n.tolist() == [16000] * 3
    assert noted in run.err and bool(run.err) == bool(noted)


@pytest.mark.parametrize("signed", [False, True])
def test_sixteen_bits_are_scaled_on_reading(qcorr, tmp_path, signed):
    values = correlated(np.random.default_rng(0), 40000, 0.95) * [[90], [5000]]
    raw = (np.rint(values.T).astype(int) + (0 if signed else 32768)).astype("<u2").reshape(100, -1)
    frames = [
        vdif_header(9, i, 0, 1600, 2, 16, False, (0,) * 4) + raw[i].tobytes() for i in range(100)
    ]
    (tmp_path / "a").write_bytes(b"".join(frames))
    run = qcorr("correlate a", "--signed" * signed)
    assert "16-bit samples are scaled" in run.err
    assert run.rows.rho[0] == pytest.approx(np.corrcoef(values)[0, 1], abs=1e-4)
    levels = np.clip(np.rint(values).astype(int) >> [[2], [8]], -128, 127) + 128
    assert np.array_equal(
        count(tmp_path / "a", signed=signed)[0, 0], count_table(*levels[:, None], 256, 256)
    )
    assert qcorr("correlate a", "--signed" * (not signed)).code == 1


def test_threads_of_different_shapes(qcorr, tmp_path):
    narrow = make_vdif(threads=(0,), channels=2, payload=200)
    wide = make_vdif(threads=(1,), channels=4, payload=400, seed=1)
    path = narrow.write(
        tmp_path / "a", [f for pair in zip(narrow.flat(), wide.flat(), strict=True) for f in pair]
    )
    qcorr("correlate a").refused(1, "different shapes", "VDIF_200", "VDIF_400", "--format")
    formats = ["VDIF_200-0.032-2-2", "VDIF_400-0.064-4-2"]
    assert np.array_equal(count(path, format=formats[1:])[0], wide.expected(adjacent(4)))
    assert np.array_equal(
        count(path, path, format=formats)[0], narrow.expected([(0, 0), (1, 1)], wide)
    )


def test_two_stations_in_one_file_are_refused(qcorr, tmp_path):
    made = make_vdif(threads=(0,), channels=2)
    made.write(tmp_path / "a", [g for f in made.flat() for g in (f, f[:12] + b"xX" + f[14:])])
    qcorr("correlate a").refused(1, "mixes stations")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--sample-rate 32kHz", ["contradicts", "16kHz"]),
        ("--sample-rate 8kHz", ["contradicts", "16kHz"]),
        ("--sample-rate 16001", ["whole number"]),
        ("--format VDIF_8000-512-8-2", ["contradicts", "VDIF_200"]),
        ("--format VDIF_200-0.064-2-1", ["contradicts"]),
        ("--format VDIF_200-0.256-8-2", ["contradicts", "2 thread"]),
        ("--format Mark5B-512-8-2", ["contradicts"]),
        ("--format VDIF_200-0.064-2-2 --sample-rate 1MHz", ["Give one"]),
    ],
)
def test_options_that_contradict_the_file(qcorr, tmp_path, options, words):
    qcorr("correlate", make_vdif().write(tmp_path / "a"), options).refused(1, *words)


def test_options_that_contradict_short_files(qcorr):
    qcorr("correlate", data.SAMPLE_VDIF, "--sample-rate 64MHz").refused(1, "headers say 32MHz")
    qcorr("correlate", data.SAMPLE_MARK5B, "--format Mark5B-128-8-2").refused(1, "time codes")
    assert qcorr("correlate", data.SAMPLE_VDIF, "--format VDIF_5000-512-8-2").code == 0


def test_a_short_file_needs_no_rate(qcorr):
    run = qcorr("correlate", data.SAMPLE_BPS1_VDIF)
    assert (
        "--sample-rate" in run.err and run.rows.duration.isna().all() and (run.rows.n == 8000).all()
    )
    timed = qcorr("correlate", data.SAMPLE_BPS1_VDIF, "--sample-rate 8MHz").rows
    assert (timed.time[0], timed.duration[0]) == ("2018-09-24T13:11:21.568000000", 0.001)


def test_mark5b_date(qcorr):
    options = "--format mark5b-512-8-2"
    assert "--ref-time" in qcorr("correlate", data.SAMPLE_MARK5B, options).err
    for date in ("2014-06-13", "2015y001d", "2014y164d05h30m01s"):
        run = qcorr("correlate", data.SAMPLE_MARK5B, options, "--pairs 0:1 --ref-time", date)
        assert (run.rows.time[0], run.err) == ("2014-06-13T05:30:01.000312500", "")


def test_times_across_a_leap_second_and_a_new_epoch(qcorr, tmp_path):
    before = make_vdif(epoch=33, second=184 * 86400 - 1, slots=40)  # from 2016-12-31T23:59:59
    after = make_vdif(epoch=34, second=0, slots=20)
    rows = qcorr("correlate", before.write(tmp_path / "a", before.flat() + after.flat())).rows
    expected = ["2016-12-31T23:59:59.5", "2016-12-31T23:59:60.5", "2017-01-01T00:00:00.5"]
    assert [time[:21] for time in rows.time] == expected
    assert rows.n.tolist() == [16000] * 3
    # One recording counts from an old epoch, and the other from the new.
    old = make_vdif(epoch=0, second=round((Time("2017-01-01") - Time("2000-01-01")).sec), slots=20)
    found = count(old.write(tmp_path / "b"), tmp_path / "a", sample_rate="16kHz")
    assert np.array_equal(found[0], old.expected([(0, 0), (1, 1)], after))


def test_mark5b_across_midnight_and_the_thousand_day_wrap(qcorr, tmp_path):
    make_mark5b(tmp_path / "a", time="2020-05-30T23:59:59")  # MJD 58999
    rows = qcorr("correlate a --format Mark5B-0.32-8-2 --ref-time 2020-01-01 --pairs 0:1").rows
    assert [t[:19] for t in rows.time] == [
        "2020-05-30T23:59:59",
        "2020-05-31T00:00:00",
        "2020-05-31T00:00:01",
    ]


def test_parts_in_a_directory_or_glob(tmp_path):
    made = make_vdif()
    whole, folder = b"".join(made.flat()), tmp_path / "scan"
    folder.mkdir()
    for number, at in enumerate(range(0, len(whole), 2500)):
        (folder / f"part{number}.vdif").write_bytes(whole[at : at + 2500])
    for name in (folder, folder / "part*.vdif"):
        assert np.array_equal(count(name)[0], made.expected([(0, 1)]))
    shutil.rmtree(folder), folder.mkdir()
    made.write(folder / "z", made.flat()[:50]), made.write(folder / "a", made.flat()[50:])
    (folder / "notes.txt").write_text("observed in rain\n" * 9)
    assert np.array_equal(count(folder)[0], made.expected([(0, 1)]))


def test_limits_are_refused_at_once(qcorr, tmp_path):
    header = vdif_header(9, 0, 0, 9 << 20, 2, 2, False, (0,) * 4)
    payload = np.random.default_rng(0).bytes(9 << 20)
    (tmp_path / "huge").write_bytes(
        header + payload + header[:4] + struct.pack("<I", 40 << 24 | 1) + header[8:] + payload
    )
    qcorr("correlate huge").refused(1, "limit is 8 MiB")
    make_vdif(channels=65536, payload=16384, slots=2).write(tmp_path / "wide")
    qcorr("correlate wide").refused(1, "131072 streams")
    qcorr("correlate", data.SAMPLE_AROCHIME_VDIF, "--pairs all").refused(2, "limit is 65,536")
    make_vdif(channels=64, bits=8, payload=640, slots=4).write(tmp_path / "deep")
    qcorr("correlate deep --pairs all --save-counts counts.fits").refused(2, "cells")
