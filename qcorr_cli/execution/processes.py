"""Run the tasks of a large job in forked processes.

Threads would do, but for Python's global lock. Half of a task's time goes into small numpy calls,
between which threads take turns, so that two are hardly faster than one.
"""

import multiprocessing
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any

from qcorr_cli.errors import QcorrError
from qcorr_cli.recording.loss_statistics import enter_collected_losses, run_and_collect_losses

Call = Callable[[Callable[[Any], Any], Any], Any]
"""A function that has another one called with a task, and returns the result."""

_prepare_worker: Callable[[], None] | None = None


def allow_forking(prepare_worker: Callable[[], None]) -> None:
    """Let this process fork workers, each of which will first call `prepare_worker`.

    That is safe on Linux, while the process has no other threads. So it is for the command line
    alone, and a host of the Python API gets threads.
    """
    global _prepare_worker
    _prepare_worker = prepare_worker if sys.platform == "linux" else None


@contextmanager
def forked_workers(n_workers: int) -> Iterator[Call | None]:
    """Yield a function that runs a task in an idle worker, or None if there can be no workers.

    Each worker has a pipe of its own. With the one queue of Python's process pools, a worker that
    dies in the middle of a result leaves its parent waiting for ever.
    """
    if not _prepare_worker or multiprocessing.current_process().daemon:
        yield None
        return
    # What is imported before the fork is loaded once, and its memory is shared.
    import pyfftw  # noqa: F401

    import qcorr_cli.compilation.kernel_cache  # noqa: F401

    context, workers = multiprocessing.get_context("fork"), []
    idle: SimpleQueue[Connection] = SimpleQueue()
    with suppress(OSError):  # the system may allow fewer processes
        for _ in range(n_workers):
            own_end, worker_end = context.Pipe()
            worker = context.Process(target=_serve, args=[worker_end], daemon=True)
            worker.start()
            worker_end.close()
            workers.append(worker)
            idle.put(own_end)

    def call(function: Callable[[Any], Any], task: Any) -> Any:
        connection = idle.get()
        try:
            connection.send((function, task))
            outcome = connection.recv()
        except (EOFError, OSError):
            raise QcorrError(
                "a worker died: memory ran out, or a recording shrank or its disk failed. The rows "
                "written so far stand; --start resumes after them, and fewer --workers need less."
            ) from None
        finally:
            idle.put(connection)
        if isinstance(outcome, Exception):
            raise outcome
        return enter_collected_losses(*outcome)

    try:
        yield call if workers else None
    finally:
        # Tasks that are still under way are wanted by nobody, and have nothing to finish.
        for worker in workers:
            worker.kill()
            worker.join()


def _serve(connection: Connection) -> None:
    """Answer each function and task with the result and the losses counted, or with the error."""
    assert _prepare_worker
    _prepare_worker()
    with suppress(EOFError, OSError):  # the parent has gone
        while True:
            function, task = connection.recv()
            try:
                outcome: object = run_and_collect_losses(function, task)
            except Exception as error:
                outcome = error
            connection.send(outcome)
