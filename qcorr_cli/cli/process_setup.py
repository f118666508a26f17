"""Set everything that belongs to the whole process: streams, signals, the allocator and logging.

Only the command line does this. The Python API leaves its host's process as it finds it.
"""

import gc
import io
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from qcorr_cli import interrupts
from qcorr_cli.errors import QcorrError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
"""The signals that ask qcorr to stop."""
GRACE_SECONDS = 5.0
"""The time that a job has to reach a safe point after a signal. A chunk takes well under 1 s."""
_UNWIND_SECONDS = 2.0
"""The further time that a job has to close its files, once it has been broken into."""


def set_up() -> None:
    """Set the signal handlers, streams and limits that must be in place before the slow imports."""
    for number in STOP_SIGNALS:
        signal.signal(number, exit_now)
    _open_closed_streams()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every locale has the help's ρ and σ
    # qcorr runs its own threads; a second pool inside BLAS would only spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make 10⁵ objects that live to the end. Searching them for garbage, again and again
    # and once more at exit, would take a third of a small job's time.
    gc.set_threshold(50_000)


def prepare_exit() -> None:
    """Leave Python nothing slow to do at exit, and nothing that can fail."""
    try:
        sys.stdout.flush()
    except OSError:
        redirect_to_null(sys.stdout.fileno())
    gc.freeze()


def _open_closed_streams() -> None:
    """Open the null device in place of each standard stream that is closed.

    Otherwise the next file to be opened would take the stream's descriptor, and get its text.
    """
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            redirect_to_null(descriptor)
            stream = os.fdopen(descriptor, "w" if descriptor else "r", errors="replace")
            setattr(sys, name, stream)


def redirect_to_null(descriptor: int) -> None:
    """Point a descriptor at the null device."""
    null = os.open(os.devnull, os.O_RDWR)
    if null != descriptor:
        os.dup2(null, descriptor)
        os.close(null)


def require_standard_output() -> None:
    """Refuse to compute a result that could go nowhere."""
    if sys.__stdout__ is None:
        raise QcorrError("standard output is closed. Leave it open, or name an output file.")


@contextmanager
def running_job() -> Iterator[None]:
    """Tune the process for a job, during which a signal waits for `interrupts.check`."""
    import ctypes
    import logging

    from qcorr_cli.execution.processes import allow_forking
    from qcorr_cli.recording.containers.byte_sources import allow_mapping

    allow_mapping()
    allow_forking(_prepare_worker)
    # By default glibc hands large arrays back to the system, and each new one faults in anew.
    trim_threshold, mmap_threshold, arena_max = -1, -3, -8
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(mmap_threshold, 32 << 20)
        set_option(trim_threshold, 64 << 20)
        set_option(arena_max, 1)
    # Workers need the GIL for moments only, and should not wait Python's usual 5 ms for it.
    sys.setswitchinterval(2e-4)
    # Dask logs tracebacks of what qcorr explains in a line.
    logging.disable(logging.CRITICAL)
    for number in STOP_SIGNALS:
        signal.signal(number, _escalate_stop)
    try:
        yield
    finally:
        if not interrupts.requested():
            for number in STOP_SIGNALS:
                signal.signal(number, exit_now)


def _prepare_worker() -> None:
    """Have a forked worker leave signals and errors to its parent, and end when that does."""
    import ctypes

    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGBUS, signal.SIG_DFL)
    set_parent_death_signal = 1
    ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)


def _escalate_stop(number: int, _frame: object) -> None:
    """Ask the job to stop on the first signal, raise in it on the second, and exit on the third.

    A timer takes the later steps unasked, since a worker that hangs never reaches a safe point.
    """
    interrupts.received.append(number)
    if len(interrupts.received) == 1:
        signal.signal(signal.SIGALRM, _escalate_stop)
        signal.setitimer(signal.ITIMER_REAL, GRACE_SECONDS, _UNWIND_SECONDS)
    elif len(interrupts.received) == 2:
        interrupts.check()
    else:
        exit_now()


def exit_now(number: int = signal.SIGINT, _frame: object = None) -> None:
    """Say which signal came first, and exit without waiting for threads."""
    for later in STOP_SIGNALS:
        signal.signal(later, signal.SIG_DFL)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, _UNWIND_SECONDS)  # standard error may be a full pipe
    error = interrupts.Interrupted([*interrupts.received, number][0])
    with suppress(OSError):
        os.write(2, f"qcorr: error: {error}\n".encode())
    os._exit(error.exit_code)


def print_to_stderr(text: str) -> None:
    """Print a line on standard error. If nobody can read it, the job still goes on."""
    try:
        print(text, file=sys.stderr, flush=True)
    except OSError:
        redirect_to_null(sys.stderr.fileno())
