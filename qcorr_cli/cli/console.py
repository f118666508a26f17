"""Notes, progress and the summary of flags, on standard error."""

import ctypes
import shlex
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import typer

from qcorr_cli import interrupts
from qcorr_cli.measuring.flags import MEANINGS
from qcorr_cli.output.columns import Batch, Result
from qcorr_cli.output.sink import check_destinations
from qcorr_cli.output.text import printable
from qcorr_cli.output.writers import file_type, write_result
from qcorr_cli.parsing.options import Writing
from qcorr_cli.recording.containers.sources import allow_mapping
from qcorr_cli.reporter import Reporter

_PROGRESS_AFTER_SECONDS = 0.5
_MAX_NOTES = 12


class Console(Reporter):
    def __init__(self, quiet: bool) -> None:
        self._quiet, self._started = quiet, time.monotonic()
        self._bar: Any = None
        self._n_notes = 0

    def note(self, text: str) -> None:
        self._n_notes += 1
        if self._n_notes <= _MAX_NOTES:
            self.say(
                f"note: {text}" + " Further notes are left out." * (self._n_notes == _MAX_NOTES)
            )

    def say(self, text: str) -> None:
        if not self._quiet:
            with self.bar_hidden():
                print(f"qcorr: {printable(text)}", file=sys.stderr, flush=True)

    def progress(self, n_bytes: int, total: int | None) -> None:
        if self._bar is None:
            too_soon = time.monotonic() - self._started < _PROGRESS_AFTER_SECONDS
            if self._quiet or too_soon or not sys.stderr.isatty():
                return
            from rich import console, progress

            self._bar = progress.Progress(
                progress.BarColumn(),
                progress.DownloadColumn(),
                progress.TransferSpeedColumn(),
                progress.TimeRemainingColumn(),
                console=console.Console(stderr=True),
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._bar.add_task("", total=total, completed=n_bytes)
            self._bar.start()
        self._bar.update(0, completed=n_bytes)

    @contextmanager
    def bar_hidden(self, hide: bool = True) -> Iterator[None]:
        if self._bar and hide:
            self._bar.stop()
        yield
        if self._bar and hide:
            self._bar.start()

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._bar = None


def _keep_freed_memory() -> None:
    """By default glibc hands large arrays back to the system, and each new one faults in anew."""
    trim_threshold, mmap_threshold, arena_max = -1, -3, -8
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(mmap_threshold, 32 << 20)
        set_option(trim_threshold, 64 << 20)
        set_option(arena_max, 1)


@contextmanager
def working(quiet: bool) -> Iterator[Console]:
    console = Console(quiet)
    allow_mapping()
    _keep_freed_memory()
    # Workers need the GIL for moments only, and should not wait Python's usual 5 ms for it.
    sys.setswitchinterval(2e-4)
    with interrupts.deferred():
        try:
            yield console
        finally:
            console.close()


def run(
    job: Callable[[Reporter], Result],
    options: Writing,
    also_writes: str | None = None,
    conclude: Callable[[Reporter], None] | None = None,
) -> None:
    """Write a job's rows, sum up their flags, and honour --strict."""
    file_type(options)
    flagged: Counter[str] = Counter()
    with working(options.quiet) as console:
        result = job(console)
        check_destinations([options.output, also_writes], options.overwrite, result.inputs)
        result.provenance["command"] = shlex.join(["qcorr", *sys.argv[1:]])
        shares_terminal = options.output in (None, "-") and sys.stdout.isatty()

        def watched(batches: Iterator[Batch]) -> Iterator[Batch]:
            for batch in batches:
                words, counts = np.unique(batch.get("flags", []), return_counts=True)
                flagged.update(dict(zip(words.tolist(), counts.tolist(), strict=True)))
                with console.bar_hidden(shares_terminal):
                    yield batch

        result.batches = watched(result.batches)
        write_result(result, options)
        if conclude:
            conclude(console)
    if n_flagged := flagged.total() - flagged[""]:
        counts = {
            name: sum(count for words, count in flagged.items() if name in words.split("|"))
            for name in MEANINGS
        }
        reasons = "; ".join(f"{n:,} {name} ({MEANINGS[name]})" for name, n in counts.items() if n)
        console.say(f"{n_flagged:,} of {flagged.total():,} rows are flagged: {reasons}.")
        if getattr(options, "strict", False):
            raise typer.Exit(3)
