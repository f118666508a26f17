"""Notes and progress, on standard error."""

import re
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qcorr_cli.cli import messages, process
from qcorr_cli.cli.forecast import Pace
from qcorr_cli.reporter import Reporter

_PROGRESS_AFTER_SECONDS = 0.5
MAX_ALIKE = 12
"""Notes that differ only in their numbers. Others, such as closing advice, are never held back."""


class Console(Reporter):
    """The command line's reporter."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._started = quiet, time.monotonic()
        self._bar: Any = None
        self._pace = Pace()
        self._alike: Counter[str] = Counter()
        self._is_limited = True

    def note(self, text: str) -> None:
        kind = re.sub(r"\d[\d,.]*", "", text)
        self._alike[kind] += self._is_limited
        if not self._is_limited or self._alike[kind] < MAX_ALIKE:
            self.say(f"note: {text}")
        elif self._alike[kind] == MAX_ALIKE:
            self.say(f"note: {text} Further notes like this are left out.")

    def say(self, text: str) -> None:
        """A message that is not a note."""
        if not self._quiet:
            with self.bar_hidden():
                messages.say(text)

    def progress(self, n_bytes: int, total: int | None) -> None:
        now = time.monotonic()
        if warning := self._pace.note(now, n_bytes, total):
            self.note(warning)
        if self._bar is None:
            too_soon = now - self._started < _PROGRESS_AFTER_SECONDS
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
        """While something else writes to the terminal."""
        if self._bar and hide:
            self._bar.stop()
        yield
        if self._bar and hide:
            self._bar.start()

    def finish(self) -> None:
        """The job is over: the bar goes, and every note from here on is shown."""
        if self._bar:
            self._bar.stop()
        self._bar, self._is_limited = None, False


@contextmanager
def working(quiet: bool) -> Iterator[Console]:
    """A console, in a process that is set up for a job."""
    console = Console(quiet)
    with process.working():
        try:
            yield console
        finally:
            console.finish()
