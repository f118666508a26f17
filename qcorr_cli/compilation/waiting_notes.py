"""Tell the user why a run waits, the first time that it compiles a kernel or measures an FFT plan.

Both happen deep inside a worker, which has no reporter. So the command line listens here.
"""

import mmap
from collections.abc import Callable, Iterator
from contextlib import contextmanager

COMPILING = "compiling the kernels for this kind of job, which takes up to a minute"
PLANNING = "measuring the fastest FFTs for this kind of job, which takes a few seconds"
_REASONS = COMPILING, PLANNING
_NOT_KEPT = "No cache folder is writable; set NUMBA_CACHE_DIR to one, or every run will wait."

_listeners: list[Callable[[str, bool], None]] = []


def announce(reason: str, is_kept: bool) -> None:
    """Say that the run is about to wait, for something that later runs will reuse if `is_kept`."""
    for listener in _listeners:
        listener(reason, is_kept)


@contextmanager
def noting_waits(note: Callable[[str], None]) -> Iterator[None]:
    """Within this context, give `note` one sentence for each reason for which the run waits."""
    # Forked workers share these bytes, so that they say nothing twice either.
    is_noted = mmap.mmap(-1, len(_REASONS))

    def listener(reason: str, is_kept: bool) -> None:
        if not is_noted[index := _REASONS.index(reason)]:
            is_noted[index] = 1
            note(f"{reason}. {'The result is kept for later runs.' if is_kept else _NOT_KEPT}")

    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
