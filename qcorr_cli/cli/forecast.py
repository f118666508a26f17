"""Say at once that a job will run for hours, or fill its disk."""

import os
import stat
import sys
from dataclasses import dataclass
from pathlib import Path

from qcorr_cli.output.columns import Column

_LONG_SECONDS = 3600
_LAP_SECONDS, _WATCHED_SECONDS = 2.0, 6.0
_TEXT_BYTES = {"time": 30, "float": 14, "int": 4, "text": 3}
"""Of a cell and its comma, as in the rows of the sample recordings."""
_BINARY_BYTES = 8


@dataclass
class Pace:
    """Judges a job by the fastest of its first laps, since compiling may slow the others."""

    _first: float | None = None
    _lap: tuple[float, int] = (0.0, 0)
    _n_laps: int = 0
    _best: float = 0.0
    _is_judged: bool = False

    def note(self, now: float, n_bytes: int, total: int | None) -> str | None:
        """What to say, once, after the job has dealt with `n_bytes` by `now` seconds."""
        if self._first is None:
            self._first, self._lap = now, (now, n_bytes)
        since, n_before = self._lap
        if self._is_judged or not total or now - since < _LAP_SECONDS or n_bytes <= n_before:
            return None
        self._best = max(self._best, (n_bytes - n_before) / (now - since))
        self._lap, self._n_laps = (now, n_bytes), self._n_laps + 1
        self._is_judged = self._n_laps > 1 and now - self._first >= _WATCHED_SECONDS
        seconds = (total - n_bytes) / self._best
        if not self._is_judged or seconds < _LONG_SECONDS:
            return None
        hours = seconds / 3600
        length = f"{hours / 24:,.0f} days" if hours >= 48 else f"{hours:.2g} h"
        return (
            f"at {_size(self._best)}/s, this will take about {length}. A shorter --duration "
            "ends sooner; Ctrl-C keeps what is done."
        )


def row_bytes(columns: list[Column], file_type: str | None) -> int:
    """Roughly what one row takes in a file."""
    if file_type == "fits":
        return sum(column.width or _BINARY_BYTES for column in columns)
    return sum(_TEXT_BYTES[column.kind] for column in columns)


def lack_of_room(name: str | None, n_bytes: int) -> str | None:
    """A sentence, if this much will not fit. None and `-` name standard output."""
    try:
        free = _free_bytes(name)
    except OSError:  # writing will say what is wrong
        return None
    if free is None or n_bytes <= free:
        return None
    shown = "standard output" if name in (None, "-") else name
    return f"{shown} will take about {_size(n_bytes)}, and its disk has {_size(free)} free."


def _free_bytes(name: str | None) -> int | None:
    """None for a pipe or a device."""
    place: int | Path = sys.stdout.fileno() if name is None or name == "-" else Path(name)
    replaced = 0
    if isinstance(place, Path) and not place.exists():
        place = place.absolute().parent
    else:
        status = os.stat(place)  # noqa: PTH116
        if not stat.S_ISREG(status.st_mode):
            return None
        replaced = status.st_size if isinstance(place, Path) else 0
    disk = os.statvfs(place)
    return disk.f_bavail * disk.f_frsize + replaced if disk.f_blocks else None


def _size(n_bytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"
