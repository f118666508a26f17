"""Stop at a safe point on Ctrl-C or SIGTERM, so that finished integrations are still written.

Only the command line catches signals (`cli/process.py`); jobs just ask whether one has come.
"""

import signal

from qcorr_cli.errors import QcorrError

received: list[int] = []
"""The signals so far."""


class Interrupted(QcorrError):
    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.exit_code = 128 + number


def requested() -> bool:
    """Whether the job should stop."""
    return bool(received)


def check() -> None:
    """Stop here, if the job should."""
    if received:
        raise Interrupted(received[0])
