"""Test DADA and GUPPI as real back ends write them, with tables counted from the written levels."""

from codecs import BOM_UTF8
from fractions import Fraction

import numpy as np
import pytest

from qcorr_cli import timescale
from qcorr_cli.recording.opening import open_recordings
from qcorr_cli.recording.recording_interface import ReadingHints
from tests.recording.block_files import dada, guppi, piped, save, signed, sky, tables
from tests.support import Notes, count, make_vdif


def assert_read(path, levels, bits, **options):
    """Check a recording's tables against those of its levels, and return the notes."""
    notes = Notes()
    np.testing.assert_array_equal(count(path, reporter=notes, **options)[0], tables(levels, bits))
    return notes.text


@pytest.mark.parametrize(
    ("bits", "parts", "n_channels", "order", "heap", "high_first"),
    [
        (8, 2, 6, "TFPD", None, False),
        (8, 1, 2, "TFPD", None, False),
        (8, 2, 6, "TPFD", None, False),
        (4, 2, 3, "TFPD", None, False),
        (4, 1, 1, "FPDT", 2, False),
        (4, 2, 1, "FPDT", 2, False),
        (4, 2, 4, "FPDT", 2, False),
        (4, 1, 1, "TPFD", None, False),
        (4, 2, 1, "TPFD", None, False),
        (2, 1, 4, "TFPD", None, False),
        (2, 2, 2, "FPDT", 4, True),
        (2, 1, 1, "TPFD", None, False),
    ],
)
def test_the_samples_show_an_unstated_layout(
    tmp_path, bits, parts, n_channels, order, heap, high_first
):
    levels = sky(np.linspace(-0.35, 0.2, n_channels), 12_000, bits, parts, seed=n_channels)
    codes = signed(levels, bits) if bits > 2 else levels
    content = dada(codes, bits, order, heap, high_first)
    notes = assert_read(save(tmp_path / "a.dada", content), levels, bits)
    assert ("samples show the order" in notes) == (order != "TPFD" or (bits, n_channels) == (2, 1))
    with piped(tmp_path, content) as pipe:
        assert_read(pipe, levels, bits)


@pytest.mark.parametrize(("bits", "rhos"), [(4, [0.5, 0.3]), (2, [0.6, 0.5, 0.4, 0.3])])
def test_channels_of_like_rho_show_the_packing_of_dspsr(tmp_path, bits, rhos):
    levels = sky(rhos, 64_000, bits, 1)
    codes = signed(levels, bits) if bits > 2 else levels
    path = save(tmp_path / "a.dada", dada(codes, bits, "FPDT", 8 // bits, bits == 2))
    assert "samples show the order" in assert_read(path, levels, bits)


def test_the_order_that_a_note_offers_is_that_of_dspsr(tmp_path):
    levels = sky([0, 0], 4000, 2)
    path = save(tmp_path / "a.dada", dada(levels, 2, "FPDT", 4, True))
    (guessed,) = open_recordings([str(path)], ReadingHints(), [])
    assert any("or FPDT4" in note for note in guessed.description.notes)
    (given,) = open_recordings([str(path)], ReadingHints(order="FPDT4"), [])
    read = given.cursor([0], 0, map).read(0, 4000).levels(range(4), 0, 4000)
    np.testing.assert_array_equal(read, levels.reshape(4, 2, -1))


def test_unequal_gains_show_the_order_of_an_unpolarized_source(tmp_path):
    sigmas = np.array([15, 18])[:, None, None, None] * np.hanning(36)[2:-2, None, None] ** 0.2
    volts = np.random.default_rng(1).standard_normal((2, 32, 2, 2000)) * sigmas
    levels = np.rint(volts).astype(int) + 128
    for order in "TFPD", "TPFD":
        assert_read(save(tmp_path / "a.dada", dada(signed(levels), order=order)), levels, 8)


@pytest.mark.parametrize("seed", range(6))
def test_overlapping_channels_and_bursts_do_not_change_the_usual_order(tmp_path, seed):
    random, n_channels = np.random.default_rng(seed), [4, 7, 16][seed % 3]
    volts = random.standard_normal((2, n_channels + 1, 2, 6000))
    volts = (volts[:, 1:] + 0.4 * volts[:, :-1]) * random.uniform(8, 16, (n_channels, 1, 1))
    volts[..., :40] += 50 * random.standard_normal((2, 40))
    levels = np.rint(volts).astype(int).clip(-128, 127) + 128
    assert_read(save(tmp_path / "a.dada", dada(signed(levels))), levels, 8)


@pytest.mark.parametrize(("bits", "n_channels", "other"), [(8, 4, "TFP"), (4, 1, "FPDT2")])
def test_plain_noise_keeps_the_usual_layout_and_says_so(tmp_path, bits, n_channels, other):
    levels = sky([0] * n_channels, 20_000, bits)
    path = save(tmp_path / "a.dada", dada(signed(levels, bits), bits))
    assert f"give --order {other}." in assert_read(path, levels, bits)
    order, heap = ("TFPD", None) if other == "TFP" else ("FPDT", 2)
    path = save(tmp_path / "b.dada", dada(signed(levels, bits), bits, order, heap))
    assert "settle" not in assert_read(path, levels, bits, order=other)


@pytest.mark.parametrize(
    ("instrument", "bits", "n_channels", "order", "heap"),
    [
        ("Medusa", 16, 1, "FPTD", 2048),
        ("Boreas", 16, 3, "FPTD", 384),
        ("Medusa", 8, 1, "TFPD", None),
        ("UWB", 4, 1, "TFPD", None),
        ("Apollo", 2, 1, "TFPD", None),
        ("SKA1", 8, 3, "TFPD", None),
    ],
)
def test_instruments_are_read_as_dspsr_unpacks_them(
    qcorr, tmp_path, instrument, bits, n_channels, order, heap
):
    rhos = [0.7, -0.4, 0.1][:n_channels]
    levels = sky(rhos, 24_576, bits)
    codes = levels if (instrument, bits) == ("Medusa", 16) else signed(levels, bits)
    save(tmp_path / "a.dada", dada(codes, bits, order, heap, INSTRUMENT=instrument))
    rows = qcorr("correlate a.dada").rows
    assert (np.abs(rows.rho - rhos) < 4 * rows.rho_err).all() and rows.rho_err.max() < 0.006


@pytest.mark.parametrize("instrument", ["LowCBF", "MidCBF", "MKBFRo"])
def test_other_instruments_are_refused_by_name(qcorr, tmp_path, instrument):
    save(tmp_path / "a.dada", dada(signed(sky([0.5], 1024)), INSTRUMENT=instrument))
    qcorr("correlate a.dada").refused(1, instrument, "--order")


@pytest.mark.parametrize(
    ("keys", "offset"),
    [
        ({"MJD_START": f"{59277 + 22001 / 86400:.15f}"}, 0),
        ({"MJD_START": f"{59277 + 22001 / 86400:.20f}", "UTC_START": None}, 0),
        ({"MJD_START": f"{59277 + 22001 / 86400:.16e}"}, 0),
        ({"MJD_START": f"{59277 + 22001 / 86400}00000000"}, 0),
        ({"MJD_START": f"{2459277.5 + 22001 / 86400 - 2400000.5:.15f}"}, 0),
        ({"MJD_START": f"{2459277.5 + 22001 / 86400 - 2400000.5:.15f}", "UTC_START": None}, 0),
        ({"MJD_START": "59277.2546412", "PICOSECONDS": 250_000}, Fraction(1, 4_000_000)),
        ({"MJD_START": "59277.254641203706597222"}, Fraction(1, 4_000_000)),
    ],
)
def test_an_mjd_counts_only_as_far_as_it_is_precise(tmp_path, keys, offset):
    content = dada(signed(sky([0.5], 256)), **{"UTC_START": "2021-03-04-06:06:41"} | keys)
    (recording,) = open_recordings([str(save(tmp_path / "a.dada", content))], ReadingHints(), [])
    assert recording.description.epoch == timescale.parse_utc("2021-03-04T06:06:41") + offset


@pytest.mark.parametrize("is_inserted", [False, True])
@pytest.mark.parametrize("keys", [{}, {"FILE_SIZE": None, "HEADER": None}])
@pytest.mark.parametrize("n_zeros", [0, 2])
def test_a_byte_order_mark_moves_no_sample(tmp_path, is_inserted, keys, n_zeros):
    levels = sky([0.6], 3000)
    levels[..., :n_zeros] = 128
    content = dada(signed(levels), **keys)
    content = BOM_UTF8 + (content if is_inserted else content[:4093] + content[4096:])
    assert_read(save(tmp_path / "a.dada", content), levels, 8)


@pytest.mark.parametrize(("bits", "n_pol"), [(8, 4), (4, 4), (2, 4), (2, 2)])
@pytest.mark.parametrize("rho", [0, -0.4])
def test_the_vla_interleaves_the_bytes_of_two_threads(tmp_path, bits, n_pol, rho):
    levels = sky([rho], 32_000, bits, parts=1)
    shape = (2, 1, 1, -1, 8 // bits)
    as_bytes = levels.reshape(shape) @ (1 << bits * np.arange(8 // bits))
    keys = {"BACKEND": "'YUPPI'", "PKTFMT": "'VDIF'", "NPOL": n_pol, "NBITS": bits}
    blocks = guppi(as_bytes, 4, PKTSIZE=as_bytes.shape[-1] // 16, **keys)
    notes = assert_read(save(tmp_path / "a.raw", *blocks), levels, bits)
    assert "PKTIDX" not in notes and "missing" not in notes


@pytest.mark.parametrize("n_padded", [0, 4, 5])
def test_direct_io_may_pad_the_data_too(qcorr, tmp_path, n_padded):
    levels = sky([0.3, 0.6, -0.2], 5 * 1004)
    blocks = guppi(signed(levels), 5, DIRECTIO=1)
    blocks[:n_padded] = [block + bytes(-len(block) % 512) for block in blocks[:n_padded]]
    assert_read(save(tmp_path / "a.raw", *blocks), levels, 8)
    assert qcorr("info a.raw --strict").code == 0


@pytest.mark.parametrize("value", [None, 0])
def test_guppi_without_a_start_takes_the_reference_time(qcorr, tmp_path, value):
    undated = dict.fromkeys(["STT_IMJD", "STT_SMJD", "STT_OFFS"], value)
    save(tmp_path / "a.raw", *guppi(signed(sky([0.4], 8000)), 2, **undated))
    run = qcorr("correlate a.raw --ref-time 2019-05-06T07:08:09")
    assert run.rows.time[0].startswith("2019-05-06T07:08:09.012") and "no STT_IMJD" in run.err


@pytest.mark.parametrize("name", ["a.hdr", "scan.vdif.hdr", "header.txt"])
def test_a_header_for_dspsr_beside_vdif_is_left_out(tmp_path, name):
    (folder := tmp_path / "beam").mkdir()
    alone = make_vdif().write(folder / "scan.vdif")
    text = "HDR_VERSION 1.0\nHDR_SIZE 4096\nINSTRUMENT VDIF\nNBIT 2\n"
    (folder / name).write_text(text.ljust(16384 * (name == "a.hdr"), "\0"))
    np.testing.assert_array_equal(count(folder, reporter=(notes := Notes())), count(alone))
    assert not notes.text
