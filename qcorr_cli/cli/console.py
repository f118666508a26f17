"""Show a job's notes and progress bar on standard error, and warn if it will run for hours."""

import re
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from qcorr_cli.cli import process_setup
from qcorr_cli.cli.message_wrapping import print_message
from qcorr_cli.compilation.waiting_notes import noting_waits
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.unit_formatting import byte_size

_PROGRESS_AFTER_SECONDS = 0.5
"""The time for which a job runs before it gets a progress bar."""
MAX_SIMILAR_NOTES = 12
"""The most notes that are shown of those that differ only in their numbers.

The limit ends with the job, so that closing advice is never held back.
"""
_LONG_JOB_SECONDS = 3600
"""The remaining time from which a job is long enough for a warning."""
_MIN_INTERVAL_SECONDS = 2.0
"""The shortest interval over which a job's speed is measured."""
_MIN_TIMED_SECONDS = 6.0
"""The least time for which a job is timed before its length is forecast."""


class Console(Reporter):
    """The command line's reporter, which writes to standard error unless it is `quiet`."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._started = quiet, time.monotonic()
        self._bar: Any = None
        self._forecast = RunTimeForecast()
        self._note_counts: Counter[str] = Counter()
        self._is_limited = True

    def note(self, text: str) -> None:
        """Print a note, unless too many like it have been printed already."""
        wording = re.sub(r"\d[\d,.]*", "", text)
        self._note_counts[wording] += self._is_limited
        if not self._is_limited or self._note_counts[wording] < MAX_SIMILAR_NOTES:
            self.say(f"note: {text}")
        elif self._note_counts[wording] == MAX_SIMILAR_NOTES:
            self.say(f"note: {text} Further notes like this are left out.")

    def verbatim(self, lines: list[str]) -> None:
        """Print lines that are fit to paste, with no prefix and no wrapping."""
        for line in lines * (not self._quiet):
            process_setup.print_to_stderr(line)

    def say(self, text: str) -> None:
        """Print a message as it is, without the label or the limit of a note."""
        if not self._quiet:
            with self.bar_hidden():
                print_message(text)

    def progress(self, n_bytes: int, total: int | None) -> None:
        """Move the bar to `n_bytes` of `total`. Only a terminal gets a bar, and not at once."""
        now = time.monotonic()
        if warning := self._forecast.update(now, n_bytes, total):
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
        """Take the bar away, if `hide` is true, while something else writes to the terminal."""
        if self._bar and hide:
            self._bar.stop()
        yield
        if self._bar and hide:
            self._bar.start()

    def finish(self) -> None:
        """Remove the bar at the end of the job, and show every note from here on."""
        if self._bar:
            self._bar.stop()
        self._bar, self._is_limited = None, False


@contextmanager
def job_console(quiet: bool) -> Iterator[Console]:
    """Set the process up for a job, and yield the console on which the job reports."""
    console = Console(quiet)
    with process_setup.running_job(), noting_waits(console.note):
        try:
            yield console
        finally:
            console.finish()


@dataclass
class RunTimeForecast:
    """A forecast of how long a job will take, made once from its first few seconds.

    It uses the fastest of the intervals that it has timed, since compiling may slow the others.
    """

    _started: float | None = None
    _interval_start: tuple[float, int] = (0.0, 0)
    """The time in seconds at which the present interval began, and the bytes done by then."""
    _n_intervals: int = 0
    _best_bytes_per_second: float = 0.0
    _is_decided: bool = False

    def update(self, now: float, n_bytes: int, total: int | None) -> str | None:
        """Record that `n_bytes` were done by `now` seconds, and return any warning, only once."""
        if self._started is None:
            self._started, self._interval_start = now, (now, n_bytes)
        since, n_before = self._interval_start
        if (
            self._is_decided
            or not total
            or now - since < _MIN_INTERVAL_SECONDS
            or n_bytes <= n_before
        ):
            return None
        self._best_bytes_per_second = max(
            self._best_bytes_per_second, (n_bytes - n_before) / (now - since)
        )
        self._interval_start, self._n_intervals = (now, n_bytes), self._n_intervals + 1
        self._is_decided = self._n_intervals > 1 and now - self._started >= _MIN_TIMED_SECONDS
        seconds = (total - n_bytes) / self._best_bytes_per_second
        if not self._is_decided or seconds < _LONG_JOB_SECONDS:
            return None
        hours = seconds / 3600
        length = f"{hours / 24:,.0f} days" if hours >= 48 else f"{hours:.2g} h"
        return (
            f"at {byte_size(self._best_bytes_per_second)}/s, this will take about {length}. "
            "A shorter --duration ends sooner; Ctrl-C keeps what is done."
        )
