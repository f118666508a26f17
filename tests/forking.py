"""Start real processes quickly, by forking each from one that has already imported qcorr."""

import multiprocessing
import os
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

import pytest

from qcorr_cli.cli.main import main

one_server = pytest.mark.xdist_group("forking")
"""The mark that keeps such tests on one of pytest's workers, so that they import only once."""
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *(
            f"qcorr_cli.cli.{name}"
            for name in ("command_table", "command_actions", "result_writing")
        ),
        *(f"qcorr_cli.commands.{name}" for name in ("correlate", "spectrum", "fringe")),
        "astropy.io.ascii",
        "astropy.io.fits",
        "astropy.table",
        "distributed",
        "pandas",
        "pytest",
        "tests.support",
    ]
)


def start(function, *arguments):
    """Call `function` in a forked process, and return the process."""
    process = _CONTEXT.Process(target=function, args=arguments, daemon=True)
    process.start()
    return process


def _run_command(words, streams, prepare):
    for descriptor, stream in enumerate(streams):
        os.dup2(stream.fileno(), descriptor)
        stream.close()
    sys.stdin, sys.stdout, sys.stderr = os.fdopen(0), os.fdopen(1, "w"), os.fdopen(2, "w")
    sys.argv = ["qcorr", *map(str, words)]
    if prepare:
        prepare()
    main()


class ForkedCommand:
    """A run of `qcorr` in this folder, on pipes or a terminal. `prepare` runs first inside it."""

    def __init__(self, words, prepare=None, terminal=None):
        pipes = [os.pipe() for _ in range(3)]
        child_ends = [Connection(end) for end in (pipes[0][0], pipes[1][1], pipes[2][1])]
        self.stdin = os.fdopen(pipes[0][1], "wb")
        self.stdout, self.stderr = (os.fdopen(reader, "rb") for reader, _ in pipes[1:])
        if terminal is not None:
            child_ends[1:] = [Connection(os.dup(terminal)) for _ in range(2)]
        self.process = start(_run_command, words, child_ends, prepare)

    def feed(self, data):
        """Write to the command's standard input, and leave it open."""
        self.stdin.write(data)
        self.stdin.flush()

    def finish(self):
        """Wait for the command to end, and return its exit code and standard error."""
        self.process.join(60)
        assert self.process.exitcode is not None
        return self.process.exitcode, self.stderr.read().decode()

    def wait_until(self, condition):
        """Wait until `condition()` is true, and fail if the command ends first."""
        for _ in range(3000):
            if condition():
                return
            self.process.join(0.02)
            assert self.process.is_alive(), self.stderr.read()
        raise TimeoutError

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        for stream in (self.stdin, self.stdout, self.stderr):
            with suppress(BrokenPipeError):
                stream.close()
