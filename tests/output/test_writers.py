"""Test every type of output by reading it back with an independent reader."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from baseband.data import SAMPLE_VDIF

from qcorr_cli.output.number_formatting import with_error
from tests.support import make_vdif

AWKWARD_NAME = "it's [bold]Ω\x1b[31m & \n# " + "long'" * 25 + "&.vdif"


@pytest.mark.parametrize(
    "command", ["correlate --integration 0.3ms", "spectrum --points 16", "fringe --pairs 2:3"]
)
@pytest.mark.filterwarnings("ignore:Time column")  # recordings do not say where they were made
def test_all_types_hold_the_same_rows(qcorr, command):
    for suffix in ("csv", "ecsv", "fits"):
        assert qcorr(command, SAMPLE_VDIF, "-o", f"r.{suffix}").out == ""
    plain, described = Table.read("r.csv"), Table.read("r.ecsv")
    binary = Table.read("r.fits", astropy_native=True)
    assert (
        pd.read_csv("r.csv").columns.tolist()
        == plain.colnames
        == described.colnames
        == binary.colnames
    )
    assert np.abs((binary["time"] - Time(plain["time"].tolist())).to_value("ns")).max() < 1
    for name in plain.colnames[1:-1]:
        assert plain[name].tolist() == described[name].tolist() == binary[name].tolist()
    assert described["duration"].unit == binary["duration"].unit == "s"
    assert (described.meta["complete"], described.meta["formatv"], described.meta["input1"]) == (
        True,
        1,
        SAMPLE_VDIF,
    )
    with fits.open("r.fits", checksum=True) as units:
        assert (
            units[1].header["COMPLETE"],
            units[1].verify_checksum(),
            units[1].verify_datasum(),
        ) == (True, 1, 1)


def test_a_column_that_ends_as_it_began_keeps_the_values_between(qcorr, tmp_path):
    made = make_vdif(slots=10)
    del made.frames[4][0]
    options = "--pairs 0:1 --sample-rate 16kHz --integration 0.1s"
    rows = qcorr("correlate", made.write(tmp_path / "a"), options).rows
    assert rows.n.tolist() == [n_frames * made.frame_samples for n_frames in (2, 2, 1, 2, 2)]


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
def test_fitsverify(qcorr):
    shutil.copy(SAMPLE_VDIF, AWKWARD_NAME)
    qcorr("correlate", [AWKWARD_NAME], "-o 1.fits --save-counts 2.fits --integration 0.1ms")
    qcorr("spectrum", SAMPLE_VDIF, "-o 3.fits"), qcorr("fringe", SAMPLE_VDIF, "-o 4.fits")
    (
        qcorr("theory noise -o 5.fits"),
        qcorr("theory quantizer -o 6.fits"),
        qcorr("theory table -o 7.fits"),
    )
    for number in range(1, 8):
        done = subprocess.run(["fitsverify", f"{number}.fits"], capture_output=True, text=True)
        assert "0 warning(s) and 0 error(s)" in done.stdout, done.stdout + done.stderr


def test_names_stay_text(qcorr):
    shutil.copy(SAMPLE_VDIF, AWKWARD_NAME)
    escaped = AWKWARD_NAME.replace("\x1b", r"\x1b").replace("\n", r"\n")
    qcorr("correlate", [AWKWARD_NAME], "-o r.ecsv"), qcorr("correlate", [AWKWARD_NAME], "-o r.fits")
    assert Table.read("r.ecsv").meta["input1"] == escaped
    assert fits.getval("r.fits", "INPUT1", 1).encode().decode("unicode_escape") == AWKWARD_NAME
    assert escaped[:20] in qcorr("info", [AWKWARD_NAME]).out
    qcorr("correlate", [AWKWARD_NAME], "--pairs 0:9").refused(2, escaped)


def test_nothing_is_replaced_unasked(qcorr):
    shutil.copy(SAMPLE_VDIF, "a.vdif")
    Path("r.csv").write_text("precious")
    Path("link.csv").symlink_to("a.vdif")
    qcorr("correlate a.vdif -o r.csv").refused(1, "--overwrite")
    qcorr("correlate a.vdif --save-counts r.csv").refused(1, "--overwrite")
    qcorr("correlate a.vdif -o r.csv --overwrite --bits 4").refused(2, "--bits 2")
    qcorr("correlate a.vdif -o link.csv --overwrite").refused(1, "is an input")
    qcorr("correlate a.vdif -o x.fits --save-counts ./x.fits").refused(2, "same file")
    qcorr("correlate a.vdif -o nowhere/r.csv").refused(1, "directory")
    qcorr("correlate a.vdif -o r.txt").refused(2, "--to")
    assert (Path("r.csv").read_text(), Path("a.vdif").read_bytes()) == (
        "precious",
        Path(SAMPLE_VDIF).read_bytes(),
    )
    assert qcorr("correlate a.vdif -o r.csv --overwrite").code == 0
    assert len(pd.read_csv("r.csv")) == 4


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.065301, 0.00564, "0.0653(56)"),
        (-0.5, 0.0999, "-0.50(10)"),
        (1234.5, 120, "1234(120)"),
        (np.nan, 1, "-"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize("command", ["correlate", "correlate --delay 1ns", "spectrum", "fringe"])
def test_tables_fit_a_terminal(qcorr, command):
    lines = qcorr(command, SAMPLE_VDIF, "--to table").out.splitlines()
    assert lines[0].startswith("2014-06-16 UTC") and max(map(len, lines)) < 80
