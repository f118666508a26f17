"""Test --scheduler with a real scheduler and two worker processes, on loopback."""

import asyncio
import logging
import os
import socket
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from benchmarks import data
from qcorr_cli.correlator import configuration
from qcorr_cli.execution import cluster as cluster_module
from qcorr_cli.recording.formats.format_strings import FrameLayout
from tests import forking
from tests.support import ROOT

distributed = pytest.importorskip("distributed")
pytestmark = forking.one_server
_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


def serve(folder, address=None):
    """Run a scheduler, or a worker of the one at `address`. Once ready, it writes its address."""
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
    """Yield the address and the processes (scheduler, then workers), which the last tests kill."""
    folder = tmp_path_factory.mktemp("cluster")
    processes = [forking.start(serve, folder)]
    try:
        address = address_of(processes[0], folder)
        processes += [forking.start(serve, folder, address) for _ in range(2)]
        assert all(
            address_of(process, folder).startswith("tcp://127.0.0.1:") for process in processes
        )
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.join()


@pytest.fixture
def damaged(qcorr, monkeypatch):
    frames = np.fromfile(ROOT / "sample_data/fringe_a.vdif", np.uint8).reshape(-1, 8032)
    whole = frames[[1, 0, *range(2, 20), 19, *range(23, len(frames))]].tobytes()
    Path("a.vdif").write_bytes(whole[:300000] + whole[300123:-50])
    Path("b.vdif").symlink_to(ROOT / "sample_data/fringe_b.vdif")
    monkeypatch.setattr(configuration, "MAX_CHUNK_BYTES", 30000)


@pytest.mark.usefixtures("damaged")
@pytest.mark.parametrize(
    "command",
    [
        "correlate --integration 7ms",
        "correlate --delay 1ns",
        "spectrum --points 16",
        "fringe --max-delay 5us",
    ],
)
def test_identical_to_a_local_run(qcorr, cluster, command):
    local, remote = (
        qcorr(command, "a.vdif b.vdif", more) for more in ("", f"--scheduler {cluster[0]}")
    )
    assert ": lost " in local.err
    assert remote == local


@pytest.fixture(scope="module")
def large_pair(tmp_path_factory):
    layout = data.Layout(FrameLayout("VDIF", 8000, 16, 2), n_stations=2, fringe_turns=20)
    paths = data.write(layout, tmp_path_factory.mktemp("large"), 200 << 20)
    # The payloads repeat, which makes lines that a search would filter out.
    yield paths, f"--pairs 5:5 --fringe-rate {layout.fringe_rate} --keep-tones"
    for path in paths:
        path.unlink()


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    ["correlate --integration 40ms", "correlate", "spectrum --points 16", "fringe --max-delay 2us"],
)
def test_the_same_digits_on_one_worker_on_two_and_on_the_cluster(
    qcorr, cluster, large_pair, command
):
    """The recordings make many chunks, so that the compiled kernels run side by side."""
    paths, model = large_pair
    alone, *together = (
        qcorr(command, paths, "" if "40ms" in command else model, where)
        for where in ("--workers 1", "--workers 2", f"--scheduler {cluster[0]}")
    )
    assert together == [alone] * 2
    if "40ms" not in command:
        measured = alone.rows.amp if "amp" in alone.rows else alone.rows.rho
        assert measured.median() == pytest.approx(data.RHO, abs=0.003)


@pytest.mark.usefixtures("damaged")
def test_a_path_that_workers_cannot_see(qcorr, cluster):
    with Path("a.vdif").open("rb") as file:
        os.dup2(file.fileno(), 777)
    try:
        qcorr("correlate /dev/fd/777 --scheduler", cluster[0]).refused(1, "cannot see /dev/fd/777")
    finally:
        os.close(777)


def kill_midway(process, monkeypatch):
    """Kill `process` at the 15th task, and return a list that grows with each task."""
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
    assert all(line.startswith("qcorr: ") for line in run.err.splitlines())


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
