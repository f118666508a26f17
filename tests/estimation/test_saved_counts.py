"""Test that saved counts give what their recordings give, and that older files still open."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

from qcorr_cli.correlator import accumulation
from tests.support import count, vdif_header

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module", params=["--bits 2", "--bits 4 --complex"])
def layout(request):
    """Return the options of a simulated recording, and a list in which its files are kept."""
    return request.param, []


@pytest.fixture
def saved(qcorr, layout, monkeypatch):
    monkeypatch.setattr(accumulation, "MAX_BORROWED_SAMPLES", 1 << 17)
    options, kept = layout
    if not kept:
        qcorr("simulate a.vdif --rho 0.2,0.8 --bandpass 1MHz:6MHz --duration 20.5ms", options)
        frames = np.fromfile("a.vdif", np.uint8).reshape(-1, 8032)
        np.delete(frames, [3, 40], axis=0).tofile("a.vdif")
        run = qcorr("correlate a.vdif --integration 1ms --save-counts c.fits")
        kept += [run, {name: Path(name).read_bytes() for name in ("a.vdif", "c.fits")}]
    for name, data in kept[1].items():
        Path(name).write_bytes(data)
    return kept[0]


@pytest.mark.parametrize(
    "options",
    [
        "--integration 1ms --estimator rq --sigma known",
        "--integration 3ms --bits 1",
        "--integration 5ms --duration 20ms --pairs 2:3 --estimator vanvleck",
        "--integration all --bits 2",
        "--integration 2ms --sigma-window 6ms",
    ],
)
def test_counts_give_what_the_recording_gives(qcorr, saved, options):
    direct = qcorr("correlate a.vdif", options)
    assert direct.rows.rho.notna().all()
    assert qcorr("correlate c.fits", options).out == direct.out


def test_a_cut_last_integration_has_fewer_snippets_in_counts(qcorr, saved):
    direct, redone = (qcorr("correlate --integration 5ms", n).rows for n in ("a.vdif", "c.fits"))
    assert redone[:-2].equals(direct[:-2]) and redone.rho.equals(direct.rho)
    assert redone.rho_err.tolist() == pytest.approx(direct.rho_err.tolist(), rel=0.15)


def test_defaults_and_a_part_of_the_counts(qcorr, saved):
    assert qcorr("correlate c.fits").out == saved.out
    part = "--start 4ms --duration 6ms --integration 2ms"
    direct, redone = (qcorr("correlate", name, part).rows for name in ("a.vdif", "c.fits"))
    assert redone[["time", "n", "rho"]].equals(direct[["time", "n", "rho"]])
    assert redone.rho_err.tolist() == pytest.approx(direct.rho_err.tolist(), rel=0.15)
    qcorr("correlate c.fits --integration 1.5ms").refused(2, "multiple", "32000 samples")
    qcorr("correlate c.fits --pairs 0:2").refused(2, "0:1,2:3")
    qcorr("correlate c.fits --delay 1us").refused(2, "no model")
    qcorr("correlate c.fits --save-counts c.fits --overwrite").refused(1, "is an input")
    qcorr("spectrum c.fits").refused(1, "FITS")


def test_astropy_reads_the_tables(saved):
    with fits.open("c.fits", checksum=True) as units:
        tables = np.concatenate([unit.data["COUNTS"] for unit in units if unit.name == "COUNTS"])
    assert np.array_equal(tables, count("a.vdif", integration="1ms"))


def test_counts_beyond_32_bits_are_summed_saved_and_read_exactly(qcorr):
    """A sparse file of 1-bit zeros puts over 2³² samples into one cell of the table."""
    payload, per_second, n_frames = 1_000_000, 100, 540
    with Path("a.vdif").open("wb") as file:
        for index in range(n_frames):
            second, number = divmod(index, per_second)
            file.write(vdif_header(second, number, 0, payload, 1, 1, False, (0, 0, 0, 0)))
            file.seek(payload - 1, os.SEEK_CUR)
            file.write(b"\xff")
    n, n_ones = 8 * payload * n_frames, 8 * n_frames
    assert n - n_ones > 2**32
    command = "correlate a.vdif --sample-rate 800MHz --pairs 0:0"
    whole = qcorr(command, "--integration all --save-counts whole.fits")
    assert fits.getdata("whole.fits", "COUNTS")["COUNTS"].ravel().tolist() == [
        n - n_ones,
        0,
        0,
        n_ones,
    ]
    # Each of these integrations fits in 32 bits, and their sum does not.
    qcorr(command, "--integration 1s --save-counts seconds.fits")
    Path("a.vdif").unlink()
    joined = qcorr("correlate seconds.fits --integration all")
    assert [run.rows.n[0] for run in (whole, qcorr("correlate whole.fits"), joined)] == [n] * 3


def test_damaged_counts(qcorr, saved):
    data = Path("c.fits").read_bytes()
    Path("cut.fits").write_bytes(data[: len(data) // 2])
    assert "lost its end" in qcorr("correlate cut.fits").err
    Path("flipped.fits").write_bytes(data[:-9] + b"\1" + data[-8:])
    assert "checksum" in qcorr("correlate flipped.fits").err
    qcorr("correlate a.vdif -o rows.fits")
    qcorr("correlate rows.fits").refused(1, "not saved counts")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_counts_still_open(qcorr, version):
    then = pd.read_csv(STORED / ("result_v1.csv" if version == 1 else f"counts_v{version}.csv"))
    run = qcorr("correlate", STORED / f"counts_v{version}.fits")
    now = run.rows
    assert ("unsteady" in run.err.partition("flagged rows")[0]) == (version == 1)
    assert now["flags"].tolist() == then["flags"].astype(object).fillna("").tolist()
    assert now[["time", "x", "y", "n"]].equals(then[["time", "x", "y", "n"]])
    for name in ("rho", "rho_err", "rho_crb"):
        assert now[name].tolist() == pytest.approx(then[name].tolist(), rel=1e-4)


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits"])
def test_results_of_format_1_still_open(suffix):
    from qcorr_cli.output.result_reader import read_result

    result = read_result(str(STORED / f"result_v1.{suffix}"))
    assert result.columns["rho"].tolist() == pytest.approx(
        pd.read_csv(STORED / "result_v1.csv").rho.tolist()
    )
    assert (result.start, result.is_complete) == ("2024-01-01T00:00:00.00025", True)
