"""Run tasks in this thread, on threads or processes, or on a cluster, and keep their order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qcorr_cli import interrupts
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.execution.cluster import connect
from qcorr_cli.execution.processes import Call, forked_workers
from qcorr_cli.job_request import WorkerSettings
from qcorr_cli.notes_and_progress import Reporter

_MAX_COORDINATORS = 4
"""The most jobs that give tasks at once. Each holds results of its own in memory."""


@dataclass(frozen=True)
class Runner:
    """A way to run tasks, which hides from a job where they are run."""

    submit: Callable[[Callable[[Any], Any], Any], Callable[[], Any]]
    """The function that starts a task, and returns a function that waits for its result."""
    max_pending: int
    """The most tasks of one `map` that may be under way at once."""
    defer: Callable[[Callable[[], None]], object] = lambda action: action()
    """The function that puts an action off until the runner has done its last task."""
    coordinators: "Runner | None" = None
    """The local threads that `coordinate` uses, or None for the calling thread."""

    def coordinate(self, function: Callable[[Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
        """Do what `map` does, for jobs that themselves give tasks to this runner and await them.

        A few jobs are under way at once, so that workers have other tasks between one job's steps.
        """
        return (self.coordinators or INLINE).map(function, jobs)

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        """Yield `function(task)` for each task, in order, with up to `max_pending` under way.

        A task of None means that the next may be long in coming, so all pending results are
        yielded.
        """
        pending: deque[Callable[[], Any]] = deque()
        tasks = iter(tasks)
        while True:
            try:
                task = next(tasks)
            except (StopIteration, QcorrError) as end:
                # Work begun before a failure or a signal still counts.
                while pending:
                    yield pending.popleft()()
                if isinstance(end, StopIteration):
                    return
                raise
            if task is not None:
                pending.append(self.submit(function, task))
            while len(pending) >= (self.max_pending if task is not None else 1):
                yield pending.popleft()()


INLINE = Runner(lambda function, task: lambda: function(task), 1)
"""The runner that does each task in the calling thread, when its result is asked for."""


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def start_runner(
    settings: WorkerSettings, paths: list[Path] | None, is_large: bool, reporter: Reporter
) -> Iterator[Runner]:
    """Yield the runner that `settings` ask for, and stop its workers afterwards.

    `paths` are the files that tasks will read, or None if an input is a pipe. A job that
    `is_large` is worth starting processes for.
    """
    with (
        ExitStack() as deferred,
        ExitStack() as coordinating,
        _start_workers(settings, paths, is_large, reporter) as runner,
    ):
        coordinators = None
        if runner is not INLINE:
            # These stop after the workers, whose cancelled tasks then end their jobs.
            n_threads = min(runner.max_pending // 4 + 1, _MAX_COORDINATORS)
            coordinators = coordinating.enter_context(_thread_runner(n_threads, 0))
        yield replace(runner, defer=deferred.callback, coordinators=coordinators)


@contextmanager
def _start_workers(
    settings: WorkerSettings, paths: list[Path] | None, is_large: bool, reporter: Reporter
) -> Iterator[Runner]:
    """Yield a runner on a cluster, on processes or threads, or inline if there is one worker."""
    if settings.scheduler is not None:
        if paths is None:
            raise UsageError("a cluster cannot read a pipe. Name a file, or leave out --scheduler.")
        with connect(settings.scheduler, paths, reporter) as cluster:
            yield Runner(cluster.submit, cluster.max_pending)
    elif (workers := settings.workers or usable_cores()) == 1:
        yield INLINE
    else:
        # A pipe's bytes are in this process, and sending them would cost more than it saves.
        processes = forked_workers(workers) if is_large and paths else nullcontext()
        # The processes end first, and with them the threads that wait for their results.
        with ExitStack() as threads, processes as call:
            yield threads.enter_context(_thread_runner(workers, 2, call))


@contextmanager
def _thread_runner(n_threads: int, n_queued: int, call: Call | None = None) -> Iterator[Runner]:
    """Yield a runner on a pool of threads, which keeps `n_queued` more tasks waiting for them.

    With `call`, the threads only pass their tasks on to that.
    """
    pool = ThreadPoolExecutor(n_threads)

    def submit(function: Callable[[Any], Any], task: Any) -> Callable[[], Any]:
        return (pool.submit(call, function, task) if call else pool.submit(function, task)).result

    try:
        yield Runner(submit, n_threads + n_queued)
    finally:
        pool.shutdown(wait=not interrupts.requested(), cancel_futures=True)
