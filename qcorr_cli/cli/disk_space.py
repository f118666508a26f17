"""Estimate the size of an output, so that a job can say at once that it will fill its disk."""

import os
import stat
import sys
from pathlib import Path

from qcorr_cli.output.columns import Column
from qcorr_cli.unit_formatting import byte_size

_TEXT_BYTES_PER_VALUE = {"time": 30, "float": 14, "int": 4, "text": 3}
"""The size of a CSV value with its comma, by kind of column, as the sample recordings give it."""
_FITS_BYTES_PER_NUMBER = 8


def row_bytes(columns: list[Column], file_type: str | None) -> int:
    """Return roughly how many bytes one row takes in a file of this type."""
    if file_type == "fits":
        return sum(column.width or _FITS_BYTES_PER_NUMBER for column in columns)
    return sum(_TEXT_BYTES_PER_VALUE[column.kind] for column in columns)


def shortage_warning(name: str | None, n_bytes: int) -> str | None:
    """Return a warning if `n_bytes` will not fit in the file `name`, and otherwise None.

    A name of None or `-` means standard output.
    """
    try:
        free = _free_bytes(name)
    except OSError:  # writing will say what is wrong
        return None
    if free is None or n_bytes <= free:
        return None
    shown = "standard output" if name in (None, "-") else name
    return f"{shown} will take about {byte_size(n_bytes)}, and its disk has {byte_size(free)} free."


def _free_bytes(name: str | None) -> int | None:
    """Return the bytes that an output may take, counting those of a file that it replaces.

    A pipe or a device has no limit, and gives None.
    """
    target: int | Path = sys.stdout.fileno() if name is None or name == "-" else Path(name)
    replaced_bytes = 0
    if isinstance(target, Path) and not target.exists():
        target = target.absolute().parent
    else:
        status = os.stat(target)  # noqa: PTH116
        if not stat.S_ISREG(status.st_mode):
            return None
        replaced_bytes = status.st_size if isinstance(target, Path) else 0
    disk = os.statvfs(target)
    return disk.f_bavail * disk.f_frsize + replaced_bytes if disk.f_blocks else None
