"""A real scheduler and two worker processes, on loopback."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from qcorr_cli.execution import cluster as cluster_module
from qcorr_cli.measuring import tally
from tests.support import ROOT

pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("cluster")
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    import distributed

    folder = tmp_path_factory.mktemp("cluster")
    file, dask = folder / "scheduler.json", [sys.executable, "-m", "dask"]
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    processes = [
        subprocess.Popen(
            [*dask, "scheduler", "--port", "0", *local], cwd=folder, env=environment, **_QUIET
        )
    ]
    worker = [*dask, "worker", "--nthreads", "1", "--no-nanny", *local]
    processes += [subprocess.Popen(worker, cwd=folder, env=environment, **_QUIET) for _ in range(2)]
    try:
        for _ in range(600):
            with contextlib.suppress(OSError, ValueError):
                address = json.loads(file.read_text())["address"]
                break
            time.sleep(0.1)
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture
def damaged(qcorr, monkeypatch):
    qcorr("simulate a.vdif b.vdif --rho 0.3,0.9 --bandpass 1MHz:9MHz --duration 40ms")
    frames = np.fromfile("a.vdif", np.uint8).reshape(-1, 8032)
    data = frames[[1, 0, *range(2, 20), 19, *range(23, len(frames))]].tobytes()
    with open("a.vdif", "wb") as file:  # noqa: PTH123
        file.write(data[:300000] + data[300123:-50])
    monkeypatch.setattr(tally, "SPAN_BYTES", 40000)


@pytest.mark.usefixtures("damaged")
@pytest.mark.parametrize(
    "command",
    [
        "correlate --integration 7ms",
        "correlate --delay 1ns",
        "spectrum --points 16",
        "fringe --max-delay 1us",
    ],
)
def test_identical_to_a_local_run(qcorr, cluster, command):
    local, remote = (
        qcorr(command, "a.vdif b.vdif", more) for more in ("", f"--scheduler {cluster[0]}")
    )
    assert "lost 4 of" in local.err
    assert remote == local


@pytest.mark.usefixtures("damaged")
def test_a_path_that_workers_cannot_see(qcorr, cluster):
    with open("a.vdif", "rb") as file:  # noqa: PTH123
        os.dup2(file.fileno(), 777)
    try:
        qcorr("correlate /dev/fd/777 --scheduler", cluster[0]).refused(1, "cannot see /dev/fd/777")
    finally:
        os.close(777)


@pytest.mark.usefixtures("damaged")
def test_a_worker_killed_midway(qcorr, cluster, monkeypatch):
    address, workers = cluster
    submit, n_submitted = cluster_module.Cluster.submit, []

    def submit_then_kill(*arguments):
        n_submitted.append(1)
        waiter = submit(*arguments)
        if len(n_submitted) == 15:
            workers[0].kill()
        return waiter

    monkeypatch.setattr(cluster_module.Cluster, "submit", submit_then_kill)
    command = "correlate a.vdif b.vdif --integration 7ms"
    assert qcorr(command, "--scheduler", address) == qcorr(command)
    assert len(n_submitted) > 25 and workers[0].wait(10)


@pytest.mark.usefixtures("damaged")
def test_no_scheduler_and_no_dask(qcorr, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        options = f"--scheduler tcp://127.0.0.1:{unused.getsockname()[1]} -o rows.csv"
        qcorr("correlate a.vdif", options).refused(1, "did not answer", "dask scheduler")
        monkeypatch.setitem(sys.modules, "distributed", None)
        qcorr("correlate a.vdif", options).refused(1, "`cluster` extra")
    assert not os.listdir(".").count("rows.csv")  # noqa: PTH208
