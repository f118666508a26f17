"""Run tasks here, on threads or on a cluster, and give the results back in order."""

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
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Running


@dataclass(frozen=True)
class Runner:
    submit: Callable[[Callable[[Any], Any], Any], Callable[[], Any]]
    """Starts a task, and returns a function that waits for its result."""
    depth: int
    """How many tasks of one `map` may be under way."""
    afterwards: Callable[[Callable[[], None]], object] = lambda action: action()
    """Puts an action off until the runner has done its last task."""

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        """A task of None means that the next may be long in coming: deliver what is under way."""
        waiting: deque[Callable[[], Any]] = deque()
        tasks = iter(tasks)
        while True:
            try:
                task = next(tasks)
            except (StopIteration, QcorrError) as end:
                # Work begun before a failure or a signal still counts.
                while waiting:
                    yield waiting.popleft()()
                if isinstance(end, StopIteration):
                    return
                raise
            if task is not None:
                waiting.append(self.submit(function, task))
            while len(waiting) >= (self.depth if task is not None else 1):
                yield waiting.popleft()()


INLINE = Runner(lambda function, task: lambda: function(task), 1)


def usable_cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def start_runner(
    options: Running, paths: list[Path] | None, reporter: Reporter
) -> Iterator[Runner]:
    """`paths` are the files that tasks will read; None if one input is a pipe."""
    with ExitStack() as last, _workers(options, paths, reporter) as runner:
        yield replace(runner, afterwards=last.callback)


@contextmanager
def _workers(options: Running, paths: list[Path] | None, reporter: Reporter) -> Iterator[Runner]:
    if options.scheduler is not None:
        if paths is None:
            raise UsageError("a cluster cannot read a pipe. Name a file, or leave out --scheduler.")
        with connect(options.scheduler, paths, reporter) as cluster:
            yield Runner(cluster.submit, cluster.depth)
    elif (workers := options.workers or usable_cores()) == 1:
        yield INLINE
    else:
        pool = ThreadPoolExecutor(workers)
        try:
            yield Runner(lambda function, task: pool.submit(function, task).result, workers + 2)
        finally:
            pool.shutdown(wait=not interrupts.requested(), cancel_futures=True)
