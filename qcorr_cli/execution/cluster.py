"""Run tasks on a Dask cluster for --scheduler, and explain its failures in a line."""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from qcorr_cli import __version__, interrupts
from qcorr_cli.errors import QcorrError
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.recording.loss_statistics import enter_collected_losses, run_and_collect_losses

_CONNECT_SECONDS = 10
"""The time allowed for connecting to the scheduler, and for closing the connection."""
_MAX_WORKER_WAIT_SECONDS = 120
"""The longest wait while the scheduler has no worker."""


class Cluster:
    """A Dask client, reduced to the `submit` and `max_pending` that a `Runner` needs."""

    def __init__(self, client: Any, address: str, reporter: Reporter) -> None:
        self._client, self._address = client, address
        self._wait_for_workers(reporter)
        self.max_pending = 2 * sum(client.nthreads().values()) + 2

    def submit(self, function: Callable[[Any], Any], task: Any) -> Callable[[], Any]:
        """Start `function(task)` on a worker, and return a function that waits for its result.

        The losses of data that the worker counted are added to this process's statistics then.
        """
        # Dask would search a bare task's dataclasses for futures, and rebuild them.
        future = self._client.submit(_RemoteCall(function, task), pure=False)
        return lambda: enter_collected_losses(*self._result(future))

    def _result(self, future: Any) -> Any:
        """Wait for a task's result, while watching for signals and for the loss of all workers."""
        while True:
            try:
                return future.result(timeout=2)
            except TimeoutError:
                interrupts.check()
                self._wait_for_workers(Reporter())

    def _wait_for_workers(self, reporter: Reporter) -> None:
        started = time.monotonic()
        for attempt in range(10**9):
            if self._client.nthreads():
                return
            interrupts.check()
            if attempt == 10:
                reporter.note(f"waiting for workers to join {self._address}.")
            if time.monotonic() - started > _MAX_WORKER_WAIT_SECONDS:
                raise QcorrError(
                    f"the scheduler at {self._address} has had no worker for "
                    f"{_MAX_WORKER_WAIT_SECONDS} s. Start some with `dask worker {self._address}`."
                )
            time.sleep(0.2)


class _RemoteCall:
    """A function and its task. A worker calls it to get the result and the losses counted."""

    __name__ = "qcorr"

    def __init__(self, function: Callable[[Any], Any], task: Any) -> None:
        self.function, self.task = function, task

    def __call__(self) -> Any:
        return run_and_collect_losses(self.function, self.task)


@contextmanager
def connect(address: str, paths: list[Path], reporter: Reporter) -> Iterator[Cluster]:
    """Yield the cluster at `address`, once its workers have this qcorr and can all read `paths`."""
    try:
        import distributed
    except ImportError:
        raise QcorrError(
            "--scheduler needs Dask. Install qcorr with its `cluster` extra: "
            "pip install '.[cluster]' in its source folder."
        ) from None
    try:
        client = distributed.Client(address or "?", timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        reason = "did not answer" if isinstance(error, OSError) else "has no valid address"
        raise QcorrError(
            f"the scheduler at {address} {reason}. Start one with `dask scheduler`, and give the "
            "address that it prints."
        ) from None
    try:
        cluster = Cluster(client, address, reporter)
        _check_workers(client, paths)
        yield cluster
    except (QcorrError, BrokenPipeError):
        raise
    except Exception as error:
        # A client that has lost its scheduler fails in many ways, depending on the moment.
        is_connected = client.status == "running" and client.scheduler is not None
        if is_connected and not isinstance(
            error, distributed.KilledWorker | CancelledError | OSError
        ):
            raise
        raise QcorrError(
            f"the cluster at {address} failed ({type(error).__name__}). See its logs; --start "
            "resumes after the last row."
        ) from None
    finally:
        with suppress(OSError, CancelledError):
            client.close(timeout=_CONNECT_SECONDS)


def _check_workers(client: Any, paths: list[Path]) -> None:
    """Raise an error unless every worker has this version of qcorr, and sees each file whole."""
    sizes = {str(path): path.stat().st_size for path in paths}

    # This is nested so that it travels as code and runs even where qcorr is missing.
    def problem() -> str | None:
        try:
            import qcorr_cli
        except ImportError:
            return "lacks qcorr. Install it there"
        if qcorr_cli.__version__ != __version__:
            return f"has qcorr {qcorr_cli.__version__}, not {__version__}. Install the same there"
        for name, size in sizes.items():
            if not os.access(name, os.R_OK) or os.stat(name).st_size < size:  # noqa: PTH116
                return f"cannot see {name}. Put it on a file system that all share, at one path"
        return None

    for worker, fault in client.run(problem).items():
        if fault:
            raise QcorrError(f"the worker {worker} {fault}.")
