"""What needs a real process: pipes, signals, full disks, terminals and imports."""

import io
import os
import pty
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from astropy.table import Table
from baseband.data import SAMPLE_VDIF

from benchmarks import data
from qcorr_cli.measuring import tally
from qcorr_cli.recording.containers import sources
from qcorr_cli.recording.frames import ordering
from qcorr_cli.recording.frames.layout import Shape
from tests.support import QCORR, ROOT, make_vdif

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


@pytest.fixture(scope="module")
def recording():
    return b"".join(make_vdif(slots=210).flat())


def is_complete(table):
    return {key.lower(): value for key, value in table.meta.items()}.get("complete")


def test_standard_input_and_fits_on_standard_output(qcorr, recording):
    Path("a").write_bytes(recording)
    piped = subprocess.run([*QCORR, "correlate", "-"], input=recording, capture_output=True)
    assert (piped.stdout.decode(), piped.stderr) == (qcorr("correlate a").out, b"")
    binary = subprocess.run([*QCORR, "correlate", "a", "--to", "fits"], capture_output=True).stdout
    assert Table.read(io.BytesIO(binary), format="fits")["n"].tolist() == [16000] * 10 + [8000]


def test_head_ends_quietly():
    with subprocess.Popen([*QCORR, "spectrum", SAMPLE_VDIF, "--points", "512"], **PIPES) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.parametrize(
    ("number", "suffix"),
    [
        (signal.SIGINT, "fits"),
        (signal.SIGTERM, "ecsv"),
        (signal.SIGKILL, "fits"),
        (signal.SIGKILL, "ecsv"),
        (signal.SIGKILL, "csv"),
    ],
)
def test_a_signal_leaves_every_finished_integration(qcorr, recording, number, suffix):
    output = Path(f"r.{suffix}")
    with subprocess.Popen(
        [*QCORR, "correlate", "-", "-o", output, "--save-counts", "c.fits"], **PIPES
    ) as process:
        process.stdin.write(recording)
        process.stdin.flush()
        # The rows must come while the pipe is still open.
        deadline = time.monotonic() + 60
        while not output.exists() or output.read_bytes().count(
            b"mle" if suffix == "fits" else b",mle,"
        ) < 10 + (suffix == "fits"):
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.1)
        time.sleep(0.3)
        process.send_signal(number)
        code, message = process.wait(), process.stderr.read().decode()
    if number != signal.SIGKILL:
        assert (code, message) == (128 + number, f"qcorr: error: stopped by {number.name}\n")
    table = Table.read(output)
    assert table["n"].tolist() == [16000] * 10
    assert is_complete(table) is (None if suffix == "csv" else False)
    redone = qcorr("correlate c.fits")
    assert (
        redone.rows.rho.tolist() == pytest.approx(table["rho"].tolist())
        and "cut short" in redone.err
    )


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits"])
def test_a_full_disk(tmp_path, recording, suffix):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40000, 40000))

    command = [*QCORR, "correlate", "-", "--integration", "20ms", "-o", tmp_path / f"r.{suffix}"]
    done = subprocess.run(command, input=recording, capture_output=True, preexec_fn=limit)
    assert (done.returncode, done.stderr.count(b"\n")) == (
        1,
        1,
    ) and b"Free some space" in done.stderr
    table = Table.read(tmp_path / f"r.{suffix}")
    assert len(table) > 50 and set(table["n"]) == {320} and not is_complete(table)


def test_a_recording_that_shrinks(qcorr, monkeypatch, recording):
    Path("a").write_bytes(recording)
    monkeypatch.setattr(tally, "SPAN_BYTES", 4000)
    monkeypatch.setattr(ordering, "CHUNK_BYTES", 4000)
    view = sources.Files.view

    def shrink_once_under_way(*arguments):
        if Path("r.fits").exists():
            os.truncate("a", 232 * 40 * 5 + 4000)
        return view(*arguments)

    monkeypatch.setattr(sources.Files, "view", shrink_once_under_way)
    qcorr("correlate a -o r.fits --integration 0.25s --workers 1").refused(1, "shrank")
    table = Table.read("r.fits")
    assert len(table) >= 18 and set(table["n"]) == {4000} and is_complete(table) is False


def test_a_bus_error_is_explained(tmp_path):
    (tmp_path / "a").write_bytes(bytes(1 << 20))
    program = (
        "import os, pathlib; from qcorr_cli.recording import sources; sources.allow_mapping();"
        "data = sources.Files([pathlib.Path('a')]).view(9000, 500000);"
        "os.truncate('a', 0); data.sum()"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.returncode == 1 and done.stderr.startswith(b"qcorr: error: a recording shrank")


def test_a_terminal_gets_a_table_and_progress(recording):
    reader, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
    with subprocess.Popen(
        [*QCORR, "correlate", "-"],
        stdin=subprocess.PIPE,
        stdout=terminal,
        stderr=terminal,
        env=environment,
    ) as process:
        os.close(terminal)
        process.stdin.write(recording)
        process.stdin.flush()
        shown = b""
        while b"00:16:49.500" not in shown or b"/?" not in shown:
            shown += os.read(reader, 9999)
        process.stdin.close()
    os.close(reader)
    assert b"rho_crb" in shown and b",mle," not in shown


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"baseband", "scipy", "numpy"}),
        (["correlate", "--help"], {"baseband", "scipy", "numpy"}),
        (
            ["correlate", SAMPLE_VDIF],
            {"numba", "matplotlib", "astropy.table", "astropy.utils.iers", "dask"},
        ),
    ],
)
def test_imports_wait_until_they_are_needed(arguments, unwanted):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *QCORR[1:], *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    assert not unwanted & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    shutil.copytree(
        ROOT / "qcorr_cli", tmp_path / "qcorr_cli", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the folder's place stops even root.
    for blocked in (tmp_path / "qcorr_cli/lags/__pycache__", tmp_path / "home"):
        blocked.touch()
    program = (
        "import numpy as np; from qcorr_cli.lags import kernels; a = np.ones((1, 1), np.complex64);"
        "print(kernels.turn(a, a, 2 * a)[0, 0].real, kernels.turn.stats.cache_path)"
    )
    environment = {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout == "2.0 None\n", done.stderr


def test_threads_that_really_overlap_give_the_same_rows(tmp_path):
    """Large enough for the compiled kernels to run side by side, and beside the fits."""
    (path,) = data.write(data.Layout(Shape("VDIF", 8000, 8, 2)), tmp_path, 384 << 20)
    command = [sys.executable, "-m", "qcorr_cli", "correlate", path, "--integration", "0.25s"]
    alone, *together = (
        subprocess.run([*command, "--strict", "--workers", n], capture_output=True, check=True)
        for n in ("1", "2", "5")
    )
    path.unlink()
    assert len(alone.stdout.splitlines()) > 100
    assert [run.stdout for run in together] == [alone.stdout] * 2
