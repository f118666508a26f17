"""Run tasks in this thread, on a pool of threads or on a cluster, and yield results in order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qcorr_cli import interrupts
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.execution.cluster import connect
from qcorr_cli.job_request import WorkerSettings
from qcorr_cli.notes_and_progress import Reporter


@dataclass(frozen=True)
class Runner:
    """A way to run tasks, which hides from a job where they are run."""

    submit: Callable[[Callable[[Any], Any], Any], Callable[[], Any]]
    """The function that starts a task, and returns a function that waits for its result."""
    max_pending: int
    """The most tasks of one `map` that may be under way at once."""
    defer: Callable[[Callable[[], None]], object] = lambda action: action()
    """The function that puts an action off until the runner has done its last task."""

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
    settings: WorkerSettings, paths: list[Path] | None, reporter: Reporter
) -> Iterator[Runner]:
    """Yield the runner that `settings` ask for, and stop its workers afterwards.

    `paths` are the files that tasks will read, or None if an input is a pipe.
    """
    with ExitStack() as deferred, _start_workers(settings, paths, reporter) as runner:
        yield replace(runner, defer=deferred.callback)


@contextmanager
def _start_workers(
    settings: WorkerSettings, paths: list[Path] | None, reporter: Reporter
) -> Iterator[Runner]:
    """Yield a runner on a cluster, on a pool of threads, or inline if there is one worker."""
    if settings.scheduler is not None:
        if paths is None:
            raise UsageError("a cluster cannot read a pipe. Name a file, or leave out --scheduler.")
        with connect(settings.scheduler, paths, reporter) as cluster:
            yield Runner(cluster.submit, cluster.max_pending)
    elif (workers := settings.workers or usable_cores()) == 1:
        yield INLINE
    else:
        pool = ThreadPoolExecutor(workers)
        try:
            yield Runner(lambda function, task: pool.submit(function, task).result, workers + 2)
        finally:
            pool.shutdown(wait=not interrupts.requested(), cancel_futures=True)
