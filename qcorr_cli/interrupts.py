"""Stop at a safe point on Ctrl-C or SIGTERM, so that finished integrations are still written."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from qcorr_cli.errors import QcorrError

_received: list[int] = []


class Interrupted(QcorrError):
    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.exit_code = 128 + number


def requested() -> bool:
    return bool(_received)


def check() -> None:
    if _received:
        raise Interrupted(_received[0])


@contextmanager
def deferred() -> Iterator[None]:
    """Within this, the first signal waits for `check`; a second one acts at once."""

    def note(number: int, _frame: object) -> None:
        _received.append(number)
        if len(_received) > 1:
            raise Interrupted(number)

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        _received.clear()
        for number, handler in previous.items():
            signal.signal(number, handler)
