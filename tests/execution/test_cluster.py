"""A real scheduler and two worker processes, on loopback."""

import asyncio
import logging
import os
import socket
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from qcorr_cli.execution import cluster as cluster_module
from qcorr_cli.measuring import tally
from tests import forking
from tests.support import ROOT

distributed = pytest.importorskip("distributed")
pytestmark = forking.one_server
_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


def serve(folder, address=None):
    """A scheduler, or a worker of the one at `address`. Once ready, it leaves its own address."""
    logging.disable()

    async def run():
        if address is None:
            node = distributed.Scheduler(port=0, **_LOOPBACK)
        else:
            node = distributed.Worker(address, nthreads=1, local_directory=folder, **_LOOPBACK)
        async with node:
            (folder / f"{os.getpid()}.new").write_text(node.address)
            (folder / f"{os.getpid()}.new").rename(folder / str(os.getpid()))
            await node.finished()

    asyncio.run(run())


def address_of(process, folder):
    while not (folder / str(process.pid)).exists():
        assert process.is_alive()
        time.sleep(0.02)
    return (folder / str(process.pid)).read_text()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address, and the processes: the scheduler, then the workers. The last tests kill them."""
    folder = tmp_path_factory.mktemp("cluster")
    processes = [forking.start(serve, folder)]
    try:
        address = address_of(processes[0], folder)
        processes += [forking.start(serve, folder, address) for _ in range(2)]
        assert all(address_of(each, folder).startswith("tcp://127.0.0.1:") for each in processes)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.join()


@pytest.fixture
def damaged(qcorr, monkeypatch):
    frames = np.fromfile(ROOT / "sample_data/fringe_a.vdif", np.uint8).reshape(-1, 8032)
    data = frames[[1, 0, *range(2, 20), 19, *range(23, len(frames))]].tobytes()
    Path("a.vdif").write_bytes(data[:300000] + data[300123:-50])
    Path("b.vdif").symlink_to(ROOT / "sample_data/fringe_b.vdif")
    monkeypatch.setattr(tally, "SPAN_BYTES", 30000)


@pytest.mark.usefixtures("damaged")
@pytest.mark.parametrize(
    "command",
    [
        "correlate --integration 7ms",
        "correlate --delay 1ns",
        "spectrum --points 16",
        "fringe --max-delay 5us --duration 20ms --pairs 1:1",
    ],
)
def test_identical_to_a_local_run(qcorr, cluster, command):
    local, remote = (
        qcorr(command, "a.vdif b.vdif", more) for more in ("", f"--scheduler {cluster[0]}")
    )
    assert ": lost " in local.err
    assert remote == local


@pytest.mark.usefixtures("damaged")
def test_a_path_that_workers_cannot_see(qcorr, cluster):
    with Path("a.vdif").open("rb") as file:
        os.dup2(file.fileno(), 777)
    try:
        qcorr("correlate /dev/fd/777 --scheduler", cluster[0]).refused(1, "cannot see /dev/fd/777")
    finally:
        os.close(777)


def kill_midway(process, monkeypatch):
    """At the 15th task. The list grows with each task."""
    submit, submitted = cluster_module.Cluster.submit, []

    def submit_then_kill(*arguments):
        submitted.append(submit(*arguments))
        if len(submitted) == 15:
            process.kill()
        return submitted[-1]

    monkeypatch.setattr(cluster_module.Cluster, "submit", submit_then_kill)
    return submitted


@pytest.mark.usefixtures("damaged")
def test_a_worker_killed_midway(qcorr, cluster, monkeypatch):
    address, (_, worker, _) = cluster
    submitted = kill_midway(worker, monkeypatch)
    command = "correlate a.vdif b.vdif --integration 7ms"
    assert qcorr(command, "--scheduler", address) == qcorr(command)
    assert len(submitted) > 25 and not worker.is_alive()


@pytest.mark.usefixtures("damaged")
def test_a_scheduler_killed_midway(qcorr, cluster, monkeypatch):
    address, (scheduler, *_) = cluster
    kill_midway(scheduler, monkeypatch)
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 1)
    run = qcorr("correlate a.vdif b.vdif --integration 7ms -o rows.csv --scheduler", address)
    run.refused(1, f"the cluster at {address} failed", "--start")
    assert run.err.count("\n") == 1


@pytest.mark.usefixtures("damaged")
def test_no_scheduler_and_no_dask(qcorr, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        options = f"--scheduler tcp://127.0.0.1:{unused.getsockname()[1]} -o rows.csv"
        qcorr("correlate a.vdif", options).refused(1, "did not answer", "dask scheduler")
        monkeypatch.setitem(sys.modules, "distributed", None)
        qcorr("correlate a.vdif", options).refused(1, "`cluster` extra")
    assert not Path("rows.csv").exists()
