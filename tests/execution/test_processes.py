"""Test the worker processes of large jobs, in commands that have a process of their own."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tests.sky import baseline
from tests.support import ROOT, write_pair

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only on Linux"),
    pytest.mark.xdist_group("processes"),
]
AS_IF_LARGE = """
import os, time
from qcorr_cli.cli.main import main
from qcorr_cli.correlator import chunk_worker, configuration
configuration.CorrelatorConfig.is_worth_processes, configuration.MAX_CHUNK_BYTES = True, 20_000
def accumulate(work, original=chunk_worker._ChunkWork.accumulate):
    open(f"worker.{os.getpid()}", "w").close()
    time.sleep(float(os.environ["SECONDS_PER_CHUNK"]))
    return original(work)
chunk_worker._ChunkWork.accumulate = accumulate
main()
"""


@pytest.fixture
def start(tmp_path):
    """Start a command on a baseline with fill in one frame."""
    paths = write_pair(tmp_path, *baseline(0, 256_000, 0.3, delay=1e-6, fringe=300.0))
    data = np.fromfile(paths[0], np.uint8)
    data[len(data) // 2 :][128:256].view("<u4")[:] = 0x11223344
    data.tofile(paths[0])

    def started(words, seconds_per_chunk=0):
        command, *options = words.split()
        return subprocess.Popen(
            [sys.executable, "-c", AS_IF_LARGE, command, *paths, "--to", "csv", *options],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(ROOT), "SECONDS_PER_CHUNK": str(seconds_per_chunk)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return started


def workers_in(folder):
    return [int(path.suffix[1:]) for path in folder.glob("worker.*")]


def wait_until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.02)
    raise TimeoutError


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "Z"
    except OSError:
        return True


@pytest.mark.parametrize(
    "words",
    [
        pytest.param("spectrum --delay 1us --points 16", marks=pytest.mark.slow),
        "fringe --max-delay 2us --integration 2ms",
    ],
)
def test_processes_give_the_rows_and_notes_of_one_worker(start, tmp_path, words):
    several, one = (start(f"{words} --workers {n}") for n in (3, 1))
    printed = several.communicate()
    assert printed == one.communicate() and "fill" in printed[1]
    assert one.pid in workers_in(tmp_path) and several.pid not in workers_in(tmp_path)


def test_workers_that_are_sending_results_do_not_hold_up_the_end():
    script = """
from qcorr_cli.cli.process_setup import running_job
from qcorr_cli.execution.task_runner import start_runner
from qcorr_cli.job_request import WorkerSettings
for _ in range(8):
    with running_job(), start_runner(WorkerSettings(workers=2), ["a"], True, None) as runner:
        assert len(next(runner.map(bytes, [17_000_000] * 9))) == 17_000_000
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, timeout=120)


def test_a_worker_that_dies_is_explained(start, tmp_path):
    command = start("correlate --workers 2", 60)
    wait_until(lambda: len(workers_in(tmp_path)) == 2)
    for worker in workers_in(tmp_path):  # one that lived would first finish an earlier chunk
        os.kill(worker, signal.SIGKILL)
    message = command.communicate(timeout=30)[1]
    assert command.returncode == 1 and "Traceback" not in message
    assert message.splitlines()[-1].startswith("qcorr: error: a worker died")


@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_workers_end_with_their_command(start, tmp_path, number, code):
    command = start("fringe --max-delay 2us --workers 2", 60 if code < 0 else 0.5)
    wait_until(lambda: len(workers_in(tmp_path)) == 2)
    command.send_signal(number)
    assert "Traceback" not in command.communicate(timeout=30)[1] and command.returncode == code
    wait_until(lambda: all(map(has_ended, workers_in(tmp_path))))
