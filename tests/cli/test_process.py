"""Test what needs a real process: pipes, signals, closed streams, full disks and terminals."""

import io
import os
import pty
import resource
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from astropy.table import Table
from baseband.data import SAMPLE_MARK5B, SAMPLE_VDIF

from benchmarks import data
from qcorr_cli.cli import console, process_setup
from qcorr_cli.correlator import configuration
from qcorr_cli.recording.containers import byte_sources
from qcorr_cli.recording.formats.format_strings import FrameLayout
from qcorr_cli.recording.frames import frame_index
from tests.forking import ForkedCommand, one_server
from tests.support import QCORR, ROOT, make_vdif

pytestmark = [one_server, pytest.mark.usefixtures("qcorr")]
WITH_A_NOTE = ["correlate", SAMPLE_MARK5B, "--format", "Mark5B-512-8-2"]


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
    with ForkedCommand(["correlate", "-"]) as piped:
        piped.feed(recording)
        piped.stdin.close()
        assert (piped.stdout.read().decode(), piped.finish()) == (qcorr("correlate a").out, (0, ""))
    with ForkedCommand(["correlate", "a", "--to", "fits"]) as binary:
        table = Table.read(io.BytesIO(binary.stdout.read()), format="fits")
    assert table["n"].tolist() == [16000] * 10 + [8000]


def test_head_ends_quietly():
    with ForkedCommand(["correlate", SAMPLE_VDIF, "--integration", "100samples"]) as command:
        command.stdout.readline()
        command.stdout.close()
        assert command.finish() == (0, "")


def test_notes_that_nobody_reads_do_not_stop_the_rows(qcorr):
    expected = qcorr(WITH_A_NOTE)
    assert "note:" in expected.err
    closed = subprocess.run(
        ["sh", "-c", '"$@" 2>&- <&-', "sh", *QCORR, *WITH_A_NOTE], stdout=subprocess.PIPE, text=True
    )
    assert (closed.returncode, closed.stdout) == (0, expected.out)
    with ForkedCommand(WITH_A_NOTE, prepare=break_standard_error) as command:
        assert (command.stdout.read().decode(), command.finish()) == (expected.out, (0, ""))


def break_standard_error():
    reader, writer = os.pipe()
    os.dup2(writer, 2)
    os.close(reader)


def close_standard_output():
    """Leave standard output as Python finds it after `>&-`."""
    sys.stdout.close()
    sys.stdout = sys.__stdout__ = None


@pytest.mark.parametrize(
    ("words", "code"),
    [
        (["correlate", SAMPLE_VDIF], 1),
        (["info", SAMPLE_VDIF], 1),
        (["simulate", "-"], 1),
        (["correlate", SAMPLE_VDIF, "-o", "r.csv"], 0),
        (["--help"], 0),
    ],
)
def test_a_closed_standard_output(words, code):
    with ForkedCommand(words, prepare=close_standard_output) as command:
        exit_code, message = command.finish()
    assert (exit_code, message[:39]) == (code, "qcorr: error: standard output is closed" * code)


def test_ctrl_c_during_the_imports():
    program = (
        "import signal, sys; from qcorr_cli.cli.main import main;"
        "sys.addaudithook(lambda event, what: event == 'import' and what[0] == 'typer'"
        " and signal.raise_signal(signal.SIGINT)); main()"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "qcorr: error: stopped by SIGINT\n")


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
    mark, n_marks = (b"mle", 11) if suffix == "fits" else (b",mle,", 10)
    with ForkedCommand(["correlate", "-", "-o", output, "--save-counts", "c.fits"]) as command:
        command.feed(recording)
        # The rows must come while the pipe is still open.
        command.wait_until(lambda: output.exists() and output.read_bytes().count(mark) >= n_marks)
        time.sleep(0.2 * (suffix == "fits"))  # its header follows its rows
        os.kill(command.process.pid, number)
        code, message = command.finish()
    if number != signal.SIGKILL:
        assert (code, message) == (128 + number, f"qcorr: error: stopped by {number.name}\n")
    table = Table.read(output)
    assert table["n"].tolist() == [16000] * 10
    assert is_complete(table) is (None if suffix == "csv" else False)
    redone = qcorr("correlate c.fits")
    assert redone.rows.rho.tolist() == pytest.approx(table["rho"].tolist())
    assert "cut short" in redone.err


def hang_the_workers():
    def hang():
        Path("hanging").touch()
        threading.Event().wait()

    submit = ThreadPoolExecutor.submit
    ThreadPoolExecutor.submit = lambda pool, *_: submit(pool, hang)
    process_setup.GRACE_SECONDS = 0.1


def test_sigterm_while_a_worker_hangs():
    with ForkedCommand(
        ["correlate", SAMPLE_VDIF, "--workers", 2], prepare=hang_the_workers
    ) as command:
        command.wait_until(Path("hanging").exists)
        command.process.terminate()
        assert command.finish() == (143, "qcorr: error: stopped by SIGTERM\n")


def limit_files():
    resource.setrlimit(resource.RLIMIT_FSIZE, (40000, 40000))


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits"])
def test_a_full_disk(recording, suffix):
    words = ["correlate", "-", "--integration", "20ms", "-o", f"r.{suffix}"]
    with ForkedCommand(words, prepare=limit_files) as command:
        command.feed(recording)
        command.stdin.close()
        code, message = command.finish()
    assert (code, message.count("\n")) == (1, 1) and "Free some space" in message
    table = Table.read(f"r.{suffix}")
    assert len(table) > 50 and set(table["n"]) == {320} and not is_complete(table)


def test_a_recording_that_shrinks(qcorr, monkeypatch, recording):
    Path("a").write_bytes(recording)
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", 4000)
    monkeypatch.setattr(frame_index, "BATCH_BYTES", 4000)
    rows = byte_sources.Files.rows

    def shrink_once_under_way(*arguments):
        if Path("r.fits").exists():
            os.truncate("a", 232 * 40 * 5 + 4000)
        return rows(*arguments)

    monkeypatch.setattr(byte_sources.Files, "rows", shrink_once_under_way)
    qcorr("correlate a -o r.fits --integration 0.25s --workers 1").refused(1, "shrank")
    table = Table.read("r.fits")
    assert len(table) >= 18 and set(table["n"]) == {4000} and is_complete(table) is False


def read_what_has_gone():
    with process_setup.running_job():
        mapped = byte_sources.Files([Path("a")]).view(9000, 500000)
        os.truncate("a", 0)
        mapped.sum()


def test_a_bus_error_is_explained():
    Path("a").write_bytes(bytes(1 << 20))
    with ForkedCommand([], prepare=read_what_has_gone) as command:
        code, message = command.finish()
    assert code == 1 and message.startswith("qcorr: error: a recording shrank")


def show_progress_at_once():
    os.environ.update(TERM="xterm", COLUMNS="80")
    console._PROGRESS_AFTER_SECONDS = 0


def test_a_terminal_gets_a_table_and_progress(recording):
    reader, terminal = pty.openpty()
    with ForkedCommand(["correlate", "-"], show_progress_at_once, terminal) as command:
        os.close(terminal)
        command.feed(recording)
        shown = b""
        while b"00:16:49.500" not in shown or b"/?" not in shown:
            shown += os.read(reader, 9999)
    os.close(reader)
    assert b"rho_crb" in shown and b",mle," not in shown


@pytest.mark.slow
def test_threads_that_really_overlap_give_the_same_rows(tmp_path):
    """The recording is large enough for compiled kernels to run side by side, beside the fits."""
    (path,) = data.write(data.Layout(FrameLayout("VDIF", 8000, 8, 2)), tmp_path, 384 << 20)
    # Its payloads repeat, so its spectrum really is made of lines.
    options = "--integration 0.25s --keep-tones --strict --workers"
    command = [*QCORR, "correlate", path, *options.split()]
    alone, *together = (
        subprocess.run([*command, n], cwd=ROOT, capture_output=True, check=True).stdout
        for n in ("1", "2", "5")
    )
    path.unlink()
    assert len(alone.splitlines()) > 100
    assert together == [alone] * 2
