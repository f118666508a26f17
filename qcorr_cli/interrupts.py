"""Stop at a safe point on Ctrl-C or SIGTERM, so that finished integrations are still written.

Only the command line catches signals (`cli/process_setup.py`); jobs just ask whether one has come.
"""

import signal

from qcorr_cli.errors import QcorrError

received: list[int] = []
"""The numbers of the signals that have come so far, in order."""


class Interrupted(QcorrError):
    """The error that ends a job after a signal. Its exit code is the shell's: 128 + the signal."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.exit_code = 128 + number


def requested() -> bool:
    """Return True if a signal has asked the job to stop."""
    return bool(received)


def check() -> None:
    """Raise `Interrupted` if a signal has asked the job to stop."""
    if received:
        raise Interrupted(received[0])
